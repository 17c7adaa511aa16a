// The error of a run that failed under `jit`; see `_running/guard.py`.
#pragma once

#include <dlfcn.h>

#include <string>
#include <string_view>

namespace jaxspike {

struct Failure {
  int line, size;

  // Its line of `texts`, with the size in place of any "{}".
  std::string message(std::string_view texts) const {
    for (int skipped = 0; skipped < line; ++skipped) texts.remove_prefix(texts.find('\n') + 1);
    std::string text(texts.substr(0, texts.find('\n')));
    const size_t gap = text.find("{}");
    return gap == text.npos ? text : text.replace(gap, 2, std::to_string(size));
  }

  // Copies it from a GPU, and says whether that worked. XLA has loaded CUDA's driver by then.
  bool fetch(const void* on_gpu, void* stream) {
    void* const driver = dlopen("libcuda.so.1", RTLD_LAZY);
    if (!driver) return false;
    using Copy = int (*)(void* to, const void* from, size_t bytes, void* stream);
    using Wait = int (*)(void* stream);
    const auto copy = reinterpret_cast<Copy>(dlsym(driver, "cuMemcpyDtoHAsync_v2"));
    const auto wait = reinterpret_cast<Wait>(dlsym(driver, "cuStreamSynchronize"));
    return copy && wait && !copy(this, on_gpu, sizeof(*this), stream) && !wait(stream);
  }
};

}  // namespace jaxspike

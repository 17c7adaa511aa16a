// Launches a pass on a GPU. CUDA's driver is handed in, so the library needs no CUDA to build.
#pragma once

#include "request.h"

namespace jaxspike {

struct Driver {
  int (*launch)(void* entry, unsigned blocks_x, unsigned blocks_y, unsigned blocks_z,
                unsigned threads_x, unsigned threads_y, unsigned threads_z, unsigned shared_bytes,
                void* stream, void** arguments, void** extra);               // cuLaunchKernel
  int (*fill)(void* array, unsigned char byte, size_t count, void* stream);  // cuMemsetD8Async
  void* entry;  // `entry.cu`, compiled for one pass
};

template <class T>
int clear_sums(const Driver&, const ForwardCall<T>&, void*) {
  return 0;
}

template <class T>
int clear_sums(const Driver& driver, const BackwardCall<T>& call, void* stream) {
  const size_t bytes = call.group.networks * call.group.layout.synapses() * sizeof(T);
  for (T* sum : {call.by_weights, call.by_delays}) {
    if (const int error = sum ? driver.fill(sum, 0, bytes, stream) : 0) return error;
  }
  return 0;
}

// Returns CUDA's error, or zero. There are as many blocks as the `scratch` memory has room for.
inline int run_on_gpu(const Request& request, const Driver& driver, void* stream, void* scratch,
                      Size scratch_size) {
  return visit_pass(request, [&](auto, auto call) {
    Size bytes = scratch_bytes(request);
    const unsigned blocks = unsigned(scratch_size / bytes);
    const unsigned threads = min((request.layout.size + kWarp - 1) / kWarp * kWarp, kMaxThreads);
    void* arguments[] = {&call, &scratch, &bytes};
    if (const int error = clear_sums(driver, call, stream); error || !blocks) return error;
    return driver.launch(driver.entry, blocks, 1, 1, threads, 1, 1, 0, stream, arguments, nullptr);
  });
}

}  // namespace jaxspike

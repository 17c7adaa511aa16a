// Launches a pass on a GPU. CUDA's driver is handed in, so the library needs no CUDA to build.
#pragma once

#include <string>

#include "request.h"

namespace jaxspike {

struct Driver {
  int (*launch)(void* entry, unsigned blocks_x, unsigned blocks_y, unsigned blocks_z,
                unsigned threads_x, unsigned threads_y, unsigned threads_z, unsigned shared_bytes,
                void* stream, void** arguments, void** extra);               // cuLaunchKernel
  int (*fill)(void* array, unsigned char byte, size_t count, void* stream);  // cuMemsetD8Async
  void* entry;  // `entry.cu`, compiled for one pass
};

constexpr Size kMaxBlocks = 1024, kScratchBudget = Size(1) << 30;  // bytes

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

// Returns the cause of a failure, or nothing. `allocate` gives device memory, or null.
template <class Allocate>
std::string run_on_gpu(const Request& request, const Driver& driver, void* stream,
                       Allocate allocate) {
  return visit_pass(request, [&](auto pass, auto call) -> std::string {
    Size bytes = scratch_bytes<typename decltype(pass)::Type>(call);
    const Size most = min(kMaxBlocks, max(kScratchBudget / bytes, Size(1)));
    const unsigned blocks = unsigned(min(request.networks * request.trials, most));
    const unsigned threads = min((request.layout.size + kWarp - 1) / kWarp * kWarp, kMaxThreads);
    int error = clear_sums(driver, call, stream);
    if (blocks && !error) {
      void* scratch = allocate(blocks * bytes);
      if (!scratch) return "the GPU has no memory left: lower max_spikes or the batch size";
      void* arguments[] = {&call, &scratch, &bytes};
      error =
          driver.launch(driver.entry, blocks, 1, 1, threads, 1, 1, 0, stream, arguments, nullptr);
    }
    return error ? "the LIF kernel was not launched: CUDA error " + std::to_string(error) : "";
  });
}

}  // namespace jaxspike

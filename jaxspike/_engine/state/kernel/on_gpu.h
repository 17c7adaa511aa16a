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
  const auto clear = [&](T* sum, Size count) {
    return sum ? driver.fill(sum, 0, call.group.networks * count * sizeof(T), stream) : 0;
  };
  const int error = clear(call.by_weights, call.group.layout.weights);
  return error ? error : clear(call.by_delays, call.group.layout.delays);
}

// A thread for each neuron ends one trial soonest. But every warp repeats the work that does not
// depend on the neuron, so once the GPU is full, smaller blocks are faster.
inline int threads_of_blocks(int neurons, Size blocks) {
  constexpr Size kResident = 1 << 16;  // the threads that an H100 runs at once
  int threads = threads_for(neurons);
  while (threads > kWarp && threads * blocks > kResident) threads /= 2;
  return threads;
}

// Returns CUDA's error, or zero. There are as many blocks as the `scratch` memory has room for.
inline int run_on_gpu(const Request& request, const Driver& driver, void* stream, void* scratch,
                      Size scratch_size) {
  return visit_pass(request, [&](auto, auto call) {
    Size bytes = scratch_bytes(request);
    const unsigned blocks = unsigned(scratch_size / bytes);
    const unsigned threads = threads_of_blocks(request.layout.size, blocks);
    void* arguments[] = {&call, &scratch, &bytes};
    if (const int error = clear_sums(driver, call, stream); error || !blocks) return error;
    return driver.launch(driver.entry, blocks, 1, 1, threads, 1, 1, 0, stream, arguments, nullptr);
  });
}

}  // namespace jaxspike

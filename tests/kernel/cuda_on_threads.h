// The few parts of CUDA that the kernel uses, on threads of a CPU.
//
// Atomics are relaxed, as CUDA's are, so that only barriers order memory for ThreadSanitizer.
#pragma once

#include <atomic>
#include <barrier>
#include <bit>
#include <cmath>
#include <deque>
#include <thread>

struct Coordinate {
  int x;
};

inline thread_local Coordinate threadIdx;
inline Coordinate blockIdx, blockDim, gridDim;
inline std::deque<std::barrier<>> barriers;  // the block's, and then one for each warp

#define __shared__ static  // blocks run one after another

inline void __syncthreads() { barriers[0].arrive_and_wait(); }

// Hands values between threads. The second wait keeps the next exchange from overtaking this one.
template <class T, class Read>
T exchange(std::barrier<>& barrier, T value, Read read) {
  static T values[1024];
  values[threadIdx.x] = value;
  barrier.arrive_and_wait();
  const T result = read(values);
  barrier.arrive_and_wait();
  return result;
}

inline bool __syncthreads_or(bool flag) {
  return exchange(barriers[0], flag, [](const bool* flags) {
    bool any = false;
    for (int index = 0; index < blockDim.x; ++index) any |= flags[index];
    return any;
  });
}

inline std::barrier<>& warp() { return barriers[1 + threadIdx.x / 32]; }
inline void __syncwarp() { warp().arrive_and_wait(); }

template <class T>
T __shfl_sync(unsigned, T value, int lane) {
  return exchange(warp(), value,
                  [=](const T* values) { return values[threadIdx.x / 32 * 32 + lane]; });
}

template <class T>
T __shfl_xor_sync(unsigned all, T value, int mask) {
  return __shfl_sync(all, value, (threadIdx.x % 32) ^ mask);
}

inline unsigned __ballot_sync(unsigned, bool flag) {
  return exchange(warp(), flag, [](const bool* flags) {
    unsigned bits = 0;
    for (int lane = 0; lane < 32; ++lane)
      bits |= unsigned(flags[threadIdx.x / 32 * 32 + lane]) << lane;
    return bits;
  });
}

inline int __popc(unsigned bits) { return std::popcount(bits); }
inline int __ffs(unsigned bits) { return bits ? std::countr_zero(bits) + 1 : 0; }

template <class T>
T atomicAdd(T* total, T part) {
  return std::atomic_ref<T>(*total).fetch_add(part, std::memory_order_relaxed);
}

template <class Kernel>
void run_grid(int blocks, int threads, Kernel kernel) {
  gridDim.x = blocks;
  blockDim.x = threads;
  barriers.emplace_back(threads);
  for (int warp = 0; warp < threads / 32; ++warp) barriers.emplace_back(32);
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
    std::deque<std::jthread> block;
    for (int index = 0; index < threads; ++index) {
      block.emplace_back([=] {
        threadIdx.x = index;
        kernel();
      });
    }
  }
}

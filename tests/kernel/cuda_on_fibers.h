// The few parts of CUDA that the kernel uses. Its threads are fibers, which take turns on one core.
//
// ThreadSanitizer is told that only barriers order memory. As in CUDA, a vote, a shuffle or an
// atomic does not.
#pragma once

#include <sanitizer/tsan_interface.h>
#include <ucontext.h>

#include <atomic>
#include <bit>
#include <cmath>
#include <cstdlib>
#include <functional>

#ifdef __SANITIZE_THREAD__
#define IF_WATCHED(call) call
#else
#define IF_WATCHED(call)
#endif
#define UNWATCHED __attribute__((no_sanitize_thread, noinline))

#define JAXSPIKE_WARP 4    // every vote switches to each lane, so 32 would be slow
#define __shared__ static  // blocks run one after another

constexpr int kWarpSize = JAXSPIKE_WARP, kMostFibers = 64;

struct Meeting {
  int size, arrived, round;
  double values[2][kMostFibers];  // by the parity of the round, so that the next does not overtake
};

struct Fiber {
  ucontext_t context;
  void* watcher;
  const Meeting* meeting;  // at which it waits for the end of `round`
  int round;
  bool is_done;
  char stack[1 << 17];
};

inline Fiber scheduler, fibers[kMostFibers];
inline Meeting of_block, of_warps[kMostFibers];
inline int running;
inline std::function<void()> kernel;

struct Coordinate {
  int x;
};

inline Coordinate blockIdx, blockDim, gridDim;
UNWATCHED inline Coordinate thread_index() { return {running}; }
#define threadIdx thread_index()

UNWATCHED inline void go(Fiber& from, Fiber& to) {
  IF_WATCHED(__tsan_switch_to_fiber(to.watcher, __tsan_switch_to_fiber_no_sync));
  swapcontext(&from.context, &to.context);
}

// Waits for the others, and returns the values that they all brought.
UNWATCHED inline double* meet(Meeting& meeting, double value, [[maybe_unused]] bool is_barrier) {
  Fiber& self = fibers[running];
  self.meeting = &meeting;
  self.round = meeting.round;
  double* values = meeting.values[self.round % 2];
  values[running % meeting.size] = value;
  IF_WATCHED(if (is_barrier) __tsan_release(values));
  if (++meeting.arrived == meeting.size) {
    meeting.arrived = 0;
    ++meeting.round;
  }
  go(self, scheduler);
  IF_WATCHED(if (is_barrier) __tsan_acquire(values));
  return values;
}

UNWATCHED inline unsigned long long vote(Meeting& meeting, bool flag, bool is_barrier) {
  const double* flags = meet(meeting, flag, is_barrier);
  unsigned long long bits = 0;
  for (int index = 0; index < meeting.size; ++index) bits |= flags[index] ? 1ull << index : 0;
  return bits;
}

inline Meeting& warp() { return of_warps[threadIdx.x / kWarpSize]; }
inline void __syncthreads() { meet(of_block, 0, true); }
inline void __syncwarp() { meet(warp(), 0, true); }
inline bool __syncthreads_or(bool flag) { return vote(of_block, flag, true); }
inline unsigned __ballot_sync(unsigned, bool flag) { return vote(warp(), flag, false); }
inline int __popc(unsigned bits) { return std::popcount(bits); }
inline int __ffs(unsigned bits) { return bits ? std::countr_zero(bits) + 1 : 0; }

template <class T>
UNWATCHED T __shfl_sync(unsigned, T value, int lane) {
  return T(meet(warp(), value, false)[lane]);
}

template <class T>
T __shfl_xor_sync(unsigned all, T value, int mask) {
  return __shfl_sync(all, value, (threadIdx.x % kWarpSize) ^ mask);
}

template <class T>
T atomicAdd(T* total, T part) {
  return std::atomic_ref<T>(*total).fetch_add(part, std::memory_order_relaxed);
}

UNWATCHED inline void run_fiber() {
  kernel();
  IF_WATCHED(__tsan_release(&scheduler));
  fibers[running].is_done = true;
  go(fibers[running], scheduler);
}

UNWATCHED inline void prepare(Fiber& fiber) {
  fiber.meeting = nullptr;
  fiber.is_done = false;
  IF_WATCHED(fiber.watcher = __tsan_create_fiber(0));
  getcontext(&fiber.context);
  fiber.context.uc_stack = {fiber.stack, 0, sizeof(fiber.stack)};
  makecontext(&fiber.context, run_fiber, 0);
}

UNWATCHED inline void run_fibers(int threads) {
  of_block.size = threads;
  for (Meeting& meeting : of_warps) meeting.size = kWarpSize;
  for (int index = 0; index < threads; ++index) prepare(fibers[index]);
  for (int left = threads; left;) {
    bool is_stuck = true;
    for (running = 0; running < threads; ++running) {
      Fiber& fiber = fibers[running];
      if (fiber.is_done || (fiber.meeting && fiber.meeting->round == fiber.round)) continue;
      go(scheduler, fiber);
      left -= fiber.is_done;
      is_stuck = false;
    }
    if (is_stuck) std::abort();  // some threads skipped a meeting
  }
  IF_WATCHED(__tsan_acquire(&scheduler));
  IF_WATCHED(for (int index = 0; index < threads; ++index)
                 __tsan_destroy_fiber(fibers[index].watcher));
}

inline void run_grid(int blocks, int threads, std::function<void()> body) {
  kernel = body;
  gridDim.x = blocks;
  blockDim.x = threads;
  IF_WATCHED(scheduler.watcher = __tsan_get_current_fiber());
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) run_fibers(threads);
}

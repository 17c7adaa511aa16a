// A block is the threads that run one trial together. This is the only file that differs by device.
//
// On a GPU it is a CUDA thread block, and neuron n always belongs to thread n % threads(). So a
// thread needs no barrier to read what it wrote about its own neurons. On a CPU a block is one
// thread, and the loops over neurons are vector instructions.
#pragma once

#ifndef JAXSPIKE_CUDA
#include <algorithm>
#include <cmath>
#endif
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

#define JAXSPIKE_INLINE __attribute__((always_inline)) inline

namespace jaxspike {

using Size = long long;

struct Range {
  int begin, end;
  int size() const { return end - begin; }
  bool has(int index) const { return begin <= index && index < end; }
};

template <class T>
T min(T a, T b) {
  return b < a ? b : a;
}

template <class T>
T max(T a, T b) {
  return b > a ? b : a;
}

constexpr int kWarp = 32, kMaxThreads = 512;  // of a GPU's block

#ifdef JAXSPIKE_CUDA

constexpr unsigned kWholeWarp = ~0u;

inline int thread() { return threadIdx.x; }
inline int threads() { return blockDim.x; }
inline void barrier() { __syncthreads(); }
inline bool any_of_block(bool flag) { return __syncthreads_or(flag); }
inline int take_next(int& counter) { return atomicAdd(&counter, 1); }

inline int first_of_mine(Range range) {
  return range.begin + (thread() + threads() - range.begin % threads()) % threads();
}

// Adds to a total that other threads or blocks add to as well.
template <class T>
void add(T& total, T part) {
  atomicAdd(&total, part);
}

// Adds `term(n)` for the neurons of all threads. The total is whole after the next barrier.
template <class T, class Term>
void add_up(T& total, Range neurons, Term term) {
  T sum = 0;
  for (int n = first_of_mine(neurons); n < neurons.end; n += threads()) sum += term(n);
  for (int gap = kWarp / 2; gap; gap /= 2) sum += __shfl_xor_sync(kWholeWarp, sum, gap);
  if (thread() % kWarp == 0) add(total, sum);
}

inline double least_of_block(double value) {
  __shared__ double of_warps[kWarp];
  for (int gap = kWarp / 2; gap; gap /= 2) {
    value = min(value, __shfl_xor_sync(kWholeWarp, value, gap));
  }
  if (thread() % kWarp == 0) of_warps[thread() / kWarp] = value;
  barrier();
  for (int warp = 0; warp < threads() / kWarp; ++warp) value = min(value, of_warps[warp]);
  barrier();
  return value;
}

// A bitonic sort, which ends in a barrier. Every exchange puts the lesser item first, so the items
// that are missing to a power of two can be left out.
template <class Item, class Less>
void sort(Item* items, int count, Less less) {
  barrier();
  for (Size half = 1; half < count; half *= 2) {
    for (Size gap = half; gap; gap /= 2) {
      for (Size first = thread(); first < count; first += threads()) {
        const Size second = first ^ (gap == half ? 2 * half - 1 : gap);
        if (first < second && second < count && less(items[second], items[first])) {
          const Item lesser = items[second];
          items[second] = items[first];
          items[first] = lesser;
        }
      }
      barrier();
    }
  }
}

#define JAXSPIKE_VECTORISE
#define JAXSPIKE_FLATTEN

#else

using std::floor;
using std::sqrt;

constexpr int thread() { return 0; }
constexpr int threads() { return 1; }
inline void barrier() {}
inline bool any_of_block(bool flag) { return flag; }
inline int take_next(int& counter) { return counter++; }
inline int first_of_mine(Range range) { return range.begin; }
inline double least_of_block(double value) { return value; }

template <class T>
void add(T& total, T part) {
  total += part;
}

// One running sum would make each addition wait for the last.
template <class T, class Term>
JAXSPIKE_INLINE void add_up(T& total, Range neurons, Term term) {
  constexpr int kLanes = 16;
  T sums[kLanes] = {};
  Size n = neurons.begin;
  for (; n + kLanes <= neurons.end; n += kLanes) {
#pragma GCC unroll 1  // or GCC vectorises the outer loop, with shuffles
    for (int lane = 0; lane < kLanes; ++lane) sums[lane] += term(n + lane);
  }
  T sum = 0;
  for (; n < neurons.end; ++n) sum += term(n);
  for (int lane = 0; lane < 4; ++lane) {
    sum += (sums[lane] + sums[lane + 4]) + (sums[lane + 8] + sums[lane + 12]);
  }
  total += sum;
}

template <class Item, class Less>
void sort(Item* items, int count, Less less) {
  if (!std::is_sorted(items, items + count, less)) std::sort(items, items + count, less);
}

// A loop that holds a call is not vectorised, and left to itself GCC stops inlining at some size.
#define JAXSPIKE_FLATTEN __attribute__((flatten, noinline))

#ifdef __clang__
#define JAXSPIKE_VECTORISE _Pragma("clang loop vectorize(assume_safety)")
#else
#define JAXSPIKE_VECTORISE _Pragma("GCC ivdep")
#endif

#endif

inline bool is_mine(int index) { return index % threads() == thread(); }

// Loops over this thread's share of a range. The turns of `FOR_LANES` must be independent.
#define FOR_EACH(index, range) \
  for (int index = first_of_mine(range), last = (range).end; index < last; index += threads())
#define FOR_LANES(index, range) JAXSPIKE_VECTORISE FOR_EACH(index, range)

// Calls `visit(index)` for the few indices that pass a `test`. It lists them first, without a
// branch, which would often be mispredicted.
template <class Test, class Visit>
JAXSPIKE_INLINE void for_few(Range indices, Test test, Visit visit) {
  constexpr int kAtOnce = 64;
  for (int index = indices.begin; index < indices.end;) {
    int passed[kAtOnce], count = 0;
    for (const int stop = min(indices.end, index + kAtOnce); index < stop; ++index) {
      passed[count] = index;
      count += test(index);
    }
    for (int j = 0; j < count; ++j) visit(passed[j]);
  }
}

// The same for this thread's neurons, with a `test` that can be vectorised.
template <class Test, class Visit>
JAXSPIKE_INLINE void for_few_of_mine(Range neurons, Test test, Visit visit) {
#ifdef JAXSPIKE_CUDA
  FOR_EACH(n, neurons) {
    if (test(n)) visit(n);
  }
#else
  constexpr int kAtOnce = 64;
  for (int first = neurons.begin; first < neurons.end; first += kAtOnce) {
    unsigned char passes[kAtOnce] = {};
    FOR_LANES(j, (Range{0, min(kAtOnce, neurons.end - first)})) passes[j] = test(first + j);
    unsigned long long passed = 0, eight;
    for (int j = 0; j < kAtOnce; j += 8) {
      __builtin_memcpy(&eight, passes + j, 8);
      passed |= eight * 0x0102040810204080 >> 56 << j;  // gathers a bit from each byte
    }
    for (; passed; passed &= passed - 1) visit(first + __builtin_ctzll(passed));
  }
#endif
}

// Hands out the arrays of a block's scratch memory. Without any, it only adds up their sizes.
class Arena {
 public:
  explicit Arena(char* memory = nullptr) : memory_(memory) {}
  Size used() const { return used_; }

  template <class Item>
  Item* take(Size count) {
    const Size start = used_;
    used_ += (count * Size(sizeof(Item)) + kAlignment - 1) / kAlignment * kAlignment;
#ifdef __SANITIZE_ADDRESS__  // a gap, so that it sees an overflow from one array into the next
    if (memory_) __asan_poison_memory_region(memory_ + used_, kAlignment);
    used_ += kAlignment;
#endif
    return memory_ ? reinterpret_cast<Item*>(memory_ + start) : nullptr;
  }

  static constexpr Size kAlignment = 64;

 private:
  char* memory_;
  Size used_ = 0;
};

}  // namespace jaxspike

// A block is the threads that run one trial together. Only this and `warp.h` differ by device.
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

#ifndef JAXSPIKE_WARP  // the tests run narrower warps on a CPU
#define JAXSPIKE_WARP 32
#endif

// Of a GPU's block, whose number of threads is a power of two.
constexpr int kWarp = JAXSPIKE_WARP, kMaxThreads = 512;

inline int threads_for(Size neurons) {
  int threads = kWarp;
  while (threads < min(neurons, Size(kMaxThreads))) threads *= 2;
  return threads;
}

// Loops over this thread's share of a range. The turns of `FOR_LANES` must be independent.
#define FOR_EACH(index, range)                                                                \
  JAXSPIKE_KEEP_LOOP for (int index = first_of_mine(range), last = (range).end; index < last; \
                          index += threads())
#define FOR_LANES(index, range) JAXSPIKE_VECTORISE FOR_EACH(index, range)

#ifdef JAXSPIKE_CUDA

// A thread has few turns, and to unroll them takes a division.
#define JAXSPIKE_KEEP_LOOP _Pragma("unroll 1")

constexpr unsigned kWholeWarp = ~0u;

inline int thread() { return threadIdx.x; }
inline int threads() { return blockDim.x; }
inline void barrier() { __syncthreads(); }
inline bool any_of_block(bool flag) { return __syncthreads_or(flag); }
inline int take_next(int& counter) { return atomicAdd(&counter, 1); }

inline int first_of_mine(Range range) {
  return range.begin + ((thread() - range.begin) & (threads() - 1));
}

// Adds to a total that other threads or blocks add to as well.
template <class T>
void add(T& total, T part) {
  atomicAdd(&total, part);
}

template <class T>
T sum_of_warp(T value) {
  for (int gap = kWarp / 2; gap; gap /= 2) value += __shfl_xor_sync(kWholeWarp, value, gap);
  return value;
}

// The sum of `term(n)` over this thread's neurons.
template <class T, class Term>
T sum_of_mine(Range neurons, Term term) {
  T sum = 0;
  FOR_EACH(n, neurons) sum += term(n);
  return sum;
}

inline double least_of_warp(double value) {
  for (int gap = kWarp / 2; gap; gap /= 2) {
    value = min(value, __shfl_xor_sync(kWholeWarp, value, gap));
  }
  return value;
}

inline double least_of_block(double value) {
  __shared__ double of_warps[kMaxThreads / kWarp];
  value = least_of_warp(value);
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
  bool is_unsorted = false;
  FOR_EACH(index, (Range{1, count})) is_unsorted |= less(items[index], items[index - 1]);
  if (!any_of_block(is_unsorted)) return;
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

template <class Item>
void prefetch(const Item*, int) {}

#define JAXSPIKE_VECTORISE
#define JAXSPIKE_FLATTEN JAXSPIKE_INLINE

#else

#define JAXSPIKE_KEEP_LOOP

using std::fabs;
using std::floor;
using std::sqrt;

constexpr int thread() { return 0; }
constexpr int threads() { return 1; }
inline void barrier() {}
inline bool any_of_block(bool flag) { return flag; }
inline int take_next(int& counter) { return counter++; }
inline int first_of_mine(Range range) { return range.begin; }
inline double least_of_warp(double value) { return value; }
inline double least_of_block(double value) { return value; }

template <class T>
void add(T& total, T part) {
  total += part;
}

template <class T>
T sum_of_warp(T value) {
  return value;
}

// One running sum would make each addition wait for the last.
template <class T, class Term>
JAXSPIKE_INLINE T sum_of_mine(Range neurons, Term term) {
  constexpr int kSums = 16;
  T sums[kSums] = {};
  Size n = neurons.begin;
  for (; n + kSums <= neurons.end; n += kSums) {
#pragma GCC unroll 1  // or GCC vectorises the outer loop, with shuffles
    for (int j = 0; j < kSums; ++j) sums[j] += term(n + j);
  }
  T sum = 0;
  for (; n < neurons.end; ++n) sum += term(n);
  for (int j = 0; j < 4; ++j) {
    sum += (sums[j] + sums[j + 4]) + (sums[j + 8] + sums[j + 12]);
  }
  return sum;
}

template <class Item, class Less>
void sort(Item* items, int count, Less less) {
  if (!std::is_sorted(items, items + count, less)) std::sort(items, items + count, less);
}

// Asks for items that will soon be read. A large network's rows are seldom in the cache.
template <class Item>
JAXSPIKE_INLINE void prefetch(const Item* items, int count) {
  constexpr int kLine = 64, kMost = 32 * kLine;
  const char* first = reinterpret_cast<const char*>(items);
  const int bytes = min(count * int(sizeof(Item)), kMost);
  for (int j = 0; j < bytes; j += kLine) __builtin_prefetch(first + j);
  if (count > 1) __builtin_prefetch(first + bytes - 1);
  asm volatile("");  // or GCC takes a caller that does nothing else for dead code
}

// A loop that holds a call is not vectorised, and left to itself GCC stops inlining at some size.
#define JAXSPIKE_FLATTEN __attribute__((flatten, noinline))

#ifdef __clang__
#define JAXSPIKE_VECTORISE _Pragma("clang loop vectorize(assume_safety)")
#else
#define JAXSPIKE_VECTORISE _Pragma("GCC ivdep")
#endif

#endif

template <class... Items>
JAXSPIKE_INLINE void prefetch_each(int index, const Items*... arrays) {
  (prefetch(arrays + index, 1), ...);
}

inline bool is_mine(int index) { return (index & (threads() - 1)) == thread(); }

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

  // The same in a GPU's fast memory, which has one array for each type of item.
  template <class Item, int kCount>
  Item* take_near() {
#ifdef JAXSPIKE_CUDA
    __shared__ Item items[kCount];
    return items;
#else
    return take<Item>(kCount);
#endif
  }

  static constexpr Size kAlignment = 64;

 private:
  char* memory_;
  Size used_ = 0;
};

}  // namespace jaxspike

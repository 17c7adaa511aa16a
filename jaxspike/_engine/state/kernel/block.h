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

// Adds to a total that other threads or blocks add to as well.
template <class T>
void add(T& total, T part) {
  atomicAdd(&total, part);
}

// Adds the part of every thread. The total is whole after the next barrier.
template <class T>
void add_from_block(T& total, T part) {
  for (int gap = kWarp / 2; gap; gap /= 2) part += __shfl_xor_sync(kWholeWarp, part, gap);
  if (thread() % kWarp == 0) add(total, part);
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
#define JAXSPIKE_VECTORISE_SUM

#else

using std::floor;
using std::sqrt;

constexpr int thread() { return 0; }
constexpr int threads() { return 1; }
inline void barrier() {}
inline bool any_of_block(bool flag) { return flag; }
inline int take_next(int& counter) { return counter++; }
inline double least_of_block(double value) { return value; }

template <class T>
void add(T& total, T part) {
  total += part;
}

template <class T>
void add_from_block(T& total, T part) {
  total += part;
}

template <class Item, class Less>
void sort(Item* items, int count, Less less) {
  if (!std::is_sorted(items, items + count, less)) std::sort(items, items + count, less);
}

#ifdef __clang__
#define JAXSPIKE_VECTORISE _Pragma("clang loop vectorize(assume_safety)")
#else
#define JAXSPIKE_VECTORISE _Pragma("GCC ivdep")
#endif
#define JAXSPIKE_VECTORISE_SUM _Pragma("omp simd reduction(+ : sum)")

#endif

inline bool is_mine(int index) { return index % threads() == thread(); }
inline int first_of_mine(Range range) {
  return range.begin + (thread() + threads() - range.begin % threads()) % threads();
}

// Loops over this thread's share of a range. The turns of the last two must be independent, except
// that the last may add to a variable `sum`.
#define FOR_EACH(index, range) \
  for (int index = first_of_mine(range), last = (range).end; index < last; index += threads())
#define FOR_LANES(index, range) JAXSPIKE_VECTORISE FOR_EACH(index, range)
#define SUM_LANES(index, range) \
  JAXSPIKE_VECTORISE_SUM for (int index = first_of_mine(range); index < (range).end; index += threads())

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

// A warp is the threads of a block that run in step: 32 on a GPU, and one on a CPU.
//
// A GPU's thread is slow at serial work. So the work on a list of spikes, which is the same for all
// neurons, is shared among a warp's lanes. All of them must call these functions together.
#pragma once

#include "block.h"

namespace jaxspike {

// Loops over this lane's share of the indices under `count`. The turns must be independent.
#define FOR_WARP(index, count)                                                                 \
  JAXSPIKE_VECTORISE JAXSPIKE_KEEP_LOOP for (int index = lane(), last = (count); index < last; \
                                             index += kLanes)

#ifdef JAXSPIKE_CUDA

constexpr int kLanes = kWarp, kVector = 1;

inline int lane() { return thread() % kWarp; }
inline void warp_barrier() { __syncwarp(); }

// Each lane's flag is one bit.
inline unsigned votes(bool flag) { return __ballot_sync(kWholeWarp, flag); }
inline int count_of(unsigned votes) { return __popc(votes); }
inline int first_of(unsigned votes) { return __ffs(votes) - 1; }

template <class T>
T of_lane(int source, T value) {
  return __shfl_sync(kWholeWarp, value, source);
}

// A stable sort into another array. Each item is put after those that are less.
template <class Item, class Less>
void sort_few(const Item* items, int count, Item* sorted, Less less) {
  warp_barrier();
  FOR_WARP(j, count) {
    const Item item = items[j];
    int place = 0;
    for (int i = 0; i < count; ++i)
      place += less(items[i], item) | ((i < j) & !less(item, items[i]));
    sorted[place] = item;
  }
  warp_barrier();
}

// Calls `visit(index, passes)` for the few indices that pass a `test`. The warp's other lanes come
// along, with indices that do not.
template <class Test, class Visit>
JAXSPIKE_INLINE void for_few(Range indices, Test test, Visit visit) {
  for (int first = indices.begin; first < indices.end; first += kLanes) {
    const int index = min(first + lane(), indices.end - 1);
    const bool passes = index == first + lane() && test(index);
    if (votes(passes)) visit(index, passes);
  }
}

// The same for this thread's neurons. A lane that comes along may have no neuron. On a CPU,
// `expect(near, far)` is told of two that are still to come.
template <class Test, class Expect, class Visit>
JAXSPIKE_INLINE void for_few_of_mine(Range neurons, Test test, Expect, Visit visit) {
  for (int n = (neurons.begin & -threads()) + thread(); n - lane() < neurons.end; n += threads()) {
    const bool passes = neurons.has(n) && test(n);
    if (votes(passes)) visit(n, passes);
  }
}

#else

constexpr int kLanes = 1, kVector = 8;

constexpr int lane() { return 0; }
inline void warp_barrier() {}
inline unsigned votes(bool flag) { return flag; }
inline int count_of(unsigned votes) { return int(votes); }
inline int first_of(unsigned) { return 0; }

template <class T>
T of_lane(int, T value) {
  return value;
}

template <class Item, class Less>
void sort_few(const Item* items, int count, Item* sorted, Less less) {
  for (int j = 0; j < count; ++j) {
    int place = j;
    for (; place && less(items[j], sorted[place - 1]); --place) sorted[place] = sorted[place - 1];
    sorted[place] = items[j];
  }
}

// It has no branch, which would often be mispredicted. Inlined, it would run out of registers.
template <class Test>
__attribute__((noinline)) int list_passing(Range indices, Test test, int* __restrict passed) {
  Size count = 0;
#pragma GCC unroll 4
  for (Size index = indices.begin; index < indices.end; ++index) {
    passed[count] = int(index);
    count += test(int(index));
  }
  return int(count);
}

template <class Test, class Visit>
JAXSPIKE_INLINE void for_few(Range indices, Test test, Visit visit) {
  constexpr int kAtOnce = 256;
  for (int first = indices.begin; first < indices.end; first += kAtOnce) {
    int passed[kAtOnce];
    const int count = list_passing({first, min(indices.end, first + kAtOnce)}, test, passed);
    for (int j = 0; j < count; ++j) visit(passed[j], true);
  }
}

// Here the `test` is vectorised.
template <class Test, class Expect, class Visit>
JAXSPIKE_INLINE void for_few_of_mine(Range neurons, Test test, Expect expect, Visit visit) {
  constexpr int kAtOnce = 64;
  int listed[4 * kAtOnce], count = 0;
  for (int first = neurons.begin; first < neurons.end; first += kAtOnce) {
    unsigned char passes[kAtOnce] = {};
    FOR_LANES(j, (Range{0, min(kAtOnce, neurons.end - first)})) passes[j] = test(first + j);
    unsigned long long passed = 0, eight;
    for (int j = 0; j < kAtOnce; j += 8) {
      __builtin_memcpy(&eight, passes + j, 8);
      passed |= eight * 0x0102040810204080 >> 56 << j;  // gathers a bit from each byte
    }
    for (; passed; passed &= passed - 1) listed[count++] = first + __builtin_ctzll(passed);
    if (count <= 3 * kAtOnce && first + kAtOnce < neurons.end) continue;
    for (int j = 0; j < count; ++j) {
      if (j + 2 < count) expect(listed[j + 2], listed[min(j + 4, count - 1)]);
      visit(listed[j], true);
    }
    count = 0;
  }
}

#endif

// Whether some lane of this warp has neuron n.
inline bool is_ours(int n) { return (n & (threads() - 1)) / kLanes == thread() / kLanes; }

// Where this lane's item goes in a list of `count` items, to which each lane may add one.
inline int append(int& count, bool adds) {
  const unsigned adding = votes(adds);
  const int place = count + count_of(adding & ((1u << lane()) - 1));
  count += count_of(adding);
  return place;
}

// The first index that fails a `test`, which all later ones must fail too.
template <class Test>
JAXSPIKE_INLINE int first_failing(Range indices, Test test) {
  for (int first = indices.begin;; first += kLanes) {
    const int passed = count_of(votes(first + lane() < indices.end && test(first + lane())));
    if (passed < kLanes) return first + passed;
  }
}

}  // namespace jaxspike

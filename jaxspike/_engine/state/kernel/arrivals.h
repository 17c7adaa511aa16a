// The spikes that reach a neuron from one time until another, in order. A warp lists them together.
#pragma once

#include "trial.h"

namespace jaxspike {

template <class T>
struct Arrival {
  double time;
  const T* weights;  // by neuron, or null if the `unit` is the whole jump
  Trace<T> unit;
  T lift;  // the part of the `unit` that excitatory delta synapses give
  int trace;

  T lift_of(int n) const { return weights ? max(weights[n], T(0)) * lift : lift; }

  Trace<T> jump(int n) const {
    const T weight = weights ? weights[n] : T(1);
    return {weight * unit.current, weight * unit.voltage};
  }
};

template <class T>
class Arrivals {
 public:
  Arrivals(Arena& arena, int neurons) {
    Lists* lists = arena.take<Lists>(threads_for(neurons) / kWarp);
    lists_ = lists ? lists + thread() / kWarp : nullptr;
  }

  double from, until;  // if they do not all fit, `until` is brought forward
  int count;
  bool is_common;  // whether the list is that of the population's other neurons too

  void open(int n, double start, double limit) {
    neuron_ = n;
    from = start;
    until = limit;
    count = 0;
    is_common = true;
  }

  bool wants(double time) const { return (from <= time) & (time < until); }

  // Each lane may add one.
  JAXSPIKE_INLINE void add(bool is_wanted, const Arrival<T>& arrival) {
    const int place = append(count, is_wanted);
    if (is_wanted) lists_->unsorted[place] = arrival;
    if (count >= kFull) make_room();
  }

  // Ends the list with an arrival at `until` that adds nothing.
  void close() {
    if (lane() == 0) lists_->unsorted[count] = {until, nullptr, {0, 0}, 0, 0};
    ++count;
    put_in_order();
    FOR_WARP(j, count) lists_->gaps[j] = T(item(j).time - (j ? item(j - 1).time : from));
    for (int j = count; j < padded_count(); ++j) lists_->gaps[j] = 0;
  }

  void set_decays(int k, Leak<T> leak) {
    const auto set = [&](int j, const Decay<T>& decay) {
      lists_->currents[k][j] = decay.current;
      lists_->voltages[k][j] = decay.voltage;
      lists_->transfers[k][j] = decay.transfer;
    };
    if ((until - from) * leak.fastest() < kShort) {
      FOR_WARP(j, padded_count()) set(j, Decay<T>::over_short(leak, gap(j)));
    } else {
      FOR_WARP(j, padded_count()) set(j, Decay<T>::over(leak, gap(j)));
    }
  }

  const Arrival<T>& item(int j) const { return lists_->sorted[j]; }

  // The time before an arrival, and the decay of a trace in that time.
  T gap(int j) const { return lists_->gaps[j]; }
  Decay<T> decay(int k, int j) const {
    return {gap(j), lists_->currents[k][j], lists_->voltages[k][j], lists_->transfers[k][j], 0, 0,
            0};
  }

 private:
  static constexpr int kFull = 64, kKept = 40;

  struct Lists {
    Arrival<T> unsorted[kFull + kWarp], sorted[kFull + kWarp];
    T gaps[kFull];
    T currents[kMaxTraces][kFull], voltages[kMaxTraces][kFull], transfers[kMaxTraces][kFull];
  };

  int padded_count() const { return (count + kVector - 1) / kVector * kVector; }

  void put_in_order() {
    sort_few(lists_->unsorted, count, lists_->sorted,
             [](const Arrival<T>& a, const Arrival<T>& b) { return a.time < b.time; });
  }

  // Keeps the earliest. Ties are joined, so that any number of them fits.
  void make_room() {
    put_in_order();
    int kept = 0, j = 0;
    while (j < count && kept < kKept) {
      Range ties{j, j};
      while (ties.end < count && item(ties.end).time == item(j).time) ++ties.end;
      for (int done = 0; j < ties.end; ++j) {
        const int trace = item(j).trace;
        if (done >> trace & 1) continue;
        done |= 1 << trace;
        if (lane() == 0) lists_->unsorted[kept] = ties.size() > 1 ? joined(ties, trace) : item(j);
        ++kept;
      }
      is_common &= ties.size() == 1;
    }
    if (j < count) until = item(j).time;
    count = kept;
  }

  Arrival<T> joined(Range ties, int trace) const {
    Arrival<T> sum{item(ties.begin).time, nullptr, {0, 0}, 0, trace};
    for (int j = ties.begin; j < ties.end; ++j) {
      if (item(j).trace != trace) continue;
      sum.unit = sum.unit + item(j).jump(neuron_);
      sum.lift += item(j).lift_of(neuron_);
    }
    return sum;
  }

  Lists* lists_;
  int neuron_;
};

}  // namespace jaxspike

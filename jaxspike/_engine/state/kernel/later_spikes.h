// What the backward pass keeps of the spikes that it has passed: the adjoints just before each.
#pragma once

#include "trial.h"

namespace jaxspike {

template <class T, bool kRates>
class LaterSpikes : protected Trial<T> {
 protected:
  using Trial<T>::layout_, Trial<T>::leak;

  static constexpr int kParts = kRates ? 5 : 2;  // of an adjoint that are kept
  static constexpr int kNone = 0;

  // The neurons' entries are numbered from one. `kNone` comes after them all, with an adjoint of
  // zero.
  struct Fired {
    double time;
    int later;  // the same neuron's next entry
    T pull;     // what a delta synapse that lands at this time gains, for each unit of its weight
  };

  // Adjoints whose parts lie `stride` apart.
  struct Adjoints {
    T* parts;
    Size stride;

    JAXSPIKE_INLINE Adjoint<T> get(Size n) const {
      if constexpr (!kRates) return {parts[n], parts[stride + n], 0, 0, 0};
      return {parts[n], parts[stride + n], parts[2 * stride + n], parts[3 * stride + n],
              parts[4 * stride + n]};
    }

    JAXSPIKE_INLINE void set(int n, const Adjoint<T>& x) const {
      parts[n] = x.current;
      parts[stride + n] = x.voltage;
      if constexpr (!kRates) return;
      parts[2 * stride + n] = x.current_by_a;
      parts[3 * stride + n] = x.voltage_by_a;
      parts[4 * stride + n] = x.current_by_b;
    }
  };

  LaterSpikes(const Group<T>& group, Arena& arena) : Trial<T>(group, arena) {
    adjoints_ = arena.take<T>(Size(layout_.own_capacity() + 1) * layout_.traces * kParts);
    fired_ = arena.take<Fired>(layout_.own_capacity() + 1);
    earliest_ = arena.take<int>(layout_.size);
    earliest_times_ = arena.take<double>(layout_.size);
    earliest_adjoints_ = arena.take<T>(Size(layout_.traces) * kParts * layout_.size);
  }

  void clear() {
    FOR_EACH(n, layout_.neurons()) {
      earliest_[n] = kNone;
      earliest_times_[n] = never();
      for (int k = 0; k < layout_.traces; ++k) at_earliest(k).set(n, {});
    }
    if (thread() == 0) {
      fired_[kNone] = {never(), kNone, 0};
      for (int k = 0; k < layout_.traces; ++k) at_spike(kNone, k).set(0, {});
    }
  }

  Adjoints at_spike(int spike, int k) const {
    return {adjoints_ + (Size(spike) * layout_.traces + k) * kParts, 1};
  }

  Adjoints at_earliest(int k) const {
    return {earliest_adjoints_ + Size(k) * kParts * layout_.size, layout_.size};
  }

  // Neuron n's first spike from `time` on, of those that are done.
  int first_spike_from(int n, double time) const {
    int spike = earliest_[n];
    while (fired_[spike].time < time) spike = fired_[spike].later;
    return spike;
  }

  // The adjoint at `time`, from a `spike` and those after it.
  Adjoint<T> adjoint_from(int spike, int k, int n, double time) const {
    if (spike == kNone) return {};
    return Decay<T>::over(leak(k, n), T(fired_[spike].time - time))
        .backward(at_spike(spike, k).get(0));
  }

  T* adjoints_;
  Fired* fired_;
  int* earliest_;           // of each neuron's spikes that are done
  double* earliest_times_;  // these two repeat what is known of them, for vector loops
  T* earliest_adjoints_;
};

}  // namespace jaxspike

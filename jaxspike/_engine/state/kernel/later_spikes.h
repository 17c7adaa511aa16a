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

  // Adjoints that begin `kStep` apart, and whose parts lie `stride` apart.
  template <int kStep>
  struct Strided {
    T* parts;
    Size stride;

    JAXSPIKE_INLINE Adjoint<T> get(Size n) const {
      const T* x = parts + n * kStep;
      if constexpr (!kRates) return {x[0], x[stride], 0, 0, 0};
      return {x[0], x[stride], x[2 * stride], x[3 * stride], x[4 * stride]};
    }

    JAXSPIKE_INLINE void set(Size n, const Adjoint<T>& adjoint) const {
      T* x = parts + n * kStep;
      x[0] = adjoint.current;
      x[stride] = adjoint.voltage;
      if constexpr (!kRates) return;
      x[2 * stride] = adjoint.current_by_a;
      x[3 * stride] = adjoint.voltage_by_a;
      x[4 * stride] = adjoint.current_by_b;
    }
  };
  using Adjoints = Strided<1>;     // for vector loops
  using Packed = Strided<kParts>;  // for neurons that are read one by one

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

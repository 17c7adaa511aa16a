// The backward pass of one trial: Eq 11 to 13 in reverse, from the last spike to the first.
//
// The derivative of the loss by a spike's time is whole once all later spikes are done. Times the
// spike's mobility, -1/slope, it gives m, the derivative by the potential at that spike. A trace's
// adjoint at time t sums these over the neuron's later spikes:
//
//     A(t) = Σ m·K(tₖ - t)        B(t) = Σ m·exp(-a·(tₖ - t))
//
// An arrival of weight w adds A to the gradient by that weight, and w·(b·A - a·B) to those by its
// delay and by its spike's time. A reset adds -B to the gradient by its drop. No trace of the
// forward pass is needed, so the memory follows the spikes and not the length of the trial.
#pragma once

#include "group.h"

namespace jaxspike {

// A gradient that is not wanted is null.
template <class T>
struct BackwardCall {
  Group<T> group;
  const Spike* log;
  const LogEnds* ends;
  const T* mobilities;
  const T* by_fired;
  bool simplified;  // Eq 19 and 20: a spike has no effect through its own neuron

  T *by_constants, *by_past, *by_times;  // for each trial
  T *by_weights, *by_delays;             // for each network
};

// With `kRates`, it also gives the gradient by the time constants.
template <class T, bool kRates>
class Backward : Trial<T> {
 public:
  using Call = BackwardCall<T>;

  Backward(const Call& call, Arena& arena) : Trial<T>(call.group, arena), call_(call) {
    by_times_ = arena.take<T>(layout_.log_capacity());
    adjoints_ = arena.take<T>(Size(layout_.slots()) * layout_.traces * kParts);
    later_ = arena.take<int>(layout_.slots());
    earliest_ = arena.take<int>(layout_.size);
    views_ = arena.take<T>(Size(2 * layout_.projection_count) * kParts * layout_.size);
    ages_ = arena.take<T>(layout_.size);
  }

  void run(Size trial) {
    const Size first = trial / call_.group.trials * layout_.synapses();
    run(trial, call_.by_weights ? call_.by_weights + first : nullptr,
        call_.by_delays ? call_.by_delays + first : nullptr);
  }

  // Adds the trial's gradient by the synapses to these two sums, and not to its network's.
  void run(Size trial, T* by_weights, T* by_delays) {
    this->select(trial);
    log_ = call_.log + trial * layout_.log_capacity();
    ends_ = call_.ends[trial];
    mobilities_ = call_.mobilities + trial * layout_.slots();
    by_constants_ = {call_.by_constants + trial * layout_.constants(), layout_.size};
    by_weights_ = by_weights;
    by_delays_ = by_delays;
    start_at_end(call_.by_fired + trial * layout_.slots());
    for (int index = ends_.all - 1; index >= ends_.given; --index) {
      // A spike's gradient may hold parts from the threads of its targets.
      if (pass_landings_after(log_[index].time) || forgets()) barrier();
      pass_spike(index);
    }
    pass_landings_after(-kNever);
    pass_past({call_.by_past + trial * layout_.past(), layout_.size});
    if (call_.by_times) write_by_times(call_.by_times + trial * layout_.given);
    barrier();
  }

 private:
  using Trial<T>::layout_, Trial<T>::constants_, Trial<T>::past_, Trial<T>::weights_;
  using Trial<T>::delays_, Trial<T>::routes_, Trial<T>::route_count_;
  using Trial<T>::leak, Trial<T>::forgets, Trial<T>::expiry;

  static constexpr int kParts = kRates ? 5 : 2;  // of an adjoint that are kept
  static constexpr int kNone = -1;

  // Adjoints whose parts lie `stride` apart.
  struct Adjoints {
    T* parts;
    Size stride;

    JAXSPIKE_INLINE Adjoint<T> get(int n) const {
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

  // Each route has a view of its targets' adjoints. With one delay they are all held as they would
  // be at one `origin`, so that an arrival needs one decay and not one for each neuron.
  struct View {
    Adjoints adjoints;
    double origin;
    double reach;  // how far before the origin a spike may be, since its adjoint grows on the way
    int next;      // the log is done from this index on
  };

  void start_at_end(const T* by_fired) {
    FOR_EACH(index, (Range{0, ends_.all})) {
      const Size neuron = log_[index].source - layout_.channels;
      const Size slot = neuron * layout_.max_spikes + log_[index].slot;
      by_times_[index] = index < ends_.given ? T(0) : by_fired[slot];
    }
    FOR_EACH(n, layout_.neurons()) {
      earliest_[n] = kNone;
      for (Size row = 0; row < layout_.constants(); row += layout_.size) {
        by_constants_.values[row + n] = 0;
      }
    }
    const double last_spike = ends_.all > ends_.given ? log_[ends_.all - 1].time : -kNever;
    for (int r = 0; r < route_count_; ++r) {
      const Route& route = routes_[r];
      const Adjoints adjoints{views_ + Size(r) * kParts * layout_.size, layout_.size};
      T fastest = 0;
      FOR_EACH(n, route.targets) {
        adjoints.set(n, {});
        fastest = max(fastest, max(leak(route.trace, n).membrane, leak(route.trace, n).synapse));
      }
      int next = route.is_own ? ends_.all : ends_.inputs;
      while (next > begin_of(route) && first_landing(route, next - 1) > last_spike) --next;
      view_of_[r] = {adjoints, last_spike, -1 / least_of_block(-fastest), next};
    }
    barrier();
  }

  int begin_of(const Route& route) const { return route.is_own ? ends_.inputs : 0; }

  double first_landing(const Route& route, int index) const {
    return route.landing(log_[index].time, route.shortest);
  }

  static bool has_origin(const Route& route) { return !route.is_spread() && !route.is_expiry; }

  // The neurons' spikes.

  Adjoints at_spike(int index, int k) const {
    return {adjoints_ + (Size(index - ends_.given) * layout_.traces + k) * kParts, 1};
  }

  T mobility(int index) const {
    const int n = log_[index].source - layout_.channels;
    return mobilities_[Size(log_[index].slot) * layout_.size + n];
  }

  // Neuron n's first spike from `time` on, of those that are done.
  int first_spike_from(int n, double time) const {
    int index = earliest_[n];
    while (index != kNone && log_[index].time < time) index = later_[index - ends_.given];
    return index;
  }

  // The adjoint at `time`, from the spike at `index` and those after it.
  Adjoint<T> adjoint_from(int index, int k, int n, double time) const {
    if (index == kNone) return {};
    return Decay<T>::over(leak(k, n), T(log_[index].time - time)).backward(at_spike(index, k).get(0));
  }

  void pass_spike(int index) {
    const double time = log_[index].time;
    const int n = log_[index].source - layout_.channels;
    for (int r = 0; r < route_count_; ++r) {
      if (has_origin(routes_[r]) && view_of_[r].origin - time > view_of_[r].reach) move_origin(r, time);
    }
    if (!is_mine(n)) return;
    const int later = earliest_[n];
    T by_time = by_times_[index] + by_release(later);
    for (int k = 0; k < layout_.traces; ++k) {
      const Adjoint<T> adjoint = adjoint_from(later, k, n, time);
      at_spike(index, k).set(0, adjoint);
      by_time += pass_reset(k, n, adjoint, constants_.drop(k)[n], 1);
      if (!forgets()) continue;
      const Adjoint<T> expired = adjoint_from(first_spike_from(n, expiry(time)), k, n, time);
      by_time += pass_reset(k, n, expired, constants_.drop(k)[n], -1);
    }
    by_times_[index] = by_time;
    later_[index - ends_.given] = later;
    earliest_[n] = index;

    if (mobility(index) == kReleased) by_constants_.refractory()[n] += by_time;
    if (mobility(index) == kJumped) pass_jump(n, time, by_time);
    const T by_potential = min(mobility(index), T(0)) * by_time;
    by_constants_.threshold()[n] -= by_potential;
    for (int k = 0; k < layout_.traces; ++k) at_spike(index, k).parts[1] += by_potential;
    for (int r = 0; r < route_count_; ++r) {
      const Route& route = routes_[r];
      if (!has_origin(route) || !route.targets.has(n)) continue;
      view_of_[r].adjoints.set(n, adjoint_from(index, route.trace, n, view_of_[r].origin));
    }
  }

  // What a spike's time gains through the neuron's `next` one, if that waited for its release.
  T by_release(int next) const {
    const bool follows = next != kNone && mobility(next) == kReleased && !call_.simplified;
    return follows ? by_times_[next] : T(0);
  }

  // Returns what the spike's time gains. The `sign` is negative for the reset's expiry.
  T pass_reset(int k, int n, const Adjoint<T>& adjoint, T drop, T sign) {
    by_constants_.drop(k)[n] -= sign * adjoint.voltage;
    if (kRates) by_constants_.tau_mem(k)[n] -= sign * drop * adjoint.voltage_by_a;
    return call_.simplified ? T(0) : -sign * drop * leak(k, n).membrane * adjoint.voltage;
  }

  // A spike at a jump moves with the mean of the spikes that its neuron forgets at that time.
  void pass_jump(int n, double time, T by_time) {
    int count = 0;
    for_each_forgotten(n, time, [&](int, bool) { ++count; });
    for_each_forgotten(n, time, [&](int index, bool is_reset) {
      if (!(is_reset && call_.simplified)) add(by_times_[index], by_time / T(count));
    });
  }

  template <class Visit>
  void for_each_forgotten(int n, double time, Visit visit) const {
    for (int r = layout_.projection_count; r < route_count_; ++r) {
      const Route& route = routes_[r];
      int index = view_of_[r].next - 1;
      for (; index >= begin_of(route) && first_landing(route, index) == time; --index) {
        const int source = log_[index].source;
        const bool has_synapse = route.sources.has(source) && route.targets.has(n);
        if (has_synapse && weights_[route.row(source) + n] != 0) visit(index, false);
      }
    }
    for (int index = ends_.inputs; index < ends_.all && expiry(log_[index].time) <= time; ++index) {
      if (log_[index].source == layout_.channels + n && expiry(log_[index].time) == time) {
        visit(index, true);
      }
    }
  }

  // Arrivals.

  // Passes the spikes that begin to land after `time`. Returns whether any was a neuron's.
  bool pass_landings_after(double time) {
    bool has_feedback = false;
    for (int r = 0; r < route_count_; ++r) {
      const Route& route = routes_[r];
      int& next = view_of_[r].next;
      while (next > begin_of(route) && first_landing(route, next - 1) > time) {
        if (route.sources.has(log_[--next].source)) pass_landing(r, next);
        has_feedback |= route.is_own;
      }
    }
    return has_feedback;
  }

  void pass_landing(int r, int index) {
    const Route route = routes_[r];
    View& view = view_of_[r];
    const Size row = route.row(log_[index].source);
    Decay<T> decay = Decay<T>::none();
    if (const double landing = first_landing(route, index); !has_origin(route)) {
      look_up_adjoints(r, log_[index].time, row);
    } else if (!route.shares_leak || view.origin - landing > view.reach) {
      move_origin(r, landing);
    } else {
      decay = Decay<T>::over(leak(route.trace, route.targets.begin), T(view.origin - landing));
    }

    const Adjoints adjoints = view.adjoints;
    if (T* by_weights = by_weights_) {
      FOR_LANES(n, route.targets) add(by_weights[row + n], decay.backward(adjoints.get(n)).current);
    }
    const auto by_landing = [&](int n) {
      const Adjoint<T> adjoint = decay.backward(adjoints.get(n));
      const auto [a, b] = leak(route.trace, n);
      return weights_[row + n] * (b * adjoint.current - a * adjoint.voltage);
    };
    if (T* by_delays = by_delays_) {
      FOR_LANES(n, route.targets) add(by_delays[row + n], by_landing(n));
    }
    if (route.is_own || call_.by_times) {
      T sum = 0;
      SUM_LANES(n, route.targets) sum += by_landing(n);
      add_from_block(by_times_[index], sum);
    }
    if constexpr (kRates) {
      T *by_a = by_constants_.tau_mem(route.trace), *by_b = by_constants_.tau_syn(route.trace);
      FOR_LANES(n, route.targets) {
        const Adjoint<T> adjoint = decay.backward(adjoints.get(n));
        by_a[n] += weights_[row + n] * adjoint.current_by_a;
        by_b[n] += weights_[row + n] * adjoint.current_by_b;
      }
    }
  }

  void move_origin(int r, double time) {
    const Route route = routes_[r];
    const Adjoints adjoints = view_of_[r].adjoints;
    const T age = T(view_of_[r].origin - time);
    view_of_[r].origin = time;
    if (route.shares_leak) {
      const auto decay = Decay<T>::over(leak(route.trace, route.targets.begin), age);
      FOR_LANES(n, route.targets) adjoints.set(n, decay.backward(adjoints.get(n)));
      return;
    }
    FOR_LANES(n, route.targets) {
      adjoints.set(n, Decay<T>::over(leak(route.trace, n), age).backward(adjoints.get(n)));
    }
  }

  // Fills the view with each target's adjoint at its own arrival, of a spike sent at `time`. For an
  // expiry that is the opposite of what the spikes from then on have added to it.
  void look_up_adjoints(int r, double time, Size row) {
    const Route route = routes_[r];
    const Adjoints adjoints = view_of_[r].adjoints;
    const double expired = route.is_expiry ? route.landing(time, route.shortest) : -kNever;
    FOR_EACH(n, route.targets) {
      const double landing = time + delays_[row + n];
      const int index = first_spike_from(n, max(landing, expired));
      adjoints.set(n, index == kNone ? Adjoint<T>{} : at_spike(index, route.trace).get(0));
      ages_[n] = index == kNone ? T(0) : T(log_[index].time - landing);
    }
    const T sign = route.is_expiry ? -1 : 1;
    FOR_LANES(n, route.targets) {
      const Adjoint<T> x = Decay<T>::over(leak(route.trace, n), ages_[n]).backward(adjoints.get(n));
      adjoints.set(n, {sign * x.current, sign * x.voltage, sign * x.current_by_a,
                       sign * x.voltage_by_a, sign * x.current_by_b});
    }
  }

  // The start of the trial.

  void pass_past(Past<T> by_past) {
    FOR_EACH(n, layout_.neurons()) {
      by_past.latest()[n] = by_release(earliest_[n]);
      const int first = first_spike_from(n, 0);
      for (int k = 0; k < layout_.traces; ++k) {
        const Adjoint<T> x = adjoint_from(first, k, n, 0);
        by_past.current(k)[n] = x.current;
        by_past.voltage(k)[n] = x.voltage;
        if constexpr (!kRates) continue;
        // Until now these two have held the gradient by the rates.
        T &by_mem = by_constants_.tau_mem(k)[n], &by_syn = by_constants_.tau_syn(k)[n];
        const T current = past_.current(k)[n], voltage = past_.voltage(k)[n];
        const auto [a, b] = leak(k, n);
        by_mem = -a * a * (by_mem + current * x.current_by_a + voltage * x.voltage_by_a);
        by_syn = -b * b * (by_syn + current * x.current_by_b);
      }
    }
  }

  void write_by_times(T* by_given) {
    FOR_LANES(slot, (Range{0, layout_.given})) by_given[slot] = 0;
    barrier();
    FOR_EACH(index, (Range{0, ends_.given})) by_given[log_[index].slot] = by_times_[index];
  }

  const Call& call_;
  const Spike* log_;
  LogEnds ends_;
  const T* mobilities_;
  Constants<T> by_constants_;
  T *by_weights_, *by_delays_;
  View view_of_[2 * kMaxProjections];

  T* by_times_;    // for each spike of the log
  T* adjoints_;    // just before each fired spike
  int* later_;     // for each fired spike, the next of the same neuron
  int* earliest_;  // of each neuron's spikes that are done
  T* views_;
  T* ages_;
};

}  // namespace jaxspike

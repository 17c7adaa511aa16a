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
  const T* fired;  // these four are results of the forward pass
  const LogEnds* ends;
  const int* slots;
  const Details<T>* details;
  const T* by_fired;
  bool simplified;  // Eq 19 and 20: a spike has no effect through its own neuron

  T *by_constants, *by_past, *by_times;  // for each trial
  T *by_weights, *by_delays;             // for each network
};

// With `kRates`, it also gives the gradient by the time constants.
template <class T, bool kRates = false>
class Backward : Trial<T> {
 public:
  using Call = BackwardCall<T>;

  Backward(const Call& call, Arena& arena) : Trial<T>(call.group, arena), call_(call) {
    by_times_ = arena.take<T>(layout_.log_capacity());
    adjoints_ = arena.take<T>(Size(layout_.slots() + 1) * layout_.traces * kParts);
    fired_ = arena.take<Fired>(layout_.slots() + 1);
    earliest_ = arena.take<int>(layout_.size);
    earliest_times_ = arena.take<double>(layout_.size);
    earliest_adjoints_ = arena.take<T>(Size(layout_.traces) * kParts * layout_.size);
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
    ends_ = call_.ends[trial];
    details_ = call_.details + trial * layout_.slots();
    by_constants_ = {call_.by_constants + trial * layout_.constants(), layout_.size};
    by_weights_ = by_weights;
    by_delays_ = by_delays;
    const Size first = trial * layout_.slots();
    restore_log(call_.slots + trial * layout_.log_capacity(), call_.fired + first,
                call_.by_fired + first);
    View views[kMaxRoutes];  // as a member, it would keep all members out of a GPU's registers
    view_of_ = views;
    start_at_end();
    pass_spikes();
    pass_landings_after(-never());
    pass_past({call_.by_past + trial * layout_.past(), layout_.size});
    if (call_.by_times) write_by_times(call_.by_times + trial * layout_.given);
    barrier();
  }

 private:
  using Trial<T>::layout_, Trial<T>::constants_, Trial<T>::past_, Trial<T>::weights_;
  using Trial<T>::delays_, Trial<T>::routes_, Trial<T>::route_count_;
  using Trial<T>::log_, Trial<T>::ends_, Trial<T>::spikes_of;
  using Trial<T>::leak, Trial<T>::forgets, Trial<T>::expiry;

  static constexpr int kParts = kRates ? 5 : 2;  // of an adjoint that are kept
  static constexpr int kNone = 0;

  template <bool kValue>
  struct Flag {
    static constexpr bool value = kValue;
  };
  using Yes = Flag<true>;
  using No = Flag<false>;

  // The fired spikes are numbered from one. `kNone` comes after them all, with an adjoint of zero.
  struct Fired {
    double time;
    int later;  // the same neuron's next spike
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

  // Each route has a view of its targets' adjoints. With one delay they are all held as they would
  // be at one `origin`, so that an arrival needs one decay and not one for each neuron.
  struct View {
    Adjoints adjoints;
    double origin;
    int next;             // the log is done from this index on
    double next_landing;  // of the spike before that
  };

  void restore_log(const int* slots, const T* fired, const T* by_fired) {
    FOR_EACH(index, (Range{0, ends_.given})) {
      log_[index] = this->given(slots[index]);
      by_times_[index] = 0;
    }
    FOR_EACH(index, (Range{ends_.given, ends_.all})) {
      const int slot = slots[index], source = layout_.channels + slot / layout_.max_spikes;
      log_[index] = {double(fired[slot]) + details_[index - ends_.given].remainder, source, slot};
      by_times_[index] = by_fired[slot];
    }
    barrier();
  }

  void start_at_end() {
    FOR_EACH(n, layout_.neurons()) {
      earliest_[n] = kNone;
      earliest_times_[n] = never();
      for (int k = 0; k < layout_.traces; ++k) at_earliest(k).set(n, {});
      for (Size row = 0; row < layout_.constants(); row += layout_.size) {
        by_constants_.values[row + n] = 0;
      }
    }
    if (thread() == 0) {
      fired_[kNone] = {never(), kNone};
      for (int k = 0; k < layout_.traces; ++k) at_spike(kNone, k).set(0, {});
    }
    const double last_spike = ends_.all > ends_.given ? log_[ends_.all - 1].time : -never();
    for (int r = 0; r < route_count_; ++r) {
      const Route& route = routes_[r];
      const Adjoints adjoints{views_ + Size(r) * kParts * layout_.size, layout_.size};
      FOR_EACH(n, route.targets) adjoints.set(n, {});
      const auto acts = [&](int index) { return route.first_landing(log_[index]) <= last_spike; };
      const int next = first_failing(spikes_of(route), acts);
      view_of_[r] = {adjoints, last_spike, next, landing_before(route, next)};
    }
    barrier();
  }

  // A spike's adjoint grows on its way forward to the origin, so that must stay near.
  static bool is_far(const Route& route, const View& view, double time) {
    return (view.origin - time) * route.fastest > kShort;
  }

  // The neurons' spikes.

  Adjoints at_spike(int spike, int k) const {
    return {adjoints_ + (Size(spike) * layout_.traces + k) * kParts, 1};
  }

  Adjoints at_earliest(int k) const {
    return {earliest_adjoints_ + Size(k) * kParts * layout_.size, layout_.size};
  }

  T mobility(int index) const { return details_[index - ends_.given].mobility; }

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

  // A spike's gradient has parts from all warps, and is whole once they have passed its landings.
  // Between such meetings each warp goes on by itself, and stops only at its own neurons' spikes.
  void pass_spikes() {
    int whole = ends_.all;  // the gradients from this index on
    for (int index = ends_.all - 1; index >= ends_.given; --index) {
      const auto [time, source, slot] = log_[index];
      const bool must_meet = index < whole || forgets();
      const bool is_ours = votes(is_mine(source - layout_.channels));
      if (must_meet || is_ours) pass_landings_after(time);
      if (must_meet) {
        barrier();
        whole = 0;
        for (int r = 0; r < route_count_; ++r) {
          if (routes_[r].is_own) whole = max(whole, view_of_[r].next);
        }
      }
      if (is_ours) pass_spike(index);
    }
  }

  JAXSPIKE_FLATTEN void pass_spike(int index) {
    const double time = log_[index].time;
    const int n = log_[index].source - layout_.channels;
    for (int r = 0; r < route_count_; ++r) {
      const Route& route = routes_[r];
      if (route.has_one_jump && is_far(route, view_of_[r], time))
        move_origin(route, view_of_[r], time);
    }
    if (!is_mine(n)) return;
    const int spike = index - ends_.given + 1, later = earliest_[n];
    T by_time = by_times_[index] + by_release(later);
    for (int k = 0; k < layout_.traces; ++k) {
      const Adjoint<T> adjoint = adjoint_from(later, k, n, time);
      at_spike(spike, k).set(0, adjoint);
      by_time += pass_reset(k, n, adjoint, constants_.drop(k)[n], 1);
      if (!forgets()) continue;
      const Adjoint<T> expired = adjoint_from(first_spike_from(n, expiry(time)), k, n, time);
      by_time += pass_reset(k, n, expired, constants_.drop(k)[n], -1);
    }
    by_times_[index] = by_time;
    fired_[spike] = {time, later};
    earliest_[n] = spike;
    earliest_times_[n] = time;

    if (mobility(index) == kReleased) by_constants_.refractory()[n] += by_time;
    if (mobility(index) == kJumped) pass_jump(n, time, by_time);
    const T by_potential = min(mobility(index), T(0)) * by_time;
    by_constants_.threshold()[n] -= by_potential;
    for (int k = 0; k < layout_.traces; ++k) {
      at_spike(spike, k).parts[1] += by_potential;
      at_earliest(k).set(n, at_spike(spike, k).get(0));
    }
    for (int r = 0; r < route_count_; ++r) {
      const Route& route = routes_[r];
      if (!route.has_one_jump || !route.targets.has(n)) continue;
      const auto decay = Decay<T>::over_short(leak(route.trace, n), T(time - view_of_[r].origin));
      view_of_[r].adjoints.set(n, decay.backward(at_spike(spike, route.trace).get(0)));
    }
  }

  // What a spike's time gains through the neuron's `next` one, if that waited for its release.
  T by_release(int next) const {
    if (next == kNone || call_.simplified) return 0;
    const int index = ends_.given + next - 1;
    return mobility(index) == kReleased ? by_times_[index] : T(0);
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
    const double rounding = 1e-13 * fabs(time);  // of a float and its remainder
    const auto visit_now = [&](Range part, auto acts, bool is_reset) {
      int index = part.begin;
      for (int step = 1 << 30; step; step /= 2) {
        if (step <= part.end - index && expiry(log_[index + step - 1].time) < time - rounding)
          index += step;
      }
      for (; index < part.end && expiry(log_[index].time) <= time + rounding; ++index) {
        if (acts(log_[index].source)) visit(index, is_reset);
      }
    };
    visit_now(
        {ends_.inputs, ends_.all}, [&](int source) { return source == layout_.channels + n; },
        true);
    for (int r = 0; r < layout_.projection_count; ++r) {
      const Route& route = routes_[r];
      const auto has_synapse = [&](int source) {
        return route.sources.has(source) && weights_[route.row(source) + n] != 0;
      };
      if (route.targets.has(n)) visit_now(spikes_of(route), has_synapse, false);
    }
  }

  // Arrivals.

  // Passes the spikes that begin to land after `time`.
  JAXSPIKE_FLATTEN void pass_landings_after(double time) {
    for (int r = 0; r < route_count_; ++r) {
      if (view_of_[r].next_landing <= time) continue;
      const Route route = routes_[r];
      View view = view_of_[r];
      while (view.next_landing > time) pass_some_landings(route, view, time);
      view_of_[r] = view;
    }
  }

  // Each lane prepares one of the next landings. Those that one origin serves are passed in turn.
  void pass_some_landings(const Route& route, View& view, double time) {
    const int first = spikes_of(route).begin, index = view.next - 1 - lane();
    const Spike spike = log_[max(index, first)];
    const double landing = route.first_landing(spike);
    Decay<T> decay = Decay<T>::none();
    int count = 1;
    if (route.has_one_jump && (!route.shares_leak || is_far(route, view, view.next_landing))) {
      move_origin(route, view, view.next_landing);
    }
    if (route.has_one_jump && route.shares_leak) {
      const bool is_served = index >= first && landing > time && !is_far(route, view, landing);
      count = count_of(votes(is_served || lane() == 0));
      decay =
          Decay<T>::over_short(leak(route.trace, route.targets.begin), T(view.origin - landing));
    }
    const int last = view.next - 1;
    view.next -= count;
    view.next_landing = landing_before(route, view.next);
    for (int j = 0; j < count; ++j) {
      const int source = of_lane(j, spike.source);
      if (!route.sources.has(source)) continue;
      const Size row = route.row(source);
      if (!route.has_one_jump) look_up_adjoints(route, view.adjoints, log_[last].time, row);
      add_gradients(route, view.adjoints, decay_of_lane(j, decay), row, by_times_[last - j]);
    }
  }

  double landing_before(const Route& route, int index) const {
    return index > spikes_of(route).begin ? route.first_landing(log_[index - 1]) : -never();
  }

  static Decay<T> decay_of_lane(int j, const Decay<T>& x) {
    const auto if_rates = [=](T value) { return kRates ? of_lane(j, value) : 0; };
    return {if_rates(x.age),        of_lane(j, x.current),     of_lane(j, x.voltage),
            of_lane(j, x.transfer), if_rates(x.transfer_by_a), if_rates(x.transfer_by_b)};
  }

  // The targets' adjoints at the landing are `decay` of the `adjoints`.
  JAXSPIKE_INLINE void add_gradients(const Route& route, Adjoints adjoints, Decay<T> decay,
                                     Size row, T& by_time) {
    const auto landed = [&](Size n) { return decay.backward(adjoints.get(n)); };
    const auto by_landing = [&](Size n, const Adjoint<T>& x, Leak<T> its) {
      return weights_[row + n] * (its.synapse * x.current - its.membrane * x.voltage);
    };
    T *by_weights = by_weights_, *by_delays = by_delays_;
    T *by_a = by_constants_.tau_mem(route.trace), *by_b = by_constants_.tau_syn(route.trace);
    // The two constant flags give each combination a loop of its own.
    const auto add_to_synapses = [&](auto has_weights, auto has_delays) {
      FOR_LANES(n, route.targets) {
        const Adjoint<T> x = landed(n);
        const T weight = weights_[row + n], by_delay = by_landing(n, x, leak(route.trace, n));
        if (has_weights.value) add(by_weights[row + n], x.current);
        if (has_delays.value) add(by_delays[row + n], by_delay);
        if (!kRates) continue;
        by_a[n] += weight * x.current_by_a;
        by_b[n] += weight * x.current_by_b;
      }
    };
    if (by_weights) {
      by_delays ? add_to_synapses(Yes{}, Yes{}) : add_to_synapses(Yes{}, No{});
    } else {
      by_delays ? add_to_synapses(No{}, Yes{}) : add_to_synapses(No{}, No{});
    }

    if (!route.is_own && !call_.by_times) return;
    if (route.shares_leak) {  // the same as below, in fewer steps
      const auto [a, b] = leak(route.trace, route.targets.begin);
      const T per_current = b * decay.current, per_voltage = b * decay.transfer - a * decay.voltage;
      add_up(by_time, route.targets, [&](Size n) {
        const Adjoint<T> x = adjoints.get(n);
        return weights_[row + n] * (per_current * x.current + per_voltage * x.voltage);
      });
    } else {
      add_up(by_time, route.targets,
             [&](Size n) { return by_landing(n, landed(n), leak(route.trace, n)); });
    }
  }

  void move_origin(const Route& route, View& view, double time) {
    const Adjoints adjoints = view.adjoints;
    const T age = T(view.origin - time);
    view.origin = time;
    if (route.shares_leak) {
      const auto decay = Decay<T>::over(leak(route.trace, route.targets.begin), age);
      FOR_LANES(n, route.targets) adjoints.set(n, decay.backward(adjoints.get(n)));
    } else if (age * route.fastest < kShort) {
      FOR_LANES(n, route.targets) {
        adjoints.set(n, Decay<T>::over_short(leak(route.trace, n), age).backward(adjoints.get(n)));
      }
    } else {
      FOR_LANES(n, route.targets) {
        adjoints.set(n, Decay<T>::over(leak(route.trace, n), age).backward(adjoints.get(n)));
      }
    }
  }

  // Fills the view with each target's adjoint at its own arrival, of a spike sent at `time`. For an
  // expiry that is the opposite of what the spikes from then on have added to it.
  void look_up_adjoints(const Route& route, Adjoints adjoints, double time, Size row) {
    const double expired = route.is_expiry ? route.landing(time, route.shortest) : -never();
    const Adjoints earliest = at_earliest(route.trace);
    FOR_LANES(n, route.targets) {
      const double landing = time + delays_[row + n];
      adjoints.set(n, earliest.get(n));
      ages_[n] = earliest_times_[n] < max(landing, expired) ? -1 : T(earliest_times_[n] - landing);
    }
    const auto skip_earlier_spikes = [&](int n, bool passes) {
      if (!passes) return;
      const double landing = time + delays_[row + n];
      const int spike = first_spike_from(n, max(landing, expired));
      adjoints.set(n, at_spike(spike, route.trace).get(0));
      ages_[n] = T(fired_[spike].time - landing);
    };
    for_few_of_mine(route.targets, [&](int n) { return ages_[n] < 0; }, skip_earlier_spikes);
    const T sign = route.is_expiry ? -1 : 1;
    FOR_LANES(n, route.targets) {
      const T age = ages_[n] < T(never()) ? ages_[n] : T(0);
      const Adjoint<T> x = Decay<T>::over(leak(route.trace, n), age).backward(adjoints.get(n));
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
  const Details<T>* details_;
  Constants<T> by_constants_;
  T *by_weights_, *by_delays_;
  View* view_of_;  // by route

  T* by_times_;  // for each spike of the log
  T* adjoints_;  // just before each fired spike
  Fired* fired_;
  int* earliest_;           // of each neuron's spikes that are done
  double* earliest_times_;  // these two repeat what is known of them, for vector loops
  T* earliest_adjoints_;
  T* views_;
  T* ages_;
};

template <class T>
using BackwardWithRates = Backward<T, true>;

}  // namespace jaxspike

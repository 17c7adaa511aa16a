// The backward pass of one trial: Eq 11 to 13 in reverse, from the last spike to the first.
//
// The derivative of the loss by a spike's time is whole once all later spikes are done. Times the
// spike's mobility, -1/slope, it gives m, the derivative by the potential at that spike. A trace's
// adjoint at time t sums these over the neuron's later spikes:
//
//     A(t) = Σ m·K(tₖ - t)        B(t) = Σ m·exp(-a·(tₖ - t))
//
// An arrival of weight w adds A to the gradient by that weight, and w·(b·A - g·B) to those by its
// delay and by its spike's time. A reset adds -B to the gradient by its drop. No trace of the
// forward pass is needed, so the memory follows the spikes and not the length of the trial.
//
// A release hides all earlier voltage from the spikes after it, so B starts again from zero there.
#pragma once

#include "landings.h"

namespace jaxspike {

// With `kRates`, it also gives the gradient by the time constants.
template <class T, bool kRates = false>
class Backward : Landings<T, kRates> {
 public:
  using Call = BackwardCall<T>;

  Backward(const Call& call, Arena& arena)
      : Landings<T, kRates>(call, arena),
        by_wait_(arena.take<T>(layout_.size)),
        by_held_(arena.take<T>(layout_.size)) {}

  void run(Size trial) {
    const Size network = trial / call_.group.trials;
    run(trial, part(call_.by_weights, network * layout_.weights),
        part(call_.by_delays, network * layout_.delays));
  }

  // Adds the trial's gradient by the synapses to these two sums, and not to its network's.
  void run(Size trial, T* by_weights, T* by_delays) {
    this->select(trial);
    ends_ = call_.ends[trial];
    details_ = call_.details + trial * layout_.own_capacity();
    notes_ = part(call_.notes, trial * layout_.notes());
    by_releases_ = {part(call_.by_releases, trial * layout_.release_values()),
                    layout_.release_slots()};
    by_currents_ = part(call_.by_currents, trial * layout_.currents);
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
  using Base = Landings<T, kRates>;
  using Later = LaterSpikes<T, kRates>;
  using Base::by_constants_, Base::by_times_, Base::call_, Base::pass_landings_after, Base::is_far,
      Base::move_origin;
  using Base::view_of_, Base::by_weights_, Base::by_delays_, Base::by_currents_, Base::last_passed_;
  using Later::first_spike_from, Later::adjoint_from;
  using Later::kNone, Later::fired_, Later::earliest_, Later::earliest_times_, Later::at_spike,
      Later::at_earliest;
  using typename Base::View, typename Later::Adjoints;
  using Trial<T>::layout_, Trial<T>::constants_, Trial<T>::past_, Trial<T>::routes_,
      Trial<T>::route_count_;
  using Trial<T>::log_, Trial<T>::ends_, Trial<T>::spikes_of, Trial<T>::leak, Trial<T>::forgets,
      Trial<T>::expiry;

  void restore_log(const int* slots, const T* fired, const T* by_fired) {
    FOR_EACH(index, (Range{0, ends_.given})) {
      log_[index] = this->given(slots[index]);
      by_times_[index] = 0;
    }
    FOR_EACH(index, (Range{ends_.given, ends_.all})) {
      const int slot = slots[index], release = slot - layout_.slots();
      const int n = release < 0 ? slot / layout_.max_spikes
                                : layout_.size + release / (layout_.max_spikes + 1);
      const T rounded = release < 0 ? fired[slot] : notes_of(index).time();
      log_[index] = {stepped(rounded, details_[index - ends_.given].remainder),
                     layout_.channels + n, slot};
      by_times_[index] = release < 0 ? by_fired[slot] : T(0);
    }
    barrier();
  }

  void start_at_end() {
    FOR_EACH(n, layout_.neurons()) {
      by_held_[n] = by_wait_[n] = 0;
      for (Size row = 0; row < layout_.constants(); row += layout_.size) {
        by_constants_.values[row + n] = 0;
      }
    }
    Later::clear();
    Base::open_views();
    barrier();
  }

  Notes<const T> notes_of(int index) const { return {notes_, index - ends_.given, layout_.traces}; }

  int neuron_of(int index) const {
    const int n = log_[index].source - layout_.channels;
    return n < layout_.size ? n : n - layout_.size;
  }

  T mobility(int index) const { return details_[index - ends_.given].mobility; }

  // A spike's gradient has parts from all warps, and is whole once they have passed its landings.
  // Between such meetings each warp goes on by itself, and stops only at its own neurons' spikes.
  void pass_spikes() {
    int whole = ends_.all;  // the gradients from this index on
    for (int index = ends_.all - 1; index >= ends_.given; --index) {
      const double time = log_[index].time;
      const bool must_meet = index < whole || forgets();
      if (must_meet || is_ours(neuron_of(index))) pass_landings_after(time);
      if (must_meet) {
        barrier();
        whole = 0;
        for (int r = 0; r < route_count_; ++r) {
          if (routes_[r].is_own) whole = max(whole, view_of_[r].next);
        }
      }
      if (is_ours(neuron_of(index))) pass_spike(index);
    }
  }

  JAXSPIKE_FLATTEN void pass_spike(int index) {
    const double time = log_[index].time;
    const int n = neuron_of(index);
    last_passed_ = time;
    for (int r = 0; r < route_count_; ++r) {
      const Route<T>& route = routes_[r];
      if (route.has_one_jump && is_far(route, view_of_[r], time))
        move_origin(route, view_of_[r], time);
    }
    if (!is_mine(n)) return;
    const int spike = index - ends_.given + 1, later = earliest_[n];
    T by_time = by_times_[index] + by_wait_[n];
    const T age = later == kNone ? T(0) : T(earliest_times_[n] - time);
    for (int k = 0; k < layout_.traces; ++k) {
      at_spike(spike, k).set(0, Decay<T>::over(leak(k, n), age).backward(at_earliest(k).get(n)));
    }
    const bool is_spike = log_[index].slot < layout_.slots();
    if (layout_.releases) by_time += is_spike ? pass_hold(index, n) : pass_release(index, n);
    for (int k = 0; is_spike && k < layout_.traces; ++k) {
      by_time += pass_reset(k, n, at_spike(spike, k).get(0), constants_.drop(k)[n], 1);
      if (!forgets()) continue;
      const Adjoint<T> expired = adjoint_from(first_spike_from(n, expiry(time)), k, n, time);
      by_time += pass_reset(k, n, expired, constants_.drop(k)[n], -1);
    }
    const bool is_lifted = 0 < mobility(index) && mobility(index) < kReleased;
    by_wait_[n] = mobility(index) == kReleased && !call_.simplified ? by_time : T(0);
    fired_[spike] = {time, later, is_lifted ? by_time / mobility(index) : T(0)};
    earliest_[n] = spike;
    earliest_times_[n] = time;

    if (is_spike && mobility(index) == kReleased) by_constants_.refractory()[n] += by_time;
    if (mobility(index) == kForgot) pass_jump(n, time, by_time);
    const T by_potential = min(mobility(index), T(0)) * by_time;
    by_constants_.threshold()[n] -= by_potential;
    for (int k = 0; k < layout_.traces; ++k) {
      at_spike(spike, k).parts[1] += by_potential;
      at_earliest(k).set(n, at_spike(spike, k).get(0));
    }
    for (int r = 0; r < route_count_; ++r) {
      const Route<T>& route = routes_[r];
      if (!route.has_one_jump || !route.targets.has(n)) continue;
      const auto decay = Decay<T>::over_any(leak(route.trace, n), T(time - view_of_[r].origin));
      const Adjoint<T> x = decay.backward(at_spike(spike, route.trace).get(0));
      Base::with_adjoints(route, view_of_[r], [&](auto all) { all.set(n, x); });
    }
  }

  const Population& population_of(int n) const {
    int p = 0;
    while (!layout_.populations[p].neurons.has(n)) ++p;
    return layout_.populations[p];
  }

  // These two return what the entry's time gains. To move a jump of the voltage is to trade the
  // slope on one side of it for that on the other.
  T pass_release(int index, int n) {
    const Population& population = population_of(n);
    const int slot = log_[index].slot - layout_.slots();
    const Notes<const T> notes = notes_of(index);
    T by_time = 0;
    for (int k = 0; k < layout_.traces; ++k) {
      if (!population.is_membrane(k)) continue;
      const Adjoints adjoints = at_spike(index - ends_.given + 1, k);
      const Adjoint<T> x = adjoints.get(0);
      const T by_jump = by_releases_.values ? by_releases_.jump(k)[slot] : T(0);
      by_time -= by_jump * notes.slope_before(k) + x.voltage * notes.slope_after(k);
      adjoints.set(0, {x.current, -by_jump, x.current_by_a, 0, x.current_by_b});
      if (k == 0) by_held_[n] = x.voltage + by_jump;
      if (k == 0 && kRates) by_constants_.tau_mem(0)[n] += notes.held() * x.voltage_by_a;
    }
    if (population.holds) by_constants_.refractory()[n] += by_time;
    return by_time;
  }

  T pass_hold(int index, int n) {
    const Population& population = population_of(n);
    if (!population.releases()) return 0;
    T by_held = by_held_[n], by_time = 0;
    by_held_[n] = 0;
    if (by_releases_.values) by_held += by_releases_.held()[log_[index].slot + n + 1];
    if (population.sets) by_constants_.reset()[n] += by_held;
    for (int k = 0; !population.sets && k < layout_.traces; ++k) {
      if (!population.is_membrane(k)) continue;
      at_spike(index - ends_.given + 1, k).parts[1] += by_held;
      by_time += by_held * notes_of(index).slope_after(k);
    }
    return call_.simplified ? T(0) : by_time;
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
      const Route<T>& route = routes_[r];
      const auto has_synapse = [&](int source) {
        const int row = route.row_of(source);
        return row != kAbsent && route.weights[route.start(row) + n] != 0;
      };
      if (route.targets.has(n)) visit_now(spikes_of(route), has_synapse, false);
    }
  }

  void pass_past(Past<T> by_past) {
    FOR_EACH(n, layout_.neurons()) {
      by_past.latest()[n] = by_wait_[n];
      by_past.held()[n] = by_held_[n];
      const int first = first_spike_from(n, 0);
      for (int k = 0; k < layout_.traces; ++k) {
        const Adjoint<T> x = adjoint_from(first, k, n, 0);
        by_past.current(k)[n] = x.current;
        by_past.voltage(k)[n] = x.voltage;
        if constexpr (!kRates) continue;
        // Until now these two have held the gradient by the rates.
        T &by_mem = by_constants_.tau_mem(k)[n], &by_syn = by_constants_.tau_syn(k)[n];
        const T current = past_.current(k)[n], voltage = past_.voltage(k)[n];
        const T a = leak(k, n).gain, b = leak(k, n).synapse;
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

  const Details<T>* details_;
  const T* notes_;
  Releases<const T> by_releases_;
  T* by_wait_;  // what a neuron's next entry gains through its earliest, if that waited for it
  T* by_held_;  // between a release and its spike
};

template <class T>
using BackwardWithRates = Backward<T, true>;

}  // namespace jaxspike

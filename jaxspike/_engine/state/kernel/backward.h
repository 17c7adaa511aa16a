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

#include "trial.h"

namespace jaxspike {

// A gradient that is not wanted is null.
template <class T>
struct BackwardCall {
  Group<T> group;
  const T* fired;  // these five are results of the forward pass
  const LogEnds* ends;
  const int* slots;
  const Details<T>* details;
  const T* notes;
  const T *by_fired, *by_releases;
  bool simplified;  // Eq 19 and 20: a spike has no effect through its own neuron

  T *by_constants, *by_past, *by_currents, *by_times;  // for each trial
  T *by_weights, *by_delays;                           // for each network
};

// With `kRates`, it also gives the gradient by the time constants.
template <class T, bool kRates = false>
class Backward : Trial<T> {
 public:
  using Call = BackwardCall<T>;

  Backward(const Call& call, Arena& arena) : Trial<T>(call.group, arena), call_(call) {
    by_times_ = arena.take<T>(layout_.log_capacity());
    adjoints_ = arena.take<T>(Size(layout_.own_capacity() + 1) * layout_.traces * kParts);
    fired_ = arena.take<Fired>(layout_.own_capacity() + 1);
    earliest_ = arena.take<int>(layout_.size);
    earliest_times_ = arena.take<double>(layout_.size);
    earliest_adjoints_ = arena.take<T>(Size(layout_.traces) * kParts * layout_.size);
    views_ =
        arena.take<T>(Size(min(2 * layout_.projection_count, kMaxRoutes)) * kParts * layout_.size);
    ages_ = arena.take<T>(layout_.size);
    by_wait_ = arena.take<T>(layout_.size);
    by_held_ = arena.take<T>(layout_.size);
  }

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
  using Trial<T>::layout_, Trial<T>::constants_, Trial<T>::past_;
  using Trial<T>::routes_, Trial<T>::route_count_;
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

  template <class Item>
  static Item* part(Item* whole, Size first) {
    return whole ? whole + first : nullptr;
  }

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
      earliest_[n] = kNone;
      by_held_[n] = by_wait_[n] = 0;
      earliest_times_[n] = never();
      for (int k = 0; k < layout_.traces; ++k) at_earliest(k).set(n, {});
      for (Size row = 0; row < layout_.constants(); row += layout_.size) {
        by_constants_.values[row + n] = 0;
      }
    }
    if (by_currents_)
      FOR_LANES(j, (Range{0, int(layout_.currents)})) by_currents_[j] = 0;
    last_passed_ = never();
    if (thread() == 0) {
      fired_[kNone] = {never(), kNone, 0};
      for (int k = 0; k < layout_.traces; ++k) at_spike(kNone, k).set(0, {});
    }
    const double last_spike = ends_.all > ends_.given ? log_[ends_.all - 1].time : -never();
    for (int r = 0; r < route_count_; ++r) {
      const Route<T>& route = routes_[r];
      const Adjoints adjoints{views_ + Size(r) * kParts * layout_.size, layout_.size};
      FOR_EACH(n, route.targets) adjoints.set(n, {});
      const auto acts = [&](int index) { return route.first_landing(log_[index]) <= last_spike; };
      const int next = first_failing(spikes_of(route), acts);
      view_of_[r] = {adjoints, last_spike, next, landing_before(route, next)};
    }
    barrier();
  }

  // A spike's adjoint grows on its way forward to the origin, so that must stay near.
  static bool is_far(const Route<T>& route, const View& view, double time) {
    return (view.origin - time) * route.fastest > kShort;
  }

  // The neurons' spikes.

  Adjoints at_spike(int spike, int k) const {
    return {adjoints_ + (Size(spike) * layout_.traces + k) * kParts, 1};
  }

  Adjoints at_earliest(int k) const {
    return {earliest_adjoints_ + Size(k) * kParts * layout_.size, layout_.size};
  }

  Notes<const T> notes_of(int index) const { return {notes_, index - ends_.given, layout_.traces}; }

  int neuron_of(int index) const {
    const int n = log_[index].source - layout_.channels;
    return n < layout_.size ? n : n - layout_.size;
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
      const auto decay = Decay<T>::over_short(leak(route.trace, n), T(time - view_of_[r].origin));
      view_of_[r].adjoints.set(n, decay.backward(at_spike(spike, route.trace).get(0)));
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

  // Arrivals.

  // Passes the spikes that begin to land after `time`.
  JAXSPIKE_FLATTEN void pass_landings_after(double time) {
    for (int r = 0; r < route_count_; ++r) {
      if (view_of_[r].next_landing <= time) continue;
      const Route<T> route = routes_[r];
      View view = view_of_[r];
      while (view.next_landing > time) pass_some_landings(route, view, time);
      view_of_[r] = view;
    }
  }

  // Each lane prepares one of the next landings. Those that one origin serves are passed in turn.
  void pass_some_landings(const Route<T>& route, View& view, double time) {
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
      const int row = route.row_of(of_lane(j, spike.source));
      if (row == kAbsent) continue;
      pass_landing(route, view.adjoints, decay_of_lane(j, decay).of_weight(route.is_delta), row,
                   last - j);
    }
  }

  // Where the gradient by a route's synapses goes. Each is null if it is not wanted.
  struct Sums {
    T *by_weights, *by_delays;
    T* by_one_delay;
  };

  // With one jump, the targets' adjoints at the landing are `decay` of the `adjoints`.
  JAXSPIKE_INLINE void pass_landing(const Route<T>& route, Adjoints adjoints, Decay<T> decay,
                                    int row, int index) {
    const Projection& projection = this->projection_of(route);
    T* by_delays = projection.is_current ? nullptr : part(by_delays_, projection.first_delay);
    const Sums sums{
        part(projection.is_current ? by_currents_ : by_weights_, projection.first_weight),
        projection.has_delays ? by_delays : nullptr, projection.has_delays ? nullptr : by_delays};
    const bool needs_time = route.is_own || call_.by_times || sums.by_one_delay;
    const double time = log_[index].time;
    if (route.is_list() && index >= 6)
      route.expect(log_[index - 3], log_[index - 6], route.weights, sums.by_weights);
    T by_time = 0;
    if (route.is_dense()) {
      if (!route.has_one_jump) look_up_adjoints(route, adjoints, time, route.start(row));
      add_rows(route, adjoints, decay, route.start(row), sums);
      if (needs_time) by_time = by_row_time(route, adjoints, decay, route.start(row));
    } else if (route.has_one_jump) {
      by_time = add_multiples(route, adjoints, decay, row, sums);
    } else {
      by_time = add_by_synapse(route, decay, time, row, sums);
    }
    if (!needs_time && !sums.by_delays) return;
    if (route.is_delta && (route.is_spread || route.first_landing(log_[index]) == last_passed_)) {
      by_time += pass_lifts(route, row, time, sums);
    }
    by_time = sum_of_warp(by_time);
    if (lane() == 0) add(by_times_[index], by_time);
    if (lane() == 0 && sums.by_one_delay) add(*sums.by_one_delay, by_time);
  }

  double landing_before(const Route<T>& route, int index) const {
    return index > spikes_of(route).begin ? route.first_landing(log_[index - 1]) : -never();
  }

  static Decay<T> decay_of_lane(int j, const Decay<T>& x) {
    const auto if_rates = [=](T value) { return kRates ? of_lane(j, value) : 0; };
    return {if_rates(x.age),          of_lane(j, x.current), of_lane(j, x.voltage),
            of_lane(j, x.transfer),   if_rates(x.leaked),    if_rates(x.transfer_by_a),
            if_rates(x.transfer_by_b)};
  }

  // The derivative by the time at which a unit weight lands, given the adjoint there.
  static JAXSPIKE_INLINE T by_landing(const Route<T>& route, Leak<T> its, const Adjoint<T>& x) {
    return route.is_delta ? its.membrane * x.voltage
                          : its.synapse * x.current - its.gain * x.voltage;
  }

  JAXSPIKE_INLINE void add_rows(const Route<T>& route, Adjoints adjoints, Decay<T> decay, Size row,
                                Sums sums) {
    // The two constant flags give each combination a loop of its own.
    const auto add_to_synapses = [&](auto has_weights, auto has_delays) {
      FOR_LANES(n, route.targets) {
        const Adjoint<T> x = decay.backward(adjoints.get(n));
        const T weight = route.weights[row + n];
        const T by_delay = weight * by_landing(route, leak(route.trace, n), x);
        if (has_weights.value) add(sums.by_weights[row + n], x.current);
        if (has_delays.value) add(sums.by_delays[row + n], by_delay);
        add_to_rates(route.trace, n, weight, x);
      }
    };
    if (sums.by_weights) {
      sums.by_delays ? add_to_synapses(Yes{}, Yes{}) : add_to_synapses(Yes{}, No{});
    } else {
      sums.by_delays ? add_to_synapses(No{}, Yes{}) : add_to_synapses(No{}, No{});
    }
  }

  // This and the next three return this thread's part of what the spike's time gains.
  JAXSPIKE_INLINE T by_row_time(const Route<T>& route, Adjoints adjoints, Decay<T> decay,
                                Size row) const {
    if (!route.shares_leak) {
      return sum_of_mine<T>(route.targets, [&](Size n) {
        return route.weights[row + n] *
               by_landing(route, leak(route.trace, n), decay.backward(adjoints.get(n)));
      });
    }
    const Leak<T> shared = leak(route.trace, route.targets.begin);  // the same, in fewer steps
    const T per_current = by_landing(route, shared, decay.backward({1, 0, 0, 0, 0}));
    const T per_voltage = by_landing(route, shared, decay.backward({0, 1, 0, 0, 0}));
    return sum_of_mine<T>(route.targets, [&](Size n) {
      const Adjoint<T> x = adjoints.get(n);
      return route.weights[row + n] * (per_current * x.current + per_voltage * x.voltage);
    });
  }

  // The targets share their decay and their time constants, so both apply to one weighted sum.
  JAXSPIKE_INLINE T add_multiples(const Route<T>& route, Adjoints adjoints, Decay<T> decay, int row,
                                  Sums sums) {
    const Leak<T> shared = leak(route.trace, route.targets.begin);
    const T* weights = route.weights;
    Adjoint<T> sum{};
    int last = kAbsent;
    route.for_synapses(row, [&](int n, Size parameter) {
      const Adjoint<T> x = adjoints.get(last = n);
      const T w = weights[parameter];
      sum = {sum.current + w * x.current, sum.voltage + w * x.voltage,
             sum.current_by_a + w * x.current_by_a, sum.voltage_by_a + w * x.voltage_by_a,
             sum.current_by_b + w * x.current_by_b};
      if (sums.by_weights) add(sums.by_weights[parameter], decay.backward(x).current);
    });
    if (sums.by_delays) {
      route.for_synapses(row, [&](int n, Size parameter) {
        add(sums.by_delays[parameter],
            weights[parameter] * by_landing(route, shared, decay.backward(adjoints.get(n))));
      });
    }
    sum = decay.backward(sum);
    if (last != kAbsent) add_to_rates(route.trace, last, 1, sum);
    warp_barrier();
    return by_landing(route, shared, sum);
  }

  T add_by_synapse(const Route<T>& route, Decay<T> unit, double time, int row, Sums sums) {
    T by_time = 0;
    route.for_synapses(row, [&](int n, Size parameter) {
      const double landing = route.landing_at(time, parameter);
      const Adjoint<T> x =
          unit.backward(adjoint_from(first_spike_from(n, landing), route.trace, n, landing));
      const T weight = route.weights[parameter];
      const T by_delay = weight * by_landing(route, leak(route.trace, n), x);
      by_time += by_delay;
      if (sums.by_weights) add(sums.by_weights[parameter], x.current);
      if (sums.by_delays) add(sums.by_delays[parameter], by_delay);
      add_to_rates(route.trace, n, weight, x);
    });
    return by_time;
  }

  JAXSPIKE_INLINE void add_to_rates(int k, Size n, T weight, const Adjoint<T>& x) const {
    if (!kRates) return;
    by_constants_.tau_mem(k)[n] += weight * x.current_by_a;
    by_constants_.tau_syn(k)[n] += weight * x.current_by_b;
  }

  // A spike at a jump moves with the arrivals that lift its neuron, by their shares of the lift.
  T pass_lifts(const Route<T>& route, int row, double time, Sums sums) {
    T by_time = 0;
    route.for_synapses(row, [&](int n, Size parameter) {
      const double landing = route.landing_at(time, parameter);
      if (earliest_times_[n] > landing) return;
      const Fired& next = fired_[first_spike_from(n, landing)];
      if (next.time != landing) return;
      const T by_delay = max(route.weights[parameter], T(0)) * next.pull;
      by_time += by_delay;
      if (sums.by_delays) add(sums.by_delays[parameter], by_delay);
    });
    return by_time;
  }

  void move_origin(const Route<T>& route, View& view, double time) {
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
  void look_up_adjoints(const Route<T>& route, Adjoints adjoints, double time, Size row) {
    const double expired = route.is_expiry ? route.landing(time, route.shortest) : -never();
    const Adjoints earliest = at_earliest(route.trace);
    FOR_LANES(n, route.targets) {
      const double landing = route.landing(time, route.delays[row + n]);
      adjoints.set(n, earliest.get(n));
      ages_[n] = earliest_times_[n] < max(landing, expired) ? -1 : T(earliest_times_[n] - landing);
    }
    const auto skip_earlier_spikes = [&](int n, bool passes) {
      if (!passes) return;
      const double landing = route.landing(time, route.delays[row + n]);
      const int spike = first_spike_from(n, max(landing, expired));
      adjoints.set(n, at_spike(spike, route.trace).get(0));
      ages_[n] = T(fired_[spike].time - landing);
    };
    for_few_of_mine(
        route.targets, [&](int n) { return ages_[n] < 0; }, [](int, int) {}, skip_earlier_spikes);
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

  const Call& call_;
  const Details<T>* details_;
  Constants<T> by_constants_;
  const T* notes_;
  Releases<const T> by_releases_;
  T *by_weights_, *by_delays_, *by_currents_;
  double last_passed_;  // the time of this warp's earliest entry that is done
  View* view_of_;       // by route

  T* by_times_;  // for each spike of the log
  T* adjoints_;  // just before each fired spike
  Fired* fired_;
  int* earliest_;           // of each neuron's spikes that are done
  double* earliest_times_;  // these two repeat what is known of them, for vector loops
  T* earliest_adjoints_;
  T* views_;
  T* ages_;
  T* by_wait_;  // what a neuron's next entry gains through its earliest, if that waited for it
  T* by_held_;  // between a release and its spike
};

template <class T>
using BackwardWithRates = Backward<T, true>;

}  // namespace jaxspike

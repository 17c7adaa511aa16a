// The backward pass through arrivals: each adds to the gradient by its synapse and by its spike.
#pragma once

#include "later_spikes.h"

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

template <class Item>
Item* part(Item* whole, Size first) {
  return whole ? whole + first : nullptr;
}

template <class T, bool kRates>
class Landings : protected LaterSpikes<T, kRates> {
 protected:
  using Later = LaterSpikes<T, kRates>;
  using Later::first_spike_from, Later::adjoint_from;
  using Later::kParts, Later::fired_, Later::earliest_times_, Later::at_spike, Later::at_earliest;
  using typename Later::Adjoints, typename Later::Packed, typename Later::Fired;
  using Trial<T>::layout_, Trial<T>::routes_, Trial<T>::route_count_, Trial<T>::log_,
      Trial<T>::ends_;
  using Trial<T>::spikes_of, Trial<T>::leak;

  template <bool kValue>
  struct Flag {
    static constexpr bool value = kValue;
  };
  using Yes = Flag<true>;
  using No = Flag<false>;

  // Each route has a view of its targets' adjoints. With one delay they are all held as they would
  // be at one `origin`, so that an arrival needs one decay and not one for each neuron.
  struct View {
    Adjoints adjoints;
    double origin;
    int next;             // the log is done from this index on
    double next_landing;  // of the spike before that
  };

  // A route with fans keeps its view packed.
  static Packed packed(Adjoints view) { return {view.parts, 1}; }

  template <class Use>
  static JAXSPIKE_INLINE void with_adjoints(const Route<T>& route, const View& view, Use use) {
    route.is_dense() ? use(view.adjoints) : use(packed(view.adjoints));
  }

  Landings(const BackwardCall<T>& call, Arena& arena) : Later(call.group, arena), call_(call) {
    by_times_ = arena.take<T>(layout_.log_capacity());
    views_ =
        arena.take<T>(Size(min(2 * layout_.projection_count, kMaxRoutes)) * kParts * layout_.size);
    ages_ = arena.take<T>(layout_.size);
  }

  void open_views() {
    if (by_currents_)
      FOR_LANES(j, (Range{0, int(layout_.currents)})) by_currents_[j] = 0;
    last_passed_ = never();
    const double last_spike = ends_.all > ends_.given ? log_[ends_.all - 1].time : -never();
    for (int r = 0; r < route_count_; ++r) {
      const Route<T>& route = routes_[r];
      const Adjoints adjoints{views_ + Size(r) * kParts * layout_.size, layout_.size};
      const auto acts = [&](int index) { return route.first_landing(log_[index]) <= last_spike; };
      const int next = first_failing(spikes_of(route), acts);
      view_of_[r] = {adjoints, last_spike, next, landing_before(route, next)};
      with_adjoints(route, view_of_[r], [&](auto all) {
        FOR_EACH(n, route.targets) all.set(n, {});
      });
    }
  }

  // A spike's adjoint grows on its way forward to the origin, so that must stay near. To move
  // it takes a pass over all targets, which with fans costs as much as many landings.
  static bool is_far(const Route<T>& route, const View& view, double time) {
    return (view.origin - time) * route.fastest > (route.is_dense() ? kShort : 4 * kShort);
  }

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
      decay = Decay<T>::over_any(leak(route.trace, route.targets.begin), T(view.origin - landing));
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
    if (route.is_list() && index >= 12)
      route.expect(log_[index - 2], log_[index - 12], route.weights, sums.by_weights);
    T by_time = 0;
    if (route.is_dense()) {
      if (!route.has_one_jump) look_up_adjoints(route, adjoints, time, route.start(row));
      add_rows(route, adjoints, decay, route.start(row), sums);
      if (needs_time) by_time = by_row_time(route, adjoints, decay, route.start(row));
    } else if (route.has_one_jump) {
      by_time = add_multiples(route, packed(adjoints), decay, row, sums);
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
  JAXSPIKE_INLINE T add_multiples(const Route<T>& route, Packed adjoints, Decay<T> decay, int row,
                                  Sums sums) {
    const Leak<T> shared = leak(route.trace, route.targets.begin);
    const T* weights = route.weights;
    Adjoint<T> sum{};
    Size last = kAbsent;
    route.for_synapses(row, [&](Size n, Size parameter) {
      const Adjoint<T> x = adjoints.get(last = n);
      const T w = weights[parameter];
      sum = {sum.current + w * x.current, sum.voltage + w * x.voltage,
             sum.current_by_a + w * x.current_by_a, sum.voltage_by_a + w * x.voltage_by_a,
             sum.current_by_b + w * x.current_by_b};
      if (sums.by_weights) add(sums.by_weights[parameter], decay.backward(x).current);
    });
    if (sums.by_delays) {
      route.for_synapses(row, [&](Size n, Size parameter) {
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
      with_adjoints(route, view, [&](auto all) {
        FOR_LANES(n, route.targets) all.set(n, decay.backward(all.get(n)));
      });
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

  const BackwardCall<T>& call_;
  Constants<T> by_constants_;
  T *by_weights_, *by_delays_, *by_currents_;
  T* by_times_;         // for each spike of the log
  double last_passed_;  // the time of this warp's earliest entry that is done
  View* view_of_;       // by route
  T *views_, *ages_;
};

}  // namespace jaxspike

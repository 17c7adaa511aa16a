// Finds the arrivals of one neuron among the spikes that have been delivered to its slab.
#pragma once

#include "arrivals.h"
#include "delivery.h"

namespace jaxspike {

template <class T>
class Listing : protected Delivery<T> {
 protected:
  using Trial<T>::layout_, Trial<T>::memory_, Trial<T>::log_, Trial<T>::routes_, Trial<T>::leak;
  using Delivery<T>::drop_after;

  Listing(const Group<T>& group, Arena& arena)
      : Delivery<T>(group, arena), arrivals_(arena, layout_.size) {}

  // Mostly the list of the neuron before serves.
  void list_arrivals(int n, const Population& population, double from, double limit) {
    const bool is_reused =
        arrivals_.is_common && arrivals_.from == from && arrivals_.until == limit;
    warp_barrier();
    if (!is_reused) {
      arrivals_.open(n, from, limit);
      for (int r = 0; r < this->route_count_; ++r) {
        const Cursor cursor = this->cursors_[r];
        if (!routes_[r].targets.has(n) || cursor.oldest == cursor.next) continue;
        routes_[r].is_dense() ? list_landings(n, routes_[r], cursor)
                              : list_by_synapse(n, routes_[r], cursor);
      }
      if (this->expiring_.size()) list_expired_resets(n);
      arrivals_.close();
    }
    for (int k = 0; k < layout_.traces; ++k) {
      if (!is_reused || !(population.shared >> k & 1))
        arrivals_.set_decays(k, this->leak_of_one(k, n));
    }
    warp_barrier();
  }

  Arrivals<T> arrivals_;
  const T* delays_by_target_;

 private:
  void list_landings(int n, const Route<T> route, Cursor cursor) {
    if (!route.has_one_jump) arrivals_.is_common = false;
    const Size column =
        this->projection_of(route).first_delay + Size(n - route.targets.begin) * route.rows;
    const T* delays = route.has_one_jump ? nullptr : delays_by_target_ + column;
    // If the delays differ, most of the spikes under way land on this neuron in other slabs.
    const double from = arrivals_.from - 2 * (route.landing(arrivals_.from, 0) - arrivals_.from);
    const double until = arrivals_.until;
    const bool is_sifted = route.is_spread && !route.pooling;
    const int first = route.sources.begin, last_row = route.rows - 1;
    const auto may_land = [=, log = log_](int index) {
      if (!is_sifted) return true;
      const int row = max(0, min(log[index].source - first, last_row));
      const double landing = log[index].time + delays[row];
      return bool((from <= landing) & (landing < until));
    };
    const T delta = route.is_delta;
    for_few({cursor.oldest, cursor.next}, may_land, [&](int index, bool passes) {
      const Spike spike = log_[index];
      const int its_row = route.row_of(spike.source), row = max(its_row, 0);
      const double time = route.landing(spike.time, route.is_spread ? delays[row] : route.shortest);
      Arrival<T> arrival{
          time, route.weights + route.start(row), {1 - delta, delta}, delta, route.trace};
      if (route.is_expiry) {
        const T age = max(T(memory_) - delays[row], T(0));
        arrival.unit = Decay<T>::over(leak(route.trace, n), age).forward(Trace<T>{-1, 0});
      }
      arrivals_.add(passes && its_row != kAbsent && arrivals_.wants(time), arrival);
    });
  }

  void list_by_synapse(int n, const Route<T> route, Cursor cursor) {
    arrivals_.is_common = false;
    const auto links = this->links_of(route);
    const Fan::Row row = route.fan_in.rows[n - route.targets.begin];
    const int *of_source = links.latest + row.first_neuron, *sources = route.fan_in.neurons;
    const auto latest = [=](int j) { return of_source[sources[j]]; };
    const auto has_spike = [=](int j) { return latest(j) >= cursor.oldest; };
    for_few(row.entries, has_spike, [&](int j, bool passes) {
      const int parameter = route.fan_in.parameter(row, j);
      const T weight = route.weights[parameter], jump = route.is_delta ? weight : T(0);
      Arrival<T> arrival{0, nullptr, {weight - jump, jump}, max(jump, T(0)), route.trace};
      for (int index = latest(j); votes(passes); passes &= index >= cursor.oldest) {
        if (passes) arrival.time = route.landing_at(log_[index].time, parameter);
        arrivals_.add(passes && arrivals_.wants(arrival.time), arrival);
        if (passes) index = links.earlier[index];
      }
    });
  }

  void list_expired_resets(int n) {
    arrivals_.is_common = false;
    const auto is_own = [&](int index) { return log_[index].source == layout_.channels + n; };
    for_few(this->expiring_, is_own, [&](int index, bool passes) {
      const double time = this->expiry(log_[index].time);
      for (int k = 0; k < layout_.traces; ++k) {
        const Trace<T> jump{0, drop_after(k, n, memory_)};
        arrivals_.add(passes && arrivals_.wants(time), {time, nullptr, jump, 0, k});
      }
    });
  }
};

}  // namespace jaxspike

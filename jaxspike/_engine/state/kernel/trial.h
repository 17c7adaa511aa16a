// What both passes know of the trial at hand.
#pragma once

#include "route.h"

namespace jaxspike {

// One trial of one network.
template <class T>
class Trial {
 protected:
  Trial(const Group<T>& group, Arena& arena)
      : group_(group),
        layout_(group.layout),
        routes_(arena.take_near<Route<T>, kMaxRoutes>()),
        log_(arena.take<Spike>(layout_.log_capacity())),
        membranes_(arena.take<T>(Size(layout_.traces) * layout_.size)),
        synapses_(arena.take<T>(Size(layout_.traces) * layout_.size)),
        gains_(arena.take<T>(Size(layout_.traces) * layout_.size)) {}

  void select(Size trial) {
    const Size network = trial / group_.trials;
    constants_ = {group_.constants + network * layout_.constants(), layout_.size};
    past_ = {group_.past + trial * layout_.past(), layout_.size};
    times_ = group_.times + trial * layout_.given;
    sources_ = group_.sources + trial * layout_.given;
    for_each_trace([&](int k, const Population& population) {
      FOR_LANES(n, population.neurons) {
        const Leak<T> its = leak_as<T>(population, k, n);
        membranes_[at(k) + n] = its.membrane;
        synapses_[at(k) + n] = its.synapse;
        gains_[at(k) + n] = its.gain;
      }
    });
    barrier();
    list_routes(network, trial);
  }

  template <class Visit>
  JAXSPIKE_INLINE void for_each_trace(Visit visit) const {
    for (int p = 0; p < layout_.population_count; ++p) {
      for (int k = 0; k < layout_.traces; ++k) visit(k, layout_.populations[p]);
    }
  }

  template <class U>
  Leak<U> leak_as(const Population& population, int k, int n) const {
    const U gain = U(1) / constants_.tau_mem(k)[n];
    const bool leaks = population.leaks || !population.is_membrane(k);
    return {leaks ? gain : U(0), U(1) / constants_.tau_syn(k)[n], gain};
  }

  Size at(int trace) const { return Size(trace) * layout_.size; }
  Leak<T> leak(int k, Size n) const {
    return {membranes_[at(k) + n], synapses_[at(k) + n], gains_[at(k) + n]};
  }
  Spike given(int slot) const { return {times_[slot], sources_[slot], slot}; }

  const Projection& projection_of(const Route<T>& route) const {
    return layout_.projections[route.projection];
  }

  // The part of the log that a route reads.
  Range spikes_of(const Route<T>& route) const {
    return route.is_own ? Range{ends_.inputs, ends_.all} : Range{0, ends_.inputs};
  }

  bool forgets() const { return memory_ < never(); }
  double expiry(double time) const { return after<double>(time, memory_); }

  const Group<T>& group_;
  const Layout& layout_;
  Route<T>* routes_;
  int route_count_;
  Spike* log_;
  LogEnds ends_;
  T *membranes_, *synapses_, *gains_;  // the rates, by trace and neuron
  Constants<const T> constants_;
  Past<const T> past_;
  const T* times_;
  const int* sources_;
  double memory_;

 private:
  void list_routes(Size network, Size trial) {
    const T* lags = group_.lags + network * (1 + 2 * layout_.projection_count);
    memory_ = lags[0];
    route_count_ = layout_.projection_count * (forgets() ? 2 : 1);
    for (int r = 0; r < route_count_; ++r) {
      const int p = r % layout_.projection_count;
      const Projection& projection = layout_.projections[p];
      const Population& population = layout_.populations[projection.population];
      Route<T> route;
      route.sources = projection.sources;
      route.targets = population.neurons;
      route.projection = p;
      route.trace = projection.trace;
      route.rows = projection.rows;
      route.volley = route.targets.size() / projection.width;
      route.is_delta = projection.is_delta;
      route.is_own = projection.sources.begin >= layout_.channels;
      route.is_expiry = r != p;
      route.epsilon = route.is_own ? Precision<double>::kEpsilon : 0;
      route.shares_leak = population.shared >> projection.trace & 1;
      route.shortest = route.is_expiry ? memory_ : lags[1 + 2 * p];
      route.longest = route.is_expiry ? memory_ : lags[2 + 2 * p];
      route.is_spread = route.shortest < route.longest;
      route.weights = projection.is_current ? group_.currents + trial * layout_.currents
                                            : group_.weights + network * layout_.weights;
      route.weights += projection.first_weight;
      route.delays = group_.delays + network * layout_.delays + projection.first_delay;
      route.pooling = Fan::table(group_.tables, projection.pooling);
      route.fan_out = {group_.tables, projection.fan_out};
      route.fan_in = {group_.tables, projection.fan_in};
      route.has_one_jump =
          !route.is_spread && !route.is_expiry && (route.is_dense() || route.shares_leak);
      T fastest = 0;
      FOR_EACH(n, route.targets) fastest = max(fastest, leak(route.trace, n).fastest());
      route.fastest = -least_of_block(-fastest);
      if (thread() == 0) routes_[r] = route;
    }
    barrier();
  }
};

}  // namespace jaxspike

// What the kernel is given: a group of neurons that may feed back on each other, and its trials.
//
// A group is populations, and projections into them. Neurons are numbered through all populations.
// Sources are numbered through the input channels, and then the neurons. `../call.py` lays out the
// arrays.
#pragma once

#include "trace.h"

namespace jaxspike {

constexpr int kMaxTraces = 8, kMaxPopulations = 8, kMaxProjections = 8;
constexpr int kMaxRoutes = 2 * kMaxProjections;

struct Population {
  Range neurons;
  int shared;  // has bit k set if all its neurons have the same rates in trace k
};

// A dense matrix, from some channels or some neurons to one trace of a population.
struct Projection {
  Range sources;
  int population, trace;
};

// The sizes that all networks and trials of a call share.
struct Layout {
  int channels, size, traces;
  int given, max_spikes;  // the capacities for a trial's given spikes, and for each neuron's own
  int population_count, projection_count;
  Population populations[kMaxPopulations];
  Projection projections[kMaxProjections];
  Size first_synapse[kMaxProjections + 1];  // of each projection, and then the number of them all

  Range neurons() const { return {0, size}; }
  Size synapses() const { return first_synapse[projection_count]; }
  Size constants() const { return Size(2 + 3 * traces) * size; }
  Size past() const { return Size(1 + 2 * traces) * size; }
  int slots() const { return size * max_spikes; }
  int log_capacity() const { return given + slots(); }
};

// The rows of the neurons' constants, or of the gradient by them.
template <class T>
struct Constants {
  T* values;
  Size size;
  T* threshold() const { return values; }
  T* refractory() const { return values + size; }
  T* tau_mem(int trace) const { return values + (2 + 3 * trace) * size; }
  T* tau_syn(int trace) const { return values + (3 + 3 * trace) * size; }
  T* drop(int trace) const { return values + (4 + 3 * trace) * size; }
};

// The rows of what is added to the neurons at time zero, or of the gradient by that.
template <class T>
struct Past {
  T* values;
  Size size;
  T* latest() const { return values; }  // each neuron's last spike before the run
  T* current(int trace) const { return values + (1 + 2 * trace) * size; }
  T* voltage(int trace) const { return values + (2 + 2 * trace) * size; }
};

// An entry of a trial's log, which holds the inputs and then the neurons' spikes, each in order.
struct Spike {
  double time;
  int source;
  int slot;  // its index in the array of given times, or in that of fired ones
};

// Where the parts of a log end. The neurons' spikes begin with the given ones, of an earlier run.
struct LogEnds {
  int inputs, given, all;
  int overflows;  // the number of neurons that fired more than `max_spikes`
};

// What the backward pass needs to know of a fired spike, beside its time as a T.
template <class T>
struct Details {
  T remainder;  // of the time
  T mobility;
};

// The mobility of a spike that crosses the threshold is -1/slope: how far it moves for each unit
// that the potential rises. The others have one of these codes.
constexpr int kFixed = 0;     // above the threshold as the run starts
constexpr int kReleased = 1;  // it moves with the end of its refractory period
constexpr int kJumped = 2;    // it moves with a spike that is forgotten

// The way by which the spikes of some sources reach one trace of a population.
//
// A spike arrives after its delay. If the network has a finite memory, it also expires after that.
// A trace cannot single one spike out, so an expiry is an arrival of the opposite weight that only
// begins to count then.
struct Route {
  Range sources, targets;
  int trace;
  bool is_own, is_expiry;
  bool is_spread;            // whether its lags differ
  bool has_one_jump;         // whether a spike lands at one time, and only adds to the currents
  bool shares_leak;          // whether all targets have the same rates
  double shortest, longest;  // the lags from a spike to its landings
  double epsilon;            // keeps a neuron's spike from landing at once, so that searches end
  double fastest;            // of the targets' rates
  Size first_synapse;

  double landing(double time, double lag) const { return after<double>(time, lag, epsilon); }
  double first_landing(const Spike& spike) const { return landing(spike.time, shortest); }

  // The synapse from `source` to neuron n has the index `row(source) + n`.
  Size row(int source) const {
    return first_synapse + Size(source - sources.begin) * targets.size() - targets.begin;
  }

  // In a transposed matrix it has the index `column(n) + source`.
  Size column(int n) const {
    return first_synapse + Size(n - targets.begin) * sources.size() - sources.begin;
  }
};

// The arrays that both passes read. Each has a first axis of networks, and those of the trials
// then one of trials.
template <class T>
struct Group {
  Layout layout;
  Size networks, trials;
  const T *constants, *weights, *delays;
  const T* lags;  // the memory, and then the shortest and the longest delay of each projection
  const T* past;
  const T* times;  // of the given spikes, in any order
  const int* sources;
};

// One trial of one network.
template <class T>
class Trial {
 protected:
  Trial(const Group<T>& group, Arena& arena)
      : group_(group),
        layout_(group.layout),
        routes_(arena.take_near<Route, kMaxRoutes>()),
        log_(arena.take<Spike>(layout_.log_capacity())),
        membranes_(arena.take<T>(Size(layout_.traces) * layout_.size)),
        synapses_(arena.take<T>(Size(layout_.traces) * layout_.size)) {}

  void select(Size trial) {
    const Size network = trial / group_.trials;
    constants_ = {group_.constants + network * layout_.constants(), layout_.size};
    past_ = {group_.past + trial * layout_.past(), layout_.size};
    times_ = group_.times + trial * layout_.given;
    sources_ = group_.sources + trial * layout_.given;
    weights_ = group_.weights + network * layout_.synapses();
    delays_ = group_.delays + network * layout_.synapses();
    for (int k = 0; k < layout_.traces; ++k) {
      FOR_EACH(n, layout_.neurons()) {
        membranes_[at(k) + n] = 1 / constants_.tau_mem(k)[n];
        synapses_[at(k) + n] = 1 / constants_.tau_syn(k)[n];
      }
    }
    barrier();
    list_routes(group_.lags + network * (1 + 2 * layout_.projection_count));
  }

  Size at(int trace) const { return Size(trace) * layout_.size; }
  Leak<T> leak(int k, Size n) const { return {membranes_[at(k) + n], synapses_[at(k) + n]}; }
  Spike given(int slot) const { return {times_[slot], sources_[slot], slot}; }

  // The part of the log that a route reads.
  Range spikes_of(const Route& route) const {
    return route.is_own ? Range{ends_.inputs, ends_.all} : Range{0, ends_.inputs};
  }

  bool forgets() const { return memory_ < never(); }
  double expiry(double time) const { return after<double>(time, memory_); }

  const Group<T>& group_;
  const Layout& layout_;
  Route* routes_;
  int route_count_;
  Spike* log_;
  LogEnds ends_;
  T *membranes_, *synapses_;  // the rates, by trace and neuron
  Constants<const T> constants_;
  Past<const T> past_;
  const T *weights_, *delays_, *times_;
  const int* sources_;
  double memory_;

 private:
  void list_routes(const T* lags) {
    memory_ = lags[0];
    route_count_ = layout_.projection_count * (forgets() ? 2 : 1);
    for (int r = 0; r < route_count_; ++r) {
      const int p = r % layout_.projection_count;
      const Projection& projection = layout_.projections[p];
      const Population& population = layout_.populations[projection.population];
      Route route;
      route.sources = projection.sources;
      route.targets = population.neurons;
      route.trace = projection.trace;
      route.is_own = projection.sources.begin >= layout_.channels;
      route.is_expiry = r != p;
      route.epsilon = route.is_own ? Precision<double>::kEpsilon : 0;
      route.shares_leak = population.shared >> projection.trace & 1;
      route.shortest = route.is_expiry ? memory_ : lags[1 + 2 * p];
      route.longest = route.is_expiry ? memory_ : lags[2 + 2 * p];
      route.is_spread = route.shortest < route.longest;
      route.has_one_jump = !route.is_spread && !route.is_expiry;
      route.first_synapse = layout_.first_synapse[p];
      T fastest = 0;
      FOR_EACH(n, route.targets) fastest = max(fastest, leak(route.trace, n).fastest());
      route.fastest = -least_of_block(-fastest);
      if (thread() == 0) routes_[r] = route;
    }
    barrier();
  }
};

}  // namespace jaxspike

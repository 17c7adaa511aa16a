// What the kernel is given: a group of neurons that may feed back on each other, and its trials.
//
// A group is populations, and projections into them. Neurons are numbered through all populations.
// Sources are numbered through the input channels, and then the neurons. `../call.py` lays out the
// arrays.
#pragma once

#include "trace.h"

namespace jaxspike {

constexpr int kMaxTraces = 8, kMaxPopulations = 16, kMaxRoutes = 24;
constexpr int kAbsent = -1;

struct Population {
  Range neurons;
  int shared;              // has bit k set if all its neurons have the same rates in trace k
  int membrane;            // has bit k set if trace k is a part of the membrane, and no adaptation
  int leaks, sets, holds;  // `leak`, whether there is a `reset`, and `hold` of `Layer.lif`

  // Whether each spike is followed by a *release*, at once or when its hold ends. Then the membrane
  // starts again from the *held* voltage, whatever has reached it since.
  bool releases() const { return sets || holds; }
  bool is_membrane(int trace) const { return membrane >> trace & 1; }
};

// Where the parts of a `Fan` begin in the tables.
struct FanPlace {
  int rows, neurons, parameters;
};

// From some channels or some neurons to one trace of a population.
struct Projection {
  Range sources;
  int population, trace;
  int rows, parameters;
  int width;  // the most targets that a source has
  int is_delta;
  int is_current;  // whether its weights are the changes of a `Current`, which each trial has
  int has_delays;  // one for each parameter, and not one for all
  int pooling;     // where it begins in the tables, or `kAbsent`
  FanPlace fan_out, fan_in;

  // Where its part begins, in arrays that projections share.
  Size first_weight, first_delay, first_in_ring, first_link;
};

// The sizes that all networks and trials of a call share.
struct Layout {
  int channels, size, traces;
  int given, max_spikes;  // the capacities for a trial's given spikes, and for each neuron's own
  int releases;           // whether some population has them
  int population_count, projection_count;
  Population populations[kMaxPopulations];
  Projection projections[kMaxRoutes];
  Size weights, currents, delays, in_rings, links;  // the sums over the projections

  Range neurons() const { return {0, size}; }
  Size constants() const { return Size(3 + 3 * traces) * size; }
  Size past() const { return Size(2 + 2 * traces) * size; }
  int slots() const { return size * max_spikes; }
  int release_slots() const { return releases ? slots() + size : 0; }  // one may end an earlier run
  Size release_values() const { return Size(2 + traces) * release_slots(); }
  int own_capacity() const { return slots() + release_slots(); }
  int log_capacity() const { return given + own_capacity(); }
  Size notes() const { return releases ? Size(2 + 2 * traces) * own_capacity() : 0; }
};

// The rows of the neurons' constants, or of the gradient by them.
template <class T>
struct Constants {
  T* values;
  Size size;
  T* threshold() const { return values; }
  T* refractory() const { return values + size; }
  T* reset() const { return values + 2 * size; }
  T* tau_mem(int trace) const { return values + (3 + 3 * trace) * size; }
  T* tau_syn(int trace) const { return values + (4 + 3 * trace) * size; }
  T* drop(int trace) const { return values + (5 + 3 * trace) * size; }
};

// The rows of what is added to the neurons at time zero, or of the gradient by that.
template <class T>
struct Past {
  T* values;
  Size size;
  T* latest() const { return values; }       // each neuron's last spike before the run
  T* held() const { return values + size; }  // infinite unless that spike's release is still due
  T* current(int trace) const { return values + (2 + 2 * trace) * size; }
  T* voltage(int trace) const { return values + (3 + 2 * trace) * size; }
};

// The rows of `Releases` in `../past.py`, or of the gradient by them. Each is by release slot.
template <class T>
struct Releases {
  T* values;  // null if they are not wanted
  Size size;
  T* held() const { return values; }
  T* has_come() const { return values + size; }
  T* jump(int trace) const { return values + (2 + trace) * size; }
};

// An entry of a trial's log, which holds the inputs and then the neurons' spikes, each in order.
// A release is among the latter, with a source that no projection has: one more `size` further on.
struct Spike {
  double time;
  int source;
  int slot;  // its index in the array of given times, or among the neurons' entries
};

// Where the parts of a log end. The neurons' spikes begin with the given ones, of an earlier run.
struct LogEnds {
  int inputs, given, all;
  int overflows;  // the number of neurons that fired more than `max_spikes`
};

// What the backward pass needs to know of a fired spike, beside its time as a T.
template <class T>
struct Details {
  int remainder;  // the steps from that to the double
  T mobility;
};

// What it also needs in a group that has releases, for each of the neurons' entries.
template <class T>
struct Notes {
  T* values;
  Notes(T* all, int entry, int traces) : values(all + Size(entry) * (2 + 2 * traces)) {}
  T& time() const { return values[0]; }
  T& held() const { return values[1]; }
  T& slope_before(int trace) const { return values[2 + 2 * trace]; }
  T& slope_after(int trace) const { return values[3 + 2 * trace]; }
};

// The mobility of a spike that crosses the threshold is -1/slope: how far it moves for each unit
// that the potential rises. If delta synapses lift it over the threshold, it is the sum of their
// positive weights. The others have one of these codes.
constexpr float kFixed = 0;         // above the threshold as the run starts
constexpr float kReleased = 1e38f;  // it moves with its neuron's entry before it
constexpr float kForgot = 2e38f;    // it moves with a spike that is forgotten

// The arrays that both passes read. Each has a first axis of networks, and those of the trials
// then one of trials.
template <class T>
struct Group {
  Layout layout;
  Size networks, trials;
  const T *constants, *weights, *delays;
  const T* lags;  // the memory, and then the shortest and the longest delay of each projection
  const T *past, *currents;
  const T* times;  // of the given spikes, in any order
  const int* sources;
  const int* tables;  // the same for all networks
};

}  // namespace jaxspike

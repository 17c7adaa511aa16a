// The way by which the spikes of some sources reach one trace of a population.
#pragma once

#include "layout.h"

namespace jaxspike {

// A `Fan` of `_model/connectivity/wiring.py`.
struct Fan {
  struct Row {
    Range entries;
    int first_neuron, first_parameter;
  };
  const Row* rows;                  // null in a dense matrix
  const int *neurons, *parameters;  // of the entries; without the latter, each is its own index

  Fan() = default;
  Fan(const int* tables, FanPlace at)
      : rows(reinterpret_cast<const Row*>(table(tables, at.rows))),
        neurons(table(tables, at.neurons)),
        parameters(table(tables, at.parameters)) {}

  static const int* table(const int* tables, int begin) {
    return begin == kAbsent ? nullptr : tables + begin;
  }

  int parameter(const Row& row, int j) const { return row.first_parameter + parameters[j]; }
};

// A spike arrives after its delay. If the network has a finite memory, it also expires after that.
// A trace cannot single one spike out, so an expiry is an arrival of the opposite weight that only
// begins to count then. Only a dense matrix with all its delays has expiries.
template <class T>
struct Route {
  Range sources, targets;
  int projection, trace, rows;
  int volley;  // the number of spikes that reach each target once, on average
  bool is_own, is_expiry, is_delta;
  bool is_spread;     // whether its lags differ
  bool shares_leak;   // whether all targets have the same rates
  bool has_one_jump;  // whether a spike lands at one time, and all its targets decay together
  double shortest, longest;  // the lags from a spike to its landings
  double epsilon;            // keeps a neuron's spike from landing at once, so that searches end
  double fastest;            // of the targets' rates
  const T *weights, *delays;
  const int* pooling;
  Fan fan_out, fan_in;

  bool is_dense() const { return !fan_out.rows; }
  double landing(double time, double lag) const { return after<double>(time, lag, epsilon); }
  double first_landing(const Spike& spike) const { return landing(spike.time, shortest); }
  double landing_at(double time, Size parameter) const {
    return landing(time, is_spread ? delays[parameter] : shortest);
  }

  // The row of synapses that a source has, or `kAbsent`.
  int row_of(int source) const {
    if (!sources.has(source)) return kAbsent;
    return pooling ? pooling[source - sources.begin] : source - sources.begin;
  }

  // In a dense matrix, the synapse from a row to neuron n has the index `start(row) + n`.
  Size start(int row) const { return Size(row) * targets.size() - targets.begin; }

  // Whether it is a list of synapses, whose rows are too many for a CPU's cache.
  bool is_list() const { return kLanes == 1 && !is_dense() && !fan_out.parameters; }

  // Asks for the rows of spikes that are some way ahead in the log, with their `values`.
  JAXSPIKE_INLINE void expect(const Spike& near, const Spike& far, const T* values,
                              const T* others) const {
    if (const int row = row_of(far.source); row != kAbsent) prefetch(fan_out.rows + row, 1);
    if (const int row = row_of(near.source); row != kAbsent) {
      const Range entries = fan_out.rows[row].entries;
      prefetch(fan_out.neurons + entries.begin, entries.size());
      prefetch(values + entries.begin, entries.size());
      if (others) prefetch(others + entries.begin, entries.size());
    }
  }

  // Calls `visit(n, parameter)` for the synapses of a row that reach this warp's neurons. Each
  // warp reads the whole row, so that none needs to wait for another.
  template <class Visit>
  JAXSPIKE_INLINE void for_synapses(int row, Visit visit) const {
    if (is_dense()) {
      FOR_EACH(n, targets) visit(n, start(row) + n);
      return;
    }
    const Fan::Row its = fan_out.rows[row];
    const Size first = targets.begin + its.first_neuron;
    warp_barrier();
    for (Size j = its.entries.begin + lane(); j < its.entries.end; j += kLanes) {
      const Size n = first + fan_out.neurons[j];
      if (is_ours(n)) visit(n, fan_out.parameters ? fan_out.parameter(its, j) : j);
    }
    warp_barrier();
  }
};

}  // namespace jaxspike

// The way by which the spikes of some sources reach one trace of a population.
#pragma once

#include "layout.h"

namespace jaxspike {

// The neuron on the other side, and the index of the weight and the delay.
struct Synapse {
  int neuron, parameter;
};

// A `Fan` of `_model/connectivity/wiring.py`.
struct Fan {
  struct Row {
    Range entries;
    Synapse offsets;
  };
  const Row* rows;  // null in a dense matrix
  const Synapse* entries;

  static Fan at(const int* tables, int begin, int count) {
    if (begin == kAbsent) return {nullptr, nullptr};
    const Row* rows = reinterpret_cast<const Row*>(tables + begin);
    return {rows, reinterpret_cast<const Synapse*>(rows + count)};
  }

  Synapse synapse(const Row& row, int j) const {
    return {row.offsets.neuron + entries[j].neuron, row.offsets.parameter + entries[j].parameter};
  }
};

// A spike arrives after its delay. If the network has a finite memory, it also expires after that.
// A trace cannot single one spike out, so an expiry is an arrival of the opposite weight that only
// begins to count then. Only a dense matrix with all its delays has expiries.
template <class T>
struct Route {
  Range sources, targets;
  int projection, trace, rows;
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

  // Calls `visit(n, parameter)` for the synapses of a row that reach this warp's neurons. Each
  // warp reads the whole row, so that none needs to wait for another.
  template <class Visit>
  JAXSPIKE_INLINE void for_synapses(int row, Visit visit) const {
    if (is_dense()) {
      FOR_EACH(n, targets) visit(n, start(row) + n);
      return;
    }
    const Fan::Row its = fan_out.rows[row];
    warp_barrier();
    for (int j = its.entries.begin + lane(); j < its.entries.end; j += kLanes) {
      const auto [target, parameter] = fan_out.synapse(its, j);
      if (is_ours(targets.begin + target)) visit(targets.begin + target, Size(parameter));
    }
    warp_barrier();
  }
};

}  // namespace jaxspike

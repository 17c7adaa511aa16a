// One neuron on its walk from arrival to arrival, and the search for its spikes between two.
#pragma once

#include "arrivals.h"

namespace jaxspike {

// A `kMost` of one lets the compiler keep the trace in registers.
template <class T, int kMost>
struct Neuron {
  const int index, trace_count;
  double threshold = 0, clock = 0;
  double release = never();
  double last_jump = -never();  // of the potential
  T lift = 0;                   // at that time
  Leak<double> leaks[kMost];
  Trace<double> traces[kMost];

  Neuron(int n, int its_traces) : index(n), trace_count(its_traces) {}

  int count() const { return kMost == 1 ? 1 : trace_count; }

  void receive(const Arrival<T>& arrival) {
    const Trace<T> jump = arrival.jump(index);
    Trace<double>& fed = traces[kMost == 1 ? 0 : arrival.trace];
    fed = fed + jump;
    if (jump.voltage == 0) return;
    lift = (last_jump == clock ? lift : 0) + arrival.lift_of(index);
    last_jump = clock;
  }

  // If the last slab left it under the threshold, rounding must not make it fire as this one opens.
  void stay_under() {
    double excess = -threshold;
    for (int k = 0; k < count(); ++k) excess += traces[k].voltage;
    if (excess < 0 || excess > kRounding<T> * threshold) return;
    traces[0].voltage -= excess + kRounding<double> * threshold;
  }

  // Receives the arrivals from `next` on, and returns the first before which it may fire, or is
  // released.
  int coast(const Arrivals<T>& arrivals, int next, double ready) {
    for (; next < arrivals.count; ++next) {
      const Arrival<T> arrival = arrivals.item(next);
      double ceiling = 0;
      for (int k = 0; k < count(); ++k) ceiling += traces[k].ceiling(leaks[k], arrivals.gap(next));
      if ((ceiling >= threshold && ready < arrival.time) || release < arrival.time) break;
      for (int k = 0; k < count(); ++k) traces[k] = arrivals.decay(k, next).forward(traces[k]);
      clock = arrival.time;
      receive(arrival);
    }
    return next;
  }

  // Goes to the first spike from `ready` on, or to `stop` if there is none before that.
  //
  // Each step ends where a parabola above the potential meets the threshold, so it passes no
  // crossing. For a rising PSP the parabola is the tangent, and the steps are Newton's.
  bool seek(double ready, double stop) {
    if (max(clock, ready) < stop && approach(ready, stop)) return true;
    advance_to(stop);
    return false;
  }

  bool is_lifted() const { return clock == last_jump && lift > 0; }

  // How far a spike at this instant moves for each unit that the potential rises, or a code.
  T mobility() const {
    if (is_lifted()) return lift;
    const Shape now = shape();
    const bool overshoots =
        -now.gap > 4 * max(now.slope, -now.slope) * (after<T>(clock, 0) - clock);
    if (overshoots && clock == last_jump) return kForgot;
    if (overshoots && clock == 0) return kFixed;
    return T(-1 / max(now.slope, Precision<T>::kEpsilon * threshold));
  }

  void advance_to(double time) {
    const double age = time - clock;
    for (int k = 0; k < count(); ++k)
      traces[k] = Decay<double>::over_any(leaks[k], age).forward(traces[k]);
    clock = time;
  }

 private:
  struct Shape {
    double gap, slope, convexity;  // the gap is what the potential lacks to the threshold
    double fastest;                // of all rates
  };

  Shape shape() const {
    Shape sum{threshold, 0, 0, 0};
    for (int k = 0; k < count(); ++k) {
      sum.gap -= traces[k].voltage;
      sum.slope += traces[k].slope(leaks[k]);
      sum.convexity += traces[k].convexity(leaks[k]);
      sum.fastest = max(sum.fastest, leaks[k].fastest());
    }
    return sum;
  }

  bool approach(double ready, double stop) {
    if (clock < ready) advance_to(ready);
    while (true) {
      const auto [gap, slope, convexity, fastest] = shape();
      if (gap <= 0) return true;
      const double root =
          convexity > 0 ? sqrt(slope * slope + 2 * convexity * gap) : max(slope, -slope);
      const double step = slope > 0 ? 2 * gap / (slope + root) : (root - slope) / convexity;
      if (!(clock + step < stop)) return false;
      // The error after a step is about its square.
      const bool is_last = step * fastest < Precision<T>::kLastStep || clock + step == clock;
      advance_to(clock + step);
      if (is_last) return true;
    }
  }
};

}  // namespace jaxspike

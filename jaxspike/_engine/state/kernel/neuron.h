// One neuron on its walk from arrival to arrival, and the search for its spikes between two.
#pragma once

#include "group.h"

namespace jaxspike {

template <class T>
struct Arrival {
  double time;
  int trace;
  Trace<T> jump;
};

// A neuron's arrivals from one time until another, in order. If they do not fit, `until` is
// brought forward.
template <class T>
struct Arrivals {
  static constexpr int kCapacity = 48;

  double from, until;
  int count = 0;
  Arrival<T> items[kCapacity];

  Arrivals(double start, double limit) : from(start), until(limit) {}

  bool wants(double time) const { return (from <= time) & (time < until); }

  void insert(const Arrival<T>& arrival) {
    int place = count;
    while (place && items[place - 1].time > arrival.time) --place;
    // Ties are joined, so that any number of them fits.
    for (int tie = place - 1; tie >= 0 && items[tie].time == arrival.time; --tie) {
      if (items[tie].trace != arrival.trace) continue;
      items[tie].jump.current += arrival.jump.current;
      items[tie].jump.voltage += arrival.jump.voltage;
      return;
    }
    for (int later = count++; later > place; --later) items[later] = items[later - 1];
    items[place] = arrival;
    if (count < kCapacity) return;
    until = items[count - 1].time;
    while (items[count - 1].time == until) --count;
  }
};

template <class T>
struct Neuron {
  int count;
  double threshold, clock;
  double last_jump = -kNever;  // of the potential
  Leak<double> leaks[kMaxTraces];
  Trace<double> traces[kMaxTraces];

  Neuron(int trace_count, double height, double time)
      : count(trace_count), threshold(height), clock(time) {}

  void receive(const Arrival<T>& arrival) {
    traces[arrival.trace].current += arrival.jump.current;
    traces[arrival.trace].voltage += arrival.jump.voltage;
    if (arrival.jump.voltage != 0) last_jump = clock;
  }

  // Goes to the first spike from `ready` on, or to `stop` if there is none before that.
  //
  // Each step ends where a parabola above the potential meets the threshold, so it passes no
  // crossing. For a rising PSP the parabola is the tangent, and the steps are Newton's.
  JAXSPIKE_INLINE bool seek(double ready, double stop) {
    if (!(clock < stop)) return false;
    if (ready < stop && may_fire_before(stop) && approach(ready, stop)) return true;
    advance_to<T>(stop);
    return false;
  }

  // How far a spike at this instant moves for each unit that the potential rises, or a code.
  T mobility() const {
    const Shape now = shape();
    const bool overshoots = -now.gap > 4 * max(now.slope, -now.slope) * (after<T>(clock, 0) - clock);
    if (overshoots && clock == last_jump) return kJumped;
    if (overshoots && clock == 0) return kFixed;
    return T(-1 / max(now.slope, Precision<T>::kEpsilon * threshold));
  }

 private:
  struct Shape {
    double gap, slope, convexity;  // the gap is what the potential lacks to the threshold
    double fastest;                // of all rates
  };

  Shape shape() const {
    Shape sum{threshold, 0, 0, 0};
    for (int k = 0; k < count; ++k) {
      sum.gap -= traces[k].voltage;
      sum.slope += traces[k].slope(leaks[k]);
      sum.convexity += traces[k].convexity(leaks[k]);
      sum.fastest = max(sum.fastest, max(leaks[k].membrane, leaks[k].synapse));
    }
    return sum;
  }

  bool may_fire_before(double stop) const {
    double ceiling = 0;
    for (int k = 0; k < count; ++k) ceiling += traces[k].ceiling(leaks[k], stop - clock);
    return ceiling >= threshold;
  }

  bool approach(double ready, double stop) {
    if (clock < ready) advance_to<double>(ready);
    while (true) {
      const auto [gap, slope, convexity, fastest] = shape();
      if (gap <= 0) return true;
      const double root = convexity > 0 ? sqrt(slope * slope + 2 * convexity * gap) : max(slope, -slope);
      const double step = slope > 0 ? 2 * gap / (slope + root) : (root - slope) / convexity;
      if (!(clock + step < stop)) return false;
      // The error after a step is about its square.
      const bool is_last = step * fastest < Precision<T>::kLastStep || clock + step == clock;
      advance_to<double>(clock + step);
      if (is_last) return true;
    }
  }

  template <class U>
  JAXSPIKE_INLINE void advance_to(double time) {
    for (int k = 0; k < count; ++k) {
      const Leak<U> leak{U(leaks[k].membrane), U(leaks[k].synapse)};
      traces[k] = Decay<U>::over(leak, U(time - clock)).forward(traces[k]);
    }
    clock = time;
  }
};

}  // namespace jaxspike

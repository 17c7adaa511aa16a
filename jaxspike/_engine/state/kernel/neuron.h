// One neuron on its walk from arrival to arrival, and the search for its spikes between two.
#pragma once

#include "group.h"

namespace jaxspike {

template <class T>
struct Arrival {
  double time;
  Size row;  // of its synapses, as in `Route::row`
  int trace;
  Trace<T> jump;
};

// A neuron's arrivals from one time until another, in order. If they do not fit, `until` is
// brought forward.
template <class T>
struct Arrivals {
  static constexpr int kCapacity = 40;

  double from, until;
  int count;
  bool is_common;  // whether the population's other neurons differ only in their weights
  Arrival<T> items[kCapacity];
  T gaps[kCapacity];  // the time before each, and the decay of each trace in that time
  T currents[kMaxTraces][kCapacity], voltages[kMaxTraces][kCapacity],
      transfers[kMaxTraces][kCapacity];

  void open(double start, double limit) {
    from = start;
    until = limit;
    count = 0;
    is_common = true;
  }

  bool wants(double time) const { return (from <= time) & (time < until); }

  void insert(const Arrival<T>& arrival) {
    int place = count;
    while (place && items[place - 1].time > arrival.time) --place;
    // Ties are joined, so that any number of them fits.
    for (int tie = place - 1; tie >= 0 && items[tie].time == arrival.time; --tie) {
      if (items[tie].trace != arrival.trace) continue;
      items[tie].jump.current += arrival.jump.current;
      items[tie].jump.voltage += arrival.jump.voltage;
      is_common = false;
      return;
    }
    for (int later = count++; later > place; --later) items[later] = items[later - 1];
    items[place] = arrival;
    if (count < kCapacity) return;
    until = items[count - 1].time;
    while (items[count - 1].time == until) --count;
  }

  // Ends the list with an arrival at `until` that adds nothing.
  void close() {
    items[count++] = {until, 0, 0, {0, 0}};
    for (int j = 0; j < count; ++j) gaps[j] = T(items[j].time - (j ? items[j - 1].time : from));
    for (int j = count; j < padded_count(); ++j) gaps[j] = 0;
  }

  void set_decays(int trace, Leak<T> leak) {
    for (int j = 0, end = padded_count(); j < end; ++j) {
      const auto decay = Decay<T>::over(leak, gaps[j]);
      currents[trace][j] = decay.current;
      voltages[trace][j] = decay.voltage;
      transfers[trace][j] = decay.transfer;
    }
  }

  Decay<T> decay(int k, int j) const {
    return {gaps[j], currents[k][j], voltages[k][j], transfers[k][j], 0, 0};
  }

 private:
  int padded_count() const { return (count + 7) / 8 * 8; }  // to whole vectors
};

template <class T>
struct Neuron {
  int count;
  double threshold, clock;
  double last_jump = -never();  // of the potential
  Leak<double> leaks[kMaxTraces];
  Trace<double> traces[kMaxTraces];

  Neuron(int trace_count, double height, double time)
      : count(trace_count), threshold(height), clock(time) {}

  void receive(const Arrival<T>& arrival) {
    traces[arrival.trace].current += arrival.jump.current;
    traces[arrival.trace].voltage += arrival.jump.voltage;
    if (arrival.jump.voltage != 0) last_jump = clock;
  }

  // Receives the arrivals from `next` on, and returns the first before which it may fire.
  int coast(const Arrivals<T>& arrivals, int next, double ready) {
    return count == 1 ? coast<1>(arrivals, next, ready) : coast<kMaxTraces>(arrivals, next, ready);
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

  // How far a spike at this instant moves for each unit that the potential rises, or a code.
  T mobility() const {
    const Shape now = shape();
    const bool overshoots =
        -now.gap > 4 * max(now.slope, -now.slope) * (after<T>(clock, 0) - clock);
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
      sum.fastest = max(sum.fastest, leaks[k].fastest());
    }
    return sum;
  }

  // A `kMost` of one lets the compiler keep the trace in registers.
  template <int kMost>
  int coast(const Arrivals<T>& arrivals, int next, double ready) {
    const int used = kMost == 1 ? 1 : count;
    Trace<double> state[kMost];
    for (int k = 0; k < used; ++k) state[k] = traces[k];
    for (; next < arrivals.count; ++next) {
      const Arrival<T>& arrival = arrivals.items[next];
      double ceiling = 0;
      for (int k = 0; k < used; ++k) ceiling += state[k].ceiling(leaks[k], arrivals.gaps[next]);
      if (ceiling >= threshold && ready < arrival.time) break;
      for (int k = 0; k < used; ++k) state[k] = arrivals.decay(k, next).forward(state[k]);
      Trace<double>& fed = state[kMost == 1 ? 0 : arrival.trace];
      fed = {fed.current + arrival.jump.current, fed.voltage + arrival.jump.voltage};
      clock = arrival.time;
      if (arrival.jump.voltage != 0) last_jump = clock;
    }
    for (int k = 0; k < used; ++k) traces[k] = state[k];
    return next;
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

  void advance_to(double time) {
    const double age = time - clock;
    for (int k = 0; k < count; ++k) {
      const bool is_short = age * leaks[k].fastest() < kShort;
      using Exact = Decay<double>;
      const auto decay = is_short ? Exact::over_short(leaks[k], age) : Exact::over(leaks[k], age);
      traces[k] = decay.forward(traces[k]);
    }
    clock = time;
  }
};

}  // namespace jaxspike

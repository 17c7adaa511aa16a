// The traces of all neurons, as they go through a trial in slabs of time.
//
// Because the equations are linear, each arrival can add its exact share to the state at its slab's
// end, for all neurons at once. It also raises a ceiling on their potentials within the slab.
//
// The clock and the traces are doubles whatever T is, or rounding would add up from spike to spike.
#pragma once

#include "trial.h"

namespace jaxspike {

// What an arrival adds to a trace by the end of its slab, and to the ceiling.
template <class T>
struct alignas(4 * sizeof(T)) Gain {
  T current, voltage, ceiling, unused;
};

// The spikes of a route that land within the slab, as indices into the log.
struct Cursor {
  int oldest, next;
};

constexpr int kMaxBins = 64;  // within which all landings of one spike must lie

template <class T>
class Slab : protected Trial<T> {
 protected:
  using Trial<T>::layout_, Trial<T>::constants_, Trial<T>::past_, Trial<T>::log_, Trial<T>::ends_;
  using Trial<T>::routes_, Trial<T>::route_count_, Trial<T>::at, Trial<T>::leak,
      Trial<T>::spikes_of;

  Slab(const Group<T>& group, Arena& arena) : Trial<T>(group, arena) {
    const Size states = Size(layout_.traces) * layout_.size;
    exact_leaks_ = arena.take<Leak<double>>(states);
    currents_ = arena.take<double>(states);
    voltages_ = arena.take<double>(states);
    current_gains_ = arena.take<T>(states);
    voltage_gains_ = arena.take<T>(states);
    excess_ = arena.take<T>(layout_.size);
  }

  // Ends a slab at rest, before the first landing and before time zero.
  void start_at_rest(double until) {
    this->for_each_trace([&](int k, const Population& population) {
      FOR_EACH(n, population.neurons) {
        exact_leaks_[at(k) + n] = this->template leak_as<double>(population, k, n);
        currents_[at(k) + n] = voltages_[at(k) + n] = 0;
        current_gains_[at(k) + n] = voltage_gains_[at(k) + n] = 0;
      }
    });
    barrier();
    for (int r = 0; r < route_count_; ++r) {
      const int first = spikes_of(routes_[r]).begin;
      cursors_[r] = {first, first};
    }
    until_ = until;
    const double earliest = min(next_landing(), 0.0);
    choose_width(earliest);
    end_ = edge_before(earliest);
    stretch_ = width_;
  }

  // Begins the next slab, given how many spikes were fired in the last.
  JAXSPIKE_FLATTEN void open(int spikes) {
    start_ = end_;
    choose_end(spikes);
    if (start_ == 0) add_past();
    set_ceilings();
  }

  JAXSPIKE_FLATTEN void close() {
    const double length = end_ - start_;
    this->for_each_trace([&](int k, const Population& population) {
      const Range neurons = population.neurons;
      if (population.shared >> k & 1) {
        const auto decay = Decay<double>::over_any(exact_leaks_[at(k) + neurons.begin], length);
        FOR_LANES(n, neurons) advance(at(k) + n, decay);
      } else {
        FOR_LANES(n, neurons) {
          advance(at(k) + n, Decay<double>::over(exact_leaks_[at(k) + n], length));
        }
      }
    });
  }

  // The same as `leak`, from one place in memory and not three.
  Leak<T> leak_of_one(int k, int n) const {
    const Leak<double>& exact = exact_leaks_[at(k) + n];
    return {T(exact.membrane), T(exact.synapse), T(exact.gain)};
  }

  JAXSPIKE_INLINE void add_gain(int trace, int n, const Gain<T>& gain) {
    current_gains_[at(trace) + n] += gain.current;
    voltage_gains_[at(trace) + n] += gain.voltage;
    excess_[n] += gain.ceiling;
  }

  double start_, end_, until_;
  double width_;     // of a bin
  double feedback_;  // the shortest lag of the neurons' own spikes
  int bin_count_;    // that the landings of one spike can reach, or zero if they are all at once
  Cursor* cursors_;  // by route

  Leak<double>* exact_leaks_;          // by trace and neuron
  double *currents_, *voltages_;       // at the slab's start
  T *current_gains_, *voltage_gains_;  // at its end, from its arrivals and resets
  T* excess_;                          // of each neuron's ceiling over its threshold

 private:
  static constexpr double kBinsPerTau = 12;  // at least
  static constexpr double kTauWithoutLeak = 24;

  // The width of a bin is a power of two, so that its edges are exact. It only sets the speed.
  void choose_width(double earliest) {
    double tau = never(), spread = 0;
    feedback_ = this->memory_;
    for (int r = 0; r < route_count_; ++r) {
      const Route<T>& route = routes_[r];
      FOR_EACH(n, route.targets) {
        const bool leaks = leak(route.trace, n).membrane > 0;
        tau = min(tau, leaks ? constants_.tau_mem(route.trace)[n] : kTauWithoutLeak);
      }
      spread = max(spread, route.longest - route.shortest);
      if (route.is_own) feedback_ = min(feedback_, route.shortest);
    }
    const double usual = min(least_of_block(tau), until_ - earliest) / kBinsPerTau;
    const double wanted = max(min(usual, feedback_), usual / 4);
    const double resolution = after<double>(0, 0) * max(max(until_, -earliest), 1.0);
    const double least = max(spread / (kMaxBins - 3), resolution);
    for (width_ = 1; width_ < wanted;) width_ *= 2;
    while (width_ > max(wanted, least)) width_ /= 2;
    while (width_ < least) width_ *= 2;
    bin_count_ = spread > 0 ? int(spread / width_) + 3 : 0;
  }

  double edge_before(double time) const { return floor(time / width_) * width_; }

  // The first landing of the next spike on some route. If any are `skipped`, so is a volley.
  double next_landing(int skipped = 0) const {
    double time = never();
    for (int r = 0; r < route_count_; ++r) {
      const Route<T>& route = routes_[r];
      const int index = cursors_[r].next + (skipped ? max(skipped, route.volley) : 0);
      if (index < spikes_of(route).end) time = min(time, route.first_landing(log_[index]));
    }
    return time;
  }

  // A slab is one bin. It grows while nothing happens, and shrinks where much does unless gains
  // wait in bins.
  void choose_end(int spikes) {
    bool is_quiet = true;
    for (int r = 0; r < route_count_; ++r) {
      const Route<T>& route = routes_[r];
      auto& [oldest, next] = cursors_[r];
      const auto has_landed = [&](int index) {
        return route.landing(log_[index].time, route.longest) < start_;
      };
      oldest = route.is_spread ? first_failing({oldest, next}, has_landed) : next;
      is_quiet &= oldest == next;
    }
    end_ = start_ + width_;
    const double quiet_until = is_quiet ? edge_before(min(next_landing(), until_)) : start_;
    stretch_ = quiet_until > end_ && !spikes ? 2 * stretch_ : width_;
    end_ = max(end_, min(start_ + stretch_, quiet_until));
    // The more neurons are walked one after another, the more each arrival in the slab costs.
    const int arrivals = spikes == 0 || kLanes > 1 ? 32 : spikes < 4 ? 16 : 8;
    if (const double crowded = next_landing(arrivals); !bin_count_ && crowded > start_) {
      end_ = min(end_, crowded);
    }
    if (start_ < 0) end_ = min(end_, 0.0);
  }

  void add_past() {
    for (int k = 0; k < layout_.traces; ++k) {
      FOR_EACH(n, layout_.neurons()) {
        currents_[at(k) + n] += past_.current(k)[n];
        voltages_[at(k) + n] += past_.voltage(k)[n];
      }
    }
  }

  void set_ceilings() {
    const T length = T(end_ - start_);
    const T* threshold = constants_.threshold();
    T* excess = excess_;
    FOR_LANES(n, layout_.neurons()) excess[n] = T(kRounding<T> - 1) * threshold[n];
    const auto set = [&](int k, Range neurons, auto leak_of) {
      const double *currents = currents_ + at(k), *voltages = voltages_ + at(k);
      FOR_LANES(n, neurons)
        excess[n] += Trace<T>{T(currents[n]), T(voltages[n])}.ceiling(leak_of(n), length);
    };
    this->for_each_trace([&](int k, const Population& population) {
      const Leak<T> shared = leak(k, population.neurons.begin);
      if (population.shared >> k & 1)
        return set(k, population.neurons, [=](int) { return shared; });
      set(k, population.neurons, [&](int n) { return leak(k, n); });
    });
  }

  JAXSPIKE_INLINE void advance(Size index, const Decay<double>& decay) {
    const auto trace = decay.forward(Trace<double>{currents_[index], voltages_[index]});
    currents_[index] = trace.current + current_gains_[index];
    voltages_[index] = trace.voltage + voltage_gains_[index];
    current_gains_[index] = voltage_gains_[index] = 0;
  }

  double stretch_;  // the length that a quiet slab may have
};

}  // namespace jaxspike

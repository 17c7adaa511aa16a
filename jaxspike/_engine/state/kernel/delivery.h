// Adds the spikes that land within a slab to its gains and ceilings.
#pragma once

#include "slab.h"

namespace jaxspike {

template <class T>
class Delivery : protected Slab<T> {
 protected:
  using Trial<T>::layout_, Trial<T>::memory_, Trial<T>::log_;
  using Trial<T>::routes_, Trial<T>::route_count_, Trial<T>::ends_, Trial<T>::at, Trial<T>::leak;
  using Trial<T>::expiry;
  using Slab<T>::start_, Slab<T>::end_, Slab<T>::width_, Slab<T>::bin_count_, Slab<T>::cursors_;
  using Slab<T>::current_gains_, Slab<T>::voltage_gains_, Slab<T>::excess_, Slab<T>::add_gain;

  Delivery(const Group<T>& group, Arena& arena)
      : Slab<T>(group, arena),
        rings_(arena.take<Gain<T>>(layout_.in_rings * kMaxBins)),
        links_(arena.take<int>(layout_.links)),
        rows_(arena.take_near<Rows, 1>()),
        bins_(arena.take<int>(layout_.size)),
        ages_(arena.take<T>(layout_.size)),
        shares_(arena.take<T>(3 * Size(layout_.size))) {}

  void start_at_rest(double until) {
    Slab<T>::start_at_rest(until);
    expiring_ = {ends_.inputs, ends_.inputs};
    bin_ = 0;
    for (int r = 0; r < route_count_; ++r) {
      const Route<T>& route = routes_[r];
      for (int bin = 0; route.is_spread && bin < bin_count_; ++bin) {
        FOR_EACH(n, route.targets) ring(route, bin)[n] = {};
      }
      if (route.is_dense()) continue;
      FOR_LANES(row, (Range{0, route.rows})) links_of(route).latest[row] = kAbsent;
    }
  }

  void open(int spikes) {
    Slab<T>::open(spikes);
    expiring_.begin = expiring_.end;
    bin_ = bin_ + 1 < bin_count_ ? bin_ + 1 : 0;
    deliver();
  }

  // Delivers the spikes that begin to land before the slab's end, and have not been yet.
  JAXSPIKE_FLATTEN void deliver() {
    for (int r = 0; r < route_count_; ++r) {
      const Route<T>& route = routes_[r];
      const Range waiting{cursors_[r].next, this->spikes_of(route).end};
      const auto is_due = [&](int index) { return route.first_landing(log_[index]) < end_; };
      const Range due{waiting.begin, first_failing(waiting, is_due)};
      cursors_[r].next = due.end;
      if (!route.is_dense()) {
        deliver_by_synapse(route, due);
      } else if (route.is_spread) {
        deliver_to_ring(route, due);
      } else if (route.shares_leak && route.has_one_jump) {
        deliver_rows(route, due);
      } else {
        deliver_by_neuron(route, due);
      }
      if (route.is_spread) empty_bin(route);
    }
    if (this->forgets()) give_back_resets();
  }

  T drop_after(int k, int n, double age) const {
    return this->constants_.drop(k)[n] * exponential(-this->leak_of_one(k, n).membrane * T(age));
  }

  // The spikes of each row that have been delivered, as a linked list of indices into the log. So a
  // neuron with few sources finds its arrivals without going through all spikes.
  struct Links {
    int *latest, *earlier;
  };

  Links links_of(const Route<T>& route) const {
    int* latest = links_ + this->projection_of(route).first_link;
    return {latest, latest + route.rows};
  }

  Range expiring_;  // the neurons' spikes whose resets expire within the slab

 private:
  static constexpr int kRowsAtOnce = 4;  // that are added in one pass over the neurons

  // The rows of weights of some spikes, and what a unit weight adds.
  struct Rows {
    int indices[kWarp];
    Size starts[kWarp];
    T counts[kWarp], ages[kWarp];
    Gain<T> units[kWarp];
  };

  template <bool kIsShort = false>
  static JAXSPIKE_INLINE Gain<T> gain_of(Leak<T> leak, T weight, T age, T delta) {
    const auto decay = kIsShort ? Decay<T>::over_short(leak, age) : Decay<T>::over(leak, age);
    const auto unit = decay.of_weight(delta);
    const T rise = delta + (1 - delta) * leak.gain * age;
    return {weight * unit.current, weight * unit.transfer, max(weight, T(0)) * rise, 0};
  }

  bool is_short(const Route<T>& route) const {
    return max(width_, end_ - start_) * route.fastest < kShort;
  }

  // Calls `use(n, gain)` for each synapse of a row, with an `age(n)` that is within one slab.
  template <class Age, class Use>
  JAXSPIKE_INLINE void for_gains(const Route<T>& route, Size row, Age age, Use use) const {
    const int k = route.trace;
    const T* weights = route.weights + row;
    const T delta = route.is_delta;
    if (is_short(route)) {
      FOR_LANES(n, route.targets) use(n, gain_of<true>(leak(k, n), weights[n], age(n), delta));
    } else {
      FOR_LANES(n, route.targets) use(n, gain_of<false>(leak(k, n), weights[n], age(n), delta));
    }
  }

  // With one delay and one leak, a spike adds a multiple of its row of weights.
  void deliver_rows(const Route<T>& route, Range due) {
    for (int first = due.begin; first < due.end; first += kWarp) {
      barrier();
      const int count = prepare_rows(route, {first, min(first + kWarp, due.end)});
      barrier();
      for (int j = 0; j < count; j += kRowsAtOnce) add_rows(route, j);
    }
  }

  // Each thread prepares one of the route's spikes. Those that fill the last pass add nothing.
  int prepare_rows(const Route<T>& route, Range spikes) {
    Rows& rows = *rows_;
    int count = 0;
    const auto acts = [&](int index) { return route.row_of(log_[index].source) != kAbsent; };
    for_few(spikes, acts, [&](int index, bool passes) {
      const int place = append(count, passes);
      if (passes && thread() < kLanes) rows.indices[place] = index;
    });
    warp_barrier();
    const Range all{0, (count + kRowsAtOnce - 1) / kRowsAtOnce * kRowsAtOnce};
    FOR_EACH(j, all) {
      const Spike spike = log_[rows.indices[min(j, count - 1)]];
      rows.starts[j] = route.start(route.row_of(spike.source));
      rows.counts[j] = j < count;
      rows.ages[j] = T(end_ - route.first_landing(spike));
    }
    const Leak<T> shared = leak(route.trace, route.targets.begin);
    const T delta = route.is_delta;
    if (is_short(route)) {
      FOR_LANES(j, all) rows.units[j] = gain_of<true>(shared, rows.counts[j], rows.ages[j], delta);
    } else {
      FOR_LANES(j, all) rows.units[j] = gain_of<false>(shared, rows.counts[j], rows.ages[j], delta);
    }
    return count;
  }

  void add_rows(const Route<T>& route, int first) {
    Size rows[kRowsAtOnce];  // copies, which the compiler can keep in registers
    Gain<T> units[kRowsAtOnce];
    for (int j = 0; j < kRowsAtOnce; ++j) {
      rows[j] = rows_->starts[first + j];
      units[j] = rows_->units[first + j];
    }
    T *currents = current_gains_ + at(route.trace), *voltages = voltage_gains_ + at(route.trace);
    const T* weights = route.weights;
    const T zero = 0 * units[0].current;  // with a constant, GCC takes two instructions for a `max`
    FOR_LANES(n, route.targets) {
      T current = currents[n], voltage = voltages[n], excess = excess_[n];
      for (int j = 0; j < kRowsAtOnce; ++j) {
        const T weight = weights[rows[j] + n];
        current += weight * units[j].current;
        voltage += weight * units[j].voltage;
        excess += max(weight, zero) * units[j].ceiling;
      }
      currents[n] = current;
      voltages[n] = voltage;
      excess_[n] = excess;
    }
  }

  void deliver_by_neuron(const Route<T>& route, Range due) {
    for (int index = due.begin; index < due.end; ++index) {
      const int its_row = route.row_of(log_[index].source);
      if (its_row == kAbsent) continue;
      const Size row = route.start(its_row);
      const T age = T(end_ - route.first_landing(log_[index]));
      if (!route.is_expiry) {
        const auto use = [&](int n, const Gain<T>& gain) { add_gain(route.trace, n, gain); };
        for_gains(route, row, [=](int) { return age; }, use);
        continue;
      }
      const T memory = T(memory_);
      FOR_LANES(n, route.targets) {
        const Leak<T> its_leak = leak(route.trace, n);
        const T weight = -route.weights[row + n];
        Gain<T> gain =
            gain_of(its_leak, weight, age + max(memory - route.delays[row + n], T(0)), false);
        gain.ceiling = max(gain.voltage + weight * its_leak.gain * its_leak.rise(age), T(0));
        add_gain(route.trace, n, gain);
      }
    }
  }

  // A route with fans reaches only a few neurons, which are taken one by one.
  void deliver_by_synapse(const Route<T> route, Range due) {
    if (!due.size()) return;
    const Links links = links_of(route);
    const int k = route.trace;
    barrier();
    for (int index = due.begin; index < due.end; ++index) {
      if (route.is_list() && index + 12 < this->spikes_of(route).end) {
        route.expect(log_[index + 2], log_[index + 12], route.weights, nullptr);
      }
      const Spike spike = log_[index];
      const int row = route.row_of(spike.source);
      if (row == kAbsent) continue;
      if (is_mine(row)) {
        links.earlier[index] = links.latest[row];
        links.latest[row] = index;
      }
      const T age = T(end_ - route.first_landing(spike));
      if (route.has_one_jump) {
        add_multiples(route, row, gain_of(leak(k, route.targets.begin), 1, age, route.is_delta));
        continue;
      }
      route.for_synapses(row, [&](int n, Size parameter) {
        const auto gain = [&](T its_age) {
          return gain_of(leak(k, n), route.weights[parameter], its_age, route.is_delta);
        };
        if (!route.is_spread) return add_gain(k, n, gain(age));
        const Place place = place_of(route.landing_at(spike.time, parameter), 1 / width_);
        add_to(ring(route, place.bin)[n], gain(place.age));
      });
    }
    barrier();
  }

  void add_multiples(const Route<T>& route, int row, const Gain<T>& gain) {
    const Gain<T> unit = gain;  // a copy, which the compiler can keep in registers
    T *currents = current_gains_ + at(route.trace), *voltages = voltage_gains_ + at(route.trace);
    const T zero = 0 * unit.ceiling;
    route.for_synapses(row, [&](Size n, Size parameter) {
      const T weight = route.weights[parameter];
      if (!route.is_delta) currents[n] += weight * unit.current;
      voltages[n] += weight * unit.voltage;
      excess_[n] += max(weight, zero) * unit.ceiling;
    });
  }

  // With a delay on each synapse, a spike's gains wait in a ring of bins for their slabs.
  Gain<T>* ring(const Route<T>& route, int bin) const {
    return rings_ + this->projection_of(route).first_in_ring * kMaxBins + route.start(bin);
  }

  struct Place {
    int bin;
    T age;  // at the bin's end
  };

  JAXSPIKE_INLINE Place place_of(double landing, double per_ms) const {
    const double last_bin = end_ * per_ms - 1, its_bin = max(floor(landing * per_ms), last_bin);
    const int bin = bin_ + int(its_bin - last_bin);
    return {bin < bin_count_ ? bin : bin - bin_count_, T((its_bin + 1) * width_ - landing)};
  }

  static JAXSPIKE_INLINE void add_to(Gain<T>& total, const Gain<T>& share) {
    const Gain<T> sum = total;  // all four, in one instruction
    total = {sum.current + share.current, sum.voltage + share.voltage, sum.ceiling + share.ceiling,
             sum.unused + share.unused};
  }

  void deliver_to_ring(const Route<T> route, Range due) {
    const double per_ms = 1 / width_;
    const int size = layout_.size;
    Gain<T>* bins = ring(route, 0);
    for (int index = due.begin; index < due.end; ++index) {
      const Spike spike = log_[index];
      const int its_row = route.row_of(spike.source);
      if (its_row == kAbsent) continue;
      const Size row = route.start(its_row);
      FOR_LANES(n, route.targets) {
        const Place place = place_of(route.landing(spike.time, route.delays[row + n]), per_ms);
        ages_[n] = place.age;
        bins_[n] = place.bin;
      }
      T *currents = shares_, *voltages = currents + size, *ceilings = voltages + size;
      const auto use = [&](int n, const Gain<T>& gain) {
        currents[n] = gain.current;
        voltages[n] = gain.voltage;
        ceilings[n] = gain.ceiling;
      };
      for_gains(route, row, [&](int n) { return ages_[n]; }, use);
      FOR_EACH(n, route.targets) {
        add_to(bins[Size(bins_[n]) * route.targets.size() + n],
               {currents[n], voltages[n], ceilings[n], ceilings[n]});
      }
    }
  }

  void empty_bin(const Route<T>& route) {
    Gain<T>* present = ring(route, bin_);
    FOR_LANES(n, route.targets) add_gain(route.trace, n, present[n]);
    FOR_LANES(n, route.targets) present[n] = {};
  }

  void give_back_resets() {
    int& next = expiring_.end;
    for (; next < ends_.all && expiry(log_[next].time) < end_; ++next) {
      const int n = log_[next].source - layout_.channels;
      for (int k = 0; is_mine(n) && k < layout_.traces; ++k) {
        add_gain(k, n, {0, drop_after(k, n, end_ - log_[next].time), drop_after(k, n, memory_), 0});
      }
    }
  }

  Gain<T>* rings_;
  int* links_;
  Rows* rows_;
  int bin_;    // that of this slab
  int* bins_;  // these three are of one spike's synapses
  T *ages_, *shares_;
};

}  // namespace jaxspike

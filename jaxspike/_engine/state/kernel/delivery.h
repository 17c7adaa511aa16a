// Adds the spikes that land within a slab to its gains and ceilings.
#pragma once

#include "slab.h"

namespace jaxspike {

template <class T>
class Delivery : protected Slab<T> {
 protected:
  using Trial<T>::layout_, Trial<T>::weights_, Trial<T>::delays_, Trial<T>::memory_, Trial<T>::log_;
  using Trial<T>::routes_, Trial<T>::route_count_, Trial<T>::ends_, Trial<T>::at, Trial<T>::leak;
  using Trial<T>::expiry;
  using Slab<T>::start_, Slab<T>::end_, Slab<T>::width_, Slab<T>::bin_count_, Slab<T>::cursors_;
  using Slab<T>::current_gains_, Slab<T>::voltage_gains_, Slab<T>::excess_, Slab<T>::add_gain;

  Delivery(const Group<T>& group, Arena& arena)
      : Slab<T>(group, arena),
        rings_(arena.take<Gain<T>>(Size(layout_.projection_count) * kMaxBins * layout_.size)),
        rows_(arena.take_near<Rows, 1>()),
        bins_(arena.take<int>(layout_.size)),
        ages_(arena.take<T>(layout_.size)),
        shares_(arena.take<T>(3 * Size(layout_.size))) {}

  void start_at_rest(double until) {
    Slab<T>::start_at_rest(until);
    expiring_ = {ends_.inputs, ends_.inputs};
    bin_ = 0;
    for (int r = 0; r < route_count_; ++r) {
      for (int bin = 0; routes_[r].is_spread && bin < bin_count_; ++bin) {
        FOR_EACH(n, routes_[r].targets) ring(r, bin)[n] = {};
      }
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
      const Route& route = routes_[r];
      const Range waiting{cursors_[r].next, this->spikes_of(route).end};
      const auto is_due = [&](int index) { return route.first_landing(log_[index]) < end_; };
      const Range due{waiting.begin, first_failing(waiting, is_due)};
      cursors_[r].next = due.end;
      if (route.is_spread) {
        deliver_to_ring(r, due);
      } else if (route.shares_leak && route.has_one_jump) {
        deliver_rows(route, due);
      } else {
        deliver_by_neuron(route, due);
      }
    }
    if (this->forgets()) give_back_resets();
  }

  T drop_after(int k, int n, double age) const {
    return this->constants_.drop(k)[n] * exponential(-leak(k, n).membrane * T(age));
  }

  Range expiring_;  // the neurons' spikes whose resets expire within the slab

 private:
  static constexpr int kRowsAtOnce = 4;  // that are added in one pass over the neurons

  // The rows of weights of some spikes, and what a unit weight adds.
  struct Rows {
    Size starts[kWarp];
    T counts[kWarp], ages[kWarp];
    Gain<T> units[kWarp];
  };

  template <bool kIsShort = false>
  static JAXSPIKE_INLINE Gain<T> gain_of(Leak<T> leak, T weight, T age) {
    const auto decay = kIsShort ? Decay<T>::over_short(leak, age) : Decay<T>::over(leak, age);
    return {weight * decay.current, weight * decay.transfer, max(weight, T(0)) * leak.rise(age), 0};
  }

  bool is_short(const Route& route) const {
    return max(width_, end_ - start_) * route.fastest < kShort;
  }

  // Calls `use(n, gain)` for each synapse of a row, with an `age(n)` that is within one slab.
  template <class Age, class Use>
  JAXSPIKE_INLINE void for_gains(const Route& route, Size row, Age age, Use use) const {
    const int k = route.trace;
    if (is_short(route)) {
      FOR_LANES(n, route.targets) use(n, gain_of<true>(leak(k, n), weights_[row + n], age(n)));
    } else {
      FOR_LANES(n, route.targets) use(n, gain_of<false>(leak(k, n), weights_[row + n], age(n)));
    }
  }

  // With one delay and one leak, a spike adds a multiple of its row of weights.
  void deliver_rows(const Route& route, Range due) {
    for (int first = due.begin; first < due.end; first += kWarp) {
      const Range spikes{first, min(first + kWarp, due.end)};
      barrier();
      prepare_rows(route, spikes);
      barrier();
      for (int j = 0; j < spikes.size(); j += kRowsAtOnce) add_rows(route, j);
    }
  }

  // Each thread prepares one spike. Those that fill the last pass add nothing.
  void prepare_rows(const Route& route, Range spikes) {
    const Range all{0, (spikes.size() + kRowsAtOnce - 1) / kRowsAtOnce * kRowsAtOnce};
    Rows& rows = *rows_;
    FOR_EACH(j, all) {
      const Spike spike = log_[min(spikes.begin + j, spikes.end - 1)];
      const bool acts = j < spikes.size() && route.sources.has(spike.source);
      rows.starts[j] = route.row(acts ? spike.source : route.sources.begin);
      rows.counts[j] = acts;
      rows.ages[j] = T(end_ - route.first_landing(spike));
    }
    const Leak<T> shared = leak(route.trace, route.targets.begin);
    if (is_short(route)) {
      FOR_LANES(j, all) rows.units[j] = gain_of<true>(shared, rows.counts[j], rows.ages[j]);
    } else {
      FOR_LANES(j, all) rows.units[j] = gain_of<false>(shared, rows.counts[j], rows.ages[j]);
    }
  }

  void add_rows(const Route& route, int first) {
    Size rows[kRowsAtOnce];  // copies, which the compiler can keep in registers
    Gain<T> units[kRowsAtOnce];
    for (int j = 0; j < kRowsAtOnce; ++j) {
      rows[j] = rows_->starts[first + j];
      units[j] = rows_->units[first + j];
    }
    T *currents = current_gains_ + at(route.trace), *voltages = voltage_gains_ + at(route.trace);
    const T zero = 0 * units[0].current;  // with a constant, GCC takes two instructions for a `max`
    FOR_LANES(n, route.targets) {
      T current = currents[n], voltage = voltages[n], excess = excess_[n];
      for (int j = 0; j < kRowsAtOnce; ++j) {
        const T weight = weights_[rows[j] + n];
        current += weight * units[j].current;
        voltage += weight * units[j].voltage;
        excess += max(weight, zero) * units[j].ceiling;
      }
      currents[n] = current;
      voltages[n] = voltage;
      excess_[n] = excess;
    }
  }

  void deliver_by_neuron(const Route& route, Range due) {
    for (int index = due.begin; index < due.end; ++index) {
      if (!route.sources.has(log_[index].source)) continue;
      const Size row = route.row(log_[index].source);
      const T age = T(end_ - route.first_landing(log_[index]));
      if (!route.is_expiry) {
        const auto use = [&](int n, const Gain<T>& gain) { add_gain(route.trace, n, gain); };
        for_gains(route, row, [=](int) { return age; }, use);
        continue;
      }
      const T memory = T(memory_);
      FOR_LANES(n, route.targets) {
        const Leak<T> its_leak = leak(route.trace, n);
        const T weight = -weights_[row + n];
        Gain<T> gain = gain_of(its_leak, weight, age + max(memory - delays_[row + n], T(0)));
        gain.ceiling = max(gain.voltage + weight * its_leak.rise(age), T(0));
        add_gain(route.trace, n, gain);
      }
    }
  }

  Gain<T>* ring(int r, int bin) const { return rings_ + (Size(r) * kMaxBins + bin) * layout_.size; }

  // With a delay on each synapse, a spike's gains wait in a ring of bins for their slabs.
  void deliver_to_ring(int r, Range due) {
    const Route route = routes_[r];
    const double width = width_, per_ms = 1 / width, last_bin = end_ * per_ms - 1;
    const int first = bin_, count = bin_count_, size = layout_.size;
    Gain<T>* bins = ring(r, 0);
    for (int index = due.begin; index < due.end; ++index) {
      const Spike spike = log_[index];
      if (!route.sources.has(spike.source)) continue;
      const Size row = route.row(spike.source);
      FOR_LANES(n, route.targets) {
        const double landing = route.landing(spike.time, delays_[row + n]);
        const double its_bin = max(floor(landing * per_ms), last_bin);
        const int bin = first + int(its_bin - last_bin);
        ages_[n] = T((its_bin + 1) * width - landing);
        bins_[n] = bin < count ? bin : bin - count;
      }
      T *currents = shares_, *voltages = currents + size, *ceilings = voltages + size;
      const auto use = [&](int n, const Gain<T>& gain) {
        currents[n] = gain.current;
        voltages[n] = gain.voltage;
        ceilings[n] = gain.ceiling;
      };
      for_gains(route, row, [&](int n) { return ages_[n]; }, use);
      FOR_EACH(n, route.targets) {
        Gain<T>& total = bins[Size(bins_[n]) * size + n];
        const Gain<T> share{currents[n], voltages[n], ceilings[n], ceilings[n]}, sum = total;
        total = {sum.current + share.current, sum.voltage + share.voltage,
                 sum.ceiling + share.ceiling, sum.unused + share.unused};
      }
    }
    Gain<T>* present = ring(r, first);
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
  Rows* rows_;
  int bin_;    // that of this slab
  int* bins_;  // these three are of one spike's synapses
  T *ages_, *shares_;
};

}  // namespace jaxspike

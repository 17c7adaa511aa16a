// The forward pass, which finds the spikes of one trial.
//
// It goes through time in slabs. Because the equations are linear, each arrival adds its exact
// share to the state at the slab's end, for all neurons at once, and also raises a ceiling on their
// potentials. Only a neuron whose ceiling reaches the threshold is then walked from arrival to
// arrival. So a slab selects the neurons to search, and never moves a spike.
//
// The clock and the traces are doubles whatever T is, or rounding would add up from spike to spike.
#pragma once

#include "group.h"
#include "neuron.h"

namespace jaxspike {

template <class T>
struct ForwardCall {
  Group<T> group;
  const T* times;  // of the given spikes, in any order
  const int* sources;
  const T* span;  // between which the neurons may fire

  T* fired;     // by neuron and rank
  int* counts;  // one more than `max_spikes` for a neuron that overflowed
  Spike* log;
  LogEnds* ends;
  T* mobilities;  // -1/slope or a code for each spike, by rank and neuron
};

template <class T>
class Forward : Trial<T> {
 public:
  using Call = ForwardCall<T>;

  Forward(const Call& call, Arena& arena) : Trial<T>(call.group, arena), call_(call) {
    const Size states = Size(layout_.traces) * layout_.size;
    currents_ = arena.take<double>(states);
    voltages_ = arena.take<double>(states);
    current_gains_ = arena.take<T>(states);
    voltage_gains_ = arena.take<T>(states);
    excess_ = arena.take<T>(layout_.size);
    ready_ = arena.take<double>(layout_.size);
    exact_leaks_ = arena.take<Leak<double>>(states);
    paused_ = arena.take<Trace<double>>(states);
    paused_at_ = arena.take<double>(layout_.size);
    ages_ = arena.take<T>(layout_.size);
    bins_ = arena.take<int>(layout_.size);
    shares_ = arena.take<Gain>(layout_.size);
    rings_ = arena.take<Gain>(Size(layout_.projection_count) * kMaxBins * layout_.size);
  }

  void run(Size trial) {
    this->select(trial);
    first_ = call_.span[2 * trial];
    until_ = call_.span[2 * trial + 1];
    log_ = call_.log + trial * layout_.log_capacity();
    fired_ = call_.fired + trial * layout_.slots();
    mobilities_ = call_.mobilities + trial * layout_.slots();
    counts_ = call_.counts + trial * layout_.size;
    shared_ends_ = call_.ends + trial;
    read_given(call_.times + trial * layout_.given, call_.sources + trial * layout_.given);
    start_at_rest();
    if (first_ < until_) run_slabs();
    barrier();
  }

 private:
  using Trial<T>::layout_, Trial<T>::constants_, Trial<T>::past_, Trial<T>::weights_;
  using Trial<T>::delays_, Trial<T>::memory_, Trial<T>::routes_, Trial<T>::route_count_;
  using Trial<T>::at, Trial<T>::leak, Trial<T>::forgets, Trial<T>::expiry;

  static constexpr int kMaxBins = 64;         // of a ring, which holds the gains of later slabs
  static constexpr int kSlabArrivals = 16;    // by one route; more would loosen the ceilings
  static constexpr int kRowsAtOnce = 4;       // that are added in one pass over the neurons
  static constexpr double kSlabsPerTau = 12;  // at least

  // What arrivals add to a trace by the end of their slab, and to the ceiling.
  struct alignas(4 * sizeof(T)) Gain {
    T current, voltage, ceiling, unused;
  };

  // The spikes of a route that land within the slab, as indices into the log.
  struct Cursor {
    int oldest, next;
  };

  // Set-up.

  void read_given(const T* times, const int* sources) {
    if (thread() == 0) *shared_ends_ = {};
    barrier();
    const Range all_sources{0, layout_.channels + layout_.size};
    FOR_EACH(slot, (Range{0, layout_.given})) {
      if (times[slot] > -kNever && times[slot] < until_ && all_sources.has(sources[slot])) {
        log_[take_next(shared_ends_->all)] = {times[slot], sources[slot], slot};
      }
    }
    barrier();
    const int count = shared_ends_->all, channels = layout_.channels;
    sort(log_, count, [channels](const Spike& a, const Spike& b) {
      if ((a.source < channels) != (b.source < channels)) return a.source < channels;
      return a.time != b.time ? a.time < b.time : a.slot < b.slot;
    });
    ends_ = {count, count, count};
    while (ends_.inputs && log_[ends_.inputs - 1].source >= channels) --ends_.inputs;
    if (thread() == 0) *shared_ends_ = ends_;
    barrier();
  }

  void start_at_rest() {
    FOR_LANES(slot, (Range{0, layout_.slots()})) fired_[slot] = T(kNever);
    barrier();
    FOR_EACH(n, layout_.neurons()) {
      const double latest = past_.latest()[n];
      ready_[n] = latest > -kNever ? after<T>(latest, constants_.refractory()[n]) : -kNever;
      paused_at_[n] = -kNever;
      counts_[n] = 0;
      for (int k = 0; k < layout_.traces; ++k) {
        currents_[at(k) + n] = voltages_[at(k) + n] = 0;
        current_gains_[at(k) + n] = voltage_gains_[at(k) + n] = 0;
        exact_leaks_[at(k) + n] = exact_leak(k, n);
      }
    }
    for (int r = 0; r < route_count_; ++r) {
      const int first = routes_[r].is_own ? ends_.inputs : 0;
      cursors_[r] = {first, first};
    }
    next_to_expire_ = ends_.inputs;
  }

  Leak<double> exact_leak(int k, int n) const {
    return {1.0 / constants_.tau_mem(k)[n], 1.0 / constants_.tau_syn(k)[n]};
  }

  // The width of a bin is a power of two, so that its edges are exact. It only sets the speed.
  void choose_width(double earliest) {
    double tau = kNever, spread = 0;
    feedback_ = memory_;
    for (int r = 0; r < route_count_; ++r) {
      const Route& route = routes_[r];
      FOR_EACH(n, route.targets) tau = min(tau, double(constants_.tau_mem(route.trace)[n]));
      spread = max(spread, route.longest - route.shortest);
      if (route.is_own) feedback_ = min(feedback_, route.shortest);
    }
    const double usual = min(least_of_block(tau), until_ - earliest) / kSlabsPerTau;
    const double wanted = max(min(usual, feedback_), usual / 4);
    const double least = max(spread / (kMaxBins - 3), 4 * after<double>(0, 0) * max(until_, -earliest));
    for (width_ = 1; width_ < wanted;) width_ *= 2;
    while (width_ > wanted) width_ /= 2;
    while (width_ < least) width_ *= 2;
    bin_count_ = spread > 0 ? int(spread / width_) + 3 : 0;
    bin_ = 0;
    for (int r = 0; r < route_count_; ++r) {
      for (int bin = 0; routes_[r].is_spread() && bin < bin_count_; ++bin) {
        FOR_EACH(n, routes_[r].targets) ring(r, bin)[n] = {};
      }
    }
  }

  // Slabs.

  void run_slabs() {
    const double earliest = min(next_landing(), 0.0);
    if (earliest >= until_) return;
    choose_width(earliest);
    stretch_ = width_;
    for (start_ = edge_before(earliest); start_ < until_; start_ = end_) {
      choose_end();
      if (start_ == 0) add_past();
      set_ceilings();
      fire_within_slab();
      advance_to_end();
    }
  }

  double edge_before(double time) const { return floor(time / width_) * width_; }
  int end_of(const Route& route) const { return route.is_own ? ends_.all : ends_.inputs; }

  // The first landing of the spike that is `skipped` places after the next on some route.
  double next_landing(int skipped = 0) const {
    double time = kNever;
    for (int r = 0; r < route_count_; ++r) {
      const Route& route = routes_[r];
      const int index = cursors_[r].next + skipped;
      if (index < end_of(route)) time = min(time, route.landing(log_[index].time, route.shortest));
    }
    return time;
  }

  // A slab is one bin. It grows while nothing happens, and shrinks where much does unless a ring
  // needs whole bins.
  void choose_end() {
    bool is_quiet = true;
    for (int r = 0; r < route_count_; ++r) {
      const Route& route = routes_[r];
      auto& [oldest, next] = cursors_[r];
      if (!route.is_spread()) oldest = next;
      while (oldest < next && route.landing(log_[oldest].time, route.longest) < start_) ++oldest;
      is_quiet &= oldest == next;
    }
    end_ = start_ + width_;
    const double quiet_until = is_quiet ? edge_before(min(next_landing(), until_)) : start_;
    stretch_ = quiet_until > end_ ? 2 * stretch_ : width_;
    end_ = max(end_, min(start_ + stretch_, quiet_until));
    if (const double crowded = next_landing(kSlabArrivals); !bin_count_ && crowded > start_) {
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
    FOR_LANES(n, layout_.neurons()) excess_[n] = -threshold[n];
    for (int k = 0; k < layout_.traces; ++k) {
      FOR_LANES(n, layout_.neurons()) {
        const Trace<T> trace{T(currents_[at(k) + n]), T(voltages_[at(k) + n])};
        excess_[n] += trace.ceiling(leak(k, n), length);
      }
    }
  }

  void advance_to_end() {
    const double length = end_ - start_;
    for (int p = 0; p < layout_.population_count; ++p) {
      const auto [neurons, shared] = layout_.populations[p];
      for (int k = 0; k < layout_.traces; ++k) {
        if (shared >> k & 1) {
          const auto decay = Decay<double>::over(exact_leak(k, neurons.begin), length);
          FOR_LANES(n, neurons) advance(at(k) + n, decay);
        } else {
          FOR_LANES(n, neurons) advance(at(k) + n, Decay<double>::over(exact_leaks_[at(k) + n], length));
        }
      }
    }
    bin_ = bin_ + 1 < bin_count_ ? bin_ + 1 : 0;
  }

  JAXSPIKE_INLINE void advance(Size index, const Decay<double>& decay) {
    const auto trace = decay.forward(Trace<double>{currents_[index], voltages_[index]});
    currents_[index] = trace.current + current_gains_[index];
    voltages_[index] = trace.voltage + voltage_gains_[index];
    current_gains_[index] = voltage_gains_[index] = 0;
  }

  // Delivery: adds the spikes that begin to land before the slab's end to the gains and ceilings.

  void deliver() {
    for (int r = 0; r < route_count_; ++r) {
      const Route& route = routes_[r];
      int& next = cursors_[r].next;
      Range due{next, next};
      while (due.end < end_of(route) && route.landing(log_[due.end].time, route.shortest) < end_) {
        ++due.end;
      }
      next = due.end;
      if (route.is_spread()) {
        deliver_to_ring(r, due);
      } else if (route.shares_leak && !route.is_expiry) {
        deliver_rows(route, due);
      } else {
        deliver_by_neuron(route, due);
      }
    }
    if (forgets()) give_back_resets();
  }

  static JAXSPIKE_INLINE Gain gain_of(Leak<T> leak, T weight, T age) {
    const auto decay = Decay<T>::over(leak, age);
    return {weight * decay.current, weight * decay.transfer, max(weight, T(0)) * leak.rise(age), 0};
  }

  JAXSPIKE_INLINE void add_gain(int trace, int n, const Gain& gain) {
    current_gains_[at(trace) + n] += gain.current;
    voltage_gains_[at(trace) + n] += gain.voltage;
    excess_[n] += gain.ceiling;
  }

  // With one delay and one leak, a spike adds a multiple of its row of weights.
  void deliver_rows(const Route& route, Range due) {
    const Leak<T> shared = leak(route.trace, route.targets.begin);
    for (int index = due.begin; index < due.end;) {
      Size rows[kRowsAtOnce];
      T ages[kRowsAtOnce] = {}, counts[kRowsAtOnce] = {};
      for (int taken = 0; taken < kRowsAtOnce; ++taken) {
        while (index < due.end && !route.sources.has(log_[index].source)) ++index;
        rows[taken] = route.row(index < due.end ? log_[index].source : route.sources.begin);
        if (index == due.end) continue;
        ages[taken] = T(end_ - route.landing(log_[index++].time, route.shortest));
        counts[taken] = 1;
      }
      Gain units[kRowsAtOnce];
      for (int j = 0; j < kRowsAtOnce; ++j) units[j] = gain_of(shared, counts[j], ages[j]);
      FOR_LANES(n, route.targets) {
        Gain gain{};
        for (int j = 0; j < kRowsAtOnce; ++j) {
          const T weight = weights_[rows[j] + n];
          gain.current += weight * units[j].current;
          gain.voltage += weight * units[j].voltage;
          gain.ceiling += max(weight, T(0)) * units[j].ceiling;
        }
        add_gain(route.trace, n, gain);
      }
    }
  }

  void deliver_by_neuron(const Route& route, Range due) {
    for (int index = due.begin; index < due.end; ++index) {
      const Spike spike = log_[index];
      if (!route.sources.has(spike.source)) continue;
      const Size row = route.row(spike.source);
      const T age = T(end_ - route.landing(spike.time, route.shortest));
      if (!route.is_expiry) {
        FOR_LANES(n, route.targets) {
          add_gain(route.trace, n, gain_of(leak(route.trace, n), weights_[row + n], age));
        }
        continue;
      }
      const T memory = T(memory_);
      FOR_LANES(n, route.targets) {
        const Leak<T> its_leak = leak(route.trace, n);
        const T weight = -weights_[row + n];
        Gain gain = gain_of(its_leak, weight, age + max(memory - delays_[row + n], T(0)));
        gain.ceiling = max(gain.voltage + weight * its_leak.rise(age), T(0));
        add_gain(route.trace, n, gain);
      }
    }
  }

  Gain* ring(int r, int bin) const { return rings_ + (Size(r) * kMaxBins + bin) * layout_.size; }

  // With a delay on each synapse, a spike's gains wait in a ring of bins for their slabs.
  void deliver_to_ring(int r, Range due) {
    const Route route = routes_[r];
    const double width = width_, per_ms = 1 / width, last_bin = end_ * per_ms - 1;
    const int first = bin_, count = bin_count_, size = layout_.size;
    Gain* bins = ring(r, 0);
    for (int index = due.begin; index < due.end; ++index) {
      const Spike spike = log_[index];
      if (!route.sources.has(spike.source)) continue;
      const Size row = route.row(spike.source);
      const double least_lag = route.least_lag(spike.time);
      FOR_LANES(n, route.targets) {
        const double landing = spike.time + max(double(delays_[row + n]), least_lag);
        const double its_bin = max(floor(landing * per_ms), last_bin);
        const int bin = first + int(its_bin - last_bin);
        ages_[n] = T((its_bin + 1) * width - landing);
        bins_[n] = bin < count ? bin : bin - count;
      }
      FOR_LANES(n, route.targets) {
        shares_[n] = gain_of(leak(route.trace, n), weights_[row + n], ages_[n]);
      }
      FOR_EACH(n, route.targets) {
        Gain& total = bins[Size(bins_[n]) * size + n];
        const Gain share = shares_[n], sum = total;
        total = {sum.current + share.current, sum.voltage + share.voltage,
                 sum.ceiling + share.ceiling, sum.unused + share.unused};
      }
    }
    Gain* present = ring(r, first);
    FOR_LANES(n, route.targets) add_gain(route.trace, n, present[n]);
    FOR_LANES(n, route.targets) present[n] = {};
  }

  void give_back_resets() {
    int& next = next_to_expire_;
    for (; next < ends_.all && expiry(log_[next].time) < end_; ++next) {
      const int n = log_[next].source - layout_.channels;
      for (int k = 0; is_mine(n) && k < layout_.traces; ++k) {
        add_gain(k, n, {0, drop_after(k, n, end_ - log_[next].time), drop_after(k, n, memory_), 0});
      }
    }
  }

  T drop_after(int k, int n, double age) const {
    return constants_.drop(k)[n] * exponential(-leak(k, n).membrane * T(age));
  }

  // The search.

  // If a spike can land within its own slab, the slab takes several rounds. Each finds the first
  // spike, and then fires all that come before that one lands.
  void fire_within_slab() {
    const int first_to_expire = next_to_expire_;
    const double stop = min(end_, until_);
    deliver();
    for (double from = max(start_, first_), limit; from < stop; from = limit) {
      limit = stop;
      if (from + feedback_ < stop) {
        FOR_EACH(n, layout_.neurons()) {
          if (excess_[n] >= 0) limit = walk(n, {from, limit, first_to_expire, false});
        }
        const double first_spike = least_of_block(limit);
        if (first_spike == stop) return;
        limit = min(after<double>(first_spike, feedback_), stop);
      }
      bool has_fired = false;
      FOR_EACH(n, layout_.neurons()) {
        if (excess_[n] >= 0) has_fired |= walk(n, {from, limit, first_to_expire, true}) < limit;
      }
      if (any_of_block(has_fired)) order_new_spikes();
      if (limit < stop) deliver();
    }
  }

  void order_new_spikes() {
    const int first = ends_.all;
    ends_.all = shared_ends_->all;
    sort(log_ + first, ends_.all - first, [](const Spike& a, const Spike& b) {
      return a.time != b.time ? a.time < b.time : a.source < b.source;
    });
    stretch_ = width_;
  }

  struct Round {
    double from, limit;
    int first_to_expire;  // in this slab
    bool fires;           // or only looks for the first spike
  };

  // The time of neuron n's first spike in a round, or the round's limit if it has none.
  double walk(int n, Round round) {
    const bool is_paused = paused_at_[n] > start_;
    Neuron<T> neuron(layout_.traces, constants_.threshold()[n], is_paused ? paused_at_[n] : start_);
    for (int k = 0; k < layout_.traces; ++k) {
      const Size index = at(k) + n;
      neuron.leaks[k] = exact_leaks_[index];
      neuron.traces[k] = is_paused ? paused_[index] : Trace<double>{currents_[index], voltages_[index]};
    }
    double first_spike = round.limit;
    while (neuron.clock < round.limit) {
      Arrivals<T> arrivals(neuron.clock, round.limit);
      collect(n, round, arrivals);
      for (int j = 0; j <= arrivals.count; ++j) {
        const double stop = j < arrivals.count ? arrivals.items[j].time : arrivals.until;
        while (neuron.seek(max(ready_[n], round.from), stop)) {
          if (!round.fires) return neuron.clock;
          first_spike = min(first_spike, neuron.clock);
          fire(n, neuron);
        }
        if (j < arrivals.count) neuron.receive(arrivals.items[j]);
      }
    }
    if (round.fires && round.limit < end_) {
      for (int k = 0; k < layout_.traces; ++k) paused_[at(k) + n] = neuron.traces[k];
      paused_at_[n] = round.limit;
    }
    return first_spike;
  }

  void collect(int n, const Round& round, Arrivals<T>& arrivals) const {
    for (int r = 0; r < route_count_; ++r) {
      const Route route = routes_[r];
      if (!route.targets.has(n)) continue;
      for (int index = cursors_[r].oldest; index < cursors_[r].next; ++index) {
        const Spike spike = log_[index];
        if (!route.sources.has(spike.source)) continue;
        const Size synapse = route.row(spike.source) + n;
        const double lag = route.is_spread() ? delays_[synapse] : route.shortest;
        const double landing = route.landing(spike.time, lag);
        if (!arrivals.wants(landing)) continue;
        Trace<T> jump{weights_[synapse], 0};
        if (route.is_expiry) {
          const T age = max(T(memory_) - delays_[synapse], T(0));
          jump = Decay<T>::over(leak(route.trace, n), age).forward(Trace<T>{-jump.current, 0});
        }
        arrivals.insert({landing, route.trace, jump});
      }
    }
    for (int index = round.first_to_expire; index < next_to_expire_; ++index) {
      const double time = expiry(log_[index].time);
      for (int k = 0; log_[index].source == layout_.channels + n && k < layout_.traces; ++k) {
        if (arrivals.wants(time)) arrivals.insert({time, k, {0, drop_after(k, n, memory_)}});
      }
    }
  }

  void fire(int n, Neuron<T>& neuron) {
    const double time = neuron.clock;
    const int rank = counts_[n]++;
    if (rank == layout_.max_spikes) {
      ready_[n] = kNever;
      return;
    }
    fired_[Size(n) * layout_.max_spikes + rank] = T(time);
    mobilities_[Size(rank) * layout_.size + n] = time == ready_[n] ? T(kReleased) : neuron.mobility();
    log_[take_next(shared_ends_->all)] = {time, layout_.channels + n, rank};
    ready_[n] = after<T>(time, constants_.refractory()[n]);
    for (int k = 0; k < layout_.traces; ++k) {
      neuron.traces[k].voltage -= constants_.drop(k)[n];
      voltage_gains_[at(k) + n] -= drop_after(k, n, end_ - time);
    }
  }

  const Call& call_;
  double first_, until_;
  Spike* log_;
  LogEnds ends_;          // of the spikes that are in order
  LogEnds* shared_ends_;  // which counts new spikes at once
  T *fired_, *mobilities_;
  int* counts_;

  double width_, feedback_;  // the shortest lag of the neurons' own spikes
  double start_, end_, stretch_;
  int bin_, bin_count_;
  Cursor cursors_[2 * kMaxProjections];
  int next_to_expire_;  // of the neurons' spikes, for its reset

  double *currents_, *voltages_;        // at the slab's start, by trace and neuron
  T *current_gains_, *voltage_gains_;   // at its end, from its arrivals and resets
  T* excess_;                           // of each neuron's ceiling over its threshold
  double* ready_;                       // the end of each refractory period
  Leak<double>* exact_leaks_;
  Trace<double>* paused_;  // the state of a neuron between two rounds
  double* paused_at_;
  T* ages_;  // these three are of one spike's synapses
  int* bins_;
  Gain* shares_;
  Gain* rings_;
};

}  // namespace jaxspike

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
  const T* delays_by_target;  // each matrix transposed
  const T* span;  // between which the neurons may fire

  T* fired;     // by neuron and rank
  int* counts;  // one more than `max_spikes` for a neuron that overflowed
  LogEnds* ends;
  int* slots;  // of the log's spikes
  Details<T>* details;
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
    mobilities_ = arena.take<T>(layout_.slots());
    ready_ = arena.take<double>(layout_.size);
    exact_leaks_ = arena.take<Leak<double>>(states);
    paused_ = arena.take<Trace<double>>(states);
    paused_at_ = arena.take<double>(layout_.size);
    ages_ = arena.take<T>(layout_.size);
    bins_ = arena.take<int>(layout_.size);
    shares_ = arena.take<T>(3 * Size(layout_.size));
    rings_ = arena.take<Gain>(Size(layout_.projection_count) * kMaxBins * layout_.size);
  }

  void run(Size trial) {
    this->select(trial);
    delays_by_target_ = call_.delays_by_target + trial / call_.group.trials * layout_.synapses();
    first_ = call_.span[2 * trial];
    until_ = call_.span[2 * trial + 1];
    fired_ = call_.fired + trial * layout_.slots();
    counts_ = call_.counts + trial * layout_.size;
    shared_ends_ = call_.ends + trial;
    read_given();
    start_at_rest();
    if (first_ < until_) run_slabs();
    keep_log(call_.slots + trial * layout_.log_capacity(), call_.details + trial * layout_.slots());
    barrier();
  }

 private:
  using Trial<T>::layout_, Trial<T>::constants_, Trial<T>::past_, Trial<T>::weights_;
  using Trial<T>::delays_, Trial<T>::memory_, Trial<T>::routes_, Trial<T>::route_count_;
  using Trial<T>::log_, Trial<T>::times_, Trial<T>::sources_;
  using Trial<T>::at, Trial<T>::leak, Trial<T>::forgets, Trial<T>::expiry;

  static constexpr int kMaxBins = 64;         // of a ring, which holds the gains of later slabs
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

  void read_given() {
    if (thread() == 0) *shared_ends_ = {};
    barrier();
    const Range all_sources{0, layout_.channels + layout_.size};
    FOR_EACH(slot, (Range{0, layout_.given})) {
      if (times_[slot] > -kNever && times_[slot] < until_ && all_sources.has(sources_[slot])) {
        log_[take_next(shared_ends_->all)] = {times_[slot], sources_[slot], slot};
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

  void keep_log(int* slots, Details<T>* details) const {
    FOR_EACH(index, (Range{0, ends_.all})) {
      const auto [time, source, slot] = log_[index];
      slots[index] = slot;
      if (index >= ends_.given) details[index - ends_.given] = {T(time - T(time)), mobilities_[slot]};
    }
  }

  // Slabs.

  void run_slabs() {
    const double earliest = min(next_landing(), 0.0);
    if (earliest >= until_) return;
    choose_width(earliest);
    stretch_ = width_;
    new_spikes_ = 0;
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
    stretch_ = quiet_until > end_ && !new_spikes_ ? 2 * stretch_ : width_;
    end_ = max(end_, min(start_ + stretch_, quiet_until));
    // The more neurons are walked, the more each arrival in the slab costs.
    const int arrivals = new_spikes_ == 0 ? 32 : new_spikes_ < 4 ? 16 : 8;
    if (const double crowded = next_landing(arrivals); !bin_count_ && crowded > start_) {
      end_ = min(end_, crowded);
    }
    if (start_ < 0) end_ = min(end_, 0.0);
    new_spikes_ = 0;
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
    const auto ceiling = [&](int k, int n) {
      return Trace<T>{T(currents_[at(k) + n]), T(voltages_[at(k) + n])}.ceiling(leak(k, n), length);
    };
    FOR_LANES(n, layout_.neurons()) excess_[n] = ceiling(0, n) - threshold[n];
    for (int k = 1; k < layout_.traces; ++k) {
      FOR_LANES(n, layout_.neurons()) excess_[n] += ceiling(k, n);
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
      } else if (route.shares_leak && route.has_one_jump()) {
        deliver_rows(route, due);
      } else {
        deliver_by_neuron(route, due);
      }
    }
    if (forgets()) give_back_resets();
  }

  template <bool kIsShort = false>
  static JAXSPIKE_INLINE Gain gain_of(Leak<T> leak, T weight, T age) {
    const auto decay = kIsShort ? Decay<T>::over_short(leak, age) : Decay<T>::over(leak, age);
    return {weight * decay.current, weight * decay.transfer, max(weight, T(0)) * leak.rise(age), 0};
  }

  bool is_short(const Route& route) const { return max(width_, end_ - start_) * route.fastest < kShort; }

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
      if (is_short(route)) {
        for (int j = 0; j < kRowsAtOnce; ++j) units[j] = gain_of<true>(shared, counts[j], ages[j]);
      } else {
        for (int j = 0; j < kRowsAtOnce; ++j) units[j] = gain_of<false>(shared, counts[j], ages[j]);
      }
      T *currents = current_gains_ + at(route.trace), *voltages = voltage_gains_ + at(route.trace);
      const T zero = 0 * ages[0];  // with a constant, GCC takes two instructions for a `max`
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
  }

  void deliver_by_neuron(const Route& route, Range due) {
    for (int index = due.begin; index < due.end; ++index) {
      const Spike spike = log_[index];
      if (!route.sources.has(spike.source)) continue;
      const Size row = route.row(spike.source);
      const T age = T(end_ - route.landing(spike.time, route.shortest));
      if (!route.is_expiry) {
        const auto use = [&](int n, Gain gain) { add_gain(route.trace, n, gain); };
        for_gains(route, row, [=](int) { return age; }, use);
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
      T *currents = shares_, *voltages = currents + size, *ceilings = voltages + size;
      const auto use = [&](int n, Gain gain) {
        currents[n] = gain.current;
        voltages[n] = gain.voltage;
        ceilings[n] = gain.ceiling;
      };
      for_gains(route, row, [&](int n) { return ages_[n]; }, use);
      FOR_EACH(n, route.targets) {
        Gain& total = bins[Size(bins_[n]) * size + n];
        const Gain share{currents[n], voltages[n], ceilings[n], ceilings[n]}, sum = total;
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
        const double first_spike = least_of_block(walk_all({from, stop, first_to_expire, false}));
        if (first_spike == stop) return;
        limit = min(after<double>(first_spike, feedback_), stop);
      }
      if (any_of_block(walk_all({from, limit, first_to_expire, true}) < limit)) order_new_spikes();
      if (limit < stop) deliver();
    }
  }

  void order_new_spikes() {
    const int first = ends_.all;
    ends_.all = shared_ends_->all;
    sort(log_ + first, ends_.all - first, [](const Spike& a, const Spike& b) {
      return a.time != b.time ? a.time < b.time : a.source < b.source;
    });
    new_spikes_ += ends_.all - first;
  }

  struct Round {
    double from, limit;
    int first_to_expire;  // in this slab
    bool fires;           // or only looks for the first spike
  };

  // The time of the first spike of this thread's neurons, or the round's limit if they have none.
  double walk_all(Round round) {
    double first_spike = round.limit;
    for (int p = 0; p < layout_.population_count; ++p) {
      const Population population = layout_.populations[p];
      arrivals_.is_common = false;
      for_few_of_mine(population.neurons, [&](int n) { return excess_[n] >= 0; }, [&](int n) {
        first_spike = min(first_spike, walk(n, population, round));
        if (!round.fires) round.limit = first_spike;
      });
    }
    return first_spike;
  }

  double walk(int n, const Population& population, const Round& round) {
    const bool is_paused = paused_at_[n] > start_, must_pause = round.fires && round.limit < end_;
    Neuron<T> neuron(layout_.traces, constants_.threshold()[n], is_paused ? paused_at_[n] : start_);
    for (int k = 0; k < layout_.traces; ++k) {
      const Size index = at(k) + n;
      neuron.leaks[k] = exact_leaks_[index];
      neuron.traces[k] = is_paused ? paused_[index] : Trace<double>{currents_[index], voltages_[index]};
    }
    double first_spike = round.limit;
    const auto ready = [&] { return max(ready_[n], round.from); };
    while (neuron.clock < round.limit) {
      list_arrivals(n, population, neuron.clock, round);
      for (int j = 0; (j = neuron.coast(arrivals_, j, ready())) < arrivals_.count; ++j) {
        while (neuron.seek(ready(), arrivals_.items[j].time)) {
          first_spike = min(first_spike, neuron.clock);
          if (round.fires) fire(n, neuron);
          if (!round.fires || (excess_[n] < 0 && !must_pause)) return first_spike;
        }
        neuron.receive(arrivals_.items[j]);
      }
    }
    if (must_pause) {
      for (int k = 0; k < layout_.traces; ++k) paused_[at(k) + n] = neuron.traces[k];
      paused_at_[n] = round.limit;
    }
    return first_spike;
  }

  // Mostly the list of the neuron before serves, with other weights.
  void list_arrivals(int n, const Population& population, double from, const Round& round) {
    Arrivals<T>& list = arrivals_;
    const bool is_reused = list.is_common && list.from == from && list.until == round.limit;
    if (is_reused) {
      for (int j = 0; j < list.count - 1; ++j) list.items[j].jump.current = weights_[list.items[j].row + n];
    } else {
      list.open(from, round.limit);
      for (int r = 0; r < route_count_; ++r) {
        if (routes_[r].targets.has(n)) list_landings(n, routes_[r], cursors_[r]);
      }
      list_expired_resets(n, {round.first_to_expire, next_to_expire_});
      list.close();
    }
    for (int k = 0; k < layout_.traces; ++k) {
      if (!is_reused || !(population.shared >> k & 1)) list.set_decays(k, leak(k, n));
    }
  }

  void list_landings(int n, const Route route, Cursor cursor) {
    if (cursor.oldest < cursor.next && !route.has_one_jump()) arrivals_.is_common = false;
    const T* delays = delays_by_target_ + route.column(n);
    const auto list = [&](int index) {
      const Spike spike = log_[index];
      if (!route.sources.has(spike.source)) return;
      const double lag = route.is_spread() ? delays[spike.source] : route.shortest;
      const double landing = route.landing(spike.time, lag);
      if (!arrivals_.wants(landing)) return;
      const Size row = route.row(spike.source);
      Trace<T> jump{weights_[row + n], 0};
      if (route.is_expiry) {
        const T age = max(T(memory_) - delays[spike.source], T(0));
        jump = Decay<T>::over(leak(route.trace, n), age).forward(Trace<T>{-jump.current, 0});
      }
      arrivals_.insert({landing, row, route.trace, jump});
    };
    if (!route.is_spread()) {
      for (int index = cursor.oldest; index < cursor.next; ++index) list(index);
      return;
    }
    // Most of the spikes under way land on this neuron in other slabs.
    const double from = arrivals_.from - 2 * route.least_lag(arrivals_.from), until = arrivals_.until;
    const auto may_land = [&](int index) {
      const int source = max(route.sources.begin, min(log_[index].source, route.sources.end - 1));
      const double landing = log_[index].time + delays[source];
      return (from <= landing) & (landing < until);
    };
    for_few(cursor.oldest, cursor.next, 1, may_land, list);
  }

  void list_expired_resets(int n, Range spikes) {
    for (int index = spikes.begin; index < spikes.end; ++index) {
      const double time = expiry(log_[index].time);
      for (int k = 0; log_[index].source == layout_.channels + n && k < layout_.traces; ++k) {
        if (arrivals_.wants(time)) arrivals_.insert({time, 0, k, {0, drop_after(k, n, memory_)}});
      }
      arrivals_.is_common = false;
    }
  }

  void fire(int n, Neuron<T>& neuron) {
    const double time = neuron.clock;
    const int rank = counts_[n]++;
    if (rank == layout_.max_spikes) {
      ready_[n] = kNever;
      return;
    }
    const int slot = n * layout_.max_spikes + rank;
    fired_[slot] = T(time);
    mobilities_[slot] = time == ready_[n] ? T(kReleased) : neuron.mobility();
    log_[take_next(shared_ends_->all)] = {time, layout_.channels + n, slot};
    ready_[n] = after<T>(time, constants_.refractory()[n]);
    for (int k = 0; k < layout_.traces; ++k) {
      neuron.traces[k].voltage -= constants_.drop(k)[n];
      const T left = drop_after(k, n, end_ - time);
      add_gain(k, n, {0, -left, -left, 0});
    }
  }

  const Call& call_;
  const T* delays_by_target_;
  double first_, until_;
  LogEnds ends_;          // of the spikes that are in order
  LogEnds* shared_ends_;  // which counts new spikes at once
  T *fired_, *mobilities_;
  int* counts_;

  double width_, feedback_;  // the shortest lag of the neurons' own spikes
  double start_, end_, stretch_;
  int new_spikes_;  // in this slab
  int bin_, bin_count_;
  Cursor cursors_[2 * kMaxProjections];
  Arrivals<T> arrivals_;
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
  T* shares_;
  Gain* rings_;
};

}  // namespace jaxspike

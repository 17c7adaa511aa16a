// The forward pass, which finds the spikes of one trial.
//
// In each slab, only a neuron whose ceiling reaches the threshold is walked from arrival to
// arrival. So a slab selects the neurons to search, and never moves a spike.
#pragma once

#include "delivery.h"
#include "neuron.h"

namespace jaxspike {

template <class T>
struct ForwardCall {
  Group<T> group;
  const T* delays_by_target;  // each matrix transposed
  const T* span;              // between which the neurons may fire

  T* fired;  // by neuron and rank
  LogEnds* ends;
  int* slots;  // of the log's spikes
  Details<T>* details;
};

template <class T>
class Forward : Delivery<T> {
 public:
  using Call = ForwardCall<T>;

  Forward(const Call& call, Arena& arena)
      : Delivery<T>(call.group, arena),
        call_(call),
        mobilities_(arena.take<T>(layout_.slots())),
        counts_(arena.take<int>(layout_.size)),
        ready_(arena.take<double>(layout_.size)),
        paused_(arena.take<Trace<double>>(Size(layout_.traces) * layout_.size)),
        paused_at_(arena.take<double>(layout_.size)) {}

  void run(Size trial) {
    this->select(trial);
    delays_by_target_ = call_.delays_by_target + trial / call_.group.trials * layout_.synapses();
    fired_ = call_.fired + trial * layout_.slots();
    shared_ends_ = call_.ends + trial;
    const double first = call_.span[2 * trial], until = call_.span[2 * trial + 1];
    clear_spikes();
    read_given(until);
    if (first < until) {
      this->start_at_rest(until);
      for (int spikes = 0; end_ < until; this->close()) {
        const int before = ends_.all;
        this->open(spikes);
        fire_between(max(start_, first), min(end_, until));
        spikes = ends_.all - before;
      }
    }
    keep_log(call_.slots + trial * layout_.log_capacity(), call_.details + trial * layout_.slots());
    barrier();
  }

 private:
  using Trial<T>::layout_, Trial<T>::constants_, Trial<T>::weights_, Trial<T>::memory_;
  using Trial<T>::log_, Trial<T>::ends_, Trial<T>::routes_, Trial<T>::at, Trial<T>::leak;
  using Slab<T>::start_, Slab<T>::end_, Slab<T>::feedback_, Slab<T>::excess_;
  using Delivery<T>::drop_after;

  void clear_spikes() {
    FOR_LANES(slot, (Range{0, layout_.slots()})) fired_[slot] = T(never());
    FOR_EACH(n, layout_.neurons()) {
      const double latest = this->past_.latest()[n];
      ready_[n] = latest > -never() ? after<T>(latest, constants_.refractory()[n]) : -never();
      paused_at_[n] = -never();
      counts_[n] = 0;
    }
  }

  // Starts the log. It leaves out padding, and any source that does not exist.
  void read_given(double until) {
    if (thread() == 0) *shared_ends_ = {};
    barrier();
    const Range all_sources{0, layout_.channels + layout_.size};
    FOR_EACH(slot, (Range{0, layout_.given})) {
      const Spike spike = this->given(slot);
      if (spike.time > -never() && spike.time < until && all_sources.has(spike.source)) {
        log_[take_next(shared_ends_->all)] = spike;
      }
    }
    barrier();
    const int count = shared_ends_->all, channels = layout_.channels;
    sort(log_, count, [channels](const Spike& a, const Spike& b) {
      if ((a.source < channels) != (b.source < channels)) return a.source < channels;
      return a.time != b.time ? a.time < b.time : a.slot < b.slot;
    });
    ends_ = {count, count, count, 0};
    while (ends_.inputs && log_[ends_.inputs - 1].source >= channels) --ends_.inputs;
    if (thread() == 0) *shared_ends_ = ends_;
    barrier();
  }

  void keep_log(int* slots, Details<T>* details) const {
    FOR_EACH(index, (Range{0, ends_.all})) {
      const auto [time, source, slot] = log_[index];
      slots[index] = slot;
      if (index < ends_.given) continue;
      details[index - ends_.given] = {T(time - T(time)), mobilities_[slot]};
    }
  }

  // If a spike can land within its own slab, the slab takes several rounds. Each finds the first
  // spike, and then fires all that come before that one lands.
  void fire_between(double from, double stop) {
    for (double limit; from < stop; from = limit) {
      limit = stop;
      if (from + feedback_ < stop) {
        const double first_spike = least_of_block(walk_all({from, stop, false}));
        if (first_spike == stop) return;
        limit = min(after<double>(first_spike, feedback_), stop);
      }
      if (any_of_block(walk_all({from, limit, true}) < limit)) order_new_spikes();
      if (limit < stop) this->deliver();
    }
  }

  void order_new_spikes() {
    const int first = ends_.all;
    ends_.all = shared_ends_->all;
    sort(log_ + first, ends_.all - first, [](const Spike& a, const Spike& b) {
      return a.time != b.time ? a.time < b.time : a.source < b.source;
    });
  }

  struct Round {
    double from, limit;
    bool fires;  // or only looks for the first spike
  };

  // The time of the first spike of this thread's neurons, or the round's limit if they have none.
  JAXSPIKE_FLATTEN double walk_all(Round round) {
    double first_spike = round.limit;
    for (int p = 0; p < layout_.population_count; ++p) {
      const Population population = layout_.populations[p];
      arrivals_.is_common = false;
      const auto may_fire = [&](int n) { return excess_[n] >= 0; };
      for_few_of_mine(population.neurons, may_fire, [&](int n) {
        if (ready_[n] >= round.limit) return;  // refractory throughout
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
      neuron.leaks[k] = this->exact_leaks_[index];
      neuron.traces[k] = {this->currents_[index], this->voltages_[index]};
      if (is_paused) neuron.traces[k] = paused_[index];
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
      for (int j = 0; j < list.count - 1; ++j) {
        list.items[j].jump.current = weights_[list.items[j].row + n];
      }
    } else {
      list.open(from, round.limit);
      for (int r = 0; r < this->route_count_; ++r) {
        if (routes_[r].targets.has(n)) list_landings(n, routes_[r], this->cursors_[r]);
      }
      list_expired_resets(n, this->expiring_);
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
    const double from = arrivals_.from - 2 * route.least_lag(arrivals_.from);
    const double until = arrivals_.until;
    const auto may_land = [&](int index) {
      const int source = max(route.sources.begin, min(log_[index].source, route.sources.end - 1));
      const double landing = log_[index].time + delays[source];
      return (from <= landing) & (landing < until);
    };
    for_few({cursor.oldest, cursor.next}, may_land, list);
  }

  void list_expired_resets(int n, Range spikes) {
    for (int index = spikes.begin; index < spikes.end; ++index) {
      const double time = this->expiry(log_[index].time);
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
      ready_[n] = never();
      take_next(shared_ends_->overflows);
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
      this->add_gain(k, n, {0, -left, -left, 0});
    }
  }

  const Call& call_;
  const T* delays_by_target_;
  LogEnds* shared_ends_;  // which counts a new spike before it is in order
  T *fired_, *mobilities_;
  int* counts_;
  double* ready_;          // the end of each refractory period
  Trace<double>* paused_;  // the state of a neuron between two rounds
  double* paused_at_;
  Arrivals<T> arrivals_;
};

}  // namespace jaxspike

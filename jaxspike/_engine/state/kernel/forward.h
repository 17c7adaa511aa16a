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
        shared_ends_(arena.take_near<LogEnds, 1>()),
        mobilities_(arena.take<T>(layout_.slots())),
        counts_(arena.take<int>(layout_.size)),
        ready_(arena.take<double>(layout_.size)),
        paused_(arena.take<Trace<double>>(Size(layout_.traces) * layout_.size)),
        paused_at_(arena.take<double>(layout_.size)),
        arrivals_(arena, layout_.size) {}

  void run(Size trial) {
    this->select(trial);
    delays_by_target_ = call_.delays_by_target + trial / call_.group.trials * layout_.synapses();
    fired_ = call_.fired + trial * layout_.slots();
    Cursor cursors[kMaxRoutes];  // as a member, it would keep all members out of a GPU's registers
    this->cursors_ = cursors;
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
    if (thread() == 0) call_.ends[trial] = *shared_ends_;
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
    const int channels = layout_.channels;
    const Range all_sources{0, channels + layout_.size};
    int count = 0;
    const auto is_kept = [&](int slot) {
      const auto [time, source, _] = this->given(slot);
      return (time > -never()) & (time < until) & all_sources.has(source);
    };
    for_few({0, layout_.given}, is_kept, [&](int slot, bool passes) {
      const int place = append(count, passes);
      if (passes && is_mine(slot)) log_[place] = this->given(slot);
    });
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

  struct Round {
    double from, limit;
    bool fires;  // or only looks for the first spike
  };

  // If a spike can land within its own slab, the slab takes several rounds. Each finds the first
  // spike, and then fires all that come before that one lands.
  void fire_between(double from, double stop) {
    const auto first_round = [&](double time) {
      return Round{time, stop, time + feedback_ >= stop};
    };
    for (Round round = first_round(from); round.from < stop;) {
      const double mine = walk_all(round);  // called once, since a GPU's compiler copies it
      if (round.fires) {
        if (any_of_block(mine < round.limit)) order_new_spikes();
        if (round.limit < stop) this->deliver();
        round = first_round(round.limit);
      } else {
        const double first_spike = least_of_block(mine);
        if (first_spike == stop) return;
        round = {round.from, min(after<double>(first_spike, feedback_), stop), true};
      }
    }
  }

  void order_new_spikes() {
    const int first = ends_.all;
    ends_.all = shared_ends_->all;
    sort(log_ + first, ends_.all - first, [](const Spike& a, const Spike& b) {
      return a.time != b.time ? a.time < b.time : a.source < b.source;
    });
  }

  // The time of the first spike of this thread's neurons, or the round's limit if they have none.
  JAXSPIKE_FLATTEN double walk_all(Round round) {
    double first_spike = round.limit;
    for (int p = 0; p < layout_.population_count; ++p) {
      const Population population = layout_.populations[p];
      arrivals_.is_common = false;
      const auto may_fire = [&](int n) { return excess_[n] >= 0; };
      for_few_of_mine(population.neurons, may_fire, [&](int n, bool passes) {
        const bool walks = passes && ready_[n] < round.limit;
        const double time = layout_.traces == 1 ? walk<1>(n, walks, population, round)
                                                : walk<kMaxTraces>(n, walks, population, round);
        first_spike = min(first_spike, time);
        if (!round.fires) round.limit = least_of_warp(first_spike);
      });
    }
    return first_spike;
  }

  // The warp lists the arrivals of its first neuron that waits. All that the list serves follow it.
  template <int kMost>
  double walk(int n, bool walks, const Population& population, const Round& round) {
    Neuron<T, kMost> neuron(n, layout_.traces);
    if (walks) resume(neuron);
    const bool shares_decays = population.shared == (1 << neuron.count()) - 1;
    double first_spike = round.limit;
    while (const unsigned waiting = votes(walks)) {
      const int leader = first_of(waiting);
      list_arrivals(of_lane(leader, n), population, of_lane(leader, neuron.clock), round.limit);
      const bool is_alike = arrivals_.is_common && shares_decays && neuron.clock == arrivals_.from;
      if (walks && (lane() == leader || is_alike)) walks = follow(neuron, round, first_spike);
    }
    return first_spike;
  }

  template <int kMost>
  void resume(Neuron<T, kMost>& neuron) const {
    const int n = neuron.index;
    const bool is_paused = paused_at_[n] > start_;
    neuron.threshold = constants_.threshold()[n];
    neuron.clock = is_paused ? paused_at_[n] : start_;
    for (int k = 0; k < neuron.count(); ++k) {
      const Size index = at(k) + n;
      neuron.leaks[k] = this->exact_leaks_[index];
      neuron.traces[k] = {this->currents_[index], this->voltages_[index]};
      if (is_paused) neuron.traces[k] = paused_[index];
    }
  }

  // Takes a neuron through the listed arrivals, and returns whether it needs more.
  template <int kMost>
  bool follow(Neuron<T, kMost>& neuron, const Round& round, double& first_spike) {
    const int n = neuron.index;
    const bool must_pause = round.fires && round.limit < end_;
    const auto ready = [&] { return max(ready_[n], round.from); };
    for (int j = 0; (j = neuron.coast(arrivals_, j, ready())) < arrivals_.count; ++j) {
      while (neuron.seek(ready(), arrivals_.item(j).time)) {
        first_spike = min(first_spike, neuron.clock);
        if (round.fires) fire(neuron);
        if (!round.fires || (excess_[n] < 0 && !must_pause)) return false;
      }
      neuron.receive(arrivals_.item(j));
    }
    if (neuron.clock < round.limit) return true;
    if (must_pause) {
      for (int k = 0; k < neuron.count(); ++k) paused_[at(k) + n] = neuron.traces[k];
      paused_at_[n] = round.limit;
    }
    return false;
  }

  // Mostly the list of the neuron before serves.
  void list_arrivals(int n, const Population& population, double from, double limit) {
    const bool is_reused =
        arrivals_.is_common && arrivals_.from == from && arrivals_.until == limit;
    warp_barrier();
    if (!is_reused) {
      arrivals_.open(n, from, limit);
      for (int r = 0; r < this->route_count_; ++r) {
        if (routes_[r].targets.has(n)) list_landings(n, routes_[r], this->cursors_[r]);
      }
      if (this->expiring_.size()) list_expired_resets(n);
      arrivals_.close();
    }
    for (int k = 0; k < layout_.traces; ++k) {
      if (!is_reused || !(population.shared >> k & 1)) arrivals_.set_decays(k, leak(k, n));
    }
    warp_barrier();
  }

  void list_landings(int n, const Route route, Cursor cursor) {
    if (cursor.oldest < cursor.next && !route.has_one_jump) arrivals_.is_common = false;
    const T* delays = delays_by_target_ + route.column(n);
    const auto source_of = [&](int index) {
      return max(route.sources.begin, min(log_[index].source, route.sources.end - 1));
    };
    // If the delays differ, most of the spikes under way land on this neuron in other slabs.
    const double from = arrivals_.from - 2 * (route.landing(arrivals_.from, 0) - arrivals_.from);
    const double until = arrivals_.until;
    const auto may_land = [&](int index) {
      if (!route.is_spread) return true;
      const double landing = log_[index].time + delays[source_of(index)];
      return bool((from <= landing) & (landing < until));
    };
    for_few({cursor.oldest, cursor.next}, may_land, [&](int index, bool passes) {
      const Spike spike = log_[index];
      const int source = source_of(index);
      const double lag = route.is_spread ? delays[source] : route.shortest;
      Arrival<T> arrival{
          route.landing(spike.time, lag), weights_ + route.row(source), {1, 0}, route.trace};
      if (route.is_expiry) {
        const T age = max(T(memory_) - delays[source], T(0));
        arrival.unit = Decay<T>::over(leak(route.trace, n), age).forward(Trace<T>{-1, 0});
      }
      arrivals_.add(passes && source == spike.source && arrivals_.wants(arrival.time), arrival);
    });
  }

  void list_expired_resets(int n) {
    arrivals_.is_common = false;
    const auto is_own = [&](int index) { return log_[index].source == layout_.channels + n; };
    for_few(this->expiring_, is_own, [&](int index, bool passes) {
      const double time = this->expiry(log_[index].time);
      for (int k = 0; k < layout_.traces; ++k) {
        const Trace<T> jump{0, drop_after(k, n, memory_)};
        arrivals_.add(passes && arrivals_.wants(time), {time, nullptr, jump, k});
      }
    });
  }

  template <int kMost>
  void fire(Neuron<T, kMost>& neuron) {
    const int n = neuron.index;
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
    for (int k = 0; k < neuron.count(); ++k) {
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

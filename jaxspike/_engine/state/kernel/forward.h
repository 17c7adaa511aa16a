// The forward pass, which finds the spikes of one trial.
//
// In each slab, only a neuron whose ceiling reaches the threshold is walked from arrival to
// arrival. So a slab selects the neurons to search, and never moves a spike.
#pragma once

#include "listing.h"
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
  T *notes, *releases;
};

template <class T>
class Forward : Listing<T> {
 public:
  using Call = ForwardCall<T>;

  Forward(const Call& call, Arena& arena)
      : Listing<T>(call.group, arena),
        call_(call),
        shared_ends_(arena.take_near<LogEnds, 1>()),
        entries_(arena.take<Entry>(layout_.own_capacity())),
        notes_(arena.take<T>(layout_.notes())),
        cells_(arena.take<Cell>(layout_.size)),
        due_(arena.take<double>(layout_.size)),
        paused_(arena.take<Trace<double>>(Size(layout_.traces) * layout_.size)) {}

  void run(Size trial) {
    this->select(trial);
    this->delays_by_target_ = call_.delays_by_target + trial / call_.group.trials * layout_.delays;
    fired_ = call_.fired + trial * layout_.slots();
    releases_ = {call_.releases ? call_.releases + trial * layout_.release_values() : nullptr,
                 layout_.release_slots()};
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
        select_released();
        fire_between(max(start_, first), min(end_, until));
        spikes = ends_.all - before;
      }
    }
    keep_log(trial);
    if (thread() == 0) call_.ends[trial] = *shared_ends_;
    barrier();
  }

 private:
  using Trial<T>::layout_, Trial<T>::constants_;
  using Trial<T>::log_, Trial<T>::ends_, Trial<T>::routes_, Trial<T>::at, Trial<T>::leak;
  using Slab<T>::start_, Slab<T>::end_, Slab<T>::feedback_, Slab<T>::excess_;
  using Delivery<T>::drop_after, Listing<T>::arrivals_, Listing<T>::list_arrivals;

  // What the log does not hold of a spike or a release. A release's slot counts on from the
  // spikes'.
  struct Entry {
    int slot;
    T mobility;
  };

  // What a walk reads of its neuron lies together, since it is seldom in the cache.
  struct Cell {
    double ready;      // the end of its refractory period
    double paused_at;  // the end of the last round that walked it
    T threshold, refractory, held;
    int count;
  };

  void clear_spikes() {
    FOR_LANES(slot, (Range{0, layout_.slots()})) fired_[slot] = T(never());
    for (int row = 0; releases_.values && row < 2 + layout_.traces; ++row) {
      FOR_LANES(slot, (Range{0, layout_.release_slots()}))
        releases_.values[row * releases_.size + slot] = 0;
    }
    FOR_EACH(n, layout_.neurons()) {
      const double latest = this->past_.latest()[n];
      const T refractory = constants_.refractory()[n], held = this->past_.held()[n];
      const double ready = latest > -never() ? after<T>(latest, refractory) : -never();
      due_[n] = held < never() ? end_of_hold(ready, 0) : never();
      cells_[n] = {held < never() ? max(ready, 0.0) : ready,
                   -never(),
                   constants_.threshold()[n],
                   refractory,
                   held,
                   0};
    }
  }

  // It is the last instant of the refractory period, so an input at that period's end counts.
  static double end_of_hold(double ready, double earliest) {
    return ready == 0 ? earliest : max(stepped(ready, ready > 0 ? -1 : 1), earliest);
  }

  void select_released() {
    for (int p = 0; p < layout_.population_count; ++p) {
      if (!layout_.populations[p].holds) continue;
      const T surely = T(never());
      FOR_LANES(n, layout_.populations[p].neurons)
        excess_[n] = due_[n] < end_ ? surely : excess_[n];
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

  void keep_log(Size trial) const {
    int* slots = call_.slots + trial * layout_.log_capacity();
    Details<T>* details = call_.details + trial * layout_.own_capacity();
    FOR_EACH(index, (Range{0, ends_.given})) slots[index] = log_[index].slot;
    FOR_EACH(place, (Range{0, ends_.all - ends_.given})) {
      const auto [time, source, entry] = log_[ends_.given + place];
      slots[ends_.given + place] = entries_[entry].slot;
      details[place] = {int(steps_between(T(time), time)), entries_[entry].mobility};
      for (int j = 0; layout_.releases && j < 2 + 2 * layout_.traces; ++j) {
        const Notes<T> kept(call_.notes + trial * layout_.notes(), place, layout_.traces);
        kept.values[j] = notes_of(entry).values[j];
      }
    }
  }

  Notes<T> notes_of(int entry) const { return {notes_, entry, layout_.traces}; }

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
        if (first_spike == stop && !layout_.releases) return;
        round = {round.from, min(after<double>(first_spike, feedback_), stop), true};
      }
    }
  }

  void order_new_spikes() {
    const int first = ends_.all;
    ends_.all = shared_ends_->all;
    sort(log_ + first, ends_.all - first, [](const Spike& a, const Spike& b) {
      if (a.time != b.time) return a.time < b.time;
      return a.source != b.source ? a.source < b.source : a.slot < b.slot;
    });
  }

  // The time of the first spike of this thread's neurons, or the round's limit if they have none.
  // In a round that fires, a release counts too.
  JAXSPIKE_FLATTEN double walk_all(Round round) {
    double first_spike = round.limit;
    for (int p = 0; p < layout_.population_count; ++p) {
      const Population population = layout_.populations[p];
      arrivals_.is_common = false;
      const auto may_fire = [&](int n) { return excess_[n] >= 0; };
      const auto expect = [&](int near, int far) { expect_walks(near, far); };
      for_few_of_mine(population.neurons, may_fire, expect, [&](int n, bool passes) {
        const bool walks = passes && wakes_at(n) < round.limit;
        const double time = layout_.traces == 1 ? walk<1>(n, walks, population, round)
                                                : walk<kMaxTraces>(n, walks, population, round);
        first_spike = min(first_spike, time);
        if (!round.fires) round.limit = least_of_warp(first_spike);
      });
    }
    return first_spike;
  }

  // Asks for what the walks of two neurons will read: the rows of the nearer, and where those of
  // the farther are.
  JAXSPIKE_INLINE void expect_walks(int near, int far) const {
    if (!layout_.links) return;
    prefetch_each(far, cells_, this->exact_leaks_, this->currents_, this->voltages_);
    prefetch_each(far, constants_.drop(0));
    prefetch(fired_ + near * layout_.max_spikes + cells_[near].count, 1);
    for (int r = 0; r < this->route_count_; ++r) {
      const Route<T>& route = routes_[r];
      if (!route.is_list() || !route.targets.has(near)) continue;
      prefetch(route.fan_in.rows + (far - route.targets.begin), 1);
      const Range entries = route.fan_in.rows[near - route.targets.begin].entries;
      prefetch(route.fan_in.neurons + entries.begin, entries.size());
      prefetch(route.fan_in.parameters + entries.begin, entries.size());
    }
  }

  double wakes_at(int n) const {
    return layout_.releases ? min(cells_[n].ready, due_[n]) : cells_[n].ready;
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
      if (walks && (lane() == leader || is_alike))
        walks = follow(neuron, population, round, first_spike);
    }
    return first_spike;
  }

  template <int kMost>
  void resume(Neuron<T, kMost>& neuron) const {
    const int n = neuron.index;
    const bool is_paused = cells_[n].paused_at > start_;
    neuron.threshold = cells_[n].threshold;
    neuron.release = layout_.releases ? due_[n] : never();
    neuron.clock = is_paused ? cells_[n].paused_at : start_;
    for (int k = 0; k < neuron.count(); ++k) {
      const Size index = at(k) + n;
      neuron.leaks[k] = this->exact_leaks_[index];
      neuron.traces[k] = {this->currents_[index], this->voltages_[index]};
      if (is_paused) neuron.traces[k] = paused_[index];
    }
    if (!is_paused && cells_[n].ready < start_) neuron.stay_under();
  }

  // Takes a neuron through the listed arrivals, and returns whether it needs more.
  template <int kMost>
  bool follow(Neuron<T, kMost>& neuron, const Population& population, const Round& round,
              double& first_spike) {
    const int n = neuron.index;
    const bool must_pause = round.fires && round.limit < end_;
    const auto ready = [&] { return max(cells_[n].ready, round.from); };
    for (int j = 0; (j = neuron.coast(arrivals_, j, ready())) < arrivals_.count; ++j) {
      for (const double stop = arrivals_.item(j).time;;) {
        if (neuron.release < stop) {
          if (round.fires) first_spike = min(first_spike, neuron.release);
          release(neuron, population, round.fires);
        }
        if (!neuron.seek(ready(), stop)) break;
        first_spike = min(first_spike, neuron.clock);
        if (!round.fires) return false;
        fire(neuron, population);
        if (wakes_at(n) >= end_ || (excess_[n] < 0 && !must_pause)) return false;
      }
      neuron.receive(arrivals_.item(j));
    }
    if (neuron.clock < round.limit) return true;
    if (must_pause) {
      for (int k = 0; k < neuron.count(); ++k) paused_[at(k) + n] = neuron.traces[k];
      cells_[n].paused_at = round.limit;
    }
    return false;
  }

  template <int kMost>
  void fire(Neuron<T, kMost>& neuron, const Population& population) {
    const int n = neuron.index;
    const double time = neuron.clock;
    const int rank = cells_[n].count++;
    if (rank == layout_.max_spikes) {
      cells_[n].ready = never();
      take_next(shared_ends_->overflows);
      return;
    }
    const int slot = n * layout_.max_spikes + rank;
    fired_[slot] = T(time);
    const T mobility = time == cells_[n].ready ? T(kReleased) : neuron.mobility();
    const int entry = enter(time, n, {slot, mobility});
    // All the spikes that one jump pays for come at once, so that their targets sum them.
    const bool may_repeat =
        neuron.is_lifted() && !population.releases() && cells_[n].refractory == 0;
    cells_[n].ready = may_repeat ? time : after<T>(time, cells_[n].refractory);
    for (int k = 0; k < neuron.count(); ++k) {
      neuron.traces[k].voltage -= constants_.drop(k)[n];
      const T left = drop_after(k, n, end_ - time);
      this->add_gain(k, n, {0, -left, -left, 0});
    }
    if (population.releases()) hold(neuron, population, entry);
  }

  int enter(double time, int source, Entry what) {
    const int index = take_next(shared_ends_->all), entry = index - ends_.given;
    log_[index] = {time, layout_.channels + source, entry};
    entries_[entry] = what;
    return entry;
  }

  int release_slot(int n) const { return n * (layout_.max_spikes + 1) + cells_[n].count; }

  // Until the release, the traces go on as if the voltage were not held. Nothing reads them.
  template <int kMost>
  void hold(Neuron<T, kMost>& neuron, const Population& population, int entry) {
    const int n = neuron.index;
    double voltage = 0;
    for (int k = 0; k < neuron.count(); ++k) {
      if (population.is_membrane(k)) voltage += neuron.traces[k].voltage;
      notes_of(entry).slope_after(k) = T(neuron.traces[k].slope(neuron.leaks[k]));
    }
    cells_[n].held = population.sets ? constants_.reset()[n] : T(voltage);
    due_[n] = neuron.release =
        population.holds ? end_of_hold(cells_[n].ready, neuron.clock) : neuron.clock;
    excess_[n] = T(never());
    if (releases_.values) releases_.held()[release_slot(n)] = cells_[n].held;
  }

  // A round that only looks for a spike changes nothing but its own copy of the neuron.
  template <int kMost>
  void release(Neuron<T, kMost>& neuron, const Population& population, bool is_kept) {
    const int n = neuron.index, slot = release_slot(n);
    const double time = neuron.release;
    neuron.advance_to(time);
    neuron.release = never();
    const Notes<T> notes =
        notes_of(is_kept ? enter(time, layout_.size + n, {layout_.slots() + slot, kReleased}) : 0);
    for (int k = 0; k < neuron.count(); ++k) {
      if (!population.is_membrane(k)) continue;
      const Trace<double> before = neuron.traces[k];
      neuron.traces[k].voltage = k ? 0 : cells_[n].held;
      if (!is_kept) continue;
      const T jump = T(neuron.traces[k].voltage - before.voltage);
      this->add_gain(k, n, {0, jump * exponential(-leak(k, n).membrane * T(end_ - time)), 0, 0});
      notes.slope_before(k) = T(before.slope(neuron.leaks[k]));
      notes.slope_after(k) = T(neuron.traces[k].slope(neuron.leaks[k]));
      if (releases_.values) releases_.jump(k)[slot] = jump;
    }
    if (!is_kept) return;
    due_[n] = never();
    notes.time() = T(time);
    notes.held() = cells_[n].held;
    if (releases_.values) releases_.has_come()[slot] = 1;
  }

  const Call& call_;
  LogEnds* shared_ends_;  // which counts a new spike before it is in order
  T* fired_;
  Releases<T> releases_;
  Entry* entries_;  // in the order in which they were found, as are the notes
  T* notes_;
  Cell* cells_;
  double* due_;            // each neuron's next release
  Trace<double>* paused_;  // the state of a neuron between two rounds
};

}  // namespace jaxspike

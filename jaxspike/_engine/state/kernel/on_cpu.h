// Shares the trials of a pass among a CPU's threads. The result is the same for any number of them.
#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>

#include "request.h"

namespace jaxspike {

// Memory that is not cleared, so that the pages of unused capacity are never touched.
class Memory {
 public:
  explicit Memory(Size bytes) : lines_(new Line[bytes / sizeof(Line) + 1]) {}
  char* get() const { return lines_[0].bytes; }

 private:
  struct alignas(Arena::kAlignment) Line {
    char bytes[Arena::kAlignment];
  };
  std::unique_ptr<Line[]> lines_;
};

// Each of the `workers` calls `work` once, with its number.
struct Job {
  int workers;
  std::function<void(int)> work;
};

// What the workers of a pass share. Each takes the next item of work when it is free.
template <class Pass>
struct Shared {
  const typename Pass::Call call;
  const Size items, bytes;
  const int workers;
  Memory scratch;
  std::atomic<Size> next{0};

  Shared(const typename Pass::Call& its_call, Size count, int threads)
      : call(its_call),
        items(count),
        bytes(scratch_bytes<Pass>(call)),
        workers(int(min(Size(threads), items))),
        scratch(workers * bytes) {}

  template <class Run>
  void take_items(int worker, Run run) {
    Arena arena(scratch.get() + worker * bytes);
    Pass pass(call, arena);
    for (Size item = next++; item < items; item = next++) run(pass, item);
  }
};

// The gradient by the synapses, summed over chunks of trials in their order.
//
// A network's first chunk adds to the result itself. Each other adds to a spare sum, which waits
// for its turn. There are few of these, so the memory does not grow with the batch.
template <class T>
class OrderedSum {
 public:
  OrderedSum(T* totals, Size size, Size chunks, int spares)
      : totals_(totals),
        size_(totals ? size : 0),
        chunks_(chunks),
        is_done_(spares),
        spares_(chunks > 1 ? spares * size_ * sizeof(T) : 0) {}

  // The zeros to which a chunk is to add. Chunks are numbered through all networks.
  T* begin(Size chunk) {
    if (!totals_) return nullptr;
    std::unique_lock lock(mutex_);
    has_advanced_.wait(lock, [&] { return chunk < added_ + Size(is_done_.size()); });
    lock.unlock();
    std::fill_n(sum_of(chunk), size_, T(0));
    return sum_of(chunk);
  }

  void finish(Size chunk) {
    if (!totals_) return;
    std::unique_lock lock(mutex_);
    is_done_[place(chunk)] = true;
    // Whoever finishes the chunk that is due adds all that are ready, and holds nobody up.
    for (; chunk == added_ && is_done_[place(chunk)]; ++chunk) {
      lock.unlock();
      T *total = total_of(chunk), *part = sum_of(chunk);
      if (part != total) std::transform(total, total + size_, part, total, std::plus<T>());
      lock.lock();
      is_done_[place(added_++)] = false;
      has_advanced_.notify_all();
    }
  }

 private:
  Size place(Size chunk) const { return chunk % Size(is_done_.size()); }
  T* total_of(Size chunk) const { return totals_ + chunk / chunks_ * size_; }
  T* sum_of(Size chunk) const {
    if (chunk % chunks_ == 0) return total_of(chunk);
    return reinterpret_cast<T*>(spares_.get()) + place(chunk) * size_;
  }

  T* const totals_;
  const Size size_, chunks_;  // for each network
  std::vector<bool> is_done_;
  Memory spares_;
  Size added_ = 0;
  std::mutex mutex_;
  std::condition_variable has_advanced_;
};

template <class Pass, class T>
Job job_for(const ForwardCall<T>& call, int threads) {
  auto shared =
      std::make_shared<Shared<Pass>>(call, call.group.networks * call.group.trials, threads);
  return {shared->workers, [shared](int worker) {
            shared->take_items(worker, [](Pass& pass, Size trial) { pass.run(trial); });
          }};
}

template <class Pass, class T>
Job job_for(const BackwardCall<T>& call, int threads) {
  const Layout& layout = call.group.layout;
  // A chunk should have several spikes for each row of weights, to repay adding its sum.
  const Size trials = call.group.trials, rows = layout.weights / layout.size;
  const Size length = 4 * rows / max(layout.given, 1) + 1;
  const Size chunks = max((trials + length - 1) / length, Size(1));
  auto shared = std::make_shared<Shared<Pass>>(call, call.group.networks * chunks, threads);
  const int spares = max(3 * shared->workers - 2, 1);
  auto weights = std::make_shared<OrderedSum<T>>(call.by_weights, layout.weights, chunks, spares);
  auto delays = std::make_shared<OrderedSum<T>>(call.by_delays, layout.delays, chunks, spares);
  const auto run_chunk = [=](Pass& pass, Size chunk) {
    T *by_weights = weights->begin(chunk), *by_delays = delays->begin(chunk);
    const Size first = chunk % chunks * length;
    for (Size trial = first; trial < min(first + length, trials); ++trial) {
      pass.run(chunk / chunks * trials + trial, by_weights, by_delays);
    }
    weights->finish(chunk);
    delays->finish(chunk);
  };
  return {shared->workers, [=](int worker) { shared->take_items(worker, run_chunk); }};
}

inline Job job_on_cpu(const Request& request, int threads) {
  return visit_pass(request, [&](auto pass, auto call) {
    return job_for<typename decltype(pass)::Type>(call, threads);
  });
}

}  // namespace jaxspike

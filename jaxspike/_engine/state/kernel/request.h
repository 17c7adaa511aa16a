// Turns what `../call.py` sends into the call of one pass.
#pragma once

#include <vector>

#include "backward.h"
#include "forward.h"

namespace jaxspike {

enum class Kind { kForward, kBackward, kBackwardWithRates };

struct Request {
  Kind kind;
  bool is_double, simplified;
  Size networks, trials;
  Layout layout{};
  std::vector<void*> arrays;  // the arguments and then the results, with null for an empty one

  // `numbers` are those of `call._call`, and `elements` is the size of the first argument.
  Request(const int* numbers, Size elements, std::vector<void*> pointers) : arrays(pointers) {
    const auto next = [&] { return *numbers++; };
    kind = Kind(next());
    is_double = next();
    simplified = next();
    trials = next();
    for (int* size :
         {&layout.channels, &layout.size, &layout.traces, &layout.given, &layout.max_spikes,
          &layout.releases, &layout.population_count, &layout.projection_count}) {
      *size = next();
    }
    for (int p = 0; p < layout.population_count; ++p) {
      layout.populations[p] = {{next(), next()}, next(), next(), next(), next(), next()};
    }
    for (int p = 0; p < layout.projection_count; ++p) {
      Projection& x = layout.projections[p];
      for (int* number :
           {&x.sources.begin, &x.sources.end, &x.population, &x.trace, &x.rows, &x.parameters,
            &x.width, &x.is_delta, &x.is_current, &x.has_delays, &x.pooling}) {
        *number = next();
      }
      x.fan_out = {next(), next(), next()};
      x.fan_in = {next(), next(), next()};
      const auto take = [](Size& total, Size count) { return (total += count) - count; };
      const int targets = layout.populations[x.population].neurons.size();
      x.first_weight = take(x.is_current ? layout.currents : layout.weights, x.parameters);
      x.first_delay = take(layout.delays, x.is_current ? 0 : x.has_delays ? x.parameters : 1);
      x.first_in_ring = take(layout.in_rings, x.has_delays ? targets : 0);
      x.first_link =
          take(layout.links, x.fan_in.rows == kAbsent ? 0 : Size(x.rows) + layout.log_capacity());
    }
    networks = elements / layout.constants();
  }

  // The place of the pass in `cuda.PASSES`.
  int pass() const { return 3 * is_double + int(kind); }
};

// Gives out the arrays of a request in turn, each as the type that is asked for.
struct NextArray {
  const std::vector<void*>& arrays;
  size_t next = 0;
  template <class Item>
  operator Item*() {
    return next < arrays.size() ? static_cast<Item*>(arrays[next++]) : nullptr;
  }
};

template <class Pass>
struct PassType {
  using Type = Pass;
};

template <class T, class Visit>
auto visit_as(const Request& request, Visit visit) {
  NextArray x{request.arrays};
  const Group<T> group{request.layout, request.networks, request.trials, x, x, x, x, x, x, x, x, x};
  if (request.kind == Kind::kForward) {
    return visit(PassType<Forward<T>>{}, ForwardCall<T>{group, x, x, x, x, x, x, x, x});
  }
  const BackwardCall<T> call{group, x, x, x, x, x, x, x, request.simplified, x, x, x, x, x, x};
  if (request.kind == Kind::kBackward) return visit(PassType<Backward<T>>{}, call);
  return visit(PassType<BackwardWithRates<T>>{}, call);
}

// Calls `visit(PassType<Pass>{}, call)` for the pass that is requested.
template <class Visit>
auto visit_pass(const Request& request, Visit visit) {
  return request.is_double ? visit_as<double>(request, visit) : visit_as<float>(request, visit);
}

template <class Pass>
Size scratch_bytes(const typename Pass::Call& call) {
  Arena sizes;
  Pass{call, sizes};
  return sizes.used();
}

// What one block needs. It depends on the request's numbers alone.
inline Size scratch_bytes(const Request& request) {
  return visit_pass(request, [](auto pass, auto call) {
    return scratch_bytes<typename decltype(pass)::Type>(call);
  });
}

}  // namespace jaxspike

// The GPU's entry points. `../cuda.py` compiles this with NVRTC, for the device at hand.
#define JAXSPIKE_CUDA

#include "backward.h"
#include "forward.h"

namespace jaxspike {

// Each block has its own `bytes` of the scratch memory, and takes every gridDim.x-th trial.
template <class Pass>
void run_block(const typename Pass::Call& call, char* scratch, Size bytes) {
  Arena arena(scratch + blockIdx.x * bytes);
  Pass pass(call, arena);
  const Size count = call.group.networks * call.group.trials;
  for (Size trial = blockIdx.x; trial < count; trial += gridDim.x) pass.run(trial);
}

#define JAXSPIKE_ENTRY(name, ...)                                                          \
  extern "C" __global__ void __launch_bounds__(kMaxThreads)                                \
      name(const __grid_constant__ __VA_ARGS__::Call call, char* scratch, Size bytes) {    \
    run_block<__VA_ARGS__>(call, scratch, bytes);                                          \
  }

JAXSPIKE_ENTRY(forward_float, Forward<float>)
JAXSPIKE_ENTRY(backward_float, Backward<float, false>)
JAXSPIKE_ENTRY(backward_with_rates_float, Backward<float, true>)
JAXSPIKE_ENTRY(forward_double, Forward<double>)
JAXSPIKE_ENTRY(backward_double, Backward<double, false>)
JAXSPIKE_ENTRY(backward_with_rates_double, Backward<double, true>)

}  // namespace jaxspike

// The GPU's entry point. `../cuda.py` compiles it for the device at hand, once for each pass.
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

#ifdef JAXSPIKE_PASS
using Chosen = JAXSPIKE_PASS;

extern "C" __global__ void __launch_bounds__(kMaxThreads, 1)
    entry(const __grid_constant__ Chosen::Call call, char* scratch, Size bytes) {
  run_block<Chosen>(call, scratch, bytes);
}
#endif

}  // namespace jaxspike

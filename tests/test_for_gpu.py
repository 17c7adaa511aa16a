"""What can be known of the GPU's program without a GPU. `make test-newest` has the compilers."""

import ctypes
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import pytest
from helpers import mixed_network, spikes
from jax.experimental import topologies

import jaxspike as js
from jaxspike._bench import trials
from jaxspike._engine.state import cuda

pytest.importorskip("jax_plugins.xla_cuda13", reason="it needs jax[cuda13]")

# What XLA wants to know of a device, for the H100 SXM.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 3350 * 10**9,
    "cuda_compute_capability": "{major: 9}",
    "runtime_version": '"13.0.0"',
    "driver_version": '"13.0.0"',
}


def lowered_for_h100(function, *arguments):
    facts = " ".join(f"{name}: {value}" for name, value in H100.items())
    config = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{{facts}}}'
    topology = topologies.get_topology_desc("h100", "cuda", target_config=config, topology="1x1x1")
    on_it = jax.NamedSharding(jax.sharding.Mesh(topology.devices, "x"), jax.P())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_it), arguments
    )
    return jax.jit(function).lower(*shapes)


def operations(compiled):
    """Those of the whole program that are no mere bookkeeping. A fusion's inside does not count."""
    bodies = re.findall(r"^(\S.*)\{\n((?: .*\n)*)\}", compiled.as_text(), re.M)
    called = "".join(re.findall(r"(?:calls|to_apply)=(%\S+?)[,\s]", compiled.as_text()))
    run = (body for head, body in bodies if f"{head.split()[0]}%" not in f"{called}%")
    names = re.findall(r"= .*? ([a-z-]+)\(", "".join(run))
    free = "parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"
    return [name for name in names if name not in free]


@pytest.mark.parametrize("architecture", ["80", "90"])
@pytest.mark.parametrize("name", cuda.PASSES)
def test_every_pass_compiles(name, architecture):
    code = cuda.compile_for(architecture, name)
    assert code.startswith(b"\x7fELF")
    assert b".text.entry" in code


@pytest.mark.parametrize("name", cuda.PASSES)
def test_every_pass_compiles_with_the_oldest_nvrtc(name):
    """Up to 13.4 it reads freed memory for some programs. With that overwritten, it crashes."""
    oldest = Path(sys.prefix, "oldest-nvrtc")
    if not oldest.exists():
        pytest.skip("`make test-newest` installs it")
    script = f"from {cuda.__name__} import *; compile_for('90', '{name}')"
    script += "; print(open('/proc/self/maps').read())"
    settings = {"MALLOC_PERTURB_": "165", "GLIBC_TUNABLES": "glibc.malloc.tcache_count=0"}
    environment = os.environ | settings | {"PYTHONPATH": str(oldest)}
    loaded = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert "libnvrtc-builtins.so.13.0" in loaded


@pytest.mark.parametrize("by_all", [False, True])
def test_a_gradient_is_few_launches_and_no_loop(by_all):
    work = trials.gradient(trials.speech(), by_all)
    compiled = lowered_for_h100(work.func, *work.args).compile()
    names = operations(compiled)
    print(f"{len(names)} launches: {sorted(set(names))}")
    assert compiled.as_text().count('custom_call_target="jaxspike_lif"') == 2
    assert compiled.as_text().count('custom_call_target="jaxspike_fail"') == 1
    assert "callback" not in compiled.as_text()
    assert "while" not in names
    assert 10 < len(names) <= 100


def test_the_window_form_gets_the_gpus_loops_whatever_the_default_backend():
    def step(network, inputs):
        rule, output = js.OnlineRule(), js.simulate(network, inputs, 50.0, throw=False).output
        return rule.step(rule.init(network), inputs, output, 50.0).network

    arguments = jax.device_put((mixed_network(0, (4, 2)), spikes(0, 4, 50.0)))
    for_gpu, for_cpu = lowered_for_h100(step, *arguments), jax.jit(step).lower(*arguments)
    assert "triangular_solve" in for_gpu.as_text() or "trsm" in for_gpu.as_text()
    assert "xla_cpu_small_call" not in for_gpu.as_text()
    assert "triangular_solve" not in for_cpu.as_text() and "trsm" not in for_cpu.as_text()


DRIVER = """
#include <string.h>
#include <cuda.h>
CUresult cuLibraryLoadData(CUlibrary *library, const void *code, CUjit_option *a, void **b,
                           unsigned jit_count, CUlibraryOption *c, void **d, unsigned count) {
  *library = (CUlibrary)0x1234567890;
  return memcmp(code, "\\177ELF", 4) || jit_count || count ? CUDA_ERROR_INVALID_IMAGE : 0;
}
CUresult cuLibraryGetKernel(CUkernel *kernel, CUlibrary library, const char *name) {
  *kernel = (CUkernel)0x2345678901;
  return library != (CUlibrary)0x1234567890 || strcmp(name, "entry") ? CUDA_ERROR_NOT_FOUND : 0;
}
CUresult cuLaunchKernel(CUfunction f, unsigned x, unsigned y, unsigned z, unsigned tx, unsigned ty,
                        unsigned tz, unsigned shared, CUstream s, void **arguments, void **extra) {
  return CUDA_SUCCESS;
}
CUresult cuMemsetD8Async(CUdeviceptr array, unsigned char byte, size_t count, CUstream stream) {
  return CUDA_SUCCESS;
}
"""


def test_a_pass_is_handed_from_the_driver_to_the_library(tmp_path):
    """The stand-in for the driver is compiled against CUDA's header, which checks its types."""
    (root,) = pytest.importorskip("nvidia.cu13").__path__
    command = [
        "cc",
        "-shared",
        "-fPIC",
        f"-I{root}/include",
        "-xc",
        "-",
        "-o",
        tmp_path / "cuda.so",
    ]
    subprocess.run(command, input=DRIVER, text=True, check=True)
    driver, launcher, load = ctypes.CDLL(str(tmp_path / "cuda.so")), mock.Mock(), ctypes.CDLL
    with (
        mock.patch.object(
            jax, "local_devices", lambda backend: [SimpleNamespace(compute_capability="9.0")]
        ),
        mock.patch.object(ctypes, "CDLL", lambda x: driver if x == "libcuda.so.1" else load(x)),
        mock.patch.object(cuda, "library", lambda: launcher),
    ):
        cuda.load.__wrapped__(1)
    index, fields = launcher.use_driver.call_args.args
    functions = driver.cuLaunchKernel, driver.cuMemsetD8Async
    addresses = [ctypes.cast(x, ctypes.c_void_p).value for x in functions]
    assert (index, list(fields)) == (1, [*addresses, 0x2345678901])

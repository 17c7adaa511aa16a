"""Compiles the LIF kernel for the GPU at hand, and hands it to the library that launches it.

NVRTC does the compiling. `jax[cuda13]` installs it, and unlike nvcc it needs no C++ compiler.
"""

import ctypes
from ctypes import byref, c_char_p, c_size_t, c_void_p
from functools import cache
from importlib.metadata import distributions

import jax
import numpy as np
from jaxtyping import Int

from .library import KERNEL, library

# In the order of `Request::pass`.
PASSES = [
    f"{name}<{real}>"
    for real in ("float", "double")
    for name in ("Forward", "Backward", "BackwardWithRates")
]

_MAX_BLOCKS = 1024  # for each network; an H100 runs about as many at once, with 64 threads each
_SCRATCH_BUDGET = 2**32  # bytes, for each network


def prepare(numbers: Int[np.ndarray, " numbers"]) -> jax.ShapeDtypeStruct:
    """Loads the pass that a `Request` asks for, and gives the scratch memory of its blocks."""
    kind, is_double, _, trials, *_ = numbers.tolist()
    load(3 * is_double + kind)
    size = library().bytes_of_block(numbers.ctypes)
    blocks = min(trials, _MAX_BLOCKS, max(_SCRATCH_BUDGET // size, 1))
    return jax.ShapeDtypeStruct((blocks, size), np.uint8)


@cache
def load(index: int) -> None:
    """Makes one of the `PASSES` ready to launch. Without a GPU a program can still be compiled."""
    try:
        capabilities = [gpu.compute_capability for gpu in jax.local_devices(backend="cuda")]
    except RuntimeError:
        return
    code = compile_for(min(capabilities, key=float).replace(".", ""), PASSES[index])
    # What CUDA calls a library needs no context, and so serves every GPU.
    driver, loaded, entry = ctypes.CDLL("libcuda.so.1"), c_void_p(), c_void_p()
    _require(driver.cuLibraryLoadData(byref(loaded), code, None, None, 0, None, None, 0))
    _require(driver.cuLibraryGetKernel(byref(entry), loaded, b"entry"))
    functions = (ctypes.cast(x, c_void_p) for x in (driver.cuLaunchKernel, driver.cuMemsetD8Async))
    library().use_driver(index, (c_void_p * 3)(*functions, entry))  # a `Driver` of `on_gpu.h`


def compile_for(architecture: str, name: str) -> bytes:
    """The machine code of one of the `PASSES` for a compute capability, such as "90"."""
    nvrtc, program, size = _nvrtc(), c_void_p(), c_size_t()
    source = (KERNEL / "entry.cu").read_bytes()
    _require(nvrtc.nvrtcCreateProgram(byref(program), source, b"entry.cu", 0, None, None))
    flags = [f"-arch=sm_{architecture}", "-std=c++17", "-default-device", f"-I{KERNEL}"]
    flags.append(f"-DJAXSPIKE_PASS={name}")
    encoded = (c_char_p * len(flags))(*(flag.encode() for flag in flags))
    has_failed = nvrtc.nvrtcCompileProgram(program, len(flags), encoded)
    part = "ProgramLog" if has_failed else "CUBIN"
    _require(nvrtc[f"nvrtcGet{part}Size"](program, byref(size)))
    output = ctypes.create_string_buffer(size.value)
    _require(nvrtc[f"nvrtcGet{part}"](program, output))
    _require(nvrtc.nvrtcDestroyProgram(byref(program)))
    if has_failed:
        raise RuntimeError(f"the LIF kernel did not compile for the GPU:\n{output.value.decode()}")
    return output.raw


def _nvrtc() -> ctypes.CDLL:
    for package in distributions():
        if package.name.startswith("nvidia-cuda-nvrtc"):
            major, minor, *_ = package.version.split(".")
            paths = {file.name: str(file.locate()) for file in package.files or ()}
            ctypes.CDLL(paths[f"libnvrtc-builtins.so.{major}.{minor}"])  # 13.0 cannot find its own
            return ctypes.CDLL(paths[f"libnvrtc.so.{major}"])
    raise RuntimeError('the LIF kernel needs NVRTC on a GPU: pip install "jax[cuda13]"')


def _require(code: int) -> None:
    if code:
        raise RuntimeError(f"CUDA could not load the LIF kernel: error {code}")

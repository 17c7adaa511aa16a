"""Compiles the LIF kernel for the GPU at hand, and hands it to the library that launches it.

NVRTC does the compiling. `jax[cuda13]` installs it, and unlike nvcc it needs no C++ compiler.
"""

import ctypes
from ctypes import byref, c_char_p, c_size_t, c_void_p
from functools import cache
from importlib.metadata import distributions

import jax

from .library import KERNEL, library

# In the order of `Request::entry`.
ENTRIES = [
    f"{name}_{real}"
    for real in ("float", "double")
    for name in ("forward", "backward", "backward_with_rates")
]


@cache
def load() -> None:
    """Does nothing without a GPU, for which a program can still be compiled."""
    try:
        capabilities = [gpu.compute_capability for gpu in jax.local_devices(backend="cuda")]
    except RuntimeError:
        return
    code = compile_for(min(capabilities, key=float).replace(".", ""))
    hand_over(code, ctypes.CDLL("libcuda.so.1"), library())


def compile_for(architecture: str) -> bytes:
    """The machine code for a compute capability, such as "90"."""
    nvrtc, program, size = _nvrtc(), c_void_p(), c_size_t()
    source = (KERNEL / "entry.cu").read_bytes()
    _require(nvrtc.nvrtcCreateProgram(byref(program), source, b"entry.cu", 0, None, None))
    flags = [f"-arch=sm_{architecture}", "-std=c++17", "-default-device", f"-I{KERNEL}"]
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


def hand_over(code: bytes, driver: ctypes.CDLL, launcher: ctypes.CDLL) -> None:
    """Fills in the `Driver` of `on_gpu.h`. What CUDA calls a library serves every GPU."""
    loaded, entries = c_void_p(), [c_void_p() for _ in ENTRIES]
    _require(driver.cuLibraryLoadData(byref(loaded), code, None, None, 0, None, None, 0))
    for entry, name in zip(entries, ENTRIES):
        _require(driver.cuLibraryGetKernel(byref(entry), loaded, name.encode()))
    functions = [ctypes.cast(x, c_void_p) for x in (driver.cuLaunchKernel, driver.cuMemsetD8Async)]
    launcher.use_driver((c_void_p * (len(functions) + len(entries)))(*functions, *entries))


def _nvrtc() -> ctypes.CDLL:
    for package in distributions():
        if package.name.startswith("nvidia-cuda-nvrtc"):
            major = package.version.partition(".")[0]
            for file in package.files or ():
                if file.name == f"libnvrtc.so.{major}":
                    return ctypes.CDLL(str(file.locate()))
    raise RuntimeError('the LIF kernel needs NVRTC on a GPU: pip install "jax[cuda13]"')


def _require(code: int) -> None:
    if code:
        raise RuntimeError(f"CUDA could not load the LIF kernel: error {code}")

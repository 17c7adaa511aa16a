"""Loads the LIF kernel's library, which was built from `kernel/` at install time."""

import ctypes
from functools import cache
from pathlib import Path

import jax

KERNEL = Path(__file__).with_name("kernel")


@cache
def library() -> ctypes.CDLL:
    """The build that suits this CPU, with its handlers registered with XLA."""
    if not (KERNEL / "baseline.so").exists():
        raise RuntimeError("jaxspike's LIF kernel has not been built: run `pip install .`")
    loaded = ctypes.CDLL(str(KERNEL / "baseline.so"))
    if loaded.has_avx2():
        loaded = ctypes.CDLL(str(KERNEL / "avx2.so"))
    loaded.bytes_of_block.restype = ctypes.c_longlong
    jax.ffi.register_ffi_target("jaxspike_order", jax.ffi.pycapsule(loaded.order_on_cpu))
    jax.ffi.register_ffi_target("jaxspike_lif", jax.ffi.pycapsule(loaded.lif_on_cpu))
    jax.ffi.register_ffi_target("jaxspike_lif", jax.ffi.pycapsule(loaded.lif_on_gpu), "CUDA")
    jax.ffi.register_ffi_target("jaxspike_fail", jax.ffi.pycapsule(loaded.fail_on_cpu))
    jax.ffi.register_ffi_target("jaxspike_fail", jax.ffi.pycapsule(loaded.fail_on_gpu), "CUDA")
    return loaded

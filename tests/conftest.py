import gc
import os
import runpy
from pathlib import Path

# Most tests spend their time compiling small programs, not running them.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest
from hypothesis import settings

gc.set_threshold(100_000)  # tracing makes many objects, and few cycles
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One for all workers, so that the commands leave the user's own alone."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(autouse=True)
def few_mappings():
    """Each compiled program maps memory. Linux allows 65,530 mappings, and XLA then crashes."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def either_precision(request):
    with jax.enable_x64(request.param):
        yield


@pytest.fixture(scope="session")
def shared():
    folder = os.environ.get("JAXSPIKE_SHARED")
    if not folder:
        pytest.skip("JAXSPIKE_SHARED is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def cuda_loop_turns(shared):
    """An independent count. It registers itself with XLA, which a process can do only once."""
    module = Path(__file__).with_name("cuda_turns.py")
    return runpy.run_path(str(module))["load_counter"](shared)

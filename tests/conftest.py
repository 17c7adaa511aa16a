import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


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

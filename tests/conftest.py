import os

os.environ.setdefault("JAX_PLATFORMS", "cpu")  # before JAX is imported, and for the processes that tests start

import jax
import pytest
from hypothesis import settings
from support import DATA, HIDDEN, quiet_pass

import hy2jax
from hy2jax.execution.runtime import enable_compilation_cache

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """One cache of compiled code for all test processes, apart from the user's own."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if os.environ.get("PYTEST_XDIST_WORKER") else base
    os.environ.setdefault("HY2JAX_CACHE", str(shared / "cache"))
    enable_compilation_cache()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def uniform():
    return hy2jax.open_level1a(DATA / "uniform_l1a.nc")


@pytest.fixture(scope="session")
def _steady():
    granule = quiet_pass()
    return granule, hy2jax.process(granule)


@pytest.fixture
def steady(_steady):
    """A copy, to spoil, of 100 s of unbroken telemetry without speckle."""
    return _steady[0].copy(deep=True)


@pytest.fixture
def steady_product(_steady):
    return _steady[1]


@pytest.fixture(scope="session")
def coastal_pass():
    """Seven simulated minutes over South-East Asia, with speckle and hidden pointing errors."""
    return hy2jax.simulate("HY-2A", HIDDEN, duration_s=420, over=(10, 112), seed=5)

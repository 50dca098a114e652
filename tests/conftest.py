import ctypes
import gc
import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import fiml

WORKER_BYTES = 1.1e9

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# For the workers, which start later: with one for each core, BLAS's own threads would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """The workers share one, so that each shape of model is compiled once."""
    folder = tmp_path_factory.getbasetemp()
    os.environ["FIML_CACHE"] = str((folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "cache")


@pytest.fixture(scope="module", autouse=True)
def bounded_memory():
    """JAX keeps thousands of traces, and glibc keeps what they free. On Linux, a worker that has grown drops both."""
    yield
    status = Path("/proc/self/statm")
    if (
        "jax" in sys.modules
        and status.exists()
        and int(status.read_text().split()[1]) * os.sysconf("SC_PAGESIZE") > WORKER_BYTES
    ):
        sys.modules["jax"].clear_caches()
        gc.collect()
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


@pytest.fixture
def nhanes():
    return fiml.datasets.load("nhanes")


@pytest.fixture
def airquality():
    return fiml.datasets.load("airquality")


@pytest.fixture
def holzinger():
    return fiml.datasets.load("holzinger_holes")

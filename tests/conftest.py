import os

import pytest
from hypothesis import HealthCheck, settings

import fiml

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# For the workers, which start later: with one for each core, BLAS's own threads would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["FIML_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def nhanes():
    return fiml.datasets.load("nhanes")


@pytest.fixture
def airquality():
    return fiml.datasets.load("airquality")


@pytest.fixture
def holzinger():
    return fiml.datasets.load("holzinger_holes")

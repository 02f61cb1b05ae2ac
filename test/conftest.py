import os
import warnings

import pytest
import torch
from botorch.exceptions import OptimizationWarning
from hypothesis import HealthCheck, settings

_COMMON = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", derandomize=True, max_examples=25, **_COMMON)
settings.load_profile("quick")

os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _default_dtype():
    """BayBE's priors set torch's default dtype for the whole process."""
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def limits_expected():
    with warnings.catch_warnings(action="ignore", category=OptimizationWarning):
        yield

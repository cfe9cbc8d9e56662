import os

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

os.environ["MPLBACKEND"] = "agg"
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers keep the cores busy. BLAS threads would wait for each other, and take ten times
    # as long.
    os.environ["OMP_NUM_THREADS"] = "1"  # for the libraries that are yet to be loaded
    threadpool_limits(1)  # for those that a plugin of pytest has loaded
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture
def bcg():
    import pymc_brpl as brpl

    return brpl.datasets.bcg()

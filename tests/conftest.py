import os

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "agg"
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers keep the cores busy. BLAS threads would wait for each other, and take ten times
    # as long. This is read when NumPy is first imported.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture
def bcg():
    import pymc_brpl as brpl

    return brpl.datasets.bcg()

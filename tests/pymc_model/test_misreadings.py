"""Which designs of single rows look like the arms of trials."""

import numpy as np
import pytest

from pymc_brpl._pymc_model.misreadings import _trials


def design(groups, size, column):
    return np.column_stack([np.eye(groups).repeat(size, axis=0), column])


@pytest.mark.parametrize("doses", [[10, 20, 40], [5, 10, 20, 40], [5, 10, 15, 20, 30, 40]])
def test_doses_against_a_control(doses):
    column = np.column_stack([np.zeros(len(doses)), doses]).ravel()
    assert len(_trials(design(len(doses), 2, column))) == len(doses)


def test_regions_with_a_continuous_moderator():
    assert _trials(design(5, 4, np.random.default_rng(0).normal(size=20))) is None

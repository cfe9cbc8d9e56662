"""Errors about counts use the words of counts."""

import numpy as np
import pytest

import pymc_brpl as brpl

FORMULA = "proportion(events_control, n_control) ~ 1"


@pytest.mark.parametrize("cell", [np.nan, "NR"])
@pytest.mark.parametrize("column", ["events_control", "n_control"])
def test_a_bad_count_is_not_called_an_effect(column, cell):
    table = brpl.datasets.catheters().astype({column: object})
    table.loc[0, column] = cell
    with pytest.raises(ValueError, match=f'^The column "{column}" .*"Bach 1996"'):
        brpl.fit(FORMULA, table, labels="trial")


def test_an_undefined_expression_names_its_argument():
    table = brpl.datasets.catheters().assign(zero=0)
    with pytest.raises(ValueError, match=r'^time \("n_control / zero"\) is missing or infinite'):
        brpl.fit("rate(events_control, n_control / zero) ~ 1", table)


@pytest.mark.parametrize("option", [{"correction": 0.5}, {"double_zero": "drop"}])
def test_a_correction_is_said_to_be_needless(option):
    with pytest.raises(TypeError, match=r"effect_sizes.*needs no correction"):
        brpl.fit(FORMULA, brpl.datasets.catheters(), **option)

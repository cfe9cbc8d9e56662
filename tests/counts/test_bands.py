"""The limits of many contrasts at once are those of one contrast at a time."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from pymc_brpl._counts.likelihood.observations import Observations
from pymc_brpl._counts.penalised import CountObjective
from pymc_brpl._counts.penalty.surface import Surface
from pymc_brpl._studies.counts import Counts
from tests.counts.reviews import KINDS, moderated

LIMITS = ["lower", "upper", "prediction_lower", "prediction_upper"]


@pytest.fixture
def walks(monkeypatch):
    """Record how many limits each call of the full search was given."""
    sizes = []
    walk = CountObjective._walk

    def counted(self, part, contrasts, *others):
        sizes.append(len(contrasts))
        return walk(self, part, contrasts, *others)

    monkeypatch.setattr(CountObjective, "_walk", counted)
    return sizes


def assert_same_limits(together, alone):
    length = (alone["upper"] - alone["lower"]).to_numpy()[:, None]
    assert_allclose((together.loc[alone.index] - alone)[LIMITS] / length, 0, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "moderators", "options"),
    [
        (KINDS[0], 1, {}),
        (KINDS[1], 3, {"penalty": "mean"}),
        (KINDS[2], 2, {"penalty": "none"}),
        (KINDS[3], 9, {"tau2": 0.2}),
        (KINDS[2], 1, {"tau2": 0}),
    ],
)
def test_many_rows_need_no_walk_and_agree_with_few(kind, moderators, options, walks):
    formula, table = moderated(kind, 40, moderators)
    fit = brpl.fit(formula, table, **options)
    together = fit.predict(table, prediction="profile")
    assert not walks
    extremes = table.sort_values("x0").iloc[[0, -1]]
    assert_same_limits(together, fit.predict(extremes, prediction="profile"))
    assert walks


def test_a_level_without_events_is_left_to_the_full_search(walks):
    formula, table = moderated("proportion", 30, 1)
    table["level"] = np.arange(30) < 3
    table.loc[table["level"], "a"] = 0
    fit = brpl.fit(f"{formula} + level", table, tau2=0.1)
    together = fit.predict(table, prediction="profile")
    assert walks
    assert_same_limits(together, fit.predict(table.iloc[[0, -1]], prediction="profile"))


def test_the_full_search_takes_few_limits_at_a_time_from_many_studies(walks, monkeypatch):
    monkeypatch.setattr("pymc_brpl._search.least_squares._MAX_CHUNK_FLOATS", 1_000)
    formula, table = moderated("rate", 50, 1)
    brpl.fit(formula, table).predict(table.iloc[:1])
    assert max(walks) == 1_000 // (50 * 2)


def test_normal_priors_enter_the_shared_polynomials():
    counts = Counts("proportion", moderated("proportion", 30, 1)[1][["a", "n1"]].to_numpy())
    design = np.column_stack([np.ones(30), np.linspace(-1, 1, 30)])
    surface = Surface.of(Observations.of(counts), design, "median")
    objective = CountObjective(replace(surface, normal=(5 * np.eye(2), np.array([-10, 1]))), 0.2)
    part = objective.at(np.zeros((1, 0)))
    (rises,) = objective.nearby_rises(part, design, np.array([3.84]), False)
    walked = objective.farthest(part.take(np.zeros(30, int)), design, np.full(30, 3.84), False)
    assert_allclose(rises, walked - design @ part.beta[0], rtol=1e-5)

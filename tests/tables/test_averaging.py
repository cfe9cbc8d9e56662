"""The mean rows behind `means`, against encoding every row at every setting."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_brpl as brpl
from pymc_brpl._tables import averaging
from pymc_brpl._tables.formula import Side


def table(rows=60, levels=3):
    random = np.random.default_rng(rows)
    columns = {
        "yi": random.normal(size=rows),
        "x": random.uniform(1, 5, rows),
        "year of trial": random.integers(1980, 2020, rows),
        "g": [f"level {i % levels}" for i in range(rows)],
        "k": random.integers(3, size=rows),
        "flag": random.random(rows) < 0.4,
    }
    return pd.DataFrame(columns).assign(vi=0.1)


@pytest.mark.parametrize(
    "moderators",
    [
        "g + x",
        "0 + g + g:x",
        "g * C(k, contr.sum) * center(x)",
        "g * bs(x, df=4) + flag",
        "g * (`year of trial` + I(`year of trial`**2)) + x",
        "g + flag + I(flag * x) + I((g == 'level 1') * np.log(x))",
        ["g", "x", "flag"],
        ["x", "flag"],
    ],
)
def test_a_few_rows_stand_in_for_all(moderators):
    if isinstance(moderators, str):
        fit = brpl.fit(f"yi ~ {moderators}", table(), variance="vi")
    else:
        fit = brpl.fit(table()["yi"], variance=table()["vi"], moderators=table()[moderators])
    encoding = fit._studies.encoding
    fitted, side = encoding.moderators, encoding._side()
    _, spec = side.evaluate(fitted)
    for names in fitted.columns[:1], fitted.columns[-1:], fitted.columns[:2]:
        settings = fitted.loc[[7, 2], names]
        every = pd.concat(fitted.assign(**row) for row in settings.to_dict("records"))
        expected = side.evaluate(every.reset_index(drop=True), spec)[0].reshape(2, 60, -1).mean(1)
        assert_allclose(averaging.mean_rows(encoding, settings), expected, rtol=1e-11, atol=1e-12)


def test_the_work_of_encoding_does_not_grow_with_the_levels(monkeypatch):
    fits = [brpl.fit("yi ~ g * x", table(200, levels), variance="vi") for levels in (3, 30)]
    evaluate, sizes = Side.evaluate, []

    def counted(side, frame, spec=None):
        sizes[-1].append(len(frame))
        return evaluate(side, frame, spec)

    monkeypatch.setattr(Side, "evaluate", counted)
    for fit in fits:
        sizes.append([])
        fit.means("g")
    assert len(sizes[0]) == len(sizes[1])
    assert max(sizes[1]) < 2 * 200


@pytest.mark.parametrize(
    ("term", "message"),
    [("I(x - x.mean())", "all rows at once"), ("np.log(x - 2 * flag)", "has no value")],
)
def test_a_formula_without_a_mean_is_refused(term, message):
    data = table().assign(x=lambda rows: rows["x"] + 2 * rows["flag"])
    with pytest.raises(ValueError, match=message):
        brpl.fit(f"yi ~ flag + {term}", data, variance="vi").means("flag")

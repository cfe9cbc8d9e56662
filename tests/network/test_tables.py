"""The tables, the display and the pickle of a Network."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import pymc_brpl as brpl
from pymc_brpl import _progress
from tests.network import networks
from tests.network.networks import MEANS, ODDS, published


@pytest.fixture(scope="module")
def smoking():
    return brpl.fit_network(ODDS, brpl.datasets.smoking(), reference="no contact")


def arms_of(*studies):
    return networks.arms_of(studies, np.random.default_rng(0))


def test_the_default_reference_is_in_most_studies():
    assert published("diabetes").reference == "placebo"


def assert_league_shows(net, **options):
    league, table = net.league(**options), net.comparisons(**options)
    assert league.index.tolist() == league.columns.tolist() == net.treatments
    null = 1 if options.get("scale") else 0
    for pair, row in table.iterrows():
        shown = np.array(
            re.fullmatch(r"(\S+) \((\S+) to (\S+)\)", league.loc[pair]).groups(), float
        )
        right = row[["estimate", "lower", "upper"]].to_numpy(float)
        assert np.array_equal(np.sign(shown[1:] - null), np.sign(right[1:] - null))
        if null:
            np.testing.assert_allclose(shown, right, rtol=0.05)
        else:
            np.testing.assert_allclose(shown, right, rtol=0, atol=table["se"].median() / 20)


def test_the_league_shows_each_row_against_each_column(smoking):
    assert smoking.league(0.9).index.name == "row versus column (90% CI)"
    assert_league_shows(smoking, scale="ratio", level=0.9, method="wald")
    assert_league_shows(published("copd"), scale="ratio")
    pvalue = smoking.summary().loc["self-help", "pvalue"]
    assert_league_shows(smoking, scale="ratio", level=1 - 1.001 * pvalue)


@pytest.mark.parametrize("unit", [1e-30, 1e-4, 1, 1e4, 1e30])
def test_the_league_in_any_units(unit):
    table = arms_of("ABC", "AB", "BC", "AC")
    table[["mean", "sd"]] *= unit
    assert_league_shows(brpl.fit_network(MEANS, table))


def test_the_ranking(smoking):
    table = smoking.ranking(better="lower")
    assert table.index[0] == "no contact"
    assert table["rank"].tolist() == [1, 2, 3, 4]
    tied = arms_of("ABC").assign(mean=[1.0, 2, 2], se=0.5)
    net = brpl.fit_network("mean ~ treatment", tied, se="se", tau2=0)
    assert net.ranking("higher")["rank"].to_dict() == {"B": 1, "C": 1, "A": 3}
    level = arms_of("ABC", "AB", "BC", "AC", "AB").assign(mean=1.0, se=0.2)
    net = brpl.fit_network("mean ~ treatment", level, se="se")
    assert net.ranking("lower")["rank"].tolist() == [1, 1, 1]
    with pytest.raises(TypeError, match="better"):
        smoking.ranking()
    with pytest.raises(ValueError, match='Did you mean "higher"'):
        smoking.ranking("high")


@pytest.mark.parametrize("name", ["summary", "comparisons", "splits", "leave_one_out"])
def test_every_table_takes_level_method_and_scale(name):
    net = brpl.fit_network(MEANS, arms_of("ABC", "AB", "BC", "AC"))
    plain = getattr(net, name)(0.8, method="wald")
    ratios = getattr(net, name)(0.8, method="wald", scale="ratio")
    if plain.columns.nlevels > 1:
        first = plain.columns[0][0]
        plain, ratios = plain[first], ratios[first]
    if name == "summary":
        assert plain.loc["tau2"].equals(ratios.loc["tau2"])
        plain, ratios = plain.drop("tau2"), ratios.drop("tau2")
    np.testing.assert_allclose(
        plain["upper"], plain["estimate"] + 1.2815516 * plain["se"], atol=1e-6
    )
    limits = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(ratios[limits], np.exp(plain[limits]))
    assert ratios[["se", "pvalue"]].equals(plain[["se", "pvalue"]])


def test_calibration_changes_nothing_if_tau2_is_fixed():
    net = published("diabetes", tau2=0)
    np.testing.assert_array_equal(net.summary(method="calibrated"), net.summary())


def test_options_that_do_not_suit(smoking):
    with pytest.raises(ValueError, match="is not for networks"):
        smoking.summary(method="robust")
    with pytest.raises(ValueError, match='only other scale is "ratio"'):
        smoking.league(scale="proportion")
    with pytest.raises(ValueError, match="hedges_g is not one"):
        published("diabetes, standardised").summary(scale="ratio")
    with pytest.raises(ValueError, match=r"level=0\.95"):
        smoking.splits(95)
    large = brpl.fit_network(MEANS, arms_of(*["ABCDEFGHIJKLMNOP"] * 67))
    with pytest.raises(ValueError, match="at most 1,000 studies") as caught:
        large.summary(method="calibrated")
    assert "1,005" not in str(caught.value)


def test_a_star_has_nothing_to_test():
    net = brpl.fit_network(MEANS, arms_of("AB", "AB", "AC", "ADE"))
    with pytest.raises(ValueError, match="no loop"):
        net.inconsistency()
    assert "Inconsistency cannot be tested" in repr(net)
    assert net.splits(scale="ratio")["difference"].shape == (0, 5)
    between = net.heterogeneity().loc["Q between designs"]
    assert between[["estimate", "df"]].tolist() == [0, 0]
    assert np.isnan(between["pvalue"])


def test_leave_one_out_is_the_fit_of_the_other_studies():
    table = arms_of("ABC", "AB", "BC", "AC", "CD", "BE", "EF", "EF")
    net = brpl.fit_network(MEANS, table, reference="B", penalty="mean")
    with pytest.warns(UserWarning, match='Without "trial 4", "trial 5", the network is disc'):
        found = net.leave_one_out(0.9)
    assert found.index.tolist() == table["study"].unique().tolist()
    status = found.pop("status")
    assert status["trial 4"] == 'disconnected from the reference: "D"'
    assert status["trial 5"] == 'disconnected from the reference: "E", "F"'
    assert set(status.drop(["trial 4", "trial 5"])) == {"ok"}
    assert found.loc["trial 5"].isna().all()
    for label, row in found.drop("trial 5").iterrows():
        rest = brpl.fit_network(
            MEANS, table[table["study"] != label], reference="B", penalty="mean"
        )
        np.testing.assert_allclose(row.dropna(), np.ravel(rest.summary(0.9)), rtol=1e-6, atol=1e-9)


def test_leave_one_out_with_one_residual_degree_of_freedom():
    with pytest.warns(UserWarning, match="tau2 has no estimate"):
        found = brpl.fit_network(MEANS, arms_of("AB", "BC", "AC")).leave_one_out()
    assert set(found.pop("status")) == {"unidentified: tau2"}
    assert found.isna().all(axis=None)


def test_printing_counts_studies_and_not_rows(smoking):
    text = repr(smoking)
    assert "(24 studies, 4 treatments, 8 designs)" in text
    assert 'compared with "no contact"' in text
    assert not re.search(r"\b(26|50)\b", text)
    for name, estimate in smoking.summary()["estimate"].items():
        assert re.search(f"{name} +{estimate:.4g}", text)


def test_names_stay_text_in_html():
    table = arms_of("ABA", "AB", "BC").replace({"A": "<b>$a$", "B": "b & <i>", "trial 0": "<img>"})
    net = brpl.fit_network(MEANS, table, reference="<b>$a$")
    for page in net._repr_html_(), net.league()._repr_html_():
        assert "&lt;b&gt;$a$" in page
        assert "b &amp; &lt;i&gt;" in page
        assert "<img>" not in page


class Plain(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.startswith("numpy") or (module, name) == ("pymc_brpl.network", "Network")
        return super().find_class(module, name)


@pytest.mark.parametrize("options", [{}, {"tau2": 0.1}, {"penalty": "none"}])
def test_a_pickle_has_only_built_in_types_and_arrays(options):
    table = brpl.datasets.smoking().astype({"treatment": "category"})
    table["study"] = pd.factorize(table["study"])[0]
    net = brpl.fit_network(ODDS, table, reference="self-help", **options)
    text = repr(net)
    table["events"] = 0
    again = Plain(io.BytesIO(pickle.dumps(net))).load()
    assert (again.tau2, repr(again)) == (net.tau2, text)
    pd.testing.assert_frame_equal(again.splits(), net.splits())


def test_a_pickle_of_a_later_format_is_refused(smoking):
    state = smoking.__getstate__()
    assert state["format"] == 5
    with pytest.raises(ValueError, match="Network was stored in format 99"):
        object.__new__(brpl.Network).__setstate__(state | {"format": 99})


@pytest.mark.parametrize("shown", [True, False])
def test_long_work_shows_progress(shown, monkeypatch, capsys):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(_progress, "DELAY", 0)
    net = brpl.fit_network(MEANS, arms_of("ABC", "AB", "BC", "AC"), progressbar=shown)
    for name in "splits", "leave_one_out", "league":
        getattr(net, name)()
        assert (f"{name}: " in capsys.readouterr().err) == shown

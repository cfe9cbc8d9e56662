"""Pinned results, and the studies that they belong to. See data/README.md for their sources."""

import functools
import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_brpl as brpl

DATA = Path(__file__).parent / "data"
PENALTIES = ["none", "mean", "median"]
REFERENCE = json.loads((DATA / "reference.json").read_text())
HARD = json.loads((DATA / "hard_cases.json").read_text())
METAFOR = json.loads((DATA / "metafor.json").read_text())
MULTILEVEL = json.loads((DATA / "multilevel.json").read_text())
CORRELATED = json.loads((DATA / "correlated.json").read_text())
PEERS = json.loads((DATA / "multilevel_peers.json").read_text())


def multilevel_arguments(name):
    """Give the formula, the table and the keywords of a case."""
    case = (MULTILEVEL | CORRELATED)[name]
    table, keywords = pd.DataFrame(case["table"]), {"variance": "vi"}
    if above := case.get("covariance"):
        keywords["variance"] = matrix = np.diag(table["vi"])
        matrix[above["row"], above["column"]] = matrix[above["column"], above["row"]] = above[
            "value"
        ]
    if case.get("correlation"):
        keywords["correlation"] = {
            key: pd.DataFrame(each["matrix"], each["levels"], each["levels"])
            for key, each in case["correlation"].items()
        }
    if "formula" in case:
        return case["formula"], table, keywords
    terms = "".join(f" + ({effects} | {grouping})" for effects, grouping in case["terms"])
    return f"yi ~ {case['fixed']}{terms}", table, keywords


@functools.cache
def fit_multilevel(name, penalty="median"):
    formula, table, keywords = multilevel_arguments(name)
    return brpl.fit(formula, table, penalty=penalty, **keywords)


def fit_calendars(formula="yi ~ 1 + (1 | district)", **arguments):
    return brpl.fit(formula, brpl.datasets.school_calendars(), variance="vi", **arguments)


def five_studies():
    """The synthetic stand-in for the paper's five cocoa trials."""
    return pd.read_csv(DATA / "five_studies.csv")


def fit_reference(name, penalty="median"):
    source, formula = name.split(": ")
    table = five_studies() if source == "five_studies" else getattr(brpl.datasets, source)()
    return brpl.fit(formula, table, variance="variance", penalty=penalty)


def hard_arguments(name):
    return {key: HARD[name][key] for key in ("effect", "variance", "moderators")}


def fit_metafor(name, penalty):
    case = METAFOR["models"][name]
    return brpl.fit(
        case["effect"],
        variance=case["variance"],
        moderators=case["design"],
        intercept=False,
        penalty=penalty,
    )


def fit_bcg(formula="log_rr ~ latitude", **arguments):
    table = brpl.datasets.bcg()
    return brpl.fit(formula, table, variance="variance", labels="trial", **arguments)


def bcg_arrays():
    table = brpl.datasets.bcg()
    design = np.column_stack([np.ones(13), table["latitude"]])
    return table["log_rr"].to_numpy(copy=True), table["variance"].to_numpy(copy=True), design


@contextmanager
def pieces_allowed():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The confidence set of")
        yield


def assert_within(actual, expected, room):
    """Assert |actual - expected| <= room, which may differ between elements."""
    error = np.abs(np.asarray(actual, float) - np.asarray(expected, float))
    assert np.all(error <= room), f"{actual} differs from {expected} by {error}, over {room}"

"""The fits of data/reporting.R, and what metafor and clubSandwich give for them."""

import functools
import json

import pymc_brpl as brpl
from tests import cases

PINNED = json.loads((cases.DATA / "reporting.json").read_text())
CALENDARS = brpl.datasets.school_calendars().eval("time = year - 1990")
ASSINK = "assink2016, correlated errors"


@functools.cache
def fit(name):
    if name == "bcg":
        return cases.fit_bcg("log_rr ~ allocation + latitude", penalty="mean")
    if name == "berkey":
        return cases.fit_multilevel("berkey1998", "mean")
    if name == "assink":
        _, table, known = cases.multilevel_arguments(ASSINK)
        return brpl.fit("yi ~ I(deltype == 'overt') + (1 | study)", table, penalty="mean", **known)
    formula = "yi ~ time" + " + (1 | district)" * (name == "districts")
    tau2 = 0 if name == "common" else None
    return brpl.fit(formula, CALENDARS, variance="vi", penalty="mean", tau2=tau2)

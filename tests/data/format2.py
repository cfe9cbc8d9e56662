"""Store pickles of format 2, the numbers that they gave, and the public signatures of the time.

Run once under each major version of PyMC, from the root of a checkout of commit 7b18a61 into whose
tests/data this file has been copied:

    PYTENSOR_FLAGS=traceback__limit=0 python -m tests.data.format2

tests/storage/test_released.py puts the same questions to today's code.
"""

import pickle
import subprocess
import warnings
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm

import pymc_brpl as brpl
from tests import cases
from tests.data import released
from tests.pymc_model import spellings

RELEASE = "7b18a61"
SCHOOLS = brpl.datasets.school_calendars()


def with_data():
    x, a = pm.Data("x", spellings.X.copy()), pm.Data("a", spellings.A.copy())
    u = pm.Normal("u", 0, spellings.sd("s1"), shape=8)
    spellings.rows(spellings.mu() + pm.Normal("b", 0, 5) * x + u[a])


def laplace_prior():
    u = pm.Normal("u", 0, spellings.sd("s1"), shape=8)
    spellings.rows(spellings.mu() + pm.Laplace("b", 0, 0.5) * spellings.X + u[spellings.A])


# Each builder, and whether its fit honours the priors.
OWN = {
    "schools": (spellings.with_a_new_school, False),
    "schools_priors": (spellings.ONE_VARIANCE["non-centred"], True),
    "nested": (spellings.nested_centred, False),
    "nested_priors": (spellings.nested_non_centred, True),
    "slopes": (spellings.lkj_centred, False),
    "slopes_priors": (spellings.covariance_by_hand, True),
    "marginal": (spellings.nested_marginal, False),
    "data": (with_data, False),
    "laplace_prior": (laplace_prior, True),
}
FORMULAS = ["calendars", "outcomes", "related", "common"]
MODELS = ["calendars_model", "outcomes_model", "slopes_model", "crossed_model", "data_model"]


def penalised(build):
    with pm.Model() as model:
        build()
        brpl.add_penalty()
    return model


def objects():
    """Make one of everything that format 2 added."""
    districts = SCHOOLS["district"].unique()
    gaps = np.abs(np.arange(11) - np.arange(11)[:, None])
    related = {"district": pd.DataFrame(0.5**gaps, districts, districts)}
    formula, table, keywords = cases.multilevel_arguments("berkey1998")
    calendars = cases.fit_calendars("yi ~ year + (1 | district)")
    return {name: brpl.find_map(penalised(b), priors=p) for name, (b, p) in OWN.items()} | {
        "calendars": calendars,
        "outcomes": brpl.fit(formula, table, **keywords),
        "related": cases.fit_calendars(correlation=related, penalty="mean"),
        "common": cases.fit_calendars("yi ~ year", tau2=0),
        "calendars_model": brpl.meta_regression("yi ~ (1 | district)", SCHOOLS, variance="vi"),
        "outcomes_model": brpl.meta_regression(formula, table, **keywords),
        "slopes_model": penalised(spellings.lkj_non_centred),
        "crossed_model": penalised(spellings.crossed_indexed),
        "data_model": penalised(with_data),
        "simulation": calendars.simulate(20, random_seed=1),
        "test": calendars.test("year", method="robust"),
    }


def of_fit(fit, name):
    answers = {"params": fit.params, "se": fit.se, "penalty": fit.penalty}
    if name == "laplace_prior":  # its intervals take long
        return answers | {"test": released.of_other(fit.test("b"))}
    answers["summary"] = fit.summary()
    if name not in ("marginal", "common"):
        answers["random_effects"] = fit.random_effects()
    if name in FORMULAS:
        answers |= {"predict": fit.predict(), "study_effects": fit.study_effects()}
    return answers


def of_model(model):
    """Ask for the logp near the initial point, and for the maximum."""
    point = model.initial_point(random_seed=0)
    point = {k: v + 0.3 * np.cos(np.arange(v.size)).reshape(v.shape) for k, v in point.items()}
    logp = model.compile_logp(mode="FAST_COMPILE")
    answers = {"logp": float(logp(point)), "params": brpl.find_map(model, priors=False).params}
    if "x" in model.named_vars:
        pm.set_data({"x": spellings.X**2, "a": spellings.A[::-1].copy()}, model=model)
        answers["logp on other data"] = float(logp(point))
    return answers


def main():
    checkout = Path(brpl.__file__).parents[1]
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=checkout, text=True)
    if not commit.startswith(RELEASE):
        raise SystemExit(f"pymc_brpl is not the release. Run this in a checkout of {RELEASE}.")
    warnings.filterwarnings("ignore", "The model has priors|The robust")
    files, answers = {}, {}
    for name, thing in objects().items():
        files[f"{name}.pickle"] = (cloudpickle if name in MODELS else pickle).dumps(thing)
        if isinstance(thing, brpl.Fit):
            answers[name] = {"fit": of_fit(thing, name)}
        elif name in MODELS:
            answers[name] = {"model": of_model(thing)}
        else:
            answers[name] = {"other": released.of_other(thing)}
    # A function that is pickled by value names its file, which is blanked to the same length.
    path = pm.distributions.continuous.__file__.encode()
    files = {name: content.replace(path, b"_" * len(path)) for name, content in files.items()}
    released.store("format2", files, answers)


if __name__ == "__main__":
    main()

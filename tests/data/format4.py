"""Store pickles of format 4, the numbers that they gave, and the public signatures of the time.

Run once under each major version of PyMC, from the root of a checkout of commit d80c1c5 into whose
tests/data this file has been copied:

    PYTENSOR_FLAGS=traceback__limit=0 python -m tests.data.format4

tests/storage/test_released.py puts the same questions to today's code.
"""

import pickle
import subprocess
import warnings
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm

import pymc_brpl as brpl
from tests.data import format3, released
from tests.pymc_model import counted

RELEASE = "d80c1c5"
CATHETERS = brpl.datasets.catheters()
ARMS = "events_treated, n_treated, events_control, n_control"

# What format 4 added to format 3: fits of counts, from formulas and from users' models.
COUNTS = {
    "odds_ratio": (f"odds_ratio({ARMS}) ~ 1", {}),
    "rate_ratio": (f"rate_ratio({ARMS}) ~ 1", {"penalty": "mean"}),
    "proportion": ("proportion(events_control, n_control) ~ I(year - 2000)", {}),
    "rate": ("rate(events_control, n_control) ~ 1", {"penalty": "none"}),
    "common_odds_ratio": (f"odds_ratio({ARMS}) ~ 1", {"tau2": 0}),
}
OWN = {
    "own_proportion": ("inverse_logit_with_a_moderator", False),
    "own_priors": ("logit_p", True),
    "own_arms": ("free_baselines", False),
}
FORMULAS = [*COUNTS, "categories", "outcomes"]
MODELS = ["odds_ratio_model", "rate_model", "own_proportion_model", "own_arms_model"]


def own(spelling):
    with counted.SPELLINGS[spelling].model() as model:
        brpl.add_penalty()
    return model


def objects():
    """Make what format 4 added, and one of each kind of earlier result."""
    earlier = format3.objects()
    kept = ["categories", "outcomes", "deterministic", "slopes_priors", "test"]
    fits = {n: brpl.fit(f, CATHETERS, labels="trial", **more) for n, (f, more) in COUNTS.items()}
    fits |= {name: brpl.find_map(own(s), priors=priors) for name, (s, priors) in OWN.items()}
    return {name: earlier[name] for name in kept} | {
        **fits,
        "odds_ratio_model": brpl.meta_regression(COUNTS["odds_ratio"][0], CATHETERS),
        "rate_model": brpl.meta_regression(COUNTS["rate"][0], CATHETERS, penalty="mean"),
        "own_proportion_model": own("inverse_logit_with_a_moderator"),
        "own_arms_model": own("free_baselines"),
        "simulation": fits["odds_ratio"].simulate(4, random_seed=1),
        "two_step": brpl.two_step("log_rr ~ latitude", format3.SORTED, variance="variance"),
    }


def of_fit(fit, name):
    if name not in COUNTS | OWN:
        return format3.of_fit(fit, name)
    answers = {"params": fit.params, "se": fit.se, "penalty": fit.penalty}
    answers |= {"summary": fit.summary(), "heterogeneity": fit.heterogeneity()}
    return answers | {"study_effects": fit.study_effects()}


def of_model(model):
    """Ask for the logp near the initial point, and for the maximum; then for other counts' logp."""
    point = model.initial_point(random_seed=0)
    point = {k: v + 0.3 * np.cos(np.arange(v.size)).reshape(v.shape) for k, v in point.items()}
    logp = model.compile_logp(mode="FAST_COMPILE")
    answers = {"logp": float(logp(point)), "params": brpl.find_map(model, priors=False).params}
    if "a" in model.named_vars:
        pm.set_data({"a": counted.OTHERS["a"].to_numpy()}, model=model)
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
    released.store("format4", files, answers)


if __name__ == "__main__":
    main()

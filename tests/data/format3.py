"""Store pickles of format 3, the numbers that they gave, and the public signatures of the time.

Run once under each major version of PyMC, from the root of a checkout of commit ace6ec7 into whose
tests/data this file has been copied:

    PYTENSOR_FLAGS=traceback__limit=0 python -m tests.data.format3

tests/storage/test_released.py puts the same questions to today's code.
"""

import pickle
import subprocess
import warnings
from pathlib import Path

import cloudpickle
import pymc as pm

import pymc_brpl as brpl
from tests.data import format2, released
from tests.pymc_model import spellings

RELEASE = "ace6ec7"
SORTED = brpl.datasets.bcg().sort_values("year")
BY_SIZE = format2.SCHOOLS.sort_values("vi")


def with_a_deterministic():
    slope = pm.Normal("b", 0, 5)
    pm.Deterministic("ratio", pm.math.exp(slope))
    u = pm.Normal("u", 0, spellings.sd("s1"), shape=8)
    spellings.rows(spellings.mu() + slope * spellings.X + u[spellings.A])


# What format 3 added to format 2: each object, and a question that needs the addition.
FITS = {
    "sorted": lambda fit: fit.subgroups(SORTED["allocation"].sort_index()),
    "sorted_clusters": lambda fit: fit.summary(
        method="robust", cluster=BY_SIZE["district"].sort_index()
    ),
    "categories": lambda fit: fit.means("allocation", versus="random"),
    "deterministic": lambda fit: fit.derived("ratio", null=1),
}
FORMULAS = [*format2.FORMULAS, "sorted", "sorted_clusters", "categories"]
MODELS = [*format2.MODELS, "simple_model", "schools_model"]


def objects():
    """Make one of everything that a user could have stored."""
    arguments = {"variance": "variance", "labels": "trial"}
    return format2.objects() | {
        "sorted": brpl.fit("log_rr ~ 1", SORTED, **arguments),
        "sorted_clusters": brpl.fit("yi ~ (1 | district)", BY_SIZE, variance="vi"),
        "categories": brpl.fit("log_rr ~ allocation + latitude", SORTED, **arguments),
        "deterministic": brpl.find_map(format2.penalised(with_a_deterministic), priors=False),
        "simple_model": brpl.meta_regression("log_rr ~ latitude", SORTED, **arguments),
        "schools_model": format2.penalised(spellings.with_a_new_school),
    }


def of_fit(fit, name):
    if name not in FITS:
        return format2.of_fit(fit, name)
    answers = {"params": fit.params, "se": fit.se, "penalty": fit.penalty}
    return answers | {"summary": fit.summary(), "asked": FITS[name](fit)}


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
            answers[name] = {"model": format2.of_model(thing)}
        else:
            answers[name] = {"other": released.of_other(thing)}
    # A function that is pickled by value names its file, which is blanked to the same length.
    path = pm.distributions.continuous.__file__.encode()
    files = {name: content.replace(path, b"_" * len(path)) for name, content in files.items()}
    released.store("format3", files, answers)


if __name__ == "__main__":
    main()

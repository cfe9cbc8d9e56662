"""Store pickles of format 1, the numbers that they gave, and the public signatures of the time.

Run once under each major version of PyMC, with a checkout of commit cbe4f39:

    PYTENSOR_FLAGS=traceback__limit=0 PYTHONPATH=<the checkout> python tests/data/released.py

The flag keeps the machine's file paths out of the graphs. tests/storage/test_released.py puts the
same questions to today's code, so only public names are used here.
"""

import importlib
import importlib.metadata
import inspect
import io
import json
import pickle
import subprocess
import tarfile
import warnings
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_brpl as brpl

RELEASE = "cbe4f39"
BCG = brpl.datasets.bcg()
Y, V, X = (BCG[name].to_numpy(dtype=float) for name in ("log_rr", "variance", "latitude"))
FORMULA = "log_rr ~ allocation + center(year)"
LINES = pd.DataFrame({"a": 1.0, "b": [50.0]})
# What the release refused; and under a coefficient's prior, a second interval, which is slow.
UNASKED = {
    "unequal_loadings": ("predict", "heterogeneity", "study_effects"),
    "normal_prior": ("confint",),
    "laplace_prior": ("confint", "predict"),
}


def versions():
    """Give what decides whether a pickled graph opens."""
    return {name: importlib.metadata.version(name) for name in ("pymc", "pytensor")}


def line(slope, spread):
    pm.Normal("y", pm.Flat("a") + slope * X, pt.sqrt(V + spread), observed=Y)
    brpl.add_penalty()


def flat():
    line(pm.Flat("b"), pm.HalfFlat("tau") ** 2)


def prior_on_tau():
    line(pm.Flat("b"), pm.HalfNormal("tau", 0.3) ** 2)


def normal_prior():
    line(pm.Normal("b", 0, 0.02), pm.HalfFlat("tau2"))


def laplace_prior():
    line(pm.Laplace("b", 0, 0.01), pm.HalfFlat("tau2"))


def unequal_loadings():
    line(pm.Flat("b"), np.linspace(0.5, 2, 13) * pm.HalfFlat("tau2"))


def shared_data():
    pm.modelcontext(None).add_coord("trial", BCG["trial"])
    given = {"effect": Y, "variance": V, "latitude": X}
    y, v, x = (pm.Data(name, values.copy(), dims="trial") for name, values in given.items())
    sigma = pt.sqrt(v + pm.HalfNormal("tau", 1) ** 2)
    pm.Normal("y", pm.Flat("a") + pm.Flat("b") * x, sigma, observed=y, dims="trial")
    brpl.add_penalty()


def penalty_by_hand():
    tau2 = pt.exp(pm.Flat("log_tau2"))
    pm.Normal("y", pm.Flat("a") + pm.Flat("b") * X, pt.sqrt(V + tau2), observed=Y)
    pm.Potential("penalty", brpl.log_penalty(tau2, V, np.column_stack([np.ones(13), X]), "mean"))


OWN = [flat, prior_on_tau, normal_prior, laplace_prior, unequal_loadings, shared_data]
OWN += [penalty_by_hand]


def own_fit(build):
    with pm.Model():
        build()
        return brpl.find_map()


def objects():
    """Make one of everything that a user could have stored."""
    gaps = BCG.assign(year=BCG["year"].mask(BCG.index == 2))
    arguments = {"variance": "variance", "labels": "trial", "missing": "drop"}
    formula = brpl.fit(FORMULA, gaps, **arguments)
    return {build.__name__: own_fit(build) for build in OWN} | {
        "formula": formula,
        "find_map": brpl.find_map(brpl.meta_regression(FORMULA, gaps, **arguments)),
        "model": brpl.meta_regression(FORMULA, gaps, **arguments),
        "simulation": brpl.simulate(beta=0.5, tau2=0.1, variance=V, n=20, random_seed=1),
        "two_step": brpl.two_step(FORMULA, gaps, **arguments),
        "test": formula.test({"center(year)": 0}, method="bootstrap", n=99, random_seed=1),
    }


def estimates(fit):
    """Ask what needs no graph."""
    return {"params": fit.params, "se": fit.se, "tau2": fit.tau2, "penalty": fit.penalty}


def of_fit(fit, name):
    first, last, dispersion = fit.params.index[[0, -2, -1]]
    questions = {
        "summary": fit.summary,
        "confint": lambda: fit.confint(0.9, alternative="less"),
        "wald": lambda: fit.confint(method="wald"),
        "test": lambda: of_other(fit.test({first: 0, last: 0})),
        "profile": lambda: fit.profile(dispersion, [0.05, 0.5]),
        "predict": lambda: fit.predict(LINES if "b" in fit.params else BCG[:2]),
        "heterogeneity": fit.heterogeneity,
        "study_effects": fit.study_effects,
    }
    asked = {key: ask() for key, ask in questions.items() if key not in UNASKED.get(name, ())}
    return estimates(fit) | asked


def of_model(model):
    """Ask for the model's maximum, and again on other data if it has any. This changes them."""
    fit = brpl.find_map(model)
    answers = estimates(fit) | {"names": sorted(model.named_vars)}
    if "beta" in model.named_vars:  # only the table's encoding makes sense of these rows
        answers["predict"] = fit.predict(BCG[:2])
    if "variance" in model.named_vars:
        pm.set_data({"variance": 2 * model["variance"].get_value()}, model=model)
        answers["doubled variances"] = brpl.find_map(model).params
    return answers


def of_other(thing):
    if isinstance(thing, brpl.inference.HypothesisTest):
        return {name: getattr(thing, name) for name in ("statistic", "df", "pvalue", "mcse")}
    if hasattr(thing, "iterations"):
        return {"params": thing.params, "iterations": thing.iterations}
    return {name: getattr(thing, name) for name in ("n", "level", "truth", "estimates")} | {
        "summary": thing.summary(),
        "pvalues": thing.pvalues("less")[::50],
        "power": thing.power(),
    }


def plain(value):
    """Turn answers into JSON's types, with a table as its columns and their row labels."""
    if isinstance(value, pd.DataFrame):
        return {str(name): plain(column) for name, column in value.items()}
    if isinstance(value, pd.Series):
        return {"index": [str(label) for label in value.index], "values": value.tolist()}
    if isinstance(value, dict):
        return {name: plain(part) for name, part in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def parameters(function):
    """List each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def interface():
    """Map each public path to its parameters, or to None if it is not a function."""
    package = Path(brpl.__file__).parent
    files = [path.relative_to(package.parent).with_suffix("") for path in package.rglob("*.py")]
    names = [".".join(file.parts).removesuffix(".__init__") for file in files]
    found = {}
    for name in sorted(name for name in names if "._" not in name):
        module = importlib.import_module(name)
        # The plots' modules have no __all__.
        ours = [key for key in vars(module) if key in brpl.__all__ and key.startswith("plot_")]
        for key in getattr(module, "__all__", ours):
            value = found[f"{name}:{key}"] = getattr(module, key)
            if inspect.isclass(value):
                members = {m: getattr(value, m) for m in dir(value) if not m.startswith("_")}
                found |= {f"{name}:{key}.{m}": member for m, member in members.items()}
    return {path: parameters(f) if inspect.isfunction(f) else None for path, f in found.items()}


def store(stem, files, answers):
    """Write the pickles with their answers, and the interface, beside this file."""
    here = Path(__file__).parent
    files["answers.json"] = json.dumps(plain(answers)).encode()
    files["versions.json"] = json.dumps(versions()).encode()
    major = pm.__version__.partition(".")[0]
    with tarfile.open(here / f"{stem}-pymc{major}.tar.xz", "w:xz") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    rows = [f" {json.dumps(path)}: {json.dumps(value)}" for path, value in interface().items()]
    (here / f"{stem}.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")


def main():
    checkout = Path(brpl.__file__).parents[1]
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=checkout, text=True)
    if not commit.startswith(RELEASE):
        raise SystemExit(f"pymc_brpl is not the release. Put a checkout of {RELEASE} on the path.")
    warnings.filterwarnings("ignore", "The model has priors|Dropped for missing")
    files, answers = {}, {}
    for name, thing in objects().items():
        is_model = isinstance(thing, pm.Model)
        files[f"{name}.pickle"] = (cloudpickle if is_model else pickle).dumps(thing)
        if isinstance(thing, brpl.Fit):
            answers[name] = {"fit": of_fit(thing, name), "model": of_model(thing.model)}
        else:
            answers[name] = {"model": of_model(thing)} if is_model else {"other": of_other(thing)}
    store("format1", files, answers)


if __name__ == "__main__":
    main()

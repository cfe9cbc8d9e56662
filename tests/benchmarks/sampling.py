"""The processor time of `pm.sample` with the penalty and without, each from empty caches."""

import argparse
import functools
import os
import tempfile

import numpy as np
import pandas as pd
import pymc as pm

import pymc_brpl as brpl
from tests.benchmarks import measure

DRAWS = 1000  # shared among the chains, after as many for tuning
SETTINGS = {"cores": 1, "random_seed": 0, "progressbar": False}
RUN = "from tests.benchmarks import sampling; sampling.run(*{!r})"


def grouped(rows, count):
    random = np.random.default_rng(0)
    g, x = np.sort(random.permutation(rows) % count), random.normal(size=rows)
    u = 0.5 * random.normal(size=(count, 2))
    return g, x, 1 + u[g, 0] + (u[g, 1] - 0.6) * x + 0.7 * random.normal(size=rows)


def varying(rows, count, effects, penalised):
    g, x, y = grouped(rows, count)
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 5), pm.Normal("b", 0, 5)
        pm.Normal("y", a + b * x + effects(g, x, count), pm.HalfNormal("sigma", 2), observed=y)
        if penalised:
            brpl.add_penalty()
    return lambda **options: pm.sample(model=model, **options)


def intercepts(g, x, count):
    return (pm.HalfNormal("s", 1) * pm.Normal("z", shape=count))[g]


def slopes(g, x, count):
    return intercepts(g, x, count) + (pm.HalfNormal("t", 1) * pm.Normal("w", shape=count))[g] * x


def correlated(g, x, count):
    root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1))
    u = pm.Normal("z", shape=(count, 2)) @ root.T
    return u[g, 0] + u[g, 1] * x


def meta_regression(penalised):
    table = brpl.datasets.school_calendars()
    penalty = "median" if penalised else "none"
    model = brpl.meta_regression("yi ~ (1 | district)", table, variance="vi", penalty=penalty)
    return lambda **options: pm.sample(model=model, **options)


def bambi(penalised):
    import bambi as bmb

    model = bmb.Model(
        "y ~ x + (1 | g)", pd.DataFrame(dict(zip("gxy", grouped(60, 8), strict=True)))
    )
    model.build()
    if penalised:
        brpl.add_penalty(model=model.backend.model)
    return lambda nuts_sampler, **options: model.fit(inference_method=nuts_sampler, **options)


def bcg_or_schools(ours):
    if ours:
        fit = brpl.fit("log_rr ~ latitude", brpl.datasets.bcg(), variance="variance")
        return lambda **options: brpl.sample(fit, **options)
    effects, errors = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    with pm.Model() as model:  # Rubin 1981
        theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
        pm.Normal("y", theta, errors, observed=effects)
    return lambda **options: pm.sample(model=model, **options)


def binomial(penalised):
    """The catheter trials, with two arms and on pm.Data, which give the largest Potential."""
    trials = brpl.datasets.catheters().set_index("trial")
    with pm.Model(coords={"trial": trials.index}) as model:
        data = {name: pm.Data(name, trials[name].to_numpy(), dims="trial") for name in trials}
        base = pm.Normal("base", -3, 2, dims="trial")
        theta = pm.Normal("mu", 0, 2) + pm.HalfNormal("tau", 1) * pm.Normal("z", dims="trial")
        for arm, logit in ("control", base), ("treated", base + theta):
            pm.Binomial(arm, data[f"n_{arm}"], logit_p=logit, observed=data[f"events_{arm}"])
        if penalised:
            brpl.add_penalty()
    return lambda **options: pm.sample(model=model, **options)


MODELS = {
    "intercepts": lambda penalised: varying(919, 85, intercepts, penalised),
    "slopes": lambda penalised: varying(60, 8, slopes, penalised),
    "correlated": lambda penalised: varying(60, 8, correlated, penalised),
    "meta_regression": meta_regression,
    "bambi": bambi,
    "bcg": bcg_or_schools,
    "binomial": binomial,
}


def processor_time():
    """Give the time of this process and of its children, among which are C compilers."""
    return sum(os.times()[:4])


def run(name, penalised, sampler, chains):
    """Print the time to build a model, with any penalty, and to sample it."""
    start, draws = processor_time(), DRAWS // chains
    MODELS[name](penalised)(
        nuts_sampler=sampler, chains=chains, draws=draws, tune=draws, **SETTINGS
    )
    print(processor_time() - start)


def from_cold(*arguments):
    with tempfile.TemporaryDirectory() as folder:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
        return float(measure.python(RUN.format(arguments), os.environ | caches)[0])


def steps():
    """Print the time of one step's logp and gradient, as rows and groups grow together."""
    for effects in intercepts, slopes:
        for rows in 1_000, 10_000, 100_000:
            g, x, y = grouped(rows, rows // 10)
            with pm.Model() as model:
                mean = pm.Flat("a") + pm.Flat("b") * x + effects(g, x, rows // 10)
                pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
                brpl.add_penalty()
            step = functools.partial(model.compile_dlogp(), model.initial_point())
            print(f"{effects.__name__}, {rows:,} rows: {1e3 * measure.seconds(step, 21):.2f} ms")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--samplers", nargs="+", default=["pymc", "nutpie"])
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--steps", action="store_true", help="time single steps instead")
    arguments = parser.parse_args()
    measure.describe()
    if arguments.steps:
        return steps()
    for sampler in arguments.samplers:
        for name in arguments.models:
            plain, ours = (
                from_cold(name, penalised, sampler, arguments.chains) for penalised in (False, True)
            )
            print(
                f"{name}, {sampler}: {plain:.1f} s without, {ours:.1f} s with: "
                f"{ours / plain:.2f} times",
                flush=True,
            )


if __name__ == "__main__":
    main()

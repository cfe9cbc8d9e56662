"""Calibrated intervals: the time of a summary, and the Monte Carlo error of their lengths."""

import numpy as np

import pymc_brpl as brpl
from pymc_brpl import _kernel
from pymc_brpl.inference._methods.calibrated import calibrate
from tests import cases
from tests.benchmarks import measure

STREAMS = 8


def unequal(k, p, ratio, tau2):
    random, variance = np.random.default_rng(k), np.geomspace(1, ratio, k)
    effect = random.normal(size=k) * np.sqrt(variance + tau2)
    return {"effect": effect, "variance": variance, "moderators": random.normal(size=(k, p - 1))}


def report_time(name, arguments, repeats):
    first = measure.seconds(lambda: brpl.fit(**arguments).summary(method="calibrated"), repeats)
    fit = brpl.fit(**arguments)
    again = measure.seconds(lambda: fit.summary(method="calibrated"), repeats)
    print(f"{name}: {first:.2f} s, and {again:.2f} s again on the same Fit")


def report_error(k, p, ratio):
    analysis = brpl.fit(**unequal(k, p, ratio, tau2=np.sqrt(ratio)))._analysis
    runs = [calibrate(analysis, stream) for stream in range(STREAMS)]
    ends = [[run.limits(np.eye(p)[-1], 0.95)[:2], run.tau2_limits(0.95, 0)[:2]] for run in runs]
    lengths = np.diff(ends)[..., 0]
    coefficient, tau2 = 100 * lengths.std(axis=0, ddof=1) / lengths.mean(axis=0)
    print(f"{k:>7} {p:>12} {ratio:>14} {coefficient:>11.2f} {tau2:>5.2f}")


def main():
    measure.describe("numba")
    print(f"fit and a calibrated summary, on {_kernel.threads()} threads")
    five = cases.five_studies()
    report_time("five studies", {"effect": five["effect"], "variance": five["variance"]}, 9)
    for k, p, ratio in (2, 1, 2), (5, 2, 10), (5, 1, 1000), (10, 1, 10), (100, 1, 10):
        name = f"{k} studies, {p} coefficients, variances {ratio}-fold"
        report_time(name, unequal(k, p, ratio, tau2=3), 5 if k < 100 else 1)

    print(f"\nStandard deviation of the 95% interval's length over {STREAMS} sets of draws (%)")
    print("studies coefficients variance ratio coefficient  tau2")
    for k, p in (2, 1), (3, 1), (4, 1), (5, 1), (5, 2), (10, 1):
        for ratio in 10, 1000:
            report_error(k, p, ratio)


if __name__ == "__main__":
    main()

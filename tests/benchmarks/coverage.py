"""Coverage and length of 95% intervals with 2 to 10 studies: calibrated, χ² and Knapp–Hartung.

The cut-offs depend on the design alone, so the package simulates them once for each. They are
applied to all the replicates together, on a grid, and that is checked against `Fit.confint`.
"""

import argparse
import itertools

import numpy as np
import pandas as pd
from scipy import stats

import pymc_brpl as brpl
from pymc_brpl import _kernel
from pymc_brpl._montecarlo import cutoffs
from pymc_brpl._montecarlo.reference import Reference
from pymc_brpl._montecarlo.tau2_tails import Tau2Tails
from tests import cases
from tests.references import oracle

VARIANCES = {
    "equal": np.ones,
    "tenfold": lambda k: np.geomspace(1, 10, k),
    "thousandfold": lambda k: np.geomspace(1, 1000, k),
    "one precise": lambda k: np.r_[1.0, np.full(k - 1, 30)],
    "half precise": lambda k: np.where(np.arange(k) < (k + 1) // 2, 1.0, 100.0),
}
SPREADS = [0, 0.1, 0.3, 1, 3, 10, 100]  # tau2 over the variances' geometric mean
METHODS = ["calibrated", "χ²", "Knapp–Hartung", "modified"]
STEP, FOR_LENGTH = 0.05, 1_000


class Grid:
    """The calibrated interval of the last coefficient, for many sets of effects."""

    def __init__(self, variance, design, penalty):
        self.reference = Reference(variance, design, penalty)
        k, p = design.shape
        u = np.arange(0, np.log(variance.max()) + 14 + 12 / (k - p), STEP)
        tau2 = variance.min() * np.expm1(u)
        self.cut = cutoffs.of_coefficients(self.reference)[-1].cut(u, 0.95)
        self.free = 2 * oracle.objective(np.zeros(k), variance, design, tau2, penalty)
        weighted = design.T / (variance + tau2[:, None, None])
        covariance = np.linalg.inv(weighted @ design)
        self.estimator, self.se = (covariance @ weighted)[:, -1].T, covariance[:, -1, -1] ** 0.5
        basis = np.linalg.qr(design, mode="complete").Q[:, p:]
        own, rotation = np.linalg.eigh(basis.T * variance @ basis)
        self.contrasts, self.weights = basis @ rotation, 1 / (own[:, None] + tau2)

    def _room(self, effect):
        twice = self.free - (effect @ self.contrasts) ** 2 @ self.weights
        return self.cut + twice - twice.max(axis=1, keepdims=True)

    def covers(self, effect):
        squares = (effect @ (self.estimator / self.se)) ** 2
        return (squares <= self._room(effect)).any(axis=1)

    def limits(self, effect):
        room, centre = self._room(effect), effect @ self.estimator
        half = np.where(room >= 0, self.se * np.sqrt(np.abs(room)), -np.inf)
        return np.array([(centre - half).min(axis=1), (centre + half).max(axis=1)])


def knapp_hartung(effect, variance, design):
    """Give the limits of the row of compare_methods, and of its form that never scales down."""
    df, w = np.subtract(*design.shape), 1 / variance
    rest = np.diag(w) - (design.T * w).T @ np.linalg.solve(design.T * w @ design, design.T * w)
    tau2 = np.maximum(np.sum(effect @ rest * effect, axis=1) - df, 0) / np.trace(rest)
    w = 1 / (variance + tau2[:, None])
    covariance = np.linalg.inv(design.T * w[:, None] @ design)
    beta = np.einsum("nij,nj->ni", covariance, (w * effect) @ design)
    scale = np.sum(w * (effect - beta @ design.T) ** 2, axis=1) / df
    half = stats.t.ppf(0.975, df) * np.sqrt(covariance[:, -1, -1]) * np.array([[-1], [1]])
    return [beta[:, -1] + half * np.sqrt(s) for s in (scale, np.maximum(scale, 1))]


def tau2_coverage(reference, effect, variance, design, tau2):
    """Give the share of the ratios for the true tau2 whose calibrated p-value is above 0.05."""
    fits = _kernel.fit_block(effect, variance, _kernel.share(design), reference.penalty, tau2=tau2)
    zeros = np.mean(fits.ratio == 0)  # these are always accepted
    if zeros >= 0.96:
        return zeros
    shares = max(0.94, zeros + 0.001) + np.array([0, 0.01, 0.02])
    u, tails = np.log1p(tau2 / variance.min()), Tau2Tails(reference)
    pvalues = [tails.beyond(u, root, 0)[0] for root in np.quantile(fits.ratio, shares) ** 0.5]
    return max(np.polyval(np.polyfit(pvalues, shares, 1), 0.05), zeros)


def study(k, p, pattern, penalty, n):
    """Yield a row for each tau2."""
    random = np.random.default_rng([k, p, list(VARIANCES).index(pattern)])
    variance = VARIANCES[pattern](k)
    design = np.column_stack([np.ones(k), random.normal(size=(k, p - 1))])
    options = {"variance": variance, "moderators": design[:, 1:], "penalty": penalty}
    grid, checked = Grid(variance, design, penalty), random.choice(SPREADS)
    for spread in SPREADS:
        tau2 = spread * stats.gmean(variance)
        effect = random.normal(size=(n, k)) * np.sqrt(variance + tau2)
        plain = brpl.fit_many(effect, **options).isel(coef=-1)
        limits = [
            grid.limits(effect[:FOR_LENGTH]),
            np.array([plain["lower"], plain["upper"]]),
            *knapp_hartung(effect, variance, design),
        ]
        if spread == checked:
            with cases.pieces_allowed():
                own = brpl.fit(effect[0], **options).confint(method="calibrated").iloc[-2]
            cases.assert_within(limits[0][:, 0], own, 0.003 * np.ptp(own.to_numpy()))
        covered = [np.concatenate([grid.covers(part) for part in np.array_split(effect, n // 250)])]
        covered += [(lower <= 0) & (upper >= 0) for lower, upper in limits[1:]]
        lengths = [np.median(np.diff(ends[:, :FOR_LENGTH], axis=0)) for ends in limits]
        row = {"moderators": p - 1, "studies": k, "variances": pattern, "spread": spread}
        row |= dict(zip(METHODS, 100 * np.mean(covered, axis=1), strict=True))
        row["tau2"] = 100 * tau2_coverage(grid.reference, effect, variance, design, tau2)
        yield row | {f"over {m}": lengths[0] / x for m, x in zip(METHODS, lengths, strict=True)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--penalty", default="median", choices=cases.PENALTIES)
    parser.add_argument("--replicates", default=40_000, type=int)
    parser.add_argument("--cells", help="a CSV file to write every cell to")
    options = parser.parse_args()

    effect, variance, design = cases.bcg_arrays()
    published = brpl.compare_methods(cases.fit_bcg(), "latitude").loc["knapp-hartung"]
    ours = knapp_hartung(effect[None], variance, design)[0][:, 0]
    cases.assert_within(ours, published[["lower", "upper"]], 1e-9)

    cells = pd.DataFrame(
        row
        for p, k, pattern in itertools.product([1, 2], [2, 3, 4, 5, 6, 8, 10], VARIANCES)
        if k > p
        for row in study(k, p, pattern, options.penalty, options.replicates)
    ).drop(columns="over calibrated")
    if options.cells:
        cells.to_csv(options.cells, index=False)
    groups = cells.groupby(["moderators", "studies"])
    print("Worst coverage (%)", groups[[*METHODS, "tau2"]].min().round(1), sep="\n")
    lengths = groups[[f"over {method}" for method in METHODS[1:]]]
    print("Calibrated length", lengths.agg(["median", "max"]).round(2).to_string(), sep="\n")
    error = 100 * np.sqrt(0.95 * 0.05 / options.replicates)
    print(f"{len(cells)} cells, each with a Monte Carlo error of {error:.2f}. Three errors short:")
    short = cells[[*METHODS, "tau2"]] < 95 - 3 * error
    print(short.sum().to_string())
    print(cells[short["calibrated"] | short["tau2"]].round(2).to_string())


if __name__ == "__main__":
    main()

"""Reproduce the tables and simulation figures of Kyriakou, Kosmidis and Sartori.

    python examples/reproduce_paper.py [FOLDER] [--replicates N]

The five cocoa trials' numbers are not printed in the paper, so that part runs on a synthetic
stand-in. The meat data (Larsson and Orsini 2014) were recalled by a language model, and not copied
from that source: see datasets.meat.
"""

from __future__ import annotations

import argparse
import itertools
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_brpl as brpl

SEED = 2018
# Solved to give the estimates, coefficient intervals and DerSimonian–Laird p-value that the paper
# prints for its cocoa example. These are not trial data.
STAND_IN = pd.DataFrame(
    {
        "effect": [-1.537, 1.03, -5.0318, -3.803, -4.9428],
        "variance": [0.1932, 1.0091, 1.6721, 0.6313, 0.7352],
    }
)
SIZES = [5, 10, 15, 20, 25, 30, 35, 40, 45, 50, 100, 200]
TAU2 = [step / 100 for step in range(11)]
POWER_SIZES, POWER_TAU2, DELTA = [5, 10, 15], [0, 0.025, 0.05], np.arange(10) / 4
LINES = {
    "none": {"label": "Maximum likelihood", "linestyle": ":", "color": "#333333"},
    "mean": {"label": "Mean BRPL", "linestyle": "--", "color": "#D55E00"},
    "median": {"label": "Median BRPL", "linestyle": "-", "color": "#0072B2"},
}


def brockwell_gordon_variances(k: int, random: np.random.Generator) -> np.ndarray:
    """Draw variances as χ²(1) / 4, again and again until they lie in (0.009, 0.6)."""
    draws = (random.chisquare(1) / 4 for _ in itertools.count())
    return np.fromiter((value for value in draws if 0.009 < value < 0.6), float, count=k)


def report(title: str, table: pd.DataFrame, path: Path, digits: int) -> None:
    """Print a table and save it."""
    print(f"\n{title}\n{table.round(digits).to_string()}")
    table.to_csv(path)


def example(
    name: str, formula: str, table: pd.DataFrame, alternative: Any, n: int, folder: Path
) -> None:
    """Fit one of the two examples, and simulate at its maximum-likelihood fit."""
    fits = {p: brpl.fit(formula, table, variance="variance", penalty=p) for p in LINES}
    stem, tested = name.replace(" ", "-").lower(), fits["none"].params.index[-2]
    summaries = pd.concat({penalty: fit.summary() for penalty, fit in fits.items()})
    report(f"{name}: estimates", summaries, folder / f"{stem}-estimates.csv", 3)

    simulation = fits["none"].simulate(n, SEED)
    shares = 100 * simulation.summary()[["underestimation", "coverage"]]
    report(f"{name}: simulation (%)", shares, folder / f"{stem}-simulation.csv", 1)
    pvalues = simulation.pvalues(alternative)["proportion"].xs(tested, level="parameter")
    title = f"{name}: distribution of the p-value for {tested}, {alternative} (%)"
    report(title, 100 * pvalues.unstack(), folder / f"{stem}-pvalues.csv", 1)

    names = simulation.truth.index
    figure, axes = plt.subplots(1, len(names), figsize=(4 * len(names), 4), layout="constrained")
    for parameter, ax in zip(names, axes, strict=True):
        brpl.plot_simulation(simulation, parameter, ax=ax)
    figure.suptitle(name)
    figure.savefig(folder / f"{stem}-boxplots.png", dpi=150)
    plt.close(figure)


def panels(
    curves: dict[str, pd.DataFrame], columns: int, x: str, y: str, target: float, path: Path
) -> None:
    """Draw a panel for each table, with a curve for each penalty."""
    rows = len(curves) // columns
    size = 2.7 * columns, 2.2 * rows + 0.8
    figure, axes = plt.subplots(rows, columns, figsize=size, sharey=True, layout="constrained")
    for (title, table), ax in zip(curves.items(), axes.flat, strict=True):
        ax.axhline(target, color="#BBBBBB")
        for penalty, style in LINES.items():
            ax.plot(table[penalty], **style)
        ax.set_title(title, size=10)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.supxlabel(x)
    figure.supylabel(y)
    figure.savefig(path, dpi=150)
    plt.close(figure)


def brockwell_gordon(n: int, folder: Path) -> None:
    """Run the paper's main study: 12 sizes by 11 values of tau2, and nine settings for power."""
    variance = brockwell_gordon_variances(max(SIZES), np.random.default_rng(SEED))

    def grid(sizes: list[int], values: list[float], delta: np.ndarray) -> dict[Any, Any]:
        settings = {
            (k, tau2): {
                "beta": 0.5,
                "tau2": tau2,
                "variance": variance[:k],
                "shifts": delta / k**0.5,
            }
            for k in sizes
            for tau2 in values
        }
        return brpl.simulate_grid(settings, n=n, random_seed=SEED)

    summaries = {key: result.summary() for key, result in grid(SIZES, TAU2, DELTA[:1]).items()}
    table = pd.concat(summaries, names=["studies", "tau2"])
    table.to_csv(folder / "brockwell-gordon.csv")
    for stem, parameter, column, label, target in [
        ("underestimation", "tau2", "underestimation", "Probability of underestimating tau2", 0.5),
        ("bias", "tau2", "bias", "Mean bias of tau2", 0),
        ("coverage-one-sided", "Intercept", "coverage_greater", "One-sided coverage of beta", 0.95),
        ("coverage", "Intercept", "coverage", "Two-sided coverage of beta", 0.95),
        ("coverage-tau2", "tau2", "coverage", "Two-sided coverage of tau2", 0.95),
    ]:
        wide = table[column].xs(parameter, level="parameter").unstack()
        curves = {f"K = {k}": wide.loc[k] for k in SIZES}
        panels(curves, 4, "tau2", label, target, folder / f"brockwell-gordon-{stem}.png")

    power = {key: result.power() for key, result in grid(POWER_SIZES, POWER_TAU2, DELTA).items()}
    pd.concat(power, names=["studies", "tau2"]).to_csv(folder / "brockwell-gordon-power.csv")
    for column in ("asymptotic", "simulated"):
        curves = {
            f"K = {k}, tau2 = {tau2}": result[column].droplevel("parameter").unstack("penalty")
            for (k, tau2), result in power.items()
        }
        label, path = f"Power at {column} critical values", f"brockwell-gordon-power-{column}.png"
        panels(curves, 3, "beta − 0.5", label, 0.05, folder / path)


def main() -> None:
    """Run everything, and write the tables and figures to a folder."""
    parser = argparse.ArgumentParser(description="Reproduce the paper's tables and figures.")
    parser.add_argument("folder", nargs="?", type=Path, default=Path("paper-results"))
    parser.add_argument("--replicates", type=int, default=10_000)
    arguments = parser.parse_args()
    n, folder = arguments.replicates, arguments.folder
    folder.mkdir(parents=True, exist_ok=True)
    example("Meat", "log_rr ~ processed", brpl.datasets.meat(), "greater", n, folder)
    example("Synthetic five-study stand-in", "effect ~ 1", STAND_IN, "two-sided", n, folder)
    start = time.perf_counter()
    brockwell_gordon(n, folder)
    print(f"\nThe Brockwell–Gordon study took {time.perf_counter() - start:.0f} s. See {folder}.")


if __name__ == "__main__":
    main()

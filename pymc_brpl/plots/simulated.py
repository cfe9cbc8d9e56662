"""Plots of a simulation."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from matplotlib import cbook
from matplotlib.axes import Axes

from pymc_brpl._common import checks
from pymc_brpl._common.types import PENALTIES
from pymc_brpl._report.display import METHOD_NAMES
from pymc_brpl.plots import _style
from pymc_brpl.plots._style import GUIDE, INK, LITERAL, PENALTY_STYLES
from pymc_brpl.simulation import Simulation

_INFINITY_MULTIPLE = 1e4


@checks.keywords
def plot_simulation(
    simulation: Simulation,
    name: str | None = None,
    *,
    kind: Literal["estimates", "pvalues", "power"] = "estimates",
    ax: Axes | None = None,
) -> Axes:
    """Draw the results of a simulation for one parameter, to compare the three penalties.

    Parameters
    ----------
    simulation : Simulation
        The result of `simulate` or `Fit.simulate`.
    name : str, optional
        The name of the parameter. By default, it is the last variance parameter if ``kind`` is
        "estimates", and otherwise the last coefficient.
    kind : {"estimates", "pvalues", "power"}, default "estimates"
        What to draw.

        - "estimates": box plots of the estimates, with whiskers at the 2.5% and 97.5% points.
        - "pvalues": the actual type I error rate of the two-sided test against its nominal rate.
        - "power": the power of the two-sided test, with the critical value of the χ² distribution.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes of the plot. Save the figure with ``ax.figure.savefig("name.pdf")``.

    Notes
    -----
    In a simulation of counts, some replicates may have an infinite estimate. Their share is
    written under that penalty's box, which may run off the axis, and the mean is not drawn.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> simulation = brpl.simulate(beta=0.5, tau2=0.1, variance=[0.1] * 5, random_seed=1)
    >>> ax = brpl.plot_simulation(simulation, "tau2")
    >>> ax.figure.savefig("simulation.pdf")
    """
    if not isinstance(simulation, Simulation):
        raise TypeError(
            f"simulation must be the result of simulate, not {type(simulation).__name__}."
        )
    checks.choice("kind", kind, ("estimates", "pvalues", "power"))
    names = list(simulation.truth.index)
    coefficients = list(simulation.power().index.unique("parameter"))
    name = (names if kind == "estimates" else coefficients)[-1] if name is None else name
    checks.choice("name", name, coefficients if kind == "power" else names)
    if kind == "estimates":
        return _boxes(simulation, name, ax)

    if kind == "power":
        label = f"True {name} less its null value"
        values = simulation.power()["asymptotic"]
    else:
        label = f"Nominal size, testing {name}"
        values = simulation.pvalues()["proportion"]
    ax = _style.axes(ax, _style.room_for(label, 6.4))
    for penalty in PENALTIES:
        curve = values.loc[penalty].loc[name].sort_index()
        ax.plot(
            curve.index, curve.to_numpy(), label=METHOD_NAMES[penalty], **PENALTY_STYLES[penalty]
        )
    guide: dict[str, Any] = {
        "color": GUIDE,
        "linewidth": 0.9,
        "linestyle": "-.",
        "label": "Nominal size",
    }
    if kind == "power":
        ax.axhline(1 - simulation.level, **guide)
        ax.set(ylim=(0, 1.02), ylabel="Power")
    else:
        ax.plot([0.01, 1], [0.01, 1], **guide)
        ax.set(xscale="log", yscale="log", ylabel="Actual size")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter("{x:g}")
    ax.set_xlabel(_style.wrapped(label), **LITERAL)
    _style.legend(ax)
    return ax


def _boxes(simulation: Simulation, name: str, ax: Axes | None) -> Axes:
    label = f"Estimate of {name}"
    ax = _style.axes(ax, 5.0, _style.room_for(label, 4.2))
    estimates = simulation.estimates.xs(name, axis="columns", level="parameter").to_numpy()
    truth = simulation.truth[name]
    positions = np.arange(1, 4)
    # Infinite estimates become so large that any quantile which depends on them is off the axis.
    far = _INFINITY_MULTIPLE * np.abs(estimates[np.isfinite(estimates)]).max(initial=1.0)
    boxes = cbook.boxplot_stats(estimates.clip(-far, far), whis=(2.5, 97.5))
    ax.bxp(boxes, showfliers=False, widths=0.5, medianprops={"color": INK})
    means = truth + simulation.summary()["bias"].xs(name, level="parameter").to_numpy()
    ax.plot(positions, means, "s", color=_style.ACCENT, markersize=5, label="Mean")
    ax.axhline(truth, color=GUIDE, linestyle="--", linewidth=1, label="True value")
    labels = [METHOD_NAMES[penalty].replace(" ", "\n") for penalty in PENALTIES]
    if (shares := np.isinf(estimates).mean(axis=0)).any():
        labels = [
            f"{text}\n{100 * share:.3g}% infinite" if share else text
            for text, share in zip(labels, shares, strict=True)
        ]
        marks = [box[key] for box in boxes for key in ("whislo", "q1", "med", "q3", "whishi")]
        seen = [
            mark for mark in (*marks, *means, truth) if abs(mark) <= far / _INFINITY_MULTIPLE
        ] or [truth]
        margin = 0.15 * (np.ptp(seen) or 1.0)
        ax.set_ylim(min(seen) - margin, max(seen) + margin)
    ax.set_xticks(positions, labels)
    ax.set_ylabel(_style.wrapped(label), **LITERAL)
    _style.legend(ax)
    return ax

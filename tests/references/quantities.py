"""Seeded analyses, the quantities that people ask of them, and a brute force for their profiles.

The brute force shares no code with the package. Each quantity states its level set in closed form,
and the ratio is minimised over that set on a grid, which is then refined around its best points.
"""

import itertools
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import ndimage, special, stats

import pymc_brpl as brpl

CUT = stats.chi2.ppf(0.95, 1)
FORMULAS = {
    "mean": "yi ~ 1",
    "line": "yi ~ x",
    "curve": "yi ~ x + I(x**2)",
    "prior": None,
    "levels": "yi ~ 1 + (1 | g)",
    "outcomes": "yi ~ 0 + o + (0 + o | g)",
}
ROOM = 2e-4  # in a ratio statistic, relatively where that is over 1
FAR = 1e4  # stands for an infinite value of a quantity


def log_prior(mean):
    """Student's t on 3 degrees of freedom, with a scale of 0.3."""
    return -2 * np.log1p((mean / 0.3) ** 2 / 3)


def draw(kind, random):
    """Draw a table. A third of the true variances are 0, so many estimates lie on the boundary."""
    sd = random.choice([0, 0.15, 0.5], 2)
    count = random.integers(
        *{"levels": (4, 8), "outcomes": (6, 13), "curve": (6, 16)}.get(kind, (4, 14))
    )
    count -= 2 * (kind == "mean")
    sizes = {"levels": random.integers(2, 5, count), "outcomes": np.full(count, 2)}
    g = np.repeat(np.arange(count), sizes.get(kind, 1))
    table = pd.DataFrame({"g": g, "x": random.uniform(0, 2.5, len(g))})
    table["vi"] = 0.03 * np.exp(0.8 * random.normal(size=len(g)))
    shared, own = random.normal(size=count)[g], random.normal(size=len(g))
    effect = sd[0] * own + sd[1] * shared * (kind == "levels")
    if kind == "outcomes":
        table["o"], rho = np.tile(["A", "B"], count), random.uniform(-1, 1)
        second = sd[1] * (rho * shared + np.sqrt(1 - rho**2) * own)
        effect = np.where(table["o"] == "A", sd[0] * shared, second)
    slope, bend = random.choice([0.1, 0.6], 2) * [kind in ("line", "curve"), kind == "curve"]
    mean = random.choice([0.05, 0.3, -1]) - slope * table["x"] + bend * (table["x"] - 1) ** 2
    return table.assign(yi=mean + effect + np.sqrt(table["vi"]) * random.normal(size=len(g)))


def fit_of(kind, table, penalty):
    if kind != "prior":
        return brpl.fit(FORMULAS[kind], table, variance="vi", penalty=penalty, progressbar=False)
    with pm.Model(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model has priors")
        mean, tau2 = pm.StudentT("Intercept", nu=3, sigma=0.3), pm.HalfFlat("tau2")
        pm.Normal("y", mean, pm.math.sqrt(table["vi"].values + tau2), observed=table["yi"].values)
        brpl.add_penalty(penalty=penalty)
        return brpl.find_map(progressbar=False)


class Brute:
    """The objective by a dense block for each cluster, at many values of θ at once."""

    def __init__(self, kind, table, penalty):
        self.kind, self.penalty = kind, penalty
        cell = table["g"].to_numpy(), table.groupby("g").cumcount().to_numpy()
        x, first = table["x"].to_numpy(), cell[1] == 0
        columns = {"line": [x**0, x], "curve": [x**0, x, x**2], "outcomes": [first, ~first]}
        data = np.column_stack([*columns.get(kind, [x**0]), table["yi"]])
        shape = np.max(cell, axis=1) + 1
        self.data, real, known = np.zeros((*shape, data.shape[1])), np.zeros(shape), np.ones(shape)
        self.data[cell], real[cell], known[cell] = data, 1, table["vi"]
        eye = np.eye(shape[1])
        patterns = [1 + 0 * eye, eye] if kind == "levels" else [eye]
        if kind == "outcomes":
            patterns = [eye * [1, 0], eye * [0, 1], 1 - eye]
        self.z = np.array(patterns)[:, None] * real[..., None] * real[:, None]
        self.known = known[..., None] * eye
        self.top = -least(lambda u: -self.height(*WHOLE[kind][1](*u)), WHOLE[kind][0])

    def height(self, theta, equations=(), values=()):
        """Maximise over the coefficients, subject to equations @ beta = values."""
        theta = np.column_stack(np.broadcast_arrays(*theta))
        sigma = self.known + np.tensordot(theta, self.z, 1)
        w = np.linalg.inv(sigma)
        gram = (self.data.mT @ w @ self.data).sum(axis=1)
        covariance = np.linalg.inv(gram[:, :-1, :-1])
        beta = np.vecdot(covariance, gram[:, None, -1, :-1])
        square = gram[:, -1, -1] - np.vecdot(beta, gram[:, -1, :-1])
        value = -(np.linalg.slogdet(sigma)[1].sum(axis=1) + square) / 2
        if self.penalty != "none":
            value += np.linalg.slogdet(covariance)[1] / 2
        if self.penalty == "median":
            wz = w[:, None] @ self.z
            h = wz.reshape(*theta.shape, -1) @ wz.mT.reshape(*theta.shape, -1).mT
            value -= np.linalg.slogdet(h)[1] / (9 if self.kind == "outcomes" else 6)
        if self.kind == "outcomes":  # beyond this, rounding spoils a singular covariance
            value[theta.max(axis=1) > 400] = -np.inf
        if len(values):
            ones = np.ones(len(theta))
            rows = np.moveaxis([[ones * cell for cell in row] for row in equations], 2, 0)
            gap = np.vecdot(rows, beta[:, None]) - np.transpose([ones * v for v in values])
            solved = np.linalg.solve(rows @ covariance @ rows.mT, gap[..., None])[..., 0]
            value -= np.vecdot(gap, solved) / 2
        return value + (log_prior(values[0]) if self.kind == "prior" else 0)

    def ratio(self, quantity, c):
        def fall(u):
            return 2 * (self.top - self.height(*quantity.level(c, *u)))

        return max(least(fall, quantity.free), 0.0)


def least(f, d):
    """Minimise over the unit cube: on a grid, then by a pattern search from its three best dips."""
    side = [1, 200, 44, 11][d]
    grid = np.indices((side,) * d).reshape(d, side**d) / max(side - 1, 1)
    grid = grid.clip(1e-3)  # at a variance of 0, nothing would show which correlation is best

    def values(u):
        with np.errstate(all="ignore"):
            return np.fmin(f(u), 1e100)

    found = values(grid).reshape((side,) * d or 1)
    if not d:
        return found.item()
    (dips,) = np.nonzero((found == ndimage.minimum_filter(found, 3, mode="nearest")).ravel())
    dips = dips[np.unique(found.ravel()[dips].round(9), return_index=True)[1][:3]]
    u, step = grid.T[dips], np.full(len(dips), 0.5 / side)
    reach = range(-2, 3) if d < 3 else range(-1, 2)
    moves = np.array(sorted(itertools.product(reach, repeat=d), key=np.count_nonzero))
    best = np.inf
    for _ in range(400):
        trials = (u[:, None] + step[:, None, None] * moves).clip(0, 1)
        found = values(trials.reshape(-1, d).T).reshape(len(u), -1)
        chosen, best = found.argmin(axis=1), min(best, found.min())
        u = trials[np.arange(len(u)), chosen]
        gain = found[:, 0] - found.min(axis=1)
        step *= np.where((np.abs(moves[chosen]).max(axis=1) == reach[-1]) & (gain > 1e-9), 1.5, 0.4)
        if not len(u := u[step > 2e-6]):
            break
        step = step[step > 2e-6]
    return best


def sd(u):
    """Map [0, 1] to standard deviations from 0 to 11,000."""
    return 0.02 * np.sinh(7 * u + 7 * u**4)


def real(u):
    return 0.5 * np.sinh(10 * (2 * u - 1) ** 3 + 3 * (2 * u - 1))


def pair(a, b, u):
    """Give two variances and their covariance, from standard deviations and an angle."""
    return a**2, b**2, a * b * np.cos(np.pi * u)


WHOLE = dict.fromkeys(["mean", "line", "curve"], (1, lambda u: ([sd(u) ** 2],))) | {
    "prior": (2, lambda u, m: ([sd(u) ** 2], [[1]], [real(m)])),
    "levels": (2, lambda u, v: ([sd(u) ** 2, sd(v) ** 2],)),
    "outcomes": (3, lambda u, v, r: (pair(sd(u), sd(v), r),)),
}


class Quantity(NamedTuple):
    spellings: list[Callable]  # of the parameters, in the order of `params`
    free: int  # the level set's dimension
    level: Callable  # from a value and coordinates, to θ and any equations for the coefficients
    null: float  # the value of no effect
    ends: tuple[float, float] = (-np.inf, np.inf)
    boundary: int = 0  # the degrees of freedom, if that null takes a variance of 0


def over_tau(c, u):
    t = sd(u) / max(abs(c), 1)
    return [t**2], [[1]], [c * t]


def over_total(c, u, v):
    a, b = sd(u) / max(abs(c), 1), sd(v) / max(abs(c), 1)
    return [a**2, b**2], [[1]], [c * np.hypot(a, b)]


def inverted(level):
    return lambda c, *u: level(1 / c, *u)


def probit(level):
    return lambda c, *u: level(special.ndtri(c), *u)


def treated(c, u, v):
    """Hold two logits at a number needed to treat."""
    gap = 1 / c
    control = max(-gap, 0) + (1 - abs(gap)) * special.expit(12 * (2 * v - 1))
    return [sd(u) ** 2], [[1, 0], [1, 1]], special.logit([control, control + gap])


def least_height(c, u, v):
    """The curve has the height c and the slope 0 at some x."""
    x = 1 + np.sinh(5 * (2 * v - 1) + 9 * (2 * v - 1) ** 3)
    return [sd(u) ** 2], [[1, x / 2, 0], [0, 1, 2 * x]], [c, 0]


def slope(c, u, v):
    s = sd(u) / np.hypot(1, c)
    return ([s**2, (c * s) ** 2 + sd(v) ** 2, c * s**2],)


def apart(c, s):
    return s + max(c, 0), s + max(-c, 0)


def phi(x):
    return (1 + pm.math.erf(x / 2**0.5)) / 2


sqrt, expit, exp = pm.math.sqrt, pm.math.invlogit, pm.math.exp
OF_MEAN = {
    "mean over tau": Quantity([lambda m, t: m / sqrt(t), lambda m, t: m * t**-0.5], 1, over_tau, 0),
    "share above 0": Quantity(
        [lambda m, t: phi(m / sqrt(t)), lambda m, t: pm.math.erfc(-m / sqrt(2 * t)) / 2],
        1,
        probit(over_tau),
        0.5,
        (0, 1),
    ),
    "variation": Quantity(
        [lambda m, t: sqrt(t) / m, lambda m, t: 1 / (m / t**0.5)],
        1,
        inverted(over_tau),
        0,
        boundary=1,
    ),
    "quantile": Quantity(
        [lambda m, t: m + 1.28 * sqrt(t)],
        1,
        lambda c, u: ([sd(u) ** 2], [[1]], [c - 1.28 * sd(u)]),
        0,
    ),
}
QUANTITIES = {
    "mean": OF_MEAN,
    "prior": OF_MEAN,
    "line": {
        "ratio of coefficients": Quantity(
            [lambda a, b, t: a / b, lambda a, b, t: (a + b) / b - 1],
            1,
            lambda c, u: ([sd(u) ** 2], [[1, -c]], [0]),
            0,
        ),
        "number needed to treat": Quantity(
            [
                lambda a, b, t: 1 / (expit(a + b) - expit(a)),
                lambda a, b, t: 1 / (1 / (1 + exp(a)) - 1 / (1 + exp(a) * exp(b))),
            ],
            2,
            treated,
            10,
        ),
    },
    "curve": {
        "vertex": Quantity(
            [lambda a, b, c, t: -b / (2 * c), lambda a, b, c, t: -0.5 * b * c**-1],
            1,
            lambda c, u: ([sd(u) ** 2], [[0, 1, 2 * c]], [0]),
            1,
        ),
        "height of the vertex": Quantity(
            [lambda a, b, c, t: a - b**2 / (4 * c), lambda a, b, c, t: (4 * a * c - b * b) / c / 4],
            2,
            least_height,
            0,
        ),
    },
    "levels": {
        "difference of variances": Quantity(
            [lambda m, a, b: a - b], 1, lambda c, u: (apart(c, sd(u) ** 2),), 0
        ),
        "difference of roots": Quantity(
            [lambda m, a, b: sqrt(a) - b**0.5], 1, lambda c, u: (np.square(apart(c, sd(u))),), 0
        ),
        "ratio of variances": Quantity(
            [lambda m, a, b: a / b, lambda m, a, b: (sqrt(a) / sqrt(b)) ** 2],
            1,
            lambda c, u: (np.outer([c, 1], sd(u) ** 2 / (1 + c)),),
            1,
            (0, np.inf),
        ),
        "share of variance": Quantity(
            [lambda m, a, b: a / (a + b), lambda m, a, b: 1 - b / (b + a)],
            1,
            lambda c, u: (np.outer([c, 1 - c], sd(u) ** 2),),
            0,
            (0, 1),
            1,
        ),
        "mean over tau": Quantity([lambda m, a, b: m / sqrt(a + b)], 2, over_total, 0),
        "share above 0": Quantity(
            [lambda m, a, b: phi(m / sqrt(a + b))], 2, probit(over_total), 0.5, (0, 1)
        ),
        "variation": Quantity(
            [lambda m, a, b: sqrt(a + b) / m], 2, inverted(over_total), 0, boundary=2
        ),
    },
    "outcomes": {
        "ratio of variances": Quantity(
            [lambda m, n, a, b, r: a / b, lambda m, n, a, b, r: (a + b) / b - 1],
            2,
            lambda c, u, r: (pair(sd(u) * np.sqrt(c / (1 + c)), sd(u) / np.sqrt(1 + c), r),),
            1,
            (0, np.inf),
        ),
        "difference of variances": Quantity(
            [lambda m, n, a, b, r: a - b],
            2,
            lambda c, u, r: (pair(*np.sqrt(apart(c, sd(u) ** 2)), r),),
            0,
        ),
        "slope between outcomes": Quantity(
            [
                lambda m, n, a, b, r: r * sqrt(b / a),
                lambda m, n, a, b, r: r * sqrt(a) * sqrt(b) / a,
            ],
            2,
            slope,
            0,
        ),
        "ratio of coefficients": Quantity(
            [lambda m, n, a, b, r: m / n],
            3,
            lambda c, u, v, r: (pair(sd(u), sd(v), r), [[1, -c]], [0]),
            1,
        ),
    },
}


def ask(fit, function, null):
    """Give a quantity's row, the warnings and the CPU time."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        row = fit.derived({"q": lambda p: function(*p.values())}, null=null).iloc[0]
    return row, [each.message for each in caught], time.process_time() - start


def check(fit, brute, name):
    """Yield the CPU time and the faults of each call for one quantity."""
    quantity = QUANTITIES[brute.kind][name]
    low, high = quantity.ends

    def ratio(c):
        if name == "number needed to treat" and abs(c) <= 1:
            return np.inf
        if name == "share above 0" and c in quantity.ends:
            return brute.ratio(QUANTITIES[brute.kind]["mean over tau"], 1e9 * (2 * c - 1))
        if name == "variation" and c == 0:
            return min(brute.ratio(quantity, side * 1e-12) for side in (-1, 1))
        return brute.ratio(quantity, c)

    try:
        first, _, _ = ask(fit, quantity.spellings[0], quantity.null)
    except ValueError as error:
        if "not finite at the estimates" not in str(error):
            raise
        return
    estimate, limits = first["estimate"], first[["lower", "upper"]].to_numpy()
    faults, nulls = [], [quantity.null]
    for limit, end in zip(limits, quantity.ends, strict=True):
        if np.isnan(limit):
            faults.append("a limit is NaN")
        elif limit == 0 and name == "variation":
            faults += ["the limit 0 is rejected"] * int(ratio(0) > CUT)
        elif limit == end or (name == "share above 0" and abs(limit - end) < 1e-9):
            near = np.clip(end, -FAR, FAR)
            if name != "share above 0" and (found := ratio(near)) > CUT + 0.01:
                faults.append(f"the limit {limit} is rejected, at {found:.5f}")
            nulls.append(estimate + np.clip(end - estimate, -20, 20) / 2)
        else:
            if abs((found := ratio(limit)) - CUT) > ROOM * CUT:
                faults.append(f"the ratio is {found:.5f} at the limit {limit}")
            beyond = (limit + (limit - estimate) * np.array([0.3, 4, 1e3])).clip(low, high)
            faults += [f"{c} is accepted" for c in set(beyond) if ratio(c) < CUT - ROOM]
            nulls += [
                limit,
                (limit + estimate) / 2,
                *beyond[:1][(low < beyond[:1]) & (beyond[:1] < high)],
            ]
    for i, null in enumerate(nulls):
        row, said, seconds = ask(fit, quantity.spellings[i % len(quantity.spellings)], null)
        statistic, df = ratio(null), quantity.boundary * (null == quantity.null)
        around = statistic + ROOM * max(statistic, 1) * np.array([1, -1])
        pvalues = stats.chi2.sf(around, 1)
        if df or null in quantity.ends:
            fewer = stats.chi2.sf(around, df - 1) if df > 1 else around <= 0
            pvalues = (fewer + stats.chi2.sf(around, df or 1)) / 2
        if null != estimate and not pvalues[0] <= row["pvalue"] <= pvalues[1]:
            faults.append(f"p is {row['pvalue']:.6g} at {null}, not {pvalues.mean():.6g}")
        if not np.allclose(row[["lower", "upper"]], limits, 1e-4, 1e-7):
            faults.append(f"spelling {i} has the limits {row['lower']}, {row['upper']}: {limits}")
        if np.isinf(limits).any() != any("infinite limit" in str(each) for each in said):
            faults.append("the warning of an infinite limit is wrong")
        faults += [repr(each) for each in said if not isinstance(each, UserWarning)]
        yield seconds, faults
        faults = []


def analysis(kind, seed):
    random = np.random.default_rng([list(FORMULAS).index(kind), seed])
    table, penalty = draw(kind, random), ["median", "mean", "none"][seed % 3]
    return fit_of(kind, table, penalty), Brute(kind, table, penalty)

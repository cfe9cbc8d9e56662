"""Small, realistic analyses with several variance parameters, and checks of their summaries."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_brpl as brpl
from tests import cases
from tests.references import brute, dense

CUT = stats.chi2.ppf(0.95, 1)
ROOM = 1e-3  # in a ratio statistic, which moves a limit by 0.013% of its distance
RATE = 2.0  # of the exponential priors on standard deviations
KINDS = {
    "clusters": "yi ~ x + (1 | g)",
    "nested": "yi ~ 1 + (1 | g/b)",
    "crossed": "yi ~ 1 + (1 | g) + (1 | c)",
    "slopes": "yi ~ x + (x | g)",
    "raw year": "yi ~ year + (year | g)",
    "uncorrelated slopes": "yi ~ x + (x || g)",
    "two outcomes": "yi ~ 0 + o + (0 + o | g)",
    "three outcomes": "yi ~ 0 + o + (0 + o | g)",
    "own, uncorrelated": None,
    "own, correlated": None,
    "own, with priors": None,
}


@dataclass
class Case:
    """A table, with its dense description."""

    kind: str
    penalty: str
    table: pd.DataFrame
    described: dense.Dense

    def fit(self):
        if KINDS[self.kind]:
            known = self.described.known if "outcomes" in self.kind else "vi"
            return brpl.fit(KINDS[self.kind], self.table, variance=known, penalty=self.penalty)
        g, x = self.table["g"].to_numpy(), self.table["x"].to_numpy()
        with pm.Model():
            beta, shape = pm.Flat("beta", shape=2), (g.max() + 1, 2)
            if self.kind != "own, uncorrelated":
                sd = pm.Exponential.dist(RATE, shape=2)
                chol = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=sd)[0]
                u = pm.MvNormal("u", beta, chol=chol, shape=shape)
            else:
                u = pm.Normal("u", beta, pm.HalfFlat("sd", shape=2), shape=shape)
            pm.Normal(
                "y", u[g, 0] + u[g, 1] * x, pm.Exponential("sigma", RATE), observed=self.table["yi"]
            )
            brpl.add_penalty(self.penalty)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The model has priors")
                return brpl.find_map(priors="priors" in self.kind)


def _effects(random, levels, q):
    """Draw effects whose variances are often 0, and whose correlations are often near ±1."""
    sd = random.choice([0, 0.05, 0.15, 0.3, 0.8], q, p=[0.25, 0.15, 0.25, 0.25, 0.1])
    shared = random.choice([-0.995, -0.7, 0, 0.7, 0.995], q)
    z = random.normal(size=(levels, q + 1))
    return sd * (shared * z[:, :1] + np.sqrt(1 - shared**2) * z[:, 1:])


def draw(seed):
    """Draw 4 to 10 unbalanced clusters, for each kind and penalty in turn."""
    random, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    penalty = ["median", "mean", "median", "none"][seed // len(KINDS) % 4]
    levels, q = random.integers(4, 11), {"two outcomes": 2, "three outcomes": 3}.get(kind)
    if q:  # a fifth of the outcomes are missing, after the first three trials
        g, o = np.nonzero((random.random((levels, q)) < 0.8) | (np.arange(levels)[:, None] < 3))
        g = np.unique(g, return_inverse=True)[1]
    else:
        sizes = np.minimum(random.geometric(0.3, levels), 9) + 2 * (KINDS[kind] is None)
        g = np.repeat(np.arange(levels), np.maximum(sizes, 3 * (np.arange(levels) < 2)))
        o = 0 * g
    k = len(g)
    vi = 0.05 * np.exp(random.choice([0.5, 1.0, 1.5]) * random.normal(size=k))
    year = random.integers(1985, 2021, k)
    x = (year - 2000) / 10 if kind == "raw year" else np.round(random.normal(size=k), 2)
    b, c = random.integers(2, size=k), random.permutation(k) % 4
    ones, within, rows = np.ones(k), dense.same(g), (np.ones(k), np.eye(k))
    line, known = np.column_stack([ones, x]), np.diag(vi * bool(KINDS[kind]))
    if q:
        design, terms = np.eye(q)[o], [(np.eye(q)[o], within)]
        related = random.choice([0, 0.5]) * (within - np.eye(k))
        known = known + related * np.sqrt(np.outer(vi, vi))
    elif kind in ("nested", "crossed"):
        second = within * dense.same(b) if kind == "nested" else dense.same(c)
        design, terms = ones[:, None], [(ones, within), (ones, second), rows]
    elif kind == "clusters":
        design, terms = line, [(ones, within), rows]
    elif "uncorrelated" in kind:
        design, terms = line, [(ones, within), (x, within), rows]
    else:
        line = np.column_stack([ones, year - 2000.0]) if kind == "raw year" else line
        design, terms = line, [(line, within), rows]
    yi = random.choice([0, 0.3]) + np.linalg.cholesky(known + 1e-12 * np.eye(k)) @ random.normal(
        size=k
    )
    yi += 0 if KINDS[kind] else 0.2 * random.normal(size=k)
    for columns, related in terms:
        u = np.column_stack([ones, x]) if np.shape(columns) == (k, 2) and not q else columns
        u = np.reshape(u, (k, -1))
        yi += np.sum(u * _effects(random, k, u.shape[1])[related.argmax(axis=1)], axis=1)
    yi = np.round(yi, 3)
    columns = {"yi": yi, "vi": vi, "g": g, "b": b, "c": c, "x": x, "year": year}
    table = pd.DataFrame(columns | {"o": np.array(list("ABC"))[o]})
    return Case(kind, penalty, table, dense.Dense(yi, design, known, terms))


def of_outcomes(table, penalty):
    """Describe a table of correlated outcomes with independent sampling errors."""
    design, within = pd.get_dummies(table["o"]).to_numpy(float), dense.same(table["g"].to_numpy())
    described = dense.Dense(
        table["yi"].to_numpy(), design, np.diag(table["vi"]), [(design, within)]
    )
    return Case(
        "two outcomes" if design.shape[1] == 2 else "three outcomes", penalty, table, described
    )


def draw_registries(seed):
    """Draw 4 to 10 large studies of 2 or 3 outcomes, whose tau is about 100 standard errors."""
    random, q = np.random.default_rng(seed), 2 + bool(seed % 3)
    levels, shared = random.integers(4, 11), random.choice([-0.95, -0.7, 0, 0.7, 0.95], q)
    g, o = np.nonzero((random.random((levels, q)) < 0.8) | (np.arange(levels)[:, None] < 3))
    z = random.normal(size=(levels, q + 1))
    effects = 0.3 * (shared * z[:, :1] + np.sqrt(1 - shared**2) * z[:, 1:])
    se = 0.003 * np.exp(0.6 * random.normal(size=levels)[g] + 0.2 * random.normal(size=len(g)))
    yi = effects[g, o] - 1.3 + se * random.normal(size=len(g))
    table = pd.DataFrame({"g": g, "o": np.array(list("ABC"))[o], "yi": yi, "vi": se**2})
    return of_outcomes(table, ["median", "mean", "median", "none"][seed % 4])


def fit_unless_refused(case):
    """Give None where the table does not identify the described model."""
    try:
        fit = case.fit()
    except ValueError as error:
        if "cannot tell" not in str(error):
            raise
        return None
    return (
        fit
        if len(fit.params) == case.described.design.shape[1] + len(case.described.matrices)
        else None
    )


def _summary(fit):
    with warnings.catch_warnings(action="error"), cases.pieces_allowed():
        repr(fit)
        return fit.summary()


def _natural(summary):
    """Give the estimates and limits on the scale of variances and correlations."""
    power = np.array([2 if name.startswith(("s", "chol_s")) else 1 for name in summary.index])
    return summary[["estimate", "lower", "upper"]].to_numpy() ** power[:, None]


def disagreements(case, fit):
    """List where a test and the summary's interval disagree: at 0, at a limit, or just past it."""
    table, profile, p = (
        _natural(_summary(fit)),
        fit._analysis.profile,
        case.described.design.shape[1],
    )
    least = np.array(
        [
            -np.inf if a < 0 else -1.0 * (a in case.described.pairs)
            for a in range(-p, len(table) - p)
        ]
    )
    bounds, ends = np.column_stack([least, np.where(least == -1, 1, np.inf)]), table[:, 1:]
    values = np.column_stack([ends, ends + (ends - table[:, :1]) / 50, np.zeros(len(table))])
    values = values.clip(bounds[:, :1], bounds[:, 1:])
    ratios = np.append(
        profile.hold(np.eye(p).repeat(5, axis=0)[:, None], values[:p].reshape(-1, 1)).ratio,
        profile.hold_parameters(np.arange(len(table) - p).repeat(5), values[p:].ravel()).ratio,
    ).reshape(-1, 5)
    wrong = ((values < ends[:, :1]) | (values > ends[:, 1:])) & ~(ratios > CUT - ROOM)
    wrong[:, :2] = ~(ratios[:, :2] < CUT + ROOM) | ((ends != bounds) & (ratios[:, :2] < CUT - ROOM))
    return [
        f"parameter {j}: ratio {ratios[j, i]:.5f} at {values[j, i]:.8g}, for {ends[j]}"
        for j, i in np.argwhere(wrong)
    ]


def wrong_numbers(case, fit, starts=24):
    """List the summary's numbers that a dense search from many starts contradicts."""
    described, summary, p = case.described, _summary(fit), case.described.design.shape[1]
    search = brute.Brute(
        described, case.penalty, 2000.0 * (case.kind == "raw year"), RATE * ("priors" in case.kind)
    )
    table = _natural(summary)
    estimate, profile, found = table[p:, 0], fit._analysis.profile, []
    top = search.peaks([estimate], 0)[0][0]
    for height, values in search.peaks([], 2 * starts):
        if 2 * (height - top) > ROOM:
            return [f"the maximum is {height - top:.3g} too low"]
        slack = 1e-3 * (table[:, 2] - table[:, 1])
        outside = (values < table[:, 1] - slack) | (values > table[:, 2] + slack)
        if 2 * (top - height) < CUT - ROOM and outside.any():
            found.append(f"parameter {outside.argmax()}: an accepted peak lies outside")

    def ratio(j, value):
        # Our own point is one more start, so that a ratio that is too low shows as well.
        if j < p:
            ours = profile.hold_each(np.eye(p)[j], np.array([value])).natural
        else:
            ours = profile.hold_parameters(j - p, np.array([value])).natural
        known = [estimate, *ours[np.isfinite(ours).all(axis=1)]]
        return max(2 * (top - search.height(j, value, known, starts)), 0.0)

    at_zero = [ratio(j, 0.0) for j in range(len(table))]
    for j, (_, *ends) in enumerate(table):
        pair = described.pairs.get(j - p, ())
        ceiling = min([np.inf, *(at_zero[p + b] for b in pair)])  # any correlation fits no variance
        for end in ends:
            is_bound = j >= p and abs(end) == bool(pair)
            there = at_zero[j] if end == 0 else min(ratio(j, end), ceiling)
            if not (there < CUT + ROOM if is_bound else abs(there - CUT) < ROOM):
                found.append(f"parameter {j}: ratio {there:.5f} at the limit {end:.8g}")
        statistic = min(at_zero[j], ceiling)
        low, high = (
            _pvalue(described, j - p, statistic * (1 + s * ROOM / 100) + s * ROOM) for s in (1, -1)
        )
        if not low <= summary["pvalue"].iloc[j] <= high:
            found.append(f"parameter {j}: p {summary['pvalue'].iloc[j]:.6g}, not {low:.6g}")
    return found


def _pvalue(described, a, statistic):
    if statistic <= 0:
        return 1.0
    if a < 0 or a in described.pairs:
        return stats.chi2.sf(statistic, 1)
    df = 1 + sum(a in pair for pair in described.pairs.values())
    return (stats.chi2.sf(statistic, df) + (df > 1 and stats.chi2.sf(statistic, df - 1))) / 2

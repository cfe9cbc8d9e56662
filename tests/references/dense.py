"""The objective with several variance parameters, by dense matrices and a general optimiser.

It shares no code with the package.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize


def same(labels):
    labels = np.asarray(labels)
    return (labels[:, None] == labels).astype(float)


@dataclass
class Dense:
    """Each term is (columns, how its levels are related); the last may be the rows' own."""

    effect: np.ndarray
    design: np.ndarray
    known: np.ndarray
    terms: list

    def __post_init__(self):
        self.effect, self.design = np.asarray(self.effect, float), np.asarray(self.design, float)
        self.known = np.diag(self.known) if np.ndim(self.known) == 1 else np.asarray(self.known)
        self.matrices, self.pairs = [], {}
        for columns, related in self.terms:
            u = np.reshape(np.asarray(columns, float), (len(self.effect), -1)).T
            first = len(self.matrices)
            self.matrices += [np.outer(each, each) * related for each in u]
            for c, d in itertools.combinations(range(len(u)), 2):
                self.pairs[len(self.matrices)] = first + c, first + d
                self.matrices.append((np.outer(u[c], u[d]) + np.outer(u[d], u[c])) * related)
        self.matrices = np.array(self.matrices)

    def theta(self, natural):
        theta = np.array(natural, float)
        for a, (b, c) in self.pairs.items():
            theta[a] *= np.sqrt(theta[b] * theta[c])
        return theta

    def covariance(self, natural):
        return self.known + np.tensordot(self.theta(natural), self.matrices, 1)

    def traces(self, natural):
        products = np.linalg.solve(self.covariance(natural), self.matrices)
        return np.einsum("aij,bji->ab", products, products)

    def penalty(self, natural, penalty):
        information = self.design.T @ np.linalg.solve(self.covariance(natural), self.design)
        value = -np.linalg.slogdet(information)[1] / 2 * (penalty != "none")
        if penalty == "median":
            share = 1 - len(self.pairs) / len(natural)
            value -= share * np.linalg.slogdet(self.traces(natural))[1] / 6
        return value

    def objective(self, natural, penalty, held=None):
        """Give the penalised log-likelihood, maximised over the coefficients that are not held."""
        factor, held = np.linalg.cholesky(self.covariance(natural)), held or {}
        free = [j for j in range(self.design.shape[1]) if j not in held]
        rest = self.effect - sum(self.design[:, j] * value for j, value in held.items())
        white = np.linalg.solve(factor, np.column_stack([self.design[:, free], rest]))
        square = np.linalg.qr(white, mode="r")[-1, -1] ** 2
        return self.penalty(natural, penalty) - np.log(factor.diagonal()).sum() - square / 2

    def _natural(self, x):
        """Any real vector gives valid parameters: a factor's entries for each term."""
        natural, x = [], iter(np.sinh(x) * np.sqrt(self.known.diagonal().min() or 1e-2))
        for columns, _ in self.terms:
            q = np.size(columns) // len(self.effect)
            factor = np.zeros((q, q))
            factor[np.tril_indices(q)] = list(itertools.islice(x, q * (q + 1) // 2))
            covariance = factor @ factor.T
            sd = np.sqrt(covariance.diagonal()) + 1e-150
            natural += [*sd**2, *(covariance / sd / sd[:, None])[np.triu_indices(q, 1)]]
        return np.array(natural)

    def maximum(self, penalty, held=None, fixed=None, starts=12, prior=None):
        """Give the best of many climbs. `fixed` is for terms with up to two columns."""
        random, count = np.random.default_rng(0), len(self.matrices)
        top = np.arcsinh(np.sqrt(10 * np.var(self.effect) / (self.known.diagonal().min() or 1e-2)))

        def natural(x):
            values = self._natural(np.clip(x, -25, 25))
            values[list(fixed or {})] = list((fixed or {}).values())
            return values

        def negative(x):
            try:
                value = self.objective(natural(x), penalty, held)
            except np.linalg.LinAlgError:
                return 1e9
            return np.nan_to_num(
                -value - (prior(natural(x)) if prior else 0), nan=1e9, posinf=1e9, neginf=1e9
            )

        points = random.uniform(-top, top, (30 * starts, count))
        points *= np.where(random.random(points.shape) < 0.25, 0.01, 1)
        order = np.argsort([negative(x) for x in points])
        chosen = [*order[: starts // 2], *order[starts // 2 :: 20][: starts - starts // 2]]
        found = [
            optimize.minimize(negative, x, method="BFGS", tol=1e-7, options={"maxiter": 200})
            for x in points[chosen]
        ]
        best = min(found, key=lambda each: each.fun)
        return natural(best.x), -best.fun


def clustered(random, sizes, orders=1.0):
    """Draw a table with two nested groupings, one crossed with them, and a moderator."""
    a = np.repeat(np.arange(len(sizes)), sizes)
    k = len(a)
    b, c, x = random.integers(3, size=k), random.permutation(k) % 4, random.normal(size=k)
    variance = 0.02 * 10 ** random.uniform(0, orders, k)
    effect = 0.3 + random.normal(size=k) * np.sqrt(variance + 0.03)
    for codes, column in (a, 1), (3 * a + b, 1), (c, 1), (a, x):
        effect += 0.3 * random.normal(size=codes.max() + 1)[codes] * column
    outcome = np.concatenate([np.arange(size) % 3 for size in sizes])
    return pd.DataFrame(
        {"yi": effect, "vi": variance, "a": a, "b": b, "c": c, "x": x, "o": outcome}
    )


def described(formula, table, known=None):
    """Describe one of the formulas below as a Dense."""
    ones, k = np.ones(len(table)), len(table)
    a, rows, slope = same(table["a"]), (ones, np.eye(k)), np.column_stack([ones, table["x"]])
    outcomes = same([*table["o"], 0, 1, 2])[:k, k:]
    design, terms = {
        "yi ~ 1 + (1 | a)": (ones[:, None], [(ones, a), rows]),
        "yi ~ x + (1 | a/b)": (slope, [(ones, a), (ones, a * same(table["b"])), rows]),
        "yi ~ x + (1 | a) + (1 | c)": (slope, [(ones, a), (ones, same(table["c"])), rows]),
        "yi ~ x + (x | a)": (slope, [(slope, a), rows]),
        "yi ~ x + (x || a)": (slope, [(ones, a), (table["x"], a), rows]),
        "yi ~ x + (x | a) + (1 | c)": (slope, [(slope, a), (ones, same(table["c"])), rows]),
        "yi ~ 0 + C(o) + (0 + C(o) | a)": (outcomes, [(outcomes, a), rows]),
    }[formula]
    return Dense(table["yi"], design, table["vi"] if known is None else known, terms)


FORMULAS = [
    "yi ~ 1 + (1 | a)",
    "yi ~ x + (1 | a/b)",
    "yi ~ x + (1 | a) + (1 | c)",
    "yi ~ x + (x | a)",
    "yi ~ x + (x || a)",
    "yi ~ x + (x | a) + (1 | c)",
    "yi ~ 0 + C(o) + (0 + C(o) | a)",
]

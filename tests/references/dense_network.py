"""A network's model in dense matrices, with no rotation and no code of the package."""

import itertools

import numpy as np
from scipy import linalg, optimize, special, stats


def contrasts(measure, arms):
    """Give y and V of one study's rows, against its first row."""
    if measure == "hedges_g":
        mean, sd, n = arms[["mean", "sd", "n"]].to_numpy(float).T
        df = n.sum() - len(n)
        factor = np.exp(special.gammaln(df / 2) - special.gammaln((df - 1) / 2)) / np.sqrt(df / 2)
        g = factor * (mean[1:] - mean[0]) / np.sqrt(np.sum((n - 1) * sd**2) / df)
        return g, np.diag(1 / n[1:]) + 1 / n[0] + np.outer(g, g) / (2 * n.sum())
    if measure in ("mean_difference", "log_ratio_of_means"):
        mean, sd, n = arms[["mean", "sd", "n"]].to_numpy(float).T
        y, v = mean, sd**2 / n
        if measure == "log_ratio_of_means":
            y, v = np.log(mean), v / mean**2
    elif measure == "log_rate_ratio":
        events, time = arms[["events", "time"]].to_numpy(float).T
        events = events + 0.5 if 0 in events else events
        y, v = np.log(events / time), 1 / events
    else:
        events, n = arms[["events", "n"]].to_numpy(float).T
        if 0 in events or 0 in n - events:
            events, n = events + 0.5, n + 1
        p = events / n
        y, v = {
            "log_odds_ratio": (special.logit(p), 1 / (n * p * (1 - p))),
            "log_risk_ratio": (np.log(p), (1 - p) / events),
            "risk_difference": (p, p * (1 - p) / n),
        }[measure]
    return y[1:] - y[0], np.diag(v[1:]) + v[0]


class Model:
    """y ~ Normal(Xb, V + tau2 P), maximised on a grid that is refined at each of its peaks."""

    def __init__(self, y, v, p, x, penalty, tau2=None):
        self.parts, self.penalty, self.fixed = (y, v, p, x), penalty, tau2
        self.df = len(y) - x.shape[1]
        self.unit = v.diagonal().min()
        self.grid = np.linspace(0, 30, 121) if tau2 is None else np.log1p([tau2 / self.unit])
        self.on_grid = [self.at(self.unit * np.expm1(u)) for u in self.grid]
        self.tau2, self.top = self.maximise(lambda value, beta, covariance: value)
        _, self.beta, self.covariance = self.at(self.tau2)

    def at(self, tau2):
        y, v, p, x = self.parts
        w = np.linalg.inv(v + tau2 * p)
        covariance = np.linalg.inv(x.T @ w @ x)
        beta = covariance @ x.T @ w @ y
        value = (np.linalg.slogdet(w)[1] - (y - x @ beta) @ w @ (y - x @ beta)) / 2
        if self.penalty != "none":
            value += np.linalg.slogdet(covariance)[1] / 2
        if self.penalty == "median":
            value -= np.log(np.sum(w @ p * (w @ p).T)) / 6
        return value, beta, covariance

    def maximise(self, f):
        values = np.array([f(*each) for each in self.on_grid])
        found = [(values.max(), self.grid[values.argmax()])]
        padded = np.pad(values, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
        for at in peaks if self.fixed is None else ():
            best = optimize.minimize_scalar(
                lambda u: -f(*self.at(self.unit * np.expm1(u))),
                bounds=self.grid[[max(at - 1, 0), min(at + 1, len(values) - 1)]],
                options={"xatol": 1e-8},
            )
            found.append((-best.fun, best.x))
        height, u = max(found)
        return self.unit * np.expm1(u), height

    def ratio(self, row, null):
        """Give the likelihood-ratio statistic of row @ b = null."""

        def held(value, beta, covariance):
            return value - (row @ beta - null) ** 2 / (2 * row @ covariance @ row)

        return max(2 * (self.top - self.maximise(held)[1]), 0)

    def tau2_ratio(self, tau2):
        return 2 * (self.top - self.at(tau2)[0])

    def se(self, row):
        return np.sqrt(row @ self.covariance @ row)

    def q(self):
        y, v, _, x = self.parts
        residual = y - x @ self.at(0)[1]
        return residual @ np.linalg.solve(v, residual)


class Network:
    """The models of a table of arms."""

    def __init__(self, measure, table, penalty="median", tau2=None):
        self.options = penalty, tau2
        self.treatments = sorted(set(table["treatment"]))
        studies = [arms for _, arms in table.groupby("study", sort=False)]
        self.arms = [list(arms["treatment"]) for arms in studies]
        ys, vs = zip(*(contrasts(measure, arms) for arms in studies), strict=True)
        p = linalg.block_diag(*((np.eye(len(y)) + 1) / 2 for y in ys))
        self.parts = np.concatenate(ys), linalg.block_diag(*vs), p
        self.x = np.column_stack([self.column({name: 1}) for name in self.treatments[1:]])
        self.model = self.fit()

    def fit(self, *columns):
        return Model(*self.parts, np.column_stack([self.x, *columns]), *self.options)

    def column(self, shifts, where=lambda names: True):
        """Give the change in y if some treatments are shifted in some studies."""
        return np.array(
            [
                shifts.get(name, 0) - shifts.get(arms[0], 0) if where(set(arms)) else 0
                for arms in self.arms
                for name in arms[1:]
            ],
            dtype=float,
        )

    def row(self, one, other):
        return np.array([int(name == one) - int(name == other) for name in self.treatments[1:]])

    def splittable(self):
        """List the pairs, the later first, that are compared directly and by the other studies."""
        pairs = []
        for other, one in itertools.combinations(self.treatments, 2):
            rest = [set(arms) for arms in self.arms if not {one, other} <= set(arms)]
            reached = {one}
            for _ in self.treatments:
                reached = reached.union(*(arms for arms in rest if arms & reached))
            if len(rest) < len(self.arms) and other in reached:
                pairs.append((one, other))
        return pairs

    def split(self, one, other):
        return self.fit(self.column({one: 0.5, other: -0.5}, {one, other}.issubset))

    def interactions(self):
        """Give the design-by-treatment columns that add to the rank."""
        columns = []
        for design in sorted({tuple(sorted(set(arms))) for arms in self.arms}):
            for name in design:
                column = self.column({name: 1}, set(design).__eq__)
                wider = np.column_stack([self.x, *columns, column])
                if np.linalg.matrix_rank(wider) == wider.shape[1]:
                    columns.append(column)
        return columns

    def inconsistency(self):
        """Give the statistic, its two degrees of freedom and the p-value."""
        terms = len(columns := self.interactions())
        model = self.fit(*columns)
        omega = model.beta[-terms:]
        wald = omega @ np.linalg.solve(model.covariance[-terms:, -terms:], omega)
        if model.fixed is not None:
            return wald, terms, None, stats.chi2.sf(wald, terms)
        return wald / terms, terms, model.df, stats.f.sf(wald / terms, terms, model.df)

    def q_within(self):
        return Model(*self.parts, np.column_stack([self.x, *self.interactions()]), "none", 0).q()

"""The penalised likelihood of counts by brute force, sharing no code with the package.

Every possible count is summed on a fine lattice of true effects, and maxima are found on grids.
It serves for one moderator at most, and for counts of a few hundred.
"""

import copy
import itertools

import numpy as np
from scipy import special, stats
from scipy.interpolate import CubicSpline

SHARE = {"none": 0.0, "mean": 1 / 2, "median": 1 / 6}
STEP = 0.02
LATTICE = np.arange(-2250, 2251) * STEP
EDGE = 36.0  # beyond it, the least or the greatest count is sure
POISSON_COUNTS = 400  # a larger count's logarithm is taken as Gaussian
UNIT = 0.004
GRID = 0.25
CUT = stats.chi2.ppf(0.95, 1)


class Study:
    """p(y | θ) for every possible count, on the lattice."""

    def __init__(self, kind, cells):
        self.endless, self.offset = kind == "rate", 0.0
        if kind == "proportion":
            y = np.arange(cells[1] + 1)
            weights = stats.binom.logpmf(y, cells[1], 0.5)
        elif kind == "rate":
            y, self.offset = np.arange(POISSON_COUNTS + 1.0), np.log(cells[1])
            weights = -special.gammaln(y + 1)
        elif kind == "rate_ratio":
            y, self.offset = np.arange(cells[0] + cells[2] + 1), np.log(cells[1] / cells[3])
            weights = stats.binom.logpmf(y, y[-1], 0.5)
        else:
            a, n1, c, n2 = cells
            y = np.arange(max(0, a + c - n2), min(n1, a + c) + 1)
            weights = stats.binom.logpmf(y, n1, 0.5) + stats.binom.logpmf(a + c - y, n2, 0.5)
        self.y, self.weights, self.seen = y - y[0], weights, int(cells[0] - y[0])
        self.p = self.given(LATTICE)
        self.log_variance = LATTICE
        if not self.endless and len(y) > 1:
            gaps = self.y[:, None] - self.y @ self.p
            self.log_variance = np.log(np.sum(self.p * gaps**2, axis=0))
        # The tails of the end counts are taken off as normal steps, whose integrals are known.
        self.p[0] -= special.ndtr(-EDGE - LATTICE)
        self.p[-1] -= special.ndtr(LATTICE - EDGE) * (not self.endless)
        self.p[0, LATTICE < -EDGE - 8] = self.p[-1, LATTICE > EDGE + 8] = 0

    def given(self, theta):
        log = self.weights[:, None] + np.outer(self.y, theta)
        log -= np.exp(theta) if self.endless else log.max(axis=0)
        p = np.exp(log, where=log > -700, out=np.zeros_like(log))
        return p if self.endless else p / p.sum(axis=0)

    def tails(self, eta, psi):
        """Give the steps' integrals for both end counts, with two derivatives in η."""
        sd, found = np.sqrt(psi + 1), []
        for side in (-1, 1):
            z = (side * eta - EDGE) / sd
            density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
            parts = np.array([special.ndtr(z), side * density / sd, -z * density / sd**2])
            found.append(parts * (side < 0 or not self.endless))
        return found

    def scores(self, eta, psi):
        """Give every count's probability, S and U."""
        if psi < STEP**2:
            p = self.given(np.array([eta]))[:, 0]
            s = self.y - self.y @ p
            return p, s, (s * s - p @ s**2) / 2
        near = slice(*np.searchsorted(LATTICE, eta + np.array([-9, 9]) * np.sqrt(psi)))
        d = (LATTICE[near] - eta) / psi
        kernel = np.exp(-d * d * psi / 2) * STEP / np.sqrt(2 * np.pi * psi)
        parts = self.p[:, near] @ np.transpose([kernel, kernel * d, kernel * (d * d - 1 / psi)])
        parts[[0, -1]] += self.tails(eta, psi)
        p, first, second = parts[parts[:, 0] > 1e-200].T
        found = np.array([p, first / p, second / p / 2])
        low, high = special.digamma(POISSON_COUNTS + 0.5), eta + 9 * np.sqrt(psi)
        if self.endless and high > low:
            nodes, weights = GAUSS
            v = (high + low + (high - low) * nodes) / 2
            total = psi + np.exp(-v)
            p = np.exp(-((v - eta) ** 2) / total / 2) / np.sqrt(2 * np.pi * total)
            p *= weights * (high - low) / 2 * (1 - np.exp(-v) / 2)
            s = (v - eta) / total
            found = np.hstack([found, [p, s, (s * s - 1 / total) / 2]])
        return found


GAUSS = np.polynomial.legendre.leggauss(80)


def lookup(table, rows, place):
    """Interpolate a cubic in rows of a table, at places counted in its columns."""
    place = np.clip(place, 1, table.shape[-1] - 3)
    j = place.astype(int)
    t, j = place - j, j + rows * table.shape[-1]
    a, b, c, d = (table.ravel()[j + k] for k in (-1, 0, 1, 2))
    return b + t * (
        c - a / 3 - b / 2 - d / 6 + t * ((a + c) / 2 - b + t * ((d - a) / 6 + (b - c) / 2))
    )


class Exact:
    """The objective on a grid of ψ. A point is the mean effect at the least and the greatest x."""

    def __init__(self, kind, cells, x=None, penalty="median", most=1e4):
        studies = [Study(kind, row) for row in np.asarray(cells, float)]
        used = [len(study.y) > 1 for study in studies]
        self.studies = [study for study, use in zip(studies, used, strict=True) if use]
        self.penalty, self.count = penalty, len(self.studies)
        self.sides = np.array(
            [
                (each.seen == each.y[-1] and not each.endless) - (each.seen == 0) * 1
                for each in self.studies
            ]
        )
        self.offsets = np.array([study.offset for study in self.studies])
        self.design, self.to_beta = np.ones((self.count, 1)), np.eye(1)
        if x is not None:
            x = np.asarray(x, float)[used]
            self.to_beta = np.linalg.inv([[1, x.min()], [1, x.max()]])
            share = (x - x.min()) / np.ptp(x)
            self.design = np.column_stack([1 - share, share])
        self.log_variances = np.array([study.log_variance for study in self.studies])
        coarse = np.arange(0, np.log1p(most / UNIT) + 0.3, GRID)
        height = self.tabulate(coarse)
        self.parts = [slice(0, len(coarse))]
        if leaps := self.leaps():
            ends = np.reshape([0, *np.ravel(leaps), coarse[-1]], (-1, 2))
            grids = [np.linspace(a, b, 5 + int(2 * (b - a) / GRID)) for a, b in ends]
            cuts = np.cumsum([0, *map(len, grids)])
            self.parts = [slice(*pair) for pair in itertools.pairwise(cuts)]
            height = self.tabulate(np.concatenate(grids))
        self.common_maximum = height[0]
        self.curve = np.zeros(len(self.u))
        if penalty != "none":
            slopes = [self.expect(*each)[0] for each in zip(self.centre, self.psi, strict=True)]
            slopes = slopes * (self.psi + UNIT)
            b = self.b(self.centre[:, None] @ self.design.T + self.offsets)[:, 0]
            for part in self.parts:
                u = self.u[part]
                curve = CubicSpline(u, slopes[part]).antiderivative()(u) - b[part]
                self.curve[part] = curve + (part.start and self.curve[part.start - 1] - curve[0])
        self.splines = [CubicSpline(self.u[at], (height + self.curve)[at]) for at in self.parts]
        self.fine = np.union1d(np.linspace(0, self.u[-1], 50 * len(self.u)), self.u)
        self.maximum = self.profile(self.fine).max()

    def tabulate(self, u):
        """Move to a grid of u = log(1 + ψ / UNIT), and give the maxima of ℓ + b on it."""
        self.u = u
        self.psi = UNIT * np.expm1(u)
        self.reach = 30 + 12 * np.sqrt(self.psi)
        self.tables = np.array(
            [self.log_marginals(*each) for each in zip(self.psi, self.reach, strict=True)]
        )
        p = self.design.shape[1]
        self.centre, height = self.maximise(np.zeros(p), np.eye(p))
        return height

    def leaps(self):
        """Give the values of u on either side of each leap from one maximum to another."""

        def changes(grid):
            return np.linalg.norm(np.diff(grid.centre, axis=0), axis=1)

        steps, found = np.pad(changes(self), 1, "reflect"), []
        for j in np.flatnonzero(steps[1:-1] > 1 + 2 * np.minimum(steps[:-2], steps[2:])):
            finer, ends = copy.copy(self), self.u[j : j + 2]
            for _ in range(5):
                finer.tabulate(np.linspace(*ends, 6))
                ends = finer.u[changes(finer).argmax() :][:2]
            found.append(ends)
        return found

    def profile(self, u):
        """Give the profile, from the spline of the part in which u lies."""
        beyond = [u >= spline.x[0] for spline in self.splines]
        return np.select(beyond[::-1], [spline(u) for spline in self.splines[::-1]])

    def log_marginals(self, psi, reach):
        """Give log P of the observed counts at 1,001 values of η."""
        seen = np.array([study.p[study.seen] for study in self.studies])
        eta, p = LATTICE[::3], seen[:, ::3]
        if 0 < psi < 0.5:
            d = STEP * np.arange(-(half := int(20 * np.sqrt(psi) / STEP)), half + 1)
            kernel = np.exp(-d * d / psi / 2) * STEP / np.sqrt(2 * np.pi * psi)
            p = np.array([np.convolve(row, kernel, "same")[::3] for row in seen])
        elif psi:
            eta = np.linspace(-reach, reach, 81 + int(200 / np.sqrt(psi)))
            squares = np.minimum((LATTICE[::3, None] - eta) ** 2 / psi / 2, 700)
            p = p @ np.exp(-squares) * 3 * STEP / np.sqrt(2 * np.pi * psi)
        p = p.copy()
        for row, study in zip(p, self.studies, strict=True):
            if study.seen in (0, len(study.y) - 1):
                row += study.tails(eta, psi)[study.seen > 0][0]
        return CubicSpline(eta, np.log(p.clip(1e-290)), axis=1)(np.linspace(-reach, reach, 1001))

    def b(self, eta):
        """Give b, where η has the axes ψ, point and study."""
        inside = np.clip(eta, -40, 40)
        log = lookup(self.log_variances, np.arange(self.count), (inside - LATTICE[0]) / STEP)
        log += (eta - inside) if self.studies[0].endless else -np.abs(eta - inside)
        with np.errstate(divide="ignore"):
            log = -np.logaddexp(-log, np.log(self.psi)[:, None, None])
            top = log.max(axis=2)
            value = top + np.log(np.exp(log - top[..., None]).sum(axis=2))
            if self.design.shape[1] == 2:
                gaps = self.design[:, 1] - self.design[log.argmax(axis=2), 1:]
                logs = log + 2 * np.log(np.abs(gaps))
                squares = special.logsumexp(logs, axis=2)
                half = (log - value[..., None] + logs - squares[..., None]) / 2
                value += squares + np.log1p(-(np.sum(np.sign(gaps) * np.exp(half), axis=2) ** 2))
        return SHARE[self.penalty] * value

    def height(self, points):
        """Give ℓ + b, where the points have the axes ψ, point and coordinate."""
        eta = points @ self.design.T + self.offsets
        rows = np.arange(self.tables[..., 0].size).reshape(-1, 1, self.count)
        place = (eta / self.reach[:, None, None] + 1) * 500
        # Beyond its table, a log-probability falls, except on the side of a zero cell.
        beyond = np.maximum(np.abs(place - 500) - 497, 0) * (np.sign(eta) != self.sides)
        value = lookup(self.tables, rows, place) - beyond
        return value.sum(axis=2) + (self.b(eta) if self.penalty != "none" else 0)

    def maximise(self, base, basis):
        """Search base + basis @ z at each ψ: on a grid, then on finer ones at its best points."""
        free, each = basis.shape[1], np.arange(len(self.psi))

        def grid(values):
            return np.stack(np.meshgrid(*[values] * free), axis=-1).reshape(-1, free)

        if not free:
            return None, self.height(np.tile(base, (len(each), 1, 1)))[:, 0]
        places = grid(np.linspace(-1, 1, 161 if free == 1 else 29))
        span = np.arcsinh(self.reach / 4)[:, None, None]
        z = 3 * np.sinh(span * places) - 3 * np.tanh(self.offsets.mean() / 3) * basis.sum(axis=0)
        heights = self.height(base + z @ basis.T)
        z = np.take_along_axis(z, np.argsort(-heights, axis=1)[:, :3, None], axis=1)
        width, moves = np.hypot(3, z) * span / (80 if free == 1 else 14), grid(np.arange(-1.0, 2))
        turn = np.array([[0.8, 0.6], [-0.6, 0.8]]) if free == 2 else np.eye(1)
        for _ in range(60 if free == 2 else 24):
            tried, moves = z[:, :, None] + width[:, :, None] * moves, moves @ turn
            heights = self.height(base + tried.reshape(len(each), -1, free) @ basis.T)
            heights = heights.reshape(tried.shape[:3])
            best = heights.argmax(axis=2)
            z = np.take_along_axis(tried, best[..., None, None], axis=2)[:, :, 0]
            width *= np.where(best == len(moves) // 2, 0.5, 1.1)[..., None]
        best = heights.max(axis=2).argmax(axis=1)
        return base + z[each, best] @ basis.T, heights.max(axis=(1, 2))

    def expect(self, point, psi):
        """Give A, and the expected information on the point and ψ together."""
        x, etas = self.design, self.design @ point + self.offsets
        scores = [study.scores(eta, psi) for study, eta in zip(self.studies, etas, strict=True)]
        ss, su, uu = np.transpose([(p @ s**2, p @ (s * u), p @ u**2) for p, s, u in scores])
        g = x.T * ss @ x
        information = np.block([[g, (su @ x)[:, None]], [su @ x, uu.sum()]])
        h, shifts = np.diag(x @ np.linalg.solve(g, x.T)), x @ np.linalg.solve(g, su @ x)
        moments = [
            (p @ (e * u), p @ e**2, p @ e**3)
            for (p, s, u), shift in zip(scores, shifts, strict=True)
            for e in [u - shift * s]
        ]
        cross, second, third = np.transpose(moments)
        skew = third.sum() / (6 * second.sum() + 1e-300)
        return h @ cross + skew * (self.penalty == "median"), information

    def se(self, params):
        """Give the standard errors at some coefficients and tau2."""
        information = self.expect(np.linalg.solve(self.to_beta, params[:-1]), params[-1])[1]
        back = np.eye(len(params))
        back[:-1, :-1] = self.to_beta
        return np.sqrt(np.diag(back @ np.linalg.inv(information) @ back.T))

    def common_ratio(self, j, value):
        """Give the statistic of a common effect, with coefficient j held."""
        return 2 * (self.common_maximum - self.held(j, value)[0])

    def held(self, j, value):
        """Give the maxima of ℓ + b along the grid, with coefficient j held."""
        row = self.to_beta[j]
        return self.maximise(row * value / (row @ row), np.linalg.svd(row[None])[2][1:].T)[1]

    def ratio(self, j, value):
        """Give the likelihood-ratio statistic with parameter j held."""
        if j == len(self.to_beta):
            return 2 * (self.maximum - self.profile(np.log1p(value / UNIT)))
        heights = self.held(j, value) + self.curve
        found = []
        for part in self.parts:
            # Far below the top, the tables have underflowed, and a spline through them would swing.
            top = heights[part].argmax()
            near = slice(max(top - 3, 0), top + 4)
            u = self.u[part][near]
            found.append(CubicSpline(u, heights[part][near])(np.linspace(u[0], u[-1], 300)).max())
        return 2 * (self.maximum - max(found))


def errors(summary, kind, cells, x=None, penalty="median", far=0.0):
    """Give the largest error in each column of a summary: in the statistic, or relatively.

    `far` is a tau2 that the grid must reach, besides the upper limit.
    """
    estimate, se, lower, upper, pvalue = np.asarray(summary, float).T
    p = len(estimate) - 1
    exact = Exact(kind, cells, x, penalty, most=min(max(3e3, 30 * upper[p], 30 * far), 1e12))
    found = {"estimate": 0.0, "limits": 0.0, "pvalue": 0.0}
    rests_on_penalty = penalty != "none" and np.sum(exact.sides == 0) <= p

    def ratio(j, value):
        own = exact.ratio(j, value)
        return min(own, exact.common_ratio(j, value)) if rests_on_penalty and j < p else own

    def note(name, error):
        found[name] = np.max([found[name], error])

    for j in range(p + 1):
        note("estimate", abs(exact.ratio(j, estimate[j])))
        statistic = ratio(j, 0.0)
        claimed = stats.chi2.isf(min(pvalue[j] * (1 + (j == p)), 1), 1)
        if min(statistic, claimed) < 100:
            note("pvalue", abs(statistic - claimed) / max(1, claimed))
    for j in range(p):
        for limit in (lower[j], upper[j]):
            if np.isinf(limit):  # then the profile of tau2 must never fall far enough
                note("limits", exact.ratio(p, 1e12) - CUT)
                continue
            note("limits", abs(ratio(j, limit) - CUT))
            note("limits", CUT - ratio(j, limit + 0.5 * (limit - estimate[j])))
    for limit in (lower[p], upper[p]):
        gap = exact.ratio(p, min(limit, 1e12)) - CUT
        note("limits", gap if limit in (0, np.inf) else abs(gap))
    psi = UNIT * np.expm1(exact.fine)
    outside = psi[((psi < lower[p]) | (psi > upper[p])) & (psi < 1e12)]
    note("limits", np.max(CUT - exact.ratio(p, outside), initial=0))
    if np.isfinite(se).all():
        found["se"] = np.max(np.abs(se / exact.se(estimate) - 1))
    return found

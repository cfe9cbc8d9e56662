"""Restricted maxima of the dense objective from many starts, compiled so that thousands can be run.

It shares no code and no derivative with the package: BFGS climbs on differences of dense blocks.
Each term's covariance is FF' for any triangular F, which is projected onto what is held.
"""

import numba
import numpy as np
from scipy.sparse import csgraph

_OUT = 1e30  # for a singular matrix
compiled = numba.njit(cache=True, error_model="numpy")


@compiled
def _cholesky(a, n):
    """Overwrite a's lower triangle, and give the log-determinant."""
    total = 0.0
    for j in range(n):
        whole = a[j, j]
        for i in range(j, n):
            for k in range(j):
                a[i, j] -= a[i, k] * a[j, k]
        if not a[j, j] > 1e-12 * whole:
            return np.nan
        total += np.log(a[j, j])
        a[j:n, j] /= np.sqrt(a[j, j])
    return total


@compiled
def _whiten(factor, n, b, columns):
    for i in range(n):
        for k in range(i):
            for c in range(columns):
                b[i, c] -= factor[i, k] * b[k, c]
        for c in range(columns):
            b[i, c] /= factor[i, i]


@compiled
def _objective(theta, data, penalty, share, contrast, value):
    """`data` holds each block's size, V, stack of Zₐ and [X y]; `penalty` counts from "none"."""
    sizes, known, matrices, columns = data
    d, c, widest = len(theta), columns.shape[2], known.shape[1]
    gram, h, total = np.zeros((c, c)), np.zeros((d, d)), 0.0
    sigma, white = np.empty((widest, widest)), np.empty((widest, c))
    z = np.empty((d, widest, widest))
    for b, n in enumerate(sizes):
        for i in range(n):
            for j in range(i + 1):
                sigma[i, j] = known[b, i, j]
                for a in range(d):
                    sigma[i, j] += theta[a] * matrices[b, a, i, j]
            for j in range(c):
                white[i, j] = columns[b, i, j]
        total -= _cholesky(sigma, n) / 2
        _whiten(sigma, n, white, c)
        for i in range(n):
            for j in range(c):
                for k in range(c):
                    gram[j, k] += white[i, j] * white[i, k]
        for a in range(d if penalty == 2 else 0):
            for i in range(n):
                for j in range(n):
                    z[a, i, j] = matrices[b, a, i, j]
            _whiten(sigma, n, z[a], n)
            _whiten(sigma, n, z[a].T, n)
            for e in range(a + 1):
                for i in range(n):
                    for j in range(n):
                        h[a, e] += z[a, i, j] * z[e, i, j]
    log_det = _cholesky(gram, c - 1)
    solved = np.empty((c - 1, 2))
    for j in range(c - 1):
        solved[j, 0], solved[j, 1] = gram[j, c - 1], contrast[j]
    _whiten(gram, c - 1, solved, 2)
    explained = estimate = variance = 0.0
    for j in range(c - 1):
        explained += solved[j, 0] ** 2
        estimate += solved[j, 0] * solved[j, 1]
        variance += solved[j, 1] ** 2
    total -= (gram[c - 1, c - 1] - explained + log_det * (penalty > 0)) / 2
    total -= (estimate - value) ** 2 / variance / 2 if variance > 0 else 0.0
    total -= share * _cholesky(h, d) / 6 if penalty == 2 else 0.0
    return (total if np.isfinite(total) else -_OUT), estimate


@compiled
def _factor(x, shape, hold):
    """Give F for the centred effects. `hold` is two of the user's effects, and a value."""
    cells, to_own, to_centred, unit = shape
    first, second, value = hold
    f = np.zeros_like(to_own)
    for a in range(len(x)):
        f[cells[a, 0], cells[a, 1]] = unit * np.sinh(min(max(x[a], -25.0), 25.0))
    if first < 0:
        return f
    own, other = np.zeros(len(f)), np.zeros(len(f))
    for i in range(len(f)):
        own += to_own[first, i] * f[i]
        other += to_own[second, i] * f[i]
    length = np.sqrt(np.sum(own**2))
    if first == second:  # the least change in F that gives that effect this variance
        change, along = own * (np.sqrt(value) / length - 1), to_own[first]
        along = along / np.sum(along**2)
    else:  # turn the first effect, and keep its length
        other /= np.sqrt(np.sum(other**2))
        across = own - np.sum(own * other) * other
        across /= np.sqrt(np.sum(across**2))
        change = length * (value * other + np.sqrt(1 - value**2) * across) - own
        along = to_centred[:, first].copy()
    for i in range(len(f)):
        f[i] += along[i] * change
    return f


@compiled
def _loss(x, shape, hold, problem):
    f, cells, theta = _factor(x, shape, hold), shape[0], np.zeros(len(x))
    for a in range(len(x)):
        for k in range(len(f)):
            theta[a] += f[cells[a, 0], k] * f[cells[a, 1], k]
    own = np.zeros_like(f)
    for i in range(len(f)):
        for k in range(len(f)):
            own[i] += shape[1][i, k] * f[k]
    rate = problem[-1]
    return rate * np.sum(np.sqrt(np.sum(own**2, axis=1))) - _objective(theta, *problem[:-1])[0]


@compiled
def _bfgs(x, shape, hold, problem):
    d, loss = len(x), _loss(x, shape, hold, problem)
    inverse, slope, step, stalls = np.eye(d), np.zeros(d), np.zeros(d), 0
    for iteration in range(60 * d):
        before, slope = slope, np.empty(d)
        for a in range(d):
            moved, h = x.copy(), 1e-7 * max(min(abs(x[a]), 1.0), 1e-2)
            moved[a] += h
            slope[a] = (_loss(moved, shape, hold, problem) - loss) / h
        change = slope - before
        along = np.sum(change * step)
        if iteration and along > 1e-14:
            turned = np.sum(inverse * change, axis=1)
            inverse += np.outer(step, step) * (along + np.sum(change * turned)) / along**2
            inverse -= (np.outer(turned, step) + np.outer(step, turned)) / along
        step = -np.sum(inverse * slope, axis=1)
        step /= max(np.abs(step).max(), 1.0)
        for _ in range(25):
            trial = _loss(x + step, shape, hold, problem)
            if trial < loss + 1e-4 * np.sum(step * slope):
                break
            step /= 3
        if not trial < loss:
            break
        stalls = stalls + 1 if loss - trial < 1e-8 else 0
        x, loss = x + step, trial
        if stalls == 2:
            break
    return x, -loss


class Brute:
    """The search for a `dense.Dense`, whose slopes are on the user's moderators less `centre`.

    With `rate`, each standard deviation has an exponential prior.
    """

    def __init__(self, described, penalty, centre=0.0, rate=0.0):
        self._rate = rate
        self._described, count = described, len(described.matrices)
        linked = np.abs(described.known) + np.abs(described.matrices).sum(axis=0) > 0
        codes = csgraph.connected_components(linked)[1]
        sizes, columns = np.bincount(codes), np.column_stack([described.design, described.effect])
        known = np.zeros((len(sizes), sizes.max(), sizes.max()))
        matrices = np.zeros((len(sizes), count, *known.shape[1:]))
        blocks = np.zeros((*known.shape[:2], columns.shape[1]))
        for b, n in enumerate(sizes):
            rows = codes == b
            known[b, :n, :n], blocks[b, :n] = described.known[rows][:, rows], columns[rows]
            matrices[b, :, :n, :n] = described.matrices[:, rows][:, :, rows]
        share = 1 - len(described.pairs) / count
        code = ["none", "mean", "median"].index(penalty)
        self._problem = (sizes, known, matrices, blocks), code, share
        variances = [a for a in range(count) if a not in described.pairs]
        pairs = [described.pairs.get(a, (a, a)) for a in range(count)]
        self._cells = np.array([[variances.index(c), variances.index(b)] for b, c in pairs])
        self._to_own, self._contrasts = np.eye(len(variances)), np.eye(described.design.shape[1])
        if centre:
            self._to_own[0, 1] = self._contrasts[0, 1] = -centre
        spread = np.var(described.effect) + described.known.diagonal().max()
        self._unit = np.sqrt(described.known.diagonal().min() or spread / 1e3)
        self._top = np.arcsinh(np.sqrt(10 * spread) / self._unit)
        self._shape = self._cells, self._to_own, np.linalg.inv(self._to_own), self._unit

    def _x(self, natural):
        covariance = np.zeros_like(self._to_own)
        rows, columns = self._cells.T
        covariance[rows, columns] = covariance[columns, rows] = self._described.theta(natural)
        values, vectors = np.linalg.eigh(self._shape[2] @ covariance @ self._shape[2].T)
        floor = 1e-12 * self._unit**2 + 1e-14 * values.max()
        factor = np.linalg.cholesky(vectors * np.maximum(values, floor) @ vectors.T)
        return np.arcsinh(factor[rows, columns] / self._unit)

    def _values(self, x):
        """Give every parameter at an unrestricted point."""
        f = _factor(x, self._shape, (-1, -1, 0.0))
        rows, columns = self._cells.T
        theta, own = (f @ f.T)[rows, columns], self._to_own @ f @ f.T @ self._to_own.T
        beta = [_objective(theta, *self._problem, c, 0.0)[1] for c in self._contrasts]
        sd = np.sqrt(own.diagonal()) + 1e-150
        scale = np.where(rows == columns, 1, sd[rows] * sd[columns])
        return np.append(beta, own[rows, columns] / scale)

    def _climbs(self, j, value, known, starts):
        p, random = len(self._contrasts), np.random.default_rng(0)
        hold, contrast = (-1, -1, 0.0), np.zeros(p)
        if j is not None and j < p:
            contrast = self._contrasts[j].copy()
        elif j is not None:
            hold = (*self._cells[j - p, ::-1].tolist(), float(value))
        problem = *self._problem, contrast, float(value), self._rate
        points = random.uniform(-self._top, self._top, (20 * starts, len(self._cells)))
        points *= np.where(random.random(points.shape) < 0.3, 0.02, 1)
        order = np.argsort([_loss(x, self._shape, hold, problem) for x in points])
        # Half of the starts are the best points, and half are of every quality.
        chosen = [*order[: starts // 2], *order[starts // 2 :: 30][: starts // 2]]
        points = [*points[chosen], *(self._x(natural) for natural in known)]
        return [_bfgs(x, self._shape, hold, problem) for x in points]

    def peaks(self, known, starts):
        """Give the height of every climb without a hold, and all the parameters there."""
        return [(height, self._values(x)) for x, height in self._climbs(None, 0, known, starts)]

    def height(self, j, value, known, starts):
        """Give the highest point with parameter j at a value, also climbing from `known` ones."""
        best = max(height for _, height in self._climbs(j, value, known, starts))
        return -np.inf if best <= -_OUT else best

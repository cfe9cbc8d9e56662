"""The paper's objective and a brute-force search, sharing no code with the package."""

import numpy as np
from scipy import optimize


def objective(effect, variance, design, tau2, penalty, held=None):
    """Give the penalised log-likelihood, maximised over the coefficients that are not held."""
    order = np.argsort(variance)  # Householder's QR is accurate with the heaviest rows first
    effect, variance, design = (np.asarray(x, float)[order] for x in (effect, variance, design))
    held = held or {}
    weights = 1 / (variance + np.atleast_1d(tau2)[:, None])
    root = np.sqrt(weights)[:, :, None]
    free = [j for j in range(design.shape[1]) if j not in held]
    rest = effect - sum(design[:, j] * value for j, value in held.items())
    triangle = np.linalg.qr(root * np.column_stack([design[:, free], rest]), mode="r")
    value = (np.log(weights).sum(axis=1) - triangle[:, -1, -1] ** 2) / 2
    if penalty != "none":
        whole = np.linalg.qr(root * design, mode="r") if held else triangle[:, :-1, :-1]
        value -= np.log(np.abs(np.diagonal(whole, axis1=1, axis2=2))).sum(axis=1)
    if penalty == "median":
        value -= np.log((weights**2).sum(axis=1)) / 6
    return value


def maximum(effect, variance, design, penalty, held=None, step=0.02):
    """Give tau2 and the objective at the best point of a dense grid, polished."""
    unit = np.min(variance)
    rest = effect - sum(design[:, j] * value for j, value in (held or {}).items())
    top = np.log(1e3 * (np.sum(np.square(rest)) + np.max(variance)) / unit)

    def f(u):
        return objective(effect, variance, design, unit * np.expm1(u), penalty, held)

    grid = np.arange(0, top, step)
    values = f(grid)
    best = grid[values.argmax()]
    bounds = max(best - step, 0), best + step
    found = optimize.minimize_scalar(lambda u: -f(u)[0], bounds=bounds, options={"xatol": 1e-9})
    u, value = (found.x, -found.fun) if -found.fun > values.max() else (best, values.max())
    return unit * np.expm1(u), value


def ratio(effect, variance, design, penalty, held):
    """Give the ratio statistic for fixed values of some coefficients."""
    arguments = effect, variance, design, penalty
    return 2 * (maximum(*arguments)[1] - maximum(*arguments, held)[1])


def hostile_analysis(random, outcomes=1):
    """Draw a design and outcomes for it: unequal variances, outliers, ties and odd units."""
    k = int(np.exp(random.uniform(np.log(2), np.log(201))))
    p = int(random.integers(1, min(6, k - 1) + 1))
    design = np.zeros((k, p))
    while np.linalg.matrix_rank(design) < p:
        kinds = [
            random.normal(size=k),
            random.integers(2, size=k),
            random.integers(1950, 2020, size=k),
            np.round(random.lognormal(size=k), 1),
            random.normal(size=k),
        ]
        design = np.column_stack([np.ones(k), *(kinds[j] for j in random.permutation(5)[: p - 1])])
    effects, variances = [], []
    for _ in range(outcomes):
        orders = random.choice([0, 1, 2, 3, 4, 6, 10])
        exponents = random.uniform(0, orders, size=k)
        if random.random() < 0.3:  # a few studies far more precise than the rest
            exponents = np.where(random.random(k) < 0.2, 0, np.maximum(exponents, orders - 1))
        variance = 10.0 ** (np.round(exponents) if random.random() < 0.2 else exponents)
        tau2 = random.choice([0, 1]) * 10 ** random.uniform(-1, orders + 1)
        effect = random.normal(size=k) * np.sqrt(variance + tau2)
        if random.random() < 0.3:
            effect[random.integers(k)] *= random.choice([5, 30, 1000])
        if random.random() < 0.2:
            effect[random.integers(k, size=k)] = effect[0]
        effect += design @ (random.normal(size=p) / np.abs(design).max(axis=0))
        unit = 10 ** random.uniform(-4, 4)
        effects.append(effect * unit)
        variances.append(variance * unit**2)
    return np.array(effects), np.array(variances), design

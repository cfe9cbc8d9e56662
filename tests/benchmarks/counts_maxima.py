"""Hold the maxima over the coefficients against random starts, in very sparse reviews of counts."""

import argparse

import numpy as np

from pymc_brpl._counts.likelihood.observations import Observations
from pymc_brpl._counts.penalty.surface import Surface
from pymc_brpl._studies.counts import Counts
from tests.counts.reviews import KINDS, draw

MISSED = 5e-4
TAU2 = np.array([0, 1, 10, 100, 1e3, 1e5, 1e8, 1e11])
STARTS = 16  # for each free coefficient


def sparse_surface(random, kind):
    """Draw reviews with up to three moderators, until one determines its coefficients."""
    while True:
        p = int(random.choice([1, 2, 2, 2, 3, 3, 4]))
        k = p + int(random.choice([1, 2, 3, 5, 8, 14, 22]))
        sizes = np.exp(random.normal(4, 0.8, (2, k))).clip(2, 400).round()
        x = random.normal(size=(k, p - 1)).round(1)
        x = np.where(random.random(p - 1) < 0.75, x, x > 0)
        risk = random.uniform(-7, -3.5)
        effects = random.normal(-2 if "ratio" in kind else risk, 0.7, k)
        effects += x @ random.normal(0, 0.8, p - 1)
        counts = Counts(kind, draw(random, kind, sizes, risk + 2, effects))
        used = counts.is_informative
        design = np.column_stack([np.ones(k), x])[used]
        if len(design) > p and np.linalg.matrix_rank(design) == p:
            penalty = random.choice(["median", "median", "mean"])
            return Surface.of(Observations.of(counts.take(used)), design, penalty)


def shortfalls(seed, tau2=TAU2):
    """Give how much higher random starts climb: with all coefficients free, and with one held."""
    random = np.random.default_rng([28, seed])
    surface = sparse_surface(random, KINDS[seed % 4])
    p, found = surface.design.shape[1], []
    for free in range(p, max(p - 2, 0), -1):
        basis = np.broadcast_to(np.eye(p)[:, :free], (len(tau2), p, free))
        base = np.zeros((len(tau2), p))
        base[:, free:] = random.normal(0, 2, (len(tau2), p - free))
        tops = surface.unrestricted(tau2) if free == p else surface.maximise(base, basis, tau2)
        each = np.arange(len(tau2)).repeat(STARTS * free)
        spread = np.exp(random.uniform(0, 2.5, len(each))) * (1 + np.log1p(tau2[each]) / 2)
        starts = base[each]
        starts[:, :free] = spread[:, None] * random.normal(size=(len(each), free))
        with np.errstate(all="ignore"):
            heights = np.fmax(surface.climb(starts, basis[each], tau2[each]).value, -np.inf)
        found.append(heights.reshape(len(tau2), -1).max(axis=1) - tops.value)
    return np.array(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reviews", type=int, default=300)
    found = np.vstack([shortfalls(seed) for seed in range(parser.parse_args().reviews)])
    print(f"{len(found)} maxima at each tau2")
    for tau2, gaps in zip(TAU2, found.T, strict=True):
        print(f"tau2 = {tau2:g}: {np.sum(gaps > MISSED)} missed, by at most {gaps.max():.4f}")


if __name__ == "__main__":
    main()

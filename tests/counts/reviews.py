"""Seeded reviews of counts, with the sizes and risks that medical reviews have."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

KINDS = ["proportion", "rate", "odds_ratio", "rate_ratio"]


class Review(NamedTuple):
    kind: str
    cells: np.ndarray
    x: np.ndarray | None = None

    @property
    def columns(self):
        return ["a", "n1", "c", "n2"][: self.cells.shape[1]]

    @property
    def left(self):
        return f"{self.kind}({', '.join(self.columns)})"

    @property
    def formula(self):
        return f"{self.left} ~ {1 if self.x is None else 'x'}"

    @property
    def table(self):
        table = pd.DataFrame(self.cells, columns=self.columns)
        return table if self.x is None else table.assign(x=self.x)


def draw(random, kind, sizes, baseline, effects):
    """Draw counts. `baseline` is the control arms' logit or log rate, if there are any."""

    def arm(size, linear):
        if kind.startswith("rate"):
            return [random.poisson(size * np.exp(linear)), size]
        return [random.binomial(size.astype(int), special.expit(linear)), size]

    if kind in KINDS[:2]:
        return np.column_stack(arm(sizes[0], effects)).astype(float)
    return np.column_stack(arm(sizes[0], baseline + effects) + arm(sizes[1], baseline)).astype(
        float
    )


def review(seed, extreme=False):
    """Draw a review. One in four is awkward; `extreme` ones are too large for brute force."""
    random = np.random.default_rng([26, seed])
    kind, k = KINDS[seed % 4], int(random.choice([2, 2, 3, 3, 4, 4, 5, 6, 8, 10, 15, 25]))
    first = np.exp(random.normal(random.uniform(3, 5), 0.7, k))
    sizes = np.clip([first, first * random.choice([1, 1, 1, 0.5, 1.2], k)], 2, 200).round()
    awkward = random.choice(["none", "all", "arm", "ones", "large", *[""] * 15])
    if awkward == "ones":
        sizes[:, random.random(k) < 0.6] = 1
    if awkward == "large" and extreme:
        sizes[:, random.random(k) < 0.6] = 10.0 ** random.choice([4, 6, 8, 8])
    risk, x = random.uniform(-5, -1.8 if kind.startswith("rate") else 0.5), None
    effects = random.choice([0, 0.2, 0.5, 1.0]) * random.normal(size=k).clip(-2, 1.5)
    effects += risk if kind in KINDS[:2] else random.normal(-0.3, 0.5)
    if k > 2 and random.random() < 0.35:
        years = random.choice(np.arange(1980.0, 2025), k, replace=False)
        x = years if random.random() < 0.5 else np.arange(k) % 2.0
        effects += random.normal(0, 0.3) * (x - x.mean()) / x.std()
    cells = draw(random, kind, sizes, risk + 0.5 * random.normal(size=k), effects)
    if awkward == "none":
        cells[:, ::2] = 0
    if awkward == "arm":
        cells[slice(None) if x is None else x > x.mean(), 0] = 0
    if awkward == "all" and not kind.startswith("rate"):
        cells[:, 0] = cells[:, 1]
    if awkward in ("none", "arm", "all") and x is not None:  # these take many seconds each
        cells, x = cells[:6], x[:6]
    return Review(kind, cells, x)


def moderated(kind, studies, moderators, seed=0, with_events=None):
    """Give a formula and a table with numeric moderators.

    `with_events` is the number of studies whose first arm has events, if the others have none.
    """
    random = np.random.default_rng(seed)
    sizes = np.round(100 * random.uniform(0.3, 1, (2, studies)))
    x = random.normal(size=(studies, moderators))
    effects = random.normal(-0.3 if "ratio" in kind else -2.5, 0.5, studies) + 0.3 * x[:, 0]
    case = Review(kind, draw(random, kind, sizes, -2.5, effects))
    columns = {f"x{i}": x[:, i] for i in range(moderators)}
    table = case.table.assign(**columns)
    if with_events is not None:
        table["a"] = 0.0
        rows = random.choice(studies, with_events, replace=False)
        table.loc[rows, "a"] = random.integers(1, 3, with_events)
    return f"{case.left} ~ {' + '.join(columns)}", table

"""How the time of means, predictions and aggregated forest plots grows with what is asked."""

import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_brpl as brpl
from tests.benchmarks.measure import describe


def fitted(formula, rows=600, clusters=150, levels=2):
    random = np.random.default_rng(0)
    study, x = np.arange(rows) % clusters, random.normal(size=rows)
    variance = random.uniform(0.02, 0.2, rows)
    intercepts, slopes = random.normal(0, [[0.3], [0.2]], (2, clusters))[:, study]
    effect = intercepts + (0.3 + slopes) * x + random.normal(size=rows) * np.sqrt(variance + 0.04)
    g = pd.Categorical(random.permutation(rows) % levels)
    table = pd.DataFrame({"yi": effect, "vi": variance, "study": study, "x": x, "g": g})
    return brpl.fit(formula, table, variance="vi", progressbar=False)


def means(formula):
    def prepare(levels):
        fit = fitted(formula, levels=levels)
        return lambda: fit.means("g")

    return prepare


def predictions(formula):
    def prepare(rows):
        fit = fitted(formula)
        return lambda: fit.predict({"x": np.linspace(-2, 2, rows)}, prediction="profile")

    return prepare


def forest(formula, rows):
    def prepare(lines):
        fit = fitted(formula, rows(lines), lines)
        return lambda: plt.close(brpl.plot_forest(fit, aggregate="study").figure)

    return prepare


# What is timed, and its usual size.
CASES = {
    "means, independent rows: levels": (means("yi ~ g + x"), 10),
    "means, random slopes: levels": (means("yi ~ g + x + (x | study)"), 5),
    "profile predictions, random intercepts: rows": (predictions("yi ~ x + (1 | study)"), 60),
    "profile predictions, random slopes: rows": (predictions("yi ~ x + (x | study)"), 6),
    "aggregate=, pooled, 4 rows each: lines": (forest("yi ~ (1 | study)", lambda n: 4 * n), 100),
    "aggregate=, random slopes, 600 rows: lines": (
        forest("yi ~ x + (x | study)", lambda n: 600),
        15,
    ),
}


def processor_seconds(call):
    """Time one call, since a fit keeps some of its findings for a second."""
    start = time.process_time()
    call()
    return time.process_time() - start


def main():
    describe("matplotlib")
    forest("yi ~ x", lambda n: n)(5)()  # loads the fonts and compiles
    for name, (prepare, usual) in CASES.items():
        small, large = (processor_seconds(prepare(size)) for size in (usual, 10 * usual))
        times = f"{usual}: {small:.2f} s, {10 * usual}: {large:.2f} s"
        print(f"{name:<46}{times} ({large / small:.1f} times)", flush=True)


if __name__ == "__main__":
    main()

"""What must hold for any review of counts. The tests run a few seeds, and the benchmark many."""

import warnings

import numpy as np
from scipy import stats

import pymc_brpl as brpl
from pymc_brpl.results import analysis_of
from tests.references import exact

PENALTIES = ["median", "median", "median", "mean", "none"]
# The brute force's own errors: in a statistic, and relatively in a standard error.
BRUTE_ERROR = 2e-3
REFUSALS = "No study carries information", "cannot be estimated without"


def penalty_of(seed):
    return PENALTIES[seed // 4 % len(PENALTIES)]


def fitted(review, penalty="median", **options):
    """Give a fit; or None if it is refused for a reason that holds. Other warnings fail."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # Tiny counts may add up to another row's by chance.
        warnings.filterwarnings("ignore", ".*(zero cell|equally well|looks like a summary)")
        try:
            return brpl.fit(review.formula, review.table, penalty=penalty, **options)
        except ValueError as error:
            allowed = REFUSALS + ("does not exist",) * (penalty != "median")
            if not any(words in str(error) for words in allowed):
                raise
    return None


def summary_of(fit):
    """Give the summary, and whether a confidence set is in pieces."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.filterwarnings("always", ".*separate pieces")
        return fit.summary(), bool(caught)


def brute_errors(review, fit):
    """Give the errors of the summary's columns; none if tau2 has no estimate to compare."""
    if not analysis_of(fit).estimates_variances:
        return {}
    axes = np.eye(len(fit.cov))
    nulls = analysis_of(fit).profile.hold(axes[:, None], np.zeros((len(axes), 1)))
    far = nulls.natural[nulls.ratio < 100].max(initial=0)
    return exact.errors(summary_of(fit)[0], review.kind, review.cells, review.x, fit.penalty, far)


def disagreement(fit):
    """Give the largest gap between the statistic at a limit or an estimate and what it must be."""
    table, is_split = summary_of(fit)
    assert not table.isna().any(axis=None)
    assert np.isfinite(table["estimate"]).all()
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
    gaps = []
    for name, row in table.iterrows():
        limits = [x for x in (row["lower"], row["upper"]) if np.isfinite(x)]
        limits = [x for x in limits if x or name != "tau2"]
        statistics = fit.profile(name, [row["estimate"], *limits]).to_numpy()
        gaps += [statistics[0], *np.abs(statistics[1:] - exact.CUT)]
        at_zero = stats.chi2.isf(min(row["pvalue"] * (1 + (name == "tau2")), 1), 1)
        if not row["lower"] <= 0 <= row["upper"]:
            gaps.append(exact.CUT - at_zero)
        elif not is_split:
            gaps.append(at_zero - exact.CUT)
    return max(gaps)

"""Fit seeded reviews of counts, and hold them against brute force or against themselves."""

import argparse
import collections
import time

from pymc_brpl.results import analysis_of
from tests.counts import checks
from tests.counts.reviews import review


def outcome(seed, brute):
    """Give the kind of result, and its errors."""
    case = review(seed, extreme=not brute)
    fit = checks.fitted(case, checks.penalty_of(seed))
    if fit is None:
        return "refused", {}
    errors = checks.brute_errors(case, fit) if brute else {"agreement": checks.disagreement(fit)}
    return analysis_of(fit).doubt or "plain", errors


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--brute", action="store_true", help="compare with brute force")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--analyses", type=int, default=1_000)
    given = parser.parse_args()
    kinds, worst = collections.Counter(), collections.defaultdict(float)
    for seed in range(given.first, given.first + given.analyses):
        start = time.process_time()
        try:
            kind, errors = outcome(seed, given.brute)
        except (AssertionError, ValueError, Warning) as error:
            kind, errors = "error", {}
            print(f"seed {seed}: {error!r}", flush=True)
        kinds[kind] += 1
        if not all(error < checks.BRUTE_ERROR for error in errors.values()):
            kinds["wrong"] += 1
            print(f"seed {seed}: {errors}", flush=True)
        for name, value in (errors | {"seconds": time.process_time() - start}).items():
            worst[name] = max(worst[name], float(value))
        if (seed + 1 - given.first) % 250 == 0 or seed + 1 == given.first + given.analyses:
            print(f"up to seed {seed}: {dict(kinds)}; largest {dict(worst)}", flush=True)


if __name__ == "__main__":
    main()

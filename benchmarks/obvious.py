"""What keeping the obvious lines costs: how often noise alone gives one, for tails of every weight.

    python benchmarks/obvious.py [--runs 20000] [--min-score 3]

That chance is the most that the rule adds to the FDR. Prints a Markdown table.
"""

import argparse
from functools import partial

import numpy as np
from purity import print_table
from scipy import stats

from muse_empbh.stages.select.obvious import obvious_score

LAWS = {
    "Gaussian": stats.norm,
    "exponential": stats.expon,
    "Student, ν = 5": stats.t(5),
    "Student, ν = 3": stats.t(3),
    "Cauchy": stats.cauchy,
}
SIZES, TOP = (100, 1000, 10_000, 1_000_000), 25


def chances(law, size, least, runs, rng):
    """With m = n: that of passing 1.5 times the highest null score, and the rule itself at α = 0.2."""
    # Only the highest null scores matter, and their p-values are sums of exponential spacings.
    spacings = rng.exponential(size=(runs, TOP)).cumsum(axis=1)
    tops = law.isf(spacings / (spacings[:, -1:] + rng.gamma(size + 1 - TOP, size=(runs, 1))))
    null, bars = np.full(size if size < 1000 else 1000, -np.inf), []
    for top in tops:
        null[:TOP] = top
        bars.append(obvious_score(null, len(null), 1.5, least, 0.2))
    return [np.mean(-np.expm1(size * law.logcdf(bar))) for bar in (1.5 * tops[:, 0], np.array(bars))]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=20_000)
    parser.add_argument("--min-score", type=float, default=3, help="as in the default recipe; 0 for none")
    args, rng = parser.parse_args(), np.random.default_rng(0)
    measure = partial(chances, least=args.min_score, runs=args.runs, rng=rng)
    rows = [
        [name, *("{1:.4f} ({0:.4f})".format(*measure(law, size)) for size in SIZES)]
        for name, law in LAWS.items()
    ]
    print_table(["tail", *(f"n = {size:,}" for size in SIZES)], rows)


if __name__ == "__main__":
    main()

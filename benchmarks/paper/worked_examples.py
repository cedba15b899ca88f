"""The numbers that the paper gives without simulation, and its randomized procedure."""

import math

import numpy as np

from muse_empbh import fdr

from .study import Problem, Study


def run(study: Study) -> None:
    # Our own ordering, with the counts in the caption of the paper's figure.
    origins = np.array(list("XXXXXYXXXXYXXX" + "YYYYYYXYYYYYXYYYY"))
    scores = -np.arange(origins.size)
    test, null = scores[origins == "X"], scores[origins == "Y"]
    found = fdr.empbh(test, null, 0.2)
    study.compare(
        f"Algorithm 1 at m = {test.size}, n = {null.size}, α = 0.2",
        "K = 12, V = 2",
        f"K = {found.count}, V = {np.count_nonzero(null >= found.threshold)}",
    )
    study.compare(
        "MUSE example: (V + 1)/K · m/(n + 1) at K = 105, m/(n + 1) = 1.440",
        "≤ 0.2 with V = 14",
        ", ".join(f"{(v + 1) / 105 * 1.440:.3f} with V = {v}" for v in (14, 13)),
    )
    for m1, mu in ((0, 0), (2, 3), (2, 6)):
        _randomized(study, Problem(10, m1, mu, _equicorrelated))


# With m = 10 this correlation gives n = 49, so that α(n + 1)/m = 1 at α = 0.2.
_SIZE = 59


def _equicorrelated(rng: np.random.Generator, m: int) -> np.ndarray:
    draws = rng.standard_normal(_SIZE)
    return (draws - draws.mean())[:m] * math.sqrt(_SIZE / (_SIZE - 1))


def _randomized(study: Study, problem: Problem) -> None:
    rho = f"-1/{_SIZE - 1}"
    rates = study.simulate(
        "randomized BH", problem, lambda x, rng: fdr.randomized_bh(x, rho, 0.2, rng=rng).rejected, 40_000
    )
    signals = f"{problem.m1} signals of μ = {problem.mu}" if problem.m1 else "no signal"
    study.compare(
        f"Randomized BH, FDR at m = {problem.m}, ρ = −1/{_SIZE - 1}, α = 0.2, {signals} †",
        "at most 0.2",
        f"{rates.fdr}",
    )

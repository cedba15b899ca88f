"""Blackbox BH on likelihood ratios, against three procedures that know the null. The settings are ours.

Measurements are N(0, 1) without signal and N(MEAN, WIDTH²) with it. As the signals are the narrower,
the likelihood ratio peaks and falls again, and ranking by it differs from ranking by the measurement.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtr

from muse_empbh import fdr

from . import figures
from .procedures import oracle
from .study import Problem, Study

ALPHA, SHARE, MEAN, WIDTH = 0.2, 0.3, 1.8, 0.25
PEAK = MEAN / (1 - WIDTH**2)
TESTS = (10, 30, 100, 300, 1000)


@dataclass(frozen=True)
class NarrowSignals(Problem):
    def draw(self, rng: np.random.Generator) -> np.ndarray:
        measurements = rng.standard_normal(self.m)
        measurements[: self.m1] = self.mu + WIDTH * measurements[: self.m1]
        return measurements


def log_ratio(measurements: np.ndarray) -> np.ndarray:
    return (measurements**2 - ((measurements - MEAN) / WIDTH) ** 2) / 2 - math.log(WIDTH)


def log_ratio_tail(scores: np.ndarray) -> np.ndarray:
    """The log ratio is a parabola, so it exceeds a score on an interval around its peak."""
    reach = np.sqrt(np.maximum(2 * (log_ratio(np.array(PEAK)) - scores) / (WIDTH**-2 - 1), 0))
    return ndtr(reach - PEAK) - ndtr(-reach - PEAK)


def blackbox(measurements: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    found = fdr.blackbox_bh(log_ratio(measurements), lambda n: log_ratio(rng.standard_normal(n)), ALPHA)
    return found.rejected


def oracle_on_ratios(measurements: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return fdr.oracle_bh(log_ratio(measurements), log_ratio_tail, ALPHA).rejected


def local_fdr(measurements: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Keep the lowest posterior null probabilities while their mean is within α·m0/m, which BH spends."""
    posterior = expit(-log_ratio(measurements) - logit(SHARE))
    order = np.argsort(posterior)
    kept = np.empty(order.size, bool)
    kept[order] = np.cumsum(posterior[order]) <= ALPHA * (1 - SHARE) * np.arange(1, order.size + 1)
    return kept


PROCEDURES = {
    "oracle BH": oracle_on_ratios,
    "blackbox BH": blackbox,
    "local FDR": local_fdr,
    "BH on measurements": oracle(ALPHA),
}


def run(study: Study) -> None:
    figure, grid = figures.panels(1, 2, height=3.2)
    problems = [NarrowSignals(m, round(SHARE * m), MEAN) for m in TESTS]
    for name, procedure in PROCEDURES.items():
        rates = [study.simulate(f"ratios, {name}", problem, procedure, 4000) for problem in problems]
        for axes, rate in zip(grid[0], ("fdr", "tdr"), strict=True):
            figures.curve(axes, TESTS, [getattr(point, rate) for point in rates], name)
            axes.set(xscale="log", xlabel="m", ylabel=rate.upper())
        study.compare(
            f"Likelihood ratios, {name}, m = {TESTS[-1]} †",
            {
                "oracle BH": "FDR α·m0/m = 0.14",
                "BH on measurements": "FDR held, less power",
            }.get(name, "FDR held, the oracle's power"),
            f"FDR {rates[-1].fdr}, TDR {rates[-1].tdr}",
        )
    grid[0, 0].axhline(ALPHA * (1 - SHARE), color="grey", linestyle="--", linewidth=0.8, label="α·m0/m")
    figures.save(figure, study.folder / "paper-likelihood-ratio.png")

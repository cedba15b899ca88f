"""The phase diagram. The paper draws the boundaries; the measured points are ours."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection

from muse_empbh import fdr

from . import figures
from .procedures import oracle, with_null_sample
from .study import Estimate, Problem, Study, span

ALPHA = 0.2
# Null sample sizes, as multiples of the rule of thumb.
FACTORS = (0.1, 0.25, 0.5, 1, 2, 4, 10)
TESTS = {3: (10, 30, 100, 300, 1000), 100: (300, 1000, 3000, 10_000, 30_000)}


def run(study: Study) -> None:
    figure, grid = figures.panels(1, 2, height=4.2)
    for axes, (k, tests) in zip(grid[0], TESTS.items(), strict=True):
        shares = {(m, factor): share for m in tests for factor, share in _shares(study, m, k).items()}
        points = _draw(axes, k, shares)
        for factor in (0.25, 1, 4):
            study.compare(
                f"Phase diagram, k = {k}: share of the oracle's power at n = {factor} m/(αk) †",
                {0.25: "small", 1: "the boundary", 4: "near 1"}[factor],
                span([shares[m, factor] for m in tests]),
            )
    figure.colorbar(points, ax=grid[0], label="share of the oracle's power")
    figures.save(figure, study.folder / "paper-phase.png")


def _size(m: int, k: int, factor: float) -> int:
    return math.ceil(factor * fdr.rule_of_thumb(m, ALPHA, k))


def _shares(study: Study, m: int, k: int) -> dict[float, Estimate]:
    # Strong enough for the oracle to find nearly all k signals, which makes them detectable.
    problem = Problem(m, k, math.sqrt(2 * math.log(m)) + 1)
    runs = 1000 if m <= 1000 else 300
    best = study.simulate("phase, oracle BH", problem, oracle(ALPHA), runs)
    shares = {}
    for factor in FACTORS:
        n = _size(m, k, factor)
        procedure = with_null_sample(fdr.empbh, problem, n, ALPHA)
        shares[factor] = study.simulate(f"phase, empBH, n = {n}", problem, procedure, runs).tdr.over(best.tdr)
    return shares


def _draw(axes: Axes, k: int, shares: dict[tuple[int, float], Estimate]) -> PathCollection:
    m = np.array([6, 2000] if k == 3 else [150, 1e7])
    top = 4 * m[-1] / ALPHA
    axes.fill_between(m, m / ALPHA, top, color="#d9f0d3", label="enough for any signal")
    axes.fill_between(m, m / (ALPHA * k), m / ALPHA, color="#fee8c8", label="enough for k signals")
    axes.plot(m, m / ALPHA, color="black", linewidth=1, label="n = m/α")
    axes.plot(m, m / (ALPHA * k), color="black", linewidth=1, linestyle="--", label="n = m/(αk)")
    if k == 100:
        axes.axhline(1 / ALPHA, color="black", linewidth=1, linestyle=":")
        axes.annotate("n = 1/α", (1e6, 1.3 / ALPHA))
        axes.plot(3.3e6, 2.3e6, "k*", markersize=11, label="MUSE example")
    axes.set(xscale="log", yscale="log", xlim=m, ylim=(1, top), xlabel="m", ylabel="n", title=f"k = {k}")
    places = np.array([(tests, _size(tests, k, factor)) for tests, factor in shares])
    return axes.scatter(*places.T, c=[share.mean for share in shares.values()], vmin=0, vmax=1, zorder=3)

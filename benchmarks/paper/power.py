"""How fast empBH approaches the oracle as the null sample grows."""

import math
from dataclasses import dataclass

import numpy as np

from muse_empbh import fdr

from . import figures
from .procedures import oracle, with_null_sample
from .study import Problem, Study

_STRONG = math.sqrt(2 * math.log(1000))
_DENSE = (1, 2, 3, 5, 7, 10, 14, 19, 39, 99, 199)
_SPARSE = (1, 3, 6, 10, 14, 19, 20, 39, 60, 100, 150, 199, 200, 399)
_LARGE = (1, 5, 10, 20, 40, 80, 160, 320, 625, 1250, 2500, 5000, 15_000, 50_000)


@dataclass(frozen=True)
class Panel:
    """One of the paper's panels, with its number of detectable signals and the transition it predicts."""

    problem: Problem
    alpha: float
    sizes: tuple[int, ...]
    detectable: int

    @property
    def transition(self) -> int:
        return fdr.rule_of_thumb(self.problem.m, self.alpha, self.detectable)

    def runs(self, n: int) -> int:
        return 10_000 if self.problem.m == 10 or self.problem.m1 == 1 else 2000 if n < 5000 else 500


FIGURES = {
    "dense": [
        Panel(Problem(m, m // 2, mu), 0.5, _DENSE, k)
        for m, mu, k in ((10, 1, 2), (10, 2, 4), (100, 1, 20), (100, 2, 40))
    ],
    "sparse": [Panel(Problem(m, 1, mu), 0.5, _SPARSE, 1) for m in (10, 100) for mu in (1, 3)],
    "large": [
        Panel(Problem(1000, 500, _STRONG / 2), 0.2, _LARGE, 250),
        Panel(Problem(1000, 10, _STRONG), 0.2, _LARGE, 8),
    ],
}


def run(study: Study) -> None:
    for name, panels in FIGURES.items():
        figure, grid = figures.panels(2, len(panels), height=2.3)
        for column, panel in zip(grid.T, panels, strict=True):
            _run_panel(study, panel, column)
        grid[0, 0].set_ylabel("FDR")
        grid[1, 0].set_ylabel("TDR")
        figures.save(figure, study.folder / f"paper-power-{name}.png")


def _run_panel(study: Study, panel: Panel, column: np.ndarray) -> None:
    problem, alpha = panel.problem, panel.alpha
    best = study.simulate("oracle BH", problem, oracle(alpha), 4 * panel.runs(0))
    ours = {
        n: study.simulate(
            f"empBH, n = {n}", problem, with_null_sample(fdr.empbh, problem, n, alpha), panel.runs(n)
        )
        for n in panel.sizes
    }
    for axes, rate in zip(column, ("fdr", "tdr"), strict=True):
        figures.level(axes, getattr(best, rate), "oracle BH")
        figures.curve(axes, panel.sizes, [getattr(rates, rate) for rates in ours.values()], "empBH")
        axes.axvline(panel.transition, color="black", linestyle=":", label="rule of thumb")
        axes.set_xscale("log")
    column[0].set_title(str(problem))
    column[1].set_xlabel("n")

    last = panel.sizes[-1]
    limit = alpha * (problem.m - problem.m1) / problem.m
    study.compare(f"{problem}, α = {alpha}: FDR at n = {last}", f"{limit:.3g}", f"{ours[last].fdr}")
    if panel.detectable > 1:
        found = best.tdr.times(problem.m1)
        study.compare("… the oracle's true discoveries", f"k ≈ {panel.detectable}", f"{found:.2f}")
    shares = {n: rates.tdr.over(best.tdr) for n, rates in ours.items()}
    short = max((n for n, share in shares.items() if not share.mean >= 0.9), default=0)
    reached = next((f"n = {n}" for n in shares if n > short), "no n tried")
    study.compare(
        f"… share of the oracle's power at n = {panel.transition}",
        "the transition",
        f"{shares[panel.transition]:.2f}; over 0.9 from {reached}",
    )

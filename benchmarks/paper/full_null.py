"""No signal at all: the FDR is the probability of any discovery."""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from scipy.stats import false_discovery_control

from muse_empbh import fdr

from . import figures
from .procedures import gaussian_tail
from .study import Estimate, Study

ALPHA = 0.5
SETTINGS = {
    2: (range(1, 21), 100_000),
    10: ((1, 5, 10, 14, 18, 19, 24, 29, 34, 38, 39, 44, 49, 58, 59), 10_000),
}
CASES = ("independent", "negatively correlated")


def run(study: Study) -> None:
    figure, grid = figures.panels(2, 2)
    for row, (m, (sizes, runs)) in zip(grid, SETTINGS.items(), strict=True):
        for axes, case in zip(row, CASES, strict=True):
            rates = {n: _simulate(study, m, n, case, runs) for n in sizes}
            for name in ("oracle BH", "naive BH", "empBH"):
                figures.curve(axes, sizes, [rates[n][name] for n in sizes], name)
            every = range(1, max(sizes) + 1)
            bound = [fdr.fdr_bounds(m, n, ALPHA)[0] for n in every]
            axes.plot(every, bound, color="black", linewidth=0.8, label="lower bound")
            axes.axhline(ALPHA, color="grey", linestyle="--", linewidth=0.8, label="α")
            axes.set(title=f"m = {m}, {case}", xlabel="n", ylabel="FDR")
            axes.xaxis.get_major_locator().set_params(integer=True)
            if m == 2:
                _compare(study, case, rates)
    figures.save(figure, study.folder / "paper-full-null.png")
    study.compare(
        "Full null, m = 2: exact FDR over lower bound at n = 4, 8, 12, 16",
        "perhaps 1",
        ", ".join(f"{_exact_fdr(n) / fdr.fdr_bounds(2, n, ALPHA)[0]:.3f}" for n in (4, 8, 12, 16)),
    )


def _simulate(study: Study, m: int, n: int, case: str, runs: int) -> dict[str, Estimate]:
    setting = f"full null, {case}; m = {m}, n = {n}"
    scores = study.rng(setting).standard_normal((study.runs(runs), m + n))
    if case != "independent":
        scores = (scores - scores.mean(axis=1, keepdims=True)) * math.sqrt((m + n) / (m + n - 1))
    test, null = scores[:, :m], scores[:, m:]
    # The empirical procedures see only ranks, so each pattern of ranks is put to them once.
    ranks = np.sort((null[:, None, :] < test[:, :, None]).sum(axis=2), axis=1)
    codes = np.ravel_multi_index(tuple(ranks.T), (n + 1,) * m)
    _, firsts, pattern = np.unique(codes, return_index=True, return_inverse=True)
    any_found = {
        "empBH": _finds_any(fdr.empbh, ranks[firsts], n)[pattern],
        "naive BH": _finds_any(fdr.naive_bh, ranks[firsts], n)[pattern],
        "oracle BH": (false_discovery_control(gaussian_tail(test), axis=1) <= ALPHA).any(axis=1),
    }
    return {name: study.estimate(f"{name}, {setting}", "FDR", found) for name, found in any_found.items()}


def _finds_any(method: Callable[..., fdr.Discoveries], ranks: np.ndarray, n: int) -> np.ndarray:
    null = np.arange(n)
    return np.array([method(below - 0.5, null, ALPHA).count > 0 for below in ranks])


def _exact_fdr(n: int) -> float:
    """Exchangeable scores make every placing of the two test scores among the null ones equally likely."""
    placings = np.array(list(combinations_with_replacement(range(n + 1), 2)))
    return float(_finds_any(fdr.empbh, placings, n).mean())


def _compare(study: Study, case: str, rates: dict[int, dict[str, Estimate]]) -> None:
    sharp = [rates[n]["empBH"] for n in (3, 7, 11, 15)]
    ours = ", ".join(f"{point.mean:.3f}" for point in sharp) + f" (± {sharp[0].error:.3f})"
    study.compare(f"Full null, m = 2, {case}: empBH's FDR at n = 3, 7, 11, 15", "0.5", ours)
    if case == "independent":
        study.compare(
            f"Full null, m = 2, {case}: naive BH's FDR at n = 4", "above 0.5", f"{rates[4]['naive BH']}"
        )
    else:
        study.compare(
            f"Full null, m = 2, {case}: oracle's FDR at n = 3", "above 0.5", f"{rates[3]['oracle BH']}"
        )

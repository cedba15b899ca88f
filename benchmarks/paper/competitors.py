"""empBY and split BH, a Student null, and very small null samples. The settings are ours."""

import numpy as np
from scipy.special import stdtr

from muse_empbh import fdr

from . import figures
from .procedures import gaussian_tail, oracle, with_null_sample
from .study import Problem, Study, span

METHODS = {"empBH": fdr.empbh, "empBY": fdr.empby, "split BH": fdr.split_bh}
SIZES = (10, 30, 100, 200, 500, 1000, 3000)
TESTS = (10, 30, 100, 300, 1000, 3000)
RUNS = 2000
DEGREES = 3


def run(study: Study) -> None:
    figure, grid = figures.panels(2, 3, height=2.5)
    student = Problem(100, 20, 4, lambda rng, size: rng.standard_t(DEGREES, size))
    _competitors(study, "Gaussian", Problem(100, 20, 3), gaussian_tail, grid[:, 0])
    _competitors(study, "Student", student, lambda scores: stdtr(DEGREES, -scores), grid[:, 1])
    _small_samples(study, grid[:, 2])
    grid[0, 0].set_ylabel("FDR")
    grid[1, 0].set_ylabel("TDR")
    figures.save(figure, study.folder / "paper-competitors.png")


def _competitors(study: Study, law: str, problem: Problem, tail: np.ufunc, column: np.ndarray) -> None:
    alpha = 0.2
    best = study.simulate(f"{law}, oracle BH", problem, oracle(alpha, tail), RUNS)
    rates = {
        name: {
            n: study.simulate(
                f"{law}, {name}, n = {n}", problem, with_null_sample(method, problem, n, alpha), RUNS
            )
            for n in SIZES
        }
        for name, method in METHODS.items()
    }
    for axes, rate in zip(column, ("fdr", "tdr"), strict=True):
        figures.level(axes, getattr(best, rate), "oracle BH")
        for name, by_size in rates.items():
            figures.curve(axes, SIZES, [getattr(by_size[n], rate) for n in SIZES], name)
        axes.set_xscale("log")
    column[0].set_title(f"{law}: {problem}")
    column[1].set_xlabel("n")
    study.compare(
        f"{law} null, {problem}, n = 200: TDR †",
        "empBY and split BH far below empBH",
        "; ".join([f"oracle {best.tdr}", *(f"{name} {rates[name][200].tdr}" for name in METHODS)]),
    )


def _small_samples(study: Study, column: np.ndarray) -> None:
    alpha = 0.5
    problems = [Problem(m, m // 2, 2) for m in TESTS]
    best = [study.simulate("small n, oracle BH", problem, oracle(alpha), RUNS) for problem in problems]
    for axes, rate in zip(column, ("fdr", "tdr"), strict=True):
        figures.curve(axes, TESTS, [getattr(rates, rate) for rates in best], "oracle BH")
        axes.set_xscale("log")
    for n in (5, 10):
        ours = [
            study.simulate(f"small n, empBH, n = {n}", p, with_null_sample(fdr.empbh, p, n, alpha), RUNS)
            for p in problems
        ]
        for axes, rate in zip(column, ("fdr", "tdr"), strict=True):
            figures.curve(axes, TESTS, [getattr(rates, rate) for rates in ours], "empBH")
            end = TESTS[-1], getattr(ours[-1], rate).mean
            axes.annotate(f"n = {n}", end, xytext=(0, 7), textcoords="offset points", ha="right")
        shares = [rates.tdr.over(reference.tdr) for rates, reference in zip(ours, best, strict=True)]
        study.compare(
            f"n = {n}, m1 = m/2, μ = 2, m = {TESTS[0]} to {TESTS[-1]}: share of the oracle's power †",
            "near 1 for any m",
            span(shares),
        )
    column[0].set_title("Very small n: m1 = m/2, μ = 2")
    column[1].set_xlabel("m")

"""Seeded Monte Carlo runs, and the record of what they gave."""

import csv
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

Draw = Callable[[np.random.Generator, int], np.ndarray]
Procedure = Callable[[np.ndarray, np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class Estimate:
    """A mean over simulations, its standard error, and the scatter of single runs."""

    mean: float
    error: float
    scatter: float = math.nan

    @classmethod
    def of(cls, values: np.ndarray) -> "Estimate":
        scatter = float(np.std(values, ddof=1))
        return cls(float(np.mean(values)), scatter / math.sqrt(len(values)), scatter)

    def over(self, other: "Estimate") -> "Estimate":
        """The ratio to an independent estimate."""
        if other.mean == 0:
            return Estimate(math.nan, math.nan)
        ratio = self.mean / other.mean
        return Estimate(ratio, math.hypot(self.error, ratio * other.error) / other.mean)

    def times(self, factor: float) -> "Estimate":
        return Estimate(self.mean * factor, self.error * factor, self.scatter * factor)

    def __format__(self, spec: str) -> str:
        """An error too small for the digits shown appears as one unit of the last."""
        spec = spec or ".3f"
        return f"{self.mean:{spec}} ± {max(self.error, 10 ** -int(spec[1:-1])):{spec}}"


def span(estimates: list[Estimate]) -> str:
    """The range of several estimates, with the largest of their errors."""
    means, errors = [point.mean for point in estimates], [point.error for point in estimates]
    return f"{min(means):.2f} to {max(means):.2f} (± {max(0.01, *errors):.2f})"


@dataclass(frozen=True)
class Rates:
    """The false and the true discovery rate."""

    fdr: Estimate
    tdr: Estimate


@dataclass(frozen=True)
class Problem:
    """m scores, of which the first m1 are null scores shifted by mu."""

    m: int
    m1: int
    mu: float
    noise: Draw = np.random.Generator.standard_normal

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        scores = self.noise(rng, self.m)
        scores[: self.m1] += self.mu
        return scores

    def __str__(self) -> str:
        return f"m = {self.m}, m1 = {self.m1}, μ = {self.mu:.3g}"


@dataclass
class Study:
    folder: Path
    seed: int
    scale: float
    values: list[tuple[str, str, str]] = field(default_factory=list)
    points: list[tuple[str, str, int, float, float, float]] = field(default_factory=list)

    def rng(self, setting: str) -> np.random.Generator:
        """Each setting has its own stream, so a result does not depend on what else is run."""
        return np.random.default_rng([self.seed, zlib.crc32(setting.encode())])

    def runs(self, full: int) -> int:
        return max(2, round(full * self.scale))

    def estimate(self, setting: str, quantity: str, values: np.ndarray) -> Estimate:
        found = Estimate.of(values)
        self.points.append((setting, quantity, len(values), found.mean, found.error, found.scatter))
        return found

    def simulate(self, label: str, problem: Problem, procedure: Procedure, runs: int) -> Rates:
        setting = f"{label}; {problem}"
        rng = self.rng(setting)
        kept = np.array([procedure(problem.draw(rng), rng) for _ in range(self.runs(runs))])
        true, total = kept[:, : problem.m1].sum(axis=1), kept.sum(axis=1)
        return Rates(
            self.estimate(setting, "FDR", (total - true) / np.maximum(total, 1)),
            self.estimate(setting, "TDR", true / max(problem.m1, 1)),
        )

    def compare(self, quantity: str, paper: str, ours: str) -> None:
        self.values.append((quantity, paper, ours))

    def write_tables(self) -> str:
        with open(self.folder / "points.csv", "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([("setting", "quantity", "runs", "mean", "error", "scatter")])
            csv.writer(file).writerows(self.points)
        rows = [("Quantity", "Paper", "Ours"), ("---",) * 3, *self.values]
        table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
        (self.folder / "values.md").write_text(table, encoding="utf-8")
        return table

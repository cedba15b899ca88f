"""Whether X and Y agree where there is no signal: overall, and by wavelength, depth and region.

At the threshold real lines hide any mismatch, so the two are compared in a band of lower scores. An excess
of maxima there is read as a shift of their distribution, and carried up to the threshold to give the factor
by which it would inflate the FDR. That factor decides, not a p-value: with millions of peaks, a mismatch
that does no harm is still significant.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from astropy.table import Column, Table
from numpy.typing import NDArray
from pydantic import Field
from scipy.special import ndtr, ndtri

from muse_empbh.cube.model import Cube
from muse_empbh.parameters import Parameters
from muse_empbh.stages._parts import Box, Counts, PeakCounts, sliding_boxes, tiling
from muse_empbh.stages.products import Background, Extrema, Noise, Summary

__all__ = ["Symmetry", "SymmetryParameters", "check_symmetry"]

_BAND = (0.1, 0.005)
"""The shares of the null sample above the band's two ends: scores of about 3 and 4 for the default filter."""
_ABOVE_THRESHOLD = 20
"""About as many null scores lie above the threshold of a run that finds a hundred lines."""
_SKY_LINE = 1.2
_MOST_NAMED = 3
_COLUMNS = {
    "GROUP": (str, "all, wavelength, depth or region"),
    "WHERE": (str, "The part of the cube"),
    "NTEST": (int, "Its maxima in the band of scores that is compared"),
    "NEXPECTED": (float, "How many of those the null sample accounts for"),
    "INFLATION": (float, "The factor by which this part alone would raise the run's FDR"),
    "INFLATION_LOW": (float, "The least that factor could be, given the sampling error"),
    "PASSED": (bool, "Whether INFLATION_LOW is within the tolerance"),
}


class SymmetryParameters(Parameters):
    """Parameters of the comparison of X with Y."""

    tolerance: float = Field(
        default=1.25, gt=1, description="Warn when a mismatch would raise the FDR by more than this factor."
    )
    significance: float = Field(
        default=4.0, ge=0, description="Standard errors taken off a mismatch before it is judged."
    )


@dataclass(frozen=True, eq=False)
class Symmetry:
    """The verdict, and one row for each part of the cube that was compared."""

    table: Table
    passed: bool
    summary: Summary
    notes: tuple[str, ...] = ()


def check_symmetry(
    cube: Cube,
    extrema: Extrema,
    background: Background,
    noise: Noise | None = None,
    params: SymmetryParameters | None = None,
) -> Symmetry:
    """Compare the maxima with the null sample, and say where an excess of maxima threatens the FDR."""
    params = params or SymmetryParameters()
    m, n = len(extrema.maxima), len(extrema.minima)
    summary: Summary = {"passed": True}
    rows: list[tuple] = []
    if m and n:
        ranks = [int(share * n) for share in _BAND]
        ranks.append(min(_ABOVE_THRESHOLD, ranks[1]))
        where = [n - max(rank, 1) for rank in ranks]
        edges = np.partition(extrema.minima.score, where)[where]
        counts = PeakCounts((extrema.maxima, extrema.minima), edges, cube.shape)
        rows = list(_compare(counts, cube, background, noise, params))
        summary |= {
            "lowest_score_compared": round(float(edges[0]), 2),
            "highest_score_compared": round(float(edges[1]), 2),
            "inflation": round(rows[0][4], 2),
        }
    table = Table(
        [
            Column([row[k] for row in rows], name, dtype, description=description)
            for k, (name, (dtype, description)) in enumerate(_COLUMNS.items())
        ]
    )
    passed = summary["passed"] = bool(table["PASSED"].all())
    return Symmetry(table, passed, summary, () if passed else (_warning(table),))


def _inflation(parts: Counts, total: Counts, significance: float) -> tuple[NDArray[np.float64], ...]:
    """For each part: its maxima in the band, the number expected, the factor, its lower bound, and the z-score."""
    (x_below, x_band, _, x_top), (y_below, y_band, _, y_top) = np.moveaxis(parts, 0, -1).astype(np.float64)
    m, n = np.maximum(total[:, :2].sum(axis=1), 1)
    band, top = max(total[1, 1], 0.5), max(total[1, 3], 0.5)
    tested, ratio = np.maximum(x_below + x_band, 1e-9), m / n

    # A part's own minima answer for as many maxima as they stand for in the test; the whole null sample
    # answers for the rest. So noise that is high for both signs is no excess, unless Y under-samples it.
    rest = (tested - ratio * (y_below + y_band)) / n
    expected = np.maximum(ratio * y_band + rest * band, 0)
    own = np.maximum(y_band, (y_below + y_band) * band / n)
    error = np.sqrt(x_band + (ratio + rest) ** 2 * own + rest**2 * np.maximum(band - own, 0) + 1)

    def above_threshold(in_band: NDArray[np.float64]) -> NDArray[np.float64]:
        shift = ndtri(np.clip(in_band / tested, 0, 1)) - ndtri(min(band / n, 0.5))
        return tested * ndtr(ndtri(min(top / n, 0.5)) + shift)

    def factor(in_band: NDArray[np.float64]) -> NDArray[np.float64]:
        # There cannot be more false maxima above the threshold than there are maxima.
        most = np.maximum(x_top - ratio * y_top - rest * top, 0)
        excess = np.minimum(above_threshold(in_band) - above_threshold(expected), most)
        return np.maximum(1 + excess / (ratio * top), 0)

    return (
        x_band,
        expected,
        factor(x_band),
        factor(x_band - significance * error),
        (x_band - expected) / error,
    )


def _compare(
    counts: PeakCounts, cube: Cube, background: Background, noise: Noise | None, params: SymmetryParameters
) -> Iterator[tuple]:
    """The rows of the table."""

    def row(group: str, where: str, part: Counts) -> tuple:
        found, expected, factor, low, _ = (
            float(a[0]) for a in _inflation(part[None], counts.total, params.significance)
        )
        return group, where, int(found), expected, factor, low, low <= params.tolerance

    def boxes(group: str, lengths: tuple[int, ...], listed: list[Box]) -> Iterator[tuple]:
        """The listed boxes, then the clearest failures among boxes of every size and place."""
        searched = sliding_boxes(lengths)
        *_, low, clarity = _inflation(counts.in_boxes(searched), counts.total, params.significance)
        failing = searched[low > params.tolerance][
            np.argsort(-clarity[low > params.tolerance], kind="stable")
        ]
        for _ in range(_MOST_NAMED):
            if len(failing):
                worst = failing[0]
                listed += [] if any(np.array_equal(worst, box) for box in listed) else [worst]
                failing = failing[((failing[:, 0] >= worst[1]) | (failing[:, 1] <= worst[0])).any(axis=1)]
        for box, part in zip(listed, counts.in_boxes(np.array(listed)), strict=True):
            yield row(group, _describe(box, cube), part)

    yield row("all", "the whole cube", counts.total)
    yield from boxes("wavelength", cube.shape[:1], tiling(cube.shape[:1], most=8, least=100))
    if noise is not None:
        on_line = noise.sky_level > _SKY_LINE
        yield row("wavelength", "on sky lines", counts.in_channels(on_line))
        yield row("wavelength", "between sky lines", counts.in_channels(~on_line))
        known = np.isfinite(noise.depth)
        limits = np.quantile(noise.depth[known], (0.5, 0.9)) if known.any() else np.ones(2)
        level = np.where(known, np.digitize(noise.depth, limits, right=True), -1)
        for k, where in enumerate(("the deeper half", "the next four tenths", "the shallowest tenth")):
            yield row("depth", f"{where} of the field", counts.in_spaxels(level == k))
    yield from boxes("region", cube.shape[1:], tiling(cube.shape[1:], most=3, least=20))
    yield row("region", "the background", counts.in_spaxels(background.mask))
    yield row("region", "the continuum objects", counts.in_spaxels(~background.mask))


def _describe(box: Box, cube: Cube) -> str:
    first, last = box[0], box[1] - 1
    if len(first) == 1:
        return f"{cube.wavelength[first[0]]:.0f} to {cube.wavelength[last[0]]:.0f} Angstrom"
    return f"x {first[1]} to {last[1]}, y {first[0]} to {last[0]}"


def _warning(table: Table) -> str:
    failed = table[~table["PASSED"]]
    # Where the excess is most concentrated says most about its cause.
    failed = failed[np.argsort(-failed["NTEST"] / (failed["NEXPECTED"] + 1), kind="stable")]
    places = "; ".join(
        f"{row['WHERE']} ({row['NTEST']} against {row['NEXPECTED']:.0f})" for row in failed[:_MOST_NAMED]
    )
    return (
        f"The symmetry check failed: faint maxima outnumber the minima in: {places}. If that is not real, "
        f"extended emission, the FDR may be {failed['INFLATION'].max():.1f} times the stated one, or more. "
        "Treat the lines there with care, or leave that part out with --mask."
    )

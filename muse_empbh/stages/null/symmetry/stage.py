"""The stage ``symmetry``: its parameters, and the function that a recipe runs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from pydantic import Field

from muse_empbh.cube.model import Cube
from muse_empbh.parameters import Parameters
from muse_empbh.stages.null.symmetry.mismatch import class_edges, judge
from muse_empbh.stages.null.symmetry.regions import Box, Counts, PeakCounts, sliding_boxes, tiling
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Extrema, Noise, Summary

_SKY_LINE = 1.2
"""A channel lies on a sky line if its noise is this many times that between the sky lines."""
_SPECTRAL_TILES, _FEWEST_CHANNELS = 8, 100
"""The table always lists up to this many ranges of wavelength, each with at least this many channels."""
_SPATIAL_TILES, _FEWEST_SPAXELS = 3, 20
"""It likewise lists up to this many parts along each side of the field, each this many spaxels wide."""
_MOST_NAMED = 3
"""The table adds and the warning names up to this many failing places. More would bury the worst."""
_COLUMNS = {
    "GROUP": (str, "all, wavelength, depth or region"),
    "WHERE": (str, "The part of the cube"),
    "NTEST": (int, "Its maxima in the band of scores that is compared"),
    "NEXPECTED": (float, "How many of those the null sample accounts for"),
    "SIGNIFICANCE": (float, "The excess of maxima, in standard errors"),
    "INFLATION": (float, "The factor by which this part alone would raise the run's FDR"),
    "INFLATION_LOW": (float, "That factor with two standard errors taken off the excess"),
    "PASSED": (bool, "False when the excess is both significant and harmful"),
}


class SymmetryParameters(Parameters):
    """Parameters of the comparison of X with Y."""

    tolerance: float = Field(
        default=1.25, gt=1, description="Warn when a mismatch would raise the FDR by more than this factor."
    )
    significance: float = Field(
        default=4.0, ge=0, description="An excess of fewer standard errors is put down to chance."
    )


@dataclass(frozen=True, eq=False)
class Symmetry:
    """The verdict, and one row for each part of the cube that was compared."""

    table: Table
    passed: bool
    summary: Summary
    notes: tuple[str, ...] = ()


@in_phase(Phase.NULL)
def check_symmetry(
    cube: Cube,
    extrema: Extrema,
    background: Background,
    noise: Noise | None = None,
    params: SymmetryParameters = SymmetryParameters(),
) -> Symmetry:
    """Compare the maxima with the null sample, and say where an excess of maxima threatens the FDR.

    Parameters
    ----------
    cube : Cube
        Only its grid is read.
    extrema : Extrema
        Its ``minima`` are the null sample.
    background : Background
        Objects and empty sky are also compared apart.
    noise : Noise, optional
        With it, so are the sky lines and the shallow parts of the field.
    params : SymmetryParameters, optional
        The stage's parameters.

    Returns
    -------
    Symmetry
        The verdict, a row for each part of the cube, and a warning in ``notes`` if one fails.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> made = run_stages(example_path("udf"), load_recipe(), until="null")
    >>> check_symmetry(made["cube"], made["extrema"], made["background"], made["noise"]).passed
    True
    """
    table = Table(names=list(_COLUMNS), dtype=[kind for kind, _ in _COLUMNS.values()])
    summary: Summary = {}
    if len(extrema.minima):
        edges = class_edges(extrema.minima.score)
        counts = PeakCounts((extrema.maxima, extrema.minima), edges, cube.shape)
        groups, places, parts = zip(*_compare(counts, cube, background, noise, params), strict=True)
        found, *measures, passed = judge(np.array(parts), counts.total, params.tolerance, params.significance)
        table = Table(
            [groups, places, found.astype(int), *np.round(measures, 2), passed], names=list(_COLUMNS)
        )
        summary = {
            "inflation": float(table["INFLATION"][0]),
            "lowest_score_compared": round(float(edges[0]), 2),
            "highest_score_compared": round(float(edges[1]), 2),
        }
    for name, (_, description) in _COLUMNS.items():
        table[name].description = description
    agree = bool(table["PASSED"].all())
    return Symmetry(table, agree, {"passed": agree, **summary}, () if agree else (_warning(table),))


def _compare(
    counts: PeakCounts, cube: Cube, background: Background, noise: Noise | None, params: SymmetryParameters
) -> Iterator[tuple[str, str, Counts]]:
    """The group, the name and the counts of each part that gets a row."""

    def boxes(group: str, lengths: tuple[int, ...], listed: list[Box]) -> Iterator[tuple[str, str, Counts]]:
        """The listed boxes, then the clearest failures among boxes of every size and place."""
        searched = sliding_boxes(lengths)
        judged = judge(counts.in_boxes(searched), counts.total, params.tolerance, params.significance)
        failing = searched[~judged.passed][np.argsort(-judged.significance[~judged.passed], kind="stable")]
        for _ in range(_MOST_NAMED):
            if len(failing):
                worst = failing[0]
                if not any(np.array_equal(worst, box) for box in listed):
                    listed.append(worst)
                # The boxes that overlap the worst one show the same fault.
                failing = failing[((failing[:, 0] >= worst[1]) | (failing[:, 1] <= worst[0])).any(axis=1)]
        for box, part in zip(listed, counts.in_boxes(np.array(listed)), strict=True):
            yield group, _describe(box, cube), part

    yield "all", "the whole cube", counts.total
    yield from boxes("wavelength", cube.shape[:1], tiling(cube.shape[:1], _SPECTRAL_TILES, _FEWEST_CHANNELS))
    if noise is not None:
        on_line = noise.sky_level > _SKY_LINE
        yield "wavelength", "the sky lines", counts.in_channels(on_line)
        yield "wavelength", "the channels between sky lines", counts.in_channels(~on_line)
        known = np.isfinite(noise.depth)
        limits = np.quantile(noise.depth[known], (0.5, 0.9)) if known.any() else np.ones(2)
        level = np.where(known, np.digitize(noise.depth, limits, right=True), -1)
        for k, where in enumerate(("the deeper half", "the next four tenths", "the shallowest tenth")):
            yield "depth", f"{where} of the field", counts.in_spaxels(level == k)
    yield from boxes("region", cube.shape[1:], tiling(cube.shape[1:], _SPATIAL_TILES, _FEWEST_SPAXELS))
    yield "region", "the background", counts.in_spaxels(background.mask)
    yield "region", "the continuum objects", counts.in_spaxels(~background.mask)


def _describe(box: Box, cube: Cube) -> str:
    first, last = box[0], box[1] - 1
    if len(first) == 1:
        return f"{cube.wavelength[first[0]]:.0f} to {cube.wavelength[last[0]]:.0f} Angstrom"
    return f"x {first[1]} to {last[1]}, y {first[0]} to {last[0]}"


def _warning(table: Table) -> str:
    failed = table[~table["PASSED"]]
    # The part that holds the excess, and little else, shows it most clearly.
    failed = failed[np.argsort(-failed["SIGNIFICANCE"], kind="stable")]
    named = [
        row for k, row in enumerate(failed) if k == 0 or row["SIGNIFICANCE"] > failed["SIGNIFICANCE"][0] / 2
    ]
    places = "; ".join(
        f"{row['WHERE']} ({row['NTEST']} against {row['NEXPECTED']:.0f})" for row in named[:_MOST_NAMED]
    )
    return (
        f"The symmetry check failed. Faint maxima outnumber the minima in {places}. Unless that is real "
        f"extended emission, the FDR may be {failed['INFLATION'].max():.1f} times the stated one, or more. "
        "Treat the lines there with care, or leave that part out with --mask or --exclude-wavelength."
    )

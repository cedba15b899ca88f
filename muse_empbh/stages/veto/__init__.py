"""A closer look at the strong peaks, before the test and with the same rules for both signs.

A peak is dropped when it is narrower than any source can be, or repeats a stronger peak of the same line.
Its score is lowered by what it owes to the wing of a brighter line, or to the features of a continuum.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.profiles import WHITE_NOISE
from muse_empbh.stages.products import Continuum, Extrema, Noise, Peaks, Summary, Template
from muse_empbh.stages.veto.neighbours import Wings, repeats
from muse_empbh.stages.veto.probes import gather
from muse_empbh.stages.veto.roughness import Roughness
from muse_empbh.stages.veto.sharpness import Sharpness
from muse_empbh.stages.veto.suspects import Suspects

__all__ = ["VetoParameters", "veto_peaks"]

_FEWEST = 1000
"""Peaks that are examined even under the floor, since in a small cube the threshold may fall below it."""
_ORDINARY = 2.5
"""S/N under which not even those are: a fifth of all noise peaks reach it."""
_UNRESOLVED = (Template(3.0, 1.0),)
"""Å and FSF: a point source as wide as the line-spread function."""


class VetoParameters(Parameters):
    """Parameters of the vetoes."""

    floor: float = Field(4.1, description="Peaks of either sign above this score are examined.")
    sharp: bool = Field(True, description="Drop peaks narrower than the FSF or the line-spread function.")
    merge_radius: float = Field(
        1.2, ge=0, description="A weaker peak within this many FWHM of a stronger one's template repeats it."
    )
    merge_channels: float = Field(5.0, gt=0, description="The least distance in channels between two lines.")
    wings: bool = Field(True, description="Score a peak near a brighter line from the saddle between them.")
    roughness: float = Field(
        0.15,
        ge=0,
        description="The largest features allowed for in a continuum, as a share of it; 0 for none.",
    )


def veto_peaks(
    cube: Cube,
    extrema: Extrema,
    continuum: Continuum | None = None,
    noise: Noise | None = None,
    params: VetoParameters = VetoParameters(),
    resources: Resources = Resources(),
) -> Extrema:
    """Drop or lower the strong peaks of either sign that are not lines of their own."""
    sides = (extrema.maxima, extrema.minima)
    floor = min(params.floor, _score_of_rank(sides, _FEWEST))
    rows = [np.flatnonzero(side.score >= floor) for side in sides]
    if not any(map(len, rows)):
        return replace(extrema, summary={"examined": 0}, notes=())
    strong = Peaks.concatenate([side[r] for side, r in zip(sides, rows, strict=True)])
    sign = np.repeat(np.array([1, -1], np.int8), [len(r) for r in rows])
    score, sharp, repeated = _examine(cube, strong, sign, extrema, continuum, noise, params, resources)

    kept = []
    summary: Summary = {"examined": len(strong)}
    for name, side, side_rows, mine in zip(
        ("maxima", "minima"), sides, rows, (sign > 0, sign < 0), strict=True
    ):
        scores, keep = side.score.copy(), np.ones(len(side), bool)
        scores[side_rows] = score[mine]
        keep[side_rows] = ~(sharp | repeated)[mine]
        kept.append(replace(side, score=scores)[keep])
        for fate, which in (("sharp", sharp), ("repeated", repeated), ("lowered", score < strong.score - 1)):
            summary[f"{fate}_{name}"] = int(which[mine].sum())
    return replace(extrema, maxima=kept[0], minima=kept[1], summary=summary, notes=())


def _score_of_rank(sides: tuple[Peaks, Peaks], rank: int) -> float:
    strong = np.concatenate([side.score[side.score > _ORDINARY] for side in sides])
    return float(np.partition(strong, -rank)[-rank]) if len(strong) >= rank else _ORDINARY


def _examine(
    cube: Cube,
    strong: Peaks,
    sign: NDArray[np.int8],
    extrema: Extrema,
    continuum: Continuum | None,
    noise: Noise | None,
    params: VetoParameters,
    resources: Resources,
) -> tuple[Floats, NDArray[np.bool_], NDArray[np.bool_]]:
    """Each peak's new score, whether it is too sharp, and whether it repeats another."""
    correlation = WHITE_NOISE if noise is None else noise.correlation
    templates = extrema.templates or _UNRESOLVED
    divisor = extrema.calibration.at(strong) if extrema.calibration else np.ones(len(strong), np.float32)
    # Peaks are compared before calibration, which would favour those away from a galaxy's centre.
    peaks = Suspects.describe(
        replace(strong, score=strong.score * divisor), sign, cube, templates, correlation
    )
    merging = params.merge_radius, params.merge_channels

    own, sharpness = peaks.probes(), Sharpness(peaks)
    wings = Wings(peaks, ~repeats(peaks, np.ones(len(peaks), bool), *merging) & params.wings)
    roughness = None
    if continuum:
        on_sky = extrema.calibration.by_channel[strong.template, strong.z] if extrema.calibration else divisor
        roughness = Roughness(peaks, continuum, noise, params.roughness, divisor, on_sky)
    gather(cube, [own, sharpness.stamps, wings.paths, *(roughness.probes if roughness else ())], resources)

    sharp = sharpness.too_sharp(own.sums, correlation) & params.sharp
    repeated = repeats(peaks, ~sharp, *merging) & ~sharp
    height = peaks.score.copy()
    narrow = peaks.with_line(min(t.line_fwhm for t in templates) / cube.channel_width, correlation)
    real = ~sharp[wings.parents]
    height[wings.children[real]] = np.minimum(height[wings.children], wings.prominence(narrow))[real]
    score = np.where(height < peaks.score, height / divisor, strong.score)
    if roughness:
        score[roughness.hosted] = roughness.judge(height[roughness.hosted])
    return score, sharp, repeated

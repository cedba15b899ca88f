"""A closer look at the strong peaks, before the test and with the same rules for both signs.

A peak is dropped when it is narrower than any source can be, or repeats a stronger peak of the same line.
Its score is lowered by what it owes to the wing of a brighter line, or to the features of a continuum.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy.spatial import KDTree

from muse_empbh.cube.model import Cube
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._probes import Probes, gather
from muse_empbh.stages._profiles import WHITE_NOISE, variance_factor
from muse_empbh.stages._suspects import Suspects
from muse_empbh.stages.products import Continuum, Extrema, Noise, Peaks, Template

__all__ = ["VetoParameters", "veto_peaks"]

_FEWEST = 1000  # in a small cube the threshold may fall below the floor, so this many are always examined
_STAMP = np.arange(-2, 3)
_STAMP_REACH = 4
# How far the score of an artefact's shape may exceed a source's own, as a ratio and a margin for noise.
_ONE_SPAXEL, _FOUR_SPAXELS, _ONE_CHANNEL, _MARGIN = 0.8, 1.05, 1.15, 0.7
_EVIDENT = 4.8  # noise alone gives some artefact's shape less than this
_PARENT_SCORE = 7.0
_PATH = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8])
_PATH_CHANNELS = 24
_ROUGH_CHANNELS = 120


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
    params: VetoParameters | None = None,
    resources: Resources | None = None,
) -> Extrema:
    """Drop or lower the strong peaks of either sign that are not lines of their own."""
    params, resources = params or VetoParameters(), resources or Resources()
    sides = (extrema.maxima, extrema.minima)
    floor = min(params.floor, _score_of_rank(sides, _FEWEST))
    rows = [np.flatnonzero(side.score >= floor) for side in sides]
    if not any(map(len, rows)):
        return replace(extrema, summary={"examined": 0}, notes=())
    correlation = WHITE_NOISE if noise is None else noise.correlation
    strong = Peaks.concatenate([side[r] for side, r in zip(sides, rows, strict=True)])
    divisor = extrema.calibration.at(strong) if extrema.calibration else np.ones(len(strong), np.float32)
    # Peaks of one line are compared before calibration, which would favour those away from a galaxy's centre.
    peaks = Suspects.describe(
        replace(strong, score=strong.score * divisor),
        np.repeat(np.array([1, -1], np.int8), [len(r) for r in rows]),
        cube,
        extrema.templates or (Template(3.0, 1.0),),
        correlation,
    )

    own = peaks.probes()
    stamps = Probes(
        peaks.x[:, None] + np.tile(_STAMP, 5), peaks.y[:, None] + np.repeat(_STAMP, 5), peaks.z,
        np.ones((len(peaks), 1), np.float32), _STAMP_REACH,
    )  # fmt: skip
    children, parents = (
        _parents(peaks, ~_is_repeat(peaks, peaks.score, params))
        if params.wings
        else np.zeros((2, 0), np.intp)
    )
    paths = _paths(peaks[children], peaks[parents])
    level, rise = _continuum_under(peaks, continuum)
    hosted = np.flatnonzero(params.roughness * np.abs(level) * _sensitivity(peaks, noise) > 0.3)
    surroundings = peaks[hosted].probes(_ROUGH_CHANNELS)
    gather(cube, (own, stamps, paths, surroundings), resources)

    raw = np.nan_to_num(peaks.scores(own)[:, 0, 0])
    sharp = _is_sharp(peaks, raw, own, stamps, correlation) & params.sharp
    repeated = _is_repeat(peaks, np.where(sharp, -np.inf, peaks.score), params) & ~sharp

    pedestal = np.zeros(len(peaks))
    pedestal[children] = _saddle(peaks[children], peaks[parents], paths) * ~sharp[parents]
    # The score that a flat spectrum of unit height under the spatial template would have.
    response = peaks.along(own.weight, peaks.line)[:, 0, 0] / np.sqrt(
        np.maximum(peaks.along(own.weight, peaks.line**2)[:, 0, 0], 1e-30)
        * (peaks.spatial_variance * peaks.line_variance)
    )
    pedestal[hosted] += (rise * response)[hosted]
    scale = np.ones(len(peaks))
    scale[hosted] = _local_spread(peaks[hosted], surroundings, (params.roughness * level * response)[hosted])
    lowered = (peaks.score - pedestal) / np.where(scale > 1, np.maximum(scale, divisor), divisor)
    score = np.where((pedestal > 0) | (scale > 1), lowered, strong.score)

    kept = []
    for side, side_rows, sign in zip(sides, rows, (1, -1), strict=True):
        scores, keep = side.score.copy(), np.ones(len(side), bool)
        scores[side_rows] = score[peaks.sign == sign]
        keep[side_rows] = ~(sharp | repeated)[peaks.sign == sign]
        kept.append(replace(side, score=scores)[keep])
    summary = {"examined": len(peaks)}
    for name, which in (("sharp", sharp), ("repeated", repeated), ("lowered", score < strong.score - 1)):
        summary[f"{name}_maxima"] = int(np.sum(which & (peaks.sign > 0)))
        summary[f"{name}_minima"] = int(np.sum(which & (peaks.sign < 0)))
    return replace(extrema, maxima=kept[0], minima=kept[1], summary=dict(summary), notes=())


def _score_of_rank(sides: tuple[Peaks, Peaks], rank: int) -> float:
    """The score of the peak of that rank among both signs, but not below that of ordinary noise."""
    strong = np.sort(np.concatenate([side.score[side.score > 2.5] for side in sides]))
    return float(strong[-rank]) if len(strong) >= rank else 2.5


def _is_sharp(
    peaks: Suspects, raw: np.ndarray, own: Probes, stamps: Probes, correlation: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """Whether one spaxel, a square of four, or one channel explains the peak better than its template."""

    def best(signal: np.ndarray, variance: np.ndarray) -> NDArray[np.float64]:
        ratio = signal / np.sqrt(np.where(variance > 0, variance, np.inf))
        return ratio.reshape(len(peaks), -1).max(axis=1)

    middle = slice(peaks.reach - 2, peaks.reach + 3)
    sign = peaks.sign[:, None, None]
    channel = best(
        sign * own.signal[..., middle], own.weight[..., middle] * peaks.spatial_variance[:, None, None]
    )
    sharp = channel > np.maximum(_ONE_CHANNEL * raw + _MARGIN, _EVIDENT)

    square_factor = np.prod([variance_factor(np.ones(2), row) for row in correlation[1:]])
    totals = np.stack([sign * stamps.signal, stamps.weight]).reshape(2, len(peaks), 5, 5, -1)
    totals = np.concatenate([np.zeros_like(totals[..., :1]), totals.cumsum(axis=-1)], axis=-1)
    for length in (1, 2, 3, 5, 2 * _STAMP_REACH + 1):
        factor = variance_factor(np.ones(length), correlation[0])
        runs = totals[..., length:] - totals[..., :-length]
        sharp |= best(runs[0], runs[1] * factor) > np.maximum(_ONE_SPAXEL * raw + _MARGIN, _EVIDENT)
        runs = runs[:, :, 1:] + runs[:, :, :-1]
        runs = runs[:, :, :, 1:] + runs[:, :, :, :-1]
        sharp |= best(runs[0], runs[1] * factor * square_factor) > np.maximum(
            _FOUR_SPAXELS * raw + _MARGIN, _EVIDENT
        )
    return sharp


def _pairs(
    peaks: Suspects, centres: NDArray[np.intp], radius: np.ndarray, channels: np.ndarray
) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.float64]]:
    """Each centre with each other peak of its sign in its ellipsoid, and their squared distance in its radii."""
    position = np.column_stack([peaks.x, peaks.y, peaks.z])
    near = KDTree(position).query_ball_point(position[centres], np.maximum(radius, channels))
    which = np.repeat(np.arange(len(centres)), [len(n) for n in near])
    centre, other = centres[which], np.concatenate([*near, []]).astype(np.intp)
    dx, dy, dz = (position[other] - position[centre]).T
    distance = (dx**2 + dy**2) / radius[which] ** 2 + (dz / channels[which]) ** 2
    inside = (distance <= 1) & (centre != other) & (peaks.sign[centre] == peaks.sign[other])
    return centre[inside], other[inside], distance[inside]


def _is_repeat(peaks: Suspects, strength: np.ndarray, params: VetoParameters) -> NDArray[np.bool_]:
    """Whether a stronger peak of the same sign lies within its own template's reach of this one."""
    radius = np.maximum(params.merge_radius * peaks.fwhm, 1e-3)
    channels = np.maximum(peaks.line_fwhm, params.merge_channels)
    centre, other, _ = _pairs(peaks, np.arange(len(peaks)), radius, channels)
    stronger = (strength[centre] > strength[other]) | (
        (strength[centre] == strength[other]) & (centre < other)
    )
    repeated = np.zeros(len(peaks), bool)
    repeated[other[stronger]] = True
    return repeated


def _parents(peaks: Suspects, distinct: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The peaks that may sit on the wing of a stronger one, and for each the nearest such."""
    bright = np.flatnonzero(distinct & (peaks.score >= _PARENT_SCORE))
    radius = 6 * peaks.fwhm[bright] * np.log10(peaks.score[bright])
    parent, child, _ = _pairs(peaks, bright, radius, np.full(len(bright), float(_PATH_CHANNELS)))
    weaker = peaks.score[child] < peaks.score[parent]
    parent, child = parent[weaker], child[weaker]
    distance = sum((a[parent] - a[child]) ** 2 for a in (peaks.x, peaks.y, peaks.z))
    order = np.lexsort((parent, distance, child))
    children, first = np.unique(child[order], return_index=True)
    return children, parent[order][first]


def _toward(start: NDArray[np.intp], end: NDArray[np.intp]) -> NDArray[np.intp]:
    return np.rint(start[:, None] + _PATH * (end - start)[:, None]).astype(np.intp)


def _paths(children: Suspects, parents: Suspects) -> Probes:
    x, y = _toward(children.x, parents.x), _toward(children.y, parents.y)
    return Probes(x, y, children.z, children.profile, children.reach + _PATH_CHANNELS)


def _saddle(children: Suspects, parents: Suspects, paths: Probes) -> NDArray[np.float64]:
    """The lowest score on the way from each child to its parent, or zero where they are not joined."""
    channel = _toward(children.z, parents.z) - children.z[:, None] + _PATH_CHANNELS
    on_the_way = np.take_along_axis(children.scores(paths), channel[:, :, None], axis=2)[:, :, 0]
    return np.maximum(np.nan_to_num(on_the_way, nan=np.inf).min(axis=1), 0) * np.isfinite(on_the_way).any(
        axis=1
    )


def _continuum_under(peaks: Suspects, continuum: Continuum | None) -> tuple[np.ndarray, np.ndarray]:
    """The continuum under each spatial template, and how much further it goes nearby in the peak's direction.

    The fit rounds off a break, which leaves a peak on each side that does not exceed the continuum beside it.
    """
    if continuum is None:
        return np.zeros(len(peaks)), np.zeros(len(peaks))
    position = np.interp(peaks.z, continuum.centres, np.arange(len(continuum.centres)))
    knot = np.rint(position).astype(np.intp)
    probes = Probes(peaks.x[:, None], peaks.y[:, None], knot, peaks.profile, 2)
    for b in range(len(continuum.knots)):
        plane = continuum.knots[b : b + 1]
        probes.fill(b, plane, (plane != 0).astype(np.float32))
    nearby = probes.signal[:, 0] / np.where(probes.weight[:, 0] > 0, probes.weight[:, 0], np.nan)
    nearby = np.where(np.isnan(nearby), np.nan_to_num(nearby[:, 2:3]), nearby)
    offset = position - knot
    beside = np.where(offset > 0, nearby[:, 3], nearby[:, 1])
    level = nearby[:, 2] + np.abs(offset) * (beside - nearby[:, 2])
    return level, (peaks.sign[:, None] * (nearby - level[:, None])).max(axis=1)


def _sensitivity(peaks: Suspects, noise: Noise | None) -> NDArray[np.float64]:
    """About the score of a flat spectrum of unit height, before the voxels are read."""
    if noise is None:
        return np.full(len(peaks), 1e30)
    sigma = noise.spectrum[peaks.z] * noise.depth[peaks.y, peaks.x]
    area = 2 * (peaks.profile**2).sum(axis=1) - 1
    length = peaks.line.sum(axis=1) / np.sqrt((peaks.line**2).sum(axis=1))
    return np.nan_to_num(area * length / sigma / np.sqrt(peaks.spatial_variance * peaks.line_variance))


def _local_spread(peaks: Suspects, surroundings: Probes, most: np.ndarray) -> NDArray[np.float64]:
    """The spread of the scores around each peak, as far as features of size ``most`` could explain it."""
    scores = peaks.scores(surroundings)[:, 0]
    distance = np.abs(np.arange(-_ROUGH_CHANNELS, _ROUGH_CHANNELS + 1))
    scores[distance <= 1.5 * peaks.line_fwhm[:, None] + 2] = np.nan
    scores.sort(axis=1)
    count = np.isfinite(scores).sum(axis=1)
    # Judged on the side opposite to the peak: other emission lines are no reason to doubt this one.
    measured = np.nan_to_num(scores[np.arange(len(peaks)), (0.125 * count).astype(np.intp)]) / -1.1503
    error = 1.4 * np.sqrt(peaks.line_fwhm / np.maximum(count, 1))
    excess = np.maximum(np.maximum(measured, 0) ** 2 - (1 + error) ** 2, 0)
    return np.sqrt(1 + np.minimum(excess, most**2))

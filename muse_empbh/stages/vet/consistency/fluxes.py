"""The flux and the position of each peak in one exposure, from a small box around it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.exposures import Exposure
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.cube.placement import Placement, nearest
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA, line_profile, variance_factor
from muse_empbh.stages._numerics.robust import SIGMA_PER_MAD, reciprocal, row_median
from muse_empbh.stages.line_table import fsf_spaxels
from muse_empbh.stages.products import Peaks, Template

Array = NDArray[np.float64]

_GAUSSIAN = 1.15
"""The Gaussian that best matches a Moffat profile is this many times as wide."""
_REACH, _WIDEST = 1.3, 24
"""A box reaches this many FWHM of the template to each side, and at most that many spaxels."""
_SIDE, _ALL_SIDES = (10, 40), 160
"""The continuum comes from a number of channels in this range on each side. Within it, the channels of all
the exposures add up to the last value, since with few exposures precision matters more and reading costs
less."""
_OTHER_LINE = 3.5
"""One of those channels is left out if it is this many sigma off, since it then holds another line."""
_COVERED, _WHOLE = 0.1, 0.9
"""A flux needs the first share of the template's power to fall on data, and a position the second."""
_MEAN_DEVIATION = math.sqrt(2 / math.pi)
"""This is the mean absolute value of a unit Gaussian."""
_BATCH = 400_000
"""This many voxels are read at one time."""


@dataclass(frozen=True, eq=False)
class Apertures:
    """Some peaks of one template, and the boxes in which they are measured."""

    rows: NDArray[np.intp]
    peaks: Peaks
    shape: tuple[int, int, int]
    fwhm: Array
    """(peaks, 1): that of the template, in spaxels."""
    width: float
    """The FWHM of its line, in channels."""
    weight: Floats
    """(peaks, channels): the inverse variance by the stack, 1 at its highest."""
    sides: NDArray[np.bool_]
    """(channels,): those of the continuum."""
    correlated: float
    """The factor by which the correlation of the noise raises a variance."""


class _Laid(NamedTuple):
    """The apertures on the grid of one exposure, where a peak lies between the voxels."""

    corners: NDArray[np.int64]
    radius: Array
    """(peaks, spaxels): the distance from the peak, in spaxels."""
    spatial: Floats
    """(peaks, spaxels, 3): the template, and that times the distance along the stack's x and y in FWHM."""
    line: Floats
    """(peaks, channels): the template."""
    spectral: Floats
    """(peaks, 2, channels): that, and that times the distance in FWHM, each times the channel's weight."""


def plan_apertures(
    cube: Cube,
    peaks: Peaks,
    templates: tuple[Template, ...],
    noise: Array,
    correlation: Array,
    exposures: int,
) -> list[Apertures]:
    """Batches that together hold all ``peaks``, each by rising channel. ``noise`` is that of each channel."""
    batches = []
    for index, template in enumerate(templates):
        rows = np.flatnonzero(peaks.template == index)
        rows = rows[np.argsort(peaks.z[rows], kind="stable")]
        fwhm = template.size * fsf_spaxels(cube, peaks.z[rows], peaks.y[rows], peaks.x[rows])
        usual = template.size * float(np.median(cube.fsf.fwhm)) / cube.pixel_scale
        half, width = min(math.ceil(_REACH * usual), _WIDEST), template.line_fwhm / cube.channel_width
        reach = len(line_profile(width)) - 1
        channels = np.arange(
            -(depth := reach + int(np.clip(max(2 * reach, _ALL_SIDES / exposures), *_SIDE))), depth + 1
        )
        steps, sides = np.arange(-half, half + 1), np.abs(channels) > reach
        taps = _bell(channels / width) * ~sides, *[_bell(steps / (_GAUSSIAN * usual))] * 2
        correlated = math.prod(map(variance_factor, taps, correlation))
        shape = len(channels), len(steps), len(steps)
        size = max(_BATCH // math.prod(shape), 1)
        for first in range(0, len(rows), size):
            some = slice(first, first + size)
            own = peaks[rows[some]]
            weight = reciprocal(np.pad(noise, depth)[own.z[:, None] + channels + depth] ** 2)
            weight = (weight * reciprocal(weight.max(axis=1, keepdims=True))).astype(np.float32)
            batches.append(
                Apertures(rows[some], own, shape, fwhm[some, None], width, weight, sides, correlated)
            )
    return batches


def _lay(apertures: Apertures, placement: Placement) -> _Laid:
    peaks, half = apertures.peaks, np.array(apertures.shape) // 2
    voxels = np.column_stack([peaks.z, peaks.y, peaks.x])
    rounding = placement.rounding(voxels)
    steps = np.indices(apertures.shape[1:]).reshape(2, -1) - half[1]
    y, x = (placement.inverse().matrix[1:, 1:] @ steps)[:, None] + rounding.T[1:, :, None]
    z = (np.arange(-half[0], half[0] + 1) + rounding[:, :1]) / apertures.width
    radius = np.hypot(x, y)
    image, line = _bell(radius / apertures.fwhm / _GAUSSIAN), _bell(z) * ~apertures.sides
    return _Laid(
        nearest(placement.of(voxels)) - half,
        radius,
        np.stack([image, image * x / apertures.fwhm, image * y / apertures.fwhm], axis=2).astype(np.float32),
        line.astype(np.float32),
        (apertures.weight[:, None] * np.stack([line, line * z], axis=1)).astype(np.float32),
    )


def measure_peaks(exposure: Exposure, apertures: Apertures) -> tuple[Array, Array, NDArray[np.bool_]]:
    """(peaks, 4) values, their variances, and whether each peak's own spaxel has data under the line.

    A variance is infinite without enough data. The first value is the flux of a point source. The others
    are that times its offset along x, y and z, in FWHM.
    """
    laid = _lay(apertures, exposure.placement)
    flux = exposure.read_boxes(laid.corners, apertures.shape).reshape(*apertures.weight.shape, -1)
    finite = np.isfinite(flux)
    flux[~finite] = 0
    valid, image = finite.astype(np.float32), laid.spatial[..., :1]
    side = _side_weights(flux @ image, valid @ image, apertures)[:, None]
    side_total = (side @ valid)[:, 0]
    flux -= (side @ flux) * reciprocal(side_total)[:, None]
    flux *= valid

    spatial, spectral = laid.spatial.astype(float), laid.spectral
    sums = (spectral @ flux) @ spatial
    power = (spectral[:, :1] * laid.line[:, None]) @ valid
    squares = (spectral**2 * reciprocal(apertures.weight)[:, None]) @ valid
    variance = (squares + (spectral @ valid) ** 2 * reciprocal(side_total)[:, None]) @ spatial**2
    norm = ((power * (side_total > 0)[:, None]) @ spatial[..., :1] ** 2)[:, 0, 0]
    share = norm * reciprocal((spectral[:, 0] * laid.line).sum(axis=1) * (spatial[..., 0] ** 2).sum(axis=1))

    # STAT is not read: the scatter of the box gives the noise, whatever the exposure's STAT is worth.
    used = np.sqrt(side), (side > 0).astype(np.float32)
    deviation, count = (
        (u @ v).sum(axis=(1, 2), dtype=float) for u, v in zip(used, (np.abs(flux), valid), strict=True)
    )
    channels = np.count_nonzero(side, axis=(1, 2))
    noise = (deviation * reciprocal(count) / _MEAN_DEVIATION) ** 2 * channels * reciprocal(channels - 1.0)

    # An offset enters its sum with half the template's power.
    unit = np.outer(_flux_per_height(exposure.grid, apertures.peaks, laid) * reciprocal(norm), [1, 2, 2, 2])
    which = [0, 0, 0, 1], [0, 1, 2, 0]
    variances = variance[:, *which] * unit**2 * (apertures.correlated * noise)[:, None]
    known = (share[:, None] >= [_COVERED, _WHOLE, _WHOLE, _WHOLE]) & (variances > 0) & np.isfinite(variances)
    covered = power[:, 0, power.shape[2] // 2] > 0
    return np.where(known, sums[:, *which] * unit, 0), np.where(known, variances, np.inf), covered


def _bell(distance: Array) -> Array:
    """A Gaussian of unit FWHM."""
    return np.exp(-0.5 * (FWHM_PER_SIGMA * distance) ** 2)


def _side_weights(total: Floats, cover: Floats, apertures: Apertures) -> Floats:
    """(peaks, channels): the weights of the continuum, which avoid other lines and spikes."""
    weight = apertures.weight * apertures.sides * (cover[..., 0] > 0)
    spectrum = np.where(weight > 0, (total * reciprocal(cover))[..., 0], np.nan)
    distance = np.abs(spectrum - row_median(spectrum.copy())[:, None]) * np.sqrt(weight)
    return weight * (distance <= _OTHER_LINE * SIGMA_PER_MAD * row_median(distance.copy())[:, None])


def _flux_per_height(cube: Cube, peaks: Peaks, laid: _Laid) -> Array:
    """The flux of a point source, in this exposure's seeing, that the template fits with a height of 1."""
    fwhm = fsf_spaxels(cube, peaks.z, peaks.y, peaks.x)[:, None]
    beta = cube.fsf.beta[cube.fsf.field_at(peaks.y, peaks.x), peaks.z][:, None]
    steep = 4 * (2 ** (1 / beta) - 1) / fwhm**2
    moffat = (1 + steep * laid.radius**2) ** -beta * (beta - 1) * steep / math.pi
    image = laid.spatial[..., 0]
    caught = (image * moffat).sum(axis=1) / np.maximum(moffat.sum(axis=1), 1) / (image**2).sum(axis=1)
    return laid.line.sum(axis=1) * cube.channel_width / caught

"""The flux and the position of each peak in one exposure, from a small box around it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.exposures import Exposure
from muse_empbh.cube.model import Cube, Floats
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
    """The weights for some peaks of one template. They are the same in every exposure."""

    rows: NDArray[np.intp]
    peaks: Peaks
    corners: NDArray[np.int64]
    shape: tuple[int, int, int]
    spatial: Floats
    """(peaks, spaxels, 3): the template, and that times the distance along x and along y in FWHM."""
    spectral: Floats
    """(peaks, 2, channels): the same along z, each times the channel's ``weight``."""
    weight: Floats
    """(peaks, channels): the inverse variance by the stack, 1 at its highest."""
    sides: NDArray[np.bool_]
    """(channels,): those of the continuum."""
    line: Array
    correlated: float
    """The factor by which the correlation of the noise raises a variance."""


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
        line = _bell(channels / width) * (np.abs(channels) <= reach)
        steps = np.arange(-half, half + 1)
        taps = line, *[_bell(steps / (_GAUSSIAN * usual))] * 2
        correlated = math.prod(map(variance_factor, taps, correlation))
        shape = len(channels), len(steps), len(steps)
        size = max(_BATCH // math.prod(shape), 1)
        for first in range(0, len(rows), size):
            own, scale = peaks[rows[first : first + size]], fwhm[first : first + size, None]
            y, x = (values.ravel() / scale for values in np.meshgrid(steps, steps, indexing="ij"))
            image = _bell(np.hypot(x, y) / _GAUSSIAN)
            weight = reciprocal(np.pad(noise, depth)[own.z[:, None] + channels + depth] ** 2)
            weight *= reciprocal(weight.max(axis=1, keepdims=True))
            batches.append(
                Apertures(
                    rows[first : first + size],
                    own,
                    np.column_stack([own.z, own.y, own.x]).astype(np.int64) - (depth, half, half),
                    shape,
                    np.stack([image, image * x, image * y], axis=2).astype(np.float32),
                    (weight[:, None] * [line, line * channels / width]).astype(np.float32),
                    weight.astype(np.float32),
                    np.abs(channels) > reach,
                    line,
                    correlated,
                )
            )
    return batches


def measure_peaks(exposure: Exposure, apertures: Apertures) -> tuple[Array, Array, NDArray[np.bool_]]:
    """(peaks, 4) values, their variances, and whether each peak's own spaxel has data under the line.

    A variance is infinite without enough data. The first value is the flux of a point source. The others
    are that times its offset along x, y and z, in FWHM.
    """
    flux = exposure.read_boxes(apertures.corners, apertures.shape).reshape(*apertures.weight.shape, -1)
    finite = np.isfinite(flux)
    flux[~finite] = 0
    valid, image = finite.astype(np.float32), apertures.spatial[..., :1]
    side = _side_weights(flux @ image, valid @ image, apertures)[:, None]
    side_total = (side @ valid)[:, 0]
    flux -= (side @ flux) * reciprocal(side_total)[:, None]
    flux *= valid

    spatial, spectral = apertures.spatial.astype(float), apertures.spectral
    sums = (spectral @ flux) @ spatial
    power = (spectral[:, :1] * apertures.line.astype(np.float32)) @ valid
    squares = (spectral**2 * reciprocal(apertures.weight)[:, None]) @ valid
    variance = (squares + (spectral @ valid) ** 2 * reciprocal(side_total)[:, None]) @ spatial**2
    norm = ((power * (side_total > 0)[:, None]) @ spatial[..., :1] ** 2)[:, 0, 0]
    share = norm * reciprocal((spectral[:, 0] @ apertures.line) * (spatial[..., 0] ** 2).sum(axis=1))

    # STAT is not read: the scatter of the box gives the noise, whatever the exposure's STAT is worth.
    used = np.sqrt(side), (side > 0).astype(np.float32)
    deviation, count = (
        (u @ v).sum(axis=(1, 2), dtype=float) for u, v in zip(used, (np.abs(flux), valid), strict=True)
    )
    channels = np.count_nonzero(side, axis=(1, 2))
    noise = (deviation * reciprocal(count) / _MEAN_DEVIATION) ** 2 * channels * reciprocal(channels - 1.0)

    # An offset enters its sum with half the template's power.
    unit = np.outer(_flux_per_height(exposure.cube, apertures) * reciprocal(norm), [1, 2, 2, 2])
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


def _flux_per_height(cube: Cube, apertures: Apertures) -> Array:
    """The flux of a point source, in this exposure's seeing, that the template fits with a height of 1."""
    peaks, half = apertures.peaks, apertures.shape[1] // 2
    fwhm = fsf_spaxels(cube, peaks.z, peaks.y, peaks.x)[:, None]
    beta = cube.fsf.beta[cube.fsf.field_at(peaks.y, peaks.x), peaks.z][:, None]
    steps, steep = np.arange(-half, half + 1) ** 2, 4 * (2 ** (1 / beta) - 1) / fwhm**2
    moffat = (1 + steep * np.add.outer(steps, steps).ravel()) ** -beta * (beta - 1) * steep / math.pi
    image = apertures.spatial[..., 0]
    caught = (image * moffat).sum(axis=1) / np.maximum(moffat.sum(axis=1), 1) / (image**2).sum(axis=1)
    return apertures.line.sum() * cube.channel_width / caught

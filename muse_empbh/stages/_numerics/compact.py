"""Compact lines, which must not pass for nebulae.

A bright one is fitted and subtracted, with its wings. For a faint one, each blob is also scored by the light
that the strongest compact peak under it does not explain.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from muse_empbh._data import fitted
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.stages._numerics.bank import Bank, Slab, find_peaks, refined
from muse_empbh.stages._numerics.convolve import gaussian_taps, unfold
from muse_empbh.stages._numerics.discs import HALF_LIGHT_PER_SCALE, disc_profile
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages._numerics.robust import reciprocal

Array = NDArray[np.float64]

LARGEST = 0.45
"""The half-light radius in arcseconds up to which a line is compact, by default."""
_BRIGHT = fitted("compact.bright")
"""From this S/N up, a line's size is known well enough to decide whether it is compact."""
_RADII = np.array([0, 0.25, 0.45, 0.65, 0.85, 1.0, 1.15, 1.4, 1.75, 2.2, 2.8, 3.5, 4.5, 6.0])
"""These half-light radii are tried, in units of the largest that is compact."""
_TYPICAL = fitted("compact.typical")
"""A disc of this radius, in the same unit, stands for a faint compact line."""
_FITTED = 3.0
"""A bright line is fitted, on a pedestal, within this many FWHM of the compact template."""
_FAINTEST_WING = 0.01
"""A bright line's image ends where it falls to this share of a cell's noise."""
_LIGHT_AS_NOISE = fitted("compact.light_as_noise")
"""This multiple of a subtracted line's light then counts as noise. The residual is only some 20 % of it, but
is alike over many cells."""
_CENTRED, _AS_LARGE, _LARGEST_GALAXY = (
    fitted("compact.centred"),
    fitted("compact.as_large"),
    fitted("compact.largest_galaxy"),
)
"""A line is a galaxy's own if it lies within this many FWHM of the compact template from the continuum's
peak, and is at most so many times as large. The galaxy's radius is at most the last, in the unit of
`_RADII`."""
_LEAST_HOST = 0.8
"""A galaxy is taken to have at least this radius, since a faint one shows only its core."""
_INCLINED = 1.5
"""The extra noise reaches this many times further than a round disc, since a real one has a major axis."""
_OVER_CONTINUUM = 0.5
"""A line must reach this share of the continuum. A weaker feature is the object's own, and gets little
weight."""
_UNDER = 0.7
"""A compact peak is sought within this many FWHM of a blob."""


@dataclass(frozen=True)
class Compact:
    """What a compact line looks like in one slab. Lengths are in cells."""

    fsf: float
    beta: float
    largest: float
    """The largest half-light radius that is compact."""

    @classmethod
    def at(cls, cube: Cube, channel: int, cell: int, arcsec: float) -> Self:
        """In a mosaic, as the field with the worst seeing has it."""
        field, side = cube.fsf.fwhm[:, channel].argmax(), cell * cube.pixel_scale
        return cls(cube.fsf.fwhm[field, channel] / side, cube.fsf.beta[field, channel], arcsec / side)

    @property
    def fwhm(self) -> float:
        """Of the Gaussian that is nearest to the typical one."""
        return math.hypot(1.2 * self.fsf, 2 * _TYPICAL * self.largest)

    def profile(self, radii: Array, radius: float, fwhm: float = 0) -> Array:
        """That of a disc with this half-light radius, averaged over a cell and a Gaussian of ``fwhm``."""
        blur = 1 / 12 + (fwhm / FWHM_PER_SIGMA) ** 2
        return disc_profile(radii, radius / HALF_LIGHT_PER_SCALE, self.fsf, self.beta, blur)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        radii = np.sinh(np.linspace(0, 6, 70))
        return radii, np.log([self.profile(radii, self.largest * radius) for radius in _RADII])

    def subtract_bright(
        self, slab: Slab, bank: Bank, continuum: Floats, spared: NDArray[np.bool_] | None = None
    ) -> None:
        """Take out the bright lines of either sign that are compact or a galaxy's, and lower their weights.

        A line whose peak lies in the ``spared`` cells is taken out only if it is a galaxy's.
        """
        found = []
        for width, scores in zip(bank.widths, bank.scores(slab, self.fwhm), strict=True):
            places = find_peaks(scores, _BRIGHT)
            top, position = refined(scores, places)
            found.append(np.column_stack([np.abs(top), places[0], *position, np.full(len(top), width)]))
        peaks = np.concatenate(found)
        peaks = peaks[np.argsort(-peaks[:, 0], kind="stable")]
        done = np.zeros(len(peaks), bool)
        for row, (_, z, y, x, width) in enumerate(peaks):
            if done[row]:
                continue
            at_once = np.abs(peaks[:, 1] - z) <= width
            apart = np.hypot(peaks[:, 2] - y, peaks[:, 3] - x) > self.fwhm
            limit = -1 if spared is not None and spared[int(z), round(y), round(x)] else 1
            self._subtract(slab, int(z), (y, x), width, peaks[at_once & apart & ~done, 2:4], continuum, limit)
            done |= at_once & ~apart

    def _subtract(
        self,
        slab: Slab,
        z: int,
        centre: tuple[float, float],
        width: float,
        others: Array,
        continuum: Floats,
        limit: float,
    ) -> None:
        """Unless it is no galaxy's and its radius exceeds ``limit``. ``others`` are its neighbours."""
        line = unfold(gaussian_taps(width))
        first = max(z - len(line) // 2, 0)
        line = line[first - z + len(line) // 2 :][: len(slab.flux) - first]
        channels = slice(first, first + len(line))
        window, dy, dx = _around(slab, centre, _FITTED * self.fwhm)
        away_y, away_x = (others - centre).T
        used = (dy[..., None] * away_y + dx[..., None] * away_x < (away_y**2 + away_x**2) / 2).all(axis=-1)
        flux, weight = slab.flux[channels, *window][:, used], slab.weight[channels, *window][:, used]
        band, band_weight = line @ (flux * weight), line**2 @ weight
        if not band_weight.any():
            return

        radii, table = self._table
        images = np.exp([np.interp(np.hypot(dy, dx)[used], radii, row) for row in table])
        shapes = images - (images @ band_weight / band_weight.sum())[:, None]
        overlap, power = shapes @ band, shapes**2 @ band_weight
        fits = overlap**2 * reciprocal(power)
        best = int(fits.argmax())
        peak = abs(overlap[best]) * images[best].max() * reciprocal(power[best])
        faded = fits[best] < (_BRIGHT / 2) ** 2  # it was the wing of a line that is gone
        if faded or peak < _OVER_CONTINUUM * continuum[round(centre[0]), round(centre[1])]:
            return
        if _RADII[best] > max(limit, self._hosted(continuum[window], dy, dx)):
            return

        shape = images[best] - (weight @ images[best] * reciprocal(weight.sum(axis=1)))[:, None]
        variance = reciprocal((shape**2 * weight).sum(axis=1))
        spectrum = (shape * weight * flux).sum(axis=1) * variance
        light = np.sqrt(np.maximum(spectrum**2 - variance, 0))
        floor = _FAINTEST_WING / math.sqrt(weight.max()) / max(np.abs(spectrum).max(), 1e-30)
        window, dy, dx = _around(slab, centre, np.interp(-math.log(floor), -table[best], radii))
        image = np.exp(np.interp(np.hypot(dy, dx), radii, table[best]))
        slab.flux[channels, *window] -= spectrum[:, None, None] * image
        image = np.exp(
            np.interp(np.hypot(dy, dx), radii, table[np.abs(_RADII - _INCLINED * _RADII[best]).argmin()])
        ).clip(image)
        weight = slab.weight[channels, *window]
        weight /= 1 + weight * (_LIGHT_AS_NOISE * light[:, None, None] * image) ** 2

    def _hosted(self, continuum: Floats, dy: Array, dx: Array) -> float:
        """The largest of `_RADII` for a line of the galaxy at the image's centre, or -1 without one."""
        near = np.hypot(dy, dx) < 2 * self.fwhm
        top = np.where(near, continuum, 0).argmax()
        if not continuum.flat[top] or math.hypot(dy.flat[top], dx.flat[top]) > _CENTRED * self.fwhm:
            return -1
        radii, table = self._table
        images = np.exp([np.interp(np.hypot(dy, dx)[near], radii, row) for row in table])
        radius = _RADII[((images @ continuum[near]) ** 2 / (images**2).sum(axis=1)).argmax()]
        return _AS_LARGE * max(float(radius), _LEAST_HOST) if radius <= _LARGEST_GALAXY else -1

    def beyond(
        self, scores: Floats, z: NDArray[np.intp], position: Array, own: Array, fwhm: float
    ) -> tuple[Array, Array]:
        """For blobs with the signed scores ``own``: their S/N beyond a compact line, and that line's.

        ``scores`` are those of the compact template, with the blobs' width.
        """
        radii = np.linspace(0, 2 * fwhm, 30)
        typical = _TYPICAL * self.largest
        # What a compact line at each distance adds to the blob's score, over its own score.
        leak = (
            fwhm
            * self.profile(radii, typical, fwhm)
            / (self.fwhm * self.profile(radii[:1], typical, self.fwhm))
        )
        reach, sign = math.ceil(_UNDER * fwhm), np.sign(own)
        steps = np.indices((2 * reach + 1,) * 2).reshape(2, 1, -1) - reach
        limits = np.subtract(scores.shape[1:], 1)[:, None, None]
        y, x = np.clip(np.rint(position).astype(np.intp)[..., None] + steps, 0, limits)
        best = (
            sign[:, None] * scores[z[:, None], y, x] * np.interp(np.hypot(*steps), radii, np.sqrt(leak))
        ).argmax(axis=1)
        rows = np.arange(len(z))
        top, place = refined(scores, np.array([z, y[rows, best], x[rows, best]]))
        distance, both = np.hypot(*(place - position)), fwhm**2 + self.fwhm**2
        shared = 2 * fwhm * self.fwhm / both * np.exp2(-4 * distance**2 / both)
        share = np.interp(distance, radii, leak)
        return sign * (own - share * top) / np.sqrt(1 - 2 * share * shared + share**2), sign * top


def _around(slab: Slab, centre: tuple[float, float], reach: float) -> tuple[tuple[slice, ...], Array, Array]:
    """The cells within ``reach`` of a place, and their offsets from it along y and x."""
    sides = zip(centre, slab.flux.shape[1:], strict=True)
    window = tuple(
        slice(max(math.floor(at - reach), 0), min(math.ceil(at + reach) + 1, side)) for at, side in sides
    )
    y, x = np.mgrid[window]
    return window, y - centre[0], x - centre[1]

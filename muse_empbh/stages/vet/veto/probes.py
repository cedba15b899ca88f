"""The matched filter at chosen places, from one pass over the cube."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.jit import kernel, uint64
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.profiles import (
    line_profile,
    mirror,
    spatial_profiles,
    spatial_variance,
    variance_factor,
)
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages.line_table import channel_speed
from muse_empbh.stages.products import Peaks, Template


@dataclass(frozen=True, eq=False)
class Places:
    """Voxels, each with a sign and a template. Widths are in spaxels and channels."""

    sign: NDArray[np.int8]
    x: NDArray[np.intp]
    y: NDArray[np.intp]
    z: NDArray[np.intp]
    fwhm: NDArray[np.float64]
    line_fwhm: NDArray[np.float64]
    channel_speed: NDArray[np.float64]
    """The width of a channel there, in km/s."""
    profile: Floats
    """(rows, distances): the spatial template, ending in zeros."""
    line: Floats
    """(rows, channels): the line template, on both sides."""
    spatial_variance: NDArray[np.float64]
    """The factor by which the noise's correlation raises the variance under the spatial template."""
    line_variance: NDArray[np.float64]

    @classmethod
    def of(
        cls,
        peaks: Peaks,
        sign: NDArray[np.int8],
        cube: Cube,
        templates: Sequence[Template],
        correlation: np.ndarray,
    ) -> "Places":
        """The places of some peaks, each with the template that found it."""
        x, y, z = (a.astype(np.intp) for a in (peaks.x, peaks.y, peaks.z))
        field, (width, size) = cube.fsf.field_at(y, x), peaks.shapes(templates)
        fwhm = size * cube.fsf.fwhm[field, z] / cube.pixel_scale
        spatial, shape_of = spatial_profiles(fwhm, cube.fsf.beta[field, z])
        widths, line_of = np.unique(width / cube.channel_width, return_inverse=True)
        lines = [line_profile(each) for each in widths]
        return cls(
            sign, x, y, z, fwhm, widths[line_of], channel_speed(cube, z),
            _table(spatial)[shape_of],
            np.array([mirror(p) for p in _table(lines)], np.float32)[line_of],
            np.array([spatial_variance(mirror(p), correlation) for p in spatial])[shape_of],
            np.array([variance_factor(mirror(p), correlation[0]) for p in lines])[line_of],
        )  # fmt: skip

    def __getitem__(self, rows: Any) -> "Places":
        return Places(*(getattr(self, column.name)[rows] for column in fields(self)))


class Probes:
    """Short spectra of Σ w k flux and Σ w k² around some places, for each one's spatial template k.

    Both are (rows, channels), and are complete after `gather`. What lies outside the cube counts as empty.
    """

    def __init__(self, places: Places) -> None:
        self.places, self._order = places, np.argsort(places.z, kind="stable")
        self._first = places.z[self._order] - places.line.shape[1] // 2
        self.signal, self.weight = np.zeros((2, *places.line.shape), np.float32)

    def fill(self, start: int, flux: Floats, weight: Floats) -> None:
        """Take in one block of channels."""
        rows = slice(*self._first.searchsorted([start - self.signal.shape[1] + 1, start + len(flux)]))
        at = self._order[rows], self._first[rows] - start, self.places.x, self.places.y
        _probe(flux, weight, *at, self.places.profile, self.signal, self.weight)

    def snr(self) -> NDArray[np.float64]:
        """The uncalibrated score of each place, signed as it is. It is zero without data."""
        return self.places.sign * self._over_noise(self.signal)

    def response(self) -> NDArray[np.float64]:
        """The score that a flat spectrum of unit height, with the shape of the template, would have."""
        return self._over_noise(self.weight)

    def _over_noise(self, spectra: Floats) -> NDArray[np.float64]:
        places = self.places
        variance = (self.weight * places.line**2).sum(axis=1) * places.spatial_variance * places.line_variance
        return (spectra * places.line).sum(axis=1) * np.sqrt(reciprocal(variance))


def gather(cube: Cube, groups: Sequence[Probes], resources: Resources) -> None:
    """Fill every group of probes from the cube."""

    def fill(start: int, flux: Floats, weight: Floats) -> None:
        for probes in groups:
            probes.fill(start, flux, weight)

    map_blocks(cube, fill, resources)


def _table(profiles: list[NDArray[np.float64]]) -> Floats:
    table = np.zeros((len(profiles), max(map(len, profiles))), np.float32)
    for row, profile in zip(table, profiles, strict=True):
        row[: len(profile)] = profile
    return table


@kernel
def _probe(
    flux: Floats, weight: Floats, rows: NDArray[np.intp], first: NDArray[np.intp], xs: NDArray[np.intp],
    ys: NDArray[np.intp], profiles: Floats, signals: Floats, weights: Floats,
) -> None:  # fmt: skip
    """The spectrum of ``rows[k]`` starts at channel ``first[k]`` of the block."""
    nz, ny, nx = flux.shape
    for k in range(len(rows)):
        row, half = rows[k], profiles.shape[1] - 1
        while profiles[row, half] == 0:
            half -= 1
        x, y = xs[row], ys[row]
        for z in range(max(first[k], 0), min(first[k] + signals.shape[1], nz)):
            signal, total = np.float32(0), np.float32(0)
            for v in range(max(y - half, 0), min(y + half + 1, ny)):
                for u in range(max(x - half, 0), min(x + half + 1, nx)):
                    tap = profiles[row, uint64(abs(v - y))] * profiles[row, uint64(abs(u - x))]
                    weighted = tap * weight[uint64(z), uint64(v), uint64(u)]
                    signal += weighted * flux[uint64(z), uint64(v), uint64(u)]
                    total += weighted * tap
            signals[row, z - first[k]], weights[row, z - first[k]] = signal, total

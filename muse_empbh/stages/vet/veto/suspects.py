"""The strong peaks of both signs as one table, with the template that found each."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.stages._numerics.profiles import (
    line_profile,
    mirror,
    spatial_profiles,
    spatial_variance,
    variance_factor,
)
from muse_empbh.stages.products import Peaks, Template
from muse_empbh.stages.vet.veto.probes import Probes, Sums


@dataclass(frozen=True, eq=False)
class Suspects:
    """One row per peak. Widths are in pixels and channels."""

    sign: NDArray[np.int8]
    score: Floats
    x: NDArray[np.intp]
    y: NDArray[np.intp]
    z: NDArray[np.intp]
    fwhm: NDArray[np.float64]
    line_fwhm: NDArray[np.float64]
    profile: Floats
    """(rows, distances): the spatial template."""
    line: Floats
    """(rows, channels): the line template, both sides."""
    spatial_variance: NDArray[np.float64]
    """The factor by which the noise's correlation raises the variance under the spatial template."""
    line_variance: NDArray[np.float64]

    @classmethod
    def describe(
        cls,
        peaks: Peaks,
        sign: NDArray[np.int8],
        cube: Cube,
        templates: tuple[Template, ...],
        correlation: NDArray[np.float64],
    ) -> "Suspects":
        """The table for ``peaks``."""
        x, y, z = (a.astype(np.intp) for a in (peaks.x, peaks.y, peaks.z))
        field = cube.fsf.field_at(y, x)
        fwhm = (
            np.array([t.size for t in templates])[peaks.template] * cube.fsf.fwhm[field, z] / cube.pixel_scale
        )
        spatial, shape_of = spatial_profiles(fwhm, cube.fsf.beta[field, z])
        widths = np.array([t.line_fwhm for t in templates]) / cube.channel_width
        lines = [line_profile(width) for width in widths]
        line_variance = [variance_factor(mirror(p), correlation[0]) for p in lines]
        return cls(
            sign, peaks.score, x, y, z, fwhm, widths[peaks.template],
            _table(spatial)[shape_of],
            np.array([mirror(p) for p in _table(lines)], np.float32)[peaks.template],
            np.array([spatial_variance(mirror(p), correlation) for p in spatial])[shape_of],
            np.array(line_variance)[peaks.template],
        )  # fmt: skip

    def __len__(self) -> int:
        return len(self.score)

    def __getitem__(self, rows: Any) -> "Suspects":
        return Suspects(*(getattr(self, column.name)[rows] for column in fields(self)))

    @property
    def reach(self) -> int:
        """Channels on each side that the line templates span."""
        return self.line.shape[1] // 2

    def with_line(self, fwhm: float, correlation: NDArray[np.float64]) -> "Suspects":
        """The same peaks, all under one line template that is no wider than the widest."""
        taps = mirror(line_profile(fwhm))
        line = np.pad(taps, self.reach - len(taps) // 2).astype(np.float32)
        return replace(
            self,
            line_fwhm=np.full(len(self), fwhm),
            line=np.broadcast_to(line, self.line.shape),
            line_variance=np.full(len(self), variance_factor(taps, correlation[0])),
        )

    def probes(self, margin: int = 0) -> Probes:
        """Probes under each peak, long enough to score ``margin`` channels on each side."""
        return Probes(self.x[:, None], self.y[:, None], self.z, self.profile, self.reach + margin)

    def snr(self, sums: Sums) -> NDArray[np.float64]:
        """Each peak's S/N under its template, from the sums of `probes` with no margin."""
        return np.nan_to_num(self.scores(sums)[:, 0, 0])

    def scores(self, sums: Sums) -> NDArray[np.float64]:
        """Uncalibrated scores (rows, places, channels) under each row's template, signed as the row."""
        signal, weight = _along(sums.signal, self.line), _along(sums.weight, self.line**2)
        variance = weight * (self.spatial_variance * self.line_variance)[:, None, None]
        return self.sign[:, None, None] * signal / np.sqrt(np.where(variance > 0, variance, np.nan))


def _along(spectra: Floats, taps: Floats) -> Floats:
    """Filter each row's spectra by its own taps, wherever they fit."""
    count = spectra.shape[2] - taps.shape[1] + 1
    out = np.zeros((*spectra.shape[:2], count), np.float32)
    for j in range(taps.shape[1]):
        out += spectra[:, :, j : j + count] * taps[:, j, None, None]
    return out


def _table(profiles: list[NDArray[np.float64]]) -> Floats:
    table = np.zeros((len(profiles), max(map(len, profiles))), np.float32)
    for row, profile in zip(table, profiles, strict=True):
        row[: len(profile)] = profile
    return table

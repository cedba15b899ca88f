"""The filter's spatial half: planes smoothed by the FSF of each place and wavelength, into the window."""

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.jit import kernel, uint64
from muse_empbh.stages._numerics import loops
from muse_empbh.stages._numerics.plain_code import RUN, TILE
from muse_empbh.stages._numerics.profiles import mirror, spatial_profiles, spatial_variance
from muse_empbh.stages.search.filter.window import tap_table

_SAME_FSF = 1.15
"""Ratio of FWHM within which the fields of a mosaic share a filter, at a loss of at most 1 % in S/N."""
_AHEAD = 3
"""Tiles by which the window is fetched before it is written. The processor foresees no such step."""


class SpatialFilter:
    """Fills the window's layers. The fields of a mosaic are taken in ``groups`` of like FSF."""

    def __init__(self, cube: Cube, sizes: tuple[float, ...], correlation: NDArray[np.float64]) -> None:
        _, ny, nx = cube.shape
        group_of, fwhm, beta = _fsf_groups(cube)
        self.groups = len(fwhm)
        self._group_of = np.pad(group_of.ravel(), (0, -ny * nx % TILE), mode="edge").reshape(-1, TILE)
        self._present = np.array([(self._group_of == group).any(axis=1) for group in range(self.groups)])

        profiles, self._which = spatial_profiles(fwhm.T[:, :, None] * np.array(sizes), beta.T[:, :, None])
        profiles = [profile[: max(ny, nx)] for profile in profiles]
        factors = [spatial_variance(mirror(profile), correlation) for profile in profiles]
        self._taps, self._lengths = tap_table(profiles, np.sqrt(factors))

    def load(self, start: int, flux: Floats, weight: Floats, window: Floats, slot: int) -> None:
        """Put a block of channels into the window from ``slot`` on. Overwrites ``flux``."""
        which = self._which[start : start + len(flux)]
        _load(flux, weight, self._taps, self._lengths, which, self._group_of, self._present, window, slot)


def _fsf_groups(cube: Cube) -> tuple[NDArray[np.int16], NDArray[np.float64], NDArray[np.float64]]:
    """Each spaxel's group, and each group's FWHM in pixels and β at each channel."""
    fields = cube.fsf.field_at(*np.indices(cube.shape[1:]))
    area = np.bincount(fields.ravel(), minlength=len(cube.fsf.fwhm))
    width = cube.fsf.fwhm.mean(axis=1)
    group_of, left = np.zeros(len(area), np.int16), area > 0
    models: list[list[NDArray[np.float64]]] = []
    while left.any():
        members = left & (width <= _SAME_FSF * width[left].min())
        group_of[members] = len(models)
        models.append([np.average(a[members], 0, area[members]) for a in (cube.fsf.fwhm, cube.fsf.beta)])
        left &= ~members
    fwhm, beta = np.swapaxes(models, 0, 1)
    return group_of[fields], fwhm / cube.pixel_scale, beta


@kernel
def _load(
    flux: Floats,
    weight: Floats,
    taps: Floats,
    lengths: np.ndarray,
    which: np.ndarray,
    group_of: np.ndarray,
    present: np.ndarray,
    window: Floats,
    slot: int,
) -> None:
    """``which[z, group, size]`` is a row of ``taps``, and ``present[group, tile]`` spares the other tiles."""
    nz, ny, nx = flux.shape
    margin, ahead = taps.shape[2], _AHEAD * window.shape[1] * window.shape[2]
    row = np.zeros((8, nx + 2 * margin + RUN), np.float32)
    across = np.zeros((ny + 2 * margin) * nx + TILE, np.float32)
    part = np.empty(TILE, np.float32)
    for z in range(nz):
        f, w, at = flux[z].reshape(-1), weight[z].reshape(-1), (slot + z) * TILE
        for i in range(uint64(len(f))):
            f[i] *= w[i]
        for tile in range(len(window)):
            source, out = w[tile * TILE : (tile + 1) * TILE], window[tile, -1, at:]
            loops.fetch_tile(out, ahead)
            for i in range(uint64(len(source))):
                out[i] = source[i]

        for group in range(len(present)):
            for layer in range(window.shape[1] - 1):
                kind, shape = layer % 2, which[z, group, layer // 2]
                image, used = w if kind else f, taps[shape, kind]
                length = lengths[shape, kind]
                # A few rows at a time: reading one just after padding it would stall the processor.
                for top in range(0, ny, len(row)):
                    for y in range(top, min(top + len(row), ny)):
                        source, out = image[y * nx :], row[y - top, margin:]
                        for i in range(uint64(nx)):
                            out[i] = source[i]
                    for y in range(top, min(top + len(row), ny)):
                        loops.symmetric_filter(
                            row[y - top], margin, 1, used, length, across[(margin + y) * nx :], nx
                        )
                across[(margin + ny) * nx : (margin + ny) * nx + RUN] = 0  # the last run's overshoot

                for tile in range(len(window)):
                    first, out = margin * nx + tile * TILE, window[tile, layer, at:]
                    loops.fetch_tile(out, ahead)
                    if len(present) == 1:
                        loops.symmetric_filter(across, first, nx, used, length, out, TILE)
                    elif present[group, tile]:
                        loops.symmetric_filter(across, first, nx, used, length, part, TILE)
                        for i in range(uint64(TILE)):
                            out[i] = part[i] if group_of[tile, i] == group else out[i]

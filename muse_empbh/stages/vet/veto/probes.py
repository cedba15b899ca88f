"""Short spectra, spatially filtered, at many places, gathered in one pass over the cube."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.jit import kernel
from muse_empbh.resources import Resources


@dataclass(frozen=True, eq=False)
class Sums:
    """Σ w k flux and Σ w k² for a spatial kernel k, each of shape (rows, places, channels)."""

    signal: Floats
    weight: Floats

    def __getitem__(self, rows: np.ndarray | slice) -> "Sums":
        return Sums(self.signal[rows], self.weight[rows])

    def minus(self, factor: np.ndarray, other: "Sums", product: "Sums") -> "Sums":
        """The sums for k - factor × k', from those for k' and for √(k k')."""
        factor = factor[:, None, None]
        weight = self.weight - 2 * factor * product.weight + factor**2 * other.weight
        return Sums(self.signal - factor * other.signal, np.maximum(weight, 0))


class Probes:
    """Gathers ``sums`` in the channels within ``reach`` of each place, for a separable kernel k.

    ``x`` and ``y`` have shape (rows, places), and ``z`` one channel for each row. ``profiles`` holds each
    row's kernel at distances 0, 1, 2..., ending in zeros. Whatever lies outside the cube counts as empty.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, z: np.ndarray, profiles: Floats, reach: int) -> None:
        self._x, self._y = (np.ascontiguousarray(a, np.int32) for a in (x, y))
        self._order = np.argsort(z, kind="stable")
        self._first = z[self._order].astype(np.int64) - reach
        self._profiles = np.ascontiguousarray(profiles, np.float32)
        self.sums = Sums(*np.zeros((2, *x.shape, 2 * reach + 1), np.float32))

    def fill(self, start: int, flux: Floats, weight: Floats) -> None:
        """Take in one block of channels."""
        length = self.sums.signal.shape[2]
        rows = slice(*self._first.searchsorted([start - length + 1, start + len(flux)]))
        _probe(
            flux, weight, start, self._order[rows], self._first[rows], self._x, self._y,
            self._profiles, self.sums.signal, self.sums.weight,
        )  # fmt: skip


def gather(cube: Cube, groups: Sequence[Probes], resources: Resources) -> None:
    """Fill every group of probes from the cube."""

    def fill(start: int, flux: Floats, weight: Floats) -> None:
        for probes in groups:
            probes.fill(start, flux, weight)

    map_blocks(cube, fill, resources)


@kernel
def _probe(
    flux: Floats,
    weight: Floats,
    start: int,
    rows: NDArray[np.intp],
    first: NDArray[np.int64],
    xs: NDArray[np.int32],
    ys: NDArray[np.int32],
    profiles: Floats,
    signals: Floats,
    weights: Floats,
) -> None:
    nz, ny, nx = flux.shape
    taps = np.empty(2 * profiles.shape[1], np.float32)
    for k in range(len(rows)):
        row = rows[k]
        half = profiles.shape[1] - 1
        while profiles[row, half] == 0:
            half -= 1
        for j in range(2 * half + 1):
            taps[j] = profiles[row, abs(j - half)]
        for place in range(xs.shape[1]):
            x, y = xs[row, place], ys[row, place]
            left, right = max(x - half, 0), min(x + half + 1, nx)
            for z in range(max(first[k] - start, 0), min(first[k] + signals.shape[2] - start, nz)):
                signal, total = np.float32(0), np.float32(0)
                for v in range(max(y - half, 0), min(y + half + 1, ny)):
                    down = taps[v - y + half]
                    for u in range(left, right):
                        tap = down * taps[np.uint64(u - x + half)]
                        weighted = tap * weight[np.uint64(z), np.uint64(v), np.uint64(u)]
                        signal += weighted * flux[np.uint64(z), np.uint64(v), np.uint64(u)]
                        total += weighted * tap
                signals[row, place, start + z - first[k]] = signal
                weights[row, place, start + z - first[k]] = total

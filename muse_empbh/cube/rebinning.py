"""A cube with a logarithmic or tabulated axis, read in equal steps of wavelength."""

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import BlockFunction, Floats

_EVEN = 0.02
"""An axis is even if no channel is further than this share of a channel from its place on an even one."""
_COVERED = 0.5
"""A new voxel has data if valid voxels cover more than this share of it."""


def even_axis(wavelength: NDArray[np.float64]) -> NDArray[np.float64]:
    """As many equal steps between the same ends."""
    even = np.linspace(wavelength[0], wavelength[-1], len(wavelength))
    return wavelength if np.allclose(wavelength, even, rtol=1e-12, atol=0) else even


def is_uneven(wavelength: NDArray[np.float64]) -> bool:
    """Whether the voxels must be rebinned to lie on the `even_axis`."""
    even = even_axis(wavelength)
    return bool(np.abs(wavelength - even).max() > _EVEN * abs(even[1] - even[0]))


def rebinned(read_into: BlockFunction, old: NDArray[np.float64], new: NDArray[np.float64]) -> BlockFunction:
    """Each new channel is the mean of the old ones over its width, which conserves the flux of a line."""
    overlaps = _overlaps(_edges(old), _edges(new))

    def read(start: int, flux: Floats, weight: Floats) -> None:
        for row, channel in enumerate(range(start, start + len(flux))):
            first, share = overlaps[channel]
            fluxes, weights = np.empty((2, len(share), *flux.shape[1:]), np.float32)
            read_into(first, fluxes, weights)
            part = share[:, None, None] * (weights > 0)
            covered = part.sum(axis=0)
            variance = np.divide(part**2, weights, out=np.zeros_like(weights), where=weights > 0).sum(axis=0)
            valid = covered > _COVERED
            flux[row] = weight[row] = 0
            np.divide((part * fluxes).sum(axis=0), covered, out=flux[row], where=valid)
            np.divide(covered**2, variance, out=weight[row], where=valid)

    return read


def _edges(centres: NDArray[np.float64]) -> NDArray[np.float64]:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _overlaps(old: NDArray[np.float64], new: NDArray[np.float64]) -> list[tuple[int, Floats]]:
    """For each new channel, the first old one that it overlaps, and the share of it that each covers."""
    cuts = np.unique(np.concatenate([old, new]).clip(max(old[0], new[0]), min(old[-1], new[-1])))
    rows, columns = (np.searchsorted(edges, cuts[:-1], side="right") - 1 for edges in (new, old))
    shares = (np.diff(cuts) / np.diff(new)[rows]).astype(np.float32)
    starts = np.searchsorted(rows, np.arange(len(new) - 1))
    return list(zip(columns[starts].tolist(), np.split(shares, starts[1:]), strict=True))

"""From stored numbers to finite flux and weights, in one pass."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.contents import Contents
from muse_empbh.cube.model import Floats
from muse_empbh.jit import kernel, part

__all__ = ["BLANK_IF_ZERO", "KEPT", "LEFT_OUT", "VoxelReader"]

KEPT, BLANK_IF_ZERO, LEFT_OUT = 0, 1, 2


@dataclass(frozen=True, eq=False)
class VoxelReader:
    """A `Cube.read_into` for stored arrays. Without an uncertainty, valid voxels weigh 1."""

    contents: Contents
    spaxels: NDArray[np.uint8]
    """(ny, nx): KEPT, BLANK_IF_ZERO or LEFT_OUT."""
    flux_factor: float
    uncertainty_factor: float
    sigma: float
    """The typical noise, once scaled. Voxels absurdly far from it are invalid, so that no sum overflows."""
    zero_padding: bool

    def __call__(self, start: int, flux: Floats, weight: Floats) -> None:
        if not 0 <= start <= self.contents.flux.shape[0] - len(flux):
            raise IndexError(f"channels {start} to {start + len(flux)} are outside the cube")
        if not (flux.flags.c_contiguous and weight.flags.c_contiguous):
            both = np.empty((2, *flux.shape), np.float32)
            self(start, *both)
            flux[...], weight[...] = both
            return
        # Small steps let the kernel find in the cache what the read has just put there.
        step = max(1, 60_000 // self.spaxels.size)
        for k in range(0, len(flux), step):
            self._read(start + k, flux[k : k + step], weight[k : k + step])

    def _read(self, start: int, flux: Floats, weight: Floats) -> None:
        stated = self.contents.uncertainty
        swap_flux = self.contents.flux.read_floats(start, flux, self.flux_factor)
        for flags in self.contents.flags:
            flags.spoil(start, flux)
        if stated is None:
            weight.fill(1)
            swap_weight, kind, typical = False, "inverse", 1.0
        else:
            swap_weight = stated.stack.read_floats(start, weight, self.uncertainty_factor)
            kind, typical = stated.kind, self.sigma**-2
        _decode(
            flux.reshape(len(flux), -1).view(np.uint32),
            weight.reshape(len(flux), -1).view(np.uint32),
            self.spaxels.reshape(-1),
            swap_flux,
            swap_weight,
            kind == "sigma",
            kind != "inverse",
            np.float32(1e10 * self.sigma),
            np.float32(1e-16 * typical),
            np.float32(1e8 * typical),
        )
        if self.zero_padding:
            _drop_padding(flux.reshape(-1, flux.shape[2]), weight.reshape(-1, flux.shape[2]))


@part
def _swapped(bits: np.uint32) -> np.uint32:
    return np.uint32((bits >> 24) | ((bits >> 8) & 0xFF00) | ((bits & 0xFF00) << 8) | ((bits & 0xFF) << 24))


@kernel
def _decode(
    flux: NDArray[np.uint32],
    weight: NDArray[np.uint32],
    spaxels: NDArray[np.uint8],
    swap_flux: bool,
    swap_weight: bool,
    square: bool,
    invert: bool,
    max_flux: np.float32,
    min_weight: np.float32,
    max_weight: np.float32,
) -> None:
    """Decode in place. Free of branches, so that it is vectorised; NaN fails every comparison."""
    zero, one = np.float32(0), np.float32(1)
    for z in range(flux.shape[0]):
        flux_plane, weight_plane = flux[z], weight[z]
        for k in range(spaxels.size):
            f = np.uint32(_swapped(flux_plane[k]) if swap_flux else flux_plane[k]).view(np.float32)
            w = np.uint32(_swapped(weight_plane[k]) if swap_weight else weight_plane[k]).view(np.float32)
            w = w * abs(w) if square else w
            w = one / w if invert else w
            usable = (spaxels[k] == KEPT) | ((spaxels[k] == BLANK_IF_ZERO) & (f != zero))
            valid = usable & (abs(f) < max_flux) & (w > min_weight) & (w < max_weight)
            flux_plane[k] = np.float32(f if valid else zero).view(np.uint32)
            weight_plane[k] = np.float32(w if valid else zero).view(np.uint32)


@kernel
def _drop_padding(flux: Floats, weight: Floats) -> None:
    """Invalidate the zeros at either end of each row. Those inside may be true values of quantised data."""
    for row in range(flux.shape[0]):
        left, right = 0, flux.shape[1] - 1
        while left <= right and flux[row, left] == 0:
            weight[row, left] = 0
            left += 1
        while right > left and flux[row, right] == 0:
            weight[row, right] = 0
            right -= 1

"""From stored numbers to finite flux and weights, in one pass."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.contents import Contents
from muse_empbh.cube.model import Floats, RowWise, Spans
from muse_empbh.cube.stacks import pread
from muse_empbh.jit import kernel, part, uint64

__all__ = ["BLANK_IF_ZERO", "KEPT", "LEFT_OUT", "VoxelReader"]

KEPT, BLANK_IF_ZERO, LEFT_OUT = 0, 1, 2
_CACHED_VOXELS = 60_000
"""Voxels read at a time from Python, so that the kernel finds them in the processor's cache."""
_ALL_BUT_SIGN = 0x7FFFFFFF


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
        RowWise(self.on_spans)(start, flux, weight)

    def on_spans(self, start: int, flux: Floats, weight: Floats, spans: Spans) -> None:
        """Read at least these spans."""
        if not 0 <= start <= self.contents.flux.shape[0] - len(flux):
            raise IndexError(f"channels {start} to {start + len(flux)} are outside the cube")
        if not (flux.flags.c_contiguous and weight.flags.c_contiguous):
            both = np.empty((2, *flux.shape), np.float32)
            self(start, *both)
            flux[...], weight[...] = both
        # If a kernel's read falls short, the one from Python says why.
        elif not (len(flux) and self._read_directly(start, flux, weight, spans)):
            step = max(1, _CACHED_VOXELS // self.spaxels.size)
            for k in range(0, len(flux), step):
                self._read_planes(start + k, flux[k : k + step], weight[k : k + step], spans)

    def _read_directly(self, start: int, flux: Floats, weight: Floats, spans: Spans) -> bool:
        """Let the kernel read, if the file holds plain floats."""
        if self.contents.flags or self.contents.uncertainty is None:
            return False
        stacks, places = (self.contents.flux, self.contents.uncertainty.stack), []
        for stack, factor in zip(stacks, (self.flux_factor, self.uncertainty_factor), strict=True):
            if stack.place is None or not stack.holds_floats(factor):
                return False
            places.append(stack.place[0].at(stack.place[1] + start * flux[0].nbytes))
        with places[0] as of_flux, places[1] as of_noise:
            swapped = (not stack.dtype.isnative for stack in stacks)
            return self._decode(flux, weight, spans, np.array([of_flux, of_noise]), *swapped)

    def _read_planes(self, start: int, flux: Floats, weight: Floats, spans: Spans) -> None:
        swap_flux, swap_weight = self.contents.flux.read_floats(start, flux, self.flux_factor), False
        for flags in self.contents.flags:
            flags.spoil(start, flux)
        if stated := self.contents.uncertainty:
            swap_weight = stated.stack.read_floats(start, weight, self.uncertainty_factor)
        else:
            weight.fill(1)
        self._decode(flux, weight, spans, np.empty((0, 2), np.int64), swap_flux, swap_weight)

    def _decode(self, flux: Floats, weight: Floats, spans: Spans, places: np.ndarray, *swap: bool) -> bool:
        stated = self.contents.uncertainty
        kind, typical = (stated.kind, self.sigma**-2) if stated else ("inverse", 1.0)
        bits = (values.reshape(len(flux), -1).view(np.uint32) for values in (flux, weight))
        limits = np.array([1e10 * self.sigma, 1e-16 * typical, 1e8 * typical], np.float32)
        rules = *swap, kind == "sigma", kind != "inverse", self.zero_padding
        return bool(_load(*bits, spans, places, self.spaxels.reshape(-1), flux.shape[2], limits, *rules))


@part
def _swapped(bits: np.uint32) -> np.uint32:
    return np.uint32((bits >> 24) | ((bits >> 8) & 0xFF00) | ((bits & 0xFF00) << 8) | ((bits & 0xFF) << 24))


@kernel
def _load(
    flux: NDArray[np.uint32],
    weight: NDArray[np.uint32],
    spans: Spans,
    places: NDArray[np.int64],
    spaxels: NDArray[np.uint8],
    nx: int,
    limits: Floats,
    swap_flux: bool,
    swap_weight: bool,
    square: bool,
    invert: bool,
    zero_padding: bool,
) -> bool:
    """Decode flat planes in place, after reading them from ``places``, if given: two descriptors and offsets.

    Returns whether all was read. The loop has no branches, so it is vectorised; NaN fails every comparison.
    """
    zero, one = np.float32(0), np.float32(1)
    max_flux, min_weight, max_weight = limits[0], limits[1], limits[2]
    for z in range(len(flux)):
        for span in range(len(spans)):
            first, count = spans[span, 0], spans[span, 1] - spans[span, 0]
            fluxes, weights, use = flux[z, first:], weight[z, first:], spaxels[first:]
            for k in range(len(places)):
                address, size = (weights if k else fluxes).ctypes.data, 4 * count
                offset = places[k, 1] + 4 * (z * len(spaxels) + first)
                if pread(np.int32(places[k, 0]), address, uint64(size), offset) != size:
                    return False
            for k in range(uint64(count)):
                f = np.uint32(_swapped(fluxes[k]) if swap_flux else fluxes[k]).view(np.float32)
                w = np.uint32(_swapped(weights[k]) if swap_weight else weights[k]).view(np.float32)
                w = w * abs(w) if square else w
                w = one / w if invert else w
                usable = (use[k] == KEPT) | ((use[k] == BLANK_IF_ZERO) & (f != zero))
                valid = usable & (abs(f) < max_flux) & (w > min_weight) & (w < max_weight)
                fluxes[k] = np.float32(f if valid else zero).view(np.uint32)
                weights[k] = np.float32(w if valid else zero).view(np.uint32)
            for row in range(0, count if zero_padding else 0, nx):
                _drop_padding(fluxes[row : row + nx], weights[row:])
    return True


@part
def _drop_padding(flux: NDArray[np.uint32], weight: NDArray[np.uint32]) -> None:
    """Invalidate the zeros at either end of a row. Those inside may be true values of quantised data."""
    left, right = 0, len(flux) - 1
    while left <= right and not flux[uint64(left)] & _ALL_BUT_SIGN:
        weight[uint64(left)] = 0
        left += 1
    while right > left and not flux[uint64(right)] & _ALL_BUT_SIGN:
        weight[uint64(right)] = 0
        right -= 1

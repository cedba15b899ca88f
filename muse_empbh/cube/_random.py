"""Gaussian or photon noise with a separable correlation, reproducible channel by channel."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats


class UnitNoise:
    """Noise of unit variance whose correlation at each lag along z, y and x is given, (3, lags)."""

    def __init__(self, correlation: NDArray[np.float64], seed: Sequence[int]) -> None:
        self._taps = [_moving_average(lags) for lags in correlation]
        self._seed = list(seed)

    @property
    def reach(self) -> int:
        """How many channels beyond a block enter its noise."""
        return len(self._taps[0]) - 1

    def read(self, start: int, shape: tuple[int, ...], counts: Floats | None = None) -> Floats:
        """Whole planes from channel ``start`` on. Each is the same in whichever block it is read.

        With ``counts``, the mean number of photons in each voxel and in `reach` more channels, the noise is
        Poisson before it is correlated.
        """
        padded = [size + len(taps) - 1 for size, taps in zip(shape, self._taps, strict=True)]
        noise = np.empty(padded, np.float32)
        if counts is not None:
            counts = np.pad(counts, [(0, more) for more in np.subtract(padded, counts.shape)], "edge")
        for z, plane in enumerate(noise):
            rng = np.random.Generator(np.random.SFC64([*self._seed, start + z]))
            if counts is None:
                rng.standard_normal(dtype=np.float32, out=plane)
            else:
                plane[:] = (rng.poisson(counts[z]) - counts[z]) / np.sqrt(counts[z])
        for axis, taps in enumerate(self._taps):
            white = np.moveaxis(noise, axis, 0)
            mixed = taps[0] * white[: shape[axis]]
            for lag in range(1, len(taps)):
                mixed += taps[lag] * white[lag : lag + shape[axis]]
            noise = np.moveaxis(mixed, 0, axis)
        return noise


def _moving_average(lags: NDArray[np.float64]) -> Floats:
    """The shortest filter that gives white noise this correlation: the minimum-phase factor."""
    lags = np.trim_zeros(lags, "b")
    size = 256
    # Measured correlations need not be positive definite.
    power = np.maximum(2 * np.fft.rfft(lags, size).real - lags[0], 1e-3)
    cepstrum = np.fft.irfft(np.log(power))[: size // 2]
    cepstrum[0] /= 2
    taps = np.fft.irfft(np.exp(np.fft.rfft(cepstrum, size)))[: len(lags)]
    return (taps / np.linalg.norm(taps)).astype(np.float32)

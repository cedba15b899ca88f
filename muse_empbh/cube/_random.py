"""Gaussian noise with a separable correlation, reproducible channel by channel."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats


class UnitNoise:
    """Noise of unit variance whose correlation at each lag along z, y and x is given, (3, lags)."""

    def __init__(self, correlation: NDArray[np.float64], seed: Sequence[int]) -> None:
        self._taps = [_moving_average(lags) for lags in correlation]
        self._seed = list(seed)

    def read(self, start: int, shape: tuple[int, ...]) -> Floats:
        """Whole planes from channel ``start`` on. Each is the same in whichever block it is read."""
        padded = [size + len(taps) - 1 for size, taps in zip(shape, self._taps, strict=True)]
        noise = np.empty(padded, np.float32)
        for z, plane in enumerate(noise, start):
            np.random.Generator(np.random.SFC64([*self._seed, z])).standard_normal(
                dtype=np.float32, out=plane
            )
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

"""What the continuum beside a line says of it: its equivalent width, and the Lyα forest's break."""

import math

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.jit import part
from muse_empbh.stages.vet.evidence.companions import NODE_WEIGHTS, NODES, normal
from muse_empbh.stages.vet.evidence.shapes import MARGIN

BAND = (20, 260)
"""Channels from the line to the ends of the band on each side: clear of its wings, and short of a break."""
_CLIP = 3.0
"""S/N at which a channel is clipped, so that other lines do not pass for continuum."""
_ERROR = 1.3
"""The error of a band's mean over what the noise alone gives, for what is left of the sky. Fitted."""
_EW_SCATTER = 0.85
"""Of the logarithm of the equivalent width within a type: a factor of 2.3."""
_FACTORS = np.exp(_EW_SCATTER * NODES)
_COLOUR = 0.2
"""How far the two bands differ through the continuum's slope, as a share."""
_BLENDED, _BLENDED_RANGE = 0.2, 5.0
"""How often a neighbour's light is in the aperture, and the range of its logarithm."""
_ANYTHING = 0.03
"""The weight of a blend whose light does not even reach what the line implies."""


@part
def measure_bands(signal: Floats, weight: Floats, channel: int, fitted: Floats, bands: NDArray) -> None:
    """Fill ``bands`` with the mean and the variance of the blue and the red one, which is 0 without data.

    ``fitted`` holds the continuum that was subtracted in each.
    """
    for side in range(2):
        first = MARGIN + channel + (BAND[0] if side else -BAND[1])
        total, weights = 0.0, 0.0
        for z in range(max(first, 0), min(first + BAND[1] - BAND[0], len(signal))):
            limit = _CLIP * math.sqrt(weight[z])
            total, weights = total + min(max(signal[z], -limit), limit), weights + weight[z]
        known = weights > 0 and math.isfinite(fitted[side])
        bands[side, 0] = fitted[side] + total / weights if known else 0.0
        bands[side, 1] = _ERROR**2 / weights if known else 0.0


@part
def forest(redshift: float) -> float:
    """The share of the light that the intergalactic gas lets through, just blueward of Lyα."""
    return math.exp(-0.0036 * (1 + redshift) ** 3.46)


@part
def continuum_likelihood(bands: NDArray, expected: float, step: float) -> float:
    """Up to a factor that is the same for every identification.

    ``expected`` is the median continuum that it implies, and ``step`` the blue band over the red.
    """
    if bands[1, 1] == 0 and (bands[0, 1] == 0 or step < 1):
        return 1.0 if bands[0, 1] == 0 else _one_band(bands[0, 0], bands[0, 1], expected * step)
    if bands[0, 1] == 0 or bands[1, 1] == 0:
        return _one_band(bands[0, 0] + bands[1, 0], bands[0, 1] + bands[1, 1], expected)
    blue, red = bands[0, 0], bands[1, 0]
    alone = 0.0
    for node in range(len(NODES)):
        mean = expected * _FACTORS[node]
        spread = (0.5 * _EW_SCATTER * mean) ** 2
        gain = spread / (spread + bands[1, 1])
        level = mean + gain * (red - mean)
        scatter = bands[0, 1] + step**2 * gain * bands[1, 1] + (_COLOUR * level) ** 2
        alone += (
            NODE_WEIGHTS[node]
            * normal(red - mean, spread + bands[1, 1])
            * normal(blue - step * level, scatter)
        )
    scatter = bands[0, 1] + bands[1, 1] + (_COLOUR * red) ** 2
    # A Cauchy law, since a neighbour may have any break.
    same = math.sqrt(scatter) / (math.pi * (scatter + (blue - red) ** 2))
    return (1 - _BLENDED) * alone + _blend(red, bands[1, 1], expected) * same


@part
def _one_band(level: float, variance: float, expected: float) -> float:
    alone = 0.0
    for node in range(len(NODES)):
        mean = expected * _FACTORS[node]
        alone += NODE_WEIGHTS[node] * normal(level - mean, variance + (0.5 * _EW_SCATTER * mean) ** 2)
    return (1 - _BLENDED) * alone + _blend(level, variance, expected)


@part
def _blend(level: float, variance: float, expected: float) -> float:
    """The density of ``level`` when a neighbour adds to it, times how often one does."""
    reach = max(level, 0.0) + math.sqrt(variance)
    enough = reach**2 / (reach**2 + expected**2)
    return _BLENDED * (_ANYTHING + enough) / (_BLENDED_RANGE * (abs(level) + 2 * math.sqrt(variance)))

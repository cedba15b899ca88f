"""A line in a spectrum: two half-Gaussians joined at their peak, a mirror image of them, and a baseline.

The mirror image is the red member of a doublet, or the blue peak of Lyα.
"""

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats

Array = NDArray[np.float64]

FLUX, LEVEL, SLOPE, CENTRE, LOG_SIGMA, SKEW, SHARE, OFFSET = range(8)
"""The parameters: the whole flux; the baseline; the first peak's centre, the logarithm of its σ and its
asymmetry; and the second peak's share of the flux and distance from the first. Lengths are in channels."""
PARAMETERS = 8
"""Their number."""


def line_light(values: Array, channels: Floats) -> Floats:
    """The lines alone, without their baselines, at (lines, channels)."""
    return values[:, FLUX, None].astype(np.float32) * evaluate(values, channels, channels, 1)[1][:, FLUX]


def evaluate(values: Array, channels: Floats, ramp: Floats, free: int) -> tuple[Floats, Floats]:
    """The models, and their derivatives by the first ``free`` parameters. ``ramp`` is what `SLOPE` scales."""
    p = values.T[:, :, None].astype(np.float32)
    jacobian = np.zeros((len(values), max(free, SLOPE + 1), channels.shape[1]), np.float32)
    jacobian[:, LEVEL], jacobian[:, SLOPE] = 1, ramp
    sigma = np.exp(p[LOG_SIGMA])
    peaks = [(1, 1 - p[SHARE], p[CENTRE])]
    if free > SHARE or p[SHARE].any():
        peaks.append((-1, p[SHARE], p[CENTRE] + p[OFFSET]))
    for mirror, share, centre in peaks:
        side = mirror * np.sign(channels - centre)
        stretch = 1 + side * p[SKEW]
        distance = (channels - centre) / (sigma * stretch)
        squared = np.minimum(distance * distance, 100)  # the tails of 32-bit floats are slow
        shape = np.exp(-0.5 * squared) / (np.float32(np.sqrt(2 * np.pi)) * sigma)
        jacobian[:, FLUX] += share * shape
        if free > CENTRE:
            light = p[FLUX] * share * shape
            by_centre = light * distance / (sigma * stretch)
            jacobian[:, CENTRE] += by_centre
            jacobian[:, LOG_SIGMA] += light * (squared - 1)
        if free > SKEW:
            jacobian[:, SKEW] += light * squared * side / stretch
        if free > SHARE:
            jacobian[:, SHARE] -= mirror * p[FLUX] * shape
            jacobian[:, OFFSET] = by_centre
    return p[FLUX] * jacobian[:, FLUX] + p[LEVEL] + p[SLOPE] * ramp, jacobian

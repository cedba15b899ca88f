"""The continuum of each spaxel, as stiff as the data allow.

Fitting a continuum costs signal: a 150-channel median takes about 5 % from the signal-to-noise ratio of
every faint line. So a flexible fit is kept only where it differs from a stiff one by more than noise.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numba import uint64
from pydantic import Field

from muse_empbh.cube.blocks import channel_ranges, map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.errors import InputError
from muse_empbh.jit import kernel
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._convolve import PlaneFilter, fold
from muse_empbh.stages._profiles import typical_profile
from muse_empbh.stages._robust import evenly, spread
from muse_empbh.stages.products import Continuum

__all__ = ["ContinuumParameters", "estimate_continuum"]

_HALF = 4  # a window is 2 × 4 + 1 bins
_OUTLIER = 3.5  # standard deviations from the running median at which a bin holds a line
_STRUCTURE = 1.6  # power over that of noise, twice its scatter above 1, at which a spectrum has structure
_MEDIAN_RESIDUAL = 0.944  # variance of a Gaussian value less the median of the nine that include it
_BATCH = 32


class ContinuumParameters(Parameters):
    """Parameters of the continuum fit."""

    window: int = Field(153, ge=9, description="Channels in the flexible fit, used on continuum objects.")
    sky_window: int = Field(
        765, ge=9, description="Channels in the stiff fit, used where the spectrum shows no structure."
    )


def estimate_continuum(
    cube: Cube, params: ContinuumParameters | None = None, resources: Resources | None = None
) -> Continuum:
    """Fit the continuum of every spaxel, leaving out lines of either sign."""
    params, resources = params or ContinuumParameters(), resources or Resources()
    nz = cube.shape[0]
    width = max(1, min(params.window, nz) // (2 * _HALF + 1))
    edges = np.linspace(0, nz, round(nz / width) + 1).astype(int)
    centres = (edges[:-1] + edges[1:] - 1) / 2

    mean, weight = _bin_channels(cube, edges, resources)
    white_weight = weight.sum(axis=0)
    if not white_weight.any():
        raise InputError(
            f"{cube.name}: no voxel holds valid data. Check the cube, its variance and the mask."
        )
    taps = fold(typical_profile(cube))
    # A median over a slope shifts with every bin that a line takes out of it, so the slope goes first.
    trend = _trend(mean, weight, resources)
    resources.map(lambda b: np.subtract(mean[b], trend(b), out=mean[b]).size, range(len(mean)))
    bin_noise = _flag_lines(mean, weight, taps, resources)
    knots = np.empty_like(mean)

    def fit(b: int) -> None:
        _flexible_fit(mean, weight, b, knots[b])
        knots[b] += trend(b)

    resources.map(fit, range(len(knots)))

    stiff, stiff_half = mean, params.sky_window // (2 * width)
    resources.map(lambda y: _running_mean(knots, weight, y, stiff_half, stiff), range(cube.shape[1]))
    share = _blend(knots, stiff, weight, bin_noise, taps, min(2 * stiff_half + 1, len(knots)), resources)
    white = np.zeros_like(white_weight)
    for level, bin_weight in zip(knots, weight, strict=True):
        white += level * np.abs(bin_weight)
    np.divide(white, white_weight, out=white, where=white_weight > 0)

    position = np.interp(np.arange(nz), centres, np.arange(len(centres)))

    def subtract(start: int, flux: Floats, weight: Floats) -> None:
        _subtract(flux, weight, knots, position[start : start + len(flux)])

    flexible = round(float((share[white_weight > 0] > 0.5).mean()), 3)
    return Continuum(
        subtract, {"knots": len(knots), "flexible_share": flexible}, knots, centres, white, white_weight
    )


def _bin_channels(cube: Cube, edges: np.ndarray, resources: Resources) -> tuple[Floats, Floats]:
    """The weighted mean and the total weight of each bin of channels."""
    mean, total = (np.zeros((len(edges) - 1, *cube.shape[1:]), np.float32) for _ in range(2))
    one_thread = Resources(threads=1)

    def fill(bins: np.ndarray) -> None:
        def add(z: int, flux: Floats, weight: Floats) -> None:
            _accumulate(flux, weight, bin_of[z : z + len(flux)], mean, total)

        blocks = channel_ranges(cube, resources, edges[bins[0]], edges[bins[-1] + 1])
        map_blocks(cube, add, one_thread, blocks)
        for b in bins:
            np.divide(mean[b], total[b], out=mean[b], where=total[b] > 0)

    bin_of = np.repeat(np.arange(len(mean)), np.diff(edges))
    resources.map(fill, np.array_split(np.arange(len(mean)), min(len(mean), _BATCH)))
    return mean, total


def _trend(mean: Floats, weight: Floats, resources: Resources) -> Callable[[int], Floats]:
    """A function of the bin that rises with the running median of each spectrum's slope, and ignores breaks."""
    nodes = np.arange(_HALF, len(mean) - _HALF, _HALF)
    if len(nodes) < 4:
        return lambda b: np.zeros_like(mean[0])
    level = np.empty((len(nodes), *mean.shape[1:]), np.float32)
    resources.map(lambda k: _running_median(mean, weight, nodes[k], level[k]), range(len(nodes)))
    steps = np.diff(level, axis=0)
    known = np.array([(weight[a] > 0) & (weight[b] > 0) for a, b in pairwise(nodes)], np.float32)
    level[0] = 0
    resources.map(lambda k: _running_median(steps, known, k, level[k + 1]), range(len(steps)))
    for k in range(1, len(level)):
        level[k] += level[k - 1]

    def trend(b: int) -> Floats:
        k = min(max(b // _HALF - 1, 0), len(nodes) - 2)
        return level[k] + np.float32((b - nodes[k]) / _HALF) * (level[k + 1] - level[k])

    return trend


def _flag_lines(mean: Floats, weight: Floats, taps: Floats, resources: Resources) -> float:
    """Negate the weight of bins in which a line shows after spatial smoothing; return that image's noise."""

    def contrast(b: int) -> Floats:
        median = np.empty_like(mean[b])
        _running_median(mean, weight, b, median)
        return PlaneFilter(median.shape, len(taps))((mean[b] - median) * np.sqrt(np.abs(weight[b])), taps)

    def noise_of(b: int) -> float:
        return spread(contrast(b)[weight[b] != 0])

    def flag(b: int) -> None:
        weight[b][np.abs(contrast(b)) > _OUTLIER * noise] *= -1

    filled = np.flatnonzero(weight.any(axis=(1, 2)))
    noise = float(np.median(resources.map(noise_of, evenly(filled, 15))))
    resources.map(flag, filled)
    return noise / np.sqrt(_MEDIAN_RESIDUAL)


def _blend(
    knots: Floats,
    stiff: Floats,
    weight: Floats,
    bin_noise: float,
    taps: Floats,
    stiff_bins: int,
    resources: Resources,
) -> Floats:
    """Shrink ``knots`` toward ``stiff`` by a Wiener gain for each spaxel, and return the gain."""
    expected = bin_noise**2 * (1 - (2 * _HALF + 1) / stiff_bins)
    if expected <= 0:
        return np.ones_like(knots[0])

    def power_of(bins: np.ndarray) -> Floats:
        smooth, total = PlaneFilter(knots[0].shape, len(taps)), np.zeros_like(knots[0])
        for b in bins:
            window = np.abs(weight[max(b - _HALF, 0) : b + _HALF + 1]).sum(axis=0) * (weight[b] != 0)
            # What the whole field shares is measured well, so it goes into the stiff fit at no cost.
            stiff[b] += np.median((knots[b] - stiff[b]).ravel()[evenly(np.flatnonzero(window), 4000)])
            total += smooth((knots[b] - stiff[b]) * np.sqrt(window), taps) ** 2
        return total

    filled = np.flatnonzero(weight.any(axis=(1, 2)))
    power = sum(resources.map(power_of, np.array_split(filled, 8))) / len(filled)
    gain = 1 - _STRUCTURE * expected / np.maximum(power, _STRUCTURE * expected)

    def shrink(b: int) -> None:
        knots[b] = stiff[b] + gain * (knots[b] - stiff[b])

    gain = gain.astype(np.float32)
    resources.map(shrink, range(len(knots)))
    return gain


@kernel
def _accumulate(flux: Floats, weight: Floats, bins: np.ndarray, sums: Floats, totals: Floats) -> None:
    for z in range(len(flux)):
        f, w = flux[z].reshape(-1), weight[z].reshape(-1)
        s, t = sums[bins[z]].reshape(-1), totals[bins[z]].reshape(-1)
        for i in range(uint64(len(f))):
            s[i] += f[i] * w[i]
            t[i] += w[i]


@kernel
def _running_median(mean: Floats, weight: Floats, b: int, out: Floats) -> None:
    """The median of the valid bins around ``b``, by counting ranks, which vectorises where sorting does not."""
    first, last = max(b - _HALF, 0), min(b + _HALF + 1, len(mean))
    nx = uint64(mean.shape[2])
    work = np.empty((3, mean.shape[2]), np.float32)
    balance, low, high = work[0], work[1], work[2]
    one, zero = np.float32(1), np.float32(0)
    for y in range(mean.shape[1]):
        for x in range(nx):
            low[x], high[x] = -np.inf, np.inf
        for j in range(first, last):
            own, own_weight = mean[j, y], weight[j, y]
            for x in range(nx):
                balance[x] = 0
            for k in range(first, last):
                other, other_weight = mean[k, y], weight[k, y]
                for x in range(nx):
                    side = (one if own[x] > other[x] else zero) - (one if own[x] < other[x] else zero)
                    balance[x] += side if other_weight[x] != 0 else zero
            for x in range(nx):
                valid = own_weight[x] != 0
                low[x] = own[x] if valid & (balance[x] <= 0) & (own[x] > low[x]) else low[x]
                high[x] = own[x] if valid & (balance[x] >= 0) & (own[x] < high[x]) else high[x]
        for x in range(nx):
            out[y, x] = (low[x] + high[x]) * np.float32(0.5) if low[x] > -np.inf else zero


@kernel
def _flexible_fit(mean: Floats, weight: Floats, b: int, out: Floats) -> None:
    """The mean of the unflagged bins near the running median, which follows a break without smearing it."""
    _running_median(mean, weight, b, out)
    nx = uint64(mean.shape[2])
    work = np.empty((2, mean.shape[2]), np.float32)
    offset, total = work[0], work[1]
    for y in range(mean.shape[1]):
        level = out[y]
        for x in range(nx):
            offset[x], total[x] = 0, 0
        for k in range(max(b - _HALF, 0), min(b + _HALF + 1, len(mean))):
            m, w = mean[k, y], weight[k, y]
            for x in range(nx):
                d = m[x] - level[x]
                used = w[x] if (w[x] > 0) & (d * d * w[x] < np.float32(_OUTLIER**2)) else np.float32(0)
                offset[x] += used * d
                total[x] += used
        for x in range(nx):
            level[x] += offset[x] / total[x] if total[x] > 0 else np.float32(0)


@kernel
def _running_mean(knots: Floats, weight: Floats, y: int, half: int, out: Floats) -> None:
    """The mean of the valid knots within ``half`` bins, along one row of the field."""
    count, nx = len(knots), uint64(knots.shape[2])
    work = np.zeros((2, knots.shape[2]))
    total, used = work[0], work[1]
    for b in range(-half, count):
        for k, sign in ((b + half, 1.0), (b - half - 1, -1.0)):
            if 0 <= k < count:
                for x in range(nx):
                    step = sign if weight[k, y, x] != 0 else 0.0
                    total[x] += step * knots[k, y, x]
                    used[x] += step
        if b >= 0:
            for x in range(nx):
                out[b, y, x] = total[x] / used[x] if used[x] > 0 else 0.0


@kernel
def _subtract(flux: Floats, weight: Floats, knots: Floats, position: np.ndarray) -> None:
    for z in range(len(flux)):
        b = int(position[z])
        share = np.float32(position[z] - b)
        f, w = flux[z].reshape(-1), weight[z].reshape(-1)
        left, right = knots[b].reshape(-1), knots[min(b + 1, len(knots) - 1)].reshape(-1)
        for i in range(uint64(len(f))):
            f[i] = f[i] - (left[i] + share * (right[i] - left[i])) if w[i] > 0 else np.float32(0)

"""The stage ``continuum``: its parameters, and the function that a recipe runs."""

import math
from collections.abc import Callable

import numpy as np
from pydantic import Field

from muse_empbh.cube.blocks import scan_channels
from muse_empbh.cube.model import Cube, Floats, RowWise, Spans
from muse_empbh.errors import InputError
from muse_empbh.jit import kernel, uint64
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.scratch import release_pages, scratch_array
from muse_empbh.stages._numerics.convolve import filter_plane, fold
from muse_empbh.stages._numerics.profiles import typical_profile
from muse_empbh.stages._numerics.robust import evenly, spread
from muse_empbh.stages.correct.continuum.running import (
    HALF,
    OUTLIER,
    clipped_mean,
    running_mean,
    running_median,
)
from muse_empbh.stages.correct.continuum.short import MOST_BINS, fit_short
from muse_empbh.stages.correct.continuum.sky import Sky
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Continuum, Summary

_STRUCTURE = 1.6
"""Power over that of noise, from which a spectrum has structure: twice the scatter of that ratio above 1."""
_MEDIAN_RESIDUAL = 0.944
"""The variance of a unit Gaussian value less the median of the nine that include it."""
_GROUPS = 8
"""Partial sums. Their number is fixed, so that they add up in one order whatever the number of threads."""
_FEWEST_NODES = 4
"""Running medians that a slope needs: three steps, so that their median can ignore one break."""
_SAMPLED_BINS = 15
"""Bins whose images give the noise. The median of more would cost time and change little."""
_SAMPLED_SPAXELS = 4000
"""Spaxels whose median gives what the field shares, to 2 % of one spaxel's noise."""


class ContinuumParameters(Parameters):
    """Parameters of the continuum fit."""

    window: int = Field(153, ge=9, description="Channels in the flexible fit, used on continuum objects.")
    sky_window: int = Field(
        765, ge=9, description="Channels in the stiff fit, used where the spectrum shows no structure."
    )


@in_phase(Phase.CORRECT)
def estimate_continuum(
    cube: Cube, params: ContinuumParameters = ContinuumParameters(), resources: Resources = Resources()
) -> Continuum:
    """Fit the continuum of every spaxel, leaving out lines of either sign.

    Parameters
    ----------
    cube : Cube
        As loaded.
    params : ContinuumParameters, optional
        The stage's parameters.
    resources : Resources, optional
        The threads and memory to use. They never change the result.

    Returns
    -------
    Continuum
        Its ``apply(cube)`` is the cube less the continuum, and ``white`` the white-light image.

    Examples
    --------
    >>> from muse_empbh.cube import example_path, load_cube
    >>> estimate_continuum(load_cube(example_path("udf"))).white.shape
    (30, 30)
    """
    nz = cube.shape[0]
    short = nz < params.window
    width = math.ceil(nz / MOST_BINS) if short else params.window // (2 * HALF + 1)
    edges = np.linspace(0, nz, round(nz / width) + 1).astype(int)
    centres = (edges[:-1] + edges[1:] - 1) / 2

    sky = Sky(cube)
    mean, weight = _bin_channels(cube, edges, sky, resources)
    filled = np.flatnonzero(resources.map(np.any, weight))
    if not len(filled):
        raise InputError(
            f"{cube.name}: no voxel holds valid data. Check the cube, its variance and the mask."
        )
    taps = fold(typical_profile(cube))
    if short:
        knots, gain = fit_short(mean, weight, taps), np.zeros_like(mean[0])
    else:
        knots, gain = _fit_long(mean, weight, filled, taps, params.sky_window // (2 * width), resources)

    def weighted(b: int) -> Floats:
        return np.abs(weight[b]) * np.array([knots[b], np.ones_like(gain)])

    white, white_weight = _total(weighted, np.arange(len(knots)), resources)
    np.divide(white, white_weight, out=white, where=white_weight > 0)
    # Beyond the outermost knots the continuum goes on at their slope.
    beyond = np.r_[2 * centres[0] - centres[1:2], centres, 2 * centres[-1] - centres[-2:-1]]
    position = np.interp(np.arange(nz), beyond, np.arange(len(beyond)) - (len(centres) > 1))
    sky_spectrum = sky.spectrum(params.window)

    def subtract(start: int, flux: Floats, weight: Floats, spans: Spans) -> None:
        _subtract(flux, weight, spans, knots, position[start:], sky_spectrum[start:])

    summary: Summary = {
        "knots": len(knots),
        "flexible_share": round(float((gain[white_weight > 0] > 0.5).mean()), 3),
        "sky_left_in": sky.is_left_in,
    }
    return Continuum(RowWise(subtract), summary, knots, centres, white, white_weight)


def _fit_long(
    mean: Floats, weight: Floats, filled: np.ndarray, taps: Floats, stiff_half: int, resources: Resources
) -> tuple[Floats, Floats]:
    """The continuum at each bin, and each spaxel's share of the flexible fit. Overwrites ``mean``."""
    # A median over a slope shifts with every bin that a line takes out of it, so the slope goes first.
    trend = _trend(mean, weight, resources)
    resources.map(lambda b: np.subtract(mean[b], trend(b), out=mean[b]), filled.tolist())
    bin_noise = _flag_lines(mean, weight, filled, taps, resources)
    knots = scratch_array(mean.shape, resources.max_memory)

    def fit(b: int) -> None:
        clipped_mean(mean, weight, b, knots[b])
        knots[b] += trend(b)

    resources.map(fit, range(len(knots)))
    stiff = mean
    running_mean(knots, weight, stiff_half, stiff, resources)
    detail_noise = bin_noise**2 * (1 - (2 * HALF + 1) / min(2 * stiff_half + 1, len(knots)))
    gain = _wiener_gain(knots, stiff, weight, filled, detail_noise, taps, resources)

    def blend(b: int) -> None:
        knots[b] = stiff[b] + gain * (knots[b] - stiff[b])

    resources.map(blend, range(len(knots)))
    return knots, gain


def _total(term: Callable[[int], Floats], bins: np.ndarray, resources: Resources) -> Floats:
    def subtotal(group: np.ndarray) -> Floats:
        total = term(group[0])
        for b in group[1:]:
            release_pages()
            total += term(b)
        return total

    return np.add.reduce(resources.map(subtotal, np.array_split(bins, min(len(bins), _GROUPS))))


def _bin_channels(cube: Cube, edges: np.ndarray, sky: Sky, resources: Resources) -> tuple[Floats, Floats]:
    """The weighted mean above the sky, and the total weight, of each bin of channels."""
    mean, total = (scratch_array((len(edges) - 1, *cube.shape[1:]), resources.max_memory) for _ in range(2))

    def fill(b: int) -> None:
        # Summed here and stored once, since each write to an array on disk costs its pages again.
        sums, weights = np.zeros((2, *cube.shape[1:]), np.float32)

        def add(z: int, flux: Floats, weight: Floats) -> None:
            _accumulate(flux, weight, sky.measure(z, flux, weight), sums, weights)

        scan_channels(cube, add, resources, edges[b], edges[b + 1])
        np.divide(sums, np.where(weights > 0, weights, np.float32(1)), out=mean[b])
        total[b] = weights

    resources.map(fill, range(len(mean)))
    return mean, total


def _trend(mean: Floats, weight: Floats, resources: Resources) -> Callable[[int], Floats]:
    """A function of the bin with each spectrum's running median slope, which ignores breaks."""
    nodes = np.arange(HALF, len(mean) - HALF, HALF)
    if len(nodes) < _FEWEST_NODES:
        return lambda b: np.zeros_like(mean[0])
    level, steps, known = (
        scratch_array((len(nodes), *mean.shape[1:]), resources.max_memory) for _ in range(3)
    )
    resources.map(lambda k: running_median(mean, weight, nodes[k], level[k]), range(len(nodes)))

    def step_to(k: int) -> None:
        steps[k] = level[k] - level[k - 1]
        known[k] = (weight[nodes[k]] > 0) & (weight[nodes[k - 1]] > 0)

    resources.map(step_to, range(1, len(nodes)))
    resources.map(lambda k: running_median(steps, known, k, level[k]), range(len(nodes)))
    for k in range(1, len(nodes)):
        level[k] += level[k - 1]
        release_pages()

    def trend(b: int) -> Floats:
        k = min(max(b // HALF - 1, 0), len(nodes) - 2)
        return level[k] + np.float32((b - nodes[k]) / HALF) * (level[k + 1] - level[k])

    return trend


def _flag_lines(
    mean: Floats, weight: Floats, filled: np.ndarray, taps: Floats, resources: Resources
) -> float:
    """Negate the weight of bins in which a line shows after spatial smoothing; return that image's noise."""

    def contrast(b: int) -> Floats:
        median = np.empty_like(mean[b])
        running_median(mean, weight, b, median)
        return filter_plane((mean[b] - median) * np.sqrt(np.abs(weight[b])), taps)

    def flag(b: int) -> None:
        np.negative(weight[b], out=weight[b], where=np.abs(contrast(b)) > OUTLIER * noise)

    sample = evenly(filled, _SAMPLED_BINS)
    noise = float(np.median(resources.map(lambda b: spread(contrast(b)[weight[b] != 0]), sample)))
    resources.map(flag, filled)
    return noise / math.sqrt(_MEDIAN_RESIDUAL)


def _wiener_gain(
    knots: Floats,
    stiff: Floats,
    weight: Floats,
    filled: np.ndarray,
    noise_power: float,
    taps: Floats,
    resources: Resources,
) -> Floats:
    """For each spaxel, the share of ``knots - stiff`` that is not noise.

    What the whole field shares of that difference is measured well, and is first moved into ``stiff``.
    """
    if noise_power < np.finfo(np.float32).tiny:
        return np.ones_like(knots[0])

    def power_at(b: int) -> Floats:
        detail = knots[b] - stiff[b]
        shared = np.median(detail.ravel()[evenly(np.flatnonzero(weight[b] != 0), _SAMPLED_SPAXELS)])
        stiff[b] += shared
        window = sum(np.abs(plane) for plane in weight[max(b - HALF, 0) : b + HALF + 1]) * (weight[b] != 0)
        return filter_plane((detail - shared) * np.sqrt(window), taps) ** 2

    power = _total(power_at, filled, resources) / len(filled)
    return (1 - _STRUCTURE * noise_power / np.maximum(power, _STRUCTURE * noise_power)).astype(np.float32)


@kernel
def _accumulate(flux: Floats, weight: Floats, sky: Floats, sums: Floats, totals: Floats) -> None:
    s, t = sums.reshape(-1), totals.reshape(-1)
    for z in range(len(flux)):
        f, w, level = flux[z].reshape(-1), weight[z].reshape(-1), sky[z]
        for i in range(uint64(len(f))):
            s[i] += (f[i] - level) * w[i]
            t[i] += w[i]


@kernel
def _subtract(
    flux: Floats, weight: Floats, spans: Spans, knots: Floats, position: np.ndarray, sky: Floats
) -> None:
    for z in range(len(flux)):
        b = max(min(int(position[z]), len(knots) - 2), 0)
        share, level = np.float32(position[z] - b), sky[z]
        f, w = flux[z].reshape(-1), weight[z].reshape(-1)
        left, right = knots[b].reshape(-1), knots[min(b + 1, len(knots) - 1)].reshape(-1)
        for span in range(len(spans)):
            for i in range(uint64(spans[span, 0]), uint64(spans[span, 1])):
                rest = f[i] - (level + left[i] + share * (right[i] - left[i]))
                f[i] = rest if w[i] > 0 else np.float32(0)

"""The stage ``noise``: its parameters, and the function that a recipe runs."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.model import Cube, Floats, RowWise, Spans
from muse_empbh.cube.rows import in_few_rows, only_rows, rows_with
from muse_empbh.jit import kernel, uint64
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.levels import channel_levels, neighbour_noise, with_neighbours
from muse_empbh.stages._numerics.robust import (
    CAP,
    SIGMA_PER_MAD,
    evenly,
    row_median,
    running_quantile,
    significant,
    smooth_map,
    spread,
    spread_from_capped,
)
from muse_empbh.stages.correct.noise.patches import add_differences, with_patches
from muse_empbh.stages.correct.noise.skew import measure_skew
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Noise, Summary

_SAMPLED_SPAXELS = 1000
"""Sky spaxels read in every channel. They give one channel's noise to about 4 %."""
_CHUNK = 128
"""Channels of that sample that a thread takes at a time."""
_SLABS = 48
"""Runs of channels read in every spaxel. They give one spaxel's noise to about 6 %, before smoothing."""
_LAGS = 4
"""Voxels over which the correlation is measured, and channels in a slab. Resampling reaches one or two."""
_GROUPS = 8
"""Partial sums. Their number is fixed, so that they add up in one order whatever the number of threads."""
_DECOUPLED_REACH = 4
"""Standard deviations up to which a flux is taken for noise. Beyond, STAT rightly follows a source."""
_LEAST_CHANGE, _MOST_CHANGE = -0.5, 1.0
"""Relative change of a weight by decoupling. The correction is linear, and holds within a factor of 2."""
_GAIN_CHANNELS = 301
"""Channels in the running median of STAT's slope, which follows the smooth throughput. Fitted."""
_GAIN_SIGNIFICANCE = 4
"""Standard errors by which the signs of the channels' slopes must agree, so that chance never passes."""
_LEVEL_CHANNELS = 151
"""Channels in the running median of the noise over STAT: many times the width of a line. Fitted."""
_CHANNEL_SIGNIFICANCE = 3
"""Standard deviations by which one channel must leave that level to get its own scale."""
_NO_NOISE = 1e-6
"""Noise over STAT below which the cube is a model, with no noise to measure."""
_MAP_SMOOTHING = 3.0
"""Spaxels: the standard deviation of the Gaussian that smooths the map of the noise. Fitted."""
_SKY_CHANNELS, _BETWEEN_SKY_LINES = 201, 0.2
"""Channels, and the quantile of the noise in them that lies between sky lines even in an OH band. Fitted."""


class NoiseParameters(Parameters):
    """Parameters of the noise measurement."""

    rescale: bool = Field(
        True, description="Correct STAT to the scatter of the data, by channel and by spaxel."
    )
    decouple: bool = Field(
        True, description="Undo the rise of STAT with each voxel's own noise, where it is found."
    )


@in_phase(Phase.CORRECT)
def measure_noise(
    cube: Cube,
    background: Background,
    params: NoiseParameters = NoiseParameters(),
    resources: Resources = Resources(),
) -> Noise:
    """Measure the level of the noise against STAT, its correlation between voxels, and its skew.

    Parameters
    ----------
    cube : Cube
        With the continuum subtracted.
    background : Background
        The spaxels to measure on.
    params : NoiseParameters, optional
        The stage's parameters.
    resources : Resources, optional
        The threads and memory to use. They never change the result.

    Returns
    -------
    Noise
        Its ``apply(cube)`` is the cube with weights that match the measured noise.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> made = run_stages(example_path("udf"), load_recipe(), until="background")
    >>> noise = measure_noise(made["cube"], made["background"])
    >>> print(f"{noise.correlation[0, 1]:.1f}")  # between neighbouring channels
    0.2
    """
    sky = in_few_rows(np.flatnonzero(background.mask), cube.shape[2], _SAMPLED_SPAXELS)
    spaxels = evenly(sky, _SAMPLED_SPAXELS)
    flux, weight = _sample_pairs(cube, spaxels, resources)
    chunks = [slice(z, z + _CHUNK) for z in range(0, cube.shape[0], _CHUNK)]

    def by_channels(measure: Callable[[slice], Sequence[np.ndarray]]) -> NDArray[np.float64]:
        return np.concatenate(resources.map(measure, chunks), axis=1, dtype=float)

    stated, rough = by_channels(
        lambda z: (row_median(weight[0, z].copy()) ** -0.5, neighbour_noise(*flux[:, z]))
    )
    # A channel's level would pass for noise, and for correlated noise.
    rough = stated * running_quantile(rough / stated, _LEVEL_CHANNELS)
    offset, emission = by_channels(lambda z: channel_levels(flux[0, z], rough[z])).astype(np.float32)
    slopes, sizes, steps = by_channels(lambda z: _medians(flux[:, z] - offset[z, None], weight[:, z]))
    slope = _variance_per_flux(slopes * stated**2)
    gain = slope * params.decouple
    level, deviation = _channel_scale(sizes, steps)
    by_channel = level * np.where(emission == 0, deviation, 1)
    by_channel = np.where(by_channel > _NO_NOISE, by_channel, 1.0)
    by_spaxel, depth, correlation = _spaxel_scale(
        cube, background.mask, by_channel, stated, offset, resources
    )
    ratio = float(np.median(by_channel))
    if not params.rescale:
        by_channel, by_spaxel = np.ones_like(by_channel), np.ones_like(by_spaxel)
    spectrum, depth = stated * by_channel, depth * by_spaxel
    terms = by_channel**-2, gain / stated**2, gain * by_channel**2, _DECOUPLED_REACH * spectrum, offset
    channel_terms = np.ascontiguousarray(np.nan_to_num(terms).T, np.float32)
    spaxel_terms = np.nan_to_num([by_spaxel**-2, depth]).reshape(2, -1).astype(np.float32)

    def correct(start: int, flux: Floats, weight: Floats, spans: Spans) -> None:
        _correct(flux, weight, spans, channel_terms[start : start + len(flux)], spaxel_terms)

    sampled = np.ascontiguousarray(spaxel_terms[:, spaxels])

    def weighted(z: slice) -> Floats:
        # The skew is that of what the filter adds up, and so includes what decoupling leaves.
        own, own_weight = (np.nan_to_num(values[0, z, None]) for values in (flux, weight))
        _correct(own, own_weight, np.array([[0, len(spaxels)]]), channel_terms[z], sampled)
        own_weight[own_weight == 0] = np.nan
        noise = np.outer(spectrum[z], sampled[1]).astype(np.float32)
        return (own[:, 0] - offset[z, None]) * own_weight[:, 0] * noise

    skew = measure_skew(resources.map(weighted, chunks), sampled[1], spectrum, resources)

    summary: Summary = {"noise_over_stat": round(ratio, 3), "stat_follows_noise": bool(gain.any())}
    for axis, row in zip("zyx", correlation, strict=True):
        summary[f"correlation_{axis}"] = round(float(row[1]), 3)
    summary["skew"] = round(float(np.median(skew)), 3)
    # A nebula that fills the field raises STAT as a sky line does, but its flux is there to explain that.
    between = running_quantile(spectrum, _SKY_CHANNELS, _BETWEEN_SKY_LINES)
    of_sky = np.sqrt(np.maximum(spectrum**2 - np.maximum(slope * emission, 0) * by_channel**2, 0))
    sky_level = np.nan_to_num(np.maximum(of_sky, np.minimum(spectrum, between)) / between, nan=1.0)
    return Noise(
        RowWise(correct),
        summary,
        correlation,
        spectrum,
        depth.astype(np.float32),
        sky_level,
        skew,
        emission != 0,
    )


def _sample_pairs(cube: Cube, spaxels: NDArray[np.intp], resources: Resources) -> tuple[Floats, Floats]:
    """Flux and weight (2, nz, pairs) of sky spaxels and their diagonal neighbours, NaN without data."""
    nz, pairs = cube.shape[0], with_neighbours(spaxels, cube.shape)
    sample = np.empty((2, 2, nz, len(spaxels)), np.float32)

    def gather(z: int, flux: Floats, weight: Floats) -> None:
        own, own_weight = (block.reshape(len(block), -1).take(pairs, axis=1) for block in (flux, weight))
        own[own_weight == 0] = own_weight[own_weight == 0] = np.nan
        sample[:, :, z : z + len(flux)] = own.swapaxes(0, 1), own_weight.swapaxes(0, 1)

    map_blocks(only_rows(cube, rows_with(pairs, cube.shape)), gather, resources)
    return sample[0], sample[1]


def _medians(flux: Floats, weight: Floats) -> list[NDArray[np.float64]]:
    """For each channel: the slope of ln(STAT) on the flux; and over the stated noise, a flux and a step."""
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.log(weight[0] / weight[1]) / (flux[1] - flux[0])
    slopes[np.isinf(slopes)] = np.nan
    own, neighbour = flux * np.sqrt(weight)
    return [row_median(values) for values in (slopes, np.abs(own), np.abs(own - neighbour))]


def _variance_per_flux(gain: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each channel, how much a typical voxel's STAT rises with its own flux, if it does at all."""
    measured = gain[np.isfinite(gain)]
    if not len(measured) or abs(np.mean(np.sign(measured))) < _GAIN_SIGNIFICANCE / np.sqrt(len(measured)):
        return np.zeros(len(gain))
    return running_quantile(gain, _GAIN_CHANNELS)


def _channel_scale(sizes: np.ndarray, steps: np.ndarray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The true standard deviation over the stated one: its slow trend, and each channel's own factor."""
    level = running_quantile(sizes * SIGMA_PER_MAD, _LEVEL_CHANNELS)
    # Single channels are judged on differences of neighbours, which sky residuals and lines barely raise.
    steps = np.log(np.where(steps > 0, steps, np.nan))
    deviation = steps - running_quantile(steps, _LEVEL_CHANNELS)
    return level, np.exp(significant(deviation, _CHANNEL_SIGNIFICANCE * spread(deviation)))


def _spaxel_scale(
    cube: Cube,
    sky: NDArray[np.bool_],
    by_channel: NDArray[np.float64],
    stated: NDArray[np.float64],
    offset: Floats,
    resources: Resources,
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """From a few slabs of channels: each spaxel's scale and stated depth, and the noise correlation."""
    nz = cube.shape[0]
    starts = evenly(np.flatnonzero(np.isfinite(stated[::_LAGS])), _SLABS) * _LAGS

    def survey(group: NDArray[np.intp]) -> tuple[Floats, NDArray[np.float64]]:
        maps = np.zeros((5, *cube.shape[1:]), np.float32)
        products = np.zeros((len(group), 2, 3, _LAGS))
        for slab, z in zip(products, group, strict=True):
            channels = slice(z, min(z + _LAGS, nz))
            flux, weight = cube.read(z, channels.stop)
            flux -= offset[channels, None, None]
            add_differences(flux, weight / by_channel[channels, None, None].astype(np.float32) ** 2, maps[3:])
            _survey(flux, weight, 1 / by_channel[channels], np.nan_to_num(stated[channels]), sky, maps, slab)
        return maps, products

    parts = resources.map(survey, np.array_split(starts, _GROUPS))
    totals = np.add.reduce([maps for maps, _ in parts])
    squares, relative_weight, count = totals[:3]
    with np.errstate(divide="ignore", invalid="ignore"):
        measured = np.log(spread_from_capped(squares / count))
        depth = np.where(relative_weight > 0, np.sqrt(count / relative_weight), np.nan)
        sums, pairs = np.concatenate([products for _, products in parts]).transpose(1, 0, 2, 3)
        covariance = sums / pairs
        ratios = np.ma.masked_invalid(covariance / covariance[:, :, :1])
    correlation = np.ma.median(ratios, axis=0).filled(0.0) if len(starts) else np.zeros((3, _LAGS))
    correlation[:, 0] = 1
    usable = sky & (count > 0) & (squares > 0)
    # On objects the continuum's residuals would pass for noise, so they start from the sky nearby.
    smooth = smooth_map(measured, usable, _MAP_SMOOTHING)
    return np.exp(with_patches(smooth, totals[3:], usable)), depth, correlation


@kernel
def _survey(
    flux: Floats,
    weight: Floats,
    inverse_scale: np.ndarray,
    stated: np.ndarray,
    sky: np.ndarray,
    maps: Floats,
    products: np.ndarray,
) -> None:
    """Add a slab to the per-spaxel sums, and sum its lagged products. Overwrites ``flux`` and ``weight``."""
    nz, ny, nx = flux.shape
    cap = np.float32(CAP)
    for z in range(nz):
        for y in range(ny):
            for x in range(nx):
                w = weight[z, y, x]
                value = min(max(flux[z, y, x] * np.sqrt(w) * np.float32(inverse_scale[z]), -cap), cap)
                maps[0, y, x] += value * value
                maps[1, y, x] += w * np.float32(stated[z] * stated[z])
                maps[2, y, x] += np.float32(w > 0)
                weight[z, y, x] = np.float32((w > 0) & sky[y, x])
                flux[z, y, x] = value * weight[z, y, x]
    for axis in range(3):
        for lag in range(_LAGS):
            dz, dy, dx = lag * (axis == 0), lag * (axis == 1), lag * (axis == 2)
            for z in range(nz - dz):
                for y in range(ny - dy):
                    a, b = flux[z, y], flux[z + dz, y + dy, dx:]
                    a_used, b_used = weight[z, y], weight[z + dz, y + dy, dx:]
                    total, pairs = np.float32(0), np.float32(0)
                    for i in range(uint64(len(b))):
                        total += a[i] * b[i]
                        pairs += a_used[i] * b_used[i]
                    products[0, axis, lag] += total
                    products[1, axis, lag] += pairs


@kernel
def _correct(flux: Floats, weight: Floats, spans: Spans, channel_terms: Floats, spaxel_terms: Floats) -> None:
    """Rescale the weights, and take out of them the part that follows each voxel's own noise.

    The continuum was fitted with that part in, and so lies low by ``bias`` times the squared depth.
    """
    by_spaxel, depth = spaxel_terms[0], spaxel_terms[1]
    for z in range(len(weight)):
        f, w = flux[z].reshape(-1), weight[z].reshape(-1)
        factor, slope, bias, reach, offset = channel_terms[z]
        for span in range(len(spans)):
            first, end = uint64(spans[span, 0]), uint64(spans[span, 1])
            for i in range(first, end):
                w[i] *= factor * by_spaxel[i]
            for i in range(first, end if slope != 0 else first):
                value, old, d = f[i], w[i], depth[i]
                change = slope * min(max(value - offset, -reach * d), reach * d)
                change = min(max(change, np.float32(_LEAST_CHANGE)), np.float32(_MOST_CHANGE))
                w[i] = old * (np.float32(1) + change)
                f[i] = value - bias * d * d if old > 0 else np.float32(0)

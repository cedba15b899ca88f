"""STAT, trusted only as far as it predicts the noise.

A variance from the scatter of a few exposures is itself mostly noise, and the voxels where it is low by
chance take all the weight. So is a single value that a reduction got wrong. Both are judged against a model
of STAT: each channel's typical value times each spaxel's.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh.cube.blocks import scan_channels
from muse_empbh.cube.model import Cube, Floats, RowWise, Spans
from muse_empbh.cube.rows import in_few_rows, rows_with
from muse_empbh.jit import kernel, uint64
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.scratch import scratch_array
from muse_empbh.stages._numerics.algebra import median
from muse_empbh.stages._numerics.robust import evenly, spread
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Summary, Variance

_SAMPLED_CHANNELS = 64
"""Channels that give each spaxel's typical STAT: to 30 % even from two exposures, enough to spot outliers."""
_SAMPLED_SPAXELS = 500
"""Spaxels whose median gives a channel's typical STAT, to 6 % with three exposures. Each read repeats it."""
_TESTED_SPAXELS = 4000
"""Spaxels on which STAT is compared with the noise. They give the trust in it to about 0.02."""
_GROUPS = 4
"""Partial sums. Their number is fixed, so that they add up in one order whatever the number of threads."""
_SCATTERED = 0.1
"""Standard deviation of ln(STAT) about the model, from which a spaxel is used to measure the trust."""
_HARMLESS = 0.002
"""Variance of STAT over the model that may be false and be left alone, which spares a pass over the cube."""
_SIGNIFICANCE, _DOUBT = 3, 0.2
"""Standard errors, and the amount, by which the trust must fall short of 1. Its estimate runs low."""
_TAIL = 6.3
"""One plus this times that standard deviation is what a χ² over its mean exceeds once in 10,000 voxels."""
_CLIP = 4
"""Standard deviations at which a difference of fluxes is clipped, so that lines and spikes count little."""
_BIN_CHANNELS = 128
"""Channels that share a model of the field. Their mean STAT is good to 12 % even from two exposures."""


class VarianceParameters(Parameters):
    """Parameters of the model of STAT."""

    smooth: bool = Field(
        True, description="Draw STAT toward its model, where its scatter is not the noise's."
    )
    lowest: float = Field(
        0.2, ge=0, lt=1, description="A variance under this share of the model is replaced by it; 0 for none."
    )


@dataclass(frozen=True, eq=False)
class _Survey:
    """STAT in the sampled channels, over each channel's typical value."""

    channels: NDArray[np.intp]
    spaxels: NDArray[np.intp]
    """Those that give a channel's typical value."""
    level: Floats
    """(spaxels,): the geometric mean."""
    scatter: Floats
    """(spaxels,): the standard deviation of the logarithm."""


@in_phase(Phase.CORRECT)
def model_variance(
    cube: Cube, params: VarianceParameters = VarianceParameters(), resources: Resources = Resources()
) -> Variance:
    """Replace what is noise or error in STAT by a smooth model of it.

    The variance becomes the model plus a share of STAT's departure from it. That share, the trust, is the
    slope of the squared noise against STAT: 1 for an exact STAT, and 0 for the scatter of exposures.
    It is at most the share of STAT's scatter that does not follow each voxel's own noise.

    Parameters
    ----------
    cube : Cube
        As loaded.
    params : VarianceParameters, optional
        The stage's parameters.
    resources : Resources, optional
        The threads and memory to use. They never change the result.

    Returns
    -------
    Variance
        Its ``apply(cube)`` is the cube with the new weights.

    Examples
    --------
    >>> from muse_empbh.simulate import simulate
    >>> model_variance(simulate((400, 32, 32), exposures=4).cube).summary["trust"] < 0.05
    True
    """
    nz = cube.shape[0]
    survey = _survey(cube, resources)
    scattered = survey.scatter > _SCATTERED
    trust = _trust(cube, survey, evenly(np.flatnonzero(scattered), _TESTED_SPAXELS)) if params.smooth else 1.0
    ceiling = 1 + np.float32(_TAIL) * survey.scatter
    bin_of, levels = np.zeros(nz, np.intp), survey.level[None]
    if trust < 1:
        bin_of = np.arange(nz) * max(1, round(nz / _BIN_CHANNELS)) // nz
        levels = _mean_levels(cube, survey, bin_of, ceiling, resources)

    terms = np.float32(trust), np.float32(params.lowest)

    def correct(start: int, flux: Floats, weight: Floats, spans: Spans) -> None:
        typical = _typical(weight, survey.spaxels, survey.level)
        _reweigh(weight.reshape(len(weight), -1), spans, typical, levels, bin_of[start:], ceiling, *terms)

    summary: Summary = {"trust": round(trust, 3), "scattered_share": round(float(scattered.mean()), 3)}
    return Variance(RowWise(correct, rows_with(survey.spaxels, cube.shape)), summary)


@kernel
def _typical(weight: Floats, spaxels: NDArray[np.intp], level: Floats) -> Floats:
    """Each channel's median variance over ``level``. NaN where those spaxels have no data."""
    typical, sample = np.empty(len(weight), np.float32), np.empty(len(spaxels))
    for z in range(len(weight)):
        plane, count = weight[z].reshape(-1), 0
        for spaxel in spaxels:
            sample[count] = plane[spaxel] * level[spaxel]
            count += sample[count] > 0
        typical[z] = 1 / median(sample[:count]) if count else np.nan
    return typical


def _survey(cube: Cube, resources: Resources) -> _Survey:
    nz, ny, nx = cube.shape
    channels = evenly(np.arange(nz), _SAMPLED_CHANNELS)

    def sums(group: NDArray[np.intp]) -> Floats:
        total = np.zeros((3, ny * nx), np.float32)
        for z in group:
            weight = cube.read(z, z + 1)[1].ravel()
            if len(valid := np.flatnonzero(weight)):
                usual = np.median(weight[evenly(valid, _TESTED_SPAXELS)])
                log = np.log(usual / np.where(weight > 0, weight, usual))
                for row, term in zip(total, (weight > 0, log, log * log), strict=True):
                    row += term
        return total

    count, first, second = np.add.reduce(resources.map(sums, np.array_split(channels, _GROUPS)))
    known = np.flatnonzero(count)
    mean, square = first / np.maximum(count, 1), second / np.maximum(count, 1)
    # A spaxel that the sample missed has no model, and keeps its STAT.
    level = np.where(count > 0, np.exp(mean), np.float32(np.nan))
    known = in_few_rows(known, nx, _SAMPLED_SPAXELS) if len(known) else np.zeros(1, np.intp)
    spaxels = evenly(known, _SAMPLED_SPAXELS)
    return _Survey(channels, spaxels, level, np.sqrt(np.maximum(square - mean**2, 0)))


def _trust(cube: Cube, survey: _Survey, spaxels: NDArray[np.intp]) -> float:
    """The slope of the squared noise against STAT, both over the model; 1 unless it is clearly less."""
    pairs = []
    for z in survey.channels[survey.channels < cube.shape[0] - 2] if len(spaxels) else ():
        # Two channels apart, the continuum is the same and the noise no longer correlated.
        flux, weight = (block[::2].copy() for block in cube.read(z, z + 3))
        typical = _typical(weight, survey.spaxels, survey.level)
        flux, weight = (block.reshape(2, -1)[:, spaxels] for block in (flux, weight))
        model = typical[:, None] * survey.level[spaxels]
        first, second = 1 / np.where(weight > 0, weight * model, np.nan)
        if (known := np.isfinite(first + second)).any():
            step = flux[1] - flux[0]
            step = (step - np.median(step[known])) / np.sqrt(
                model.sum(axis=0)
            )  # less the sky, if it is there
            stated = (first * model[0] + second * model[1]) / model.sum(axis=0)
            pairs.append(np.where(known, [stated, second - first, step], np.nan))
    if not pairs:
        return 1.0
    stated, change, step = np.ma.masked_invalid(np.swapaxes(pairs, 0, 1))
    # A STAT from the counts follows each voxel's own noise. It predicts its square, and is no truer for that.
    correlation = np.sin(np.pi / 2 * np.sign(change * step).mean())
    followed, seen = (correlation * spread(change.filled(np.nan)) / 2) ** 2 * stated.count(), step**2
    stated = np.ma.minimum(stated, (1 + _TAIL * survey.scatter[spaxels]) * np.exp(survey.scatter[spaxels]))
    # Each spaxel's own mean, or a region whose STAT is off would weigh more than the others.
    stated, seen = stated / stated.mean(axis=0) - 1, np.ma.minimum(seen / seen.mean(axis=0), _CLIP**2) - 1
    power = (stated**2).sum()
    if not power > 0:
        return 1.0
    slope = (stated * seen).sum() / power
    error = np.sqrt((stated**2 * (seen - slope * stated) ** 2).sum()) / power
    slope = min(slope, 1 - followed / power)
    harm = (1 - slope) * power / stated.count()
    return (
        max(float(slope), 0.0) if 1 - slope > max(_SIGNIFICANCE * error, _DOUBT) and harm > _HARMLESS else 1.0
    )


def _mean_levels(
    cube: Cube, survey: _Survey, bin_of: NDArray[np.intp], ceiling: Floats, resources: Resources
) -> Floats:
    """(bins, spaxels): the mean of STAT over each channel's typical value."""
    levels = scratch_array((bin_of[-1] + 1, len(survey.level)), resources.max_memory)
    cap = ceiling * survey.level * np.exp(survey.scatter / 2)  # the mean of a χ² is above its geometric mean

    def average(number: int) -> None:
        total, count = np.zeros((2, len(cap)), np.float32)

        def add(start: int, flux: Floats, weight: Floats) -> None:
            _accumulate(weight, _typical(weight, survey.spaxels, survey.level), cap, total, count)

        scan_channels(cube, add, resources, *np.searchsorted(bin_of, [number, number + 1]))
        levels[number] = total / np.where(count > 0, count, np.nan)

    resources.map(average, range(len(levels)))
    return levels


@kernel
def _accumulate(weight: Floats, typical: Floats, cap: Floats, total: Floats, count: Floats) -> None:
    for z in range(len(weight)):
        w, scale = weight[z].reshape(-1), typical[z]
        for i in range(uint64(len(w))):
            value = np.float32(1) / (w[i] * scale)
            used = (w[i] > 0) & (scale > 0)
            total[i] += (value if value < cap[i] else cap[i]) if used else np.float32(0)
            count[i] += np.float32(used)


@kernel
def _reweigh(
    weight: Floats,
    spans: Spans,
    typical: Floats,
    levels: Floats,
    bins: np.ndarray,
    ceiling: Floats,
    trust: float,
    lowest: float,
) -> None:
    """A STAT beyond its ceiling is kept: it marks a bright line, or a cosmic ray in one exposure."""
    one = np.float32(1)
    for z in range(len(weight)):
        for span in range(len(spans)):
            first, end, scale = spans[span, 0], spans[span, 1], typical[z]
            w, level, highest = weight[z, first:end], levels[bins[z], first:], ceiling[first:]
            for i in range(uint64(len(w) if trust < one else 0)):
                # The model over STAT. Where it is NaN, every comparison fails.
                ratio = w[i] * scale * level[i]
                drawn = trust + (one - trust) * ratio
                w[i] /= drawn if ratio * highest[i] > one else one
            too_low = np.int32(0)
            for i in range(uint64(len(w))):
                too_low |= np.int32(w[i] * scale * level[i] * lowest > one)
            for i in range(uint64(len(w) if too_low else 0)):
                if w[i] * scale * level[i] * lowest > one:
                    w[i] = one / (scale * level[i])

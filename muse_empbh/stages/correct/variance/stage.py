"""The stage ``variance``: its parameters, and its model of STAT.

A variance from the scatter of a few exposures is itself mostly noise, and the voxels where it is low by
chance take all the weight. So is a single value that a reduction got wrong. Both are judged against a model
of STAT: each channel's typical value times each spaxel's.

A variance far above the model is kept. It marks a bright line, whose flux error needs it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh.cube.model import Cube, Floats, RowWise, Spans
from muse_empbh.jit import kernel, uint64
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.robust import evenly, spread
from muse_empbh.stages._numerics.sums import ordered_sum
from muse_empbh.stages.correct.variance.damage import find_damage
from muse_empbh.stages.correct.variance.sample import sample_channels
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Summary, Variance

_SURVEYED_CHANNELS = 64
"""STAT is surveyed in this many channels, which give each spaxel's level to 30 % even from two exposures."""
_AVERAGED_CHANNELS = 256
"""A STAT that is not trusted is averaged over this many channels, which is good to 9 % from two exposures."""
_TESTED_SPAXELS = 4000
"""STAT is compared with the noise in this many spaxels, which give the trust to about 0.02."""
_PARTIAL_SUMS = 4
"""A sum is split into a fixed number of parts, so that it adds up in one order on any number of threads."""
_LEAST_SCATTER = 0.1
"""A spaxel is used to measure the trust if its ln(STAT) scatters about the model by more than this."""
_SIGNIFICANCE, _LEAST_SHORTFALL = 3, 0.2
"""The trust must fall short of 1 by this many standard errors and by this much, as its estimate runs low."""
_CHI2_TAIL = 6.3
"""A χ² exceeds its mean by this many times the scatter of its logarithm once in 10,000 voxels."""
_CLIP_SIGMA = 4
"""A difference of fluxes is clipped at this many sigma, so that lines and cosmic rays count little."""


class VarianceParameters(Parameters):
    """Parameters of the model of STAT."""

    smooth: bool = Field(
        True, description="Smooth STAT, as far as its own scatter says nothing about the noise."
    )
    lowest: float = Field(
        0.2, ge=0, lt=1, description="A variance under this share of the model is replaced by it; 0 for none."
    )
    damage: float = Field(
        2.0,
        ge=0,
        le=1e12,
        description="A part whose noise is this many times what STAT says is set aside; 0 for none.",
    )


@dataclass(frozen=True, eq=False)
class _Survey:
    """What the surveyed channels show of each spaxel's STAT, relative to its channel's typical value."""

    level: Floats
    """Each spaxel's geometric mean. It is NaN if the sample missed the spaxel, which then keeps its STAT."""
    scatter: Floats
    """The standard deviation of each spaxel's logarithm."""

    @property
    def ceiling(self) -> Floats:
        """The highest STAT over the model that chance can explain in each spaxel."""
        return 1 + np.float32(_CHI2_TAIL) * self.scatter


@in_phase(Phase.CORRECT)
def model_variance(
    cube: Cube, params: VarianceParameters = VarianceParameters(), resources: Resources = Resources()
) -> Variance:
    """Replace what is noise or error in STAT by a smooth model, and set aside the damaged parts of a cube.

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
        Its ``apply(cube)`` is the cube with the new weights. Its ``notes`` say what was set aside.

    Examples
    --------
    >>> from muse_empbh.simulate import simulate
    >>> model_variance(simulate((400, 32, 32), exposures=4).cube).summary["trust"] < 0.05
    True
    """
    survey = _survey(cube, resources)
    sample = sample_channels(cube, survey.level, resources)
    scattered = survey.scatter > _LEAST_SCATTER
    damage = find_damage(cube, sample, params.damage, resources) if params.damage else None
    if damage:  # a damaged part says nothing of how far the rest can be trusted
        scattered[np.concatenate([cells.spaxels for cells in damage.cells])] = False
    trust = 1.0
    if params.smooth and scattered.any():
        trust = _trust(cube, survey, sample.typical, evenly(np.flatnonzero(scattered), _TESTED_SPAXELS))
    level = survey.level if trust == 1 else _mean_level(cube, survey, sample.typical, resources)
    typical, terms = sample.typical, (level, survey.ceiling, np.float32(trust), np.float32(params.lowest))

    def correct(start: int, flux: Floats, weight: Floats, spans: Spans) -> None:
        _reweigh(weight.reshape(len(weight), -1), spans, typical[start:], *terms)

    summary: Summary = {"trust": round(trust, 3), "scattered_share": round(float(scattered.mean()), 3)}
    reweigh = RowWise(correct)
    if damage is None:
        return Variance(reweigh, summary)
    places, notes = damage.describe(cube)
    return Variance(reweigh.then(RowWise(damage.set_aside)), summary | places, notes)


def _sum_over(
    channels: NDArray[np.intp], cube: Cube, term: Callable[[int, Floats], Floats], resources: Resources
) -> Floats:
    """The sum of ``term(channel, weight)`` over some channels, where ``weight`` has the shape (1, ny, nx)."""
    return ordered_sum(lambda z: term(z, cube.read(z, z + 1)[1]), channels, _PARTIAL_SUMS, resources)


def _survey(cube: Cube, resources: Resources) -> _Survey:
    """Measure the level and the scatter of each spaxel's STAT on a sample of the channels."""

    def moments(z: int, weight: Floats) -> Floats:
        valid = weight.ravel() > 0
        usual = np.median(weight.flat[evenly(np.flatnonzero(valid), _TESTED_SPAXELS)]) if valid.any() else 1
        log = np.log(usual / np.where(valid, weight.ravel(), usual))
        return np.array([valid, log, log * log], np.float32)

    channels = evenly(np.arange(cube.shape[0]), _SURVEYED_CHANNELS)
    count, total, squares = _sum_over(channels, cube, moments, resources)
    mean = total / np.maximum(count, 1)
    scatter = np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean**2, 0))
    return _Survey(np.where(count > 0, np.exp(mean), np.float32(np.nan)), scatter)


def _mean_level(cube: Cube, survey: _Survey, typical: Floats, resources: Resources) -> Floats:
    """Each spaxel's arithmetic mean, without outliers. For a χ², the geometric mean is too low."""
    highest = survey.ceiling * survey.level * np.exp(survey.scatter / 2)

    def relative(z: int, weight: Floats) -> Floats:
        inverse = weight.ravel() * typical[z]
        valid = inverse > 0
        return np.array([valid, np.where(valid, 1 / np.maximum(inverse, 1 / highest), 0)], np.float32)

    count, total = _sum_over(evenly(np.arange(cube.shape[0]), _AVERAGED_CHANNELS), cube, relative, resources)
    return total / np.where(count > 0, count, np.float32(np.nan))


def _trust(cube: Cube, survey: _Survey, typical: Floats, spaxels: NDArray[np.intp]) -> float:
    """The slope of the squared noise against STAT, both over the model. It is 1 unless it is clearly less."""
    pairs = []
    for z in evenly(np.arange(cube.shape[0] - 2), _SURVEYED_CHANNELS):
        # Two channels apart, the continuum is the same and the noise is no longer correlated.
        flux, weight = (block[::2] for block in cube.read(z, z + 3))
        model = typical[z : z + 3 : 2, None] * survey.level[spaxels]
        flux, weight = (block.reshape(2, -1)[:, spaxels] for block in (flux, weight))
        stat = 1 / np.where(weight > 0, weight, np.nan)
        if (known := np.isfinite(stat).all(axis=0)).any():
            step = flux[1] - flux[0]
            step -= np.median(step[known])  # this removes any sky that was left in
            total, relative = model.sum(axis=0), stat / model
            terms = stat.sum(axis=0) / total, relative[1] - relative[0], step / np.sqrt(total)
            pairs.append(np.where(known, terms, np.nan))
    if not pairs:
        return 1.0
    stated, stat_step, flux_step = np.ma.masked_invalid(np.swapaxes(pairs, 0, 1))
    stated = np.ma.minimum(stated, survey.ceiling[spaxels] * np.exp(survey.scatter[spaxels]))
    # Each spaxel is divided by its own mean, or a region whose STAT is off would weigh more than the others.
    stated = stated / stated.mean(axis=0) - 1
    seen = np.ma.minimum(flux_step**2 / (flux_step**2).mean(axis=0), _CLIP_SIGMA**2) - 1
    power = (stated**2).sum()
    if not power > 0:
        return 1.0
    slope = (stated * seen).sum() / power
    error = np.sqrt((stated**2 * (seen - slope * stated) ** 2).sum()) / power
    # A STAT from the counts follows each voxel's own noise. It then predicts that noise's square, but is no
    # truer for it. The correlation of the two steps is taken from their signs, which outliers do not move.
    correlation = np.sin(np.pi / 2 * np.sign(stat_step * flux_step).mean())
    following = (correlation * spread(stat_step.filled(np.nan)) / 2) ** 2 * stated.count()
    slope = min(slope, 1 - following / power)
    return max(float(slope), 0.0) if 1 - slope > max(_SIGNIFICANCE * error, _LEAST_SHORTFALL) else 1.0


@kernel
def _reweigh(
    weight: Floats, spans: Spans, typical: Floats, level: Floats, ceiling: Floats, trust: float, lowest: float
) -> None:
    """Draw each variance toward the model, and replace one that is under ``lowest`` times the model.

    A variance above its ceiling is kept, since it marks a bright line or a damaged voxel. Where the model is
    NaN, every comparison fails and nothing changes.
    """
    one = np.float32(1)
    for z in range(len(weight)):
        for span in range(len(spans)):
            first, end, scale = spans[span, 0], spans[span, 1], typical[z]
            w, own_level, highest = weight[z, first:end], level[first:], ceiling[first:]
            if trust < one:
                for i in range(uint64(len(w))):
                    model_over_stat = w[i] * scale * own_level[i]
                    drawn = trust + (one - trust) * model_over_stat
                    w[i] /= drawn if model_over_stat * highest[i] > one else one
            # Few rows hold such a variance, and the loop that only looks for one is the faster.
            too_low = np.int32(0)
            for i in range(uint64(len(w))):
                too_low |= np.int32(w[i] * scale * own_level[i] * lowest > one)
            if too_low:
                for i in range(uint64(len(w))):
                    if w[i] * scale * own_level[i] * lowest > one:
                        w[i] = one / (scale * own_level[i])

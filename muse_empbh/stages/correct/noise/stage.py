"""The stage ``noise``: its parameters, and the function that a recipe runs."""

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh.cube.model import Cube, Floats, RowWise, Spans
from muse_empbh.jit import kernel, uint64
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.sky_level import sky_level_of
from muse_empbh.stages.correct.noise.channels import SkySample, measure_channels, sample_sky
from muse_empbh.stages.correct.noise.skew import measure_skew
from muse_empbh.stages.correct.noise.spaxels import measure_spaxels
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Noise, Summary

_NOISE_SIGMA = 4
"""A flux within this many sigma is taken for noise. Beyond that, STAT is right to follow a source."""
_LEAST_CHANGE, _MOST_CHANGE = -0.5, 1.0
"""Decoupling changes a weight by a share in this range. It is linear, and holds within a factor of 2."""


class NoiseParameters(Parameters):
    """Parameters of the noise measurement."""

    rescale: bool = Field(
        True, description="Correct STAT to the scatter of the data, by channel and by spaxel."
    )
    decouple: bool = Field(
        True, description="Correct a STAT that was computed from the noisy counts, as ESO's pipeline does."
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
    sample = sample_sky(cube, background.mask, resources)
    channels = measure_channels(sample, resources)
    spaxels = measure_spaxels(cube, background.mask, channels.stated, channels.scale, resources)
    by_channel = channels.scale if params.rescale else np.ones_like(channels.scale)
    by_spaxel = spaxels.scale if params.rescale else np.ones_like(spaxels.scale)
    slope = channels.stat_slope if params.decouple else np.zeros_like(channels.stat_slope)
    spectrum, depth = channels.stated * by_channel, spaxels.stated * by_spaxel

    # These are the columns that `_correct` reads.
    terms = by_channel**-2, slope / channels.stated**2, slope * by_channel**2, _NOISE_SIGMA * spectrum
    channel_terms = np.nan_to_num(np.column_stack([*terms, channels.offset])).astype(np.float32)
    spaxel_terms = np.nan_to_num([by_spaxel**-2, depth]).reshape(2, -1).astype(np.float32)

    def correct(start: int, flux: Floats, weight: Floats, spans: Spans) -> None:
        _correct(flux, weight, spans, channel_terms[start : start + len(flux)], spaxel_terms)

    sampled_terms = np.ascontiguousarray(spaxel_terms[:, sample.spaxels])
    standardised = _standardised(sample, channel_terms, sampled_terms, spectrum)
    skew = measure_skew(standardised, sampled_terms[1], spectrum, resources)
    sky_level = sky_level_of(spectrum)

    summary: Summary = {
        "noise_over_stat": round(float(np.median(channels.scale)), 3),
        "stat_follows_noise": bool(slope.any()),
    }
    for axis, row in zip("zyx", spaxels.correlation, strict=True):
        summary[f"correlation_{axis}"] = round(float(row[1]), 3)
    summary["skew"] = round(float(np.median(skew)), 3)
    return Noise(
        RowWise(correct), summary, spaxels.correlation, spectrum, depth.astype(np.float32), sky_level, skew
    )


def _standardised(
    sample: SkySample, channel_terms: Floats, spaxel_terms: Floats, spectrum: NDArray[np.float64]
) -> Floats:
    """The sample's flux times its corrected weight, which is what the filter adds up, with a spread of 1."""
    flux, weight = (np.nan_to_num(values[0, :, None]) for values in (sample.flux, sample.weight))
    _correct(flux, weight, np.array([[0, flux.shape[2]]]), channel_terms, spaxel_terms)
    weight[weight == 0] = np.nan
    offset, noise = channel_terms[:, -1:], spectrum[:, None].astype(np.float32) * spaxel_terms[1]
    return (flux[:, 0] - offset) * weight[:, 0] * noise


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
            if slope == 0:
                continue
            for i in range(first, end):
                value, old, d = f[i], w[i], depth[i]
                change = slope * min(max(value - offset, -reach * d), reach * d)
                change = min(max(change, np.float32(_LEAST_CHANGE)), np.float32(_MOST_CHANGE))
                w[i] = old * (np.float32(1) + change)
                f[i] = value - bias * d * d if old > 0 else np.float32(0)

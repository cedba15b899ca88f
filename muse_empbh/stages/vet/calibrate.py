"""Put all scores on one scale, so that no wavelength, place or template owns the tail.

Each score is divided by the measured spread of its template's scores at its channel and at its spaxel.
A measured spread is itself noisy, and dividing by noise would fatten the tail: every correction is
therefore applied only as far as it is significant. Emission widens the scores of one sign alone, so only
what shows in both signs counts as noise. The skew of the noise is then taken out.

That lowers the maxima and deepens the minima, but it still treats both signs alike, since negating the cube
negates the measured skew. It assumes that the skew of the core of the noise also holds in its tail, which is
true of photon counts and not of cosmic rays.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import ndimage

from muse_empbh._data import fitted
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.profiles import line_profile, mirror, spatial_profile
from muse_empbh.stages._numerics.robust import running_quantile, significant, spread
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import (
    UNRESOLVED,
    Background,
    Calibration,
    Extrema,
    Noise,
    Peaks,
    Scores,
    Summary,
)

_TREND_CHANNELS = int(fitted("calibrate.trend_channels"))
"""The spread is a running median over this many channels, which steps over a band of sky lines."""
_SKY_LINE = fitted("calibrate.sky_line")
"""A sky line may leave residuals if its noise is this many times that between the sky lines."""
_SKY_RESIDUAL = fitted("calibrate.sky_residual")
"""For each unit of noise beyond that, a sky line can explain this much more spread."""
_ONE_SIGN_SIGMA = 2
"""The spread of one sign is raised by this many standard errors, since the lesser of two runs low."""
_MOST_RAISED = 0.2
"""A spaxel's ln(spread) is raised by at most this, or in a short cube a line would divide itself."""
_MOST_LOPSIDED, _ALWAYS_NOISE = fitted("calibrate.most_lopsided"), fitted("calibrate.always_noise")
"""Emission can fill a short cube. So the trend takes a channel's ln(spread) only up to this much above
that of one sign, or up to that value if it is higher."""
_SKEW_REACH = 7
"""The correction for skew stops growing at this score. It is a series, and no noise gets that far."""
_MOST_DEPTH = 2.5
"""Noise up to this many times the typical is put down to a short exposure, which raises the skew."""
_NOISY = 1.2
"""The provenance counts a channel or a spaxel as noisy if its divisor is this many times the typical one."""


class CalibrateParameters(Parameters):
    """Parameters of the calibration."""

    significance: float = Field(
        2.5, ge=0, description="Standard errors by which a spread must differ before it is corrected."
    )


@in_phase(Phase.VET)
def calibrate_scores(
    cube: Cube,
    extrema: Extrema,
    scores: Scores,
    background: Background,
    noise: Noise | None = None,
    params: CalibrateParameters = CalibrateParameters(),
    resources: Resources = Resources(),
) -> Extrema:
    """Divide the scores of both signs by their local spread.

    Parameters
    ----------
    cube : Cube
        Only its grid and FSF are read.
    extrema : Extrema
        Found in ``scores``.
    scores : Scores
        They hold the measured spread. If they have none, the extrema are left as they are, with a note.
    background : Background
        The spaxels that give the usual spread.
    noise : Noise, optional
        It tells which channels hold sky lines.
    params : CalibrateParameters, optional
        The stage's parameters.
    resources : Resources, optional
        The threads and memory to use. They never change the result.

    Returns
    -------
    Extrema
        With the new scores, and the divisors in ``calibration``.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> made = run_stages(example_path("udf"), load_recipe(), until="extrema")
    >>> inputs = [made[name] for name in ("cube", "extrema", "scores", "background", "noise")]
    >>> print(f"{calibrate_scores(*inputs).summary['typical_spread']:.1f}")
    1.0
    """
    if (measured := scores.spread) is None or not measured.by_channel.size:
        note = (
            "The scores come with no measure of their spread, so they were not calibrated. A few noisy "
            "channels can then raise the threshold for the whole cube. The stage that makes the scores can "
            "fill in Scores.spread."
        )
        return replace(extrema, summary={}, notes=(note,))
    sky_level = np.ones(cube.shape[0]) if noise is None else noise.sky_level
    fsf = float(np.median(cube.fsf.fwhm)) / cube.pixel_scale
    by_channel = np.empty(measured.by_channel.shape[1:], np.float32)
    by_spaxel = np.empty_like(measured.by_spaxel[0])
    skew = np.zeros_like(by_channel)

    def measure(t: int) -> None:
        template = scores.templates[t] if scores.templates else UNRESOLVED
        width, fwhm = max(template.line_fwhm / cube.channel_width, 1), template.size * fsf
        by_spaxel[t] = _spaxel_scale(measured.by_spaxel[:, t], background.mask, params.significance)
        by_channel[t] = _channel_scale(measured.by_channel[:, t], sky_level, width, params.significance)
        if noise is not None and noise.skew is not None:
            skew[t] = noise.skew * _skew_share(cube, width, fwhm, noise.correlation)

    resources.map(measure, range(len(by_channel)))
    calibration = Calibration(by_channel, by_spaxel)

    def calibrated(sign: int) -> Peaks:
        peaks = extrema.maxima if sign > 0 else extrema.minima
        score = peaks.score / calibration.at(peaks)
        if noise is not None and skew.any():
            own = skew[peaks.template, peaks.z] * np.fmin(noise.depth, _MOST_DEPTH)[peaks.y, peaks.x]
            # The first term of the Cornish–Fisher series gives the Gaussian value that is as rare.
            score -= own * (np.clip(score, -_SKEW_REACH, _SKEW_REACH) ** 2 - 1) / np.float32(6 * sign)
        return replace(peaks, score=score)

    typical = np.median(by_channel, axis=1, keepdims=True)
    summary: Summary = {
        "typical_spread": round(float(np.median(typical)), 3),
        "noisy_channels": int((by_channel > _NOISY * typical).any(axis=0).sum()),
        "noisy_spaxels": int((by_spaxel > _NOISY).any(axis=0).sum()),
        "skew": round(float(np.median(skew)), 4),
    }
    maxima, minima = resources.map(calibrated, (1, -1))
    return replace(extrema, maxima=maxima, minima=minima, calibration=calibration, summary=summary, notes=())


def _skew_share(
    cube: Cube, width: float, fwhm: float, correlation: NDArray[np.float64]
) -> NDArray[np.float64]:
    """In each channel, the skewness of a template's score over that of one voxel.

    The noise is taken to be independent counts, which resampling has mixed with their neighbours.
    """
    spatial = spatial_profile(fwhm, float(np.median(cube.fsf.beta)))
    share = 1.0
    for profile, lags in zip((line_profile(width), spatial, spatial), correlation, strict=True):
        mixing = mirror(np.r_[1, lags[1:2] / 2])
        taps = np.convolve(mirror(profile), mixing)
        share *= _skewness(taps) / _skewness(mixing)
    return share * np.median(cube.fsf.fwhm) / np.median(cube.fsf.fwhm, axis=0)


def _skewness(taps: NDArray[np.float64]) -> float:
    return float((taps**3).sum() / (taps**2).sum() ** 1.5)


def _channel_scale(
    measured: NDArray[np.float64], sky_level: NDArray[np.float64], width: float, significance: float
) -> NDArray[np.float64]:
    """Each channel's divisor, which is a slow trend times the channel's own excess over that."""
    both_signs, one_sign = np.log(measured)
    if not (known := np.isfinite(both_signs)).any():
        return np.ones(len(both_signs))
    # The trend comes from between the sky lines, or from the quietest quarter of a cube that is full of them.
    quiet = np.minimum(both_signs, np.maximum(one_sign + _MOST_LOPSIDED, _ALWAYS_NOISE))
    quiet[sky_level > max(_SKY_LINE, np.quantile(sky_level[known], 0.25))] = np.nan
    trend = running_quantile(quiet, _TREND_CHANNELS)
    scatter = spread(quiet - trend)
    # The residuals of a sky line may have one sign, and are noise all the same.
    nearby_sky = ndimage.maximum_filter1d(sky_level, int(2 * width) | 1)
    by_sky = trend + np.log1p(_SKY_RESIDUAL * np.maximum(nearby_sky - _SKY_LINE, 0))
    noise = np.minimum(both_signs, np.maximum(one_sign + _ONE_SIGN_SIGMA * scatter, by_sky))
    # The median of a noisy spread is below its root mean square, by about scatter².
    return np.exp(trend + scatter**2 + significant(np.maximum(noise - trend, 0), significance * scatter))


def _spaxel_scale(measured: Floats, sky: NDArray[np.bool_], significance: float) -> Floats:
    """Each spaxel's divisor, which is its significant excess over the spread of the sky."""
    both_signs, one_sign = np.log(measured)
    sky = sky & np.isfinite(both_signs)
    if not sky.any():
        return np.ones_like(both_signs)
    level = np.median(both_signs[sky])
    scatter = spread(both_signs[sky] - level)
    noise = np.minimum(both_signs, one_sign + min(_ONE_SIGN_SIGMA * scatter, _MOST_RAISED))
    return np.exp(significant(np.maximum(noise - level, 0), significance * scatter)).astype(np.float32)

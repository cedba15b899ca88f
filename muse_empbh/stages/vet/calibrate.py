"""Put all scores on one scale, so that no wavelength, place or template owns the tail.

Each score is divided by the measured spread of its template's scores at its channel and at its spaxel.
A measured spread is itself noisy, and dividing by noise would fatten the tail: every correction is
therefore applied only as far as it is significant. The skew of the noise is then taken out.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import ndimage

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.profiles import line_profile, mirror, spatial_profile
from muse_empbh.stages._numerics.robust import running_quantile, significant, smooth_map, spread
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

_TREND_CHANNELS = 401
"""Channels in the running median of the spread: long enough to step over a band of sky lines. Fitted."""
_SKY_CLASSES = (1.05, 1.2, 1.5, 2.0, 3.0)
"""Noise over that between sky lines. The channels between two of these levels share a correction. Fitted."""
_QUIET_SKY = _SKY_CLASSES[1]
"""In the same unit. Channels below it give the trend, and no sky residual is expected in them."""
_SKY_RESIDUAL = 5.0
"""The rise in spread that a sky line can explain, for each unit of its level over `_QUIET_SKY`. Fitted."""
_SMOOTHING = 2.0
"""FWHM of the template. The spread is mapped on this scale, to average some 16 independent places. Fitted."""
_MEDIAN_ERROR = 1.25
"""The standard error of a median over that of a mean, for Gaussian values."""
_ONE_SIDED_SLACK = 2
"""Standard errors granted to the spread of one sign, which is noisier and, as the lesser of two, low."""
_MOST_SLACK = 0.2
"""That slack at most, in ln(spread). In a short cube it would otherwise let a line divide itself."""
_LOPSIDED, _ALWAYS_CREDIBLE = 0.5, 0.3
"""In ln(spread): the most by which noise alone leaves one sign behind, and the spread that needs no proof.

A spread beyond both comes from emission, which may fill a short cube, and counts only that far. Fitted.
"""
_SKEW_REACH = 7
"""Score beyond which the correction for skew stops growing. It is a series, and no noise gets that far."""
_MOST_DEPTH = 2.5
"""Noise over the typical, up to which it is put down to a short exposure, and so raises the skew."""
_CLIP = 4
"""Standard deviations at which a spaxel's spread is clipped, so that one source does not bend the map."""
_NOISY = 1.2
"""Divisor, over the typical one, from which the provenance counts a channel or spaxel as noisy."""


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
        The spaxels from which the smooth map of the spread is made.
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
        note = "The scores come with no measure of their spread, so they were not calibrated."
        return replace(extrema, summary={}, notes=(note,))
    sky_level = np.ones(cube.shape[0]) if noise is None else noise.sky_level
    fsf = float(np.median(cube.fsf.fwhm)) / cube.pixel_scale
    by_channel = np.empty(measured.by_channel.shape[1:], np.float32)
    by_spaxel = np.empty_like(measured.by_spaxel[0])
    skew = np.zeros_like(by_channel)

    def measure(t: int) -> None:
        template = scores.templates[t] if scores.templates else UNRESOLVED
        width, fwhm = max(template.line_fwhm / cube.channel_width, 1), template.size * fsf
        by_spaxel[t], level = _spaxel_scale(
            measured.by_spaxel[:, t], background.mask, fwhm, params.significance
        )
        by_channel[t] = _channel_scale(
            measured.by_channel[:, t], level, sky_level, width, params.significance
        )
        if noise is not None and noise.skew is not None:
            skew[t] = noise.skew * _skew_share(cube, width, fwhm, noise.correlation)

    resources.map(measure, range(len(by_channel)))
    calibration = Calibration(by_channel, by_spaxel)

    def calibrated(sign: int) -> Peaks:
        peaks = extrema.maxima if sign > 0 else extrema.minima
        score = peaks.score / calibration.at(peaks)
        if noise is not None and skew.any():
            own = skew[peaks.template, peaks.z] * np.fmin(noise.depth, _MOST_DEPTH)[peaks.y, peaks.x]
            # Cornish and Fisher's first term: the Gaussian deviate that is as rare as this score.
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
    measured: NDArray[np.float64],
    proven: float,
    sky_level: NDArray[np.float64],
    width: float,
    significance: float,
) -> NDArray[np.float64]:
    """A level, a slow trend, a term for each strength of sky line, and the channels that exceed all these.

    ``proven`` is the ln(spread) that the spaxels show for both signs. In a small field one channel cannot.
    """
    log, lesser_side = np.log(measured)
    credible = _credible(log, lesser_side, proven)
    known = np.isfinite(log)
    if not known.any():
        return np.ones(len(log))
    quiet = np.where(sky_level < _QUIET_SKY, credible, np.nan)
    quiet = quiet if np.isfinite(quiet).sum() > known.sum() / 4 else credible
    trend = running_quantile(quiet, _TREND_CHANNELS)
    scatter = spread(quiet - trend)

    def error(channels: int) -> float:
        return _MEDIAN_ERROR * scatter * np.sqrt(min(width / channels, 1))

    # The median of a noisy spread is below its root mean square, by about scatter².
    level = float(np.nanmedian(quiet))
    model = level + significant(trend - level, significance * error(_TREND_CHANNELS))
    # Scores that stray to one side only may be a nebula, unless a sky line is strong enough to explain them.
    nearby_sky = ndimage.maximum_filter1d(sky_level, int(2 * width) | 1)
    by_sky = model + np.log(1 + _SKY_RESIDUAL * np.maximum(nearby_sky - _QUIET_SKY, 0))
    classes = np.digitize(ndimage.uniform_filter1d(sky_level, int(width) | 1), _SKY_CLASSES)
    credible = np.minimum(log, np.maximum(credible, by_sky))
    for sky_class in range(1, len(_SKY_CLASSES) + 1):
        members = known & (classes == sky_class)
        if members.any():
            excess = np.median((credible - model)[members])
            model[members] += significant(excess, significance * error(members.sum()))
    on_both_sides = lesser_side + _ONE_SIDED_SLACK * scatter
    excess = np.minimum(log, np.maximum(on_both_sides, by_sky)) - model
    return np.exp(model + scatter**2 + significant(np.maximum(excess, 0), significance * scatter))


def _credible(log: np.ndarray, lesser_side: np.ndarray, proven: float = 0) -> np.ndarray:
    """As much of ln(spread) as can be noise."""
    return np.minimum(log, np.maximum(lesser_side + _LOPSIDED, max(proven, 0) + _ALWAYS_CREDIBLE))


def _spaxel_scale(
    measured: Floats, sky: NDArray[np.bool_], fwhm: float, significance: float
) -> tuple[Floats, float]:
    """A smooth map with the spaxels that exceed it, and the background's ln(spread) that both are over."""
    log, lesser_side = np.log(measured)
    log, sky = _credible(log, lesser_side), sky & np.isfinite(log)
    if not sky.any():
        return np.ones_like(log), 0.0
    level = np.median(log[sky])
    log, lesser_side = log - level, lesser_side - level
    limit = _CLIP * spread(log[sky])
    smooth = smooth_map(
        np.clip(np.minimum(log, lesser_side + limit / 2), -limit, limit), sky, _SMOOTHING * fwhm
    )
    scatter = spread((log - smooth)[sky])
    model = significant(smooth, significance * scatter / (2 * _SMOOTHING))
    excess = np.minimum(log, lesser_side + min(_ONE_SIDED_SLACK * scatter, _MOST_SLACK)) - model
    scale = np.exp(model + significant(np.maximum(excess, 0), significance * scatter))
    return scale.astype(np.float32), float(level)

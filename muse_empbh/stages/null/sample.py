"""The null sample is the negated minima of the background.

The maxima on stars and galaxies are tested too. That is fair only if the noise there is no stronger than the
sky's, so the minima on the objects are checked against the sky's. The objects' centres are left out of that
check, since absorption lines lie where the continuum peaks.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import ndimage
from scipy.special import bdtrc

from muse_empbh._data import fitted
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.errors import InputError
from muse_empbh.parameters import Parameters
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages._numerics.refit import SKY_LINE, nearby_sky
from muse_empbh.stages.hypotheses import higher_score
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Continuum, Extrema, Noise, Peaks, Summary, Troughs

_SMOOTHING_WIDTHS = fitted("null.narrow_smoothing"), fitted("null.wide_smoothing")
"""The white-light image is smoothed over these two multiples of the FSF's width."""
_CENTRE_CONTRAST = fitted("null.centre_contrast")
"""An object's centre is where the first of those images exceeds the second by this share."""
_RANKS = (3, 10, 30)
"""The objects' minima are counted at the scores that this many of the sky's exceed, near the threshold."""
_P_VALUE = 1e-3
"""An excess of minima must have a p-value below this at one of those scores."""
_STORED_SHARE, _FEWEST_STORED = 0.02, 500
"""This share of all minima is stored for a blind inspection, which reaches an S/N of 3.5, or this many."""
_ABSORBING_SNR, _LINE_CHANNELS = fitted("null.absorbing_snr"), int(fitted("null.line_channels"))
"""The absorption lines of a continuum can score as high as the strongest noise if it has this S/N under the
FSF in this many channels."""
_BRIGHT_SNR = fitted("null.bright_snr")
"""From this S/N on, ordinary absorption lines do so anywhere on an object, or on a blend of stars."""


class NullParameters(Parameters):
    """Parameters of the null sample. The background stage chooses its region."""

    widen: bool = Field(
        True, description="Add the minima of the objects' outskirts if they are deeper than the sky's."
    )


@in_phase(Phase.NULL)
def take_null_sample(
    extrema: Extrema,
    background: Background,
    params: NullParameters = NullParameters(),
    cube: Cube | None = None,
    continuum: Continuum | None = None,
    noise: Noise | None = None,
) -> Extrema:
    """Keep the minima inside the background, and count the valid voxels in which they were sought.

    Parameters
    ----------
    extrema : Extrema
        Both signs, over the whole field.
    background : Background
        The empty sky.
    params : NullParameters, optional
        The stage's parameters.
    cube : Cube, optional
        Only its FSF is read.
    continuum : Continuum, optional
        With it and ``cube``, the minima on the objects are checked against those of the sky.
    noise : Noise, optional
        With it, that check leaves out the sky lines, whose residuals fall on objects and sky alike.

    Returns
    -------
    Extrema
        Its ``minima`` are the null sample, and its ``troughs`` the strongest of the whole field.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> made = run_stages(example_path("udf"), load_recipe(), until="veto")
    >>> extrema = take_null_sample(made["extrema"], made["background"])
    >>> extrema.null_volume < extrema.test_volume
    True
    """
    region, minima = background.mask, extrema.minima
    if not extrema.valid_channels[region].any():
        raise InputError(
            "The background holds no valid voxel, so there is no null sample. "
            "Give a --segmap that is zero on some of the data."
        )
    notes, absorbing = [], np.zeros_like(region)
    if cube and continuum:
        fwhm = float(np.median(cube.fsf.fwhm)) / cube.pixel_scale
        light = continuum.above_sky(background)
        centres = ~region & _is_peaked(light, fwhm)
        weight = _LINE_CHANNELS * continuum.white_weight / np.maximum(extrema.valid_channels, 1)
        snr = _smoothed_snr(light, weight, fwhm)
        absorbing = centres & (snr > _ABSORBING_SNR)
        outskirts = ~region & ~centres & (snr < _BRIGHT_SNR)
        compared = minima[(nearby_sky(cube, noise) <= SKY_LINE)[minima.z]]
        if params.widen and (excess := _excess(compared, region, outskirts)):
            region = region | outskirts
            notes.append(
                f"The continuum objects hold noise that the sky lacks: away from their centres, {excess}. "
                "Their minima have joined the null sample, which loses faint lines everywhere. At the "
                "objects' centres the FDR may still be too high. Leave those objects out with --mask. If "
                "the minima are a large galaxy's absorption lines, pass --set null.widen=false instead."
            )
    minima, volume = (
        minima[region[minima.y, minima.x]],
        int(extrema.valid_channels[region].sum(dtype="int64")),
    )
    summary: Summary = {"null_scores": len(minima), "null_volume": volume}
    troughs = _strongest_minima(extrema, absorbing)
    return replace(
        extrema, minima=minima, null_volume=volume, troughs=troughs, summary=summary, notes=tuple(notes)
    )


def _strongest_minima(extrema: Extrema, absorbing: NDArray[np.bool_]) -> Troughs:
    """The strongest minima of the whole field, from which a blind inspection takes its decoys."""
    minima, score = extrema.minima, higher_score(extrema.minima, extrema)
    kept = max(round(_STORED_SHARE * len(minima)), _FEWEST_STORED)
    strongest = minima[score >= np.partition(score, -kept)[-kept]] if kept < len(minima) else minima
    return Troughs(strongest, int(np.count_nonzero(~absorbing[minima.y, minima.x])), absorbing)


def _smoothed_snr(light: Floats, weight: NDArray[np.floating], fwhm: float) -> Floats:
    """The S/N of an image under a Gaussian of ``fwhm`` spaxels, whatever its sign."""
    sigma = fwhm / FWHM_PER_SIGMA
    return np.abs(ndimage.gaussian_filter(light * np.sqrt(weight), sigma)) * np.sqrt(4 * np.pi) * sigma


def _is_peaked(light: Floats, fwhm: float) -> NDArray[np.bool_]:
    """Where an image stands out from its surroundings. The sky's level must have been subtracted."""
    sharp, smooth = (np.abs(ndimage.gaussian_filter(light, widths * fwhm)) for widths in _SMOOTHING_WIDTHS)
    return np.greater(sharp, (1 + _CENTRE_CONTRAST) * smooth)


def _excess(minima: Peaks, sky: NDArray[np.bool_], outskirts: NDArray[np.bool_]) -> str:
    """Say by how much the outskirts' deep minima outnumber the sky's. The text is empty if they do not."""
    on_sky, outside = (minima.score[where[minima.y, minima.x]] for where in (sky, outskirts))
    if len(on_sky) <= _RANKS[-1] or not len(outside):
        return ""
    share = len(outside) / (len(outside) + len(on_sky))
    for rank, score in zip(_RANKS, -np.partition(-on_sky, _RANKS)[list(_RANKS)], strict=True):
        seen = int(np.count_nonzero(outside > score))
        # This is the binomial chance that at least so many of the deepest minima lie in the outskirts.
        if seen and bdtrc(seen - 1, seen + rank, share) < _P_VALUE:
            expected = (rank + 1) * len(outside) / len(on_sky)
            return f"{seen} minima score above {score:.1f}, where the sky predicts {expected:.1f}"
    return ""

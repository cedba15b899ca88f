"""The null sample: the negated minima of the background.

The maxima on stars and galaxies are tested too, so the minima there must not be deeper than those of the sky,
but for absorption lines. Those peak where the continuum does, and so the others can be checked.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import ndimage
from scipy.special import bdtrc

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.errors import InputError
from muse_empbh.parameters import Parameters
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages.hypotheses import higher_score
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Continuum, Extrema, Peaks, Summary, Troughs

_SCALES, _PEAKED = (0.5, 1.5), 0.4
"""FWHM of the FSF: two smoothings of the white-light image. Where the first exceeds the second by this share,
the continuum peaks. Fitted."""
_RANKS = (3, 10, 30)
"""How many minima of the sky lie above each score at which the objects' are counted: near the threshold."""
_CHANCE = 1e-3
"""The p-value that an excess must have at one of those scores."""
_TROUGHS = (0.02, 500)
"""The share of all minima that are kept as troughs, which reaches an S/N of 3.5; and the fewest."""
_ABSORBING, _CHANNELS = 6.0, 10
"""The S/N of a continuum, under the FSF and in so many channels, from which its absorption lines can score as
the strongest noise does. Fitted."""


class NullParameters(Parameters):
    """Parameters of the null sample. The background stage chooses its region."""

    widen: bool = Field(
        True, description="Take in the objects' outskirts if their minima are deeper than those of the sky."
    )


@in_phase(Phase.NULL)
def take_null_sample(
    extrema: Extrema,
    background: Background,
    params: NullParameters = NullParameters(),
    cube: Cube | None = None,
    continuum: Continuum | None = None,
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
        centres = ~region & _peaks_of(continuum, background, fwhm)
        absorbing = centres & (_snr_of(continuum, background, extrema.valid_channels, fwhm) > _ABSORBING)
        outskirts = ~region & ~centres
        if params.widen and (excess := _excess(minima, region, outskirts)):
            region = region | outskirts
            notes.append(
                f"The continuum objects hold noise that the sky lacks: away from their centres, {excess}. "
                "They have joined the null sample. Lines at the centres may still be false too often. "
                "If the minima are a large galaxy's absorption lines, pass --set null.widen=false."
            )
    minima, volume = (
        minima[region[minima.y, minima.x]],
        int(extrema.valid_channels[region].sum(dtype="int64")),
    )
    summary: Summary = {"null_scores": len(minima), "null_volume": volume}
    troughs = _troughs(extrema, absorbing)
    return replace(
        extrema, minima=minima, null_volume=volume, troughs=troughs, summary=summary, notes=tuple(notes)
    )


def _troughs(extrema: Extrema, absorbing: NDArray[np.bool_]) -> Troughs:
    minima, score = extrema.minima, higher_score(extrema.minima, extrema)
    kept = max(round(_TROUGHS[0] * len(minima)), _TROUGHS[1])
    strongest = minima[score >= np.partition(score, -kept)[-kept]] if kept < len(minima) else minima
    return Troughs(strongest, int(np.count_nonzero(~absorbing[minima.y, minima.x])), absorbing)


def _snr_of(continuum: Continuum, background: Background, channels: NDArray[np.int32], fwhm: float) -> Floats:
    """That of the light above the sky, in `_CHANNELS` channels and under a Gaussian of ``fwhm`` spaxels."""
    weight, sigma = _CHANNELS * continuum.white_weight / np.maximum(channels, 1), fwhm / FWHM_PER_SIGMA
    mean = ndimage.gaussian_filter(continuum.above_sky(background) * np.sqrt(weight), sigma)
    return np.abs(mean) * np.sqrt(4 * np.pi) * sigma


def _peaks_of(continuum: Continuum, background: Background, fwhm: float) -> NDArray[np.bool_]:
    """Where the light above the sky peaks. A pedestal would flatten every object."""
    light = continuum.above_sky(background)
    sharp, smooth = (np.abs(ndimage.gaussian_filter(light, scale * fwhm)) for scale in _SCALES)
    return np.greater(sharp, (1 + _PEAKED) * smooth)


def _excess(minima: Peaks, sky: NDArray[np.bool_], outskirts: NDArray[np.bool_]) -> str:
    """In words, by how much the outskirts' deep minima outnumber the sky's. Empty if they do not."""
    on_sky, outside = (minima.score[where[minima.y, minima.x]] for where in (sky, outskirts))
    if len(on_sky) <= _RANKS[-1] or not len(outside):
        return ""
    for rank, score in zip(_RANKS, -np.partition(-on_sky, _RANKS)[list(_RANKS)], strict=True):
        seen = int(np.count_nonzero(outside > score))
        if seen and bdtrc(seen - 1, seen + rank, len(outside) / (len(outside) + len(on_sky))) < _CHANCE:
            expected = (rank + 1) * len(outside) / len(on_sky)
            return f"{seen} minima score above {score:.1f}, where the sky predicts {expected:.1f}"
    return ""

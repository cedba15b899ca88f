"""The empty sky, where minima are a fair sample of the noise.

On stars and galaxies the minima include real absorption lines, which would pass for noise and hide
the emission lines everywhere else.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import ndimage

from muse_empbh._data import fitted
from muse_empbh.cube import read_image
from muse_empbh.cube.model import Cube
from muse_empbh.parameters import Parameters
from muse_empbh.stages._numerics.convolve import filter_plane, fold
from muse_empbh.stages._numerics.profiles import typical_profile
from muse_empbh.stages._numerics.robust import reciprocal, spread
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Continuum, Stars, Summary

_LINE_CHANNELS = 10
"""The threshold is an S/N over this many channels, which is the width of a broad absorption line."""
_LEAST_SIGMA = 6.0
"""An object must also stand this many sigma above the sky's scatter, so that noise and stripes make none."""
_MOST_RAISED = fitted("background.most_raised")
"""Stripes may raise the threshold by at most this factor, or galaxies would count as sky."""
_SMALL_FIELD = 15
"""A field under this many FWHM across that has no empty sky is taken to lie on one object. A wider one is
crowded, and its fainter parts still give a fair null sample."""


class BackgroundParameters(Parameters):
    """Parameters of the background mask."""

    segmap: str | None = Field(
        None, description="A FITS image on the cube's grid, zero on empty sky, in place of our segmentation."
    )
    threshold: float = Field(
        1.0,
        gt=0,
        description="The continuum's S/N, over the FSF and ten channels, that makes an object.",
    )
    min_share: float = Field(
        0.2,
        gt=0,
        le=1,
        description="With a smaller share of empty sky, the null sample comes from the fainter spaxels.",
    )
    crowded_share: float = Field(0.5, gt=0, le=1, description="The share of the field that is then used.")


@in_phase(Phase.CORRECT)
def find_background(
    cube: Cube,
    continuum: Continuum | None = None,
    params: BackgroundParameters = BackgroundParameters(),
    stars: Stars | None = None,
) -> Background:
    """Segment the white-light image, and take what is left as the background.

    Parameters
    ----------
    cube : Cube
        Only its grid and FSF are read.
    continuum : Continuum, optional
        It gives the image. Without it or a segmentation map, the whole field is background.
    params : BackgroundParameters, optional
        The stage's parameters.
    stars : Stars, optional
        Those that were taken out of the cube are objects all the same.

    Returns
    -------
    Background
        Its ``mask`` is true on the empty sky, whose minima will be the null sample.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> made = run_stages(example_path("udf"), load_recipe(), until="continuum")
    >>> print(find_background(made["cube"], made["continuum"]).mask.mean() > 0.5)
    True
    """
    if continuum and stars:
        continuum = replace(continuum, white=continuum.white + stars.white)
    valid = np.ones(cube.shape[1:], bool) if continuum is None else continuum.white_weight > 0
    if params.segmap is not None:
        given = np.nan_to_num(read_image(params.segmap, cube), nan=1.0)
        labels = np.ceil(np.abs(given)).astype(np.int32)
        how = "the spaxels that are zero in the given segmentation map"
    elif continuum is None:
        labels, how = np.zeros(valid.shape, np.int32), "the whole field"
    else:
        labels = _segment(cube, continuum, params.threshold)
        how = "the sky between the objects of the white-light image"

    mask = valid & (labels == 0)
    notes: tuple[str, ...] = ()
    filled = False
    if not mask.any() or (params.segmap is None and mask.sum() < params.min_share * valid.sum()):
        if continuum is None:
            mask, how = valid, "the whole field"
        else:
            brightness = np.abs(_smoothed(cube, continuum)[0])
            mask = valid & (brightness <= np.quantile(brightness[valid], params.crowded_share))
            how = f"the fainter {params.crowded_share:.0%} of the field"
        notes = (
            f"The field has little or no empty sky, so the null sample is the minima of {how}. Absorption "
            "lines there count as noise, which makes the test stricter and loses faint lines. If you know "
            "where the sky is, pass --segmap FILE.",
        )
        beams = valid.sum() * (cube.pixel_scale / np.median(cube.fsf.fwhm)) ** 2
        filled = continuum is not None and beams < _SMALL_FIELD**2
    summary: Summary = {
        "null_region": how,
        "objects": int(np.count_nonzero(np.unique(labels))),
        "background_share": round(float(mask.sum() / valid.sum()), 3),
    }
    if filled:
        summary["filled"] = True
        notes = (
            "No purity can be stated, because this small field is filled by its objects and has no empty "
            f"sky. The null sample is the minima of {how}, whose noise is not like that of the bright part. "
            "To get a purity, search a wider field.",
        )
    return Background(mask, labels, summary, notes)


def _smoothed(cube: Cube, continuum: Continuum) -> tuple[np.ndarray, np.ndarray]:
    """The white-light image averaged over the FSF, and the inverse of its error."""
    profile, weight = typical_profile(cube), continuum.white_weight
    total, variance = filter_plane(weight, fold(profile)), filter_plane(weight, fold(profile**2))
    image = filter_plane(continuum.white * weight, fold(profile)) * reciprocal(total)
    return image, total * np.sqrt(reciprocal(variance)) * (weight > 0)


def _segment(cube: Cube, continuum: Continuum, threshold: float) -> NDArray[np.int32]:
    """A label from 1 for each group of spaxels above the threshold that touch, even by a corner."""
    (image, inverse_error), valid = _smoothed(cube, continuum), continuum.white_weight > 0
    # A hole counts as an object too, since it is no more like noise than a star is.
    snr = np.abs(image - np.median(image[valid])) * inverse_error
    threshold = max(threshold * np.sqrt(cube.shape[0] / _LINE_CHANNELS), _LEAST_SIGMA)
    # Where the sky's own stripes reach the threshold, they must stay in the null sample.
    threshold = np.clip(_LEAST_SIGMA * spread(snr[valid]), threshold, _MOST_RAISED * threshold)
    return ndimage.label(snr > threshold, np.ones((3, 3)))[0]

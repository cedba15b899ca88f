"""The empty sky, where minima are a fair sample of the noise.

On stars and galaxies the minima include real absorption lines, which would pass for noise and hide
the emission lines everywhere else.
"""

import itertools
from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import leggrid2d, legvander2d
from numpy.typing import NDArray
from pydantic import Field
from scipy import ndimage

from muse_empbh._blas import blas_threads
from muse_empbh.cube import read_image
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.parameters import Parameters
from muse_empbh.stages._numerics.convolve import filter_plane, fold
from muse_empbh.stages._numerics.profiles import typical_profile
from muse_empbh.stages._numerics.robust import evenly, spread
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Continuum, Stars, Summary

_LINE_CHANNELS = 10
"""Channels over which ``threshold`` is reckoned: a broad line's worth, since its troughs are the concern."""
_NOISE_LIMIT = 6.0
"""Standard deviations of the white-light image that an object must also reach, so that noise makes none."""
_MOST_RAISED = 3.0
"""Factor by which stripes in the sky may raise the threshold. More, and galaxies would be sky. Fitted."""
_DEGREES = (2, 4, 6)
"""Of the polynomials that are tried as scattered light. A star's halo needs the last; galaxies fit none."""
_LEAST_GAIN = 0.1
"""Share of the field that a polynomial must turn into sky to be taken. Fitted."""
_WIDTHS_PER_DEGREE = 2.5
"""FWHM of the FSF across the field for each degree, or it could follow a galaxy that fills a small one."""
_FITTED_SPAXELS, _ROUNDS, _CLIP = 4000, 6, 3
"""Spaxels that it is fitted to, how many times, and the standard deviations beyond which one is left out."""
_EDGE = 3
"""Spaxels from the field's border that count as its edge, where a polynomial may turn over."""
_LEAST_AREA = 3
"""Spaxels in an object. Fewer are a bad pixel."""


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
    scattered: Floats | float = 0.0
    if params.segmap is not None:
        given = np.nan_to_num(read_image(params.segmap, cube), nan=1.0)
        labels = np.ceil(np.abs(given)).astype(np.int32)
        how = "the spaxels that are zero in the given segmentation map"
    elif continuum is None:
        labels, how = np.zeros(valid.shape, np.int32), "the whole field"
    else:
        labels, scattered = _segment(cube, continuum, params)
        how = "the sky between the objects of the white-light image"

    mask = valid & (labels == 0)
    notes: tuple[str, ...] = ()
    if not mask.any() or (params.segmap is None and mask.sum() < params.min_share * valid.sum()):
        if continuum is None:
            mask, how = valid, "the whole field"
        else:
            brightness = np.abs(_smoothed(cube, continuum.white, continuum.white_weight)[0])
            mask = valid & (brightness <= np.quantile(brightness[valid], params.crowded_share))
            how = f"the fainter {params.crowded_share:.0%} of the field"
        notes = (
            f"The field has little or no empty sky, so the null sample is the minima of {how}. "
            "Absorption lines there count as noise, which makes the test stricter.",
        )
    summary: Summary = {
        "null_region": how,
        "objects": int(np.count_nonzero(np.unique(labels))),
        "background_share": round(float(mask.sum() / valid.sum()), 3),
    }
    return Background(mask, labels, summary, notes, scattered)


def _smoothed(cube: Cube, image: Floats, weight: Floats) -> tuple[np.ndarray, np.ndarray]:
    """An image averaged over the FSF, and the inverse of its error."""
    profile = typical_profile(cube)
    taps = fold(profile)
    total = np.where(weight > 0, filter_plane(weight, taps), np.inf)
    variance = filter_plane(weight, fold(profile**2)) / total / total
    precision = np.divide(1, np.sqrt(variance), out=np.zeros_like(variance), where=variance > 0)
    return filter_plane(image * weight, taps) / total, precision


def _surface(image: Floats, valid: NDArray[np.bool_], degree: int, steep: bool) -> Floats:
    """The polynomial that follows most of the image, or of its logarithm if ``steep``, without objects."""
    if steep:
        logarithm = np.log(np.where(valid, image, 1))
        return np.exp(np.minimum(_surface(logarithm, valid, degree, False), logarithm[valid].max() + 1))
    y, x = (np.linspace(-1, 1, size) for size in image.shape)
    sample = evenly(np.flatnonzero(valid), _FITTED_SPAXELS)
    rows, columns = np.divmod(sample, len(x))
    terms, values = legvander2d(y[rows], x[columns], (degree, degree)), image.flat[sample]
    used = np.ones(len(sample), bool)
    with blas_threads(1):  # a threaded product adds up in another order
        for _ in range(_ROUNDS):
            fit = np.linalg.lstsq(terms[used], values[used])[0]
            rest = values - terms @ fit
            used = np.abs(rest) <= _CLIP * spread(rest)
    return leggrid2d(y, x, fit.reshape(degree + 1, -1)).astype(np.float32)


def _peaks_inside(surface: Floats, valid: NDArray[np.bool_]) -> bool:
    """Whether a surface is brightest away from the edge of the field."""
    inside = ndimage.binary_erosion(ndimage.binary_fill_holes(valid), iterations=_EDGE)
    return bool(inside.flat[np.argmax(np.where(valid, surface, -np.inf))])


def _segment(
    cube: Cube, continuum: Continuum, params: BackgroundParameters
) -> tuple[NDArray[np.int32], Floats | float]:
    """The objects' labels, and the scattered light that they stand on."""
    image, precision = _smoothed(cube, continuum.white, continuum.white_weight)
    valid = continuum.white_weight > 0
    threshold = max(params.threshold * np.sqrt(cube.shape[0] / _LINE_CHANNELS), _NOISE_LIMIT)
    # Holes count as objects too: they are no more like noise than stars are.
    contrast = np.abs(image) * precision
    levelled = np.abs(image - np.median(image[valid])) * precision
    if np.mean(levelled[valid] < threshold) > max(0.5, float(np.mean(contrast[valid] < threshold))):
        contrast = levelled  # a flat sky that was not subtracted to zero
    side = min(valid.shape) * cube.pixel_scale / np.median(cube.fsf.fwhm)
    scattered: Floats | float = 0.0
    positive = bool((continuum.white[valid] > 0).all())
    crowded = np.mean(contrast[valid] < threshold) < params.min_share
    for steep, degree in itertools.product((False, True) if positive else (False,), _DEGREES):
        empty = float(np.mean(contrast[valid] < threshold))
        # Where there would be no sky at all, even a poor fit is better than none.
        needed = max(params.min_share, empty) if crowded and empty <= 0.5 else max(0.5, empty + _LEAST_GAIN)
        if empty + _LEAST_GAIN < 1 and side > _WIDTHS_PER_DEGREE * degree:
            surface = _surface(continuum.white, valid, degree, steep)
            if _peaks_inside(surface, valid):  # a galaxy: scattered light comes from outside the field
                continue
            above = np.abs(_smoothed(cube, continuum.white - surface, continuum.white_weight)[0]) * precision
            if np.mean(above[valid] < threshold) > needed:
                contrast, levelled, scattered = above, above, surface
    # Where the sky's own stripes reach the threshold, they must stay in the null sample.
    threshold = float(np.clip(_NOISE_LIMIT * spread(levelled[valid]), threshold, _MOST_RAISED * threshold))
    return _label_objects(contrast > threshold), scattered


def _label_objects(lit: NDArray[np.bool_]) -> NDArray[np.int32]:
    """Labels from 1 for the large enough groups of spaxels that touch, be it by a corner."""
    labels = ndimage.label(lit, np.ones((3, 3)))[0]
    large = np.bincount(labels.ravel()) >= _LEAST_AREA
    large[0] = False
    return (np.cumsum(large) * large).astype(np.int32)[labels]

"""The stated FSF against the cube's own stars and brightest lines.

Nothing on the sky is narrower than the FSF, so a few narrow objects prove it too wide. Any one object may be
resolved, so it is only too narrow if even the most compact of many are wide.
"""

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from pydantic import Field
from scipy import ndimage

from muse_empbh.cube.fsf import reference_fwhm
from muse_empbh.cube.model import Cube
from muse_empbh.parameters import Parameters
from muse_empbh.stages.flags import LineFlag
from muse_empbh.stages.line_table import fsf_spaxels, measured, peak_voxels
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Check, Continuum, Summary

Array = NDArray[np.float64]

_STAR_SNR = 30
"""An object's width is good to about 5 % if its brightest spaxel has this S/N in white light."""
_MOST_STARS = 100
"""Only this many of the brightest objects are measured, which bounds the time."""
_REACH = 25
"""An object is measured within this many spaxels, which is twice the widest usual FSF."""
_LEAST_AREA = 3
"""An object needs this many spaxels above half its peak, or it is a hot pixel or too coarsely sampled."""
_STAR_ERROR = 0.07
"""A width from counting spaxels has this relative error, which is a spaxel or two in a star's ten."""
_LINE_SCORE, _FEWEST_LINES = 6.0, 6
"""The size of a line is used from this score up. That many lines are used in any case, since a wrong FSF
lowers every score."""
_SIGNIFICANCE = 2
"""A width must differ from the FSF's by this many standard errors."""
_COMPACT_SHARE = 0.2
"""The FSF is too wide if this share of the objects is narrower, and too narrow if all but this share is
wider."""
_FEWEST_NARROW, _FEWEST_WIDE = 2, 5
"""A warning needs this many objects that are too narrow, unless there are no others, or that many that are
too wide. It takes more of those, since any galaxy is wide."""


class FsfParameters(Parameters):
    """Parameters of the check of the FSF."""

    tolerance: float = Field(
        1.4, gt=1, description="Warn when the objects differ from the FSF by this factor in width."
    )


@in_phase(Phase.ANNOTATE)
def check_fsf(
    source: Cube, lines: Table, continuum: Continuum | None = None, params: FsfParameters = FsfParameters()
) -> Check:
    """Warn if the cube's compact objects are much narrower or wider than its stated FSF.

    Parameters
    ----------
    source : Cube
        Only its FSF is read.
    lines : Table
        The sizes of the bright ones are used, if they were measured.
    continuum : Continuum, optional
        Its white-light image gives the sizes of the stars and galaxies.
    params : FsfParameters, optional
        The stage's parameters.

    Returns
    -------
    Check
        With a warning in ``notes`` if they disagree.

    Examples
    --------
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> from muse_empbh.simulate import simulate
    >>> cube = simulate((400, 48, 48), emitters=12, min_snr=9).cube
    >>> made = run_stages(cube, load_recipe(), until="measure")
    >>> check_fsf(made["source"], made["lines"], made["continuum"]).notes
    ()
    """
    ratio, error = np.hstack(
        [_of_lines(source, lines), *([_of_stars(source, continuum)] if continuum else [])]
    )
    summary: Summary = {"objects": len(ratio)}
    if not len(ratio):
        return Check(summary)
    narrow = (ratio + _SIGNIFICANCE * error) * params.tolerance < 1
    wide = ratio - _SIGNIFICANCE * error > params.tolerance
    compact = float(np.quantile(ratio, _COMPACT_SHARE))
    summary["compact_over_fsf"] = round(compact, 2)
    too_wide = narrow.sum() >= max(min(_FEWEST_NARROW, len(ratio)), _COMPACT_SHARE * len(ratio))
    too_narrow = wide.sum() >= _FEWEST_WIDE and compact > params.tolerance
    if not (too_wide or too_narrow):
        return Check(summary)
    stated = float(np.median(source.fsf.fwhm))
    note = (
        f"The FSF looks too {'wide' if too_wide else 'narrow'}, which loses lines: it is {stated:.2f}″ "
        f"({source.fsf.origin}), but the most compact stars and lines are "
        f"{'at most' if too_wide else 'about'} {compact * stated:.2f}″ wide. "
        f"Pass --fwhm in arcseconds, not pixels. Try --fwhm {compact * reference_fwhm(source):.2f}"
    )
    ignore_header = (
        ", with --set load.header_fsf=false." if source.fsf.origin.startswith("the header") else "."
    )
    return Check(summary, (note + ignore_header,))


def _of_lines(cube: Cube, lines: Table) -> Array:
    """(2, objects): the size of the strongest line at each place over the FSF's, and its error."""
    z, y, x = peak_voxels(lines)
    fsf = fsf_spaxels(cube, z, y, x)
    sizes = (
        np.array([measured(lines, name, np.nan) for name in ("SIZE", "SIZE_ERR")]) / cube.pixel_scale / fsf
    )
    unsure = measured(lines, "FLAGS", 0).astype(int) & (LineFlag.SKY_LINE | LineFlag.BLENDED)
    rows: list[int] = []
    for row in np.flatnonzero(np.isfinite(sizes[0]) & (unsure == 0)):
        most = _MOST_STARS if lines["SCORE"][row] >= _LINE_SCORE else _FEWEST_LINES
        # The knots of one wide cloud are one object, so a place is as large as its line.
        apart = fsf[row] * max(sizes[0, row], 1)
        if len(rows) < most and np.all(np.hypot(x[rows] - x[row], y[rows] - y[row]) > apart):
            rows.append(int(row))
    return sizes[:, rows]


def _of_stars(cube: Cube, continuum: Continuum) -> Array:
    """The width of each white-light peak over the FSF's, and its error, from the area above half of it."""
    valid = continuum.white_weight > 0
    image = np.where(valid, continuum.white - np.median(continuum.white[valid]), 0)
    peaked = image == ndimage.maximum_filter(image, 2 * _LEAST_AREA + 1)
    y, x = np.nonzero(peaked & (image * np.sqrt(continuum.white_weight) > _STAR_SNR))
    padded, inside = np.pad(image, _REACH), np.pad(ndimage.binary_erosion(valid), _REACH)
    ratios = []
    for row in np.argsort(-image[y, x], kind="stable")[:_MOST_STARS]:
        box = np.s_[y[row] : y[row] + 2 * _REACH + 1, x[row] : x[row] + 2 * _REACH + 1]
        peak = padded[box][_REACH, _REACH]
        labels = ndimage.label(padded[box] > peak / 2)[0]
        core = labels == labels[_REACH, _REACH]
        if core.sum() >= _LEAST_AREA and inside[box][core].all() and padded[box][core].max() == peak:
            fsf = np.median(cube.fsf.fwhm[cube.fsf.field_at(y[row], x[row])]) / cube.pixel_scale
            ratios.append(2 * np.sqrt(core.sum() / np.pi) / fsf)
    return np.outer([1, _STAR_ERROR], ratios)

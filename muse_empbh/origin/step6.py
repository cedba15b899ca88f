"""empBH in the place of ORIGIN's step 6."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from astropy.table import Table

from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.fdr import exact_level
from muse_empbh.origin.products import LiveProducts
from muse_empbh.origin.run import BRANCHES, count_above
from muse_empbh.origin.validation import CrossValidation, apply_rules

__all__ = ["replace_step6"]


def replace_step6(origin: Any, alpha: float = 0.2) -> float:
    """Set the thresholds of a live ORIGIN run by empBH, and return that of the faint branch.

    Step 7 needs more of step 6 than a number, so this also stores on ``origin`` the bright branch's
    threshold and the tables ``Pval`` and ``Pval_comp``. The ``purity`` column of Cat1 is then one minus
    empBH's q-value. The background is ORIGIN's ``segmap_purity``: if there is none yet, ORIGIN's step 6
    runs first to make it, and everything else that it sets is replaced.

    Parameters
    ----------
    origin : muse_origin.ORIGIN
        At step 5 or later. It is changed in place.
    alpha : float
        The target false discovery rate of each branch.

    Returns
    -------
    float
        The threshold to hand to step 7.

    Examples
    --------
    >>> threshold = replace_step6(orig, alpha=0.2)  # doctest: +SKIP
    >>> orig.segmap_cont.write("segmap.fits")  # doctest: +SKIP
    >>> orig.step07_detection(threshold=threshold, segmap="segmap.fits")  # doctest: +SKIP
    """
    step = getattr(origin, "steps", {}).get("compute_purity_threshold")
    if step is None:
        raise InputError("replace_step6 needs a live ORIGIN object. For a folder or arrays, use crossval.")
    if origin.cube_local_max is None:
        raise InputError("The run has no cube_local_max. Run ORIGIN's steps 1 to 5 first.")
    purity = float(1 - exact_level(alpha))
    if step.segmap_purity is None:
        step(purity=purity)
    results = {branch: apply_rules(LiveProducts(origin), alpha, "empbh", branch) for branch in BRANCHES}
    for branch, result in results.items():
        names = BRANCHES[branch]
        setattr(step, names.pval, _purity_table(result))
        origin.param[names.threshold] = result.threshold
        origin.param[names.purity] = purity
        if not result.empbh.count:
            warnings.warn(_empty_list_advice(result), MuseEmpbhWarning, stacklevel=2)
    step.status = type(step.status).RUN  # or write() would not save the tables
    return results["faint"].threshold


def _purity_table(result: CrossValidation) -> Table:
    """A Pval table with a grid point at each strong maximum, so that step 7 has nothing to interpolate."""
    scores = result.run.maxima.score
    levels, rows = np.unique(scores, return_index=True)
    top = slice(-max(50, 2 * result.empbh.count), None)
    grid = np.nextafter(levels[top], -np.inf, dtype=scores.dtype).astype(float)
    maxima, minima = count_above(result.run, grid)
    purity = 1 - result.empbh.qvalues[rows[top]]
    return Table([grid, purity, minima.astype(int), maxima], names=("Tval_r", "Pval_r", "Det_m", "Det_M"))


def _empty_list_advice(result: CrossValidation) -> str:
    names = BRANCHES[result.run.branch]
    just_one = float(np.unique(result.run.maxima.score)[-2:].mean())
    return (
        f"empBH keeps nothing on the {result.run.branch} branch, and step 7 of ORIGIN 3.2 fails on an empty "
        f"list. To run it, pass {names.threshold}={just_one!r}, which lets one maximum through, and then "
        f"drop the rows of Cat1 with comp == {names.comp}."
    )

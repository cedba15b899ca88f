"""empBH and the N1/N0 rule on ORIGIN's own extrema, beside what ORIGIN made of them."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.fdr import empbh, exact_level, origin_rule
from muse_empbh.origin._rules import AppliedRules
from muse_empbh.origin.products import LiveProducts, SavedProducts
from muse_empbh.origin.run import BRANCHES, Products, read_run, recount_pval

__all__ = ["CrossValidation", "crossval", "crossval_arrays"]

_DEFAULT_ALPHA = 0.2


class CrossValidation(AppliedRules):
    """Both rules on one branch of an ORIGIN run, beside what ORIGIN made of it.

    Attributes
    ----------
    summary : dict
        The sample sizes, both ratios, and the count and threshold of each rule and of the run.
    rows : Table
        The maxima that either rule or the run kept, with the cause of each difference.
    pval : Table or None
        ORIGIN's ``Pval`` table, with our counts beside its own.
    threshold : float
        For ``step07_detection``: ``cube_local_max > threshold`` is the chosen rule's list.
    empbh, origin_rule : Discoveries
        The outcome of each rule, in the order of ``run.maxima``.
    branches : dict
        All of the above for each branch, under ``"faint"`` and ``"bright"``.
    comparison : Comparison or None
        With ``result``: our own search as A, beside ORIGIN's catalogue as B.
    """

    def write(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save the usual catalogue, the tables and ``crossval.html``. It needs a run read from disk."""
        from muse_empbh.catalogue.result import result_folder
        from muse_empbh.origin.files import CROSSVAL_FILES, write_crossval

        with result_folder(folder, overwrite, also=CROSSVAL_FILES) as new:
            write_crossval(self, new)

    def __repr__(self) -> str:
        return (
            f"<CrossValidation of the {self.run.branch} branch at alpha = {self.alpha:g}: "
            f"empBH keeps {self.empbh.count}, the N1/N0 rule {self.origin_rule.count}>"
        )


def crossval(
    origin: Any,
    alpha: float | None = None,
    *,
    method: str = "empbh",
    branch: str = "faint",
    result: Any = None,
    cube: Any = None,
) -> CrossValidation:
    """Apply empBH and the N1/N0 rule to both branches of an ORIGIN run, which is left as it is.

    Parameters
    ----------
    origin : path or muse_origin.ORIGIN
        A saved run's folder, or a live object, at step 5 or later.
    alpha : float, optional
        The target false discovery rate. By default 1 − the run's purity, or 0.2 if it has none yet.
    method : {"empbh", "origin"}
        The rule that sets ``threshold`` and fills the catalogue.
    branch : {"faint", "bright"}
        The one that ``threshold``, ``rows`` and the catalogue are about: the extrema of the matched filter,
        or those of the standardised cube. Both are in ``branches``.
    result : Result or path, optional
        What `detect` found in the same cube. It is compared with ORIGIN's catalogue.
    cube : path, mpdaf.obj.Cube or muse_empbh.cube.Cube, optional
        The cube of ``result``, if its file has moved.

    Returns
    -------
    CrossValidation

    Examples
    --------
    >>> check = crossval("origin-run", alpha=0.2)  # doctest: +SKIP
    >>> check.summary["empbh_count"], check.summary["run_count"]  # doctest: +SKIP
    >>> check.rows["CAUSE", "EXPLANATION"]  # doctest: +SKIP
    """
    is_path = isinstance(origin, str | os.PathLike)
    products = SavedProducts(Path(origin).expanduser()) if is_path else LiveProducts(origin)
    found = _with_other_branch(apply_rules(products, alpha, method, branch), products, alpha)
    if result is not None:
        found = _with_search(found, products, result, cube)
    for note in found.notes:
        warnings.warn(note, MuseEmpbhWarning, stacklevel=2)
    return found


def _with_other_branch(found: CrossValidation, products: Products, alpha: float | None) -> CrossValidation:
    (name,) = BRANCHES.keys() - {found.run.branch}
    try:
        if products.blocks(BRANCHES[name].maxima) is None:
            return found
        other = apply_rules(products, alpha, found.method, name)
    except InputError as error:
        return replace(found, notes=(*found.notes, f"The {name} branch was not tested: {error}"))
    notes = [f"On the {name} branch: {note}" for note in other.notes if note not in found.notes]
    return replace(found, other=other, notes=(*found.notes, *notes))


def _with_search(found: CrossValidation, products: Products, result: Any, cube: Any) -> CrossValidation:
    from muse_empbh.compare import compare
    from muse_empbh.pipeline import Result, read_result

    if found.run.listed is None:
        raise InputError(
            "The run has no Cat1 to compare --result with. Run ORIGIN's step 7, or leave it out."
        )
    ours = result if isinstance(result, Result) else read_result(result)
    theirs = products.folder or products.table("Cat3_lines") or products.table("Cat1")
    # The doubts of the search and of the comparison belong on the page too.
    with warnings.catch_warnings(record=True, action="always", category=MuseEmpbhWarning) as doubts:
        comparison = compare(ours, theirs, cube=cube)
    comparison = replace(
        comparison, a=replace(comparison.a, name=ours.grid.name if ours is result else str(result))
    )
    notes = [f"Our search: {note}" for note in ours.notes] + [str(doubt.message) for doubt in doubts]
    return replace(found, comparison=comparison, notes=(*found.notes, *notes))


def crossval_arrays(
    local_max: ArrayLike,
    local_min: ArrayLike,
    segmap: ArrayLike | None = None,
    alpha: float = _DEFAULT_ALPHA,
    *,
    method: str = "empbh",
) -> CrossValidation:
    """`crossval` on plain arrays in ORIGIN's conventions.

    Parameters
    ----------
    local_max, local_min : array_like
        (nz, ny, nx), zero except at the extrema. The minima are already negated.
    segmap : array_like, optional
        (ny, nx), zero where the minima form the null sample. By default, they do everywhere.
    alpha, method
        As for `crossval`.

    Returns
    -------
    CrossValidation

    Examples
    --------
    >>> local_max, local_min = np.zeros((2, 100, 4, 4))
    >>> local_max[:, 0, 0], local_min[:, 1, 1] = np.random.default_rng(0).uniform(1, 4, (2, 100))
    >>> local_max[:10, 2, 2] = 9
    >>> threshold = crossval_arrays(local_max, local_min, alpha=0.15).threshold
    >>> int((local_max > threshold).sum()) >= 10
    True
    """
    if segmap is None:
        segmap = np.zeros(np.shape(getattr(local_max, "_data", local_max))[1:], np.int32)
    arrays = SimpleNamespace(cube_local_max=local_max, cube_local_min=local_min, segmap_purity=segmap)
    return crossval(arrays, alpha, method=method)


def apply_rules(products: Products, alpha: float | None, method: str, branch: str) -> CrossValidation:
    """`crossval`, with its notes left for the caller to show."""
    if method not in ("empbh", "origin"):
        raise InputError(f"There is no method {method!r}. Choose 'empbh' or 'origin'.")
    level = None if alpha is None else exact_level(alpha)
    run = read_run(products, branch)
    notes = list(run.notes)
    if level is None:
        level = run.alpha
    if level is None:
        level = exact_level(_DEFAULT_ALPHA)
        notes.append(f"The run states no purity between 0 and 1, so alpha is {_DEFAULT_ALPHA}.")
    recount = recount_pval(run)
    if recount is not None and not recount["AGREES"].all():
        notes.append("The extrema do not give the run's Pval table: a step was probably run again after it.")
    test, null = run.maxima.score, run.minima.score
    by_ratio = origin_rule(test, null, level, *run.volumes)
    return CrossValidation(run, empbh(test, null, level), by_ratio, method, tuple(notes))

"""From a cube and a table to an `Extraction`, in one call."""

import contextlib
import os
import time
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

from muse_empbh._options import EXTRACT_OPTIONS, Run, with_options
from muse_empbh._text import fits_text
from muse_empbh.catalogue.columns import KEYWORDS
from muse_empbh.cube import digest
from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.extract._result import EXTRACTION_FILES, Extraction, assemble, write_extraction
from muse_empbh.extract._search import Search, new_search, records_before_test
from muse_empbh.extract._stack import stack_targets
from muse_empbh.extract._table import TargetColumns, open_objects, positions_of
from muse_empbh.extract._targets import KNOWN, Catalogue, measure_targets
from muse_empbh.output import PathLike, output_folder
from muse_empbh.pipeline import Result, load_recipe, read_result, reopen
from muse_empbh.pipeline.detection import resolve_options
from muse_empbh.pipeline.provenance import Record, provenance_table
from muse_empbh.pipeline.reselection import recipe_of
from muse_empbh.pipeline.runner import Progress
from muse_empbh.stages.rest_lines import LIGHT_SPEED

_READS = ("source", "variance", "continuum", "background", "noise", "extrema")
_OURS = {"SOURCE_SCORE", "QVALUE", "P_REAL"}
"""A table with these columns comes from a search by this program."""


@with_options(EXTRACT_OPTIONS)
def extract(
    cube: Any,
    targets: Any,
    alpha: float | None = None,
    *,
    result: Result | PathLike | None = None,
    stack: bool = False,
    columns: TargetColumns | None = None,
    run: Run,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Extraction:
    """Measure the spectrum and the lines of every row of a catalogue, and test each for emission.

    Parameters
    ----------
    cube : path, mpdaf.obj.Cube or muse_empbh.cube.Cube
        It is only read. With ``result`` it may be None, for the cube of that run.
    targets : path, Table or SkyCoord
        With RA and Dec, or ``X_PIX`` and ``Y_PIX``. Some or all rows may have a redshift and its error.
    alpha : float, optional
        The target false discovery rate of ``DETECTED``. By default that of the result or the recipe.
    result : Result or path, optional
        A finished search of this cube. It gives the recipe, saves searching again, and its sources are
        matched to the targets.
    stack : bool
        Whether to stack the targets whose redshifts are known.
    columns : TargetColumns, optional
        The table's columns, if they do not have the usual names.
    {run}
    output : path, optional
        A folder for ``targets.fits``. It is checked before the work starts.
    overwrite : bool
        Whether an earlier ``targets.fits`` there may be replaced.
    progress : callable, optional
        Called with the name of each step as it starts.

    Returns
    -------
    Extraction

    Warns
    -----
    MuseEmpbhWarning
        For each of its ``notes``.

    Examples
    --------
    >>> from astropy.table import Table
    >>> from muse_empbh.cube import example_path
    >>> table = Table({"X_PIX": [20.0, 99.0], "Y_PIX": [20.0, 20.0], "Z": [0.0858, 0.5]})
    >>> found = extract(example_path("abell478"), table, fwhm=1.0)
    >>> found.targets["DETECTED"].tolist(), found.targets["OFF_FIELD"].tolist()
    ([True, False], [False, True])
    """
    progress, columns = progress or (lambda _: None), columns or TargetColumns()
    recipe, resources = resolve_options(**run)
    if result is not None:
        result = result if isinstance(result, Result) else read_result(result)
        if recipe.to_toml() not in (load_recipe().to_toml(), result.recipe):
            raise InputError("--result gives the recipe. Leave out --recipe, and the options that change it.")
    if result is not None and result.recipe:
        recipe = recipe_of(result)
    if not any("scores" in step.stage.makes for step in recipe.steps):
        raise InputError(
            "extract needs the flux cube and a search for compact lines, which this recipe does not make. "
            "Use the default recipe."
        )
    usual = recipe["select"].params.alpha if result is None else result.header["ALPHA"]
    alpha = load_recipe(alpha=usual if alpha is None else alpha)["select"].params.alpha
    with warnings.catch_warnings(record=True, action="always", category=MuseEmpbhWarning) as doubts:
        catalogue, about = _read_catalogue(targets, columns)
    if stack and not catalogue.known.any():
        raise InputError(
            f"--stack needs redshifts that are known to {KNOWN * LIGHT_SPEED:.0f} km/s, and the table has "
            "none. Name their column with --redshift-column, or leave out --stack."
        )
    notes = [str(doubt.message) for doubt in doubts]
    if set(catalogue.table.colnames) >= _OURS:
        notes.append(
            "The table seems to come from a search. If that was of this cube, its rows were chosen by the "
            "same noise that is tested here, so the FDR does not hold, and DETECTED and QVALUE mean "
            "nothing. The spectra are sound. For a valid test, take the targets from other data."
        )

    inputs = [*recipe.files, *(Path(each).expanduser() for each in (cube, targets) if _is_path(each))]
    with contextlib.ExitStack() as files:
        if output is not None:
            folder = files.enter_context(
                output_folder(output, overwrite, names=EXTRACTION_FILES, inputs=inputs)
            )
        if result is None:
            search, records, fingerprint = new_search(cube, recipe, resources, progress)
        else:
            progress("read the cube")
            search = Search.of(result, reopen(result, cube, resources), resources)
            records, fingerprint = records_before_test(result), result.header["DIGEST"]
        start, stacks = time.perf_counter(), None
        found = measure_targets(search, catalogue, alpha, result, progress)
        if stack:
            progress("stack")
            stacks = stack_targets(search, found, catalogue.redshift)
        own = Record(
            stage="extract",
            function="muse_empbh.extract:extract",
            parameters={"alpha": alpha, "stack": stack, **asdict(columns)},
            reads=[name for name in _READS if name in search.products],
            makes=("targets", "fluxes", "spectra"),
            counts=about | found.counts,
            notes=notes + found.notes,
            seconds=time.perf_counter() - start,
        )
        provenance = provenance_table([*records, own], search.cube.name, fingerprint)
        extraction = assemble(found, stacks, provenance, result.recipe if result else recipe.to_toml())
        if "SPECSYS" in search.cube.header:
            extraction.header["SPECSYS"] = fits_text(search.cube.header["SPECSYS"]), KEYWORDS["SPECSYS"]
        if output is not None:
            progress("write")
            write_extraction(extraction, folder)
    for note in extraction.notes:
        warnings.warn(note, MuseEmpbhWarning, stacklevel=3)
    return extraction


def _read_catalogue(source: Any, columns: TargetColumns) -> tuple[Catalogue, dict[str, Any]]:
    """The catalogue, and what the provenance says of it."""
    objects = open_objects(source, columns.hdu)
    positions, rows = positions_of(objects, columns.ra, columns.dec), len(objects.table)
    redshift, error, used = objects.redshifts(rows, columns.redshift, columns.redshift_error)
    about: dict[str, Any] = {"table": objects.name, "redshift_columns": used}
    if _is_path(source):
        about["digest"] = digest(source)
    return Catalogue(objects.table, positions, redshift, error / (1 + redshift)), about


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)

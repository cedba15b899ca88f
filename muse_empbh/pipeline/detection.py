"""From a cube to a result, in one call."""

import contextlib
import os
import threading
import time
import warnings
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any

from muse_empbh._options import Run, with_options
from muse_empbh.catalogue.result import result_folder
from muse_empbh.cube import digest
from muse_empbh.errors import MuseEmpbhWarning
from muse_empbh.output import PathLike, written_by_us
from muse_empbh.pipeline._result import Result, write_files
from muse_empbh.pipeline.assembly import assemble
from muse_empbh.pipeline.limits import fit_in_memory, make_resources
from muse_empbh.pipeline.provenance import Record
from muse_empbh.pipeline.recipes import Recipe, load_recipe
from muse_empbh.pipeline.runner import Products, Progress, load_source, run_steps
from muse_empbh.resources import Resources

__all__ = ["detect", "run_recipe"]


@with_options()
def detect(
    cube: Any,
    alpha: float | None = None,
    *,
    run: Run,
    output: PathLike | None = None,
    overwrite: bool = False,
    report: bool = True,
    progress: Progress | None = None,
) -> Result:
    """Find the emission lines of a cube, at a stated false discovery rate.

    Parameters
    ----------
    cube : path, mpdaf.obj.Cube or muse_empbh.cube.Cube
        It is only read.
    alpha : float, optional
        The target false discovery rate. By default the recipe's, which is 0.2 in those that ship.
    {run}
    output : path, optional
        A folder for the result. Unlike with `Result.write`, it is checked before the work starts.
    overwrite, report : bool
        With ``output``: whether an earlier result may be replaced, and whether to write ``report.html``.
    progress : callable, optional
        Called with the name of each stage as it starts.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        On bad input, with the cause and the remedy.

    Warns
    -----
    MuseEmpbhWarning
        For each of the result's ``notes``.

    Notes
    -----
    In place of a file, an option takes the object: an array, an mpdaf ``Image``, ``Cube`` or ``Catalog``, a
    ``Table`` or a ``SkyCoord``. A wavelength, an angle or a velocity may be a ``Quantity``. ``recipe`` may
    be a `Recipe` or a dict, ``set`` a mapping such as ``{"select.candidates": 200}``, and ``max_memory`` a
    number of bytes.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> result = detect(example_path("abell478"), alpha=0.2, fwhm=1.0)
    >>> galaxy = result.sources[0]
    >>> print(f"z = {galaxy['Z']:.3f}, {galaxy['Z_STATUS']}")
    z = 0.086, secure
    """
    resolved, resources = resolve_options(alpha=alpha, **run)
    inputs = [*resolved.files, *filter(None, [_path(cube), _users_own(run["recipe"])])]
    with contextlib.ExitStack() as stack:
        if output is not None:
            folder = stack.enter_context(result_folder(output, overwrite, inputs))
        result = run_recipe(cube, resolved, resources, progress)
        if output is not None:
            if progress:
                progress("write")
            write_files(result, folder, report, resources)
    for note in result.notes:
        warnings.warn(note, MuseEmpbhWarning, stacklevel=3)
    return result


def resolve_options(
    threads: int | None, max_memory: int | str | None, **run: Any
) -> tuple[Recipe, Resources]:
    """The options of a run, checked: what to do, and with how much of the machine."""
    resources = make_resources(threads, max_memory)
    return load_recipe(**run), resources


def run_recipe(
    cube: Any, recipe: Recipe, resources: Resources = Resources(), progress: Progress | None = None
) -> Result:
    """`detect` with its options resolved. The notes are left in the result, and raise no warning.

    Parameters
    ----------
    cube : path, mpdaf.obj.Cube or muse_empbh.cube.Cube
        It is only read.
    recipe : Recipe
        From `load_recipe`.
    resources : Resources, optional
        The threads and memory to use. They never change the result.
    progress : callable, optional
        Called with the name of each step as it starts.

    Returns
    -------
    Result

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> print(run_recipe(example_path("abell478"), load_recipe()).notes[0])  # doctest: +ELLIPSIS
    No FSF model was read from the header. ...
    """
    products, loading, fingerprint, resources = start_run(cube, recipe, resources, progress)
    records = run_steps(recipe.steps, products, resources, progress)
    loading = replace(loading, counts={**loading.counts, "digest": fingerprint.result()})
    result = assemble(products, [loading, *records], recipe.to_toml(), _path(cube), fingerprint.result())
    return result if result.input_path else replace(result, given_cube=cube)


def start_run(
    cube: Any, recipe: Recipe, resources: Resources, progress: Progress | None
) -> tuple[Products, Record, Future[str], Resources]:
    """Load a cube. Return the first products, their record, its future digest, and resources that fit."""
    if progress:
        progress("load")
    start = time.perf_counter()
    source, path = load_source(cube, recipe), _path(cube)
    resources = fit_in_memory(source, resources)
    fingerprint = _start_digest(path or source, resources)
    counts: dict[str, object] = {
        "input": source.name,
        "shape": source.shape,
        "fsf": source.fsf.origin,
        "flux_unit": source.flux_unit,
    }
    # The exposures' own stage records them, without reading them whole.
    if files := [file for file, parameter in recipe.files.items() if parameter != "exposures.files"]:
        counts["digests"] = {str(file): digest(file) for file in files}
    parameters, seconds = recipe.load.model_dump(mode="json"), time.perf_counter() - start
    function, makes = "muse_empbh.cube:load_cube", ("source", "cube")
    notes = recipe.notes + source.notes
    loading = Record("load", function, parameters, [source.name], makes, counts, notes, seconds)
    return {"source": source, "cube": source, "recipe": recipe}, loading, fingerprint, resources


def _start_digest(source: Any, resources: Resources) -> Future[str]:
    """Beside the stages if threads allow: a processor is idle while their kernels load."""
    future: Future[str] = Future()

    def compute() -> None:
        try:
            future.set_result(digest(source))
        except Exception as error:
            future.set_exception(error)

    if resources.threads == 1:
        compute()
    else:  # a daemon, so that Ctrl-C does not wait for it
        threading.Thread(target=compute, daemon=True).start()
    return future


def _path(cube: Any) -> Path | None:
    return Path(cube).expanduser().absolute() if isinstance(cube, str | os.PathLike) else None


def _users_own(recipe: PathLike | Recipe) -> Path | None:
    """The recipe file, unless it is the ``recipe.toml`` of an earlier result, which may be replaced."""
    path = _path(recipe)
    return path if path and path.is_file() and not written_by_us(path) else None

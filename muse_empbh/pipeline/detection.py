"""From a cube to a result, in one call."""

import contextlib
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from muse_empbh._options import Run, with_options
from muse_empbh.catalogue.result import result_folder
from muse_empbh.errors import MuseEmpbhWarning
from muse_empbh.output import PathLike, written_by_us
from muse_empbh.pipeline._loading import path_of, start_run
from muse_empbh.pipeline._result import Result, write_files
from muse_empbh.pipeline.assembly import assemble
from muse_empbh.pipeline.limits import make_resources
from muse_empbh.pipeline.recipes import Recipe, load_recipe
from muse_empbh.pipeline.runner import Progress, run_steps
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
    be a `Recipe` or a dict, ``set`` a mapping such as ``{"select.candidates": 200}``, ``stage`` a function,
    and ``max_memory`` a number of bytes.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> result = detect(example_path("abell478"), alpha=0.2, fwhm=1.0)
    >>> galaxy = result.sources[0]
    >>> print(f"z = {galaxy['Z']:.3f}, {galaxy['Z_STATUS']}")
    z = 0.086, secure
    """
    resolved, resources = resolve_options(alpha=alpha, **run)
    inputs = [*resolved.files, *filter(None, [path_of(cube), _users_own(run["recipe"])])]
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
    started = start_run(cube, recipe, resources, progress)
    records = run_steps(recipe.steps, started.products, started.resources, progress)
    loading = started.record.result()
    digest = loading.counts["digest"]
    result = assemble(started.products, [loading, *records], recipe.to_toml(), started.path, digest)
    return result if path_of(cube) else replace(result, given_cube=cube)


def _users_own(recipe: PathLike | Recipe) -> Path | None:
    """The recipe file, unless it is the ``recipe.toml`` of an earlier result, which may be replaced."""
    path = path_of(recipe)
    return path if path and path.is_file() and not written_by_us(path) else None

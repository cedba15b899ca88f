"""The start of a run: load the cube, try the plug-ins, and put on record what was read."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from muse_empbh.catalogue.stamp import stamp
from muse_empbh.cube import Cube, digest
from muse_empbh.cube.checksums import checksum_notes
from muse_empbh.cube.mpdaf_files import CHANGED, whole_file
from muse_empbh.errors import InputError
from muse_empbh.pipeline._signs import vet_plugins
from muse_empbh.pipeline.limits import fit_in_memory
from muse_empbh.pipeline.provenance import Record
from muse_empbh.pipeline.recipes import Recipe
from muse_empbh.pipeline.runner import Products, Progress, load_source
from muse_empbh.resources import Resources


class Started(NamedTuple):
    """A run whose stages are still to come."""

    products: Products
    resources: Resources
    """They fit the memory that the run may use."""
    path: Path | None
    """The file that holds the cube, if one does."""
    record: Future[Record]
    """That of loading. It waits for the files' digests and checksums, and ``digest`` is among its counts."""


def start_run(cube: Any, recipe: Recipe, resources: Resources, progress: Progress | None) -> Started:
    """Load a cube, and refuse a plug-in that would void the FDR."""
    progress = progress or (lambda _: None)
    progress("load")
    start = time.perf_counter()
    source, path = load_source(cube, recipe), path_of(cube)
    resources = fit_in_memory(source, resources)
    if file := whole_file(cube):
        path = path_of(file) if _holds(file, source, recipe) else None
        source = source if path else replace(source, name=f"{source.name} {CHANGED}")
    if any(step.stage.foreign for step in recipe.steps):
        progress("try the plug-ins")
    doubts = vet_plugins(source, recipe, resources)

    counts: dict[str, object] = {
        "input": source.name,
        "shape": source.shape,
        "instrument": source.instrument,
        "fsf": source.fsf.origin,
        "flux_unit": source.flux_unit,
        **{key.lower(): value for key, (value, _) in stamp().items()},
    }
    if source.sky_offset is not None:
        counts["sky_offset"] = list(source.sky_offset)
    if recipe.allow_asymmetric:
        counts["allow_asymmetric"] = True
    if doubts:
        counts["asymmetric"] = list(doubts)
    parameters, seconds = recipe.load.model_dump(mode="json"), time.perf_counter() - start
    function, makes = "muse_empbh.cube:load_cube", ("source", "cube")
    notes = (*recipe.notes, *source.notes, *doubts.values())
    loading = Record("load", function, parameters, [source.name], makes, counts, notes, seconds)
    record = _aside(lambda: _with_files(loading, path or source, recipe), resources)
    return Started({"source": source, "cube": source, "recipe": recipe}, resources, path, record)


def path_of(cube: Any) -> Path | None:
    """The absolute path, if a path was given."""
    return Path(cube).expanduser().absolute() if isinstance(cube, str | os.PathLike) else None


def input_digests(recipe: Recipe) -> dict[str, str]:
    """Those of the recipe's files. The exposures' own stage records them, without reading them whole."""
    return {str(file): digest(file) for file, key in recipe.files.items() if key != "exposures.files"}


def _holds(file: str, source: Cube, recipe: Recipe) -> bool:
    """Whether loading a file gives the very cube that was given in memory."""
    try:
        stored = load_source(file, recipe)
    except InputError:
        return False
    corners = [0, source.shape[2]], [0, source.shape[1]]
    sky = [np.array(each.wcs.pixel_to_world_values(*corners) if each.wcs else 0) for each in (stored, source)]
    return (
        np.allclose(sky[0], sky[1], rtol=0, atol=1e-9)
        and np.array_equal(stored.fsf.fwhm, source.fsf.fwhm)
        and digest(stored) == digest(source)
    )


def _with_files(loading: Record, cube: Path | Cube, recipe: Recipe) -> Record:
    counts = dict(loading.counts)
    if digests := input_digests(recipe):
        counts["digests"] = digests
    counts["digest"] = digest(cube)
    files = [str(cube), *digests] if isinstance(cube, Path) else [*digests]
    notes = [*loading.notes, *(note for file in files for note in checksum_notes(file))]
    if recipe.repeats and (changed := _changed(recipe.repeats, str(counts["digest"]), digests)):
        notes.append(
            f"This is not a repeat of the run whose recipe it uses, since {' and '.join(changed)} "
            f"{'differs' if len(changed) == 1 else 'differ'} from what that run read."
        )
    return replace(loading, counts=counts, notes=notes)


def _changed(earlier: Record, cube: str, files: dict[str, str]) -> list[str]:
    before = earlier.counts.get("digests", {})
    changed = [file for file, now in files.items() if before.get(file, now) != now]
    return changed if earlier.counts.get("digest", cube) == cube else ["the cube", *changed]


def _aside(work: Callable[[], Record], resources: Resources) -> Future[Record]:
    """Beside the stages if threads allow: a processor is idle while their kernels load."""
    future: Future[Record] = Future()

    def compute() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    if resources.threads == 1:
        compute()
    else:  # a daemon, so that Ctrl-C does not wait for it
        threading.Thread(target=compute, daemon=True).start()
    return future

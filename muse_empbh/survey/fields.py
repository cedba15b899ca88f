"""One field of a survey: its name, the task that searches it, and the little that the task sends back."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.catalogue.result import result_folder
from muse_empbh.catalogue.stamp import COMMAND, running
from muse_empbh.cube import digest
from muse_empbh.errors import InputError
from muse_empbh.pipeline import Recipe, Result, read_result, run_recipe
from muse_empbh.pipeline._loading import input_digests
from muse_empbh.pipeline._result import write_files
from muse_empbh.pipeline.provenance import records_of
from muse_empbh.pipeline.recipes import changed_plugins
from muse_empbh.pipeline.registry import REGISTERED, Stage
from muse_empbh.resources import Resources

__all__ = ["Footprint", "Outcome", "Task", "name_fields", "run_task"]


@dataclass(frozen=True)
class Task:
    """All that a worker is sent. The paths are absolute, and mean the same on every machine."""

    name: str
    cube: Path
    folder: Path
    recipe: str
    """As TOML."""
    resources: Resources
    overwrite: bool
    report: bool
    own_stages: dict[str, Stage] = field(default_factory=dict)
    """The user's own functions that the recipe names."""
    command: str = field(default_factory=lambda: COMMAND.get())


@dataclass(frozen=True, eq=False)
class Footprint:
    """Where a field has data."""

    wcs: Any
    shape: tuple[int, int]
    packed: NDArray[np.uint8]
    """One bit for each spaxel."""
    wavelengths: tuple[float, float]

    def covers(self, sky: Any, wavelength: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Whether each position, a SkyCoord, and wavelength falls on the field."""
        ny, nx = self.shape
        x, y = np.rint(self.wcs.world_to_pixel(sky))
        inside = (x >= 0) & (x < nx) & (y >= 0) & (y < ny)
        inside &= (wavelength >= self.wavelengths[0]) & (wavelength <= self.wavelengths[1])
        inside[inside] = np.unpackbits(self.packed)[(y[inside] * nx + x[inside]).astype(int)]
        return inside


@dataclass(frozen=True, eq=False)
class Outcome:
    """All that a worker sends back. A failed field has only its name, its cube and the reason."""

    name: str
    cube: Path
    status: str
    """``done``, ``skipped`` (finished by an earlier run) or ``failed``."""
    messages: tuple[str, ...]
    """The run's warnings, or why it failed."""
    lines: Table | None = None
    header: dict[str, Any] = field(default_factory=dict)
    footprint: Footprint | None = None
    sources: Table | None = None
    """Only if they were what was tested."""

    @classmethod
    def failure(cls, name: str, cube: Path, error: BaseException) -> Outcome:
        """The outcome of a field that ``error`` stopped."""
        reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return cls(name, cube, "failed", (reason,))


def name_fields(cubes: Iterable[str | os.PathLike[str]]) -> dict[str, Path]:
    """A folder name for each distinct cube: its file's stem, lengthened where two cubes share one."""
    distinct: dict[str, Path] = {}
    for cube in cubes:
        path = Path(os.path.abspath(os.path.expanduser(cube)))
        distinct.setdefault(os.path.realpath(path), path)
    paths = list(distinct.values())
    names = [_plain(re.sub(r"(?i)(\.(fits?|fts|fz|gz))+$", "", path.name)) for path in paths]
    for lengthen in (
        lambda name, path: f"{_plain(path.parent.name)}_{name}",
        lambda name, path: f"{name}_{xxhash.xxh32_hexdigest(os.fsencode(path))}",
    ):
        # Some file systems ignore letter case.
        uses = Counter(name.lower() for name in names)
        names = [lengthen(n, p) if uses[n.lower()] > 1 else n for n, p in zip(names, paths, strict=True)]
    return dict(zip(names, paths, strict=True))


def _plain(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9.+-]+", "_", text).strip("._")[:100] or "field"


def run_task(task: Task) -> Outcome:
    """Search a field, unless that is done. It is safe to repeat after a kill, and no error escapes it."""
    try:
        REGISTERED.update(task.own_stages)
        recipe = Recipe.from_toml(task.recipe)
        if earlier := _finished(task, recipe):
            return _outcome(task, "skipped", earlier)
        with (
            result_folder(task.folder, task.overwrite, [task.cube, *recipe.files]) as new,
            running(task.command),
        ):
            result = run_recipe(task.cube, recipe, task.resources)
            write_files(result, new, task.report, task.resources)
        return _outcome(task, "done", result)
    except Exception as error:
        return Outcome.failure(task.name, task.cube, error)


def _finished(task: Task, recipe: Recipe) -> Result | None:
    """The field's saved result, if it is intact and came from the same bytes, recipe and release."""
    if not (task.folder / "catalogue.fits").exists():
        return None
    digests = digest(task.cube), input_digests(recipe)
    try:
        result = read_result(task.folder)
    except InputError:
        problem = "is damaged."
    else:
        records = records_of(result.provenance)
        if (result.header["DIGEST"], records[0].counts.get("digests", {})) != digests:
            problem = "came from other input."
        elif changed := changed_plugins(recipe.steps, {record.stage: record.function for record in records}):
            problem = f"is out of date. {changed[0]}"
        elif result.recipe != recipe.to_toml():
            problem = "came from another recipe or release."
        else:
            return result
    if not task.overwrite:
        raise InputError(f"The result in {task.folder} {problem} Pass --overwrite to make it again.")
    return None


def _outcome(task: Task, status: str, result: Result) -> Outcome:
    grid, valid = result.grid, result.extrema.valid_channels > 0
    limits = float(grid.wavelength[0]), float(grid.wavelength[-1])
    footprint = None if grid.wcs is None else Footprint(grid.wcs, grid.shape[1:], np.packbits(valid), limits)
    header, sources = dict(result.header), result.sources if result.scope.per_source else None
    return Outcome(task.name, task.cube, status, result.notes, result.lines, header, footprint, sources)

"""One field of a survey: its name, the task that searches it, and the little that the task sends back."""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable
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
from muse_empbh.cube.model import Floats
from muse_empbh.errors import InputError
from muse_empbh.pipeline import Recipe, Result, read_result, run_recipe
from muse_empbh.pipeline._loading import input_digests
from muse_empbh.pipeline._result import write_files
from muse_empbh.pipeline.provenance import Record, records_of
from muse_empbh.pipeline.recipes import changed_plugins
from muse_empbh.pipeline.registry import REGISTERED, Stage
from muse_empbh.pipeline.runner import run_stages
from muse_empbh.resources import Resources
from muse_empbh.stages.depth import spaxel_weights

__all__ = ["Footprint", "Outcome", "Task", "name_fields", "run_task"]

_DEPTH_SMOOTHING = 2.0
"""Fields are compared by their depth over this many widths of the FSF, which holds most of a source."""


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
    job: Callable[[Task], Any] | None = None
    """Other work to do on the finished field, in place of the search."""


@dataclass(frozen=True, eq=False)
class Footprint:
    """Where a field has data."""

    wcs: Any
    shape: tuple[int, int]
    packed: NDArray[np.uint8]
    """One bit for each spaxel."""
    wavelengths: tuple[float, float]
    weight: Floats | None = None
    """How deep each spaxel is: the inverse variance of a point source's flux, but for a constant factor."""
    flux_unit: str = ""

    def values_at(self, sky: Any, image: np.ndarray) -> np.ndarray:
        """The values of an image of the field at some positions, which are a SkyCoord. Outside, 0."""
        ny, nx = self.shape
        x, y = np.rint(self.wcs.world_to_pixel(sky))
        inside = (x >= 0) & (x < nx) & (y >= 0) & (y < ny)
        values = np.zeros(inside.shape, image.dtype)
        values[inside] = image[y[inside].astype(int), x[inside].astype(int)]
        return values

    def covers(self, sky: Any, wavelength: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Whether each position, a SkyCoord, and wavelength falls on the field."""
        valid = np.unpackbits(self.packed, count=math.prod(self.shape)).reshape(self.shape) > 0
        return (
            self.values_at(sky, valid)
            & (wavelength >= self.wavelengths[0])
            & (wavelength <= self.wavelengths[1])
        )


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
    expected: Table | None = None
    """With ``sources``, their expected lines."""
    made: Any = None
    """What the task's ``job`` returned."""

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
    names = [_plain(stem_of(path)) for path in paths]
    for lengthen in (
        lambda name, path: f"{_plain(path.parent.name)}_{name}",
        lambda name, path: f"{name}_{xxhash.xxh32_hexdigest(os.fsencode(path))}",
    ):
        # Some file systems ignore letter case.
        uses = Counter(name.lower() for name in names)
        names = [lengthen(n, p) if uses[n.lower()] > 1 else n for n, p in zip(names, paths, strict=True)]
    return dict(zip(names, paths, strict=True))


def stem_of(cube: Path) -> str:
    """The name of its file, without ``.fits`` and the like."""
    return re.sub(r"(?i)(\.(fits?|fts|fz|gz))+$", "", cube.name)


def _plain(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9.+-]+", "_", text).strip("._")[:100] or "field"


def run_task(task: Task) -> Outcome:
    """Search a field, unless that is done. It is safe to repeat after a kill, and no error escapes it."""
    try:
        REGISTERED.update(task.own_stages)
        if task.job:
            return Outcome(task.name, task.cube, "done", (), made=task.job(task))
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
        elif _exposures_changed(task, recipe, records):
            problem = "came from other exposures."
        else:
            return result
    if not task.overwrite:
        raise InputError(f"The result in {task.folder} {problem} Pass --overwrite to make it again.")
    return None


def _exposures_changed(task: Task, recipe: Recipe, records: Iterable[Record]) -> bool:
    """They are too large to be digested whole, so their stage describes each by a sample."""
    if "exposures" not in recipe.names:
        return False
    now = run_stages(task.cube, recipe, task.resources, until="exposures")["exposures"].summary
    return now != next(record.counts for record in records if record.stage == "exposures")


def _outcome(task: Task, status: str, result: Result) -> Outcome:
    tested = (result.sources, result.expected) if result.scope.per_source else ()
    header = dict(result.header)
    return Outcome(
        task.name, task.cube, status, result.notes, result.lines, header, _footprint(result), *tested
    )


def _footprint(result: Result) -> Footprint | None:
    grid, valid = result.grid, result.extrema.valid_channels
    if grid.wcs is None:
        return None
    tested = valid if result.scope.spaxels is None else valid * result.scope.spaxels
    noise = 1.0 if result.noise_spectrum is None else np.nanmedian(result.noise_spectrum)
    # A spaxel that has only a part of the spectrum counts for that part.
    weight = spaxel_weights(grid, tested > 0, result.noise_map, _DEPTH_SMOOTHING) * tested
    weight *= (grid.pixel_scale / np.median(grid.fsf.fwhm) / noise) ** 2
    limits = float(grid.wavelength[0]), float(grid.wavelength[-1])
    packed = np.packbits(valid > 0)
    return Footprint(grid.wcs, grid.shape[1:], packed, limits, weight.astype(np.float32), grid.flux_unit)

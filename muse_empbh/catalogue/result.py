"""The outcome of a run."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import shutil
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from muse_empbh._legacy.names import forward
from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.output import PathLike, output_folder, written_by_us
from muse_empbh.stages.products import Background, Extrema, Nebula, Scope

if TYPE_CHECKING:
    import numpy as np
    from astropy.io.fits import Header
    from astropy.table import Table
    from numpy.typing import NDArray

    from muse_empbh.cube.model import Cube, Floats

__all__ = ["RESULT_FILES", "grid_of", "no_voxels", "result_folder"]
__getattr__ = forward(__name__)

VETTED_FILES = ("vetted.fits", "vetted-blind.fits")
"""What the page of ``inspect`` exports into a result's folder."""
RESULT_FILES = (
    "catalogue.fits",
    "extrema.fits",
    "recipe.toml",
    "detections.reg",
    "report.html",
    "nebula-maps.fits",
)


@dataclass(frozen=True, eq=False, repr=False)
class ResultData:
    """What a result holds, which is all that its files and its report need."""

    lines: Table
    """One row per detection, strongest first."""
    sources: Table
    """One row per object."""
    candidates: Table
    """The strongest maxima that were not kept."""
    provenance: Table
    """One row per stage. PARAMETERS, COUNTS and NOTES hold JSON."""
    header: Header
    """ALPHA, METHOD, NTEST, NNULL, VOLTEST, VOLNULL, NEMPBH, NORIGIN, THREMPBH, THRORIG and others.
    The threshold of a rule that keeps nothing is None."""
    extrema: Extrema
    """X and the null sample Y."""
    grid: Cube
    """The shape, wavelengths, WCS, FSF, unit and name of the cube. Its voxels cannot be read."""
    recipe: str = ""
    """The text of ``recipe.toml``."""
    input_path: Path | None = None
    """Where the cube was. None when it was given in memory."""
    background: Background | None = None
    white: Floats | None = None
    """(ny, nx): the white-light image."""
    noise_spectrum: NDArray[np.float64] | None = None
    """(nz,): the standard deviation of a typical voxel."""
    symmetry: Table | None = None
    """The comparison of X and Y. The verdict is ``header["SYMMETRY"]``."""
    cube: Cube | None = field(default=None, repr=False)
    """The continuum-subtracted cube, for the report's cut-outs. It is neither saved nor pickled."""
    expected: Table | None = None
    """The flux or upper limit of every line that each source's ``Z_BEST`` predicts."""
    scope: Scope = field(default_factory=Scope)
    """What was tested."""
    nebulae: dict[int, Nebula] | None = None
    """The mask and maps of each row of ``lines`` by its ``ID``, if the recipe measures nebulae."""
    given_cube: Any = field(default=None, repr=False)
    """The cube, if it was given in memory. It is neither saved nor pickled."""
    noise_map: Floats | None = None
    """(ny, nx): each spaxel's noise over ``noise_spectrum``. It is NaN where there is no data."""

    @property
    def notes(self) -> tuple[str, ...]:
        """Every warning and assumption of the run."""
        return tuple(note for notes in self.provenance["NOTES"] for note in json.loads(notes))

    def __getstate__(self) -> dict[str, object]:
        return {own.name: getattr(self, own.name) for own in fields(self)} | {
            "cube": None,
            "given_cube": None,
        }

    def __repr__(self) -> str:
        return (
            f"<Result of {self.grid.name}: {len(self.lines)} lines in {len(self.sources)} sources, "
            f"{self.header['METHOD']} at alpha = {self.header['ALPHA']:g}>"
        )


@contextlib.contextmanager
def result_folder(
    folder: PathLike, overwrite: bool, inputs: Iterable[PathLike] = (), also: Iterable[str] = ()
) -> Iterator[Path]:
    """`output_folder` for a result, and for the files named in ``also``.

    Someone else's file that bears one of a result's names is kept as a copy.
    """
    with output_folder(folder, overwrite, names=(*RESULT_FILES, *also), inputs=inputs) as new:
        yield new
        for path in (Path(folder).expanduser() / name for name in RESULT_FILES):
            if overwrite and (new / path.name).exists() and path.is_file() and not written_by_us(path):
                copies = (path.with_name(f"{path.name}.{number}.bak") for number in itertools.count(1))
                copy = next(itertools.filterfalse(os.path.lexists, copies))
                shutil.copy2(path, new / copy.name)
                message = f"{path} was not written by muse-empbh, so it is kept as {copy.name}."
                warnings.warn(message, MuseEmpbhWarning, stacklevel=3)
    _mark_outdated(Path(folder).expanduser())


def _mark_outdated(folder: Path) -> None:
    """Rename the vetted lists of the result that was replaced, so that they do not pass for the new one's."""
    for path in (folder / name for name in VETTED_FILES):
        if path.is_file() and written_by_us(path):
            names = (path.with_stem(f"{path.stem}.outdated-{number}") for number in itertools.count(1))
            path.rename(old := next(itertools.filterfalse(os.path.lexists, names)))
            message = (
                f"{path} was vetted from the earlier result, and is now called {old.name}. The decisions "
                "carry over: run inspect, and export again."
            )
            warnings.warn(message, MuseEmpbhWarning, stacklevel=4)


def no_voxels(start: int, flux: Floats, weight: Floats) -> None:
    """The ``read_into`` of a cube of which only the grid is known."""
    raise InputError("a result holds the cube's grid but not its voxels. Load the cube itself.")


def grid_of(cube: Cube) -> Cube:
    """``cube`` without its voxels."""
    return replace(cube, read_into=no_voxels)

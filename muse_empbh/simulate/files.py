"""A cube and its truth in one file."""

import contextlib
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from astropy.io import fits
from astropy.table import Table

from muse_empbh.catalogue.hdus import table_hdu
from muse_empbh.cube import Cube, write_cube
from muse_empbh.output import output_file

__all__ = ["write_with_truth"]


def write_with_truth(
    cube: Cube,
    truth: Table,
    path: str | os.PathLike[str],
    overwrite: bool = False,
    inputs: Iterable[str | os.PathLike[str]] = (),
    objects: Table | None = None,
    nebulae: Table | None = None,
    transients: Table | None = None,
    exposures: Sequence[Cube] = (),
) -> None:
    """Write the cube with ``TRUTH`` and an extension for each other table, and its exposures beside it."""
    with contextlib.ExitStack() as stack:
        files = reserve_files(stack, path, len(exposures), overwrite, list(inputs))
        fill_files(
            files, cube, exposures, truth, {"OBJECTS": objects, "NEBULAE": nebulae, "TRANSIENTS": transients}
        )


def reserve_files(
    stack: contextlib.ExitStack,
    path: str | os.PathLike[str],
    exposures: int,
    overwrite: bool,
    inputs: Sequence[str | os.PathLike[str]] = (),
) -> list[Path]:
    """Where to write a cube and its exposures, so that they appear when ``stack`` closes."""
    paths = [Path(path), *exposure_paths(path, exposures)]
    return [stack.enter_context(output_file(each, overwrite, inputs=inputs)) for each in paths]


def fill_files(
    files: Sequence[Path],
    cube: Cube,
    exposures: Sequence[Cube],
    truth: Table,
    others: Mapping[str, Table | None],
) -> None:
    """Write the ``files`` of `reserve_files`. Of the ``others``, empty tables are left out."""
    for each, file in zip((cube, *exposures), files, strict=True):
        write_cube(each, file)
    for name, table in {"TRUTH": truth, **{name: each for name, each in others.items() if each}}.items():
        hdu = table_hdu(table, name)
        fits.append(files[0], hdu.data, hdu.header)


def exposure_paths(path: str | os.PathLike[str], count: int) -> list[Path]:
    """For ``cube.fits``: ``cube-exp001.fits`` and so on."""
    path = Path(path)
    return [path.with_name(f"{path.stem}-exp{number:03d}{path.suffix}") for number in range(1, count + 1)]

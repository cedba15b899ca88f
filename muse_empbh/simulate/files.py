"""A cube and its truth in one file."""

import contextlib
import os
from collections.abc import Iterable, Sequence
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
        inputs, paths = list(inputs), [Path(path), *exposure_paths(path, len(exposures))]
        new, *beside = (stack.enter_context(output_file(each, overwrite, inputs=inputs)) for each in paths)
        for exposure, file in zip(exposures, beside, strict=True):
            write_cube(exposure, file)
        write_cube(cube, new)
        others = {"OBJECTS": objects, "NEBULAE": nebulae, "TRANSIENTS": transients}
        for name, table in {"TRUTH": truth, **{name: each for name, each in others.items() if each}}.items():
            hdu = table_hdu(table, name)
            fits.append(new, hdu.data, hdu.header)


def exposure_paths(path: str | os.PathLike[str], count: int) -> list[Path]:
    """For ``cube.fits``: ``cube-exp001.fits`` and so on."""
    path = Path(path)
    return [path.with_name(f"{path.stem}-exp{number:03d}{path.suffix}") for number in range(1, count + 1)]

"""A cube and its truth in one file."""

import os
from collections.abc import Iterable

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
) -> None:
    """Write the cube with the extensions ``TRUTH`` and, if there are any, ``OBJECTS`` and ``NEBULAE``."""
    with output_file(path, overwrite, inputs=inputs) as new:
        write_cube(cube, new)
        others = {name: table for name, table in (("OBJECTS", objects), ("NEBULAE", nebulae)) if table}
        for name, table in {"TRUTH": truth, **others}.items():
            hdu = table_hdu(table, name)
            fits.append(new, hdu.data, hdu.header)

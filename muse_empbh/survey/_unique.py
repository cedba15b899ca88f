"""A survey's catalogue with each object once, the volume that it covers, and its file."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.catalogue.hdus import hdu_table
from muse_empbh.catalogue.table_files import checked_file, read_cards, write_tables
from muse_empbh.errors import InputError
from muse_empbh.stages.rest_lines import rest_wavelength

UNIQUE_FILE = "unique.fits"
_TABLES = ("lines", "sources", "expected", "candidates", "provenance", "symmetry", "fields", "coverage")


@dataclass(frozen=True, eq=False, repr=False)
class UniqueCatalogue:
    """Each object of a survey once, at a false discovery rate that holds for this list.

    Attributes
    ----------
    lines, sources, expected, candidates, provenance, symmetry : Table
        As in one field's catalogue, and with the same keys. ``FIELD`` says where each row comes from.
    fields : Table
        For each field, the area of its part of the sky, its m and n there, and the score to reach.
    coverage : Table
        The area that was searched in each field and range of wavelength.
    parts : dict
        For each field, an image that is True on its part.
    header : dict
        The value and the meaning of each keyword.
    notes : tuple of str
        The warnings on the survey as a whole.
    """

    lines: Table
    sources: Table
    expected: Table | None
    candidates: Table
    provenance: Table
    symmetry: Table | None
    fields: Table
    coverage: Table
    parts: dict[str, NDArray[np.bool_]]
    header: dict[str, tuple[Any, str]]
    notes: tuple[str, ...] = ()

    @property
    def area(self) -> units.Quantity:
        """The area of the sky that was searched, counting each place once."""
        return self.fields["AREA"].quantity.sum()

    def volume(
        self, line: Any, redshift: tuple[float, float] = (0, math.inf), cosmology: Any = None
    ) -> units.Quantity:
        """The comoving volume in which a line was searched for.

        Parameters
        ----------
        line : str, float or Quantity
            Its name in the catalogue, such as ``"LYALPHA"``, or its rest wavelength in vacuum, in Å.
        redshift : (float, float), optional
            Only between these. By default, wherever the line falls in the tested channels.
        cosmology : astropy.cosmology.FLRW, optional
            By default ``Planck18``.

        Returns
        -------
        Quantity
            In Mpc³. Gaps in the data and wavelengths that were not tested are left out.
        """
        if np.shape(redshift) != (2,) or not 0 <= redshift[0] <= redshift[1]:
            raise InputError(f"The redshifts cannot be {redshift}. Give two from 0 up, the lower one first.")
        if cosmology is None:
            from astropy.cosmology import Planck18

            cosmology = Planck18
        rest = rest_wavelength(line)
        near, far = (
            cosmology.comoving_volume(np.clip(self.coverage[name].value / rest - 1, *redshift))
            for name in ("LBDA_VAC_MIN", "LBDA_VAC_MAX")
        )
        return ((far - near) * self.coverage["AREA"].quantity / units.spat).sum().to("Mpc3")

    def __repr__(self) -> str:
        return (
            f"<UniqueCatalogue of {len(self.fields)} fields: {len(self.lines)} lines in {len(self.sources)} "
            f"sources at alpha = {self.header['ALPHA'][0]:g}>"
        )


def write_unique(unique: UniqueCatalogue, path: Path, sky: Mapping[str, Any]) -> None:
    """``sky`` holds the WCS of each field that has one."""
    images = []
    for number, (name, part) in enumerate(unique.parts.items(), start=1):
        header = sky[name].to_header(relax=True) if name in sky else fits.Header()
        header["FIELD"] = name
        images.append(fits.ImageHDU(part.astype(np.uint8), header, "PART", ver=number))
    tables = {name.upper(): getattr(unique, name) for name in _TABLES}
    write_tables(path, unique.header, tables, images, unique.notes)


def read_unique(folder: str | os.PathLike[str]) -> UniqueCatalogue:
    """Read the catalogue in which a survey lists each object once.

    Parameters
    ----------
    folder : path
        The survey's folder, or its ``unique.fits``.

    Returns
    -------
    UniqueCatalogue

    Raises
    ------
    InputError
        If the file is missing or damaged, or comes from a later release.

    Examples
    --------
    >>> from muse_empbh.simulate import simulate_mosaic
    >>> from muse_empbh.survey import run_survey
    >>> mosaic = simulate_mosaic((200, 30, 30), pointings=2, overlap=0.5, edges=False)
    >>> survey = run_survey(mosaic.write("sky.fits"), "mosaic", report=False)
    >>> print(f"{read_unique('mosaic').area.to('arcsec2'):.0f}")
    54 arcsec2
    """
    path = Path(folder).expanduser()
    path = path if path.is_file() else path / UNIQUE_FILE
    if not path.is_file():
        raise InputError(f"There is no {path}. Give the folder of a survey, or run that survey again.")
    with checked_file(path, "Run the survey again.") as hdus:
        header, notes = read_cards(hdus)
        wanted = {"symmetry": "SYMMETRY" in header, "expected": "NEXPECT" in header}
        tables: dict[str, Any] = {
            name: hdu_table(hdus[name]) if wanted.get(name, True) else None for name in _TABLES
        }
        parts = {
            name: hdus["PART", number].data > 0
            for number, name in enumerate(tables["fields"]["FIELD"].tolist(), 1)
        }
    return UniqueCatalogue(**tables, parts=parts, header=header, notes=notes)

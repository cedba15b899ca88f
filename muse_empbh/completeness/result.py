"""A measured selection function, which can be called, saved and read back."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Table

from muse_empbh.catalogue.hdus import hdu_table
from muse_empbh.catalogue.table_files import checked_file, read_cards, write_tables
from muse_empbh.completeness._function import SelectionFunction
from muse_empbh.completeness._storing import function_parts, read_function
from muse_empbh.errors import InputError
from muse_empbh.output import output_folder
from muse_empbh.stages.rest_lines import rest_wavelength, vacuum_to_air

COMPLETENESS_FILES = ("completeness.fits", "completeness.png", "completeness.toml")
_TABLES = {
    "fractions": "COMPLETENESS",
    "limits": "LIMITS",
    "injected": "INJECTED",
    "depth": "DEPTH",
    "sources": "SOURCES",
}


@dataclass(frozen=True, eq=False)
class Completeness:
    """What became of the injected sources. Call it for the chance that another would be found.

    In ``fractions`` and ``limits``, ``BIN`` 0 is the whole wavelength range.
    """

    fractions: Table
    """The recovered fraction, with its interval, at each flux in each wavelength bin."""
    limits: Table
    """The 50 % and 90 % flux limits of each bin, with their errors."""
    injected: Table
    """Every source, with its measured flux and redshift beside the true ones."""
    header: dict[str, tuple[Any, str]]
    """The value and meaning of each card of the file."""
    recipe: str
    """As TOML."""
    notes: tuple[str, ...] = ()
    depth: Table | None = None
    """The 50 % and 90 % flux limits in each channel of each field."""
    sources: Table | None = None
    """The completeness of each source of the real catalogue, if that was given."""
    function: SelectionFunction | None = field(default=None, repr=False)

    @property
    def threshold(self) -> float:
        """The score that a source had to reach. In a survey, it is the median of the fields'."""
        return float(self.header["THRESH"][0])

    def __call__(
        self,
        flux: Any,
        wavelength: Any = None,
        *,
        redshift: Any = None,
        size: Any = None,
        position: Any = None,
    ) -> Any:
        """The chance that a source of the injected kind enters the catalogue. The arguments broadcast.

        Parameters
        ----------
        flux : array or Quantity
            The true flux of its main line, by default in the unit of the catalogue.
        wavelength : array or Quantity, optional
            That of its main line in Å, in air or vacuum as the cube.
        redshift : array, optional
            For galaxies, in place of ``wavelength``.
        size : array or Quantity, optional
            Its half-light radius in arcseconds before the FSF, apart from any halo. By default the chance is
            a mean over the injected sizes.
        position : SkyCoord, optional
            By default the chance is a mean over the area that was searched at that wavelength.

        Returns
        -------
        ndarray
            It is 0 outside the area that was searched.
        """
        line = self.header.get("LINE", ("",))[0]
        if self.function is None:
            raise InputError("This completeness holds no selection function. Measure it again.")
        if (wavelength is None) == (redshift is None) or not (line or redshift is None):
            raise InputError("Give either the wavelength or, if galaxies were injected, the redshift.")
        given = {
            "flux": _values(flux, self.limits["FLUX_50"].unit, "flux"),
            "wavelength": _values(wavelength, units.AA, "wavelength")
            if redshift is None
            else (1 + np.asarray(redshift, float)) * rest_wavelength(line),
            "size": np.nan if size is None else _values(size, units.arcsec, "size"),
        }
        shape = np.broadcast_shapes(
            *map(np.shape, given.values()), () if position is None else position.shape
        )
        flux, place, sizes = (np.broadcast_to(values, shape).ravel() for values in given.values())
        total, area = np.zeros((2, len(flux)))
        for own in self.function.fields:
            if not own.area:
                continue
            observed = vacuum_to_air(place) if redshift is not None and own.air else place
            if position is None:
                # Where no field has the main line, a galaxy may still be found by its others.
                weight, noise = own.area * (1e-9 + own.covers(observed)), None
            elif own.wcs is None:
                raise InputError(f"{own.name} has no sky coordinates. Leave out the position.")
            else:
                noise = np.broadcast_to(own.at(*own.wcs.world_to_pixel(position)), shape).ravel()
                weight = np.isfinite(noise)
            rows = np.flatnonzero(weight)
            changed = {} if size is None else {"SIZE": sizes[rows]}
            if len(rows):
                own_noise = None if noise is None else noise[rows]
                total[rows] += weight[rows] * self.function.chance(
                    own, flux[rows], observed[rows], own_noise, **changed
                )
                area += weight
        return (total / np.where(area > 0, area, 1)).reshape(shape)[()]

    def write(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save the tables, the figure and the recipe in ``folder``, all or nothing."""
        from muse_empbh.completeness._figure import draw

        cards, tables = self.header, {name: getattr(self, own) for own, name in _TABLES.items()}
        images: list[fits.ImageHDU] = []
        if self.function and self.depth:
            more_cards, more_tables, images = function_parts(self.function, self.depth)
            cards, tables = cards | more_cards, tables | more_tables
        with output_folder(folder, overwrite, names=COMPLETENESS_FILES) as new:
            table_file, figure_file, recipe_file = (new / name for name in COMPLETENESS_FILES)
            write_tables(table_file, cards, tables, images, self.notes)
            draw(self).savefig(figure_file, dpi=130, metadata={"Software": "muse-empbh"})
            recipe_file.write_text(self.recipe, "utf-8")


def _values(given: Any, unit: Any, name: str) -> np.ndarray:
    """Plain numbers are taken to be in ``unit``."""
    try:
        has_unit = getattr(given, "unit", None) is not None
        return units.Quantity(given).to_value(unit or units.one) if has_unit else np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"The {name} must be numbers, or a quantity that converts to '{unit}'.") from None


def read_completeness(folder: str | os.PathLike[str]) -> Completeness:
    """Read a selection function that this or an earlier release saved.

    Parameters
    ----------
    folder : path
        The folder, or its ``completeness.fits``.

    Returns
    -------
    Completeness
        One from an earlier release has only its tables, and cannot be called.

    Examples
    --------
    >>> from muse_empbh import detect
    >>> from muse_empbh.simulate import simulate
    >>> result = detect(simulate((400, 40, 40), emitters=15, min_snr=6).cube.in_memory())
    >>> result.completeness(count=24, size=0.1).write("selection")
    >>> faint, bright = read_completeness("selection")([500, 10_000], 5000)
    >>> print(faint < 0.1, bright > 0.9)
    True True
    """
    path = Path(folder).expanduser()
    path = path if path.is_file() else path / COMPLETENESS_FILES[0]
    if not path.is_file():
        raise InputError(f"There is no {path}. Give a folder that muse-empbh completeness wrote.")
    with checked_file(path, "Measure it again.") as hdus:
        cards, notes = read_cards(hdus)
        optional = [name for name in ("DEPTH", "SOURCES") if name not in hdus]
        tables = {own: None if name in optional else hdu_table(hdus[name]) for own, name in _TABLES.items()}
        function = read_function(hdus, tables["depth"]) if tables["depth"] else None
    recipe = path.with_name(COMPLETENESS_FILES[2])
    text = recipe.read_text("utf-8") if recipe.is_file() else ""
    return Completeness(**tables, header=cards, recipe=text, notes=notes, function=function)

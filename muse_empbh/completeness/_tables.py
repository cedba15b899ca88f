"""What the selection function says of each channel, and of each source of the real catalogue."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Column, Table, vstack

from muse_empbh.completeness._function import SelectionFunction
from muse_empbh.stages.line_table import measured, strongest_lines
from muse_empbh.tables.columns import described_table


def depth_table(function: SelectionFunction, unit: Any, bluest: float) -> Table:
    """A row for each field and channel. The fluxes hold where the field's noise map is 1."""
    tables = []
    for field in function.fields:
        half, most = np.where(field.wavelength < bluest, np.nan, function.limits(field, (0.5, 0.9)))
        with np.errstate(divide="ignore"):
            noise = np.where(field.precision > 0, 1 / field.precision, np.nan)
        columns = {
            "FIELD": (np.full(len(half), field.name), "Name of the field"),
            "LBDA_OBS": (
                field.wavelength * units.AA,
                "Wavelength of the channel, in air or vacuum as the cube",
            ),
            "FLUX_50": (Column(half, unit=unit), "Flux at which half are found; NaN if none or not tested"),
            "FLUX_90": (Column(most, unit=unit), "Flux at which 90 % are found"),
            "NOISE": (Column(noise, unit=unit), "1-sigma flux error of a point source of width LINEFWHM"),
            "SEEING": (field.seeing * units.arcsec**2, "Area over which a point source collects noise"),
        }
        tables.append(described_table(columns))
    return vstack(tables)


def source_table(function: SelectionFunction, catalogue: Any, line: str) -> Table:
    """For each source of a `Result` or of a survey, the chance of finding one like it, at its own place.

    One whose ``line`` was not detected is taken to be its strongest line alone, with the injected shapes.
    """
    leads, ids = strongest_lines(catalogue.lines), catalogue.sources["ID"].value
    flux, wavelength = measured(leads, "FLUX", np.nan), leads["LBDA_OBS"].value.copy()
    as_galaxy = np.zeros(len(ids), bool)
    if line and catalogue.expected is not None:
        own = catalogue.expected[(catalogue.expected["LINE"] == line) & catalogue.expected["DETECTED"]]
        rows = own["SOURCE_ID"].value - 1
        flux[rows], wavelength[rows], as_galaxy[rows] = own["FLUX"], own["LBDA_OBS"], True
    alone = replace(
        function, shapes=Table({name: column[:, :1] for name, column in function.shapes.columns.items()})
    )
    alone.shapes["SHARE"] = np.ones((len(alone.shapes), 1))

    chance = np.full(len(ids), np.nan)
    for field in function.fields:
        inside = leads["FIELD"] == field.name if "FIELD" in leads.colnames else np.ones(len(ids), bool)
        for kind, rows in ((function, inside & as_galaxy), (alone, inside & ~as_galaxy)):
            if rows.any():
                # A source on a seam may lie just outside its field's part.
                noise = np.nan_to_num(field.at(leads["X_PIX"][rows], leads["Y_PIX"][rows]), nan=1)
                chance[rows] = kind.chance(field, flux[rows], wavelength[rows], noise)
    unit = leads["FLUX"].unit if "FLUX" in leads.colnames else None
    return described_table(
        {
            "ID": (ids, "ID of the source in the catalogue"),
            "LINE": (
                np.where(as_galaxy, line, ""),
                "The galaxy's main line; blank if taken as a single line",
            ),
            "LBDA_OBS": (wavelength * units.AA, "Wavelength of that line, or else of its strongest"),
            "FLUX": (Column(flux, unit=unit), "Measured flux of that line"),
            "COMPLETENESS": (
                chance,
                "Chance of finding a source with that flux, at its wavelength and place",
            ),
        }
    )

"""The table with a row for each source and line, whether that line was detected or only measured."""

from collections.abc import Mapping

import numpy as np
from astropy.table import Table

from muse_empbh.cube.model import Cube
from muse_empbh.stages._model.membership import Membership
from muse_empbh.stages._model.priors import LOG_REST, SHIFT, as_in_cube, line_numbers
from muse_empbh.stages._model.records import Array, Mask, Rows
from muse_empbh.stages.line_table import described_columns, measured
from muse_empbh.stages.products import rows_at

EXPECTED_COLUMNS = {
    "SOURCE_ID": ("", "ID of the object in SOURCES"),
    "LINE": ("", "Name of the line; a close doublet is one line"),
    "LBDA_OBS": ("Angstrom", "Where it lies at Z_BEST, in air or vacuum as the cube"),
    "FLUX": ("flux", "Total flux, which may be negative; as in LINES if it has a row"),
    "FLUX_ERR": ("flux", "1-sigma error of FLUX"),
    "FLUX_LIMIT": ("flux", "3-sigma upper limit; NaN if FLUX is above 3 sigma"),
    "LINE_ID": ("", "ID of its row in LINES; 0 for none"),
    "DETECTED": ("", "Whether it has a row in LINES, or was only measured"),
    "FLUX_ABS": ("flux", "Part of FLUX that was added for Balmer absorption"),
    "SCALE_ERR": ("", "Relative error that its source's lines share; cancels in ratios"),
    "LBDA_FIT": ("Angstrom", "Fitted peak, or middle of a doublet; NaN if not detected"),
    "LBDA_ERR": ("Angstrom", "1-sigma error of LBDA_FIT"),
    "FWHM": ("Angstrom", "Observed width, of each member for a doublet"),
    "FWHM_ERR": ("Angstrom", "1-sigma error of FWHM; NaN if the width was assumed"),
    "CONTINUUM": ("density", "Continuum under the line; for Lyman alpha, on its red side"),
    "CONTINUUM_ERR": ("density", "1-sigma error of CONTINUUM"),
    "EW": ("Angstrom", "Rest equivalent width, positive in emission; see EW_LIMIT"),
    "EW_ERR": ("Angstrom", "1-sigma error of EW"),
    "EW_LIMIT": ("Angstrom", "Lower limit on EW, where the continuum is under 3 sigma"),
}
_FITTED = (
    "FLUX",
    "FLUX_ERR",
    "FLUX_ABS",
    "SCALE_ERR",
    "LBDA_FIT",
    "LBDA_ERR",
    "FWHM",
    "FWHM_ERR",
    "CONTINUUM",
    "CONTINUUM_ERR",
)
"""These columns come from the stage ``measure``."""
_SIGNIFICANT = 3
"""A value under this many standard errors gets a limit, which lies that many above it."""


def expected_lines(cube: Cube, lines: Table, members: Membership, leads: Rows, fitted: Table | None) -> Table:
    """Each source's lines, with the ``ROW`` of ``lines`` that stands for each, or -1.

    Their values are the ``fitted`` ones of `Measurements.expected`. A source that has none there keeps the
    fluxes that the search found, which are those of a point source.
    """
    entries, source = members.expected(leads)
    found, order = members.identities.lines[entries], np.argsort(-lines["SCORE"].value, kind="stable")
    named, first = np.unique(members.line[order], return_index=True)
    row = np.where(np.isin(entries, named), np.append(order[first], -1)[np.searchsorted(named, entries)], -1)
    table = Table({"SOURCE_ID": (source + 1).astype(np.int32), "LINE": found["LINE"].value, "ROW": row})
    for name in _FITTED:
        table[name] = np.append(measured(lines, name, np.nan), np.nan)[row]
    for name in ("FLUX", "FLUX_ERR"):
        table[name] = measured(table, name, found[name].value)
    table["LBDA_FIT"] = table["LBDA_ERR"] = np.full(len(table), np.nan)
    table["LINE_ID"] = np.append(measured(lines, "ID", 0), 0)[row].astype(np.int32)
    if fitted is not None and len(fitted):
        keys = zip(rows_at(lines[leads], fitted).tolist(), fitted["LINE"].tolist(), strict=True)
        row_of = {key: number for number, key in enumerate(keys)}
        own = np.array(
            [row_of.get(key, -1) for key in zip(source.tolist(), table["LINE"].tolist(), strict=True)], int
        )
        for name in _FITTED:
            table[name][own >= 0] = fitted[name].value[own[own >= 0]]
    return table[np.isfinite(table["FLUX"]) | (row >= 0)]


def with_redshifts(cube: Cube, table: Table, sources: Table) -> Table:
    """``EXPECTED``: the table of `expected_lines`, with what follows from each source's redshift."""
    values = {name: column.value for name, column in table.columns.items()}
    own = sources[table["SOURCE_ID"].value - 1]
    line, stretch = line_numbers(values["LINE"]), 1 + own["Z_BEST"].value
    detected = values["ROW"] >= 0
    place = np.log(stretch) + LOG_REST[line] + SHIFT[line] - SHIFT[line_numbers(own["Z_LINE"].value)]
    values |= {"LBDA_OBS": as_in_cube(cube, place), "DETECTED": detected}
    values |= limits_and_widths(values, stretch, detected)
    return Table(described_columns(cube, EXPECTED_COLUMNS, values))


def limits_and_widths(values: Mapping[str, np.ndarray], stretch: Array, detected: Mask) -> dict[str, Array]:
    """The limits and the equivalent widths of some lines. ``stretch`` is 1 + z."""
    flux, error, level, level_error = (
        values[name] for name in ("FLUX", "FLUX_ERR", "CONTINUUM", "CONTINUUM_ERR")
    )
    seen = np.where(level > _SIGNIFICANT * level_error, level, np.nan) * stretch
    # The error that the line shares with its continuum cancels in their ratio.
    shared = np.nan_to_num(values["SCALE_ERR"]) * flux
    variance = error**2 + (flux * level_error * stretch / seen) ** 2 - 2 * shared**2
    clear = flux >= _SIGNIFICANT * error
    most = np.where(
        np.isnan(seen) & (clear | detected) & (flux > 0),
        np.maximum(level, 0) + _SIGNIFICANT * level_error,
        np.nan,
    )
    return {
        "FLUX_LIMIT": upper_limit(flux, error),
        "EW": flux / seen,
        "EW_ERR": np.sqrt(variance) / seen,
        "EW_LIMIT": flux / (most * stretch),
    }


def upper_limit(flux: Array, error: Array) -> Array:
    """It is NaN for a flux that is significant."""
    return np.where(flux >= _SIGNIFICANT * error, np.nan, np.maximum(flux, 0) + _SIGNIFICANT * error)

"""The fields' lines as one table, with the survey's q-values and the overlaps."""

from collections.abc import Sequence

import numpy as np
from astropy import units
from astropy.table import Column, Table, vstack
from numpy.typing import NDArray

from muse_empbh.survey.fields import Outcome
from muse_empbh.survey.pooling import pooled_qvalues
from muse_empbh.tables.columns import described_table

__all__ = ["field_table", "merge_lines"]

_SAME_PLACE, _SAME_WAVELENGTH = 0.8 * units.arcsec, 5.0  # about one FSF, and four channels in Å

_DESCRIPTIONS = {
    "ID": "Rank in the survey, from 1",
    "FIELD": "Name of the field, and of its folder under fields/",
    "FIELD_ID": "ID of the line in its field's catalogue",
    "SOURCE_ID": "ID of the line's source in its field's catalogue",
    "QVALUE": "Smallest alpha at which empBH keeps this row in its field alone",
    "SURVEY_QVALUE": "q-value among the maxima of all fields; LINES if at most ALPHA",
    "OVERLAP": "Another field covers this position and wavelength",
    "DUPLICATE_OF": "ID of the same line as found in another field, if lower; else 0",
}


def merge_lines(fields: Sequence[Outcome]) -> tuple[Table, list[str]]:
    """Every line of the finished ``fields``, most significant first, and notes on the merging."""
    tables = [Table(field.lines, meta={}) for field in fields]
    # A row that is only obvious was not kept by its field's rule, and so is not kept by the survey's.
    by_rule = [np.asarray(t[f.header["METHOD"].upper()]) for t, f in zip(tables, fields, strict=True)]
    qvalues = np.ones(sum(map(len, tables)))
    qvalues[np.concatenate(by_rule)] = pooled_qvalues(
        [table["PVALUE"][rows] for table, rows in zip(tables, by_rule, strict=True)],
        [field.header["NTEST"] for field in fields],
        [field.header["NNULL"] for field in fields],
    )
    names = np.repeat([field.name for field in fields], [len(table) for table in tables])
    filled = [table for table in tables if len(table)] or tables[:1]
    notes = _share_units(filled)
    merged = vstack(filled, metadata_conflicts="silent")
    merged.meta.clear()
    merged.rename_column("ID", "FIELD_ID")
    merged.add_column(names, name="FIELD", index=0)
    merged["SURVEY_QVALUE"] = qvalues
    merged = merged[np.lexsort((merged["FIELD_ID"], names, -merged["SCORE"], merged["PVALUE"], qvalues))]
    merged.add_column(np.arange(1, len(merged) + 1, dtype=np.int32), name="ID", index=0)
    merged["OVERLAP"], merged["DUPLICATE_OF"] = _overlaps(merged, fields)
    for name, description in _DESCRIPTIONS.items():
        merged[name].description = description
    if len({field.header["WAVETYPE"] for field in fields}) > 1:
        notes.append("Some fields have air wavelengths and others vacuum ones. See WAVETYPE in FIELDS.")
    return merged, notes


def _share_units(tables: Sequence[Table]) -> list[str]:
    """Convert each column to its first unit, since stacking would only relabel it."""
    notes = []
    shared: dict[str, units.UnitBase | None] = {}
    for table in tables:
        for column in list(table.itercols()):
            unit = shared.setdefault(column.name, column.unit)
            if unit == column.unit:
                continue
            try:
                factor = (column.unit or units.one).to(unit or units.one)
            except ValueError:
                factor = np.nan
                notes.append(
                    f"{column.name} is blank for the fields whose unit does not convert to '{unit}'."
                )
            table[column.name] = Column(
                np.asarray(column) * factor, unit=unit, description=column.description
            )
    return list(dict.fromkeys(notes))


def _overlaps(lines: Table, fields: Sequence[Outcome]) -> tuple[NDArray[np.bool_], NDArray[np.int32]]:
    from astropy.coordinates import SkyCoord, search_around_sky

    covered, duplicate_of = np.zeros(len(lines), bool), np.zeros(len(lines), np.int32)
    rows = np.flatnonzero(np.isfinite(lines["RA"]))
    if not len(rows):
        return covered, duplicate_of
    ra, dec, wavelength, name = (np.asarray(lines[key])[rows] for key in ("RA", "DEC", "LBDA_OBS", "FIELD"))
    sky = SkyCoord(ra, dec, unit="deg")
    for field in fields:
        if field.footprint is not None:
            covered[rows] |= field.footprint.covers(sky, wavelength) & (name != field.name)

    one, other, *_ = search_around_sky(sky, sky, _SAME_PLACE)
    same = (name[one] != name[other]) & (np.abs(wavelength[one] - wavelength[other]) <= _SAME_WAVELENGTH)
    one, other = rows[one[same]], rows[other[same]]
    covered[one] = True
    first = np.arange(len(lines))
    np.minimum.at(first, one, other)
    repeats = first < np.arange(len(lines))
    duplicate_of[repeats] = lines["ID"][first[repeats]]
    return covered, duplicate_of


def field_table(fields: Sequence[Outcome], kept: Table) -> Table:
    """One row for each field, failed ones included. ``kept`` is the merged table."""

    def card(key: str, blank: object) -> list[object]:
        return [field.header.get(key, blank) for field in fields]

    symmetry = {True: "passed", False: "failed", None: ""}
    columns = {
        "FIELD": ([field.name for field in fields], _DESCRIPTIONS["FIELD"]),
        "STATUS": ([field.status for field in fields], "done, skipped (finished earlier) or failed"),
        "NTEST": (card("NTEST", 0), "m: maxima tested"),
        "NNULL": (card("NNULL", 0), "n: size of the null sample"),
        "NLINES": ([len(field.lines or ()) for field in fields], "Lines in the field's own catalogue"),
        "NMERGED": ([int(np.sum(kept["FIELD"] == f.name)) for f in fields], "Those of them in LINES"),
        "SYMMETRY": ([symmetry[f.header.get("SYMMETRY")] for f in fields], "The check that X and Y agree"),
        "WAVETYPE": (card("WAVETYPE", ""), "Whether LBDA_OBS is in air or in vacuum"),
        "CUBE": ([str(field.cube) for field in fields], "Path of the cube"),
        "DIGEST": (card("DIGEST", ""), "xxh3-128 of the cube"),
        "MESSAGE": ([" ".join(field.messages) for field in fields], "The warnings, or why the field failed"),
    }
    return described_table(columns)

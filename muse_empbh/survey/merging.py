"""The fields' lines as one table, with the survey's q-values and the overlaps."""

from collections.abc import Sequence

import numpy as np
from astropy import units
from astropy.table import Column, Table, vstack
from numpy.typing import NDArray

from muse_empbh.fdr._pooling import pooled_qvalues
from muse_empbh.survey.fields import Outcome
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
    qvalues = _survey_qvalues(fields, tables)
    names = np.repeat([field.name for field in fields], [len(table) for table in tables])
    filled = [table for table in tables if len(table)] or tables[:1]
    notes = _share_units(filled)
    merged = vstack(filled, metadata_conflicts="silent")
    merged.meta.clear()
    merged.rename_column("ID", "FIELD_ID")
    merged.add_column(names, name="FIELD", index=0)
    merged["SURVEY_QVALUE"] = qvalues
    tested = merged["SCORE" if fields[0].sources is None else "SOURCE_SCORE"]
    merged = merged[np.lexsort((merged["FIELD_ID"], names, -tested, merged["PVALUE"], qvalues))]
    merged.add_column(np.arange(1, len(merged) + 1, dtype=np.int32), name="ID", index=0)
    merged["OVERLAP"], merged["DUPLICATE_OF"] = _overlaps(merged, fields)
    for name, description in _DESCRIPTIONS.items():
        merged[name].description = description
    if len({field.header["WAVETYPE"] for field in fields}) > 1:
        notes.append("Some fields have air wavelengths and others vacuum ones. See WAVETYPE in FIELDS.")
    return merged, notes


def _survey_qvalues(fields: Sequence[Outcome], tables: Sequence[Table]) -> NDArray[np.float64]:
    """For every line, that of the hypothesis which it belongs to: itself, or its source."""
    pvalues, pooled, start = [], [], 0
    for field, table in zip(fields, tables, strict=True):
        # A row that is only obvious was not kept by its field's rule, and so is not kept by the survey's.
        by_rule = np.flatnonzero(table[field.header["METHOD"].upper()])
        key = table["ID" if field.sources is None else "SOURCE_ID"][by_rule]
        _, first, which = np.unique(key, return_index=True, return_inverse=True)
        pvalues.append(table["PVALUE"][by_rule[first]])
        pooled.append(np.full(len(table), -1))
        pooled[-1][by_rule], start = start + which, start + len(first)
    sizes = ([field.header[key] for field in fields] for key in ("NTEST", "NNULL"))
    return np.append(pooled_qvalues(pvalues, *sizes), 1.0)[np.concatenate(pooled)]


def merge_sources(fields: Sequence[Outcome], lines: Table) -> Table:
    """The sources of the merged ``lines``, in the order of their strongest ones."""
    tables = {field.name: Table(field.sources, meta={}) for field in fields}
    starts = dict(zip(tables, np.cumsum([0, *map(len, tables.values())]), strict=False))
    row = np.array([starts[name] + number - 1 for name, number in lines.iterrows("FIELD", "SOURCE_ID")], int)
    first = np.sort(np.unique(row, return_index=True)[1])
    filled = [table for table in tables.values() if len(table)] or list(tables.values())[:1]
    merged = vstack(filled, metadata_conflicts="silent")[row[first]]
    merged.rename_column("ID", "SOURCE_ID")
    ids = np.arange(1, len(first) + 1, dtype=np.int32)
    merged.add_columns([Column(ids, "ID", description=_DESCRIPTIONS["ID"]), lines["FIELD"][first]], [0, 0])
    merged.add_columns([lines[name][first] for name in ("SURVEY_QVALUE", "OVERLAP")])
    # A source repeats the first of those with which it shares a line.
    id_of_row, earliest = dict(zip(row[first].tolist(), ids.tolist(), strict=True)), ids.copy()
    id_of_line = {line: id_of_row[r] for line, r in zip(lines["ID"].tolist(), row.tolist(), strict=True)}
    for line, other in lines.iterrows("ID", "DUPLICATE_OF"):
        own = id_of_line[line] - 1
        earliest[own] = min(earliest[own], id_of_line.get(other, earliest[own]))
    description = "ID of the same source as found in another field, if lower; else 0"
    merged["DUPLICATE_OF"] = Column(np.where(earliest < ids, earliest, 0), description=description)
    return merged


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

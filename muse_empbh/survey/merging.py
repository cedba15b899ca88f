"""The fields' lines as one table, with the survey's q-values and the overlaps."""

from collections.abc import Mapping, Sequence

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
    merged, notes = stacked_by_field({field.name: field.lines for field in fields})
    merged.rename_column("ID", "FIELD_ID")
    sizes = {field.name: (field.header["NTEST"], field.header["NNULL"]) for field in fields}
    per_source = fields[0].sources is not None
    merged["SURVEY_QVALUE"] = survey_qvalues(merged, sizes, fields[0].header["METHOD"], per_source)
    merged = ranked(merged, "SURVEY_QVALUE", per_source)
    merged["OVERLAP"], merged["DUPLICATE_OF"] = _overlaps(merged, fields)
    for name, description in _DESCRIPTIONS.items():
        merged[name].description = description
    return merged, notes


def doubts_on(fields: Sequence[Outcome]) -> list[str]:
    """The warnings that hold for any list that is merged from these fields."""
    notes = []
    if len({field.header["WAVETYPE"] for field in fields}) > 1:
        notes.append("Some fields have air wavelengths and others vacuum ones. See WAVETYPE in FIELDS.")
    if asymmetric := [field.name for field in fields if field.header.get("SYMMETRY") is False]:
        notes.append(
            f"The symmetry check failed in {', '.join(asymmetric)}, so the stated FDR may not hold. "
            "See their notes."
        )
    if filled := [field.name for field in fields if "NOPURITY" in field.header]:
        notes.append(
            f"No purity can be stated for the lines of {', '.join(filled)}, where there is no empty sky."
        )
    if stages := next(filter(None, (field.header.get("ASYMSTG") for field in fields)), None):
        notes.append(f"The sign check failed for {stages}, so the stated FDR is void. See their notes.")
    return notes


def survey_qvalues(
    lines: Table, sizes: Mapping[str, tuple[int, int]], method: str, per_source: bool
) -> NDArray[np.float64]:
    """For every line, that of the hypothesis which it belongs to: itself, or its source.

    ``sizes`` are each field's m and n.
    """
    pvalues, pooled, start = [], np.full(len(lines), -1), 0
    for name in sizes:
        # A row that is only obvious was not kept by its field's rule, and so is not kept by the survey's.
        by_rule = np.flatnonzero((lines["FIELD"] == name) & lines[method.upper()])
        key = lines["SOURCE_ID" if per_source else "FIELD_ID"][by_rule]
        _, first, which = np.unique(key, return_index=True, return_inverse=True)
        pvalues.append(lines["PVALUE"][by_rule[first]])
        pooled[by_rule], start = start + which, start + len(first)
    return np.append(pooled_qvalues(pvalues, *zip(*sizes.values(), strict=True)), 1.0)[pooled]


def ranked(lines: Table, qvalue: str, per_source: bool) -> Table:
    """The lines of many fields by rising q-value, and then by falling score, with their rank as ``ID``."""
    score = lines["SOURCE_SCORE" if per_source else "SCORE"]
    lines = lines[np.lexsort((lines["FIELD_ID"], lines["FIELD"], -score, lines[qvalue]))]
    lines.add_column(Column(np.arange(1, len(lines) + 1), "ID", np.int32, description=_DESCRIPTIONS["ID"]), 0)
    return lines


def merge_sources(fields: Sequence[Outcome], lines: Table) -> Table:
    """The sources of the merged ``lines``, in the order of their strongest ones."""
    tables = {field.name: Table(field.sources, meta={}) for field in fields}
    starts = dict(zip(tables, np.cumsum([0, *map(len, tables.values())]), strict=False))
    row = np.array([starts[name] + number - 1 for name, number in lines.iterrows("FIELD", "SOURCE_ID")], int)
    first = np.sort(np.unique(row, return_index=True)[1])
    merged = stacked(list(tables.values()))[0][row[first]]
    merged.rename_column("ID", "SOURCE_ID")
    ids = np.arange(1, len(first) + 1, dtype=np.int32)
    merged.add_columns([Column(ids, "ID", description=_DESCRIPTIONS["ID"]), lines["FIELD"][first]], [0, 0])
    merged.add_column(Column(merged["SOURCE_ID"], description="ID in its field's catalogue"), 2, "FIELD_ID")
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


def merge_expected(fields: Sequence[Outcome], lines: Table, sources: Table) -> Table | None:
    """The expected lines of the merged ``sources``, with the keys that join them to both tables."""
    if any(field.expected is None for field in fields):
        return None
    expected = stacked_by_field({field.name: field.expected for field in fields})[0]
    add_survey_keys(expected, sources)
    expected["SURVEY_LINE_ID"] = Column(
        ids_in(lines, expected, "LINE_ID"), description="ID of its row in LINES; 0 for none"
    )
    expected["LINE_ID"].description = "ID of its row in its field's catalogue; 0 for none"
    expected["SOURCE_ID"].description = _DESCRIPTIONS["SOURCE_ID"]
    expected = expected[expected["SURVEY_SOURCE_ID"] > 0]
    return expected[np.argsort(expected["SURVEY_SOURCE_ID"], kind="stable")]


def add_survey_keys(rows: Table, sources: Table) -> None:
    """Their ``SOURCE_ID`` is that of their field, and so does not join them to the merged ``sources``."""
    description = "ID of its source in SOURCES; 0 for none"
    rows["SURVEY_SOURCE_ID"] = Column(ids_in(sources, rows, "SOURCE_ID"), description=description)


def ids_in(merged: Table, rows: Table, key: str) -> NDArray[np.int32]:
    """The ``ID`` in a merged table of what the column ``key`` names in each row's own field; 0 for none."""
    ids = {(field, own): new for field, own, new in merged.iterrows("FIELD", "FIELD_ID", "ID")}
    return np.array([ids.get(pair, 0) for pair in rows.iterrows("FIELD", key)], np.int32)


def stacked_by_field(tables: Mapping[str, Table]) -> tuple[Table, list[str]]:
    """As `stacked`, with each table's name in a first column ``FIELD``."""
    merged, notes = stacked(list(tables.values()))
    names = np.repeat(list(tables), [len(table) for table in tables.values()])
    merged.add_column(Column(names, "FIELD", description=_DESCRIPTIONS["FIELD"]), 0)
    return merged, notes


def stacked(tables: Sequence[Table]) -> tuple[Table, list[str]]:
    """The rows of all the tables, in the units of the first, and notes on those that do not convert."""
    filled = [Table(table) for table in tables if len(table)] or [Table(tables[0])]
    notes = _share_units(filled)
    merged = vstack(filled, metadata_conflicts="silent")
    merged.meta.clear()
    return merged, notes


def same_lines(lines: Table) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The pairs of rows that are one line seen in two fields, each pair in both orders."""
    from astropy.coordinates import SkyCoord, search_around_sky

    rows = np.flatnonzero(np.isfinite(lines["RA"]))
    if not len(rows):
        return rows, rows
    ra, dec, wavelength, name = (np.asarray(lines[key])[rows] for key in ("RA", "DEC", "LBDA_OBS", "FIELD"))
    sky = SkyCoord(ra, dec, unit="deg")
    one, other, *_ = search_around_sky(sky, sky, _SAME_PLACE)
    same = (name[one] != name[other]) & (np.abs(wavelength[one] - wavelength[other]) <= _SAME_WAVELENGTH)
    return rows[one[same]], rows[other[same]]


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
    from astropy.coordinates import SkyCoord

    covered, duplicate_of = np.zeros(len(lines), bool), np.zeros(len(lines), np.int32)
    rows = np.flatnonzero(np.isfinite(lines["RA"]))
    if not len(rows):
        return covered, duplicate_of
    ra, dec, wavelength, name = (np.asarray(lines[key])[rows] for key in ("RA", "DEC", "LBDA_OBS", "FIELD"))
    sky = SkyCoord(ra, dec, unit="deg")
    for field in fields:
        if field.footprint is not None:
            covered[rows] |= field.footprint.covers(sky, wavelength) & (name != field.name)

    one, other = same_lines(lines)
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

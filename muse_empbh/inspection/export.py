"""The vetted catalogue."""

import csv
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, Table

from muse_empbh._text import readable_ascii
from muse_empbh.catalogue.columns import KEYWORDS
from muse_empbh.catalogue.table_files import write_tables
from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.inspection.blind import Draw, Outcome
from muse_empbh.inspection.inspection import Inspection
from muse_empbh.inspection.ledger import ARTEFACT, Verdict
from muse_empbh.inspection.store import Entry
from muse_empbh.pipeline._result import Result
from muse_empbh.pipeline.reselection import retest
from muse_empbh.resources import Resources
from muse_empbh.stages.products import Scope, rows_at
from muse_empbh.stages.select import Selection, SelectParameters

COLUMNS: dict[str, tuple[Any, str]] = {
    "CONFID": (np.int16, "Confidence from 0 to 3; 0 for an artefact, and -1 if nobody graded it"),
    "ARTEFACT": (bool, "Graded as an artefact"),
    "Z_VET": (float, "Redshift that an inspector chose; NaN if none did, or if they disagree"),
    "LINE_VET": (str, "What the strongest line then is; blank if the redshift was typed"),
    "DISPUTED": (bool, "The inspectors disagree, so the lowest grade is given"),
    "INSPECTOR": (str, "Who gave that grade"),
    "TIME": (str, "When, in UTC"),
    "COMMENT": (str, "Each inspector's comment"),
}
"""What is added to the sources."""
_STALE = ("P_REAL", "PURITY", "ORIGIN", "EMPBH", "OBVIOUS")
"""Columns that say what the scores alone gave, which a test of grades does not."""
_TYPED = ("INSPECTOR", "COMMENT")
_OTHER_FORMATS = (".ecsv", ".tsv", ".txt", ".dat", ".vot", ".xml", ".xls", ".xlsx", ".ods", ".json")


def check_export_name(path: Path) -> None:
    """Refuse a name that promises a format which is not written."""
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"{path.name}: the vetted list is written as FITS or CSV. End its name in .fits or .csv."
        )


def write_vetted(inspection: Inspection, path: Path, cube: Path | None, resources: Resources) -> str:
    """Write straight to ``path``, as CSV if it is named so, and say what it holds.

    A blind inspection must have been finished.
    """
    result, ledger, rows = inspection.result, inspection.ledger, list(range(len(inspection.subjects)))
    cards: dict[str, tuple[Any, str]] = {key: (result.header[key], "") for key in ("INPUT", "OBJECT")}
    cards |= {key: (result.header[key], KEYWORDS[key]) for key in ("DIGEST", "WAVETYPE")}
    cards["BLIND"] = inspection.draw is not None, "graded among decoys; if not, no FDR holds"
    kept, inspectors = ledger.grades() > 0, None
    sources, lines, expected = result.sources.copy(), result.lines, result.expected
    if (draw := inspection.draw) and (outcome := inspection.outcome):
        rows, kept = np.flatnonzero(~outcome.decoy).tolist(), outcome.kept[~outcome.decoy]
        sources, lines, expected = _measured(result, draw, outcome, cube, resources)
        inspectors = Table(
            rows=inspection.records(), names=["INSPECTOR", "N_GRADED", "N_DECOYS", "N_FOOLED", "SAW_OPENLY"]
        )
        cards |= {
            "ALPHA": (result.header["ALPHA"], "false discovery rate of SOURCES"),
            "NTEST": (draw.tested, "m: sources that the maxima lead"),
            "NNULL": (draw.null, "n: those that the minima lead"),
            "CUT": (draw.cut, "lowest score that was shown"),
            "NDECOYS": (int(outcome.decoy.sum()), "decoys that were shown"),
            "NFOOLED": (int(np.sum(outcome.decoy & outcome.accepted)), "decoys graded 1 or more"),
        }

    verdicts = [(ledger.verdict(row), ledger.opinions(row)) for row in rows]
    cells = zip(*(_cells(*verdict) for verdict in verdicts), strict=True) if rows else [()] * len(COLUMNS)
    for (name, (kind, text)), values in zip(COLUMNS.items(), cells, strict=True):
        sources[name] = Column(np.array(values, kind), description=text)
    ungraded, disputed = int(np.sum(sources["CONFID"] < 0)), int(np.sum(sources["DISPUTED"]))
    cards["NKEPT"] = int(kept.sum()), "rows of SOURCES"
    cards["NTODO"] = ungraded, "sources that nobody graded"
    cards["NDISPUTE"] = disputed, "disagreements that are not settled"

    def of_kept(table: Table | None) -> Table | None:
        return None if table is None else table[np.isin(table["SOURCE_ID"], sources["ID"][kept])]

    tables = {
        "SOURCES": sources[kept],
        "LINES": of_kept(lines),
        "EXPECTED": of_kept(expected),
        "OTHERS": sources[~kept],
        "DECISIONS": _decisions([ledger.history[row] for row in rows]),
        "INSPECTORS": inspectors,
    }
    if path.suffix.lower() == ".csv":
        _write_csv(sources[kept], path)
    else:
        write_tables(path, cards, {name: _in_ascii(table) for name, table in tables.items()})
    open_ends = [
        f"{count} {what}" for count, what in ((ungraded, "not graded"), (disputed, "disputed")) if count
    ]
    return ", ".join([f"{kept.sum()} of {len(kept)} sources kept", *open_ends])


def _cells(verdict: Verdict, opinions: dict[str, Entry]) -> tuple[Any, ...]:
    comments = {name: opinion.comment for name, opinion in opinions.items() if opinion.comment}
    comment = " | ".join(f"{name}: {text}" if len(opinions) > 1 else text for name, text in comments.items())
    entry, chosen = verdict.entry, verdict.redshift
    redshift = (chosen.z, chosen.line) if chosen and chosen.z is not None else (None, "")
    if entry is None or entry.grade is None:
        return -1, False, *redshift, verdict.disputed, "", "", comment
    confidence, artefact = max(entry.grade, 0), entry.grade == ARTEFACT
    return confidence, artefact, *redshift, verdict.disputed, entry.inspector, entry.time, comment


def _in_ascii(table: Table | None) -> Table | None:
    """With what people typed spelled so that FITS can hold it."""
    if table is None:
        return None
    table = table.copy()
    for name in set(_TYPED).intersection(table.colnames):
        cells = np.array([readable_ascii(cell) for cell in table[name].tolist()], str)
        table[name] = Column(cells, description=table[name].description)
    return table


def _write_csv(table: Table, path: Path) -> None:
    """The mark at its start tells a spreadsheet that it is UTF-8."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):  # a spreadsheet would run it as a formula
            return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
        return "" if value != value else value

    with open(path, "w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows(
            [table.colnames, *([cell(value) for value in row] for row in table.iterrows())]
        )


def _decisions(histories: list[list[Entry]]) -> Table:
    rows = [
        (number, e.inspector, e.time, e.action == "settle", e.grade, e.z, e.line, e.comment)
        for number, history in enumerate(histories, 1)
        for e in history
    ]
    kinds = {"SOURCE_ID": np.int32, "INSPECTOR": str, "TIME": str, "SETTLES": bool, "GRADE": float}
    kinds |= {"Z_VET": float, "LINE_VET": str, "COMMENT": str}
    return Table(
        {name: np.array([row[k] for row in rows], kind) for k, (name, kind) in enumerate(kinds.items())}
    )


def _measured(
    result: Result, draw: Draw, outcome: Outcome, cube: Path | None, resources: Resources
) -> tuple[Table, Table, Table | None]:
    """The tables of every peak that was shown, since the catalogue lacks those under its threshold."""
    real = ~outcome.decoy
    peaks, pvalues, qvalues = draw.peaks[real], outcome.pvalues[real], outcome.qvalues[real]
    params = SelectParameters(alpha=result.header["ALPHA"], per="source")
    selection = Selection(peaks, len(peaks), pvalues, qvalues, qvalues, params, {}, scope=Scope(True))
    new = retest(result, {"per": "source"}, cube, resources, None, selection)
    for note in new.notes:
        if note not in result.notes:
            warnings.warn(note, MuseEmpbhWarning, stacklevel=2)
    for table in (new.sources, new.lines):
        table.remove_columns([name for name in _STALE if name in table.colnames])
    in_catalogue = np.append(result.lines["SOURCE_ID"], 0)[rows_at(result.lines, peaks)]
    added = {
        "EMPBH": (outcome.empbh[real], "Kept by empBH on the grades"),
        "OBVIOUS": (outcome.obvious[real], "Accepted, and kept since it towers over every null score"),
        "CAT_ID": (in_catalogue.astype(np.int32), "Its ID in catalogue.fits; 0 for none"),
        "SHOWN_AS": (np.flatnonzero(real).astype(np.int32) + 1, "Its number on the page"),
    }
    for name, (values, text) in added.items():
        new.sources[name] = Column(values, description=text)
    return new.sources, new.lines, new.expected

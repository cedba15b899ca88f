"""List each object once: every field keeps its own part of the sky, and the parts are tested together.

A field's maxima and its null sample are both taken from its part, so their p-values are valid there.

The parts share no noise, so the proof of the pooled test holds even for overlapping cuts of one mosaic. Two
steps lie outside it, and are only measured. An object on a seam may be owned by both fields or by neither,
and exactly one of its rows is then kept. And a row must also have passed the test of its whole field.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Column, Table
from numpy.typing import NDArray

from muse_empbh.catalogue.columns import KEYWORDS
from muse_empbh.cube.model import Floats
from muse_empbh.cube.rows import runs_of
from muse_empbh.pipeline import Result, read_result
from muse_empbh.pipeline.recipes import stored_tables
from muse_empbh.stages.hypotheses import hypotheses
from muse_empbh.stages.line_table import peak_voxels, strongest_lines
from muse_empbh.stages.rest_lines import air_to_vacuum
from muse_empbh.survey._parts import owners
from muse_empbh.survey._unique import UniqueCatalogue
from muse_empbh.survey.fields import Outcome
from muse_empbh.survey.merging import doubts_on, ids_in, ranked, same_lines, stacked_by_field, survey_qvalues
from muse_empbh.tables.columns import described_table


@dataclass(frozen=True, eq=False)
class _Part:
    """What is kept of a field's result, so that only one field's extrema are in memory at a time."""

    tables: dict[str, Table | None]
    """Its lines have the part's p-values, and its sources have the index of the ``OWNER`` of their place."""
    spaxels: NDArray[np.bool_]
    area: float
    """In square arcminutes."""
    m: int
    n: int
    own_threshold: float
    """The score that the field's own test asks for."""
    highest_null: Floats
    """The part's null scores above that, falling."""
    obvious: float


def make_unique(fields: Sequence[Outcome], folder: Path) -> UniqueCatalogue:
    """``fields`` have their results under ``folder``."""
    parts = {
        field.name: _part(read_result(folder / field.name), index, owner)
        for index, (field, owner) in enumerate(zip(fields, owners(fields), strict=True))
    }
    first = fields[0].header
    alpha, method, per_source = first["ALPHA"], first["METHOD"], first["PER"] == "source"
    tables = {name: _stack(parts, name) for name in parts[fields[0].name].tables}

    lines, sources = tables["lines"], tables["sources"]
    for table in (lines, sources):
        table.rename_column("ID", "FIELD_ID")
    sources["ID"] = np.arange(1, len(sources) + 1)
    source_row = ids_in(sources, lines, "SOURCE_ID") - 1
    lines = lines[_once(sources, list(parts), source_row, lines)[source_row]]
    sources.remove_columns(["ID", "OWNER"])

    sizes = {name: (part.m, part.n) for name, part in parts.items()}
    lines["QVALUE"][:] = survey_qvalues(lines, sizes, method, per_source)
    lines["EMPBH"][:] = lines["QVALUE"] <= alpha
    lines = ranked(lines, "QVALUE", per_source)
    lines = lines[np.argsort(~(lines["EMPBH"] | lines["OBVIOUS"]), kind="stable")]
    lines["ID"][:] = np.arange(1, len(lines) + 1)
    count = int(np.count_nonzero(lines["EMPBH"] | lines["OBVIOUS"]))
    candidates = lines[count:][["ID", "FIELD", "FIELD_ID", *tables["candidates"].colnames[2:]]]
    lines, sources, expected = _joined(lines[:count], sources, tables["expected"])

    tested = lines[np.unique(lines["SOURCE_ID"], return_index=True)[1]] if per_source else lines
    passed, m = int(tested["EMPBH"].sum()), sum(part.m for part in parts.values())
    table = _field_table(fields, parts, lines, alpha * (passed + 1) / max(m, 1))
    header = _header(fields, table, tested, expected, checked=tables["symmetry"] is not None)
    notes = [*doubts_on(fields), *stacked_by_field({field.name: field.lines for field in fields})[1]]
    if unplaced := ", ".join(field.name for field in fields if field.footprint is None):
        notes.append(
            f"There are no sky coordinates in {unplaced}, so any overlap there is counted twice. Give those "
            "cubes a celestial WCS, and run again."
        )
    return UniqueCatalogue(
        lines=lines,
        sources=sources,
        expected=expected,
        candidates=candidates,
        provenance=tables["provenance"],
        symmetry=tables["symmetry"],
        fields=table,
        coverage=tables["coverage"],
        parts={name: part.spaxels for name, part in parts.items()},
        header=header,
        notes=tuple(notes),
    )


def _header(
    fields: Sequence[Outcome], table: Table, tested: Table, expected: Table | None, checked: bool
) -> dict[str, tuple[Any, str]]:
    """``tested`` has a row for each line or source that is kept. ``checked`` refers to the symmetry."""
    first = fields[0].header
    shared = ["ALPHA", "METHOD", "PER", "ASYMSTG"]
    values: dict[str, Any] = {key: first[key] for key in shared if key in first}
    values |= {key: int(table[key].sum()) for key in ("NTEST", "NNULL")}
    values |= {f"N{rule}": int(tested[rule].sum()) for rule in ("EMPBH", "OBVIOUS")}
    for key in ("WAVETYPE", "SPECSYS"):
        if key in first and all(field.header.get(key) == first[key] for field in fields):
            values[key] = first[key]
    if checked:
        values["SYMMETRY"] = all(field.header["SYMMETRY"] for field in fields)
    if expected is not None:
        values["NEXPECT"] = len(expected)
    header = {key: (value, "" if key == "ASYMSTG" else KEYWORDS[key]) for key, value in values.items()}
    header["NFIELDS"] = len(fields), "fields merged"
    header["AREA"] = float(table["AREA"].sum()), "[arcmin2] searched, each place once"
    return header


def _part(result: Result, index: int, owner: NDArray[np.int32] | None) -> _Part:
    valid, scope, header = result.extrema.valid_channels, result.scope, result.header
    if owner is None:
        owner = np.where((valid > 0) & (True if scope.spaxels is None else scope.spaxels), index, -1)
    spaxels = owner == index
    tested = hypotheses(result.extrema, replace(scope, spaxels=spaxels))
    null = np.sort(tested.null)

    lines, sources = result.lines, result.sources
    reaching = len(null) - np.searchsorted(null, lines["SOURCE_SCORE" if scope.per_source else "SCORE"])
    lines["PVALUE"][:] = (1 + reaching) / (len(null) + 1)
    sources["OWNER"] = owner[tuple(peak_voxels(strongest_lines(lines))[1:])]

    if header["METHOD"] == "empbh":
        whole = -np.sort(-hypotheses(result.extrema, scope).null)
        own = _score_at(whole, len(whole), header["ALPHA"] * (header["NEMPBH"] + 1) / max(header["NTEST"], 1))
    else:
        own = header["THRORIG"] or math.inf
    own = max(own, stored_tables(result.recipe)["select"].get("min_score") or -math.inf)

    names = ("lines", "sources", "expected", "provenance", "symmetry")
    tables = {name: getattr(result, name) for name in names}
    tables |= {"candidates": result.candidates[:0], "coverage": _coverage(result, spaxels)}
    area = spaxels.sum() * (result.grid.pixel_scale / 60) ** 2
    obvious = header["THROBV"] or math.inf
    return _Part(tables, spaxels, area, len(tested.test), len(null), own, null[null > own][::-1], obvious)


def _score_at(highest: Floats, n: int, level: float) -> float:
    """The score above which the p-value is at most ``level``, from the ``highest`` of n null scores."""
    allowed = math.floor(level * (n + 1)) - 1
    return math.inf if allowed < 0 else float(highest[allowed]) if allowed < len(highest) else -math.inf


def _coverage(result: Result, spaxels: NDArray[np.bool_]) -> Table:
    """A spaxel's valid voxels are taken to be spread evenly over the channels that have data."""
    grid, spectrum, count = result.grid, result.noise_spectrum, result.grid.shape[0]
    filled = np.ones(count, bool) if spectrum is None else np.isfinite(spectrum)
    runs = runs_of(filled & result.scope.channel_mask(count))
    edges = grid.wavelength[0] + (runs - 0.5) * grid.channel_width
    edges = (air_to_vacuum(edges) if grid.air else edges) * units.AA
    area = result.extrema.valid_channels[spaxels].sum() / filled.sum() * (grid.pixel_scale / 60) ** 2
    return described_table(
        {
            "LBDA_VAC_MIN": (edges[:, 0], "Start of a range of tested channels, in vacuum"),
            "LBDA_VAC_MAX": (edges[:, 1], "Its end"),
            "AREA": (np.full(len(runs), area) * units.arcmin**2, "Mean area with data in the field's part"),
        }
    )


def _stack(parts: dict[str, _Part], name: str) -> Any:
    tables = {field: part.tables[name] for field, part in parts.items()}
    return None if any(table is None for table in tables.values()) else stacked_by_field(tables)[0]


def _once(sources: Table, names: list[str], source_row: NDArray[np.int32], lines: Table) -> NDArray[np.bool_]:
    """Which sources stand: those in their field's own part, but only one of those that are the same object.

    Two fields see an object on their seam at slightly different places, so both may own it, or neither.
    """
    index = {name: number for number, name in enumerate(names)}
    field, owner = np.array([index[name] for name in sources["FIELD"]], int), sources["OWNER"].value
    twins: dict[int, list[int]] = {}
    for one, other in zip(*(source_row[rows].tolist() for rows in same_lines(lines)), strict=True):
        twins.setdefault(one, []).append(other)
    stands = np.zeros(len(sources), bool)
    for row in np.lexsort((-sources["SCORE"], owner != field)).tolist():
        others = twins.get(row, [])
        stands[row] = owner[row] in field[[row, *others]] and not stands[others].any()
    return stands


def _joined(lines: Table, sources: Table, expected: Table | None) -> tuple[Table, Table, Table | None]:
    """The tables of the kept ``lines``, with keys that join them as in one field's catalogue."""
    sources.add_column(Column(np.arange(len(sources)), "ID", np.int32, description="Number of the object"), 0)
    source_row = ids_in(sources, lines, "SOURCE_ID")
    _, first, counts = np.unique(source_row, return_index=True, return_counts=True)
    first, counts = np.sort(first), counts[np.argsort(first)]
    sources = sources[source_row[first]]
    sources["ID"][:], sources["N_LINES"][:] = np.arange(1, len(sources) + 1), counts
    sources["QVALUE"][:] = lines["QVALUE"][first]
    if expected is not None:
        expected["SOURCE_ID"][:] = ids_in(sources, expected, "SOURCE_ID")
        expected["LINE_ID"][:] = ids_in(lines, expected, "LINE_ID")
        expected["DETECTED"][:] = expected["LINE_ID"] > 0
        expected = expected[expected["SOURCE_ID"] > 0]
        expected = expected[np.argsort(expected["SOURCE_ID"], kind="stable")]
    lines["SOURCE_ID"][:] = ids_in(sources, lines, "SOURCE_ID")
    for table in (lines, sources):
        table["FIELD_ID"].description = "ID in its field's catalogue"
    return lines, sources, expected


def _field_table(fields: Sequence[Outcome], parts: dict[str, _Part], lines: Table, level: float) -> Table:
    """``level`` is the p-value at which one more row would pass the survey's test."""
    own = list(parts.values())
    thresholds = [min(max(p.own_threshold, _score_at(p.highest_null, p.n, level)), p.obvious) for p in own]
    return described_table(
        {
            "FIELD": (list(parts), "Name of the field, and of its folder under fields/"),
            "AREA": ([part.area for part in own] * units.arcmin**2, "Of its part of the sky"),
            "NTEST": ([part.m for part in own], "m: maxima tested in its part"),
            "NNULL": ([part.n for part in own], "n: size of the null sample there"),
            "THRESHOLD": (thresholds, "Score above which one more row would be kept"),
            "NLINES": ([int(np.sum(lines["FIELD"] == name)) for name in parts], "Its rows in LINES"),
            "WAVETYPE": ([f.header["WAVETYPE"] for f in fields], "Whether LBDA_OBS is in air or in vacuum"),
            "CUBE": ([str(field.cube) for field in fields], "Path of the cube"),
            "DIGEST": ([f.header["DIGEST"] for f in fields], "xxh3-128 of the cube"),
        }
    )

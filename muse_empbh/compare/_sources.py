"""The comparison of sources. Two are the same object if they share a line, and not by position alone."""

from dataclasses import dataclass

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.compare._own_columns import joined, own_columns, rows_with
from muse_empbh.compare._pairs import closest_first
from muse_empbh.compare.line_lists import LineList
from muse_empbh.tables import find_column
from muse_empbh.tables.columns import described_table


@dataclass(frozen=True, eq=False)
class SourceComparison:
    """Every source of A that has a compared line stands once, in ``matched`` or ``only_a``. So for B."""

    matched: Table
    """One row per pair. Those that share the most lines are paired first."""
    only_a: Table
    only_b: Table


class _Sources:
    """The sources of one side, numbered from 0."""

    def __init__(self, lines: LineList) -> None:
        assert lines.source_ids is not None
        rows, self.lines = lines.compared, lines
        self.ids, own, self.counts = np.unique(
            lines.source_ids[rows], return_inverse=True, return_counts=True
        )
        self.of_line = np.full(len(lines.ra), -1)
        self.of_line[rows] = own
        x, y, z = (np.bincount(own, axis, len(self.ids)) for axis in lines.sky(rows).cartesian.xyz.value)
        self.sky = SkyCoord(np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)), unit="rad")

    def table(self, rows: NDArray, suffix: str = "") -> Table:
        columns = {
            "ID": (self.ids[rows], "The source's ID in its catalogue"),
            "RA": (self.sky.ra.deg[rows] * units.deg, "Mean right ascension of its lines"),
            "DEC": (self.sky.dec.deg[rows] * units.deg, "Mean declination of its lines"),
            "N_LINES": (self.counts[rows], "Its lines that were compared"),
        }
        return described_table({name + suffix: column for name, column in columns.items()})

    def own(self, rows: NDArray) -> Table:
        sources = self.lines.sources
        if sources is None or "ID" not in sources.colnames or not len(sources):
            return Table()
        held = [find_column(sources, [name]) for name in ("ID", "RA", "DEC", "N_LINES")]
        return own_columns(rows_with(sources, self.ids[rows], sources.colnames), held, self.lines.name)

    def unmatched(self, paired: NDArray, sharing: NDArray, lines: Table) -> Table:
        rows = np.setdiff1d(np.arange(len(self.ids)), paired)
        repeat = np.isin(rows, sharing), "Shares a line with a source that is paired with another"
        table = joined(self.table(rows), described_table({"REPEAT": repeat}))
        if "REASON" in lines.colnames and "OUR_SCORE" in lines.colnames:
            lines = lines[np.argsort(-np.nan_to_num(lines["OUR_SCORE"], nan=-np.inf), kind="stable")]
            best = dict(reversed(list(zip(self.of_line[lines["ROW"]], lines["REASON"], strict=True))))
            reasons = np.array(
                ["listed" if shares else best[row] for row, shares in zip(rows, repeat[0], strict=True)], str
            )
            table = joined(
                table, described_table({"REASON": (reasons, "That of its line which we score highest")})
            )
        return joined(table, self.own(rows))


def compare_sources(
    a: LineList, b: LineList, matched: Table, only_a: Table, only_b: Table
) -> SourceComparison | None:
    """From the comparison of the lines. It is None unless both sides say which source each line is of."""
    if a.source_ids is None or b.source_ids is None:
        return None
    first, second = _Sources(a), _Sources(b)
    links = np.array([first.of_line[matched["ROW_A"]], second.of_line[matched["ROW_B"]]])
    (near_a, near_b), shared = np.unique(links, axis=1, return_counts=True)
    chosen = closest_first(near_a, near_b, -shared)
    rows_a, rows_b = near_a[chosen], near_b[chosen]
    between = {
        "N_SHARED": (shared[chosen], "Lines that both have"),
        "SEPARATION": (first.sky[rows_a].separation(second.sky[rows_b]).arcsec * units.arcsec, "On the sky"),
    }
    pairs = joined(joined(first.table(rows_a, "_A"), second.table(rows_b, "_B")), described_table(between))
    return SourceComparison(
        joined(joined(pairs, first.own(rows_a), "_A"), second.own(rows_b), "_B"),
        first.unmatched(rows_a, near_a, only_a),
        second.unmatched(rows_b, near_b, only_b),
    )

"""What a comparison holds: all that its files and its figure need."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from astropy.table import Column, Table

from muse_empbh.compare._sources import SourceComparison
from muse_empbh.compare.line_lists import LineList
from muse_empbh.tables import find_column

_OFFSETS = ("DELTA_RA", "DELTA_DEC", "DELTA_LBDA")
_FLUXES = ("FLUX", "LINE_FLUX", "FLUX_LINE", "F_3KRON", "F_KRON", "F")
"""The usual names of a line's flux, LSDCat's among them."""


@dataclass(frozen=True, eq=False, repr=False)
class ComparedTables:
    """The matched and the unmatched rows of two catalogues."""

    matched: Table
    """One row per pair. Offsets are B − A."""
    only_a: Table
    only_b: Table
    a: LineList
    b: LineList
    radius: float
    tolerance: float
    sources: SourceComparison | None = None
    """The same three tables for the sources, if both catalogues say which source each line is of."""

    @property
    def offsets(self) -> dict[str, tuple[float, float]]:
        """The median and the robust standard deviation of each offset. Empty without a match."""
        from astropy.stats import mad_std

        columns = {name: np.asarray(self.matched[name]) for name in _OFFSETS if len(self.matched)}
        return {name: (float(np.median(v)), float(mad_std(v))) for name, v in columns.items()}

    @property
    def fluxes(self) -> tuple[Column, Column] | None:
        """Those of the pairs in which both are positive, with B's in A's unit if it converts to that."""
        a, b = _fluxes(self.a, self.matched["ROW_A"]), _fluxes(self.b, self.matched["ROW_B"])
        if a is None or b is None or not (both := (a > 0) & (b > 0) & np.isfinite(a.value * b.value)).any():
            return None
        if a.unit and b.unit and b.unit.is_equivalent(a.unit):
            b = Column(b.quantity.to(a.unit), b.name)
        return a[both], b[both]

    @property
    def flux_ratio(self) -> float | None:
        """The median of B's flux over A's."""
        fluxes = self.fluxes
        return None if fluxes is None else float(np.median(fluxes[1].value / fluxes[0].value))


def _fluxes(lines: LineList, rows: Column) -> Column | None:
    name = find_column(lines.own, _FLUXES)
    if name is None or lines.own[name].dtype.kind not in "fiu" or lines.own[name].ndim > 1:
        return None
    return Column(
        np.ma.filled(lines.own[name].value[rows].astype(float), np.nan), name, unit=lines.own[name].unit
    )

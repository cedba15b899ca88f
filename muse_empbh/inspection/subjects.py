"""What is put before the inspector: sources, with their lines and their likely redshifts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.catalogue.result import ResultData
from muse_empbh.inspection.redshifts import Identification
from muse_empbh.stages.annotate.sources.redshifts import REDSHIFT_COLUMNS
from muse_empbh.stages.line_table import measured, peak_voxels
from muse_empbh.stages.products import UNRESOLVED, Peaks, Template

_WIDEST_POINT = 1.5
"""FWHM of the FSF up to which a template's source is shown as a point source is."""


class Line(NamedTuple):
    """A peak, and the shape through which it is looked at."""

    z: int
    y: int
    x: int
    width: float
    """Its FWHM in Å."""
    size: float
    """Its FWHM over that of the FSF."""


@dataclass(frozen=True)
class Subject:
    """A source, or a decoy that passes for one."""

    lines: tuple[Line, ...]
    """Strongest first."""
    score: float
    likely: tuple[Identification, ...] = ()
    sign: int = 1
    """-1 for a decoy."""

    @property
    def lead(self) -> Line:
        """The strongest line."""
        return self.lines[0]


def of_catalogue(result: ResultData) -> list[Subject]:
    """The rows of ``SOURCES``, in order."""
    table, sources = result.lines, result.sources
    width = measured(table, "TEMPLATE_FWHM", UNRESOLVED.line_fwhm)
    z, y, x = peak_voxels(table)
    lines = _lines(z, y, x, width, measured(table, "TEMPLATE_SIZE", UNRESOLVED.size))
    owned = by_owner(lines, table["SOURCE_ID"].value - 1, len(sources))
    scores = measured(sources, "SOURCE_SCORE" if result.scope.per_source else "SCORE", np.nan).tolist()
    return [Subject(*parts) for parts in zip(owned, scores, _likely(sources), strict=True)]


def lines_of(peaks: Peaks, templates: tuple[Template, ...]) -> list[Line]:
    """Each peak, with its template's shape."""
    return _lines(peaks.z, peaks.y, peaks.x, *peaks.shapes(templates))


def by_owner(lines: list[Line], owner: NDArray[np.integer], count: int) -> list[tuple[Line, ...]]:
    """The lines of each of ``count`` sources, in their order."""
    owned: list[list[Line]] = [[] for _ in range(count)]
    for line, row in zip(lines, owner.tolist(), strict=True):
        owned[row].append(line)
    return [tuple(own) for own in owned]


def likely_of(columns: dict[str, np.ndarray]) -> list[tuple[Identification, ...]]:
    """For each source, the identifications in the `REDSHIFT_COLUMNS`."""
    ranks = [
        zip(columns[z].tolist(), columns[line].tolist(), columns[chance].tolist(), strict=True)
        for z, chance, line in REDSHIFT_COLUMNS
    ]
    return [
        tuple(Identification(*option) for option in options if np.isfinite(option[0]))
        for options in zip(*ranks, strict=True)
    ]


def _likely(sources: Table) -> list[tuple[Identification, ...]]:
    if "Z_BEST" in sources.colnames:
        return likely_of({name: sources[name].value for name in sources.colnames})
    return [(Identification(z),) if np.isfinite(z) else () for z in sources["Z"].tolist()]


def _lines(z: np.ndarray, y: np.ndarray, x: np.ndarray, width: np.ndarray, size: np.ndarray) -> list[Line]:
    columns = z, y, x, width, np.where(size > _WIDEST_POINT, size, 1.0)
    return [Line(*values) for values in zip(*(column.tolist() for column in columns), strict=True)]

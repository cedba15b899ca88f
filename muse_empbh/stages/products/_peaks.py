"""What the phase ``search`` makes: scores, and their peaks of both signs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.stages.products._summary import Summary

if TYPE_CHECKING:
    from astropy.table import Table


@dataclass(frozen=True)
class Template:
    """One member of the filter bank."""

    line_fwhm: float
    """The width of the line, in Å."""
    size: float
    """The spatial FWHM over that of the FSF: 1 for a point source."""


UNRESOLVED = Template(3.0, 1.0)
"""A point source as wide as the line-spread function. It stands in where scores have no template."""


@dataclass(frozen=True, eq=False)
class ScoreBlock:
    """The scores of consecutive channels, each (channels, ny, nx)."""

    high: Floats
    """The maximum over the templates, -inf at voxels without data."""
    low: Floats
    """The negated minimum over the templates, -inf at voxels without data."""
    high_template: NDArray[np.uint8]
    low_template: NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class Spread:
    """The robust standard deviation of each template's scores, NaN where it was not measured.

    Each array holds two: that of all the scores, and that of one sign alone, whichever gives less. Emission
    or absorption lines raise only the first.
    """

    by_channel: NDArray[np.float64]
    """(2, templates, nz), over the background."""
    by_spaxel: Floats
    """(2, templates, ny, nx), over all channels."""


@dataclass(frozen=True, eq=False)
class Scores:
    """A cube of scores, computed as ``blocks()`` is iterated. Each block is valid until the next."""

    blocks: Callable[[], Iterator[ScoreBlock]]
    templates: tuple[Template, ...] = ()
    """Empty for scores that do not come from a bank of templates."""
    spread: Spread | None = None
    """Filled in once every block has been computed. Without it, the scores cannot be calibrated."""
    summary: Summary = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Peaks:
    """Local extrema of one sign. Positions are 0-based; the scores of minima are negated."""

    score: Floats
    x: NDArray[np.int16]
    y: NDArray[np.int16]
    z: NDArray[np.int16]
    template: NDArray[np.uint8]
    """An index into `Extrema.templates`."""
    source_score: Floats | None = None
    """The score of the source that each peak leads. It is NaN for the other lines of a source."""

    def __len__(self) -> int:
        return len(self.score)

    def __getitem__(self, rows: Any) -> Peaks:
        return replace(self, **{name: values[rows] for name, values in self.columns().items()})

    def columns(self) -> dict[str, np.ndarray]:
        """The arrays by name."""
        return {f.name: values for f in fields(self) if (values := getattr(self, f.name)) is not None}

    def shapes(self, templates: Sequence[Template]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The ``line_fwhm`` and the ``size`` of each peak's template, or of `UNRESOLVED` if there is none."""
        if not templates:
            return np.full(len(self), UNRESOLVED.line_fwhm), np.full(len(self), UNRESOLVED.size)
        line_fwhm, size = np.array([(each.line_fwhm, each.size) for each in templates])[self.template].T
        return line_fwhm, size

    def ranking(self) -> NDArray[np.intp]:
        """The rows from the strongest down. Of equal scores, the first in storage order leads."""
        return np.lexsort((self.x, self.y, self.z, -self.score))

    @staticmethod
    def of(table: Table) -> Peaks:
        """The peaks in a table of ``SCORE``, ``X_PIX``, ``Y_PIX``, ``Z_PIX`` and ``TEMPLATE``."""
        return Peaks(*(table[name].value for name in ("SCORE", "X_PIX", "Y_PIX", "Z_PIX", "TEMPLATE")))

    @staticmethod
    def concatenate(parts: Sequence[Peaks]) -> Peaks:
        """The rows of all the parts, in order, with the columns that they share."""
        shared = set.intersection(*(set(part.columns()) for part in parts))
        return Peaks(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in shared})


def rows_at(places: Any, wanted: Any) -> NDArray[np.intp]:
    """For each voxel of ``wanted``, its row in ``places``, or -1. Both are `Peaks`, or have ``X_PIX``..."""

    def keys(voxels: Any) -> NDArray[np.int64]:
        is_peaks = isinstance(voxels, Peaks)
        z, y, x = (
            np.asarray(getattr(voxels, a.lower()) if is_peaks else voxels[f"{a}_PIX"], np.int64)
            for a in "ZYX"
        )
        return z << 32 | y << 16 | x

    have, want = keys(places), keys(wanted)
    near = np.flatnonzero(np.isin(have, want))
    row_at = dict(zip(have[near].tolist(), near.tolist(), strict=True))
    return np.array([row_at.get(key, -1) for key in want.tolist()], np.intp)


@dataclass(frozen=True, eq=False)
class Samples:
    """Maxima (X) and negated minima (Y), and the volumes that they were found in."""

    maxima: Peaks
    minima: Peaks
    test_volume: int
    """N1: the valid voxels searched for maxima."""
    null_volume: int
    """N0: the valid voxels searched for minima."""
    valid_channels: NDArray[np.int32]
    """(ny, nx): the valid voxels of each spaxel."""
    templates: tuple[Template, ...] = ()
    """Empty when the cube was given as scores."""
    summary: Summary = field(default_factory=dict)
    notes: tuple[str, ...] = ()

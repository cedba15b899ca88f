"""What the phases ``vet`` and ``null`` find out about the peaks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.stages.products._peaks import Peaks, Samples, rows_at

if TYPE_CHECKING:
    from astropy.table import Table


@dataclass(frozen=True, eq=False)
class Calibration:
    """What the scores were divided by."""

    by_channel: Floats
    """(templates, nz)."""
    by_spaxel: Floats
    """(templates, ny, nx)."""

    def at(self, peaks: Peaks) -> Floats:
        """The divisor of each peak."""
        return self.by_channel[peaks.template, peaks.z] * self.by_spaxel[peaks.template, peaks.y, peaks.x]


@dataclass(frozen=True, eq=False)
class Members:
    """The maxima of the sources that have several, or the blobs of such nebulae."""

    lines: Peaks
    sources: Peaks
    """For each line, the maximum that leads its source. Only its place is read."""
    of_minima: Members | None = None
    """The same for the minima. It is not stored, and lets a later cut regroup both signs alike."""

    def of(self, maxima: Peaks) -> tuple[Peaks, NDArray[np.intp]]:
        """The lines of ``maxima``, source by source and strongest first, and the row of each one's source.

        A maximum with no line listed is its own.
        """
        rows = rows_at(maxima, self.sources)
        alone = np.setdiff1d(np.arange(len(maxima)), rows)
        lines = Peaks.concatenate([self.lines[rows >= 0], maxima[alone]])
        rows = np.concatenate([rows[rows >= 0], alone])
        order = np.lexsort((lines.x, lines.y, lines.z, -lines.score, rows))
        return lines[order], rows[order]


@dataclass(frozen=True, eq=False)
class Identities:
    """What the spectra say of the sources that the strong maxima lead."""

    sources: Table
    """The leading voxel; and for the likeliest redshifts ``Z``, ``PROBABILITY`` and which ``LINE`` it is."""
    lines: Table
    """The lines expected at the best redshift of each ``ROW`` of ``sources``, with point-source fluxes."""


@dataclass(frozen=True, eq=False)
class Counterparts:
    """The objects of deep imaging, and what lying on one adds to a peak of either sign."""

    weight: Floats
    """(ny, nx): the logarithm of the factor by which a source is likelier there than away from them."""
    objects: Table
    """``ID``, and ``X_PIX`` and ``Y_PIX`` with the offset taken out."""
    radius: float
    """An object within this many spaxels of a peak is its counterpart."""


@dataclass(frozen=True, eq=False)
class Sightings:
    """The strong peaks of both signs, as each exposure saw them."""

    names: tuple[str, ...]
    """The names of the exposures."""
    peaks: Table
    """``SIGN``, the voxel, the earlier ``SCORE`` and its ``FATE``; and for each exposure ``FLUX``,
    ``FLUX_ERR`` and ``LEFT_OUT``."""

    @property
    def maxima(self) -> Table:
        """The rows of the maxima."""
        return self.peaks[self.peaks["SIGN"] > 0]

    @property
    def dropped(self) -> Table:
        """The rows of the peaks that were dropped, of both signs."""
        return self.peaks[~np.isin(self.peaks["FATE"], ("kept", "lowered"))]


@dataclass(frozen=True, eq=False)
class Troughs:
    """The minima of the whole field, objects included, from which a blind inspection takes its decoys."""

    strongest: Peaks
    """The strongest minima by the higher of their two scores, once counterparts have raised those."""
    count: int
    """The number of all the minima that lie outside ``absorbing``."""
    absorbing: NDArray[np.bool_]
    """(ny, nx): the centres of the objects that are bright enough for a minimum to be an absorption line."""


@dataclass(frozen=True, eq=False)
class Extrema(Samples):
    """Maxima (X) and negated minima (Y), with what the stages found out about them.

    Up to the ``null`` stage both cover the whole field; from there on ``minima`` is the null sample. Each
    finding is None until a stage makes it. It rides with the peaks so that it follows them through a plug-in,
    and any new kind of result should be a product of its own.
    """

    calibration: Calibration | None = None
    members: Members | None = None
    """A stage that groups the peaks into sources sets this, and the ``source_score`` of both signs."""
    identities: Identities | None = None
    counterparts: Counterparts | None = None
    sightings: Sightings | None = None
    troughs: Troughs | None = None
    vetoed: Table | None = None
    """A row for each time that a veto dropped or lowered a peak of either sign, with its rule and value."""

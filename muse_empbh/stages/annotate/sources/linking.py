"""Which peaks belong to one object, judged by position and wavelength alone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.stages.rest_lines import LIGHT_SPEED

Array = NDArray[np.float64]


class Spots(NamedTuple):
    """Peaks, as the linking sees them."""

    x: Array
    y: Array
    size: Array
    """The spatial FWHM, in spaxels."""
    wavelength: Array
    score: Array
    segment: NDArray[np.int32]
    """The label of the continuum object underneath, zero for none."""

    def take(self, rows: NDArray[np.intp]) -> "Spots":
        """The given rows."""
        return Spots._make(getattr(self, name)[rows] for name in self._fields)

    def joined(self, other: "Spots") -> "Spots":
        """These rows, then those of ``other``."""
        return Spots._make(
            np.concatenate([getattr(self, name), getattr(other, name)]) for name in self._fields
        )


def _distances(spots: Spots, row: int, others: NDArray[np.intp] | slice) -> Array:
    """Without `np.hypot`, which is five times slower. A mosaic has a hundred million pairs."""
    return np.sqrt((spots.x[others] - spots.x[row]) ** 2 + (spots.y[others] - spots.y[row]) ** 2)


def touching(spots: Spots, row: int) -> NDArray[np.bool_]:
    """The spots whose light overlaps that of ``row``, or that lie on the same continuum object."""
    near = _distances(spots, row, slice(None)) <= spots.size + spots.size[row]
    return near | ((spots.segment == spots.segment[row]) & (spots.segment > 0))


def link(spots: Spots, radius: float, velocity: float) -> NDArray[np.intp]:
    """For each spot, the row of the strongest spot of its group.

    From the strongest down, a spot joins the nearest centre within ``radius`` times their mean size, or
    becomes a centre. Only centres attract, so a row of neighbours cannot chain into one group. Groups that
    touch and share a line to within ``velocity`` km/s are then joined, as parts of one extended object.
    """
    leader = np.full(len(spots.x), -1)
    centres = np.empty(0, np.intp)
    for row in np.argsort(-spots.score, kind="stable"):
        distance = _distances(spots, row, centres)
        reached = distance <= radius * np.sqrt(spots.size[centres] * spots.size[row])
        if reached.any():
            leader[row] = centres[reached][distance[reached].argmin()]
        else:
            leader[row] = row
            centres = np.append(centres, row)

    by_wavelength = np.argsort(spots.wavelength, kind="stable")
    wavelength = spots.wavelength[by_wavelength]
    ends = np.searchsorted(wavelength, wavelength * (1 + velocity / LIGHT_SPEED), side="right")
    for start, end in enumerate(ends):
        rows = by_wavelength[start:end]
        joined = np.unique(leader[rows[touching(spots.take(rows), 0)]])
        if len(joined) > 1:
            leader[np.isin(leader, joined)] = joined[spots.score[joined].argmax()]
    return leader

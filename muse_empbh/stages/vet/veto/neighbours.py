"""Peaks that repeat a stronger one of their sign, or sit on its wing."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from muse_empbh.stages.vet.veto.probes import Probes
from muse_empbh.stages.vet.veto.suspects import Suspects

_PARENT_SCORE = 7.0
"""S/N from which a line's wings can lift noise to the threshold. Fitted."""
_WING_REACH = 6
"""FWHM of the template that a wing reaches, for each factor of ten in the parent's S/N. Fitted."""
_WING_CHANNELS = 24
"""Channels that a wing reaches along the spectrum: about 1,300 km/s at 7000 Å. Fitted."""
_ALLOWANCE = 0.8
"""S/N of the saddle that is forgiven: wings fill little of a cube, so their noise peaks are lower. Fitted."""
_PATH = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8])
"""Shares of the way to the parent at which the saddle is sought. It lies nearer the fainter peak."""


def repeats(
    peaks: Suspects, eligible: NDArray[np.bool_], radius: float, channels: float
) -> NDArray[np.bool_]:
    """Whether a stronger eligible peak is within ``radius`` FWHM, and one line width or ``channels``."""
    centres = np.flatnonzero(eligible)
    reach = np.maximum(radius * peaks.fwhm[centres], 1e-3), np.maximum(peaks.line_fwhm[centres], channels)
    repeated = np.zeros(len(peaks), bool)
    repeated[_weaker_nearby(peaks, centres, *reach)[1]] = True
    return repeated


class Wings:
    """Joins each peak to the nearest bright one above it. Gather ``paths``, then ask `prominence`."""

    def __init__(self, peaks: Suspects, eligible: NDArray[np.bool_]) -> None:
        bright = np.flatnonzero(eligible & (peaks.score >= _PARENT_SCORE))
        radius = _WING_REACH * peaks.fwhm[bright] * np.log10(peaks.score[bright])
        parent, child = _weaker_nearby(peaks, bright, radius, np.full(len(bright), float(_WING_CHANNELS)))
        distance = np.sum([(a[parent] - a[child]) ** 2 for a in (peaks.x, peaks.y, peaks.z)], axis=0)
        order = np.lexsort((parent, distance, child))
        self.children, first = np.unique(child[order], return_index=True)
        self.parents = parent[order][first]

        def toward(position: NDArray[np.intp]) -> NDArray[np.intp]:
            start, end = position[self.children, None], position[self.parents, None]
            return np.rint(start + _PATH * (end - start)).astype(np.intp)

        self._peaks = children = peaks[self.children]
        self._channel = toward(peaks.z) - children.z[:, None] + _WING_CHANNELS
        reach = peaks.reach + _WING_CHANNELS
        self.paths = Probes(toward(peaks.x), toward(peaks.y), children.z, children.profile, reach)

    def prominence(self, narrow: Suspects) -> NDArray[np.float64]:
        """Each child's score above the lowest point on the way to its parent.

        A broad template fills the gap between two close lines, so the better of it and ``narrow`` counts.
        """
        heights = []
        for children in (self._peaks, narrow[self.children]):
            path = np.take_along_axis(children.scores(self.paths.sums), self._channel[:, :, None], axis=2)[
                :, :, 0
            ]
            heights.append(path[:, 0] - np.maximum(np.fmin.reduce(path, axis=1) - _ALLOWANCE, 0))
        return np.nan_to_num(np.fmax(*heights))


def _weaker_nearby(
    peaks: Suspects, centres: NDArray[np.intp], radius: np.ndarray, channels: np.ndarray
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each centre paired with each weaker peak of its sign inside its ellipsoid."""
    position = np.column_stack([peaks.x, peaks.y, peaks.z])
    near = KDTree(position).query_ball_point(position[centres], np.maximum(radius, channels))
    which = np.repeat(np.arange(len(centres)), [len(n) for n in near])
    centre, other = centres[which], np.concatenate([*near, []]).astype(np.intp)
    dx, dy, dz = (position[other] - position[centre]).T
    inside = (dx**2 + dy**2) / radius[which] ** 2 + (dz / channels[which]) ** 2 <= 1
    gap = peaks.score[centre] - peaks.score[other]
    paired = (
        inside & (peaks.sign[centre] == peaks.sign[other]) & ((gap > 0) | ((gap == 0) & (centre < other)))
    )
    return centre[paired], other[paired]

"""From the blobs of one sign to nebulae.

From the strongest down, a blob is kept if those before it do not explain it. Kept blobs that touch are one
nebula, whose score adds up theirs: a chain of them follows a bent filament, and its velocity.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh._data import fitted
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA

Array = NDArray[np.float64]
Rows = NDArray[np.intp]

LEAST_SCORE = 3.3
"""A blob must have this score beyond what the others explain. Lower scores would only add time."""
_OWN_SHARE = 0.9
"""A weaker blob, such as a small cube lists, must have this share of its score beyond the others."""
_OVERLAP = 0.01
"""Two blobs are taken as independent if their correlation is below this."""
_MOST_OVERLAPS = 60
"""A blob is weighed against at most this many kept ones, which bounds the time for a very bright nebula."""
_MISFIT = fitted("diffuse.misfit")
"""This share of what the others predict of a blob counts as noise, since no nebula is Gaussian."""
_GAP = fitted("diffuse.gap")
"""A blob reaches this many FWHM beyond the radius at which its score falls to 1."""
_PRICE = 11.0, 18.0
"""A further blob must add the first value to the square of the score if it lies beside one of its own size,
and at most the second. Between the two, it is twice the logarithm of the places where noise could have put
it."""
_PART_OF = 0.1
"""A blob that is too weak to join a stronger one is no nebula of its own if they correlate this much."""
_CLEARLY_COMPACT = fitted("diffuse.clearly_compact")
"""Beside a compact peak of this S/N, a further blob counts only with its light beyond that peak."""
_LEEWAY = 1.15
"""A score may exceed that of the light beyond a compact line by this factor, since such lines are far fewer
than noise peaks."""
_TWO_LINES, _VALLEY = 550, 0.6
"""Two peaks of a nebula's spectrum are two lines if they are this many km/s apart, and the valley between
them is under that share of the lower one."""


class Blobs(NamedTuple):
    """Lengths are in cells and channels."""

    score: Array
    beyond: Array
    """The S/N beyond the compact peak under it."""
    compact: Array
    """The S/N of that peak."""
    z: Array
    y: Array
    x: Array
    size: Array
    width: Array
    template: Array

    def take(self, rows: np.ndarray) -> "Blobs":
        """Some of the blobs."""
        return Blobs(*(column[rows] for column in self))


def group_blobs(blobs: Blobs, speed: Array) -> tuple[Array, list[tuple[float, Rows]]]:
    """Each blob's score beyond the stronger ones; and each nebula's score and blobs, strongest first.

    ``speed`` is each channel's width in km/s.
    """
    own, label = np.zeros(len(blobs.score)), np.arange(len(blobs.score))
    gain = np.zeros(len(own))
    kept: dict[int, list[int]] = {}
    reach = int(4 * blobs.width.max(initial=1))
    for row in np.lexsort((blobs.x, blobs.y, blobs.z, -blobs.score)).tolist():
        shelf = int(blobs.z[row]) // reach
        near = np.array([*kept.get(shelf - 1, ()), *kept.get(shelf, ()), *kept.get(shelf + 1, ())], np.intp)
        own[row] = _unexplained(blobs, row, near)
        if own[row] < min(LEAST_SCORE, _OWN_SHARE * blobs.score[row]):
            continue
        near = near[_touching(blobs, row, near)]
        if len(near):
            room = (
                (1 + blobs.size[near] / blobs.size[row]) ** 2 * (1 + blobs.width[near] / blobs.width[row]) / 8
            )
            price = np.clip(_PRICE[0] + 2 * np.log(room.min()), *_PRICE)
            if own[row] ** 2 > price:
                gain[row] = own[row] ** 2 - price
                label[np.isin(label, label[near])] = row
            elif _correlation(blobs, row, near).max() > _PART_OF:
                continue
        kept.setdefault(shelf, []).append(row)

    rows = np.array([row for shelf in kept.values() for row in shelf], np.intp)
    rows = rows[np.lexsort((blobs.x[rows], blobs.y[rows], blobs.z[rows], -own[rows], label[rows]))]
    groups = np.split(rows, np.flatnonzero(np.diff(label[rows])) + 1) if len(rows) else []
    return own, [
        (_score(blobs, part, own, gain), part)
        for group in groups
        for part in _lines(blobs, group, own, speed)
    ]


def _correlation(blobs: Blobs, first: Rows | int, second: Rows) -> Array:
    """The correlation of the noise in the scores of two Gaussian templates."""
    across, along = (fwhm[first] ** 2 + fwhm[second] ** 2 for fwhm in (blobs.size, blobs.width))
    dz, dy, dx = (axis[first] - axis[second] for axis in (blobs.z, blobs.y, blobs.x))
    shapes = (
        2
        * blobs.size[first]
        * blobs.size[second]
        / across
        * np.sqrt(2 * blobs.width[first] * blobs.width[second] / along)
    )
    return shapes * np.exp2(-4 * ((dy**2 + dx**2) / across + dz**2 / along))


def _unexplained(blobs: Blobs, row: int, kept: Rows) -> float:
    """The score of a blob, given those of the ``kept`` ones."""
    shared = _correlation(blobs, row, kept)
    near = np.argsort(-shared * blobs.score[kept], kind="stable")[:_MOST_OVERLAPS]
    near = near[shared[near] > _OVERLAP]
    if not len(near):
        return float(blobs.score[row])
    kept, shared = kept[near], shared[near]
    shares = np.linalg.solve(_correlation(blobs, kept[:, None], kept) + _OVERLAP * np.eye(len(kept)), shared)
    predicted = shares @ blobs.score[kept]
    return float(
        (blobs.score[row] - max(predicted, 0)) / np.sqrt(1 - shares @ shared + (_MISFIT * predicted) ** 2)
    )


def _touching(blobs: Blobs, row: int, others: Rows) -> NDArray[np.bool_]:
    own, theirs = (
        blobs.size[rows] * (np.sqrt(np.log2(np.maximum(blobs.score[rows], 1))) / 2 + _GAP)
        for rows in (row, others)
    )
    across = np.hypot(blobs.y[others] - blobs.y[row], blobs.x[others] - blobs.x[row]) / (own + theirs)
    return np.hypot(across, (blobs.z[others] - blobs.z[row]) / (blobs.width[others] + blobs.width[row])) < 1


def _lines(blobs: Blobs, rows: Rows, own: Array, speed: Array) -> list[Rows]:
    """Part a nebula where its spectrum has a deep valley, as between Hα and [N II]."""
    if len(rows) == 1:
        return [rows]
    z, sigma = blobs.z[rows], blobs.width[rows] / FWHM_PER_SIGMA
    channels = np.arange(z.min(), z.max() + 1)
    height = own[rows] * blobs.size[rows] / np.sqrt(sigma)
    spectrum = (height * np.exp(-0.5 * ((channels[:, None] - z) / sigma) ** 2)).sum(axis=1)
    padded = np.pad(spectrum, 1)
    tops = np.flatnonzero((spectrum >= padded[:-2]) & (spectrum > padded[2:]))
    highest = int(spectrum.argmax())
    for top in tops[np.argsort(-spectrum[tops], kind="stable")]:
        low, high = sorted((top, highest))
        valley = low + spectrum[low : high + 1].argmin()
        if (high - low) * speed[int(channels[valley])] > _TWO_LINES and spectrum[valley] < _VALLEY * spectrum[
            top
        ]:
            return [
                part
                for side in (z < channels[valley], z >= channels[valley])
                for part in _lines(blobs, rows[side], own, speed)
            ]
    return [rows]


def _score(blobs: Blobs, rows: Rows, own: Array, gain: Array) -> float:
    lead, others = rows[0], rows[1:]
    # A blob that led a part of the nebula before the parts met has paid no price yet.
    gains = np.where(gain[others] > 0, gain[others], np.maximum(own[others] ** 2 - _PRICE[0], 0))
    beyond = np.maximum(np.minimum(blobs.beyond, own)[rows], 0) ** 2
    doubted = np.minimum(gains, np.maximum(beyond[1:] - _PRICE[0], 0))
    sure = np.where(blobs.compact[others] > _CLEARLY_COMPACT, doubted, gains)
    return float(np.sqrt(min(own[lead] ** 2 + gains.sum(), _LEEWAY**2 * (beyond[0] + sure.sum()))))

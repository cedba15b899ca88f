"""What the search says of the targets: the catalogue's offset, their redshifts, and their sources."""

import numpy as np
from scipy.spatial import KDTree

from muse_empbh.catalogue.result import ResultData
from muse_empbh.extract._search import Search
from muse_empbh.extract._sources import SEEN, owners, strongest
from muse_empbh.stages._model.identities import RANKED
from muse_empbh.stages._model.records import Array, Rows
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages.line_table import measured

_FEWEST, _OFFSET_SIGMA = 6, 3.5
"""An offset is applied if so many targets have a line, and it is that many times its error."""
_OUTLIERS, _REDSHIFT_RANGE = 0.15, 2.0
"""This share of photometric redshifts is plain wrong, and lies anywhere in that range of ln(1 + z)."""
_SAME_REDSHIFT = 0.01
"""A source within this of a target's redshift is preferred to a stronger one on the same line of sight."""


def catalogue_offset(search: Search, places: Array) -> Array:
    """The y and x, in spaxels, by which the sure lines lie from the targets within one FWHM of them."""
    sure, places, fsf = search.peaks_above(SEEN), places[np.isfinite(places).all(axis=1)], search.fsf
    at, offset = np.column_stack([sure.y, sure.x]), np.zeros(2)
    for _ in range(3):  # the matches are cut at a radius, which pulls each estimate toward the last
        best = strongest(owners(places + offset, np.full(len(places), fsf), at), sure.score, len(places))
        apart = (at[best[best >= 0]] - places[best >= 0]).reshape(-1, 2)
        if len(apart) < _FEWEST:
            return np.zeros(2)
        offset = apart.mean(axis=0)
    # A peak is a whole spaxel, so its rounding alone scatters it this much.
    error = np.sqrt(max(apart.var(axis=0, ddof=1).mean(), 1 / 12) / len(apart))
    return offset if np.hypot(*offset) > _OFFSET_SIGMA * error else np.zeros(2)


def likeliest_redshifts(
    search: Search, peak: Rows, stretch: Array, error: Array
) -> tuple[Array, Array, np.ndarray]:
    """The redshift of the source of each maximum, its probability, and what its strongest line then is.

    Where the catalogue gives a loose ln(1 + z), that ``stretch`` and its ``error`` weigh the options.
    """
    distinct, which = np.unique(peak[peak >= 0], return_inverse=True)
    members, identity = search.sources_of(search.extrema.maxima[distinct])[1], np.full(len(peak), -1)
    sources, identity[peak >= 0] = members.identities.sources, members.identity[which]
    z, chance = (
        np.vstack([sources[name].value, np.full(RANKED, np.nan)])[identity] for name in ("Z", "PROBABILITY")
    )
    names, chance = np.vstack([sources["LINE"].value, [""] * RANKED])[identity], np.nan_to_num(chance)

    loose = np.isfinite(stretch + error)[:, None]
    width = np.where(loose, error[:, None], 1)
    normal = np.exp(-0.5 * ((np.log1p(z) - stretch[:, None]) / width) ** 2) / (np.sqrt(2 * np.pi) * width)
    odds = np.where(loose, _OUTLIERS + (1 - _OUTLIERS) * _REDSHIFT_RANGE * np.nan_to_num(normal), 1)
    # The rest of the probability is that of redshifts that are not listed, which keep their weight.
    chance = chance * odds * reciprocal((chance * odds).sum(axis=1) + 1 - chance.sum(axis=1))[:, None]
    best = np.arange(len(peak)), chance.argmax(axis=1)
    return z[best], chance[best], names[best]


def matching_sources(result: ResultData, places: Array, radius: Array, place: Rows, z: Array) -> np.ndarray:
    """For each target, the ID of the source that has a line at its ``place``, or 0."""
    lines, ids = result.lines, np.zeros(len(place), np.int32)
    at = np.column_stack([measured(lines, f"{axis}_FIT", lines[f"{axis}_PIX"]) for axis in "YX"])
    redshift = measured(result.sources, "Z_BEST", np.nan)[lines["SOURCE_ID"] - 1]
    near = KDTree(at).query_ball_point(places, radius, return_sorted=True)
    owner = owners(places, radius, at)
    for row in np.flatnonzero(place >= 0):
        if own := [line for line in near[place[row]] if owner[line] == place[row]]:
            alike = np.abs(redshift[own] - z[row]) < _SAME_REDSHIFT
            ids[row] = lines["SOURCE_ID"][own[np.lexsort((lines["SCORE"][own], alike))[-1]]]
    return ids

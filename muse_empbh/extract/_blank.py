"""The null positions, which lie on a grid over the empty sky, too far apart to share their noise."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from muse_empbh.cube.model import Floats
from muse_empbh.extract._search import Search
from muse_empbh.stages._model.records import Array, Mask, Rows
from muse_empbh.stages._numerics.profiles import RESOLUTION_CHANNELS, line_profile, mirror, variance_factor
from muse_empbh.stages._numerics.refit import nearby_sky
from muse_empbh.stages._numerics.robust import evenly, reciprocal, row_median, significant
from muse_empbh.stages.rest_lines import LIGHT_SPEED

OWN_RADIUS = 0.8
"""A source within this many FWHM of the FSF, or within half its own size, is that of the nearest place."""
_SPACING = 1.2
"""The null positions lie this many FWHM of the FSF apart."""
_DRAWS, _FEWEST, _MOST = 10_000, 4, 500
"""The targets share the first number of null scores, but each has between the other two."""
_DEPTH_DISTANCE = 100
"""In choosing null positions, a depth that differs by a factor e counts as this many FWHM of distance."""
_SAME_REDSHIFT = 200 / LIGHT_SPEED
"""Two redshifts that differ by less than this would read the same noise at one null position."""
_CONTINUUM_CHANNELS = 150
"""A spectrum's continuum is the median of this many channels."""
_QUANTILE, _QUANTILE_SIGMA, _QUANTILE_ERROR = 0.9, 1.645, 0.88
"""The scatter of the empty sky is taken from this quantile of |S/N|, since residuals fill only some slices.
Gaussian noise has it at the second value, with a relative error of the third over the root of the count."""
_SKY_LINE = 1.08
"""A channel with this many times the noise between the sky lines may hold a residual."""
_EXCESS_SIGMA, _FEWEST_CLEAR = 3.5, 10
"""A scatter counts if it exceeds the stated noise by so many errors, and comes from so many places."""
_BRIGHT, _WING_REACH, _WING_CHANNELS = 20, 2.0, 16
"""A line of this S/N has wings. They reach that many FWHM for each factor of ten, and so many channels."""


class Blank(NamedTuple):
    """The null positions, as rows of y and x."""

    places: Array
    depth: Array
    """(ny, nx): a coordinate in which places of unlike depth lie far apart."""

    @classmethod
    def of(cls, search: Search) -> "Blank":
        """Those of a searched cube."""
        sky, fsf, products = search.sky, search.fsf, search.products
        step = int(np.ceil(_SPACING * fsf))
        clear = ndimage.distance_transform_edt(np.pad(sky, 1))[1:-1, 1:-1] > OWN_RADIUS * fsf
        level = np.nan_to_num(np.log(products["noise"].depth)) if "noise" in products else np.zeros(sky.shape)
        places = step * np.argwhere(clear[step // 2 :: step, step // 2 :: step]) + step // 2
        return cls(places.astype(float), _DEPTH_DISTANCE * fsf * level)

    def thinned(self, most: int) -> "Blank":
        """At most so many of them, from all over the field."""
        return self._replace(places=self.places[evenly(np.arange(len(self.places)), most)])

    def nearest(self, targets: Array) -> Rows:
        """(targets, some): the rows of the positions that stand for each."""
        count = min(int(np.clip(_DRAWS // max(len(targets), 1), _FEWEST, _MOST)), len(self.places))
        if not count or not len(targets):
            return np.empty((len(targets), 0), np.intp)
        ours, theirs = (
            np.column_stack([at, self.depth[tuple(np.rint(at).astype(np.intp).T)]])
            for at in (self.places, targets)
        )
        return KDTree(ours).query(theirs, np.arange(1, count + 1))[1]

    def draws(self, targets: Array, stretch: Array) -> tuple[Rows, Rows]:
        """Pairs of a target and a position for its redshift, of which no two read the same noise."""
        position = self.nearest(targets)
        target = np.repeat(np.arange(len(targets)), position.shape[1])
        keys = np.column_stack([position.ravel(), np.rint(stretch / _SAME_REDSHIFT).astype(np.intp)[target]])
        distinct = np.unique(keys, axis=0, return_index=True)[1]
        return target[distinct], position.ravel()[distinct]


def continuum_of(flux: Floats, weight: Floats) -> Floats:
    """The smooth part of each of some spectra."""
    nz = flux.shape[1]
    edges = np.linspace(0, nz, max(nz // _CONTINUUM_CHANNELS, 1) + 1).astype(int)
    known = np.where(weight > 0, flux, np.float32(np.nan))
    medians = np.column_stack([row_median(part) for part in np.split(known, edges[1:-1], axis=1)])
    centres, level = (edges[:-1] + edges[1:] - 1) / 2, np.zeros_like(flux)
    for own, knots in zip(level, medians, strict=True):
        if (found := np.isfinite(knots)).any():
            own[:] = np.interp(np.arange(nz), centres[found], knots[found])
    return level


def excess_noise(search: Search, places: Array, spectra: Floats) -> Floats:
    """For each channel: the factor by which a narrow line's flux scatters on the empty sky beyond its error.

    ``spectra`` are those of the null positions ``places``. Only the residuals of sky lines are to count.
    """
    (flux, weight), taps = spectra.swapaxes(0, 1), mirror(line_profile(1.5 * RESOLUTION_CHANNELS))
    if len(places) < _FEWEST_CLEAR:
        return np.ones(flux.shape[1], np.float32)
    signal = ndimage.correlate1d((flux - continuum_of(flux, weight)) * weight, taps, mode="constant")
    power = ndimage.correlate1d(weight, taps**2, mode="constant") * variance_factor(
        taps, search.correlation[0]
    )
    clear = (power > 0) & ~_in_wings(search, places)
    snr, count = (
        np.sort(np.where(clear, np.abs(signal) * np.sqrt(reciprocal(power)), np.inf), axis=0),
        clear.sum(axis=0),
    )
    counts = (count >= _FEWEST_CLEAR) & (nearby_sky(search.cube, search.products.get("noise")) > _SKY_LINE)
    scatter = np.where(
        counts, snr[(_QUANTILE * count).astype(np.intp), np.arange(len(count))] / _QUANTILE_SIGMA, 1
    )
    excess = significant(np.maximum(scatter - 1, 0), _EXCESS_SIGMA * _QUANTILE_ERROR / np.sqrt(count.clip(1)))
    # A residual that spoils a line in one channel lies in its neighbours too.
    return 1 + ndimage.maximum_filter1d(excess, 3).astype(np.float32)


def _in_wings(search: Search, places: Array) -> Mask:
    """(places, channels): where the light of a bright line may reach into a spectrum."""
    bright, lit = search.peaks_above(_BRIGHT), np.zeros((len(places), search.cube.shape[0]), bool)
    reach = search.fsf * (search.measuring.reach + _WING_REACH * np.log10(search.snr(bright.score)))
    rows = (
        KDTree(places).query_ball_point(np.column_stack([bright.y, bright.x]), reach) if len(bright) else []
    )
    for z, near in zip(bright.z.tolist(), rows, strict=True):
        lit[near, max(z - _WING_CHANNELS, 0) : z + _WING_CHANNELS + 1] = True
    return lit

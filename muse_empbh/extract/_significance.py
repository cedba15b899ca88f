"""Whether a target has an emission line: its score, and the same score at null positions.

The null positions lie on a grid over the empty sky, too far apart to share their noise. Each target takes the
nearest of them whose depth is like its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import logsumexp

from muse_empbh.cube.model import Floats
from muse_empbh.extract._scene import OWN_RADIUS, Scene, owners, strongest
from muse_empbh.resources import Resources
from muse_empbh.stages._model.companions import NODE_WEIGHTS, NODES, measure_companions
from muse_empbh.stages._model.line_shapes import MARGIN
from muse_empbh.stages._model.priors import BLUR, LOG_REST, LYMAN_ALPHA, SHIFT, Axis, Priors
from muse_empbh.stages._model.records import Array, Mask, Rows
from muse_empbh.stages._numerics.profiles import RESOLUTION_CHANNELS, smooth_variance
from muse_empbh.stages._numerics.robust import evenly, reciprocal, row_median
from muse_empbh.stages._numerics.scale import Scale
from muse_empbh.stages.products import Peaks
from muse_empbh.stages.rest_lines import LIGHT_SPEED, REST_LINES

DISPERSION = 45 / LIGHT_SPEED
"""The velocity dispersion of a faint galaxy's lines."""
_SPACING = 1.2
"""The null positions lie this many FWHM of the FSF apart."""
_DRAWS, _FEWEST, _MOST = 10_000, 4, 500
"""The targets share the first number of null scores, but each has between the other two."""
_DEPTH_DISTANCE = 100
"""In choosing null positions, a depth that differs by a factor e counts as this many FWHM of distance."""
_SAME_REDSHIFT = 200 / LIGHT_SPEED
"""Two redshifts that differ by less than this would read the same noise at one null position."""
_SCATTER = 0.4
"""A faint peak lies about this many FWHM from its target along each axis, the catalogue's errors included."""
_LEAST_SNR = 3.0
"""A weaker peak is too common to count."""
_LEAST_RATIO, _LONE = 0.1, 0.2
"""A line counts if it has the first ratio in some type of galaxy. The second share of galaxies shows one."""
_LINE_CHANNELS = 2.5 * RESOLUTION_CHANNELS
"""A faint line has the noise of about this many channels."""
_ROUGHNESS, _MISFIT = 0.12, 0.3
"""Over a line's width, these shares of the continuum and of the neighbours' light count as noise."""
_CONTINUUM_CHANNELS = 150
"""The continuum is the median of this many channels."""
_BATCH = 128
"""So many spectra are scored at a time."""


class Blank(NamedTuple):
    """The null positions, as rows of y and x."""

    places: Array
    depth: Array
    """(ny, nx): a coordinate in which places of unlike depth lie far apart."""

    @classmethod
    def of(cls, sky: Mask, depth: Floats | None, fsf: float) -> "Blank":
        """``sky`` is the empty sky, where the minima were kept, and ``depth`` each spaxel's noise."""
        step = int(np.ceil(_SPACING * fsf))
        clear = ndimage.distance_transform_edt(np.pad(sky, 1))[1:-1, 1:-1] > OWN_RADIUS * fsf
        level = np.zeros(sky.shape) if depth is None else np.nan_to_num(np.log(depth))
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


def peak_scores(peaks: Peaks, scale: Scale, places: Array, fsf: float) -> tuple[Array, Peaks, Rows]:
    """The score of each place without a redshift, and the peak that gave it, as a row of some peaks or -1.

    It is the S/N of the best source there, less what its distance costs. A peak counts for one place only.
    """
    peaks = peaks[peaks.score > scale.score(_LEAST_SNR)]
    at = np.column_stack([peaks.y, peaks.x])
    owner = owners(places, np.full(len(places), OWN_RADIUS * fsf), at)
    peaks, at, owner = peaks[owner >= 0], at[owner >= 0], owner[owner >= 0]
    whole = peaks.score if peaks.source_score is None else peaks.source_score
    score = np.where(np.isnan(whole), peaks.score, whole)  # a source's other lines have only their own
    squares = ((score - scale.zero) / scale.slope) ** 2
    squares = squares - ((at - places[owner]) ** 2).sum(axis=1) / (_SCATTER * fsf) ** 2
    best = strongest(owner, squares, len(places))
    return np.sqrt(np.maximum(np.append(squares, 0)[best], 0)), peaks, best


def line_scores(
    scene: Scene, axis: Axis, priors: Priors, site: Rows, stretch: Array, spread: Array, resources: Resources
) -> Array:
    """The score of each ``site`` for lines at ln(1 + z) = ``stretch``, which is uncertain by ``spread``.

    Half its square is the logarithm of a likelihood ratio, which is averaged over that redshift and over the
    types of galaxy. For one line at a known wavelength it is the S/N.
    """
    lone = np.eye(len(LOG_REST))[REST_LINES["LEADING"].value]
    ratio, scores = np.vstack([priors.ratio * (priors.ratio >= _LEAST_RATIO), lone]), np.empty(len(site))
    sites = np.unique(site)

    def score(rows: Rows) -> None:
        cases = np.flatnonzero(np.isin(site, rows))
        channel = axis.channel(stretch[cases, None] + LOG_REST + SHIFT)
        inside = np.isfinite(channel)
        common = priors.abundance[np.nan_to_num(channel).astype(np.intp), np.arange(len(LOG_REST))]
        common = common * inside[..., None]
        types, lines = common.sum(axis=1), common.sum(axis=2) @ lone.T
        prior = np.hstack([(1 - _LONE) * _shares(types), _LONE * _shares(lines)])
        # The redshift of a Lyα emitter may be its systemic one, or that of its line.
        error = np.hypot(spread[cases], BLUR[LYMAN_ALPHA] * inside[:, LYMAN_ALPHA])
        spectra, row = _signal_and_weight(scene, rows), np.searchsorted(rows, site[cases])
        wanted, dispersion = inside & ratio.any(axis=0), np.hypot(DISPERSION, error / 2)
        terms = []
        for node in NODES:
            total, power = measure_companions(
                axis, *spectra, row, stretch[cases] + node * error, dispersion, wanted
            )
            snr = total @ ratio.T * np.sqrt(reciprocal(power @ ratio.T**2))
            terms.append(snr * np.abs(snr) / 2)
        with np.errstate(divide="ignore"):
            odds = logsumexp(terms, (0, 2), NODE_WEIGHTS[:, None, None] * prior)
        scores[cases] = np.where(prior.any(axis=1), np.sign(odds) * np.sqrt(2 * np.abs(odds)), -np.inf)

    resources.map(score, np.array_split(sites, 1 + len(sites) // _BATCH) if len(sites) else [])
    return scores


def _shares(weights: np.ndarray) -> Array:
    return weights * reciprocal(weights.sum(axis=1, keepdims=True))


def _signal_and_weight(scene: Scene, rows: Rows) -> Floats:
    """Each channel's flux above the continuum over its variance, and its inverse variance, with margins."""
    flux, weight = scene.extracted.spectra.values[rows].swapaxes(0, 1)
    nz = flux.shape[1]
    edges = np.linspace(0, nz, max(nz // _CONTINUUM_CHANNELS, 1) + 1).astype(int)
    known = np.where(weight > 0, flux, np.float32(np.nan))
    medians = np.column_stack([row_median(part) for part in np.split(known, edges[1:-1], axis=1)])
    centres, level = (edges[:-1] + edges[1:] - 1) / 2, np.zeros_like(flux)
    for own, knots in zip(level, medians, strict=True):
        if (found := np.isfinite(knots)).any():
            own[:] = np.interp(np.arange(nz), centres[found], knots[found])

    errors = (_ROUGHNESS * level) ** 2 + (_MISFIT * scene.subtracted[rows]) ** 2
    correlated = smooth_variance(_LINE_CHANNELS / np.sqrt(4 * np.pi), scene.correlation[0])
    weight = weight / (np.float32(correlated) + _LINE_CHANNELS * errors * weight)
    return np.pad([(flux - level) * weight, weight], ((0, 0), (0, 0), (MARGIN, MARGIN)))

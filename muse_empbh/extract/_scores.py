"""The scores that say whether a place has an emission line: without a redshift, and with one."""

import numpy as np
from scipy.special import logsumexp

from muse_empbh.cube.model import Floats
from muse_empbh.extract._blank import OWN_RADIUS, continuum_of
from muse_empbh.extract._scene import Scene
from muse_empbh.extract._search import Search
from muse_empbh.extract._sources import owners, strongest
from muse_empbh.stages._model.companions import NODE_WEIGHTS, NODES, measure_companions
from muse_empbh.stages._model.line_shapes import MARGIN
from muse_empbh.stages._model.priors import BLUR, LOG_REST, LYMAN_ALPHA, SHIFT
from muse_empbh.stages._model.records import Array, Rows
from muse_empbh.stages._numerics.profiles import RESOLUTION_CHANNELS, smooth_variance
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages.products import Peaks
from muse_empbh.stages.rest_lines import LIGHT_SPEED, REST_LINES

DISPERSION = 45 / LIGHT_SPEED
"""The velocity dispersion of a faint galaxy's lines."""
_SCATTER = 0.4
"""A faint peak lies about this many FWHM from its target along each axis, the catalogue's errors included."""
_LEAST_SNR = 3.0
"""A weaker peak is too common to count."""
_LEAST_RATIO, _LONE = 0.1, 0.2
"""A line counts if it has the first ratio in some type of galaxy. The second share of galaxies shows one."""
_LINE_CHANNELS = 2.5 * RESOLUTION_CHANNELS
"""A faint line has the noise of about this many channels."""
_ROUGHNESS, _MISFIT = 0.12, 0.3
"""Over a line's width, these shares of the continuum and of the neighbours' lines count as noise."""
_BATCH = 128
"""So many spectra are scored at a time."""


def peak_scores(
    search: Search, peaks: Peaks, places: Array, rivals: Array | None = None
) -> tuple[Array, Rows]:
    """The score of each place without a redshift, and the row of the peak that gave it, or -1.

    It is the S/N of the best source there, less what its distance costs. A peak counts only for the nearest
    place, and for none if it belongs to one of the ``rivals``.
    """
    rows = np.flatnonzero(peaks.score > search.scale.score(_LEAST_SNR))
    at, radius = np.column_stack([peaks.y[rows], peaks.x[rows]]), OWN_RADIUS * search.fsf
    owner = owners(places, np.full(len(places), radius), at)
    if rivals is not None:
        owner[owners(rivals, np.full(len(rivals), radius), at) >= 0] = -1
    rows, at, owner = rows[owner >= 0], at[owner >= 0], owner[owner >= 0]
    whole = (peaks.score if peaks.source_score is None else peaks.source_score)[rows]
    snr = search.snr(np.where(np.isnan(whole), peaks.score[rows], whole))  # a source's other lines have none
    squares = snr**2 - ((at - places[owner]) ** 2).sum(axis=1) / (_SCATTER * search.fsf) ** 2
    best = strongest(owner, squares, len(places))
    return np.sqrt(np.maximum(np.append(squares, 0)[best], 0)), np.append(rows, -1)[best]


def on_continuum(scene: Scene, site: Rows, channel: np.ndarray) -> Array:
    """The share of its S/N that a line keeps once the features of its continuum count as noise."""
    shares = np.empty(len(site))
    for rows in np.array_split(np.arange(len(site)), 1 + len(site) // _BATCH):
        flux, weight = scene.extracted.spectra.values[site[rows]].swapaxes(0, 1)
        squares = (continuum_of(flux, weight) ** 2 * weight)[np.arange(len(rows)), channel[rows]]
        shares[rows] = (1 + _LINE_CHANNELS * _ROUGHNESS**2 * squares) ** -0.5
    return shares


def line_scores(scene: Scene, site: Rows, stretch: Array, spread: Array) -> Array:
    """The score of each ``site`` for lines at ln(1 + z) = ``stretch``, which is uncertain by ``spread``.

    Half its square is the logarithm of a likelihood ratio, which is averaged over that redshift and over the
    types of galaxy. For one line at a known wavelength it is the S/N.
    """
    axis, priors, lone = (
        scene.search.axis,
        scene.search.priors,
        np.eye(len(LOG_REST))[REST_LINES["LEADING"].value],
    )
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
        (signal, weight), row = _signal_and_weight(scene, rows), np.searchsorted(rows, site[cases])
        wanted, dispersion = inside & ratio.any(axis=0), np.hypot(DISPERSION, error / 2)
        terms = []
        for node in NODES:
            total, power = measure_companions(
                axis, signal, weight, row, stretch[cases] + node * error, dispersion, wanted
            )
            snr = total @ ratio.T * np.sqrt(reciprocal(power @ ratio.T**2))
            terms.append(snr * np.abs(snr) / 2)
        with np.errstate(divide="ignore"):
            odds = logsumexp(terms, (0, 2), NODE_WEIGHTS[:, None, None] * prior)
        scores[cases] = np.where(prior.any(axis=1), np.sign(odds) * np.sqrt(2 * np.abs(odds)), -np.inf)

    scene.search.resources.map(score, np.array_split(sites, 1 + len(sites) // _BATCH) if len(sites) else [])
    return scores


def _shares(weights: np.ndarray) -> Array:
    return weights * reciprocal(weights.sum(axis=1, keepdims=True))


def _signal_and_weight(scene: Scene, rows: Rows) -> Floats:
    """Each channel's flux above the continuum over its variance, and its inverse variance, with margins."""
    flux, weight = scene.extracted.spectra.values[rows].swapaxes(0, 1)
    level = continuum_of(flux, weight)
    lost = scene.subtracted[rows]
    errors = (_ROUGHNESS * level) ** 2 + (_MISFIT * (lost - continuum_of(lost, weight))) ** 2
    correlated = smooth_variance(_LINE_CHANNELS / np.sqrt(4 * np.pi), scene.search.correlation[0])
    weight = weight / (np.float32(correlated) + _LINE_CHANNELS * errors * weight)
    return np.pad([(flux - level) * weight, weight], ((0, 0), (0, 0), (MARGIN, MARGIN)))

"""The flux of every line that a redshift puts in the cube, or of one line at a given wavelength."""

from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from muse_empbh._blas import blas_threads
from muse_empbh.extract._halos import halo_factor
from muse_empbh.extract._scene import Scene, make_scene
from muse_empbh.extract._scores import DISPERSION
from muse_empbh.extract._search import Search
from muse_empbh.extract._sources import Expected, strongest
from muse_empbh.stages._model.broad import BROAD
from muse_empbh.stages._model.engine import fit_spectra
from muse_empbh.stages._model.grouping import SAME_LINE
from muse_empbh.stages._model.priors import (
    BLUR,
    LOG_REST,
    LYMAN_ALPHA,
    NAMES,
    RED_SHARE,
    SHIFT,
    SPLIT,
    log_vacuum,
)
from muse_empbh.stages._model.records import Array, Lines, Rows, take
from muse_empbh.stages._model.windows import HALVES, Partners
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA, RESOLUTION_CHANNELS
from muse_empbh.stages._numerics.robust import row_median
from muse_empbh.stages.annotate.measure import fitted_values
from muse_empbh.stages.annotate.sources.expected import EXPECTED_COLUMNS, limits_and_widths
from muse_empbh.stages.line_table import described_columns
from muse_empbh.stages.rest_lines import LIGHT_SPEED, REST_LINES

FLUX_COLUMNS = {
    "TARGET": ("", "Row of the input table, from 1"),
    **{
        name: text
        for name, text in EXPECTED_COLUMNS.items()
        if name not in ("SOURCE_ID", "LINE_ID", "DETECTED")
    },
    "FLUX": ("flux", "Total flux, which may be negative"),
    "LBDA_FIT": ("Angstrom", "Fitted peak, or middle of a doublet; NaN if it is too faint"),
}
_LYMAN_DISPERSION = 100 / LIGHT_SPEED
"""The velocity dispersion of a faint Lyα line."""
_STRONG, _SIGMAS = 0.25, 2.5
"""A line with this ratio in some type of galaxy is expected within that many errors of its place."""
_SHARPNESS, _RARE = 8, 0.01
"""In naming a peak: the logarithm of the odds against the furthest line that it may be, and the ratio that is
granted to a line which no type of galaxy shows."""
_PLAIN = NAMES.tolist().index("OIII5007")
"""A line without a name is measured as this one is, which is single and has no absorption under it."""
_NEIGHBOURS_ERROR = 0.1
"""This share of the neighbours' flux that was subtracted from a line is added to its error."""
_BATCH = 2000
"""About so many lines are fitted at a time."""


class LineFluxes(NamedTuple):
    """The lines at some redshifts."""

    table: Table
    """The rows of ``FLUXES``, in which ``TARGET`` counts the redshifts from 0."""
    redshift: Array
    """Each one's value from the fit of its strongest line, or NaN where no line was seen."""
    line: np.ndarray
    """That line's name."""
    halo: float
    """The factor that the faint Lyα lines got for their halos."""


def expected_lines(search: Search, place: Rows, stretch: Array, spread: Array) -> Expected:
    """Where the strong lines lie at these values of ln(1 + z), which are uncertain by ``spread``."""
    axis, strong = (
        search.axis,
        np.flatnonzero(REST_LINES["LEADING"].value | (search.priors.ratio > _STRONG).any(axis=0)),
    )
    channel = axis.channel(stretch[:, None] + (LOG_REST + SHIFT)[strong])
    row, line = np.nonzero(np.isfinite(channel))
    channel, line = channel[row, line], strong[line]
    tolerance = _SIGMAS * np.hypot(spread[row], BLUR[line]) + SPLIT[line] / 2
    # A place with no line in the cube still has a redshift, so it expects one that lies nowhere.
    nowhere = np.full(len(place), np.nan)
    return Expected(
        np.r_[place[row], place],
        np.r_[channel, nowhere],
        np.r_[tolerance / axis.step[channel.astype(np.intp)], nowhere],
        np.r_[line == LYMAN_ALPHA, np.zeros(len(place), bool)],
    )


def line_fluxes(scene: Scene, place: Rows, stretch: Array, spread: Array) -> LineFluxes:
    """Measure each ``place`` at ln(1 + z) = ``stretch``, which is uncertain by ``spread``."""
    cube, channel = scene.search.cube, scene.search.axis.channel(stretch[:, None] + LOG_REST + SHIFT)
    case, number = np.nonzero(np.isfinite(channel))
    centre = channel[case, number]
    lines = _unseen(scene.search, place[case], centre, number, spread[case], stretch[case])
    lines = _with_seen(scene, lines, centre, case, number)
    values = _fit(scene, lines, case)
    faint, sites = lines.lyman_alpha & ~lines.listed & np.isfinite(values["FLUX"]), scene.sources.sites
    halo, doubt = halo_factor(
        scene.search,
        lines.centre[faint],
        sites.y[lines.site[faint]],
        sites.x[lines.site[faint]],
        lines.width[faint],
    )
    values["FLUX"][faint] *= halo
    values["FLUX_ERR"][faint] = np.hypot(halo * values["FLUX_ERR"], doubt * values["FLUX"])[faint]

    leads = np.flatnonzero(
        lines.listed & (lines.lead == np.arange(len(case))) & np.isfinite(values["LBDA_FIT"])
    )
    fitted, names = np.full(len(place), np.nan), np.zeros(len(place), "U9")
    fitted[case[leads]] = np.expm1(log_vacuum(cube, values["LBDA_FIT"][leads]) - LOG_REST[number[leads]])
    names[case[leads]] = NAMES[number[leads]]
    values |= {"TARGET": case.astype(np.int32), "LINE": NAMES[number]}
    values["LBDA_OBS"] = (
        cube.wavelength[0] + np.where(lines.listed[lines.lead], lines.centre, centre) * cube.channel_width
    )
    values |= limits_and_widths(values, np.exp(stretch[case]), lines.listed)
    table = Table(described_columns(cube, FLUX_COLUMNS, values))
    return LineFluxes(table[np.isfinite(values["FLUX"])], fitted, names, halo)


def fluxes_at(search: Search, channel: Array, y: Array, x: Array) -> tuple[Array, Array]:
    """The flux of a line at each of these voxels, and its error."""
    places, place = np.unique(np.column_stack([y, x]), axis=0, return_inverse=True)
    place, zeros, case, plain = place.ravel(), np.zeros(len(x)), np.arange(len(x)), np.full(len(x), _PLAIN)
    scene = make_scene(search, places, Expected(place, channel, zeros + RESOLUTION_CHANNELS, zeros > 0))
    lines = _unseen(scene.search, place, channel, plain, zeros + DISPERSION, zeros)
    values = _fit(scene, _with_seen(scene, lines, channel, case, plain), case)
    return values["FLUX"], values["FLUX_ERR"]


def _unseen(search: Search, site: Rows, centre: Array, number: Rows, spread: Array, stretch: Array) -> Lines:
    """The lines as they are measured where nothing is seen: each alone, and as wide as it may be."""
    nearest, lyman_alpha = np.rint(centre).astype(np.intp), number == LYMAN_ALPHA
    step, lsf = search.axis.step[nearest], search.axis.lsf[nearest]
    # The redshift of a Lyα emitter may be its systemic one or that of its line, so the middle is taken.
    shift = lyman_alpha * SHIFT[LYMAN_ALPHA] / 2
    speeds = np.where(lyman_alpha, _LYMAN_DISPERSION, DISPERSION), BLUR[number], spread, shift
    trough = search.measuring.balmer_absorption * np.exp(stretch) / search.cube.channel_width
    return Lines(
        site=site,
        centre=centre - shift / step,
        peak=centre - shift / step,
        width=FWHM_PER_SIGMA * np.hypot(lsf, np.linalg.norm(speeds, axis=0) / step),
        lsf=lsf,
        listed=np.zeros(len(site), bool),
        lead=np.arange(len(site)),
        split=SPLIT[number] / step,
        red_share=RED_SHARE[number],
        blur=BLUR[number] / step,
        lyman_alpha=lyman_alpha,
        absorption=REST_LINES["BALMER"].value[number] * trough,
    )


def _with_seen(scene: Scene, lines: Lines, centre: Array, case: Rows, number: Rows) -> Lines:
    """The same, where the lines that the search saw are fitted, and the strongest leads the others.

    ``centre`` is where the redshift puts each, and the lines of one ``case`` have the same redshift.
    """
    seen, step = scene.sources.lines, scene.search.axis.step[np.rint(centre).astype(np.intp)]
    peak, line = _pairs(scene.search, seen, lines, step, case, number)
    first = strongest(case[line], -peak, int(case.max(initial=-1)) + 1)[case]
    led = np.flatnonzero(first >= 0)
    # A quasar's broad lines give no width to its narrow ones.
    broad = seen.width[peak[first[led]]] * step[line[first[led]]] > FWHM_PER_SIGMA * BROAD
    led = led[~broad | (REST_LINES["QUASAR"].value[number[led]] > 0) | np.isin(led, line)]
    lead, lines = line[first[led]], take(lines, np.arange(len(case)))

    # The lines move with the strongest, whose centre the search knows better than the redshift does.
    speed = (seen.centre[peak[first[led]]] - centre[lead]) * step[lead]
    lines.centre[led] = lines.peak[led] = centre[led] + speed / step[led]
    lines.blur[led] = np.hypot(BLUR[number[led]], BLUR[number[lead]]) / step[led]
    lines.lead[led] = lead
    lines.listed[line], lines.peak[line], lines.width[line] = True, seen.peak[peak], seen.width[peak]
    return lines


def _pairs(
    search: Search, seen: Lines, lines: Lines, step: Array, case: Rows, number: Rows
) -> tuple[Rows, Rows]:
    """The rows of the ``seen`` lines, and of the ``lines`` that they are."""
    trees = (KDTree((2 * len(search.axis.step) * each.site + each.centre)[:, None]) for each in (seen, lines))
    pairs = KDTree.sparse_distance_matrix(*trees, HALVES[1], output_type="ndarray")
    peak, line = pairs["i"], pairs["j"]
    allowed = np.maximum(lines.width, SAME_LINE / 2 / step)[line] + (seen.width[peak] + lines.split[line]) / 2
    apart, usual = pairs["v"] / allowed, search.priors.ratio.max(axis=0)[number[line]]
    order = np.lexsort((_SHARPNESS * apart**2 - np.log(usual + _RARE), peak))
    order = order[apart[order] < 1]
    # Each peak is its likeliest line at each redshift of its place, and each line is its strongest peak.
    for keys in (np.column_stack([peak, case[line]]), line):
        order = order[np.sort(np.unique(keys[order], axis=0, return_index=True)[1])]
    return peak[order], line[order]


def _fit(scene: Scene, lines: Lines, case: Rows) -> dict[str, np.ndarray]:
    """Fit the lines. Those of one ``case`` follow each other, and are taken out of each other's windows."""
    cube = scene.search.cube

    def fit_some(rows: Rows) -> dict[str, np.ndarray]:
        own = take(lines, rows)
        own, reach = own._replace(lead=own.lead - rows[:1]), np.maximum(HALVES[0], 4 * own.width)
        tree = KDTree((2 * cube.shape[0] * case[rows] + own.centre)[:, None])
        pairs = tree.query_pairs(min(reach.max(initial=0), cube.shape[0]), output_type="ndarray")
        pairs = pairs[np.ptp(own.centre[pairs], axis=1) < reach[pairs].max(axis=1)]
        pairs = np.unique(np.vstack([pairs, pairs[:, ::-1]]), axis=0)
        partners = Partners(pairs[:, 0], pairs[:, 1], np.ones(len(pairs)))
        found = fit_spectra(cube, scene.extracted, own, partners, scene.search.correlation)
        values = fitted_values(cube, own, found)
        return values | {
            "FLUX_ERR": np.hypot(values["FLUX_ERR"], _NEIGHBOURS_ERROR * _subtracted(scene, own))
        }

    starts = np.searchsorted(case, np.unique(case[_BATCH::_BATCH]))
    with blas_threads(1):  # a threaded product adds up in another order
        parts = scene.search.resources.map(fit_some, np.split(np.arange(len(case)), starts))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _subtracted(scene: Scene, lines: Lines) -> Array:
    """The flux of the neighbours' lines that each line's channels have lost."""
    cube, steps = scene.search.cube, np.arange(-HALVES[0], HALVES[0] + 1)
    channels = (np.rint(lines.centre).astype(np.intp)[:, None] + steps).clip(0, cube.shape[0] - 1)
    lost, own = (
        scene.subtracted[lines.site[:, None], channels],
        np.abs(steps) < (lines.width + lines.split / 2)[:, None],
    )
    return (own * (lost - row_median(lost.copy())[:, None])).sum(axis=1) * cube.channel_width

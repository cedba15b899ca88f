"""The flux of every line that a redshift puts in the cube, or of one line at a given wavelength."""

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from muse_empbh._blas import blas_threads
from muse_empbh.extract._scene import Expected, Scene, strongest
from muse_empbh.extract._significance import DISPERSION
from muse_empbh.resources import Resources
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
    Axis,
    Priors,
    log_vacuum,
)
from muse_empbh.stages._model.records import Array, Lines, Rows, take
from muse_empbh.stages._model.windows import HALVES, Partners
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages.annotate.sources.expected import EXPECTED_COLUMNS, limits_and_widths
from muse_empbh.stages.line_table import described_columns
from muse_empbh.stages.rest_lines import LIGHT_SPEED, REST_LINES

FLUX_COLUMNS = {
    "TARGET": ("", "Row of TARGETS, from 1"),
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
_BATCH = 2000
"""About so many lines are fitted at a time."""


def expected_lines(axis: Axis, priors: Priors, place: Rows, stretch: Array, spread: Array) -> Expected:
    """Where the strong lines lie at these values of ln(1 + z), which are uncertain by ``spread``."""
    strong = np.flatnonzero(REST_LINES["LEADING"].value | (priors.ratio > 0.25).any(axis=0))
    channel = axis.channel(stretch[:, None] + (LOG_REST + SHIFT)[strong])
    row, line = np.nonzero(np.isfinite(channel))
    channel, line = channel[row, line], strong[line]
    tolerance = 2.5 * np.hypot(spread[row], BLUR[line]) + SPLIT[line] / 2
    # A place with no line in the cube still has a redshift, so it expects one that lies nowhere.
    nowhere = np.full(len(place), np.nan)
    return Expected(
        np.r_[place[row], place],
        np.r_[channel, nowhere],
        np.r_[tolerance / axis.step[channel.astype(np.intp)], nowhere],
        np.r_[line == LYMAN_ALPHA, np.zeros(len(place), bool)],
    )


def line_fluxes(
    scene: Scene, axis: Axis, priors: Priors, place: Rows, stretch: Array, spread: Array, resources: Resources
) -> tuple[Table, Array, np.ndarray]:
    """The rows of ``FLUXES`` for these redshifts, in which ``TARGET`` counts them from 0.

    Also, for each redshift, its value from the fit of the strongest line, and that line's name. They are NaN
    and blank where no line was seen.
    """
    channel = axis.channel(stretch[:, None] + LOG_REST + SHIFT)
    case, number = np.nonzero(np.isfinite(channel))
    lines = _unseen(scene, axis, place[case], channel[case, number], number, spread[case], stretch[case])
    lines = _with_seen(scene, axis, priors, lines, case, number)
    values = fit(scene, lines, case, resources)

    fitted, names = np.full(len(place), np.nan), np.zeros(len(place), "U9")
    leads = np.flatnonzero(
        lines.listed & (lines.lead == np.arange(len(case))) & np.isfinite(values["LBDA_FIT"])
    )
    fitted[case[leads]] = np.expm1(
        log_vacuum(scene.cube, values["LBDA_FIT"][leads]) - LOG_REST[number[leads]]
    )
    names[case[leads]] = NAMES[number[leads]]
    values |= {"TARGET": case.astype(np.int32), "LINE": NAMES[number]}
    values["LBDA_OBS"] = scene.cube.wavelength[0] + channel[case, number] * scene.cube.channel_width
    values |= limits_and_widths(values, np.exp(stretch[case]), lines.listed)
    table = Table(described_columns(scene.cube, FLUX_COLUMNS, values))
    return table[np.isfinite(values["FLUX"])], fitted, names


def flux_at(
    scene: Scene, axis: Axis, place: Rows, channel: Array, resources: Resources
) -> tuple[Array, Array]:
    """The flux of a line in each of these channels, and its error."""
    zeros, case = np.zeros(len(place)), np.arange(len(place))
    plain = np.full(len(place), NAMES.tolist().index("OIII5007"))  # which is single, and has no absorption
    lines = _unseen(scene, axis, place, channel, plain, zeros + DISPERSION, zeros)
    values = fit(scene, _with_seen(scene, axis, None, lines, case, plain), case, resources)
    return values["FLUX"], values["FLUX_ERR"]


def _unseen(
    scene: Scene, axis: Axis, site: Rows, centre: Array, number: Rows, spread: Array, stretch: Array
) -> Lines:
    """The lines as they are measured where nothing is seen: each alone, and as wide as it may be."""
    nearest, lyman_alpha = np.rint(centre).astype(np.intp), number == LYMAN_ALPHA
    step, lsf, shift = axis.step[nearest], axis.lsf[nearest], lyman_alpha * SHIFT[LYMAN_ALPHA] / 2
    # The redshift of a Lyα emitter may be its systemic one or that of its line, so the middle is taken.
    speeds = np.where(lyman_alpha, _LYMAN_DISPERSION, DISPERSION), BLUR[number], spread, shift
    trough = scene.params.balmer_absorption * np.exp(stretch) / scene.cube.channel_width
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


def _with_seen(
    scene: Scene, axis: Axis, priors: Priors | None, lines: Lines, case: Rows, number: Rows
) -> Lines:
    """The same, where the lines that the search saw are fitted, and the strongest leads the others."""
    seen = take(scene.seen.lines, np.flatnonzero(scene.seen.lines.listed))  # from the strongest down
    owner, nz = scene.owner[seen.site], len(axis.step)
    has_profile = np.append(scene.adopted >= 0, False)[owner.clip(-1, len(scene.adopted))]
    seen, owner = take(seen, has_profile), owner[has_profile]
    pairs = KDTree((2 * nz * owner + seen.centre)[:, None]).sparse_distance_matrix(
        KDTree((2 * nz * lines.site + lines.centre)[:, None]), HALVES[1], output_type="ndarray"
    )
    peak, line = pairs["i"], pairs["j"]
    step = axis.step[np.rint(lines.centre).astype(np.intp).clip(0, nz - 1)]
    allowed = np.maximum(lines.width, SAME_LINE / 2 / step)[line] + (seen.width[peak] + lines.split[line]) / 2
    strength = 1 if priors is None else priors.ratio.max(axis=0)[number[line]]
    likeness = np.log(strength + 0.01) - 8 * (pairs["v"] / allowed) ** 2

    # Each peak is its likeliest line at each redshift of its place, and each line is its strongest peak.
    order = np.lexsort((-likeness, peak))
    order = order[pairs["v"][order] < allowed[order]]
    order = order[
        np.sort(np.unique(np.column_stack([peak, case[line]])[order], axis=0, return_index=True)[1])
    ]
    order = order[np.sort(np.unique(line[order], return_index=True)[1])]
    peak, line = peak[order], line[order]

    first = strongest(case[line], -peak, int(case.max(initial=-1)) + 1)[case]
    led = np.flatnonzero(first >= 0)
    lead, of_lead = line[first[led]], peak[first[led]]
    if priors is not None:  # a quasar's broad lines give no width to its narrow ones
        broad = seen.width[of_lead] * step[lead] > FWHM_PER_SIGMA * BROAD
        follows = ~broad | (REST_LINES["QUASAR"].value[number[led]] > 0) | np.isin(led, line)
        led, lead, of_lead = led[follows], lead[follows], of_lead[follows]
    lines = Lines(*(column.copy() for column in lines))
    # The lines move with the strongest, whose centre the search knows better than the redshift does.
    offset = (
        seen.centre[of_lead]
        - lines.centre[lead]
        - lines.lyman_alpha[lead] * SHIFT[LYMAN_ALPHA] / 2 / step[lead]
    )
    moved = offset * step[lead] + lines.lyman_alpha[led] * SHIFT[LYMAN_ALPHA] / 2
    lines.centre[led] = lines.peak[led] = lines.centre[led] + moved / step[led]
    lines.blur[led], lines.lead[led] = (
        np.hypot(lines.blur[led], lines.blur[lead] * step[lead] / step[led]),
        lead,
    )
    lines.listed[line], lines.peak[line], lines.width[line] = True, seen.peak[peak], seen.width[peak]
    return lines


def fit(scene: Scene, lines: Lines, case: Rows, resources: Resources) -> dict[str, np.ndarray]:
    """Fit the lines, of which those of one ``case`` follow each other and share their spectrum."""
    cube, step = scene.cube, scene.cube.channel_width

    def fit_some(rows: Rows) -> dict[str, np.ndarray]:
        own = take(lines, rows)
        own = own._replace(lead=own.lead - rows[:1])
        tree = KDTree((2 * cube.shape[0] * case[rows] + own.centre)[:, None])
        pairs = tree.query_pairs(max(HALVES[0], 4 * own.width.max(initial=0)), output_type="ndarray")
        reach = np.maximum(HALVES[0], 4 * own.width[pairs].max(axis=1, initial=0))
        pairs = pairs[np.ptp(own.centre[pairs], axis=1) < reach]
        pairs = np.unique(np.vstack([pairs, pairs[:, ::-1]]), axis=0)
        partners = Partners(pairs[:, 0], pairs[:, 1], np.ones(len(pairs)))
        found = fit_spectra(cube, scene.extracted, own, partners, scene.correlation)
        fluxes = found.fluxes
        return {
            "FLUX": fluxes.flux * step,
            "FLUX_ERR": np.sqrt(fluxes.variance) * step,
            "FLUX_ABS": found.absorbed * step,
            "SCALE_ERR": found.shared_error,
            "LBDA_FIT": np.where(
                np.isfinite(fluxes.centre_error), cube.wavelength[0] + fluxes.centre * step, np.nan
            ),
            "LBDA_ERR": fluxes.centre_error * step,
            "FWHM": FWHM_PER_SIGMA * fluxes.sigma * step,
            "FWHM_ERR": FWHM_PER_SIGMA * fluxes.sigma_error * step,
            "CONTINUUM": fluxes.level,
            "CONTINUUM_ERR": fluxes.level_error,
        }

    starts = np.searchsorted(case, np.unique(case[_BATCH::_BATCH]))
    with blas_threads(1):  # a threaded product adds up in another order
        parts = resources.map(fit_some, np.split(np.arange(len(case)), starts))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

"""The test and the measurements of a catalogue's rows."""

from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from muse_empbh.cube import sky_position
from muse_empbh.cube.model import Floats
from muse_empbh.errors import InputError
from muse_empbh.extract._fluxes import expected_lines, line_fluxes
from muse_empbh.extract._matches import catalogue_offset, likeliest_redshifts, matching_sources
from muse_empbh.extract._scene import Scene, make_scene, priors_of
from muse_empbh.extract._search import Search
from muse_empbh.extract._significance import Blank, line_scores, peak_scores
from muse_empbh.extract._stack import stack_fluxes, stack_spectra
from muse_empbh.extract._table import Positions, coverage
from muse_empbh.fdr import empbh
from muse_empbh.fdr._pooling import pooled_qvalues
from muse_empbh.pipeline.runner import Progress
from muse_empbh.stages._model.priors import SHIFT, Axis, line_numbers
from muse_empbh.stages._model.records import Array, Mask, Rows
from muse_empbh.stages._numerics.profiles import smooth_variance
from muse_empbh.stages._numerics.robust import row_median
from muse_empbh.stages._numerics.scale import scale_of_noise
from muse_empbh.stages.annotate.sources.expected import upper_limit
from muse_empbh.stages.line_table import described_columns
from muse_empbh.stages.products import rows_at
from muse_empbh.stages.rest_lines import LIGHT_SPEED
from muse_empbh.stages.select.obvious import obvious_score

KNOWN = 1000 / LIGHT_SPEED
"""A redshift is known if its error is under this. A looser one only helps to say what a line is."""
_USUAL_ERROR = 30 / LIGHT_SPEED
"""A redshift that states no error gets this one."""
_MOST_BLANK = 1200
"""Spectra are extracted at no more than so many null positions."""

TARGET_COLUMNS = {
    "TARGET": ("", "Row of the input table, from 1"),
    "X_CUBE": ("pix", "Column at which it was measured, from 0"),
    "Y_CUBE": ("pix", "Row at which it was measured, from 0"),
    "OFF_FIELD": ("", "It lies outside the cube or has no position, and was not measured"),
    "MASKED": ("", "It lies on a spaxel without data, and was not measured"),
    "BLENDED": ("", "Its spectrum got over a tenth of a neighbour's flux before deblending"),
    "Z_KNOWN": ("", "Its redshift was given, and only the lines at that one were tested"),
    "SCORE": ("", "Test statistic, which is about the S/N of all its lines together"),
    "PVALUE": ("", "Share of the null positions that score as high"),
    "QVALUE": ("", "Smallest alpha at which empBH keeps this row"),
    "OBVIOUS": ("", "It has a line that towers over all the noise, and so is DETECTED"),
    "DETECTED": ("", "It has emission lines, at the false discovery rate ALPHA"),
    "Z_BEST": ("", "Redshift of its strongest line, or else the given one; NaN if there is neither"),
    "Z_PROB": ("", "Probability of Z_BEST; 1 where the redshift was given"),
    "Z_LINE": ("", "What its strongest line is; blank if none is seen"),
    "FLUX_LIMIT": ("flux", "3-sigma flux of an unresolved line, at its spectrum's median noise"),
    "PROFILE": ("", "What weighted its spectrum: its line, its continuum or a point"),
    "SOURCE_ID": ("", "ID of the source of --result that lies there; 0 for none"),
}


class Catalogue(NamedTuple):
    """The user's rows."""

    table: Table
    positions: Positions
    redshift: Array
    """NaN where none is given."""
    error: Array
    """That of ln(1 + z), or NaN."""

    @property
    def known(self) -> Mask:
        """Whether each row's redshift is good enough to say where its lines are."""
        return np.isfinite(self.redshift) & ~(self.error > KNOWN)


class Found(NamedTuple):
    """The tables and spectra, with the counts and the warnings for the provenance."""

    targets: Table
    fluxes: Table
    spectra: Floats
    variance: Floats
    stack: Table | None
    stack_fluxes: Table | None
    counts: dict[str, Any]
    notes: list[str]


class _Tested(NamedTuple):
    """The targets of one kind, against their null sample."""

    rows: Rows
    score: Array
    null: Array


def measure_targets(
    search: Search, catalogue: Catalogue, alpha: float, stack: bool, progress: Progress
) -> Found:
    """Test and measure each row that lies on data. The others keep their place in the table."""
    products, resources, count = search.products, search.resources, len(catalogue.table)
    cube, extrema, (axis, priors) = products["source"], products["extrema"], priors_of(products)
    fsf, scale = (
        float(np.median(cube.fsf.fwhm)) / cube.pixel_scale,
        scale_of_noise((extrema.maxima, extrema.minima)),
    )
    y, x = catalogue.positions.in_cube(cube)
    offset = catalogue_offset(extrema.maxima, scale, np.column_stack([y, x]), fsf)
    y, x = y + offset[0], x + offset[1]
    off_field, masked = coverage(extrema.valid_channels, y, x)
    rows, place = np.flatnonzero(~off_field & ~masked), np.full(count, -1)
    if not len(rows):
        raise _none_inside(search, catalogue)
    places, which = np.unique(np.column_stack([y, x])[rows], axis=0, return_inverse=True)
    place[rows] = which.ravel()
    known, unknown = rows[catalogue.known[rows]], rows[~catalogue.known[rows]]
    stretch, spread = np.log1p(catalogue.redshift), np.nan_to_num(catalogue.error, nan=_USUAL_ERROR)

    progress("null positions")
    sky = (extrema.valid_channels > 0) & (products["background"].mask if "background" in products else True)
    blank = Blank.of(sky, products["noise"].depth if "noise" in products else None, fsf)
    score, peaks, best = peak_scores(extrema.maxima, scale, places, fsf)
    around = blank.places[np.unique(blank.nearest(places[place[unknown]]))]
    by_peaks = _Tested(unknown, score[place[unknown]], peak_scores(extrema.minima, scale, around, fsf)[0])
    hopeful = best[place[unknown]][_pvalues(by_peaks, alpha) <= alpha]
    few = blank.thinned(_MOST_BLANK)
    drawn, position = few.draws(places[place[known]], stretch[known])
    used, position = np.unique(position, return_inverse=True)

    progress("spectra")
    expected = expected_lines(axis, priors, place[known], stretch[known], spread[known])
    scene = make_scene(
        products, places, resources, expected, peaks[np.unique(hopeful[hopeful >= 0])], few.places[used]
    )
    progress("test")
    sites, cases = np.r_[place[known], len(places) + position], np.r_[known, known[drawn]]
    scores = line_scores(scene, axis, priors, sites, stretch[cases], spread[cases], resources)
    kinds = [by_peaks, _Tested(known, *np.split(scores, [len(known)]))]
    values = _test(kinds, count, alpha)

    redshift, probability, line = likeliest_redshifts(scene, place, stretch, catalogue.error)
    test = products["recipe"]["select"].params
    null = extrema.minima.score[sky[extrema.minima.y, extrema.minima.x]]
    bar = (
        obvious_score(null, len(extrema.maxima), test.obvious, test.min_score, alpha)
        if test.obvious
        else np.inf
    )
    snr = np.append(scene.seen.sites.snr, 0)[np.append(scene.adopted, -1)[place]]
    agrees = ~catalogue.known | (np.abs(np.log1p(redshift) - stretch) < 2 * KNOWN)
    values["OBVIOUS"] = (scale.zero + scale.slope * snr > bar) & agrees
    values["DETECTED"] = (values["QVALUE"] <= alpha) | values["OBVIOUS"]

    progress("fluxes")
    identified = values["DETECTED"] & ~catalogue.known & np.isfinite(redshift)
    stretch[identified] = np.log1p(redshift[identified]) - SHIFT[line_numbers(line[identified])]
    spread[identified], cases = _USUAL_ERROR, np.union1d(known, np.flatnonzero(identified))
    fluxes, fitted, names = line_fluxes(
        scene, axis, priors, place[cases], stretch[cases], spread[cases], resources
    )
    fluxes["TARGET"][:] = cases[fluxes["TARGET"]] + 1
    values["Z_BEST"] = np.where(identified, redshift, np.where(catalogue.known, catalogue.redshift, np.nan))
    values["Z_PROB"] = np.where(identified, probability, np.where(catalogue.known, 1, np.nan))
    values["Z_LINE"], seen = np.where(identified, line, ""), np.isfinite(fitted)
    values["Z_BEST"][cases[seen]], values["Z_LINE"][cases[seen]] = fitted[seen], names[seen]

    spectra, variance = scene.spectra(place)
    values |= {
        "TARGET": np.arange(1, count + 1, dtype=np.int32),
        "X_CUBE": x,
        "Y_CUBE": y,
        "OFF_FIELD": off_field,
        "MASKED": masked,
        "BLENDED": scene.blended[place] & (place >= 0),
        "Z_KNOWN": catalogue.known,
        "FLUX_LIMIT": _depths(scene, axis, variance),
        "PROFILE": np.append(scene.profile, "")[place],
    }
    if search.result is not None:
        values["SOURCE_ID"] = matching_sources(search.result, places, scene.radius, place, values["Z_BEST"])
    meanings = {name: meaning for name, meaning in TARGET_COLUMNS.items() if name in values}
    targets, notes = _beside(catalogue.table, Table(described_columns(cube, meanings, values)))

    stacks = None, None
    if stack and len(known):
        progress("stack")
        own = fluxes[catalogue.known[fluxes["TARGET"] - 1]]
        stacks = stack_spectra(cube, axis, spectra, known, stretch[known], resources), stack_fluxes(cube, own)
    counts = {
        "rows": count,
        "tested": len(rows),
        "with_redshift": len(known),
        "null_scores": sum(len(kind.null) for kind in kinds),
        "detected": int(values["DETECTED"].sum()),
        "by_chance": _by_chance(search, by_peaks, values["DETECTED"], places, around, fsf),
        "offset_x": round(float(offset[1] * cube.pixel_scale), 3),
        "offset_y": round(float(offset[0] * cube.pixel_scale), 3),
        "alpha": alpha,
        "sum_factor": round(float(2 * scene.correlation[0].sum() - 1), 3),
    }
    if any(len(kind.rows) and not len(kind.null) for kind in kinds):
        notes.append(
            "The field has too little empty sky for any null position, so only obvious lines are DETECTED. "
            "Give a --segmap that is zero on more of it."
        )
    return Found(targets, fluxes, spectra, variance, *stacks, counts, notes)


def _pvalues(kind: _Tested, alpha: float) -> Array:
    return empbh(kind.score, kind.null, alpha).pvalues


def _test(kinds: list[_Tested], count: int, alpha: float) -> dict[str, np.ndarray]:
    """Each kind gets its p-values from its own null sample, and one level holds for all the rows."""
    score, pvalues, qvalues = np.full((3, count), np.nan)
    for kind in kinds:
        score[kind.rows], pvalues[kind.rows] = kind.score, _pvalues(kind, alpha)
    sizes = [len(kind.rows) for kind in kinds], [len(kind.null) for kind in kinds]
    rows = np.concatenate([kind.rows for kind in kinds])
    qvalues[rows] = pooled_qvalues([pvalues[kind.rows] for kind in kinds], *sizes)
    return {"SCORE": np.where(np.isfinite(score), score, np.nan), "PVALUE": pvalues, "QVALUE": qvalues}


def _by_chance(
    search: Search, kind: _Tested, detected: Mask, places: Array, around: Array, fsf: float
) -> float:
    """About how many of the targets without a redshift were detected by the light of an unlisted source."""
    if not (kept := detected[kind.rows]).any() or not len(around):
        return 0.0
    extrema, least = search.products["extrema"], kind.score[kept].min()
    maxima, scale = extrema.maxima, scale_of_noise((extrema.maxima, extrema.minima))
    listed = peak_scores(maxima, scale, places, fsf)[1]
    unlisted = np.ones(len(maxima), bool)
    unlisted[rows_at(maxima, listed[listed.score >= scale.score(least)])] = False
    excess = np.mean(peak_scores(maxima[unlisted], scale, around, fsf)[0] >= least) - np.mean(
        kind.null >= least
    )
    return round(float(max(excess, 0) * np.sum(~kept)), 1)


def _depths(scene: Scene, axis: Axis, variance: Floats) -> Array:
    """A Gaussian of σ channels has the noise of 2 √π σ of them."""
    sigma = np.median(axis.lsf)
    channels = 2 * np.sqrt(np.pi) * sigma * smooth_variance(sigma, scene.correlation[0])
    error = np.sqrt(channels * row_median(variance[:, :: 1 + variance.shape[1] // 400].copy()))
    return upper_limit(np.zeros(len(error)), error * scene.cube.channel_width)


def _beside(theirs: Table, ours: Table) -> tuple[Table, list[str]]:
    """The user's columns after ``TARGET``. One whose name is taken gets ``_IN`` added."""
    taken, renamed = {name.upper() for name in ours.colnames}, []
    for index, column in enumerate(theirs.itercols(), start=1):
        name = column.name
        while name.upper() in taken:
            name += "_IN"
        taken.add(name.upper())
        ours.add_column(column, index, name)
        if name != column.name:
            renamed.append(f"{column.name} is {name}")
    notes = [f"Some of the table's columns have the names of ours. In TARGETS, its {', '.join(renamed)}."]
    return ours, notes if renamed else []


def _none_inside(search: Search, catalogue: Catalogue) -> InputError:
    cube = search.products["source"]
    (_, ny, nx), on_sky = cube.shape, catalogue.positions.on_sky
    ra, dec = sky_position(cube.wcs, nx / 2, ny / 2)
    field = f"centred on RA {ra:.5f}°, Dec {dec:.5f}°" if on_sky else f"{nx} × {ny} spaxels large"
    return InputError(
        f"None of the {len(catalogue.table)} targets lies on the data of {cube.name}, which is {field}. "
        "Check the table's positions and their unit."
    )

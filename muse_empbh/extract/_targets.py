"""The test and the measurements of a catalogue's rows."""

from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from muse_empbh.catalogue.result import ResultData
from muse_empbh.catalogue.spectra import Spectra
from muse_empbh.cube import Cube, sky_position
from muse_empbh.cube.model import Floats
from muse_empbh.errors import InputError
from muse_empbh.extract._fluxes import expected_lines, line_fluxes
from muse_empbh.extract._matches import catalogue_offset, likeliest_redshifts, matching_sources
from muse_empbh.extract._search import Search
from muse_empbh.extract._table import Positions, beside, coverage
from muse_empbh.extract._testing import Asked, by_chance, judge_targets, obvious
from muse_empbh.pipeline.runner import Progress
from muse_empbh.stages._model.priors import SHIFT, line_numbers
from muse_empbh.stages._model.records import Array, Mask
from muse_empbh.stages._numerics.profiles import smooth_variance, wide_variance
from muse_empbh.stages._numerics.robust import row_median
from muse_empbh.stages.annotate.sources.expected import upper_limit
from muse_empbh.stages.line_table import described_columns
from muse_empbh.stages.rest_lines import LIGHT_SPEED

KNOWN = 1000 / LIGHT_SPEED
"""A redshift is known if its error is under this. A looser one only helps to say what a line is."""
_USUAL_ERROR = 30 / LIGHT_SPEED
"""A redshift that states no error gets this one."""
_SAMPLED = 400
"""So many channels give a spectrum's median noise."""

TARGET_COLUMNS = {
    "TARGET": ("", "Row of the input table, from 1"),
    "X_CUBE": ("pix", "Column at which it was measured, from 0"),
    "Y_CUBE": ("pix", "Row at which it was measured, from 0"),
    "OFF_FIELD": ("", "It lies outside the cube or has no position, and was not measured"),
    "MASKED": ("", "It lies on a spaxel without data, and was not measured"),
    "BLENDED": ("", "Another source lies within about 2 FWHM, or another target within 1"),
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
    spectra: Spectra
    counts: dict[str, Any]
    notes: list[str]


def measure_targets(
    search: Search, catalogue: Catalogue, alpha: float, result: ResultData | None, progress: Progress
) -> Found:
    """Test and measure each row that lies on data. The others keep their place in the table."""
    asked, values, offset = _lay_out(search, catalogue)
    known = np.flatnonzero(catalogue.known & (asked.place >= 0))
    expected = expected_lines(search, asked.place[known], asked.stretch[known], asked.spread[known])
    tested = judge_targets(search, asked, expected, progress)
    scene, place, loose = tested.scene, asked.place, np.where(catalogue.known, np.nan, catalogue.redshift)

    redshift, probability, line = likeliest_redshifts(search, tested.peak, np.log1p(loose), catalogue.error)
    # Where the redshift is given, a bright line of another galaxy may be the one that lies at its wavelength.
    agrees = ~catalogue.known | (np.abs(np.log1p(redshift) - asked.stretch) < 2 * KNOWN)
    values["OBVIOUS"] = obvious(search, tested.peak, alpha) & agrees
    values["DETECTED"] = detected = (tested.qvalues <= alpha) | values["OBVIOUS"]
    values |= {"SCORE": tested.score, "PVALUE": tested.pvalues, "QVALUE": tested.qvalues}

    progress("fluxes")
    identified = detected & ~catalogue.known & np.isfinite(redshift)
    stretch = np.where(identified, np.log1p(redshift) - SHIFT[line_numbers(line)], asked.stretch)
    rows = np.flatnonzero(np.isfinite(stretch) & (place >= 0))
    fluxes, fitted, names, halo = line_fluxes(scene, place[rows], stretch[rows], asked.spread[rows])
    fluxes["TARGET"][:], seen = rows[fluxes["TARGET"]] + 1, np.isfinite(fitted)
    values["Z_BEST"] = np.select([identified, catalogue.known], [redshift, catalogue.redshift], np.nan)
    values["Z_PROB"] = np.select([identified, catalogue.known], [probability, 1], np.nan)
    values["Z_LINE"] = np.where(identified, line, "")
    values["Z_BEST"][rows[seen]], values["Z_LINE"][rows[seen]] = fitted[seen], names[seen]

    cube, sources, spectra = search.cube, scene.sources, scene.spectra(place)
    crowded = KDTree(asked.places).query(asked.places, [2])[0][:, 0] < search.fsf
    values["BLENDED"] = np.append(crowded | scene.blended[: len(crowded)], False)[place]
    values["PROFILE"] = np.append(sources.profile, "")[place]
    values["FLUX_LIMIT"] = _depths(search, spectra.variance)
    if result is not None:
        values["SOURCE_ID"] = matching_sources(result, asked.places, sources.radius, place, values["Z_BEST"])
    meanings = {name: meaning for name, meaning in TARGET_COLUMNS.items() if name in values}
    targets, notes = beside(catalogue.table, Table(described_columns(cube, meanings, values)))
    if any(len(kind.rows) and not len(kind.null) for kind in (tested.known, tested.without)):
        notes.append(
            "The field has too little empty sky for any null position, so only obvious lines are DETECTED. "
            "Give a --segmap that is zero on more of it."
        )
    counts = {
        "alpha": alpha,
        "rows": len(targets),
        "tested": int(np.sum(place >= 0)),
        "with_redshift": len(known),
        "null_scores": len(tested.known.null) + len(tested.without.null),
        "detected": int(detected.sum()),
        "by_chance": by_chance(search, asked, tested.without, detected),
        "offset_x": round(float(offset[1] * cube.pixel_scale), 3),
        "offset_y": round(float(offset[0] * cube.pixel_scale), 3),
        "halo_factor": round(halo, 3),
        "sum_factor": round(wide_variance(search.correlation[:1]), 3),
    }
    return Found(targets, fluxes, spectra, counts, notes)


def _lay_out(search: Search, catalogue: Catalogue) -> tuple[Asked, dict[str, np.ndarray], Array]:
    """Where the rows lie, the columns that say so, and the y and x that were added to their positions."""
    given, known = np.column_stack(catalogue.positions.in_cube(search.cube)), catalogue.known
    y, x = (given + (offset := catalogue_offset(search, given))).T
    off_field, masked = coverage(search.extrema.valid_channels, y, x)
    if not (on_data := ~off_field & ~masked).any():
        raise _none_inside(search.cube, catalogue)
    places, which = np.unique(np.column_stack([y, x])[on_data], axis=0, return_inverse=True)
    place = np.full(len(x), -1)
    place[on_data] = which.ravel()
    stretch = np.where(known, np.log1p(catalogue.redshift), np.nan)
    spread = np.where(known & np.isfinite(catalogue.error), catalogue.error, _USUAL_ERROR)
    values = {"TARGET": np.arange(1, len(x) + 1, dtype=np.int32), "X_CUBE": x, "Y_CUBE": y}
    values |= {"OFF_FIELD": off_field, "MASKED": masked, "Z_KNOWN": known}
    return Asked(places, place, stretch, spread), values, offset


def _depths(search: Search, variance: Floats) -> Array:
    """A Gaussian of σ channels has the noise of 2 √π σ of them."""
    sigma = np.median(search.axis.lsf)
    channels = 2 * np.sqrt(np.pi) * sigma * smooth_variance(sigma, search.correlation[0])
    error = np.sqrt(channels * row_median(variance[:, :: 1 + variance.shape[1] // _SAMPLED].copy()))
    return upper_limit(np.zeros(len(error)), error * search.cube.channel_width)


def _none_inside(cube: Cube, catalogue: Catalogue) -> InputError:
    (_, ny, nx), on_sky = cube.shape, catalogue.positions.on_sky
    ra, dec = sky_position(cube.wcs, nx / 2, ny / 2)
    field = f"centred on RA {ra:.5f}°, Dec {dec:.5f}°" if on_sky else f"{nx} × {ny} spaxels large"
    return InputError(
        f"None of the {len(catalogue.table)} targets lies on the data of {cube.name}, which is {field}. "
        "Check the table's positions and their unit."
    )

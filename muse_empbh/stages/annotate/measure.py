"""The stage ``measure``: each source is fitted once, and that fit fills the rows of all its lines."""

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh.cube import sky_position
from muse_empbh.cube.model import Cube
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._model.broad import BROAD
from muse_empbh.stages._model.engine import Measured, measure_sites
from muse_empbh.stages._model.membership import Membership, find_membership
from muse_empbh.stages._model.profile import X, Y
from muse_empbh.stages._model.records import Lines, take
from muse_empbh.stages._model.targets import Targets, make_targets, refined
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA, WHITE_NOISE
from muse_empbh.stages.flags import LineFlag
from muse_empbh.stages.line_table import channel_speed, described_columns, peak_voxels
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Continuum, Extrema, Measurements, Noise, Tested, Variance
from muse_empbh.stages.rest_lines import LIGHT_SPEED

COLUMNS = {
    "X_FIT": ("pix", "Fitted centre along x, from 0"),
    "Y_FIT": ("pix", "Fitted centre along y, from 0"),
    "RA_FIT": ("deg", "Right ascension of the fitted centre"),
    "DEC_FIT": ("deg", "Declination of the fitted centre"),
    "POS_ERR": ("arcsec", "1-sigma error of the centre along each axis"),
    "LBDA_FIT": ("Angstrom", "Centre of a fitted Gaussian, in air or vacuum as the cube"),
    "LBDA_ERR": ("Angstrom", "1-sigma error of LBDA_FIT"),
    "FLUX": ("flux", "Total flux: the cube's unit times Angstrom"),
    "FLUX_ERR": ("flux", "1-sigma error of FLUX, correlated noise included"),
    "FWHM": ("Angstrom", "Observed line width, line-spread function included"),
    "FWHM_ERR": ("Angstrom", "1-sigma error of FWHM"),
    "SIZE": ("arcsec", "Observed spatial FWHM, FSF included"),
    "SIZE_ERR": ("arcsec", "1-sigma error of SIZE"),
    "HALO_SHARE": ("", "Share of FLUX in an exponential halo; NaN if none is seen"),
    "HALO_SHARE_ERR": ("", "1-sigma error of HALO_SHARE"),
    "HALO_SCALE": ("arcsec", "Scale length of the halo, before the FSF"),
    "HALO_SCALE_ERR": ("arcsec", "1-sigma error of HALO_SCALE"),
    "FLUX_COG": ("flux", "Flux within R_COG, with no model and no aperture correction"),
    "FLUX_COG_ERR": ("flux", "1-sigma error of FLUX_COG"),
    "R_COG": ("arcsec", "Radius at which the curve of growth stops rising"),
    "ASYMMETRY": ("", "(red - blue) / (red + blue) of the half-widths of the peak"),
    "ASYMMETRY_ERR": ("", "1-sigma error of ASYMMETRY"),
    "PEAK_SEP": ("km/s", "Separation of two peaks; NaN if there is one"),
    "PEAK_SEP_ERR": ("km/s", "1-sigma error of PEAK_SEP"),
    "CONTINUUM": ("density", "Continuum of the source under the line; for Lyman alpha, on its red side"),
    "CONTINUUM_ERR": ("density", "1-sigma error of CONTINUUM"),
    "FLAGS": ("", "1 edge, 2 sky, 4 continuum, 8 blended, 16 poor fit, 32 repeat, 64 broad"),
}


class MeasureParameters(Parameters):
    """How lines are measured and flagged."""

    reach: float = Field(
        3.0,
        ge=2,
        le=10,
        description="The radius from which a spectrum is extracted, in units of the source's size.",
    )
    sky_noise: float = Field(
        1.5, gt=1, description="Flag a line where the noise is this many times that between sky lines."
    )
    min_coverage: float = Field(
        0.9, ge=0, le=1, description="Flag a line when less than this share of it falls on valid voxels."
    )
    balmer_absorption: float = Field(
        1.0,
        ge=0,
        le=20,
        description="The stars' absorption that is added back to each Balmer line, in Å at rest.",
    )


@in_phase(Phase.ANNOTATE)
def measure_sources(
    source: Cube,
    lines: Table,
    extrema: Extrema | None = None,
    continuum: Continuum | None = None,
    noise: Noise | None = None,
    background: Background | None = None,
    params: MeasureParameters = MeasureParameters(),
    resources: Resources = Resources(),
    variance: Variance | None = None,
    selection: Tested | None = None,
) -> Measurements:
    """Fit each source's position and profile, and the flux, width and continuum of each of its lines.

    Parameters
    ----------
    source, lines, continuum, noise, background, params, resources, variance
        As `measure_lines` takes them.
    extrema : Extrema, optional
        They say which lines are one source, and where its redshift puts its other lines.
    selection : Selection, optional
        If it was a test of sources, those are kept as they are.

    Returns
    -------
    Measurements
        A copy of ``lines`` with the measurements added, and every line that each source's redshift predicts.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> made = run_stages(example_path("abell478"), load_recipe(), until="select")
    >>> found = measure_sources(made["source"], made["lines"], made["extrema"], made["continuum"])
    >>> "HBETA" in found.expected["LINE"]
    True
    """
    cube = source
    for correction in (variance, continuum, noise):
        cube = cube if correction is None else correction.apply(cube)
    fixed = bool(selection and selection.scope.per_source)
    spectrum = None if noise is None else noise.spectrum
    members = find_membership(cube, lines, extrema, background, spectrum, fixed) if extrema else None
    targets = make_targets(cube, lines, members, background, params.balmer_absorption)
    correlation = WHITE_NOISE if noise is None else noise.correlation
    found = measure_sites(cube, continuum, targets.sites, targets.lines, correlation, params.reach, resources)
    if not members:  # nothing said how wide and bright the lines are, so their images are made again
        targets = refined(targets, found)
        found = measure_sites(
            cube, continuum, targets.sites, targets.lines, correlation, params.reach, resources
        )

    values = {name: column[targets.of_row] for name, column in _columns(cube, targets, found).items()}
    values["FLAGS"] = _flags(cube, lines, targets, found, noise, background, params)
    measured = lines.copy()
    for column in described_columns(cube, COLUMNS, values):
        measured[column.name] = column
    return Measurements(measured, _expected(cube, lines, members, targets, found) if members else None)


@in_phase(Phase.ANNOTATE)
def measure_lines(
    source: Cube,
    lines: Table,
    continuum: Continuum | None = None,
    noise: Noise | None = None,
    background: Background | None = None,
    params: MeasureParameters = MeasureParameters(),
    resources: Resources = Resources(),
    variance: Variance | None = None,
) -> Table:
    """Measure the position, wavelength, flux, width and size of each line on its own, and flag it.

    The places need not have been detected. Where nothing is seen, the flux is that of a point source, and may
    be negative.

    Parameters
    ----------
    source : Cube
        The cube as loaded. Nuisance removal takes flux from lines, so it must not have been applied.
    lines : Table
        With ``X_PIX``, ``Y_PIX`` and ``Z_PIX``. ``TEMPLATE_FWHM`` and ``TEMPLATE_SIZE`` are first guesses.
    continuum : Continuum, optional
        Subtracted from ``source``. Leave it out if the cube has no continuum.
    noise : Noise, optional
        Without it the variance is taken at its word, the voxels as independent, and no sky line is flagged.
    background : Background, optional
        Its segmentation tells which lines lie on a continuum object.
    params : MeasureParameters, optional
        The stage's parameters.
    resources : Resources, optional
        The threads and memory to use. They never change the result.
    variance : Variance, optional
        Applied to ``source`` first.

    Returns
    -------
    Table
        A copy of ``lines`` with the measurements added. No row is added, dropped or moved.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> made = run_stages(example_path("udf"), load_recipe(), until="noise")
    >>> lines = Table({"X_PIX": [28], "Y_PIX": [8], "Z_PIX": [87]})
    >>> [line] = measure_lines(made["source"], lines, made["continuum"], made["noise"])
    >>> print(f"{line['LBDA_FIT']:.0f} Å")
    4859 Å
    """
    return measure_sources(
        source, lines, None, continuum, noise, background, params, resources, variance
    ).lines


def _columns(cube: Cube, targets: Targets, found: Measured) -> dict[str, np.ndarray]:
    """The values of `COLUMNS` for each line that was measured, in physical units."""
    images, shapes, fluxes = take(found.images, targets.lines.site), found.shapes, found.fluxes
    step, scale, seen = cube.channel_width, cube.pixel_scale, np.where(images.held, np.nan, 1)
    speed = channel_speed(cube, np.rint(targets.lines.centre).astype(int).clip(0, cube.shape[0] - 1))
    x, y, flux = images.values[:, X], images.values[:, Y], fluxes.flux * step
    # The image is that of the strongest line, and a Lyα emitter's other lines lack its halo.
    own = np.where(targets.lines.lyman_alpha[targets.lines.lead] & ~targets.lines.lyman_alpha, np.nan, 1)
    of_spectrum = np.sqrt(fluxes.variance * step**2 - flux**2 * images.total_variance)
    values = (
        *(x, y, *sky_position(cube.wcs, x, y), images.position_error * scale),
        *(cube.wavelength[0] + shapes.centre * step, shapes.centre_error * step),
        *(flux, np.sqrt(fluxes.variance) * step, shapes.width * step, shapes.width_error * step),
        *(seen * found.size * scale, images.size_error * scale),
        *(
            own * images.halo,
            own * images.halo_error,
            own * images.halo_scale * scale,
            own * images.halo_scale_error * scale,
        ),
        own * flux * images.growth,
        own * np.hypot(flux * images.growth_error, of_spectrum),
        own * images.growth_radius * scale,
        *(
            shapes.asymmetry,
            shapes.asymmetry_error,
            shapes.separation * speed,
            shapes.separation_error * speed,
        ),
        *(fluxes.level, fluxes.level_error),
    )
    return dict(zip(COLUMNS, values, strict=False))


def _flags(
    cube: Cube,
    lines: Table,
    targets: Targets,
    found: Measured,
    noise: Noise | None,
    background: Background | None,
    params: MeasureParameters,
) -> NDArray[np.int16]:
    (z, y, x), line = peak_voxels(lines), targets.of_row
    images = take(found.images, targets.lines.site[line])
    fluxes = take(found.fluxes, line)
    shapes = take(found.shapes, line)
    width = np.minimum(
        targets.lines.width[line], 2 * np.median(targets.lines.width[line]) if len(line) else 0
    )
    order = (
        np.argsort(-np.asarray(lines["SCORE"]), kind="stable")
        if "SCORE" in lines.colnames
        else np.arange(len(line))
    )
    least_width = (shapes.width - 2 * shapes.width_error) * channel_speed(cube, z)
    conditions = {
        LineFlag.EDGE: fluxes.coverage < params.min_coverage,
        LineFlag.SKY_LINE: [
            noise is not None and noise.under_line(*at) > params.sky_noise
            for at in zip(z, width, strict=True)
        ],
        LineFlag.CONTINUUM: False if background is None else background.segmentation[y, x] > 0,
        LineFlag.BLENDED: found.blended[line],
        LineFlag.POOR_FIT: images.held
        | images.at_bound
        | fluxes.at_bound
        | np.isnan(shapes.centre + fluxes.flux),
        LineFlag.REPEAT: ~np.isin(np.arange(len(line)), order[np.unique(line[order], return_index=True)[1]]),
        LineFlag.BROAD: least_width > FWHM_PER_SIGMA * BROAD * LIGHT_SPEED,
    }
    flags = [int(flag) * np.broadcast_to(holds, len(line)) for flag, holds in conditions.items()]
    return np.sum(flags, axis=0).astype(np.int16)


def _expected(cube: Cube, lines: Table, members: Membership, targets: Targets, found: Measured) -> Table:
    """As `Measurements.expected` describes it."""
    leads = np.flatnonzero(members.lead == np.arange(len(lines)))
    (entries, source), line = members.expected(leads), targets.of_expected
    table = Table(dict(zip(("Z_PIX", "Y_PIX", "X_PIX"), peak_voxels(lines)[:, leads[source]], strict=True)))
    table["LINE"] = members.identities.lines["LINE"].value[entries]
    table.update({name: values[line] for name, values in fitted_values(cube, targets.lines, found).items()})
    return table[np.isfinite(table["FLUX"])]


def fitted_values(cube: Cube, lines: Lines, found: Measured) -> dict[str, np.ndarray]:
    """What a table of fluxes says of each line, in physical units."""
    fluxes, shapes, step = found.fluxes, found.shapes, cube.channel_width
    # The Gaussian that describes a detected line spans both members of a doublet.
    own, centre = (lines.split == 0) & np.isfinite(shapes.width), cube.wavelength[0] + fluxes.centre * step
    return {
        "FLUX": fluxes.flux * step,
        "FLUX_ERR": np.sqrt(fluxes.variance) * step,
        "CONTINUUM": fluxes.level,
        "CONTINUUM_ERR": fluxes.level_error,
        "FLUX_ABS": found.absorbed * step,
        "SCALE_ERR": found.shared_error,
        "LBDA_FIT": np.where(np.isfinite(fluxes.centre_error), centre, np.nan),
        "LBDA_ERR": fluxes.centre_error * step,
        "FWHM": np.where(own, shapes.width, FWHM_PER_SIGMA * fluxes.sigma) * step,
        "FWHM_ERR": np.where(own, shapes.width_error, FWHM_PER_SIGMA * fluxes.sigma_error) * step,
    }

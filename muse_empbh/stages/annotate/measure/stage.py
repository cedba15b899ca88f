"""The stage ``measure``: its parameters, and the function that a recipe runs."""

import math

import numpy as np
from astropy.table import Column, Table
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh.cube import sky_position
from muse_empbh.cube.cutouts import Box, lend_cutouts
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.profiles import WHITE_NOISE, wide_variance
from muse_empbh.stages.annotate.measure.fit import fit_line, light_of
from muse_empbh.stages.annotate.measure.records import Guess, LineFit
from muse_empbh.stages.flags import LineFlag
from muse_empbh.stages.line_table import channel_speed, fsf_spaxels, line_flux_unit, measured, peak_voxels
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Continuum, Noise, Variance

Fits = list[LineFit | None]

COLUMNS = {
    "X_FIT": ("pix", "Fitted centre along x, from 0"),
    "Y_FIT": ("pix", "Fitted centre along y, from 0"),
    "RA_FIT": ("deg", "Right ascension of the fitted centre"),
    "DEC_FIT": ("deg", "Declination of the fitted centre"),
    "POS_ERR": ("arcsec", "1-sigma error of the centre along each axis"),
    "LBDA_FIT": ("Angstrom", "Centre of a fitted Gaussian, in air or vacuum as the cube"),
    "LBDA_ERR": ("Angstrom", "1-sigma error of LBDA_FIT"),
    "FLUX": ("", "Total flux: the cube's unit times Angstrom"),
    "FLUX_ERR": ("", "1-sigma error of FLUX, correlated noise included"),
    "FWHM": ("Angstrom", "Observed line width, line-spread function included"),
    "FWHM_ERR": ("Angstrom", "1-sigma error of FWHM"),
    "SIZE": ("arcsec", "Observed spatial FWHM, FSF included"),
    "SIZE_ERR": ("arcsec", "1-sigma error of SIZE"),
    "HALO_SHARE": ("", "Share of FLUX in an exponential halo; NaN if none is seen"),
    "HALO_SHARE_ERR": ("", "1-sigma error of HALO_SHARE"),
    "HALO_SCALE": ("arcsec", "Scale length of the halo, before the FSF"),
    "HALO_SCALE_ERR": ("arcsec", "1-sigma error of HALO_SCALE"),
    "FLUX_COG": ("", "Flux within R_COG, with no model and no aperture correction"),
    "FLUX_COG_ERR": ("", "1-sigma error of FLUX_COG"),
    "R_COG": ("arcsec", "Radius at which the curve of growth stops rising"),
    "ASYMMETRY": ("", "(red - blue) / (red + blue) of the half-widths of the peak"),
    "ASYMMETRY_ERR": ("", "1-sigma error of ASYMMETRY"),
    "PEAK_SEP": ("km/s", "Separation of two peaks; NaN if there is one"),
    "PEAK_SEP_ERR": ("km/s", "1-sigma error of PEAK_SEP"),
    "FLAGS": ("", "1 edge, 2 sky line, 4 on continuum, 8 blended, 16 poor fit"),
}

_DEFAULT_WIDTH = 3.0
"""Channels: the first guess of the FWHM without a template, a little over the line-spread function."""
_WIDTHS = 5
"""FWHM of the line that its box reaches to each side, which leaves line-free channels for the baseline."""
_SPAXELS = (4, 40)
"""The least and most spaxels to each side: enough for the fit's eight parameters, and a bound on its time."""
_HALO_SCALE, _HALO_BOUNDS = 2.75, (0.5, 1.5)
"""Spaxels: the scale length of a typical Lyα halo, 0.55″ in the wide field; and its bounds over the FSF."""
_HALO_REACH = 9
"""Such scale lengths that the box reaches to each side, which leaves sky around a halo of twice that size."""
_BOX_BYTES = (32_000_000, 800)
"""Of the boxes held at one time: for any field, and for each of its spaxels. Unless that holds all that
cross one channel, some channels are read again."""
_CHANNELS = (32, 120)
"""The least and most channels to each side: enough for a baseline beside Hα and [N II], and a bound."""
_OUTGROWN = 1.3
"""Factor by which the box that a line needs must exceed its first one, to be measured again. Fitted."""
_CAUTION = 2
"""Standard errors taken off the fitted size and width for that, so that noise enlarges no box."""
_BRIGHTER = 2
"""Factor by which a line in another's box must outshine it to be subtracted first. Fitted."""
_LOST = 1.5
"""FWHM of the FSF. A fit that moves this far on a sky line has found the sky's residual. Fitted."""


class MeasureParameters(Parameters):
    """How lines are measured and flagged."""

    reach: float = Field(
        3.0, ge=2, le=10, description="Half the side of the box that is fitted, in units of the line's size."
    )
    sky_noise: float = Field(
        1.5, gt=1, description="Flag a line where the noise is this many times that between sky lines."
    )
    min_coverage: float = Field(
        0.9, ge=0, le=1, description="Flag a line when less than this share of it falls on valid voxels."
    )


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
    """Measure the position, wavelength, flux, width and size of each line, and flag it.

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
    cube = source
    for correction in (variance, continuum, noise):
        cube = cube if correction is None else correction.apply(cube)
    peaks = peak_voxels(lines).T
    z, y, x = peaks.T
    fsf, beta = fsf_spaxels(cube, z, y, x), cube.fsf.beta[cube.fsf.field_at(y, x), z]
    size = fsf * measured(lines, "TEMPLATE_SIZE", 1)
    width = measured(lines, "TEMPLATE_FWHM", _DEFAULT_WIDTH * cube.channel_width) / cube.channel_width
    correlation = np.array(WHITE_NOISE if noise is None else noise.correlation, float, order="C")
    inflation = wide_variance(correlation[1:])
    halo_scale = np.clip(_HALO_SCALE, _HALO_BOUNDS[0] * fsf, _HALO_BOUNDS[1] * fsf)
    halo_reach = np.minimum(np.ceil(_HALO_REACH * halo_scale), _SPAXELS[1])
    speed = channel_speed(cube, z)
    by_channel = np.argsort(z, kind="stable")
    channels = z[by_channel].astype(float)  # or each search would convert them
    memory = _BOX_BYTES[0] + _BOX_BYTES[1] * math.prod(cube.shape[1:])

    def within(row: int, along: float, across: float) -> NDArray[np.intp]:
        near = by_channel[slice(*np.searchsorted(channels, [z[row] - along, z[row] + along + 1]))]
        return near[np.abs(peaks[near, 1:] - peaks[row, 1:]).max(axis=1) <= across]

    def fit_rows(rows: list[int], earlier: Fits | None = None, rigid: bool = False) -> Fits:
        reaches = [_reach(width[row], size[row], params) for row in rows]
        boxes = [
            Box.around(z[row], y[row], x[row], along, max(across, halo_reach[row]))
            for row, (along, across) in zip(rows, reaches, strict=True)
        ]

        def fit(index: int, flux: Floats, weight: Floats) -> LineFit | None:
            row, (nz, side, _) = rows[index], flux.shape
            near = within(row, nz // 2, side // 2 + reaches[index][1])
            offsets = (peaks[near] - peaks[row]).astype(float)
            for other, offset in zip(near, offsets, strict=True):
                if earlier and (model := earlier[other]) and _apart(earlier[row], model, offset):
                    flux -= light_of(model, offset, beta[other], flux.shape)
            guess = Guess(
                float(size[row]),
                float(min(width[row], nz / 4)),
                float(fsf[row]),
                float(beta[row]),
                offsets,
                reaches[index][1],
                float(halo_scale[row]),
                float(speed[row]),
                rigid,
            )
            return fit_line(flux, weight, guess, correlation, inflation)

        return lend_cutouts(cube, boxes, fit, resources, memory, callers=resources)

    on_sky = [
        noise is not None and noise.under_line(*line) > params.sky_noise
        for line in zip(z, width, strict=True)
    ]
    template = size.copy(), width.copy()
    results = fit_rows(list(range(len(lines))))
    # Some lines are measured again: in a box that suits their size, and without their neighbours' light.
    again = []
    for row, fit in enumerate(results):
        if fit and _outgrows(fit, width[row], size[row], params):
            size[row], width[row] = max(fit.size, fsf[row]), fit.width
        elif not (fit and (fit.blended or _outshone(fit, results, within(row, width[row], halo_reach[row])))):
            continue
        again.append(row)
    for row, fit in zip(again, fit_rows(again, results), strict=True):
        results[row] = fit or results[row]
    # A fit that wanders off on a sky line has found the sky's residual, and may claim any flux.
    lost = [
        row
        for row, fit in enumerate(results)
        if fit and on_sky[row] and math.hypot(fit.x, fit.y) > _LOST * fsf[row]
    ]
    size[:], width[:] = template
    for row, fit in zip(lost, fit_rows(lost, rigid=True), strict=True):
        results[row] = fit

    failed = [np.nan] * len(LineFit._fields)
    fits = LineFit(*np.array([fit or failed for fit in results], float).reshape(-1, len(failed)).T)
    conditions = {
        LineFlag.EDGE: fits.coverage < params.min_coverage,
        LineFlag.SKY_LINE: np.array(on_sky, bool),
        LineFlag.CONTINUUM: False if background is None else background.segmentation[y, x] > 0,
        LineFlag.BLENDED: fits.blended == 1,
        LineFlag.POOR_FIT: fits.at_bound != 0,
    }
    flags = np.sum(
        [int(flag) * np.broadcast_to(holds, len(lines)) for flag, holds in conditions.items()], axis=0
    )
    return _with_columns(cube, lines, peaks, fits, flags.astype(np.int16))


def _reach(width: float, size: float, params: MeasureParameters) -> tuple[int, int]:
    """How many channels and spaxels the box extends to each side."""
    channels, spaxels = math.ceil(_WIDTHS * width), math.ceil(params.reach * size)
    return min(max(channels, _CHANNELS[0]), _CHANNELS[1]), min(max(spaxels, _SPAXELS[0]), _SPAXELS[1])


def _outgrows(fit: LineFit, width: float, size: float, params: MeasureParameters) -> bool:
    had = _reach(width, size, params)
    needs = _reach(fit.width - _CAUTION * fit.width_error, fit.size - _CAUTION * fit.size_error, params)
    return needs[0] > _OUTGROWN * had[0] or needs[1] > _OUTGROWN * had[1]


def _outshone(fit: LineFit, results: Fits, near: NDArray[np.intp]) -> bool:
    """Whether the wings of a line nearby could pass for this one's halo."""
    return any((other := results[row]) and other.flux > _BRIGHTER * fit.flux for row in near)


def _apart(one: LineFit | None, other: LineFit, offset: NDArray[np.float64]) -> bool:
    """Whether two lines are distinct on the sky. Two peaks of one blob would each subtract all of it."""
    return one is not None and not other.at_bound and math.hypot(*offset[1:]) > max(one.size, other.size, 2)


def _with_columns(cube: Cube, lines: Table, peaks: NDArray[np.int_], fits: LineFit, flags: NDArray) -> Table:
    z, y, x = peaks.T
    step, scale = cube.channel_width, cube.pixel_scale
    columns = (
        x + fits.x,
        y + fits.y,
        *sky_position(cube.wcs, x + fits.x, y + fits.y),
        fits.position_error * scale,
        cube.wavelength[z] + fits.z * step,
        *(value * step for value in (fits.z_error, fits.flux, fits.flux_error, fits.width, fits.width_error)),
        fits.size * scale,
        fits.size_error * scale,
        fits.halo,
        fits.halo_error,
        fits.halo_scale * scale,
        fits.halo_scale_error * scale,
        fits.growth_flux * step,
        fits.growth_error * step,
        fits.growth_radius * scale,
        fits.asymmetry,
        fits.asymmetry_error,
        fits.separation * channel_speed(cube, z),
        fits.separation_error * channel_speed(cube, z),
        flags,
    )
    flux_unit = line_flux_unit(cube)
    lines = lines.copy()
    for (name, (unit, description)), values in zip(COLUMNS.items(), columns, strict=True):
        lines[name] = Column(
            values, unit=flux_unit if name.startswith("FLUX") else unit or None, description=description
        )
    return lines

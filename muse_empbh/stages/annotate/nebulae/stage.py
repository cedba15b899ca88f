"""The stage ``nebulae``: its parameters, and the function that a recipe runs."""

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh._blas import blas_threads
from muse_empbh._data import fitted
from muse_empbh.cube import sky_position
from muse_empbh.cube.cutouts import Box, map_cutouts
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.compact import LARGEST, Compact
from muse_empbh.stages._numerics.profiles import WHITE_NOISE
from muse_empbh.stages._numerics.refit import SKY_LINE, Patterns, nearby_sky
from muse_empbh.stages.annotate.nebulae.aperture import LAST_REACH, Blobs, connected
from muse_empbh.stages.annotate.nebulae.box import Images, Measured, measure_box
from muse_empbh.stages.annotate.nebulae.cleaning import Setting
from muse_empbh.stages.flags import LineFlag
from muse_empbh.stages.line_table import channel_speed, described_columns, peak_voxels
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import (
    Background,
    Continuum,
    Correction,
    Extrema,
    Nebula,
    Nebulae,
    Noise,
    Peaks,
    Stars,
    rows_at,
)

COLUMNS = {
    "X_FIT": ("pix", "Centroid along x, from 0"),
    "Y_FIT": ("pix", "Centroid along y, from 0"),
    "RA_FIT": ("deg", "Right ascension of the centroid"),
    "DEC_FIT": ("deg", "Declination of the centroid"),
    "LBDA_FIT": ("Angstrom", "Centre of its summed line, in air or vacuum as the cube"),
    "LBDA_ERR": ("Angstrom", "1-sigma error of LBDA_FIT"),
    "FLUX": ("flux", "Total flux: the cube's unit times Angstrom"),
    "FLUX_ERR": ("flux", "1-sigma error of FLUX, that of the aperture included"),
    "FWHM": ("Angstrom", "Width of its summed line, line-spread function included"),
    "FWHM_ERR": ("Angstrom", "1-sigma error of FWHM"),
    "SIZE": ("arcsec", "Diameter that holds half of FLUX, FSF included"),
    "SIZE_ERR": ("arcsec", "Rough error of SIZE: the same share as that of FLUX"),
    "AREA": ("arcsec2", "Area within the isophote of the smoothed cube"),
    "EXTENT": ("arcsec", "Greatest length within that isophote"),
    "SMOOTHING": ("arcsec", "FWHM of the smoothing behind the isophote and the kinematics"),
    "SB_LIMIT": ("brightness", "2-sigma limit of its image, in 1 square arcsecond"),
    "FLAGS": ("", "1 edge, 2 sky line, 4 on continuum, 8 blended, 16 not measured"),
}

_BASELINE = 70
"""Channels read on each side of a nebula, which make its baseline add a tenth to the noise of the flux."""
_SKY = 5.0
"""Arcseconds read around the widest aperture."""
_LARGER = fitted("nebulae.larger_size"), fitted("nebulae.larger_score")
"""A blob this many times as large as the strongest needs this score to widen the aperture. Its noise
would."""
_SKY_LINE = 1.5
"""Noise over that between sky lines, from which a nebula is flagged."""
_LEAST_COVERAGE, _ON_CONTINUUM = 0.9, 0.5
"""Shares of its aperture that has data, and of its area that lies on objects, at which it is flagged."""
_MAP_MARGIN = 2.0
"""Arcseconds that the maps reach beyond the aperture."""


class NebulaeParameters(Parameters):
    """How nebulae are measured."""

    isophote: float = Field(
        2.0, ge=1, le=10, description="The S/N of the smoothed cube that bounds the mask."
    )


@in_phase(Phase.ANNOTATE)
def measure_nebulae(
    cube: Cube,
    lines: Table,
    extrema: Extrema,
    background: Background | None = None,
    noise: Noise | None = None,
    continuum: Continuum | None = None,
    stars: Stars | None = None,
    correction: Correction | None = None,
    params: NebulaeParameters = NebulaeParameters(),
    resources: Resources = Resources(),
) -> Nebulae:
    """Sum each nebula in an aperture that follows its shape, and map its brightness, velocity and width.

    Parameters
    ----------
    cube : Cube
        As it was searched.
    lines : Table
        Maxima of ``extrema``, by ``X_PIX``, ``Y_PIX`` and ``Z_PIX``.
    extrema : Extrema
        Their templates, and their ``members``, give the first aperture.
    background, continuum : optional
        With both, a faint nebula is interpolated across the objects in front of it.
    noise : Noise, optional
        Without it the voxels are taken as independent, and no sky line is flagged.
    stars : Stars, optional
        It is interpolated across their cores too.
    correction : Nuisance, optional
        Its levels and patterns are fitted again beside each nebula, since they take a share of its flux.
    params : NebulaeParameters, optional
        The stage's parameters.
    resources : Resources, optional
        The threads and memory to use. They never change the result.

    Returns
    -------
    Nebulae
        A copy of ``lines`` with the measurements added, and the maps of each row.

    Examples
    --------
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> from muse_empbh.simulate import simulate
    >>> mock = simulate((300, 70, 70), emitters=0, nebulae=1, min_nebula_snr=20)
    >>> made = run_stages(mock.cube, load_recipe("extended"), until="select")
    >>> [row] = measure_nebulae(made["cube"], made["lines"], made["extrema"]).lines
    >>> print(0.7 < row["FLUX"] / mock.nebulae["FLUX"][0] < 1.3)
    True
    """
    blobs = _blobs(cube, lines, extrema)
    boxes = [_box(cube, own) for own in blobs]
    light = (
        continuum.of_objects(background) if continuum and background else np.zeros(cube.shape[1:], np.float32)
    )
    correlation = WHITE_NOISE if noise is None else noise.correlation
    fitted = Patterns.of(cube, correction)
    if len(fitted.maps):
        fitted = fitted.also(nearby_sky(cube, noise) > SKY_LINE)

    def measure(row: int, flux: Floats, weight: Floats) -> tuple[Measured, Nebula] | None:
        box, own = boxes[row], blobs[row]
        window = np.s_[box.y : box.y + box.shape[1], box.x : box.x + box.shape[2]]

        def in_box(some: Blobs) -> Blobs:
            return some._replace(z=some.z - box.z, y=some.y - box.y, x=some.x - box.x)

        reach = LAST_REACH[1] * own.width.max()
        others = [
            in_box(other)
            for other in blobs
            if other is not own and np.abs(other.z[:, None] - own.z).min() < reach + other.width.max()
        ]
        trusted = weight.copy() if stars is None else stars.trusted(box.z, window, weight)
        patterns = fitted.cut(slice(box.z, box.z + len(flux)), window)
        compact = Compact.at(cube, int(own.z[0]), 1, LARGEST)
        setting = Setting(in_box(own), others, light[window], patterns, correlation, compact)
        found = measure_box(flux, weight, trusted, setting, params.isophote)
        if found is None:
            return None
        measured, images = found
        return measured._replace(z=measured.z + box.z, y=measured.y + box.y, x=measured.x + box.x), _maps(
            cube, box, measured, images
        )

    with blas_threads(1):  # a threaded product adds up in another order
        found = map_cutouts(cube, boxes, measure, resources)
    failed = [np.nan] * len(Measured._fields)
    measured = Measured(
        *np.array([each[0] if each else failed for each in found], float).reshape(-1, len(failed)).T
    )
    maps = {int(number): each[1] for number, each in zip(lines["ID"], found, strict=True) if each}
    return Nebulae(_with_columns(cube, lines, measured, _flags(measured, blobs, noise)), maps)


def _blobs(cube: Cube, lines: Table, extrema: Extrema) -> list[Blobs]:
    """Those of each row, the strongest first."""
    rows = rows_at(extrema.maxima, lines)
    z, y, x = peak_voxels(lines).astype(np.int16)
    peaks = Peaks(
        np.ones(len(z), np.float32),
        x,
        y,
        z,
        np.where(rows >= 0, extrema.maxima.template[rows], 0).astype(np.uint8),
    )
    peaks, owner = extrema.members.of(peaks) if extrema.members else (peaks, np.arange(len(peaks)))
    width, size = peaks.shapes(extrema.templates)
    size = size * np.median(cube.fsf.fwhm) / cube.pixel_scale
    table = np.array([peaks.z, peaks.y, peaks.x, size, width / cube.channel_width])
    lead_size = size[np.unique(owner, return_index=True)[1]][owner]
    sure = (size < _LARGER[0] * lead_size) | (peaks.score > _LARGER[1])
    return [
        connected(Blobs(*table[:, own]), peaks.score[own] > _LARGER[1])
        for own in sure & (owner == np.arange(len(lines))[:, None])
    ]


def _box(cube: Cube, blobs: Blobs) -> Box:
    across = LAST_REACH[0] * blobs.size + _SKY / cube.pixel_scale
    reach = np.array([LAST_REACH[1] * blobs.width + _BASELINE, across, across])
    low = np.maximum((blobs[:3] - reach).min(axis=1), 0).astype(int)
    nz, ny, nx = (np.minimum((blobs[:3] + reach).max(axis=1) + 1, cube.shape).astype(int) - low).tolist()
    z, y, x = low.tolist()
    return Box(z, y, x, (nz, ny, nx))


def _maps(cube: Cube, box: Box, measured: Measured, images: Images) -> Nebula:
    """In physical units, and cut to the aperture."""
    margin = round(_MAP_MARGIN / cube.pixel_scale)
    channels, rows, columns = (
        slice(max(int(at.min()) - pad, 0), int(at.max()) + pad + 1)
        for at, pad in zip(np.nonzero(images.mask), (0, margin, margin), strict=True)
    )
    per_area, speed = cube.channel_width / cube.pixel_scale**2, channel_speed(cube, round(box.z + measured.z))
    maps = (
        images.flux * per_area,
        images.flux_error * per_area,
        (images.centre - measured.z) * speed,
        images.width * speed,
    )
    brightness, error, velocity, width = (values[rows, columns].astype(np.float32) for values in maps)
    corner = box.z + images.first + channels.start, box.y + rows.start, box.x + columns.start
    wavelength = cube.wavelength[box.z : box.z + box.shape[0]]
    spectrum = np.array([wavelength, images.spectrum, images.spectrum_error])
    return Nebula(
        corner, images.mask[channels, rows, columns].copy(), brightness, error, velocity, width, spectrum
    )


def _flags(measured: Measured, blobs: list[Blobs], noise: Noise | None) -> NDArray[np.int16]:
    on_sky = [
        noise is not None and noise.under_line(int(own.z[0]), own.width[0]) > _SKY_LINE for own in blobs
    ]
    conditions = {
        LineFlag.EDGE: measured.coverage < _LEAST_COVERAGE,
        LineFlag.SKY_LINE: np.array(on_sky, bool),
        LineFlag.CONTINUUM: measured.on_continuum > _ON_CONTINUUM,
        LineFlag.BLENDED: measured.blended == 1,
        LineFlag.POOR_FIT: np.isnan(measured.flux),
    }
    return np.sum([int(flag) * holds for flag, holds in conditions.items()], axis=0).astype(np.int16)


def _with_columns(cube: Cube, lines: Table, found: Measured, flags: NDArray[np.int16]) -> Table:
    step, scale = cube.channel_width, cube.pixel_scale
    columns = (
        *(found.x, found.y, *sky_position(cube.wcs, found.x, found.y)),
        cube.wavelength[0] + found.z * step,
        *(
            value * step
            for value in (found.z_error, found.flux, found.flux_error, found.width, found.width_error)
        ),
        *(found.size * scale, found.size * scale * np.minimum(found.flux_error / np.abs(found.flux), 1)),
        *(found.area * scale**2, found.extent * scale, found.smoothing * scale),
        2 * found.limit * step / scale,
        flags,
    )
    lines = lines.copy()
    for column in described_columns(cube, COLUMNS, dict(zip(COLUMNS, columns, strict=True))):
        lines[column.name] = column
    return lines

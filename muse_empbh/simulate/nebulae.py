"""Nebulae of four kinds, with velocity gradients, and the quasars that light some of them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Column, Table
from numpy.typing import NDArray
from scipy import ndimage, signal

from muse_empbh.cube import sky_position
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.simulate.features import Features
from muse_empbh.simulate.lines import WeightReader, log_uniform, rows, signal_to_noise
from muse_empbh.simulate.matching import Match
from muse_empbh.simulate.objects import with_spectrum
from muse_empbh.simulate.patches import Corner, Patch
from muse_empbh.simulate.profiles import FWHM_PER_SIGMA, channel_of, lsf_fwhm, seen_image
from muse_empbh.stages._numerics.discs import HALF_LIGHT_PER_SCALE
from muse_empbh.stages.line_table import peak_voxels
from muse_empbh.stages.rest_lines import LIGHT_SPEED

Array = NDArray[np.float64]
Row = Mapping[str, Any]

_SHAPES = ("smooth", "irregular", "filament")
_LYMAN_ALPHA = 1215.67
_QUASAR_LINES = (
    (1215.67, 2.2, 5500),
    (1215.67, 1.2, 1600),
    (1240, 0.6, 5000),
    (1400, 0.3, 5000),
    (1549, 1.2, 4500),
)
"""Rest wavelength in Å, peak over the continuum, and FWHM in km/s."""
_COLUMNS = {
    "SHAPE": (None, "smooth, irregular, filament, or quasar for an irregular one around a quasar"),
    "X_PIX": ("pix", "Centre along x, 0-based"),
    "Y_PIX": ("pix", "Centre along y, 0-based"),
    "Z_PIX": ("pix", "Central channel, 0-based"),
    "RA": ("deg", "Right ascension"),
    "DEC": ("deg", "Declination"),
    "LBDA_OBS": ("Angstrom", "Central wavelength"),
    "SIZE": ("arcsec", "Half-light radius before the FSF; a quarter of a filament's length"),
    "FWHM": ("Angstrom", "Width of the line at one place, line-spread function included"),
    "GRADIENT": ("km/s", "Change of velocity over four times SIZE"),
    "SEED": (None, "Of its details"),
    "SNR": (None, "Matched-filter S/N with the exact template"),
    "FLUX": (None, "Flux within the field: the cube's unit times Angstrom"),
}


def draw_nebulae(
    cube: Cube, rng: np.random.Generator, usable: NDArray[np.bool_], features: Features
) -> Table:
    """Nebulae with a flux of 1, spread over the ``usable`` channels. The first are the quasars'."""
    count, quasars = features.nebulae, features.quasars
    total, (_, ny, nx) = count + quasars, cube.shape
    channels = np.flatnonzero(usable)
    place = (rng.permutation(total) + rng.uniform(0.25, 0.75, total)) / max(total, 1)
    wavelength = cube.wavelength[channels[(place * len(channels)).astype(int)]]
    shape = np.array(["quasar"] * quasars + [_SHAPES[k % len(_SHAPES)] for k in range(count)], "U9")
    least = np.select([shape == "quasar", shape == "filament"], [2.0, 1.25], 0.5)
    size = np.exp(rng.uniform(np.log(least), np.log(5)))
    margin = np.minimum((1 + 1.5 * size) / cube.pixel_scale, 0.4 * min(ny, nx))
    x, y = (rng.uniform(margin, side - 1 - margin) for side in (nx, ny))
    fwhm = np.hypot(lsf_fwhm(wavelength), wavelength * log_uniform(rng, 120, 700, total) / LIGHT_SPEED)
    columns = (
        *(shape, x, y, channel_of(cube, wavelength), *sky_position(cube.wcs, x, y), wavelength, size, fwhm),
        *(
            rng.uniform(0, 600, total),
            rng.integers(2**31, size=total),
            log_uniform(rng, features.min_nebula_snr, features.max_nebula_snr, total),
            np.ones(total),
        ),
    )
    described = zip(_COLUMNS.items(), columns, strict=True)
    return Table(
        [Column(values, name, unit=unit, description=text) for (name, (unit, text)), values in described]
    )


def with_fluxes(cube: Cube, nebulae: Table, weights: WeightReader, correlation: Array) -> Table:
    """The nebulae with the fluxes that give them their S/N."""
    nebulae = nebulae.copy()
    for index, nebula in enumerate(rows(nebulae)):
        light, corner = nebula_light(cube, nebula)
        per_flux = signal_to_noise(light, weights(corner, light.shape), correlation)
        nebulae["FLUX"][index] *= nebula["SNR"] / per_flux
    return nebulae


def nebula_light(cube: Cube, nebula: Row) -> tuple[Floats, Corner]:
    """The voxels of one row of the table, within the cube, and their first corner."""
    rng, (nz, ny, nx) = np.random.default_rng(nebula["SEED"]), cube.shape
    size = nebula["SIZE"] / cube.pixel_scale
    reach = math.ceil(6 * size + 3 / cube.pixel_scale)
    y0, x0 = (max(round(nebula[name]) - reach, 0) for name in ("Y_PIX", "X_PIX"))
    y, x = np.mgrid[y0 : min(y0 + 2 * reach, ny), x0 : min(x0 + 2 * reach, nx)]
    turned = (x - nebula["X_PIX"] + 1j * (y - nebula["Y_PIX"])) * np.exp(2j * np.pi * rng.uniform()) / size
    along, across = turned.real, turned.imag

    def texture(spaxels: float) -> Array:
        field = ndimage.gaussian_filter(rng.standard_normal(x.shape), spaxels, mode="wrap")
        return (field - field.mean()) / field.std()

    if nebula["SHAPE"] == "filament":
        bend, wiggle, width = (
            rng.uniform(-0.3, 0.3),
            rng.uniform(0, 0.3),
            rng.uniform(0.8, 2) / nebula["SIZE"],
        )
        off = across - bend * (along**2 - 4 / 3) - wiggle * np.sin(2 * along)
        image = np.exp(
            -0.5 * (FWHM_PER_SIGMA * off / width) ** 2 - (along / 2) ** 8 + 0.4 * texture(size / 3)
        )
    else:
        ratio, power = rng.uniform(0.5, 1), rng.choice([1, 2])
        radius = np.sqrt(ratio * along**2 + across**2 / ratio)
        image = np.exp(
            -(HALF_LIGHT_PER_SCALE if power == 1 else math.log(2)) * radius**power
        )  # exponential or Gaussian
        if nebula["SHAPE"] != "smooth":
            image *= np.exp(0.7 * texture(size / 2) + 0.4 * texture(size / 5))
    speed = nebula["GRADIENT"] * (np.clip(along / 4, -0.6, 0.6) + 0.12 * texture(size))
    centre = nebula["Z_PIX"] + speed / LIGHT_SPEED * nebula["LBDA_OBS"] / cube.channel_width
    sigma = nebula["FWHM"] / FWHM_PER_SIGMA / cube.channel_width
    z0 = max(math.floor(centre.min() - 4 * sigma), 0)
    z = np.arange(z0, min(math.ceil(centre.max() + 4 * sigma) + 1, nz))[:, None, None]
    fsf, *_ = seen_image(
        cube, {"X_PIX": round(nebula["X_PIX"]), "Y_PIX": round(nebula["Y_PIX"]), "SIZE": 0}, nebula["Z_PIX"]
    )
    light = np.maximum(
        signal.fftconvolve(image * np.exp(-0.5 * ((z - centre) / sigma) ** 2), fsf[None], "same"), 0
    )
    return (light * (nebula["FLUX"] / cube.channel_width / light.sum())).astype(np.float32), (z0, y0, x0)


def nebula_patches(cube: Cube, nebulae: Table) -> list[Patch]:
    """The light of the nebulae, a plane at a time."""
    drawn = (nebula_light(cube, nebula) for nebula in rows(nebulae))
    one = np.ones(1, np.float32)
    return [Patch((z + k, y, x), one, plane) for light, (z, y, x) in drawn for k, plane in enumerate(light)]


def quasar_patches(cube: Cube, rng: np.random.Generator, nebulae: Table) -> list[Patch]:
    """The quasars, of about 17th to 20th magnitude, each with its Lyα at its nebula's wavelength."""
    patches = []
    for nebula in rows(nebulae[nebulae["SHAPE"] == "quasar"]):
        rest = cube.wavelength / nebula["LBDA_OBS"] * _LYMAN_ALPHA
        spectrum = np.ones(len(rest))
        for centre, peak, fwhm in _QUASAR_LINES:
            spectrum += peak * np.exp(-0.5 * (FWHM_PER_SIGMA * LIGHT_SPEED * (rest / centre - 1) / fwhm) ** 2)
        forest = np.exp(-0.3 * np.exp(4 * ndimage.gaussian_filter1d(rng.standard_normal(len(rest)), 2)))
        spectrum *= (rest / 1450) ** -1.5 * np.where(rest < _LYMAN_ALPHA - 2, forest, 1)
        # Its image is a little elongated, as real ones are, and so is not the stated FSF.
        image = {
            "SIZE": 0.08,
            "AXIS_RATIO": 0.1,
            "ANGLE": rng.uniform(0, 180),
            "PEAK": log_uniform(rng, 150, 2000),
        }
        patches += with_spectrum(cube, {**nebula, **image}, spectrum, image["PEAK"])
    return patches


def match_nebulae(lines: Table, nebulae: Table, cube: Cube) -> Match:
    """Match the rows of a catalogue to the true nebulae.

    Parameters
    ----------
    lines : Table
        With ``X_PIX``, ``Y_PIX`` and ``Z_PIX``, the strongest first.
    nebulae : Table
        Those of a mock.
    cube : Cube
        The mock's. Only its grid and FSF are read.

    Returns
    -------
    Match
        A row is on a nebula if its peak lies within 1″ and two channels of the voxels that hold 90 % of its
        light.

    Examples
    --------
    >>> from muse_empbh.simulate import simulate
    >>> mock = simulate((300, 60, 60), nebulae=2)
    >>> match_nebulae(mock.nebulae, mock.nebulae, mock.cube).n_true
    2
    """
    line, peaks = np.full(len(lines), -1), peak_voxels(lines)
    reach = np.array([2, *[round(1 / cube.pixel_scale)] * 2])
    for index, nebula in enumerate(rows(nebulae)):
        light, corner = nebula_light(cube, nebula)
        levels = np.sort(light, axis=None)
        body = light >= levels[np.searchsorted(np.cumsum(levels, dtype=float), 0.1 * levels.sum(dtype=float))]
        for row, peak in enumerate(peaks.T - corner):
            if body[tuple(map(slice, *np.maximum([peak - reach, peak + reach + 1], 0)))].any():
                line[row] = index
    repeated = (line >= 0) & ~np.isin(np.arange(len(line)), np.unique(line, return_index=True)[1])
    return Match(line, repeated, np.isin(np.arange(len(nebulae)), line))

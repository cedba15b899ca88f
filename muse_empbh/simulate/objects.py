"""Stars and galaxies: continua with absorption lines and breaks, and the galaxies' emission lines."""

import math

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scipy.special import expit

from muse_empbh._data import read_data
from muse_empbh.cube.model import Cube
from muse_empbh.simulate.lines import log_uniform, rows
from muse_empbh.simulate.patches import Patch
from muse_empbh.simulate.profiles import FWHM_PER_SIGMA, Shape, lsf_fwhm, seen_image

__all__ = ["continuum_patches", "draw_objects", "galaxy_lines"]

_LIGHT_SPEED = 299_792.0
_FSF_STEP = 900
"""Channels between the wavelengths at which a continuum image is computed."""

_ABSORPTION = dict(read_data("mock_absorption").as_array().tolist())
_TIO_HEADS = read_data("mock_bands")["WAVELENGTH"].tolist()
_EMISSION = read_data("mock_emission").as_array().tolist()
_OII_SPLITTING = 2.8


def draw_objects(cube: Cube, rng: np.random.Generator, stars: int, galaxies: int) -> Table:
    """Continuum objects. ``PEAK`` is the flux of the brightest spaxel, on average over wavelength."""
    _, ny, nx = cube.shape
    count = stars + galaxies
    star = np.arange(count) < stars
    brightness = rng.uniform(0, 1, count) ** 1.5
    return Table(
        {
            "OBJECT_ID": np.arange(1, count + 1),
            "KIND": np.where(star, "star", "galaxy"),
            "X_PIX": rng.uniform(0, nx - 1, count),
            "Y_PIX": rng.uniform(0, ny - 1, count),
            "PEAK": np.where(star, 4 * 250**brightness, 0.6 * 100**brightness),
            "REDSHIFT": np.where(star, 0, rng.uniform(0.05, 1.45 - 0.8 * brightness)),
            "DISPERSION": np.where(star, 0, log_uniform(rng, 25, 90, count) * (1 + brightness)),
            "SIZE": np.where(star, 0, log_uniform(rng, 0.1, 0.5, count) * (1 + 1.4 * brightness)),
            "AXIS_RATIO": rng.uniform(0.3, 1, count),
            "ANGLE": rng.uniform(0, 180, count),
        }
    )


def continuum_patches(cube: Cube, rng: np.random.Generator, objects: Table) -> list[Patch]:
    """The continuum of the objects."""
    patches = []
    for source in rows(objects):
        patches += with_spectrum(cube, source, _spectrum(cube.wavelength, rng, source), source["PEAK"])
    return patches


def with_spectrum(
    cube: Cube, source: Shape, spectrum: NDArray[np.float64], peak: float | None = None
) -> list[Patch]:
    """An object's image, which sharpens toward the red with the FSF. ``peak`` rescales its spectrum."""
    nz = cube.shape[0]
    knots = np.linspace(0, nz - 1, math.ceil(nz / _FSF_STEP) + 1)
    images = [seen_image(cube, source, knot, wings=9 if source["PEAK"] > 50 else 5) for knot in knots]
    if peak is not None:
        spectrum = spectrum * (peak / spectrum.mean() / images[len(knots) // 2][0].max())
    patches = []
    for knot, (image, y, x) in zip(knots, images, strict=True):
        share = 1 - np.abs(np.arange(nz) - knot) / knots[1]
        near = share > 0
        patches.append(Patch((int(near.argmax()), y, x), (share * spectrum)[near].astype(np.float32), image))
    return patches


def _spectrum(
    wavelength: NDArray[np.float64], rng: np.random.Generator, source: Shape
) -> NDArray[np.float64]:
    spectrum = (wavelength / 7000) ** rng.uniform(-2, 1.5)
    spectrum *= 1 - rng.uniform(0.15, 0.55) * expit((4000 - wavelength / (1 + source["REDSHIFT"])) / 12)
    if source["SIZE"] == 0 and rng.uniform() < 0.4:
        spectrum = with_bands(spectrum, wavelength, rng)
    return absorbed(spectrum, wavelength, rng, source)


def with_bands(
    spectrum: NDArray[np.float64], wavelength: NDArray[np.float64], rng: np.random.Generator
) -> NDArray[np.float64]:
    """As an M dwarf has them: sharp band heads, shaded to the red."""
    for head in _TIO_HEADS:
        depth = rng.uniform(0.15, 0.45) * expit((wavelength - head) / 1.5)
        spectrum = spectrum * (1 - depth * expit((head + 120 - wavelength) / 40))
    return spectrum


def absorbed(
    spectrum: NDArray[np.float64],
    wavelength: NDArray[np.float64],
    rng: np.random.Generator,
    source: Shape,
    strength: float = 1.0,
) -> NDArray[np.float64]:
    """The spectrum with a few strong absorption lines and many weak ones."""
    spectrum, stretch = spectrum.copy(), 1 + source["REDSHIFT"]
    weak = 250
    centres = stretch * np.r_[list(_ABSORPTION), log_uniform(rng, 2300, 9400, weak)]
    strong = np.array(list(_ABSORPTION.values())) * rng.uniform(0.5, 1.4, len(_ABSORPTION))
    widths = strength * stretch * rng.uniform(0.4, 1.2) * np.r_[strong, rng.exponential(0.2, weak)]
    sigmas = np.hypot(lsf_fwhm(centres) / FWHM_PER_SIGMA, centres * source["DISPERSION"] / _LIGHT_SPEED)
    sigmas = np.hypot(sigmas, widths / 2)  # strong lines saturate and grow wings
    for centre, width, sigma in zip(centres, widths, sigmas, strict=True):
        near = slice(*np.searchsorted(wavelength, [centre - 5 * sigma, centre + 5 * sigma]))
        profile = np.exp(-0.5 * ((wavelength[near] - centre) / sigma) ** 2) / (sigma * math.sqrt(2 * math.pi))
        spectrum[near] *= np.exp(-width * profile)
    return spectrum


def galaxy_lines(cube: Cube, rng: np.random.Generator, objects: Table) -> Table:
    """The emission lines that fall in the cube. The brightest galaxy is a starburst; a third have none."""
    names = "X_PIX Y_PIX LBDA_OBS FLUX FWHM SIZE AXIS_RATIO ANGLE ROTATION OBJECT_ID".split()  # noqa: SIM905
    lines = []
    galaxies = sorted(rows(objects[objects["KIND"] == "galaxy"]), key=lambda galaxy: -galaxy["PEAK"])
    for rank, galaxy in enumerate(galaxies):
        starburst = rank % 40 == 0 and rank < max(1, len(galaxies) // 4)
        if not starburst and rng.uniform() < 1 / 3:
            continue
        # A line at the detection limit has a flux near 1500.
        h_alpha = (
            log_uniform(rng, 1e6, 1e7) if starburst else log_uniform(rng, 3e3, 6e4) * galaxy["PEAK"] ** 0.6
        )
        strength = {group: log_uniform(rng, 0.4, 2.5) for group in ("OII", "OIII", "NII", "SII")} | {"H": 1.0}
        size = galaxy["SIZE"] * (rng.uniform(0.1, 0.3) if rng.uniform() < 0.3 else rng.uniform(0.8, 1.3))
        stretch, spin = 1 + galaxy["REDSHIFT"], rng.uniform(-0.35, 0.35) * min(1, size / 0.4)
        for rest, ratio, group in _EMISSION:
            observed = rest * stretch
            if not cube.wavelength[0] <= observed <= cube.wavelength[-1]:
                continue
            fwhm = math.hypot(
                lsf_fwhm(observed), FWHM_PER_SIGMA * observed * galaxy["DISPERSION"] / _LIGHT_SPEED
            )
            line = {
                **galaxy,
                "LBDA_OBS": observed,
                "FLUX": h_alpha * ratio * strength[group],
                "FWHM": fwhm + (_OII_SPLITTING * stretch if group == "OII" else 0),
                "SIZE": size,
                "ROTATION": spin * fwhm,
            }
            lines.append([line[name] for name in names])
    return Table(rows=lines or None, names=names, dtype=[float] * 9 + [int])

"""A deep field's galaxies as a cube and as deep imaging see them: lines, continua and a catalogue."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scipy.special import expit

from muse_empbh._data import read_data
from muse_empbh.cube import sky_position
from muse_empbh.cube.model import Cube
from muse_empbh.simulate.census import Body, census
from muse_empbh.simulate.lines import log_uniform
from muse_empbh.simulate.objects import absorbed, with_bands
from muse_empbh.simulate.profiles import FWHM_PER_SIGMA, Shape, lsf_fwhm, seen_image
from muse_empbh.stages.rest_lines import LIGHT_SPEED, vacuum_to_air

Array = NDArray[np.float64]

_FLUX_UNIT = 1e-20 / 25
"""erg/s/cm². The mock's noise is that of a short exposure, so all is made 25 times brighter than it is."""
_FAINTEST_LINE, _FAINTEST_CONTINUUM = 100, 1.0
"""In the mock's units. What is fainter has an S/N under about 0.5 and is not drawn."""
_LYMAN_ALPHA = 1215.67
_IMAGING_BAND, _IMAGING_LIMIT, _IMAGING_ERROR = 8500.0, 29.8, 0.04
"""The wavelength in Å, the magnitude at which half the objects are found, and their error in arcseconds."""
_NEBULAR = read_data("mock_nebular").as_array().tolist()
_LINE_NAMES = "X_PIX Y_PIX LBDA_OBS FLUX FWHM SKEW SIZE AXIS_RATIO ANGLE ROTATION HALO HALO_SIZE".split()  # noqa: SIM905


class Population(NamedTuple):
    """The objects, their lines that fall in the cube, and their continua."""

    objects: Table
    lines: Table
    continua: list[tuple[Shape, Array]]
    """Each object that is bright enough to be drawn, with its spectrum."""


def draw_population(cube: Cube, rng: np.random.Generator, density: float, first_id: int) -> Population:
    """``density`` times what the sky holds. The objects are numbered from ``first_id``."""
    _, ny, nx = cube.shape
    objects, lines = [], []
    continua: list[tuple[Shape, Array]] = []
    for number, body in enumerate(census(rng, density * ny * nx * (cube.pixel_scale / 60) ** 2), first_id):
        place = rng.uniform(0, nx - 1), rng.uniform(0, ny - 1)
        source, light, own = draw_object(cube, rng, body, *place)
        source = {"OBJECT_ID": number} | source
        objects.append(source)
        if light is not None:
            continua.append((source, light))
        lines += [
            {"OBJECT_ID": number} | line
            for line in own
            if cube.wavelength[0] <= line["LBDA_OBS"] <= cube.wavelength[-1] and line["FLUX"] > _FAINTEST_LINE
        ]
    columns = {name: np.array([line[name] for line in lines], float) for name in _LINE_NAMES}
    for name, kind in (("OBJECT_ID", int), ("LINE", "U9")):
        columns[name] = np.array([line[name] for line in lines], kind)
    return Population(Table(objects), Table(columns), continua)


def draw_object(
    cube: Cube,
    rng: np.random.Generator,
    body: Body,
    x: float,
    y: float,
    faintest: float = _FAINTEST_CONTINUUM,
) -> tuple[dict[str, Any], Array | None, list[dict[str, Any]]]:
    """Its row of ``objects``, its continuum if that is above ``faintest``, and all its lines."""
    source: dict[str, Any] = {
        "KIND": body.kind,
        "X_PIX": x,
        "Y_PIX": y,
        "REDSHIFT": body.redshift,
        "DISPERSION": body.dispersion,
        "SIZE": body.size,
        "AXIS_RATIO": rng.uniform(0.3, 1),
        "ANGLE": rng.uniform(0, 180),
    }
    spectrum, light = _continuum(cube.wavelength, body), None
    source["MAG"] = _magnitude(_continuum(_IMAGING_BAND * np.linspace(0.9, 1.1, 21), body).mean())
    source["PEAK"] = spectrum.mean() * seen_image(cube, source, len(spectrum) // 2)[0].max()
    if spectrum.mean() > faintest:
        light = absorbed(spectrum, cube.wavelength, rng, source, 0.4 if body.young else 1.0)
        light = with_bands(light, cube.wavelength, rng) if body.kind == "star" else light
    plain = {"SKEW": 0.0, "ROTATION": 0.0, "HALO": 0.0, "HALO_SIZE": 0.0} | source
    lines = (*_nebular_lines(rng, body), *_lyman_alpha(rng, body, source, cube))
    return source, light, [plain | line for line in lines]


def imaging_catalogue(cube: Cube, rng: np.random.Generator, objects: Table) -> Table:
    """The objects that deep imaging would list. Each ``ID`` is an ``OBJECT_ID``."""
    seen = objects[rng.uniform(size=len(objects)) < expit((_IMAGING_LIMIT - objects["MAG"]) / 0.2)]
    dx, dy = rng.normal(0, _IMAGING_ERROR / cube.pixel_scale, (2, len(seen)))
    ra, dec = sky_position(cube.wcs, seen["X_PIX"] + dx, seen["Y_PIX"] + dy)
    magnitude = seen["MAG"] + rng.normal(size=len(seen)) * 0.2 * 10 ** (0.4 * (seen["MAG"] - _IMAGING_LIMIT))
    return Table(
        {"ID": seen["OBJECT_ID"], "RA": ra, "DEC": dec, "MAG": magnitude}, units={"RA": "deg", "DEC": "deg"}
    )


def magnitudes(cube: Cube, objects: Table) -> Array:
    """Rough ones, for objects that are known only by their ``PEAK`` and ``SIZE``."""
    area = 1.5 * (np.median(cube.fsf.fwhm) ** 2 + 2 * objects["SIZE"].value ** 2) / cube.pixel_scale**2
    return _magnitude(objects["PEAK"].value * area)


def _magnitude(flux: Any) -> Any:
    """The AB magnitude that a flux per Å in the imaging band would have on the real sky."""
    return -2.5 * np.log10(flux * _FLUX_UNIT * _IMAGING_BAND**2 / 2.998e18) - 48.6


def _transmission(rest: Any, dust: float) -> Any:
    return 10 ** (-0.4 * dust * (rest / 5500) ** -0.75)


def _continuum(wavelength: Array, body: Body) -> Array:
    rest = wavelength / (1 + body.redshift)
    temperature = 3400 if body.kind == "star" else 4900 if body.kind == "passive" else 6200
    planck = (
        (rest / 5500) ** -5 * np.expm1(1.44e8 / 5500 / temperature) / np.expm1(1.44e8 / rest / temperature)
    )
    light = body.old * planck * (1 - 0.45 * expit((3950 - rest) / 30)) + body.young * (rest / 1500) ** -2.2
    forest = np.exp(-0.0036 * (wavelength / _LYMAN_ALPHA) ** 3.46) * (rest > 912)
    return light * np.where(rest < _LYMAN_ALPHA, forest, 1) * _transmission(rest, body.dust) / _FLUX_UNIT


def _nebular_lines(rng: np.random.Generator, body: Body) -> Iterator[dict[str, Any]]:
    size, spin = body.size * rng.uniform(0.7, 1.3), rng.uniform(-1, 1) * min(1, body.size / 0.4)
    for name, rest, group, ratio in _NEBULAR:
        observed = float(vacuum_to_air(rest * (1 + body.redshift)))
        sigma = observed * body.dispersion / LIGHT_SPEED
        # The gas that young stars light lies deeper in the dust than the stars do.
        dust = body.dust * (1.8 if rest > 2000 else 1)
        yield {
            "LINE": name,
            "LBDA_OBS": observed,
            "FLUX": body.strengths.get(group, 0) * ratio * _transmission(rest, dust) / _FLUX_UNIT,
            "FWHM": math.hypot(lsf_fwhm(observed), FWHM_PER_SIGMA * sigma),
            "SIZE": size,
            "ROTATION": spin * sigma,
        }


def _lyman_alpha(
    rng: np.random.Generator, body: Body, source: dict[str, Any], cube: Cube
) -> Iterator[dict[str, Any]]:
    """A peak that outflows have shifted and skewed to the red, and in some a weaker one to the blue."""
    if not body.lyman_alpha:
        return
    width = float(np.clip(rng.lognormal(math.log(230), 0.35), 90, 600))
    shift, steepness = max(0.9 * width + rng.normal(-30, 50), 40), rng.uniform(0.4, 1)
    blue = rng.uniform(0.08, 0.45) * (rng.uniform() < 0.4 - 0.08 * (body.redshift - 3))
    place = rng.normal([source["Y_PIX"], source["X_PIX"]], 0.08 / cube.pixel_scale)
    y, x = np.clip(place, 0, np.subtract(cube.shape[1:], 1))
    shared = {"LINE": "LYALPHA", "HALO": rng.uniform(0.4, 0.9), "HALO_SIZE": log_uniform(rng, 0.35, 1.4)}
    for share, velocity in ((1 - blue, shift), (blue, -shift * rng.uniform(0.6, 1.5))):
        observed = float(vacuum_to_air(_LYMAN_ALPHA * (1 + body.redshift) * (1 + velocity / LIGHT_SPEED)))
        lsf = float(lsf_fwhm(observed))
        fwhm = math.hypot(lsf, observed * width / LIGHT_SPEED)
        yield shared | {
            "X_PIX": x,
            "Y_PIX": y,
            "LBDA_OBS": observed,
            "FLUX": share * body.lyman_alpha / _FLUX_UNIT,
            "FWHM": fwhm,
            "SKEW": math.copysign(steepness * (1 - lsf / fwhm), velocity),
        }

"""The light of what is injected: single lines of one shape, or galaxies like those of the mock deep field."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from muse_empbh.completeness._parameters import CompletenessParameters
from muse_empbh.cube import Cube
from muse_empbh.simulate.census import faint_galaxy
from muse_empbh.simulate.lines import complete_lines, rows
from muse_empbh.simulate.objects import with_spectrum
from muse_empbh.simulate.patches import Patch, Patches
from muse_empbh.simulate.population import draw_object
from muse_empbh.simulate.profiles import line_patches, lsf_fwhm
from muse_empbh.stages._numerics.discs import HALF_LIGHT_PER_SCALE
from muse_empbh.stages.rest_lines import LIGHT_SPEED, air_to_vacuum, rest_wavelength

_PARTS = {"OII3727": ("OII3726", "OII3729")}
"""The mock's names for the members of a line that the catalogue counts as one."""
_USUAL_HALO = 0.65
"""The share of its flux that a Lyα emitter has in its halo, on average."""
_STRONGEST = 6
"""A galaxy's shape holds this many of its lines. The others add little to its S/N."""
_OWN = ("FWHM", "SKEW", "SIZE", "AXIS_RATIO", "ANGLE", "ROTATION", "HALO", "HALO_SIZE")
SHAPE_COLUMNS = {
    "RATIO": "Wavelength of each of the source's lines, over that of its main line",
    "SHARE": "Its flux, over that of the main line",
    "FWHM": "[Angstrom] Its observed width, if that is the same at every wavelength; else NaN",
    "SPEED": "[km/s] Its FWHM before the line-spread function",
    "SIZE": "[arcsec] Its half-light radius before the FSF",
    "HALO": "Share of its flux in a halo",
    "HALO_SIZE": "[arcsec] Half-light radius of the halo",
}


class Drawn(NamedTuple):
    """The sources of one round."""

    sources: Table
    """Each with the place, flux and shape of its main line."""
    lines: Table
    """Those in the cube, with the ``ROW`` of their source, and whether each is its ``MAIN`` line."""
    continua: list[tuple[dict[str, Any], np.ndarray]]
    shapes: Table
    """A row for each source, with `SHAPE_COLUMNS`."""

    def light(self, cube: Cube) -> Patches:
        """As the FSF of ``cube`` shows it."""
        patches: list[Patch] = [patch for line in rows(self.lines) for patch in line_patches(cube, line)]
        return Patches(patches + [patch for each in self.continua for patch in with_spectrum(cube, *each)])


def _redshift_at(cube: Cube, wavelength: Any, line: str) -> Any:
    """That of a galaxy whose ``line`` lies at a wavelength of the cube."""
    return (air_to_vacuum(wavelength) if cube.air else wavelength) / rest_wavelength(line) - 1


def nominal_shape(params: CompletenessParameters) -> dict[str, float]:
    """That of a single line. It stands in for the galaxies until those are drawn."""
    halo = params.halo or (_USUAL_HALO if params.kind == "lya" else 0.0)
    shape = {"RATIO": 1, "SHARE": 1, "FWHM": params.width, "SPEED": 0, "SIZE": params.size}
    return shape | {"HALO": halo, "HALO_SIZE": HALF_LIGHT_PER_SCALE * params.halo_scale}


def draw_sources(
    cube: Cube, places: Table, params: CompletenessParameters, rng: np.random.Generator
) -> Drawn:
    """``places`` have ``X_PIX``, ``Y_PIX``, ``LBDA_OBS`` and ``FLUX``."""
    sources = places.copy()
    halo = {"HALO": params.halo, "HALO_SIZE": HALF_LIGHT_PER_SCALE * params.halo_scale} if params.halo else {}
    if not params.line:
        sources["FWHM"], sources["SIZE"], sources["SKEW"] = params.line_fwhm, params.size, params.skew
        for name, value in halo.items():
            sources[name] = value
        sources = complete_lines(cube, sources)
        lines = sources.copy()
        lines["ROW"], lines["MAIN"] = np.arange(len(lines)), True
        return Drawn(sources, lines, [], _shapes([[nominal_shape(params)]] * len(lines)))

    every, continua, shapes, mains = [], [], [], []
    for row, place in enumerate(rows(places)):
        source, light, own = _galaxy(cube, rng, place, params)
        for line in own:
            line |= {"ROW": row} | (halo if line["MAIN"] else {})
        every += [
            line
            for line in own
            if cube.wavelength[0] <= line["LBDA_OBS"] <= cube.wavelength[-1] or line["MAIN"]
        ]
        continua.append((source, light))
        shapes.append([_shape(line, place) for line in own[:_STRONGEST]])
        mains.append(own[0])
    for name in _OWN:
        sources[name] = [line[name] for line in mains]
    sources = complete_lines(cube, sources)
    sources["REDSHIFT"] = _redshift_at(cube, sources["LBDA_OBS"].value, params.line)
    sources["REDSHIFT"].description = "The true one; for Lyman alpha, that of its red peak"
    lines = Table(every)["X_PIX", "Y_PIX", "LBDA_OBS", "FLUX", *_OWN, "ROW", "MAIN"]
    lines["Z_PIX"] = (lines["LBDA_OBS"] - cube.wavelength[0]) / cube.channel_width
    lines.meta["PIXSCALE"] = cube.pixel_scale
    return Drawn(sources, lines, continua, _shapes(shapes))


def _galaxy(
    cube: Cube, rng: np.random.Generator, place: Any, params: CompletenessParameters
) -> tuple[dict[str, Any], np.ndarray, list[dict[str, Any]]]:
    """A galaxy, scaled so that its main line has the flux and the wavelength of ``place``.

    Its lines come with the main one first, and then by falling flux.
    """
    body = faint_galaxy(rng, float(_redshift_at(cube, place["LBDA_OBS"], params.line)), params.kind == "lya")
    body = replace(body, size=params.size or body.size)
    source, light, lines = draw_object(cube, rng, body, place["X_PIX"], place["Y_PIX"], faintest=-1)
    assert light is not None
    lines = [line | {"MAIN": line["LINE"] in _PARTS.get(params.line, [params.line])} for line in lines]
    lines = sorted(
        (line for line in lines if line["FLUX"] > 0), key=lambda line: (not line["MAIN"], -line["FLUX"])
    )
    main = [line for line in lines if line["MAIN"]]
    # A doublet lies at the middle of its members, and Lyα at its red peak.
    centre = main[0]["LBDA_OBS"] if params.kind == "lya" else np.mean([line["LBDA_OBS"] for line in main])
    scale, stretch = place["FLUX"] / sum(line["FLUX"] for line in main), place["LBDA_OBS"] / centre
    for line in lines:
        line["FLUX"] *= scale
        line["LBDA_OBS"] *= stretch
        line["SIZE"] = params.size or line["SIZE"]
    source["PEAK"] *= scale
    return source, scale * np.interp(cube.wavelength / stretch, cube.wavelength, light), lines


def _shape(line: dict[str, Any], place: Any) -> dict[str, float]:
    own_width = np.sqrt(max(line["FWHM"] ** 2 - lsf_fwhm(line["LBDA_OBS"]) ** 2, 0))
    return line | {
        "RATIO": line["LBDA_OBS"] / place["LBDA_OBS"],
        "SHARE": line["FLUX"] / place["FLUX"],
        "FWHM": np.nan,
        "SPEED": LIGHT_SPEED * own_width / line["LBDA_OBS"],
        "SIZE": line["SIZE"] * np.sqrt(line["AXIS_RATIO"]),
    }


def _shapes(sources: list[list[dict[str, Any]]]) -> Table:
    columns = {
        name: np.array([[line[name] for line in lines] for lines in sources], float) for name in SHAPE_COLUMNS
    }
    return Table(columns, descriptions=SHAPE_COLUMNS)

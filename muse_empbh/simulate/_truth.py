"""All that shines in a mock: its objects, lines and nebulae, and their light at any seeing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from astropy.table import Table, vstack

from muse_empbh.cube.model import Cube
from muse_empbh.simulate._plan import Plan, Stream
from muse_empbh.simulate.features import Features
from muse_empbh.simulate.instrument import Exposure
from muse_empbh.simulate.lines import complete_lines, emitter_shapes, log_uniform, rows, with_snr
from muse_empbh.simulate.nebulae import draw_nebulae, nebula_patches, quasar_patches, with_fluxes
from muse_empbh.simulate.objects import continuum_patches, draw_objects, galaxy_lines, with_spectrum
from muse_empbh.simulate.patches import Patch
from muse_empbh.simulate.population import draw_population, imaging_catalogue, magnitudes
from muse_empbh.simulate.profiles import line_patches

_EMITTERS, _STARS, _GALAXIES = 150, 3, 18  # in a field of the reference shape


class Light(NamedTuple):
    """A sky at one seeing."""

    continua: list[Patch]
    lines: list[Patch]
    nebulae: list[Patch]


@dataclass(frozen=True, eq=False)
class Sky:
    """The tables are those of `Mock`."""

    truth: Table
    objects: Table
    nebulae: Table
    imaging: Table
    light: Callable[[Cube], Light]
    """It takes the sky's own grid, with any FSF."""


def draw_sky(plan: Plan) -> Sky:
    """The plan's depth turns each S/N into a flux, and each flux into an S/N."""
    grid, features, rng = plan.grid, plan.features, plan.rng
    counts = math.ceil(_STARS * plan.area), math.ceil(_GALAXIES * plan.area)
    bright = draw_objects(grid, rng(Stream.OBJECTS), *counts)
    bright = bright[np.where(bright["KIND"] == "star", features.stars, features.galaxies)]
    bright["MAG"] = magnitudes(grid, bright)
    first_id = int(np.max(bright["OBJECT_ID"].value, initial=0)) + 1
    deep = draw_population(grid, rng(Stream.POPULATION), features.population, first_id)
    nebulae = draw_nebulae(grid, rng(Stream.NEBULAE), np.isfinite(plan.depth.margin), features)

    def continua(seen: Cube) -> list[Patch]:
        population = [patch for each in deep.continua for patch in with_spectrum(seen, *each)]
        quasars = quasar_patches(seen, rng(Stream.QUASARS), nebulae)
        return continuum_patches(seen, rng(Stream.SPECTRA), bright) + population + quasars

    usual = continua(grid)
    weights = plan.weights(usual)
    count = math.ceil(_EMITTERS * plan.volume) if features.emitters is None else features.emitters
    parts = {
        "emitter": _faint_emitters(grid, rng(Stream.FAINT), plan.depth, features, count),
        "galaxy": galaxy_lines(
            grid, rng(Stream.GALAXY_LINES), bright if features.galaxy_lines else bright[:0]
        ),
    }
    for name, lines in parts.items():
        lines["KIND"] = np.full(len(lines), name)
    if len(deep.objects):
        parts["deep"] = deep.lines if features.galaxy_lines else deep.lines[:0]
        parts["deep"]["KIND"] = np.full(len(parts["deep"]), "galaxy")
    truth = vstack(
        [with_snr(grid, complete_lines(grid, lines), weights, plan.correlation) for lines in parts.values()]
    )
    for name, blank in (("HALO", 0), ("HALO_SIZE", 0), ("LINE", "")):  # only a population's lines have these
        if name in truth.colnames and hasattr(truth[name], "mask"):
            truth[name] = truth[name].filled(blank)
    truth["KIND"].description = "A faint emitter, or a line of a galaxy"
    truth["OBJECT_ID"].description = "The galaxy that the line belongs to; 0 for none"
    nebulae = with_fluxes(grid, nebulae, weights, plan.correlation)

    def light(seen: Cube) -> Light:
        # The seeing changes an object's image, and not its flux.
        pairs = zip(usual if seen is grid else continua(seen), usual, strict=True)
        return Light(
            [replace(own, spectrum=other.spectrum) for own, other in pairs],
            [patch for line in rows(truth) for patch in line_patches(seen, line)],
            nebula_patches(seen, nebulae),
        )

    objects = vstack([bright, deep.objects]) if len(deep.objects) else bright
    return Sky(truth, objects, nebulae, imaging_catalogue(grid, rng(Stream.IMAGING), objects), light)


def _faint_emitters(
    grid: Cube, rng: np.random.Generator, exposure: Exposure, features: Features, count: int
) -> Table:
    """Spread evenly over the voxels that have data at every wavelength outside the gap."""
    channels = np.flatnonzero(np.isfinite(exposure.margin))
    y, x = rng.choice(np.argwhere(exposure.inset > exposure.margin[channels].max()), count).T
    dz, dy, dx = rng.uniform(-0.49, 0.49, (3, count))
    wavelength = grid.wavelength[rng.choice(channels, count)] + dz * grid.channel_width
    snr = log_uniform(rng, features.min_snr, features.max_snr, count)
    shapes = emitter_shapes(rng, wavelength) if features.resolved else {}
    place = {"X_PIX": x + dx, "Y_PIX": y + dy, "LBDA_OBS": wavelength}
    return Table({**place, "SNR": snr, **shapes, "OBJECT_ID": np.zeros(count, int)})

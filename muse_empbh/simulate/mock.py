"""A seeded mock field with its truth."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table, vstack
from numpy.typing import NDArray

from muse_empbh.cube._random import UnitNoise
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.errors import InputError
from muse_empbh.simulate.artefacts import draw_spikes
from muse_empbh.simulate.dithers import Dither, plain_mean, plan_dithers, stacked_depth
from muse_empbh.simulate.features import Features, features_of
from muse_empbh.simulate.instrument import GAIN, Exposure, empty_cube, plan_exposure
from muse_empbh.simulate.lines import all_patches, complete_lines, emitter_shapes, log_uniform, with_snr
from muse_empbh.simulate.nebulae import draw_nebulae, nebula_patches, quasar_patches, with_fluxes
from muse_empbh.simulate.noise import MUSE_CORRELATION
from muse_empbh.simulate.objects import continuum_patches, draw_objects, galaxy_lines
from muse_empbh.simulate.patches import Corner, Patch, Patches
from muse_empbh.simulate.population import draw_population, imaging_catalogue, magnitudes
from muse_empbh.simulate.reduction import LightLeftIn, Stat, draw_patch
from muse_empbh.simulate.scene import Scene
from muse_empbh.simulate.sky import SkyResiduals
from muse_empbh.simulate.transients import draw_transients

__all__ = ["Mock", "simulate"]

_REFERENCE_SHAPE = (3681, 120, 120)
_EMITTERS, _SPIKES, _STARS, _GALAXIES = 150, 150, 3, 18  # in a field of the reference shape
_COSMIC_RAYS = 100
_SMALLEST, _LARGEST = (2, 4, 4), (10_000, 4000, 4000)
# Each part has its own random stream, so that a switch changes nothing else.
_NOISE, _EDGES, _OBJECTS, _SPECTRA, _GALAXY_LINES, _FAINT, _SKY, _HOT, _STAT, _PATCH, _HALO = range(11)
_POPULATION, _IMAGING, _NEBULAE, _QUASARS, _DITHERS, _TRANSIENTS = range(11, 17)


@dataclass(frozen=True, eq=False)
class Mock:
    """A mock field. Its cubes hold no voxels: each channel is computed when it is read."""

    cube: Cube
    truth: Table
    """Every emission line; ``KIND`` is ``emitter`` or ``galaxy``."""
    objects: Table
    """The stars and galaxies."""
    spikes: Table
    """The voxels hit by hot pixels and cosmic rays."""
    noise: Cube
    """The noise of ``cube`` alone, with its true weights."""
    correlation: NDArray[np.float64]
    """(3, lags): that of the noise along z, y and x."""
    features: Features
    seed: int
    imaging: Table | None = None
    """The objects that deep imaging would list, with ``ID``, ``RA``, ``DEC`` and ``MAG``."""
    nebulae: Table | None = None
    """The nebulae, which are not in ``truth``."""
    exposures: tuple[Cube, ...] = ()
    """With ``dithers``: the single exposures, on the grid of their mean ``cube``."""
    transients: Table | None = None
    """Their cosmic rays, satellite trails and moving objects."""

    def write(self, path: str | Path, overwrite: bool = False) -> None:
        """Write a MUSE-like FITS cube with its truth, in bounded memory, and any exposures beside it."""
        from muse_empbh.simulate.files import write_with_truth

        tables = {"objects": self.objects, "nebulae": self.nebulae, "transients": self.transients}
        write_with_truth(self.cube, self.truth, path, overwrite, exposures=self.exposures, **tables)


def simulate(
    shape: tuple[int, int, int] = _REFERENCE_SHAPE, seed: int = 0, kind: str = "plain", **switches: Any
) -> Mock:
    """Make a mock field, with its true lines.

    Parameters
    ----------
    shape : (int, int, int)
        Channels, rows and columns.
    seed : int
        The same seed gives the same cube.
    kind : {"plain", "galaxies", "hostile", "deep", "nebulae", "lineless"}
        Noise and faint emitters; with stars, galaxies and sky residuals; with every fault too; the
        galaxies of a deep field, at their redshifts; or as ``galaxies``, with nebulae and a quasar, or with
        no emission line.
    **switches
        Fields of `Features`, which override the kind.

    Returns
    -------
    Mock

    Examples
    --------
    >>> mock = simulate((400, 32, 32), seed=1, emitters=12, hot_pixels=True)
    >>> mock.cube.shape, len(mock.truth)
    ((400, 32, 32), 12)
    """
    features = features_of(kind, switches)
    if len(shape) != 3 or not all(a <= b <= c for a, b, c in zip(_SMALLEST, shape, _LARGEST, strict=True)):
        raise InputError(
            f"A mock cannot have shape {shape}. Give (nz, ny, nx) from {_SMALLEST} to {_LARGEST}."
        )
    if seed < 0:
        raise InputError(f"The seed cannot be {seed}. Give an integer from 0 up.")

    def rng(*stream: int) -> np.random.Generator:
        return np.random.default_rng([seed, *stream])

    grid = empty_cube((shape[0], shape[1], shape[2]), features.first_wavelength, features.mosaic)
    grid = replace(grid, header={"OBJECT": f"{kind} mock field, seed {seed}"})
    exposure = plan_exposure(
        grid, rng(_EDGES), sky_lines=features.sky_lines, edges=features.edges, gap=features.sodium_gap
    )
    if np.isinf(exposure.margin).all():
        raise InputError("The whole mock lies in the sodium gap. Change first_wavelength, or add channels.")
    if features.dithers:  # their own edges make the rim shallow
        fields = plan_exposure(grid, rng(_EDGES), sky_lines=False, edges=False, gap=False)
        exposure = replace(exposure, time=fields.time)
    patch = draw_patch(grid.shape[1:], rng(_PATCH))
    gain = math.sqrt(np.median(exposure.sky_variance) / features.counts) if features.counts else GAIN
    dithers = plan_dithers(grid, exposure, rng(_DITHERS), features)
    planned = stacked_depth(dithers) if dithers else exposure

    def with_patch(depth: Exposure) -> Exposure:
        return replace(depth, time=np.where(patch, depth.time / features.noisy_patch**2, depth.time))

    exposure = with_patch(planned)
    area = math.prod(shape[1:]) / math.prod(_REFERENCE_SHAPE[1:])
    volume = area * shape[0] / _REFERENCE_SHAPE[0]
    objects = draw_objects(grid, rng(_OBJECTS), math.ceil(_STARS * area), math.ceil(_GALAXIES * area))
    objects = objects[np.where(objects["KIND"] == "star", features.stars, features.galaxies)]
    objects["MAG"] = magnitudes(grid, objects)
    first_id = int(np.max(objects["OBJECT_ID"].value, initial=0)) + 1
    deep = draw_population(grid, rng(_POPULATION), features.population, first_id)
    nebulae = draw_nebulae(grid, rng(_NEBULAE), np.isfinite(exposure.margin), features)

    own_objects = objects

    def continua(seen: Cube, population: list[Patch]) -> list[Patch]:
        quasars = quasar_patches(seen, rng(_QUASARS), nebulae)
        return continuum_patches(seen, rng(_SPECTRA), own_objects) + population + quasars

    usual = continua(grid, deep.continuum)
    continuum = Patches(usual)
    correlation = MUSE_CORRELATION.copy() if features.correlated else np.ones((3, 1))

    def weights(corner: Corner, size: tuple[int, ...]) -> Floats:
        light = np.zeros(size, np.float32)
        continuum.add_to(light, corner)
        return exposure.weight(corner, light if features.photon_noise else None, size)

    count = math.ceil(_EMITTERS * volume) if features.emitters is None else features.emitters
    parts = {
        "emitter": _faint_emitters(grid, rng(_FAINT), exposure, features, count),
        "galaxy": galaxy_lines(grid, rng(_GALAXY_LINES), objects if features.galaxy_lines else objects[:0]),
    }
    for name, lines in parts.items():
        lines["KIND"] = np.full(len(lines), name)
    if len(deep.objects):
        objects = vstack([objects, deep.objects])
        parts["deep"] = deep.lines if features.galaxy_lines else deep.lines[:0]
        parts["deep"]["KIND"] = np.full(len(parts["deep"]), "galaxy")
    truth = vstack(
        [with_snr(grid, complete_lines(grid, lines), weights, correlation) for lines in parts.values()]
    )
    for name, blank in (("HALO", 0), ("HALO_SIZE", 0), ("LINE", "")):  # only a population's lines have these
        if name in truth.colnames and hasattr(truth[name], "mask"):
            truth[name] = truth[name].filled(blank)
    truth["KIND"].description = "A faint emitter, or a line of a galaxy"
    truth["OBJECT_ID"].description = "The galaxy that the line belongs to; 0 for none"
    nebulae = with_fluxes(grid, nebulae, weights, correlation)

    def observe(seen: Cube, depth: Exposure, light: list[Patch], *number: int) -> Scene:
        """The whole observation, or the exposure of this number. The stack of those has the same faults."""
        parts = len(dithers) or 1
        spikes = math.ceil(_SPIKES * volume / parts) * features.hot_pixels
        return Scene(
            features,
            with_patch(depth),
            UnitNoise(correlation, [seed, _NOISE, *number]),
            (Patches(light), all_patches(seen, truth), Patches(nebula_patches(seen, nebulae))),
            SkyResiduals(grid, rng(_SKY, *number), math.sqrt(parts)) if features.sky_residuals else None,
            draw_spikes(grid.shape, rng(_HOT, *number), spikes),
            Stat(features, [seed, _STAT, *number], grid.wavelength, depth.time, patch, gain),
            LightLeftIn(grid, rng(_HALO), features, patch),
        )

    imaging = imaging_catalogue(grid, rng(_IMAGING), objects)
    scene = observe(grid, planned, usual)
    cube, noise = scene.cubes(grid)
    mock = Mock(cube, truth, objects, scene.spikes, noise, correlation, features, seed, imaging, nebulae)
    if not dithers:
        return mock

    rays = math.ceil(_COSMIC_RAYS * volume) if features.cosmic_rays is None else features.cosmic_rays
    transients, flashes = draw_transients(dithers, rng(_TRANSIENTS), features, rays)
    scenes = []
    for number, (dither, extra) in enumerate(zip(dithers, flashes, strict=True), 1):
        population = draw_population(dither.grid, rng(_POPULATION), features.population, first_id).continuum
        # The seeing changes an object's image, and not its flux.
        pairs = zip(continua(dither.grid, population), usual, strict=True)
        light = [replace(own, spectrum=other.spectrum) for own, other in pairs]
        scenes.append(observe(dither.grid, dither.depth, light + extra, number))
    return _stacked(replace(mock, transients=transients), dithers, scenes)


def _stacked(mock: Mock, dithers: list[Dither], scenes: list[Scene]) -> Mock:
    """``mock`` with the mean of these exposures in place of its own voxels."""
    pairs = [scene.cubes(dither.grid) for scene, dither in zip(scenes, dithers, strict=True)]
    exposures, noises = zip(*pairs, strict=True)
    cube, noise = plain_mean(mock.cube, exposures), plain_mean(mock.noise, noises)
    spikes = vstack([scene.spikes for scene in scenes])
    return replace(mock, cube=cube, noise=noise, spikes=spikes, exposures=exposures)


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

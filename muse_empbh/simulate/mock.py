"""A seeded mock field with its truth."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table, vstack
from numpy.typing import NDArray

from muse_empbh.cube._random import UnitNoise
from muse_empbh.cube.model import Cube
from muse_empbh.errors import InputError
from muse_empbh.simulate._plan import REFERENCE_SHAPE, Plan, Stream, plan_field
from muse_empbh.simulate._truth import Light, Sky, draw_sky
from muse_empbh.simulate.artefacts import draw_spikes
from muse_empbh.simulate.dithers import Dither, plain_mean
from muse_empbh.simulate.features import Features, features_of
from muse_empbh.simulate.instrument import Exposure, empty_cube
from muse_empbh.simulate.patches import Patches
from muse_empbh.simulate.reduction import LightLeftIn, Stat
from muse_empbh.simulate.scene import Scene
from muse_empbh.simulate.sky import SkyResiduals
from muse_empbh.simulate.transients import draw_transients

__all__ = ["Mock", "simulate"]

_SPIKES, _COSMIC_RAYS = 150, 100  # in a field of the reference shape
_SMALLEST, _LARGEST = (2, 4, 4), (10_000, 4000, 4000)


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
    shape: tuple[int, int, int] = REFERENCE_SHAPE, seed: int = 0, kind: str = "plain", **switches: Any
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
    check_size(shape, seed)
    grid = empty_cube((shape[0], shape[1], shape[2]), features.first_wavelength, features.mosaic)
    grid = replace(grid, header={"OBJECT": f"{kind} mock field, seed {seed}"})
    plan = plan_field(grid, features, (seed,))
    return observe(plan, draw_sky(plan))


def check_size(shape: tuple[int, ...], seed: int) -> None:
    """Refuse a shape or a seed that no mock can have."""
    if len(shape) != 3 or not all(a <= b <= c for a, b, c in zip(_SMALLEST, shape, _LARGEST, strict=True)):
        raise InputError(
            f"A mock cannot have shape {shape}. Give (nz, ny, nx) from {_SMALLEST} to {_LARGEST}."
        )
    if seed < 0:
        raise InputError(f"The seed cannot be {seed}. Give an integer from 0 up.")


def observe(plan: Plan, sky: Sky) -> Mock:
    """The mock that a plan makes of a sky."""
    grid, features, dithers, rng = plan.grid, plan.features, plan.dithers, plan.rng

    def scene(depth: Exposure, seen: Light, *number: int) -> Scene:
        """The whole observation, or the exposure of this number. The stack of those has the same faults."""
        parts = len(dithers) or 1
        spikes = math.ceil(_SPIKES * plan.volume / parts) * features.hot_pixels
        stream, sky_rng = [*plan.seeds, Stream.STAT, *number], rng(Stream.SKY, *number)
        return Scene(
            features,
            plan.with_patch(depth),
            UnitNoise(plan.correlation, [*plan.seeds, Stream.NOISE, *number]),
            tuple(map(Patches, seen)),
            SkyResiduals(grid, sky_rng, math.sqrt(parts)) if features.sky_residuals else None,
            draw_spikes(grid.shape, rng(Stream.HOT, *number), spikes),
            Stat(features, stream, grid.wavelength, depth.time, plan.patch, plan.gain),
            LightLeftIn(grid, rng(Stream.HALO), features, plan.patch),
        )

    whole = scene(plan.depth, sky.light(grid))
    (cube, noise), tables = whole.cubes(grid), (sky.truth, sky.objects, whole.spikes)
    mock = Mock(cube, *tables, noise, plan.correlation, features, plan.seeds[0], sky.imaging, sky.nebulae)
    if not dithers:
        return mock

    rays = math.ceil(_COSMIC_RAYS * plan.volume) if features.cosmic_rays is None else features.cosmic_rays
    transients, flashes = draw_transients(dithers, rng(Stream.TRANSIENTS), features, rays)
    scenes = []
    for number, (dither, extra) in enumerate(zip(dithers, flashes, strict=True), 1):
        seen = sky.light(dither.grid)
        scenes.append(scene(dither.depth, seen._replace(continua=seen.continua + extra), number))
    return _stacked(replace(mock, transients=transients), dithers, scenes)


def _stacked(mock: Mock, dithers: list[Dither], scenes: list[Scene]) -> Mock:
    """``mock`` with the mean of these exposures in place of its own voxels."""
    pairs = [scene.cubes(dither.grid) for scene, dither in zip(scenes, dithers, strict=True)]
    exposures, noises = zip(*pairs, strict=True)
    cube, noise = plain_mean(mock.cube, exposures), plain_mean(mock.noise, noises)
    spikes = vstack([scene.spikes for scene in scenes])
    return replace(mock, cube=cube, noise=noise, spikes=spikes, exposures=exposures)

"""How a mock field is observed: its depth, its edges and its exposures, before any light is drawn."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.errors import InputError
from muse_empbh.simulate.dithers import Dither, plan_dithers, stacked_depth
from muse_empbh.simulate.features import Features
from muse_empbh.simulate.instrument import GAIN, Exposure, plan_exposure
from muse_empbh.simulate.lines import WeightReader
from muse_empbh.simulate.noise import MUSE_CORRELATION
from muse_empbh.simulate.patches import Corner, Patch, Patches
from muse_empbh.simulate.reduction import draw_patch

REFERENCE_SHAPE = (3681, 120, 120)


class Stream(IntEnum):
    """Each part of a mock has its own random stream, so that a switch changes nothing else."""

    NOISE, EDGES, OBJECTS, SPECTRA, GALAXY_LINES, FAINT, SKY, HOT, STAT = range(9)
    PATCH, HALO, POPULATION, IMAGING, NEBULAE, QUASARS, DITHERS, TRANSIENTS, POINTING = range(9, 18)


@dataclass(frozen=True, eq=False)
class Plan:
    """One field, with no light in it."""

    grid: Cube
    features: Features
    seeds: tuple[int, ...]
    """They open each of its random streams."""
    depth: Exposure
    """As STAT states it, without the noisy patch."""
    patch: NDArray[np.bool_]
    gain: float
    dithers: list[Dither]

    def rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([*self.seeds, *stream])

    def with_patch(self, depth: Exposure) -> Exposure:
        """The true depth."""
        noisy = depth.time / self.features.noisy_patch**2
        return replace(depth, time=np.where(self.patch, noisy, depth.time))

    def weights(self, continua: list[Patch]) -> WeightReader:
        """The true weights, with the photon noise of these objects."""
        depth, patches = self.with_patch(self.depth), Patches(continua)

        def read(corner: Corner, size: tuple[int, ...]) -> Floats:
            light = np.zeros(size, np.float32)
            patches.add_to(light, corner)
            return depth.weight(corner, light if self.features.photon_noise else None, size)

        return read

    @property
    def correlation(self) -> NDArray[np.float64]:
        return MUSE_CORRELATION.copy() if self.features.correlated else np.ones((3, 1))

    @property
    def area(self) -> float:
        """Over that of the reference shape."""
        return math.prod(self.grid.shape[1:]) / math.prod(REFERENCE_SHAPE[1:])

    @property
    def volume(self) -> float:
        """Over that of the reference shape."""
        return self.area * self.grid.shape[0] / REFERENCE_SHAPE[0]


def plan_field(grid: Cube, features: Features, seeds: tuple[int, ...], time: float = 1.0) -> Plan:
    """``time`` is its exposure time, over the usual one."""

    def rng(stream: Stream) -> np.random.Generator:
        return np.random.default_rng([*seeds, stream])

    depth = plan_exposure(
        grid, rng(Stream.EDGES), sky_lines=features.sky_lines, edges=features.edges, gap=features.sodium_gap
    )
    if np.isinf(depth.margin).all():
        raise InputError("The whole mock lies in the sodium gap. Change first_wavelength, or add channels.")
    # The edges of single exposures make the rim shallow by themselves.
    flat = plan_exposure(grid, rng(Stream.EDGES), sky_lines=False, edges=False, gap=False)
    depth = replace(depth, time=np.float32(time) * (flat if features.dithers else depth).time)
    gain = math.sqrt(np.median(depth.sky_variance) / features.counts) if features.counts else GAIN
    dithers = plan_dithers(grid, depth, rng(Stream.DITHERS), features)
    patch = draw_patch(grid.shape[1:], rng(Stream.PATCH))
    return Plan(grid, features, seeds, stacked_depth(dithers) if dithers else depth, patch, gain, dithers)

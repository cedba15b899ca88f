"""The voxels of one observation: its sources, its noise and its faults."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table

from muse_empbh.cube._random import UnitNoise
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.simulate.artefacts import add_spikes
from muse_empbh.simulate.features import Features
from muse_empbh.simulate.instrument import GAIN, Exposure
from muse_empbh.simulate.patches import Patches
from muse_empbh.simulate.reduction import LightLeftIn, Stat
from muse_empbh.simulate.sky import SkyResiduals


@dataclass(frozen=True, eq=False)
class Scene:
    """Each channel is computed when it is read."""

    features: Features
    exposure: Exposure
    unit_noise: UnitNoise
    sources: tuple[Patches, ...]
    sky: SkyResiduals | None
    spikes: Table
    stat: Stat
    left_in: LightLeftIn

    def cubes(self, grid: Cube) -> tuple[Cube, Cube]:
        """What is observed, and its noise alone."""
        return replace(grid, read_into=self.read_all), replace(grid, read_into=self.read_noise)

    def _light(self, start: int, flux: Floats, weight: Floats) -> Floats:
        """Fill in the sources and the true weights, and return the standard deviations."""
        corner = (start, 0, 0)
        flux[:] = 0
        for patches in self.sources:
            patches.add_to(flux, corner)
        weight[:] = self.exposure.weight(corner, flux if self.features.photon_noise else None, flux.shape)
        sigma = np.sqrt(weight)
        return np.divide(1, sigma, out=sigma, where=sigma > 0)

    def _unit_noise(self, start: int, shape: tuple[int, ...]) -> Floats:
        if not self.features.counts:
            return self.unit_noise.read(start, shape)
        sky = self.exposure.sky_variance[start : start + shape[0] + self.unit_noise.reach]
        light = np.zeros((len(sky), *shape[1:]), np.float32)
        for patches in self.sources if self.features.photon_noise else ():
            patches.add_to(light, (start, 0, 0))
        counts = (sky[:, None, None] + GAIN * light) * self.stat.time / self.stat.gain**2
        return self.unit_noise.read(start, shape, counts)

    def read_noise(self, start: int, flux: Floats, weight: Floats) -> None:
        flux[:] = self._light(start, flux, weight) * self._unit_noise(start, flux.shape)

    def read_all(self, start: int, flux: Floats, weight: Floats) -> None:
        sigma = self._light(start, flux, weight)
        noise = self._unit_noise(start, flux.shape)
        self.stat.misstate(start, weight, noise, sigma)
        add_spikes(self.spikes, noise, start)
        noise *= sigma
        flux += noise
        if self.sky is not None:
            self.sky.add_to(flux, start)
        self.left_in.add_to(flux, start)
        flux[weight == 0] = 0

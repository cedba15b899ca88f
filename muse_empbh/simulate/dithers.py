"""The single exposures of a mock: their seeing, depth and pointing, and their mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import shift

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.simulate.features import Features
from muse_empbh.simulate.instrument import Exposure, plan_exposure

_DITHER = 3
"""The largest offset of a pointing, in pixels. A small field gets less."""


@dataclass(frozen=True, eq=False)
class Dither:
    """One exposure, before any light is drawn."""

    grid: Cube
    """That of the stack, with this exposure's FSF."""
    depth: Exposure


def plan_dithers(grid: Cube, whole: Exposure, rng: np.random.Generator, features: Features) -> list[Dither]:
    """Exposures whose mean has about the FSF of ``grid``, and the depth of ``whole`` where all overlap."""
    count, reach = features.dithers, min(_DITHER, min(grid.shape[1:]) // 16) * features.edges
    # Evenly spaced, so that even three exposures span the whole range.
    seeing, noise = (
        1 + spread * rng.permutation(np.linspace(-1, 1, count))
        for spread in (features.seeing_spread, features.depth_spread)
    )
    dithers = []
    for number, (width, level) in enumerate(zip(seeing, noise, strict=True), 1):
        ragged = plan_exposure(grid, rng, sky_lines=False, edges=features.edges, gap=False).inset
        inset = shift(ragged, rng.integers(-reach, reach + 1, 2), order=0) if reach else ragged
        time = whole.time * np.float32(np.mean(noise**2) / level**2 / count)
        own = replace(grid, fsf=replace(grid.fsf, fwhm=width * grid.fsf.fwhm), name=f"exposure {number}")
        dithers.append(Dither(own, replace(whole, time=time, inset=inset)))
    return dithers


def stacked_depth(dithers: Sequence[Dither]) -> Exposure:
    """That of their mean, but for the rim that only some wavelengths reach."""
    covered = np.array([dither.depth.inset > 0.5 for dither in dithers])
    variance = np.sum(covered / np.array([dither.depth.time for dither in dithers]), axis=0)
    time = np.maximum(covered.sum(axis=0), 1) ** 2 / np.where(
        variance > 0, variance, 1 / dithers[0].depth.time
    )
    inset = np.max([dither.depth.inset for dither in dithers], axis=0)
    return replace(dithers[0].depth, time=time.astype(np.float32), inset=inset)


def plain_mean(grid: Cube, cubes: Sequence[Cube]) -> Cube:
    """The unweighted mean with its propagated variance, as mpdaf's ``CubeList.combine`` makes it."""

    def read_into(start: int, flux: Floats, weight: Floats) -> None:
        total, variance, count = np.zeros((3, *flux.shape), np.float32)
        for cube in cubes:
            cube.read_into(start, flux, weight)
            total += flux
            count += weight > 0
            variance += np.divide(1, weight, out=weight, where=weight > 0)
        flux[:] = total / np.maximum(count, 1)
        weight[:] = count**2 / np.where(count > 0, variance, 1)

    return replace(grid, read_into=read_into)

"""Cubes on one grid combined into another, which is kept in a temporary file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.exposures import sample_planes
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.cube.stacks import scratch_file
from muse_empbh.resources import Resources


def weighted_mean(cubes: Sequence[Cube]) -> Cube:
    """The mean with one weight for each cube, which is its typical inverse variance.

    ESO's STAT comes from the noisy counts. Weighting each voxel by it would favour the low ones.
    """
    if len(cubes) == 1:
        return cubes[0]
    depths = np.array([_typical_weight(cube) for cube in cubes])
    shares = (depths / depths.max()).astype(np.float32)

    def read_into(start: int, flux: Floats, weight: Floats) -> None:
        own, own_weight, total, variance = np.zeros((4, *flux.shape), np.float32)
        flux[:] = weight[:] = 0
        for cube, share in zip(cubes, shares, strict=True):
            cube.read_into(start, own, own_weight)
            valid = own_weight > 0
            flux += np.multiply(own, share, out=own)
            total += np.multiply(valid, share, out=own)
            variance += np.divide(share**2, own_weight, out=own_weight, where=valid)
        np.divide(flux, total, out=flux, where=total > 0)
        np.divide(total**2, variance, out=weight, where=total > 0)

    return replace(cubes[0], read_into=read_into)


def _typical_weight(cube: Cube) -> float:
    weight = sample_planes(cube)[1]
    return float(np.median(weight[weight > 0]))


def half_difference(first: Cube, second: Cube) -> Cube:
    """(first - second) / 2, where both have data."""

    def subtract(start: int, flux: Floats, weight: Floats) -> None:
        other, other_weight = second.read(start, start + len(flux))
        total = weight + other_weight
        weight *= 4 * np.divide(other_weight, total, out=other_weight, where=total > 0)
        flux -= other
        flux *= (weight > 0) / np.float32(2)

    return first.then(subtract)


def stored_like(stack: Cube, cube: Cube, name: str, resources: Resources) -> Cube:
    """``cube`` where ``stack`` has data, with its FSF. It is stored, since a search makes many passes."""
    _, ny, nx = stack.shape
    plane = 4 * ny * nx
    size = plane * stack.shape[0]

    def write(start: int, flux: Floats, weight: Floats) -> None:
        left_out = stack.read(start, start + len(flux))[1] == 0
        for offset, values in ((start * plane, flux), (size + start * plane, weight)):
            values[left_out] = 0
            file.write(offset, values)

    def read_into(start: int, flux: Floats, weight: Floats) -> None:
        for offset, values in ((start * plane, flux), (size + start * plane, weight)):
            whole = np.ascontiguousarray(values)
            file.fill(offset, whole)
            if whole is not values:
                values[:] = whole

    with scratch_file(name, 2 * size) as file:
        map_blocks(cube, write, resources)
    return replace(stack, read_into=read_into, name=name, notes=())

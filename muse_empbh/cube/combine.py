"""Cubes on one grid combined into another, which is kept in a temporary file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.cube.stacks import scratch_file
from muse_empbh.resources import Resources


def weighted_mean(cubes: Sequence[Cube]) -> Cube:
    """Each voxel's mean by the inverse of the variance."""

    def read_into(start: int, flux: Floats, weight: Floats) -> None:
        flux[:] = weight[:] = 0
        own, own_weight = np.empty((2, *flux.shape), np.float32)
        for cube in cubes:
            cube.read_into(start, own, own_weight)
            weight += own_weight
            flux += np.multiply(own, own_weight, out=own)
        np.divide(flux, weight, out=flux, where=weight > 0)

    return cubes[0] if len(cubes) == 1 else replace(cubes[0], read_into=read_into)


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

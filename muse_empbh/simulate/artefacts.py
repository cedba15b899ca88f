"""Remnants of hot pixels and cosmic rays: positive, and narrower than anything on the sky."""

import numpy as np
from astropy.table import Table

from muse_empbh.cube.model import Floats

__all__ = ["add_spikes", "draw_spikes"]


def draw_spikes(shape: tuple[int, int, int], rng: np.random.Generator, count: int) -> Table:
    """One row for each voxel that is hit. ``HEIGHT`` is in standard deviations of that voxel's noise."""
    voxels = []
    for event in range(count):
        voxel, height = rng.integers(shape), 5 * 400 ** (rng.uniform() ** 1.5)
        for _ in range(rng.choice([1, 2, 3, 4], p=[0.5, 0.25, 0.15, 0.1])):
            if (voxel < shape).all():
                voxels.append((event + 1, *voxel, height))
            voxel[rng.integers(3)] += 1
            height *= rng.uniform(0.4, 1)
    names = ("EVENT", "Z_PIX", "Y_PIX", "X_PIX", "HEIGHT")
    return Table(rows=voxels or None, names=names, dtype=[int] * 4 + [float])


def add_spikes(spikes: Table, noise: Floats, start: int) -> None:
    """Add the spikes to whole planes of unit noise from channel ``start`` on."""
    z, y, x, height = (spikes[name].value for name in ("Z_PIX", "Y_PIX", "X_PIX", "HEIGHT"))
    here = (z >= start) & (z < start + len(noise))
    np.add.at(noise, (z[here] - start, y[here], x[here]), height[here])

"""Random places for lines in any cube."""

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.errors import InputError
from muse_empbh.resources import Resources
from muse_empbh.simulate.lines import emitter_shapes, log_uniform, truth_table

__all__ = ["random_lines", "random_places"]

_MOST_LINES = 1_000_000


def random_lines(cube: Cube, count: int, snr: tuple[float, float] = (3, 12), seed: int = 0) -> Table:
    """Draw emitters like a mock's, spread evenly over a cube's data.

    Parameters
    ----------
    cube : Cube
        Where they are to go.
    count : int
        How many.
    snr : (float, float)
        Their S/N is uniform in the logarithm between these.
    seed : int
        The same seed gives the same lines.

    Returns
    -------
    Table
        To hand to `inject`, and later to `match`.

    Examples
    --------
    >>> from muse_empbh.cube import example_path, load_cube
    >>> len(random_lines(load_cube(example_path("udf")), 5, snr=(8, 12)))
    5
    """
    if not 1 <= count <= _MOST_LINES:
        raise InputError(f"Cannot add {count} lines. Ask for 1 to {_MOST_LINES:,}.")
    if not 0 < snr[0] <= snr[1] < np.inf:
        raise InputError(
            f"The S/N cannot run from {snr[0]:g} to {snr[1]:g}. Give two positive values, rising."
        )
    rng = np.random.default_rng(seed)
    lines = random_places(cube, rng, count, Resources())
    lines.update(emitter_shapes(rng, lines["LBDA_OBS"].value))
    lines["SNR"] = log_uniform(rng, *snr, count)
    return truth_table(cube, lines)


def random_places(cube: Cube, rng: np.random.Generator, count: int, resources: Resources) -> Table:
    """``X_PIX``, ``Y_PIX``, ``Z_PIX`` and ``LBDA_OBS``, uniform over the valid voxels."""

    def valid_voxels(start: int, flux: Floats, weight: Floats) -> NDArray[np.intp]:
        return np.count_nonzero(weight, axis=(1, 2))

    valid = np.concatenate(map_blocks(cube, valid_voxels, resources))
    z = rng.choice(len(valid), count, p=valid / valid.sum())
    spaxel = rng.integers(valid[z])

    def locate(start: int, flux: Floats, weight: Floats) -> None:
        spaxel[z == start] = np.flatnonzero(weight)[spaxel[z == start]]

    map_blocks(cube, locate, resources, [range(channel, channel + 1) for channel in np.unique(z).tolist()])
    y, x = np.divmod(spaxel, cube.shape[2])
    x, y, z = np.array([x, y, z]) + rng.uniform(-0.499, 0.499, (3, count))
    return Table(
        {"X_PIX": x, "Y_PIX": y, "Z_PIX": z, "LBDA_OBS": cube.wavelength[0] + z * cube.channel_width}
    )

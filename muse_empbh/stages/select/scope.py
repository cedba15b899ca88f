"""The part of a cube that is tested, and its share of the volumes."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.images import read_image
from muse_empbh.cube.model import Cube
from muse_empbh.cube.rows import runs_of
from muse_empbh.errors import InputError
from muse_empbh.stages._model.priors import BLUR, LOG_REST, SHIFT, SPLIT, log_vacuum
from muse_empbh.stages.products import Background, Samples, Scope
from muse_empbh.stages.rest_lines import LIGHT_SPEED, REST_LINES
from muse_empbh.stages.select.borrowing import alike_channels
from muse_empbh.stages.select.parameters import SelectParameters

_COMMON = 0.25
"""A redshift's windows are those of the lines that lead a spectrum, or have this ratio in a usual galaxy."""


def make_scope(
    params: SelectParameters, extrema: Samples, grid: Cube | None, noise: NDArray[np.float64] | None
) -> Scope:
    """The parameters of a test, laid on the cube. ``noise`` is that of each channel."""
    windowed, redshifts = bool(params.wavelength or params.redshift), _range_of(params)
    if grid is None:
        if windowed or params.exclude_wavelength or params.mask:
            raise InputError("A part of a cube cannot be tested without its grid. Pass source=.")
        return Scope(params.per == "source")
    scope = Scope(params.per == "source", redshifts=redshifts)
    if params.mask:
        scope = replace(scope, spaxels=read_image(params.mask, grid) == 0)
        if not np.any(scope.spaxels):
            raise InputError(
                f"The mask {params.mask} leaves out every spaxel. It must be zero where the test is made."
            )
    if not (windowed or params.exclude_wavelength):
        return scope

    tested = allowed = ~_between(grid, params.exclude_wavelength, "--exclude-wavelength")
    if params.wavelength:
        tested = tested & _between(grid, params.wavelength, "--wavelength")
    if not tested.any():
        raise InputError("--exclude-wavelength leaves no channel to test. Exclude a narrower range.")
    if redshifts and not (tested := tested & _windows(grid, *redshifts)).any():
        raise InputError(
            f"No strong line lies in the tested wavelengths between z = {redshifts[0]:.4g} and "
            f"{redshifts[1]:.4g}. Give another --redshift."
        )
    minima = extrema.minima[scope.covers(extrema.minima.z, extrema.minima.y, extrema.minima.x)]
    borrowed = alike_channels(tested, allowed, noise, minima) if windowed and noise is not None else None
    runs = runs_of(tested).tolist()
    gaps = tuple(range(before[1], after[0]) for before, after in pairwise(runs))
    return replace(scope, channels=range(runs[0][0], runs[-1][1]), gaps=gaps, null_channels=borrowed)


def _range_of(params: SelectParameters) -> tuple[float, float] | None:
    if len(params.redshift) != 1:
        return (params.redshift[0], params.redshift[1]) if params.redshift else None
    reach = (1 + params.redshift[0]) * params.velocity / LIGHT_SPEED
    return params.redshift[0] - reach, params.redshift[0] + reach


def _windows(grid: Cube, low: float, high: float) -> NDArray[np.bool_]:
    """The channels in which a strong line lies, at some redshift between these."""
    strong = REST_LINES["LEADING"].value | (np.maximum(REST_LINES["DISC"], REST_LINES["DWARF"]) >= _COMMON)
    # The redshift of a Lyα emitter may be its systemic one or that of its line.
    blue, red = LOG_REST - SPLIT / 2 + np.log1p(low), LOG_REST + SPLIT / 2 + SHIFT + 2 * BLUR + np.log1p(high)
    place, step = log_vacuum(grid, grid.wavelength)[:, None], (grid.channel_width / grid.wavelength)[:, None]
    return np.any((blue[strong] - step <= place) & (place <= red[strong] + step), axis=1)


def _between(grid: Cube, limits: tuple[float, ...], option: str) -> NDArray[np.bool_]:
    """The channels that lie between any pair of ``limits``."""
    inside = np.zeros(grid.shape[0], bool)
    for low, high in zip(limits[::2], limits[1::2], strict=True):
        if not (own := (low <= grid.wavelength) & (grid.wavelength <= high)).any():
            raise InputError(
                f"No channel lies between {low:g} and {high:g} Å: the cube runs from "
                f"{grid.wavelength[0]:.0f} to {grid.wavelength[-1]:.0f} Å. Give {option} in Å."
            )
        inside |= own
    return inside


def volumes(extrema: Samples, scope: Scope, nz: int, background: Background | None) -> dict[str, int]:
    """N1 and N0. Within a part, a spaxel's valid voxels are taken to be spread evenly over the channels."""
    along = 1 if scope.channels is None else (len(scope.channels) - sum(map(len, scope.gaps))) / nz
    borrowed = 1 if scope.null_channels is None else scope.null_channels.mean() / along
    valid = extrema.valid_channels
    sky = valid if background is None else valid * background.mask

    def share(voxels: np.ndarray) -> float:
        across = 1 if scope.spaxels is None else voxels[scope.spaxels].sum() / max(voxels.sum(), 1)
        return float(along * across)

    test, null = extrema.test_volume * share(valid), extrema.null_volume * (share(sky) or share(valid))
    return {"test_volume": int(np.ceil(test)), "null_volume": int(np.ceil(null * borrowed))}

"""Overlapping pointings of one mock sky, each with its own noise, seeing and depth."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from muse_empbh.catalogue.table_files import write_tables
from muse_empbh.cube.model import Cube
from muse_empbh.errors import InputError
from muse_empbh.output import output_file
from muse_empbh.simulate._plan import REFERENCE_SHAPE, Plan, Stream, plan_field
from muse_empbh.simulate._truth import Light, Sky, draw_sky
from muse_empbh.simulate.features import features_of
from muse_empbh.simulate.files import fill_files, reserve_files
from muse_empbh.simulate.instrument import FIELD_SEEING, FIELD_TIME, empty_cube
from muse_empbh.simulate.lines import with_snr
from muse_empbh.simulate.mock import Mock, check_size, observe
from muse_empbh.simulate.patches import Patch

_MOST_POINTINGS = 99


@dataclass(frozen=True, eq=False)
class Mosaic:
    """Mock fields that overlap. A line or an object has the same ID in each that shows it."""

    pointings: tuple[Mock, ...]
    """The ``truth`` of each has the lines on its own grid, with their S/N there."""
    truth: Table
    """Every line once, with a ``LINE_ID``. Its pixels are those of the whole sky."""
    objects: Table
    imaging: Table

    def write(self, path: str | Path, overwrite: bool = False) -> list[Path]:
        """Write the truth to ``sky.fits``, and the cubes beside it as ``sky-01.fits`` and so on.

        Nothing is written unless all is. It returns the paths of the cubes.
        """
        path, numbers = Path(path), range(1, len(self.pointings) + 1)
        cubes = [path.with_name(f"{path.stem}-{number:02d}{path.suffix}") for number in numbers]
        with contextlib.ExitStack() as stack:
            whole = stack.enter_context(output_file(path, overwrite))
            files = [
                reserve_files(stack, cube, len(mock.exposures), overwrite)
                for mock, cube in zip(self.pointings, cubes, strict=True)
            ]
            write_tables(whole, {}, {"TRUTH": self.truth, "OBJECTS": self.objects or None})
            for mock, own in zip(self.pointings, files, strict=True):
                others = {"OBJECTS": mock.objects, "NEBULAE": mock.nebulae, "TRANSIENTS": mock.transients}
                fill_files(own, mock.cube, mock.exposures, mock.truth, others)
        return cubes


def simulate_mosaic(
    shape: tuple[int, int, int] = REFERENCE_SHAPE,
    seed: int = 0,
    kind: str = "plain",
    pointings: int = 4,
    overlap: float = 0.2,
    **switches: Any,
) -> Mosaic:
    """Make overlapping pointings of one sky, which differ in their noise, seeing and depth.

    Parameters
    ----------
    shape, seed, kind, **switches
        As `simulate` takes them. The shape, and a count such as ``emitters``, are those of one pointing.
    pointings : int
        How many. They fill a square, row by row.
    overlap : float
        The share of its width that a pointing has in common with each neighbour.

    Returns
    -------
    Mosaic

    Examples
    --------
    >>> mosaic = simulate_mosaic((200, 30, 30), pointings=2, overlap=0.5, emitters=20)
    >>> left, right = (set(mock.truth["LINE_ID"]) for mock in mosaic.pointings)
    >>> len(left | right), len(left & right) > 0
    (30, True)
    """
    features = features_of(kind, switches).model_copy(update={"mosaic": False})
    check_size(shape, seed)
    if not 1 <= pointings <= _MOST_POINTINGS:
        raise InputError(f"A mosaic cannot have {pointings} pointings. Give 1 to {_MOST_POINTINGS}.")
    if not 0 <= overlap <= 1:
        raise InputError(
            f"The overlap cannot be {overlap:g}. Give a share of a pointing's width, from 0 to 1."
        )
    nz, ny, nx = shape
    places = np.transpose(np.divmod(np.arange(pointings), math.ceil(math.sqrt(pointings))))
    corners = places * np.rint((1 - overlap) * np.array([ny, nx])).astype(int)
    height, width = (corners.max(axis=0) + np.array([ny, nx])).tolist()
    check_size((nz, height, width), seed)

    whole = empty_cube((nz, height, width), features.first_wavelength, False)
    fields = height * width / (ny * nx)
    counts = {name: getattr(features, name) for name in ("emitters", "nebulae", "quasars")}
    counts = {name: count and round(count * fields) for name, count in counts.items()}
    even = features.model_copy(update=counts | {"edges": False, "dithers": 0, "noisy_patch": 1.0})
    sky = draw_sky(plan_field(whole, even, (seed,)))
    sky.truth["LINE_ID"] = np.arange(1, len(sky.truth) + 1)
    sky.truth["LINE_ID"].description = "The same in each pointing that shows the line"

    @cache
    def light_at(seeing: float) -> Light:
        return sky.light(_with_seeing(whole, seeing))

    def light(seen: Cube) -> Light:
        return light_at(seen.fsf.fwhm[0, 0] / whole.fsf.fwhm[0, 0])

    mocks = []
    for index, (y, x) in enumerate(corners.tolist()):
        assert whole.wcs is not None
        header = {"OBJECT": f"{kind} mock sky, seed {seed}, pointing {index + 1}"}
        grid = replace(whole, shape=(nz, ny, nx), wcs=whole.wcs[y : y + ny, x : x + nx], header=header)
        seeing, time = (values[index % len(values)] for values in (FIELD_SEEING, FIELD_TIME))
        plan = plan_field(_with_seeing(grid, seeing), features, (seed, Stream.POINTING, index + 1), time)
        mocks.append(_pointing(plan, replace(sky, light=light), y, x))
    seen = np.isin(sky.truth["LINE_ID"], np.concatenate([mock.truth["LINE_ID"] for mock in mocks]))
    return Mosaic(tuple(mocks), sky.truth[seen], sky.objects, sky.imaging)


def _with_seeing(grid: Cube, factor: float) -> Cube:
    return replace(grid, fsf=replace(grid.fsf, fwhm=factor * grid.fsf.fwhm))


def _pointing(plan: Plan, sky: Sky, y: int, x: int) -> Mock:
    """The mock of the part of the sky whose first spaxel is at ``y`` and ``x``."""
    _, ny, nx = plan.grid.shape

    def moved(patches: list[Patch]) -> list[Patch]:
        return [
            replace(patch, corner=(z, row - y, column - x))
            for patch in patches
            for z, row, column in [patch.corner]
            if -patch.image.shape[0] < row - y < ny and -patch.image.shape[1] < column - x < nx
        ]

    def light(seen: Cube) -> Light:
        return Light(*map(moved, sky.light(seen)))

    def inside(table: Table) -> Table:
        table = table[
            (abs(table["X_PIX"] - x - (nx - 1) / 2) <= nx / 2)
            & (abs(table["Y_PIX"] - y - (ny - 1) / 2) <= ny / 2)
        ]
        table["X_PIX"] -= x
        table["Y_PIX"] -= y
        return table

    truth = with_snr(plan.grid, inside(sky.truth), plan.weights(light(plan.grid).continua), plan.correlation)
    return observe(plan, Sky(truth, inside(sky.objects), inside(sky.nebulae), sky.imaging, light))

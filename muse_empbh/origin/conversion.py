"""An ORIGIN run as one of our results."""

import numpy as np

from muse_empbh.cube import Cube, LoadParameters, digest, load_cube
from muse_empbh.errors import InputError
from muse_empbh.origin._rules import AppliedRules
from muse_empbh.origin.products import SavedProducts
from muse_empbh.origin.run import BRANCHES, OriginRun, Voxels
from muse_empbh.pipeline import Record, Result, result_from_extrema
from muse_empbh.stages.products import Background, Extrema, Peaks

__all__ = ["as_result"]


def as_result(validation: AppliedRules) -> Result:
    """The usual tables for the run's extrema, with the coordinates of its saved cubes."""
    run = validation.run
    if run.folder is None:
        raise InputError("Only a saved run has a catalogue. Call ORIGIN's write(), and give its folder.")
    saved, names = SavedProducts(run.folder), BRANCHES[run.branch]
    files = [saved.describe(name) for name in (names.maxima, names.minima)]
    digests = {file: digest(file) for file in files}
    # Every voxel counts as searched, which keeps these volumes equal to ORIGIN's.
    valid = np.full(run.shape[1:], run.shape[0], np.int32)
    extrema = Extrema(_peaks(run.maxima, run), _peaks(run.minima, run), *run.volumes, valid)
    counts = {"digests": digests, "purity": run.purity, "threshold": str(run.threshold)}
    function, makes = "muse_empbh.origin:crossval", ("extrema", "background")
    record = Record("origin", function, {"branch": run.branch}, files, makes, counts, validation.notes)
    white = saved.image("ima_white")
    return result_from_extrema(
        extrema,
        _grid(files[0], run),
        validation.alpha,
        validation.method,
        background=Background(run.segmentation == 0, run.segmentation, {}),
        white=white.astype(np.float32) if white is not None and white.shape == valid.shape else None,
        digest=digests[files[0]],
        steps=[record],
    )


def _grid(path: str, run: OriginRun) -> Cube:
    grid = load_cube(path, LoadParameters(zero_padding=False), need_variance=False)
    if run.fsf_fwhm is None:
        return grid
    return load_cube(grid, LoadParameters(fwhm=run.fsf_fwhm * grid.pixel_scale))


def _peaks(voxels: Voxels, run: OriginRun) -> Peaks:
    _, ny, nx = run.shape
    x, y, z = (
        (voxels.index // step % size).astype(np.int16)
        for step, size in [(1, nx), (nx, ny), (nx * ny, run.shape[0])]
    )
    # The scores stay in double precision, so that the catalogue has the rows that the comparison counted.
    return Peaks(voxels.score, x, y, z, np.zeros(len(x), np.uint8))  # type: ignore[arg-type]

"""Local maxima and minima in three dimensions, found by the same code for both signs."""

from collections.abc import Iterator

import numpy as np

from muse_empbh.cube.blocks import channel_ranges
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.errors import InputError
from muse_empbh.jit import kernel, uint64
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages.products import Extrema, Peaks, ScoreBlock, Scores, Summary

__all__ = ["ExtremaParameters", "find_extrema"]


class ExtremaParameters(Parameters):
    """The search has no parameters: a peak is a voxel that none of its 26 neighbours exceeds."""


def find_extrema(
    cube: Cube,
    scores: Scores | None = None,
    params: ExtremaParameters = ExtremaParameters(),
    resources: Resources = Resources(),
) -> Extrema:
    """Find the local maxima and negated local minima of ``scores``, or of the cube itself without them.

    Voxels outside the cube or without data are not neighbours. Of equal neighbours, the first in storage
    order is the peak.
    """
    nz, ny, nx = cube.shape
    nothing = (np.full((ny, nx), -np.inf, np.float32), np.zeros((ny, nx), np.uint8))
    valid_channels = np.zeros((ny, nx), np.int32)
    found: tuple[list[Peaks], list[Peaks]] = ([], [])
    planes = [[nothing], [nothing]]  # for each sign: scores and templates, from one before the next to search
    searched = 0

    def search(task: tuple[int, int]) -> Peaks:
        sign, i = task
        (before, _), (plane, template), (after, _) = planes[sign][i : i + 3]
        y, x = np.divmod(_plane_peaks(before, plane, after), nx)
        z = np.full(len(y), searched + i, np.int16)
        return Peaks(plane[y, x], x.astype(np.int16), y.astype(np.int16), z, template[y, x])

    for block in scores.blocks() if scores else _as_scores(cube, resources):
        _count_valid(block.high, valid_channels)
        planes[0] += zip(block.high, block.high_template, strict=True)
        planes[1] += zip(block.low, block.low_template, strict=True)
        if searched + len(planes[0]) - 1 == nz:
            planes = [[*side, nothing] for side in planes]
        ready = len(planes[0]) - 2
        peaks = resources.map(search, [(sign, i) for sign in range(2) for i in range(ready)])
        for sign in range(2 if ready else 0):
            found[sign].append(Peaks.concatenate(peaks[sign * ready : (sign + 1) * ready]))
        planes = [[(score.copy(), template.copy()) for score, template in side[-2:]] for side in planes]
        searched += ready

    volume = int(valid_channels.sum(dtype=np.int64))
    if not volume:
        raise InputError(
            f"{cube.name}: no voxel holds valid data. Check the cube, its variance and the mask."
        )
    maxima, minima = (Peaks.concatenate(parts) for parts in found)
    summary: Summary = {"maxima": len(maxima), "minima": len(minima), "valid_voxels": volume}
    templates = scores.templates if scores else ()
    return Extrema(maxima, minima, volume, volume, valid_channels, templates, summary)


def _as_scores(cube: Cube, resources: Resources) -> Iterator[ScoreBlock]:
    for channels in channel_ranges(cube, resources):
        flux, weight = cube.read(channels.start, channels.stop)
        high, low = (np.where(weight > 0, signed, np.float32(-np.inf)) for signed in (flux, -flux))
        template = np.zeros(flux.shape, np.uint8)
        yield ScoreBlock(high, low, template, template)


@kernel
def _count_valid(scores: Floats, counts: np.ndarray) -> None:
    total = counts.reshape(-1)
    for z in range(len(scores)):
        plane = scores[z].reshape(-1)
        for i in range(uint64(len(plane))):
            total[i] += np.int32(plane[i] > -np.inf)


@kernel
def _plane_peaks(before: Floats, plane: Floats, after: Floats) -> np.ndarray:
    """The flat indices of the peaks of ``plane``."""
    ny, nx = plane.shape
    size = ny * nx
    flat, earlier, later = plane.reshape(-1), before.reshape(-1), after.reshape(-1)
    # A vectorised test against six neighbours leaves about one voxel in fifty for the full one.
    words = np.zeros(size // 8 + 1, np.uint64)
    hopeful = words.view(np.uint8)
    for i in range(uint64(size)):
        hopeful[i] = (flat[i] > earlier[i]) & (flat[i] >= later[i])
    inner, centre, left, right, below = (
        hopeful[nx:],
        flat[nx:],
        flat[nx - 1 :],
        flat[nx + 1 :],
        flat[2 * nx :],
    )
    for i in range(uint64(len(below))):
        value = centre[i]
        inner[i] &= (value > flat[i]) & (value >= below[i]) & (value > left[i]) & (value >= right[i])
    for y in range(ny):  # at the ends of a row, that test looked at the next row
        hopeful[y * nx] = hopeful[y * nx + nx - 1] = 1

    peaks = np.empty((ny + 1) // 2 * ((nx + 1) // 2), np.int64)
    count = 0
    for word in range(len(words)):
        if words[word] == 0:
            continue
        for k in range(8 * word, 8 * word + 8):
            if not hopeful[k]:
                continue
            y, x = k // nx, k % nx
            value, is_peak = flat[k], True
            for v in range(max(y - 1, 0), min(y + 2, ny)):
                for u in range(max(x - 1, 0), min(x + 2, nx)):
                    j = uint64(v * nx + u)
                    beside = (value > flat[j]) | ((value == flat[j]) & (v * nx + u >= k))
                    is_peak &= beside & (value > earlier[j]) & (value >= later[j])
            if is_peak:
                peaks[count] = k
                count += 1
    return peaks[:count]

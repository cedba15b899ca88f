"""Local maxima and minima in three dimensions, found by the same code for both signs."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from operator import call

import numpy as np

from muse_empbh._counting import counting
from muse_empbh.cube.blocks import channel_ranges
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.errors import InputError
from muse_empbh.jit import kernel, part, uint64
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics import loops
from muse_empbh.stages._numerics.plain_code import LANES
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Extrema, Peaks, ScoreBlock, Scores, Summary

Planes = tuple[Floats, np.ndarray]
"""Some planes of scores, and the template of each score."""


class ExtremaParameters(Parameters):
    """The search has no parameters: a peak is a voxel that none of its 26 neighbours exceeds."""


@in_phase(Phase.SEARCH)
def find_extrema(
    cube: Cube,
    scores: Scores | None = None,
    params: ExtremaParameters = ExtremaParameters(),
    resources: Resources = Resources(),
) -> Extrema:
    """Find the local maxima and the negated local minima of the scores.

    Voxels outside the cube or without data are not neighbours. Of equal neighbours, the first in storage
    order is the peak.

    Parameters
    ----------
    cube : Cube
        Without ``scores``, its own values are searched.
    scores : Scores, optional
        From the filter.
    params : ExtremaParameters, optional
        The stage's parameters.
    resources : Resources, optional
        The threads and memory to use. They never change the result.

    Returns
    -------
    Extrema
        Both signs, over the whole field.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> made = run_stages(example_path("udf"), load_recipe(), until="filter")
    >>> maxima = find_extrema(made["cube"], made["scores"]).maxima
    >>> print(f"{made['cube'].wavelength[maxima.z[maxima.score.argmax()]]:.0f} Å")
    4859 Å
    """
    nz, ny, nx = cube.shape
    valid_channels = np.zeros((ny, nx), np.int32)
    found: tuple[list[Peaks], list[Peaks]] = ([], [])
    outside = np.full((1, ny, nx), -np.inf, np.float32), np.zeros((1, ny, nx), np.uint8)
    tails: list[Planes] = [outside, outside]  # for each sign, the last planes seen
    start = 0

    def search(first: int, planes: Planes) -> Peaks:
        score, template = planes
        most = max(len(score) - 2, 0) * ((ny + 1) // 2) * ((nx + 1) // 2)
        places = np.empty((3, most), np.int16)
        count = _find_peaks(score.ravel(), ny, nx, places)
        z, y, x = places[:, :count].copy()
        return Peaks(score[z, y, x], x, y, (z + first).astype(np.int16), template[z, y, x])

    def search_seam(sign: int, planes: Planes) -> Peaks:
        """A plane is searched once both its neighbours are there, so blocks meet in a seam."""
        seam = _join(tails[sign], _cut(planes, 0, 2))
        peaks = search(start - len(tails[sign][0]), seam)
        score, template = _cut(planes if len(planes[0]) > 2 else seam, -2, None)
        tails[sign] = score.copy(), template.copy()
        return peaks

    with counting(nz) as reached:
        for block in scores.blocks() if scores else _as_scores(cube, resources):
            count, tasks = len(block.high), []
            inner = max(count - 2, 0)
            cuts = np.linspace(0, inner, min(resources.threads, max(inner, 1)) + 1).astype(int)
            for sign, planes in enumerate(
                ((block.high, block.high_template), (block.low, block.low_template))
            ):
                tasks.append(partial(search_seam, sign, planes))
                tasks += [partial(search, start + a, _cut(planes, a, b + 2)) for a, b in pairwise(cuts)]
            _, *peaks = resources.map(call, [partial(_count_valid, block.high, valid_channels), *tasks])
            found[0].append(Peaks.concatenate(peaks[: len(cuts)]))
            found[1].append(Peaks.concatenate(peaks[len(cuts) :]))
            start += count
            reached(start)
    for parts, tail in zip(found, tails, strict=True):
        parts.append(search(nz - 2, _join(tail, outside)))

    volume = int(valid_channels.sum(dtype=np.int64))
    if not volume:
        raise InputError(
            f"{cube.name}: no voxel holds valid data. Check the cube, its variance and the mask."
        )
    maxima, minima = (Peaks.concatenate(parts) for parts in found)
    summary: Summary = {"maxima": len(maxima), "minima": len(minima), "valid_voxels": volume}
    templates = scores.templates if scores else ()
    return Extrema(maxima, minima, volume, volume, valid_channels, templates, summary)


def _cut(planes: Planes, start: int, stop: int | None) -> Planes:
    return planes[0][start:stop], planes[1][start:stop]


def _join(first: Planes, second: Planes) -> Planes:
    return np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]])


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
def _find_peaks(scores: Floats, ny: int, nx: int, peaks: np.ndarray) -> int:
    """Put in ``peaks`` the (z, y, x) of those in all planes but the first and the last, and count them."""
    size, count = ny * nx, 0
    for z in range(1, len(scores) // size - 1):
        earlier, flat, later = scores[(z - 1) * size :], scores[z * size :], scores[(z + 1) * size :]
        for y in range(ny):
            for left in range(0, nx, LANES):
                # A vectorised test leaves one voxel in a hundred for the full one, and the field's edge.
                first, last = z * size + y * nx + left, min(LANES, nx - left) - 1
                hopeful = -1
                if 0 < y < ny - 1 and first + LANES + size <= len(scores):
                    row_ends = (left == 0) | (left + last == nx - 1) << last
                    hopeful = loops.hopeful_peaks(scores, first, nx, size) | row_ends
                hopeful &= (2 << last) - 1
                while hopeful:
                    x, hopeful = left + loops.lowest_bit(hopeful), hopeful & (hopeful - 1)
                    if _is_peak(earlier, flat, later, y, x, ny, nx):
                        peaks[0, count], peaks[1, count], peaks[2, count] = z, y, x
                        count += 1
    return count


@part
def _is_peak(earlier: Floats, flat: Floats, later: Floats, y: int, x: int, ny: int, nx: int) -> bool:
    own = uint64(y * nx + x)
    value, is_peak = flat[own], True
    if not (value > earlier[own] and value >= later[own]):
        return False
    for v in range(max(y - 1, 0), min(y + 2, ny)):
        for u in range(max(x - 1, 0), min(x + 2, nx)):
            j = uint64(v * nx + u)
            beside = (value > flat[j]) | ((value == flat[j]) & (j >= own))
            is_peak &= beside & (value > earlier[j]) & (value >= later[j])
        if not is_peak:
            break
    return is_peak

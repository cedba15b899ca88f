"""How a stage leaves peaks out, so that the volumes and the sources stay right."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from muse_empbh.cube.blocks import channel_ranges, map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.errors import InputError
from muse_empbh.resources import Resources
from muse_empbh.stages.products import Extrema, Members, Peaks, rows_at

__all__ = ["keep_peaks"]


def keep_peaks(
    cube: Cube,
    extrema: Extrema,
    *,
    channels: ArrayLike | None = None,
    spaxels: ArrayLike | None = None,
    rule: Callable[[Peaks, int], ArrayLike] | None = None,
) -> Extrema:
    """Keep the peaks of both signs that lie in a region and pass a rule.

    A region also reduces the volumes N1 and N0, and a rule does not. A line that is left out leaves its
    source. If it was the strongest, the next strongest leads the source, with its own score.

    Parameters
    ----------
    cube : Cube
        With ``channels``, it is read once to count the valid voxels that are left out.
    extrema : Extrema
        As the stage was given them.
    channels : array of bool, optional
        (nz,): True for the channels to keep.
    spaxels : array of bool, optional
        (ny, nx): True for the spaxels to keep.
    rule : callable, optional
        ``rule(peaks, sign)`` is True for each peak to keep. It is called for the maxima with the sign 1, and
        for the minima with −1. Use the sign only to multiply any flux that the rule reads.

    Returns
    -------
    Extrema

    Examples
    --------
    >>> from muse_empbh.cube import from_arrays
    >>> from muse_empbh.stages.search import find_extrema
    >>> cube = from_arrays(np.random.default_rng(0).normal(size=(100, 10, 10)), 1.0)
    >>> red = keep_peaks(cube, find_extrema(cube), channels=np.arange(100) >= 60)
    >>> red.test_volume, bool(red.minima.z.min() >= 60)
    (4000, True)
    """
    along, across = _mask(channels, cube.shape[:1], "channels"), _mask(spaxels, cube.shape[1:], "spaxels")

    def inside(peaks: Peaks) -> NDArray[np.bool_]:
        return along[peaks.z] & across[peaks.y, peaks.x]

    def kept(peaks: Peaks, sign: int) -> Peaks:
        passes = True if rule is None else _mask(rule(peaks, sign), (len(peaks),), "the rule's result")
        return peaks[inside(peaks) & passes]

    left = replace(extrema, maxima=kept(extrema.maxima, 1), minima=kept(extrema.minima, -1), notes=())
    left = replace(left, summary={"maxima": len(left.maxima), "minima": len(left.minima)})
    if troughs := extrema.troughs:
        count = round(troughs.count * len(left.maxima) / max(len(extrema.maxima), 1))
        left = replace(left, troughs=replace(troughs, strongest=kept(troughs.strongest, -1), count=count))
    if not (along.all() and across.all()):
        left = _with_volumes(left, extrema, _valid_in(cube, along, extrema.valid_channels) * across)
    return regrouped(extrema, left)


def regrouped(before: Extrema, after: Extrema) -> Extrema:
    """``after``, with sources that hold none of the peaks that were dropped since ``before``."""
    members = after.members
    if members is None or members is not before.members:
        return after
    # A source gets a new leader only if that can be done for both signs.
    promote = members.of_minima is not None
    maxima, own = _regrouped(members, before.maxima, after.maxima, promote)
    if members.of_minima is None:
        return replace(after, maxima=maxima, members=own)
    minima, theirs = _regrouped(members.of_minima, before.minima, after.minima, promote)
    return replace(after, maxima=maxima, minima=minima, members=replace(own, of_minima=theirs))


def _regrouped(members: Members, before: Peaks, after: Peaks, promote: bool) -> tuple[Peaks, Members]:
    def dropped(peaks: Peaks) -> NDArray[np.bool_]:
        # The blobs of a nebula are members without being peaks.
        return (rows_at(before, peaks) >= 0) & (rows_at(after, peaks) < 0)

    stays = ~dropped(members.lines)
    lines, leads = members.lines[stays], members.sources[stays]
    orphans = dropped(leads)
    if not (promote and orphans.any() and after.source_score is not None):
        return after, Members(lines[~orphans], leads[~orphans])

    order = np.flatnonzero(orphans)[lines[orphans].ranking()]
    _, first, source = np.unique(rows_at(leads, leads[order]), return_index=True, return_inverse=True)
    heirs, source_score = order[first], after.source_score.copy()
    rows = rows_at(after, lines[heirs])
    source_score[rows[rows >= 0]] = after.score[rows[rows >= 0]]
    leader = np.arange(len(leads))
    leader[order] = len(leads) + heirs[source]
    return replace(after, source_score=source_score), Members(
        lines, Peaks.concatenate([leads, lines])[leader]
    )


def _mask(values: ArrayLike | None, shape: tuple[int, ...], name: str) -> NDArray[np.bool_]:
    mask = np.ones(shape, bool) if values is None else np.asarray(values)
    if mask.shape != shape or mask.dtype != bool:
        raise InputError(
            f"keep_peaks: {name} is {mask.dtype} of shape {mask.shape}. Give booleans of shape {shape}."
        )
    return mask


def _valid_in(cube: Cube, channels: NDArray[np.bool_], valid: NDArray[np.int32]) -> NDArray[np.int32]:
    """The valid voxels of each spaxel in these channels, which are at most those that it still has."""
    if channels.all():
        return valid
    count, one_thread = np.zeros_like(valid), Resources(threads=1)

    def add(start: int, flux: Floats, weight: Floats) -> None:
        count[:] += np.count_nonzero(weight[channels[start : start + len(weight)]], axis=0)

    blocks = [block for block in channel_ranges(cube, one_thread) if channels[block].any()]
    map_blocks(cube, add, one_thread, blocks)
    return np.minimum(count, valid)


def _with_volumes(left: Extrema, whole: Extrema, valid: NDArray[np.int32]) -> Extrema:
    """Once the null sample is taken, its region is known by the spaxels that hold its minima."""
    everywhere = np.ones(valid.shape, bool)
    sky = np.full(valid.shape, whole.null_volume == whole.test_volume)
    sky[whole.minima.y, whole.minima.x] = True

    def reduced(volume: int, region: NDArray[np.bool_]) -> int:
        return round(volume * int(valid[region].sum()) / max(int(whole.valid_channels[region].sum()), 1))

    test, null = reduced(whole.test_volume, everywhere), reduced(whole.null_volume, sky)
    return replace(left, test_volume=test, null_volume=null, valid_channels=valid)

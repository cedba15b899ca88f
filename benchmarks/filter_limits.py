"""The filter and the search for extrema on one core, beside that core's arithmetic and memory limits.

    python benchmarks/filter_limits.py

The cube is in memory, so no reading or correction is counted. The limits are measured in the same turns: a
large float32 matrix product, and a copy between arrays too large for the cache.
"""

import time

import numpy as np
from purity import print_table
from threadpoolctl import threadpool_limits

from muse_empbh.resources import Resources
from muse_empbh.simulate import simulate
from muse_empbh.stages._numerics.profiles import WHITE_NOISE, line_profile
from muse_empbh.stages.products import Background
from muse_empbh.stages.search import FilterParameters, find_extrema, matched_filter
from muse_empbh.stages.search.filter.spatial import SpatialFilter
from muse_empbh.stages.search.filter.window import tap_table

SHAPE, TURNS, MATRIX, COPIED = (640, 320, 320), 5, 2048, 400_000_000
ONE_CORE = Resources(1)


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def work_per_voxel(cube, params):
    """Floating-point operations in the convolutions, and bytes that must travel to or from memory."""
    spatial = SpatialFilter(cube, params.sizes, WHITE_NOISE)
    lines = [line_profile(width / cube.channel_width) for width in params.line_fwhm]
    across = 2 * spatial._lengths[spatial._which].sum() / cube.shape[0]
    lengths = tap_table(lines, np.ones(len(lines)))[1]
    # A tap is an addition and a multiply-add, and the line widths share their additions.
    along = len(params.sizes) * (2 * lengths.sum() + lengths.max(axis=0).sum())
    # Flux and weight are read; the layers, and each sign's score and template, are written and read again.
    return 3 * across + along, 8 + 2 * 4 * (2 * len(params.sizes) + 1) + 2 * 2 * 5


def main():
    cube, params = simulate(SHAPE, first_wavelength=6600).cube.in_memory(), FilterParameters()
    all_sky = Background(np.ones(SHAPE[1:], bool), np.zeros(SHAPE[1:], np.int32), {})
    scores = matched_filter(cube, all_sky, None, params, ONE_CORE)
    matrix, (source, target) = np.ones((MATRIX, MATRIX), np.float32), np.ones((2, COPIED), np.uint8)
    operations, traffic = work_per_voxel(cube, params)
    jobs = {
        "the filter": (lambda: sum(1 for _ in scores.blocks()), 1 / np.prod(SHAPE)),
        "the filter and extrema": (
            lambda: find_extrema(cube, scores, resources=ONE_CORE),
            1 / np.prod(SHAPE),
        ),
        f"{operations:.0f} operations at the matrix product's rate": (
            lambda: matrix @ matrix,
            operations / (2 * MATRIX**3),
        ),
        f"{traffic} bytes at the copy's rate": (lambda: np.copyto(target, source), traffic / (2 * COPIED)),
    }
    with threadpool_limits(1):
        turns = [[seconds(job) * share for job, share in jobs.values()] for _ in range(TURNS + 1)][1:]
    medians = (f"{median * 1e9:.1f}" for median in np.median(turns, axis=0))
    print_table(["", "ns per voxel"], zip(jobs, medians, strict=True))


if __name__ == "__main__":
    main()

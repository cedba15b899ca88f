"""Cut-outs against plain slices of a padded array."""

import tracemalloc

import numpy as np
import pytest

from muse_empbh.cube import from_arrays
from muse_empbh.cube.cutouts import Box, lend_cutouts, map_cutouts
from muse_empbh.resources import Resources

PAD = 30


@pytest.fixture(scope="module")
def cube():
    rng = np.random.default_rng(0)
    return from_arrays(rng.normal(size=(200, 14, 17)), rng.uniform(1, 2, (200, 14, 17)))


@pytest.mark.parametrize(("threads", "block", "memory"), [(1, None, 10**8), (2, 1, 1), (3, 7, 50_000)])
def test_boxes_equal_slices_even_where_they_stick_out(cube, threads, block, memory):
    rng = np.random.default_rng(1)
    centres = rng.integers(-8, np.add(cube.shape, 8), (60, 3))
    boxes = [Box.around(*centre, *rng.integers(0, 9, 2)) for centre in centres]
    padded = np.pad(cube.read(), [(0, 0)] + [(PAD, PAD)] * 3)

    found = map_cutouts(cube, boxes, lambda _, *box: box, Resources(threads, None, block), memory)

    for box, arrays in zip(boxes, found, strict=True):
        window = [
            slice(PAD + start, PAD + start + size) for start, size in zip(box[:3], box.shape, strict=True)
        ]
        np.testing.assert_array_equal(arrays, padded[:, *window])


def test_only_the_channels_under_a_box_are_read_and_each_once(cube):
    read = []
    watched = cube.then(lambda start, flux, _: read.extend(range(start, start + len(flux))))
    boxes = [Box.around(z, 5, 5, 2, 1) for z in (150, 20, 22)]
    map_cutouts(watched, boxes, lambda *_: None, Resources(1))
    assert read == [*range(18, 25), *range(148, 153)]


@pytest.mark.parametrize(("room", "most_reads"), [(12, 1), (4, 3)])
def test_a_channel_is_read_again_only_if_its_boxes_do_not_fit(cube, room, most_reads):
    read, whole = [], np.array(cube.read())
    watched = cube.then(lambda start, flux, _: read.extend(range(start, start + len(flux))))
    boxes = [Box(z, 2, 3, (15, 4, 5)) for z in range(0, 185, 2)]  # eight cross each channel

    def check(index, *box):
        return np.array_equal(box, whole[:, 2 * index : 2 * index + 15, 2:6, 3:8])

    assert all(lend_cutouts(watched, boxes, check, Resources(2), room * 8 * 300, Resources(3)))
    assert np.bincount(read).max() == most_reads


def test_the_boxes_held_at_once_fit_the_memory_given(cube):
    boxes = [Box.around(z, 7, 7, 20, 10) for z in range(200)]  # 29 MB in all
    tracemalloc.start()
    map_cutouts(cube, boxes, lambda *_: None, Resources(1), memory=2_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3_000_000

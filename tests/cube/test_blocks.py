from types import SimpleNamespace

import pytest

from muse_empbh.cube.blocks import channel_ranges, scan_channels
from muse_empbh.resources import Resources


@pytest.mark.parametrize(
    ("side", "resources", "size"),
    [
        (100, Resources(2), 45),
        (950, Resources(2), 4),
        (950, Resources(2, max_memory=10**9), 2),
        (950, Resources(32), 2),  # or half of the threads would have nothing to do
        (3000, Resources(2), 1),
        (950, Resources(2, block=7), 7),
    ],
)
def test_a_wide_field_is_read_a_few_channels_at_a_time_if_memory_and_threads_allow(side, resources, size):
    blocks = channel_ranges(SimpleNamespace(shape=(100, side, side)), resources, 10, 75)
    assert [z for block in blocks for z in block] == list(range(10, 75))
    assert max(map(len, blocks)) == size


def test_a_thread_that_scans_a_bin_alone_reads_whole_blocks_in_order_however_many_threads_there_are():
    cube, seen = SimpleNamespace(shape=(100, 700, 700), read_into=lambda *_: None), []
    scan_channels(cube, lambda start, flux, _: seen.append((start, len(flux))), Resources(32), 10, 20)
    assert seen == [(10, 4), (14, 4), (18, 2)]

from dataclasses import replace

import numpy as np
import pytest

from muse_empbh import InputError
from muse_empbh.cube import from_arrays
from muse_empbh.stages.cuts import keep_peaks, regrouped
from muse_empbh.stages.null import take_null_sample
from muse_empbh.stages.products import Background, Extrema, Members, Peaks
from muse_empbh.stages.search import find_extrema

RED, LEFT = np.arange(300) >= 180, np.broadcast_to(np.arange(12) < 9, (12, 12))


@pytest.mark.parametrize("cut_first", [True, False])
def test_a_region_leaves_the_volumes_that_a_count_of_its_voxels_gives(cut_first):
    flux = np.random.default_rng(0).normal(size=(300, 12, 12))
    flux[200:260, :5] = np.nan  # so that the red has another share of sky than the whole
    cube, sky = from_arrays(flux, 1.0), np.broadcast_to(np.arange(12)[:, None] < 8, (12, 12))
    steps = [
        lambda extrema: keep_peaks(cube, extrema, channels=RED, spaxels=LEFT),
        lambda extrema: take_null_sample(extrema, Background(sky, np.zeros((12, 12), np.int32), {})),
    ]
    first, second = steps if cut_first else steps[::-1]
    left, valid = second(first(find_extrema(cube))), np.isfinite(flux[RED]) & LEFT
    assert (left.test_volume, left.null_volume) == (valid.sum(), (valid & sky).sum())
    for peaks in (left.maxima, left.minima, left.troughs.strongest):
        assert len(peaks) > 50
        assert (RED[peaks.z] & LEFT[peaks.y, peaks.x]).all()


@pytest.fixture
def galaxy():
    """For each sign, a source of three lines that the bluest leads."""
    x, z = np.zeros(3, np.int16), np.array([10, 200, 250], np.int16)
    peaks = Peaks(np.float32([9, 5, 7]), x, x, z, np.zeros(3, np.uint8), np.float32([12, np.nan, np.nan]))
    members = Members(peaks, peaks[[0, 0, 0]])
    cube = from_arrays(np.ones((300, 12, 12)), 1.0)
    valid = np.full((12, 12), 300, np.int32)
    return cube, Extrema(peaks, peaks, 43200, 43200, valid, members=replace(members, of_minima=members))


def test_the_next_line_leads_a_source_of_either_sign_whose_strongest_is_cut(galaxy):
    left = keep_peaks(*galaxy, channels=RED)
    for peaks in (left.maxima, left.minima):
        np.testing.assert_array_equal(peaks.source_score, [np.nan, 7])
    assert (left.members.lines.z.tolist(), left.members.sources.z.tolist()) == ([200, 250], [250, 250])


def test_no_maximum_is_promoted_if_the_minima_could_not_be(galaxy):
    cube, extrema = galaxy
    left = keep_peaks(cube, replace(extrema, members=replace(extrema.members, of_minima=None)), channels=RED)
    assert np.isnan([left.maxima.source_score, left.minima.source_score]).all()
    assert not len(left.members.lines)


def test_a_rule_sees_both_signs_and_leaves_the_volumes(galaxy):
    signs = []
    left = keep_peaks(*galaxy, rule=lambda peaks, sign: signs.append(sign) or peaks.score > 6)
    assert (signs, left.test_volume, left.members.lines.z.tolist()) == ([1, -1], 43200, [10, 250])


def test_peaks_that_were_dropped_by_hand_leave_their_sources_too(galaxy):
    _, extrema = galaxy
    left = regrouped(extrema, replace(extrema, maxima=extrema.maxima[:2], minima=extrema.minima[:2]))
    assert left.members.lines.z.tolist() == [10, 200]


def test_numbers_are_not_taken_for_a_mask(galaxy):
    with pytest.raises(InputError, match=r"booleans of shape \(300,\)"):
        keep_peaks(*galaxy, channels=np.arange(180, 300))

"""The check of X against Y, on peaks drawn from known distributions."""

import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.stats import norm

from muse_empbh import MuseEmpbhWarning, detect
from muse_empbh.cube import from_arrays
from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.stages.null import SymmetryParameters, check_symmetry
from muse_empbh.stages.null.symmetry.regions import PeakCounts, sliding_boxes
from muse_empbh.stages.products import Background, Extrema, Noise, Peaks

SHAPE = (2000, 90, 100)
MEAN, SPREAD = 2.2, 0.65  # about those of the default filter's noise peaks
WAVELENGTH = 4750 + 1.25 * np.arange(SHAPE[0])
SKY_LINES = np.arange(SHAPE[0]) % 100 < 3
Y, X = np.indices(SHAPE[1:])
OBJECTS = (X % 30 < 9) & (Y % 30 < 9)
DEPTH = np.where((X + Y) % 12 == 0, 2, 1 + X / 1000).astype(np.float32)


def draw(rng, count):
    z, y, x = (rng.integers(size, size=count, dtype=np.int16) for size in SHAPE)
    return Peaks(rng.normal(MEAN, SPREAD, count).astype(np.float32), x, y, z, np.zeros(count, np.uint8))


def field(seed=0, count=200_000):
    rng = np.random.default_rng(seed)
    return draw(rng, count), draw(rng, count)


def raised(peaks, where, shift):
    return replace(peaks, score=(peaks.score + shift * where(peaks)).astype(np.float32))


def check(maxima, minima, restrict=True, **params):
    cube = from_arrays(np.broadcast_to(np.float32(0), SHAPE), 1, wavelength=WAVELENGTH)
    minima = minima[~OBJECTS[minima.y, minima.x]] if restrict else minima
    extrema = Extrema(maxima, minima, 1, 1, np.full(SHAPE[1:], SHAPE[0], np.int32))
    level = np.where(SKY_LINES, 3.0, 1.0)
    noise = Noise(None, {}, np.ones((3, 1)), spectrum=level, depth=DEPTH, sky_level=level)
    background = Background(~OBJECTS, OBJECTS.astype(np.int32), {})
    return check_symmetry(cube, extrema, background, noise, SymmetryParameters(**params))


def first_place(result):
    assert not result.passed
    return re.search(r"minima in (.*?) \(", result.notes[0])[1]


@pytest.mark.parametrize("count", [0, 1, 3, 30, 300, 3000, 30_000, 300_000])
def test_clean_fields_of_any_size_pass(count):
    for seed in range(8):
        result = check(*field(seed, count))
        assert (result.passed, result.notes) == (True, ())


def test_many_real_lines_are_no_mismatch():
    maxima, minima = field()
    lines = draw(np.random.default_rng(1), 3000)
    scores = np.random.default_rng(2).normal(np.geomspace(3, 30, 3000), 1).astype(np.float32)
    assert check(Peaks.concatenate([maxima, replace(lines, score=scores)]), minima).passed


def test_a_significant_but_harmless_mismatch_passes_in_little_memory():
    maxima, minima = field(count=2_000_000)
    maxima = raised(maxima, lambda _: 1, 0.015)
    tracemalloc.start()
    try:
        result = check(maxima, minima, restrict=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    whole = result.table[0]
    assert whole["NTEST"] - whole["NEXPECTED"] > 8 * np.sqrt(2 * whole["NTEST"])
    assert result.passed
    assert peak < 30e6


def test_the_factor_is_the_true_inflation_at_the_threshold():
    maxima, minima = field(count=1_000_000)
    result = check(raised(maxima, lambda _: 1, 0.12), minima, restrict=False)
    threshold = norm.isf(20 / 1_000_000)
    truth = norm.sf(threshold - 0.12 / SPREAD) / norm.sf(threshold)
    # The factor is capped by the 43 or so maxima above the threshold, a count with an error of 15 %.
    assert result.summary["inflation"] == pytest.approx(truth, rel=0.3)
    assert not result.passed
    assert check(raised(maxima, lambda _: 1, 0.12), minima, restrict=False, tolerance=3).passed


def test_a_few_bad_channels_are_named():
    maxima, minima = field()
    result = check(raised(maxima, lambda p: (p.z >= 661) & (p.z < 667), 1.5), minima)
    blue, red = map(float, re.findall(r"\d+", first_place(result)))
    assert blue <= WAVELENGTH[663] <= red < blue + 25


def test_a_bad_corner_is_named():
    maxima, minima = field()
    result = check(raised(maxima, lambda p: (p.x >= 80) & (p.y < 16), 0.8), minima)
    left, right, bottom, top = map(int, re.findall(r"\d+", first_place(result)))
    assert (left >= 76, right >= 90, bottom <= 4, top < 20) == (True,) * 4


@pytest.mark.parametrize(
    ("where", "name"),
    [
        (lambda p: OBJECTS[p.y, p.x], "the continuum objects"),
        (lambda p: SKY_LINES[p.z], "the sky lines"),
        (lambda p: DEPTH[p.y, p.x] == 2, "the shallowest tenth of the field"),
    ],
)
def test_a_scattered_excess_is_named_by_what_its_places_share(where, name):
    maxima, minima = field()
    assert first_place(check(raised(maxima, where, 0.6), minima)) == name


def test_noise_that_is_high_for_both_signs_passes_where_the_null_sample_sees_it():
    assert check(*(raised(peaks, lambda p: SKY_LINES[p.z], 0.8) for peaks in field())).passed
    assert not check(*(raised(peaks, lambda p: OBJECTS[p.y, p.x], 0.8) for peaks in field())).passed


def test_a_surplus_of_minima_is_safe_and_shows_in_the_factor():
    maxima, minima = field()
    result = check(maxima, raised(minima, lambda _: 1, 0.3))
    assert result.passed
    assert result.summary["inflation"] < 0.3


def test_a_larger_null_sample_from_a_cube_of_another_shape():
    maxima, minima = field(count=100_000)[0], field(1, 600_000)[1]
    minima = replace(minima, x=minima.x * 2, y=minima.y // 2, z=minima.z + 300)
    assert check(maxima, minima, restrict=False).passed
    assert "Angstrom" in first_place(check(raised(maxima, lambda p: p.z < 40, 1.0), minima, restrict=False))


def test_the_verdict_does_not_depend_on_the_scale_of_the_scores():
    maxima, minima = field()
    pair = raised(maxima, lambda p: p.x < 20, 0.5), minima
    scaled = (replace(peaks, score=64 * peaks.score) for peaks in pair)
    assert check(*pair).notes == check(*scaled).notes != ()


def test_counts_in_boxes_equal_a_direct_count():
    signs = field(count=5000)
    counts = PeakCounts(signs, np.array([2.5]), SHAPE)
    for lengths, axes in ((SHAPE[:1], "z"), (SHAPE[1:], "yx")):
        boxes = sliding_boxes(lengths)[::17]
        for box, found in zip(boxes, counts.in_boxes(boxes), strict=True):
            for peaks, (low, high) in zip(signs, found, strict=True):
                position = np.column_stack([getattr(peaks, axis) for axis in axes])
                scores = peaks.score[((position >= box[0]) & (position < box[1])).all(axis=1)]
                assert (low, high) == (np.sum(scores < 2.5), np.sum(scores >= 2.5))


@pytest.mark.filterwarnings("ignore:The catalogue is empty")
def test_a_run_warns_of_a_residual_and_keeps_the_verdict():
    scores = gaussian_filter(np.random.default_rng(0).normal(size=(600, 50, 50)), 1, mode="wrap")
    scores /= scores.std()
    assert detect(from_arrays(scores, 1), recipe="processed").header["SYMMETRY"]
    scores[304:312] += 1.5
    with pytest.warns(MuseEmpbhWarning, match="outnumber the minima in 5130 to 5139 Angstrom"):
        result = detect(from_arrays(scores, 1), recipe="processed")
    assert not result.header["SYMMETRY"]
    assert not result.symmetry["PASSED"].all()


def test_a_weak_skew_of_the_whole_cube_that_was_not_corrected_is_reported():
    scores = np.random.default_rng(0).standard_normal((1000, 120, 120), np.float32)
    scores += 0.02 / 6 * (scores**2 - 1)  # 5σ maxima are then twice as common as 5σ minima
    made = run_stages(from_arrays(scores, 1.0), load_recipe("processed"), until="symmetry")
    assert not made["symmetry"].table["PASSED"][0]

"""Small seeded versions of the purity and depth benchmarks."""

import re

import numpy as np
import pytest
from astropy.table import Table
from scipy import ndimage, stats

from benchmarks.scoreboard.purity import purity_holds
from muse_empbh.cube import example_path, from_arrays, load_cube
from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.simulate import inject, match, simulate, truth_table

SHAPE, SEEDS = (1000, 56, 56), range(10)


def lines_of(cube):
    return run_stages(cube, load_recipe(), until="select")["lines"]


def search(kind, seed, **switches):
    """The products up to the test, and the true lines."""
    mock = simulate(SHAPE, seed, kind, first_wavelength=5500 + 250 * (seed % 10), **switches)
    flux, weight = mock.cube.read()
    variance = np.divide(1, weight, out=np.full_like(weight, np.nan), where=weight > 0)
    held = from_arrays(flux, variance, wavelength=mock.cube.wavelength, fsf=mock.cube.fsf)
    return run_stages(held, load_recipe(), until="select"), mock.truth


@pytest.fixture(scope="module", params=["plain", "galaxies", "hostile"])
def runs(request):
    searches = (search(request.param, seed, emitters=70) for seed in SEEDS)
    return [(products["lines"], truth) for products, truth in searches]


@pytest.mark.parametrize("alpha", [0.05, 0.1, 0.2])
def test_the_mean_fdp_is_within_alpha(runs, alpha):
    matches = [match(lines[lines["QVALUE"] <= alpha], truth) for lines, truth in runs]
    assert purity_holds([m.n_true for m in matches], [m.n_false for m in matches], alpha, errors=2)


def test_lines_above_the_limit_are_found_once(runs):
    matches = [match(lines, truth) for lines, truth in runs]
    clear = np.concatenate(
        [
            m.found[(truth["SNR"] > 7) & (truth["KIND"] == "emitter")]
            for m, (_, truth) in zip(matches, runs, strict=True)
        ]
    )
    # The threshold is near 4.2, so noise hides under 1 % of them. Blends and galaxies take a few more.
    assert clear.mean() > 0.9
    assert sum(m.n_repeated for m in matches) < 0.03 * sum(m.n_true for m in matches)


@pytest.fixture(scope="module")
def lineless():
    searches = (search("lineless", seed)[0] for seed in range(20))
    return [
        (len(found["lines"]), found["extrema"].maxima.score, found["extrema"].minima.score)
        for found in searches
    ]


def test_galaxies_without_lines_give_a_detection_no_more_often_than_noise_would(lineless):
    # The floor keeps that chance far below α. It is found here by shuffling the signs of the top peaks.
    rng, chances = np.random.default_rng(0), []
    for _, test, null in lineless:
        m, n = len(test), len(null)
        kept = np.cumsum(rng.uniform(size=(20_000, 60)) < m / (m + n), axis=1)
        against = np.arange(1, 61) - kept
        chances.append(((against + 1) * m <= 0.2 * kept * (n + 1)).any(axis=1).mean())
    most = stats.binom.ppf(0.95, len(lineless), np.mean(chances))
    assert sum(rows > 0 for rows, _, _ in lineless) <= most <= 2


def test_without_lines_the_strongest_peaks_are_no_more_often_maxima_than_the_others(lineless):
    top, maxima, expected = 25, 0, 0
    for _, test, null in lineless:
        maxima += np.count_nonzero(np.argsort(-np.r_[test, null])[:top] < len(test))
        expected += top * len(test) / (len(test) + len(null))
    # It fails when the false rows near the threshold are a quarter too many.
    assert maxima <= stats.binom.ppf(0.99, top * len(lineless), expected / top / len(lineless))


@pytest.mark.parametrize(("name", "count", "repeats"), [("abell478", 30, 3), ("udf", 12, 4)])
def test_lines_injected_into_real_cubes_come_back(name, count, repeats):
    cube, found = load_cube(example_path(name)), []
    nz, ny, nx = cube.shape
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        x, y = rng.uniform(2, [[nx - 3], [ny - 3]], (2, count))
        z = np.linspace(15, nz - 15, count) + rng.uniform(-10, 10, count)
        truth = truth_table(cube, Table({"X_PIX": x, "Y_PIX": y, "Z_PIX": z, "SNR": np.full(count, 12.0)}))
        found.extend(match(lines_of(inject(cube, truth)), truth).found)
    assert np.mean(found) >= 0.9 - 2 * np.sqrt(0.9 * 0.1 / len(found))


@pytest.mark.parametrize("strength", [0.1, 0.3])
def test_noise_that_is_skewed_upward_in_one_band_is_reported_there(strength):
    rng = np.random.default_rng(1)
    flux = rng.standard_normal((1500, 80, 80))
    # Bumps of one sign and of the FSF's size, which no veto can tell from lines.
    smooth = ndimage.gaussian_filter(rng.standard_normal((300, 80, 80)), (1.2, 1.5, 1.5))
    flux[600:900] += strength * (smooth**2 / smooth.var() - 1)
    products = run_stages(from_arrays(flux, 1.0, fsf=0.7), load_recipe(), until="symmetry")
    assert not products["symmetry"].passed
    first, last = map(int, re.search(r"(\d+) to (\d+) Angstrom", products["symmetry"].notes[0]).groups())
    assert 5500 < (first + last) / 2 < 5875

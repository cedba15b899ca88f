"""Cubes as people really reduce them: the FDR holds, and no line is lost that a true STAT would give."""

from functools import cache

import numpy as np
import pytest
from astropy.table import Table

from muse_empbh.cube import example_path, from_arrays, load_cube
from muse_empbh.pipeline import load_recipe, run_recipe, run_stages
from muse_empbh.simulate import inject, match, simulate

SEEDS = range(5)


def held(cube, flux, weight, channels=slice(None)):
    variance = np.divide(1, weight, out=np.full_like(weight, np.nan), where=weight > 0)
    return from_arrays(
        flux, variance, wavelength=cube.wavelength[channels], fsf=float(np.median(cube.fsf.fwhm))
    )


@cache
def search(seed, true_stat=False, **switches):
    mock = simulate((600, 56, 56), seed, emitters=50, first_wavelength=5000 + 700 * seed, **switches)
    flux, weight = mock.cube.read()
    cube = held(mock.cube, flux, mock.noise.read()[1] if true_stat else weight)
    outcome = match(run_stages(cube, load_recipe(), until="select")["lines"], mock.truth)
    return outcome.n_true, outcome.n_false


@pytest.mark.parametrize(
    ("in_truth", "defect"),
    [
        ({}, {"exposures": 12}),
        ({}, {"exposures": 3}),
        ({}, {"low_variances": 1e-4}),
        ({}, {"sky_left": 1}),
        ({}, {"scattered_light": 300}),
        ({"noisy_patch": 2}, {}),
        ({"noisy_patch": 2, "glowing_patch": True}, {}),
        ({"counts": 25}, {"noisy_stat": True}),
    ],
    ids=str,
)
def test_the_fdr_holds_and_the_lines_are_found(in_truth, defect):
    true, false = np.sum([search(seed, **in_truth, **defect) for seed in SEEDS], axis=0)
    ideal = sum(search(seed, True, **in_truth)[0] for seed in SEEDS)
    # The false rows of a threshold set by V null scores scatter twice as much, in variance, as a count.
    assert false <= 0.25 * true + 2 * np.sqrt(2 * 0.25 * true)
    assert true >= 0.9 * ideal > 130


def test_sky_that_was_left_in_is_not_taken_for_a_wrong_variance():
    mock = simulate((300, 24, 24), emitters=0, first_wavelength=8600, sky_left=1)
    assert held(mock.cube, *mock.cube.read()).notes == ()


@pytest.mark.parametrize("stat", [{}, {"noisy_stat": True}], ids=["smooth", "counts"])
def test_photon_noise_gives_as_many_high_maxima_as_minima(stat):
    mock = simulate((1500, 80, 80), 1, emitters=0, counts=6, sky_lines=False, edges=False, **stat)
    made = run_stages(held(mock.cube, *mock.cube.read()), load_recipe(), until="veto")
    high = [np.count_nonzero(peaks.score > 3.5) for peaks in (made["extrema"].maxima, made["extrema"].minima)]
    # Without the correction their logarithms differ by 0.5.
    assert abs(np.log(high[0] / high[1])) < 3 * np.sqrt(2 / high[1]) < 0.25


def lines_of(cube):
    return run_recipe(cube, load_recipe()).lines


@pytest.mark.parametrize(
    ("blue", "red", "expected"),
    [
        (6978, 7278, [7110, 7126, 7149]),
        (7080, 7180, [7110, 7126, 7149]),
        (7104, 7154, [7110, 7126, 7149]),
        (7114, 7139, [7126]),
        (7280, 7320, [7292, 7309]),
    ],
)
def test_a_cut_of_abell_478_holds_its_lines_and_no_others(blue, red, expected):
    cube = load_cube(example_path("abell478"))
    first, last = np.searchsorted(cube.wavelength, [blue, red])
    lines = lines_of(held(cube, *cube.read(first, last), slice(first, last)))
    # The gas has two knots, so a line may have two rows.
    matches = np.abs(lines["LBDA_OBS"].value[:, None] - expected) <= 2.5
    assert matches.any(axis=1).all()
    assert set(matches.sum(axis=0)) <= {1, 2}
    assert lines["OBVIOUS"].all()


@pytest.mark.parametrize("channels", [20, 30, 40, 100])
@pytest.mark.parametrize(("fwhm", "size"), [(3, 0), (8, 0.3)])
def test_a_line_keeps_its_score_in_a_cube_cut_around_it(channels, fwhm, size):
    cube = simulate((channels, 40, 40), channels, emitters=0, first_wavelength=6650).cube
    line = {"X_PIX": 20, "Y_PIX": 18, "Z_PIX": channels // 2, "SNR": 30, "FWHM": fwhm, "SIZE": size}
    [found] = lines_of(inject(cube, Table(rows=[line])))
    assert found["SCORE"] > 20  # so few voxels give the noise only to a tenth or so


def with_nucleus(shape, image, spectrum):
    """A source on a faint disc, whose photon noise is in its STAT."""
    light = spectrum[:, None, None] * image
    counts = np.random.default_rng(0).poisson(400 + light, shape).astype(float)
    return from_arrays(counts - 400, counts, fsf=0.7)


@pytest.mark.parametrize("fwhm", [30, 100])
def test_the_broad_line_of_a_quasar_is_found(fwhm):
    z, (y, x) = np.arange(1000), np.ogrid[-15:15, -15:15]
    spectrum = 300 * (1 + np.exp(-0.5 * ((z - 500) * 2.355 / fwhm) ** 2))
    lines = lines_of(with_nucleus((1000, 30, 30), (1 + (y**2 + x**2) / 11) ** -2.8, spectrum))
    assert abs(lines["Z_PIX"][0] - 500) < fwhm / 4


def test_lines_that_fill_a_field_of_a_few_spaxels_are_found_and_noise_is_not():
    z, (y, x) = np.arange(1500), np.ogrid[-4:4, -3:3]
    centres = [400, 900, 918, 945, 1200, 1216]
    spectrum = 200 + sum(k * 2000 * np.exp(-0.5 * ((z - c) / 3) ** 2) for k, c in enumerate(centres, 1))
    lines = lines_of(with_nucleus((1500, 8, 6), (1 + (y**2 + x**2) / 11) ** -2.8, spectrum))
    assert sorted(lines["Z_PIX"][lines["OBVIOUS"]]) == pytest.approx(centres, abs=1)
    assert lines["SCORE"].min() >= 3

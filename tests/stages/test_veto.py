from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from muse_empbh.cube import from_arrays
from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.stages.vet import veto_peaks

SHAPE = (700, 44, 44)
STRONG = 5.7  # noise alone stays below this in 99 such fields of 100


def strong(field, until="veto", **settings):
    recipe = load_recipe("default", {key.replace("__", "."): value for key, value in settings.items()})
    peaks = run_stages(field.cube(), recipe, until=until)["extrema"].maxima
    peaks = peaks[peaks.score > STRONG]
    return np.column_stack([peaks.z, peaks.y, peaks.x])


def assert_at(found, expected, within=2):
    assert len(found) == len(expected), found
    for place in expected:
        assert (np.abs(found - place) <= within).all(axis=1).any(), (place, found)


@pytest.mark.parametrize("artefact", ["spaxel", "square", "channel"])
def test_features_narrower_than_the_instrument_are_dropped(scene, artefact):
    field = scene(SHAPE)
    field.add_line(500, 12, 30, 10, sigma=0.9)
    if artefact == "spaxel":
        field.flux[200:205, 20, 20] += 15
    elif artefact == "square":
        field.flux[200:203, 20:22, 20:22] += 6
    else:
        field.flux[200] += 6 * field.image(20, 20)[0]
    assert len(strong(field, "calibrate", nuisance__spike_threshold=0)) >= 2
    assert_at(strong(field, nuisance__spike_threshold=0), [(500, 12, 30)])


@pytest.mark.parametrize("fwhm", [1, 1.5, 2, 2.5])
@pytest.mark.parametrize("offset", [0, 0.5])
def test_a_point_source_survives_pixels_as_wide_as_the_fsf(scene, fwhm, offset):
    field = scene(SHAPE)
    field.add_line(300, 20 + offset, 20 + offset, 25, fwhm=fwhm)
    cube = from_arrays(field.flux, field.variance, fsf=0.2 * fwhm)
    peaks = run_stages(cube, load_recipe(), until="veto")["extrema"].maxima
    best = peaks[peaks.score > 15]
    assert_at(np.column_stack([best.z, best.y, best.x]), [(300, 20, 20)])


@pytest.mark.parametrize("snr", [12, 100, 5000])
def test_a_source_survives_an_fsf_stated_twice_too_wide(scene, snr):
    field = scene(SHAPE, correlated=True)
    field.add_line(300, 20, 20, 1.4 * snr, fwhm=2)
    cube = field.cube()
    cube = replace(cube, fsf=replace(cube.fsf, fwhm=np.full_like(cube.fsf.fwhm, 0.8)))
    peaks = run_stages(cube, load_recipe(), until="veto")["extrema"].maxima
    assert_at(np.column_stack([peaks.z, peaks.y, peaks.x])[peaks.score > STRONG], [(300, 20, 20)])


@pytest.mark.parametrize("seed", range(3))
def test_a_bright_extended_line_gives_one_peak(scene, seed):
    field = scene((400, 90, 90), seed)
    disc = 40 * field.image(45, 45, 5) + 1.5 * np.exp(-0.5 * ((field.y - 45) / 3) ** 2) * (
        abs(field.x - 45) < 40
    )
    field.flux += field.profile(200, 2.0) * disc
    assert len(strong(field, "calibrate")) > 1
    assert_at(strong(field), [(200, 45, 45)])


def test_neighbours_of_a_bright_line_are_kept(scene):
    field = scene(SHAPE)
    places = [(300, 20, 12), (313, 20, 12), (300, 20, 32)]
    for place, snr in zip(places, (1000, 25, 12), strict=True):
        field.add_line(*place, snr)
    assert_at(strong(field), places)


def test_a_break_and_absorption_lines_give_no_peak_but_an_emission_line_does(scene):
    field = scene((1600, 30, 30))
    spectrum = np.where(field.z < 250, 0.6, 1.0)
    for z, sigma in ((275, 5), (400, 5), (420, 4), (465, 7), (490, 5)):
        spectrum = spectrum * (1 - 0.5 * field.profile(z, sigma))
    field.flux += 40 * spectrum * field.image(15, 15, 5)
    field.add_line(1000, 15, 15, 25, fwhm=5)
    assert len(strong(field, "calibrate")) >= 2
    assert_at(strong(field), [(1000, 15, 15)])


def test_a_compact_line_is_seen_through_the_features_of_a_larger_galaxy(scene):
    field = scene((1200, 44, 44))
    features = ndimage.gaussian_filter1d(field.rng.standard_normal(1200), 2)[:, None, None]
    field.flux += 5 * (1 + 0.05 * features / features.std()) * field.image(22, 22, 25)
    field.add_line(600, 20, 24, 13)
    assert len(strong(field, "extrema")) > 5
    assert 600 not in strong(field, "calibrate")[:, 0]
    assert_at(strong(field), [(600, 20, 24)])


@pytest.mark.parametrize(
    "rescore",
    [
        lambda peaks: peaks.score / 10,
        lambda peaks: peaks.score * 0.6,
        lambda peaks: peaks.score * 30,
        lambda peaks: peaks.score - 20,
        lambda peaks: peaks.score * np.abs(peaks.score) / 2,
        lambda peaks: np.minimum(peaks.score, 10 + np.log1p(np.abs(peaks.score))),
        lambda peaks: peaks.score * np.where(peaks.z < 400, np.float32(0.5), np.float32(1)),
    ],
    ids=["tenth", "lower", "higher", "shifted", "squared", "compressed", "weighted"],
)
def test_a_score_on_another_scale_meets_the_same_fates(scene, rescore):
    field = scene(SHAPE, correlated=True)
    lines = [(300, 20, 12), (313, 20, 12), (500, 12, 30), (100, 30, 30)]
    for place, snr in zip(lines, (1000, 35, 60, 20), strict=True):
        field.add_line(*place, snr, sigma=0.9)
    field.flux[200:205, 20, 20] += 25
    products = run_stages(field.cube(), load_recipe(set=["nuisance.spike_threshold=0"]), until="calibrate")
    cube, extrema, continuum, noise = (products[name] for name in ("cube", "extrema", "continuum", "noise"))
    other = replace(
        extrema, **{side: replace(p, score=rescore(p)) for side, p in vars(extrema).items() if "ima" in side}
    )
    usual, vetoed = (veto_peaks(cube, each, continuum, noise) for each in (extrema, other))

    best, expected = (e.maxima[np.argsort(-e.maxima.score)[: len(lines)]] for e in (vetoed, usual))
    assert_at(np.column_stack([best.z, best.y, best.x]), lines)
    assert 0 < vetoed.summary["sharp_maxima"] <= usual.summary["sharp_maxima"]
    assert usual.summary["examined"] / 2 < vetoed.summary["examined"] <= usual.summary["examined"]
    # The shifted scores cross zero, where a relative tolerance alone would allow no error at all.
    np.testing.assert_allclose(best.score, np.sort(rescore(expected))[::-1], rtol=0.05, atol=0.01)


def test_a_peak_on_a_wing_is_lowered_on_the_scale_of_its_score(scene):
    field = scene((400, 90, 90))
    disc = 1.5 * np.exp(-0.5 * ((field.y - 45) / 3) ** 2) * (abs(field.x - 45) < 40)
    field.flux += field.profile(200, 2.0) * (40 * field.image(45, 45, 5) + disc)
    products = run_stages(field.cube(), load_recipe(), until="calibrate")
    extrema = products["extrema"]
    maxima, minima = (replace(p, score=p.score * abs(p.score)) for p in (extrema.maxima, extrema.minima))
    vetoed = veto_peaks(products["cube"], replace(extrema, maxima=maxima, minima=minima))
    assert (maxima.score > STRONG**2).sum() > 1 == (vetoed.maxima.score > STRONG**2).sum()

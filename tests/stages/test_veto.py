import itertools
import re
from dataclasses import replace

import numpy as np
import pytest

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


@pytest.mark.parametrize("ratio", [1, 3, 10])
def test_two_lines_three_fsf_widths_apart_are_two_peaks(scene, ratio):
    """Nine pairs in ten must be told apart. If that many were, 17 of 20 would be in 87 % of trials."""
    field, pairs = scene((1050, 44, 44), ratio), []
    for z in range(50, 1050, 50):
        (y, x), angle = field.rng.uniform(17, 27, 2), field.rng.uniform(0, 2 * np.pi)
        pairs.append([(z, y, x), (z, y + 10.5 * np.sin(angle), x + 10.5 * np.cos(angle))])
        field.add_line(*pairs[-1][0], 10 * ratio)
        field.add_line(*pairs[-1][1], 10)
    found = strong(field)
    seen = (np.abs(np.array(pairs)[:, :, None] - found) <= 2).all(axis=3).any(axis=2)
    assert seen.all(axis=1).sum() >= 17
    assert len(found) <= seen.sum() + 1


def add_stars(field, spectrum):
    for y, x in itertools.product((8, 22, 36), (8, 22)):
        field.flux += field.rng.uniform(60, 120) * spectrum * field.image(y, x)


def test_a_telluric_residual_on_the_stars_gives_a_warning_and_no_peak(scene):
    field = scene(SHAPE)
    add_stars(field, 1 + 0.12 * field.profile(400))
    field.add_line(400, 15, 37, 12)
    assert len(strong(field, "calibrate")) > 3
    assert_at(strong(field), [(400, 15, 37)])
    (note,) = run_stages(field.cube(), load_recipe(), until="veto")["extrema"].notes
    blue, red = map(float, re.search(r"at (\d+) to (\d+) Å. That is a telluric residual", note).groups())
    assert blue < 6900 + 1.25 * 400 < red < blue + 25


def test_a_peak_on_a_star_is_divided_by_its_noise_and_a_share_of_the_light(scene):
    field = scene(SHAPE)
    star = 100 * field.image(22, 22)
    field.flux += star
    field.add_line(300, 22, 22, 60, sigma=1.19)
    field.add_line(500, 8, 8, 60, sigma=1.19)
    recipe = load_recipe("default", {"veto.continuum_error": 0.02})
    extrema = run_stages(field.cube(), recipe, until="veto")["extrema"]
    template = field.profile(300, 1.19) * field.image(22, 22)
    error = 0.02 * (template * star).sum() / np.linalg.norm(template)
    assert extrema.notes == ()
    assert 500 not in extrema.vetoed["Z_PIX"][extrema.vetoed["SCORE"] > 30]
    row = extrema.vetoed[0]
    assert (row["RULE"], row["Z_PIX"]) == ("starlight", 300)
    # The filter's separable template is not quite the Moffat.
    assert [row["VALUE"], row["SCORE_LEFT"]] == pytest.approx([error, 60 / np.hypot(1, error)], rel=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_every_peak_that_is_dropped_or_lowered_is_on_record(scene, sign):
    field = scene((400, 90, 90))
    disc = 1.5 * np.exp(-0.5 * ((field.y - 45) / 3) ** 2) * (abs(field.x - 45) < 40)
    field.flux += field.profile(200, 2.0) * (40 * field.image(45, 45, 5) + disc)
    field.flux[100:105, 20, 20] += 15
    made = run_stages(field.cube(sign), load_recipe(set=["nuisance.spike_threshold=0"]), until="calibrate")
    left = veto_peaks(made["cube"], made["extrema"], made["continuum"], made["noise"])

    def scores(extrema):
        sides = (1, extrema.maxima), (-1, extrema.minima)
        return {
            (s, *place): score for s, p in sides for *place, score in zip(p.z, p.y, p.x, p.score, strict=True)
        }

    replayed = scores(made["extrema"])
    for row in left.vetoed:
        place = tuple(row["SIGN", "Z_PIX", "Y_PIX", "X_PIX"])
        assert replayed.pop(place) == row["SCORE"]
        if np.isfinite(row["SCORE_LEFT"]):
            replayed[place] = row["SCORE_LEFT"]
    assert replayed == scores(left)
    strongest = left.vetoed[left.vetoed["SCORE"] > STRONG]
    assert (set(strongest["SIGN"]), {"sharp", "wing"} - set(strongest["RULE"])) == ({sign}, set())
    assert (left.vetoed["VALUE"][left.vetoed["RULE"] == "sharp"] > 1).all()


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
    for rows in (usual.vetoed, vetoed.vetoed):
        assert (rows["RULE"][0], rows["Y_PIX"][0], rows["X_PIX"][0]) == ("sharp", 20, 20)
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

"""Sources drawn here line by line, from textbook wavelengths and ratios."""

import tempfile
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from muse_empbh._data import read_data
from muse_empbh.cube import from_arrays
from muse_empbh.errors import InputError
from muse_empbh.pipeline import load_recipe, run_recipe, run_stages
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.apertures import Apertures
from muse_empbh.stages._numerics.profiles import WHITE_NOISE, mirror, spatial_profile
from muse_empbh.stages._numerics.spectra import unpack
from muse_empbh.stages.vet import evidence

SHAPE, FIRST = (2600, 52, 52), 5400.0
# In air.
OII, H_BETA, OIII, H_ALPHA, LYMAN_ALPHA = (3726.03, 3728.82), 4861.33, (4958.91, 5006.84), 6562.8, 1215.33
PLACES = {
    "doublet": (8, 8),
    "skewed": (8, 26),
    "oxygen": (8, 44),
    "no 4959": (26, 8),
    "two galaxies": (26, 26),
    "on a continuum": (26, 44),
    "faint lines": (44, 8),
    "one faint line": (44, 26),
    "bright": (44, 42),
}


def channel(wavelength):
    return (wavelength - FIRST) / 1.25


@pytest.fixture(scope="module")
def drawn(scene):
    field, fluxes = scene(SHAPE, seed=4), {}

    def add(name, wavelength, snr, sigma=1.05, quiet=False):
        z, (y, x) = round(channel(wavelength)), PLACES[name]
        shape = field.profile(channel(wavelength), sigma)[z - 20 : z + 21] * field.image(y, x)
        line = shape * snr / np.sqrt((shape**2).sum())
        if quiet:  # so that its S/N is just what is asked
            field.flux[z - 8 : z + 9, y - 6 : y + 7, x - 6 : x + 7] = 0
        field.flux[z - 20 : z + 21] += line
        fluxes[name, round(wavelength)] = 1.25 * line.sum()

    for rest, snr in zip(OII, (12, 16), strict=True):
        add("doublet", rest * 2.25, snr)
    for shift, snr, sigma in ((0, 12, 1.1), (2.5, 10, 1.8), (6, 5, 2.6)):
        add("skewed", LYMAN_ALPHA * 5.5 + shift, snr, sigma)
        add("two galaxies", LYMAN_ALPHA * 4.7 + shift, snr, sigma)
    for rest, snr in ((OIII[1], 9), (OIII[0], 3), (H_BETA, 2.5), (OII[1], 2.5)):
        add("oxygen", rest * 1.6, snr, quiet=True)
    add("no 4959", OIII[1] * 1.45, 25)
    for rest, snr in ((OIII[1], 36), (OIII[0], 12), (H_BETA, 9), (H_ALPHA, 26)):
        add("two galaxies", rest * 1.25, snr)
    add("on a continuum", 8400, 7, sigma=2.6)
    field.flux += 0.8 * field.image(*PLACES["on a continuum"])
    for rest, snr in ((H_ALPHA, 4.5), (OIII[1], 4.0), (H_BETA, 2.0), (OIII[0], 1.4), (6583.4, 1.5)):
        add("faint lines", rest * 1.2, snr, quiet=True)
    add("one faint line", H_ALPHA * 1.19, 4.5, quiet=True)
    for rest, snr in ((OIII[1], 300), (OIII[0], 100), (H_BETA, 70), (4340.46, 30), (4471.5, 3)):
        add("bright", rest * 1.53, snr)
    wavelength = FIRST + 1.25 * np.arange(SHAPE[0])
    return from_arrays(field.flux, field.variance, wavelength=wavelength, fsf=0.7), fluxes


@pytest.fixture(scope="module")
def result(drawn):
    return run_recipe(drawn[0], load_recipe(per="source", alpha=0.3))


def at(table, name):
    y, x = PLACES[name]
    return table[np.hypot(table["X_PIX"] - x, table["Y_PIX"] - y) < 2.1]


@pytest.mark.parametrize(
    ("name", "line", "z"),
    [("doublet", "OII3727", 1.25), ("skewed", "LYALPHA", 4.5), ("oxygen", "OIII5007", 0.6)],
)
def test_one_detected_line_gets_its_redshift(result, name, line, z):
    source = at(result.sources, name)[0]
    assert (source["Z_LINE"], source["Z_STATUS"]) == (line, "lone")
    assert source["Z_BEST"] == pytest.approx(z, abs=3e-4 * (1 + z))
    assert source["Z_PROB"] > 0.85  # without a continuum, the doublet could be Lyα with a blue peak
    assert source["Z_PROB"] + np.nansum([source["Z_PROB_2"], source["Z_PROB_3"]]) <= 1


def test_a_missing_companion_counts_against_an_identification(result):
    assert at(result.sources, "no 4959")[0]["Z_LINE"] != "OIII5007"


def test_an_unbroken_continuum_counts_against_lyman_alpha(drawn, result):
    made = run_stages(drawn[0], load_recipe(), until="veto")
    blind = evidence.weigh_sources(made["cube"], made["extrema"]).identities.sources
    without, seen = at(blind, "on a continuum")[0], at(result.extrema.identities.sources, "on a continuum")[0]
    before, after = (row["PROBABILITY"][row["LINE"] == "LYALPHA"].sum() for row in (without, seen))
    assert before > 0.1
    assert after / (1 - after) < before / (1 - before) / 4


@pytest.mark.parametrize("per", ["line", "source"])
def test_two_galaxies_on_one_line_of_sight_are_two_sources(drawn, per):
    near, far = at(run_recipe(drawn[0], load_recipe(per=per)).sources, "two galaxies")[:2]
    assert (near["N_LINES"], near["Z_STATUS"], far["N_LINES"]) == (4, "secure", 1)
    assert (near["Z_BEST"], far["Z_BEST"]) == pytest.approx((0.25, 3.7), abs=2e-3)


def test_lines_under_the_threshold_add_up_to_a_source(result):
    source, maxima = at(result.sources, "faint lines")[0], result.extrema.maxima
    assert source["SCORE"] < 4.9 < 5.5 < source["SOURCE_SCORE"]
    assert source["Z_BEST"] == pytest.approx(0.2, abs=1e-3)
    y, x = PLACES["one faint line"]
    alone = maxima[(maxima.y == y) & (maxima.x == x) & (np.abs(maxima.z - channel(H_ALPHA * 1.19)) < 2)]
    assert 4.1 < alone.score[0] < 4.9
    assert alone.source_score[0] < 5


def test_a_noise_peak_cannot_borrow_the_lines_of_a_bright_neighbour(drawn):
    made = run_stages(drawn[0], load_recipe(), until="veto")
    extrema, (y, x) = made["extrema"], PLACES["bright"]
    # A peak that would be [O II] if the neighbour's Hγ and [O III] 4959 were Mg II or [Ne III], and so on.
    for wavelength in (4340.46 * 1.53 * 3727.4 / 3868.8, OIII[0] * 1.53 * H_BETA / OIII[1]):
        place = {"x": x - 2, "y": y, "z": round(channel(wavelength)), "score": 4.3, "template": 0}
        peak = replace(
            extrema.maxima[:1],
            **{k: np.array([v], getattr(extrema.maxima, k).dtype) for k, v in place.items()},
        )
        added = replace(extrema, maxima=type(peak).concatenate([extrema.maxima, peak]))
        assert evidence.weigh_sources(made["cube"], added).maxima.source_score[-1] < 4.8


def test_the_expected_lines_have_their_flux_or_an_upper_limit(drawn, result):
    source = at(result.sources, "bright")[0]
    rows = {row["LINE"]: row for row in result.expected[result.expected["SOURCE_ID"] == source["ID"]]}
    for name, rest in (("OIII5007", OIII[1]), ("OIII4959", OIII[0]), ("HBETA", H_BETA), ("HGAMMA", 4340.46)):
        assert rows[name]["LBDA_OBS"] == pytest.approx(rest * 1.53, abs=0.7)
        assert abs(rows[name]["FLUX"] - drawn[1]["bright", round(rest * 1.53)]) < 3 * rows[name]["FLUX_ERR"]
        assert rows[name]["FLUX_ERR"] < 0.06 * rows[name]["FLUX"]
        assert result.lines[rows[name]["LINE_ID"] - 1]["FLUX"] == rows[name]["FLUX"]
        assert np.isnan(rows[name]["FLUX_LIMIT"])
        assert result.lines[rows[name]["LINE_ID"] - 1]["LINE"] == name
    absent = rows["NEIII3869"]
    assert abs(absent["FLUX"]) < 3 * absent["FLUX_ERR"] <= absent["FLUX_LIMIT"]
    assert absent["LINE_ID"] == 0
    assert absent["FLUX_ERR"] == pytest.approx(drawn[1]["bright", round(H_BETA * 1.53)] / 70, rel=0.2)
    assert "HALPHA" not in rows


def test_several_passes_give_what_one_does(drawn, monkeypatch):
    made = run_stages(drawn[0], load_recipe(), until="veto")
    inputs = [made[name] for name in ("cube", "extrema", "continuum", "background", "noise")]
    whole = evidence.weigh_sources(*inputs)
    monkeypatch.setattr(evidence, "_seeds_per_pass", lambda *_: 50)
    parts = evidence.weigh_sources(*inputs)
    assert whole.summary["strong_minima"] > 100
    np.testing.assert_array_equal(whole.maxima.source_score, parts.maxima.source_score)
    np.testing.assert_array_equal(whole.minima.source_score, parts.minima.source_score)


def test_a_tight_cap_keeps_the_spectra_on_disk_and_reads_each_channel_once(drawn, monkeypatch, tmp_path):
    made, read = run_stages(drawn[0], load_recipe(), until="veto"), []
    inputs = [made[name] for name in ("extrema", "continuum", "background", "noise")]
    whole, tight = evidence.weigh_sources(made["cube"], *inputs), Resources(2, max_memory=20_000_000)
    watched = made["cube"].then(lambda start, flux, _: read.extend(range(start, start + len(flux))))
    monkeypatch.setattr("muse_empbh.stages._numerics.spectra._BATCH", 37)
    capped = evidence.weigh_sources(watched, *inputs, resources=tight)
    assert sorted(read) == list(range(SHAPE[0]))
    np.testing.assert_array_equal(whole.maxima.source_score, capped.maxima.source_score)
    np.testing.assert_array_equal(whole.minima.source_score, capped.minima.source_score)

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(InputError, match="Point TMPDIR"):
        evidence.weigh_sources(made["cube"], *inputs, resources=tight)


def test_other_priors_are_used_and_bad_ones_refused(drawn, tmp_path):
    types, path = read_data("galaxy_types"), tmp_path / "types.ecsv"
    types[types["TYPE"] != "LYMAN"].write(path)
    recipe = load_recipe(set={"evidence.types": path})
    assert at(run_recipe(drawn[0], recipe).sources, "skewed")[0]["Z_PROB"] < 0.9
    types["Z_PEAK"][2] = 9
    types.write(path, overwrite=True)
    with pytest.raises(InputError, match="row 3 needs Z_LOW < Z_PEAK"):
        run_recipe(drawn[0], recipe)


@pytest.mark.parametrize("cap", [None, 2000])  # which makes three tiles, of which the last is empty
def test_the_spectra_equal_scipys_filter(cap):
    rng = np.random.default_rng(0)
    flux, variance = rng.standard_normal((9, 21, 30)), rng.uniform(0.5, 2, (9, 21, 30))
    variance[4], variance[:, :3] = np.nan, np.nan
    y, x = np.array([0, 4, 10, 20]), np.array([3, 29, 12, 0])
    cube = from_arrays(flux, variance, fsf=0.7)
    taps = mirror(spatial_profile(1.2 * np.median(cube.fsf.fwhm) / 0.2, np.median(cube.fsf.beta)))
    kernel, weight = np.outer(taps, taps)[None], np.nan_to_num(1 / variance)
    signal = ndimage.correlate(flux * weight, kernel, mode="constant")[:, y, x]
    power = ndimage.correlate(weight, kernel**2, mode="constant")[:, y, x]
    snr, precision = np.empty((2, 9), np.float32)
    for place, packed in enumerate(Apertures(cube, WHITE_NOISE).spectra(y, x, Resources(2, cap, block=2))):
        unpack(packed, snr, precision)
        expected = signal[:, place] / np.sqrt(np.maximum(power[:, place], 1e-30))
        np.testing.assert_allclose(snr, expected, rtol=0.005, atol=0.01)
        np.testing.assert_allclose(precision / precision[0], (power / power[0])[:, place] ** 0.5, rtol=0.01)

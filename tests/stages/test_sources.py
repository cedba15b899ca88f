"""Grouping and redshifts, on tables made by hand from laboratory wavelengths."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from mpdaf.obj import airtovac
from mpdaf.sdetect import get_emlines
from scipy import stats

from muse_empbh.cube import example_path, from_arrays
from muse_empbh.pipeline import detect, result_from_extrema
from muse_empbh.stages.annotate import group_sources
from muse_empbh.stages.annotate.sources.table import SOURCE_COLUMNS
from muse_empbh.stages.products import Background, Extrema, Peaks
from muse_empbh.stages.rest_lines import REST_LINES, air_to_vacuum

SHAPE = (3681, 200, 200)
# In air.
OII, H_BETA, OIII_B, OIII, H_ALPHA, NII, SII = 3727.4, 4861.33, 4958.91, 5006.84, 6562.80, 6583.45, 6716.44


def grid(air=True):
    return from_arrays(np.broadcast_to(np.float32(0), SHAPE), 1.0, fsf=0.7, air=air)


GRID = grid()


def peaks(score, rng):
    z, y, x = rng.integers(0, SHAPE, (len(score), 3)).T.astype(np.int16)
    return Peaks(np.asarray(score, np.float32), x, y, z, np.zeros(len(score), np.uint8))


def extrema(maxima, minima):
    return Extrema(maxima, minima, len(maxima), len(minima), np.full(SHAPE[1:], SHAPE[0], np.int32))


def group(rows, cube=GRID, background=None):
    """Each row is x, y, wavelength and score. A line of score 5 far away sets the threshold."""
    lines = Table(
        rows=[*rows, (199, 199, 5000, 5)], names=("X_PIX", "Y_PIX", "LBDA_FIT", "SCORE"), dtype="dddd"
    )
    lines["Z_PIX"], lines["QVALUE"], lines["LBDA_ERR"] = (lines["LBDA_FIT"] - 4750) / 1.25, 0.1, 0.2
    noise = peaks(np.zeros(100), np.random.default_rng(0))
    return group_sources(cube, lines, extrema(noise, noise), background)


def galaxy(z, strengths, x=50, y=50):
    return [(x, y, rest * (1 + z), score) for rest, score in strengths.items()]


def test_air_to_vacuum_agrees_with_mpdaf():
    air = np.linspace(4600, 9400, 20)
    np.testing.assert_allclose(air_to_vacuum(air), airtovac(air), atol=0.005)


def test_the_rest_wavelengths_are_those_that_mpdaf_knows():
    table = get_emlines(vac=True)
    known = np.concatenate([table["c"], table["d"]])
    apart = np.abs(known / REST_LINES["WAVELENGTH"].value[:, None] - 1).min(axis=1) * 3e5
    # A doublet stands at its middle, and a blend anywhere between its members.
    agrees = apart < 30 + REST_LINES["SPLIT"].value / 2 + REST_LINES["BLUR"].value
    assert agrees[REST_LINES["LEADING"]].all()
    # That list lacks the weak lines, so these lie far from any of its own.
    assert (agrees | (apart > 500)).all()
    assert agrees.sum() > 30


@pytest.mark.parametrize(
    ("z", "strengths", "status", "names"),
    [
        (0.2, {H_ALPHA: 60, OIII: 30, H_BETA: 18, NII: 12}, "secure", "HALPHA OIII5007 HBETA NII6584"),
        (0.7, {OIII: 60, OIII_B: 20, H_BETA: 15}, "secure", "OIII5007 OIII4959 HBETA"),
        (0.6, {OII: 12, OIII: 8}, "pair", "OII3727 OIII5007"),
        (0.8, {OIII: 20, OIII_B: 7}, "pair", "OIII5007 OIII4959"),
        (0.0, {H_ALPHA: 60, NII: 20, SII: 9}, "secure", "HALPHA NII6584 SII6717"),
    ],
)
def test_a_known_set_gives_its_redshift_and_names(z, strengths, status, names):
    found = group(galaxy(z, strengths))
    assert found.sources["Z_STATUS"][0] == status
    assert found.sources["Z"][0] == pytest.approx(z, abs=5e-5)
    assert found.lines["LINE"].tolist() == [*names.split(), ""]


def test_a_pair_that_lacks_its_usual_companions_has_a_best_redshift_but_no_sure_one():
    source = group(galaxy(0.3, {H_ALPHA: 20, NII: 7})).sources[0]
    assert (source["Z_STATUS"], np.isnan(source["Z"])) == ("ambiguous", True)
    assert source["Z_BEST"] == pytest.approx(0.3, abs=5e-5)


def test_air_and_vacuum_cubes_give_the_same_redshift():
    in_air = galaxy(0.2, {H_ALPHA: 60, OIII: 30, H_BETA: 18})
    in_vacuum = [(x, y, airtovac(wavelength), score) for x, y, wavelength, score in in_air]
    # Mistaking one for the other would shift z by 3.3e-4.
    assert group(in_vacuum, grid(air=False)).sources["Z"][0] == pytest.approx(0.2, abs=2e-5)
    assert group(in_air).sources["Z"][0] == pytest.approx(0.2, abs=2e-5)


def test_lyman_alpha_may_lie_redward_of_the_other_lines():
    source = group(
        [(50, 50, 1215.67 * 4.5 * (1 + 350 / 3e5) - 1.5, 40), (50, 50, 1640.42 * 4.5 - 2.0, 6)]
    ).sources[0]
    assert source["Z"] == pytest.approx(3.5, abs=5e-4)


def test_a_lone_line_gets_the_plausible_names_and_no_redshift():
    faint, bright = (group([(50, 50, 7000, score)]).sources[0] for score in (6, 100))
    assert faint["Z_STATUS"] == bright["Z_STATUS"] == "lone"
    assert np.isnan([faint["Z"], bright["Z"]]).all()
    for option in ("LYALPHA z=4.759", "OII3727 z=0.87", "OIII5007 z=0.398", "HALPHA z=0.066"):
        assert option in faint["Z_OPTIONS"]
    # So bright an [O III] 5007 would have shown its twin at 4959 Å.
    assert "OIII5007" not in bright["Z_OPTIONS"]
    assert "LYALPHA" in bright["Z_OPTIONS"]


@pytest.mark.parametrize(
    "strengths",
    [{OIII_B: 60, OIII: 10}, {H_BETA: 50, H_ALPHA: 10}, {H_BETA: 30, SII: 30}],
    ids=["inverted doublet", "inverted Balmer decrement", "no H alpha"],
)
def test_wavelengths_that_fit_with_impossible_fluxes_are_not_that_redshift(strengths):
    assert not abs(group(galaxy(0.2, strengths)).sources["Z"][0] - 0.2) < 0.01


def test_two_galaxies_on_one_line_of_sight_are_two_sources():
    near, far = galaxy(0.1, {H_ALPHA: 30, OIII: 12, NII: 9}), galaxy(0.75, {OII: 30, OIII: 14, H_BETA: 9})
    assert group(near + far).sources["Z"][:2].tolist() == pytest.approx([0.1, 0.75], abs=5e-5)


def test_strong_lines_that_no_redshift_explains_have_no_sure_redshift():
    rng = np.random.default_rng(4)
    places = [(x, y) for x in range(10, 195, 20) for y in range(10, 195, 20)]
    rows = [(*place, rng.uniform(4760, 9340), rng.uniform(15, 40)) for place in places for _ in range(3)]
    assert (group(rows).sources["Z_PROB"] > 0.9).mean() < 0.05


def test_unrelated_pairs_seldom_get_a_redshift():
    rng = np.random.default_rng(3)
    places = [(x, y) for x in range(2, 195, 8) for y in range(2, 195, 8)]
    rows = [(*place, rng.uniform(4760, 9340), rng.uniform(5, 15)) for place in places for _ in range(2)]
    assert np.isfinite(group(rows).sources["Z"]).mean() < 0.04


def test_a_galaxy_stays_whole_and_a_neighbour_at_one_arcsecond_stays_apart():
    own = [(50, 50, H_ALPHA * 1.2, 60), (51, 50, OIII * 1.2, 30), (50, 49, H_BETA * 1.2, 18)]
    knots = [(55, 50, H_ALPHA * 1.2 + 3, 20), (55, 50, SII * 1.2, 8)]
    found = group([*own, *knots, (45, 50, 5432.1, 25)])
    assert found.lines["SOURCE_ID"].tolist() == [1, 1, 1, 1, 1, 2, 3]
    assert found.sources["N_LINES"].tolist() == [5, 1, 1]


def test_a_row_of_unrelated_neighbours_does_not_chain():
    found = group([(50 + 2 * k, 50, 5100 + 211 * k, 30 - k) for k in range(10)])
    assert found.sources["N_LINES"].max() == 1


def test_far_knots_join_only_through_a_continuum_object():
    rows = [(50, 50, 7000, 30), (70, 50, 7002, 20)]
    segmentation = np.zeros(SHAPE[1:], np.int32)
    segmentation[40:60, 40:80] = 1
    assert group(rows).lines["SOURCE_ID"].tolist() == [1, 2, 3]
    assert group(rows, background=Background(segmentation == 0, segmentation, {})).lines[
        "SOURCE_ID"
    ].tolist() == [1, 1, 2]


def test_a_nebula_with_a_thousand_rows_is_one_source_with_every_row_named():
    places = [(x, y) for x in range(20, 100, 4) for y in range(20, 100, 4)]
    found = group(
        [row for place in places for row in galaxy(0.01, {H_ALPHA: 90, NII: 30, H_BETA: 25}, *place)]
    )
    assert found.sources["N_LINES"].tolist() == [1200, 1]
    assert found.sources["Z"][0] == pytest.approx(0.01, abs=5e-5)
    assert all(found.lines["LINE"][:-1] != "")


@pytest.mark.parametrize("null_fields", [0.5, 10])
def test_the_false_share_of_sources_matches_the_truth_and_exceeds_that_of_lines(null_fields):
    errors, shares = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        galaxies = peaks(np.full(40, 50), rng)
        stretch = rng.uniform(1.1, 1.4, 40)
        true = [
            replace(galaxies, z=np.rint((rest * stretch - 4750) / 1.25).astype(np.int16))
            for rest in (H_ALPHA, OIII, NII)
        ]
        maxima = Peaks.concatenate([*true, peaks(rng.normal(size=5000), rng)])
        minima = peaks(rng.normal(size=int(5000 * null_fields)), rng)
        result = result_from_extrema(extrema(maxima, minima), GRID)
        shares.append(np.mean(result.sources["SCORE"] < 50))
        errors.append(result.header["SRCFALSE"] - shares[-1])
    assert abs(np.mean(errors)) < 3 * np.std(errors, ddof=1) / np.sqrt(len(errors))
    assert np.mean(shares) > 0.3


def test_no_line_gives_an_empty_table_with_every_column():
    noise = peaks(np.zeros(100), np.random.default_rng(0))
    result = result_from_extrema(extrema(noise, noise), GRID)
    assert (len(result.sources), result.sources.colnames) == (0, list(SOURCE_COLUMNS))
    assert "SRCFALSE" not in result.header


@pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")
def test_abell_478_is_one_source_at_its_redshift():
    result = detect(example_path("abell478"))
    assert np.flatnonzero(result.sources["Z_STATUS"] == "secure").tolist() == [0]
    # Any other source may be false, and the test allows a fifth of the rows to be.
    assert (result.lines["SOURCE_ID"] > 1).sum() <= stats.binom.ppf(0.99, len(result.lines), 0.2)
    assert [result.sources[name][0] for name in ("Z", "Z_BEST")] == pytest.approx([0.086] * 2, abs=0.001)
    assert (result.sources["Z_LINE"][0], result.sources["Z_PROB"][0] > 0.99) == ("NII6584", True)
    for wavelength, name in {7126: "HALPHA", 7149: "NII6584", 7292: "SII6717", 7309: "SII6731"}.items():
        rows = result.lines[np.abs(result.lines["LBDA_OBS"] - wavelength) < 5]
        assert set(rows["SOURCE_ID", "LINE"].iterrows()) == {(1, name)}

import shutil

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from scipy import stats

from muse_empbh import InputError, detect
from muse_empbh.completeness import (
    CompletenessParameters,
    measure_completeness,
    read_completeness,
    survey_completeness,
)
from muse_empbh.completeness._function import fit_curve
from muse_empbh.simulate import simulate, truth_table
from muse_empbh.survey import read_unique, run_survey

pytestmark = pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")


@pytest.fixture(scope="module")
def emitters(mosaic_survey):
    return survey_completeness(mosaic_survey[1], CompletenessParameters(kind="lya", count=30))


def test_the_fitted_curve_is_the_one_that_was_drawn_from():
    rng = np.random.default_rng(0)
    snr, threshold = rng.uniform(2, 15, 20_000), rng.choice([5.0, 6.5], 20_000)
    found = (rng.normal(0.85 * snr, 1.3) > threshold) & (rng.random(20_000) < 0.95)
    # Over seeds, the three scatter by 0.4 %, 1.4 % and 0.3 %.
    assert np.all(
        np.abs(np.divide(fit_curve(snr, threshold, found), [0.85, 1.3, 0.95]) - 1) < [0.015, 0.06, 0.015]
    )


def test_the_limit_follows_the_true_noise_over_wavelength_place_and_size():
    def shallow_half(start, flux, weight):
        flux[..., 25:] *= 1.7
        weight[..., 25:] /= 1.7**2

    switches = {"emitters": 14, "min_snr": 6, "first_wavelength": 7000.0, "edges": False}
    cube = simulate((600, 50, 50), 4, **switches).cube.then(shallow_half).in_memory()
    selection, rng = (
        measure_completeness(cube, params=CompletenessParameters(count=90)),
        np.random.default_rng(0),
    )
    x, y = rng.uniform(4, 45, (2, 120))
    lines = {"X_PIX": x, "Y_PIX": y, "Z_PIX": rng.uniform(20, 580, 120), "SIZE": np.resize([0, 0.3], 120)}
    lines = truth_table(
        cube, Table(lines | {"FWHM": np.full(120, 5), "SNR": np.full(120, selection.threshold)})
    )
    assert np.ptp(np.log(lines["FLUX"])) > np.log(2.5)

    # The mock knows the flux at which each line has the threshold's S/N. Half are found near that flux.
    factors = np.geomspace(0.4, 2.5, 60)
    where = {"size": lines["SIZE"], "position": cube.wcs.pixel_to_world(x, y)}
    chance = selection(factors[:, None] * lines["FLUX"].value, lines["LBDA_OBS"], **where)
    misses = np.log(factors[np.abs(chance - 0.5).argmin(axis=0)])
    assert abs(misses.mean()) < 0.15
    assert misses.std() < 0.1


def test_galaxies_come_back_with_their_flux_and_redshift():
    cube = simulate((500, 64, 64), 5, emitters=14, min_snr=8, first_wavelength=6200.0, sky_lines=False).cube
    result = detect(cube.in_memory(), per="source")
    selection = result.completeness(kind="oiii", count=16, flux_range=(500, 20_000), flux_levels=2)
    faint, bright = (selection.injected[selection.injected["FLUX"] == flux] for flux in (500, 20_000))
    np.testing.assert_allclose(bright["LBDA_OBS"], 5006.84 * (1 + bright["REDSHIFT"]), rtol=1e-4)
    assert faint["RECOVERED"].sum() <= 1
    assert np.isnan(faint["Z_BEST"][~faint["RECOVERED"]]).all()
    assert bright["IDENTIFIED"].sum() >= len(bright) - 1 == 7
    right = bright[bright["IDENTIFIED"]]
    np.testing.assert_allclose(right["Z_BEST"], right["REDSHIFT"], atol=5e-4)
    assert abs(np.mean((right["FLUX_MEAS"] - 20_000) / right["FLUX_MEAS_ERR"])) < 4 / np.sqrt(len(right))
    assert selection.sources["ID"].tolist() == result.sources["ID"].tolist()


def test_a_survey_is_given_sources_in_each_fields_own_part(emitters, mosaic_survey):
    unique = read_unique(mosaic_survey[1])
    assert emitters.header["PER"][0] == "source"
    for (name, part), area in zip(unique.parts.items(), unique.fields["AREA"], strict=True):
        own = emitters.injected[emitters.injected["FIELD"] == name]
        assert len(own) == pytest.approx(30 * area / unique.area.value, abs=1)
        assert part[np.rint(own["Y_PIX"]).astype(int), np.rint(own["X_PIX"]).astype(int)].all()
    assert emitters.sources["ID"].tolist() == unique.sources["ID"].tolist()
    assert stats.spearmanr(emitters.sources["COMPLETENESS"], unique.sources["SCORE"]).statistic > 0.3


def test_the_function_takes_units_redshifts_and_positions_and_is_read_back(emitters, mosaic_survey, tmp_path):
    emitters.write(tmp_path / "out")
    again, fluxes = read_completeness(tmp_path / "out"), np.geomspace(1000, 100_000, 30)
    chance = emitters(fluxes, 5000)
    assert chance[0] < 0.1 < 0.8 < chance[-1]
    np.testing.assert_allclose(again(fluxes, 5000), chance, atol=1e-6)
    np.testing.assert_allclose(
        again(fluxes * 1e-23 * units.W / units.m**2, 500 * units.nm), chance, atol=1e-6
    )
    # 5000 Å in air is 5001.39 Å in vacuum.
    np.testing.assert_allclose(again(fluxes, redshift=5001.39 / 1215.67 - 1), chance, atol=1e-3)
    assert again(1e5, 9000) < 0.01
    assert again(1e5, 5000, position=SkyCoord(10, 10, unit="deg")) == 0

    # At the flux that the tables give for a channel and a place, half are found.
    with fits.open(tmp_path / "out/completeness.fits", checksum=True) as hdus:
        hdus.verify("exception")
        noise = hdus["NOISE_MAP", 2].data.copy()
    y, x = np.argwhere(np.isfinite(noise))[300]
    row = again.depth[again.depth["FIELD"] == "sky-02"][200]
    place = mosaic_survey[0].pointings[1].cube.wcs.pixel_to_world(x, y)
    assert again(row["FLUX_50"] * noise[y, x], row["LBDA_OBS"], position=place) == pytest.approx(
        0.5, abs=0.01
    )

    for wrong in ({}, {"wavelength": 5000, "redshift": 3}, {"wavelength": 5 * units.s}):
        with pytest.raises(InputError, match="wavelength"):
            again(1000, **wrong)


def test_a_file_with_only_the_first_three_tables_opens_but_cannot_be_called(emitters, tmp_path):
    emitters.write(tmp_path / "new")
    with fits.open(tmp_path / "new/completeness.fits") as hdus:
        hdus[0].header.add_comment(f"WARNING: {(note := ' '.join(['completeness'] * 20))}")
        hdus[:4].writeto(tmp_path / "completeness.fits", checksum=True)
    earlier = read_completeness(tmp_path)
    assert earlier.notes[-1] == note
    assert earlier.fractions["N_RECOVERED"].tolist() == emitters.fractions["N_RECOVERED"].tolist()
    with pytest.raises(InputError, match="Measure it again"):
        earlier(1000, 5000)


def test_workers_give_the_same_injections(emitters, mosaic_survey):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None
    ) as client:
        again = survey_completeness(
            mosaic_survey[1], CompletenessParameters(kind="lya", count=30), client=client
        )
    for name in again.injected.colnames:
        np.testing.assert_array_equal(again.injected[name], emitters.injected[name])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--flux-range", 1e30, 1e38), "flux range 1e+30 to 1e+38"),
        (("--flux-range", 1e-18, 1e-16), "flux range 1e-18 to 1e-16"),
        (("--kind", "halpha"), "HALPHA lies in none of the tested channels"),
        (("--kind", "lya", "--line-fwhm", 9), "--line-fwhm"),
    ],
)
def test_what_cannot_be_injected_is_named(cli, mosaic_survey, small_cube, tmp_path, options, message):
    for target in (small_cube, mosaic_survey[1]):
        outcome = cli("completeness", target, "-o", tmp_path / "out", *options)
        assert (outcome.status, message in outcome.err) == (2, True), outcome.err
    assert not (tmp_path / "out").exists()


def test_a_field_in_another_unit_changes_nothing(mosaic_survey, tmp_path):
    first, second = sorted(mosaic_survey[1].parent.glob("sky-0?.fits"))
    with fits.open(second) as hdus:
        for name, power in (("DATA", 1), ("STAT", 2)):
            hdus[name].data = hdus[name].data / np.float32(1000**power)
            hdus[name].header["BUNIT"] = (
                hdus[name].header["BUNIT"].replace(f"{-20 * power}", f"{-17 * power}")
            )
        hdus.writeto(tmp_path / second.name, checksum=True)
    run_survey([first, tmp_path / second.name], tmp_path / "mixed", per="source", report=False)
    params = CompletenessParameters(count=10, size=0.1)
    same, mixed = (survey_completeness(folder, params) for folder in (mosaic_survey[1], tmp_path / "mixed"))
    for table, column in (("injected", "FLUX_MEAS"), ("depth", "FLUX_50"), ("sources", "COMPLETENESS")):
        np.testing.assert_allclose(getattr(mixed, table)[column], getattr(same, table)[column], rtol=0.01)


def test_a_survey_whose_field_was_tested_again_is_refused(cli, mosaic_survey, tmp_path):
    copy = shutil.copytree(mosaic_survey[1], tmp_path / "survey")
    field = copy / "fields/sky-02"
    assert cli("select", field, "-o", tmp_path / "strict", "--alpha", 0.1, "--no-report").status == 0
    shutil.rmtree(field)
    (tmp_path / "strict").rename(field)
    assert "sky-02 has changed" in cli("completeness", copy, "-o", tmp_path / "out").err

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy import stats

from muse_empbh import InputError
from muse_empbh.completeness import CompletenessParameters, measure_completeness
from muse_empbh.completeness.fractions import flux_limits, recovered_fractions
from muse_empbh.pipeline import load_recipe, run_recipe
from muse_empbh.simulate import simulate, truth_table

EDGES = np.array([5000.0, 6000.0, 7000.0])


def experiment(rng, count, half=100.0, levels=16):
    """Lines recovered with a known chance: Gaussian in the logarithm of flux, of width 0.3."""
    flux = np.resize(np.geomspace(30, 400, levels), count)
    recovered = rng.uniform(size=count) < stats.norm.cdf(np.log(flux / half) / 0.3)
    return Table({"LBDA_OBS": rng.uniform(5000, 7000, count), "FLUX": flux, "RECOVERED": recovered})


def test_limits_and_their_errors_are_those_of_a_known_curve():
    rng = np.random.default_rng(0)
    rows = [flux_limits(experiment(rng, 2000), EDGES[[0, -1]], rng)[0] for _ in range(40)]
    for percent in (50, 90):
        limits, errors = np.array([(row[f"FLUX_{percent}"], row[f"FLUX_{percent}_ERR"]) for row in rows]).T
        assert limits.mean() == pytest.approx(100 * np.exp(0.3 * stats.norm.ppf(percent / 100)), rel=0.025)
        assert errors.mean() == pytest.approx(limits.std(), rel=3.5 / np.sqrt(2 * len(rows)))


def test_many_flux_levels_with_few_lines_each_do_not_inflate_the_errors():
    rng = np.random.default_rng(3)
    rows = [flux_limits(experiment(rng, 200, levels=100), EDGES[[0, -1]], rng)[0] for _ in range(20)]
    limits, errors = np.array([(row["FLUX_90"], row["FLUX_90_ERR"]) for row in rows]).T
    assert errors.mean() == pytest.approx(limits.std(), rel=3.5 / np.sqrt(2 * len(rows)))


def test_a_limit_outside_the_injected_fluxes_is_not_made_up():
    rng = np.random.default_rng(1)
    for half in (1.0, 1e4):
        limits = flux_limits(experiment(rng, 200, half), EDGES, rng)
        assert np.isnan([limits["FLUX_50"], limits["FLUX_90_ERR"]]).all()


def test_fractions_have_wilson_intervals_and_bins_that_add_up():
    table = recovered_fractions(experiment(np.random.default_rng(2), 800), EDGES)
    assert table["N_INJECTED"][table["BIN"] == 0].sum() == table["N_INJECTED"][table["BIN"] > 0].sum() == 800
    for row in table[::5]:
        interval = stats.binomtest(row["N_RECOVERED"], row["N_INJECTED"]).proportion_ci(0.68269, "wilson")
        assert (row["FRACTION_LO"], row["FRACTION_HI"]) == pytest.approx(tuple(interval), abs=1e-4)


def test_half_are_recovered_where_the_snr_meets_the_real_threshold():
    cube = simulate((500, 50, 50), 0, emitters=14, min_snr=5, sky_lines=False, edges=False).cube.in_memory()
    params = CompletenessParameters(count=160, wavelength_bins=1, flux_levels=8)
    result = measure_completeness(cube, params=params)
    assert result.threshold == pytest.approx(run_recipe(cube, load_recipe()).header["THREMPBH"])
    line = {"X_PIX": 25, "Y_PIX": 25, "Z_PIX": 250, "FWHM": 5, "FLUX": result.limits["FLUX_50"][0]}
    # The search over places and templates gains a few per cent, and the continuum fit loses a few.
    assert truth_table(cube, Table([line]))["SNR"][0] == pytest.approx(result.threshold, rel=0.15)
    whole = result.fractions[result.fractions["BIN"] == 0]
    assert whole["FRACTION"][0] < 0.25
    assert whole["FRACTION"][-1] > 0.9
    assert "point sources" in result.notes[0]

    with_halos = measure_completeness(cube, params=params.model_copy(update={"halo": 0.65}))
    assert not any("point sources" in note for note in with_halos.notes)
    line |= {"FLUX": with_halos.limits["FLUX_50"][0], "HALO": 0.65, "HALO_SIZE": 1.678 * 0.6}
    assert truth_table(cube, Table([line]))["SNR"][0] == pytest.approx(result.threshold, rel=0.15)
    assert with_halos.limits["FLUX_50"][0] > 1.4 * result.limits["FLUX_50"][0]


def test_the_command_writes_tables_and_a_figure_and_explains_an_empty_run(cli, tmp_path):
    cube, folder = tmp_path / r"$\bad{$ é.fits", tmp_path / "out"
    simulate((300, 40, 40), 1, emitters=0).write(cube)
    arguments = ("completeness", cube, "-o", folder, "--count", 30, "--alpha", 0.05)
    outcome = cli(*arguments)
    assert outcome.status == 0
    assert "keeps no line" in outcome.err
    with fits.open(folder / "completeness.fits", checksum=True) as hdus:
        hdus.verify("exception")
        assert [hdu.name for hdu in hdus[1:4]] == ["COMPLETENESS", "LIMITS", "INJECTED"]
        assert hdus[0].header["NINJECT"] == len(hdus["INJECTED"].data) == 30
    assert Table.read(folder / "completeness.fits", "LIMITS")["FLUX_50"].unit == "1e-20 erg / (s cm2)"
    assert (folder / "completeness.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in cli(*arguments).err


@pytest.mark.parametrize("options", [("--alpha", 0.3), ("--per", "source")])
def test_a_saved_run_gives_what_repeating_it_gives(cli, small_cube, tmp_path, options):
    assert cli("detect", small_cube, "-o", tmp_path / "run", "--no-report", *options).status == 0
    for name, how in (("repeated", options), ("saved", ("--result", tmp_path / "run"))):
        assert cli("completeness", small_cube, "-o", tmp_path / name, "--count", 14, *how).status == 0
    repeated, saved = (tmp_path / name / "completeness.fits" for name in ("repeated", "saved"))
    assert 0 < fits.getdata(saved, "INJECTED")["RECOVERED"].mean() < 1
    with fits.open(saved) as hdus:  # only a saved run has a catalogue, whose sources get a table
        listed = len(hdus.pop("SOURCES").data)
        hdus.writeto(saved := tmp_path / "rest.fits", checksum=True)
    assert listed == len(fits.getdata(tmp_path / "run/catalogue.fits", "SOURCES"))
    difference = fits.FITSDiff(repeated, saved, ignore_keywords=["CHECKSUM", "DATASUM", "DATE", "COMMAND"])
    assert difference.identical, difference.report()


def test_a_saved_run_is_refused_for_another_cube_or_recipe(cli, small_cube, small_run, tmp_path):
    simulate((60, 12, 12)).write(other := tmp_path / "other.fits")
    arguments = ("-o", tmp_path / "out", "--result", small_run)
    assert "differs from the one that was searched" in cli("completeness", other, *arguments).err
    assert "--result gives the recipe" in cli("completeness", small_cube, *arguments, "--alpha", 0.01).err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("recipe", "params", "message"),
    [("processed", {}, "cube of scores"), ("default", {"flux_range": (5, 1)}, "flux range")],
)
def test_what_cannot_be_measured_is_refused(recipe, params, message):
    with pytest.raises(InputError, match=message):
        measure_completeness("never read.fits", recipe, CompletenessParameters(**params))

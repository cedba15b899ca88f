"""What `extract` says of places whose truth is known."""

import numpy as np
import pytest
from astropy.table import Table, vstack
from scipy import stats

from muse_empbh.cube import from_arrays
from muse_empbh.extract import extract
from muse_empbh.extract._stack import statistics
from muse_empbh.pipeline import load_recipe, run_recipe
from muse_empbh.simulate import inject, match, simulate, truth_table
from muse_empbh.stages.rest_lines import air_to_vacuum

pytestmark = pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")

SHAPE, OIII = (400, 120, 120), 5008.24


def grid(step, rng, margin=8):
    y, x = (axis.ravel() for axis in np.mgrid[margin : 120 - margin : step, margin : 120 - margin : step])
    return Table({"X_PIX": x + rng.uniform(-1, 1, x.size), "Y_PIX": y + rng.uniform(-1, 1, x.size)})


def with_lines(cube, places, rng, rest=OIII, **shape):
    """The lines at these places, with the redshifts that make them the line ``rest``."""
    lines = Table(places)
    lines["LBDA_OBS"], lines["FWHM"] = rng.uniform(cube.wavelength[60], cube.wavelength[-60], len(lines)), 4.0
    lines.update(shape and {name: np.broadcast_to(value, len(lines)) for name, value in shape.items()})
    lines = truth_table(cube, lines)
    lines["Z"] = air_to_vacuum(lines["LBDA_OBS"]) / rest - 1
    return lines


def fluxes_of(found, name):
    fluxes = found.fluxes[found.fluxes["LINE"] == name]
    assert fluxes["TARGET"].tolist() == list(range(1, len(found.targets) + 1))
    return fluxes["FLUX"].value, fluxes["FLUX_ERR"].value


@pytest.fixture(scope="module")
def noise():
    return simulate(SHAPE, 11, emitters=0, first_wavelength=6500).cube.in_memory()


@pytest.fixture(scope="module")
def faint(noise):
    """144 lines, of which every fourth is bright and the others are too faint for a blind search."""
    rng = np.random.default_rng(1)
    lines = with_lines(noise, grid(9, rng), rng, SNR=np.resize([12, 3, 3, 1.5], 144))
    return lines, run_recipe(inject(noise, lines).in_memory(), load_recipe())


def test_empty_places_have_uniform_pvalues_and_fluxes_and_spectra_of_the_stated_noise(noise):
    rng = np.random.default_rng(2)
    places = with_lines(noise, grid(5, rng), rng, SNR=1)["X_PIX", "Y_PIX", "Z"]
    places["Z"][::2] = np.nan
    found = extract(noise, places)
    for kind in (found.targets[::2], found.targets[1::2]):
        assert stats.kstest(kind["PVALUE"], "uniform", alternative="greater").pvalue > 0.002
    assert np.mean(found.targets["PVALUE"][1::2] < 0.5) > 0.35

    fluxes = found.fluxes[found.fluxes["LINE"] == "OIII5007"]
    pulls = fluxes["FLUX"].value / fluxes["FLUX_ERR"].value
    assert abs(pulls.mean()) < 3 / np.sqrt(len(pulls))
    assert pulls.std() == pytest.approx(1, abs=3 / np.sqrt(2 * len(pulls)))
    np.testing.assert_allclose(fluxes["FLUX_LIMIT"][pulls < 0], 3 * fluxes["FLUX_ERR"][pulls < 0])
    # The noise of neighbouring spaxels is correlated, which would make this 1.25 if it were ignored.
    pulls = found.spectra.flux / np.sqrt(found.spectra.variance)
    assert pulls.std() == pytest.approx(1, abs=0.03)
    sums = pulls.reshape(len(pulls), -1, 20).sum(axis=2)
    assert sums.var() / 20 == pytest.approx(found.header["SUMVAR"], rel=0.1)


def test_a_known_redshift_finds_more_than_the_blind_search_and_faint_fluxes_are_unbiased(faint):
    lines, result = faint
    found = result.extract(lines["X_PIX", "Y_PIX", "Z"])
    assert found.targets["DETECTED"].sum() > 2 * match(result.lines, lines).n_true
    flux, error = fluxes_of(found, "OIII5007")
    for snr in (12, 3, 1.5):
        own = np.isclose(lines["SNR"], snr, rtol=0.05)
        assert abs(np.sum(flux[own] - lines["FLUX"][own].value)) < 3 * np.linalg.norm(error[own])
    bright = found.targets[::4]
    assert set(bright["PROFILE"]) == {"line"}
    np.testing.assert_allclose(bright["Z_BEST"], lines["Z"][::4], atol=2e-4)
    sources = result.sources[bright["SOURCE_ID"] - 1]
    assert np.hypot(sources["X_PIX"] - bright["X_PIX"], sources["Y_PIX"] - bright["Y_PIX"]).max() < 2


def test_an_offset_catalogue_is_moved_back_and_its_empty_rows_stay_undetected(faint):
    lines, result = faint
    empty = lines["X_PIX", "Y_PIX", "Z"]
    empty["X_PIX"], empty["Y_PIX"] = empty["X_PIX"] + 4.5, empty["Y_PIX"] + 4.5
    empty["Z"] = np.where(np.arange(len(empty)) % 2, empty["Z"][::-1], np.nan)
    table = vstack([lines["X_PIX", "Y_PIX", "Z"][::4], empty])
    table["X_PIX"] += 1
    found = result.extract(table, 0.1)
    assert (found.header["OFFSETX"], found.header["OFFSETY"]) == pytest.approx((-0.2, 0), abs=0.05)
    assert found.targets["DETECTED"][:36].all()
    assert found.targets["DETECTED"][36:].sum() <= stats.poisson.ppf(0.999, 0.1 * 40)


def test_the_stack_recovers_the_mean_flux_of_lines_that_are_too_faint_to_see(faint):
    lines, result = faint
    lines = lines[lines["SNR"] < 4]
    found, true = result.extract(lines["X_PIX", "Y_PIX", "Z"], stack=True), lines["FLUX"].value.mean()
    [row] = found.stack_fluxes[found.stack_fluxes["LINE"] == "OIII5007"]
    assert (row["N"], row["MEAN_ERR"] < 0.1 * true) == (len(lines), True)
    assert row["MEAN"] == pytest.approx(true, abs=3 * row["MEAN_ERR"])
    near = np.abs(found.stack["LBDA_REST"] - OIII) < 4
    summed = np.sum((found.stack["MEAN"].value * np.gradient(found.stack["LBDA_REST"]))[near])
    assert summed == pytest.approx(true, abs=4 * row["MEAN_ERR"])


@pytest.mark.parametrize("count", [15, 40])
def test_the_errors_of_a_stack_are_those_of_a_drawn_bootstrap(count):
    rng = np.random.default_rng(count)
    values = rng.lognormal(size=count)
    resamples = rng.choice(values, (20_000, count))
    n, mean, mean_error, median, median_error = statistics(np.r_[values, np.nan][None])[:, 0]
    assert (n, mean, median) == (count, pytest.approx(values.mean()), pytest.approx(np.median(values)))
    assert mean_error == pytest.approx(resamples.mean(axis=1).std(), rel=0.03)
    assert median_error == pytest.approx(np.median(resamples, axis=1).std(), rel=0.1)


@pytest.mark.parametrize("halo", [0, 0.7])
def test_faint_lyman_alpha_gets_the_halo_that_its_stack_shows(noise, halo):
    rng = np.random.default_rng(3)
    lines = with_lines(noise, grid(9, rng), rng, 1215.67, SNR=3.5, HALO=halo, HALO_SIZE=0.9)
    found = extract(inject(noise, lines).in_memory(), lines["X_PIX", "Y_PIX", "Z"])
    assert fluxes_of(found, "LYALPHA")[0].sum() == pytest.approx(lines["FLUX"].sum(), rel=0.2)
    assert (found.header["LYAHALO"] > 1.5) == bool(halo)


def test_a_bright_neighbour_at_the_same_redshift_is_subtracted(noise):
    rng = np.random.default_rng(4)
    bright = with_lines(noise, grid(24, rng, 14), rng, SNR=40, SIZE=0.15)
    beside = bright["X_PIX", "Y_PIX", "LBDA_OBS", "FWHM", "Z"]
    beside["X_PIX"], beside["FLUX"] = beside["X_PIX"] + 5, bright["FLUX"] / 5 * (np.arange(len(bright)) % 2)
    cube = inject(inject(noise, bright), beside[1::2]).in_memory()
    found = extract(cube, vstack([each["X_PIX", "Y_PIX", "Z"] for each in (bright, beside)]), 0.01)
    flux, error = (values[len(bright) :] for values in fluxes_of(found, "OIII5007"))
    pulls = (flux - beside["FLUX"].value) / error
    # Without deblending, each would be off by about 6 σ.
    assert max(abs(pulls[::2].mean()), abs(pulls[1::2].mean())) < 3 / np.sqrt(len(pulls) / 2)
    assert not found.targets["DETECTED"][len(bright) :: 2].any()
    assert found.targets["BLENDED"][len(bright) :].all()


def with_point_source(spectrum, rng):
    flux, (y, x) = rng.standard_normal((600, 60, 60)).astype(np.float32), np.mgrid[:60, :60]
    fwhm = from_arrays(flux, 1.0, fsf=0.7).fsf.fwhm[0, :, None, None] / 0.2
    steep = 4 * (2 ** (1 / 2.8) - 1) / fwhm**2
    star = 1.8 * steep / np.pi * (1 + steep * ((x - 30) ** 2 + (y - 30) ** 2)) ** -2.8
    return from_arrays(flux + spectrum[:, None, None] * star, 1.0, fsf=0.7)


def test_a_neighbour_that_has_a_line_and_a_continuum_is_subtracted_once():
    line = 1000 * np.exp(-0.5 * ((np.arange(600) - 300) / 1.5) ** 2)
    cube = with_point_source(100 + line, np.random.default_rng(6))
    found = extract(cube, Table({"X_PIX": [30, 34.5], "Y_PIX": [30, 30]}))
    assert found.targets["PROFILE"].tolist() == ["line", "point"]
    assert abs(found.spectra.flux[1, 296:305].sum()) < 0.05 * line.sum()
    assert abs(found.spectra.flux[1].mean()) < 0.05 * 100


def test_a_star_that_is_not_in_the_table_is_taken_out_of_a_spectrum_and_is_no_detection():
    rng = np.random.default_rng(5)
    features = 1 - 0.3 * np.convolve(rng.uniform(size=600) < 0.05, [0.3, 0.8, 1, 0.8, 0.3], "same")
    cube = with_point_source(1000 * features, rng)
    beside = extract(cube, Table({"X_PIX": [34.5], "Y_PIX": [30]}))
    # A quarter of the star's light would be there without deblending.
    assert abs(beside.spectra.flux.mean()) < 20

    redshifts = np.r_[np.nan, rng.uniform(0.28, 0.46, 40)]
    on_it = extract(cube, Table({"X_PIX": np.full(41, 30), "Y_PIX": np.full(41, 30), "Z": redshifts}))
    assert on_it.spectra.flux[0].mean() == pytest.approx(1000 * features.mean(), rel=0.03)
    assert (set(on_it.targets["PROFILE"]), on_it.header["NDETECT"]) == ({"continuum"}, 0)


def test_a_photometric_redshift_weighs_the_identifications_of_a_lone_line(faint):
    lines, result = faint
    table, vacuum = lines["X_PIX", "Y_PIX"][::4], air_to_vacuum(lines["LBDA_OBS"][::4])
    chosen = []
    for rest in (1215.67, np.nan, 3728.48):
        table["zphot"] = vacuum / rest - 1 + 0.03
        targets = result.extract(table).targets
        assert targets["DETECTED"].all()
        assert not targets["Z_KNOWN"].any()
        chosen.append(targets["Z_PROB"] * (targets["Z_LINE"] == "LYALPHA"))
    assert np.all(chosen[0] > chosen[1])
    assert np.all(chosen[1] > chosen[2])

"""The model of a source: its parts against scipy and finite differences, and the whole against a truth."""

import numpy as np
import pytest
from scipy import optimize

from muse_empbh.cube import from_arrays
from muse_empbh.pipeline import load_recipe, run_recipe
from muse_empbh.stages._model import line_profile
from muse_empbh.stages._model.least_squares import Prior, fit_many
from muse_empbh.stages._model.line_shapes import HALF, MARGIN, SHIFTS, fit_shapes
from muse_empbh.stages._model.posterior import Model
from muse_empbh.stages._model.priors import Axis, load_types
from muse_empbh.stages._model.profile import Profiles

STEPS = np.arange(-30, 31, dtype=np.float32)


def spectra(values, _=None):
    steps = np.tile(STEPS, (len(values), 1))
    return line_profile.evaluate(values, steps, steps / 30, line_profile.PARAMETERS)


def images(values):
    count = len(values)
    return Profiles(33, np.full(count, 3.5), np.full(count, 2.8)).evaluate(values, np.arange(count))


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (spectra, [50, 2, 1, 0.3, 0.9, 0.3, 0.25, -7.4]),
        (images, [50, 30, 0.1, 0.3, -0.6, 0.4, 0.2, -0.3, 1.1]),
        (images, [50, 30, 0.1, 0.3, -0.6, -0.2, 0, 0, 1.1]),
    ],
    ids=["a line", "a disc", "a core narrower than the FSF"],
)
def test_the_derivatives_are_those_of_finite_differences(model, values):
    values, step = np.array([values], float), 0.01
    moved = step * np.eye(values.shape[1])
    expected = (model(values + moved)[0] - model(values - moved)[0]) / (2 * step)
    for found, wanted in zip(model(values)[1][0], expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=0.005 * np.abs(wanted).max() + 1e-5)


def test_fits_side_by_side_agree_with_scipys_one_at_a_time():
    rng, mean = np.random.default_rng(0), np.array([40, 0, 0, 0, 0.8, 0, 0, 0], float)
    spread = np.array([1e3, 1e2, 1e2, 3, 0.7, 0.3])
    truth = mean + np.pad(rng.normal(0, [5, 1, 1, 1, 0.2, 0.2], (20, 6)), [(0, 0), (0, 2)])
    data = spectra(truth)[0] + rng.normal(0, 0.5, (20, len(STEPS))).astype(np.float32)
    prior = Prior.about(np.tile(mean, (20, 1)))
    prior.spread[:, :6] = spread
    found = fit_many(spectra, data, np.full_like(data, 4), prior)

    def residuals(values, own):
        flux, level, slope, centre, log_sigma, skew = values
        sigma = np.exp(log_sigma)
        shape = np.exp(-0.5 * ((STEPS - centre) / (sigma * (1 + skew * np.sign(STEPS - centre)))) ** 2)
        model = flux * shape / (np.sqrt(2 * np.pi) * sigma) + level + slope * STEPS / 30
        return np.r_[2 * (model - own), (values - mean[:6]) / spread]

    for own, values, errors in zip(data, found.values, found.errors, strict=True):
        best = optimize.least_squares(residuals, mean[:6], args=(own,))
        expected = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
        assert (np.abs(values[:6] - best.x) < 0.2 * expected).all()
        np.testing.assert_allclose(errors[:6], expected, rtol=0.1)


def test_the_fit_of_each_shape_is_a_weighted_least_squares_fit():
    cube = from_arrays(np.zeros((400, 2, 2), np.float32), 1.0, fsf=0.7)
    shapes, rng = Model.of(Axis.of(cube), load_types(None)).shapes, np.random.default_rng(0)
    flux, weight = rng.normal(1, 1, 2 * MARGIN + 1), rng.uniform(0.5, 2, 2 * MARGIN + 1)
    snr, error = fit_shapes(shapes, np.float32([flux * weight]), np.float32([weight]), np.array([200]))
    for offset, shape in ((0, 0), (11, 7), (21, 40)):
        window = np.arange(-HALF, HALF + 1) + MARGIN - SHIFTS + offset // 2
        root = np.sqrt(weight[window])
        design = shapes.profiles[shapes.range_of[200], offset % 2, :, shape] * root
        [fitted], *_ = np.linalg.lstsq(design[:, None], flux[window] * root)
        assert snr[0, offset, shape] * error[0, offset, shape] == pytest.approx(fitted, rel=1e-4)
        assert error[0, offset, shape] == pytest.approx(1 / np.linalg.norm(design), rel=1e-4)


WAVELENGTH = 4750 + 1.25 * np.arange(3681)
# At rest, in air.
DISC = {3726.0: 17, 3728.8: 23, 4861.3: 9, 4958.9: 8, 5006.8: 24}
ADRIFT = DISC | {3868.8 * (1 + 250 / 299_792): 12}
QUASAR = {1215.3: 80, 1239.8: 15, 1399.4: 9, 1548.6: 35, 1908.1: 20}


def with_lines(equivalent_widths, z, speed):
    """A continuum of 1, with Gaussian lines whose FWHM is ``speed`` in km/s."""
    spectrum = np.ones(len(WAVELENGTH))
    for rest, width in equivalent_widths.items():
        sigma = rest * (1 + z) * speed / 299_792 / 2.355
        shape = np.exp(-0.5 * ((WAVELENGTH - rest * (1 + z)) / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma)
        spectrum += width * (1 + z) * shape
    return spectrum[:, None, None]


@pytest.fixture(scope="module")
def cube(scene):
    field = scene((len(WAVELENGTH), 48, 48), seed=2)

    fwhm = from_arrays(field.flux, 1.0, wavelength=WAVELENGTH, fsf=0.7).fsf.fwhm[0, :, None, None] / 0.2

    def point(y, x):
        image = field.image(y, x, fwhm)
        return image / image.sum(axis=(1, 2), keepdims=True)

    field.flux += 20 * with_lines(DISC, 0.6, 170) * point(12, 12)
    field.flux += 30 * with_lines(QUASAR, 3.1, 4500) * point(35, 35)
    field.flux += 20 * with_lines(ADRIFT, 0.5, 130) * point(35, 12)
    field.flux += 6 * (with_lines({1215.3: 10}, 4.0, 260) - 1) * point(12, 35)
    return from_arrays(field.flux, field.variance, wavelength=WAVELENGTH, fsf=0.7)


@pytest.fixture(scope="module")
def result(cube):
    return run_recipe(cube, load_recipe(set={"measure.balmer_absorption": 0}))


def at(result, y, x):
    """The sources at a place, and the expected lines of the strongest, by name."""
    sources = result.sources[np.hypot(result.sources["X_PIX"] - x, result.sources["Y_PIX"] - y) < 3]
    return sources, {
        row["LINE"]: row for row in result.expected or [] if row["SOURCE_ID"] == sources["ID"][0]
    }


def test_a_quasar_is_one_broad_source_with_its_redshift(result):
    [source], _ = at(result, 35, 35)
    assert source["BROAD"]
    assert abs(source["Z_BEST"] - 3.1) < 3 * source["Z_BEST_ERR"] < 0.025
    assert result.sources["BROAD"].sum() == 1


def test_lines_on_a_continuum_have_its_level_and_their_equivalent_widths(result):
    _, lines = at(result, 12, 12)
    for name, width in (("OII3727", 40), ("HBETA", 9), ("OIII5007", 24)):
        line = lines[name]
        assert abs(line["CONTINUUM"] - 20) < 3 * line["CONTINUUM_ERR"] < 6
        assert abs(line["EW"] - width) < 3 * line["EW_ERR"] < 0.3 * width
        assert line["DETECTED"]
        assert np.isnan(line["EW_LIMIT"])
    assert not lines["HGAMMA"]["DETECTED"]
    assert abs(lines["HGAMMA"]["EW"]) < 3 * lines["HGAMMA"]["EW_ERR"]


def test_a_line_without_a_continuum_has_a_lower_limit_on_its_equivalent_width(result):
    sources, lines = at(result, 12, 35)
    line, stretch = lines[sources["Z_LINE"][0]], 1 + sources["Z_BEST"][0]
    assert np.isnan(line["EW"])
    assert abs(line["CONTINUUM"]) < 3 * line["CONTINUUM_ERR"]
    assert 0 < line["EW_LIMIT"] <= 1.001 * line["FLUX"] / (3 * line["CONTINUUM_ERR"] * stretch)


def test_the_stated_absorption_is_added_to_balmer_lines_alone(cube, result):
    _, plain = at(result, 12, 12)
    _, lines = at(run_recipe(cube, load_recipe(set={"measure.balmer_absorption": 2})), 12, 12)
    assert lines["HBETA"]["EW"] - plain["HBETA"]["EW"] == pytest.approx(2, abs=0.01)
    assert lines["HBETA"]["FLUX"] - lines["HBETA"]["FLUX_ABS"] == pytest.approx(plain["HBETA"]["FLUX"])
    assert lines["OIII5007"]["FLUX"] == plain["OIII5007"]["FLUX"]


def test_a_doubtful_balmer_line_gets_only_its_share_of_the_absorption(scene):
    field = scene((len(WAVELENGTH), 32, 32), seed=4)
    image = field.image(16, 16, 3.5)
    field.flux += 20 * with_lines({6562.8: 20, 6583.4: 4, 6716.4: 2}, 0.1, 120) * image / image.sum()
    found = run_recipe(from_arrays(field.flux, field.variance, wavelength=WAVELENGTH, fsf=0.7), load_recipe())
    [source], lines = at(found, 16, 16)
    assert source["Z_PROB"] < 0.9
    # The default absorption is 1 Å at rest, which is 1.1 Å as observed.
    assert lines["HALPHA"]["FLUX_ABS"] == pytest.approx(source["Z_PROB"] * 1.1 * 20, rel=0.2)


def test_a_line_at_another_velocity_keeps_its_flux_and_does_not_drag_the_redshift(result):
    [source], lines = at(result, 35, 12)
    line = lines["NEIII3869"]
    assert abs(line["EW"] - 12) < 3 * line["EW_ERR"] < 5
    assert abs(line["LBDA_FIT"] - 1.5 * 3868.8 * (1 + 250 / 299_792)) < 3 * line["LBDA_ERR"] < 1
    assert abs(source["Z"] - 0.5) < 3 * source["Z_ERR"] < 1.5 * 30 / 299_792


@pytest.mark.parametrize("recipe", ["default", "extended"])
def test_a_lone_line_has_a_posterior_and_an_error_under_either_recipe(scene, recipe):
    field = scene((1200, 60, 60), seed=3)
    field.add_line(1062, 30, 30, 25, fwhm=12, sigma=2.5)
    cube = from_arrays(field.flux, field.variance, wavelength=WAVELENGTH[:1200], fsf=0.7)
    source = run_recipe(cube, load_recipe(recipe)).sources[0]
    assert (source["Z_LINE"], source["Z_STATUS"]) == ("LYALPHA", "lone")
    assert 0.001 < source["Z_PROB_2"] < source["Z_PROB"] < 0.999
    assert abs(source["Z_BEST"] - (WAVELENGTH[1062] / 1215.33 - 1)) < 3 * source["Z_BEST_ERR"] < 0.003

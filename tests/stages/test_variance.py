import numpy as np
import pytest

from muse_empbh.stages.correct import VarianceParameters, model_variance
from muse_empbh.stages.correct.variance import stage as module

SHAPE = (400, 30, 30)


@pytest.fixture
def field(scene):
    """Its true variance has sky lines and a shallow edge."""
    field = scene(SHAPE)
    field.add_sky_lines([100, 250])
    field.flux[:, :, :5] *= 2
    field.variance[:, :, :5] *= 4
    return field


def modelled(field, **params):
    cube = field.cube()
    model = model_variance(cube, VarianceParameters(**params))
    return model.summary["trust"], 1 / model.apply(cube).read()[1]


def test_an_exact_stat_is_left_alone_however_much_it_varies(field):
    factor = field.rng.uniform(0.5, 2, SHAPE)
    field.flux *= np.sqrt(factor)
    field.variance *= factor
    trust, variance = modelled(field)
    assert trust == 1
    np.testing.assert_allclose(variance, field.variance, rtol=1e-6)


@pytest.mark.parametrize("freedom", [1, 2, 11])
def test_the_scatter_of_exposures_is_replaced_by_the_true_variance(field, freedom):
    true = field.variance.copy()
    field.variance *= np.maximum(field.rng.chisquare(freedom, SHAPE) / freedom, 1e-7)
    trust, variance = modelled(field)
    assert trust < 0.05
    # The mean of 133 channels scatters by √(2 / 133 / freedom), and a channel's median by less.
    error = np.sqrt(2 / 133 / freedom)
    low, middle, high = np.quantile(variance / true, [0.025, 0.5, 0.975])
    assert middle == pytest.approx(1, abs=0.04)
    assert 1 - 3 * error < low < high < 1 + 4 * error
    assert np.quantile(modelled(field, smooth=False)[1] / true, 0.975) > 1.8


def test_a_stat_that_is_half_true_is_half_trusted(field):
    true, false = field.rng.uniform(-0.45, 0.45, (2, *SHAPE))
    field.flux *= np.sqrt(1 + true)
    field.variance *= 1 + true + false
    assert modelled(field)[0] == pytest.approx(0.5, abs=0.08)  # three standard errors


def test_a_stat_from_few_counts_is_not_trusted_for_following_the_noise(scene):
    field = scene(SHAPE)
    counts = field.rng.poisson(25, SHAPE).astype(float)
    field.flux, field.variance = counts - 25, counts
    trust, variance = modelled(field)
    assert trust < 0.15
    assert np.mean(field.flux / variance) * 25 == pytest.approx(0, abs=0.15)  # it is -1 by the stated weights


def test_variances_that_are_far_too_low_are_mended_singly_or_in_clusters(field):
    true = field.variance.copy()
    field.variance.flat[field.rng.integers(0, true.size, 100)] *= 1e-4
    field.variance[98:103, 10:14, 10:14] *= 0.01
    np.testing.assert_allclose(modelled(field)[1], true, rtol=0.3)
    assert (modelled(field, lowest=0, smooth=False)[1] / true).min() < 0.001


def test_the_high_variance_of_a_cosmic_ray_in_one_exposure_is_kept(field):
    field.variance *= field.rng.chisquare(3, SHAPE) / 3
    field.flux[200, 15, 15], field.variance[200, 15, 15] = 30, 900
    assert modelled(field)[1][200, 15, 15] == pytest.approx(900)


@pytest.mark.parametrize("trust", [0, 0.4, 1])
def test_the_kernel_equals_numpy(trust):
    rng = np.random.default_rng(0)
    weight = np.float32(np.exp(rng.normal(0, 1.5, (4, 5, 37))) * (rng.uniform(size=(4, 5, 37)) > 0.1))
    typical, level = np.float32([1, 2, np.nan, 0.5]), rng.uniform(0.5, 2, 185).astype(np.float32)
    ceiling = rng.uniform(2, 5, 185).astype(np.float32)
    stated, model = 1 / np.where(weight > 0, weight, np.nan).reshape(4, -1), typical[:, None] * level
    expected = np.where(stated < ceiling * model, model + trust * (stated - model), stated)
    expected = np.where(expected < 0.2 * model, model, expected)
    spans = np.array([[0, 37], [37, 185]])
    module._reweigh(weight.reshape(4, -1), spans, typical, level, ceiling, np.float32(trust), np.float32(0.2))
    np.testing.assert_allclose(weight.reshape(4, -1), np.nan_to_num(1 / expected), rtol=1e-4)

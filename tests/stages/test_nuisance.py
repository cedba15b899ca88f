import numpy as np
import pytest

from muse_empbh.resources import Resources
from muse_empbh.stages.correct import estimate_continuum, measure_noise, model_nuisance
from muse_empbh.stages.correct.nuisance.cells import sum_cells
from muse_empbh.stages.correct.nuisance.patterns import learn_spectra

SHAPE = (600, 48, 48)
SKY_LINES = range(20, 600, 25)


def cleaned(field):
    cube, sky = field.cube(), field.whole_field()
    nuisance = model_nuisance(cube, sky, measure_noise(cube, sky))
    return nuisance.summary, *nuisance.apply(cube).read()


def striped(scene):
    field = scene(SHAPE)
    sky = field.add_sky_lines(SKY_LINES)
    stripes = 3 * sky * field.rng.standard_normal((12, 1)).repeat(4, axis=0)
    field.flux += stripes
    return field, stripes * np.ones(SHAPE)


def share(flux, of):
    return (flux * of).sum() / (of**2).sum()


def test_cell_sums_equal_numpy():
    rng = np.random.default_rng(0)
    flux, weight = rng.uniform(size=(2, 3, 10, 7)).astype(np.float32)
    weight[weight < 0.2] = 0
    sums = np.zeros((3, 3, 6), np.float32)
    sum_cells(flux, weight, sums)
    for k, values in enumerate((flux * np.sqrt(weight), np.sqrt(weight), weight > 0)):
        cells = np.pad(values, ((0, 0), (0, 2), (0, 1))).reshape(3, 3, 4, 2, 4).sum(axis=(2, 4))
        np.testing.assert_allclose(sums[:, k], cells.reshape(3, 6), rtol=1e-5)


def test_pure_noise_is_left_nearly_alone(scene):
    field = scene(SHAPE, correlated=True)
    field.add_sky_lines(SKY_LINES)
    summary, flux, _ = cleaned(field)
    assert summary["components"] == 0
    assert np.std((flux - field.flux) / np.sqrt(field.variance)) < 0.03


def test_sky_stripes_are_removed(scene):
    field, stripes = striped(scene)
    summary, flux, _ = cleaned(field)
    assert summary["components"] == 1
    assert abs(share(flux, stripes)) < 0.03


def test_what_the_stripes_did_to_the_continuum_fit_is_removed_too(scene):
    field, stripes = striped(scene)
    cube = field.cube()
    field.flux = estimate_continuum(cube).apply(cube).read()[0]
    between, pattern = field.variance[:, 0, 0] < 1.001, stripes[SKY_LINES[0]]
    before, after = (share(flux[between].mean(axis=0), pattern) for flux in (field.flux, cleaned(field)[1]))
    assert before < -0.01
    assert abs(after) < abs(before) / 5


@pytest.mark.parametrize(("snr", "fwhm"), [(8, 3.5), (3000, 3.5), (400, 20)])
def test_a_line_on_a_sky_line_survives_and_leaves_no_ghost(scene, snr, fwhm):
    field, _ = striped(scene)
    _, before, _ = cleaned(field)
    line = field.add_line(295, 22, 25, snr, fwhm)
    _, after, weight = cleaned(field)
    assert share(after - before, line) > 0.85
    # What it adds at other wavelengths, in units of the noise of a point source's filter.
    kernel = field.image(22, 25)
    ghost = ((after - before) * np.sqrt(weight) * kernel).sum(axis=(1, 2)) / np.linalg.norm(kernel)
    assert np.abs(np.delete(ghost, slice(285, 306))).max() < 1


def sky_cells(rng):
    """Unit noise in 600 channels and 400 cells, and a spectrum of 24 sky lines with a norm of one."""
    return rng.standard_normal((600, 400)), np.isin(np.arange(600), SKY_LINES) / np.sqrt(len(SKY_LINES))


def learnt_share(cells, spectrum):
    spectra = learn_spectra(cells.astype(np.float32), np.arange(400), np.arange(600), 20, Resources(1))
    return np.sum((spectra @ spectrum) ** 2)


@pytest.mark.parametrize("brightness", [30, 40, 60, 90])
def test_a_galaxys_lines_do_not_slip_into_a_spectrum_of_the_sky(brightness):
    cells, sky = sky_cells(rng := np.random.default_rng(0))
    galaxy = np.isin(np.arange(600), [100, 101, 300, 301, 350, 351, 500, 501]) / np.sqrt(8)
    pattern = np.r_[np.full(40, 10), 4 * rng.standard_normal(360)]  # the galaxy lies on a stripe
    cells += np.outer(sky, pattern) + np.outer(galaxy, np.arange(400) < 15) * brightness
    assert learnt_share(cells, sky) > 0.8
    assert learnt_share(cells, galaxy) < 0.05


def test_a_nebula_that_fills_the_field_is_not_learnt_as_a_pattern_of_weak_sky_lines(scene):
    field = scene(SHAPE)
    sky = sum(field.profile(z, 1.0) for z in SKY_LINES)
    field.flux, field.variance = field.flux * (1 + sky / 2), field.variance * (1 + sky / 2) ** 2
    nebula = 12 * sum(map(field.profile, SKY_LINES[::2])) * field.image(24, 24, 20)
    field.flux += nebula
    assert share(cleaned(field)[1], nebula) > 0.9


def test_a_channels_offset_is_removed(scene):
    field = scene(SHAPE)
    field.flux[200] += 0.5
    assert cleaned(field)[1][200].mean() == pytest.approx(0, abs=0.06)  # 1/48 for the mean, thrice


@pytest.mark.parametrize("sign", [1, -1])
def test_spikes_are_silenced_and_a_bright_point_source_is_not(scene, sign):
    field = scene((200, 40, 40))
    line = field.add_line(100, 20, 20, sign * 1e4, fwhm=2.8)
    field.flux[50, 10, 10] += sign * 9
    field.flux[150, 0:2, 30:32] += sign * 300
    _, flux, weight = cleaned(field)
    assert weight[50, 10, 10] < 1e-5
    assert np.abs(flux[150]).max() < 5
    assert share(flux * weight, line) == pytest.approx(1, abs=0.01)


def test_a_spike_on_a_bright_line_does_not_eat_through_it(scene):
    field = scene((300, 40, 40))
    line = field.add_line(150, 20, 20, 3000, fwhm=12)
    field.flux[150, 20, 20] *= 50
    cube = field.cube()
    weight = (
        model_nuisance(cube, field.whole_field(), measure_noise(cube, field.whole_field()))
        .apply(cube)
        .read()[1]
    )
    assert np.sum(weight[150][line[150] > 5] < 1e-3) == 9

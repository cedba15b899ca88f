"""The names and shapes that other instruments and surveys give to the flux and its noise."""

import numpy as np
import pytest
from astropy.io import fits


@pytest.mark.parametrize(
    ("data", "noise", "power"),
    [
        ("018.DATA", "018.NOISE", 0.5),
        ("IFU.1.DATA", "IFU.1.NOISE", 0.5),
        ("cdfs_12-b.data", "cdfs_12-b.noise", 0.5),
        ("STD_STAR.DATA", "STD_STAR.NOISE", 0.5),
        ("BLUE_FLUX", "BLUE_IVAR", -1),
        ("SCI1", "VAR1", 1),
        ("FLUX", "SIG", 0.5),
        ("FLUX", "FLUX_ERR", 0.5),
        ("FLUX", "INV_VAR", -1),
        ("DATA_DCBGC", "EFF_STAT", 1),
        ("DATA(MFS)", "EFFVAR", 1),
    ],
)
def test_a_pair_is_read_with_no_option(field, data, noise, power):
    exposure = field.stat(np.ones_like(field.flux), "EXP")
    field.check(field.load(field.stat(field.variance**power, noise), field.data(name=data), exposure))


@pytest.mark.parametrize("name", ["IFU.{k}.{role}", "{role}"], ids=["by name", "by EXTVER"])
def test_each_flux_of_several_takes_its_own_noise_and_flags(field, name):
    hdus, flags = [], np.zeros((13, *field.flux.shape), np.uint8)
    for k in (1, 12, 2):
        flags[k, k, 5, 5] = 1
        arrays = {"DATA": field.flux * k, "NOISE": np.sqrt(field.variance) * k, "DQ": flags[k]}
        for role, values in arrays.items():
            version = k if name == "{role}" else None
            hdus.append(field.data(values, name.format(k=k, role=role), EXTVER=version))
    message = field.refusal(field.save(*hdus))
    assert ("load.data_extension" in message, "NOISE" in message) == (True, False)
    field.flux, field.variance = 12 * field.flux, 144 * field.variance
    field.check(field.load(*hdus, data_extension=4), flags[12])


def test_a_flux_never_takes_the_noise_of_another(field):
    other = field.data(name="002.DATA"), field.stat(np.sqrt(field.variance), "002.NOISE")
    cube = field.load(field.data(name="001.DATA"), field.data(name="003.DATA"), *other, data_extension=1)
    assert "estimated" in cube.notes[0]


def test_a_variance_file_with_several_pairs_gives_that_of_the_flux(field):
    noise = [field.stat(np.sqrt(field.variance) * k, f"00{k}.NOISE") for k in (2, 1)]
    field.check(field.load(field.data(name="001.DATA"), variance=str(field.save(*noise, name="noise.fits"))))


def test_the_noise_of_something_else_is_not_taken_unasked(field):
    assert "2 (SKY_VAR)" in field.refusal(field.save(field.data(), field.stat(name="SKY_VAR")))


@pytest.fixture
def spectrum(field):
    values = np.linspace(150, 350, 64, dtype=np.float32)
    field.variance = np.broadcast_to(values[:, None, None], field.flux.shape)
    return values


@pytest.mark.parametrize("shape", [(64,), (64, 1, 1), (1, 64)])
@pytest.mark.parametrize(("name", "power"), [("STAT", 1), ("EFF_STAT", 1), ("EFFVAR", 1), ("SIG", 0.5)])
def test_one_value_for_each_channel(field, spectrum, shape, name, power):
    field.check(field.load(field.data(), field.stat(spectrum.reshape(shape) ** power, name)))


def test_one_variance_for_each_channel_in_another_file(field, spectrum):
    bare = field.save(fits.PrimaryHDU(spectrum.astype("f8")), name="bare.fits")
    named = field.save(
        field.stat(field.wavelength, "WAVE"), field.stat(spectrum, "EFF_STAT"), name="eff.fits"
    )
    for path in (bare, named):
        field.check(field.load(field.data(), field.stat(2 * field.variance), variance=str(path)))


def test_the_variance_of_each_channel_follows_a_descending_axis_and_its_gaps(field, spectrum):
    stored = np.where(np.arange(64) == 9, 0, spectrum)
    field.cards |= {"CRVAL3": field.wavelength[-1], "CD3_3": -1.25}
    cube = field.load(field.data(field.flux[::-1]), field.stat(stored[::-1]))
    field.check(cube, (stored == 0)[:, None, None], notes=1)


def test_a_variance_for_each_voxel_comes_before_one_for_each_channel(field):
    field.check(field.load(field.data(), field.stat(np.full(64, 250.0)), field.stat(name="VAR")))


def test_a_spectrum_of_another_length_is_refused(field, spectrum):
    short, expected = field.stat(spectrum[1:]), "63 values long but the flux is 14×12×64"
    assert expected in field.refusal(field.save(field.data(), short))
    assert expected in field.refusal(variance=str(field.save(short, name="var.fits")))

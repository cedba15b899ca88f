"""One refusal names every option that a cube needs."""

import gzip
import re

import numpy as np
import pytest


def named_options(text):
    pairs = re.findall(r"--set load\.(\w+)=([\w-]+)", text)
    return {key: int(value) if value.isdigit() else value for key, value in pairs}


def all_together(message):
    return named_options(message.partition("All together")[2])


def test_extensions_kind_unit_and_flags_are_settled_at_once(field):
    field.cards |= {"CUNIT3": "nanos", "CRVAL3": 600.0, "CD3_3": 0.125}
    flags = field.stat(np.zeros((3, 3, 3), np.uint8), "DQ")
    hdus = field.stat(np.sqrt(field.variance), "ONE"), field.data(name="TWO"), flags
    options = all_together(field.refusal(field.save(*hdus)))
    assert options == {
        "data_extension": 2,
        "use_dq": "false",
        "variance_extension": 1,
        "wavelength_unit": "nm",
        "variance_kind": "sigma",
    }
    field.check(field.load(*hdus, **options))


def test_values_that_only_the_user_knows_are_left_open(field):
    field.cards["CRVAL3"] = None
    field.primary_cards["FSFMODE"] = 7
    message = field.refusal(field.save(field.data(), field.stat(name="ERR")), fwhm=30)
    assert all_together(message) == {
        "wavelength_start": "START",
        "wavelength_step": "STEP",
        "header_fsf": "false",
        "variance_kind": "variance",
    }
    assert "--fwhm ARCSEC" in message


def test_what_only_one_of_the_choices_needs_is_said_of_that_one(field):
    sound = field.data(name="A.DATA"), field.stat(np.sqrt(field.variance), "A.NOISE")
    message = field.refusal(field.save(*sound, field.data(name="B.DATA"), field.stat(name="B.NOISE")))
    assert message.endswith("With --set load.data_extension=3, add --set load.variance_kind=variance.")


def test_a_fault_that_no_option_mends_is_told_at_once(field):
    field.cards["CD3_1"] = 0.01
    message = field.refusal(field.save(field.data(name="A.DATA"), field.data(name="B.DATA")))
    assert re.search("load.data_extension.*across the field", message)
    assert "All together" not in message


def test_a_wrong_mask_does_not_hide_the_next_refusal(field):
    mask = field.save_image(np.zeros((5, 5)))
    message = field.refusal(field.save(field.data(), field.stat(name="ERR")), mask=mask)
    assert re.search("5×5 but the cube is 14×12.*load.variance_kind=variance", message)


def test_a_compressed_file_is_unpacked_once(field, monkeypatch):
    field.cards["CRVAL3"] = None
    path = field.save(field.data(), field.stat(name="ERR"), name="cube.fits.gz")
    opened, original = [], gzip.GzipFile
    monkeypatch.setattr(gzip, "GzipFile", lambda *args: opened.append(args) or original(*args))
    assert "variance_kind" in field.refusal(path)
    assert len(opened) == 1


@pytest.mark.parametrize("excess", [1, 8, 50])
def test_a_variance_called_err_is_recognised_though_resampling_has_lowered_the_scatter(field, excess):
    field.variance *= excess
    flux, variance = field.flux.astype("f8") * 1e-20, field.variance.astype("f8") * 1e-40
    hdus = field.data(flux, "SCI", BUNIT="erg/s/cm2/A"), field.stat(variance, "ERR")
    for given in ({}, {"variance_kind": "sigma"}):
        message = field.refusal(field.save(*hdus), **given)
        assert "fits only as a variance" in message
        assert not re.search("same unit|=sigma", message)
    field.check(field.load(*hdus, **named_options(message)), notes=int(excess > 9))

"""An exposure's voxels land where its coordinates put them, however its file is stored."""

import gc
import gzip
import os

import numpy as np
import pytest
from astropy.io import fits

from muse_empbh.cube import LoadParameters, from_arrays, load_cube, write_cube
from muse_empbh.cube.combine import half_difference, stored_like, weighted_mean
from muse_empbh.cube.exposures import open_exposure
from muse_empbh.errors import InputError
from muse_empbh.resources import Resources
from muse_empbh.simulate import simulate

SHAPE = (60, 24, 30)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("exposure") / "whole.fits"
    write_cube(simulate(SHAPE, emitters=0).cube, path)
    return path


def edited(path, out, change):
    with fits.open(path) as hdus:
        for name in ("DATA", "STAT"):
            change(hdus[name], 1 if name == "DATA" else 2)
        hdus.writeto(out)
    return out


def cropped(hdu, power):
    hdu.data = hdu.data[5:50, 3:, 7:25]
    for axis, first in ((1, 7), (2, 3), (3, 5)):
        hdu.header[f"CRPIX{axis}"] -= first


def in_other_units(hdu, power):
    hdu.data = hdu.data.astype(float) * 1e-20**power
    hdu.header["BUNIT"] = "erg/s/cm2/Angstrom" if power == 1 else "(erg/s/cm2/Angstrom)**2"


def descending(hdu, power):
    hdu.data = hdu.data[::-1]
    hdu.header["CRVAL3"] += (SHAPE[0] - 1) * hdu.header["CD3_3"]
    hdu.header["CD3_3"] *= -1


@pytest.mark.parametrize("change", [lambda *_: None, cropped, in_other_units, descending, "gzip"])
def test_planes_and_boxes_are_those_that_astropy_reads(whole, tmp_path, change):
    if change == "gzip":
        (path := tmp_path / "packed.fits.gz").write_bytes(gzip.compress(whole.read_bytes(), 1))
    else:
        path = edited(whole, tmp_path / "edited.fits", change)
    expected, variance = (fits.getdata(whole, name).astype(float) for name in ("DATA", "STAT"))
    if change is cropped:
        outside = np.ones(SHAPE, bool)
        outside[5:50, 3:, 7:25] = False
        expected[outside] = variance[outside] = np.nan

    exposure = open_exposure(path, load_cube(whole), LoadParameters())
    flux, weight = exposure.cube.read(2, 58)
    np.testing.assert_allclose(flux, np.nan_to_num(expected)[2:58], rtol=1e-6)
    np.testing.assert_allclose(weight, np.nan_to_num(1 / variance)[2:58], rtol=1e-6)

    padded = np.pad(expected, 20, constant_values=np.nan)
    corners = np.random.default_rng(0).integers(-12, np.add(SHAPE, 3), (200, 3))
    boxes = [padded[z : z + 9, y : y + 5, x : x + 7] for z, y, x in corners + 20]
    assert 0.1 < np.isfinite(boxes).mean() < 0.9
    np.testing.assert_allclose(exposure.read_boxes(corners, (9, 5, 7)), boxes, rtol=1e-6)


def test_flagged_voxels_are_not_in_the_boxes(whole, tmp_path):
    flags = np.zeros(SHAPE, np.uint8)
    flags[20, 12, 13] = 1
    with fits.open(whole) as hdus:
        fits.HDUList([*hdus, fits.ImageHDU(flags, name="DQ")]).writeto(path := tmp_path / "flagged.fits")
    box = open_exposure(path, load_cube(whole), LoadParameters()).read_boxes(
        np.array([[19, 10, 10]]), (3, 5, 5)
    )
    assert np.argwhere(np.isnan(box[0])).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("CRPIX1", 15.9, "offset from the cube by -0.40, .* not whole"),
        ("CD1_1", -0.21 / 3600, "another size, angle or projection"),
        ("CD1_2", 1e-6, "another size, angle or projection"),
        ("CRVAL3", 4750.5, "channels run from 4750.50"),
        ("CD3_3", 1.26, "by 1.26 Å"),
        ("CTYPE3", "WAVE", "in vacuum"),
        ("BUNIT", "Jy", "its unit is 'Jy'"),
    ],
)
def test_another_grid_is_refused_by_name(whole, tmp_path, key, value, words):
    path = edited(whole, tmp_path / "other.fits", lambda hdu, power: hdu.header.set(key, value))
    with pytest.raises(InputError, match=f"other.fits: .*{words}"):
        open_exposure(path, load_cube(whole), LoadParameters())


def test_differences_are_independent_unit_noise_whatever_the_depth_and_coverage():
    rng, shape = np.random.default_rng(1), (200, 20, 20)
    source = rng.uniform(0, 500, shape)
    sigmas = rng.uniform(1, 4, (4, 1, *shape[1:]))
    fluxes = np.where(rng.random((4, *shape)) < 0.2, np.nan, source + sigmas * rng.normal(size=(4, *shape)))
    a, b, c, d = (from_arrays(flux, sigma**2, fsf=0.7) for flux, sigma in zip(fluxes, sigmas, strict=True))
    stack = weighted_mean([a, b, c, d])
    cubes = half_difference(weighted_mean([a, c]), weighted_mean([b, d])), half_difference(a, c)
    stored = [stored_like(stack, cube, "difference", Resources(2, block=7)) for cube in cubes]
    noise = stack.then(lambda z, flux, weight: np.subtract(flux, source[z : z + len(flux)], out=flux))
    flux, weight = np.array([cube.read() for cube in (*stored, noise)]).swapaxes(0, 1)
    np.testing.assert_array_equal(weight[1] > 0, np.isfinite(fluxes[0] + fluxes[2]))
    unit = (flux * np.sqrt(weight))[:, (weight > 0).all(axis=0)]
    count = unit.shape[1]
    np.testing.assert_allclose(unit @ unit.T / count, np.eye(3), atol=4 * np.sqrt(2 / count))


def test_an_exposure_takes_one_file_descriptor(whole):
    stack = load_cube(whole)
    gc.collect()
    before = len(os.listdir("/dev/fd"))
    exposures = [open_exposure(whole, stack, LoadParameters()) for _ in range(5)]
    gc.collect()
    assert len(os.listdir("/dev/fd")) - before == len(exposures)

"""An exposure's voxels land where its coordinates put them, however its file is stored."""

import gc
import gzip
import os
import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from muse_empbh.cube import LoadParameters, from_arrays, load_cube, write_cube
from muse_empbh.cube.combine import half_difference, stored_like, weighted_mean
from muse_empbh.cube.exposures import open_exposure
from muse_empbh.cube.stacks import Shelf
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
    own = corners - ((5, 3, 7) if change is cropped else 0)
    np.testing.assert_allclose(exposure.read_boxes(own, (9, 5, 7)), boxes, rtol=1e-6)


def turned(hdu, power):
    """A quarter turn, after which the file's x runs along the y of the others."""
    hdu.data, cards = np.rot90(hdu.data, axes=(1, 2)), hdu.header
    cards["CRPIX1"], cards["CRPIX2"] = cards["CRPIX2"], SHAPE[2] + 1 - cards["CRPIX1"]
    cards["CD1_2"], cards["CD2_1"], cards["CD1_1"], cards["CD2_2"] = -cards["CD1_1"], cards["CD2_2"], 0, 0


def test_a_turned_exposure_is_turned_back(whole, tmp_path):
    stack = load_cube(whole)
    exposure = open_exposure(edited(whole, tmp_path / "turned.fits", turned), stack, LoadParameters())
    np.testing.assert_array_equal(exposure.cube.read(3, 9), stack.read(3, 9))


@pytest.mark.parametrize("angle", [0, 0.3])
def test_a_voxel_is_placed_where_astropy_puts_it(whole, tmp_path, angle):
    def change(hdu, power):
        cos, sin = 0.2 / 3600 * np.cos(angle), 0.2 / 3600 * np.sin(angle)
        hdu.header.update(CRPIX1=11.37, CRVAL3=4750.5, CD1_1=-cos, CD1_2=sin, CD2_1=sin, CD2_2=cos)
        hdu.header["CRVAL2"] += 1e-4

    path = edited(whole, tmp_path / "other.fits", change)
    ours, theirs = (WCS(fits.getheader(each, "DATA"), fix=False) for each in (whole, path))
    voxels = np.random.default_rng(0).integers(0, SHAPE, (20, 3))
    expected = theirs.wcs_world2pix(ours.wcs_pix2world(voxels[:, ::-1], 0), 0)[:, ::-1]
    placement = open_exposure(path, load_cube(whole), LoadParameters()).placement
    np.testing.assert_allclose(placement.of(voxels), expected, atol=1e-3)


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
        ("CD1_1", -0.21 / 3600, "another size or shape .* OUTPUT_WCS"),
        ("CRVAL2", 60.0, "far from the cube"),
        ("CD3_3", 1.5, "1.5 Å wide"),
        ("CTYPE3", "WAVE", "in vacuum"),
        ("BUNIT", "count", "its unit is 'count'"),
    ],
)
def test_another_grid_is_refused_by_name(whole, tmp_path, key, value, words):
    path = edited(whole, tmp_path / "other.fits", lambda hdu, power: hdu.header.set(key, value))
    with pytest.raises(InputError, match=f"other.fits: .*{words}"):
        open_exposure(path, load_cube(whole), LoadParameters())


def test_differences_are_independent_unit_noise_whatever_each_exposures_depth_and_coverage():
    rng, shape = np.random.default_rng(1), (200, 20, 20)
    source = rng.uniform(0, 500, shape)
    sigmas = rng.uniform(1, 4, (4, 1, 1, 1))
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


def test_a_variance_from_the_noisy_counts_does_not_bias_the_mean():
    counts = np.random.default_rng(2).poisson(30, (4, 100, 40, 40)).astype(float)
    flux, weight = weighted_mean([from_arrays(each - 30, each, fsf=0.7) for each in counts]).read()
    assert abs(flux.mean()) < 4 * np.sqrt(30 / counts.size)
    assert np.mean(1 / weight) == pytest.approx(30 / 4, rel=0.01)


def test_exposures_hold_no_file_open_but_one_for_all_the_packed_ones(whole, tmp_path):
    (packed := tmp_path / "packed.fits.gz").write_bytes(gzip.compress(whole.read_bytes(), 1))
    with fits.open(whole) as hdus:
        tiles = [
            fits.CompImageHDU(h.data, h.header, compression_type="GZIP_1", quantize_level=0) for h in hdus[1:]
        ]
        fits.HDUList([hdus[0], *tiles]).writeto(tiled := tmp_path / "tiled.fits")
    stack, shelf = load_cube(whole), Shelf()
    gc.collect()
    before = len(os.listdir("/dev/fd"))
    exposures = [
        open_exposure(path, stack, LoadParameters(), None, shelf) for path in (whole, packed, tiled) * 2
    ]
    assert len(os.listdir("/dev/fd")) - before <= 1
    for exposure in exposures:
        np.testing.assert_array_equal(exposure.cube.read(), stack.read())


def test_an_exposure_that_is_replaced_during_the_run_is_not_read(whole, tmp_path):
    shutil.copy(whole, path := tmp_path / "exposure.fits")
    exposure = open_exposure(path, load_cube(whole), LoadParameters())
    os.replace(edited(whole, tmp_path / "new.fits", descending), path)
    with pytest.raises(InputError, match=r"exposure\.fits was changed"):
        exposure.cube.read()

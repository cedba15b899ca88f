"""The offset of a cube from an image or a catalogue, and the forms in which images come."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from muse_empbh import InputError, MuseEmpbhWarning, read_result
from muse_empbh.cube import LoadParameters, example_path, from_arrays, load_cube, write_cube
from muse_empbh.cube.astrometry import measure_sky_offset
from muse_empbh.inspection.imaging import open_picture, warn_of_offset
from muse_empbh.inspection.subjects import Line

EAST, NORTH = 1.3, -0.7
RNG = np.random.default_rng(0)
PLACES, FLUXES = RNG.uniform(-30, 110, (2, 400)), RNG.pareto(1, 400)


def tangent(pixel, centre, degrees=0.0):
    wcs, turn = WCS(naxis=2), np.radians(degrees)
    wcs.wcs.ctype, wcs.wcs.crpix, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], centre, [150, 60]
    wcs.wcs.cd = pixel / 3600 * np.array([[-np.cos(turn), np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    return wcs


STATED = tangent(0.2, [40, 40], 25)
TRUE_SKY = STATED.pixel_to_world(*PLACES).spherical_offsets_by(EAST * u.arcsec, NORTH * u.arcsec)


def drawn(x, y, shape, sigma, fluxes=FLUXES):
    rows, columns = (
        np.exp(-0.5 * ((np.arange(n) - at[:, None]) / sigma) ** 2)
        for n, at in zip(shape, (y, x), strict=True)
    )
    return (fluxes[:, None] * rows).T @ columns


@pytest.fixture(scope="module")
def cube():
    bright = np.where(FLUXES > 10, FLUXES, 0.01)
    flux = drawn(*PLACES, (80, 80), 1.5, bright) + np.random.default_rng(1).normal(0, 1, (120, 80, 80))
    return from_arrays(flux, 1.0, wcs=STATED, fsf=0.65)


def chip(centre, **cards):
    wcs = tangent(0.05, centre, -40)
    colours = np.random.default_rng(2).lognormal(0, 0.3, len(FLUXES))
    data = drawn(*wcs.world_to_pixel(TRUE_SKY), (300, 600), 2, FLUXES * colours)
    header = fits.Header(dict(wcs.to_header()) | cards)
    return fits.ImageHDU(data + np.random.default_rng(3).normal(0, 0.1, data.shape), header, "SCI")


def two_chips(path):
    """With the terms of a distortion that was already taken out, as in a drizzled image."""
    sip = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3, "B_0_2": 1e-3}
    fits.HDUList([fits.PrimaryHDU(), chip([300, 300], **sip), chip([300, 0], **sip)]).writeto(path)


def pan_starrs(path):
    hdu = chip([300, 150])
    for i, j in ((1, 1), (1, 2), (2, 1), (2, 2)):
        hdu.header.rename_keyword(f"PC{i}_{j}", f"PC00{i}00{j}")
    fits.writeto(path, hdu.data, hdu.header, output_verify="silentfix")


def with_magnitudes(path):
    Table({"RA": TRUE_SKY.ra.deg, "DEC": TRUE_SKY.dec.deg, "MAG": -2.5 * np.log10(FLUXES)}).write(path)


def positions_alone(path):
    Table({"ra": TRUE_SKY.ra.deg, "dec": TRUE_SKY.dec.deg}).write(path, format="csv")


@pytest.mark.parametrize("write", [two_chips, pan_starrs, with_magnitudes, positions_alone])
def test_the_offset_is_measured_and_taken_out(cube, write, tmp_path):
    write(path := tmp_path / "reference.fits")
    aligned = load_cube(cube, LoadParameters(align=path))
    assert aligned.sky_offset == pytest.approx((EAST, NORTH), abs=0.03)
    assert aligned.wcs.pixel_to_world(*PLACES).separation(TRUE_SKY).arcsec.max() < 0.04
    assert "reference.fits" in aligned.notes[-1]
    assert load_cube(aligned, LoadParameters(align=path)).sky_offset == aligned.sky_offset


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("count", [30, 400])
def test_objects_of_another_field_give_no_offset(cube, seed, count, tmp_path):
    sky = STATED.pixel_to_world(*np.random.default_rng(10 + seed).uniform(-30, 110, (2, count)))
    Table({"RA": sky.ra.deg, "DEC": sky.dec.deg}).write(tmp_path / "other.ecsv")
    with pytest.raises(InputError, match="--sky-offset EAST NORTH"):
        measure_sky_offset(cube, tmp_path / "other.ecsv")


def test_abell_478_is_off_its_hst_image(cli):
    path = Path(example_path("abell478"))
    outcome = cli("align", path, path.with_name("a478hst-cutout.fits"))
    east, north = map(float, outcome.out.split("--sky-offset")[1].split()[:2])
    assert np.hypot(east, north) == pytest.approx(1.25, abs=0.1)


def test_a_given_offset_reaches_the_catalogue_and_a_mask_on_the_files_own_grid_still_fits(
    cube, cli, tmp_path
):
    write_cube(cube, tmp_path / "cube.fits")
    fits.writeto(mask := tmp_path / "mask.fits", np.eye(80, dtype=np.uint8), STATED.to_header())
    options = "--sky-offset", EAST, NORTH, "--mask", mask, "--segmap", mask, "--no-report"
    assert cli("detect", tmp_path / "cube.fits", "-o", tmp_path / "run", *options).status == 0
    result = read_result(tmp_path / "run")
    rows = result.candidates
    steps = STATED.pixel_to_world(rows["X_PIX"].value, rows["Y_PIX"].value).spherical_offsets_to(
        SkyCoord(rows["RA"], rows["DEC"])
    )
    assert len(rows) > 3
    np.testing.assert_allclose(np.transpose([step.arcsec for step in steps]) - (EAST, NORTH), 0, atol=1e-3)
    assert cli("select", tmp_path / "run", "-o", tmp_path / "again", "--mask", mask).status == 0


def test_each_source_is_shown_from_its_own_chip_and_an_offset_image_warns(cube, tmp_path):
    two_chips(path := tmp_path / "hst.fits")
    aligned = load_cube(cube, LoadParameters(sky_offset=(EAST, NORTH)))
    x, y = (
        PLACES[:, (FLUXES > 10) & np.all((PLACES > 0) & (PLACES < 79), axis=0)].round().astype(int).tolist()
    )
    picture = open_picture(path, aligned, [Line(0, *at, 3.0, 1.0) for at in zip(y, x, strict=True)])
    assert set(picture.chip) == {0, 1}
    assert all(np.nanmax(picture.cut(index, 1)) > 4 for index in range(len(x)))

    white = cube.read()[0].mean(axis=0)
    warn_of_offset(path, aligned, white)
    with pytest.warns(MuseEmpbhWarning, match="--align hst.fits"):
        warn_of_offset(path, cube, white)

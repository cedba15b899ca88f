"""Cubes from mpdaf and from arrays, cubes written out, and digests."""

import gzip
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import xxhash
from astropy import units as u
from astropy.io import fits

from muse_empbh.cube import FSF, digest, example_path, from_arrays, load_cube, sky_position, write_cube
from muse_empbh.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::astropy.units.UnitsWarning")  # mpdaf's, on ESO's BUNIT


@pytest.fixture(scope="module")
def mpdaf_cube():
    from mpdaf.obj import Cube

    return lambda path=None, **arrays: Cube(path and str(path), **arrays)


def widths(cube):
    return cube.fsf.fwhm[cube.fsf.field_at(*np.indices(cube.shape[1:]))]


def test_an_unread_mpdaf_cube_stays_unread(field, mpdaf_cube):
    opened = mpdaf_cube(field.save())
    field.check(load_cube(opened))
    assert "_data" not in vars(opened)


def test_changes_made_in_mpdaf_count_and_are_not_written_to(field, mpdaf_cube):
    opened = mpdaf_cube(field.save())
    opened.mask_region((5, 5), 2, unit_center=None, unit_radius=None)
    opened.data[3] += 7
    field.flux[3] += 7
    before = opened.data.data.copy(), opened.mask.copy()
    assert opened.mask.any()
    field.check(load_cube(opened), opened.mask)
    np.testing.assert_array_equal((opened.data.data, opened.mask), before)


def test_a_mosaic_cut_in_mpdaf_keeps_its_coordinates_and_fields(mpdaf_cube):
    whole = load_cube(example_path("udf"))
    cut = load_cube(mpdaf_cube(example_path("udf"))[50:200, 3:28, 2:29])
    np.testing.assert_allclose(cut.read(), np.array(whole.read())[:, 50:200, 3:28, 2:29], rtol=1e-6)
    np.testing.assert_array_equal(cut.wavelength, whole.wavelength[50:200])
    np.testing.assert_allclose(sky_position(cut.wcs, 0, 0), sky_position(whole.wcs, 2, 3), rtol=0, atol=1e-9)
    np.testing.assert_allclose(widths(cut), widths(whole)[3:28, 2:29, 50:200])
    assert len(cut.fsf.fwhm) == 2
    assert (cut.notes, cut.flux_unit) == ((), whole.flux_unit)


def test_an_mpdaf_cube_built_from_bare_arrays(field, mpdaf_cube):
    from mpdaf.obj import WCS, WaveCoord

    wave = WaveCoord(crval=600, cdelt=0.125, cunit=u.nm)
    cube = load_cube(mpdaf_cube(data=field.flux, wcs=WCS(), wave=wave))
    np.testing.assert_array_equal(cube.wavelength, field.wavelength)
    np.testing.assert_array_equal(cube.read()[0], field.flux)
    assert cube.wcs is None
    assert "load.wavelength_start" in field.refusal(mpdaf_cube(data=field.flux))


def test_arrays_may_be_masked_strided_or_broadcast(field):
    flux = np.ma.masked_greater(np.asfortranarray(field.flux), 20)
    cube = from_arrays(flux, 250, wavelength=field.wavelength, fsf=0.6)
    np.testing.assert_allclose(cube.read(), [flux.filled(0), ~flux.mask / 250], rtol=1e-6)


def test_noiseless_arrays_are_taken_at_face_value():
    flux, weight = from_arrays(np.zeros((5, 4, 3)), 4.0).read()
    assert (flux == 0).all()
    assert (weight == 0.25).all()


def test_wavelengths_may_carry_a_unit(field):
    cube = from_arrays(field.flux, field.variance, wavelength=(field.wavelength * u.AA).to(u.nm))
    np.testing.assert_allclose(cube.wavelength, field.wavelength)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"flux": np.ones((4, 4))}, "nz, ny, nx"),
        ({"variance": np.ones((3, 4, 4))}, "Crop both alike"),
        ({"variance": None}, "no noise to estimate"),
        ({"wavelength": [1, 2, 3]}, "3 wavelengths for 4 channels"),
        ({"wavelength": [1, 2, 4, 8]}, "not evenly spaced"),
        ({"wavelength": [4, 3, 2, 1]}, "descend"),
    ],
)
def test_bad_arrays_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        from_arrays(**{"flux": np.ones((4, 4, 4)), "variance": 1} | arguments)


@pytest.mark.filterwarnings("error::astropy.io.fits.verify.VerifyWarning")
def test_a_written_mosaic_is_read_by_astropy_mpdaf_and_us(tmp_path, mpdaf_cube):
    from mpdaf.MUSE import FSFModel

    cube, path = load_cube(example_path("udf")), tmp_path / "copy.fits"
    write_cube(replace(cube, header={"OBJECT": "Zoë's\nfield", "ESO INS MODE": "WFM"}), path)
    with fits.open(path) as hdus:
        hdus.verify("exception")
    theirs, original = mpdaf_cube(path), mpdaf_cube(example_path("udf"))
    np.testing.assert_allclose([theirs.data, theirs.var], [original.data, original.var], rtol=1e-6)
    assert theirs.wcs.isEqual(original.wcs)
    assert theirs.wave.isEqual(original.wave)
    assert theirs.unit == original.unit
    np.testing.assert_allclose([m.get_fwhm(cube.wavelength) for m in FSFModel.read(theirs)], cube.fsf.fwhm)
    ours = load_cube(path)
    np.testing.assert_allclose(widths(ours), widths(cube))
    assert (ours.notes, ours.header["OBJECT"]) == ((), "Zo?'s?field")


def test_invalid_voxels_are_written_as_nan_even_over_the_file_being_read(field):
    field.variance[4, 5, 6] = 0
    path = field.save()
    write_cube(load_cube(path), path)
    np.testing.assert_array_equal(np.isnan(fits.getdata(path, "DATA")), field.variance == 0)
    field.check(load_cube(path), field.variance == 0)


def test_more_fields_than_a_bit_mask_holds_join_their_nearest(field):
    fwhm = np.linspace(0.6, 0.7, 70)[:, None] * np.ones(64)
    rows = np.random.default_rng(0).integers(70, size=(12, 14), dtype=np.int16)
    cube = from_arrays(field.flux, field.variance, fsf=FSF(fwhm, 4 * fwhm, "many", rows), pixel_scale=0.1)
    write_cube(cube, field.folder / "many.fits")
    again = load_cube(field.folder / "many.fits")
    np.testing.assert_allclose(widths(again), widths(cube), atol=0.005)
    assert again.pixel_scale == 0.1


def test_writing_and_unpacking_hold_no_whole_cube(tmp_path):
    plane = np.random.default_rng(0).normal(size=(100, 100)).astype(np.float32)
    cube = from_arrays(np.broadcast_to(plane, (600, 100, 100)), 1)
    cube.read(0, 1)
    tracemalloc.start()
    try:
        write_cube(cube, tmp_path / "cube.fits")
        with open(tmp_path / "cube.fits", "rb") as plain, gzip.open(tmp_path / "cube.gz", "wb", 0) as packed:
            while chunk := plain.read(1 << 20):
                packed.write(chunk)
        np.testing.assert_array_equal(load_cube(tmp_path / "cube.gz").read(599)[0][0], plane)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 600 * plane.nbytes / 2


def test_the_digest_of_a_file_is_that_of_its_bytes(large_field):
    path = large_field.save()
    assert digest(path) == xxhash.xxh3_128_hexdigest(path.read_bytes())


def test_the_digest_of_a_cube_in_memory_follows_its_values(field, mpdaf_cube):
    opened = mpdaf_cube(field.save())
    before = digest(opened)
    assert before == digest(from_arrays(field.flux, field.variance, wavelength=field.wavelength))
    opened.data[1, 2, 3] += 1
    assert digest(opened) != before

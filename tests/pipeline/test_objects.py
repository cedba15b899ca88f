"""Objects in place of files, and the methods of a result."""

import shutil

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from mpdaf.obj import Cube
from mpdaf.sdetect import Catalog

from muse_empbh import InputError, detect, read_result
from muse_empbh.pipeline import load_recipe
from muse_empbh.pipeline.counterparts import CounterpartParameters
from muse_empbh.simulate import simulate

pytestmark = pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")


def test_an_array_or_an_image_is_the_mask_that_its_file_is(small_cube, tmp_path, assert_same_tables):
    mask = np.zeros((32, 32), bool)
    mask[:, :12] = True
    fits.writeto(tmp_path / "mask.fits", mask.astype(np.uint8))
    image = Cube(str(small_cube))[0]
    image.data = mask.astype(float)
    from_file = detect(small_cube, mask=tmp_path / "mask.fits")
    assert from_file.lines["X_PIX"].min() >= 12
    assert_same_tables(detect(small_cube, mask=mask), from_file)
    assert_same_tables(detect(small_cube, mask=image, output=tmp_path / "run", report=False), from_file)

    # The result keeps the mask, so it can be moved, measured again and run again.
    moved = shutil.move(tmp_path / "run", tmp_path / "moved")
    assert_same_tables(again := read_result(moved).select(), from_file)
    assert not any("not run again" in note for note in again.notes)
    assert_same_tables(detect(small_cube, recipe=tmp_path / "moved" / "recipe.toml"), from_file)
    with pytest.raises(InputError, match="the cube is 32"):
        detect(small_cube, mask=mask[1:])


def test_a_table_a_catalog_and_sky_positions_are_the_same_counterparts(small_mock):
    table = small_mock.truth["RA", "DEC"]
    for given in (table, Catalog(table), SkyCoord(table["RA"], table["DEC"], unit="deg").fk4):
        params = load_recipe(counterparts=given)["counterparts"].params
        assert isinstance(params, CounterpartParameters)
        np.testing.assert_allclose(params.read()["DEC"], table["DEC"], atol=1e-7)


def test_cubes_in_memory_serve_as_exposures():
    mock = simulate((200, 24, 24), emitters=8, min_snr=10, dithers=2)
    assert np.median(detect(mock.cube, exposure=mock.exposures).lines["N_EXP"]) == 2


def test_a_dict_is_a_recipe_and_a_quantity_is_converted():
    tables = {"select": {"alpha": 0.1}, "veto": {"merge_velocity": 3e5 * units.m / units.s}}
    recipe = load_recipe(tables, fwhm=0.01 * units.arcmin, wavelength=[500, 510] * units.nm)
    assert (recipe["select"].params.alpha, recipe["veto"].params.merge_velocity) == (0.1, 300)
    assert (recipe.load.fwhm, *recipe["select"].params.wavelength) == pytest.approx((0.6, 5000, 5100))
    assert tables.keys() == {"select", "veto"}
    with pytest.raises(InputError, match="arcsec, which cannot be converted"):
        load_recipe(set={"veto.merge_radius": 1 * units.arcsec})


def test_a_result_in_memory_answers_without_any_file(small_mock):
    result = detect(small_mock.cube.in_memory())
    line, spectrum = result.lines[0], result.spectrum(result.lines["SOURCE_ID"][0])
    assert abs(np.nanargmax(spectrum["FLUX"] / spectrum["FLUX_ERR"]) - line["Z_PIX"]) <= 2
    assert result.plot(1)._repr_png_().startswith(b"\x89PNG")
    assert np.isfinite(result.select(0.6).lines["FLUX"]).sum() > len(result.lines)
    assert len(result.completeness(count=20, flux_range=(500, 5000), line_fwhm=0.5 * units.nm).injected) == 20
    with pytest.raises(InputError, match="There is no source 99"):
        result.spectrum(99)

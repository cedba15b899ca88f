import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from muse_empbh.cube import example_path, load_cube
from muse_empbh.simulate import random_lines, simulate


def test_simulate_writes_the_mock_as_mpdaf_and_we_read_it(cli, tmp_path):
    from mpdaf.MUSE import FSFModel
    from mpdaf.obj import Cube

    path = tmp_path / "mock.fits"
    options = ("--shape", 80, 24, 26, "--seed", 2, "--kind", "hostile", "--set", "emitters=3")
    assert cli("simulate", "-o", path, *options).status == 0
    mock = simulate((80, 24, 26), 2, "hostile", emitters=3)
    np.testing.assert_allclose(load_cube(path).read(), mock.cube.read(), rtol=1e-6)
    truth, theirs = Table.read(path, "TRUTH"), Cube(str(path))
    np.testing.assert_array_equal(truth["FLUX"], mock.truth["FLUX"])
    sky = theirs.wcs.pix2sky(np.c_[truth["Y_PIX"], truth["X_PIX"]])
    np.testing.assert_allclose(sky, np.c_[truth["DEC"], truth["RA"]], atol=1e-8, rtol=0)
    np.testing.assert_allclose(theirs.wave.coord(truth["Z_PIX"].value), truth["LBDA_OBS"])
    assert len(FSFModel.read(str(path))) == 4


@pytest.mark.parametrize("options", [("--set", "seed=1"), ("--set", "edges"), ("--shape", 1, 1, 1)])
def test_simulate_refuses_bad_options_and_writes_nothing(cli, tmp_path, options):
    assert cli("simulate", "-o", tmp_path / "mock.fits", *options).status == 2
    assert not list(tmp_path.iterdir())


def test_inject_adds_the_listed_flux_to_a_real_cube(cli, tmp_path):
    real, path = example_path("udf"), tmp_path / "more.fits"
    (tmp_path / "lines.csv").write_text("x_pix,y_pix,lbda_obs,flux,name\n15,14,5100,500,first\n")
    assert cli("inject", real, "-o", path, "--lines", tmp_path / "lines.csv").status == 0
    added = np.nan_to_num(fits.getdata(path, "DATA") - fits.getdata(real, "DATA"))
    assert added.sum() * 1.25 == pytest.approx(500, rel=0.01)
    assert np.unravel_index(added.argmax(), added.shape)[1:] == (14, 15)
    assert Table.read(path, "TRUTH")["SNR"][0] > 0


def test_inject_draws_lines_and_never_replaces_its_input(cli, tmp_path):
    cube, path = tmp_path / "cube.fits", tmp_path / "more.fits"
    simulate((60, 20, 20), emitters=0).write(cube)
    assert cli("inject", cube, "-o", path, "--count", 4, "--snr", 9, 9).status == 0
    assert Table.read(path, "TRUTH")["SNR"].value == pytest.approx([9] * 4)
    assert "is an input" in cli("inject", cube, "-o", cube, "--count", 1, "--overwrite").err
    assert "--lines TABLE or --count N" in cli("inject", cube, "-o", path).err


def test_random_lines_fall_evenly_on_valid_voxels():
    cube = simulate((300, 20, 20), sodium_gap=True, first_wavelength=5700, emitters=0).cube
    valid, lines = cube.read()[1] > 0, random_lines(cube, 300)
    assert valid[tuple(np.rint(lines[name]).astype(int) for name in ("Z_PIX", "Y_PIX", "X_PIX"))].all()
    share = valid[:150].sum() / valid.sum()
    assert np.mean(lines["Z_PIX"] < 150) == pytest.approx(share, abs=4 * 0.5 / np.sqrt(300))

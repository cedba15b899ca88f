import numpy as np
import pytest
from astropy.table import Table

from muse_empbh import InputError
from muse_empbh.cube import load_cube
from muse_empbh.simulate import simulate_mosaic


def test_pointings_share_their_lines_and_their_sky_coordinates_but_not_their_noise():
    def overlaps(emitters):
        switches = {"emitters": emitters, "min_snr": 30, "max_snr": 60, "edges": False, "sky_lines": False}
        mosaic = simulate_mosaic((120, 30, 30), 3, pointings=2, overlap=0.5, **switches)
        left, right = (mock.cube.read(0, 120)[0] for mock in mosaic.pointings)
        return mosaic, np.corrcoef(left[..., 15:].ravel(), right[..., :15].ravel())[0, 1]

    # There are 54,000 voxels, of which about a quarter are independent.
    assert abs(overlaps(0)[1]) < 4 / np.sqrt(54_000 / 4)
    mosaic, correlation = overlaps(12)
    assert correlation > 0.1
    truth = {row["LINE_ID"]: row for row in mosaic.truth}
    for mock in mosaic.pointings:
        ra, dec = mock.cube.wcs.pixel_to_world_values(mock.truth["X_PIX"], mock.truth["Y_PIX"])
        same = [[truth[number][name] for number in mock.truth["LINE_ID"]] for name in ("RA", "DEC", "FLUX")]
        np.testing.assert_allclose([ra, dec, mock.truth["FLUX"]], same, rtol=1e-9)


def test_the_command_writes_each_pointing_and_the_truth_or_nothing(cli, tmp_path):
    arguments = "simulate", "-o", tmp_path / "sky.fits", "--shape", 80, 20, 20, "--pointings", 3
    (tmp_path / "sky-03.fits").write_text("mine")
    assert "--overwrite" in cli(*arguments).err
    assert [path.name for path in tmp_path.iterdir()] == ["sky-03.fits"]
    assert cli(*arguments, "--overwrite", "--set", "emitters=5").status == 0
    paths = sorted(tmp_path.glob("sky-0?.fits"))
    assert [load_cube(path).shape for path in paths] == [(80, 20, 20)] * 3
    seen = {number for path in paths for number in Table.read(path, "TRUTH")["LINE_ID"]}
    assert seen == set(Table.read(tmp_path / "sky.fits", "TRUTH")["LINE_ID"])


@pytest.mark.parametrize("wrong", [{"pointings": 0}, {"overlap": 1.5}, {"overlap": np.nan}])
def test_an_impossible_layout_is_refused(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        simulate_mosaic((80, 20, 20), **wrong)

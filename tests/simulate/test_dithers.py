import numpy as np
import pytest
from astropy.table import Table

from muse_empbh.simulate import simulate

CLEAN = {"cosmic_rays": 0, "satellites": 0, "movers": 0}


def test_the_stack_has_the_usual_depth_and_true_weights():
    switches = {"emitters": 0, "correlated": False, "edges": False}
    usual, stack = (simulate((100, 30, 30), dithers=n, **switches, **CLEAN).cube for n in (0, 5))
    flux, weight = stack.read()
    np.testing.assert_allclose(weight, usual.read()[1], rtol=1e-5)
    assert np.mean(flux**2 * weight) == pytest.approx(1, abs=4 * np.sqrt(2 / flux.size))


def test_the_seeing_changes_the_image_of_a_star_and_not_its_flux():
    switches = {"emitters": 0, "dithers": 3, "edges": False, "photon_noise": False} | CLEAN
    mock, empty = (simulate((10, 60, 60), 3, stars=stars, **switches) for stars in (True, False))
    order = np.argsort([exposure.fsf.fwhm.mean() for exposure in mock.exposures])
    sharp, _, wide = ((mock.exposures[k].read()[0] - empty.exposures[k].read()[0])[5] for k in order)
    assert sharp.max() / wide.max() == pytest.approx((1.3 / 0.7) ** 2, rel=0.2)
    assert sharp.sum() / wide.sum() == pytest.approx(1, abs=0.03)


def test_each_cosmic_ray_is_in_its_own_exposure_alone():
    switches = {"dithers": 3, "emitters": 0, "photon_noise": False, "edges": False} | CLEAN
    hit, clean = (simulate((200, 30, 30), **switches | {"cosmic_rays": n}) for n in (3, 0))
    added = np.array([a.read()[0] - b.read()[0] for a, b in zip(hit.exposures, clean.exposures, strict=True)])
    for ray in hit.transients:
        at = added[:, *(round(ray[f"{axis}_PIX"]) for axis in "ZYX")]
        assert np.flatnonzero(at > 1).tolist() == [ray["EXPOSURE"] - 1]


def test_the_command_writes_all_the_files_or_none(cli, tmp_path):
    command = "simulate", "-o", tmp_path / "c.fits", "--shape", 40, 16, 16, "--exposures", 3
    (taken := tmp_path / "c-exp003.fits").write_text("mine")
    assert "c-exp003.fits already exists" in cli(*command).err
    assert list(tmp_path.iterdir()) == [taken]
    assert "Its 3 exposures" in cli(*command, "--overwrite").out
    assert len(list(tmp_path.iterdir())) == 4
    assert set(Table.read(tmp_path / "c.fits", "TRANSIENTS")["KIND"]) == {"cosmic ray", "satellite", "mover"}

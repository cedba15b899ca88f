import numpy as np
import pytest
from astropy.table import Table, vstack

from muse_empbh.cube import from_arrays
from muse_empbh.errors import InputError
from muse_empbh.simulate import inject, match_sources, simulate


@pytest.fixture(scope="module")
def mock():
    return simulate((3681, 40, 40), 2, "deep", population=4)


def test_lines_lie_at_their_galaxys_redshift_in_physical_ratios(mock):
    z = dict(mock.objects.iterrows("OBJECT_ID", "REDSHIFT"))
    lines = {(row["OBJECT_ID"], row["LINE"]): row for row in mock.truth}
    pairs = [
        (lines[n, "OIII4959"], row)
        for (n, name), row in lines.items()
        if name == "OIII5007" and (n, "OIII4959") in lines
    ]
    assert len(pairs) > 5
    for weak, strong in pairs:
        assert strong["LBDA_OBS"] == pytest.approx(5006.84 * (1 + z[strong["OBJECT_ID"]]), abs=0.1)
        assert strong["FLUX"] / weak["FLUX"] == pytest.approx(2.98, rel=0.03)
    lyman = mock.truth[mock.truth["LINE"] == "LYALPHA"]
    velocity = 3e5 * (lyman["LBDA_OBS"] / 1215.33 / (1 + np.array([z[n] for n in lyman["OBJECT_ID"]])) - 1)
    np.testing.assert_array_equal(velocity > 0, lyman["SKEW"] > 0)
    assert 0.05 < np.mean(velocity < 0) < 0.35
    assert 0.4 <= lyman["HALO"].min() < lyman["HALO"].max() <= 0.9


def test_the_counts_rise_below_the_limit_and_imaging_misses_the_faintest(mock):
    best = mock.truth.group_by("OBJECT_ID")["SNR"].groups.aggregate(np.max)
    assert np.sum((best > 1.25) & (best < 2.5)) > np.sum((best > 5) & (best < 10)) > 3
    assert {"lyman-alpha", "star-forming", "c-iii", "passive"} <= set(mock.objects["KIND"])
    listed = np.isin(mock.objects["OBJECT_ID"], mock.imaging["ID"])
    assert listed[mock.objects["MAG"] < 28.5].all()
    assert not listed[mock.objects["MAG"] > 31.5].any()
    x, y = mock.cube.wcs.world_to_pixel_values(mock.imaging["RA"], mock.imaging["DEC"])
    assert np.hypot(x - mock.objects["X_PIX"][listed], y - mock.objects["Y_PIX"][listed]).max() < 1


def test_a_population_changes_nothing_else_and_can_be_written(cli, tmp_path):
    plain, both = (simulate((300, 24, 24), 1, "hostile", emitters=4, population=p) for p in (0, 10))
    assert len(both.truth) > len(plain.truth)
    np.testing.assert_array_equal(both.truth["LBDA_OBS"][: len(plain.truth)], plain.truth["LBDA_OBS"])
    cube, imaging = tmp_path / "cube.fits", tmp_path / "imaging.fits"
    options = "--kind", "hostile", "--set", "population=10", "--set", "emitters=4", "--seed", 1
    assert cli("simulate", "-o", cube, "--shape", 300, 24, 24, *options, "--imaging", imaging).status == 0
    np.testing.assert_array_equal(Table.read(cube, "OBJECTS")["REDSHIFT"], both.objects["REDSHIFT"])
    np.testing.assert_array_equal(Table.read(imaging)["RA"], both.imaging["RA"])


def test_a_halo_spreads_its_share_of_the_flux():
    empty = from_arrays(np.zeros((40, 121, 121)), 1.0, fsf=0.4)
    line = Table(
        {"X_PIX": [60], "Y_PIX": [60], "Z_PIX": [20], "FLUX": [100], "HALO": [0.6], "HALO_SIZE": [3]}
    )
    image = inject(empty, line).read()[0].sum(axis=0) * 1.25
    inside = np.hypot(*np.indices(image.shape) - 60) <= 15
    assert image[inside].sum() == pytest.approx(40 + 30, abs=1.5)
    with pytest.raises(InputError, match="no HALO_SIZE"):
        inject(empty, line["X_PIX", "Y_PIX", "Z_PIX", "FLUX", "HALO"])


def test_a_source_is_judged_by_its_strongest_line_and_a_galaxy_counts_once():
    names = "X_PIX", "Y_PIX", "Z_PIX"
    truth = Table(
        rows=[(5, 5, 50, 1), (5, 5, 300, 1), (30, 5, 90, 0), (30, 5, 400, 0)], names=(*names, "OBJECT_ID")
    )
    real = Table(truth[names])
    lines = vstack([real, Table(rows=[(20, 20, 9)], names=names)])
    lines["SCORE"], lines["SOURCE_ID"] = [9, 8, 7, 5, 6], [1, 2, 3, 4, 4]
    outcome = match_sources(lines, truth)
    assert (outcome.n_true, outcome.n_repeated, outcome.n_false) == (2, 1, 1)

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy import stats

from muse_empbh import InputError, MuseEmpbhWarning, detect
from muse_empbh.cube import write_cube
from muse_empbh.pipeline import load_recipe, run_recipe, run_stages
from muse_empbh.resources import Resources
from muse_empbh.simulate import inject, match, random_lines, simulate

SHAPE = (240, 30, 30)
BLACKBOX = load_recipe("blackbox")


def field(seed, lines=0, shape=SHAPE, **switches):
    return simulate(shape, seed, emitters=lines, min_snr=14, max_snr=20, edges=False, **switches)


def counts(result, stage):
    return json.loads(result.provenance["COUNTS"][list(result.provenance["STAGE"]).index(stage)])


@pytest.fixture(scope="module")
def blanks(tmp_path_factory):
    paths = [tmp_path_factory.mktemp("blanks") / f"blank{number}.fits" for number in range(3)]
    for number, path in enumerate(paths):
        field(100 + number).write(path)
    return paths


@pytest.mark.parametrize("lines", [1, 4])
def test_both_samples_recover_bright_lines_that_the_minima_cannot(lines, blanks):
    mock = field(lines, lines)
    pure = {"set": ["select.obvious=none"], "alpha": 0.15}
    alone = run_recipe(mock.cube, load_recipe(**pure))
    assert len(alone.lines) == 0
    assert any("--null-cube" in note and "blackbox" in note for note in alone.notes)
    for recipe in (load_recipe(null_cube=blanks, **pure), load_recipe("blackbox", **pure)):
        assert match(run_recipe(mock.cube, recipe).lines, mock.truth).n_true == lines


@pytest.mark.parametrize("source", ["given", "blackbox"])
def test_pure_noise_gets_uniform_pvalues_and_the_fdr_holds(source, tmp_path):
    runs, alpha, false, small = 10, 0.34, 0, 0
    for seed in range(runs):
        recipe = load_recipe("blackbox", {"blackbox.seed": seed}, alpha=alpha)
        if source == "given":
            field(1000 + seed, shape=(160, 24, 24)).write(tmp_path / "blank.fits", overwrite=True)
            recipe = load_recipe(alpha=alpha, null_cube=tmp_path / "blank.fits")
        cube = field(seed, shape=(160, 24, 24)).cube.in_memory()
        products = run_stages(cube, recipe, Resources(threads=1), until="select")
        false += len(products["lines"]) > 0
        small += np.sum(products["selection"].pvalues <= 10 / len(products["extrema"].maxima))
    assert false <= stats.binom.ppf(0.99, runs, alpha)
    # Sharper, from as few runs: ten p-values a run should be below 10/m. Y adds its own scatter.
    assert small == pytest.approx(10 * runs, abs=3.5 * np.sqrt(10 * runs * (1 + alpha)))


def test_a_null_cube_meets_the_same_stages_and_its_volume_is_recorded(blanks):
    cube = field(1).cube.in_memory()
    result = run_recipe(cube, load_recipe(null_cube=blanks[0]))
    own = run_stages(cube, load_recipe(), until="null")
    blank = run_stages(blanks[0], load_recipe(), until="veto", given={"background": own["background"]})
    parts = own["extrema"].minima, blank["extrema"].minima, blank["extrema"].maxima
    expected = np.sort(np.concatenate([part.score for part in parts]))
    np.testing.assert_allclose(np.sort(result.extrema.minima.score), expected, atol=1e-4)
    assert counts(result, "null_cubes")["volume_1"] == 2 * np.prod(SHAPE)
    assert result.header["VOLNULL"] == own["extrema"].null_volume + 2 * np.prod(SHAPE)


def test_a_blank_field_may_have_another_grid_and_lines_of_its_own(tmp_path):
    field(7, 3, (300, 44, 36), first_wavelength=4700).write(tmp_path / "other.fits")
    fits.writeto(tmp_path / "segmap.fits", np.eye(30, dtype=np.int16))
    options = {"null_cube": tmp_path / "other.fits", "segmap": tmp_path / "segmap.fits"}
    null = run_recipe(
        field(1).cube.in_memory(), load_recipe(set=["null_cubes.signs=minima"], **options)
    ).extrema.minima
    assert null.score.max() < 7
    assert (null.z.max(), null.y.max(), null.x.max()) == (239, 29, 29)
    assert run_recipe(field(1).cube.in_memory(), load_recipe(**options)).extrema.minima.score.max() > 10


def test_the_mask_holds_on_a_null_cube_of_the_same_sky(tmp_path, blanks):
    fits.writeto(tmp_path / "mask.fits", (np.indices(SHAPE[1:])[1] < 10).astype(np.int16))
    result = run_recipe(
        field(1).cube.in_memory(), load_recipe(null_cube=blanks[0], mask=tmp_path / "mask.fits")
    )
    assert result.extrema.minima.x.min() == 10


def test_the_same_noise_twice_is_refused(blanks):
    with pytest.raises(InputError, match="same noise as the cube under test"):
        run_recipe(blanks[0], load_recipe(null_cube=blanks[0]))
    with pytest.raises(InputError, match=r"same noise as .*blank1"):
        run_recipe(blanks[0], load_recipe(null_cube=[blanks[1], blanks[1]]))


def test_a_null_cube_with_other_voxels_is_refused(tmp_path):
    cube = field(2).cube.in_memory()
    write_cube(replace(cube, wavelength=4750 + 2.5 * np.arange(SHAPE[0])), tmp_path / "coarse.fits")
    with pytest.raises(InputError, match="reduced the same way"):
        run_recipe(field(1).cube.in_memory(), load_recipe(null_cube=tmp_path / "coarse.fits"))


@pytest.mark.parametrize(("alpha", "detectable"), [(0.2, 1), (0.05, 2), (0.2, 20)])
def test_the_blackbox_stops_at_the_rule_of_thumb(alpha, detectable):
    result = run_recipe(
        field(1).cube.in_memory(), load_recipe("blackbox", {"blackbox.detectable": detectable}, alpha=alpha)
    )
    m, n = result.header["NTEST"], result.header["NNULL"]
    assert 0 <= n - m / (alpha * detectable) < 2.4 * m
    assert result.header["VOLNULL"] == (1 + 2 * counts(result, "blackbox")["draws"]) * np.prod(SHAPE)


def test_the_blackbox_follows_its_seed_and_not_the_blocks():
    def null(recipe, **resources):
        return run_stages(field(1).cube.in_memory(), recipe, Resources(**resources), "blackbox")[
            "extrema"
        ].minima.score

    first = null(BLACKBOX, threads=1)
    np.testing.assert_array_equal(null(BLACKBOX, threads=2, block=7), first)
    assert not np.array_equal(null(load_recipe("blackbox", ["blackbox.seed=1"])), first)


def test_the_blackbox_states_its_assumption_and_agrees_with_gaussian_noise():
    with pytest.warns(MuseEmpbhWarning, match="assumes"):
        result = detect(field(3, wrong_stat=True, shape=(400, 40, 40)).cube.in_memory(), recipe="blackbox")
    assert not any("disagree" in note for note in result.notes)


def test_the_blackbox_warns_of_tails_that_it_cannot_draw():
    cube = field(4, shape=(600, 40, 40)).cube.in_memory()
    holes = random_lines(cube, 15, (8, 10))
    holes["FLUX"] *= -1
    notes = run_recipe(inject(cube, holes), BLACKBOX).notes
    assert any("disagree" in note and "above the stated" in note for note in notes)


def test_an_absurd_number_of_draws_is_refused():
    with pytest.raises(InputError, match=r"blackbox\.detectable="):
        run_recipe(field(1).cube.in_memory(), load_recipe("blackbox", alpha=1e-6))

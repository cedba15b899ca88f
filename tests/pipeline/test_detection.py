import inspect
import json
import pickle
import re
import weakref
from dataclasses import replace

import numpy as np
import pytest
import threadpoolctl
import xxhash
from astropy.io import fits

from muse_empbh import MuseEmpbhWarning, detect
from muse_empbh.catalogue import read_result
from muse_empbh.cube import from_arrays
from muse_empbh.pipeline import load_recipe, run_recipe, run_stages
from muse_empbh.resources import Resources


def watched(recipe, name, watch):
    """``recipe``, with ``watch`` called on what stage ``name`` returns."""
    stage = recipe[name].stage

    def function(**arguments):
        value = stage.function(**arguments)
        watch(value)
        return value

    step = replace(recipe[name], stage=replace(stage, function=function))
    return replace(recipe, steps=tuple(step if other.name == name else other for other in recipe.steps))


def test_the_injected_lines_are_found(small_run, small_mock):
    lines = read_result(small_run).lines
    for line in small_mock.truth:
        near = np.hypot(lines["X_PIX"] - line["X_PIX"], lines["Y_PIX"] - line["Y_PIX"]) < 4
        assert (near & (abs(lines["LBDA_OBS"] - line["LBDA_OBS"]) < 6.25)).any()


@pytest.mark.parametrize(
    "resources", [Resources(1, block=7), Resources(3, block=64), Resources(2, 400_000_000)]
)
def test_the_tables_do_not_depend_on_the_resources(small_cube, small_run, resources, assert_same_tables):
    assert_same_tables(run_recipe(small_cube, load_recipe(), resources), read_result(small_run))


def test_negating_the_cube_swaps_maxima_and_minima(small_mock):
    recipe = load_recipe()
    plain = run_stages(small_mock.cube, recipe, until="veto")
    negated = small_mock.cube.then(lambda _, flux, weight: np.negative(flux, out=flux))
    swapped = run_stages(negated, recipe, until="veto", given={"background": plain["background"]})["extrema"]
    for one, other in ((plain["extrema"].maxima, swapped.minima), (plain["extrema"].minima, swapped.maxima)):
        assert len(one) > 100
        for column in ("score", "x", "y", "z"):
            np.testing.assert_array_equal(getattr(one, column), getattr(other, column))


def test_the_saved_recipe_repeats_the_run(small_cube, tmp_path, assert_same_tables):
    segmap = np.zeros((32, 32), np.int16)
    segmap[:8] = 1
    fits.writeto(tmp_path / "seg.fits", segmap)
    first = detect(
        small_cube, 0.3, method="origin", segmap=tmp_path / "seg.fits", set=["select.candidates=7"]
    )
    first.write(tmp_path / "out")
    assert_same_tables(first, detect(small_cube, recipe=tmp_path / "out" / "recipe.toml"))
    assert len(first.candidates) == 7
    assert first.extrema.minima.y.min() >= 8


def test_an_mpdaf_cube_gives_the_lines_of_its_file(small_cube, small_run):
    from mpdaf.obj import Cube

    lines, expected = detect(Cube(str(small_cube))).lines, read_result(small_run).lines
    for column in ("RA", "DEC", "LBDA_OBS", "SCORE"):
        np.testing.assert_allclose(lines[column], expected[column], rtol=1e-6)


def test_a_score_cube_is_searched_as_it_is(small_cube, tmp_path):
    scores = np.random.default_rng(0).standard_normal((100, 32, 32), np.float32)
    peaks = [(10 * k, 3 * k, 31 - 3 * k) for k in range(1, 9)]
    for rank, voxel in enumerate(peaks):
        scores[voxel] = 20 - rank
    fits.writeto(tmp_path / "sn.fits", scores, fits.getheader(small_cube, "DATA")["C*"])
    lines = detect(tmp_path / "sn.fits", recipe="processed", fwhm=0.7).lines[:8]
    assert list(lines.iterrows("Z_PIX", "Y_PIX", "X_PIX")) == peaks
    assert list(lines["SCORE"]) == list(range(20, 12, -1))


def test_the_provenance_names_every_stage_the_input_and_the_versions(small_run, small_cube):
    provenance = read_result(small_run).provenance
    assert list(provenance["STAGE"]) == ["load", *load_recipe().names]
    assert provenance.meta["DIGEST"] == xxhash.xxh3_128_hexdigest(small_cube.read_bytes())
    assert (provenance.meta["INPUT"], provenance.meta["V_NUMPY"]) == ("mock.fits", np.__version__)
    assert all(json.loads(counts) for counts in provenance["COUNTS"])


def test_a_failed_symmetry_check_warns_and_stays_in_the_catalogue(tmp_path):
    skewed = np.random.default_rng(0).gamma(25, 0.2, (600, 40, 40)).astype(np.float32) - 5
    with pytest.warns(MuseEmpbhWarning) as caught:
        detect(from_arrays(skewed, 1.0), 1e-5, recipe="processed", output=tmp_path, report=False)
    saved = read_result(tmp_path)
    (notes,) = saved.provenance["NOTES"][saved.provenance["STAGE"] == "symmetry"]
    assert saved.header["SYMMETRY"] is False
    assert json.loads(notes)
    assert saved.notes == tuple(str(warning.message) for warning in caught)
    assert "WARNING" in str(fits.getheader(tmp_path / "catalogue.fits")["COMMENT"])


def test_replaced_extrema_are_freed_before_the_next_stage(small_cube):
    first, alive = [], []
    recipe = watched(load_recipe(), "extrema", lambda extrema: first.append(weakref.ref(extrema)))
    run_recipe(small_cube, watched(recipe, "veto", lambda _: alive.append(first[0]() is not None)))
    assert alive == [False]


def test_blas_is_held_to_the_thread_count(small_cube):
    pools = []
    recipe = watched(load_recipe(), "nuisance", lambda _: pools.extend(threadpoolctl.threadpool_info()))
    run_stages(small_cube, recipe, Resources(threads=1), until="nuisance")
    assert {pool["num_threads"] for pool in pools} == {1}


def test_a_result_can_be_pickled(small_cube, assert_same_tables):
    result = detect(small_cube)
    assert_same_tables(pickle.loads(pickle.dumps(result)), result)


def test_python_and_the_shell_offer_the_same_options(cli):
    flags = set(re.findall(r"^  (?:-o, )?--([a-z-]+)", cli("detect", "--help").out, re.M))
    keywords = {name.replace("_", "-") for name in inspect.signature(detect).parameters}
    assert (flags - keywords, keywords - flags) == ({"no-report", "quiet"}, {"cube", "report", "progress"})
    assert all(f"\n{name}" in detect.__doc__ for name in ("fwhm", "null_cube", "max_memory"))
    with pytest.raises(TypeError, match="fwmh"):
        detect("cube.fits", fwmh=0.7)

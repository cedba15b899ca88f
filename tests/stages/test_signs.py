"""In every situation of the scoreboard, negating the data swaps the maxima and the minima bit for bit."""

import numpy as np
import pytest

from benchmarks.scoreboard.situations import SITUATIONS, make_field
from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.pipeline._steps import scoring_steps
from muse_empbh.resources import Resources
from muse_empbh.simulate import simulate

SHAPE = (400, 44, 44)
"""The largest field that is searched here, to keep the test quick."""


def search(cube, **options):
    recipe = load_recipe(**options)
    return run_stages(cube, recipe, Resources(threads=1), until=scoring_steps(recipe.steps)[-1].name)


def assert_swapped(plus, minus):
    np.testing.assert_array_equal(plus["background"].mask, minus["background"].mask)
    for one, other in ((plus, minus), (minus, plus)):
        maxima, minima = one["extrema"].maxima.columns(), other["extrema"].minima.columns()
        assert len(maxima["score"]) > 5
        for name, values in maxima.items():
            np.testing.assert_array_equal(values, minima[name], err_msg=name)


@pytest.mark.parametrize("name", SITUATIONS)
def test_each_situation_is_searched_alike_for_both_signs(name, tmp_path):
    situation = SITUATIONS[name]
    shape = tuple(np.minimum(getattr(situation, "shape", SHAPE), SHAPE).tolist())
    field = make_field(name, list(SITUATIONS).index(name), shape)

    def searched(sign):
        (folder := tmp_path / str(sign)).mkdir()
        return search(**field.write(folder, sign), **situation.options)

    assert_swapped(searched(1), searched(-1))


@pytest.mark.parametrize("seed", range(3))
def test_scattered_light_of_either_sign_leaves_the_same_sky(seed):
    cube = simulate((600, 40, 40), seed, "galaxies", scattered_light=1200).cube.in_memory()
    negated = cube.then(lambda start, flux, weight: np.negative(flux, out=flux))
    assert_swapped(search(cube), search(negated))

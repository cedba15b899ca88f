"""Every stage treats the two signs alike, and none depends on how the work is split."""

import ast
import itertools
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pytest

from muse_empbh import stages
from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.pipeline.registry import BUILT_IN, find_stage
from muse_empbh.pipeline.runner import run_steps
from muse_empbh.resources import Resources
from muse_empbh.simulate import simulate
from muse_empbh.stages.phases import Phase

REDUCED = {"kind": "galaxies", "counts": 20, "exposures": 4, "sky_left": 1, "scattered_light": 20}


@pytest.fixture(scope="module", params=["hostile", "reduced", "short"])
def cube(request):
    """Fields that give every stage something to do."""
    shape = (100, 80, 80) if request.param == "short" else (700, 45, 50)
    switches = REDUCED | {"noisy_patch": 2} if request.param == "reduced" else {"kind": "hostile"}
    mock = simulate(shape, seed=3, first_wavelength=7700, emitters=25, max_snr=60, **switches)
    return replace(mock.cube.in_memory(), name=request.param)


def stages_of(phase):
    return [step.name for step in load_recipe().steps if step.stage.phase is phase]


def negated(cube):
    return cube.then(lambda start, flux, weight: np.negative(flux, out=flux))


def after_each_stage(cube, resources):
    recipe = load_recipe()
    products = {"source": cube, "cube": cube, "recipe": recipe}
    for step in recipe.steps:
        run_steps([step], products, resources)
        yield step.name, products.copy()


@pytest.fixture(scope="module")
def made(cube):
    return dict(after_each_stage(cube, Resources(threads=1)))


@pytest.fixture(scope="module")
def made_negated(cube):
    steps = after_each_stage(negated(cube), Resources(threads=1))
    return dict(itertools.takewhile(lambda step: step[0] != "null", steps))


def assert_same_peaks(one, other):
    assert len(one) > 1000
    for first, second in zip(astuple(one), astuple(other), strict=True):
        np.testing.assert_array_equal(first, second)


def test_the_field_exercises_the_stages(cube, made):
    products = made["veto"]
    assert 0.2 < products["background"].mask.mean() < 1
    if cube.name == "reduced":
        assert products["variance"].summary["trust"] < 1
        assert products["continuum"].summary["sky_left_in"]
        assert products["noise"].summary["skew"] > 0
    if cube.name != "hostile":
        return
    assert products["noise"].summary["stat_follows_noise"]
    assert products["correction"].summary["components"] > 0
    assert products["scores"].summary["fsf_groups"] > 1
    assert products["extrema"].summary["lowered_maxima"] > 0


@pytest.mark.parametrize("stage", stages_of(Phase.CORRECT))
def test_negating_the_cube_negates_the_corrected_flux(made, made_negated, stage):
    plus, minus = made[stage], made_negated[stage]
    (flux, weight), (opposite, same_weight) = plus["cube"].read(), minus["cube"].read()
    np.testing.assert_array_equal(opposite, -flux)
    np.testing.assert_array_equal(same_weight, weight)
    if stage == "background":
        np.testing.assert_array_equal(plus["background"].mask, minus["background"].mask)


@pytest.mark.parametrize("stage", ["extrema", *stages_of(Phase.VET)])
def test_negating_the_cube_swaps_maxima_and_minima(made, made_negated, stage):
    plus, minus = made[stage]["extrema"], made_negated[stage]["extrema"]
    assert_same_peaks(plus.maxima, minus.minima)
    assert_same_peaks(plus.minima, minus.maxima)


@pytest.mark.parametrize(
    "resources",
    [
        Resources(threads=3, block=1),
        Resources(threads=2, block=37),
        Resources(threads=1, block=5000),
        Resources(threads=2, max_memory=10**6),
    ],
    ids=str,
)
def test_blocks_and_threads_change_nothing(cube, made, resources):
    usual, other = made["sources"], run_stages(cube, load_recipe(), resources)
    assert_same_peaks(usual["extrema"].maxima, other["extrema"].maxima)
    assert_same_peaks(usual["extrema"].minima, other["extrema"].minima)
    assert len(usual["lines"]) > 10
    for name in usual["lines"].colnames:
        np.testing.assert_array_equal(usual["lines"][name], other["lines"][name], err_msg=name)


def test_every_stage_declares_its_phase_and_the_recipes_follow_them():
    assert [name for name in BUILT_IN if find_stage(name).phase is None] == []
    for recipe in ("default", "processed", "blackbox"):
        phases = [step.stage.phase for step in load_recipe(recipe).steps]
        assert phases == sorted(phases)


def test_every_constant_of_a_stage_is_explained():
    def is_number(node):
        if isinstance(node, ast.Tuple):
            return all(map(is_number, node.elts))
        parts = [part for part in ast.walk(node) if not isinstance(part, ast.operator | ast.unaryop)]
        return all(isinstance(part, ast.Constant | ast.BinOp | ast.UnaryOp) for part in parts)

    constants = {}
    for path in Path(stages.__file__).parent.rglob("*.py"):
        body = ast.parse(path.read_text("utf-8")).body
        for node, following in zip(body, [*body[1:], None], strict=True):
            if isinstance(node, ast.Assign) and is_number(node.value):
                constants[f"{path.name}:{node.lineno}"] = isinstance(following, ast.Expr)
    assert len(constants) > 100
    assert [place for place, explained in constants.items() if not explained] == []

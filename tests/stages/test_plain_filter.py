"""The loop that stands in when numba refuses the vector code."""

import sys

import numba
import numpy as np
import pytest

from muse_empbh import MuseEmpbhWarning
from muse_empbh.stages import filter as filter_stage
from muse_empbh.stages._numerics import convolve, loops, vector_code
from muse_empbh.stages.filter import spatial
from muse_empbh.stages.products import Background


@pytest.fixture
def choose_again():
    loops._best_filter.cache_clear()
    yield
    loops._best_filter.cache_clear()


def test_this_numba_takes_the_vector_code():
    assert loops.symmetric_filter is vector_code.vector_filter


@pytest.mark.parametrize(
    ("broken", "cause"), [(object(), "TypingError"), (numba.njit(lambda *_: None), "wrong values")]
)
def test_code_that_fails_its_trial_is_not_used(monkeypatch, choose_again, broken, cause):
    monkeypatch.setattr(vector_code, "vector_filter", broken)
    with pytest.warns(MuseEmpbhWarning, match=cause):
        assert loops.symmetric_filter is loops.plain_filter


def test_the_plain_loop_gives_the_same_scores(monkeypatch, choose_again, small_mock):
    cube, taps = small_mock.cube.in_memory(), convolve.gaussian_taps(3)
    all_sky = Background(np.ones(cube.shape[1:], bool), np.zeros(cube.shape[1:], np.int32), {})

    def filtered():
        scores = filter_stage.matched_filter(cube, all_sky)
        best = np.concatenate([np.array([block.high, block.low]) for block in scores.blocks()], axis=1)
        return best, convolve.filter_plane(cube.read(9, 10)[0][0], taps)

    expected = filtered()
    monkeypatch.setitem(sys.modules, vector_code.__name__, None)
    loops._best_filter.cache_clear()
    for module, name in ((filter_stage, "score_tiles"), (spatial, "_load"), (convolve, "filter_into")):
        monkeypatch.setattr(module, name, numba.njit(error_model="numpy")(getattr(module, name).py_func))
    with pytest.warns(MuseEmpbhWarning, match="slower loop"):
        found = filtered()
    np.testing.assert_allclose(found[0], expected[0], atol=2e-5)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-5 * expected[1].std())

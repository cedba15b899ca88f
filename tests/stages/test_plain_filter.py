"""The loops that stand in when numba refuses the vector code."""

import sys

import numba
import numpy as np
import pytest

from muse_empbh import MuseEmpbhWarning
from muse_empbh.stages._numerics import convolve, loops, plain_code, vector_code
from muse_empbh.stages.products import Background
from muse_empbh.stages.search import extrema
from muse_empbh.stages.search.filter import spatial
from muse_empbh.stages.search.filter import stage as filter_stage


@pytest.fixture
def choose_again():
    loops._best_code.cache_clear()
    yield
    loops._best_code.cache_clear()


def test_this_numba_takes_the_vector_code():
    assert loops.symmetric_filter is vector_code.symmetric_filter


@pytest.mark.parametrize(
    ("broken", "cause"), [(object(), "TypingError"), (numba.njit(lambda *_: None), "wrong values")]
)
@pytest.mark.parametrize("name", ["symmetric_filter", "score_tile"])
def test_code_that_fails_its_trial_is_not_used(monkeypatch, choose_again, name, broken, cause):
    monkeypatch.setattr(vector_code, name, broken)
    with pytest.warns(MuseEmpbhWarning, match=cause):
        assert loops.score_tile is plain_code.score_tile


def test_the_plain_loops_give_the_same_scores_and_peaks(monkeypatch, choose_again, small_mock):
    cube, taps = small_mock.cube.in_memory(), convolve.gaussian_taps(3)
    sky = Background(np.indices(cube.shape[1:])[1] > 5, np.zeros(cube.shape[1:], np.int32), {})

    def filtered():
        scores = filter_stage.matched_filter(cube, sky)
        blocks = [np.array(list(vars(block).values())) for block in scores.blocks()]
        spread = np.concatenate([values.ravel() for values in vars(scores.spread).values()])
        peaks = np.array(list(extrema.find_extrema(cube).minima.columns().values()))
        return (
            np.concatenate(blocks, axis=1),
            spread,
            peaks,
            convolve.filter_plane(cube.read(9, 10)[0][0], taps),
        )

    best, spread, peaks, image = filtered()
    monkeypatch.setitem(sys.modules, vector_code.__name__, None)
    loops._best_code.cache_clear()
    kernels = (
        (filter_stage, "score_tiles"),
        (spatial, "_load"),
        (convolve, "_filter_into"),
        (extrema, "_find_peaks"),
    )
    for module, name in kernels:
        monkeypatch.setattr(module, name, numba.njit(error_model="numpy")(getattr(module, name).py_func))
    with pytest.warns(MuseEmpbhWarning, match="slower loop"):
        found = filtered()
    np.testing.assert_allclose(found[0][:2], best[:2], atol=2e-5)
    assert np.mean(found[0][2:] != best[2:]) < 1e-4  # templates whose scores agree to the last bit or so
    np.testing.assert_allclose(found[1], spread, rtol=1e-4)
    np.testing.assert_array_equal(found[2], peaks)
    np.testing.assert_allclose(found[3], image, atol=1e-5 * image.std())

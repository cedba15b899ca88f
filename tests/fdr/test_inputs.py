import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked

from muse_empbh import InputError, fdr

PROCEDURES = {
    "empbh": fdr.empbh,
    "empby": fdr.empby,
    "naive": fdr.naive_bh,
    "split": fdr.split_bh,
    "origin": partial(fdr.origin_rule, test_volume=3, null_volume=2),
}
each_procedure = pytest.mark.parametrize("procedure", PROCEDURES.values(), ids=PROCEDURES)


@each_procedure
@pytest.mark.parametrize(
    "alpha", [0, 1, -0.1, 20, np.nan, np.inf, None, True, "a fifth", "1/0", "1e-999999999"]
)
def test_a_level_outside_the_unit_interval_is_refused(procedure, alpha):
    with pytest.raises(InputError, match="alpha is"):
        procedure([1.0], [0.0], alpha)


@pytest.mark.parametrize(
    ("scores", "cause"),
    [
        ([1.0, np.nan], "NaN, the first at index 1"),
        ([1.0, None], "type object"),
        (np.ma.array([1.0, 2.0], mask=[0, 1]), "masked, the first at index 1"),
        (MaskedColumn([1.0, 2.0], mask=[1, 0]), "masked, the first at index 0"),
        (Masked(np.array([1.0, 2.0]), mask=[0, 1]), "masked, the first at index 1"),
        ([[1.0, 2.0]], "shape"),
        (3.0, "shape"),
        ([[1.0], [1.0, 2.0]], "ragged"),
        (["1", "2"], "real numbers"),
        ([1j], "real numbers"),
        ([True, False], "real numbers"),
    ],
)
def test_unusable_scores_are_refused_in_either_sample(scores, cause):
    with pytest.raises(InputError, match=f"test scores .*{cause}"):
        fdr.empbh(scores, [0.0], 0.2)
    with pytest.raises(InputError, match=f"null scores .*{cause}"):
        fdr.empbh([0.0], scores, 0.2)


@pytest.mark.parametrize("wrap", [tuple, np.ma.array, Column, MaskedColumn, lambda values: values * u.Jy])
def test_common_containers_are_read_as_their_values(wrap):
    found = fdr.empbh(wrap([3.5, 0.5]), wrap([0.0, 1.0, 2.0]), 0.5)
    assert found.pvalues.tolist() == [0.25, 0.75]
    assert found.threshold == 3.5


def test_samples_in_different_units_are_refused():
    with pytest.raises(InputError, match="'Jy' but the null scores in 'mJy'"):
        fdr.empbh([1.0] * u.Jy, [5.0] * u.mJy, 0.2)


@pytest.mark.parametrize("null", [np.array([2**53]), np.array([2**53], np.uint64), np.array([2.0**53])])
def test_integers_that_a_float_would_round_stay_distinct(null):
    found = fdr.empbh(np.array([2**53 + 1]), null, 0.5)
    assert found.pvalues.tolist() == [0.5]
    assert found.threshold == 2**53 + 1


@each_procedure
def test_no_test_scores_give_an_empty_result(procedure):
    found = procedure([], [1.0], 0.2)
    assert (found.count, found.threshold) == (0, np.inf)
    assert found.rejected.dtype == bool
    assert found.rejected.shape == found.pvalues.shape == found.qvalues.shape == (0,)


@pytest.mark.parametrize("name", ["empbh", "empby", "split", "origin"])
def test_no_null_scores_give_no_discovery(name):
    found = PROCEDURES[name]([5.0, np.inf], [], 0.99)
    assert found.count == 0
    assert found.pvalues.tolist() == found.qvalues.tolist() == [1, 1]


def test_naive_bh_needs_null_scores():
    with pytest.raises(InputError, match="empty"):
        fdr.naive_bh([1.0], [], 0.2)


@pytest.mark.parametrize("volume", [0, -1, np.nan])
def test_origin_rule_needs_a_volume_where_there_are_scores(volume):
    with pytest.raises(InputError, match="null_volume"):
        fdr.origin_rule([1.0], [0.0], 0.2, 1, volume)


def test_a_large_run_needs_little_more_memory_than_its_result():
    test, null = np.random.default_rng(0).standard_normal((2, 1_000_000), np.float32)
    tracemalloc.start()
    fdr.empbh(test, null, 0.2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The result alone takes 17 bytes a score.
    assert peak < 30 * test.size


def test_the_procedures_import_nothing_slow():
    code = "import sys, muse_empbh; muse_empbh.empbh([1], [0], 0.2); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"numba", "scipy", "astropy", "pydantic"} & set(loaded.split())

import pytest
from astropy.table import Table

from muse_empbh import InputError
from muse_empbh.simulate import match


def at(*positions, **columns):
    table = Table(rows=list(positions) or None, names=("X_PIX", "Y_PIX", "Z_PIX"))
    table.update(columns)
    return table


@pytest.mark.parametrize(
    ("row", "true"),
    [
        ((14, 10, 100), True),
        ((10, 10, 95), True),
        ((12, 13, 105), True),
        ((13, 13, 100), False),
        ((10, 10, 106), False),
    ],
)
def test_a_row_is_true_within_both_tolerances(row, true):
    result = match(at(row), at((10, 10, 100)))
    assert (result.n_true, result.n_false) == (true, not true)


def test_the_radius_follows_the_pixel_scale_of_the_truth():
    truth = at((10, 10, 100))
    truth.meta["PIXSCALE"] = 0.025
    assert match(at((40, 10, 100)), truth).n_true == 1


def test_repeats_are_counted_apart_and_the_strongest_row_is_the_true_one():
    rows = at((10, 10, 100), (11, 10, 102), (50, 50, 50), SCORE=[6.0, 9.0, 7.0])
    result = match(rows, at((90, 90, 300), (10, 10, 100)))
    assert result.line.tolist() == [1, 1, -1]
    assert result.repeated.tolist() == [True, False, False]
    assert result.found.tolist() == [False, True]
    assert (result.n_true, result.n_repeated, result.n_false, result.fdp) == (1, 1, 1, 0.5)


def test_two_rows_on_a_close_pair_find_both_lines():
    result = match(at((10, 10, 100), (10, 10, 101)), at((10, 10, 100), (10, 10, 104)))
    assert (result.n_true, result.n_repeated) == (2, 0)


def test_empty_tables_match():
    assert match(at(), at((1, 1, 1))).fdp == 0
    assert match(at((1, 1, 1)), at()).fdp == 1


def test_a_missing_column_is_named():
    with pytest.raises(InputError, match="Z_PIX"):
        match(at((1, 1, 1))["X_PIX", "Y_PIX"], at())

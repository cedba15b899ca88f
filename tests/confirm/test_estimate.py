import numpy as np
import pytest

from muse_empbh.confirm.estimate import real_share


@pytest.mark.parametrize("shared", [0, 0.8])
def test_the_share_is_unbiased_and_its_error_covers_even_if_the_halves_share_some_noise(shared):
    rng, pulls, trials = np.random.default_rng(0), [], 1000
    for _ in range(trials):
        snr = np.r_[rng.normal(shared, 1, 40), rng.normal(rng.uniform(4, 12, 160))]
        share, error = real_share(snr, rng.normal(shared, 1, 400))
        pulls.append((share - 0.8, error))
    offset, error = np.transpose(pulls)
    assert abs(offset.mean()) < 4 * offset.std() / np.sqrt(trials)
    assert offset.std() == pytest.approx(error.mean(), rel=0.05 + 4 / np.sqrt(2 * trials))


def test_a_list_that_is_all_confirmed_still_has_an_error():
    share, error = real_share(np.full(20, 8.0), np.random.default_rng(0).normal(size=400))
    assert share == 1
    assert error > 0.5 / 20

import numpy as np
import pytest
from scipy import ndimage

from muse_empbh.cube import from_arrays
from muse_empbh.resources import Resources
from muse_empbh.stages.search import find_extrema


def places(peaks):
    return list(zip(peaks.z.tolist(), peaks.y.tolist(), peaks.x.tolist(), strict=True))


@pytest.mark.parametrize("shape", [(30, 11, 17), (2, 9, 9), (25, 1, 12), (25, 12, 1), (12, 2, 2)])
@pytest.mark.parametrize("block", [1, 7, None])
def test_extrema_equal_scipys_maximum_filter(shape, block):
    rng = np.random.default_rng(1)
    values = rng.standard_normal(shape, np.float32)
    values[rng.uniform(size=shape) < 0.1] = np.nan
    found = find_extrema(from_arrays(values, 1.0), resources=Resources(block=block))
    valid = np.isfinite(values)
    for peaks, signed in ((found.maxima, values), (found.minima, -values)):
        filled = np.where(valid, signed, -np.inf)
        expected = valid & (filled == ndimage.maximum_filter(filled, 3, mode="constant", cval=-np.inf))
        assert places(peaks) == list(map(tuple, np.argwhere(expected)))
        np.testing.assert_array_equal(peaks.score, signed[expected])
    assert found.test_volume == found.null_volume == valid.sum()
    np.testing.assert_array_equal(found.valid_channels, valid.sum(axis=0))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_plateau_is_one_peak(sign):
    z, y, x = np.indices((9, 9, 9))
    hill = np.minimum(10 - np.sqrt((z - 4) ** 2 + (y - 4) ** 2 + (x - 4) ** 2), 8.2)
    found = find_extrema(from_arrays(sign * hill, 1.0))
    assert places(found.maxima if sign > 0 else found.minima) == [(3, 3, 3)]

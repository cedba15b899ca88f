import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage, signal

from muse_empbh.simulate import simulate
from muse_empbh.simulate.noise import MUSE_CORRELATION, UnitNoise

oracle = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "ceiling.py")))


def test_the_rate_of_noise_maxima_is_the_counted_one():
    z, y, x = np.ogrid[-5:6, -6:7, -6:7]
    template = np.exp(-((z / np.where(z < 0, 1.5, 2.5)) ** 2)) * (1 + (x**2 + y**2) / 10) ** -2.8
    noise = UnitNoise(MUSE_CORRELATION, [1]).read(0, (300, 140, 140))
    scores = signal.fftconvolve(noise, template.astype(np.float32), "valid")
    scores /= scores.std()
    inner = (slice(1, -1),) * 3
    maxima = scores[inner][(scores == ndimage.maximum_filter(scores, 3))[inner]]
    for level in (2.0, 3.5):
        rate = oracle.maxima_per_voxel(template, MUSE_CORRELATION, level, np.random.default_rng(0), 50_000)
        counted = np.sum(maxima > level)
        assert rate * scores[inner].size == pytest.approx(counted, rel=4 * np.sqrt(1 / counted + 2e-4))


def test_the_oracle_finds_bright_lines_and_not_invisible_ones():
    for snr, found in [(10, range(20, 21)), (0.5, range(2))]:
        mock = simulate((400, 60, 60), 0, emitters=20, min_snr=snr, max_snr=snr)
        assert oracle.ceiling(mock, [0.1])[0] in found

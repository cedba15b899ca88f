"""Time `empbh` against `searchsorted` followed by scipy's BH, at the size of the paper's MUSE example.

python benchmarks/procedure_speed.py [--tests M] [--nulls N] [--repeats R]
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
from scipy.stats import false_discovery_control

from muse_empbh.fdr import empbh

ALPHA = 0.2


def with_scipy(test: np.ndarray, null: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pvalues = (1 + null.size - np.searchsorted(np.sort(null), test)) / (null.size + 1)
    return pvalues, false_discovery_control(pvalues)


def with_empbh(test: np.ndarray, null: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found = empbh(test, null, ALPHA)
    return found.pvalues, found.qvalues


def cpu_seconds(function: Callable[..., object], *samples: np.ndarray) -> float:
    start = time.process_time()
    function(*samples)
    return time.process_time() - start


def peak_megabytes(function: Callable[..., object], *samples: np.ndarray) -> float:
    tracemalloc.start()
    function(*samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tests", type=int, default=3_300_000)
    parser.add_argument("--nulls", type=int, default=2_300_000)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()

    rng = np.random.default_rng(0)
    test, null = rng.standard_normal(options.tests), rng.standard_normal(options.nulls)
    test[:100] += 6
    print(f"m = {test.size:,}, n = {null.size:,}; median CPU time of {options.repeats} alternating runs\n")
    print("| scores | scipy | empbh | ratio | scipy's peak | empbh's peak |\n" + "| --- " * 6 + "|")
    contenders = with_scipy, with_empbh
    for dtype in ("float64", "float32"):
        samples = test.astype(dtype), null.astype(dtype)
        np.testing.assert_allclose(with_empbh(*samples), with_scipy(*samples), rtol=1e-12)
        runs = [[cpu_seconds(function, *samples) for function in contenders] for _ in range(options.repeats)]
        theirs, ours = np.median(runs, axis=0)
        peaks = " | ".join(f"{peak_megabytes(function, *samples):.0f} MB" for function in contenders)
        print(f"| {dtype} | {theirs:.3f} s | {ours:.3f} s | {theirs / ours:.1f} | {peaks} |")


if __name__ == "__main__":
    main()

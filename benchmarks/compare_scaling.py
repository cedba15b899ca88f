"""The time and memory of ``compare`` on more and more rows in one MUSE field.

python benchmarks/compare_scaling.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.table import Table

ROWS = (10_000, 100_000, 300_000, 1_000_000)


def write_pair(folder: Path, count: int) -> None:
    """Half of B's rows are A's, and each source has two lines."""
    rng = np.random.default_rng(count)
    places = rng.uniform((53, -28, 4750), (53 + 1 / 53, -28 + 1 / 60, 9350), (count * 3 // 2, 3))
    for name, own in (("a", places[:count]), ("b", places[-count:])):
        table = Table(own, names=("RA", "DEC", "LBDA_OBS"))
        table["ID"], table["FLUX"] = np.arange(count) // 2, rng.lognormal(5, 1, count)
        table.write(folder / f"{name}.fits")


def main() -> None:
    print("| rows on each side | seconds | GB |\n| --- | --- | --- |")
    for count in ROWS:
        with tempfile.TemporaryDirectory() as folder:
            write_pair(Path(folder), count)
            command = [
                Path(sys.executable).with_name("muse-empbh"),
                "compare",
                "a.fits",
                "b.fits",
                "-o",
                "out",
            ]
            start = time.perf_counter()
            process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit(f"compare failed on {count:,} rows.")
            print(f"| {count:,} | {time.perf_counter() - start:.1f} | {usage.ru_maxrss * 1024 / 1e9:.2f} |")


if __name__ == "__main__":
    main()

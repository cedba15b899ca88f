"""Whole-process time, peak memory and bytes read of ``detect`` and the other commands, beside ORIGIN.

    python benchmarks/speed.py -o FOLDER [--origin ORIGIN_ENV/bin/python] [--mosaic]

The commands run in turns, since the speed of a shared machine drifts, and each ratio is of two runs in one
turn. Run it on an idle machine. FOLDER keeps the mock cubes: 3.5 GB, and 27 GB more with ``--mosaic``.
"""

import argparse
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

CHANNELS = 3681
SMALL, STANDARD, MOSAIC = 120, 320, 950
COMMAND = Path(sys.executable).with_name("muse-empbh")
READ_ONLY = """
import sys
from muse_empbh.cube import load_cube
from muse_empbh.cube.blocks import map_blocks
from muse_empbh.resources import Resources
map_blocks(load_cube(sys.argv[1]), lambda *block: None, Resources())
"""
TARGETS = """
import sys
import numpy as np
from astropy.table import Table
rng, side, count = np.random.default_rng(0), int(sys.argv[2]), 5000
x, y = rng.uniform(0, side - 1, (2, count))
z = np.ma.masked_array(rng.uniform(0.1, 6.5, count), rng.random(count) < 0.5)
Table({"X_PIX": x, "Y_PIX": y, "Z": z}).write(sys.argv[1], overwrite=True)
"""
RATIOS = {
    "120 × 120: times faster than ORIGIN": ("ORIGIN", "small"),
    "320 × 320 in 1 GB: voxels per second, over ORIGIN's at 120 × 120": ("ORIGIN", "capped"),
    "two threads over one": ("serial", "standard"),
    "first run over a warm one": ("first", "small"),
    "`completeness` over `detect`": ("completeness", "standard"),
    "`completeness --result` over `detect`": ("reusing", "standard"),
    "`extract` of 5,000 targets over `detect`": ("extract", "standard"),
    "the same with `--result`": ("extract again", "standard"),
    "time per voxel at 950 × 950 in 2 GB, over that at 320 × 320": ("mosaic", "standard"),
}


class Run(NamedTuple):
    label: str
    side: int
    command: list
    cold: bool = False


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    bytes_read: float


def cost(command, cold=False):
    """A ``cold`` run starts with an empty compile cache."""
    with tempfile.TemporaryFile() as log, tempfile.TemporaryDirectory() as empty:
        environment = os.environ | ({"NUMBA_CACHE_DIR": empty} if cold else {})
        start = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, env=environment)
        counters, bytes_read = Path(f"/proc/{process.pid}/io"), math.nan
        if counters.exists():  # Linux keeps them until the process is reaped
            os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
            bytes_read = int(counters.read_text().split()[1])
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            log.seek(0)
            sys.exit(f"{command} failed:\n{log.read().decode()[-2000:]}")
    return Cost(seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, bytes_read)


def cube(folder, side):
    path = folder / f"galaxies-{side}.fits"
    if not path.exists():
        cost([COMMAND, "simulate", "-o", path, "--kind", "galaxies", "--shape", CHANNELS, side, side])
    return path


def plan(folder, origin, mosaic):
    """The runs by name, in the order of a turn."""

    def ours(name, side, task, *options):
        command = [COMMAND, task, cube(folder, side), "-o", folder / name, "--overwrite", *options]
        label = " ".join([task, *(option for option in options if isinstance(option, str))])
        return {name: Run(f"`{label}`", side, command + (["--no-report"] if task == "detect" else []))}

    def reading(side):
        command = [sys.executable, "-c", READ_ONLY, cube(folder, side)]
        return {f"reading {side}": Run("reading DATA and STAT", side, command)}

    runs = ours("small", SMALL, "detect")
    runs["first"] = runs["small"]._replace(label="`detect`, first run", cold=True)
    if origin:
        script, output = Path(__file__).with_name("origin_run.py"), folder / "origin.json"
        command = [origin, script, cube(folder, SMALL), "-o", output, "--cpus", 2]
        runs["ORIGIN"] = Run("ORIGIN, steps 1–7", SMALL, command)
    runs |= reading(STANDARD) | ours("capped", STANDARD, "detect", "--max-memory", "1GB")
    runs |= ours("serial", STANDARD, "detect", "--threads", "1") | ours("standard", STANDARD, "detect")
    runs |= ours("reusing", STANDARD, "completeness", "--result", folder / "standard")
    runs |= ours("completeness", STANDARD, "completeness")
    cost([sys.executable, "-c", TARGETS, targets := folder / "targets.csv", STANDARD])
    runs |= ours("extract", STANDARD, "extract", targets)
    runs |= ours("extract again", STANDARD, "extract", targets, "--result", folder / "standard")
    export = [COMMAND, "export", folder / "standard", "cubes", "-o", folder / "cubes", "--overwrite"]
    runs["export"] = Run("`export cubes`", STANDARD, export)
    return runs, ours("mosaic", MOSAIC, "detect", "--max-memory", "2GB") | reading(MOSAIC) if mosaic else {}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--origin", help="the Python of ORIGIN's environment")
    parser.add_argument("--mosaic", action="store_true", help=f"end the last turn with {MOSAIC} × {MOSAIC}")
    parser.add_argument("--repeats", type=int, default=3, help="turns")
    args = parser.parse_args()
    folder = args.output
    folder.mkdir(parents=True, exist_ok=True)
    runs, once = plan(folder, args.origin, args.mosaic)
    for name in ("small", "reading 320"):  # which fill the compile cache and the system's
        cost(runs[name].command)
    cost([COMMAND, "completeness", cube(folder, SMALL), "-o", folder / "warming", "--count", 50])
    shutil.rmtree(folder / "warming")

    turns = [
        {name: cost(run.command, run.cold) for name, run in turn.items()}
        for turn in [runs] * (args.repeats - 1) + [runs | once]
    ]
    print_runs(folder, runs | once, turns)
    print_ratios(runs | once, turns)
    print(f"\n--help: {min(cost([COMMAND, '--help']).seconds for _ in range(5)):.2f} s")
    print_stages(folder, ["standard", "serial", *(["mosaic"] if args.mosaic else [])])


def print_runs(folder, runs, turns):
    print("| run | spaxels | seconds | ns per voxel | peak GB | passes |\n" + "| --- " * 6 + "|")
    for name, (label, side, *_) in runs.items():
        seconds, gigabytes, read = zip(*(turn[name] for turn in turns if name in turn), strict=True)
        typical, passes = statistics.median(seconds), max(read) / cube(folder, side).stat().st_size
        cells = f"{typical:.1f} | {typical / (CHANNELS * side**2) * 1e9:.0f} | {max(gigabytes):.2f}"
        print(f"| {label} | {side} × {side} | {cells} | {passes:.1f} |")


def print_ratios(runs, turns):
    print("\n| ratio | median | each turn |\n" + "| --- " * 3 + "|")
    for label, pair in RATIOS.items():
        both = [turn for turn in turns if set(pair) <= set(turn)]
        per_voxel = ([turn[name].seconds / runs[name].side ** 2 for name in pair] for turn in both)
        if ratios := [one / other for one, other in per_voxel]:
            print(f"| {label} | {statistics.median(ratios):.2f} | {', '.join(f'{r:.2f}' for r in ratios)} |")


def print_stages(folder, names):
    # Imported last: a child's peak memory starts from that of its parent.
    from astropy.io import fits
    from astropy.table import Table

    usual, *others = (folder / name / "catalogue.fits" for name in ("standard", "capped", "serial"))
    tables = ("LINES", "SOURCES", "CANDIDATES")
    same = all(
        fits.getdata(usual, t).tobytes() == fits.getdata(o, t).tobytes() for t in tables for o in others
    )
    print(f"Same tables when capped and on one thread: {same}")
    for name in names:
        stages = Table.read(folder / name / "catalogue.fits", "PROVENANCE")
        print(f"Seconds by stage, {name}:", ", ".join(f"{r['STAGE']} {r['SECONDS']:.1f}" for r in stages))


if __name__ == "__main__":
    main()

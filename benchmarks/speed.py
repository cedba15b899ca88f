"""Whole-process time and peak memory of ``detect``, beside ORIGIN and beside merely reading the cube.

    python benchmarks/speed.py -o FOLDER [--origin ORIGIN_ENV/bin/python] [--mosaic]

Run it on an idle machine. FOLDER keeps the mock cubes: 8 GB, and 27 GB more with ``--mosaic``.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import astuple, dataclass
from pathlib import Path

CHANNELS = 3681
SMALL, STANDARD, TENFOLD, MOSAIC = 120, 320, 380, 950
COMMAND = Path(sys.executable).with_name("muse-empbh")
READ_ONLY = """
import sys
from muse_empbh.cube import load_cube
from muse_empbh.cube.blocks import map_blocks
from muse_empbh.resources import Resources
map_blocks(load_cube(sys.argv[1]), lambda *block: None, Resources())
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float


def cost(command, repeats=1, **environment):
    """The median time and the highest resident memory of a command."""
    times, peaks = [], []
    for _ in range(repeats):
        with tempfile.TemporaryFile() as log:
            start = time.perf_counter()
            process = subprocess.Popen(
                list(map(str, command)), stdout=log, stderr=log, env=os.environ | environment
            )
            _, status, usage = os.wait4(process.pid, 0)
            times.append(time.perf_counter() - start)
            peaks.append(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9)
            if status:
                log.seek(0)
                sys.exit(f"{command} failed:\n{log.read().decode()[-2000:]}")
    return Cost(statistics.median(times), max(peaks))


def cube(folder, side):
    path = folder / f"galaxies-{side}.fits"
    if not path.exists():
        cost([COMMAND, "simulate", "-o", path, "--kind", "galaxies", "--shape", CHANNELS, side, side])
    return path


def detect(folder, side, name, *options):
    output = folder / f"{side}{name}"
    return [COMMAND, "detect", cube(folder, side), "-o", output, "--overwrite", "--no-report", *options]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--origin", help="the Python of ORIGIN's environment")
    parser.add_argument("--mosaic", action="store_true", help=f"also run {MOSAIC} × {MOSAIC}, once")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    folder = args.output
    folder.mkdir(parents=True, exist_ok=True)
    print("| run | spaxels | seconds | ns per voxel | peak GB |\n| --- | --- | --- | --- | --- |")

    def row(label, side, measured):
        per_voxel = measured.seconds / (CHANNELS * side**2) * 1e9
        cells = f"{side} × {side} | {measured.seconds:.1f} | {per_voxel:.0f} | {measured.gigabytes:.2f}"
        print(f"| {label} | {cells} |", flush=True)
        return measured.seconds

    cost(detect(folder, SMALL, ""))  # fills the compile cache
    seconds = {}
    for side in (SMALL, STANDARD, TENFOLD):
        reading = [sys.executable, "-c", READ_ONLY, cube(folder, side)]
        row("reading DATA and STAT", side, cost(reading, args.repeats))
        seconds[side] = row("`detect`", side, cost(detect(folder, side, ""), args.repeats))
    for name, option in (("-capped", ("--max-memory", "1GB")), ("-serial", ("--threads", "1"))):
        row(f"`detect {' '.join(option)}`", STANDARD, cost(detect(folder, STANDARD, name, *option)))
    if args.mosaic:
        row("`detect --max-memory 2GB`", MOSAIC, cost(detect(folder, MOSAIC, "", "--max-memory", "2GB")))
    with tempfile.TemporaryDirectory() as empty:
        first = row("`detect`, first run", SMALL, cost(detect(folder, SMALL, ""), NUMBA_CACHE_DIR=empty))
    if args.origin:
        script = Path(__file__).with_name("origin_run.py")
        command = [args.origin, script, cube(folder, SMALL), "-o", folder / "origin.json", "--cpus", 2]
        commands = detect(folder, SMALL, ""), command, detect(folder, STANDARD, "")
        # In turns, since the speed of a shared machine drifts.
        turns = [[cost(command) for command in commands] for _ in range(args.repeats)]
        row("ORIGIN, steps 1–7", SMALL, sorted((turn[1] for turn in turns), key=astuple)[len(turns) // 2])
        for small, origin, standard in ([run.seconds for run in turn] for turn in turns):
            rate = origin / SMALL**2 / (standard / STANDARD**2)
            print(f"ORIGIN {origin:.1f} s; ours {small:.1f} s, {origin / small:.1f} × faster; ", end="")
            print(f"at {STANDARD} × {STANDARD} {standard:.1f} s, {rate:.1f} × its voxels per second")
    print(
        f"{(TENFOLD / SMALL) ** 2:.1f} × the voxels takes {seconds[TENFOLD] / seconds[SMALL]:.1f} × the time"
    )
    print(f"Compilation: {first - seconds[SMALL]:.1f} s")
    print(f"--help: {cost([COMMAND, '--help'], 5).seconds:.2f} s")
    print_stages(folder)


def print_stages(folder):
    # Imported last: a child's peak memory starts from that of its parent.
    from astropy.io import fits
    from astropy.table import Table

    usual, *others = (folder / f"{STANDARD}{name}" / "catalogue.fits" for name in ("", "-capped", "-serial"))
    tables = ("LINES", "SOURCES", "CANDIDATES")
    same = all(
        fits.getdata(usual, t).tobytes() == fits.getdata(o, t).tobytes() for t in tables for o in others
    )
    print(f"Same tables when capped and on one thread: {same}")
    stages = Table.read(usual, "PROVENANCE")
    print("Seconds by stage:", ", ".join(f"{row['STAGE']} {row['SECONDS']:.1f}" for row in stages))


if __name__ == "__main__":
    main()

"""What the single exposures remove, what that costs, and how well they measure the purity.

    python benchmarks/exposures.py [--seeds 10] [--first-seed 0] [--counts 3 4 20] [--parts ...]
    python benchmarks/exposures.py --speed [--shape 3681 120 120]

Each mock's exposures are written to files and stacked by mpdaf's CubeList.combine. Prints Markdown tables.
"""

import argparse
import contextlib
import ctypes
import logging
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from purity import mean, print_table
from scoreboard.troubles import as_eso_writes_it

from muse_empbh.confirm import confirm
from muse_empbh.cube import write_cube
from muse_empbh.pipeline import load_recipe, reselect, run_recipe
from muse_empbh.resources import Resources
from muse_empbh.simulate import match, match_sources, simulate
from muse_empbh.stages.products import rows_at

ONE = Resources(threads=1)
KINDS = ("cosmic ray", "satellite", "mover")
FWHM = 0.69
"""Of the mocks. mpdaf does not carry the FSF over to the stack."""
CASES = {
    "plain": {},
    "even seeing": {"seeing": 0},
    "seeing not stated": {"stated": False},
    "clipped": {"combine": {"nclip": 3, "mad": True}},
    "own grids": {"error": 0},
    "mispointed": {"error": 0.6},
    "hostile": {"kind": "hostile"},
    "deep": {"kind": "deep"},
}


def make(
    folder, shape, seed, count, kind="galaxies", seeing=0.3, stated=True, combine=None, error=None, **switches
):
    """The mock, the path of its stack, and those of its exposures.

    With an ``error``, those are then moved to grids of their own, with headers so many arcseconds off.
    """
    from mpdaf.obj import CubeList

    first = np.random.default_rng(seed).uniform(4750, max(9350 - 1.25 * shape[0], 4750))
    mock = simulate(
        shape, seed, kind, dithers=count, seeing_spread=seeing, first_wavelength=first, **switches
    )
    files = [Path(folder, f"exposure-{number:02d}.fits") for number in range(count)]
    for exposure, path in zip(mock.exposures, files, strict=True):
        write_cube(exposure, path)
        with fits.open(path, "update") as hdus:
            for key in [] if stated else list(hdus[0].header["FSF*"]):
                del hdus[0].header[key]
    logging.disable(logging.INFO)
    with silence():
        stack = CubeList([str(path) for path in files]).combine(**combine or {})[0]
    stack.write(path := Path(folder, "stack.fits"), savemask="nan")
    rng = np.random.default_rng(seed)
    for file in [] if error is None else files:
        with fits.open(file, "update") as hdus:
            as_eso_writes_it(hdus, rng, error)
    return mock, path, files


@contextlib.contextmanager
def silence():
    """mpdaf's C code prints its progress."""
    sys.stdout.flush()
    kept = os.dup(1)
    with open(os.devnull, "w") as null:
        os.dup2(null.fileno(), 1)
    try:
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


def causes(rows, mock, clean):
    """For each row: true, noise, or the kind of artefact without which it would score at least 1 less."""
    x, y, z = (np.asarray(rows[f"{axis}_PIX"], float) for axis in "XYZ")
    distances = []
    for kind, _, u, v, w, angle in mock.transients.iterrows():
        across = abs((y - v) * np.cos(np.radians(angle)) - (x - u) * np.sin(np.radians(angle)))
        distances.append(across + 2 if kind == "satellite" else np.linalg.norm([x - u, y - v, z - w], axis=0))
    cause = mock.transients["KIND"].value[np.argmin(distances, axis=0)].astype(object)
    peaks = clean.extrema.maxima[clean.extrema.maxima.score > 2]
    near = (np.hypot(x[:, None] - peaks.x, y[:, None] - peaks.y) <= 3) & (abs(z[:, None] - peaks.z) <= 3)
    cause[(near & (peaks.score > rows["SCORE"].value[:, None] - 1)).any(axis=1)] = "noise"
    cause[match(rows, mock.truth).line >= 0] = "true"
    return cause


def search_without_artefacts(mock, recipe):
    """The same field and the same noise, stacked without the transients."""
    switches = mock.features.model_dump() | {"cosmic_rays": 0, "satellites": 0, "movers": 0}
    return run_recipe(simulate(mock.cube.shape, mock.seed, **switches).cube.in_memory(), recipe, ONE)


def measure(args, case, count, seed):
    out = {}
    with tempfile.TemporaryDirectory() as folder:
        crowd = {"cosmic_rays": args.cosmic_rays} | ({} if case == "deep" else {"emitters": args.emitters})
        mock, stack, files = make(folder, tuple(args.shape), seed, count, **CASES[case], **crowd)
        recipe = partial(load_recipe, fwhm=FWHM)
        before, after = (run_recipe(stack, recipe(exposure=given), ONE) for given in ((), files))
        clean = search_without_artefacts(mock, recipe())
        ideal, old, new = (match(result.lines, mock.truth) for result in (clean, before, after))
        cause, gone = causes(before.lines, mock, clean), rows_at(after.lines, before.lines) < 0
        for kind in KINDS:
            out[kind] = (cause == kind).sum(), (gone & (cause == kind)).sum()
        # Lines that both runs without the exposures list, and that the exposures then drop or lower.
        seen = after.extrema.sightings.maxima
        judged = match(seen[seen["FATE"] != "kept"], mock.truth).found
        both = old.found & ideal.found
        out["true"] = both.sum(), (both & judged & ~new.found).sum(), old.n_true, ideal.n_true, new.n_true
        out["fdp"] = old.fdp, ideal.fdp, new.fdp
        sources = reselect(after, per="source", resources=ONE)
        out["sources"] = (match_sources(sources.lines, mock.truth).fdp,)
        out["strict"] = (match(after.lines[after.lines["QVALUE"] <= 0.05], mock.truth).fdp,)
        if "differences" in args.parts:
            larger = run_recipe(stack, recipe(exposure=files, differences=min(count - 1, 3)), ONE)
            found, warned = match(larger.lines, mock.truth), any("disagree" in note for note in larger.notes)
            out["differences"] = (
                found.fdp,
                found.n_true,
                larger.header["NNULL"] / after.header["NNULL"],
                warned,
            )
        if "confirm" in args.parts:
            halves = confirm(stack, recipe(exposure=files), ONE)
            rows = halves.peaks[halves.peaks["DETECTED"] & np.isfinite(halves.peaks["SNR_OTHER"])]
            truth = np.mean(match(rows, mock.truth).line >= 0)
            out["confirm"] = halves.purity, halves.error, truth, len(rows), halves.shortfall > 2
    return out


def report(args, runs):
    """``runs`` maps each case and count to the outcomes of its seeds."""

    def columns(fields, name):
        return np.array([field[name] for field in fields], float).T

    rows, larger, confirmed = [], [], []
    for label, fields in runs.items():
        reached, gone = np.array([columns(fields, kind).sum(axis=1) for kind in KINDS]).T
        both, dropped, old, ideal, new = columns(fields, "true").sum(axis=1)
        rows.append(
            [
                *map(str, label),
                f"{gone.sum() / max(reached.sum(), 1):.1%}",
                *(f"{a:.0f} of {b:.0f}" for a, b in zip(gone, reached, strict=True)),
                f"{dropped:.0f} of {both:.0f}",
                *(f"{new / other - 1:+.1%}" for other in (old, ideal)),
                *(
                    mean(values, 2)
                    for name in ("fdp", "strict", "sources")
                    for values in columns(fields, name)
                ),
            ]
        )
        if "differences" in args.parts:
            fdp, true, size, warned = columns(fields, "differences")
            gain = f"{true.sum() / new - 1:+.1%}"
            larger.append(
                [*map(str, label), f"{size.mean():.1f} ×", mean(fdp, 2), gain, f"{warned.sum():.0f}"]
            )
        if "confirm" in args.parts:
            purity, error, truth, count, warned = columns(fields, "confirm")
            pulls = (purity - truth) / error
            within = [f"{np.sum(abs(pulls) <= k)}" for k in (1, 2)]
            means = (
                f"{count.mean():.0f}",
                f"{purity.mean():.3f}",
                f"{truth.mean():.3f}",
                f"{error.mean():.3f}",
            )
            confirmed.append(
                [*map(str, label), *means, mean(purity - truth, 3), *within, f"{warned.sum():.0f}"]
            )

    labels = ["case", "exposures"]
    losses = ["artefacts gone", *(f"{kind}s" for kind in KINDS), "true lines dropped", "net", "net, to clean"]
    shares = "without exposures", "without artefacts", "with exposures", "at 0.05", "per source"
    print_table([*labels, *losses, *(f"false share {case}" for case in shares)], rows)
    if larger:
        print_table([*labels, "null sample", "false share", "true lines", "runs warned"], larger)
    if confirmed:
        names = "detections", "measured purity", "true purity", "stated error", "measured − true"
        print_table([*labels, *names, "within 1σ", "within 2σ", "runs warned"], confirmed)


def speed(args):
    """Whole processes, in turns, with the files in the page cache."""
    program = Path(sys.executable).with_name("muse-empbh")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1) as pool:
        # In a process of its own, since a child's peak memory starts from its parent's.
        stack, files = pool.submit(
            paths_of, folder, tuple(args.shape), args.first_seed, max(args.counts)
        ).result()
        runs = {count: [] for count in (0, *args.counts)}
        for turn in range(4):
            for count, own in runs.items():
                command = [
                    program,
                    "detect",
                    stack,
                    "-o",
                    Path(folder, "out"),
                    "--overwrite",
                    "--no-report",
                    "--fwhm",
                    str(FWHM),
                ]
                command += [word for path in files[:count] for word in ("--exposure", path)]
                start, child = (
                    time.perf_counter(),
                    subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL),
                )
                _, status, usage = os.wait4(child.pid, 0)
                assert status == 0
                if turn > 0:
                    own.append((time.perf_counter() - start, usage.ru_maxrss / 1e6))
    base = np.array(runs[0])
    rows = [
        [
            str(n),
            f"{np.median(own, 0)[0]:.1f}",
            f"{np.median(own / base, 0)[0]:.2f}",
            f"{np.median(own, 0)[1]:.2f}",
        ]
        for n, own in runs.items()
    ]
    print_table(["exposures", "seconds", "over none", "GB"], rows)


def paths_of(*arguments):
    return make(*arguments)[1:]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=["plain"])
    parser.add_argument("--counts", nargs="+", type=int, default=[3, 4, 20])
    parser.add_argument("--parts", nargs="*", choices=["differences", "confirm"], default=[])
    parser.add_argument("--shape", nargs=3, type=int, default=[1200, 64, 64])
    parser.add_argument("--emitters", type=int, default=90)
    parser.add_argument("--cosmic-rays", type=int, default=40)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--speed", action="store_true")
    args = parser.parse_args()
    if args.speed:
        return speed(args)
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    with ProcessPoolExecutor(args.processes) as pool:
        runs = {
            (case, count): [pool.submit(measure, args, case, count, seed) for seed in seeds]
            for case in args.cases
            for count in args.counts
        }
        report(args, {label: [run.result() for run in own] for label, own in runs.items()})


if __name__ == "__main__":
    main()

"""Run ORIGIN's steps 1 to 7 on a cube, and write its detections and the time of each step.

ORIGIN needs an environment of its own, which ``benchmarks/origin_env.sh`` builds::

    ORIGIN_ENV/bin/python benchmarks/origin_run.py CUBE -o RESULT.json [--purity 0.8 0.9] [--save FOLDER]

Every parameter but the purity is ORIGIN's default, and no cube is written unless ``--save`` is given.
RESULT.json holds ``seconds`` (by step) and ``runs``, one for each purity: its thresholds, and its
``detections`` as rows of ``x``, ``y``, ``z`` (0-based), ``branch`` ("faint" or "bright") and ``score``.
Steps 1 to 5 run once. The times, and the saved run, are those of the last purity.
"""

import argparse
import json
import shutil
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from astropy.io import fits
from muse_origin import ORIGIN


@contextmanager
def timed(seconds, name):
    start = time.perf_counter()
    try:
        yield
    finally:
        seconds[name] = time.perf_counter() - start


def field_map(cube, folder):
    """ORIGIN wants a mosaic's field map in a file of its own."""
    with fits.open(cube) as hdus:
        if "FIELDMAP" not in hdus:
            return None
        path = str(folder / "fieldmap.fits")
        fits.writeto(path, hdus["FIELDMAP"].data, overwrite=True)
    return path


def segmap_file(run):
    """Step 7 wants a segmentation map by file name: its default fails with this photutils."""
    path = str(Path(run.outpath, "segmap_cont.fits"))
    run.segmap_cont.write(path)
    return path


def rows(branch, x, y, z, score):
    return [
        {"x": int(i), "y": int(j), "z": int(k), "branch": branch, "score": float(value)}
        for i, j, k, value in zip(x, y, z, score, strict=True)
    ]


def above(branch, maxima, threshold):
    z, y, x = np.nonzero(maxima._data > threshold)
    return rows(branch, x, y, z, maxima._data[z, y, x])


def detect(run):
    """Step 7. Returns the detections, and the error that ORIGIN raised, if any."""
    try:
        run.step07_detection(segmap=segmap_file(run))
    except (ValueError, IndexError, TypeError) as error:
        faint = above("faint", run.cube_local_max, run.threshold_correl)
        bright = above("bright", run.cube_std_local_max, run.threshold_std)
        if faint and bright:
            raise
        # ORIGIN fails on an empty list. There is then nothing to merge, so the other list is the answer.
        return faint + bright, f"{type(error).__name__}: {error}"
    found = []
    for comp, (branch, score) in enumerate([("faint", "T_GLR"), ("bright", "STD")]):
        part = run.Cat1[run.Cat1["comp"] == comp]
        found += rows(branch, part["x0"], part["y0"], part["z0"], part[score])
    return found, None


def finite(value):
    """JSON has no infinity, which is ORIGIN's threshold when it cannot reach the purity."""
    return value if np.isfinite(value) else None


def run_origin(cube, folder, purities, last_step, cpus):
    seconds, runs = {}, []
    with timed(seconds, "load"):
        fields = field_map(cube, folder)
        run = ORIGIN.init(str(cube), fields, name=folder.name, path=str(folder.parent), loglevel="WARNING")
    steps = [
        run.step01_preprocessing,
        run.step02_areas,
        run.step03_compute_PCA_threshold,
        run.step04_compute_greedy_PCA,
        lambda: run.step05_compute_TGLR(ncpu=cpus),
    ]
    for number, step in enumerate(steps, start=1):
        with timed(seconds, f"step{number}"):
            step()
    for purity in purities if last_step > 5 else []:
        with timed(seconds, "step6"):
            run.step06_compute_purity_threshold(purity=purity)
        outcome = {
            "purity": purity,
            "threshold": finite(run.threshold_correl),
            "threshold_bright": finite(run.threshold_std),
        }
        if last_step > 6:
            with timed(seconds, "step7"):
                outcome["detections"], outcome["step7_error"] = detect(run)
        runs.append(outcome)
    for number, step in [(8, run.step08_compute_spectra), (9, run.step09_clean_results)]:
        if number <= last_step:
            with timed(seconds, f"step{number}"):
                step()
    return run, {"shape": list(run.shape), "seconds": seconds, "runs": runs}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cube", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True, help="the JSON file to write")
    parser.add_argument("--purity", type=float, nargs="+", default=[0.8], help="1 - FDR (default 0.8)")
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="save the run in this new folder")
    parser.add_argument("--last-step", type=int, choices=range(5, 10), default=7, help="9 makes Cat3_lines")
    parser.add_argument("--cpus", type=int, default=1, help="ncpu of step 5 (default 1, as in ORIGIN)")
    args = parser.parse_args()
    if args.save and args.save.exists():
        parser.error(f"{args.save} exists. Name a new folder.")

    with tempfile.TemporaryDirectory() as scratch:
        folder = args.save.resolve() if args.save else Path(scratch, "run")
        folder.mkdir(parents=True)
        try:
            run, result = run_origin(args.cube.resolve(), folder, args.purity, args.last_step, args.cpus)
            if args.save:
                run.write()
        except BaseException:
            shutil.rmtree(folder)
            raise
    args.output.write_text(json.dumps(result, indent=1) + "\n")


if __name__ == "__main__":
    main()

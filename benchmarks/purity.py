"""The false discovery proportion and the true lines found on mock fields, beside ORIGIN and the ceiling.

    python benchmarks/purity.py -o FOLDER [--seeds 10] [--origin ORIGIN_ENV/bin/python --origin-seeds 3]

Prints Markdown tables. FOLDER keeps ORIGIN's and the ceiling's results, which are slow, for later runs:
empty it after changing the simulator.
"""

import argparse
import json
import subprocess
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from astropy.table import Table
from ceiling import ceiling

from muse_empbh import MuseEmpbhWarning, detect
from muse_empbh.simulate import KINDS, match, simulate

ALPHAS = (0.05, 0.1, 0.2)
FIELDS = {kind: {"kind": kind} for kind in KINDS} | {
    "galaxies-without-residuals": {"kind": "galaxies", "sky_residuals": False}
}


def counts(rows, truth):
    matched = match(rows, truth)
    return {"fdp": matched.fdp, "true": matched.n_true, "repeated": matched.n_repeated, "rows": len(rows)}


def ours(path, truth):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MuseEmpbhWarning)
        result = detect(path, alpha=max(ALPHAS))
    lines = result.lines
    levels = [counts(lines[(lines["QVALUE"] <= alpha) | lines["OBVIOUS"]], truth) for alpha in ALPHAS]
    # The test's own note only says why a catalogue is empty.
    doubts = [json.loads(row["NOTES"]) for row in result.provenance if row["STAGE"] != "select"]
    return {"ours": levels, "warned": any(doubts)}


def origin(python, path, truth):
    output = path.with_suffix(".json")
    script = Path(__file__).with_name("origin_run.py")
    command = [python, script, path, "-o", output, "--purity", str(1 - ALPHAS[-1])]
    subprocess.run(command, check=True, capture_output=True)
    found = json.loads(output.read_text())["runs"][0]["detections"]
    columns = {"X_PIX": "x", "Y_PIX": "y", "Z_PIX": "z", "SCORE": "score"}
    return counts(Table({name: [row[key] for row in found] for name, key in columns.items()}), truth)


def remembered(path, compute):
    if not path.exists():
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def measure(kind, seed, args):
    switches = FIELDS[kind] | dict(setting.split("=") for setting in args.set)
    mock = simulate(tuple(args.shape), seed, max_snr=args.max_snr, **switches)
    path = args.output / "field.fits"
    stem = "-".join([kind, str(seed), f"{args.max_snr:g}", "x".join(map(str, args.shape)), *args.set])
    mock.write(path, overwrite=True)
    field = ours(path, mock.truth)
    if len(mock.truth):
        field["ceiling"] = remembered(args.output / f"{stem}-ceiling.json", partial(ceiling, mock, ALPHAS))
    if args.origin and seed < args.first_seed + args.origin_seeds:
        run = partial(origin, args.origin, path, mock.truth)
        field["origin"] = remembered(args.output / f"{stem}-origin.json", run)
    path.unlink()
    return field


def mean(values, digits):
    error = np.std(values, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}"


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()


def on_fields(measure, kinds, description):
    """Parse the command line, and return ``measure((kind, seed, shape))`` for each kind's seeds."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--kinds", nargs="+", choices=list(kinds), default=list(kinds))
    parser.add_argument("--shape", nargs=3, type=int, default=[3681, 120, 120])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()
    seeds, fields = range(args.first_seed, args.first_seed + args.seeds), {}
    with ProcessPoolExecutor(args.processes) as pool:
        for number, kind in enumerate(args.kinds):  # a kind's seeds are its own, or they would share galaxies
            tasks = [(kind, seed + number * args.seeds, tuple(args.shape)) for seed in seeds]
            fields[kind] = list(pool.map(measure, tasks))
    return fields


def report(results):
    rows = []
    for kind, fields in results.items():
        for level, alpha in enumerate(ALPHAS):
            runs = Table([field["ours"][level] for field in fields])
            if "ceiling" not in fields[0]:
                rows.append(
                    [kind, alpha, f"a row in {(runs['rows'] > 0).sum()} of {len(runs)} fields", *"———"]
                )
                continue
            share = runs["true"] / np.maximum([field["ceiling"][level] for field in fields], 1)
            repeated = f"{runs['repeated'].sum() / max(runs['rows'].sum(), 1):.1%}"
            rows.append([kind, alpha, mean(runs["fdp"], 3), mean(runs["true"], 1), mean(share, 3), repeated])
    print_table(["field", "α", "false share", "true lines", "share of the ceiling", "repeats"], rows)
    warned = [field["warned"] for fields in results.values() for field in fields]
    print(f"The run warned on {sum(warned)} of {len(warned)} fields.\n")

    rows = []
    for kind, fields in results.items():
        if both := [field for field in fields if "origin" in field]:
            mine, theirs = Table([f["ours"][-1] for f in both]), Table([f["origin"] for f in both])
            ratio = mean(mine["true"] / theirs["true"], 2) if theirs["true"].all() else "—"
            columns = (mine["fdp"], 2), (theirs["fdp"], 2), (mine["true"], 0), (theirs["true"], 0)
            rows.append([kind, len(both), *(mean(*column) for column in columns), ratio])
    if rows:
        header = [
            f"{whose} {what}" for what in ("false share", "true lines") for whose in ("our", "ORIGIN's")
        ]
        print_table(["field", "fields", *header, "ours over ORIGIN's"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument(
        "--kinds", nargs="+", choices=list(FIELDS), default=["plain", "galaxies", "hostile", "lineless"]
    )
    parser.add_argument("--shape", nargs=3, type=int, default=[3681, 120, 120])
    parser.add_argument("--max-snr", type=float, default=12, help="of the faint emitters, which start at 3")
    parser.add_argument("--set", nargs="+", default=[], metavar="SWITCH=VALUE", help="changes to each kind")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--origin", help="the Python of ORIGIN's environment")
    parser.add_argument("--origin-seeds", type=int, default=3)
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    report({kind: [measure(kind, seed, args) for seed in seeds] for kind in args.kinds})


if __name__ == "__main__":
    main()

"""Refit constants of data/fitted_constants.ecsv on the development seeds, one at a time.

    python -m scripts.refit_constants 'calibrate[.]'            # report what would change
    python -m scripts.refit_constants grouping.leeway --write   # and keep it

Each constant is tried lower and higher, in a copy of the package. If it is judged by a column of the
scoreboard, a trial is taken when it raises that column by two standard errors and passes the purity gate. If
it is judged by a benchmark, no one number decides: the benchmark is printed for each value, and you choose.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.scoreboard.__main__ import play
from benchmarks.scoreboard.contenders import ROOT, Contender
from benchmarks.scoreboard.situations import SITUATIONS
from benchmarks.scoreboard.tables import purity_failures
from muse_empbh._data import read_data

TABLE = Path("data", "fitted_constants.ecsv")


def set_value(tree, name, value):
    """Change one value, and leave the rest of the file as it is."""
    text = (tree / TABLE).read_text("utf-8")
    (tree / TABLE).write_text(re.sub(rf"(?m)^({re.escape(name)}) \S+", rf"\1 {value:g}", text), "utf-8")


def package_with(folder, name, value):
    """A copy of the working tree's package, in which one constant has another value."""
    tree = Path(tempfile.mkdtemp(dir=folder))
    for part in ("muse_empbh", "data", "pipelines"):
        shutil.copytree(ROOT / part, tree / part)
    set_value(tree, name, value)
    return tree


def gain(scores, baseline, column):
    """The mean gain for each field over the baseline, and its standard error."""
    changes = [
        getattr(new, column) - getattr(old, column)
        for name in scores
        for new, old in zip(scores[name], baseline[name], strict=True)
    ]
    return np.mean(changes), np.std(changes, ddof=1) / np.sqrt(len(changes))


def on_scoreboard(constant, trees, seeds):
    """The best of the values in ``trees``, whose first is the present one."""
    names = [name for name in SITUATIONS if re.search(constant["JUDGED_ON"], name)]
    contenders = [Contender(f"{value:g}", tree, "default") for value, tree in trees.items()]
    baseline, *trials = play(contenders, names, range(seeds), processes=2)
    (best, *values), most = trees, 0
    for value, scores in zip(values, trials, strict=True):
        (change, error), impure = (
            gain(scores, baseline, constant["JUDGED_BY"]),
            purity_failures(scores, baseline),
        )
        verdict = f", but the purity fails on: {', '.join(impure)}" if impure else ""
        print(f"  {value:g}: {change:+.2f} ± {error:.2f} {constant['JUDGED_BY']} for each field{verdict}")
        if change > max(2 * error, most) and not impure:
            best, most = value, change
    return best


def on_benchmark(constant, trees, seeds):
    """Print the benchmark for each value, and keep the present one."""
    command = [sys.executable, ROOT / constant["JUDGED_BY"], "--first-seed", "0", "--seeds", str(seeds)]
    for value, tree in trees.items():
        print(f"\n## {constant['NAME']} = {value:g}\n", flush=True)
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(tree)}, check=True)
    return constant["VALUE"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", metavar="REGEX", help="the constants whose names match")
    parser.add_argument("--factor", type=float, default=1.25, help="each is tried divided and times this")
    parser.add_argument("--seeds", type=int, default=10, help="fields for each situation (default 10)")
    parser.add_argument("--write", action="store_true", help="put the better values into the table")
    args = parser.parse_args()
    constants = [row for row in read_data("fitted_constants") if re.search(args.names, row["NAME"])]
    if not constants:
        parser.error(f"no constant of {TABLE} matches {args.names!r}")
    if args.factor <= 1 or not 2 <= args.seeds <= 1000:
        parser.error("give a factor above 1, and 2 to 1000 seeds")

    for constant in constants:
        name, value = constant["NAME"], float(constant["VALUE"])
        print(f"{name} is {value:g}.", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            others = [float(f"{value * args.factor**power:.3g}") for power in (-1, 1)]
            trees = {value: ROOT} | {other: package_with(folder, name, other) for other in others}
            judge = on_benchmark if constant["JUDGED_BY"].endswith(".py") else on_scoreboard
            best = judge(constant, trees, args.seeds)
        print(f"  It stays at {value:g}." if best == value else f"  {best:g} is better.")
        if args.write:
            set_value(ROOT, name, best)


if __name__ == "__main__":
    main()

"""A default run on 3681 × 320 × 320 in 1 GB, beside that of another commit and one without the vector code.

    python -m benchmarks.speed_against COMMIT -o FOLDER [--repeats 5]

The runs alternate, since the speed of a shared machine drifts, and each ratio is of two runs in one turn.
Run it on an idle machine. FOLDER keeps the mock cubes, which take 3.5 GB.
"""

import argparse
import statistics
import sys
from pathlib import Path

from benchmarks.scoreboard.contenders import ROOT, Contender
from benchmarks.speed import STANDARD, cost, cube

MAIN = "from muse_empbh.cli import main; main()"
WITHOUT_VECTORS = "import sys; sys.modules['muse_empbh.stages._numerics.vector_code'] = None; "
"""The filter falls back on its plain loops when that module cannot be imported."""


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--repeats", type=int, default=5, help="turns")
    args = parser.parse_args()
    folder, old = args.output.resolve(), Contender.parse(args.commit).tree
    folder.mkdir(parents=True, exist_ok=True)

    def run(tree, *options, code=MAIN, environment=()):
        python = ["env", f"PYTHONPATH={tree}", *environment, sys.executable, "-P", "-c", code]
        output = ["-o", folder / "against", "--overwrite", "--max-memory", "1GB"]
        return [*python, "detect", cube(folder, STANDARD), *output, *options]

    plain = {"code": WITHOUT_VECTORS + MAIN, "environment": [f"NUMBA_CACHE_DIR={folder / 'plain-loops'}"]}
    pairs = {
        f"{args.commit}, with the report": (run(old), run(ROOT)),
        f"{args.commit}, without it": (run(old, "--no-report"), run(ROOT, "--no-report")),
        "plain loops, without it": (run(ROOT, "--no-report", **plain), run(ROOT, "--no-report")),
    }
    print("| against | its seconds | ours | ratio | each turn | our peak GB |\n" + "| --- " * 6 + "|")
    for label, commands in pairs.items():
        # The first turn fills the compile caches and the system's, and is not counted.
        _, *turns = ([cost(command) for command in commands] for _ in range(args.repeats + 1))
        ratios = [theirs.seconds / ours.seconds for theirs, ours in turns]
        seconds = [statistics.median(each.seconds for each in own) for own in zip(*turns, strict=True)]
        cells = f"{seconds[0]:.1f} | {seconds[1]:.1f} | {statistics.median(ratios):.2f}"
        peak = max(ours.gigabytes for _, ours in turns)
        print(f"| {label} | {cells} | {', '.join(f'{r:.2f}' for r in ratios)} | {peak:.2f} |", flush=True)


if __name__ == "__main__":
    main()

"""Run the real ORIGIN on the Ultra Deep Field cube and on mock fields, and cross-validate each run.

    benchmarks/origin_env.sh origin-env
    python benchmarks/origin_crossval.py origin-env/bin/python

It prints a Markdown table, and exits with status 1 unless, on both branches of every run, our counts
reproduce the Pval table and ORIGIN's grid or its merging explains every difference from the N1/N0 rule.
On the mocks, empBH also replaces step 6 of a live ORIGIN object (origin_live.py).
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from muse_empbh.cube import example_path
from muse_empbh.origin import crossval
from muse_empbh.simulate import simulate

HERE = Path(__file__).resolve().parent
KINDS = ("plain", "galaxies", "hostile")
EXPECTED = {"grid", "grid-dip", "grid-start", "grid-end", "merged"}
HEADING = (
    "field | branch | m/(n+1) | N1/N0 | `Pval` reproduced | ORIGIN | N1/N0 rule | empBH "
    "| ORIGIN against the N1/N0 rule"
)


def in_origin(python: str, script: str, *arguments: object) -> str:
    """Run a script of this folder in ORIGIN's environment, which is shown this checkout."""
    environment = os.environ | {"PYTHONPATH": str(HERE.parent), "TQDM_DISABLE": "1"}
    command = [python, str(HERE / script), *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{script} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def check_branch(name: str, folder: Path, branch: str, detections: list[dict]) -> bool:
    """Print a row of the table, and say whether the branch passes."""
    result = crossval(folder, branch=branch)
    facts, rows = result.summary, result.rows
    listed = {tuple(row) for row in rows[rows["IN_RUN"]]["X_PIX", "Y_PIX", "Z_PIX"]}
    origins = {(row["x"], row["y"], row["z"]) for row in detections if row["branch"] == branch}
    causes = Counter(cause.split(",")[-1] for cause in rows["CAUSE"][rows["IN_RUN"] != rows["ORIGIN"]])
    differences = ", ".join(f"{count} `{cause}`" for cause, count in causes.items()) or "the same rows"
    print(
        f"| {name} | {branch} | {facts['sample_ratio']:.3f} | {facts['volume_ratio']:.3f} "
        f"| {result.pval['AGREES'].sum()} of {len(result.pval)} | {len(origins)} "
        f"| {facts['origin_rule_count']} | {facts['empbh_count']} | {differences} |",
        flush=True,
    )
    return facts["pval_reproduced"] and listed == origins and causes.keys() <= EXPECTED


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("python", help="the Python of ORIGIN's environment")
    parser.add_argument("--shape", type=int, nargs=3, default=[1000, 60, 60], metavar=("NZ", "NY", "NX"))
    parser.add_argument("--emitters", type=int, default=60, help="in each mock (default 60)")
    parser.add_argument("--seed", type=int, default=1, help="of the first mock (default 1)")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the cubes and runs in this folder")
    args = parser.parse_args()

    passed, live = [], {}
    print(f"| {HEADING} |\n" + "| --- " * 9 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        work = args.keep or Path(scratch)
        cubes = {"udf": example_path("udf")} | {kind: work / f"{kind}.fits" for kind in KINDS}
        for seed, kind in enumerate(KINDS, start=args.seed):
            simulate(tuple(args.shape), seed, kind, emitters=args.emitters, max_snr=20).write(cubes[kind])
        for name, cube in cubes.items():
            in_origin(args.python, "origin_run.py", cube, "-o", work / f"{name}.json", "--save", work / name)
            detections = json.loads((work / f"{name}.json").read_text())["runs"][0]["detections"]
            passed += [check_branch(name, work / name, branch, detections) for branch in ("faint", "bright")]
            if name in KINDS:
                live[name] = json.loads(in_origin(args.python, "origin_live.py", cube).splitlines()[-1])
    for name, outcome in live.items():
        print(f"{name}, step 6 replaced: empBH keeps {outcome['empbh']}, Cat1 lists {outcome['cat1']}")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())

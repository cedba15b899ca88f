"""Whole-process time and peak memory of ``survey`` and of its ``completeness``, for 4 and for 40 fields.

    python benchmarks/survey_scaling.py -o FOLDER

Run it on an idle machine. FOLDER keeps the mock pointings, about 1 GB.
"""

import argparse
import shutil
from pathlib import Path

from speed import COMMAND, cost

FIELDS, SHAPE, INJECTED_PER_FIELD = (4, 40), (800, 60, 60), 16


def costs(folder, fields):
    sky, survey = folder / f"sky{fields}.fits", folder / f"survey{fields}"
    if not sky.exists():
        cost(
            [COMMAND, "simulate", "-o", sky, "--pointings", fields, "--shape", *SHAPE, "--set", "emitters=30"]
        )
    shutil.rmtree(survey, ignore_errors=True)
    search = [COMMAND, "survey", *sorted(folder.glob(f"{sky.stem}-??.fits")), "-o", survey]
    search += ["--per", "source", "--no-report"]
    inject = [COMMAND, "completeness", survey, "-o", folder / "selection", "--overwrite", "--kind", "lya"]
    return {
        "`survey`": cost(search),
        "`survey` again, which only merges": cost(search),
        "`completeness`": cost([*inject, "--count", INJECTED_PER_FIELD * fields]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, required=True)
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)
    costs(folder, 1)  # which fills the compile cache
    few, many = (costs(folder, fields) for fields in FIELDS)
    print("| run | seconds, 4 fields | 40 | ratio | peak GB, 4 fields | 40 | ratio |\n" + "| --- " * 7 + "|")
    for name in few:
        (short, small, _), (long, large, _) = few[name], many[name]
        seconds = f"{short:.1f} | {long:.1f} | {long / short:.1f}"
        print(f"| {name} | {seconds} | {small:.2f} | {large:.2f} | {large / small:.2f} |")


if __name__ == "__main__":
    main()

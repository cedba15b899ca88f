"""Sources against the truth: their false share, their grouping and their redshifts.

    python benchmarks/sources.py [--seeds 10] [--side 80]

Runs the default recipe on mock fields.
"""

import argparse
from collections import Counter

import numpy as np

from muse_empbh.pipeline import load_recipe, run_recipe
from muse_empbh.resources import Resources
from muse_empbh.simulate import match, simulate


def tally(kind: str, seed: int, side: int) -> Counter:
    """The counts of one field."""
    mock = simulate((3681, side, side), seed, kind)
    result = run_recipe(mock.cube, load_recipe("default"), Resources())
    line, source_id = match(result.lines, mock.truth).line, np.asarray(result.lines["SOURCE_ID"])
    # Galaxies are numbered from 1, and each faint emitter gets a negative number of its own.
    owner = np.where(mock.truth["OBJECT_ID"] > 0, mock.truth["OBJECT_ID"], -1 - np.arange(len(mock.truth)))
    redshift = dict(zip(mock.objects["OBJECT_ID"], mock.objects["REDSHIFT"], strict=True))

    counts = Counter(lines=len(line), sources=len(result.sources), false_lines=np.sum(line < 0))
    counts["estimated_false"] = result.header.get("SRCFALSE", 0) * len(result.sources)
    for source in result.sources:
        owners = owner[line[(source_id == source["ID"]) & (line >= 0)]]
        counts["false_sources"] += not len(owners)
        counts["mixed"] += len(set(owners)) > 1
        if np.isfinite(source["Z"]):
            counts[source["Z_STATUS"]] += 1
            counts[f"{source['Z_STATUS']}_right"] += any(
                abs(redshift.get(k, -1) - source["Z"]) < 1e-3 for k in owners
            )
    for galaxy in set(owner[line[line >= 0]]) & redshift.keys():
        rows = (line >= 0) & (owner[line] == galaxy)
        if len(set(line[rows])) > 1:
            counts["galaxies"] += 1
            counts["whole"] += len(set(source_id[rows])) == 1
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--side", type=int, default=80)
    arguments = parser.parse_args()
    for kind in ("plain", "galaxies"):
        fields = [tally(kind, seed, arguments.side) for seed in range(arguments.seeds)]
        total = sum(fields, Counter())
        print(f"{kind}: {total['lines']} lines in {total['sources']} sources")
        for count, among in (
            ("false_lines", "lines"),
            ("false_sources", "sources"),
            ("estimated_false", "sources"),
        ):
            shares = [field[count] / max(field[among], 1) for field in fields]
            print(
                f"  {count}: {np.mean(shares):.3f} ± {np.std(shares) / np.sqrt(max(len(shares) - 1, 1)):.3f}"
            )
        print(f"  galaxies with several lines kept in one source: {total['whole']} of {total['galaxies']}")
        print(f"  sources that hold lines of two objects: {total['mixed']}")
        for status in ("secure", "pair"):
            print(f"  {status} redshifts right to 0.001: {total[f'{status}_right']} of {total[status]}")


if __name__ == "__main__":
    main()

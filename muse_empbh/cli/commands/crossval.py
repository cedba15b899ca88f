"""``muse-empbh crossval``."""

from __future__ import annotations

import math
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from muse_empbh.cli import options
from muse_empbh.cli.display import say

if TYPE_CHECKING:
    from muse_empbh.origin import CrossValidation

__all__ = ["command"]


def command(
    folder: Annotated[Path, Argument(metavar="ORIGIN_FOLDER", help="A saved run, at step 5 or later.")],
    output: options.Output,
    alpha: Annotated[
        float | None, Option(metavar="A", help="Target false discovery rate. [default: 1 - the run's purity]")
    ] = None,
    method: Annotated[str, Option(metavar="empbh|origin", help="The rule that fills LINES.")] = "empbh",
    branch: Annotated[
        str, Option(metavar="faint|bright", help="Which of ORIGIN's extrema to test.")
    ] = "faint",
    overwrite: options.Overwrite = False,
) -> None:
    """Apply empBH to a saved ORIGIN run, and explain where the two differ."""
    from muse_empbh.catalogue.result import result_folder
    from muse_empbh.origin import crossval
    from muse_empbh.origin.files import CROSSVAL_FILES, write_crossval

    with result_folder(output, overwrite, also=CROSSVAL_FILES) as new:
        result = crossval(folder, alpha, method=method, branch=branch)
        write_crossval(result, new)
    say(f"{folder}, {branch} branch, alpha = {result.alpha:g}")
    _print_counts(result)
    _print_differences(result)
    say(f"\nWritten to {output}. Every row and its explanation are in crossval.fits.")


def _print_counts(result: CrossValidation) -> None:
    facts = result.summary
    say(
        f"  m = {facts['m']:,} maxima, n = {facts['n']:,} null scores, "
        f"m/(n+1) = {facts['sample_ratio']:.3f}, N1/N0 = {facts['volume_ratio']:.3f}"
    )
    purity = "" if facts["run_purity"] is None else f", at purity {facts['run_purity']:g}"
    for name, key, remark in (
        ("empBH", "empbh", "  -> LINES" if result.method == "empbh" else ""),
        ("N1/N0 rule", "origin_rule", "  -> LINES" if result.method == "origin" else ""),
        ("ORIGIN's run", "run", purity),
    ):
        count, threshold = facts[f"{key}_count"], facts[f"{key}_threshold"]
        cut = (
            f"threshold {threshold:.3f}"
            if threshold is not None and math.isfinite(threshold)
            else "no threshold"
        )
        say(
            f"  {name} has no detections yet"
            if count is None
            else f"  {name} keeps {count:,} ({cut}){remark}"
        )
    if result.pval is not None:
        say(f"  Pval table: reproduced at {result.pval['AGREES'].sum()} of {len(result.pval)} thresholds")


def _print_differences(result: CrossValidation) -> None:
    rows = result.rows[result.rows["CAUSE"] != ""]
    if not len(rows):
        say("\nThey agree on every row.")
        return
    say(f"\nThey differ on {len(rows):,} of {len(result.rows):,} rows:")
    for (cause, explanation), count in Counter(rows.iterrows("CAUSE", "EXPLANATION")).items():
        say(f"  {count:5,}  {cause}: {explanation}")

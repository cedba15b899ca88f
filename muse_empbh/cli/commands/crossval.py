"""``muse-empbh crossval``."""

from __future__ import annotations

import math
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from muse_empbh.cli import options
from muse_empbh.cli.display import say
from muse_empbh.errors import InputError

if TYPE_CHECKING:
    from muse_empbh.origin._rules import AppliedRules

__all__ = ["command"]


def command(
    folder: Annotated[Path, Argument(metavar="ORIGIN_FOLDER", help="A saved run, at step 5 or later.")],
    output: options.Output,
    alpha: Annotated[
        float | None,
        Option(
            metavar="A",
            help="Target false discovery rate, or mean share of false rows. [default: 1 - the run's purity]",
        ),
    ] = None,
    method: Annotated[
        str, Option(metavar="empbh|origin", help="The rule that sets the threshold.")
    ] = "empbh",
    branch: Annotated[
        str, Option(metavar="faint|bright", help="The branch that fills LINES. Both are tested.")
    ] = "faint",
    overwrite: options.Overwrite = False,
    result: Annotated[
        Path | None, Option(metavar="DIR", help="What detect found in the same cube, to set beside the run.")
    ] = None,
    cube: options.MovedCube = None,
) -> None:
    """Apply empBH to a saved ORIGIN run, and explain where the two differ."""
    from muse_empbh.catalogue.result import result_folder
    from muse_empbh.cli.comparison import print_comparison
    from muse_empbh.origin import crossval
    from muse_empbh.origin.files import CROSSVAL_FILES, write_crossval

    if result and output.expanduser().resolve() in (
        own := result.expanduser().resolve(),
        own.parent if own.is_file() else own,
    ):
        raise InputError(f"The output would replace the result in {output}. Choose another output folder.")
    with result_folder(output, overwrite, also=CROSSVAL_FILES) as new:
        found = crossval(folder, alpha, method=method, branch=branch, result=result, cube=cube)
        write_crossval(found, new)
    for name, each in found.branches.items():
        say(f"{folder}, {name} branch, alpha = {each.alpha:g}")
        _print_counts(each, listed=each is found)
        _print_differences(each)
        say()
    if found.comparison:
        print_comparison(found.comparison)
        say()
    else:
        say("To see which of its lines our own search confirms, run detect and pass --result DIR.")
    say(f"Written to {output}. The whole answer is in crossval.html.")


def _print_counts(result: AppliedRules, listed: bool) -> None:
    facts = result.summary
    say(
        f"  m = {facts['m']:,} maxima, n = {facts['n']:,} null scores, "
        f"m/(n+1) = {facts['sample_ratio']:.3f}, N1/N0 = {facts['volume_ratio']:.3f}"
    )
    purity = "" if facts["run_purity"] is None else f", at purity {facts['run_purity']:g}"
    for name, key, method in (("empBH", "empbh", "empbh"), ("N1/N0 rule", "origin_rule", "origin")):
        kept = _kept(*(facts[f"{key}_{part}"] for part in ("count", "threshold", "exceeding")))
        say(f"  {name} {kept}{'  -> LINES' if listed and method == result.method else ''}")
    if facts["run_count"] is None:
        say("  ORIGIN's run has no detections yet")
    else:
        kept = _kept(facts["run_count"], facts["run_threshold"], None)
        say(f"  ORIGIN's run {kept}{purity}; empBH keeps {result.kept_of_run:,} of those")
    if result.pval is not None:
        say(f"  Pval table: reproduced at {result.pval['AGREES'].sum()} of {len(result.pval)} thresholds")


def _print_differences(result: AppliedRules) -> None:
    rows = result.rows[result.rows["CAUSE"] != ""]
    if not len(rows):
        say("  They agree on every row.")
        return
    say(f"  They differ on {len(rows):,} of {len(result.rows):,} rows:")
    for (cause, explanation), count in Counter(rows.iterrows("CAUSE", "EXPLANATION")).items():
        say(f"  {count:5,}  {cause}: {explanation}")


def _kept(count: int, threshold: float | None, exceeding: int | None) -> str:
    """A rule's count K, with its threshold and the number V of null scores that reach it."""
    if threshold is None or not math.isfinite(threshold):
        return f"keeps {count:,} (no threshold)"
    reached = (
        "" if exceeding is None else f": K = {count:,} maxima and V = {exceeding:,} null scores reach it"
    )
    return f"keeps {count:,} (threshold {threshold:.2f}{reached})"

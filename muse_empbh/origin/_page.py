"""``crossval.html``: which of ORIGIN's lines and sources are confirmed, which are not, and why."""

import io
from collections import Counter
from pathlib import Path
from typing import Any

from astropy.table import Table
from matplotlib import style
from matplotlib.figure import Figure

from muse_empbh.compare import Comparison
from muse_empbh.compare._figure import comparison_figure
from muse_empbh.origin._rules import AppliedRules
from muse_empbh.origin.figures import crossval_figure
from muse_empbh.report.page import load_template, records
from muse_empbh.report.stamps import data_uri

_MOST_ROWS = 500
"""Each table shows so many rows. The FITS files hold them all."""


def write_page(validation: AppliedRules, rows: dict[str, Table], path: Path) -> None:
    """``rows`` holds the maxima that anyone kept on each branch, with their coordinates."""
    branches = [
        {
            **each.summary,
            "chart": _image(each, crossval_figure),
            "differing": _shown(rows[name][rows[name]["CAUSE"] != ""]),
            "run_kept": each.kept_of_run,
        }
        for name, each in validation.branches.items()
    ]
    page = load_template("crossval.html").render(
        name=validation.run.folder,
        notes=validation.notes,
        branches=branches,
        search=validation.comparison and _search(validation.comparison, rows),
    )
    path.write_text(page, "utf-8", "backslashreplace")


def _search(comparison: Comparison, rows: dict[str, Table]) -> dict[str, Any]:
    """Our own search is side A, and ORIGIN's catalogue side B."""
    theirs, sources, matched = comparison.only_b, comparison.sources, comparison.matched
    kept = {
        (name, x, y, z)
        for name, table in rows.items()
        for x, y, z in table[table["EMPBH"]].iterrows("X_PIX", "Y_PIX", "Z_PIX")
    }
    unconfirmed = _shown(theirs)
    for row in unconfirmed["rows"]:
        row["empbh"] = tuple(map(row.get, ("BRANCH", "x0", "y0", "z0"))) in kept
    by_branch = Counter(matched["BRANCH_B"]), Counter(theirs["BRANCH"])
    return {
        "ours": comparison.a.name,
        "theirs": comparison.b.name,
        "limits": (comparison.radius, comparison.tolerance),
        "left_out": {why: len(left) for why, left in comparison.b.left_out.items()},
        "lines": [len(table) for table in (matched, comparison.only_a, theirs)],
        "sources": sources and [len(table) for table in (sources.matched, sources.only_a, sources.only_b)],
        "by_branch": {name: [counts[name] for counts in by_branch] for name in rows},
        "reasons": Counter(theirs["REASON"]).most_common() if "REASON" in theirs.colnames else [],
        "flux_ratio": comparison.flux_ratio,
        "chart": _image(comparison, comparison_figure),
        "unconfirmed": unconfirmed,
        "unconfirmed_sources": sources and _shown(sources.only_b),
        "new": _shown(comparison.only_a),
    }


def _shown(table: Table) -> dict[str, Any]:
    return {"rows": records(table[:_MOST_ROWS]), "count": len(table)}


def _image(subject: Any, draw: Any) -> str:
    buffer = io.BytesIO()
    with style.context("default"):
        figure: Figure = draw(subject)
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return data_uri(buffer.getvalue())

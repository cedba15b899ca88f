"""Measure the tables of docs/validation.md again, and write them into that page.

    python -m benchmarks.scoreboard.appendix                 # every section, which takes hours
    python -m benchmarks.scoreboard.appendix "Fluxes|Speed"  # the sections whose headings match

A section gives its commands in a block of shell code. Each of its tables is replaced by the first table
that those commands print with the same columns, and further printed columns are left out. A column whose
heading is in italics holds descriptions, which are kept.
"""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

from benchmarks.scoreboard.contenders import ROOT
from benchmarks.scoreboard.tables import markdown

PAGE = ROOT / "docs" / "validation.md"
_TABLE = re.compile(r"(?:^\|.*\|\n)+", re.M)
_COMMANDS = re.compile(r"^```sh\n(.*?)^```", re.M | re.S)
_STAMP = re.compile(r"^Measured with commit .*$", re.M)


def sections(text):
    """The page, cut before each of its headings."""
    return re.split(r"^(?=## )", text, flags=re.M)


def read_table(text):
    """Its headings, and each row as a dictionary."""
    headings, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in text.splitlines())
    return headings, [dict(zip(headings, row, strict=True)) for row in rows]


def renewed(section, output, commit):
    """The section, with the tables in the ``output`` of its commands."""
    printed = [read_table(text) for text in _TABLE.findall(output)]

    def renew(found):
        headings, old_rows = read_table(found[0])
        measured = {name for name in headings if not name.startswith("*")}
        table = next((table for table in printed if measured <= set(table[0])), None)
        if table is None:
            raise LookupError(
                f"The commands printed no table with the columns {', '.join(sorted(measured))}."
            )
        printed.remove(table)
        earlier = {row[headings[0]]: row for row in old_rows}
        rows = [earlier.get(row[headings[0]], {}) | row for row in table[1]]
        return markdown(headings, [[row.get(name, "") for name in headings] for row in rows]) + "\n"

    return _STAMP.sub(f"Measured with commit {commit}.", _TABLE.sub(renew, section))


def run(commands):
    """What they print. Their exit status is ignored, since some situations of the scoreboard always fail."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    return subprocess.run(
        ["sh", "-c", commands], cwd=ROOT, env=environment, stdout=subprocess.PIPE
    ).stdout.decode()


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.scoreboard.appendix",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("only", nargs="?", default="", metavar="REGEX", help="the headings to measure")
    only = parser.parse_args().only
    # Changes to the manual alone leave the measurements those of the commit.
    commit = run("git rev-parse --short HEAD; git diff --quiet HEAD -- . ':!docs' || echo and changes to it")
    chosen = [
        section
        for section in sections(PAGE.read_text("utf-8"))
        if _COMMANDS.search(section) and re.search(only, section.partition("\n")[0])
    ]
    if not chosen:
        parser.error(f"no measured section of {PAGE.name} has a heading that matches {only!r}")
    for section in chosen:
        print(section.partition("\n")[0], flush=True)
        try:
            new = renewed(section, run("".join(_COMMANDS.findall(section))), " ".join(commit.split()))
        except LookupError as error:
            sys.exit(f"error: {error} This section was left as it was.")
        PAGE.write_text(PAGE.read_text("utf-8").replace(section, new), "utf-8")


if __name__ == "__main__":
    main()

"""Delimited text: find the separator and the rows.

astropy's guessing is not used, because it takes the first format that raises no error: it reads a column
of decimal commas as two columns, and a missing first value as a header.
"""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator

from astropy.table import Column, Table
from astropy.units import UnitsWarning

from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.tables.header import find_header, numbered_header
from muse_empbh.tables.numbers import is_number, parse_column

__all__ = ["parse_text"]

_SAMPLE = 200
_RULE = re.compile(r"[-=+|:\s]*[-=]{3}[-=+|:\s]*|```\w*")
# A spreadsheet's error values begin like a comment, but stand for a row.
_COMMENT = re.compile(r"\s*(#(?!N/A\b|(DIV/0|VALUE|NUM|REF|NULL)!|NAME\?)|%|//)")
_QUOTED = re.compile(r'"[^"]*"')
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median)\s*:?", re.IGNORECASE)


def parse_text(text: str, source: str, decimal: str | None) -> Table:
    """Read CSV or plain text. ``source`` names the file in messages."""
    lines, comments, later_comments = _content_lines(text)
    if lines and re.fullmatch(r'"?sep=."?', lines[0].strip(" ")):
        separator = lines.pop(0).partition("=")[2][0]
    else:
        separator = _find_separator(lines, source, decimal)
    rows = [row for row in _split(lines, separator, source) if any(row) or len(row) == 1]
    # An empty cell in a single column is a missing value, unless it is the blank line under a title.
    if len(rows) > 2 and rows[1] == ("",) and any(rows[2]) and not is_number(rows[2][0]):
        del rows[1]
    if rows:
        width = Counter(map(len, reversed(rows[-_SAMPLE:]))).most_common(1)[0][0]
        header = find_header(rows, comments, width, separator)
    else:
        header = numbered_header(comments)
        width = len(header.names)
    if not width:
        raise InputError(f"{source} is empty. Check that it is the right file, and complete.")
    del rows[: header.rows]
    _check_rows(rows, width, separator, source)
    doubts = [header.doubt] if header.doubt else []
    if left_out := [line for line in later_comments if len(line.split(separator)) == width > 1]:
        doubts.append(f"skipped {len(left_out)} row(s) as comments, starting with '{left_out[0][:60]}'.")
    for doubt in doubts:
        warnings.warn(f"{source}: {doubt}", MuseEmpbhWarning, stacklevel=3)

    table = Table()
    for index, (name, unit) in enumerate(zip(header.names, header.units, strict=True)):
        cells = [row[index] for row in rows]
        if name or any(cells):
            name = name or f"col{index + 1}"
            if name in table.colnames:
                raise InputError(f"{source} has two columns named {name}. Rename one of them.")
            # An identifier such as 007 would not survive as a number.
            padded = any(cell[:1] == "0" and cell[1:].isdigit() for cell in cells)
            column = Column(cells, name) if padded else parse_column(cells, name, source, decimal)
            table.add_column(column, copy=False)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UnitsWarning)  # on the style of erg/s/cm**2
                table[name].unit = unit or None
    return table


def _content_lines(text: str) -> tuple[list[str], list[str], list[str]]:
    """The lines that hold cells, the comments above the first of them, and the other comments."""
    lines: list[str] = []
    comments: list[str] = []
    later_comments: list[str] = []
    for line in text.replace("\r\n", "\n").replace("\r", "\n").split("\n"):
        if line[:1].isdigit():
            lines.append(line)
        elif _COMMENT.match(line):
            if lines:
                later_comments.append(line)
            else:
                comments.append(line.lstrip(" \t#%/"))
        elif line.strip() and not _RULE.fullmatch(line):
            lines.append(line)
    return lines, comments, later_comments


def _find_separator(lines: list[str], source: str, decimal: str | None) -> str:
    """A space stands for any run of white space."""
    sample = [_QUOTED.sub("x", line).partition(" # ")[0] for line in lines[-_SAMPLE:]]
    for separator in ";\t|,":
        if 2 * sum(separator in line for line in sample) <= len(sample):
            continue
        if separator == "\t" and len({line.count("\t") for line in sample[len(sample) // 2 :]} - {0}) > 1:
            continue  # tabs that only line the columns up
        if separator != "," or _commas_separate(sample, lines[0], source, decimal):
            return separator
    return " "


def _commas_separate(sample: list[str], first: str, source: str, decimal: str | None) -> bool:
    """Tell 1,5 the number from 1,5 the two columns."""
    rows = [line for line in sample if "," in line and re.match(r"\s*[-+−]?\d", line)]
    if not rows or not all(is_number(cell, ",") and "." not in cell for row in rows for cell in row.split()):
        return True
    if decimal is not None:
        return decimal == "."
    if not is_number(first.split()[0]):
        return any("," in line and not is_number(line.split()[0]) for line in [first, *sample])
    if any(len(row.split()) > 1 for row in rows):
        return False
    raise InputError(
        f"{source}: '{rows[0].strip()}' could be one number or two columns. "
        "Pass --decimal , for one number, or --decimal . for two columns."
    )


def _split(lines: Iterable[str], separator: str, source: str) -> Iterator[tuple[str, ...]]:
    try:
        if separator != " ":
            for row in csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True):
                yield tuple(map(str.strip, row))
            return
        for line in lines:
            if '"' in line:
                row = next(csv.reader([" ".join(line.split())], delimiter=" ", strict=True))
                yield tuple(map(str.strip, row))
            else:
                yield tuple(line.partition(" #")[0].split())
    except csv.Error as error:
        raise InputError(f"{source} is not well-formed CSV ({error}). Check its quotation marks.") from None


def _check_rows(rows: list[tuple[str, ...]], width: int, separator: str, source: str) -> None:
    for number, row in enumerate(rows, 1):
        if len(row) < width or any(row[width:]):
            raise InputError(
                f"{source}: row {number} ('{separator.join(row)[:60]}') has {len(row)} cell(s) where the "
                f"others have {width}. Mend or remove that row."
            )
    if rows and _SUMMARY.fullmatch(label := next(filter(None, rows[-1]), "")):
        raise InputError(f"{source}: the last row is labelled '{label}'. Remove it: it is not a measurement.")

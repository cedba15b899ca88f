"""Delimited text: find the separator, the header and the rows.

astropy's guessing is not used, because it takes the first format that raises no error: it reads a column
of decimal commas as two columns, and a missing first value as a header.
"""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator

from astropy import units
from astropy.table import Column, Table

from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.tables.numbers import MISSING, is_number, parse_column

__all__ = ["parse_text"]

_SAMPLE = 200
_RULE = re.compile(r"[-=+|:\s]*[-=]{3}[-=+|:\s]*")
# A spreadsheet's error values begin like a comment, but stand for a row.
_COMMENT = re.compile(r"\s*(#(?!N/A\b|(DIV/0|VALUE|NUM|REF|NULL)!|NAME\?)|%|//)")
_QUOTED = re.compile(r'"[^"]*"')
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median)\s*:?", re.IGNORECASE)


def parse_text(text: str, source: str, decimal: str | None) -> Table:
    """Read CSV or plain text. ``source`` names the file in messages."""
    lines, comments = _content_lines(text)
    if lines and re.fullmatch(r'"?sep=."?', lines[0].strip(" ")):
        separator = lines.pop(0).partition("=")[2][0]
    else:
        separator = _find_separator(lines, source, decimal)
    rows = [row for row in _split(lines, separator, source) if any(row) or len(row) == 1]
    if not rows:
        raise InputError(f"{source} is empty. Check that it is the right file, and complete.")

    width = Counter(map(len, reversed(rows[-_SAMPLE:]))).most_common(1)[0][0]
    start = _first_data_row(rows, width)
    names, unit_names = _header(rows[:start], comments, width, separator, source)
    del rows[:start]
    _check_rows(rows, width, separator, source)
    if not start:
        _warn_of_numbered_header(rows, source)

    table = Table()
    for index, (name, unit) in enumerate(zip(names, unit_names, strict=True)):
        cells = [row[index] for row in rows]
        if name or any(cells):
            name = name or f"col{index + 1}"
            if name in table.colnames:
                raise InputError(f"{source} has two columns named {name}. Rename one of them.")
            # An identifier such as 007 would not survive as a number.
            padded = any(cell[:1] == "0" and cell[1:].isdigit() for cell in cells)
            column = Column(cells, name) if padded else parse_column(cells, name, source, decimal)
            table.add_column(column, copy=False)
            table[name].unit = unit or None
    return table


def _content_lines(text: str) -> tuple[list[str], list[str]]:
    """The lines that hold cells, and the comments above the first of them."""
    lines: list[str] = []
    comments: list[str] = []
    for line in text.replace("\r\n", "\n").replace("\r", "\n").split("\n"):
        if line[:1].isdigit():
            lines.append(line)
        elif _COMMENT.match(line):
            if not lines:
                comments.append(line.lstrip(" \t#%/"))
        elif line.strip() and not _RULE.fullmatch(line):
            lines.append(line)
    return lines, comments


def _find_separator(lines: list[str], source: str, decimal: str | None) -> str:
    """A space stands for any run of white space."""
    sample = [_QUOTED.sub("x", line).partition(" #")[0] for line in lines[-_SAMPLE:]]
    for separator in ";\t|,":
        if 2 * sum(separator in line for line in sample) <= len(sample):
            continue
        if separator == "\t" and len({line.count("\t") for line in sample[len(sample) // 2 :]}) > 1:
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


def _is_value(cell: str) -> bool:
    """Numbers, and what was meant as one: neither can be the name of a column."""
    return is_number(cell) or bool(re.fullmatch(r"[-+−]?[\d.,:]+|#\S+[!?]", cell))


def _first_data_row(rows: list[tuple[str, ...]], width: int) -> int:
    """Titles and headers come before it; ``len(rows)`` if the file has nothing else."""
    body = [row for row in rows[-_SAMPLE:] if len(row) == width]
    numeric = [
        index for index in range(width) if any(_is_value(row[index]) for row in body[len(body) // 2 :])
    ]
    if not numeric:
        return 1
    for start, row in enumerate(rows):
        if start == 0 and width > 1 and row == ("", *map(str, range(width - 1))):
            continue  # what pandas writes above an index and unnamed columns
        if all(_is_value(cell) or cell.lower() in MISSING for cell in row):
            return start
        if len(row) == width and 2 * sum(_is_value(row[index]) for index in numeric) >= len(numeric):
            return start
    return len(rows)


def _header(
    above: list[tuple[str, ...]], comments: list[str], width: int, separator: str, source: str
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names and the units of the columns, empty where the file gives none."""
    blank = ("",) * width
    if not above:
        # numpy.savetxt and TOPCAT put the names in a comment.
        for comment in reversed(comments[-2:]):
            cells = comment.split(separator if separator in comment and separator != " " else None)
            names = tuple(cell.strip(' "') for cell in cells)
            if len(set(names)) == len(names) == width and not _are_units(names):
                return names, blank
        return blank, blank

    *titles, names = above
    unit_names = blank
    if titles and len(titles[-1]) == len(names) == width and all(titles[-1]) and _are_units(names):
        names, unit_names = titles.pop(), tuple(cell.strip("[]()") for cell in names)
    if width == 1:
        names = (separator.join(names),)
    elif len(names) == width - 1 and separator != " ":
        names = ("", *names)  # R writes no name above its row labels
    elif len(names) != width:
        titles, names = above, blank
    if titles:
        warnings.warn(
            f"{source}: skipped {len(titles)} line(s) of text above the table, "
            f"starting with '{separator.join(titles[0])[:60]}'.",
            MuseEmpbhWarning,
            stacklevel=2,
        )
    return names, unit_names


def _are_units(cells: tuple[str, ...]) -> bool:
    """Single letters are names, though most of them are units too."""
    parsed = [units.Unit(cell.strip("[]()"), parse_strict="silent") for cell in cells]
    known = not any(isinstance(unit, units.UnrecognizedUnit) for unit in parsed)
    return known and len(cells) > 1 and max(map(len, cells)) > 1


def _check_rows(rows: list[tuple[str, ...]], width: int, separator: str, source: str) -> None:
    for number, row in enumerate(rows, 1):
        if len(row) < width or any(row[width:]):
            raise InputError(
                f"{source}: row {number} ('{separator.join(row)[:60]}') has {len(row)} cell(s) where the "
                f"others have {width}. Mend or remove that row."
            )
    if rows and _SUMMARY.fullmatch(label := next(filter(None, rows[-1]), "")):
        raise InputError(f"{source}: the last row is labelled '{label}'. Remove it: it is not a measurement.")


def _warn_of_numbered_header(rows: list[tuple[str, ...]], source: str) -> None:
    first = rows[0]
    if (
        first == tuple(map(str, range(len(first))))
        and len(rows) > 1
        and not rows[1][-1].lstrip("-").isdigit()
    ):
        warnings.warn(
            f"{source}: the first line, '{','.join(first)}', was read as data. If it is the header that "
            "pandas gives to unnamed columns, remove it.",
            MuseEmpbhWarning,
            stacklevel=2,
        )

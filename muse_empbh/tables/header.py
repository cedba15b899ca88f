"""Where the data of a text table begin, and what its columns are called.

A row of data that is taken for a header vanishes without a trace, so a doubtful row counts as data: if it
is not, its text is refused later, by name.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from astropy.units import Unit, UnrecognizedUnit

from muse_empbh.tables.numbers import MISSING, is_number

__all__ = ["Header", "find_header"]

Row = tuple[str, ...]

# A number with something stuck to it, as in "<0.5" or "4.2?", but not "snr_0.5" or "flux (0.5 arcsec)".
_MISTYPED = re.compile(r"[^(\[]*?(?<![\w.])\d+[^\w\s]\d")
# "3: RA_PEAK_SN [deg]". A description may follow the unit or a wide gap, but a sentence is no name.
_NUMBERED = re.compile(
    r"(?:col(?:umn)?\s*)?\(?(\d+)(?:[:.)]\s*|\s+)([^\W\d][^\s\[,;]*)(?:\s*\[.*|(?:\s\s|\t).*|[\s,;]*)", re.I
)
_SCORE_NAME = re.compile(r"score|stat|value|snr|s/n|glr|^\w$", re.I)


@dataclass(frozen=True)
class Header:
    """How many rows precede the data; names and units, empty where there is none; and a warning, if any."""

    rows: int
    names: Row
    units: Row
    doubt: str = ""


def find_header(rows: list[Row], comments: list[str], width: int, separator: str) -> Header:
    """Examine the first rows of a table whose rows of data have ``width`` cells."""
    blank = ("",) * width
    start = _first_data_row(rows, width)
    if start == 0 and len((numbered := numbered_header(comments)).names) == width:
        return numbered
    if start == 0:
        return Header(0, _commented_names(comments, width, separator) or blank, blank, _pandas_doubt(rows))

    *titles, names = rows[:start]
    units = blank
    if titles and len(titles[-1]) == len(names) == width and all(titles[-1]):
        if _are_units(names):
            units, names = tuple(map(_unit_text, names)), titles.pop()
        elif not (width == 1 and _is_title_above_name(titles[-1][0], names[0])):
            start, names = start - 1, titles.pop()
    if width == 1:
        names = (separator.join(names),)
    elif len(names) == width - 1 > 1 and separator != " ":
        names = ("", *names)  # R writes no name above its row labels
    elif len(names) != width:
        titles, names = rows[:start], blank
    if not titles:
        return Header(start, names, units)
    title = separator.join(titles[0])[:60]
    return Header(start, names, units, f"skipped {len(titles)} line(s) above the table, from '{title}'.")


def numbered_header(comments: list[str]) -> Header:
    """The columns that comments list one to a line, from 1, as LSDCat does. It may name none."""
    columns: list[tuple[str, str]] = []
    for match in filter(None, map(_NUMBERED.fullmatch, comments)):
        if int(match[1]) == 1:
            columns = []
        if int(match[1]) == len(columns) + 1:
            unit = re.search(r"\[(.*?)\]", match[0])
            columns.append((match[2], _unit_text(unit[1].strip()) if unit else ""))
    return Header(0, tuple(name for name, _ in columns), tuple(unit for _, unit in columns))


def _is_title_above_name(first: str, second: str) -> bool:
    """In a single column, two lines of text may also be a name and a first value that is not a number."""
    return " " in first or bool(_SCORE_NAME.search(second))


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(re.fullmatch(r"[-+−]?[\d.,:]+|#\S+[!?]", cell))


def _first_data_row(rows: list[Row], width: int) -> int:
    """``len(rows)`` if there are only titles and names."""
    body = [row for row in rows[-200:] if len(row) == width]
    body = body[len(body) // 2 :]
    numeric = [index for index in range(width) if any(_is_value(row[index]) for row in body)]
    if not numeric:
        return 1
    start = next((number for number, row in enumerate(rows) if _is_data(row, width, numeric)), len(rows))
    if start:
        above = (" ".join(rows[start - 1]),) if width == 1 else rows[start - 1]
        is_sentence = start == width == 1 and len(above[0].split()) > 2
        if (
            len(above) == width
            and not is_sentence
            and all(_MISTYPED.match(above[index]) for index in numeric)
        ):
            return start - 1
    # Under a row of names, a row with gaps for numbers is data too. Elsewhere it is a title.
    first = start
    while first > 1 and len(rows[first - 1]) == width and _numbers_or_gaps(rows[first - 1], numeric):
        first -= 1
    named = first > 0 and len(rows[first - 1]) == width and all(rows[first - 1][index] for index in numeric)
    return first if named else start


def _numbers_or_gaps(row: Row, columns: Iterable[int]) -> bool:
    return all(_is_value(row[index]) or row[index].lower() in MISSING for index in columns)


def _is_data(row: Row, width: int, numeric: list[int]) -> bool:
    if len(row) > 1 and row == ("", *map(str, range(len(row) - 1))):
        return False  # what pandas writes above an index and unnamed columns
    if _numbers_or_gaps(row, range(len(row))):
        return True
    return len(row) == width and 2 * sum(_is_value(row[index]) for index in numeric) >= len(numeric)


def _pandas_doubt(rows: list[Row]) -> str:
    first = rows[0]
    if first != tuple(map(str, range(len(first)))) or all(row[-1].lstrip("-").isdigit() for row in rows[:3]):
        return ""
    return (
        f"the first line, '{','.join(first)}', was read as data. If it is the header that pandas gives to "
        "unnamed columns, remove it."
    )


def _commented_names(comments: list[str], width: int, separator: str) -> Row | None:
    """numpy.savetxt and TOPCAT put the names in a comment."""
    for comment in reversed(comments[-2:]):
        cells = comment.split(separator if separator in comment and separator != " " else None)
        names = tuple(cell.strip(' "') for cell in cells)
        if len(set(names)) == len(names) == width and not _are_units(names):
            return names
    return None


def _unit_text(cell: str) -> str:
    return "" if cell.lower() in MISSING else re.sub(r"^[\[(](.*)[\])]$", r"\1", cell)


def _are_units(cells: Row) -> bool:
    """Single letters are names, though most of them are units too."""
    parsed = [Unit(_unit_text(cell), parse_strict="silent") for cell in cells]
    known = not any(isinstance(unit, UnrecognizedUnit) for unit in parsed)
    return known and len(cells) > 1 and max(map(len, cells)) > 1

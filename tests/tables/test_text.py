"""Text tables as people, spreadsheets and other programs write them."""

import gzip

import numpy as np
import pytest

from muse_empbh import InputError, MuseEmpbhWarning
from muse_empbh.tables import numeric_column, read_table
from muse_empbh.tables.scores import pick_scores

pytestmark = pytest.mark.filterwarnings("error::muse_empbh.errors.MuseEmpbhWarning")

SCORES = [1.5, -0.25, 1234.5]
CLEAN = "name,score\nLyé,1.5\nb,-0.25\nc,1234.5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "scores é: 1.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def scores_of(table):
    return pick_scores(table, "file", None, "--column").scores.tolist()


SAME = {
    "bare": "1.5\n-0.25\n1234.5",
    "one line": "1.5 -0.25 1234.5\n",
    "one line with commas": "1.5,-0.25,1234.5\n",
    "title with a number": "Scores at alpha 0.2\n1.5\n-0.25\n1234.5\n",
    "name of two words": "my statistic\n1.5\n-0.25\n1234.5\n",
    "name with a number": "flux (0.5 arcsec)\n1.5\n-0.25\n1234.5\n",
    "comments and blank lines": "# made today\n\n1.5  # best\n\n-0.25\n1234.5\n# the end\n",
    "savetxt header": "# x score\n9.5 1.5\n8.5 -0.25\n7.5 1234.5\n",
    "commented names and units": "# ra score\n# deg Jy\n9.5 1.5\n8.5 -0.25\n7.5 1234.5\n",
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with tabs": "name\tscore\na\t1.5\nb\t\t-0.25\nlong\t1234.5\n",
    "spaces after commas": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",,\n") + ",,,\n",
    "quoted": '"name","score"\n"a, b","1.5"\n"c ""d""","-0.25"\n"e #1","1,234.5"\n',
    "quoted with spaces": 'name score\n"a b" 1.5\nc -0.25\nd 1234.5\n',
    "semicolons and decimal commas": "name;score\na;1,5\nb;-0,25\nc;1.234,5\n",
    "excel's separator line": "sep=;\nname;score\na;1,5\nb;-0,25\nc;1 234,5\n",
    "one column of decimal commas": "score\n1,5\n-0,25\n1234,5\n",
    "spaces and decimal commas": "x score\n9,5 1,5\n8,5 -0,25\n7,5 1234,5\n",
    "typographic minus": CLEAN.replace("-", "−"),
    "fortran": "1.5D0\n-2.5d-1\n+1.2345E+03\n",
    "pandas index": ",0\n0,1.5\n1,-0.25\n2,1234.5\n",
    "r row labels": '"x","score"\n"1",9,1.5\n"2",8,-0.25\n"3",7,1234.5\n',
    "markdown": "```\n| name | score |\n|---|---:|\n| a | 1.5 |\n| b | -0.25 |\n| c | 1234.5 |\n```\n",
    "units row": "ra,score\ndeg,-\n9,1.5\n8,-0.25\n7,1234.5\n",
    "sextractor": "#   1 NUMBER  Running number\n#   2 SCORE   Peak\n7 1.5\n8 -0.25\n9 1234.5\n",
    "lsdcat": "# Threshold: 8 \n#\t 1: I\n#\t 2: SCORE [adu] \n   7  1.5 \n   8 -0.25 \n   9 1234.5 \n",
    "numbered after a title": "# Run 2\n# Column 1: ID\n# Column 2: score  Peak\n7 1.5\n8 -0.25\n9 1234.5\n",
    "numbered sentences": "# 1. Remove sky\n# 2. Find peaks\n# x score\n9.5 1.5\n8.5 -0.25\n7.5 1234.5\n",
    "gzip": gzip.compress(CLEAN.encode()),
} | {
    name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_each_ordinary_form_gives_the_same_scores(read, content):
    assert scores_of(read(content)) == SCORES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("NaN\n1.5\n2.5\n", "empty or NaN.*row 1"),
        ("NA\n1.5\n2.5\n", "empty or NaN.*row 1"),
        ("1.5\n#N/A\n2.5\n", "empty or NaN.*row 2"),
        ("name,score\na,1.5\nb,\n", "empty or NaN.*row 2"),
        ("#DIV/0!\n1.5\n2.5\n", "row 1 is '#DIV/0!'"),
        ("<0.5\n1.5\n2.5\n", "row 1 is '<0.5'"),
        ("score\nabout 0.5\n1.5\n2.5\n", "row 1 .*about 0.5"),
        ("name,score\na,high\nb,1.5\nc,2.5\n", "row 1 is 'high'"),
        ("a,4.2?\nb,1.5\nc,2.5\n", "row 1 is '4.2\\?'"),
        ("score\noops\n1.5\n", "row 1 is 'oops'"),
        ("score\n1_5\n2.5\n", "row 1 is '1_5'"),
        ("x,stat\n7,1.5\n8,oops\n9,2.5\n", "--column.*x, stat"),
        ("name;score\na;1.5\nb;2,5\n", "'1.5' has a decimal point but '2,5'"),
        ("1,5\n2,25\n", "one number or two columns.*--decimal"),
        ("name;score\na;1,234\nb;5,678\n", "decimals or thousands.*--decimal"),
        ("1.5\n2.5 3.5\n4.5 5.5\n6.5 7.5\n", r"row 1 \('1.5'\) has 1 cell"),
        ("name,score\na,1.5\nb,2,5\nc,3.5\n", "row 2 .* has 3 cell"),
        ("name,score\na,1.5\nb,2.5\nTotal,4\n", "'Total'"),
        ("score,score\n1.5,2.5\n", "two columns named score"),
        ('name,score\n"a,1.5\nb,2.5\n', "quotation"),
        ("[1.5, 2.5]", "printed list"),
        ("<!DOCTYPE html><html>404</html>", "HTML"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        scores_of(read(content))


def test_the_decimal_mark_settles_a_doubtful_comma(read):
    assert scores_of(read("1,5\n2,25\n", decimal=",")) == [1.5, 2.25]
    assert read("1,5\n2,25\n", decimal=".")["col2"].tolist() == [5, 25]
    assert scores_of(read("name;score\na;1,234\n", decimal=",")) == [1.234]
    assert scores_of(read("name;score\na;1,234\n", decimal=".")) == [1234]


@pytest.mark.parametrize(
    ("content", "doubt", "scores"),
    [
        ("Run 3 of 12.05.2024\n\n" + CLEAN, "skipped 1 line", SCORES),
        ("Results\nscore\n1.5\n2.5\n", "skipped 1 line.*Results", [1.5, 2.5]),
        ('"Run 3, deep"\n\nheight\n1.5\n2.5\n', "skipped 1 line.*Run 3", [1.5, 2.5]),
        ('Third run\n""\nheight\n1.5\n2.5\n', "skipped 1 line.*Third run", [1.5, 2.5]),
        ("Run 3,\n,\n" + CLEAN, "skipped 1 line", SCORES),
        (CLEAN + "#4,7.5\n", "skipped 1 row.*#4,7.5", SCORES),
        ("0\n1.5\n2.5\n", "pandas", [0, 1.5, 2.5]),
    ],
)
def test_a_line_that_may_have_been_mistaken_is_named(read, content, doubt, scores):
    with pytest.warns(MuseEmpbhWarning, match=doubt):
        assert scores_of(read(content)) == scores


def test_identifiers_units_and_large_integers_survive(read):
    table = read(f"id,big,wave\n-,-,nm\n007,{2**62 + 1},500.5\n012,3,inf\n")
    assert table["id"].tolist() == ["007", "012"]
    assert numeric_column(table, "id", "file").tolist() == [7, 12]
    assert table["big"].tolist() == [2**62 + 1, 3]
    assert (table["wave"].tolist(), table["wave"].unit) == ([500.5, np.inf], "nm")


def test_a_header_alone_is_an_empty_table(read):
    assert scores_of(read("name,score\n")) == []


@pytest.mark.parametrize("rows", ["", "  53.16  500.25  12.5\n"])
def test_numbered_comments_give_names_and_units_even_without_rows(read, rows):
    table = read("# ---\n#  1: RA [deg]\n#  2: LAMBDA [nm] \n#  3: F [10**(-20)*erg/s/cm**2]\n" + rows)
    assert (table.colnames, len(table)) == (["RA", "LAMBDA", "F"], rows.count("\n"))
    assert [table["RA"].unit, table["LAMBDA"].unit, table["F"].unit] == ["deg", "nm", "1e-20 erg/(s cm2)"]

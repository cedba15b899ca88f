"""Binary and self-describing tables."""

import gzip
import pickle

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from muse_empbh import InputError
from muse_empbh.tables import files, find_column, numeric_column, read_table
from muse_empbh.tables.scores import pick_scores

SCORES = np.array([1.5, -0.25, 1234.5])
TABLE = Table({"name": ["a", "b c", "d"], "Score": SCORES, "x": [9, 8, 7]})


def scores_of(path, **options):
    return pick_scores(read_table(path, **options), "file", None, "--column").scores.tolist()


def save(array):
    def write(path):
        with open(path, "wb") as file:
            np.save(file, array)

    return write


def gzipped_fits(path):
    TABLE.write(path, format="fits")
    path.write_bytes(gzip.compress(path.read_bytes()))


def scaled_integers(path):
    hdu = fits.table_to_hdu(Table({"SCORE": ((SCORES - 1) * 4).astype(np.int16)}))
    hdu.writeto(path)
    with fits.open(path, "update") as hdus:
        hdus[1].header.update(TSCAL1=0.25, TZERO1=1.0)


WRITERS = {
    "fits": lambda path: TABLE.write(path, format="fits"),
    "gzipped fits": gzipped_fits,
    "ascii fits": lambda path: fits.TableHDU.from_columns([fits.Column("S", "F9.2", array=SCORES)]).writeto(
        path
    ),
    "scaled integers": scaled_integers,
    "one row of arrays": lambda path: Table({"S": [SCORES]}).write(path, format="fits"),
    "fits vector": lambda path: fits.writeto(path, SCORES),
    "numbers as text": lambda path: Table({"S": SCORES.astype(str)}).write(path, format="fits"),
    "ecsv": lambda path: TABLE.write(path, format="ascii.ecsv"),
    "votable": lambda path: TABLE.write(str(path), format="votable"),
    "npy": save(SCORES),
    "big-endian npy": save(SCORES.astype(">f4")),
    "npy column": save(SCORES[:, None]),
    "npy row": save(SCORES[None]),
    "npy with an index": save(np.c_[np.arange(3), SCORES]),
    "npy records": save(TABLE.as_array()),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_the_format_is_told_from_the_content(tmp_path, write):
    write(tmp_path / "scores.csv")
    assert scores_of(tmp_path / "scores.csv") == SCORES.tolist()


def truncated(write, keep):
    def damage(path):
        write(path)
        path.write_bytes(path.read_bytes()[:keep])

    return damage


def oversold(path):
    TABLE.write(path, format="fits")
    path.write_bytes(
        path.read_bytes().replace(b"NAXIS2  =" + b"3".rjust(21), b"NAXIS2  =" + b"9999999999".rjust(21))
    )


REFUSED = {
    "absent": (lambda path: None, "No such file"),
    "folder": (lambda path: path.mkdir(), "directory"),
    "pickle": (lambda path: path.write_bytes(pickle.dumps([1.5])), "pickle"),
    "npy of objects": (save(np.array([1.5, None])), "Python objects"),
    "npy cube": (save(np.ones((3, 3, 3))), "shape"),
    "complex": (save(SCORES * 1j), "real numbers"),
    "spreadsheet": (lambda path: path.write_bytes(b"PK\x03\x04..."), "spreadsheet"),
    "noise": (lambda path: path.write_bytes(bytes(range(256))), "neither text"),
    "image": (lambda path: fits.writeto(path, np.ones((3, 3))), "image or a cube"),
    "empty fits": (lambda path: fits.PrimaryHDU().writeto(path), "no table"),
    "cut in the rows": (truncated(WRITERS["fits"], 5780), "shorter than its header"),
    "cut in the header": (truncated(WRITERS["fits"], 100), "cannot be read as FITS"),
    "cut gzip": (truncated(gzipped_fits, 100), "damaged gzip"),
    "cut npy": (truncated(save(SCORES), -4), "cannot be read as .npy"),
    "more rows declared than held": (oversold, "shorter than its header"),
    "null integer": (
        lambda path: Table({"S": MaskedColumn([1, 2], mask=[0, 1])}).write(path, format="fits"),
        "row 2",
    ),
    "array in each row": (lambda path: Table({"S": np.ones((2, 3))}).write(path, format="fits"), "each row"),
}


@pytest.mark.parametrize(("write", "cause"), REFUSED.values(), ids=REFUSED)
def test_an_unusable_file_is_refused_with_its_cause(tmp_path, write, cause):
    write(tmp_path / "scores")
    with pytest.raises(InputError, match=cause):
        scores_of(tmp_path / "scores")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_applies_to_the_unpacked_file(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    (tmp_path / "scores").write_bytes(pack(b"1.5\n" * 1000))
    with pytest.raises(InputError, match="holds more than"):
        read_table(tmp_path / "scores")


def test_one_of_several_fits_tables_must_be_chosen(tmp_path):
    path = tmp_path / "two.fits"
    tables = [fits.BinTableHDU(Table({"S": [value]}), name=name) for name, value in (("A", 1.0), ("B", 2.0))]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path)
    assert scores_of(path, hdu="b") == scores_of(path, hdu=2) == scores_of(path, prefer=["C", "B"]) == [2]
    assert scores_of(path, hdu="1", prefer=["B"]) == [1]
    with pytest.raises(InputError, match=r"several tables \(1 A, 2 B\).*--hdu"):
        read_table(path, hdu_option="--hdu")
    with pytest.raises(InputError, match="no table C"):
        read_table(path, hdu="C")


def test_columns_are_found_in_any_case_but_never_guessed():
    table = Table({"ra": [1.0], "Flux": [2.0], "FLUX": [3.0]})
    assert find_column(table, ["ALPHA", "RA"]) == "ra"
    assert numeric_column(table, find_column(table, ["FLUX"]), "file").tolist() == [3]
    assert find_column(table, ["flux"]) is None

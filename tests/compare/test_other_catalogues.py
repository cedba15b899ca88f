"""Catalogues as LSDCat, ORIGIN and survey teams write them."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from muse_empbh import InputError, MuseEmpbhWarning
from muse_empbh.compare import TableOptions, compare

pytestmark = pytest.mark.filterwarnings("error::muse_empbh.errors.MuseEmpbhWarning")

ONE = Table({"ra": [52.5], "dec": [-0.5], "lbda": [5000.0]})


@pytest.mark.parametrize("suffix", ["PEAK_SN", "SN", "FLUX"])
def test_lsdcats_text_catalogue(tmp_path, suffix):
    names = ["I", "ID", f"RA_{suffix} [deg] ", f"DEC_{suffix} [deg] ", f"LAMBDA_{suffix} [Angstrom] "]
    header = "".join(f"#\t {number}: {name}\n" for number, name in enumerate(names, 1))
    rows = "   1   4   52.50100  -0.50000  7000.00 \n   2   9   52.50000  -0.50000  5001.25 \n"
    (tmp_path / "b.cat").write_text(f"# Threshold: 8.0 \n# Detections: 2 \n# --- \n{header}{rows}")
    [pair] = compare(ONE, tmp_path / "b.cat").matched
    assert (pair["ROW_B"], pair["ID_B"], pair["DELTA_LBDA"]) == (1, 9, 1.25)


def test_a_line_that_origin_merged_neither_matches_nor_counts():
    origin = Table({"ra": [52.5] * 3, "dec": [-0.5] * 3, "lbda": [5000.0, 5003.0, 6000.0]})
    origin["merged_in"] = [2, -9999, -9999]
    result = compare(ONE, origin)
    assert (list(result.matched["ROW_B"]), list(result.only_b["ROW"])) == ([1], [2])
    assert "left out of B: 1 merged" in repr(result)


@pytest.mark.parametrize("gap", ["", "nan", "--", "0", "-99"])
@pytest.mark.parametrize("position", ["52.5,-0.5", "03:30:00,-00:30:00"])
def test_rows_without_a_wavelength_are_skipped_and_the_others_keep_their_numbers(tmp_path, gap, position):
    rows = f"a,,,{gap}\nb,{position},6000\nc,{position},{gap}\nd,{position},5000\n"
    (tmp_path / "a.csv").write_text("ID,ra,dec,wave\n" + rows)
    result = compare(tmp_path / "a.csv", ONE)
    assert [tuple(row) for row in result.matched["ROW_A", "ID_A"]] == [(3, "d")]
    assert [tuple(row) for row in result.only_a["ROW", "ID"]] == [(1, "b")]
    assert {why: list(rows) for why, rows in result.a.left_out.items()} == {"without a wavelength": [0, 2]}


def test_a_missing_position_is_named_by_its_row_of_the_input():
    table = Table({"ra": [52.5, 52.5, np.nan], "dec": [-0.5] * 3, "lbda": [np.nan, 5000, 5000]})
    with pytest.raises(InputError, match="first in row 3"):
        compare(ONE, table)


def test_a_column_without_any_wavelength_is_refused():
    with pytest.raises(InputError, match="no wavelength in any row"):
        compare(ONE, Table({"ra": [52.5], "dec": [-0.5], "lbda": [np.nan]}))


def test_the_command_and_its_file_count_the_rows_left_out(cli, tmp_path):
    table = Table({"ra": [52.5] * 4, "dec": [-0.5] * 4, "merged_in": [-9999, 3, -9999, -9999]})
    table["lbda"] = MaskedColumn([1.0, 5001.0, 1.0, 5000.0], mask=[True, False, True, False])
    table.write(tmp_path / "a.fits")
    ONE.write(tmp_path / "b.fits")
    outcome = cli("compare", tmp_path / "a.fits", tmp_path / "b.fits", "-o", tmp_path / "out")
    assert "left out: 2 without a wavelength" in outcome.out
    assert "left out: 1 merged into another line" in outcome.out
    header = fits.getheader(tmp_path / "out/comparison.fits")
    assert [header[key] for key in ("NOLBDA_A", "MERGED_A", "NOLBDA_B", "MERGED_B")] == [2, 1, 0, 0]


def wide(**columns):
    return Table({f"MAG_{k}": [25.0, 26.0] for k in range(60)} | columns)


def test_the_likely_columns_of_a_wide_table_are_suggested_the_fullest_first():
    table = wide(
        HOST_RA=[52.5, 52.5],
        HOST_RA_ERR=[0.1, 0.1],
        HOST_DEC=[-0.5, -0.5],
        HALPHA_LBDA_OBS=[np.nan, 8000],
        LYA_LBDA_REST=[1216.0, 1216.0],
        LYA_LBDA_OBS=[5000.0, 6000.0],
    )
    with pytest.raises(InputError, match="--columns-b HOST_RA,HOST_DEC,LYA_LBDA_OBS") as caught:
        compare(ONE, table)
    assert "wavelength: LYA_LBDA_OBS, HALPHA_LBDA_OBS." in str(caught.value)
    assert not any(word in str(caught.value) for word in ("MAG_", "_REST", "_ERR"))
    with pytest.raises(InputError, match="--columns-b HOST_RA,HOST_DEC,HALPHA_LBDA_OBS"):
        compare(ONE, table, options_b=TableOptions(["host_ra", "host_dec", "halpha_lbda_ob"]))


@pytest.mark.parametrize("column", [MaskedColumn([500.0, 600.0], unit="nm"), [5000.0, 6000.0]])
def test_a_unit_or_the_values_suggest_a_column_whose_name_says_nothing(column):
    with pytest.raises(InputError, match="--columns-b RA,DEC,PEAK"):
        compare(ONE, wide(RA=[52.5, 52.5], DEC=[-0.5, -0.5], PEAK=column))


def grid(east, wavelength, side=4):
    """Rows 15″ apart, across zero hours when ``east`` is 0."""
    x, y = 15.0 * np.indices((side, side)).reshape(2, -1)
    return Table({"ra": (x + east - 20) / 3600 % 360, "dec": y / 3600, "lbda": np.full(len(x), wavelength)})


@pytest.mark.parametrize(
    ("east", "side", "gap"), [(60, 4, "15.0 arcsec"), (105, 1, "60.0 arcsec"), (7245, 1, "2.00 degrees")]
)
def test_catalogues_of_different_fields_are_said_not_to_overlap(east, side, gap):
    with pytest.warns(MuseEmpbhWarning, match=f"do not overlap on the sky.* {gap} apart"):
        compare(grid(0, 5000), grid(east, 5000, side))


@pytest.mark.parametrize(("east", "side"), [(0, 4), (7, 4), (37, 4), (50, 1)])
def test_catalogues_that_may_share_a_field_are_not(east, side):
    assert len(compare(grid(0, 5000), grid(east, 6000, side)).matched) == 0


def test_a_blank_integer_stays_blank(cli, tmp_path):
    table = Table({"RA": [10.0, 10.01], "DEC": [5.0, 5.0], "LBDA_OBS": [6000.0, 7000.0]})
    table["ID"], table["CONFID"] = (np.ma.array([7, 8], mask=mask) for mask in ([0, 1], [1, 0]))
    table.write(path := tmp_path / "own.fits")
    assert cli("compare", path, path, "-o", tmp_path / "out").status == 0
    matched = Table.read(tmp_path / "out" / "comparison.fits", "MATCHED")
    assert (matched["ID_A"].tolist(), matched["CONFID_B"].tolist()) == ([7, None], [None, 8])

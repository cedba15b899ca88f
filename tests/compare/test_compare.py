import tracemalloc

import numpy as np
import pytest
from astropy import units
from astropy.table import Table, vstack

from muse_empbh import InputError, detect
from muse_empbh.compare import TableOptions, compare

ARCSEC = 1 / 3600
ONE = Table({"ra": [52.5], "dec": [-0.5], "lbda": [5000.0]})


def lines(*rows):
    return Table(rows=rows, names=("RA", "DEC", "LBDA_OBS"))


def test_offsets_are_b_minus_a_on_the_sky_even_across_zero_hours():
    a = lines((360 - 0.2 * ARCSEC, 60.0, 5000.0))
    b = lines((0.6 * ARCSEC, 60 - 0.3 * ARCSEC, 5002.5))
    [pair] = compare(a, b).matched
    offsets = [pair[name] for name in ("DELTA_RA", "DELTA_DEC", "DELTA_LBDA", "SEPARATION")]
    assert offsets == pytest.approx([0.4, -0.3, 2.5, 0.5], abs=1e-4)


def test_a_pair_must_be_close_both_on_the_sky_and_in_wavelength():
    a = lines((10.0, 0.0, 5000.0), (10.0, 0.0, 6000.0), (10.0, 0.0, 7000.0))
    b = lines((10.0, ARCSEC, 7000.0), (10.0, 0.0, 6005.1), (10.0, 0.7 * ARCSEC, 5005.0))
    result = compare(a, b)
    assert [tuple(row) for row in result.matched["ROW_A", "ROW_B"]] == [(0, 2)]
    assert (list(result.only_a["ROW"]), list(result.only_b["ROW"])) == ([1, 2], [0, 1])
    assert len(compare(a, b, radius=1.1, tolerance=6).matched) == 3


def test_the_closer_of_two_rows_takes_the_match_and_the_other_is_a_repeat():
    result = compare(lines((10.0, 0.0, 5003.0), (10.0, 0.0, 5001.0)), lines((10.0, 0.0, 5000.0)))
    assert list(result.matched["ROW_A"]) == [1]
    assert [tuple(row) for row in result.only_a["ROW", "REPEAT"]] == [(0, True)]


@pytest.mark.parametrize(
    "text",
    [
        "RA,Dec,Wavelength\n52.5,-0.5,5000\n",
        "RA (deg);Dec (deg);wavelength [nm]\n52,5;-0,5;500\n",
        "ra_deg dec_deg wave_um\n52.5 -0.5 0.5\n",
        "RAJ2000,DEJ2000,lambda (Å)\n03:30:00.0,-00:30:00,5000\n",
        "R.A.,Decl.,lambda_obs\n03h30m00s,-00d30m00s,5000\n",
        "RA [h],Dec,lbda\n3.5,-0.5,5000\n",
    ],
)
def test_usual_names_units_and_notations_give_the_same_line(tmp_path, text):
    (tmp_path / "b.csv").write_text(text, "utf-8")
    [pair] = compare(ONE, tmp_path / "b.csv").matched
    assert [pair["SEPARATION"], pair["DELTA_LBDA"]] == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize("suffix", ["fits", "ecsv"])
def test_the_units_of_a_file_are_followed(tmp_path, suffix):
    table = Table({"RA": np.radians([52.5]) * units.rad, "DEC": [-0.5], "WAVE": [500.0] * units.nm})
    table.write(tmp_path / f"b.{suffix}")
    assert len(compare(ONE, tmp_path / f"b.{suffix}").matched) == 1


@pytest.mark.parametrize(
    ("columns", "message", "remedy"),
    [
        ({"ra": [52.5], "dec": [-0.5], "wave": [500.0]}, "--unit-b", TableOptions(unit="nm")),
        ({"ra": [52.5], "dec": [-0.5], "w": [5e3]}, "--columns-b", TableOptions(["RA", "dec", "w"])),
        (
            {"ra": [1], "RA": [52.5], "dec": [-0.5], "wave": [5e3]},
            "more than",
            TableOptions(["RA", "dec", "wave"]),
        ),
    ],
)
def test_a_doubt_is_refused_and_an_option_settles_it(columns, message, remedy):
    with pytest.raises(InputError, match=message):
        compare(ONE, Table(columns))
    assert len(compare(ONE, Table(columns), options_b=remedy).matched) == 1


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("dec", [120.0], "90"),
        ("ra", [np.nan], "row 1"),
        ("lbda", [np.inf], "infinite"),
        ("lbda", [88] * units.pix, "'pix'"),
        ("ra", ["03:70:00"], "sexagesimal"),
    ],
)
def test_impossible_values_are_refused(column, values, message):
    table = ONE.copy()
    table[column] = values
    with pytest.raises(InputError, match=message):
        compare(ONE, table)


def test_an_empty_catalogue_leaves_the_other_unmatched(tmp_path):
    result = compare(ONE[:0], ONE)
    result.write(tmp_path)
    assert (result.offsets, len(Table.read(tmp_path / "comparison.fits", "ONLY_B"))) == ({}, 1)


def test_the_command_matches_origins_cat1_with_its_cat3_lines(cli, packed_run, tmp_path):
    cat1, out = packed_run / "Cat1.fits.gz", tmp_path / "out"
    outcome = cli("compare", cat1, packed_run, "-o", out, "--tolerance", 7)
    assert (outcome.status, outcome.err) == (0, "")
    assert "Cat3_lines" in outcome.out
    # Step 8 keeps each row and its spaxel, and moves it by at most five channels.
    matched = Table.read(out / "comparison.fits", "MATCHED")
    assert len(matched) == len(Table.read(cat1))
    assert list(matched["ID_A"]) == list(matched["ID_B"])
    assert (out / "comparison.png").read_bytes().startswith(b"\x89PNG")


def test_file_names_and_identifiers_stay_text(cli, tmp_path):
    path = tmp_path / "é $\\frac$.csv"
    path.write_text("ID,ra,dec,lbda\nLyα-1,52.5,-0.5,5000\n", "utf-8")
    assert cli("compare", path, path, "-o", tmp_path / "out").status == 0
    assert Table.read(tmp_path / "out/comparison.fits", "MATCHED")["ID_A"][0] == "Lyalpha-1"


def test_each_side_keeps_its_own_columns_even_under_a_name_of_ours(tmp_path):
    a = lines((10.0, 0.0, 5000.0), (10.0, 0.0, 6000.0))
    a["FLUX"], a["row"] = [100.0, 200.0] * units.Unit("1e-20 erg/(s cm2)"), ["first", "second"]
    b = lines((10.0, 0.0, 7000.0), (10.0, 0.0, 5000.0))
    b["flux"], b["z"] = [5.0, 3.0] * units.Unit("1e-18 erg/(s cm2)"), [0.5, 3.1]
    result = compare(a, b)
    result.write(tmp_path)
    matched, only_a, only_b = (Table.read(tmp_path / "comparison.fits", hdu) for hdu in (1, 2, 3))
    assert tuple(matched["FLUX_A", "INPUT_row_A", "flux_B", "z_B"][0]) == (100, "first", 3, 3.1)
    assert (tuple(only_a["ROW", "INPUT_row"][0]), only_b["z"][0]) == ((1, "second"), 0.5)
    assert result.flux_ratio == pytest.approx(3)


def test_sources_are_paired_by_the_lines_that_they_share():
    a = lines(*[(10.0, 0.0, wavelength) for wavelength in (5000.0, 5100.0, 5200.0, 8000.0)])
    b = lines(*[(10.0, 0.0, wavelength) for wavelength in (5000.0, 5100.0, 5200.0, 9000.0)])
    a["SOURCE_ID"], b["ID"] = [1, 1, 1, 2], ["x", "y", "y", "z"]
    sources = compare(a, b).sources
    assert [tuple(row) for row in sources.matched["ID_A", "ID_B", "N_LINES_A", "N_SHARED"]] == [
        (1, "y", 3, 2)
    ]
    assert list(sources.only_a["ID"]) == [2]
    assert [tuple(row) for row in sources.only_b["ID", "REPEAT"]] == [("x", True), ("z", False)]


def test_a_row_that_our_result_lacks_gets_our_score_and_the_reason(small_cube):
    result = detect(small_cube)
    theirs = vstack([result.lines[:1], result.candidates[:1], result.candidates[:1]])["RA", "DEC", "LBDA_OBS"]
    theirs["LBDA_OBS"][2] = 9000
    theirs.add_row((*theirs[0]["RA", "DEC"], 4748))  # just beyond the cube's end, as ORIGIN's can be
    for only in (compare(result, theirs).only_b, compare(theirs, result).only_a):
        assert list(only["REASON"]) == ["below threshold", "off the field", "no peak"]
        assert (only["OUR_SCORE"][0], only["OUR_QVALUE"][0]) == tuple(result.candidates["SCORE", "QVALUE"][0])
        assert abs(only["OUR_SCORE"][2]) < 3
    pair = compare(result, theirs).matched[0]
    np.testing.assert_equal(pair["Z_BEST_A"], result.sources["Z_BEST"][pair["SOURCE_ID_A"] - 1])


def crowd(count, seed=0):
    rng = np.random.default_rng(seed)
    return Table(
        rng.uniform((10, 0, 4750), (10 + 60 * ARCSEC, 60 * ARCSEC, 9350), (count, 3)), names=ONE.colnames
    )


def test_the_pairs_are_those_that_a_search_of_all_pairs_finds():
    a, b = crowd(400, 1), crowd(400, 2)
    apart = np.hypot(*(a[name][:, None] - b[name] for name in ("ra", "dec"))) / ARCSEC
    close = (apart <= 5) & (np.abs(a["lbda"][:, None] - b["lbda"]) <= 50)
    result = compare(a, b, 5, 50)
    near = {*result.matched["ROW_A"], *result.only_a["ROW"][result.only_a["REPEAT"]]}
    assert near == set(np.flatnonzero(close.any(axis=1))) != set()


def test_memory_grows_in_step_with_the_rows_of_one_field():
    peaks = []
    for count in (10_000, 40_000):
        table = crowd(count)
        tracemalloc.start()
        assert len(compare(table, table).matched) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 5 * peaks[0]


def test_thousands_of_rows_at_one_place_are_refused():
    with pytest.raises(InputError, match="Remove repeated rows"):
        compare(ONE[[0] * 4000], ONE[[0] * 4000])

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from scipy.stats import false_discovery_control

X = np.array([12.0, 0.5, 10.0, 3.5])
PVALUES = [0.1, 0.9, 0.1, 0.6]


@pytest.fixture(autouse=True)
def _samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Table({"name": ["Lyα", "b c", "d", "e"], "snr": X}).write("x.csv")
    np.save("y.npy", np.arange(9.0))


@pytest.mark.parametrize("output", ["o.fits", "o.ecsv", "o.csv", "o.txt", "o.npy"])
def test_the_rows_come_back_in_order_with_their_verdict(cli, output):
    run = cli("test", "x.csv", "y.npy", "--alpha", "0.2", "-o", output)
    assert (run.status, run.err) == (0, "")
    assert "keeps 2, down to a score of 10" in run.out
    if output == "o.npy":
        table = Table(np.load(output))
    else:
        table = Table.read(output, format="ascii.basic" if output == "o.txt" else None)
    assert table.colnames == ["name", "snr", "PVALUE", "QVALUE", "REJECTED"]
    assert table["name"][1] == "b c"
    assert table["snr"].tolist() == X.tolist()
    assert table["PVALUE"].tolist() == PVALUES
    np.testing.assert_allclose(table["QVALUE"], false_discovery_control(PVALUES))
    assert [str(kept) for kept in table["REJECTED"]] == ["True", "False", "True", "False"]


def test_awkward_columns_reach_a_valid_fits_file(cli):
    columns = {
        "λ (Å)": X,
        "SCORE": X,
        "pvalue": [1, 2, 3, 4],
        "N": MaskedColumn([1, 2, 3, 4], mask=[0, 1, 0, 0]),
    }
    Table(columns).write("x.ecsv")
    assert cli("test", "x.ecsv", "y.npy", "-o", "o.fits").status == 0
    with fits.open("o.fits") as hdus:
        hdus.verify("exception")
    table = Table.read("o.fits")
    assert table["INPUT_pvalue"].tolist() == [1, 2, 3, 4]
    assert table["PVALUE"].tolist() == PVALUES
    assert table["N"].tolist() == [1, None, 3, 4]
    assert [table.meta[key] for key in ("ALPHA", "NTEST", "NNULL", "NREJECT", "THRESH")] == [0.2, 4, 9, 2, 10]


def test_the_chosen_column_serves_both_files(cli):
    Table({"SCORE": -X, "snr": X}).write("x.fits")
    Table({"snr": np.arange(9.0), "SCORE": np.zeros(9)}).write("y.fits")
    assert cli("test", "x.fits", "y.fits", "--column", "SNR", "-o", "o.ecsv").status == 0
    assert Table.read("o.ecsv")["PVALUE"].tolist() == PVALUES
    assert cli("test", "x.fits", "y.fits", "--column", 2, "--null-column", 2, "-o", "p.ecsv").status == 0
    assert Table.read("p.ecsv")["PVALUE"].tolist() == [0.1] * 4


def test_one_file_can_hold_maxima_and_minima(cli):
    samples = {"MAXIMA": X, "MINIMA": np.arange(9.0)}
    tables = [fits.BinTableHDU(Table({"SCORE": scores}), name=name) for name, scores in samples.items()]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto("extrema.fits")
    assert cli("test", "extrema.fits", "extrema.fits", "-o", "o.ecsv").status == 0
    assert Table.read("o.ecsv")["PVALUE"].tolist() == PVALUES


@pytest.mark.parametrize(
    ("method", "best", "warns"),
    [
        (["empby"], 0.2 * 25 / 12, False),
        (["split"], 2 / 3, False),
        (["naive"], 0, True),
        (["origin", "--volumes", 1, 2], 0, True),
    ],
)
def test_other_procedures_can_be_chosen(cli, method, best, warns):
    run = cli("test", "x.csv", "y.npy", "-o", "o.ecsv", "--method", *method)
    assert Table.read("o.ecsv")["QVALUE"][0] == pytest.approx(best)
    assert ("does not guarantee" in run.err) == warns


def test_an_empty_result_explains_the_floor(cli):
    run = cli("test", "x.csv", "y.npy", "--alpha", "1/10", "-o", "o.fits")
    assert run.status == 0
    assert "either nothing or at least 4 scores" in run.out
    assert "about 40 null scores" in run.out


def test_no_test_scores_give_an_empty_table(cli):
    np.save("x.npy", np.empty(0))
    assert cli("test", "x.npy", "y.npy", "-o", "o.fits").status == 0
    assert len(Table.read("o.fits")) == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("x.csv y.npy -o o.csv --alpha 20", "--alpha is 20"),
        ("x.csv y.npy -o o.xlsx", "End it in .fits"),
        ("x.csv y.npy -o x.csv --overwrite", "is an input"),
        ("x.csv y.npy -o empty.csv", "--overwrite"),
        ("x.csv y.npy -o o.csv --column flux", "one of: name, snr"),
        ("x.csv y.npy -o o.csv --method origin", "--volumes"),
        ("x.csv y.npy -o o.csv --hdu 1", "not a FITS file"),
        ("x.csv x.csv -o o.csv", "the very scores"),
        ("x.csv empty.csv -o o.csv", "holds no score"),
        ("x.csv absent.csv -o o.csv", "absent.csv"),
    ],
)
def test_bad_input_gives_one_message_and_changes_no_file(cli, arguments, cause):
    Path("empty.csv").write_text("score\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    run = cli("test", *arguments.split())
    assert (run.status, run.err.count("\n")) == (2, 1)
    assert cause in run.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_plan_gives_the_papers_size_and_judges_another(cli):
    run = cli("plan", "--tests", "1e3", "--alpha", 0.2, "--detectable", 8, "--nulls", 100)
    assert run.status == 0
    assert "at least n = 625 " in run.out
    assert "n = 100, which is too few" in run.out
    assert "short of none   50\n" in run.out
    assert "at n = 4,999" in run.out


@pytest.mark.parametrize(
    "option", ["--tests 0", "--tests 2.5", "--tests nan", "--detectable 11", "--alpha 1", "--nulls -1"]
)
def test_plan_refuses_impossible_numbers(cli, option):
    run = cli("plan", "--tests", 10, *option.split())
    assert (run.status, run.out) == (2, "")
    assert option.split()[0] in run.err

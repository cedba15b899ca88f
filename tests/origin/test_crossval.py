import re
import subprocess
import sys
import tracemalloc
from enum import Enum
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from astropy.io import fits
from astropy.table import Table
from scipy.stats import false_discovery_control

from muse_empbh import InputError, MuseEmpbhWarning
from muse_empbh.catalogue import read_result
from muse_empbh.origin import crossval, crossval_arrays, products, replace_step6
from muse_empbh.simulate import simulate

CUBES = ("cube_local_max", "cube_local_min", "cube_std_local_max", "cube_std_local_min")


def array(folder, name):
    return fits.getdata(folder / f"{name}.fits", memmap=False)


def places(table, names=("X_PIX", "Y_PIX", "Z_PIX")):
    return {tuple(map(int, row)) for row in table.iterrows(*names)}


def set_parameter(folder, name, text):
    path = folder / "saved_run.yaml"
    path.write_text(re.sub(rf"(?m)^{name}: .*$", lambda _: f"{name}: {text}", path.read_text()))


def run_causes(result):
    rows = result.rows
    return {cause.split(",")[-1] for cause in rows["CAUSE"][rows["IN_RUN"] != rows["ORIGIN"]]}


@pytest.mark.parametrize(("branch", "name"), [("faint", "Pval"), ("bright", "Pval_comp")])
def test_counts_reproduce_origins_pval_table(packed_run, branch, name):
    ours, theirs = crossval(packed_run, branch=branch).pval, Table.read(packed_run / f"{name}.fits.gz")
    assert len(theirs) == 50
    assert list(ours["MAXIMA"]) == list(theirs["Det_M"])
    assert list(ours["MINIMA"]) == list(theirs["Det_m"])


def test_ratio_rule_keeps_origins_list_at_each_purity_of_its_grid(saved_run):
    pval, maxima = Table.read(saved_run / "Pval.fits"), array(saved_run, "cube_local_max")
    usable = pval[(pval["Pval_r"] > 0.5) & (pval["Pval_r"] < 1)]
    assert len(usable) > 5
    result = crossval(saved_run)
    for threshold, purity in usable.iterrows("Tval_r", "Pval_r"):
        kept = result.run.maxima.index[result.origin_rule.qvalues <= 1 - purity + 1e-12]
        assert set(np.flatnonzero(maxima > threshold)) <= set(kept)


def test_origins_grid_explains_every_difference_from_its_faint_detections(saved_run):
    result, cat1 = crossval(saved_run), Table.read(saved_run / "Cat1.fits")
    rows = result.rows
    assert places(rows[rows["IN_RUN"]]) == places(cat1[cat1["comp"] == 0], ("x0", "y0", "z0"))
    assert run_causes(result) <= {"grid", "grid-dip"}
    agree = (rows["EMPBH"] == rows["ORIGIN"]) & (rows["ORIGIN"] == rows["IN_RUN"])
    assert agree.any()
    assert list(rows["EXPLANATION"] == "") == list(agree)


def test_bright_rows_that_step_7_dropped_are_called_merged(saved_run):
    result, cat1 = crossval(saved_run, branch="bright"), Table.read(saved_run / "Cat1.fits")
    above = np.count_nonzero(array(saved_run, "cube_std_local_max") > result.run.threshold)
    assert sum("merged" in cause for cause in result.rows["CAUSE"]) == above - np.sum(cat1["comp"] == 1) > 0


def test_empbh_is_scipys_bh_on_the_background_minima(saved_run):
    maxima, minima = array(saved_run, "cube_local_max"), array(saved_run, "cube_local_min")
    null = minima[(minima != 0) & (array(saved_run, "segmap_purity") == 0)]
    pvalues = (1 + (null >= maxima[maxima != 0][:, None]).sum(axis=1)) / (len(null) + 1)
    np.testing.assert_allclose(crossval(saved_run).empbh.qvalues, false_discovery_control(pvalues))


def test_alpha_is_one_minus_the_purity_as_typed(saved_run):
    assert crossval(saved_run).alpha == 0.2
    set_parameter(saved_run, "purity", yaml.dump(np.float64(0.9)).replace("\n", "\n  ").rstrip())
    assert crossval(saved_run).alpha == 0.1


def test_another_level_is_named_as_the_cause(saved_run):
    assert "level" in run_causes(crossval(saved_run, 0.5))


def test_a_threshold_set_by_hand_is_not_blamed_on_the_grid(saved_run):
    set_parameter(saved_run, "threshold", "6.0")
    assert "stale" in run_causes(crossval(saved_run))
    (saved_run / "Cat1.fits").unlink()
    assert run_causes(crossval(saved_run)) == {"threshold"}


def test_extrema_of_a_later_step_5_are_noticed(saved_run):
    with fits.open(saved_run / "cube_local_min.fits", "update") as hdus:
        hdus[1].data *= 0.8
    with pytest.warns(MuseEmpbhWarning, match="Pval"):
        result = crossval(saved_run)
    assert result.summary["pval_reproduced"] is False
    assert run_causes(result) == {"stale"}


def test_a_run_saved_at_step_5_uses_the_earlier_map(saved_run, tmp_path):
    for name in ("segmap_purity", "Pval", "Pval_comp", "Cat1"):
        (saved_run / f"{name}.fits").unlink()
    (saved_run / "saved_run.yaml").write_text("cubename: mock.fits\n")
    with pytest.warns(MuseEmpbhWarning) as caught:
        result = crossval(saved_run)
    assert ["segmap_merged" in str(caught[0].message), "alpha is 0.2" in str(caught[1].message)] == [True] * 2
    assert result.summary["volume_ratio"] == pytest.approx(
        1 / np.mean(array(saved_run, "segmap_merged") == 0)
    )
    result.write(tmp_path / "out")
    assert "IN_RUN" not in Table.read(tmp_path / "out/crossval.fits", "ROWS").colnames


def test_yaml_tags_run_nothing(saved_run, tmp_path):
    set_parameter(saved_run, "cubename", f"!!python/object/apply:os.mkdir ['{tmp_path / 'made'}']")
    assert crossval(saved_run).alpha == 0.2
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("cube_local_min.fits", None),
        ("cube_local_max.fits", lambda content: content[:100_000]),
        ("cube_local_max.fits", lambda content: b"not FITS"),
        ("segmap_purity.fits", lambda content: b""),
        ("Pval.fits", lambda content: content[:2880]),
        ("saved_run.yaml", lambda content: b"a: [1"),
    ],
)
def test_a_missing_or_damaged_file_is_refused_by_name(cli, saved_run, tmp_path, name, damage):
    path = saved_run / name
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    outcome = cli("crossval", saved_run, "-o", tmp_path / "out")
    assert outcome.status == 2
    assert name in outcome.err
    assert not (tmp_path / "out").exists()


def test_the_command_writes_our_catalogue_with_origins_coordinates(cli, saved_run, tmp_path):
    out = tmp_path / "out"
    outcome = cli("crossval", saved_run, "-o", out, "--method", "origin")
    assert (outcome.status, outcome.err) == (0, "")
    lines, cat1 = read_result(out).lines, Table.read(saved_run / "Cat1.fits")
    by_place = {(row["X_PIX"], row["Y_PIX"], row["Z_PIX"]): row for row in lines}
    for row in cat1[cat1["comp"] == 0]:
        ours = by_place[row["x0"], row["y0"], row["z0"]]
        expected = pytest.approx([row["ra"], row["dec"], row["lbda"], row["T_GLR"]], abs=1e-7)
        assert [ours["RA"], ours["DEC"], ours["LBDA_OBS"], ours["SCORE"]] == expected
    rows, header = Table.read(out / "crossval.fits", "ROWS"), fits.getheader(out / "crossval.fits")
    assert places(rows[rows["ORIGIN"]]) == places(lines)
    assert (header["NRUN"], header["PVALOK"]) == (np.sum(cat1["comp"] == 0), True)
    assert (out / "crossval.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in cli("crossval", saved_run, "-o", out).err
    assert cli("select", out, "--alpha", 0.4, "-o", tmp_path / "again").status == 0


def test_one_run_tests_both_branches_and_sets_our_search_beside_them(cli, saved_run, tmp_path):
    mock = simulate((220, 36, 40), seed=1, kind="galaxies", emitters=30, min_snr=5, max_snr=40)
    mock.write(tmp_path / "<b>.fits")
    assert cli("detect", tmp_path / "<b>.fits", "-o", tmp_path / "<b>", "--no-report").status == 0
    out = tmp_path / "out"
    assert cli("crossval", saved_run, "-o", out, "--result", tmp_path / "<b>").status == 0
    cat1, theirs = (Table.read(saved_run / f"{name}.fits") for name in ("Cat1", "Cat3_lines"))
    for comp, name, minima in ((0, "ROWS", "cube_local_min"), (1, "ROWS_BRIGHT", "cube_std_local_min")):
        rows = Table.read(out / "crossval.fits", name)
        assert places(rows[rows["IN_RUN"]]) == places(cat1[cat1["comp"] == comp], ("x0", "y0", "z0"))
        null = array(saved_run, minima) * (comp or array(saved_run, "segmap_purity") == 0)
        assert rows.meta["VEMPBH"] == np.sum(null >= rows.meta["THREMPBH"])

    matched, only = (Table.read(out / "comparison.fits", name) for name in ("MATCHED", "ONLY_B"))
    assert list(matched["T_GLR_B"].filled(0)) == list(theirs["T_GLR"].filled(0)[matched["ROW_B"]])
    page = (out / "crossval.html").read_text()
    assert f"confirms {len(matched)} of ORIGIN's {np.sum(theirs['merged_in'] == -9999)} lines" in page
    assert page.count('<td class="why">') >= len(only)
    assert "/<b>" not in page
    assert "would replace" in cli("crossval", saved_run, "-o", out, "--result", out, "--overwrite").err


def test_a_damaged_other_branch_does_not_stop_the_one_that_was_asked_for(saved_run):
    (saved_run / "cube_std_local_min.fits").write_bytes(b"not FITS")
    with pytest.warns(MuseEmpbhWarning, match="bright branch was not tested"):
        assert list(crossval(saved_run).branches) == ["faint"]


def test_a_cube_is_never_held_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(products, "_BLOCK_VOXELS", 10_000)
    cube = np.zeros((400, 50, 50))
    cube[::7, ::7, ::7] = 1
    for name in CUBES[:2]:
        fits.writeto(tmp_path / f"{name}.fits", cube)
    fits.writeto(tmp_path / "segmap_purity.fits", np.zeros((50, 50), np.int32))
    tracemalloc.start()
    result = crossval(tmp_path, 0.2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert list(result.run.maxima.index) == list(np.flatnonzero(cube))
    assert peak < cube.nbytes / 8


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_strict_comparison_with_the_threshold_gives_the_list_even_between_adjacent_floats(dtype):
    maxima, minima = np.zeros((2, 30, 1, 1), dtype)
    edge = np.nextafter(dtype(5), dtype(6))
    maxima[:7, 0, 0] = [9, 9, 9, 9, 9, np.nextafter(edge, dtype(6)), edge]
    minima[:, 0, 0] = edge
    result = crossval_arrays(maxima, minima)
    assert result.empbh.count == np.count_nonzero(maxima > result.threshold) == 6


def test_a_lone_line_is_explained_by_the_floor():
    maxima, minima = np.random.default_rng(0).uniform(1, 2, (2, 50, 2, 2))
    maxima[3, 1, 0], minima[:5, 0, 0] = 50, 3
    result = crossval_arrays(maxima, minima)
    assert result.threshold == np.inf
    assert [tuple(row) for row in result.rows["X_PIX", "Y_PIX", "Z_PIX", "CAUSE"]] == [(0, 1, 3, "floor")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((4, 3, 3)), np.ones((5, 3, 3))), "has shape"),
        ((np.ones((4, 3, 3)), np.ones((4, 3, 3)), np.zeros((3, 2))), "segmentation map"),
        ((np.ones((4, 3, 3)), np.ones((4, 3, 3)), np.ones((3, 3))), "no null sample"),
        ((np.ones(4), np.ones(4)), "Give a cube"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        crossval_arrays(*arguments)


@pytest.fixture
def live(saved_run):
    """The attributes of an ORIGIN object. benchmarks/origin_live.py does the same on a real one."""
    segmap = SimpleNamespace(_data=array(saved_run, "segmap_purity"))
    step = SimpleNamespace(segmap_purity=segmap, status=Enum("Status", "DUMPED RUN").DUMPED)
    cubes = {name: SimpleNamespace(_data=array(saved_run, name)) for name in CUBES}
    return SimpleNamespace(**cubes, segmap_purity=segmap, param={}, steps={"compute_purity_threshold": step})


def test_replacing_step_6_leaves_what_step_7_reads(live, saved_run):
    threshold, step = replace_step6(live, 0.2), live.steps["compute_purity_threshold"]
    for branch, cube, cut, table in (
        ("faint", live.cube_local_max, threshold, step.Pval),
        ("bright", live.cube_std_local_max, live.param["threshold_std"], step.Pval_comp),
    ):
        expected = crossval(saved_run, branch=branch).empbh
        scores = cube._data[cube._data > cut]
        assert len(scores) == expected.count > 0
        purity = np.interp(scores, table["Tval_r"], table["Pval_r"])
        np.testing.assert_allclose(purity, 1 - expected.qvalues[expected.rejected])
    assert (live.param["threshold"], live.param["purity"], step.status.name) == (threshold, 0.8, "RUN")


def test_an_empty_branch_is_warned_of_with_a_threshold_that_lets_step_7_run(live):
    live.cube_std_local_min._data *= 100
    with pytest.warns(MuseEmpbhWarning, match="bright branch") as caught:
        replace_step6(live)
    advised = float(re.search(r"threshold_std=([\d.]+)", str(caught[0].message))[1])
    assert np.count_nonzero(live.cube_std_local_max._data > advised) == 1


def test_it_runs_without_the_packages_that_origins_environment_lacks(packed_run):
    lacking = [
        "numba",
        "pydantic",
        "photutils",
        "rich",
        "typer",
        "xxhash",
        "threadpoolctl",
        "tomli_w",
        "jinja2",
    ]
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({lacking}));"
        "from muse_empbh.origin import crossval; print(len(crossval(sys.argv[1]).rows))"
    )
    done = subprocess.run([sys.executable, "-c", code, packed_run], capture_output=True, text=True)
    assert done.stdout.strip() == str(len(crossval(packed_run).rows)), done.stderr

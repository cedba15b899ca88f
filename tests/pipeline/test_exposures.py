"""Runs with the single exposures, on a stack that mpdaf made of them."""

import json
import os
import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from mpdaf.obj import Cube, CubeList

from benchmarks.scoreboard.troubles import move_to_own_grid
from muse_empbh import InputError, read_result
from muse_empbh.cube import write_cube
from muse_empbh.pipeline import load_recipe, reselect, run_recipe, run_stages
from muse_empbh.resources import Resources
from muse_empbh.simulate import inject, match, simulate, truth_table
from muse_empbh.simulate.lines import all_patches, exposure_with
from muse_empbh.stages.products import Exposures, rows_at

SHAPE = (500, 44, 44)
LINES = {"emitters": 30, "min_snr": 7, "max_snr": 300, "resolved": False}


def inject_into(exposure, lines):
    return exposure_with(exposure, all_patches(exposure.cube, lines))


def stacked(folder, mock):
    files = [folder / f"night{number}.fits" for number in range(len(mock.exposures))]
    for exposure, path in zip(mock.exposures, files, strict=True):
        write_cube(exposure, path)
    CubeList(list(map(str, files))).combine()[0].write(stack := folder / "stack.fits", savemask="nan")
    return SimpleNamespace(mock=mock, files=files, stack=stack, recipe=load_recipe(fwhm=0.72, exposure=files))


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    mock = simulate(SHAPE, 5, dithers=4, cosmic_rays=30, **LINES)
    return stacked(tmp_path_factory.mktemp("exposures"), mock)


@pytest.fixture(scope="module")
def result(field):
    return run_recipe(field.stack, field.recipe)


def on_artefacts(rows, mock):
    return (match(rows, mock.transients[mock.transients["KIND"] != "satellite"]).line >= 0) & (
        match(rows, mock.truth).line < 0
    )


def test_the_artefacts_go_and_the_lines_stay(field, result):
    alone = run_recipe(field.stack, load_recipe(fwhm=0.72)).lines
    reached = on_artefacts(alone, field.mock)
    assert reached.sum() >= 20
    assert np.mean(rows_at(result.lines, alone[reached]) < 0) >= 0.9
    before, after = (match(lines, field.mock.truth) for lines in (alone, result.lines))
    assert before.fdp > 0.45
    assert after.n_true >= before.n_true - 2 > 20
    assert after.fdp <= 0.2 + 2 * np.sqrt(2 * 0.2 / len(result.lines))
    assert "N_EXP" not in alone.colnames


def test_each_exposure_gives_the_true_flux_in_its_own_seeing(field, result):
    seen, truth = result.extrema.sightings.maxima, field.mock.truth
    line = match(seen, truth, radius=0.3, channels=1).line
    seen, flux = seen[line >= 0], truth["FLUX"].value[line[line >= 0], None]
    bright = np.all(seen["FLUX_ERR"] < 0.05 * flux, axis=1)
    assert bright.sum() > 4
    # A peak lies up to half a voxel off its line, and the template is not its exact shape.
    np.testing.assert_allclose(np.median((seen["FLUX"] / flux)[bright], axis=0), 1, atol=0.12)


def test_the_columns_count_the_exposures_that_cover_a_line(field, result):
    lines = result.lines
    z, y, x = (lines[f"{axis}_PIX"] for axis in "ZYX")
    covering = sum(np.isfinite(fits.getdata(path)[z, y, x]) for path in field.files)
    assert np.all(lines["N_EXP"] >= covering)
    assert np.mean(lines["N_EXP"] == covering) > 0.95  # refraction moves an edge within a line
    assert covering.min() < 4
    assert np.median(lines["EXP_CHI2"]) < 1.5
    assert np.mean(lines["N_EXP_OUT"] == 0) > 0.8


def test_negating_everything_swaps_the_signs_whatever_the_threads(field):
    plus = run_stages(field.stack, field.recipe, Resources(1), until="evidence")
    negated = plus["source"].then(lambda start, flux, weight: np.negative(flux, out=flux))
    given = {"exposures": Exposures(tuple(each.times(-1) for each in plus["exposures"].members))}
    minus = run_stages(negated, field.recipe, Resources(3, block=11), "evidence", given)["extrema"]
    for one, other in ((plus["extrema"].maxima, minus.minima), (plus["extrema"].minima, minus.maxima)):
        for name, values in one.columns().items():
            np.testing.assert_array_equal(values, getattr(other, name))


def test_exposures_that_mpdaf_has_cut_to_their_own_footprints_give_the_same_lines(field, result, tmp_path):
    shapes = set()
    for path in field.files:
        cube = Cube(str(path))
        cube.crop()
        cube.write(str(tmp_path / path.name), savemask="nan")
        shapes.add(cube.shape)
    assert len(shapes - {SHAPE}) > 1
    lines = run_recipe(field.stack, load_recipe(fwhm=0.72, exposure=tmp_path / "night*.fits")).lines
    for name in ("X_PIX", "SCORE", "N_EXP", "EXP_CHI2"):
        np.testing.assert_allclose(lines[name], result.lines[name], rtol=1e-3)


def test_a_line_under_a_cosmic_ray_keeps_the_score_of_the_other_exposures(field):
    made = run_stages(field.stack, field.recipe, until="exposures")
    line = truth_table(made["source"], Table({"X_PIX": [14], "Y_PIX": [30], "Z_PIX": [250], "SNR": [20]}))

    def times(factor):
        lines = line.copy()
        lines["FLUX"] *= factor
        return lines

    def row_with_ray(strength):
        first, *others = (inject_into(each, line) for each in made["exposures"].members)
        given = {"exposures": Exposures((inject_into(first, times(strength)), *others))}
        cube = inject(made["source"], times(1 + strength / 4))
        rows = run_stages(cube, field.recipe, until="select", given=given)["lines"]
        return rows[match(rows, line).line == 0][0]

    clean, hit = row_with_ray(0), row_with_ray(8)
    assert (clean["N_EXP_OUT"], hit["N_EXP_OUT"]) == (0, 1)
    assert hit["SCORE"] == pytest.approx(np.sqrt(3 / 4) * line["SNR"][0], abs=2.5)


def test_a_source_that_moves_is_dropped_and_so_on_request_is_one_that_a_single_exposure_covers(field, result):
    made = run_stages(field.stack, field.recipe, until="exposures")
    track = Table({"X_PIX": [12, 13.5, 15, 16.5], "Y_PIX": [30] * 4, "Z_PIX": [250] * 4, "SNR": [20] * 4})
    track = truth_table(made["source"], track)
    members = tuple(inject_into(each, track[[k]]) for k, each in enumerate(made["exposures"].members))
    track["FLUX"] /= 4
    recipe, given = load_recipe(field.recipe, {"consistency.fewest": 2}), {"exposures": Exposures(members)}
    made = run_stages(inject(made["source"], track), recipe, until="select", given=given)
    seen = made["extrema"].sightings.maxima
    assert seen["FATE"][match(seen, track).line >= 0].tolist() == ["moving"]
    assert match(made["lines"], track).n_true == 0
    assert (result.lines["N_EXP"].min(), made["lines"]["N_EXP"].min() >= 2) == (1, True)


def test_the_command_records_and_shows_the_exposures_and_select_needs_none(field, cli, tmp_path):
    files = [shutil.copy(path, tmp_path / f"<b>{path.name}") for path in field.files]
    outcome = cli("detect", field.stack, "--exposure", *files, "-o", tmp_path / "run", "--fwhm", 0.72)
    assert "The 4 exposures disagree on" in outcome.said
    saved = read_result(tmp_path / "run")
    counts = json.loads(saved.provenance["COUNTS"][saved.provenance["STAGE"] == "exposures"][0])
    assert [counts[f"exposure_{k}"].split(";")[0] for k in range(1, 5)] == [path.name for path in files]
    assert all(str(path) in saved.recipe for path in files)
    page = (tmp_path / "run" / "report.html").read_text()
    assert page.count('class="fluxes"') > len(saved.lines)
    assert "&lt;b&gt;night" in page
    assert "<b>night" not in page

    for path in files:
        path.unlink()
    again = reselect(saved, alpha=0.2)
    assert not any("not run again" in note for note in again.notes)
    for name in ("SCORE", "FLUX", "N_EXP", "EXP_PVALUE"):
        np.testing.assert_array_equal(again.lines[name], saved.lines[name])


def damaged(field, path):
    path.write_bytes(field.files[0].read_bytes()[:100_000])


def far_away(field, path):
    with fits.open(field.files[0]) as hdus:
        hdus["DATA"].header["CRPIX1"] += 60
        hdus.writeto(path)


def relabelled(field, path):
    with fits.open(field.files[1]) as hdus:
        hdus[0].header["OBJECT"] = "another name"
        hdus.writeto(path)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (damaged, "truncated"),
        (far_away, "no data where the cube has"),
        (relabelled, "same data as .*night1"),
        (lambda field, path: os.symlink(field.stack, path), "same data as the cube under test"),
        (lambda field, path: path.write_text("notes"), "not a FITS file"),
        (lambda field, path: None, "no such file"),
    ],
)
def test_a_bad_exposure_is_refused_by_name_before_the_search(field, cli, tmp_path, make, words):
    make(field, bad := tmp_path / "bad.fits")
    outcome = cli("detect", field.stack, "--exposure", *field.files, bad, "-o", tmp_path / "run")
    assert outcome.status == 2
    assert re.search(f"error: .*bad.fits.*{words}", outcome.err)
    assert "variance" not in outcome.err
    assert not (tmp_path / "run").exists()


def test_the_exposures_of_another_stack_are_noticed(field, result, cli, tmp_path):
    other = stacked(tmp_path, simulate(SHAPE, 6, "galaxies", dithers=2))
    made = run_stages(field.stack, other.recipe, until="consistency")
    assert any("Give all those of this stack" in note for note in made["extrema"].notes)
    assert "night0.fits, night1.fits: This shares no noise" in made["exposures"].notes[0]
    assert not any("exposure" in note for note in result.notes)

    outcome = cli("confirm", field.stack, "--exposure", *field.files[2:], *other.files)
    assert outcome.status == 2
    assert "stack.fits was not stacked from night0.fits, night1.fits:" in outcome.err


SHIFTS = np.array([(0.5, 0.3, -0.4), (-0.3, 0.5, 0.2), (0.2, -0.45, 0.5), (-0.45, 0.1, -0.25)])
ERRORS = np.array([(3, 0), (-1.2, 2.6), (0, 0), (7.5, -9)])
"""Spaxels along y and x by which the headers of `as_eso_writes_them` are off."""


@pytest.fixture(scope="module")
def as_eso_writes_them(field, tmp_path_factory):
    folder, files = tmp_path_factory.mktemp("eso"), []
    for number, (path, shift, error) in enumerate(zip(field.files, SHIFTS, ERRORS, strict=True)):
        (folder / f"OB{number}").mkdir()
        with fits.open(path) as hdus:
            move_to_own_grid(hdus, shift, error)
            hdus[0].header["DATE-OBS"] = f"2020-01-01T0{number}:00:00.123"
            files.append(folder / f"OB{number}" / "DATACUBE_FINAL.fits")
            hdus.writeto(files[-1])
    return files


def offsets_taken_out(counts):
    """In spaxels along y and x. East is toward a lower x."""
    found = [re.search(r"out (\S+) arcsec east, (\S+)", counts[f"exposure_{k}"]) for k in range(1, 5)]
    return np.array([(float(each[2]), -float(each[1])) for each in found]) / 0.2


def test_exposures_on_their_own_grids_and_without_corrections_keep_the_lines(
    field, result, as_eso_writes_them
):
    found = run_recipe(field.stack, load_recipe(fwhm=0.72, exposure=as_eso_writes_them))
    counts = json.loads(found.provenance["COUNTS"][found.provenance["STAGE"] == "exposures"][0])
    np.testing.assert_allclose(offsets_taken_out(counts), ERRORS, atol=0.15)
    assert any("3 of the 4 exposures are offset" in note and "OB3/DATACUBE" in note for note in found.notes)
    assert found.extrema.sightings.names == tuple(f"OB{k}/DATACUBE_FINAL.fits" for k in range(4))
    ideal, own = (match(each.lines, field.mock.truth) for each in (result, found))
    assert np.sum(ideal.found & ~own.found) <= 1
    assert on_artefacts(found.lines, field.mock).sum() <= on_artefacts(result.lines, field.mock).sum() + 2

    first, second = (each.extrema.sightings.maxima for each in (result, found))
    second, rows = second[rows_at(second, first)], rows_at(second, first) >= 0
    bright = rows[:, None] & (first["FLUX"] > 20 * first["FLUX_ERR"])
    assert bright.sum() > 20
    # Taking the nearest voxel for the peak's place would lose a tenth of the flux.
    assert np.nanmedian((second["FLUX"] / first["FLUX"])[bright]) == pytest.approx(1, abs=0.02)


def test_an_offset_list_is_applied_as_the_pipeline_does_and_only_once(field, as_eso_writes_them, tmp_path):
    cos = np.cos(np.radians(fits.getval(field.stack, "CRVAL2", "DATA")))
    ra, dec = -ERRORS[:, 1] * 0.2 / 3600 / cos, ERRORS[:, 0] * 0.2 / 3600
    dates = [fits.getval(path, "DATE-OBS") for path in as_eso_writes_them]
    columns = {"DATE_OBS": dates, "RA_OFFSET": ra, "DEC_OFFSET": dec, "FLUX_SCALE": [2, 3, np.nan, 1]}
    Table(columns)[::-1].write(listed := tmp_path / "OFFSET_LIST.fits")
    with fits.open(as_eso_writes_them[1]) as hdus:  # this one was reduced with the list
        hdus[1].header["CRVAL1"] -= ra[1]
        hdus[1].header["CRVAL2"] -= dec[1]
        cards = {"OFFSET1 DATE-OBS": dates[1], "OFFSET1 DRA": ra[1], "OFFSET1 DDEC": dec[1], "FLUX SCALE1": 3}
        hdus[0].header.update({f"HIERARCH ESO DRS MUSE {key}": value for key, value in cards.items()})
        hdus.writeto(corrected := tmp_path / "corrected.fits")
    files = [as_eso_writes_them[0], corrected, *as_eso_writes_them[2:]]
    made = run_stages(field.stack, load_recipe(exposure=files, offset_list=listed), until="exposures")
    np.testing.assert_allclose(offsets_taken_out(made["exposures"].summary), 0, atol=0.15)
    for exposure, path, scale in zip(made["exposures"].members, files, (2, 1, 1, 1), strict=True):
        box = exposure.read_boxes(np.array([[50, 15, 15]]), (2, 3, 3))[0]
        np.testing.assert_allclose(box, scale * fits.getdata(path)[50:52, 15:18, 15:18], rtol=1e-6)

    Table(columns | {"RA_OFFSET": 3600 * ra}).write(listed, overwrite=True)
    with pytest.raises(InputError, match="must be in degrees"):
        load_recipe(exposure=files, offset_list=listed)
    with pytest.raises(InputError, match="is no OFFSET_LIST"):
        load_recipe(exposure=files, offset_list=Table({"RA": [1.0], "DEC": [2.0]}))


def test_too_few_exposures_are_refused(field, cli, tmp_path):
    def error(*arguments):
        return cli("detect", field.stack, "-o", tmp_path, *arguments).err

    assert "night0.fits is given twice" in error("--exposure", *field.files, field.files[0])
    assert "night0.fits is the only exposure" in error("--exposure", field.files[0])
    assert "no exposure is given" in error("--differences", 1)
    assert "4 exposures allow only 3" in error("--exposure", *field.files, "--differences", 4)
    assert "fewest is 5, but only 4" in error("--exposure", *field.files, "--set", "consistency.fewest=5")
    assert "Pass --exposure" in cli("confirm", field.stack).err


def test_differences_hold_the_noise_and_nothing_of_the_bright_lines_or_the_artefacts(field, result):
    larger = run_recipe(field.stack, load_recipe(field.recipe, differences=3))
    own, new = (
        larger.extrema.minima[part]
        for part in np.split(np.arange(larger.header["NNULL"]), [result.header["NNULL"]])
    )
    assert len(new) / len(own) == pytest.approx(6, rel=0.25)
    # Only an artefact on the rim, where nothing can contradict it, may be left.
    rim = (np.minimum(new.x, new.y) < 7) | (np.maximum(new.x, new.y) > 36)
    assert new.score[~rim].max() < 6
    share = np.mean(own.score > 3)
    assert np.mean(new.score > 3) == pytest.approx(share, abs=4 * np.sqrt(1.2 * share / len(own)))
    assert larger.header["FLOOR"] < result.header["FLOOR"]
    assert any("that all of them share cancels" in note for note in larger.notes)
    assert not any("disagree with" in note for note in larger.notes)


def test_residuals_that_all_exposures_share_are_noticed(field):
    made = run_stages(field.stack, field.recipe, until="exposures")
    places = np.random.default_rng(0).uniform([10, 6, 6], np.subtract(SHAPE, 7), (60, 3))
    holes = truth_table(
        made["source"], Table([*places.T, [7.0] * 60], names=["Z_PIX", "Y_PIX", "X_PIX", "SNR"])
    )
    holes["FLUX"] *= -1
    given = {"exposures": Exposures(tuple(inject_into(each, holes) for each in made["exposures"].members))}
    recipe = load_recipe(field.recipe, differences=1)
    notes = run_stages(inject(made["source"], holes), recipe, until="differences", given=given)[
        "extrema"
    ].notes
    assert any("minima disagree with difference 1" in note and "well above" in note for note in notes)


@pytest.mark.parametrize("vetted", [True, False])
def test_the_measured_purity_is_the_true_one_even_if_the_stated_one_is_not(field, cli, tmp_path, vetted):
    options = "--fwhm", 0.72, "--alpha", 0.1, "--set", f"consistency.chance={0.01 * vetted}"
    outcome = cli(
        "confirm", field.stack, "--exposure", field.stack.parent / "night*", *options, "-o", tmp_path
    )
    header = fits.getheader(tmp_path / "confirmation.fits")
    peaks = Table.read(tmp_path / "confirmation.fits", "PEAKS", mask_invalid=False)
    rows = peaks[peaks["DETECTED"] & np.isfinite(peaks["SNR_OTHER"])]
    truth = np.mean(match(rows, field.mock.truth).line >= 0)
    assert abs(header["PURITY"] - truth) < 3 * header["PURERR"] < 0.2
    assert f"{header['PURITY']:.2f} +/- {header['PURERR']:.2f}. Stated: at least 0.9" in outcome.out
    assert (truth > 0.8) == vetted == ("lower than chance explains" not in outcome.out)
    assert (tmp_path / "confirmation.png").is_file()

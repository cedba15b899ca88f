"""The blind inspection: that the FDR holds on grades, and that nothing marks a decoy."""

import io
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.stats import false_discovery_control

from benchmarks import blindness
from muse_empbh import InputError, detect, read_result
from muse_empbh.cube import example_path, write_cube
from muse_empbh.inspection import screens
from muse_empbh.inspection.blind import draw
from muse_empbh.inspection.hiding import BlindViewer, foreign
from muse_empbh.inspection.inspection import open_inspection
from muse_empbh.inspection.redshifts import Identification
from muse_empbh.inspection.subjects import Line, Subject
from muse_empbh.inspection.viewer import Viewer
from muse_empbh.pipeline import load_recipe, reselect
from muse_empbh.pipeline.reselection import as_searched
from muse_empbh.resources import Resources
from muse_empbh.simulate import simulate
from muse_empbh.stages.products import Peaks, Troughs

pytestmark = pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")

BRIGHT, FAINT = 6, 16
"""Of the 40 columns of `drawn_field`: those that absorb, and those with any continuum."""


def drawn_field(result, rng):
    """Noise of both signs, 60 real sources with templates 1, and 40 deep absorption lines."""

    def peaks(scores, width=40, template=0):
        x, y, z = rng.integers([width, 40, 400], size=(len(scores), 3)).astype(np.int16).T
        return Peaks(scores.astype("f4"), x, y, z, np.full(len(x), template, np.uint8), scores.astype("f4"))

    maxima = Peaks.concatenate([peaks(rng.normal(1.6, 0.9, 3000)), peaks(rng.uniform(3, 7, 60), template=1)])
    minima = Peaks.concatenate([peaks(rng.normal(1.6, 0.9, 3000)), peaks(rng.uniform(5, 9, 40), BRIGHT)])
    absorbing = np.tile(np.arange(40) < BRIGHT, (40, 1))
    troughs = Troughs(minima[minima.score > 2.5], int(np.sum(minima.x >= BRIGHT)), absorbing)
    header = result.header.copy()
    header["DIGEST"] = f"{rng.integers(1 << 62):x}"
    extrema = replace(result.extrema, maxima=maxima, minima=minima[minima.x >= FAINT], troughs=troughs)
    return replace(result, extrema=extrema, header=header, lines=result.lines[:0])


INSPECTORS = {
    "good": lambda peaks, rng: np.where(peaks.template + rng.normal(0, 0.4, len(peaks)) > 0.5, 3, 1),
    "careless": lambda peaks, rng: rng.integers(-1, 4, len(peaks)),
    "sure of any continuum": lambda peaks, rng: np.where(peaks.x < FAINT, 3, 1),
    "accepts only bright objects": lambda peaks, rng: np.where(peaks.x < BRIGHT, 3, 0),
}


def test_the_fdr_holds_whatever_the_inspector_makes_of_the_continuum(pristine):
    result, rng = read_result(pristine), np.random.default_rng(0)
    false, true = ({name: [] for name in (*INSPECTORS, "none")} for _ in range(2))
    for _ in range(150):
        drawn = draw(drawn_field(result, rng))
        grades = {name: inspector(drawn.peaks, rng) for name, inspector in INSPECTORS.items()}
        for name, given in (grades | {"none": np.full(len(drawn.sign), 3)}).items():
            real = drawn.peaks.template[drawn.test(given).kept] == 1
            false[name].append(np.sum(~real) / max(len(real), 1))
            true[name].append(real.sum())
    for name, shares in false.items():
        assert np.mean(shares) < 0.2 + 3 * np.std(shares) / np.sqrt(len(shares)), name
    # The absorption lines outscore most sources. Had they counted as noise, nothing would be kept.
    assert np.mean(false["none"]) > 0.15
    gain = np.subtract(true["good"], true["none"])
    assert gain.mean() > 3 * gain.std() / np.sqrt(len(gain))


def test_the_list_is_bh_on_the_ranks_of_grade_and_then_score(pristine):
    rng = np.random.default_rng(1)
    drawn = draw(drawn_field(read_result(pristine), rng))
    grades, peak = (
        INSPECTORS["good"](drawn.peaks, rng) - rng.integers(2, size=len(drawn.sign)),
        drawn.sign > 0,
    )
    keys = list(zip(np.where(drawn.stand_in, 3, grades), drawn.peaks.score, strict=True))
    nulls = [key for key, counted in zip(keys, drawn.counted, strict=True) if counted]
    pvalues = [
        (1 + sum(null >= key for null in nulls)) / (drawn.null + 1) if key[0] > 0 else 1 for key in keys
    ]
    expected = false_discovery_control(np.r_[np.compress(peak, pvalues), np.ones(drawn.tested - peak.sum())])
    outcome = drawn.test(grades)
    np.testing.assert_allclose(outcome.qvalues[peak], expected[: peak.sum()])
    assert outcome.kept.sum() == np.sum(expected <= 0.2) > 20
    assert not outcome.kept[~peak | (grades < 1)].any()


def test_decoys_come_from_the_objects_too_but_absorption_lines_are_not_counted():
    mock = simulate((700, 56, 56), 2, "lineless", stars=False, emitters=0)
    v, u = np.indices((56, 56)) - 28
    star, depth = np.exp(-(v**2 + u**2) / 6).astype("f4"), np.ones(700, "f4")
    for channel in (150, 330, 520):
        depth -= 0.9 * np.exp(-0.5 * ((np.arange(700) - channel) / 1.5) ** 2)

    def add_star(start, flux, weight):
        flux += 60 * depth[start : start + len(flux), None, None] * star * (weight > 0)

    result = detect(mock.cube.then(add_star).in_memory())
    troughs, drawn = result.extrema.troughs, draw(result)
    on_star = np.hypot(troughs.strongest.x - 28, troughs.strongest.y - 28) < 2
    assert np.sum(troughs.strongest.score[on_star] > drawn.cut) >= 3
    assert troughs.absorbing[28, 28]
    assert troughs.absorbing.mean() < 0.1
    assert not (np.hypot(drawn.peaks.x - 28, drawn.peaks.y - 28)[drawn.counted] < 2).any()
    on_object = ~result.background.mask[drawn.peaks.y, drawn.peaks.x]
    assert (on_object & (drawn.sign < 0)).any()


def test_it_goes_below_the_threshold_and_stays_within_a_tested_part(pristine):
    result = read_result(pristine)
    drawn = draw(result)
    assert np.sum(drawn.sign > 0) > len(result.sources)
    assert np.sum(drawn.sign < 0) >= 5
    part = draw(reselect(result, wavelength=(4900, 5100)))
    assert np.abs(result.grid.wavelength[part.peaks.z] - 5000).max() <= 100
    assert part.tested / part.null == pytest.approx(drawn.tested / drawn.null, rel=0.01)


def test_a_stage_that_the_troughs_missed_is_refused(field):
    names = [name for name in load_recipe().names if name not in ("evidence", "measure", "fsf")]
    names.insert(names.index("null") + 1, "evidence")
    (recipe := field.with_name("late.toml")).write_text(f"stages = {names}")
    with pytest.raises(InputError, match="'evidence' never saw"):
        draw(detect(field, recipe=recipe))


def test_a_decoy_is_sent_byte_for_byte_as_the_same_peak_would_be(run, monkeypatch):
    """Mirror the cube about its continuum, so that each decoy is a peak and each peak a decoy."""
    inspection = open_inspection(run, True, None)
    result, drawn, products = inspection.result, inspection.draw, as_searched(inspection.result)
    troughs = result.extrema.troughs
    maxima = result.extrema.maxima[result.extrema.maxima.score >= troughs.strongest.score.min()]
    swapped = replace(result.extrema, maxima=troughs.strongest, troughs=replace(troughs, strongest=maxima))
    mirrored = replace(drawn, result=replace(result, extrema=swapped), sign=-drawn.sign)
    negated = products["cube"].then(lambda start, flux, weight: np.subtract(0, flux, out=flux))

    def sent(inspection, cube):
        monkeypatch.setattr(screens, "as_searched", lambda *_: products | {"cube": cube})
        made = screens.Screens(inspection, Resources())
        views = [
            (made.source(k), made.lines(k, Identification(0.02), True)) for k in range(len(made.subjects))
        ]
        return json.dumps([made.run(), views], allow_nan=False)

    assert sent(inspection, products["cube"]) == sent(replace(inspection, draw=mirrored), negated)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_neighbours_line_is_hidden_alike_for_either_sign_and_ones_own_is_not(sign):
    channels = np.arange(200)
    own, line = np.abs(channels - 50) <= 3, lambda centre: np.exp(-0.5 * ((channels - centre) / 3) ** 2)
    hidden = foreign(30 * line(50) + 9 * sign * line(120) + 3 * sign * line(170), own, 2)
    # 9 exp(-d²/18) exceeds 1.5 up to d = 5.
    assert np.flatnonzero(hidden).tolist() == list(range(113, 128))
    beside = foreign(5 * line(50) + 40 * sign * line(60), own, 2)
    assert (beside[60], beside[50]) == (True, False)


def test_outside_its_own_line_a_peak_and_a_decoy_in_one_place_look_the_same(pristine):
    """The place is two spaxels from a galaxy, and twelve channels from its brightest line."""
    products, faint = as_searched(read_result(pristine)), (Line(273, 25, 14, 3.2, 1.0),)
    subjects = [Subject(faint, 5.0, (), sign) for sign in (1, -1)]
    viewer = BlindViewer(subjects, plain := Viewer(subjects, products, Resources()))
    assert np.nanmax(np.divide(*plain.spectrum(0)[:2])) > 20
    own = np.abs(np.arange(400) - 273) <= 5
    peak, decoy = (np.array(viewer.spectrum(k)) for k in range(2))
    np.testing.assert_array_equal(peak[:, ~own], decoy[:, ~own])
    np.testing.assert_array_equal(peak[0, own], -decoy[0, own])
    assert np.isfinite(peak[0, 271:276]).all()

    peak, decoy = (viewer.stamps(k, viewer.bands(k, Identification(0.02), True)) for k in range(2))
    assert len(peak) == len(decoy) == 1
    distance = np.hypot(*(np.indices(peak[0].image.shape) - plain.reach(0))) / peak[0].size
    np.testing.assert_array_equal(peak[0].image[distance > 1.5], decoy[0].image[distance > 1.5])
    np.testing.assert_array_equal(peak[0].image[distance <= 1], -decoy[0].image[distance <= 1])
    assert np.isfinite(peak[0].image[distance <= 1]).all()


@pytest.mark.parametrize("real", [True, False])
def test_a_classifier_cannot_tell_the_decoys_unless_their_surroundings_are_negated(real, tmp_path):
    cube, is_real = example_path("abell478"), blindness.on_abell_lines
    if not real:
        mock = simulate((1500, 44, 44), 1, "galaxies")
        write_cube(mock.cube, cube := tmp_path / "cube.fits")
        is_real = blindness.on_mock_lines(mock.truth)
    (blind, error), (control, _) = blindness.blind_and_control(cube, is_real, 300, tmp_path / "run")
    assert blind < 0.5 + 3 * error < control


def test_the_field_and_the_redshifts_are_shown_only_once_the_grades_are_final(run):
    made = screens.Screens(open_inspection(run, True, None), Resources())
    assert (made.source(0)["options"], made.run()["sources"][0]["best"]) == ([], None)
    assert [band["wavelength"] for band in made.lines(0, None, False)["bands"]] == pytest.approx(
        [4958.6, 5058.1, 5107.0], abs=0.7
    )
    for view in (made.field, lambda: made.spectrum_at(5, 5), lambda: made.why(5, 5, None)):
        with pytest.raises(InputError, match="betray"):
            view()
    made.reveal()
    assert made.source(0)["options"][0]["z"] == pytest.approx(0.02, abs=2e-4)
    assert np.isfinite(made.viewer.spectrum(0).flux).all()


def test_a_quiet_run_names_no_row_and_no_wavelength(cli, tmp_path):
    quiet = cli("detect", example_path("abell478"), "-o", tmp_path / "run", "--quiet", "--no-report")
    assert (quiet.status, quiet.out, "held back" in quiet.err) == (0, "", True)
    assert re.findall(r"\d{4}", quiet.err) == ["7000"]  # where the FSF's width is given
    assert len(read_result(tmp_path / "run").lines) > 10


def test_the_grades_are_tested_once_all_are_given_and_are_then_final(run, cli, tmp_path, monkeypatch):
    inspection, vetted = open_inspection(run, True, None), tmp_path / "vetted.fits"
    ledger, subjects = inspection.ledger, inspection.subjects
    grades = [3 if subject.score > 6 else 1 if subject.score > 4 else 0 for subject in subjects]
    open_inspection(run, False, None).ledger.decide("b", 0, {"grade": 0})
    for index, grade in enumerate(grades[:-1]):
        ledger.decide("a", index, {"grade": grade})
    early = cli("inspect", run, "--blind", "--export", vetted)
    assert (early.status, "1 of the" in early.err, vetted.exists(), inspection.outcome) == (
        2,
        True,
        False,
        None,
    )

    ledger.decide("b", len(grades) - 1, {"grade": 0})
    ledger.decide("b", 1, {"grade": 2})
    for answer in ("n\n", ""):
        monkeypatch.setattr("sys.stdin", io.StringIO(answer))
        asked = cli("inspect", run, "--blind", "--export", vetted)
        assert ("not settled: 1" in asked.err, "--finish" in asked.err, vetted.exists()) == (
            True,
            True,
            False,
        )
    ledger.undo("b")
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    done = cli("inspect", run, "--blind", "--export", vetted)
    fooled = sum(subject.sign < 0 and grade > 0 for subject, grade in zip(subjects, grades, strict=True))
    assert f"a accepted {fooled} of the" in done.out
    assert "b had seen the sources without decoys" in done.out
    assert "a had seen" not in done.out
    for change in (
        lambda: ledger.decide("a", 0, {"grade": 1}),
        lambda: ledger.decide("c", 0, {"grade": 0}),
        lambda: ledger.undo("a"),
    ):
        with pytest.raises(InputError, match="ended"):
            change()
    ledger.decide("a", 0, {"z": 0.5, "comment": "on second thoughts"})

    header, kept, others = fits.getheader(vetted), Table.read(vetted, "SOURCES"), Table.read(vetted, "OTHERS")
    assert (header["BLIND"], header["ALPHA"], header["NFOOLED"]) == (True, 0.2, fooled)
    assert len(kept) + len(others) + header["NDECOYS"] == len(subjects)
    assert kept["QVALUE"].max() <= 0.2 < others["QVALUE"].min()
    assert kept["CONFID"].tolist() == [grades[number - 1] for number in kept["SHOWN_AS"]]
    assert (kept["CAT_ID"][0], others["CAT_ID"][-1], len(kept) > 10) == (1, 0, True)
    lines = Table.read(vetted, "LINES")
    assert lines["FLUX"][0] == pytest.approx(24000, rel=0.1)
    assert set(lines["SOURCE_ID"]) == set(kept["ID"])

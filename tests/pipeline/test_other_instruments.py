"""Whole runs on cubes that are not MUSE's, and on a field that one object fills."""

import numpy as np
import pytest
from astropy.io import fits

from benchmarks.scoreboard.situations import make_field
from muse_empbh import InputError, detect, read_result
from muse_empbh.cube import example_path
from muse_empbh.simulate import match


@pytest.fixture(scope="module")
def nirspec(tmp_path_factory):
    folder, field = tmp_path_factory.mktemp("nirspec"), make_field("NIRSpec", 0, (400, 72, 72))
    field.write(folder)
    detect(folder / "cube.fits", output=folder / "run")
    return field.truth.lines, read_result(folder / "run")


def test_an_undersampled_cube_in_megajanskys_gives_its_lines_with_their_fluxes(nirspec):
    truth, result = nirspec
    matched, bright = match(result.lines, truth), truth["SNR"] > 7
    assert bright.sum() > 10
    assert matched.found[bright].mean() > 0.9
    rows = (matched.line >= 0) & bright[matched.line]
    ratio = result.lines["FLUX"].value[rows] / truth["FLUX"].value[matched.line[rows]]
    assert result.lines["FLUX"].unit == "1e-20 erg / (s cm2)"
    # Faint mock emitters come out a tenth too bright in MUSE's own cubes too.
    assert ratio.mean() == pytest.approx(1.1, abs=3 * ratio.std(ddof=1) / np.sqrt(len(ratio)))
    assert result.grid.instrument == "NIRSpec"


def test_no_redshift_is_given_beyond_the_priors(nirspec):
    result = nirspec[1]
    assert len(result.sources) > 10
    assert np.isnan([result.sources[name] for name in ("Z", "Z_BEST", "Z_PROB")]).all()
    assert any("gets no redshift" in note for note in result.notes)


def test_lines_narrower_than_the_instrument_are_not_injected(nirspec):
    with pytest.raises(InputError, match=r"--line-fwhm of at least 14\.7"):
        nirspec[1].completeness(count=20)


def test_a_small_field_that_one_galaxy_fills_lists_its_lines_and_states_no_purity(cli, tmp_path, nirspec):
    outcome = cli("detect", example_path("abell478"), "-o", tmp_path / "run")
    assert "No purity can be stated" in outcome.out
    assert "confidence" not in outcome.out
    assert "no purity can be stated" in (tmp_path / "run" / "report.html").read_text()
    lines = read_result(tmp_path / "run").lines
    assert (tmp_path / "run" / "report.html").read_text().count(">OBVIOUS<") == lines["OBVIOUS"].sum()
    assert np.any(lines["OBVIOUS"] & (np.abs(lines["LBDA_OBS"] - 7126) < 3))
    assert cli("select", tmp_path / "run", "-o", tmp_path / "again", "--alpha", 0.1).status == 0
    assert fits.getval(tmp_path / "again" / "catalogue.fits", "NOPURITY")
    assert "NOPURITY" not in nirspec[1].header

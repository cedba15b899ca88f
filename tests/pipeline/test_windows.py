"""A test of a narrow range of wavelength, or of redshift."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

from muse_empbh import InputError, read_result
from muse_empbh.pipeline import load_recipe, run_recipe
from muse_empbh.simulate import inject, simulate
from muse_empbh.stages.hypotheses import hypotheses
from muse_empbh.stages.products import Peaks
from muse_empbh.stages.rest_lines import vacuum_to_air
from muse_empbh.stages.select.borrowing import alike_channels

GALAXY = {4862.68: 15, 4960.3: 14, 5008.24: 42}
"""Hβ and [O III], with their S/N."""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A lone line, and two galaxies, of which the second has Hβ where the first has [O III]."""
    rows = [
        (x, 10, vacuum_to_air(rest * (1 + z)), snr)
        for x, z in ((10, 0.1), (30, 0.133))
        for rest, snr in GALAXY.items()
    ]
    lines = Table(
        rows=[*rows, (20, 30, 5100, 6)], names=("X_PIX", "Y_PIX", "LBDA_OBS", "SNR"), dtype=[float] * 4
    )
    folder = tmp_path_factory.mktemp("windows")
    run_recipe(inject(simulate((900, 40, 40), 3, emitters=0).cube, lines), load_recipe()).write(folder)
    return folder


def test_a_narrow_window_keeps_a_lone_line_that_its_own_minima_could_not(run, tmp_path):
    whole = read_result(run)
    window = whole.select(wavelength=(5085, 5115))
    [line] = window.lines[window.lines["SCORE"] > 4.5]
    assert (line["X_PIX"], line["EMPBH"], window.header["FLOOR"]) == (20, True, 1)
    own = np.sum(np.abs(whole.grid.wavelength[whole.extrema.minima.z] - 5100) <= 15)
    assert window.header["NNULL"] == pytest.approx(own * window.header["NULLCHAN"] / 25, rel=0.3)
    assert window.header["VOLNULL"] / window.header["NNULL"] == pytest.approx(
        whole.header["VOLNULL"] / whole.header["NNULL"], rel=0.1
    )
    window.write(tmp_path)
    saved = read_result(tmp_path)
    assert len(hypotheses(saved.extrema, saved.scope).null) == window.header["NNULL"]


def test_a_source_is_tested_by_the_line_that_it_has_in_the_window(run):
    found = read_result(run).select(per="source", wavelength=(5335, 5360))
    own = found.lines[found.lines["SOURCE_ID"] == 1]
    assert set(own["LINE"]) == {"OIII5007", "HBETA", "OIII4959"}
    assert own["SOURCE_SCORE"][0] == own["SCORE"][own["LINE"] == "HBETA"]


@pytest.mark.parametrize("words", [("0.09", "0.11"), ("0.1", "--velocity", "600")])
@pytest.mark.parametrize("per", ["line", "source"])
def test_a_redshift_leaves_out_a_galaxy_that_only_has_a_line_in_its_windows(run, cli, tmp_path, words, per):
    outcome = cli("select", run, "--redshift", *words, "--per", per, "-o", tmp_path, "--no-report")
    assert "the strong lines at z = 0.09" in outcome.said
    found = read_result(tmp_path)
    assert set(found.lines["X_PIX"][found.lines["SCORE"] > 7]) == {10}
    assert (
        found.header["ZMIN"] < 0.1 < found.header["ZMAX"] == pytest.approx(found.scope.redshifts[1], abs=1e-6)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"redshift": (2, 1)}, "two that rise"),
        ({"velocity": 300}, "Give --redshift Z with it"),
        ({"redshift": 9}, "No strong line lies"),
    ],
)
def test_a_bad_redshift_is_refused(run, options, message):
    with pytest.raises(InputError, match=message):
        read_result(run).select(**options)


def test_a_window_borrows_sky_lines_for_its_sky_lines_and_nothing_if_its_minima_are_deeper():
    rng, channel = np.random.default_rng(0), np.arange(3000)
    noise = np.where(channel % 300 == 150, 4.0, 1.0)
    z = rng.integers(0, 3000, 30_000).astype(np.int16)
    minima = Peaks(rng.standard_normal(len(z)).astype(np.float32), z, z, z, np.zeros(len(z), np.uint8))
    quiet, on_line, allowed = np.abs(channel - 50) < 10, np.abs(channel - 150) < 10, channel < 2400

    borrowed = alike_channels(quiet, allowed, noise, minima)
    assert (borrowed.sum(), noise[borrowed].max(), borrowed[quiet].all()) == (30 * 19, 1, True)
    borrowed = alike_channels(on_line, allowed, noise, minima)
    assert (borrowed.sum(), np.sum(noise[borrowed] > 1), borrowed[~allowed].any()) == (8 * 19, 8, False)
    deeper = replace(minima, score=np.where(z == 50, minima.score + 5, minima.score))
    assert alike_channels(quiet, allowed, noise, deeper) is None

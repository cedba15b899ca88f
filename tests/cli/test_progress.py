import sys
from types import SimpleNamespace

import pytest

from muse_empbh._counting import watched_by
from muse_empbh.cli import display
from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.resources import Resources


@pytest.fixture
def wait(monkeypatch):
    """Moves the display's clock, which otherwise stands still."""
    waits = []
    monkeypatch.setattr(display, "time", SimpleNamespace(perf_counter=lambda: sum(waits)))
    return lambda seconds: waits.append(float(seconds))


def test_a_log_gets_the_time_left_in_long_loops_only(wait, capsys):
    with display.progress() as step:
        step("quick")
        Resources(1).map(wait, [0.01] * 10)
        step("slow")
        Resources(1).map(wait, [10] * 4)
        Resources(1).map(wait, [300] * 2)
    assert capsys.readouterr().err.splitlines() == [
        "[   0.0 s] quick",
        "[   0.1 s] slow",
        "[  20.1 s] slow: about 20 s left (50% done)",
        "[ 340.1 s] slow, pass 2: about 5 min left (50% done)",
    ]


def test_a_terminal_gets_a_bar(wait, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with display.progress() as step:
        step("[/filter]")
        with pytest.raises(TypeError):  # which leaves the display as it is a third of the way through
            Resources(1).map(wait, [4, None, 4])
    shown = capsys.readouterr().err
    assert "━" * 10 in shown
    assert "[/filter]: about 8 s left" in shown


def test_the_search_counts_its_channels_and_not_the_loops_within(small_mock):
    made = run_stages(small_mock.cube, load_recipe(), Resources(2), until="filter")
    counts = []
    with watched_by(lambda *count: counts.append(count)):
        load_recipe()["extrema"].stage.function(made["cube"], made["scores"], resources=Resources(2))
    done, totals = zip(*counts, strict=True)
    assert set(totals) == {400}
    assert (done[0], done[-1]) == (0, 400)
    assert len(done) > 3
    assert list(done) == sorted(set(done))

"""The server as a process of its own, and its page in headless Chromium with real key presses."""

import json
import shutil
import socket
from urllib.parse import urlsplit

import pytest
from astropy.io import fits
from playwright.sync_api import expect

from tests.inspection.pages import ask, held, hold, number, press, served, settled, stored


@pytest.fixture(scope="module")
def site(pristine, tmp_path_factory):
    """A result and the address of its server. Each test decides under a name of its own."""
    folder = shutil.copytree(pristine, tmp_path_factory.mktemp("site") / "run")
    with served(folder, "--inspector", "first") as (_, address):
        yield folder, address


def test_only_its_own_page_with_the_token_is_answered(site):
    folder, address = site
    here, decision = urlsplit(address), {"inspector": "stranger", "source": 0, "grade": 0}
    assert here.hostname == "127.0.0.1"
    assert (
        ask(address, "run")[0]
        == ask(address, "run", Host="localhost:9", Origin="http://localhost:9")[0]
        == 200
    )
    for name in ("/", "/run", "/page.js", here.path[:-2] + "/run", "/%ff/run"):
        assert ask(address, name)[0] == 403
    for headers in (
        {"Host": "example.test"},
        {"Host": f"127.0.0.1.example.test:{here.port}"},
        {"Origin": "http://example.test"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ):
        assert ask(address, "run", **headers)[0] == ask(address, "decide", decision, **headers)[0] == 403
    for name in (
        "catalogue.fits",
        "decisions.sqlite",
        "../server.py",
        "%2e%2e/server.py",
        "decide",
        "bokeh.js",
    ):
        assert ask(address, name)[0] == 404
    assert stored(folder, "stranger") == []


@pytest.mark.parametrize(
    "fault",
    [
        {"grade": 4},
        {"source": 999},
        {"z": float("nan")},
        {"comment": "\ud800"},
        {"inspector": " "},
        {"sign": 1},
    ],
)
def test_a_faulty_decision_is_refused_in_words(site, fault):
    status, text = ask(site[1], "decide", {"inspector": "faulty", "source": 0} | fault)
    assert (status, next(iter(fault)) in text, stored(site[0], "faulty")) == (400, True, [])
    assert "Input should" not in text


def test_a_port_that_is_taken_is_refused(run, cli):
    with socket.create_server(("127.0.0.1", 0)) as own:
        refused = cli("inspect", run, "--port", own.getsockname()[1])
    assert (refused.status, "in use" in refused.err) == (2, True)


def test_keys_grade_identify_comment_and_undo_and_a_reload_keeps_it_all(site, tab, markup):
    folder, address = site
    page = tab(address)
    assert markup[:60] in page.inner_text("#cube")
    assert page.locator("#lines b").all_inner_texts() == ["[O III] 5007", "Hβ", "[O III] 4959"]
    assert page.locator("#lines image").count() == page.locator("#lines .trace").count() == 3
    assert "unexplained" in press(page, "ArrowDown").inner_text("#lines")
    assert "[O III] 5007 at z = 0.020" in press(page, "ArrowUp").inner_text("#title")

    press(page, "c").keyboard.type(f"3a {markup}")
    press(page, "Enter", "3", "a", "1", "u")  # typed ahead of the page
    assert (number(page), page.inner_text("#status")) == (3, "Undone for 3.")
    assert [row[:2] for row in stored(folder, "first")[3:]] == [
        ("decide", 3),
        ("decide", -1),
        ("decide", 1),
        ("undo", None),
    ]
    page.keyboard.down("2")
    page.keyboard.down("2")  # held, so it repeats
    page.keyboard.up("2")
    assert number(settled(page)) == 4

    page.reload()
    assert number(settled(page)) == 4
    assert page.inner_text("#progress").startswith("3 of")
    assert press(page, "p", "p", "ArrowLeft").input_value("#comment") == f"3a {markup}"
    assert page.locator("img").count() == 0
    page.select_option("#filter", "artefacts")
    expect(page.locator("#rows > div")).to_have_count(1)
    assert number(settled(page)) == 2
    page.select_option("#filter", "all")
    page.select_option("#order", "wavelength")
    cells = settled(page).locator("#rows span:nth-child(3)")
    listed = [float(text) for text in cells.all_inner_texts()]
    assert len(listed) > 10
    assert listed == sorted(listed)

    hold(page, "decide")  # a slow disk
    page.select_option("#order", "score")
    page.keyboard.type("ac1 u\n")
    release = held(page)
    release()
    assert (number(settled(page)), stored(folder, "first")[-1][1::2]) == (3, (2, "1 u"))

    page.click("#export")
    assert "2 of" in settled(page).inner_text("#status")
    assert fits.getdata(folder / "vetted.fits", "SOURCES")["ID"].tolist() == [1, 3]

    span = "() => { const { start, end } = Bokeh.documents[0].roots()[0].x_range; return end - start; }"
    whole = page.evaluate(span)
    page.hover("#spectrum")
    page.mouse.wheel(0, -200)
    page.wait_for_function(f"() => ({span})() < {0.9 * whole}")
    assert press(page, "z").evaluate(span) == whole


def test_two_inspectors_see_their_disagreement_and_settle_it(site, tab, markup):
    one, other = tab(site[1], "one"), tab(site[1], markup[:40])
    for page, grade in ((one, "3"), (other, "0")):
        page.fill("#goto", "9")
        press(page, "Enter", grade)
    expect(one.locator("#progress")).to_contain_text("1 disputed", timeout=30_000)
    one.select_option("#filter", "disagreements")
    assert number(settled(one)) == 9
    assert f"{markup[:40]}: 0, not real" in one.inner_text("#opinions")
    assert "disputed" not in press(one, "s").inner_text("#progress")
    assert stored(site[0], "one")[-1][:2] == ("settle", 3)


def test_a_blind_inspection_outlives_a_killed_server_and_ends_with_the_decoys(run, tab):
    with served(run, "--blind", "--inspector", "blind") as (server, address):
        page = press(tab(address), "3", "3", "2")
        assert page.inner_text("#status") == "Saved for 3: 2, probable."
        assert (
            ask(address, "finish", {"inspector": "blind"})[0]
            == ask(address, "export", {"inspector": "blind"})[0]
            == 400
        )
        server.kill()
        server.wait()
        press(page, "1", "1")
        assert (number(page), page.inner_text("#status")) == (4, "Not saved.")
        assert "does not answer" in page.inner_text("#alarm")
    assert [row[1] for row in stored(run, "blind")] == [3, 3, 2]

    with served(run, "--blind", "--inspector", "blind") as (_, again):
        assert urlsplit(again).path != urlsplit(address).path
        page = tab(again)
        total = int(page.inner_text("#progress").split()[2])
        assert (number(page), page.is_disabled("#finish"), page.inner_text("#facts")) == (4, True, "")
        for source in range(3, total - 1):
            ask(again, "decide", {"inspector": "blind", "source": source, "grade": 1})
        assert "outcome" not in ask(again, "decisions")[1]
        assert (page.is_visible("#options"), page.is_visible("#explore")) == (False, False)
        ask(again, "decide", {"inspector": "other", "source": 0, "grade": 2})
        page.fill("#goto", str(total))
        questions = []
        press(page, "Enter", "1").on(
            "dialog", lambda asked: questions.append(asked.message) or asked.accept()
        )
        assert page.locator(".decoy").count() == 0
        page.click("#finish")
        words = settled(page).inner_text("#outcome")
        decoys = sum(json.loads(ask(again, "decisions")[1])["outcome"]["decoy"])
        assert f"blind accepted {decoys} of the {decoys} decoys" in words
        assert "at a false discovery rate of 0.2" in words
        assert "would void" in press(page, "3").inner_text("#alarm")
        assert "Disagreements that are not settled: 1" in questions[0]

        # The redshifts come now. They can be changed, disputed, settled and exported.
        ask(again, "decide", {"inspector": "other", "source": 0, "z": 3.2, "line": "LYALPHA"})
        page.fill("#goto", "1")
        assert "[O III] 5007 at z = 0.020" in press(page, "Enter", "y").inner_text("#title")
        assert page.inner_text("#agreement") == "Disagreement"
        press(page, "s").click("#export")
        settled(page)
        galaxy = fits.getdata(run / "vetted-blind.fits", "SOURCES")[0]
        assert (galaxy["Z_VET"], galaxy["CONFID"]) == (pytest.approx(0.02, abs=2e-4), 2)
        page.fill("#redshift", "0.021")
        assert press(page, "Enter").inner_text("#export") == "Export again"
        ask(again, "decide", {"inspector": "other", "source": 0, "z": 0.021})
        page.click("#export")
        settled(page)
        assert fits.getdata(run / "vetted-blind.fits", "SOURCES")["Z_VET"][0] == 0.021

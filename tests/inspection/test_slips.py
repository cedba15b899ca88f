"""Ordinary slips at the page, none of which may save a wrong value or lose a right one."""

import contextlib
import shutil
import socket
import socketserver
import sqlite3
import threading
from dataclasses import replace
from urllib.parse import urlsplit

import pytest
from astropy.io import fits
from playwright.sync_api import expect

from muse_empbh.inspection.inspection import open_inspection
from muse_empbh.inspection.ledger import Ledger
from tests.inspection.pages import ask, held, hold, number, press, served, settled, stored


@pytest.fixture(scope="module")
def site(pristine, tmp_path_factory):
    """A result and the address of its server. Each test decides on sources of its own."""
    folder = shutil.copytree(pristine, tmp_path_factory.mktemp("slips") / "run")
    with served(folder) as (_, address):
        yield folder, address


def go_to(page, source):
    page.fill("#goto", str(source))
    return press(page, "Enter")


def redshifts(folder, inspector):
    with contextlib.closing(sqlite3.connect(folder / "decisions.sqlite")) as database:
        return [z for (z,) in database.execute("SELECT z FROM decisions WHERE inspector = ?", [inspector])]


def dispute(address, *sources):
    for source in sources:
        for inspector, grade in (("ana", 3), ("ben", 1)):
            ask(address, "decide", {"inspector": inspector, "source": source - 1, "grade": grade})


def test_a_slow_click_after_a_comment_saves_both(site, tab):
    page = go_to(tab(site[1], "slow"), 2)
    press(page, "c").keyboard.type("a wing")
    page.click("#options button:has-text('Lyα')", delay=400)
    settled(page)
    assert stored(site[0], "slow")[-1][2:] == ("LYALPHA", "a wing")
    press(page, "c").keyboard.type(" too")
    page.click("#rows [data-source='2'] span", delay=400)
    assert (number(settled(page)), stored(site[0], "slow")[-1][3]) == (3, "a wing too")


def test_the_redshift_box_saves_only_a_number_that_was_meant_in_any_locale(site, tab, chromium):
    page = go_to(tab(site[1], "comma", chromium.new_context(locale="de-DE")), 3)
    for text, keys in (
        ("0.7", ["Escape"]),
        ("", ["ArrowUp", "Enter"]),
        ("0,5,1", ["Enter"]),
        ("50", ["Enter"]),
    ):
        page.click("#redshift")
        page.keyboard.type(text)
        assert (press(page, *keys).input_value("#redshift"), redshifts(site[0], "comma")) == ("", [])
    assert page.inner_text("#alarm").startswith("The redshift z must be a number from")
    for text in ("0,5", "0.25"):
        page.click("#redshift")
        page.keyboard.type(text)
        press(page, "Enter")
    assert redshifts(site[0], "comma") == [0.5, 0.25]


def test_settling_reaches_only_the_source_that_was_meant(site, tab):
    dispute(site[1], 4, 5, 6)
    page = tab(site[1], "ana")
    page.select_option("#filter", "disagreements")
    press(go_to(settled(page), 4), "2", "s")
    go_to(page, 5).dblclick("#settle")
    settled(page)
    assert [row[:2] for row in stored(site[0], "ana")[3:]] == [("decide", 2), ("settle", 2), ("settle", 3)]
    assert (number(page), page.inner_text("#count")) == (5, "(1)")


def test_space_after_a_click_grades_nothing(site, tab):
    page = go_to(tab(site[1], "space"), 7)
    page.click("#grades [data-grade='2']")
    assert (number(press(settled(page), "Space", "Enter")), len(stored(site[0], "space"))) == (8, 1)


def test_the_later_of_two_who_settle_at_once_is_told(site, tab):
    dispute(site[1], 9)
    ana, ben = (go_to(tab(site[1], name), 9) for name in ("ana", "ben"))
    hold(ben, "settle")
    ben.keyboard.press("s")
    release = held(ben)
    press(ana, "s")
    release()
    assert "ana has just settled" in settled(ben).inner_text("#alarm")
    assert ben.inner_text("#agreement") == "Settled by ana"
    assert "settle" not in [row[0] for row in stored(site[0], "ben")]


def test_a_third_inspector_sees_no_grade_first_and_gives_only_a_grade(site, tab):
    dispute(site[1], 10)
    ask(site[1], "decide", {"inspector": "ana", "source": 9, "z": 0.33, "comment": "a doublet"})
    page = go_to(tab(site[1], "third"), 10)
    assert (page.inner_text("#rows .current .grade"), page.is_visible("#others")) == ("·", False)
    assert "a doublet" in press(page, "3").inner_text("#opinions")
    assert redshifts(site[0], "third") == [None]
    page.click("#export")
    settled(page)
    exported = fits.getdata(site[0] / "vetted.fits", "SOURCES")
    assert dict(zip(exported["ID"], exported["Z_VET"], strict=True))[10] == 0.33


def test_the_line_being_graded_is_in_view_and_a_wrong_redshift_shows(site, tab):
    page = go_to(tab(site[1], "laptop"), 1)
    page.fill("#redshift", "0.02136")  # 400 km/s too high
    press(page, "Enter", "w")
    box = page.locator("#lines .leading").bounding_box()
    assert box["y"] + box["height"] <= page.viewport_size["height"]
    assert page.inner_text("#lines .leading b") == "unexplained"
    assert "5113.8" in page.inner_text("#lines figure:has-text('[O III] 5007')")


def test_a_click_on_the_field_gives_the_spectrum_there_and_the_reason(site, tab):
    page = press(tab(site[1]), "f")
    page.locator("#map circle").first.click()
    expect(page.locator("#why")).to_contain_text("Its flux is", timeout=60_000)
    assert (page.inner_text("#place"), float(page.input_value("#wavelength"))) == (
        "x = 12, y = 25",
        pytest.approx(5107, abs=1),
    )
    page.click("#there", position={"x": 120, "y": 100})
    expect(page.locator("#why")).to_contain_text("The flux there is")
    assert 4750 < float(page.input_value("#wavelength")) < 4850


@contextlib.contextmanager
def forwarded(address):
    """As ssh -L does it: another port on loopback, whose bytes go to the server's."""

    def pump(source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    class Tunnel(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", urlsplit(address).port)) as server:
                threading.Thread(target=pump, args=(self.request, server), daemon=True).start()
                pump(server, self.request)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Tunnel) as tunnel:
        tunnel.daemon_threads = True
        threading.Thread(target=tunnel.serve_forever, daemon=True).start()
        yield f"http://localhost:{tunnel.server_address[1]}{urlsplit(address).path}"
        tunnel.shutdown()


def test_the_page_works_through_a_forwarded_port(site, tab):
    with forwarded(site[1]) as address:
        press(go_to(tab(address, "far"), 11), "2")
    assert stored(site[0], "far") == [("decide", 2, "", "")]


def test_a_new_run_is_noticed_and_asks_again_for_joined_sources_under_the_same_name(
    run, field, tab, cli, chromium
):
    browser = chromium.new_context()
    with served(run, "--inspector", "dora") as (_, address):
        page = tab(address, "Émile", browser)
        assert tab(address, None, browser).input_value("#inspector") == "Émile"
        press(go_to(page, 2), "3").click("#export")
        settled(page)
        again = cli("detect", field, "-o", run, "--overwrite", "--no-report", "--per", "source")
        assert "now called vetted.outdated-1.fits" in again.err
        assert not (run / "vetted.fits").exists()
        expect(page.locator("#alarm")).to_contain_text("has been replaced", timeout=30_000)
        assert ask(address, "export", {"inspector": "dora"})[0] == 400

    whole = open_inspection(run, False, None)
    weak = replace(whole.subjects[0], lines=whole.subjects[0].lines[-1:])
    Ledger(whole.store, whole.result.grid, [weak], False).decide("Émile", 0, {"grade": 1, "z": 3.1})
    with served(run) as (_, address):
        page = tab(address, None, browser)
        assert (page.input_value("#inspector"), number(page)) == ("Émile", 1)
        assert (page.is_visible("#joined"), page.inner_text("#progress").split()[0]) == (True, "1")
        assert "z = 0.02" in page.inner_text("#title")
        assert not press(page, "3", "p").is_visible("#joined")

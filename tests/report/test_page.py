"""The report: what it says, that it is safe and self-contained, and that it works in a browser."""

import base64
import io
import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from astropy.table import Table
from PIL import Image

from muse_empbh.cube import write_cube
from muse_empbh.pipeline import detect, result_from_extrema
from muse_empbh.report import write_report
from muse_empbh.simulate import inject, simulate

pytestmark = pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")

MARKUP = "<script>alert(1)</script><img src=x onerror=alert(1)> $\\frac{ & {{ 7*7 }}"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def find(self, name, kind=None):
        return [found for tag, found in self.tags if tag == name and kind in (None, found.get("class"))]


@pytest.fixture(scope="module")
def cube():
    return simulate((500, 44, 48), 2, emitters=16, min_snr=8, max_snr=40).cube.in_memory()


@pytest.fixture(scope="module")
def result(cube):
    return detect(cube)


@pytest.fixture(scope="module")
def report(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(result, path)
    return path


def rendered(result, tmp_path):
    write_report(result, tmp_path / "report.html")
    return Page(tmp_path / "report.html")


def test_the_verdict_comes_first_with_the_count_and_the_expected_false(result, report):
    text, header = Page(report).text, result.header
    troughs = np.sum(result.extrema.minima.score >= header["THREMPBH"])
    lines, false = re.search(r"(\d+) emission lines in .* about ([\d.]+) of the \1 lines", text).groups()
    assert int(lines) == header["NEMPBH"] > 10
    assert int(false) == round((troughs + 1) * header["NTEST"] / (header["NNULL"] + 1))
    order = [
        "Found",
        "Expected to be false",
        "Can this be trusted? Yes",
        "Next",
        "The field",
        "against minima",
        "Purity against",
    ]
    places = [text.index(words) for words in [*order, "against wavelength", "Click a heading", "Seconds"]]
    assert places == sorted(places)


def test_it_needs_no_other_file_and_a_thousand_rows_would_fit_in_15_mb(result, report):
    links = [
        value for _, found in Page(report).tags for key, value in found.items() if key in ("src", "href")
    ]
    assert all(link.startswith(("data:", "#")) for link in links)
    text = report.read_text("utf-8")
    assert not re.search(r"https?:|url\(|@import", text)
    rows = re.findall(r'<tr id="row-.*?</tr>', text, re.DOTALL)[: len(result.lines)]
    assert len(text) + 1000 * (max(map(len, rows)) + 200) < 15e6


def test_each_row_has_a_stamp_that_peaks_at_its_centre(result, report):
    page = Page(report)
    stamps = page.find("img", "stamp")
    assert len(stamps) == len(page.find("svg", "spectrum")) == len(result.lines) + 12
    image = Image.open(io.BytesIO(base64.b64decode(stamps[0]["src"].split(",")[1])))
    levels = np.where(np.array(image) == 63, 0, image)  # the last colour marks missing data
    assert np.abs(np.argwhere(levels == levels.max()) - len(levels) // 2).max() <= 1


def test_the_field_is_drawn_with_y_upward_under_its_rings(result, tmp_path):
    white, x, y = np.zeros((44, 48), np.float32), result.lines["X_PIX"][0], result.lines["Y_PIX"][0]
    white[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2] = 100
    page = rendered(replace(result, white=white), tmp_path)
    image = Image.open(io.BytesIO(base64.b64decode(page.find("image")[0]["href"].split(",")[1]))).convert("L")
    ring = page.find("circle")[-1]
    assert (float(ring["cx"]), float(ring["cy"])) == (x + 0.5, 44 - y - 0.5)
    assert image.getpixel((x, 43 - y)) > 200


def test_names_headers_and_notes_stay_text(result, tmp_path):
    header, provenance = result.header.copy(), result.provenance.copy()
    header["OBJECT"] = MARKUP, ""
    provenance["NOTES"] = provenance["NOTES"].astype(object)
    provenance["NOTES"][0] = json.dumps([MARKUP])
    grid = replace(result.grid, name=MARKUP + "\udcff")
    page = rendered(replace(result, grid=grid, header=header, provenance=provenance, recipe=MARKUP), tmp_path)
    assert len(page.find("script")) == 1
    assert not any("onerror" in found for _, found in page.tags)
    assert page.text.count(MARKUP) >= 5


def test_a_failed_symmetry_check_is_in_the_verdict(result, tmp_path):
    header = result.header.copy()
    header["SYMMETRY"] = False
    assert "With care The symmetry check failed" in rendered(replace(result, header=header), tmp_path).text


def test_an_empty_result_explains_the_floor_and_shows_the_candidates(tmp_path):
    line = Table({"X_PIX": [12], "Y_PIX": [15], "LBDA_OBS": [5000.0], "SNR": [40]})
    result = detect(
        inject(simulate((400, 30, 30), 0, emitters=0).cube, line), 0.05, set=["select.obvious=none"]
    )
    page = rendered(result, tmp_path)
    assert "No line is detected" in page.text
    assert f"no line or at least {result.header['FLOOR']}" in page.text
    assert "at 5000 Å" in page.text
    assert len(page.find("img", "stamp")) == 12


@pytest.mark.parametrize("maxima", [None, 0])
def test_a_result_from_bare_extrema_has_a_report(result, tmp_path, maxima):
    extrema = replace(result.extrema, maxima=result.extrema.maxima[:maxima])
    bare = result_from_extrema(extrema, replace(result.grid, wcs=None), method="origin")
    page = rendered(bare, tmp_path)
    assert ("no guarantee" if len(bare.lines) else "No line is detected") in page.text
    assert "Not checked" in rendered(result_from_extrema(extrema, result.grid), tmp_path).text
    assert not page.find("img", "stamp")
    assert len(page.find("circle")) == len(bare.lines)


def test_the_command_renews_the_report_but_will_not_lose_its_stamps(cli, cube, tmp_path):
    write_cube(cube, tmp_path / "cube.fits")
    folder, path = tmp_path / "out", tmp_path / "out/report.html"
    detect(tmp_path / "cube.fits", output=folder)
    stamps = Page(path).find("img", "stamp")
    assert cli("report", folder).status == 0
    assert Page(path).find("img", "stamp") == stamps != []
    assert cli("report", folder, "-o", folder / "catalogue.fits", "--overwrite").status == 2

    (tmp_path / "cube.fits").unlink()
    refused = cli("report", folder)
    assert (refused.status, "--cube" in refused.err) == (2, True)
    assert Page(path).find("img", "stamp") == stamps
    assert "no images" in cli("report", folder, "--overwrite").err
    assert "The cube was not at hand" in Page(path).text


def test_in_a_browser_the_images_load_and_the_table_sorts_and_filters(result, report, chromium):
    page = chromium.new_page(viewport={"width": 1300, "height": 900})
    page.goto(report.as_uri())
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    wavelength = dict(result.lines.iterrows("ID", "LBDA_OBS"))

    def listed():
        rows = page.locator("#lines tbody tr:not([hidden])").evaluate_all(
            "(rows) => rows.map((row) => row.id)"
        )
        return [wavelength[int(row[4:])] for row in rows]

    for reverse in (False, True):
        page.click("#lines th button:has-text('λ')")
        assert listed() == sorted(wavelength.values(), reverse=reverse)
    page.fill("#lines input", f"{wavelength[3]:.1f}")
    assert listed() == [value for value in wavelength.values() if value == wavelength[3]]

    name = max(set(names := result.sources["Z_LINE"].tolist()), key=names.count)
    for table in ("#lines", "#sources"):
        page.fill(f"{table} input", name)
        assert page.locator(f"{table} tbody tr:not([hidden])").count() == names.count(name) > 1
        page.fill(f"{table} input", "no such line")
        assert page.inner_text(f"{table} .matches") == "No row matches “no such line”."
    assert "q-value" in page.inner_text("#sources thead")


def test_a_result_displays_itself_with_its_text_kept_as_text(result, tmp_path):
    named = replace(result, grid=replace(result.grid, name=MARKUP))
    (tmp_path / "summary.html").write_text(named._repr_html_(), "utf-8")
    page = Page(tmp_path / "summary.html")
    assert MARKUP in page.text
    assert f"{len(result.lines)} emission lines" in page.text
    assert (len(page.find("script")), len(page.find("img", "stamp"))) == (0, 5)
    assert len(page.find("circle")) == len(result.lines)
    selectors = re.findall(r"^([^{}\n]+) \{", page.text.partition("*/")[2], re.M)
    assert len(selectors) > 20
    assert all(part.strip().startswith(".muse-empbh") for rule in selectors[:-1] for part in rule.split(","))


def test_an_empty_result_displays_its_candidates(result):
    faint = replace(result.extrema, maxima=result.extrema.maxima[result.extrema.maxima.score < 4])
    html = result_from_extrema(faint, result.grid)._repr_html_()
    assert "No line is detected" in html
    assert html.count('<tr id="row-') == 5


def test_a_lone_bright_line_is_reported_as_obvious_and_not_as_empbhs(tmp_path):
    line = Table({"X_PIX": [12], "Y_PIX": [15], "LBDA_OBS": [5000.0], "SNR": [40]})
    page = rendered(detect(inject(simulate((400, 30, 30), 0, emitters=0).cube, line), 0.05), tmp_path)
    assert "1 emission line in 1 source; far above the noise" in page.text
    assert "holds only what is obvious" in page.text
    assert "Expected to be false Probably none" in page.text

import shutil
import warnings
from dataclasses import replace

import pytest
from astropy.table import Table

from muse_empbh import detect
from muse_empbh.cube import write_cube
from muse_empbh.simulate import inject, simulate
from tests.inspection.pages import press, settled

LAPTOP = {"width": 1366, "height": 650}
"""What a browser leaves of a screen of 1366 × 768."""


@pytest.fixture(scope="session")
def markup():
    return "<img src=x onerror=alert(1)></script> {{7*7}} '); DROP TABLE decisions;--"


@pytest.fixture(scope="session")
def field(markup, tmp_path_factory):
    """A cube with faint emitters, and a galaxy at z = 0.0200 whose Hβ and [O III] lie at x = 12, y = 25."""
    mock = simulate((400, 40, 40), seed=3, emitters=14, min_snr=7, max_snr=14, edges=False)
    lines = {"LBDA_OBS": [4958.56, 5058.09, 5106.98], "FLUX": [6000.0, 8000.0, 24000.0]}
    cube = inject(mock.cube, Table({"X_PIX": [12] * 3, "Y_PIX": [25] * 3} | lines))
    path = tmp_path_factory.mktemp("field") / "cube.fits"
    write_cube(replace(cube, header={"OBJECT": markup[:60]}), path)
    return path


@pytest.fixture(scope="session")
def pristine(field):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        detect(field, output=field.with_name("run"), per="source", report=False)
    return field.with_name("run")


@pytest.fixture
def run(pristine, tmp_path):
    """A result of that cube, with no decision yet."""
    return shutil.copytree(pristine, tmp_path / "run")


@pytest.fixture
def tab(chromium):
    """Opens tabs, each in a browser of its own unless one is given.

    None may raise an error, or ask anything of another server.
    """
    pages, faults = [], []

    def open_tab(address, inspector=None, browser=None):
        pages.append(page := browser.new_page() if browser else chromium.new_page(viewport=LAPTOP))
        page.on("pageerror", faults.append)
        page.on("console", lambda said: "Content Security" in said.text and faults.append(said.text))
        page.on("request", lambda asked: asked.url.startswith((address, "data:")) or faults.append(asked.url))
        page.goto(address)
        if inspector:
            settled(page).fill("#inspector", inspector)
            press(page, "Enter")
        return settled(page)

    yield open_tab
    for page in pages:
        page.close()
    assert not faults

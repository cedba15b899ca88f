"""Make the pictures of the report and of the inspection page in docs/figures, as Chromium shows them.

python scripts/make_page_figures.py
"""

import io
import sys
import tempfile
from pathlib import Path

import browser
from PIL import Image

from muse_empbh import detect
from muse_empbh.cube import example_path
from muse_empbh.simulate import simulate

FIGURES = Path(__file__).parents[1] / "docs/figures"
NEBULAE = {"x": 0, "y": 517, "width": 1280, "height": 732}
"""The part of the report that holds their table."""


def save(page, name, width, clip=None):
    shot = Image.open(io.BytesIO(page.screenshot(clip=clip))).convert("RGB")
    small = shot.resize((width, width * shot.height // shot.width), Image.LANCZOS)
    small.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE).save(
        FIGURES / name, optimize=True
    )


def report(chromium, result, name, clip=None):
    page = chromium.new_page(viewport={"width": 1280, "height": 1400})
    page.goto((result / "report.html").as_uri())
    save(page, name, 960, clip)


def inspection(chromium, result):
    with browser.served(result, "--inspector", "me") as (_, address):
        save(browser.press(browser.opened(chromium, address), *"3333333"), "inspection.png", 1440)


def main():
    if browser.CHROMIUM is None:
        sys.exit("Chromium is not on the PATH.")
    with tempfile.TemporaryDirectory() as name, browser.chromium() as chromium:
        folder = Path(name)
        simulate((3681, 120, 120), 1, "deep").write(folder / "mock.fits")
        detect(folder / "mock.fits", output=folder / "deep", per="source")
        report(chromium, folder / "deep", "report.png")
        inspection(chromium, folder / "deep")
        detect(example_path("abell478"), output=folder / "abell", recipe="extended", fwhm=1.0)
        report(chromium, folder / "abell", "nebulae.png", NEBULAE)


if __name__ == "__main__":
    main()

"""Make the pictures of the report in docs/figures, as Chromium shows it.

python scripts/make_report_figure.py
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from muse_empbh import detect
from muse_empbh.cube import example_path
from muse_empbh.simulate import simulate

FIGURES = Path(__file__).parents[1] / "docs/figures"
WINDOW, WIDTH = (1280, 1400), 960
NEBULAE = (0, 517, 1280, 1249)
"""The part of the page that holds their table."""


def screenshot(result: Path, name: str, part: tuple[int, int, int, int] | None = None) -> None:
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        sys.exit("Chromium is not on the PATH.")
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync", "hide-scrollbars"]
    flags += ["disable-background-networking", "disable-component-update", "disable-lcd-text"]
    flags += ["no-sandbox"] * (os.geteuid() == 0)  # Chromium does not start as root without it
    flags += [f"user-data-dir={result / 'profile'}", f"screenshot={result / 'page.png'}"]
    flags += [f"window-size={WINDOW[0]},{WINDOW[1]}"]
    page = (result / "report.html").as_uri()
    subprocess.run([browser, *(f"--{flag}" for flag in flags), page], check=True, capture_output=True)
    with Image.open(result / "page.png") as whole:
        shot = whole.convert("RGB").crop(part)
    small = shot.resize((WIDTH, WIDTH * shot.height // shot.width), Image.LANCZOS)
    small.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE).save(
        FIGURES / name, optimize=True
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulate((3681, 120, 120), 1, "deep").write(folder / "mock.fits")
        detect(folder / "mock.fits", output=folder / "deep", per="source")
        screenshot(folder / "deep", "report.png")
        detect(example_path("abell478"), output=folder / "abell", recipe="extended", fwhm=1.0)
        screenshot(folder / "abell", "nebulae.png", NEBULAE)


if __name__ == "__main__":
    main()

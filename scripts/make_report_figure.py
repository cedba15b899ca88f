"""Make docs/figures/report.png: the top of the report of a mock field, as Chromium shows it.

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
from muse_empbh.simulate import simulate

FIGURE = Path(__file__).parents[1] / "docs/figures/report.png"
WINDOW, WIDTH = (1280, 1400), 960


def main() -> None:
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        sys.exit("Chromium is not on the PATH.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulate((3681, 120, 120), 1, "deep").write(folder / "mock.fits")
        detect(folder / "mock.fits", output=folder / "out", per="source")
        flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync", "hide-scrollbars"]
        flags += ["disable-background-networking", "disable-component-update", "disable-lcd-text"]
        flags += ["no-sandbox"] * (os.geteuid() == 0)  # Chromium does not start as root without it
        flags += [f"user-data-dir={folder / 'profile'}", f"screenshot={folder / 'page.png'}"]
        flags += [f"window-size={WINDOW[0]},{WINDOW[1]}"]
        page = (folder / "out/report.html").as_uri()
        subprocess.run([browser, *(f"--{flag}" for flag in flags), page], check=True, capture_output=True)
        with Image.open(folder / "page.png") as shot:
            small = shot.convert("RGB").resize((WIDTH, WIDTH * shot.height // shot.width), Image.LANCZOS)
    FIGURE.parent.mkdir(exist_ok=True)
    small.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE).save(
        FIGURE, optimize=True
    )


if __name__ == "__main__":
    main()

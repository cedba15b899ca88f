"""Make the pictures in docs/figures from what the guide's own commands wrote.

python scripts/run_guide.py FOLDER
python scripts/make_figures.py FOLDER
"""

import contextlib
import io
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import browser
import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure
from PIL import Image

from muse_empbh import detect, read_result
from muse_empbh.pipeline import load_recipe
from muse_empbh.report.ranked_figure import write_ranked_figure
from muse_empbh.simulate import simulate
from muse_empbh.survey import read_unique

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "docs/figures"
BLUE, ORANGE = "#0b62a4", "#c8600a"
WRITTEN = {
    "target.png": "target.png",
    "stack.png": "distant/stack.png",
    "completeness.png": "selection/completeness.png",
    "luminosity-function.png": "luminosity-function.png",
}
"""The pictures that the guide makes itself."""
SECTIONS = {
    "lines.png": ("results", "#lines", 548),
    "galaxies.png": ("galaxies", "#sources", 688),
    "nebulae.png": ("nebulae", "#nebulae", 728),
    "exposures.png": ("cleaned", "#dropped", 432),
}
"""The result, the section of its report, and how many pixels of that are shown."""
PHASES = {
    "correct": "cube with\nsymmetric noise",
    "search": "maxima\nand minima",
    "vet": "peaks grouped\ninto sources",
    "null": "null sample",
    "test": "threshold",
    "annotate": "catalogue",
}
"""What each phase gives."""


def save(image, name, width=1100):
    image = image.convert("RGB")
    if image.width > width:
        image = image.resize((width, width * image.height // image.width), Image.LANCZOS)
    image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE).save(
        FIGURES / name, optimize=True
    )


def save_figure(figure, name):
    figure.savefig(buffer := io.BytesIO(), dpi=110)
    save(Image.open(buffer), name)


def screenshot(chromium, path, name, selector, height):
    page = chromium.new_page(viewport={"width": 1280, "height": 900})
    page.goto(path.as_uri())
    clip = page.locator(selector).bounding_box() | {"height": height}
    save(Image.open(io.BytesIO(page.screenshot(clip=clip, full_page=True))), name)


def pipeline_diagram():
    """The stages are those of the default recipe."""
    figure = Figure((10, 3.1))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.55, 5.55), ylim=(0, 1))
    axes.set_axis_off()
    for place, (phase, product) in enumerate(PHASES.items()):
        names = [step.name for step in load_recipe().steps if step.stage.phase.name.lower() == phase]
        colour = ORANGE if phase == "test" else BLUE
        axes.bar(place, 0.54, 0.8, 0.25, color="white", edgecolor=colour, linewidth=1.5)
        axes.text(place, 0.72, phase, ha="center", color=colour, weight="bold", size=12)
        axes.text(place, 0.66, "\n".join(names), ha="center", va="top", family="monospace", linespacing=1.3)
        axes.text(place, 0.21, f"↓\n{product}", ha="center", va="top")
        if place:
            axes.annotate("", (place - 0.4, 0.52), (place - 0.6, 0.52), arrowprops={"arrowstyle": "->"})
    for start, stop, text in ((-0.4, 2.4, "Both signs are treated alike"), (4.6, 5.4, "No row changes")):
        axes.plot([start, start, stop, stop], [0.82, 0.86, 0.86, 0.82], color="grey")
        axes.text((start + stop) / 2, 0.9, text, ha="center")
    save_figure(figure, "pipeline.png")


def threshold_figure(folder):
    result, figure = read_result(folder / "results"), Figure((10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    threshold, line = result.header["THREMPBH"], result.lines[result.lines["SCORE"] < 7.5][0]
    channels = slice(max(line["Z_PIX"] - 150, 0), line["Z_PIX"] + 150)
    wavelength = result.grid.wavelength[channels]
    score = fits.getdata(folder / "results/cubes/snr.fits")[channels, line["Y_PIX"], line["X_PIX"]]
    left.plot(wavelength, score, color="grey", linewidth=0.8)
    levels = np.linspace(2.5, 9, 200)
    kinds = (1, "maxima", ORANGE, result.extrema.maxima), (-1, "minima", BLUE, result.extrema.minima)
    for sign, name, colour, peaks in kinds:
        signed = sign * score
        peak = 1 + np.flatnonzero(
            (signed[1:-1] > signed[:-2]) & (signed[1:-1] > signed[2:]) & (signed[1:-1] > 1)
        )
        left.plot(wavelength[peak], score[peak], "^" if sign > 0 else "v", color=colour, label=name)
        left.axhline(sign * threshold, color="black", linestyle="--", linewidth=1)
        counts = np.sum(peaks.score[peaks.score >= levels[0], None] >= levels, axis=0)
        right.step(levels, np.where(counts, counts, np.nan), color=colour, label=name)
        reached = np.count_nonzero(peaks.score >= threshold)
        right.plot(threshold, reached, "o", color=colour)
        text = f"{'K' if sign > 0 else 'V'} = {reached}"
        right.annotate(text, (threshold, reached), (8, 6), textcoords="offset points", color=colour)
    left.text(wavelength[0], threshold + 0.2, "threshold")
    left.text(wavelength[0], 0.2 - threshold, "the same threshold, for minima")
    left.set(xlabel="Wavelength (Å)", ylabel="S/N after the filter")
    left.legend(loc="upper right")
    right.axvline(threshold, color="black", linestyle="--", linewidth=1, label="threshold")
    right.set(yscale="log", xlabel="Score, without its sign", ylabel="Number that reach it")
    right.legend(loc="upper right", framealpha=1)
    save_figure(figure, "threshold.png")


def survey_figure(folder):
    sources, figure = read_unique(folder / "mosaic").sources, Figure((6.4, 4.8), layout="constrained")
    axes, ra, dec = figure.add_subplot(aspect=1), sources["RA"].value, sources["DEC"].value
    east, north = 3600 * (ra - ra.mean()) * np.cos(np.radians(dec)), 3600 * (dec - dec.mean())
    for field in np.unique(sources["FIELD"]):
        own = sources["FIELD"] == field
        axes.scatter(east[own], north[own], 18 * np.log(sources["SCORE"][own] / 2), label=field)
    axes.set(xlabel="East (arcsec)", ylabel="North (arcsec)", title="The sources of unique.fits")
    axes.invert_xaxis()
    figure.legend(loc="outside right center", title="FIELD")
    save_figure(figure, "survey.png")


def crossval_page(scratch):
    """The saved run of ORIGIN among the tests is of this mock."""
    with contextlib.chdir(scratch):
        simulate((220, 36, 40), 1, "galaxies", emitters=30, min_snr=5, max_snr=40).write("cube.fits")
        detect("cube.fits", output="results")
        shutil.copytree(ROOT / "tests/origin/saved_run", "origin-run")
        program = Path(sys.executable).with_name("muse-empbh")
        subprocess.run([program, "crossval", "origin-run", "--result", "results", "-o", "check"], check=True)
    return scratch / "check/crossval.html"


def main():
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    if browser.CHROMIUM is None:
        sys.exit("Chromium is not on the PATH.")
    folder = Path(sys.argv[1]).resolve()
    for name, written in WRITTEN.items():
        if (folder / written).exists():
            save(Image.open(folder / written), name)
    pipeline_diagram()
    threshold_figure(folder)
    survey_figure(folder)
    with tempfile.TemporaryDirectory() as name, browser.chromium() as chromium:
        scratch = Path(name)
        write_ranked_figure(read_result(folder / "results"), scratch / "ranked.png", dpi=155)
        save(Image.open(scratch / "ranked.png"), "purity.png")
        screenshot(chromium, folder / "demo/report.html", "report.png", "body", 962)
        screenshot(chromium, crossval_page(scratch), "crossval.png", "body", 760)
        for picture, (result, selector, height) in SECTIONS.items():
            screenshot(chromium, folder / result / "report.html", picture, selector, height)
        options = "--inspector", "me", "--decisions", scratch / "decisions.sqlite"
        with browser.served(folder / "galaxies", *options) as (_, address):
            page = browser.press(browser.opened(chromium, address), *"3333333")
            save(Image.open(io.BytesIO(page.screenshot())), "inspection.png", 1440)


if __name__ == "__main__":
    main()

"""The cube that was searched and its scores, written block by block."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from muse_empbh.catalogue.table_files import CREATOR
from muse_empbh.cube import Cube, write_cube
from muse_empbh.cube.model import Floats
from muse_empbh.cube.write import cube_header, reserve
from muse_empbh.pipeline._steps import scoring_steps
from muse_empbh.pipeline.runner import Products, Progress, run_steps
from muse_empbh.resources import Resources
from muse_empbh.stages.products import Calibration, Scores
from muse_empbh.stages.search.filter.stage import FilterParameters, matched_filter

CUBE_FILES = ("corrected.fits", "score.fits", "snr.fits")
_FELINE_STEP = 1.25
"""FELINE takes a channel to be this many Å wide."""


def write_cubes(products: Products, folder: Path, resources: Resources, progress: Progress) -> list[str]:
    """Write into ``folder`` those of `CUBE_FILES` that the recipe has, and return the warnings.

    ``products`` are those of the run's corrections.
    """
    cube, (corrected, score, snr) = products["cube"], (folder / name for name in CUBE_FILES)
    progress(corrected.name)
    write_cube(replace(cube, header=cube.header | {"CREATOR": CREATOR}), corrected)
    steps = [
        step
        for step in scoring_steps(products["recipe"].steps)
        if step.stage.makes[0] in ("scores", "extrema")
    ]
    if not any("scores" in step.stage.makes for step in steps):
        return ["This recipe makes no cube of scores, so only the corrected cube is written."]

    # The scores are calibrated by their spread, which is known only after a pass over them all.
    last = max(
        index for index, step in enumerate(steps) if "scores" in (*step.stage.makes, *step.stage.arguments)
    )
    run_steps(steps[: last + 1], products, resources, progress)
    scores, calibration = products["scores"], getattr(products.pop("extrema", None), "calibration", None)
    progress(score.name)
    _write(
        score,
        cube,
        "SCORE",
        "the highest score of any template, before the vetoes",
        _planes(scores, calibration),
    )

    step = next((step for step in steps if isinstance(step.params, FilterParameters)), None)
    if step is None or step.stage.function is not matched_filter:
        return [f"Another stage made the scores, so there is no {snr.name} of one template."]
    progress(snr.name)
    first = scores.templates[0]
    one = step.params.model_copy(update={"line_fwhm": (first.line_fwhm,), "sizes": (first.size,)})
    scores = matched_filter(cube, products["background"], products.get("noise"), one, resources)
    _write(
        snr,
        cube,
        "SN",
        f"S/N under a line of FWHM {first.line_fwhm:.3g} Angstrom",
        _planes(scores, calibration),
    )
    if abs(cube.channel_width / _FELINE_STEP - 1) * cube.shape[0] > 1:
        return [
            f"FELINE takes a channel to be {_FELINE_STEP} Å wide, and these are {cube.channel_width:.4g} Å."
        ]
    return []


def _planes(scores: Scores, calibration: Calibration | None) -> Iterable[Floats]:
    z = 0
    for block in scores.blocks():
        for plane, template in zip(block.high, block.high_template, strict=True):
            if calibration is not None:
                by_spaxel = np.take_along_axis(calibration.by_spaxel, template[None], axis=0)[0]
                plane = plane / (calibration.by_channel[:, z][template] * by_spaxel)
            yield np.where(np.isfinite(plane), plane, np.float32(np.nan))
            z += 1


def _write(path: Path, cube: Cube, name: str, meaning: str, planes: Iterable[Floats]) -> None:
    """The values go into the first extension, where FELINE looks for them."""
    primary, header = fits.PrimaryHDU().header, cube_header(cube, name, "")
    primary["CREATOR"] = CREATOR
    header.add_comment(meaning)
    with open(path, "wb") as stream:
        stream.write(primary.tostring().encode())
        stream.seek(reserve(stream, header, 4 * math.prod(cube.shape)))
        for plane in planes:
            stream.write(plane.astype(">f4").data)

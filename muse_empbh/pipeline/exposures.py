"""The single exposures of the cube, opened and checked before any other work."""

import glob
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from pydantic import Field, field_validator
from xxhash import xxh3_128_hexdigest

from muse_empbh.cube import Cube
from muse_empbh.cube.exposures import Exposure, open_exposure, sample_planes
from muse_empbh.cube.fsf import NO_MODEL, reference_fwhm
from muse_empbh.cube.model import Floats
from muse_empbh.errors import InputError
from muse_empbh.parameters import Parameters
from muse_empbh.pipeline.recipes import Recipe, load_for_others
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Exposures, Summary

__all__ = ["ExposureParameters", "open_exposures"]

_SAME_SEEING = 0.1
"""The share within which the width of the filter hardly matters."""


class ExposureParameters(Parameters):
    """The exposures from which the cube was stacked."""

    files: tuple[Path, ...] = Field(
        (), description="Two or more cubes or globs, in the order of observation."
    )

    @field_validator("files")
    @classmethod
    def _expanded(cls, files: tuple[Path, ...]) -> tuple[Path, ...]:
        return tuple(match for path in files for match in _matches(path) or [path])

    def _check_inputs(self, stages: Mapping[str, Parameters]) -> None:
        if len(self.files) < 2:
            given = f"{self.files[0]} is the only exposure" if self.files else "no exposure is given"
            raise InputError(f"{given}, and comparing them takes two. Pass --exposure FILE for each.")


@in_phase(Phase.CORRECT)
def open_exposures(source: Cube, recipe: Recipe, params: ExposureParameters) -> Exposures:
    """Lay each exposure on the cube's grid. One that does not fit it, or repeats another, is refused."""
    load = load_for_others(recipe, fwhm=None)  # each has its own seeing
    flux, weight = sample_planes(source)
    searched, seen = weight > 0, {xxh3_128_hexdigest(flux.tobytes()): "the cube under test"}
    members: list[Exposure] = []
    summary: Summary = {"exposures": len(params.files)}
    notes: dict[str, list[str]] = {}
    for number, path in enumerate(params.files, 1):
        members.append(exposure := open_exposure(path, source, load))
        flux, weight = (np.where(searched, values, np.float32(0)) for values in sample_planes(exposure.cube))
        if not weight.any():
            raise InputError(f"{path}: it has no data where the cube has. Leave it out.")
        if (mark := xxh3_128_hexdigest(flux.tobytes())) in seen:
            again = "is given twice" if seen[mark] == str(path) else f"holds the same data as {seen[mark]}"
            raise InputError(f"The exposure {path} {again}. Give each exposure once, and not their stack.")
        seen[mark] = str(path)
        summary[f"exposure_{number}"] = _description(path, exposure, weight[searched], mark)
        for note in exposure.cube.notes:
            notes.setdefault(note, []).append(path.name)
    named = (f"{', '.join(names)}: {note}" for note, names in notes.items())
    return Exposures(tuple(members), summary, (*named, *_seeing_advice(source, members)))


def _seeing_advice(source: Cube, members: list[Exposure]) -> list[str]:
    """mpdaf gives a stack no FSF model, or the seeing of its first exposure."""
    if not any(note.startswith(NO_MODEL) for note in source.notes):
        return []
    assumed, *own = (
        reference_fwhm(cube.fsf, source.wavelength) for cube in (source, *(m.cube for m in members))
    )
    if abs(np.mean(own) / assumed - 1) < _SAME_SEEING:
        return []
    return [
        f"The exposures' headers give a mean FWHM of {np.mean(own):.2f}″: consider --fwhm {np.mean(own):.2f}."
    ]


def _matches(path: Path) -> list[Path]:
    """The files that a glob names, sorted. A name that exists is never taken for a pattern."""
    root = next(part for part in (path, *path.parents) if os.path.exists(part))
    found = [] if root == path else glob.glob(str(path.relative_to(root)), root_dir=root)
    return [root / name for name in sorted(found)]


def _description(path: Path, exposure: Exposure, weight: Floats, mark: str) -> str:
    """A digest of the whole file would read more than the run does, so this one is of a few channels."""
    z, y, x = exposure.corner
    return (
        f"{path.name}; {os.path.getsize(path)} bytes; sample digest {mark}; "
        f"first voxel at x {x}, y {y}, z {z}; covers {np.mean(weight > 0):.0%}; "
        f"noise {np.median(weight[weight > 0]) ** -0.5:.3g}; "
        f"FWHM {np.median(exposure.cube.fsf.fwhm):.2f} arcsec"
    )

"""The single exposures of the cube, opened and checked before any other work."""

import glob
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator
from xxhash import xxh3_128_hexdigest

from muse_empbh.cube import Cube
from muse_empbh.cube.exposures import Exposure, open_exposure, sample_planes
from muse_empbh.cube.fsf import NO_MODEL, reference_fwhm
from muse_empbh.cube.instruments import instrument_of
from muse_empbh.cube.model import Floats
from muse_empbh.cube.offset_lists import Offsets, read_offsets
from muse_empbh.cube.registration import measure_offset
from muse_empbh.cube.sky import sky_step
from muse_empbh.cube.stacks import Shelf
from muse_empbh.errors import InputError
from muse_empbh.parameters import Parameters
from muse_empbh.pipeline.recipes import Recipe, load_for_others
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Exposures, Summary

__all__ = ["ExposureParameters", "open_exposures"]

_SAME_SEEING = 0.1
"""The share within which the width of the filter hardly matters."""
_NOTED_OFFSET = 0.5
"""The run warns of a measured offset of more than this many spaxels."""
_NOT_STACKED = (
    "This shares no noise with the cube, which was therefore not stacked from it. It is placed by its header "
    "alone. If it is another cube's exposure, leave it out."
)


class ExposureParameters(Parameters):
    """The exposures from which the cube was stacked."""

    files: tuple[Path, ...] = Field(
        (), description="Two or more cubes or globs, in the order of observation."
    )
    offset_list: Path | None = Field(
        None, description="An OFFSET_LIST of ESO's pipeline, with the exposures' offsets and flux scales."
    )

    @field_validator("files")
    @classmethod
    def _expanded(cls, files: tuple[Path, ...]) -> tuple[Path, ...]:
        return tuple(match for path in files for match in _matches(path) or [path])

    def _check_inputs(self, stages: Mapping[str, Parameters]) -> None:
        if len(self.files) < 2:
            given = f"{self.files[0]} is the only exposure" if self.files else "no exposure is given"
            raise InputError(f"{given}, and comparing them takes two. Pass --exposure FILE for each.")
        self._offsets()

    def _offsets(self) -> Offsets | None:
        return None if self.offset_list is None else read_offsets(self.offset_list)


@in_phase(Phase.CORRECT)
def open_exposures(source: Cube, recipe: Recipe, params: ExposureParameters) -> Exposures:
    """Place each exposure in the cube. One that does not fit it, or repeats another, is refused."""
    # Each has its own seeing, unless the instrument's headers are unknown to us.
    fwhm = None if instrument_of(source).fsf else reference_fwhm(source)
    load = load_for_others(recipe, fwhm=fwhm, instrument=source.instrument)
    offsets, shelf = params._offsets(), Shelf()
    flux, stack_weight = sample_planes(source)
    searched, seen = stack_weight > 0, {xxh3_128_hexdigest(flux.tobytes()): "the cube under test"}
    members: list[Exposure] = []
    summary: Summary = {"exposures": len(params.files)}
    notes: dict[str, list[str]] = {}
    shifts: dict[str, NDArray[np.float64] | None] = {}
    for number, (path, name) in enumerate(zip(params.files, _names(params.files), strict=True), 1):
        exposure = open_exposure(path, source, load, offsets, shelf)
        flux, weight = (np.where(searched, values, np.float32(0)) for values in sample_planes(exposure.cube))
        if not weight.any():
            raise InputError(f"{path}: it has no data where the cube has. Leave it out.")
        if (mark := xxh3_128_hexdigest(flux.tobytes())) in seen:
            again = "is given twice" if seen[mark] == str(path) else f"holds the same data as {seen[mark]}"
            raise InputError(f"The exposure {path} {again}. Give each exposure once, and not their stack.")
        seen[mark] = str(path)
        shift = shifts[name] = measure_offset(source, exposure, np.sqrt(stack_weight) * np.sqrt(weight))
        placement = exposure.placement if shift is None else exposure.placement.moved(shift)
        members.append(replace(exposure, placement=placement, grid=replace(exposure.grid, name=name)))
        summary[f"exposure_{number}"] = _description(path, members[-1], weight[searched], mark, shift)
        for note in exposure.grid.notes:
            notes.setdefault(note, []).append(name)
    strangers = tuple(name for name, shift in shifts.items() if shift is None)
    if strangers:
        notes[_NOT_STACKED] = list(strangers)
    named = (f"{', '.join(names)}: {note}" for note, names in notes.items())
    advice = *_offset_note(source, shifts), *_seeing_advice(source, members)
    return Exposures(tuple(members), summary, (*named, *advice), strangers)


def _names(paths: Sequence[Path]) -> list[str]:
    """The files' names, with as many of their folders as it takes to tell them apart."""
    depth = 1
    while len({path.parts[-depth:] for path in paths}) < len(set(paths)):
        depth += 1
    return [str(Path(*path.parts[-depth:])) for path in paths]


def _offset_note(source: Cube, shifts: Mapping[str, NDArray[np.float64] | None]) -> list[str]:
    sizes = {name: math.hypot(*shift[1:]) for name, shift in shifts.items() if shift is not None}
    moved = [name for name, size in sizes.items() if size > _NOTED_OFFSET]
    if not moved:
        return []
    worst = max(moved, key=sizes.__getitem__)
    return [
        f"The coordinates of {len(moved)} of the {len(shifts)} exposures are offset from the cube's, by up "
        f"to {sizes[worst] * source.pixel_scale:.2f}″ for {worst}. Each offset was measured and taken out, "
        "and is listed in PROVENANCE."
    ]


def _seeing_advice(source: Cube, members: list[Exposure]) -> list[str]:
    """mpdaf gives a stack no FSF model, or the seeing of its first exposure."""
    if not any(note.startswith(NO_MODEL) for note in source.notes):
        return []
    assumed, *own = map(reference_fwhm, (source, *(member.cube for member in members)))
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


def _description(
    path: Path, exposure: Exposure, weight: Floats, mark: str, shift: NDArray[np.float64] | None
) -> str:
    """A digest of the whole file would read more than the run does, so this one is of a few channels."""
    grid, offset = exposure.grid, "not in the stack"
    z, y, x = exposure.placement.inverse().shift.round(2) + 0
    if shift is not None:
        east, north = sky_step(grid, *shift[1:]).round(3) + 0
        offset = (
            f"offset taken out {east:+.3f} arcsec east, {north:+.3f} arcsec north, "
            f"{shift[0] * grid.channel_width:+.2f} Angstrom"
        )
    return (
        f"{grid.name}; {os.path.getsize(path)} bytes; sample digest {mark}; "
        f"first voxel at x {x:g}, y {y:g}, z {z:g}; {offset}; covers {np.mean(weight > 0):.0%}; "
        f"noise {np.median(weight[weight > 0]) ** -0.5:.3g}; FWHM {np.median(grid.fsf.fwhm):.2f} arcsec"
    )

"""The stage ``consistency``: its parameters, and the function that a recipe runs.

Null cubes that were given or drawn have no exposures. Their peaks all pass, which makes the test stricter.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from astropy.table import Column, Table
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh.cube.model import Cube
from muse_empbh.errors import InputError
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages._numerics.scale import rescored, scale_of_noise, signed, strong_rows
from muse_empbh.stages.line_table import line_flux_unit
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Exposures, Extrema, Noise, Peaks, Sightings, Summary
from muse_empbh.stages.vet.consistency import agreement
from muse_empbh.stages.vet.consistency.agreement import Measurements
from muse_empbh.stages.vet.consistency.fluxes import Array
from muse_empbh.stages.vet.consistency.observation import observe

_FEWEST = 300
"""At least this many peaks are examined, since in a small cube the threshold may fall below the floor."""
_LEFT = 3.0
"""A peak is kept if the remaining exposures give it this S/N."""
_MOTION_SHARE = 0.4
"""The test of motion gets only this share of ``chance``, since it drops even a bright peak."""
_MOST_LOST = 0.85
"""A local continuum may leave as little as this share of the stack's S/N. The new scores make up for that."""
_LEAST_SHOWN = 0.55
"""Exposures must be missing if together they give less than this share of the peaks' S/N. A whole set gives
about 0.9."""
_WARNING_SCALE, _WARNING_OFFSET = 1.5, 0.3
"""A warning names an exposure whose flux is off by this factor, or whose pointing by this many FWHM."""


class ConsistencyParameters(Parameters):
    """How far the exposures may disagree."""

    floor: float = Field(4.2, description="Peaks of either sign above this S/N are examined.")
    chance: float = Field(
        0.01,
        ge=0,
        le=0.2,
        description="The p-value under which a few exposures are taken to disagree with the rest.",
    )
    flux_tolerance: float = Field(
        0.2, ge=0, description="The share by which a line's flux may differ between exposures, beyond noise."
    )
    position_tolerance: float = Field(0.1, ge=0, description="The same for its position, in FWHM.")
    fewest: int = Field(1, ge=1, description="Drop the examined peaks that fewer exposures than this cover.")

    def _check_inputs(self, stages: Mapping[str, Parameters]) -> None:
        files = getattr(stages.get("exposures"), "files", ())
        if 1 < len(files) < self.fewest:
            raise InputError(
                f"consistency.fewest is {self.fewest}, but only {len(files)} exposures are given, so every "
                f"peak would be dropped. Lower it to {len(files)} or less."
            )


@in_phase(Phase.VET)
def check_consistency(
    cube: Cube,
    extrema: Extrema,
    exposures: Exposures,
    noise: Noise | None = None,
    params: ConsistencyParameters = ConsistencyParameters(),
    resources: Resources = Resources(),
) -> Extrema:
    """Drop or lower the strong peaks of either sign on which the exposures disagree.

    If a few exposures hold too much of a peak's flux, it is scored on the others, and dropped if they do not
    show it. A peak that moves between the exposures is dropped.

    Parameters
    ----------
    cube : Cube
        Only its grid and FSF are read.
    extrema : Extrema
        After the vetoes.
    exposures : Exposures
        They are read in a small box around each strong peak. With fewer than two, nothing changes.
    noise : Noise, optional
        It gives the weight of each channel, and the correlation of the voxels.
    params : ConsistencyParameters, optional
        The stage's parameters.
    resources : Resources, optional
        The threads and memory to use. They never change the result.

    Returns
    -------
    Extrema
        Those that are left. Its ``sightings`` hold each exposure's flux, of the dropped peaks too.

    Examples
    --------
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> from muse_empbh.simulate import simulate
    >>> simulate((300, 32, 32), dithers=3, cosmic_rays=10).write("stack.fits")
    >>> made = run_stages("stack.fits", load_recipe(exposure="stack-exp*.fits"), until="veto")
    >>> left = check_consistency(made["cube"], made["extrema"], made["exposures"], made["noise"])
    >>> left.summary["unconfirmed_maxima"] > 5
    True
    """
    sides = extrema.maxima, extrema.minima
    scale = scale_of_noise(sides)
    rows = strong_rows(sides, scale, params.floor, _FEWEST)
    if len(exposures.members) < 2 or not any(map(len, rows)):
        return replace(extrema, summary={"examined": 0}, notes=())
    strong, sign = signed(sides, rows)
    found = observe(cube, extrema, strong, sign, exposures, noise, resources)
    seen, scatter = found.seen, found.scatter
    stacked = np.maximum((strong.score - scale.zero) / scale.slope, 1) / scatter
    shown = float(np.median((seen.snr / stacked)[seen.weights[0].any(axis=1)].tolist() or [0]))

    holes = agreement.holes(seen)
    few, by_flux = agreement.excess(seen.without(holes), params.flux_tolerance)
    uneven = by_flux < params.chance
    left_out = holes | (few & uneven[:, None])
    rest = seen.without(left_out)
    by_motion = agreement.motion(rest, params.flux_tolerance, params.position_tolerance)
    snr = rest.snr / np.maximum(extrema.calibration.at(strong) / scatter if extrema.calibration else 1, 1)
    snr /= np.clip(shown, _MOST_LOST, 1)
    unconfirmed = uneven & ((snr < _LEFT) | agreement.lies_elsewhere(rest))
    # A half of the exposures, or their difference, has fewer than the stack.
    uncovered = found.covering.clip(1) < min(params.fewest, len(exposures.members))
    unconfirmed |= uncovered
    moving = ~unconfirmed & (by_motion < _MOTION_SHARE * params.chance)
    score = np.where(uneven, np.minimum(strong.score, scale.zero + scale.slope * snr), strong.score)
    fate = np.select(
        [unconfirmed, moving, score < strong.score], ["unconfirmed", "moving", "lowered"], "kept"
    )

    summary: Summary = {
        "examined": len(strong),
        "scatter_over_errors": round(float(np.median(scatter)), 2),
        "snr_over_stack": round(shown, 2),
    }
    for name, side in (("maxima", sign > 0), ("minima", sign < 0)):
        summary |= {f"{f}_{name}": int((fate[side] == f).sum()) for f in ("unconfirmed", "moving", "lowered")}
    table = _table(cube, strong, sign, seen, left_out)
    table["FATE"] = Column(fate, description="kept, lowered, or dropped as unconfirmed or moving")
    table["N_EXP"], table["N_EXP_OUT"] = found.covering, table["LEFT_OUT"].value.sum(1, np.int16)
    table["EXP_CHI2"] = agreement.reduced_chi2(seen, params.flux_tolerance)
    least = np.minimum(2 * np.minimum(by_flux, by_motion), 1)
    table["EXP_PVALUE"] = np.where(np.isfinite(table["EXP_CHI2"]), least, np.nan)
    names = tuple(exposure.cube.name for exposure in exposures.members)
    notes = _warnings(names, found.scales, found.offsets, shown)
    if uncovered.mean() > 0.5:
        notes += (
            f"consistency.fewest = {params.fewest} dropped {uncovered.mean():.0%} of the strong peaks, since "
            f"most lie where only {np.median(found.covering):.0f} exposures overlap. Lower it to keep them.",
        )
    maxima, minima = rescored(sides, rows, score, ~(unconfirmed | moving))
    return replace(
        extrema,
        maxima=maxima,
        minima=minima,
        sightings=Sightings(names, table),
        summary=summary,
        notes=notes,
    )


def _table(
    cube: Cube, peaks: Peaks, sign: NDArray[np.int8], seen: Measurements, left_out: NDArray[np.bool_]
) -> Table:
    known = seen.weights[0] > 0
    flux = np.where(known, [seen.values[0] * sign[:, None], np.sqrt(reciprocal(seen.weights[0]))], np.nan)
    flux, unit = flux.astype(np.float32), line_flux_unit(cube)
    return Table(
        [
            Column(sign.astype(np.int16), "SIGN", description="1 for a maximum, -1 for a minimum"),
            *(Column(getattr(peaks, axis), f"{axis.upper()}_PIX", unit="pix") for axis in "xyz"),
            Column(peaks.template, "TEMPLATE", description="Row of TEMPLATES, from 0"),
            Column(peaks.score, "SCORE", description="In the stack, before this stage"),
            Column(flux[0], "FLUX", unit=unit, description="In each exposure, as a point source"),
            Column(flux[1], "FLUX_ERR", unit=unit, description="Its error; NaN without data"),
            Column(left_out & known, "LEFT_OUT", description="Whether that exposure disagrees"),
        ]
    )


def _warnings(names: tuple[str, ...], scales: Array, offsets: Array, shown: float) -> tuple[str, ...]:
    notes = []
    if shown < _LEAST_SHOWN:
        notes.append(
            f"Together, the exposures give the cube's peaks only {max(shown, 0):.0%} of their S/N, so some "
            "seem to be missing. An artefact in a missing one cannot be dropped. Give all those of this "
            "stack with --exposure."
        )
    for name, scale, offset in zip(names, scales, np.linalg.norm(offsets, axis=0), strict=True):
        faults = []
        if max(scale, 1 / scale) > _WARNING_SCALE:
            faults.append(f"{scale:.2f} times as bright as in the others")
        if offset > _WARNING_OFFSET:
            faults.append(f"{offset:.1f} FWHM away from their usual places")
        if faults:
            notes.append(
                f"In the exposure {name}, the bright lines are {' and '.join(faults)}. That was allowed for "
                "in comparing the exposures, but it makes the stack less deep. Correct that exposure, and "
                "stack again."
            )
    return tuple(notes)

"""Search each half of the exposures, and measure its detections in the other."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table, vstack
from numpy.typing import NDArray

from muse_empbh.confirm.result import Confirmation
from muse_empbh.cube import Cube, sky_position
from muse_empbh.cube.combine import stored_like, weighted_mean
from muse_empbh.cube.exposures import Exposure, sample_planes
from muse_empbh.errors import InputError
from muse_empbh.output import PathLike
from muse_empbh.pipeline._signs import vet_plugins
from muse_empbh.pipeline.limits import fit_in_memory
from muse_empbh.pipeline.recipes import Recipe, load_recipe
from muse_empbh.pipeline.runner import Progress, load_source, run_stages
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.profiles import WHITE_NOISE
from muse_empbh.stages.products import UNRESOLVED, Calibration, Exposures, Peaks, Template
from muse_empbh.stages.vet.veto.probes import Places, Probes, gather

_TROUGHS = 400
"""The deepest minima of each half's empty sky, which show what false detections give in the other."""
_UNVETTED = 0.2
"""The share of a half's lines in one exposure alone from which the run warns."""
_SHALLOWEST = 2.0
"""The other half's noise over this one's, beyond which a real line could not be told from none."""


@dataclass(frozen=True, eq=False)
class _Half:
    """What is kept of one half's search."""

    cube: Cube
    correlation: NDArray[np.float64]
    calibration: Calibration | None
    templates: tuple[Template, ...]
    peaks: Peaks
    """The detections, and then the troughs."""
    detections: int
    notes: tuple[str, ...]

    def measure(
        self, other: "_Half", resources: Resources
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The S/N here of ``other``'s peaks, signed as each, and the precision of that flux."""
        peaks = other.peaks
        sign = np.where(np.arange(len(peaks)) < other.detections, 1, -1).astype(np.int8)
        probes = Probes(Places.of(peaks, sign, self.cube, self.templates, self.correlation))
        gather(self.cube, [probes], resources)
        precision = np.sqrt((probes.weight * probes.places.line**2).sum(axis=1, dtype=float))
        return probes.snr() / (self.calibration.at(peaks) if self.calibration else 1), precision


def confirm(
    cube: Any, recipe: PathLike | Recipe, resources: Resources = Resources(), progress: Progress | None = None
) -> Confirmation:
    """Measure the purity without a mock: detect in each half of the exposures, and look in the other.

    A real line is in both halves, and a noise peak in one. What is measured is the purity of the halves'
    detections, which are fewer and brighter than those of the whole stack, at the same stated level.

    Parameters
    ----------
    cube : path, mpdaf.obj.Cube or muse_empbh.cube.Cube
        The stack. It gives the grid, the FSF and the valid voxels.
    recipe : str, path or Recipe
        That of the real run, with its exposures: ``load_recipe(exposure=files)``.
    resources : Resources, optional
        The threads and memory to use. They never change the result.
    progress : callable, optional
        Called with the name of each step as it starts.

    Returns
    -------
    Confirmation

    Examples
    --------
    >>> from muse_empbh.pipeline import load_recipe
    >>> from muse_empbh.simulate import simulate
    >>> simulate((300, 32, 32), dithers=4, emitters=20, min_snr=9, max_snr=20).write("stack.fits")
    >>> found = confirm("stack.fits", load_recipe(exposure="stack-exp*.fits"))
    >>> found.purity > found.stated - 2 * found.error
    True
    """
    recipe, progress = load_recipe(recipe), progress or (lambda _: None)
    if "exposures" not in recipe.names:
        raise InputError("Confirming takes the cube's single exposures. Pass --exposure FILE for each.")
    if not recipe.filters:
        raise InputError("Exposures hold fluxes, not scores. Give the flux cube, and a recipe that filters.")
    progress("opening the exposures")
    source = cube if isinstance(cube, Cube) else load_source(cube, recipe)
    resources = fit_in_memory(source, resources)
    doubts = vet_plugins(source, recipe, resources).values()
    exposures = run_stages(source, recipe, resources, until="exposures")["exposures"]
    if exposures.strangers:
        raise InputError(
            f"{source.name} was not stacked from {', '.join(exposures.strangers)}: they share no noise. The "
            "purity of other data says nothing of this cube's, so give only its own exposures."
        )
    groups, halves = dict(zip("AB", _halves(exposures), strict=True)), {}
    for name, group in groups.items():
        progress(f"searching half {name}")
        halves[name] = _search(source, group, f"half {name} of the exposures", recipe, resources)

    progress("measuring each half in the other")
    # The cosmic rays of a lone exposure cannot be dropped, so its purity is not that of the real run.
    directions = [("A", "B")] if len(exposures.members) == 3 else [("A", "B"), ("B", "A")]
    tables = [_cross(name, halves[name], halves[other], resources) for name, other in directions]
    notes = [*source.notes, *doubts, *exposures.notes]
    notes += [f"Half {name}: {note}" for name, _ in directions for note in halves[name].notes]
    names = {name: [each.cube.name for each in group.members] for name, group in groups.items()}
    test = recipe["select"].params
    return Confirmation(
        vstack(tables), test.alpha, test.per, source.name, names, recipe.to_toml(), tuple(notes)
    )


def _halves(exposures: Exposures) -> tuple[Exposures, Exposures]:
    """Of three exposures the best is the second half, which must show the faintest lines of the other two."""
    if len(exposures.members) != 3:
        return exposures.halves()

    def depth(exposure: Exposure) -> float:
        return float(sample_planes(exposure.cube)[1].mean() / np.median(exposure.cube.fsf.fwhm) ** 2)

    best = max(exposures.members, key=depth)
    return Exposures(tuple(each for each in exposures.members if each is not best)), Exposures((best,))


def _search(source: Cube, group: Exposures, name: str, recipe: Recipe, resources: Resources) -> _Half:
    cube = stored_like(source, weighted_mean([each.cube for each in group.members]), name, resources)
    made = run_stages(cube, recipe, resources, until="select", given={"exposures": group})
    extrema, selection, noise = made["extrema"], made["selection"], made.get("noise")
    own = extrema.minima[: int(extrema.summary.get("own_scores", len(extrema.minima)))]
    troughs = own[np.argsort(-own.score, kind="stable")[:_TROUGHS]]
    notes = [*getattr(made.get("symmetry"), "notes", ()), *selection.notes]
    kept = made["lines"]
    alone = np.sum(kept["N_EXP"] == 1) if extrema.sightings else len(kept) * (len(group.members) == 1)
    if alone > _UNVETTED * len(kept):
        notes.append(
            f"{alone} of its {len(kept)} lines lie where it has only one exposure, whose cosmic rays "
            "nothing can drop. Those lower the measured purity, and not that of a run with all the exposures."
        )
    return _Half(
        made["cube"],
        noise.correlation if noise else WHITE_NOISE,
        extrema.calibration,
        extrema.templates or (UNRESOLVED,),
        Peaks.concatenate([selection.peaks[: selection.count], troughs]),
        selection.count,
        tuple(notes),
    )


def _cross(name: str, half: _Half, other: _Half, resources: Resources) -> Table:
    peaks, cube = half.peaks, half.cube
    (_, own), (snr, precision) = half.measure(half, resources), other.measure(half, resources)
    ra, dec = sky_position(cube.wcs, peaks.x, peaks.y)
    columns = {
        "HALF": (np.full(len(peaks), name), None, "The half in which it was found"),
        "DETECTED": (np.arange(len(peaks)) < half.detections, None, "A detection, and not a trough"),
        "RA": (ra, "deg", "Right ascension"),
        "DEC": (dec, "deg", "Declination"),
        "LBDA_OBS": (cube.wavelength[peaks.z], "Angstrom", "Wavelength"),
        **{f"{axis.upper()}_PIX": (getattr(peaks, axis), "pix", "From 0") for axis in "xyz"},
        "SCORE": (peaks.score, None, "In that half"),
        "SNR_OTHER": (
            np.where(_SHALLOWEST * precision >= own, snr, np.nan),
            None,
            "S/N in the other half, negated for a trough; NaN where that is too shallow",
        ),
    }
    values, units, descriptions = zip(*columns.values(), strict=True)
    return Table(list(values), names=list(columns), units=units, descriptions=descriptions)

"""The check that other people's stages treat both signs alike, on which the FDR rests.

A cube and its negative go through the stages side by side. After each stage, what was made of the one must
mirror what was made of the other.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from muse_empbh.cube import Cube, from_arrays
from muse_empbh.cube.blocks import channel_ranges
from muse_empbh.cube.model import Floats
from muse_empbh.errors import InputError
from muse_empbh.pipeline._steps import Step, scoring_steps
from muse_empbh.pipeline._trial_cube import trial_cube
from muse_empbh.pipeline.recipes import Recipe, load_recipe
from muse_empbh.pipeline.registry import register_stage, short_name
from muse_empbh.pipeline.runner import Products, load_source, run_unless_given
from muse_empbh.resources import Resources
from muse_empbh.stages.products import Background, Exposures, Extrema, Peaks, Scores

_ROUNDING = 1e-4
"""Two numbers agree within this share of their size, or of the noise. A sum may be taken in another order."""


def check_signs(
    stage: Callable[..., Any] | str,
    params: Mapping[str, Any] | None = None,
    *,
    replaces: str | None = None,
    recipe: Any = "default",
    cube: Any = None,
) -> None:
    """Check that a stage treats both signs alike, as `detect` does before a run.

    Parameters
    ----------
    stage : callable or str
        A stage that corrects, searches or vets: the function, or ``"module:function"``.
    params : mapping, optional
        Its parameters.
    replaces : str, optional
        The stage that it stands in for. By default it is added where its phase belongs.
    recipe : str, path, dict or Recipe, optional
        The stages that run before it.
    cube : path, mpdaf.obj.Cube or muse_empbh.cube.Cube, optional
        The cube to try it on. By default a small mock with MUSE's wavelengths.

    Raises
    ------
    InputError
        If negating the cube does not mirror what the stage makes. The message says what differs.

    Examples
    --------
    >>> def brighter(extrema: Extrema) -> Extrema:
    ...     return replace(extrema, maxima=replace(extrema.maxima, score=extrema.maxima.score + 1))
    >>> check_signs(brighter)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    muse_empbh.errors.InputError: The stage 'brighter', ... does not treat both signs alike. ...
    """
    path = register_stage(stage)
    name = replaces or short_name(path)
    settings = {f"{name}.{key}": value for key, value in (params or {}).items()}
    resolved = (
        load_recipe(recipe, settings | {f"{name}.use": path})
        if replaces
        else load_recipe(recipe, settings, stage=path)
    )
    if resolved[name] not in scoring_steps(resolved.steps):
        raise InputError(f"The stage {name!r} does not correct, search or vet, so it has no signs to check.")
    if cube is None:
        source = trial_cube(from_arrays(np.broadcast_to(np.float32(1), (3681, 32, 32)), 1.0))
    else:
        source = cube if isinstance(cube, Cube) else load_source(cube, resolved)
    if fault := _trial(source, resolved, [resolved[name]], Resources(), small=cube is None).get(name):
        raise InputError(_complaint(resolved[name], fault))


def vet_plugins(source: Cube, recipe: Recipe, resources: Resources) -> dict[str, str]:
    """Try a recipe's plug-ins. Return a warning for each that the run may go on with, and refuse the rest.

    One that fails on the small cube, or finds nothing to do there, is tried on the cube itself.
    """
    untried = [step for step in scoring_steps(recipe.steps) if step.stage.foreign]
    faults: dict[str, str] = {}
    notes: dict[str, str] = {}
    for small in (True, False):
        if untried:
            try:
                faults |= _trial(trial_cube(source) if small else source, recipe, untried, resources, small)
            except Exception as error:  # a plug-in may raise anything, and the run itself will show it
                if not small:
                    notes = {step.name: _untried(step, error) for step in untried}
        untried = [step for step in untried if step.name not in faults]
        for name in filter(faults.get, faults):
            if not recipe.allow_asymmetric:
                raise InputError(
                    f"{_complaint(recipe[name], faults[name])} Mend it, or pass --allow-asymmetric to go on "
                    "without that guarantee."
                )
    return notes | {name: _complaint(recipe[name], fault) for name, fault in faults.items() if fault}


def _complaint(step: Step, fault: str) -> str:
    return (
        f"The stage {step.name!r}, which is {step.stage.label}, does not treat both signs alike. When the "
        f"cube is negated, {fault}. The stated false discovery rate does not hold with it."
    )


def _untried(step: Step, error: Exception) -> str:
    return (
        f"The stage {step.name!r} could not be tried on the negative of the cube ({error}). The stated false "
        "discovery rate holds only if it treats both signs alike."
    )


def _trial(
    cube: Cube, recipe: Recipe, tried: list[Step], resources: Resources, small: bool
) -> dict[str, str]:
    """What differs after each of the ``tried`` steps, or an empty text.

    A step that had nothing to do on a ``small`` cube is left out.
    """
    steps = scoring_steps(recipe.steps)
    plus: Products = {"source": cube, "cube": cube, "recipe": recipe}
    minus = plus | dict.fromkeys(("source", "cube"), _negated(cube))
    faults = {}
    with warnings.catch_warnings(action="ignore"):
        for step in steps[: steps.index(tried[-1]) + 1]:
            if small and getattr(step.params, "segmap", None):  # it is on the grid of the real cube
                step = replace(step, params=step.params.model_copy(update={"segmap": None}))
            before = dict(minus)
            for products in (plus, minus):
                run_unless_given(step, products, resources, {"exposures": Exposures()})
            made = [name for name in step.stage.makes if name in _DIFFERENCES]
            if step.name in (each.name for each in tried):
                fault = "" if _only_adds_nulls(made, before, minus) else _difference(made, plus, minus)
                unchanged = before.keys() >= {*made} and not _difference(made, plus, before)
                emptied = "extrema" in made and not len(plus["extrema"].maxima)
                if fault or not (small and (unchanged or emptied)):
                    faults[step.name] = fault
            # The next stage is not to blame for this one's fault, or for its rounding.
            minus |= {name: _MIRRORS[name](plus[name]) for name in made if name in _MIRRORS}
    return faults


def _only_adds_nulls(made: list[str], before: Products, after: Products) -> bool:
    """Such a stage belongs to the null phase, though one that declares no phase is taken to vet."""
    if "extrema" not in made or "extrema" not in before:
        return False
    old, new = before["extrema"], after["extrema"]
    return (
        new.maxima is old.maxima and new.null_volume > old.null_volume and len(new.minima) > len(old.minima)
    )


def _difference(names: list[str], plus: Products, minus: Products) -> str:
    return next(filter(None, (_DIFFERENCES[name](plus[name], minus[name]) for name in names)), "")


def _negated(cube: Cube) -> Cube:
    def negate(start: int, flux: Floats, weight: Floats) -> None:
        np.negative(flux, out=flux)

    return cube.then(negate)


def _swapped(extrema: Extrema) -> Extrema:
    members = extrema.members
    if members and members.of_minima:
        members = replace(members.of_minima, of_minima=members)
    return replace(extrema, maxima=extrema.minima, minima=extrema.maxima, members=members)


def _unequal(one: np.ndarray, other: np.ndarray, noise: float = 0.0) -> int:
    return int(np.count_nonzero(~np.isclose(one, other, _ROUNDING, _ROUNDING * noise, equal_nan=True)))


def _spread(scores: np.ndarray) -> float:
    """The size of usual scores, whose scale is the plug-in's own."""
    finite = scores[np.isfinite(scores)]
    return float(np.median(np.abs(finite))) if len(finite) else 0.0


def _of_cubes(plus: Cube, minus: Cube) -> str:
    for block in channel_ranges(plus, Resources(threads=1)):
        (flux, weight), (other, other_weight) = (cube.read(block.start, block.stop) for cube in (plus, minus))
        if _unequal(weight, other_weight):
            return "it gives other weights"
        if _unequal(flux * np.sqrt(weight), -other * np.sqrt(weight), 1.0):
            return "the corrected flux is not negated too"
    return ""


def _of_backgrounds(plus: Background, minus: Background) -> str:
    differing = np.count_nonzero(
        (plus.mask != minus.mask) | (plus.segmentation > 0) ^ (minus.segmentation > 0)
    )
    return f"it finds another background, at {differing:,} spaxels" if differing else ""


def _of_scores(plus: Scores, minus: Scores) -> str:
    for one, other in zip(plus.blocks(), minus.blocks(), strict=True):
        noise = _spread(one.high)
        if _unequal(one.high, other.low, noise) or _unequal(one.low, other.high, noise):
            return "its high and low scores are not swapped"
    return ""


def _of_extrema(plus: Extrema, minus: Extrema) -> str:
    for one, other in ((plus.maxima, minus.minima), (plus.minima, minus.maxima)):
        if fault := _of_peaks(*(peaks[np.lexsort((peaks.x, peaks.y, peaks.z))] for peaks in (one, other))):
            return f"the maxima and the minima are not swapped, since {fault}"
    return (
        ""
        if (plus.test_volume, plus.null_volume) == (minus.test_volume, minus.null_volume)
        else ("it gives other volumes")
    )


def _of_peaks(one: Peaks, other: Peaks) -> str:
    """Both are in the order of their voxels."""
    if len(one) != len(other):
        return f"{len(one):,} of one sign become {len(other):,} of the other"
    if not np.array_equal((one.z, one.y, one.x), (other.z, other.y, other.x)):
        return "they lie at other voxels"
    if one.columns().keys() != other.columns().keys():
        return "only one sign has a source_score"
    for name, values in one.columns().items():
        if name.endswith("score") and (count := _unequal(values, getattr(other, name), _spread(values))):
            return f"{count:,} of them get another {name}"
    return ""


_DIFFERENCES: dict[str, Callable[[Any, Any], str]] = {
    "cube": _of_cubes,
    "background": _of_backgrounds,
    "scores": _of_scores,
    "extrema": _of_extrema,
}
_MIRRORS: dict[str, Callable[[Any], Any]] = {
    "cube": _negated,
    "background": lambda background: background,
    "extrema": _swapped,
}

"""The steps of a recipe: the phase of each, and the orders that keep the FDR true."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from muse_empbh.errors import InputError
from muse_empbh.pipeline.registry import BUILT_IN, Stage, find_stage, possible_phases
from muse_empbh.stages.phases import Phase

RESERVED = ("load", "stages", "format", "allow_asymmetric", "plugin_versions")
"""The keys of a recipe that are not stages."""


@dataclass(frozen=True)
class Step:
    """One stage of a recipe, with its parameters."""

    name: str
    stage: Stage
    params: Any
    use: str | None = None
    """The plug-in that stands in for the stage of this name."""


def phases_of(steps: Sequence[Step]) -> list[Phase]:
    """The phase that each step's stage declares, or else the one that it must have."""
    phases: list[Phase] = []
    for step in steps:
        phases.append(step.stage.phase or _inferred(step, after_null=Phase.NULL in phases))
    return phases


def _inferred(step: Step, after_null: bool) -> Phase:
    possible = possible_phases(step.stage.makes[0])
    replaced = find_stage(step.name).phase if step.name in BUILT_IN else None
    if replaced in possible:
        return replaced
    if Phase.NULL in possible and after_null and "recipe" in step.stage.arguments:
        return Phase.NULL
    return possible[0]


def place_for(step: Step, steps: Sequence[Step]) -> int:
    """Where an added step goes: last in its phase, but a vetting one before the peaks are grouped."""
    phase, names = phases_of([*steps, step])[-1], [each.name for each in steps]
    if phase in (Phase.SEARCH, Phase.TEST):
        ours = {"scores": "filter", "selection": "select"}.get(step.stage.makes[0], "extrema")
        raise InputError(
            f"the stage {step.name!r} does the job of {ours!r}, so it cannot be added beside it. "
            f"Replace that with --set {ours}.use={step.use or step.name}."
        )
    later = [index for index, other in enumerate(phases_of(steps)) if other > phase]
    if phase is Phase.VET and "evidence" in names:
        later.append(names.index("evidence"))
    return min(later, default=len(steps))


def scoring_steps(steps: Sequence[Step]) -> tuple[Step, ...]:
    """The steps that make the scores under test, wherever they are listed.

    Null cubes and injected lines must go through every one of them.
    """
    phases = phases_of(steps)
    before_test = phases[: phases.index(Phase.TEST)] if Phase.TEST in phases else phases
    return tuple(step for step, phase in zip(steps, before_test, strict=False) if phase < Phase.NULL)


def replaying_steps(steps: Sequence[Step]) -> list[Step]:
    """The steps that take other cubes through the `scoring_steps`, which is why they read the recipe."""
    pairs = zip(steps, phases_of(steps), strict=True)
    return [step for step, phase in pairs if phase is Phase.NULL and "recipe" in step.stage.arguments]


def in_running_order(steps: Sequence[Step]) -> tuple[Step, ...]:
    """``steps``, checked, with no scoring step after one that adds the peaks of other cubes.

    It would judge those peaks by the voxels of the cube under test, so the adding waits until it has run.
    """
    _check_order(steps)
    end = steps.index(scoring_steps(steps)[-1]) + 1
    waiting = [step for step in replaying_steps(steps) if step in steps[:end]]
    return (*(step for step in steps[:end] if step not in waiting), *waiting, *steps[end:])


def _check_order(steps: Sequence[Step]) -> None:
    made = {"cube", "source", "recipe", "params", "resources"}
    for index, step in enumerate(steps):
        if step.name in (*RESERVED, *(earlier.name for earlier in steps[:index])):
            raise InputError(f"`stages` must not list {step.name!r} there. Remove it: each stage runs once.")
        for product in step.stage.required:
            if product not in made:
                raise InputError(
                    f"stage {step.name!r} reads {product!r}, which no earlier stage makes. Check `stages`."
                )
        if "selection" in made and {"extrema", "selection"} & {*step.stage.makes}:
            raise InputError(
                f"stage {step.name!r} would change the list after the test, which voids the FDR. "
                "Put it before 'select'."
            )
        made.update(step.stage.makes)
    for product, name in (("selection", "select"), ("grouping", "sources")):
        if product not in made or name not in [step.name for step in steps]:
            raise InputError(f"every recipe needs the stage {name!r}. Add it to `stages`.")
    if not scoring_steps(steps):
        raise InputError("no stage searches the cube before the test. Add 'extrema' to `stages`.")

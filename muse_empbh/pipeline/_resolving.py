"""From the tables of a recipe, and the options that change them, to checked steps."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, TypeVar

from muse_empbh.cube import LoadParameters
from muse_empbh.errors import InputError
from muse_empbh.parameters import Parameters
from muse_empbh.pipeline._steps import Step, in_running_order, place_for
from muse_empbh.pipeline.provenance import Record
from muse_empbh.pipeline.registry import (
    BUILT_IN,
    Stage,
    find_stage,
    is_foreign,
    is_own_function,
    nearest,
    register_stage,
    short_name,
)
from muse_empbh.pipeline.settings import anchored, checked, file_keys
from muse_empbh.stages.phases import Phase

P = TypeVar("P", bound=Parameters)
Tables = dict[str, Any]

_MOST_STAGES = 100
_PLACES = {
    "consistency": ("evidence", "counterparts", "null"),
    "counterparts": ("null",),
    "null_cubes": ("select",),
    "differences": ("null_cubes", "blackbox", "select"),
}
"""The stages that an option may add, and those that each must precede."""


class Request(NamedTuple):
    """A recipe as it was read, and what the options ask of it."""

    document: Tables
    overrides: dict[str, Tables]
    folder: Path = Path()
    """That from which the document's paths start."""
    added: Sequence[str] = ()
    """Further stages, each by its name or as ``module:function``."""
    ran: Mapping[str, Record] = {}
    """For a finished run, the record of each stage. A plug-in that is gone is then known by its record."""


def register_functions(tables: Tables) -> None:
    """Register the functions that the user names in ``stages`` or as a ``use``, and leave their paths."""
    if isinstance(listed := tables.get("stages"), list | tuple):
        tables["stages"] = [register_stage(each) if is_own_function(each) else each for each in listed]
    for table in tables.values():
        if isinstance(table, dict) and is_own_function(table.get("use")):
            table["use"] = register_stage(table["use"])


def resolve(request: Request) -> tuple[LoadParameters, tuple[Step, ...]]:
    """How to load the cube, and the steps in the order in which they run."""
    document, overrides, folder = request[:3]
    listed = document.pop("stages")
    if not isinstance(listed, list) or not all(isinstance(name, str) for name in listed):
        raise InputError(
            f'stages is {listed!r:.80}. Give a list of names, as in stages = ["extrema", "select"].'
        )
    if len(listed) > _MOST_STAGES:
        raise InputError(f"the recipe lists {len(listed):,} stages, and the limit is {_MOST_STAGES}.")
    names = [_named(each, document) for each in listed]
    _add_implied(names, document, overrides)
    added = _new_stages(request.added, names, document)
    for name, table in (*document.items(), *overrides.items()):
        if name not in ("load", *names, *added) or not isinstance(table, dict):
            raise InputError(_misplaced(name, table, names))

    def step(name: str) -> Step:
        return step_from(name, document.get(name, {}), overrides.get(name, {}), folder, request.ran.get(name))

    steps = [step(name) for name in names]
    for new in map(step, added):
        steps.insert(place_for(new, steps), new)
    ordered = in_running_order(steps)
    own, given = document.get("load", {}), overrides.get("load", {})
    return _parameters(LoadParameters, "load", own, given, folder), ordered


def step_from(name: str, own: Tables, given: Tables, folder: Path, ran: Record | None = None) -> Step:
    """The step ``name``, from its table in a recipe and the values that are ``given`` over those."""
    own, given = dict(own), dict(given)
    listed = own.pop("use", None)
    use = given.pop("use", listed)
    if use != listed:
        own = {}  # these were the parameters of the function that is replaced
    try:
        stage = find_stage(str(use or name))
        return Step(name, stage, _parameters(stage.parameters, name, own, given, folder), use)
    except InputError as error:
        if ran is None or not is_foreign(ran.function):
            raise
        return Step(name, _absent(ran, str(error)), Parameters(), use)


def _absent(ran: Record, reason: str) -> Stage:
    """It stands for a plug-in that cannot be loaded, and says so only if it has to run."""

    def refuse(**_: Any) -> NoReturn:
        raise InputError(reason)

    searches = "extrema" in ran.makes and "extrema" not in ran.reads
    phase = Phase.SEARCH if searches else None
    return Stage(refuse, ran.function, tuple(ran.reads), (), tuple(ran.makes), Parameters, phase, reason)


def _named(listed: str, document: Tables) -> str:
    """The name of a listed stage. ``module:function`` goes by the function's, and gets a ``use``."""
    if not is_own_function(listed):
        return listed
    name = short_name(listed)
    table = document.setdefault(name, {})
    if name in BUILT_IN or not isinstance(table, dict) or table.setdefault("use", listed) != listed:
        raise InputError(
            f"{listed} has the name of another stage. Rename the function, or replace that stage with "
            f"--set {name}.use={listed}."
        )
    return name


def _new_stages(asked: Sequence[str], names: list[str], document: Tables) -> list[str]:
    """The names of those that the recipe does not run already."""
    tables = (document.get(name) for name in names)
    used = [*names, *(table.get("use") for table in tables if isinstance(table, dict))]
    return [_named(each, document) for each in dict.fromkeys(asked) if each not in used]


def _add_implied(names: list[str], document: dict[str, Any], overrides: dict[str, dict[str, Any]]) -> None:
    """Add the stages that an option asks for, where they belong."""
    select = document.get("select")
    per = ((select if isinstance(select, dict) else {}) | overrides.get("select", {})).get("per")
    if str(per).lower() == "source" and "evidence" not in names and "veto" in names:
        names.insert(names.index("veto") + 1, "evidence")
    asked = {*document, *overrides}
    if "differences" in asked:
        asked.add("exposures")
    if "exposures" in asked and "exposures" not in names:
        names.insert(0, "exposures")
        asked.add("consistency")
    for name, later in _PLACES.items():
        places = [names.index(other) for other in later if other in names]
        if name in asked and name not in names and places:
            names.insert(min(places), name)


def _parameters(model: type[P], name: str, own: dict[str, Any], given: dict[str, Any], folder: Path) -> P:
    values = own | given
    for key in values.keys() & file_keys(model, name):
        values[key] = anchored(values[key], Path() if key in given else folder)
    return checked(model, name, values)


def _misplaced(name: str, value: Any, names: list[str]) -> str:
    if isinstance(value, dict):
        if name in BUILT_IN:
            return f"the recipe does not run the stage {name!r}. Drop its settings, or add it to `stages`."
        return f"the recipe has no stage {name!r}. {nearest(name, ['load', *names])}"
    if name in ("load", *names):
        return f"{name} is a stage, not a value. Put its parameters under [{name}]."
    ours = {stage: find_stage(stage).parameters for stage in names if stage in BUILT_IN}
    models = {"load": LoadParameters} | ours
    for stage, model in models.items():
        if name.lower() in model.model_fields:
            return f"{name} belongs to a stage. Put it under [{stage}]."
    return f"a recipe has no key {name!r}. {nearest(name, ['stages', 'format'])}"

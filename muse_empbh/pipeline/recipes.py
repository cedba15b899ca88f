"""A recipe: the stages of a run in order, with every parameter resolved."""

import copy
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypeVar

import tomli_w

from muse_empbh._data import shipped_folder
from muse_empbh._legacy.recipes import upgrade_recipe
from muse_empbh._options import OPTIONS, RECIPE_OPTIONS, Run, with_options
from muse_empbh._version import __version__
from muse_empbh.catalogue.columns import FORMAT_VERSION
from muse_empbh.cube import LoadParameters
from muse_empbh.errors import InputError
from muse_empbh.output import PathLike
from muse_empbh.parameters import Parameters
from muse_empbh.pipeline._steps import Step, in_running_order
from muse_empbh.pipeline.registry import BUILT_IN, find_stage, nearest
from muse_empbh.pipeline.settings import (
    Overrides,
    anchored,
    check_velocity,
    checked,
    file_keys,
    parse_overrides,
    parse_toml,
    read_text,
)
from muse_empbh.stages.phases import Phase

__all__ = ["Recipe", "Step", "load_recipe", "make_step", "recipe_text", "shipped_recipes"]

P = TypeVar("P", bound=Parameters)
_PLACES = {
    "consistency": ("evidence", "counterparts", "null"),
    "counterparts": ("null",),
    "null_cubes": ("select",),
    "differences": ("null_cubes", "blackbox", "select"),
}
"""The stages that an option may add, and those that each must precede."""


@dataclass(frozen=True)
class Recipe:
    """How to load a cube, and the steps to run on it. Make one with `load_recipe`."""

    load: LoadParameters
    steps: tuple[Step, ...]
    notes: tuple[str, ...] = field(default=(), compare=False)
    """They name the retired stages and parameters that were asked for, and no longer act."""

    @classmethod
    def from_toml(cls, text: str) -> Self:
        """The recipe that `to_toml` wrote."""
        return cls(*_resolve(parse_toml(text, "the recipe"), {}, Path()))

    @property
    def names(self) -> list[str]:
        """The names of the steps, in order."""
        return [step.name for step in self.steps]

    @property
    def filters(self) -> bool:
        """Whether it takes the cube for fluxes and scores them. If not, the cube must hold scores."""
        return any(
            "scores" in step.stage.makes
            or (step.stage.phase is Phase.SEARCH and "noise" in step.stage.arguments)
            for step in self.steps
        )

    @property
    def files(self) -> dict[Path, str]:
        """Each file that a parameter names, with the name of that parameter."""
        stages = {"load": self.load} | {step.name: step.params for step in self.steps}
        files = {}
        for name, params in stages.items():
            for key in file_keys(type(params), name):
                value = getattr(params, key) or ()
                for path in value if isinstance(value, tuple | list) else [value]:
                    files[Path(path)] = f"{name}.{key}"
        return files

    def __getitem__(self, name: str) -> Step:
        if name not in self.names:
            raise InputError(f"the recipe has no stage {name!r}. {nearest(name, self.names)}")
        return self.steps[self.names.index(name)]

    def to_toml(self) -> str:
        """Every parameter, defaults included, so that the run can be repeated."""
        tables = {
            step.name: ({"use": step.use} if step.use else {}) | toml_values(step.params)
            for step in self.steps
        }
        return recipe_text({"stages": self.names, "load": toml_values(self.load), **tables})


def recipe_text(document: dict[str, Any]) -> str:
    """A recipe's tables as the text of ``recipe.toml``."""
    return (
        f"# Written by muse-empbh {__version__}. To repeat the run:\n"
        "#   muse-empbh detect CUBE -o DIR --recipe recipe.toml\n\n"
    ) + tomli_w.dumps({"format": FORMAT_VERSION, **document})


def stored_tables(text: str) -> dict[str, Any]:
    """The tables of a result's recipe, upgraded. Its stages are not looked up, so plug-ins may be missing."""
    document = parse_toml(text, "the recipe")
    upgrade_recipe(document)
    return document


def load_for_others(recipe: Recipe, **changes: Any) -> LoadParameters:
    """How to load a null cube or an exposure: as the cube under test, but without that cube's own files."""
    own = ["mask", "field_map"]
    if recipe.load.variance:
        own += ["variance", "variance_extension", "variance_kind"]
    return recipe.load.model_copy(update=dict.fromkeys(own) | changes)


def shipped_recipes() -> dict[str, Path]:
    """The recipes that can be chosen by name."""
    return {path.stem: path for path in sorted(shipped_folder("pipelines").glob("*.toml"))}


@with_options(RECIPE_OPTIONS)
def load_recipe(
    recipe: PathLike | Recipe | Mapping[str, Any] = "default", set: Overrides | None = (), *, run: Run
) -> Recipe:
    """Read a recipe, and apply the options of a run to it.

    Everything that can be checked without the cube is checked here. A relative path is taken from the
    recipe's folder when the recipe gives it, and from the current folder when an option does.

    Parameters
    ----------
    recipe : str, path, dict or Recipe
        ``"default"``, ``"processed"``, ``"blackbox"``, ``"extended"``, a TOML file, or its tables.
    set : mapping or list of str
        Changes to it: ``{"stage.key": value}`` or ``["stage.key=value"]``.
    {run}

    Returns
    -------
    Recipe

    Raises
    ------
    InputError
        For an unknown stage or key, a value out of range, a missing file, or stages in an invalid order.

    Examples
    --------
    >>> recipe = load_recipe("processed", {"select.candidates": 10}, alpha=0.1)
    >>> recipe.names
    ['background', 'extrema', 'null', 'symmetry', 'select', 'sources']
    >>> recipe["select"].params.alpha, recipe["select"].params.candidates
    (0.1, 10)
    """
    document, folder = _read(recipe)
    check_velocity(run["redshift"], run["velocity"])
    overrides = parse_overrides(set or ())
    for name, value in run.items():
        if OPTIONS[name].default == () and value is not None:
            value = _as_list(value) or None
        if value is not None:
            stage, key = OPTIONS[name].sets.split(".")
            if key in overrides.setdefault(stage, {}):
                raise InputError(f"{stage}.{key} is given both by its own option and by --set. Keep one.")
            overrides[stage][key] = value

    resolved = Recipe(*_resolve(document, overrides, folder))
    if isinstance(recipe, Recipe):
        resolved = replace(resolved, notes=recipe.notes + resolved.notes)
    for path, parameter in resolved.files.items():
        if not os.path.isfile(path):
            raise InputError(f"{parameter} names {path}, and there is no such file. Check the path.")
    stages = {step.name: step.params for step in resolved.steps}
    for params in stages.values():
        params._check_inputs(stages)
    return resolved


def make_step(name: str, values: dict[str, Any] | None = None) -> Step:
    """The step ``name``, from its table in a recipe."""
    return _step(name, values or {}, {}, Path())


def _as_list(value: Any) -> list[Any]:
    """The values of a repeatable option. A file's name, a cube or an array of three axes is one value."""
    is_one = (
        isinstance(value, str | os.PathLike)
        or not isinstance(value, Iterable)
        or getattr(value, "ndim", 1) in (0, 3)
    )
    return [value] if is_one else list(value)


def _read(recipe: PathLike | Recipe | Mapping[str, Any]) -> tuple[dict[str, Any], Path]:
    if isinstance(recipe, Mapping):
        return {name: copy.copy(table) for name, table in recipe.items()}, Path()
    if isinstance(recipe, Recipe):
        return parse_toml(recipe.to_toml(), "the recipe"), Path()
    shipped = shipped_recipes()
    path = shipped.get(os.fspath(recipe), Path(recipe).expanduser())
    if not os.path.exists(path):
        raise InputError(f"{recipe} is neither a file nor a named recipe. {nearest(path.stem, shipped)}")
    return parse_toml(read_text(path), str(path)), path.parent


def _resolve(
    document: dict[str, Any], overrides: dict[str, dict[str, Any]], folder: Path
) -> tuple[LoadParameters, tuple[Step, ...], tuple[str, ...]]:
    version = document.pop("format", FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"the recipe has format version {version!r}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade muse-empbh."
        )
    notes = upgrade_recipe(document, overrides)
    if "stages" not in document:
        for name, default in _read("default")[0].items():
            own = document.setdefault(name, default)
            if isinstance(own, dict) and "use" not in own:
                document[name] = default | own
    names = document.pop("stages")
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f'stages is {names!r}. Give a list of names, as in stages = ["extrema", "select"].')
    _add_implied(names, document, overrides)
    for name, table in (*document.items(), *overrides.items()):
        if name not in ("load", *names) or not isinstance(table, dict):
            raise InputError(_misplaced(name, table, names))

    listed = [_step(name, document.get(name, {}), overrides.get(name, {}), folder) for name in names]
    steps = in_running_order(listed)
    load = _parameters(LoadParameters, "load", document.get("load", {}), overrides.get("load", {}), folder)
    return load, steps, notes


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


def _step(name: str, own: dict[str, Any], given: dict[str, Any], folder: Path) -> Step:
    own, given = dict(own), dict(given)
    listed = own.pop("use", None)
    use = given.pop("use", listed)
    if use != listed:
        own = {}  # these were the parameters of the function that is replaced
    stage = find_stage(str(use or name))
    return Step(name, stage, _parameters(stage.parameters, name, own, given, folder), use)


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
    models = {"load": LoadParameters} | {stage: find_stage(stage).parameters for stage in names}
    for stage, model in models.items():
        if name.lower() in model.model_fields:
            return f"{name} belongs to a stage. Put it under [{stage}]."
    return f"a recipe has no key {name!r}. {nearest(name, ['stages', 'format'])}"


def toml_values(params: Parameters) -> dict[str, Any]:
    """TOML has no null: an unset parameter is left out, or is "none" where that is not the default."""
    fields = type(params).model_fields
    return {
        key: "none" if value is None else value
        for key, value in params.model_dump(mode="json").items()
        if value is not None or fields[key].default is not None
    }

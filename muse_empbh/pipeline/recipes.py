"""A recipe: the stages of a run in order, with every parameter resolved."""

import copy
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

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
from muse_empbh.pipeline._resolving import Request, register_functions, resolve, step_from
from muse_empbh.pipeline._steps import Step
from muse_empbh.pipeline._stored import is_catalogue, read_run
from muse_empbh.pipeline.provenance import Record
from muse_empbh.pipeline.registry import REGISTERED, Stage, is_own_function, nearest, register_stage
from muse_empbh.pipeline.settings import (
    Overrides,
    check_velocity,
    file_keys,
    parse_overrides,
    parse_toml,
    read_text,
)
from muse_empbh.stages.phases import Phase

__all__ = ["Recipe", "Step", "load_recipe", "make_step", "recipe_text", "shipped_recipes"]

_WRITTEN = "# Written by muse-empbh"


@dataclass(frozen=True)
class Recipe:
    """How to load a cube, and the steps to run on it. Make one with `load_recipe`."""

    load: LoadParameters
    steps: tuple[Step, ...]
    notes: tuple[str, ...] = field(default=(), compare=False)
    """They name what has changed since it was written: retired stages and parameters, and plug-ins."""
    allow_asymmetric: bool = False
    """Whether a run goes on when a plug-in does not treat both signs alike."""
    repeats: Record | None = field(default=None, compare=False)
    """If it was read from a catalogue, the record of what that run loaded."""

    @classmethod
    def from_toml(cls, text: str) -> "Recipe":
        """The recipe that `to_toml` wrote. It imports no module that the text names."""
        return _recipe(Request(parse_toml(text, "the recipe"), {}))

    @property
    def plugins(self) -> dict[str, str]:
        """For each step that a plug-in makes, its function and version."""
        return {step.name: step.stage.label for step in self.steps if step.stage.foreign}

    @property
    def own_stages(self) -> dict[str, Stage]:
        """The stages that are the user's own functions, by ``module:function``."""
        own = (step for step in self.steps if is_own_function(step.use) and not step.stage.absent)
        return {str(step.use): step.stage for step in own}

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
        if self.plugins:
            tables["plugin_versions"] = self.plugins
        allowed = {"allow_asymmetric": True} if self.allow_asymmetric else {}
        return recipe_text({"stages": self.names, **allowed, "load": toml_values(self.load), **tables})


def recipe_text(document: dict[str, Any]) -> str:
    """A recipe's tables as the text of ``recipe.toml``."""
    return (
        f"{_WRITTEN} {__version__}. To repeat the run:\n"
        "#   muse-empbh detect CUBE -o DIR --recipe recipe.toml\n\n"
    ) + tomli_w.dumps({"format": FORMAT_VERSION, **document})


def stored_tables(text: str) -> dict[str, Any]:
    """The tables of a result's recipe, upgraded. Its stages are not looked up, so plug-ins may be missing."""
    document = parse_toml(text, "the recipe")
    upgrade_recipe(document)
    return document


def stored_recipe(text: str, records: Iterable[Record]) -> Recipe:
    """The recipe of a finished run. A plug-in that is not at hand is an error only once it has to run."""
    return _recipe(Request(parse_toml(text, "the recipe"), {}, ran={each.stage: each for each in records}))


def changed_plugins(steps: Iterable[Step], earlier: Mapping[str, str]) -> list[str]:
    """A note on each plug-in that is not the one which ``earlier`` gives for its step."""
    return [
        f"The plug-in {step.name!r} has changed since the run: it was {earlier[step.name]}, and is now "
        f"{step.stage.label}. What it makes may differ."
        for step in steps
        if step.stage.foreign and earlier.get(step.name, step.stage.label) != step.stage.label
    ]


def load_for_others(recipe: Recipe, **changes: Any) -> LoadParameters:
    """How to load a null cube or an exposure: as the cube under test, but without that cube's own files."""
    own = ["mask", "field_map", "sky_offset", "align"]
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
        ``"default"``, ``"processed"``, ``"blackbox"``, ``"extended"``, a TOML file, its tables, or the
        ``catalogue.fits`` of a run to repeat. In Python, a function may stand for a stage or its ``use``.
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
    read, overrides = _read(recipe), parse_overrides(set or ())
    register_functions(overrides)
    check_velocity(run["redshift"], run["velocity"])
    added = [register_stage(s) if is_own_function(s) else str(s) for s in _as_list(run.pop("stage") or ())]
    if run.pop("allow_asymmetric"):
        read.document["allow_asymmetric"] = True
    for name, value in run.items():
        if OPTIONS[name].default == () and value is not None:
            value = _as_list(value) or None
        if value is not None:
            stage, key = OPTIONS[name].sets.split(".")
            if key in overrides.setdefault(stage, {}):
                raise InputError(f"{stage}.{key} is given both by its own option and by --set. Keep one.")
            overrides[stage][key] = value

    resolved = _recipe(Request(read.document, overrides, read.folder, added))
    resolved = replace(resolved, notes=read.notes + resolved.notes, repeats=read.repeats)
    for path, parameter in resolved.files.items():
        if not os.path.isfile(path):
            raise InputError(f"{parameter} names {path}, and there is no such file. Check the path.")
    stages = {step.name: step.params for step in resolved.steps}
    for params in stages.values():
        params._check_inputs(stages)
    return resolved


def make_step(name: str, values: dict[str, Any] | None = None) -> Step:
    """The step ``name``, from its table in a recipe."""
    return step_from(name, values or {}, {}, Path())


def _as_list(value: Any) -> list[Any]:
    """The values of a repeatable option. A file's name, a cube or an array of three axes is one value."""
    is_one = (
        isinstance(value, str | os.PathLike)
        or not isinstance(value, Iterable)
        or getattr(value, "ndim", 1) in (0, 3)
    )
    return [value] if is_one else list(value)


class _Read(NamedTuple):
    document: dict[str, Any]
    folder: Path = Path()
    notes: tuple[str, ...] = ()
    repeats: Record | None = None


def _read(recipe: PathLike | Recipe | Mapping[str, Any]) -> _Read:
    """The functions that a user's own recipe names are imported. Those of a stored result are not."""
    if isinstance(recipe, Recipe):
        REGISTERED.update(recipe.own_stages)
        return _Read(parse_toml(recipe.to_toml(), "the recipe"), Path(), recipe.notes, recipe.repeats)
    if isinstance(recipe, Mapping):
        register_functions(document := {name: copy.copy(table) for name, table in recipe.items()})
        return _Read(document)
    shipped = shipped_recipes()
    path = shipped.get(os.fspath(recipe), Path(recipe).expanduser())
    if not os.path.exists(path):
        raise InputError(f"{recipe} is neither a file nor a named recipe. {nearest(path.stem, shipped)}")
    if is_catalogue(path):
        document, loading, notes = read_run(path)
        return _Read(document, path.parent, notes, loading)
    document = parse_toml(text := read_text(path), str(path))
    if not text.startswith(_WRITTEN):
        register_functions(document)
    return _Read(document, path.parent)


def _recipe(request: Request) -> Recipe:
    document = request.document
    _check_format(document.pop("format", FORMAT_VERSION))
    allowed, versions = document.pop("allow_asymmetric", False), document.pop("plugin_versions", {})
    if not (isinstance(allowed, bool) and isinstance(versions, dict)):
        raise InputError(
            "allow_asymmetric is true or false, and plugin_versions is a table. Mend the recipe."
        )
    notes = upgrade_recipe(document, request.overrides)
    if "stages" not in document:
        for name, default in _read("default").document.items():
            own = document.setdefault(name, default)
            if isinstance(own, dict) and "use" not in own:
                document[name] = default | own
    load, steps = resolve(request)
    kept = [step for step in steps if "use" not in request.overrides.get(step.name, ())]
    return Recipe(load, steps, (*notes, *changed_plugins(kept, versions)), allowed)


def _check_format(version: Any) -> None:
    if type(version) not in (int, float) or version < 1 or version % 1:
        raise InputError(
            f"the recipe's format is {version!r:.40}. Write a whole number without quotes, as in "
            f"format = {FORMAT_VERSION}, or leave the line out."
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"the recipe has format version {version!r:.40}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade muse-empbh."
        )


def toml_values(params: Parameters) -> dict[str, Any]:
    """TOML has no null: an unset parameter is left out, or is "none" where that is not the default."""
    fields = type(params).model_fields
    return {
        key: "none" if value is None else value
        for key, value in params.model_dump(mode="json").items()
        if value is not None or fields[key].default is not None
    }

"""The stages that a recipe can name: ours, those that other packages offer, and the user's own functions."""

import difflib
import inspect
import os
import re
import sys
import typing
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pkgutil import resolve_name
from typing import Any

import xxhash

from muse_empbh.errors import InputError
from muse_empbh.parameters import Parameters
from muse_empbh.stages.phases import Phase

__all__ = ["BUILT_IN", "Stage", "find_stage", "nearest", "register_stage"]

ENTRY_POINTS = "muse_empbh.stages"

BUILT_IN = {
    "exposures": "pipeline.exposures:open_exposures",
    "variance": "stages.correct:model_variance",
    "stars": "stages.correct:subtract_stars",
    "continuum": "stages.correct:estimate_continuum",
    "background": "stages.correct:find_background",
    "noise": "stages.correct:measure_noise",
    "nuisance": "stages.correct:model_nuisance",
    "filter": "stages.search:matched_filter",
    "extrema": "stages.search:find_extrema",
    "diffuse": "stages.search:search_diffuse",
    "calibrate": "stages.vet:calibrate_scores",
    "veto": "stages.vet:veto_peaks",
    "consistency": "stages.vet:check_consistency",
    "evidence": "stages.vet:weigh_sources",
    "counterparts": "pipeline.counterparts:add_counterparts",
    "null": "stages.null:take_null_sample",
    "symmetry": "stages.null:check_symmetry",
    "differences": "pipeline.differences:add_differences",
    "null_cubes": "pipeline.nulls:add_null_cubes",
    "blackbox": "pipeline.nulls:draw_null_cubes",
    "select": "stages.select:select",
    "measure": "stages.annotate:measure_sources",
    "nebulae": "stages.annotate:measure_nebulae",
    "fsf": "stages.annotate:check_fsf",
    "sources": "stages.annotate:group_sources",
}

# The products that a stage makes, by the name of the type it returns. The first is the value itself.
_MAKES = {
    "Cube": ("cube",),
    "Exposures": ("exposures",),
    "Correction": ("correction", "cube"),
    "Nuisance": ("correction", "cube"),
    "Variance": ("variance", "cube"),
    "Stars": ("stars", "cube"),
    "Continuum": ("continuum", "cube"),
    "Noise": ("noise", "cube"),
    "Background": ("background",),
    "Scores": ("scores",),
    "Extrema": ("extrema",),
    "Symmetry": ("symmetry",),
    "Selection": ("selection", "lines", "candidates"),
    "Table": ("lines",),
    "Measurements": ("measurements", "lines"),
    "Nebulae": ("nebulae", "lines"),
    "Check": ("check",),
    "Grouping": ("grouping", "lines"),
}
# The phases in which a product can be made, if it is not a correction. The first is the default.
_PHASES = {
    "scores": (Phase.SEARCH,),
    "extrema": (Phase.VET, Phase.SEARCH, Phase.NULL),
    "symmetry": (Phase.NULL,),
    "selection": (Phase.TEST,),
    "lines": (Phase.ANNOTATE,),
    "measurements": (Phase.ANNOTATE,),
    "nebulae": (Phase.ANNOTATE,),
    "check": (Phase.ANNOTATE,),
    "grouping": (Phase.ANNOTATE,),
}


@dataclass(frozen=True)
class Stage:
    """A function, and what its signature says about it."""

    function: Callable[..., Any]
    label: str
    """For the provenance."""
    arguments: tuple[str, ...]
    required: tuple[str, ...]
    makes: tuple[str, ...]
    parameters: type[Parameters]
    phase: Phase | None = None
    """As the function declares it."""
    absent: str = ""
    """For a plug-in of a finished run that cannot be loaded, the reason."""

    @property
    def foreign(self) -> bool:
        """Whether it is a plug-in."""
        return is_foreign(self.label)


REGISTERED: dict[str, Stage] = {}
"""The functions that the user has named in this process, by ``module:function``. No other is ever imported,
since importing a module runs it, and a stored result may come from anybody."""


def register_stage(stage: Callable[..., Any] | str) -> str:
    """Let recipes and stored results use a function of your own as a stage.

    Giving a function to ``stage=``, or as a stage's ``use``, does this too. Call it yourself before you
    reopen or repeat a run that was made with the function in another process.

    Parameters
    ----------
    stage : callable or str
        The function, or ``"module:function"``. The module may lie in the current folder.

    Returns
    -------
    str
        The name that recipes know it by, as ``module:function``.

    Examples
    --------
    >>> register_stage("muse_empbh.stages.vet:veto_peaks")
    'muse_empbh.stages.vet:veto_peaks'
    """
    if isinstance(stage, str):
        path = stage
        try:
            function = _imported(path)
        except InputError:
            if path in REGISTERED:  # it was given as a function, which need not be importable
                return path
            raise
    elif callable(stage) and hasattr(stage, "__qualname__"):
        path, function = f"{stage.__module__}:{stage.__qualname__}", stage
    else:
        raise InputError(f"a {type(stage).__name__} is not a stage. Give a function, or module:function.")
    # The source of a function that is loaded already may have been edited since.
    if path not in REGISTERED or REGISTERED[path].function is not function:
        REGISTERED[path] = _describe(function, path + _source_version(function))
    return path


def is_own_function(value: Any) -> bool:
    """Whether a recipe gives a stage as a function or as ``module:function``, and not by its name."""
    return callable(value) or (isinstance(value, str) and ":" in value)


def short_name(path: str) -> str:
    """The name in a recipe of the stage ``module:function``."""
    return re.split("[:.]", path)[-1]


def is_foreign(label: str) -> bool:
    """Whether the function that the provenance names so is a plug-in."""
    return not label.startswith("muse_empbh.")


def find_stage(name: str) -> Stage:
    """The stage called ``name``. An installed package cannot take over one of our names."""
    if name in BUILT_IN:
        path = f"muse_empbh.{BUILT_IN[name]}"
        return _describe(resolve_name(path), path)
    if name in REGISTERED:
        return REGISTERED[name]
    if is_own_function(name):
        raise InputError(
            f"the run used the function {name}, and no module is imported because a stored result names it. "
            f"If you trust it, start the command with `muse-empbh --plugin {name}`, or call register_stage."
        )
    offered = entry_points(group=ENTRY_POINTS)
    matches = list(offered.select(name=name))
    if not matches:
        raise InputError(
            f"there is no stage {name!r}. {nearest(name, [*BUILT_IN, *offered.names])} "
            "If it comes from a plug-in, install that package."
        )
    if len(matches) > 1:
        raise InputError(f"{' and '.join(map(_label, matches))} are both called {name!r}. Uninstall one.")
    try:
        function = matches[0].load()
    except (ImportError, AttributeError) as error:
        raise InputError(f"cannot load {_label(matches[0])}: {error}. Reinstall that package.") from error
    return _describe(function, _label(matches[0]))


def possible_phases(product: str) -> tuple[Phase, ...]:
    """The phases of a stage that makes ``product``. The first holds when the stage declares none."""
    return _PHASES.get(product, (Phase.CORRECT,))


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the valid word closest to ``word``, and lists them all."""
    choices = list(choices)
    if not choices:
        return "There are none to set."
    best = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0)[0]
    return f"The nearest is {best!r}. Valid: {', '.join(choices)}."


def _imported(path: str) -> Callable[..., Any]:
    if not re.fullmatch(r"[\w.]+(?<!\.py):[\w.]+", path):
        raise InputError(f"{path!r} names no function. Write module:function, without a folder or .py.")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # last, so that no file there hides a library
    try:
        function = resolve_name(path)
    except (ImportError, AttributeError, SyntaxError, ValueError) as error:
        raise InputError(
            f"cannot load {path}: {error}. The module must be in the current folder or on PYTHONPATH."
        ) from error
    if not inspect.isroutine(function):
        raise InputError(f"{path} is not a function. Name the stage's own function.")
    return function


def _source_version(function: Callable[..., Any]) -> str:
    """A digest of its module, or of the function alone in a script or a notebook, where much else changes."""
    module = None if function.__module__ == "__main__" else inspect.getmodule(function)
    try:
        source = inspect.getsource(module or function)
    except (OSError, TypeError):
        return ""
    return f" (source {xxhash.xxh32_hexdigest(source.encode(errors='replace'))})"


def _label(entry: EntryPoint) -> str:
    return f"{entry.value} ({entry.dist.name} {entry.dist.version})" if entry.dist else entry.value


@cache
def _describe(function: Callable[..., Any], label: str) -> Stage:
    signature = inspect.signature(function)
    returned = signature.return_annotation
    kind = returned.rpartition(".")[2] if isinstance(returned, str) else getattr(returned, "__name__", "")
    if kind not in _MAKES:
        raise InputError(f"stage {label} must be annotated as returning one of: {', '.join(_MAKES)}.")

    parameters = _model(function, signature.parameters.get("params"))
    if not (isinstance(parameters, type) and issubclass(parameters, Parameters)):
        raise InputError(f"stage {label} must annotate `params` with a subclass of Parameters.")

    phase, possible = getattr(function, "phase", None), possible_phases(_MAKES[kind][0])
    if phase not in (None, *possible):
        names = " or ".join(f"Phase.{each.name}" for each in possible)
        raise InputError(f"stage {label} returns {kind}, so it must declare {names}.")

    required = [name for name, argument in signature.parameters.items() if argument.default is argument.empty]
    return Stage(
        function, label, tuple(signature.parameters), tuple(required), _MAKES[kind], parameters, phase
    )


def _model(function: Callable[..., Any], params: inspect.Parameter | None) -> Any:
    """The class in ``params: Model`` or ``params: Model | None``. Other annotations need not resolve."""
    if params is None:
        return Parameters
    if isinstance(params.annotation, str):
        return inspect.unwrap(function).__globals__.get(params.annotation.removesuffix(" | None"))
    return (*typing.get_args(params.annotation), params.annotation)[0]

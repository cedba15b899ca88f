"""Stages and parameters that a release had and today's code lacks. Recipes and programs may still name them.

To retire one, delete it from the code and add a row here.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple


class RetiredParameter(NamedTuple):
    """A field that a class of parameters no longer has."""

    owner: str
    """The name of that class."""
    default: Any
    """What reading the field gives, which is its released default."""


RETIRED_STAGES: dict[str, str] = {}
"""Each stage's name, and a sentence that says what does its work now."""
RETIRED_PARAMETERS: dict[str, RetiredParameter] = {
    "veto.merge_channels": RetiredParameter("VetoParameters", 5.0),
    "sources.radius": RetiredParameter("SourcesParameters", 0.7),
    "sources.velocity": RetiredParameter("SourcesParameters", 300.0),
    "sources.tolerance": RetiredParameter("SourcesParameters", 120.0),
}
"""The keys have the form ``stage.parameter``."""


def upgrade_recipe(document: dict[str, Any], *overrides: dict[str, Any]) -> tuple[str, ...]:
    """Remove what is retired from a recipe's tables and from any overrides, and return a note on each.

    A stage that a plug-in replaces through ``use`` is the plug-in's, and is left as it is.
    """
    layers, notes = (document, *overrides), []

    def tables(stage: str) -> list[dict[str, Any]]:
        own = [layer[stage] for layer in layers if isinstance(layer.get(stage), dict)]
        return [] if any("use" in table for table in own) else own

    listed = document["stages"] if isinstance(document.get("stages"), list) else []
    for stage, successor in RETIRED_STAGES.items():
        has_settings = any(stage in layer for layer in layers)
        if tables(stage) or (stage in listed and not has_settings):
            listed[:] = [name for name in listed if name != stage]
            for layer in layers:
                layer.pop(stage, None)
            notes.append(f"The stage {stage!r} is retired, and was left out with its settings. {successor}")
    for name in RETIRED_PARAMETERS:
        stage, key = name.split(".")
        if holders := [table for table in tables(stage) if key in table]:
            for table in holders:
                del table[key]
            notes.append(no_longer_acts(name))
    return tuple(notes)


def retired_fields(model: type) -> Mapping[str, str]:
    """The fields that this class or its bases have lost, each with its key in `RETIRED_PARAMETERS`."""
    ours = {base.__name__ for base in model.__mro__ if base.__module__.startswith("muse_empbh.")}
    return {name.split(".")[1]: name for name, row in RETIRED_PARAMETERS.items() if row.owner in ours}


def no_longer_acts(name: str) -> str:
    """The note on a retired parameter."""
    return f"The parameter {name} is retired, and no longer has any effect."

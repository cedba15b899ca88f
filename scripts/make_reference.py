"""Write docs/reference.md from the code. Run it after changing a column, a keyword or a parameter."""

import json
import warnings
from pathlib import Path

from muse_empbh import MuseEmpbhWarning, detect
from muse_empbh.catalogue.columns import KEYWORDS
from muse_empbh.cube import LoadParameters
from muse_empbh.pipeline.registry import BUILT_IN, find_stage
from muse_empbh.simulate import simulate
from muse_empbh.stages.flags import FLAG_MEANINGS

PAGE = Path(__file__).resolve().parent.parent / "docs" / "reference.md"
BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def table(heading, rows):
    def line(cells):
        return "| " + " | ".join(str(cell).replace("|", "\\|") for cell in cells) + " |"

    return "\n".join([line(heading), line(["---"] * len(heading)), *map(line, rows)])


def columns(made):
    def unit(column):
        return "cube's unit × Å" if column.name.startswith("FLUX") else column.unit or ""

    return table(
        ("column", "unit", "meaning"), [(f"`{c.name}`", unit(c), c.description) for c in made.itercols()]
    )


def allowed(field):
    limits = [(sign, getattr(rule, name, None)) for rule in field.metadata for name, sign in BOUNDS.items()]
    return ", ".join(f"{sign} {value:g}" for sign, value in limits if value is not None)


def parameters(model):
    rows = []
    for key, field in model.model_fields.items():
        unset = field.is_required() or field.default is None
        default = "" if unset else f"`{json.dumps(field.get_default(call_default_factory=True))}`"
        rows.append((f"`{key}`", default, allowed(field), field.description))
    return table(("key", "default", "range", "meaning"), rows) if rows else "No parameters."


def stages():
    yield "### load\n\n" + parameters(LoadParameters)
    for name in BUILT_IN:
        stage = find_stage(name)
        reads = ", ".join(f"`{a}`" for a in stage.arguments if a not in ("params", "resources"))
        makes = ", ".join(f"`{product}`" for product in stage.makes)
        yield f"### {name}\n\n`{stage.label}` reads {reads}, and makes {makes}."
        yield parameters(stage.parameters)


def reference():
    """The page. Its columns are those of a real run, so that none can be left out."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MuseEmpbhWarning)
        result = detect(simulate((400, 32, 32), emitters=10).cube)
    shared = ", ".join(f"`{name}`" for name in result.candidates.colnames)
    flags = [(flag.value, f"`{flag.name}`", meaning) for flag, meaning in FLAG_MEANINGS.items()]
    parts = [
        "# Reference\n\nEvery keyword and column of `catalogue.fits`, and every parameter of a recipe.\n"
        "`python scripts/make_reference.py` writes this page from the code.",
        "## Primary header\n\n" + table(("keyword", "meaning"), [(f"`{k}`", v) for k, v in KEYWORDS.items()]),
        f"## LINES\n\n{columns(result.lines)}",
        "`FLAGS` is the sum of these:\n\n" + table(("value", "name", "meaning"), flags),
        f"## SOURCES\n\n{columns(result.sources)}",
        f"## CANDIDATES\n\nThese columns of `LINES`: {shared}.",
        f"## PROVENANCE\n\n{columns(result.provenance)}",
        "Its header holds " + ", ".join(f"`{key}`" for key in result.provenance.meta) + " (`V_`: a version).",
        f"## SYMMETRY\n\n{columns(result.symmetry)}",
        "## Parameters",
        "Set one under `[stage]` in a [recipe](recipes.md), or with `--set stage.key=value`.\n"
        "A blank default means unset.",
        *stages(),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")

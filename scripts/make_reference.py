"""Write the pages that come from the code, and the notebook that comes from the tutorial."""

import json
import re
import runpy
import tempfile
import warnings
from pathlib import Path
from pkgutil import resolve_name

from muse_empbh import MuseEmpbhWarning, detect
from muse_empbh.catalogue.columns import KEYWORDS
from muse_empbh.cube import LoadParameters
from muse_empbh.extract._result import CARDS
from muse_empbh.pipeline.registry import BUILT_IN, find_stage
from muse_empbh.simulate import simulate
from muse_empbh.stages.annotate.nebulae.stage import COLUMNS as NEBULA_COLUMNS
from muse_empbh.stages.flags import FLAG_MEANINGS

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
API = {
    "Searching a cube": "detect read_result pipeline.Result pipeline.reselect report.write_report",
    "Asking about places": """extract.extract extract.read_extraction extract.Extraction extract.TargetColumns
        explain.explain explain.Explanation export.export""",
    "Cubes": "cube.load_cube cube.from_arrays cube.write_cube cube.example_path cube.Cube",
    "Completeness, surveys and comparisons": """completeness.measure_completeness
        completeness.survey_completeness completeness.read_completeness completeness.Completeness
        survey.run_survey survey.Survey survey.read_unique survey.UniqueCatalogue
        confirm.confirm confirm.Confirmation
        compare.compare compare.Comparison compare.TableOptions
        origin.crossval origin.crossval_arrays origin.replace_step6 origin.CrossValidation""",
    "Mocks": """simulate.simulate simulate.Mock simulate.inject simulate.random_lines simulate.truth_table
        simulate.simulate_mosaic simulate.Mosaic
        simulate.match simulate.match_sources simulate.match_nebulae simulate.Match""",
    "Procedures": """fdr.empbh fdr.origin_rule fdr.empby fdr.split_bh fdr.naive_bh fdr.oracle_bh
        fdr.blackbox_bh fdr.randomized_bh fdr.Discoveries fdr.resolution_floor fdr.rule_of_thumb
        fdr.fdr_bounds fdr.blackbox_size fdr.phase_constants""",
    "Recipes": """pipeline.load_recipe pipeline.run_recipe pipeline.run_stages pipeline.reopen
        pipeline.make_resources pipeline.check_signs pipeline.register_stage stages.cuts.keep_peaks
        stages.phases.in_phase stages.phases.Phase""",
    "Stages": " ".join(path.replace(":", ".") for path in BUILT_IN.values() if path.startswith("stages.")),
    "Products": " ".join(
        f"stages.products.{name}"
        for name in (
            "Correction",
            "Continuum",
            "Background",
            "Noise",
            "Scores",
            "ScoreBlock",
            "Template",
            "Spread",
            "Extrema",
            "Peaks",
            "Members",
            "Identities",
            "Exposures",
            "Sightings",
            "Troughs",
            "Nebula",
        )
    ),
    "Errors": "InputError MuseEmpbhWarning",
}


def table(heading, rows):
    def line(cells):
        return "| " + " | ".join(str(cell).replace("|", "\\|") for cell in cells) + " |"

    return "\n".join([line(heading), line(["---"] * len(heading)), *map(line, rows)])


def columns(made):
    def unit(column):
        if column.name.startswith(("FLUX", "SB_")):
            return "cube's unit × Å" + (" / arcsec2" if column.name.startswith("SB_") else "")
        return column.unit or ""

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


def commands():
    """Each command's arguments and flags. One that an earlier command also has is only named."""
    yield (
        "`muse-empbh --plugin MODULE:FUNCTION COMMAND` imports [a stage of your own](guide/plugins.md) "
        "that a stored result names. It is repeatable, and goes before any command."
    )
    seen = set()
    for name, command in runpy.run_path(str(ROOT / "scripts" / "store_surface.py"))["commands"]().items():
        rows, shared = [], []
        for option in command.params:
            is_flag = option.param_type_name == "option"
            words = [", ".join(option.opts[::-1])] if is_flag else []
            if option.metavar:
                words.append(option.metavar)
            default = option.default if isinstance(option.default, str | int | float | tuple) else None
            shown = (
                ""
                if default is None or default is False
                else f" [default: {getattr(default, 'value', default)}]"
            )
            row = f"`{' '.join(words)}`", (option.help or "") + shown
            if is_flag and row in seen:
                shared.append(f"`{option.opts[0]}`")
            else:
                rows.append(row)
            seen.add(row)
        yield f"### muse-empbh {name}\n\n{command.short_help}"
        if rows:
            yield table(("argument", "meaning"), rows)
        if shared:
            yield f"As above: {', '.join(shared)}."


def stages():
    yield "### load\n\n" + parameters(LoadParameters)
    for name in BUILT_IN:
        stage = find_stage(name)
        reads = ", ".join(f"`{a}`" for a in stage.arguments if a not in ("params", "resources"))
        makes = ", ".join(f"`{product}`" for product in stage.makes)
        phase = stage.phase.name.lower()
        yield f"### {name}\n\nIn the {phase} phase, `{stage.label}` reads {reads}, and makes {makes}."
        yield parameters(stage.parameters)


def reference():
    """The page. Its columns are those of a real run, so that none can be left out."""
    mock = simulate((400, 32, 32), kind="galaxies", emitters=10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MuseEmpbhWarning)
        result = detect(mock.cube)
        forced, explained = result.extract(mock.truth["RA", "DEC"]), result.explain(1).table
        nebulae = detect(mock.cube, recipe="extended").lines[list(NEBULA_COLUMNS)]
        with tempfile.TemporaryDirectory() as folder:
            mock.imaging.write(imaging := Path(folder, "imaging.fits"))
            fuller = detect(mock.cube, per="source", counterparts=imaging).lines
            simulate((200, 24, 24), emitters=10, dithers=2).write(stack := Path(folder, "stack.fits"))
            vetted = detect(stack, exposure=Path(folder, "stack-exp*")).lines
    for extra in (fuller, vetted):
        extra.remove_columns(result.lines.colnames)
    forced.targets.remove_columns(["RA", "DEC"])
    as_expected = ", ".join(f"`{name}`" for name in forced.fluxes.colnames if name != "TARGET")
    shared = ", ".join(f"`{name}`" for name in result.candidates.colnames)
    flags = [(flag.value, f"`{flag.name}`", meaning) for flag, meaning in FLAG_MEANINGS.items()]
    parts = [
        "# Commands, columns and parameters",
        "Every flag, every keyword and column of the tables, and every parameter of a recipe.",
        "## Commands",
        *commands(),
        "## Primary header\n\n" + table(("keyword", "meaning"), [(f"`{k}`", v) for k, v in KEYWORDS.items()]),
        f"## LINES\n\n{columns(result.lines)}",
        "`FLAGS` is the sum of these:\n\n" + table(("value", "name", "meaning"), flags),
        "`--per source` adds the first of these to `LINES` and `CANDIDATES`, and `--counterparts` adds the\n"
        f"others to those tables and to `SOURCES`:\n\n{columns(fuller)}",
        f"`--exposure` adds these to `LINES` and `CANDIDATES`:\n\n{columns(vetted)}",
        f"Under `--recipe extended`, the measured columns are these:\n\n{columns(nebulae)}",
        f"## SOURCES\n\n{columns(result.sources)}",
        f"## EXPECTED\n\n{columns(result.expected)}",
        f"## CANDIDATES\n\nThese columns of `LINES`: {shared}.",
        f"## PROVENANCE\n\n{columns(result.provenance)}",
        "Its header holds " + ", ".join(f"`{key}`" for key in result.provenance.meta) + " (`V_`: a version).",
        f"## SYMMETRY\n\n{columns(result.symmetry)}",
        "## TARGETS\n\nThis table of `targets.fits` has the input's own columns, and:",
        columns(forced.targets),
        f"`FLUXES` has `TARGET`, and these columns of `EXPECTED`: {as_expected}.",
        "The primary header holds:",
        table(("keyword", "meaning"), [(f"`{key}`", meaning) for key, (_, meaning) in CARDS.items()]),
        f"## Explanations\n\nThe table of `explain -o` has these columns:\n\n{columns(explained)}",
        "## Parameters",
        "Set one under `[stage]` in a [recipe](guide/recipes.md), or with `--set stage.key=value`.\n"
        "A blank default means unset.",
        *stages(),
    ]
    return "\n\n".join(parts) + "\n"


def api():
    """A table of summaries, which reads as Markdown, then the docstrings, which Sphinx fills in."""
    parts = ["# Python\n\nEvery name is under `muse_empbh`. In a session, `help(name)` shows the same text."]
    for title, names in API.items():
        found = {name: resolve_name(f"muse_empbh.{name}") for name in names.split()}
        rows = [(f"[`{n}`](#muse_empbh.{n})", value.__doc__.split("\n")[0]) for n, value in found.items()]
        directives = [
            f".. autoclass:: muse_empbh.{name}\n   :members:"
            if isinstance(value, type)
            else f".. autofunction:: muse_empbh.{name}"
            for name, value in found.items()
        ]
        parts += [
            f"## {title}",
            table(("name", "what"), rows),
            "\n".join(["```{eval-rst}", *directives, "```"]),
        ]
    return "\n\n".join(parts) + "\n"


def notebook():
    """The tutorial, with each block of code as a cell."""
    text = (DOCS / "guide" / "tutorial.md").read_text("utf-8")
    cells = []
    for number, part in enumerate(re.split(r"^(```\w+\n.*?)^```$", text, flags=re.M | re.S)):
        cell = {"cell_type": "markdown", "id": f"cell-{number}", "metadata": {}}
        if part.startswith("```"):
            language, _, code = part.partition("\n")
            part = "!" + code if language == "```sh" else code
            cell |= {"cell_type": "code", "execution_count": None, "outputs": []}
        if part.strip():
            cells.append(cell | {"source": part.strip().splitlines(keepends=True)})
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    document = {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(document, indent=1, ensure_ascii=False) + "\n"


PAGES = {"reference.md": reference, "api.md": api, "guide/tutorial.ipynb": notebook}

if __name__ == "__main__":
    for page, make in PAGES.items():
        (DOCS / page).write_text(make(), "utf-8")

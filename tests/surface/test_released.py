"""Every name, argument, flag and column of each release still works, from where it was."""

import json
import runpy
from importlib import import_module
from pathlib import Path

import pytest

from muse_empbh._legacy.recipes import RETIRED_PARAMETERS

HERE = Path(__file__).parent
SCRIPT = runpy.run_path(str(HERE.parent.parent / "scripts" / "store_surface.py"))
RETUNED = {
    "EvidenceParameters": {"floor"},
    "FilterParameters": {"line_fwhm", "sizes"},
    "VetoParameters": {"merge_radius", "roughness"},
}
"""A parameter keeps its meaning but not a tuned default. These have another default than in some release."""


@pytest.fixture(scope="module", params=sorted(HERE.glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def broken_calls(old, new):
    """The arguments for which a call that fitted ``old`` would fail, or mean something else, with ``new``."""
    positional = [argument for argument in old if not argument.startswith("*")]
    by_name = {argument.lstrip("*").partition("=")[0]: argument.lstrip("*") for argument in new}
    problems = []
    for position, argument in enumerate(old):
        name, has_default, _ = argument.lstrip("*").partition("=")
        now = by_name.pop(name, None)
        moved = argument in positional and new[position : position + 1] != [now]
        if now is None or moved or (has_default and now != argument.lstrip("*")):
            problems.append(name)
    return problems + [name for name, argument in by_name.items() if "=" not in argument]


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (["a", "b=1", "*c=2"], []),
        (["a=0", "b=1", "c=2", "*d=3"], []),
        (["a", "b=1"], ["c"]),
        (["a", "d=0", "b=1", "*c=2"], ["b"]),
        (["a", "*b=1", "*c=2"], ["b"]),
        (["a", "b=5", "*c"], ["b", "c"]),
        (["a", "b=1", "*c=2", "*d"], ["d"]),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(new, broken):
    assert broken_calls(["a", "b=1", "*c=2"], new) == broken


def with_todays_default(argument, owner, today):
    name = argument.partition("=")[0]
    retuned = name.lstrip("*") in RETUNED.get(owner, ())
    return next((each for each in today if retuned and each.startswith(f"{name}=")), argument)


def test_names_keep_their_paths_members_and_arguments(released):
    problems = []
    for path, members in released["names"].items():
        module, name = path.split(":")
        assert name in import_module(module).__all__, path
        now = SCRIPT["describe"](getattr(import_module(module), name))
        retired = {key.split(".")[1] for key, row in RETIRED_PARAMETERS.items() if row.owner == name}
        for member, arguments in members.items():
            arguments = [each for each in arguments if each.lstrip("*").partition("=")[0] not in retired]
            arguments = [with_todays_default(each, name, now.get(member, [])) for each in arguments]
            if broken := ["gone"] if member not in now else broken_calls(arguments, now[member]):
                problems.append((path, member, broken))
    assert len(released["names"]) > 400
    assert problems == []


def test_flags_keep_their_values_and_defaults(released):
    now = SCRIPT["flags"]()
    # A flag may come to be repeatable, since giving it once still does what it did.
    once = (
        {"select --wavelength": [2, False, "None"]} if now["select --wavelength"] == [2, True, "None"] else {}
    )
    assert {flag: (now | once).get(flag) for flag in released["flags"]} == released["flags"]
    commands = {flag.split()[0] for flag in released["flags"]}
    added = [flag for flag in now.keys() - released["flags"].keys() if flag.split()[0] in commands]
    assert [flag for flag in added if "required" in now[flag]] == []


def test_files_keep_their_extensions_keywords_and_columns(released):
    now = SCRIPT["files"]()
    # A source has an image for each of its lines, and which lines it has is a result, not a promise.
    now |= {part.replace("NB_LINE1", "NB_LINE2"): names for part, names in now.items()}
    assert released["files"].keys() - now.keys() == set()
    assert [
        (part, name) for part, old in released["files"].items() for name in old if name not in now[part]
    ] == []

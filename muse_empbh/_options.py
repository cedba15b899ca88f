"""The options of a run, declared once for every command and for Python. It imports no scientific library."""

import functools
import inspect
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

R = TypeVar("R")
Run = dict[str, Any]
"""The values of some options, by name."""
RANGE, STEP = PAIRS = "LOW HIGH", "EAST NORTH"
"""The metavars of the options that take two numbers."""


@dataclass(frozen=True)
class Option:
    """``--some-name`` in the shell, and ``some_name=`` in Python."""

    kind: Any
    """The type of a value."""
    metavar: str
    help: str
    default: Any = None
    """An empty tuple makes it repeatable."""
    unset: str = ""
    """What holds when it is not given, in words."""
    sets: str = ""
    """The parameter of the recipe that it stands for, as ``stage.key``, or a key at its top."""
    of_one_cube: bool = False
    """Whether it names a file that goes with one cube, which a survey cannot take."""
    by_name: bool = False
    """Whether it comes last and must be named, so that the released arguments keep their places."""


OPTIONS = {
    "alpha": Option(
        float,
        "A",
        "Target false discovery rate, or mean share of false rows.",
        unset="the recipe's, 0.2",
        sets="select.alpha",
    ),
    "method": Option(
        str,
        "empbh|origin",
        "The rule that sets the threshold.",
        unset="the recipe's, empbh",
        sets="select.method",
    ),
    "per": Option(
        str,
        "line|source",
        "Whether the FDR applies to lines or to sources.",
        unset="the recipe's, line",
        sets="select.per",
        by_name=True,
    ),
    "recipe": Option(
        str,
        "NAME|FILE",
        "default, extended, processed, blackbox, a TOML file, or a catalogue.fits to repeat.",
        "default",
    ),
    "set": Option(str, "STAGE.KEY=VALUE", "Change one parameter of the recipe.", ()),
    "fwhm": Option(
        float,
        "ARCSEC",
        "FWHM of the FSF, if the header has no model. It is that at 7000 Angstrom or, "
        "for an instrument that lacks this wavelength, in the middle of the cube.",
        sets="load.fwhm",
    ),
    "variance": Option(
        Path,
        "FILE",
        "Take the variance from this file. For an extension: --set load.variance_extension=NAME.",
        sets="load.variance",
        of_one_cube=True,
    ),
    "segmap": Option(
        Path,
        "FILE",
        "A map that is zero on empty sky. The null sample is taken there.",
        sets="background.segmap",
        of_one_cube=True,
    ),
    "mask": Option(
        Path, "FILE", "A map that is nonzero where the cube is left out.", sets="load.mask", of_one_cube=True
    ),
    "null_cube": Option(
        Path,
        "FILE",
        "A cube without sources, to enlarge the null sample.",
        (),
        sets="null_cubes.files",
        of_one_cube=True,
    ),
    "counterparts": Option(
        Path,
        "FILE",
        "A catalogue from deep imaging, with RA and Dec. Peaks on its objects score higher.",
        sets="counterparts.file",
        by_name=True,
    ),
    "exposure": Option(
        Path,
        "FILE",
        "A single exposure of the cube, or a quoted glob. Peaks on which they disagree are dropped.",
        (),
        sets="exposures.files",
        of_one_cube=True,
        by_name=True,
    ),
    "offset_list": Option(
        Path,
        "FILE",
        "An OFFSET_LIST of ESO's pipeline, with pointing corrections and flux scales for the exposures.",
        sets="exposures.offset_list",
        by_name=True,
    ),
    "align": Option(
        Path,
        "FILE",
        "Measure the offset of the cube's coordinates from this image or catalogue, and take it out.",
        sets="load.align",
        by_name=True,
    ),
    "sky_offset": Option(
        tuple,
        STEP,
        "Add these arcseconds to the cube's sky coordinates.",
        sets="load.sky_offset",
        by_name=True,
    ),
    "differences": Option(
        int,
        "N",
        "Enlarge the null sample with this many differences of the exposures. N exposures allow N - 1.",
        sets="differences.count",
        by_name=True,
    ),
    "wavelength": Option(
        tuple, RANGE, "Test only this range, in Angstrom.", (), sets="select.wavelength", by_name=True
    ),
    "exclude_wavelength": Option(
        tuple,
        RANGE,
        "Leave this range out of the test, in Angstrom.",
        (),
        sets="select.exclude_wavelength",
        by_name=True,
    ),
    "redshift": Option(
        float,
        "Z",
        "Test only the strong lines around this redshift. Give two redshifts for a range.",
        (),
        sets="select.redshift",
        by_name=True,
    ),
    "velocity": Option(
        float,
        "KM/S",
        "With one --redshift, how far the test reaches to each side of it.",
        unset="500",
        sets="select.velocity",
        by_name=True,
    ),
    "stage": Option(
        str,
        "MODULE:FUNCTION",
        "Add a stage of your own, where its phase belongs.",
        (),
        sets="stages",
        by_name=True,
    ),
    "allow_asymmetric": Option(
        bool,
        "",
        "Go on, with a stored warning, if a plug-in does not treat both signs alike. The FDR is then void.",
        False,
        sets="allow_asymmetric",
        by_name=True,
    ),
    "threads": Option(int, "N", "How many threads to use.", unset="every CPU that the process may use"),
    "max_memory": Option(str, "SIZE", "A cap on resident memory, such as 1GB."),
}
RECIPE_OPTIONS = [name for name, option in OPTIONS.items() if option.sets]
EXTRACT_OPTIONS = (
    "alpha",
    "recipe",
    "set",
    "fwhm",
    "variance",
    "segmap",
    "mask",
    "exposure",
    "offset_list",
    "align",
    "sky_offset",
    "threads",
    "max_memory",
)
SURVEY_OPTIONS = [name for name, option in OPTIONS.items() if not option.of_one_cube]


def _as_keyword(name: str, place: inspect.Parameter) -> inspect.Parameter:
    return place.replace(name=name, default=OPTIONS[name].default, annotation=place.empty)


def with_options(
    names: Iterable[str] = OPTIONS,
    declare: Callable[[str, inspect.Parameter], inspect.Parameter] = _as_keyword,
) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Give a function these options in place of its argument ``run``, which receives their values.

    Those that the function names itself are left to it. ``{run}`` in its docstring becomes their entries.
    """

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        own = inspect.signature(function)
        added = [name for name in names if name not in own.parameters]
        arguments, at = list(own.parameters.values()), list(own.parameters).index("run")
        declared = [declare(name, arguments[at]) for name in added]
        arguments[at : at + 1] = [each for each in declared if not OPTIONS[each.name].by_name]
        arguments += [each.replace(kind=each.KEYWORD_ONLY) for each in declared if OPTIONS[each.name].by_name]
        signature = own.replace(parameters=arguments)

        @functools.wraps(function)
        def call(*positional: Any, **named: Any) -> R:
            bound = signature.bind(*positional, **named)
            bound.apply_defaults()
            run = {name: bound.arguments.pop(name) for name in added}
            return function(**bound.arguments, run=run)

        vars(call)["__signature__"] = signature
        call.__annotations__ = {a.name: a.annotation for a in arguments if a.annotation is not a.empty}
        entries = "\n".join(_entry(name) for name in signature.parameters if name in added)
        call.__doc__ = inspect.cleandoc(call.__doc__ or "").replace("{run}", entries)
        return call

    return decorate


def _entry(name: str) -> str:
    option = OPTIONS[name]
    kind = option.kind.__name__.lower() + (" or list" if option.default == () else "")
    text = f"{option.help} By default, {option.unset}." if option.unset else option.help
    return f"{name} : {kind}, optional\n" + textwrap.indent(textwrap.fill(text, 100), "    ")

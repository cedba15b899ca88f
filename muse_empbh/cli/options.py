"""The options that several commands share. Use each as the annotation of an argument."""

import inspect
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from muse_empbh._options import OPTIONS, PAIRS
from muse_empbh.cli.help import OptionsByTopic

__all__ = [
    "Alpha",
    "Fwhm",
    "Mask",
    "MaxMemory",
    "Method",
    "MovedCube",
    "NoReport",
    "NullCube",
    "Output",
    "Overwrite",
    "RecipeName",
    "Segmap",
    "Set",
    "Threads",
    "Variance",
]


class WithRanges(OptionsByTopic):
    """Lets an option take two numbers, even a repeatable one, which typer has no annotation for."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for option in self.params:
            if option.metavar in PAIRS:
                option.nargs = 2


def as_flag(name: str, place: inspect.Parameter) -> inspect.Parameter:
    """An option of a run as the argument of a command, for `with_options`."""
    default = None if OPTIONS[name].default == () else OPTIONS[name].default
    return place.replace(name=name, default=default, annotation=_annotation(name))


def _annotation(name: str) -> Any:
    option = OPTIONS[name]
    repeatable = option.default == ()
    each = Any if option.metavar in PAIRS else option.kind
    kind: Any = list[each] if repeatable else each  # type: ignore[valid-type]
    text = f"{option.help} Repeatable." if repeatable and name != "redshift" else option.help
    if option.unset:
        text += f" [default: {option.unset}]"
    # A range is passed on as it was typed, and the parameters of the stage check it.
    parser = (lambda words: words) if option.metavar in PAIRS else None
    flag = Option(f"--{name.replace('_', '-')}", metavar=option.metavar or None, help=text, parser=parser)
    return Annotated[kind | None if option.default in (None, ()) else kind, flag]


Output = Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace an earlier result, once the new one is complete.")
]
NoReport = Annotated[bool, Option("--no-report", help="Do not write report.html.")]
MovedCube = Annotated[
    Path | None,
    Option("--cube", metavar="FILE", help="Where the cube is now, if it has moved since the run."),
]
RaColumn = Annotated[str | None, Option(metavar="NAME", help="The table's column of right ascension.")]
DecColumn = Annotated[str | None, Option(metavar="NAME", help="Its column of declination.")]
Hdu = Annotated[str | None, Option(metavar="NAME", help="Its FITS extension, if it has several tables.")]

# For a command that takes only a few of a run's options.
Alpha: Any = _annotation("alpha")
Method: Any = _annotation("method")
RecipeName: Any = _annotation("recipe")
Set: Any = _annotation("set")
Fwhm: Any = _annotation("fwhm")
Variance: Any = _annotation("variance")
Segmap: Any = _annotation("segmap")
Mask: Any = _annotation("mask")
NullCube: Any = _annotation("null_cube")
Wavelength: Any = _annotation("wavelength")
ExcludeWavelength: Any = _annotation("exclude_wavelength")
Redshift: Any = _annotation("redshift")
Velocity: Any = _annotation("velocity")
Threads: Any = _annotation("threads")
MaxMemory: Any = _annotation("max_memory")
Workers = Annotated[int | None, Option(metavar="N", help="Run on a local Dask cluster of N processes.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]

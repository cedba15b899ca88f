"""The options that several commands share. Use each as the annotation of an argument."""

from pathlib import Path
from typing import Annotated

from typer import Option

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

Output = Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace an earlier result, once the new one is complete.")
]
NoReport = Annotated[bool, Option("--no-report", help="Do not write report.html.")]
Alpha = Annotated[
    float | None,
    Option("--alpha", metavar="A", help="Target false discovery rate. [default: the recipe's, 0.2]"),
]
Method = Annotated[
    str | None,
    Option(
        "--method", metavar="empbh|origin", help="The rule that fills LINES. [default: the recipe's, empbh]"
    ),
]
RecipeName = Annotated[
    str, Option("--recipe", metavar="NAME|FILE", help="default, processed, blackbox, or a TOML file.")
]
Set = Annotated[
    list[str] | None, Option("--set", metavar="STAGE.KEY=VALUE", help="Change one parameter. Repeatable.")
]
Fwhm = Annotated[
    float | None,
    Option("--fwhm", metavar="ARCSEC", help="FWHM of the FSF at 7000 Angstrom, if the header has no model."),
]
Variance = Annotated[
    Path | None,
    Option(
        "--variance",
        metavar="FILE",
        help="Take the variance from this file. For an extension: --set load.variance_extension=NAME.",
    ),
]
Segmap = Annotated[
    Path | None,
    Option(
        "--segmap", metavar="FILE", help="A map that is zero on the empty sky that gives the null sample."
    ),
]
Mask = Annotated[
    Path | None, Option("--mask", metavar="FILE", help="A map that is nonzero where the cube is left out.")
]
NullCube = Annotated[
    list[Path] | None,
    Option(
        "--null-cube", metavar="FILE", help="A cube without sources, to enlarge the null sample. Repeatable."
    ),
]
MovedCube = Annotated[
    Path | None,
    Option("--cube", metavar="FILE", help="Where the cube is now, if it has moved since the run."),
]
Threads = Annotated[
    int | None, Option("--threads", metavar="N", help="[default: every CPU that the process may use]")
]
MaxMemory = Annotated[
    str | None, Option("--max-memory", metavar="SIZE", help="A cap on resident memory, such as 1GB.")
]

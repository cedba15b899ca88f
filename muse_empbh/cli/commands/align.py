"""``muse-empbh align``."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from muse_empbh.cli import options
from muse_empbh.cli.display import say

__all__ = ["command"]


def command(
    cube: Annotated[Path, Argument(metavar="CUBE", help="A FITS datacube.")],
    reference: Annotated[
        Path, Argument(metavar="REFERENCE", help="A FITS image of the field, or a table with RA and Dec.")
    ],
    fwhm: options.Fwhm = None,
    set: options.Set = None,
) -> None:
    """Measure how far a cube's sky coordinates are from those of an image or a catalogue."""
    from muse_empbh.cube import load_cube
    from muse_empbh.cube.astrometry import measure_sky_offset
    from muse_empbh.pipeline import load_recipe

    found = measure_sky_offset(load_cube(cube, load_recipe(set=set, fwhm=fwhm).load), reference)
    say(f"To match {reference.name}, the coordinates of {cube.name} must move by {found}.")
    say(f"To apply this, pass {found.option} to detect.")

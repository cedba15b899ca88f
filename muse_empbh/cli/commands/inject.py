"""``muse-empbh inject``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from muse_empbh.cli import options
from muse_empbh.cli.display import complain, say
from muse_empbh.errors import InputError

__all__ = ["command"]


def command(
    cube: Annotated[Path, Argument(metavar="CUBE", help="A FITS datacube. It is only read.")],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The FITS cube to write.")],
    lines: Annotated[
        Path | None, Option(metavar="TABLE", help="The lines to add; see docs/mocks.md for the columns.")
    ] = None,
    count: Annotated[int | None, Option(metavar="N", help="Or add this many emitters at random.")] = None,
    snr: Annotated[tuple[float, float], Option(metavar="LOW HIGH", help="Their S/N.")] = (3, 12),
    seed: Annotated[int, Option(metavar="N", min=0, help="Their seed.")] = 0,
    set: options.Set = None,
    fwhm: options.Fwhm = None,
    variance: options.Variance = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a copy of a cube with emission lines added, and list them in its TRUTH extension."""
    from muse_empbh.cube import load_cube
    from muse_empbh.pipeline import load_recipe
    from muse_empbh.simulate import inject, random_lines, truth_table
    from muse_empbh.simulate.files import write_with_truth
    from muse_empbh.tables import read_table

    if (lines is None) == (count is None):
        raise InputError("Say which lines to add: pass either --lines TABLE or --count N.")
    recipe = load_recipe(set=set or (), fwhm=fwhm, variance=variance)
    source = load_cube(cube, recipe.load)
    for note in source.notes:
        complain("warning", note)
    if lines is None:
        truth = random_lines(source, count or 0, snr, seed)
    else:
        truth = truth_table(source, read_table(lines, prefer=("TRUTH",), hdu_option="a file with one table"))
    inputs = [cube, *recipe.files, *filter(None, [lines])]
    write_with_truth(inject(source, truth), truth, output, overwrite, inputs)
    say(f"Wrote {output}: {cube.name} with {len(truth)} more lines.")

"""``muse-empbh demo``."""

from muse_empbh.cli import options
from muse_empbh.cli.commands import detect
from muse_empbh.cli.display import say

__all__ = ["command"]


def command(
    output: options.Output,
    alpha: options.Alpha = None,
    threads: options.Threads = None,
    overwrite: options.Overwrite = False,
    no_report: options.NoReport = False,
) -> None:
    """Run detect on a real MUSE cube of Abell 478, offline."""
    from muse_empbh.cube import example_path

    cube = example_path("abell478")
    say("The central galaxy of Abell 478, observed with MUSE (ESO) and distributed with mpdaf:")
    say(str(cube))
    detect.command(cube, output, alpha, threads=threads, overwrite=overwrite, no_report=no_report)

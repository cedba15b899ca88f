"""``muse-empbh completeness``."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from muse_empbh._options import with_options
from muse_empbh.cli import options
from muse_empbh.cli.display import check_memory, complain, progress, say
from muse_empbh.errors import InputError

__all__ = ["command"]


@with_options(declare=options.as_flag)
def command(
    cube: Annotated[Path, Argument(metavar="CUBE", help="A FITS datacube, or the folder of a survey.")],
    output: options.Output,
    count: Annotated[int, Option(metavar="N", help="How many lines or galaxies to inject in all.")] = 3000,
    line_fwhm: Annotated[float, Option(metavar="ANGSTROM", help="The observed FWHM of single lines.")] = 5.0,
    size: Annotated[
        float,
        Option(
            metavar="ARCSEC",
            help="The half-light radius. With 0, lines are points, and galaxies get a range of sizes.",
        ),
    ] = 0.0,
    skew: Annotated[
        float, Option(metavar="S", help="The skew of single lines toward the red, below 1.")
    ] = 0.0,
    flux_range: Annotated[
        tuple[float, float] | None,
        Option(
            metavar="LOW HIGH",
            help="The fluxes, in the cube's unit times Angstrom. [default: from the noise]",
        ),
    ] = None,
    flux_levels: Annotated[int, Option(metavar="N", help="How many fluxes to inject.")] = 12,
    wavelength_bins: Annotated[int, Option(metavar="N", help="How many bins of wavelength.")] = 6,
    threshold: Annotated[
        float | None, Option(metavar="SCORE", help="The score to reach. [default: the real run's]")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="Seed of the lines' places.")] = 0,
    run: Mapping[str, Any] = {},
    overwrite: options.Overwrite = False,
    halo: Annotated[
        float, Option(metavar="SHARE", help="The share of their flux in an exponential halo.")
    ] = 0.0,
    halo_scale: Annotated[float, Option(metavar="ARCSEC", help="Its scale length.")] = 0.6,
    result: Annotated[
        Path | None,
        Option(
            metavar="DIR", help="The result of detect on this cube. Its recipe and threshold are then reused."
        ),
    ] = None,
    kind: Annotated[
        str, Option(metavar="NAME", help="Single lines (line), or whole galaxies: lya, oii, oiii or halpha.")
    ] = "line",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Measure the chance that a line or a galaxy is found, by injecting some."""
    from muse_empbh.completeness import CompletenessParameters, measure_completeness, survey_completeness
    from muse_empbh.completeness.result import COMPLETENESS_FILES
    from muse_empbh.output import output_folder
    from muse_empbh.pipeline import load_recipe, read_result
    from muse_empbh.pipeline.detection import resolve_options
    from muse_empbh.pipeline.settings import checked

    shapes: dict[str, Any] = {"count": count, "line_fwhm": line_fwhm, "size": size, "skew": skew}
    shapes |= {"halo": halo, "halo_scale": halo_scale, "kind": kind.lower(), "seed": seed}
    bins = {"flux_range": flux_range, "flux_levels": flux_levels, "wavelength_bins": wavelength_bins}
    params = checked(CompletenessParameters, "completeness", {**shapes, **bins, "threshold": threshold})
    resolved, resources = resolve_options(**run)
    chosen, is_survey = resolved.to_toml() != load_recipe().to_toml(), _is_survey(cube)
    if is_survey and (chosen or result):
        raise InputError("A survey gives its own recipe and results. Leave out the options that set them.")
    if not is_survey and (workers is not None or scheduler):
        raise InputError(f"--workers and --scheduler are for the folder of a survey, and {cube} is none.")
    real = None if result is None else read_result(result)
    if real is not None and chosen and resolved.to_toml() != real.recipe:
        raise InputError("--result gives the recipe. Leave out --recipe, and the options that change it.")
    inputs = [cube, *resolved.files]
    with (
        output_folder(output, overwrite, names=COMPLETENESS_FILES, inputs=inputs) as new,
        progress(loops=not is_survey) as step,
    ):
        if is_survey:
            step("injecting into the fields")
            machine = {
                "client": scheduler,
                "workers": workers,
                "threads": run["threads"],
                "max_memory": run["max_memory"],
            }
            found = survey_completeness(cube, params, **machine, progress=lambda text: say(text, stderr=True))
        else:
            found = measure_completeness(cube, resolved, params, resources, step, result=real)
        found.write(new)

    unit = found.limits["FLUX_50"].unit or "the cube's unit times Angstrom"
    what, injected = f"galaxies with {params.line}" if params.line else "lines", found.injected
    say(f"{len(injected)} {what} injected, threshold {found.threshold:.2f}. Flux limits in {unit}:")
    say(f"{'Angstrom':>15}{'50 %':>22}{'90 %':>22}")
    for row in (*found.limits[1:], found.limits[0]):
        span = f"{row['LBDA_MIN']:.0f}-{row['LBDA_MAX']:.0f}" if row["BIN"] else "all"
        limits = (_limit(row[f"FLUX_{percent}"], row[f"FLUX_{percent}_ERR"]) for percent in (50, 90))
        say(f"{span:>15}" + "".join(f"{limit:>22}" for limit in limits))
    if params.line and (count := injected["RECOVERED"].sum()):
        say(f"Of the {count} that were recovered, {injected['IDENTIFIED'].sum()} have the right Z_BEST.")
    for note in found.notes:
        complain("warning", note)
    say(f"Wrote {output / COMPLETENESS_FILES[0]} and {COMPLETENESS_FILES[1]}.")
    check_memory(resources.max_memory)


def _is_survey(path: Path) -> bool:
    path = path.expanduser()
    return path.name == "unique.fits" or any(
        (path / name).is_file() for name in ("unique.fits", "survey.fits")
    )


def _limit(flux: float, error: float) -> str:
    return "out of range" if math.isnan(flux) else f"{flux:.4g} +/- {float(f'{error:.2g}'):g}"

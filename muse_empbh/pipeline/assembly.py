"""From the products of the stages to a `Result`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from astropy.io import fits

from muse_empbh._text import fits_text
from muse_empbh._version import __version__
from muse_empbh.catalogue.columns import FORMAT_VERSION, KEYWORDS
from muse_empbh.catalogue.result import grid_of, no_voxels
from muse_empbh.catalogue.stamp import stamp
from muse_empbh.cube import Cube
from muse_empbh.cube.model import Floats
from muse_empbh.pipeline._result import Result
from muse_empbh.pipeline.provenance import Record, provenance_table
from muse_empbh.pipeline.recipes import make_step
from muse_empbh.pipeline.runner import Products, run_steps
from muse_empbh.resources import Resources
from muse_empbh.stages.products import Background, Continuum, Extrema

__all__ = ["assemble", "result_from_extrema"]

_FROM_SELECTION = {
    "NTEST": "m",
    "NNULL": "n",
    "VOLTEST": "test_volume",
    "VOLNULL": "null_volume",
    "NEMPBH": "empbh_count",
    "NORIGIN": "origin_count",
    "VEMPBH": "empbh_exceeding",
    "VORIGIN": "origin_exceeding",
    "THREMPBH": "empbh_threshold",
    "THRORIG": "origin_threshold",
    "NOBVIOUS": "obvious_count",
    "THROBV": "obvious_threshold",
    "MAXFALSE": "most_false",
    "NSOURCES": "kept_per_source",
    "FLOOR": "floor",
    "NFLOORED": "floored",
    "NADVISED": "advised_n",
}


def result_from_extrema(
    extrema: Extrema,
    grid: Cube,
    alpha: float = 0.2,
    method: str = "empbh",
    *,
    background: Background | None = None,
    white: Floats | None = None,
    input_path: Path | None = None,
    digest: str = "",
    steps: Sequence[Record] = (),
) -> Result:
    """Select among extrema that were found elsewhere. ``steps`` opens the provenance by saying how.

    No voxel of ``grid`` is read, and ``extrema.minima`` is the null sample.
    """
    grid = grid_of(grid)
    products = {"source": grid, "cube": grid, "extrema": extrema, "background": background, "white": white}
    products = {name: value for name, value in products.items() if value is not None}
    last = [make_step("select", {"alpha": alpha, "method": method}), make_step("sources")]
    records = [*steps, *run_steps(last, products, Resources())]
    return assemble(products, records, "", input_path, digest)


def assemble(
    products: Products, records: Sequence[Record], recipe: str, path: Path | None, digest: str
) -> Result:
    """The result of a run that went through ``select`` and ``sources``."""
    source, continuum, noise = products["source"], whole_continuum(products), products.get("noise")
    cube = without_continuum(products)
    return Result(
        lines=products["lines"],
        sources=products["grouping"].sources,
        candidates=products["candidates"],
        provenance=provenance_table(records, source.name, digest),
        header=_header(products, records, digest),
        extrema=products["extrema"],
        grid=grid_of(source),
        recipe=recipe,
        input_path=path,
        background=products.get("background"),
        white=continuum.white if continuum else products.get("white"),
        noise_spectrum=noise.spectrum if noise else None,
        noise_map=noise.depth if noise else None,
        symmetry=products["symmetry"].table if "symmetry" in products else None,
        cube=None if cube.read_into is no_voxels else cube,
        expected=products["grouping"].expected,
        scope=products["selection"].scope,
        nebulae=products["nebulae"].maps if "nebulae" in products else None,
    )


def without_continuum(products: Products) -> Cube:
    """The cube from which the report cuts its images: with usable weights, and with no continuum."""
    cube = products["source"]
    for correction in (products.get("variance"), whole_continuum(products)):
        cube = correction.apply(cube) if correction else cube
    return cube


def whole_continuum(products: Products) -> Continuum | None:
    """The continuum, with any stars that were taken out before it was fitted."""
    continuum, stars = products.get("continuum"), products.get("stars")
    if not (continuum and stars):
        return continuum

    def subtract(start: int, flux: Floats, weight: Floats) -> None:
        stars.alter(start, flux, weight)
        continuum.alter(start, flux, weight)

    return replace(continuum, alter=subtract, white=continuum.white + stars.white)


def _header(products: Products, records: Sequence[Record], digest: str) -> fits.Header:
    source, selection = products["source"], products["selection"]
    values = {
        "FORMATV": FORMAT_VERSION,
        "CREATOR": f"muse-empbh {__version__}",
        **{key: value for key, (value, _) in stamp().items()},
        "INPUT": fits_text(source.name),
        "DIGEST": digest,
        "OBJECT": fits_text(source.header.get("OBJECT", "")),
        "WAVETYPE": "air" if source.air else "vacuum",
        "ALPHA": selection.params.alpha,
        "METHOD": selection.params.method,
        "PER": "source" if selection.scope.per_source else "line",
    } | {key: selection.summary.get(name) for key, name in _FROM_SELECTION.items()}
    if "SPECSYS" in source.header:
        values["SPECSYS"] = fits_text(source.header["SPECSYS"])
    if channels := selection.scope.channels:
        values["LBDAMIN"], values["LBDAMAX"] = source.wavelength[[channels[0], channels[-1]]].tolist()
    if gaps := selection.scope.gaps:
        limits = source.wavelength[[(gap[0], gap[-1]) for gap in gaps]]
        values["LBDAGAPS"] = ", ".join(f"{low:.2f}-{high:.2f}" for low, high in limits)
    if selection.scope.redshifts:
        values["ZMIN"], values["ZMAX"] = (round(z, 6) for z in selection.scope.redshifts)
    if selection.scope.null_channels is not None:
        values["NULLCHAN"] = int(selection.scope.null_channels.sum())
    if selection.scope.spaxels is not None:
        values["NMASKED"] = int((~selection.scope.spaxels).sum())
    if products["grouping"].expected is not None:
        values["NEXPECT"] = len(products["grouping"].expected)
    if "symmetry" in products:
        values["SYMMETRY"] = bool(products["symmetry"].passed)
    if any(record.counts.get("filled") for record in records):
        values["NOPURITY"] = True
    if asymmetric := records[0].counts.get("asymmetric"):
        values["ASYMSTG"] = fits_text(", ".join(asymmetric))
    if math.isfinite(products["grouping"].false_share):
        values["SRCFALSE"] = round(products["grouping"].false_share, 4)

    header = fits.Header()
    for key, value in values.items():
        # astropy warns of a comment that does not fit beside a long name.
        fits_beside = len(str(value).replace("'", "''")) + len(KEYWORDS[key]) <= 65
        header[key] = value, KEYWORDS[key] if fits_beside else ""
    return header

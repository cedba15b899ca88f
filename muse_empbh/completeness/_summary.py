"""What one cube and a survey share: the fluxes to inject, and the function that is made of the outcome."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Column, Table, vstack

from muse_empbh.completeness._depth import Array, Depth
from muse_empbh.completeness._function import SelectionFunction, fit_curve, some_shapes
from muse_empbh.completeness._parameters import NEAREST, CompletenessParameters
from muse_empbh.completeness._rounds import Injected
from muse_empbh.completeness._sources import nominal_shape
from muse_empbh.completeness._tables import depth_table, source_table
from muse_empbh.completeness.fractions import flux_limits, recovered_fractions
from muse_empbh.completeness.result import Completeness
from muse_empbh.errors import InputError
from muse_empbh.pipeline.recipes import Recipe
from muse_empbh.survey.merging import stacked_by_field

_FAINTEST, _BRIGHTEST = 0.1, 1e5
"""The highest injected flux must have an S/N between these. Beyond them, its unit was surely mistaken."""
_MISFIT = 3.5
"""A bin of wavelength may differ from the function by this many standard errors before that is said."""


def check_request(recipe: Recipe, params: CompletenessParameters) -> None:
    """Refuse what can be seen to be wrong without the cube."""
    if not recipe.filters:
        raise InputError(
            "A line has no flux in a cube of scores. Give the flux cube, and a recipe that filters."
        )
    if params.flux_range and not 0 < params.flux_range[0] < params.flux_range[1]:
        raise InputError(f"The flux range cannot be {params.flux_range}. Give two positive values, rising.")
    if params.line and (params.skew or params.line_fwhm != params.width):
        raise InputError("Galaxies have line profiles of their own. Leave out --line-fwhm and --skew.")


def flux_levels(fields: Sequence[Depth], params: CompletenessParameters) -> Array:
    """By default, from well below the threshold where the data are deep to well above it where shallow."""
    shape, errors, thresholds = nominal_shape(params), [], []
    for field in fields:
        snr = field.snr(field.tested(params.bluest), shape)
        if len(snr) and field.area:
            noise = np.resize(np.nanquantile(field.noise_map, np.linspace(0.05, 0.95, 19)), len(snr))
            errors.append(noise / snr)
            thresholds.append(
                np.full(len(snr), max(field.threshold, 1) if field.threshold < math.inf else np.nan)
            )
    if not errors:
        raise InputError(
            f"{params.line} lies in none of the tested channels, at a redshift of {NEAREST} or more. "
            "Choose another --kind."
        )
    error, threshold = np.concatenate(errors), np.concatenate(thresholds)
    if np.isnan(threshold).all():
        raise InputError("No field could keep any row, however bright. Raise --alpha, or pass --threshold.")
    deep, shallow = np.nanquantile(error * threshold, [0.1, 0.9])
    low, high = params.flux_range or (0.6 * deep, 3 * shallow)
    if not _FAINTEST < (ratio := high / np.median(error)) < _BRIGHTEST:
        raise InputError(
            f"The flux range {low:g} to {high:g} reaches an S/N of {ratio:.2g}. Give --flux-range in the "
            f"cube's unit times Å, in which the limit is between about {deep:.2g} and {shallow:.2g}."
        )
    return np.geomspace(low, high, params.flux_levels)


def summarise(
    name: str,
    fields: Sequence[Depth],
    injected: Sequence[Injected | None],
    params: CompletenessParameters,
    recipe: Recipe,
    unit: Any,
    notes: Sequence[str],
    catalogue: Any,
) -> Completeness:
    """A field that got no source has None. ``catalogue`` is the real one, if it is at hand."""
    pairs = [(field, own) for field, own in zip(fields, injected, strict=True) if own]
    for _, own in pairs:
        for column in ("FLUX", "FLUX_MEAS", "FLUX_MEAS_ERR"):
            own.sources[column].unit = unit
    sources = stacked_by_field({field.name: own.sources for field, own in pairs})[0]
    shapes = vstack([own.shapes for _, own in pairs])
    snr, threshold = np.zeros((2, len(sources)))
    for field, _ in pairs:
        rows = sources["FIELD"] == field.name
        shape = {key: shapes[key].value[rows] for key in shapes.colnames}
        noise = field.at(sources["X_PIX"][rows], sources["Y_PIX"][rows])
        snr[rows] = sources["FLUX"][rows] * field.snr(sources["LBDA_OBS"].value[rows], shape) / noise
        threshold[rows] = field.threshold
    curve = fit_curve(snr, threshold, sources["RECOVERED"].value)
    sources["SNR"] = Column(snr, description="Its S/N as the noise maps predict it")
    sources["CHANCE"] = Column(curve(snr, threshold), description="The fitted chance of recovery at that S/N")
    sources.meta.update(pairs[0][1].sources.meta)
    function = SelectionFunction(fields, some_shapes(shapes), curve)

    tested = [field.tested(params.bluest) for field, _ in pairs]
    half = max(np.diff(field.wavelength[:2])[0] for field in fields) / 2
    edges = np.linspace(
        min(map(min, tested)) - half, max(map(max, tested)) + half, params.wavelength_bins + 1
    )
    limits = flux_limits(sources, edges, np.random.default_rng(params.seed))
    notes = [*notes, *_cautions(sources, limits, params, recipe)]

    test = recipe["select"].params
    header = {
        "INPUT": (name, "the cube or the survey"),
        "THRESH": (float(np.median(threshold)), "score to reach; the median in a survey"),
        "ALPHA": (test.alpha, "target FDR of the real run"),
        "METHOD": (test.method, "its rule"),
        "PER": (test.per, "what it tested"),
        "KIND": (params.kind, "what was injected"),
        "LINE": (params.line, "the line of a galaxy whose flux is given"),
        "NINJECT": (len(sources), "sources injected"),
        "NROUNDS": (sum(own.rounds for _, own in pairs), "runs that they were spread over"),
        "LINEFWHM": (params.width, "[Angstrom] FWHM of single lines"),
        "LINESIZE": (params.size, "[arcsec] their half-light radius"),
        "LINESKEW": (params.skew, "their skew"),
        "HALO": (params.halo, "share of their flux in a halo"),
        "HALOSCAL": (params.halo_scale if params.halo else 0.0, "[arcsec] its scale length"),
        "SEED": (params.seed, "seed of their places"),
    }
    found = Completeness(
        recovered_fractions(sources, edges), limits, sources, header, recipe.to_toml(), tuple(notes)
    )
    listed = None if catalogue is None else source_table(function, catalogue, params.line)
    return replace(found, depth=depth_table(function, unit, params.bluest), sources=listed, function=function)


def _cautions(sources: Table, limits: Table, params: CompletenessParameters, recipe: Recipe) -> list[str]:
    notes = []
    if not (params.line or params.halo or params.size):
        notes.append(
            "The lines were point sources, which overstates the completeness of real emitters: most of "
            "the flux of Lyα lies in a halo. For those pass --kind lya, or --size for a disc."
        )
    if "counterparts" in recipe.names:
        notes.append("The injected sources have no counterpart, so those that have one are found more often.")
    if np.isnan([limits["FLUX_50"][0], limits["FLUX_90"][0]]).any():
        notes.append("The recovered fraction does not cross both 50 % and 90 %. Widen --flux-range.")
    for low, high in limits[1:].iterrows("LBDA_MIN", "LBDA_MAX"):
        own = sources[(sources["LBDA_OBS"] >= low) & (sources["LBDA_OBS"] < high)]
        found, chance = own["RECOVERED"].sum(), own["CHANCE"].value
        if abs(found - chance.sum()) > 1 + _MISFIT * math.sqrt(np.sum(chance * (1 - chance))):
            notes.append(
                f"From {low:.0f} to {high:.0f} Å, {found} sources were recovered where the noise maps "
                f"predict {chance.sum():.0f}. Use the recovered fractions there, and not the function."
            )
    return notes

"""The stage ``sources``: its parameters, and the function that a recipe runs."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Column, Table
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh.cube.model import Cube
from muse_empbh.parameters import Parameters
from muse_empbh.stages.annotate.sources.linking import Spots, link, touching
from muse_empbh.stages.annotate.sources.redshift import Observed, Redshift, RedshiftFinder
from muse_empbh.stages.annotate.sources.spectra import Leads, find_leads
from muse_empbh.stages.annotate.sources.table import source_tables
from muse_empbh.stages.hypotheses import hypotheses
from muse_empbh.stages.line_table import fsf_spaxels, measured, peak_voxels
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Extrema, Noise, Peaks, SavedNoise, Scope, Summary, Tested
from muse_empbh.stages.rest_lines import LIGHT_SPEED, air_to_vacuum

Array = NDArray[np.float64]
Rows = NDArray[np.intp]

_ANCHORS = 20
"""An object's strongest lines, which mark out its extent. A bound on the time that a nebula takes."""
_CAUTION = 2
"""Standard errors taken off a line's size: a chance large value would swallow its neighbours."""
_LINE_REACH = 2
"""Channels on each side of a line in which a sky line or a gap can hide it."""

LINE_COLUMNS = {
    "SOURCE_ID": ("", "ID of the object in SOURCES"),
    "LINE": ("", "Name of the line at the object's redshift; blank if unknown"),
}


class SourcesParameters(Parameters):
    """How lines are grouped and identified."""

    radius: float = Field(
        0.7, gt=0, le=10, description="Lines this close, in units of their spatial FWHM, are one object."
    )
    velocity: float = Field(
        300.0,
        ge=0,
        le=5000,
        description="Touching groups that share a line to within this many km/s are one object.",
    )
    tolerance: float = Field(
        120.0, gt=0, le=1000, description="How far a line may lie from its object's redshift, in km/s."
    )


@dataclass(frozen=True, eq=False)
class Grouping:
    """The lines, with ``SOURCE_ID`` and ``LINE`` added, and the objects that they form."""

    lines: Table
    sources: Table
    expected_false: float
    """An estimate of how many objects have no true line. Unlike the FDR of the lines, it has no guarantee."""
    expected: Table | None = None
    """The flux or upper limit of every line that each object's ``Z_BEST`` predicts."""

    @property
    def false_share(self) -> float:
        """``expected_false`` as a share of the objects, NaN when there is none."""
        return self.expected_false / len(self.sources) if len(self.sources) else float("nan")

    @property
    def summary(self) -> Summary:
        """The counts that go into the provenance."""
        return {
            "sources": len(self.sources),
            "with_redshift": int(np.isfinite(self.sources["Z"]).sum()),
            "expected_false": round(self.expected_false, 2),
        }


@in_phase(Phase.ANNOTATE)
def group_sources(
    cube: Cube,
    lines: Table,
    extrema: Extrema,
    background: Background | None = None,
    noise: Noise | SavedNoise | None = None,
    params: SourcesParameters = SourcesParameters(),
    selection: Tested | None = None,
) -> Grouping:
    """Group the lines into objects, with their likeliest redshifts, and ``Z`` where the lines allow only one.

    Parameters
    ----------
    cube : Cube
        Only its grid and FSF are read.
    lines : Table
        With ``X_PIX``, ``Y_PIX``, ``Z_PIX``, ``SCORE`` and ``QVALUE``. Measurements are used if present.
    extrema : Extrema
        They hold what each spectrum says, and the null sample gives the false share of the objects.
    background : Background, optional
        Lines on one continuum object may be joined.
    noise : Noise, optional
        Its spectrum tells where a line could have been missed.
    params : SourcesParameters, optional
        The stage's parameters.
    selection : Selection, optional
        It gives ``P_REAL``. If it was a test of sources, those are kept as they are.

    Returns
    -------
    Grouping
        The lines with ``SOURCE_ID`` and ``LINE`` added, the table of objects, and their expected lines.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> made = run_stages(example_path("abell478"), load_recipe(), until="measure")
    >>> galaxy = group_sources(made["cube"], made["lines"], made["extrema"], made["background"]).sources[0]
    >>> print(f"{galaxy['Z']:.3f}, {galaxy['Z_STATUS']}")
    0.086, secure
    """
    spots = _line_spots(cube, lines, background)
    finder = _finder(cube, noise, params)
    observed = _observed(cube, lines, spots, finder)
    scope, leads = selection.scope if selection else Scope(), find_leads(lines, extrema)
    if scope.per_source:  # the sources must stay as they were tested, and m p is the test's own estimate
        groups = [np.flatnonzero(lines["SOURCE_ID"] == number) for number in np.unique(lines["SOURCE_ID"])]
        redshifts = [finder.solve(observed.take(rows)) for rows in groups]
        expected_false = len(hypotheses(extrema, scope).maxima) * np.max(lines["PVALUE"].value, initial=0)
    else:
        groups, redshifts = _identify(spots, observed, finder, params)
        if leads and extrema.identities:
            solved = {tuple(rows): redshift for rows, redshift in zip(groups, redshifts, strict=True)}
            groups = _regroup(
                groups, leads, extrema.identities.sources["Z"].value[:, 0], observed, finder, params
            )
            groups.sort(key=lambda rows: (-spots.score[rows[0]], rows[0]))
            redshifts = [solved.get(tuple(rows)) or finder.solve(observed.take(rows)) for rows in groups]
        doubtful = sum(redshift.status != "secure" for redshift in redshifts)
        expected_false = (
            min(_false_groups(cube, spots, extrema, scope, background, params), doubtful) if groups else 0
        )

    source_id, names = np.zeros(len(lines), np.int32), np.zeros(len(lines), "U9")
    for number, (rows, redshift) in enumerate(zip(groups, redshifts, strict=True), start=1):
        source_id[rows] = number
        if redshift.best:
            names[rows] = redshift.best.names
    lines = lines.copy()
    for (name, (_, description)), values in zip(LINE_COLUMNS.items(), (source_id, names), strict=True):
        lines[name] = Column(values, description=description)

    sources, expected = source_tables(cube, lines, spots, groups, redshifts, leads, extrema, selection)
    return Grouping(lines, sources, float(expected_false), expected)


def _peak_spots(cube: Cube, peaks: Peaks, background: Background | None) -> Spots:
    z, y, x = peaks.z, peaks.y, peaks.x
    return Spots(
        peaks.x.astype(float),
        peaks.y.astype(float),
        fsf_spaxels(cube, z, y, x),
        cube.wavelength[z],
        peaks.score.astype(float),
        np.zeros(len(x), np.int32) if background is None else background.segmentation[y, x],
    )


def _line_spots(cube: Cube, lines: Table, background: Background | None) -> Spots:
    z, y, x = peak_voxels(lines).astype(np.int16)
    peaks = Peaks(np.asarray(lines["SCORE"]), x, y, z, np.zeros(len(x), np.uint8))
    spots = _peak_spots(cube, peaks, background)
    size = (measured(lines, "SIZE", 0) - _CAUTION * measured(lines, "SIZE_ERR", np.inf)) / cube.pixel_scale
    return spots._replace(
        x=measured(lines, "X_FIT", spots.x),
        y=measured(lines, "Y_FIT", spots.y),
        size=np.maximum(spots.size, size),
        wavelength=measured(lines, "LBDA_FIT", spots.wavelength),
    )


def _finder(cube: Cube, noise: Noise | SavedNoise | None, params: SourcesParameters) -> RedshiftFinder:
    spectrum = np.ones(cube.shape[0]) if noise is None else noise.spectrum
    padded = np.pad(spectrum, _LINE_REACH, "edge")
    worst = np.lib.stride_tricks.sliding_window_view(padded, 2 * _LINE_REACH + 1).max(axis=1)
    return RedshiftFinder(
        air_to_vacuum(cube.wavelength) if cube.air else cube.wavelength, worst, params.tolerance
    )


def _observed(cube: Cube, lines: Table, spots: Spots, finder: RedshiftFinder) -> Observed:
    wavelength = air_to_vacuum(spots.wavelength) if cube.air else spots.wavelength
    score = np.maximum(spots.score, 1e-3)
    # Without measurements, score times noise stands in for the flux: only ratios matter.
    proxy = score * np.nan_to_num(np.interp(wavelength, finder.wavelength, finder.noise), nan=1)
    flux = measured(lines, "FLUX", 0)
    good = flux > 0
    flux = np.where(good, flux, proxy * (np.median(flux[good] / proxy[good]) if good.any() else 1))
    error = np.minimum(measured(lines, "LBDA_ERR", cube.channel_width / 2), 2 * cube.channel_width)
    return Observed(wavelength, error, flux, score / score.min(initial=np.inf))


def _identify(
    spots: Spots, observed: Observed, finder: RedshiftFinder, params: SourcesParameters
) -> tuple[list[Rows], list[Redshift]]:
    """The rows of each object, strongest first, and its redshift."""
    leader = link(spots, params.radius, params.velocity)
    order = np.argsort(-spots.score, kind="stable")
    pending: dict[int, list[int]] = {}
    for row in order.tolist():
        pending.setdefault(leader[row], []).append(row)
    groups, redshifts = [], []
    while pending:
        rows = np.array(pending.pop(next(iter(pending))))
        redshift = finder.solve(observed.take(rows))
        if redshift.status == "secure":
            # The lines of a resolved galaxy need not peak at one place: claim those that fit its redshift.
            near = np.unique(leader[np.any([touching(spots, row) for row in rows[:_ANCHORS]], axis=0)])
            z = redshift.options[0].z
            parts = [
                pending.pop(k)
                for k in near
                if k in pending and finder.explains(z, observed.take(np.array(pending[k])))
            ]
            if parts:
                rows = np.concatenate([rows, *parts])
                redshift = finder.solve(observed.take(rows))
        groups.append(rows)
        redshifts.append(redshift)
    return groups, redshifts


def _regroup(
    linked: list[Rows],
    leads: Leads,
    z: Array,
    observed: Observed,
    finder: RedshiftFinder,
    params: SourcesParameters,
) -> list[Rows]:
    """Join the lines that one spectrum explains, and part those that lie together but fit no one redshift."""
    label = leads.label
    for rows in linked:
        for place, row in enumerate(rows):
            for stronger in rows[: min(place, _ANCHORS)]:
                if label[row] == label[stronger]:
                    break
                apart = abs(observed.wavelength[row] / observed.wavelength[stronger] - 1) * LIGHT_SPEED
                identity, own = leads.identity[stronger], np.flatnonzero(label == label[row])
                if (
                    apart <= params.velocity
                    or identity < 0
                    or finder.explains(z[identity], observed.take(own))
                ):
                    label[own] = label[stronger]
                    break
    order = np.argsort(-observed.excess, kind="stable")
    return [order[label[order] == number] for number in np.unique(label)]


def _false_groups(
    cube: Cube,
    spots: Spots,
    extrema: Extrema,
    scope: Scope,
    background: Background | None,
    params: SourcesParameters,
) -> float:
    """empBH's estimate (V + 1) m / (n + 1), with V the objects that the minima would add."""
    maxima, null, _ = hypotheses(extrema, scope)
    m, n, null = len(maxima), len(null), null[null.score >= spots.score.min()]
    if null.source_score is not None:
        return (np.count_nonzero(np.isfinite(null.source_score)) + 1) * m / (n + 1)
    minima = _peak_spots(cube, null, background)
    # A null sample the size of several fields is laid down one field at a time, or it would crowd itself.
    fields = max(1, round(n / max(m, 1)))
    added = 0
    for field in range(min(fields, len(minima.x))):
        part = minima.take(np.arange(field, len(minima.x), fields))
        both = spots.joined(part)
        leader = link(both, params.radius, params.velocity)
        added += len(np.setdiff1d(leader[len(spots.x) :], leader[: len(spots.x)]))
    return (added + 1) * m / (n + 1)

"""The stage ``sources``: its parameters, and the function that a recipe runs."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Column, Table

from muse_empbh.cube.model import Cube
from muse_empbh.parameters import Parameters
from muse_empbh.stages._model.membership import find_membership
from muse_empbh.stages.annotate.sources.expected import expected_lines, with_redshifts
from muse_empbh.stages.annotate.sources.redshifts import find_redshifts
from muse_empbh.stages.annotate.sources.table import source_table
from muse_empbh.stages.hypotheses import hypotheses
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import (
    Background,
    Extrema,
    Measurements,
    Noise,
    SavedNoise,
    Scope,
    Summary,
    Tested,
)

LINE_COLUMNS = {
    "SOURCE_ID": ("", "ID of the object in SOURCES"),
    "LINE": ("", "Name of the line at the object's redshift; blank if unknown"),
}


class SourcesParameters(Parameters):
    """The stage has no parameters. Those of the stage ``evidence`` set how lines are grouped."""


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
    measurements: Measurements | None = None,
) -> Grouping:
    """List the sources with their likeliest redshifts, and with ``Z`` where several lines agree on one.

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
    measurements : Measurements, optional
        They give the fluxes of the expected lines, and refine the redshifts.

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
    scope, spectrum = selection.scope if selection else Scope(), None if noise is None else noise.spectrum
    members = find_membership(cube, lines, extrema, background, spectrum, scope.per_source)
    leads = np.flatnonzero(members.lead == np.arange(len(lines)))
    leads = leads[
        np.argsort(lines["SOURCE_ID"][leads] if scope.per_source else -lines["SCORE"][leads], kind="stable")
    ]
    number = np.zeros(len(lines), np.int32)
    number[leads] = np.arange(1, len(leads) + 1)

    expected = expected_lines(cube, lines, members, leads, measurements.expected if measurements else None)
    redshifts, names = find_redshifts(cube, lines, members, leads, expected)
    lines = lines.copy()
    for (name, (_, text)), values in zip(LINE_COLUMNS.items(), (number[members.lead], names), strict=True):
        lines[name] = Column(values, description=text)
    sources = source_table(cube, lines, members, leads, redshifts, extrema, selection)

    maxima, null, _ = hypotheses(extrema, scope)
    if scope.per_source:  # m p is the test's own estimate
        false = len(maxima) * np.max(lines["PVALUE"].value, initial=0)
    else:  # empBH's estimate (V + 1) m / (n + 1), with V the sources that the minima above the threshold lead
        above = null[null.score >= np.min(lines["SCORE"].value, initial=np.inf)]
        led = len(above) if above.source_score is None else np.count_nonzero(np.isfinite(above.source_score))
        false = min(
            (led + 1) * len(maxima) / (len(null) + 1), np.count_nonzero(sources["Z_STATUS"] != "secure")
        )
    return Grouping(
        lines, sources, float(false), with_redshifts(cube, expected, sources) if extrema.identities else None
    )

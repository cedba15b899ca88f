"""The table of sources, from their groups of lines."""

import numpy as np
from astropy.table import Column, Table

from muse_empbh.cube import sky_position
from muse_empbh.cube.model import Cube
from muse_empbh.stages.annotate.sources.linking import Spots
from muse_empbh.stages.annotate.sources.redshift import Redshift
from muse_empbh.stages.annotate.sources.spectra import Leads, Rows, best_redshifts, expected_lines
from muse_empbh.stages.hypotheses import with_counterparts
from muse_empbh.stages.products import Extrema, Tested

SOURCE_COLUMNS = {
    "ID": ("", "Number of the object, from the strongest down"),
    "RA": ("deg", "Right ascension of its strongest line"),
    "DEC": ("deg", "Declination of its strongest line"),
    "X_PIX": ("pix", "Column of its strongest line, 0-based"),
    "Y_PIX": ("pix", "Row of its strongest line, 0-based"),
    "N_LINES": ("", "Number of its rows in LINES"),
    "SCORE": ("", "Score of its strongest line"),
    "QVALUE": ("", "q-value of its strongest line; its own under --per source"),
    "Z": ("", "Redshift; NaN unless exactly one solution fits"),
    "Z_ERR": ("", "1-sigma error of Z, given the identification"),
    "Z_STATUS": ("", "secure (3+ lines), pair, ambiguous, lone or unmatched"),
    "Z_OPTIONS": ("", "Every plausible identification, with its redshift"),
    "SOURCE_SCORE": ("", "Score of all its lines together"),
    "P_REAL": ("", "Estimated probability that it is real"),
    "Z_BEST": ("", "Likeliest redshift, by its whole spectrum"),
    "Z_PROB": ("", "Probability of Z_BEST, if the source is real"),
    "Z_LINE": ("", "What its strongest line is at Z_BEST"),
    "Z_2": ("", "Second likeliest redshift"),
    "Z_PROB_2": ("", "Its probability"),
    "Z_LINE_2": ("", "What the strongest line then is"),
    "Z_3": ("", "Third likeliest redshift"),
    "Z_PROB_3": ("", "Its probability"),
    "Z_LINE_3": ("", "What the strongest line then is"),
}


def source_tables(
    cube: Cube,
    lines: Table,
    spots: Spots,
    groups: list[Rows],
    redshifts: list[Redshift],
    leads: Leads | None,
    extrema: Extrema,
    selection: Tested | None,
) -> tuple[Table, Table | None]:
    """``SOURCES``, and ``EXPECTED`` if their spectra were weighed."""
    first = np.array([rows[0] for rows in groups], np.intp)
    identity = leads.identity[first] if leads else np.full(len(first), -1)
    guesses = np.array([redshift.options[0].z if redshift.options else np.nan for redshift in redshifts])
    columns = _source_columns(cube, lines, spots, groups, redshifts)
    columns |= _scores(lines, groups, leads, extrema, selection)
    columns |= best_redshifts(extrema.identities, identity, guesses)
    sources = Table(
        [
            Column(columns[name], name, unit=unit or None, description=text)
            for name, (unit, text) in SOURCE_COLUMNS.items()
        ]
    )
    sources.add_columns([lines[name][first] for name in lines.colnames if name.startswith("CP_")])
    expected = (
        expected_lines(cube, lines, groups, extrema.identities, identity) if extrema.identities else None
    )
    return sources, expected


def _scores(
    lines: Table, groups: list[Rows], leads: Leads | None, extrema: Extrema, selection: Tested | None
) -> dict[str, np.ndarray]:
    """Without the evidence of whole spectra, an object is as good as its strongest line."""
    grouped = None if leads is None else with_counterparts(leads.peaks, extrema).source_score
    scores = np.asarray(lines["SCORE"]) if grouped is None else grouped
    best = np.array([scores[rows].max() for rows in groups], scores.dtype)
    real = selection.reality(best, grouped is not None) if selection else np.full(len(best), np.nan)
    return {"SOURCE_SCORE": best, "P_REAL": real}


def _source_columns(
    cube: Cube, lines: Table, spots: Spots, groups: list[Rows], redshifts: list[Redshift]
) -> dict[str, np.ndarray]:
    first = np.array([rows[0] for rows in groups], np.intp)
    x, y = spots.x[first], spots.y[first]
    options = [
        "; ".join(f"{'+'.join(option.distinct[:3])} z={option.z:.4f}" for option in redshift.options)
        for redshift in redshifts
    ]
    columns = (
        np.arange(1, len(groups) + 1, dtype=np.int32),
        *sky_position(cube.wcs, x, y),
        x,
        y,
        np.array([len(rows) for rows in groups], np.int32),
        np.asarray(lines["SCORE"])[first],
        np.asarray(lines["QVALUE"])[first],
        np.array([redshift.best.z if redshift.best else np.nan for redshift in redshifts]),
        np.array([redshift.best.error if redshift.best else np.nan for redshift in redshifts]),
        np.array([redshift.status for redshift in redshifts], "U9"),
        np.array(options, str),
    )
    return dict(zip(SOURCE_COLUMNS, columns, strict=False))

"""The table of sources, from their groups of lines."""

import numpy as np
from astropy.table import Table

from muse_empbh.cube import sky_position
from muse_empbh.cube.model import Cube
from muse_empbh.stages._model.broad import BROAD
from muse_empbh.stages._model.membership import Membership
from muse_empbh.stages._model.records import Rows
from muse_empbh.stages.flags import LineFlag
from muse_empbh.stages.hypotheses import with_counterparts
from muse_empbh.stages.line_table import described_columns, measured
from muse_empbh.stages.products import Extrema, Tested
from muse_empbh.stages.rest_lines import LIGHT_SPEED

SOURCE_COLUMNS = {
    "ID": ("", "Number of the object, from the strongest down"),
    "RA": ("deg", "Right ascension of its strongest line"),
    "DEC": ("deg", "Declination of its strongest line"),
    "X_PIX": ("pix", "Column of its strongest line, 0-based"),
    "Y_PIX": ("pix", "Row of its strongest line, 0-based"),
    "N_LINES": ("", "Number of its rows in LINES"),
    "SCORE": ("", "Score of its strongest line"),
    "QVALUE": ("", "q-value of its strongest line; its own under --per source"),
    "Z": ("", "Systemic redshift; NaN unless several lines agree on it"),
    "Z_ERR": ("", "1-sigma error of Z, given the identification"),
    "Z_STATUS": ("", "secure (3+ lines), pair, ambiguous, lone or unmatched"),
    "Z_OPTIONS": ("", "Every plausible identification, with its redshift"),
    "SOURCE_SCORE": ("", "Score of all its lines together"),
    "P_REAL": ("", "Estimated probability that it is real"),
    "Z_BEST": ("", "Likeliest redshift; for Lyman alpha, that of its red peak"),
    "Z_PROB": ("", "Probability of Z_BEST, if the source is real"),
    "Z_LINE": ("", "What its strongest line is at Z_BEST"),
    "Z_2": ("", "Second likeliest redshift"),
    "Z_PROB_2": ("", "Its probability"),
    "Z_LINE_2": ("", "What the strongest line then is"),
    "Z_3": ("", "Third likeliest redshift"),
    "Z_PROB_3": ("", "Its probability"),
    "Z_LINE_3": ("", "What the strongest line then is"),
    "Z_BEST_ERR": ("", "1-sigma error of Z_BEST, given the identification"),
    "BROAD": ("", "Whether it has a line over 1,650 km/s wide, as a quasar does"),
}


def source_table(
    cube: Cube,
    lines: Table,
    members: Membership,
    leads: Rows,
    redshifts: dict[str, np.ndarray],
    extrema: Extrema,
    selection: Tested | None,
) -> Table:
    """``SOURCES``. ``leads`` holds the strongest row of each, and ``lines`` have their ``SOURCE_ID``."""
    source, first = lines["SOURCE_ID"].value - 1, lines[leads]
    x, y = (measured(first, f"{axis}_FIT", first[f"{axis}_PIX"]) for axis in "XY")
    # Without the evidence of whole spectra, a source is as good as its strongest line.
    peaks = members.leading_peaks
    grouped = None if peaks is None else with_counterparts(peaks, extrema).source_score
    score = (first["SCORE"].value if grouped is None else grouped[leads]).copy()
    wide = np.append(members.identities.lines["DISPERSION"] > BROAD * LIGHT_SPEED, False)[members.line]
    wide |= measured(lines, "FLAGS", 0).astype(int) & LineFlag.BROAD > 0
    values = {
        "ID": np.arange(1, len(leads) + 1, dtype=np.int32),
        **dict(zip(("RA", "DEC"), sky_position(cube.wcs, x, y), strict=True)),
        "X_PIX": x,
        "Y_PIX": y,
        "N_LINES": np.bincount(source, minlength=len(leads)).astype(np.int32),
        "SCORE": first["SCORE"].value,
        "QVALUE": first["QVALUE"].value,
        "SOURCE_SCORE": score,
        "P_REAL": selection.reality(score, grouped is not None) if selection else np.full(len(score), np.nan),
        "BROAD": np.isin(np.arange(len(leads)), source[wide]),
    }
    sources = Table(described_columns(cube, SOURCE_COLUMNS, values | redshifts))
    sources.add_columns([first[name] for name in lines.colnames if name.startswith("CP_")])
    return sources

"""From a result and some places to what can be said of each."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from muse_empbh.catalogue.result import ResultData
from muse_empbh.cube import Cube
from muse_empbh.cube.cutouts import Box, map_cutouts
from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.explain import _reasons
from muse_empbh.explain._history import History
from muse_empbh.explain._places import Places, places_of
from muse_empbh.explain._scores import scores_at
from muse_empbh.extract import TargetColumns
from muse_empbh.extract._fluxes import fluxes_at
from muse_empbh.extract._search import Search
from muse_empbh.extract._table import beside, coverage
from muse_empbh.output import PathLike
from muse_empbh.pipeline import Result, read_result
from muse_empbh.pipeline.reselection import each_correction, earlier_release
from muse_empbh.resources import Resources
from muse_empbh.stages._model.records import Mask, take
from muse_empbh.stages._wording import to_its_error
from muse_empbh.stages.annotate.sources.expected import upper_limit
from muse_empbh.stages.line_table import described_columns, line_flux_unit, measured

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = {
    "PLACE": ("", "Row of the input table, from 1"),
    "X_CUBE": ("pix", "Column of the place, from 0"),
    "Y_CUBE": ("pix", "Row of the place, from 0"),
    "LBDA_CUBE": ("Angstrom", "Its wavelength: the given one, or else that of its strongest peak"),
    "REASON": ("", ", ".join(_reasons.REASONS)),
    "RULE": ("", "The veto that decided; blank for none"),
    "LINE_ID": ("", "ID of the row of LINES that it is, or was merged into; 0 for none"),
    "SCORE": ("", "Score of its peak before any veto; NaN if it has none"),
    "SCORE_LEFT": ("", "The same after the vetoes; NaN if the peak was dropped"),
    "SCORE_HERE": ("", "Score of this very voxel, whether or not it is a peak; NaN without the cube"),
    "QVALUE": ("", "Smallest alpha at which the run's rule keeps it"),
    "FLUX": ("flux", "Flux of a line there, which may be negative; that of its row if listed"),
    "FLUX_ERR": ("flux", "1-sigma error of FLUX"),
    "FLUX_LIMIT": ("flux", "3-sigma upper limit; NaN if FLUX is above 3 sigma"),
    "TEXT": ("", "All of this in words"),
}
_REMOVED_SNR = 5
"""A flux of this S/N would have made a peak, had no correction taken it."""
_MOST_SHOWN = 20
"""The text of so many places is shown."""


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """What can be said of some places. It prints as a few sentences for each.

    Attributes
    ----------
    table : Table
        One row for each place, with its ``REASON``, the numbers behind that, and the ``TEXT``.
    notes : tuple of str
        What limits the answers, such as a cube that is gone.
    """

    table: Table
    notes: tuple[str, ...]
    _cubes: dict[str, Cube] = field(default_factory=dict)
    _resources: Resources = field(default_factory=Resources)

    def plot(self, place: int = 1) -> Figure:
        """The narrow band and the spectrum of a place, counted from 1, before and after each correction."""
        from muse_empbh.explain._figure import corrections_figure

        if place not in range(1, len(self.table) + 1):
            raise InputError(f"There is no place {place}. Give one from 1 to {len(self.table)}.")
        row = self.table[place - 1]
        if not self._cubes:
            raise InputError(f"There is nothing to draw. {self.notes[-1]}")
        if row["REASON"] == "off the field" or np.isnan(row["LBDA_CUBE"]):
            raise InputError("Only a place inside the cube can be drawn. Give one, with its wavelength.")
        channel = np.abs(next(iter(self._cubes.values())).wavelength - row["LBDA_CUBE"]).argmin()
        voxel = int(channel), round(row["Y_CUBE"]), round(row["X_CUBE"])
        return corrections_figure(self._cubes, *voxel, f"{_heading(row)}: {row['REASON']}", self._resources)

    def __repr__(self) -> str:
        told = [f"{_heading(row)}: {row['REASON']}.\n{row['TEXT']}" for row in self.table[:_MOST_SHOWN]]
        if len(self.table) > _MOST_SHOWN:
            reasons, counts = np.unique(self.table["REASON"], return_counts=True)
            totals = ", ".join(f"{count:,} {reason}" for reason, count in zip(reasons, counts, strict=True))
            told.append(
                f"These were the first {_MOST_SHOWN} of {len(self.table):,} places. In all: {totals}."
            )
        return "\n\n".join(told)


def explain(
    result: Result | PathLike,
    where: Any,
    wavelength: Any = None,
    *,
    cube: Any = None,
    columns: TargetColumns | None = None,
    resources: Resources = Resources(),
) -> Explanation:
    """Say why a place has a row in a catalogue, or has none, and give its flux.

    Parameters
    ----------
    result : Result or path
        A finished run.
    where : SkyCoord, (float, float), int, Table or path
        Positions on the sky; the x and y of a spaxel, from 0; the ``ID`` of a row of ``LINES`` or
        ``CANDIDATES``; or a table of positions, which may have a column of wavelengths.
    wavelength : float or Quantity, optional
        In Å, in air or vacuum as the cube. Without one, the strongest peak at each position is meant.
    cube : path, mpdaf.obj.Cube or muse_empbh.cube.Cube, optional
        The cube, if its file has moved. Without it there are reasons, but no fluxes and no figure.
    columns : muse_empbh.extract.TargetColumns, optional
        The table's columns of position, if they do not have the usual names.
    resources : Resources, optional
        The threads and memory to use.

    Returns
    -------
    Explanation

    Examples
    --------
    >>> from muse_empbh import detect
    >>> from muse_empbh.cube import example_path
    >>> explain(detect(example_path("udf")), (10, 20), 5000).table["REASON"].tolist()
    ['no peak']
    """
    result = result if isinstance(result, Result) else read_result(result)
    places, notes = places_of(result, where, wavelength, columns or TargetColumns()), earlier_release(result)
    try:
        products, cubes = each_correction(result, cube, resources)
        search = Search.of(result, products, resources)
    except InputError as error:
        if cube is not None:
            raise
        search, cubes, notes = None, {}, [*notes, f"The cube could not be measured: {error}"]

    table = explained(result, places, search)
    if places.table is not None:
        table = beside(places.table, table)[0]
    for note in notes:
        warnings.warn(note, MuseEmpbhWarning, stacklevel=2)
    return Explanation(table, tuple(notes), cubes, resources)


def explained(result: ResultData, places: Places, search: Search | None) -> Table:
    """A row of `COLUMNS` for each place. Without a ``search`` there are no fluxes."""
    values, answers = _answer(result, places, search)
    sentences = zip(answers, values["FLUX"], values["FLUX_ERR"], values["FLUX_LIMIT"], strict=True)
    values["TEXT"] = [
        answer.text + _flux_sentence(result, answer, *numbers) for answer, *numbers in sentences
    ]
    return Table(described_columns(result.grid, COLUMNS, values))


def _answer(
    result: ResultData, places: Places, search: Search | None
) -> tuple[dict[str, Any], list[_reasons.Answer]]:
    """The columns but the text, and each place's answer."""
    (z, y, x, _), grid, history = places, result.grid, History(result)
    off_field, blank = coverage(result.extrema.valid_channels, y, x)
    off_field |= np.abs(z - (grid.shape[0] - 1) / 2) >= grid.shape[0] / 2
    blank = ~off_field & (blank | _without_data(result, search, places, ~off_field & np.isfinite(z)))
    usable, peak = ~off_field & ~blank, np.full(len(x), -1)
    peak[~off_field] = [history.peak_at(*place) for place in np.column_stack([z, y, x])[~off_field]]
    found = np.flatnonzero(peak >= 0)
    fates, z = history.fates(peak[found]), z.copy()
    z[found] = np.where(np.isnan(z[found]), history.peaks.z[peak[found]], z[found])

    answers = []
    for is_off, is_blank, *place in zip(off_field, blank, z, y, x, strict=True):
        tell = _reasons.outside if is_off else _reasons.masked if is_blank else _reasons.without_peak
        answers.append(tell(result, *place))
    for index, row in enumerate(found):
        # A line can peak beside a voxel without data, and is then listed all the same.
        if usable[row] or fates.line[index] >= 0:
            answers[row] = _reasons.of_peak(history, peak[row], take(fates, index))

    flux, error, here, *scores = np.full((6, len(x)), np.nan)
    for column, own in zip(scores, (history.peaks.score[peak[found]], fates.score, fates.level), strict=True):
        column[found] = own
    if search and (rows := usable & np.isfinite(z)).any():
        flux[rows], error[rows] = fluxes_at(search, z[rows], y[rows], x[rows])
        here[rows] = scores_at(search, z[rows], y[rows], x[rows])
    line, listed = np.array([a.line for a in answers]), np.array([a.reason == "listed" for a in answers])
    for column, name in ((flux, "FLUX"), (error, "FLUX_ERR")):
        column[listed] = measured(result.lines[line[listed]], name, column[listed])
    values = {
        "PLACE": np.arange(1, len(x) + 1, dtype=np.int32),
        "X_CUBE": x,
        "Y_CUBE": y,
        "LBDA_CUBE": grid.wavelength[0] + z * grid.channel_width,
        "REASON": [answer.reason for answer in answers],
        "RULE": [answer.rule for answer in answers],
        "LINE_ID": np.append(result.lines["ID"], 0)[line].astype(np.int32),
        **dict(zip(("SCORE", "SCORE_LEFT", "QVALUE"), scores, strict=True)),
        "SCORE_HERE": here,
    }
    return values | {"FLUX": flux, "FLUX_ERR": error, "FLUX_LIMIT": upper_limit(flux, error)}, answers


def _without_data(result: ResultData, search: Search | None, places: Places, asked: Mask) -> Mask:
    """Whether each voxel that is ``asked`` for has none. Without the cube, only whole channels are known."""
    blank, voxels = np.zeros(len(asked), bool), np.rint(np.column_stack(places[:3])[asked]).astype(int)
    if search:
        boxes = [Box(z, y, x, (1, 1, 1)) for z, y, x in voxels.tolist()]
        blank[asked] = map_cutouts(
            search.cube, boxes, lambda _, flux, weight: not weight.any(), search.resources
        )
    elif result.noise_spectrum is not None:
        blank[asked] = np.isnan(result.noise_spectrum[voxels[:, 0]])
    return blank


def _flux_sentence(
    result: ResultData, answer: _reasons.Answer, flux: float, error: float, limit: float
) -> str:
    if np.isnan(flux):
        return ""
    unit = f" in units of {unit}" if (unit := line_flux_unit(result.grid)) else ""
    shown = [to_its_error(value, error) for value in (flux, error, limit)]
    subject = "Its flux is" if answer.reason == "listed" else "The flux there is"
    text = f" {subject} {shown[0]} ± {shown[1]}{unit}"
    text += (
        "."
        if np.isnan(limit) or answer.reason == "listed"
        else f", so a line is fainter than {shown[2]} (3σ)."
    )
    if answer.reason == "no peak" and flux > _REMOVED_SNR * error:
        text += (
            " That is well above the noise. It is part of something wider than a point source, or a "
            "correction took it for a spike or a residual of the sky, or the sky's scores scatter as widely "
            "at this wavelength: the figure shows which."
        )
    return text


def _heading(row: Any) -> str:
    wavelength = f", {row['LBDA_CUBE']:.1f} Å" if np.isfinite(row["LBDA_CUBE"]) else ""
    return f"x = {row['X_CUBE']:.1f}, y = {row['Y_CUBE']:.1f}{wavelength}"

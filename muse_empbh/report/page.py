"""A result as HTML that works offline: a whole page, or a summary for a notebook."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from muse_empbh.resources import Resources
from muse_empbh.stages.flags import FLAG_MEANINGS, flag_name
from muse_empbh.stages.line_table import strongest_lines

if TYPE_CHECKING:
    from astropy.table import Table

    from muse_empbh.catalogue.result import ResultData
    from muse_empbh.cube.model import Cube
    from muse_empbh.report.verdict import Figure

__all__ = ["has_stamps", "write_report"]

_MOST_LINES = 2500
_MOST_SOURCES = 400
_MOST_NEBULAE = 100
_CANDIDATES = 12
_SUMMARY_ROWS = 5


def write_report(
    result: ResultData,
    path: str | os.PathLike[str],
    cube: Cube | None = None,
    resources: Resources = Resources(),
) -> None:
    """Write the HTML report of a result.

    Parameters
    ----------
    result : Result
        Of any command that writes a catalogue.
    path : path
        The file, which is replaced if it exists.
    cube : Cube, optional
        The continuum-subtracted cube, for the lines' images and spectra, which are left out without one.
        By default ``result.cube``. For a saved result, ``pipeline.reopen(result)["cube"]`` gives it back.
    resources : Resources, optional
        The threads and memory to use.

    Examples
    --------
    >>> from muse_empbh import detect
    >>> from muse_empbh.simulate import simulate
    >>> write_report(detect(simulate((400, 32, 32), emitters=12).cube), "report.html")
    """
    write_page(result, path, cube, resources)


def write_page(
    result: ResultData,
    path: str | os.PathLike[str],
    cube: Cube | None,
    resources: Resources,
    truth: Figure | None = None,
    false_sources: Collection[int] = (),
) -> None:
    """`write_report`. For a mock it also shows the ``truth``, and marks the sources with those IDs."""
    # These bring in matplotlib, which a run without a report must not pay for.
    from muse_empbh.report.charts import draw_charts
    from muse_empbh.report.exposures import dropped_maxima
    from muse_empbh.report.spectra import BINS
    from muse_empbh.report.stamps import stamp_spaxels

    cube, grid, sightings = cube or result.cube, result.grid, result.extrema.sightings
    lines = _rows(result.lines[:_MOST_LINES], result, cube, resources)
    page = _render(
        "report.html",
        result,
        cube,
        charts=draw_charts(result),
        lines=lines,
        galaxies=_galaxies(result, lines, cube, resources),
        nebulae=_nebulae(result, lines),
        spectrum_bins=BINS,
        candidates=_rows(result.candidates[:_CANDIDATES], result, cube, resources),
        dropped=_rows(dropped_maxima(result), result, cube, resources) if sightings else [],
        flux_unit=result.lines["FLUX"].unit if "FLUX" in result.lines.colnames else None,
        stamp_side=(2 * stamp_spaxels(grid) + 1) * grid.pixel_scale,
        symmetry=[] if result.symmetry is None else records(result.symmetry),
        stages=records(result.provenance),
        recipe=result.recipe,
        truth=truth,
        false_sources=false_sources,
    )
    # A file name that is not valid UTF-8 reaches us as lone surrogates.
    Path(path).write_text(page, "utf-8", "backslashreplace")


def summary_html(result: ResultData) -> str:
    """The verdict, the field and the strongest rows, as a fragment that leaves the page around it alone."""
    shown = result.lines[:_MOST_LINES] if len(result.lines) else result.candidates[:_SUMMARY_ROWS]
    rings = _rows(shown, result, None, Resources())
    rows = _rows(shown[:_SUMMARY_ROWS], result, result.cube, Resources())
    fragment = _render("summary.html", result, result.cube, rings=rings, rows=rows)
    return fragment.encode("utf-8", "backslashreplace").decode()


def has_stamps(path: Path) -> bool:
    """Whether a report shows images and spectra, which cannot be drawn again without the cube."""
    return b'<img class="stamp"' in path.read_bytes()


def likely_names(result: ResultData) -> dict[int, str]:
    """By its ``ID``, what each line is at the likeliest redshift of its source."""
    names = dict(result.lines.iterrows("ID", "LINE")) if "LINE" in result.lines.colnames else {}
    return names if result.expected is None else names | dict(result.expected.iterrows("LINE_ID", "LINE"))


def load_template(name: str) -> jinja2.Template:
    """One of our pages. All that it is given is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(number=_number, from_json=json.loads)
    return environment.get_template(name)


def _render(template: str, result: ResultData, cube: Cube | None, **parts: Any) -> str:
    from muse_empbh.report.field import draw_field
    from muse_empbh.report.stamps import CHANNELS
    from muse_empbh.report.verdict import judge, part_of

    return load_template(template).render(
        header=result.header,
        grid=result.grid,
        verdict=judge(result),
        part=part_of(result.header),
        notes=result.notes,
        field=draw_field(result),
        line_count=len(result.lines),
        measured="FLUX" in result.lines.colnames,
        sources={source["ID"]: source for source in records(result.sources)},
        likely_names=likely_names(result),
        flags=[(int(flag), flag_name(flag), text) for flag, text in FLAG_MEANINGS.items()],
        with_stamps=cube is not None,
        exposures=result.extrema.sightings.names if result.extrema.sightings else (),
        stamp_channels=CHANNELS,
        **parts,
    )


def records(table: Table) -> list[dict[str, Any]]:
    """The rows as plain Python values."""
    columns = [column.tolist() for column in table.itercols()]
    return [dict(zip(table.colnames, values, strict=True)) for values in zip(*columns, strict=True)]


def _rows(table: Table, result: ResultData, cube: Cube | None, resources: Resources) -> list[dict[str, Any]]:
    from muse_empbh.report.exposures import draw_fluxes
    from muse_empbh.report.field import wavelength_colours
    from muse_empbh.report.stamps import make_stamps

    stamps = [None] * len(table) if cube is None else make_stamps(cube, table, resources)
    colours, charts = wavelength_colours(result.grid, table["LBDA_OBS"]), draw_fluxes(result, table)
    return [
        {**record, "stamp": stamp, "colour": colour, "exposures": chart}
        for record, stamp, colour, chart in zip(records(table), stamps, colours, charts, strict=True)
    ]


def _galaxies(
    result: ResultData, lines: list[dict[str, Any]], cube: Cube | None, resources: Resources
) -> list[dict[str, Any]]:
    """The strongest sources, each with its strongest line among ``lines``, its spectrum and its marks."""
    from muse_empbh.report.spectra import draw_spectra, mark_lines

    leads = strongest_lines(result.lines[: len(lines)])[:_MOST_SOURCES]
    spectra = [""] * len(leads) if cube is None else draw_spectra(cube, leads, resources)
    by_id, marks = {line["ID"]: line for line in lines}, mark_lines(result.grid, result.expected)
    sources = records(result.sources[leads["SOURCE_ID"].value - 1])
    return [
        {**source, "lead": by_id[lead], "spectrum": spectrum, "marks": marks.get(source["ID"], [])}
        for source, lead, spectrum in zip(sources, leads["ID"].tolist(), spectra, strict=True)
    ]


def _nebulae(result: ResultData, lines: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The strongest ``lines`` that have maps, each with its panel."""
    from muse_empbh.report.nebulae import draw_nebula

    maps = result.nebulae or {}
    return [
        {**line, "panel": draw_nebula(result.grid, maps[line["ID"]], line["SMOOTHING"])}
        for line in lines[:_MOST_NEBULAE]
        if line["ID"] in maps
    ]


def _number(value: Any, decimals: int | None = None, digits: int = 3) -> Any:
    """A float with so many decimals, or else so many significant digits. Anything else is left as it is."""
    if not isinstance(value, float):
        return value
    if not math.isfinite(value):
        return "–"
    if decimals is not None:
        return f"{value:.{decimals}f}"
    if value and not 1e-4 <= abs(value) < 1e6:
        return np.format_float_scientific(value, digits - 1, trim="-", exp_digits=1).replace("+", "")
    return np.format_float_positional(value, digits, fractional=False, trim="-")

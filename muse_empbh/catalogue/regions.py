"""A DS9 region file of the detections."""

from __future__ import annotations

from typing import TYPE_CHECKING

from muse_empbh.stages.line_table import fsf_spaxels, peak_voxels

if TYPE_CHECKING:
    from muse_empbh.catalogue.result import ResultData

__all__ = ["region_text"]


def region_text(result: ResultData) -> str:
    """One circle per line, with the radius of the FSF's FWHM, tagged with its source.

    Positions are on the sky, or in DS9's 1-based image coordinates when the cube has no WCS.
    Nothing that a user or a header wrote goes into the file.
    """
    lines, grid = result.lines, result.grid
    text = [
        "# Region file format: DS9 version 4.1",
        "# Emission lines found by muse-empbh: ID and wavelength in Angstrom. Flagged lines are dashed.",
        'global color=green width=1 font="helvetica 9 normal roman"',
        "image" if grid.wcs is None else "icrs",
    ]
    for line, radius in zip(lines, fsf_spaxels(grid, *peak_voxels(lines)), strict=True):
        if grid.wcs is not None:
            circle = f'{line["RA"]:.7f},{line["DEC"]:.7f},{radius * grid.pixel_scale:.3f}"'
        else:
            circle = f"{line['X_PIX'] + 1},{line['Y_PIX'] + 1},{radius:.2f}"
        style = f"text={{{line['ID']}: {line['LBDA_OBS']:.0f}}} tag={{source {line['SOURCE_ID']}}}"
        text.append(f"circle({circle}) # {style}" + (" dash=1" if line["FLAGS"] else ""))
    return "\n".join(text) + "\n"

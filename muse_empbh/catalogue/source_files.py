"""One `mpdaf.sdetect.Source` file per object."""

from __future__ import annotations

import io
import math
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Column, Row, Table

from muse_empbh._text import fits_text
from muse_empbh._version import __version__
from muse_empbh.cube.cutouts import Box, map_cutouts
from muse_empbh.cube.write import fsf_cards
from muse_empbh.errors import InputError
from muse_empbh.resources import Resources
from muse_empbh.stages.line_table import fsf_spaxels, measured, peak_voxels

if TYPE_CHECKING:
    from muse_empbh.catalogue.result import ResultData
    from muse_empbh.cube.model import Cube, Floats
    from muse_empbh.stages.products import Continuum

__all__ = ["source_file_name", "write_sources"]

_LINE_COLUMNS = {
    "ID": "ID",
    "LBDA_OBS": "LBDA_OBS",
    "LBDA_FIT": "LBDA_FIT",
    "FWHM": "FWHM_OBS",
    "FWHM_ERR": "FWHM_OBS_ERR",
    "FLUX": "FLUX",
    "FLUX_ERR": "FLUX_ERR",
    "SCORE": "SCORE",
    "QVALUE": "QVALUE",
    "P_REAL": "P_REAL",
    "FLAGS": "FLAGS",
}
_CARDS = {
    "SRCSCORE": ("SOURCE_SCORE", "score of all its lines together"),
    "P_REAL": ("P_REAL", "estimated probability that it is real"),
    "Z_PROB": ("Z_PROB", "probability of the redshift BEST"),
}
_BLENDS = {"OII3727": "OII3727B", "CIII1909": "CIII1909B", "HEPSILON": "HEPSILONB"}
"""We mean a blend by these names, and mpdaf means one of its lines."""
_MISSING = -9999.0  # mpdaf's mark, since a header cannot hold NaN
_MEMORY = 500_000_000


def source_file_name(number: int | None) -> str:
    """The name of an object's file or, for None, a pattern that matches them all."""
    return "source-*.fits" if number is None else f"source-{number:05d}.fits"


def write_sources(
    result: ResultData,
    folder: Path,
    cube: Cube,
    continuum: Continuum | None = None,
    size: float = 5.0,
    ids: Sequence[int] | None = None,
    resources: Resources = Resources(),
) -> list[Path]:
    """Write the files straight into ``folder``, and return their paths.

    Parameters
    ----------
    cube
        The cube that ``result`` was made from, as loaded.
    continuum
        Subtracted for the narrow-band images.
    size
        The side of the cut-outs, in arcseconds. It grows to hold all of an object's lines.
    ids
        The objects to write; all by default.
    """
    if not 0 < size < math.inf:
        raise InputError(f"A cut-out cannot be {size:g}″ wide. Give a positive --size.")
    if unknown := sorted(set(ids or ()) - set(result.sources["ID"].tolist())):
        raise InputError(
            f"There is no source {unknown[0]}: the catalogue has {len(result.sources)}. Check --id."
        )
    sources = result.sources[np.isin(result.sources["ID"], ids)] if ids else result.sources
    lines = result.lines[np.isin(result.lines["SOURCE_ID"], sources["ID"])]
    boxes = {
        source["ID"]: _box(cube, source, lines[lines["SOURCE_ID"] == source["ID"]], size)
        for source in sources
    }
    bands = _narrow_bands(continuum.apply(cube) if continuum else cube, lines, boxes, resources)
    # Neither wcslib nor mpdaf may be used from two threads at once.
    lock = threading.Lock()

    def write(index: int, flux: Floats, weight: Floats) -> Path:
        with lock:
            source = sources[index]
            rows = np.flatnonzero(lines["SOURCE_ID"] == source["ID"])
            built = _describe(result, source, lines[rows])
            aperture = 1.5 * _sizes(cube, lines[rows])[0]
            _add_data(
                built, cube, boxes[source["ID"]], flux, weight, source, aperture, [bands[row] for row in rows]
            )
            _keep_released_names(built, lines[rows])
            path = folder / source_file_name(source["ID"])
            built.write(str(path))
            with fits.open(io.BytesIO(path.read_bytes())) as hdus:  # mpdaf cannot add checksums
                hdus.writeto(path, overwrite=True, output_verify="ignore", checksum=True)
            return path

    return map_cutouts(cube, list(boxes.values()), write, resources, _MEMORY)


def _sizes(cube: Cube, lines: Table) -> np.ndarray:
    """The spatial FWHM of each line in spaxels, and never less than the FSF's."""
    return np.maximum(measured(lines, "SIZE", 0) / cube.pixel_scale, fsf_spaxels(cube, *peak_voxels(lines)))


def _box(cube: Cube, source: Row, lines: Table, size: float) -> Box:
    nz, ny, nx = cube.shape
    y, x = round(source["Y_PIX"]), round(source["X_PIX"])
    _, line_y, line_x = peak_voxels(lines)
    extent = np.maximum(abs(line_y - y), abs(line_x - x)) + 1.5 * _sizes(cube, lines)
    reach = min(int(max(size / 2 / cube.pixel_scale, extent.max() + 1)), max(y, x, ny - 1 - y, nx - 1 - x))
    return Box(0, y - reach, x - reach, (nz, 2 * reach + 1, 2 * reach + 1))


def _narrow_bands(cube: Cube, lines: Table, boxes: dict[int, Box], resources: Resources) -> list[Floats]:
    """For each line, its flux and variance summed over twice its FWHM, as (2, ny, nx)."""
    halves = (
        np.ceil(measured(lines, "FWHM", 3 * cube.channel_width) / cube.channel_width).astype(int).tolist()
    )
    slabs = [
        boxes[source]._replace(z=z - half, shape=(2 * half + 1, *boxes[source].shape[1:]))
        for source, z, half in zip(lines["SOURCE_ID"], peak_voxels(lines)[0].tolist(), halves, strict=True)
    ]

    def collapse(index: int, flux: Floats, weight: Floats) -> Floats:
        total, variance = _sum(flux, weight, axis=0)
        return np.stack([total * cube.channel_width, variance * cube.channel_width**2])

    return map_cutouts(cube, slabs, collapse, resources)


def _sum(flux: Floats, weight: Floats, axis: int) -> tuple[Floats, Floats]:
    """The sum and its variance, both NaN where no voxel is valid."""
    variance = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0).sum(axis)
    return np.where(variance > 0, flux.sum(axis), np.nan), np.where(variance > 0, variance, np.nan)


def _describe(result: ResultData, source: Row, lines: Table) -> Any:
    """A Source with its header, its lines and its redshift."""
    from mpdaf.sdetect import Source

    per = result.header.get("PER", "line")
    extras: dict[str, Any] = {
        "X_PIX": (float(source["X_PIX"]), "column in the cube, from 0"),
        "Y_PIX": (float(source["Y_PIX"]), "row in the cube, from 0"),
        "SCORE": (float(source["SCORE"]), "score of the strongest line"),
        "QVALUE": (
            float(source["QVALUE"]),
            "q-value of " + ("it" if per == "source" else "the strongest line"),
        ),
        "ALPHA": (result.header["ALPHA"], f"target false discovery rate of the {per}s"),
        "PER": (per, "the FDR is that of each line or source"),
        "Z_STATUS": (str(source["Z_STATUS"]), "how well the redshift is known"),
        "Z_OPTION": str(source["Z_OPTIONS"]),
    }
    for key, (column, comment) in _CARDS.items():
        if column in source.colnames and np.isfinite(source[column]):
            extras[key] = float(source[column]), comment
    if "CP_ID" in source.colnames:
        extras["CP_ID"] = fits_text(str(source["CP_ID"]))
    ra, dec = np.nan_to_num([source["RA"], source["DEC"]], nan=_MISSING).tolist()
    origin = ("muse-empbh", __version__, fits_text(result.grid.name), result.header.get("DIGEST") or "")
    built = Source.from_data(int(source["ID"]), ra, dec, origin, extras=extras)
    for name, column in (("EMI", "Z"), ("BEST", "Z_BEST")):
        z, error = source.get(column, np.nan), source.get(f"{column}_ERR", np.nan)
        if np.isfinite(z):
            built.add_z(name, z, (z - error, z + error) if np.isfinite(error) else _MISSING)
    at_best: dict[int, str] = {}
    if result.expected is not None and (own := result.expected["SOURCE_ID"] == source["ID"]).any():
        expected = built.tables["EXPECTED"] = result.expected[own]
        expected["LINE"] = [_BLENDS.get(name, name) for name in expected["LINE"].tolist()]
        at_best = dict(zip(expected["LINE_ID"].tolist(), expected["LINE"].tolist(), strict=True))

    names = [_BLENDS.get(name, name) or at_best.get(row, "") for row, name in lines.iterrows("ID", "LINE")]
    built.lines = Table([Column(_distinct(names), "LINE", dtype="U20")])
    for ours, theirs in _LINE_COLUMNS.items():
        if ours in lines.colnames:
            built.lines[theirs] = lines[ours].astype(float if lines[ours].dtype.kind == "f" else np.int64)
    return built


def _distinct(names: list[str]) -> list[str]:
    """mpdaf makes catalogue columns of these names, so within an object each must be there and be unique."""
    return [str(name) if name and name not in names[:k] else f"LINE{k + 1}" for k, name in enumerate(names)]


def _keep_released_names(built: Any, lines: Table) -> None:
    """Programs look for a narrow band under the line's name in our catalogue, or else under its rank."""
    for ours, theirs in zip(_distinct(lines["LINE"].tolist()), built.lines["LINE"], strict=True):
        built.images[f"NB_{ours}"] = built.images[f"NB_{theirs}"]


def _add_data(
    built: Any,
    cube: Cube,
    box: Box,
    flux: Floats,
    weight: Floats,
    source: Row,
    aperture: float,
    bands: list[Floats],
) -> None:
    from mpdaf import obj

    if cube.wcs is None:
        wcs = obj.WCS(crpix=(1, 1), crval=(box.y, box.x), shape=box.shape[1:])
    else:
        shifted = cube.wcs.deepcopy()
        shifted.wcs.crpix -= (box.x, box.y)
        wcs = obj.WCS(shifted.to_header(), shape=box.shape[1:])
    wave = obj.WaveCoord(
        crval=cube.wavelength[0],
        cdelt=cube.channel_width,
        ctype="AWAV" if cube.air else "WAVE",
        shape=len(flux),
    )
    unit = units.Unit(cube.flux_unit)
    density = {"unit": unit, "copy": False}

    data, variance = _sum(flux[None], weight[None], axis=0)
    built.cubes["MUSE_CUBE"] = obj.Cube(data=data, var=variance, wcs=wcs, wave=wave, **density)
    total, variance = _sum(flux, weight, axis=0)
    count = np.maximum(np.count_nonzero(weight, axis=0), 1)
    built.images["MUSE_WHITE"] = obj.Image(data=total / count, var=variance / count**2, wcs=wcs, **density)
    for name, (image, variance) in zip(built.lines["LINE"], bands, strict=True):
        built.images[f"NB_{name}"] = obj.Image(data=image, var=variance, wcs=wcs, unit=unit * units.AA)

    y, x = np.indices(box.shape[1:])
    inside = np.hypot(y + box.y - source["Y_PIX"], x + box.x - source["X_PIX"]) <= max(aperture, 1)
    total, variance = _sum(flux[:, inside], weight[:, inside], axis=1)
    built.spectra["MUSE_TOT"] = obj.Spectrum(data=total, var=variance, wave=wave, **density)
    field = cube.fsf.field_at([round(source["Y_PIX"])], [round(source["X_PIX"])])
    built.header.update(fsf_cards(cube, field.astype(np.intp)))
    built.header.update(
        {key: fits_text(cube.header[key]) for key in ("INSTRUME", "SPECSYS") if key in cube.header}
    )
    built.header["APERTURE"] = (float(aperture * cube.pixel_scale), "radius of MUSE_TOT u.arcsec")

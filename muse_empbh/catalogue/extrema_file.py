"""``extrema.fits``: X and Y, and the maps and spectra that describe the field."""

import io
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from astropy.io import fits
from astropy.table import Column, Table

from muse_empbh.catalogue.columns import KEYWORDS
from muse_empbh.catalogue.hdus import UNDATED, hdu_table, table_hdu, with_checksums
from muse_empbh.catalogue.result import ResultData, no_voxels
from muse_empbh.cube.checksums import ones_complement_sum
from muse_empbh.cube.model import FSF, Cube
from muse_empbh.stages.products import (
    Background,
    Calibration,
    Counterparts,
    Extrema,
    Identities,
    Members,
    Peaks,
    Scope,
    Sightings,
    Template,
    Troughs,
)

__all__ = ["read_extrema", "write_extrema"]

_PEAK_COLUMNS = {
    "SCORE": (None, "Test statistic; negated for minima"),
    "X_PIX": ("pix", "Column, from 0"),
    "Y_PIX": ("pix", "Row, from 0"),
    "Z_PIX": ("pix", "Channel, from 0"),
    "TEMPLATE": (None, "Row of TEMPLATES, from 0"),
    "SOURCE_SCORE": (None, "Of the source that it leads; NaN if it is another line of one"),
}
_ROWS = 1 << 16
_FITS_BLOCK = 2880


def write_extrema(result: ResultData, path: Path) -> str:
    """Write the file, a few rows at a time, and return its digest."""
    digest = xxhash.xxh3_128()
    with open(path, "wb") as file:
        for part in _parts(result):
            file.write(part)
            digest.update(part)
    return digest.hexdigest()


def read_extrema(path: Path) -> dict[str, Any]:
    """The fields of a `Result` that the file holds."""
    with fits.open(path, memmap=False) as hdus:
        header, facts = hdus[0].header, json.loads(hdus["RUN"].data["JSON"][0])

        def image(name: str) -> Any:
            return _native(hdus[name].data) if name in hdus else None

        wcs = None
        if "CTYPE1" in hdus["VALID"].header:
            from astropy.wcs import WCS

            wcs = WCS(hdus["VALID"].header, fix=False)
        wavelength, valid = image("WAVELENGTH"), image("VALID")
        grid = Cube(
            shape=(len(wavelength), valid.shape[0], valid.shape[1]),
            read_into=no_voxels,
            wavelength=wavelength,
            wcs=wcs,
            fsf=FSF(image("FSF_FWHM"), image("FSF_BETA"), facts["fsf_origin"], image("FIELDMAP")),
            **facts["cube"],
        )
        members = None
        if "MEMBERS" in hdus:
            members = Members(_read_peaks(path, hdus["MEMBERS"]), _read_peaks(path, hdus["MEMBER_OF"]))
        identities = counterparts = sightings = troughs = None
        if "IDENTITIES" in hdus:
            identities = Identities(hdu_table(hdus["IDENTITIES"]), hdu_table(hdus["PREDICTED"]))
        if "CP_WEIGHT" in hdus:
            counterparts = Counterparts(image("CP_WEIGHT"), hdu_table(hdus["COUNTERPARTS"]), facts["radius"])
        if "SIGHTINGS" in hdus:
            sightings = Sightings(tuple(facts["exposures"]), hdu_table(hdus["SIGHTINGS"]))
        if "TROUGHS" in hdus:
            troughs = Troughs(_read_peaks(path, hdus["TROUGHS"]), facts["troughs"], image("ABSORBING") > 0)
        extrema = Extrema(
            _read_peaks(path, hdus["MAXIMA"]),
            _read_peaks(path, hdus["MINIMA"]),
            header["VOLTEST"],
            header["VOLNULL"],
            valid,
            tuple(Template(float(fwhm), float(size)) for fwhm, size in hdus["TEMPLATES"].data),
            calibration=Calibration(image("CAL_CHANNEL"), image("CAL_SPAXEL"))
            if "CAL_CHANNEL" in hdus
            else None,
            members=members,
            identities=identities,
            counterparts=counterparts,
            sightings=sightings,
            troughs=troughs,
            vetoed=hdu_table(hdus["VETOED"]) if "VETOED" in hdus else None,
        )
        channels, spaxels = facts.get("channels"), image("TESTED")
        scope = Scope(
            header.get("PER") == "source",
            channels and range(*channels),
            None if spaxels is None else spaxels > 0,
            tuple(range(*gap) for gap in facts.get("gaps", ())),
            image("NULL_CHANNELS") > 0 if "NULL_CHANNELS" in hdus else None,
            tuple(facts["redshifts"]) if "redshifts" in facts else None,
        )
        mask, light = image("BACKGROUND"), image("SCATTERED")
        background = None
        if mask is not None:
            background = Background(mask > 0, image("SEGMAP"), {}, (), 0.0 if light is None else light)
        return {
            "extrema": extrema,
            "scope": scope,
            "grid": grid,
            "recipe": facts["recipe"],
            "input_path": Path(facts["path"]) if facts["path"] else None,
            "background": background,
            "white": image("WHITE"),
            "noise_spectrum": image("NOISE"),
            "noise_map": image("NOISE_MAP"),
        }


def _parts(result: ResultData) -> Iterator[bytes]:
    primary = fits.PrimaryHDU()
    extrema = result.extrema
    sizes = len(extrema.maxima), len(extrema.minima), extrema.test_volume, extrema.null_volume
    cards = {key: result.header[key] for key in ("FORMATV", "CREATOR")}
    # These are of the whole cube's peaks, of which the catalogue's header may count only a part.
    cards |= dict(zip(("NTEST", "NNULL", "VOLTEST", "VOLNULL"), sizes, strict=True))
    for key, value in (cards | {"PER": "source" if result.scope.per_source else "line"}).items():
        primary.header[key] = value, KEYWORDS[key]
    buffer = io.BytesIO()
    with_checksums([primary, *_field_hdus(result)]).writeto(buffer)
    field = buffer.getvalue()
    yield field[:_FITS_BLOCK]
    yield from _peak_parts(result.extrema.maxima, "MAXIMA")
    yield from _peak_parts(result.extrema.minima, "MINIMA")
    if members := result.extrema.members:
        yield from _peak_parts(members.lines, "MEMBERS")
        yield from _peak_parts(members.sources, "MEMBER_OF")
    if troughs := result.extrema.troughs:
        yield from _peak_parts(troughs.strongest, "TROUGHS")
    yield field[_FITS_BLOCK:]


def _peak_parts(peaks: Peaks, name: str) -> Iterator[bytes]:
    """A binary table, without the three copies of it that astropy would make."""
    arrays = dict(zip(_PEAK_COLUMNS, peaks.columns().values(), strict=False))
    empty = [
        Column(arrays[key][:0], key, unit=unit, description=text)
        for key, (unit, text) in _PEAK_COLUMNS.items()
        if key in arrays
    ]
    header = table_hdu(Table(empty), name).header
    header["NAXIS2"] = len(peaks)
    rows = np.empty(_ROWS, [(key, values.dtype.newbyteorder(">")) for key, values in arrays.items()])

    def data() -> Iterator[bytes]:
        for start in range(0, len(peaks), _ROWS):
            part = rows[: len(peaks) - start]
            for key, values in arrays.items():
                part[key] = values[start : start + _ROWS]
            yield part.tobytes()

    _add_checksums(header, data())
    yield header.tostring().encode()
    yield from data()
    yield bytes(-len(peaks) * rows.itemsize % _FITS_BLOCK)


def _add_checksums(header: fits.Header, data: Iterable[bytes]) -> None:
    datasum = ones_complement_sum(data)
    header["CHECKSUM"], header["DATASUM"] = ("0" * 16, UNDATED), (str(datasum), UNDATED)
    whole = ones_complement_sum([header.tostring().encode(), datasum.to_bytes(4)])
    # astropy has no public way to give a checksum to a header without its data.
    header["CHECKSUM"] = fits.PrimaryHDU()._char_encode(~np.uint32(whole))


def _read_peaks(path: Path, hdu: fits.BinTableHDU) -> Peaks:
    size, row = hdu.header["NAXIS2"], hdu.columns.dtype
    arrays = {key: np.empty(size, row[key]) for key in _PEAK_COLUMNS if key in row.names}
    with open(path, "rb") as file:
        file.seek(hdu.fileinfo()["datLoc"])
        for start in range(0, size, _ROWS):
            part = np.fromfile(file, row.newbyteorder(">"), min(_ROWS, size - start))
            for key, values in arrays.items():
                values[start : start + _ROWS] = part[key]
    return Peaks(*arrays.values())


def _field_hdus(result: ResultData) -> Iterator[fits.ImageHDU | fits.BinTableHDU]:
    grid, background, templates = result.grid, result.background, result.extrema.templates
    widths = Column([t.line_fwhm for t in templates], "FWHM", float, unit="Angstrom")
    yield table_hdu(Table([widths, Column([t.size for t in templates], "SIZE", float)]), "TEMPLATES")
    if identities := result.extrema.identities:
        yield from (table_hdu(identities.sources, "IDENTITIES"), table_hdu(identities.lines, "PREDICTED"))
    if counterparts := result.extrema.counterparts:
        yield table_hdu(counterparts.objects, "COUNTERPARTS")
    if sightings := result.extrema.sightings:
        yield table_hdu(sightings.peaks, "SIGHTINGS")
    if result.extrema.vetoed is not None:
        yield table_hdu(result.extrema.vetoed, "VETOED")

    channels, spaxels, borrowed = result.scope.channels, result.scope.spaxels, result.scope.null_channels
    troughs, light = result.extrema.troughs, background and background.scattered_light
    calibration = result.extrema.calibration
    sky = None if grid.wcs is None else grid.wcs.to_header(relax=True)
    maps = {
        "VALID": result.extrema.valid_channels,
        "WHITE": result.white,
        "NOISE_MAP": result.noise_map,
        "BACKGROUND": None if background is None else background.mask.astype(np.uint8),
        "SEGMAP": None if background is None else background.segmentation,
        "SCATTERED": light if isinstance(light, np.ndarray) else None,
        "FIELDMAP": grid.fsf.field_map,
        "CP_WEIGHT": counterparts.weight if counterparts else None,
        "ABSORBING": troughs.absorbing.astype(np.uint8) if troughs else None,
        "TESTED": None if spaxels is None else spaxels.astype(np.uint8),
    }
    spectra = {
        "WAVELENGTH": grid.wavelength,
        "NOISE": result.noise_spectrum,
        "NULL_CHANNELS": None if borrowed is None else borrowed.astype(np.uint8),
        "CAL_CHANNEL": calibration and calibration.by_channel,
        "CAL_SPAXEL": calibration and calibration.by_spaxel,
        "FSF_FWHM": grid.fsf.fwhm,
        "FSF_BETA": grid.fsf.beta,
    }
    for name, values in (maps | spectra).items():
        if values is not None:
            # A copy, since astropy swaps the bytes of what it writes in place.
            yield fits.ImageHDU(np.array(values), sky if name in maps else None, name)

    # JSON carries any path or header text exactly, which a header card cannot.
    cube = {"pixel_scale": float(grid.pixel_scale), "flux_unit": grid.flux_unit, "air": bool(grid.air)}
    if grid.instrument != Cube.instrument:
        cube["instrument"] = grid.instrument
    if grid.sky_offset is not None:
        cube["sky_offset"] = grid.sky_offset
    facts: dict[str, Any] = {
        "cube": cube | {"name": grid.name, "header": grid.header},
        "fsf_origin": grid.fsf.origin,
        "path": str(result.input_path or ""),
        "recipe": result.recipe,  # users edit recipe.toml for their next run
        "channels": [channels.start, channels.stop] if channels else None,
        "radius": counterparts.radius if counterparts else None,
        "exposures": sightings.names if sightings else None,
        "troughs": troughs.count if troughs else None,
    }
    if gaps := result.scope.gaps:
        facts["gaps"] = [[gap.start, gap.stop] for gap in gaps]
    if result.scope.redshifts:
        facts["redshifts"] = result.scope.redshifts
    yield table_hdu(Table({"JSON": [json.dumps(facts)]}), "RUN")


def _native(values: np.ndarray) -> np.ndarray:
    return values.astype(values.dtype.newbyteorder("="))

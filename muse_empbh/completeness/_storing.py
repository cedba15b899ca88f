"""A selection function as parts of ``completeness.fits``."""

from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Table

from muse_empbh._text import fits_text
from muse_empbh.catalogue.hdus import hdu_table
from muse_empbh.completeness._depth import Depth
from muse_empbh.completeness._function import Curve, SelectionFunction
from muse_empbh.tables.columns import described_table

_CURVE = {
    "GAIN": "mean score over the predicted S/N",
    "SCATTER": "standard deviation of the score around that",
    "CEILING": "share that is found however bright",
}


def typical_limit(depth: Table, field: Depth) -> float:
    """The median of a field's ``FLUX_50`` over its channels."""
    limits = depth["FLUX_50"].value[depth["FIELD"] == field.name]
    return float(np.nanmedian(limits)) if np.isfinite(limits).any() else np.nan


def function_parts(
    function: SelectionFunction, depth: Table
) -> tuple[dict[str, tuple[Any, str]], dict[str, Table], list[fits.ImageHDU]]:
    """Its cards, tables and images. Its spectra are in ``depth``."""
    cards = {
        key: (value, meaning) for (key, meaning), value in zip(_CURVE.items(), function.curve, strict=True)
    }
    fields, images = function.fields, []
    table = described_table(
        {
            "FIELD": (
                [field.name for field in fields],
                "Name of the field; its row is the EXTVER of its images",
            ),
            "AREA": ([field.area for field in fields] * units.arcmin**2, "Of its part of the sky"),
            "THRESHOLD": ([field.threshold for field in fields], "Score that a source had to reach"),
            "WAVETYPE": (["air" if field.air else "vacuum" for field in fields], "That of LBDA_OBS"),
        }
    )
    for number, field in enumerate(fields, start=1):
        header = fits.Header() if field.wcs is None else field.wcs.to_header(relax=True)
        header["FIELD"] = fits_text(field.name)
        images.append(fits.ImageHDU(field.noise_map.copy(), header, "NOISE_MAP", ver=number))
        if unit := depth["FLUX_50"].unit:
            header["BUNIT"] = unit.to_string("fits")
        images.append(
            fits.ImageHDU(
                field.noise_map * np.float32(typical_limit(depth, field)), header, "FLUX_50", ver=number
            )
        )
    return cards, {"FIELDS": table, "SHAPES": function.shapes}, images


def read_function(hdus: fits.HDUList, depth: Table) -> SelectionFunction:
    """The reverse of `function_parts`."""
    from astropy.wcs import WCS

    fields, header = [], hdus[0].header
    for number, (name, area, threshold, air) in enumerate(hdu_table(hdus["FIELDS"]).iterrows(), start=1):
        own, image = depth[depth["FIELD"] == name], hdus["NOISE_MAP", number]
        fields.append(
            Depth(
                name=str(name),
                wavelength=own["LBDA_OBS"].value,
                air=air == "air",
                width=header["LINEFWHM"],
                precision=np.nan_to_num(1 / own["NOISE"].value),
                seeing=own["SEEING"].value,
                noise_map=image.data.astype(np.float32),
                wcs=WCS(image.header, fix=False) if "CTYPE1" in image.header else None,
                area=area,
                threshold=threshold,
            )
        )
    return SelectionFunction(fields, hdu_table(hdus["SHAPES"]), Curve(*(header[key] for key in _CURVE)))

"""What a user can say about a cube that its file does not."""

import os
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from muse_empbh.cube.given import as_file
from muse_empbh.parameters import Parameters

__all__ = ["LoadParameters", "VarianceKind"]

VarianceKind = Literal["variance", "sigma", "inverse"]
_Arcseconds = Annotated[float, Field(ge=-600, le=600)]


class LoadParameters(Parameters):
    """How to read a cube. An ordinary MUSE cube needs none of these."""

    mask: str | None = Field(
        default=None,
        description="A FITS image or cube on the same grid. Nonzero (or NaN) is left out; zero is kept.",
    )
    fwhm: float | None = Field(
        default=None,
        gt=0,
        description="FWHM of the FSF in arcseconds, when the header has no FSF model. It is that at 7000 Å "
        "or, for an instrument that lacks this wavelength, in the middle of the cube.",
    )
    beta: float = Field(
        default=2.8, gt=1, le=100, description="Moffat index, when the header has no FSF model."
    )
    header_fsf: bool = Field(default=True, description="Use the header's FSF model when there is one.")
    field_map: str | None = Field(default=None, description="A FITS file with a mosaic's field map.")
    data_extension: str | int | None = Field(
        default=None, description="Name or number of the flux extension."
    )
    variance: str | None = Field(default=None, description="A FITS file that holds the variance.")
    variance_extension: str | int | None = Field(
        default=None, description="Name or number of the variance extension."
    )
    variance_kind: VarianceKind | None = Field(
        default=None,
        description="Whether it holds the variance, the standard deviation or the inverse variance.",
    )
    estimate_variance: bool = Field(
        default=False, description="Estimate the variance even if the file has one."
    )
    use_dq: bool = Field(default=True, description="Leave out the voxels where the DQ extension is nonzero.")
    zero_padding: bool = Field(
        default=True, description="Take borders and spaxels of exactly zero flux as no data."
    )
    flux_unit: str | None = Field(default=None, description="The unit of the flux, in place of BUNIT.")
    wavelength_unit: Literal["Angstrom", "nm", "um", "m"] | None = Field(
        default=None, description="The unit of the header's wavelengths, in place of CUNIT3."
    )
    wavelength_start: float | None = Field(
        default=None,
        gt=0,
        description="Wavelength of the file's first channel in Å, in place of the header's.",
    )
    wavelength_step: float | None = Field(
        default=None, description="Step from one channel to the next in Å, in place of the header's."
    )
    air: bool | None = Field(default=None, description="Whether wavelengths are in air, in place of CTYPE3.")
    pixel_scale: float | None = Field(
        default=None, gt=0, description="Arcseconds per pixel, for a cube without sky coordinates."
    )

    instrument: str | None = Field(
        default=None, description="A name in data/instruments.ecsv, in place of the header's instrument."
    )
    sky_offset: tuple[_Arcseconds, _Arcseconds] | None = Field(
        default=None, description="Arcseconds toward the east and the north to add to the sky coordinates."
    )
    align: str | None = Field(
        default=None, description="An image or a catalogue to which the sky coordinates are aligned."
    )

    @field_validator("mask", "field_map", "variance", "align", mode="before")
    @classmethod
    def _as_path(cls, value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else as_file(value)

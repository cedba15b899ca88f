"""The parameters of the stage ``select``."""

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, field_validator

from muse_empbh.parameters import Parameters


class SelectParameters(Parameters):
    """The level and the rule of the test."""

    alpha: float = Field(0.2, gt=0, lt=1, description="The target false discovery rate.")
    method: Literal["empbh", "origin"] = Field(
        "empbh", description="The rule that sets the threshold. Only empbh has a finite-sample guarantee."
    )
    candidates: int = Field(
        50, ge=1, le=100_000, description="How many of the strongest maxima that were not kept are listed."
    )
    obvious: float | None = Field(
        1.5,
        gt=1,
        description="Also keep a maximum this many times the highest null score, or more under heavy tails.",
    )
    min_score: float | None = Field(
        None, gt=0, description="Keep no maximum under this score. The recipes that filter set it to 3."
    )
    per: Literal["line", "source"] = Field(
        "line", description="Whether the FDR applies to lines or to sources."
    )
    wavelength: tuple[float, ...] = Field(
        (), description="Test only the peaks between these two, in Å. Further pairs add further ranges."
    )
    mask: Path | None = Field(None, description="A map that is nonzero where peaks are not tested.")
    exclude_wavelength: tuple[float, ...] = Field(
        (), description="Do not test the peaks between these two, in Å, or between any further pair."
    )
    redshift: tuple[Annotated[float, Field(gt=-0.1, lt=30)], ...] = Field(
        (), max_length=2, description="Test only the strong lines between these two redshifts, or around one."
    )
    velocity: float = Field(
        500.0,
        gt=0,
        le=100_000,
        description="With one redshift, how far the test reaches to each side of it, in km/s.",
    )

    @field_validator("wavelength", "exclude_wavelength", mode="before")
    @classmethod
    def _unpaired(cls, ranges: Any) -> Any:
        """A list of pairs is taken as their numbers in a row."""
        if isinstance(ranges, list | tuple) and all(np.shape(each) == (2,) for each in ranges):
            return [limit for pair in ranges for limit in pair]
        return ranges

    @field_validator("wavelength", "exclude_wavelength")
    @classmethod
    def _rising(cls, limits: tuple[float, ...]) -> tuple[float, ...]:
        if len(limits) % 2 or any(low >= high for low, high in zip(limits[::2], limits[1::2], strict=True)):
            raise ValueError("each range should be two wavelengths, rising")
        return limits

    @field_validator("redshift")
    @classmethod
    def _in_order(cls, redshifts: tuple[float, ...]) -> tuple[float, ...]:
        if len(redshifts) == 2 and redshifts[0] >= redshifts[1]:
            raise ValueError("it should be one redshift, or two that rise")
        return redshifts

"""What is injected."""

from typing import Literal

from pydantic import Field

from muse_empbh.parameters import Parameters
from muse_empbh.stages.rest_lines import rest_wavelength

MAIN_LINES = {"lya": "LYALPHA", "oii": "OII3727", "oiii": "OIII5007", "halpha": "HALPHA"}
NEAREST = 0.03
"""No galaxy is injected below this redshift, where even a dwarf would be as large as a small field."""


class CompletenessParameters(Parameters):
    """The lines or galaxies that are injected, and how they are binned."""

    count: int = Field(3000, ge=10, le=1_000_000, description="How many to inject in all.")
    line_fwhm: float = Field(5.0, ge=0.1, le=500, description="The observed FWHM of single lines, in Å.")
    size: float = Field(
        0.0,
        ge=0,
        le=10,
        description="Their half-light radius in arcseconds. With 0, lines are points and galaxies vary.",
    )
    skew: float = Field(0.0, ge=-0.95, le=0.95, description="The skew of single lines toward the red.")
    halo: float = Field(0.0, ge=0, le=1, description="The share of their flux in a round exponential halo.")
    halo_scale: float = Field(0.6, gt=0, le=5, description="Its scale length in arcseconds.")
    flux_range: tuple[float, float] | None = Field(
        None,
        description="The lowest and highest flux, in the cube's unit times Å. By default from the noise.",
    )
    flux_levels: int = Field(12, ge=2, le=200, description="How many fluxes, evenly spaced in the logarithm.")
    wavelength_bins: int = Field(6, ge=1, le=1000, description="How many equal bins of wavelength.")
    threshold: float | None = Field(None, description="The score to reach, in place of the real run's.")
    seed: int = Field(0, ge=0, description="Seed of the lines' places.")
    kind: Literal["line", "lya", "oii", "oiii", "halpha"] = Field(
        "line", description="Single lines, or whole galaxies that are named for the line whose flux is given."
    )

    @property
    def line(self) -> str:
        """The catalogue's name for the line whose flux is given. It is empty for single lines."""
        return MAIN_LINES.get(self.kind, "")

    @property
    def width(self) -> float:
        """The FWHM in Å over which the noise is averaged. A galaxy's lines have about the default one."""
        return type(self).model_fields["line_fwhm"].default if self.line else self.line_fwhm

    @property
    def bluest(self) -> float:
        """No main line is injected below this wavelength, in Å."""
        return (1 + NEAREST) * rest_wavelength(self.line) if self.line else 0.0

"""The switches of a mock field, and the named kinds of field."""

from typing import Any

from pydantic import Field, ValidationError

from muse_empbh.errors import InputError
from muse_empbh.parameters import Parameters

__all__ = ["KINDS", "Features", "features_of"]


class Features(Parameters):
    """What a mock field contains. The defaults are the ``plain`` kind."""

    emitters: int | None = Field(
        None, ge=0, le=10**6, description="Faint emitters; by default 150 per 3681×120×120."
    )
    min_snr: float = Field(3.0, gt=0, description="The lowest S/N of the faint emitters.")
    max_snr: float = Field(12.0, gt=0, description="Their highest S/N. It is uniform in the logarithm.")
    resolved: bool = Field(
        True, description="Emitters are skewed and slightly extended, not unresolved points."
    )
    correlated: bool = Field(True, description="Noise is correlated between neighbouring voxels.")
    sky_lines: bool = Field(True, description="Noise follows the real sky's spectrum instead of being flat.")
    photon_noise: bool = Field(True, description="Sources add their own variance.")
    edges: bool = Field(True, description="Edges are ragged and shallow.")
    stars: bool = Field(False, description="Stars, with absorption lines and molecular bands.")
    galaxies: bool = Field(False, description="Galaxies, with absorption lines and breaks.")
    galaxy_lines: bool = Field(True, description="The galaxies have emission lines.")
    population: float = Field(
        0.0,
        ge=0,
        le=20,
        description="The galaxies and stars of a deep field, at this many times its density.",
    )
    nebulae: int = Field(0, ge=0, le=1000, description="Nebulae: smooth, irregular and filamentary in turn.")
    quasars: int = Field(0, ge=0, le=100, description="Bright quasars, each in a nebula of its own.")
    min_nebula_snr: float = Field(6.0, gt=0, description="The lowest S/N of the nebulae.")
    max_nebula_snr: float = Field(40.0, gt=0, description="Their highest. It is uniform in the logarithm.")
    sky_residuals: bool = Field(False, description="Sky residuals, patterned by slice and IFU.")
    hot_pixels: bool = Field(False, description="Remnants of hot pixels and cosmic rays.")
    sodium_gap: bool = Field(False, description="No data from 5800 to 5970 Å.")
    wrong_stat: bool = Field(False, description="STAT is too low by a factor that drifts with wavelength.")
    noisy_stat: bool = Field(
        False, description="STAT is estimated from the noisy counts, as in ESO's pipeline."
    )
    mosaic: bool = Field(False, description="Four fields, each with its own FSF and depth.")
    first_wavelength: float = Field(4750.0, ge=4000, le=9300, description="Of the first channel, in Å.")
    counts: float = Field(
        0.0, ge=0, le=1e9, description="Photons in a typical voxel of sky, for Poisson noise; 0 for Gaussian."
    )
    exposures: int = Field(
        0, ge=0, le=10_000, description="STAT is the scatter of this many exposures, fewer at the edges."
    )
    low_variances: float = Field(
        0.0, ge=0, le=0.1, description="The share of variances that are far too low."
    )
    noisy_patch: float = Field(1.0, ge=0.1, le=100, description="The noise over STAT's, in one rectangle.")
    glowing_patch: bool = Field(False, description="That rectangle has a continuum, and so is an object.")
    sky_left: float = Field(0.0, ge=-1, le=1, description="The share of the sky's spectrum that is left in.")
    scattered_light: float = Field(0.0, ge=0, le=1e6, description="A star's halo: its flux at mid-field.")
    dithers: int = Field(0, ge=0, le=999, description="The cube is the mean of this many single exposures.")
    seeing_spread: float = Field(0.3, ge=0, le=0.7, description="Their FWHM differ by up to this share.")
    depth_spread: float = Field(0.2, ge=0, le=0.7, description="And their noise by up to this one.")
    cosmic_rays: int | None = Field(
        None, ge=0, le=10**6, description="Smeared ones, in all of them; by default 100 per 3681×120×120."
    )
    satellites: int = Field(1, ge=0, le=100, description="Trails, each across one of them.")
    movers: int = Field(1, ge=0, le=1000, description="Objects with emission bands that move between them.")


_CROWDED = {"stars": True, "galaxies": True, "sky_residuals": True}
_FAULTS = dict.fromkeys(("hot_pixels", "sodium_gap", "wrong_stat", "noisy_stat", "mosaic"), True)
KINDS: dict[str, dict[str, Any]] = {
    "plain": {},
    "galaxies": _CROWDED,
    "hostile": _CROWDED | _FAULTS,
    "deep": {"emitters": 0, "population": 1, "sky_residuals": True},
    "nebulae": _CROWDED | {"nebulae": 12, "quasars": 1},
    "lineless": _CROWDED | {"emitters": 0, "galaxy_lines": False},
}


def features_of(kind: str, switches: dict[str, Any]) -> Features:
    """The features of a named kind, with some of them changed."""
    if kind not in KINDS:
        raise InputError(f"There is no kind of field called {kind!r}. Choose from {', '.join(KINDS)}.")
    for name in switches.keys() - Features.model_fields.keys():
        raise InputError(f"A mock has no switch {name!r}. Choose from {', '.join(Features.model_fields)}.")
    try:
        features = Features(**KINDS[kind] | switches)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"{problem['loc'][0]} cannot be {problem['input']!r}. {problem['msg']}.") from None
    for name in ("snr", "nebula_snr"):
        low, high = getattr(features, f"min_{name}"), getattr(features, f"max_{name}")
        if low > high:
            raise InputError(f"min_{name} ({low:g}) is above max_{name} ({high:g}). Set both.")
    if features.exposures == 1:
        raise InputError("exposures cannot be 1, since one exposure has no scatter. Give 2 or more, or 0.")
    if features.dithers == 1:
        raise InputError("A stack cannot have 1 exposure. Give 2 or more, or 0 for a cube without them.")
    if features.dithers and features.exposures:
        raise InputError("STAT cannot come from a scatter when the exposures are simulated. Set exposures=0.")
    if features.exposures and features.noisy_stat:
        raise InputError("STAT cannot come from both the exposures and the counts. Set noisy_stat=false.")
    return features

"""The galaxies of a deep field, from round mass and luminosity functions and scaling relations.

Nothing here is shared with the priors by which redshifts are found, so that a mock can test those.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

_H_BETA_PER_SFR = 10**41.27 / 2.86
"""erg/s for each solar mass a year."""
_ULTRAVIOLET_PER_SFR = 1.5e40
"""erg/s/Å at 1500 Å, for each solar mass a year."""
_STARS = 5
"""Cool stars in a square arcminute, far from the Galactic plane."""


@dataclass(frozen=True)
class Body:
    """A galaxy or star. Fluxes are observed, in erg/s/cm², and continua per observed Å; dust comes later."""

    kind: str
    redshift: float
    size: float = 0.0
    """The half-light radius, in arcseconds."""
    dispersion: float = 0.0
    """In km/s."""
    young: float = 0.0
    """The continuum of the young stars, at 1500 Å in the rest frame."""
    old: float = 0.0
    """That of the old stars, at 5500 Å."""
    dust: float = 0.0
    """The attenuation of the stars at 5500 Å, in magnitudes."""
    strengths: dict[str, float] = field(default_factory=dict)
    """Of each group of ``data/mock_nebular.ecsv``."""
    lyman_alpha: float = 0.0


def census(rng: np.random.Generator, area: float) -> Iterator[Body]:
    """Everything in ``area`` square arcminutes, down to far below what a cube shows."""
    for z, log_luminosity in _draw(rng, area, (2.9, 6.7), 2e-3, -1.84, 42.6, 40.5):
        yield _emitter(rng, z, 10**log_luminosity)
    for redshifts, least in (((0.03, 1.5), 6.0), ((1.5, 2.9), 7.0)):
        for z, log_mass in _draw(rng, area, redshifts, 7e-4, -1.5, 10.8, least):
            passive = rng.uniform() < 0.6 / (1 + z) / (1 + 10 ** (10.2 - log_mass)) + 0.02
            yield _galaxy(rng, z, log_mass, passive)
    for _ in range(rng.poisson(_STARS * area)):
        yield Body("star", 0.0, old=10 ** rng.uniform(-20, -17.5))


def faint_galaxy(rng: np.random.Generator, z: float, lyman_alpha: bool) -> Body:
    """A Lyα emitter, or else a star-forming galaxy with a mass like those at the limit of a deep cube."""
    return _emitter(rng, z, 1e42) if lyman_alpha else _galaxy(rng, z, rng.uniform(7, 9), passive=False)


@cache
def _cosmology() -> Any:
    from astropy.cosmology import FlatLambdaCDM

    return FlatLambdaCDM(70, 0.3)


def _dimming(z: float) -> tuple[float, float]:
    """Flux over luminosity, and arcseconds for each kpc."""
    distance = _cosmology().luminosity_distance(z).to_value("kpc")
    return 1 / (4 * math.pi * (distance * 3.086e21) ** 2), 206_265 * (1 + z) ** 2 / distance


def _draw(
    rng: np.random.Generator,
    area: float,
    redshifts: tuple[float, float],
    density: float,
    slope: float,
    knee: float,
    least: float,
) -> list[list[float]]:
    """Redshifts and logarithms from a Schechter function, whose density is per Mpc³ at every redshift."""
    z, log = np.linspace(*redshifts, 60), np.linspace(least, knee + 1, 400)
    volume = _cosmology().comoving_volume(z).to_value("Mpc3") * area / (41_253 * 3600)
    ratio = 10 ** (log - knee)
    fainter = np.cumsum(density * ratio ** (slope + 1) * np.exp(-ratio)) * (log[1] - log[0]) * math.log(10)
    count = rng.poisson(np.ptp(volume) * fainter[-1])
    return np.column_stack(
        [
            np.interp(rng.uniform(total[0], total[-1], count), total, x)
            for total, x in ((volume, z), (fainter, log))
        ]
    ).tolist()


def _scatter(rng: np.random.Generator, dex: float) -> float:
    return float(10 ** rng.normal(0, dex))


def _doublet(
    rng: np.random.Generator, name: str, flux: float, ratios: tuple[float, float]
) -> dict[str, float]:
    """A pair whose red line, over its blue one, lies within ``ratios`` as the density varies."""
    ratio = rng.uniform(*ratios)
    return {f"{name}a": flux / (1 + ratio), f"{name}b": flux * ratio / (1 + ratio)}


def _ultraviolet_lines(rng: np.random.Generator, c_iii: float) -> dict[str, float]:
    others = {
        "C4": 0.25 * _scatter(rng, 0.5),
        "He2": 0.2 * _scatter(rng, 0.3),
        "O3UV": 0.5 * _scatter(rng, 0.2),
    }
    lines = {name: ratio * c_iii for name, ratio in others.items()}
    return {"C3": c_iii, **lines, **_doublet(rng, "C3", c_iii, (0.62, 0.95))}


def _emitter(rng: np.random.Generator, z: float, luminosity: float) -> Body:
    dimming, arcsec = _dimming(z)
    flux, width = luminosity * dimming, 8 + rng.exponential(95)
    at_1500 = flux / width * (1500 / 1216) ** -2.2
    return Body(
        "lyman-alpha",
        z,
        size=0.45 * arcsec * _scatter(rng, 0.2),
        dispersion=40 * _scatter(rng, 0.15),
        young=at_1500 / (1 + z),
        strengths=_ultraviolet_lines(rng, 0.6 * at_1500 * min(1 + width / 14, 15) * _scatter(rng, 0.25)),
        lyman_alpha=flux,
    )


def _galaxy(rng: np.random.Generator, z: float, log_mass: float, passive: bool) -> Body:
    dimming, arcsec = _dimming(z)
    mass = 10 ** (log_mass - 10)
    size = min(4.5 * mass**0.22 * (1 + z) ** -0.6 * arcsec * _scatter(rng, 0.18), 1.5)
    stars = 4.4e39 * mass * dimming / (1 + z) * _scatter(rng, 0.15)
    if passive:
        return Body("passive", z, 0.6 * size, 130 * mass**0.25, old=0.45 * stars)

    rate = 0.9 * mass**0.9 * (1 + z) ** 2.4 * _scatter(rng, 0.3)
    h_beta = rate * _H_BETA_PER_SFR * dimming * _scatter(rng, 0.15)
    young = rate * _ULTRAVIOLET_PER_SFR * dimming
    # The logarithm of the oxygen abundance over the Sun's sets the strong lines.
    metals = min(0.3 * (log_mass - 10) - 0.09 * z + rng.normal(0.05, 0.1), 0.2)
    o_iii = 10 ** min(0.78 - 1.5 * (metals + 0.75) ** 2, 0.78) * _scatter(rng, 0.12)
    o_ii = 10 ** (0.55 - 0.95 * (metals + 0.25) ** 2) * _scatter(rng, 0.13)
    ratios = {
        "H": 1.0,
        "O3": o_iii,
        "Ne3": 0.085 * o_iii * _scatter(rng, 0.12),
        "N2": 2.86 * 10 ** min(1.35 * metals - 0.62, -0.35) * _scatter(rng, 0.1),
        "S2": 0.3 * o_ii * _scatter(rng, 0.12),
        "Mg2": 0.12 * o_ii * _scatter(rng, 0.3) * (rng.uniform() < 0.5 - 0.2 * (log_mass - 8)),
        **_doublet(rng, "O2", o_ii, (1.0, 1.48)),
    }
    c_iii = young * (1908 / 1500) ** -2.2 * min(10 ** (0.1 - 0.75 * metals), 8) * _scatter(rng, 0.25)
    return Body(
        "c-iii" if z > 1.5 else "star-forming",
        z,
        size,
        math.hypot(20, 65 * mass**0.27) * _scatter(rng, 0.12),
        young / (1 + z),
        stars,
        0.55 * mass**0.35 * _scatter(rng, 0.25),
        {name: ratio * h_beta for name, ratio in ratios.items()} | _ultraviolet_lines(rng, c_iii),
    )

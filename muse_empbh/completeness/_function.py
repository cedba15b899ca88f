"""The chance that a source is found, as a function of its S/N that is fitted to the injected ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from scipy.optimize import minimize
from scipy.special import expit, ndtr

from muse_empbh.completeness._depth import Array, Depth

_MOST_SHAPES = 300
"""The function is a mean over this many of the injected sources, each moved to the redshift that is asked."""
_CLASSES = 16
"""The sources' S/N for one flux, and the depths of a field, are each summed up by this many values."""
_AT_ONCE = 500
"""Wavelengths that are worked on together, which bounds the memory."""
_PRIOR = np.array([[0, 1], [0, 0.5], [4, 2]])
"""The mean and the spread of ln(gain), ln(scatter) and logit(ceiling). They matter only to a few sources."""


class Curve(NamedTuple):
    """A source is found if its score, which scatters around ``gain`` times its S/N, reaches the threshold."""

    gain: float
    scatter: float
    ceiling: float
    """The share that is found however bright. The rest are lost in other objects, or vetoed."""

    def __call__(self, snr: Any, threshold: Any) -> Array:
        return self.ceiling * ndtr((self.gain * snr - threshold) / self.scatter)


def fit_curve(snr: Array, threshold: Array, found: np.ndarray) -> Curve:
    """The likeliest curve."""

    def curve(values: Array) -> Curve:
        return Curve(float(np.exp(values[0])), float(np.exp(values[1])), float(expit(values[2])))

    def cost(values: Array) -> float:
        chance = curve(values)(snr, threshold)
        # A noise peak may stand in for the faintest source, and must not decide the fit.
        likelihood = np.log(np.where(found, chance, 1 - chance) + 1e-3).sum()
        return float(np.sum(((values - _PRIOR[:, 0]) / _PRIOR[:, 1]) ** 2) / 2 - likelihood)

    return curve(minimize(cost, _PRIOR[:, 0], method="Nelder-Mead").x)


@dataclass(frozen=True, eq=False)
class SelectionFunction:
    """Fluxes and wavelengths are plain one-dimensional arrays here, in the units of the fields."""

    fields: Sequence[Depth]
    shapes: Table
    curve: Curve

    def chance(
        self, field: Depth, flux: Array, wavelength: Array, noise: np.ndarray | None, **shape: Array
    ) -> Array:
        """At places with this ``noise`` in the field's map, or else on average over the field.

        ``shape`` gives each source its own value for a column of the shapes.
        """
        if noise is None:
            noise = _classes(field.noise_map[np.isfinite(field.noise_map)][None])
        noise = np.broadcast_to(noise.reshape(len(noise), -1), (len(flux), noise.size // len(noise)))
        snr = flux[:, None] * self._unit_snr(field, wavelength, shape)
        chance = np.zeros(len(flux))
        for factor in noise.T:
            chance += self.curve(snr / factor[:, None], field.threshold).mean(axis=1)
        return chance / noise.shape[1]

    def limits(self, field: Depth, levels: Sequence[float]) -> list[Array]:
        """In each channel, the flux that is found with each chance where the field's map is 1, or NaN."""
        snr, limits = self._unit_snr(field, field.wavelength, {}), []
        with np.errstate(divide="ignore", invalid="ignore"):
            middle = np.log(max(field.threshold, 1) / self.curve.gain / snr.mean(axis=1))
            for level in levels:
                log, step = middle, 2.0
                while step > 1e-3:
                    chance = self.curve(np.exp(log)[:, None] * snr, field.threshold).mean(axis=1)
                    log, step = log + step * np.sign(level - chance), step / 2
                limits.append(
                    np.where((abs(log - middle) < 3.9) & (field.precision > 0), np.exp(log), np.nan)
                )
        return limits

    def _unit_snr(self, field: Depth, wavelength: Array, shape: Mapping[str, Array]) -> Array:
        """(wavelengths, classes): the S/N of the shapes at unit flux."""
        shapes, parts = {name: self.shapes[name].value for name in self.shapes.colnames}, []
        for start in range(0, max(len(wavelength), 1), _AT_ONCE):
            rows = slice(start, start + _AT_ONCE)
            own = {name: values[rows, None, None] for name, values in shape.items()}
            parts.append(_classes(field.snr(wavelength[rows, None], shapes | own)))
        return np.concatenate(parts)


def some_shapes(shapes: Table) -> Table:
    """Those that the function keeps. Single lines all have one."""
    if shapes["RATIO"].shape[1] == 1:
        return shapes[:1]
    return shapes[np.linspace(0, len(shapes) - 1, min(len(shapes), _MOST_SHAPES)).astype(int)]


def _classes(values: np.ndarray) -> Array:
    """Values that stand for equal shares of each row."""
    count = min(_CLASSES, values.shape[1])
    return np.sort(values, axis=1)[:, ((np.arange(count) + 0.5) / count * values.shape[1]).astype(int)]

"""Decide from a sample of channels how a cube's numbers are to be scaled and weighted."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.contents import Contents, Uncertainty
from muse_empbh.cube.model import BlockFunction
from muse_empbh.cube.parameters import LoadParameters, VarianceKind
from muse_empbh.cube.units import choose_scale, variance_factor
from muse_empbh.cube.variance import with_estimated_variance
from muse_empbh.cube.voxels import BLANK_IF_ZERO, KEPT, LEFT_OUT, VoxelReader
from muse_empbh.errors import InputError

__all__ = ["weigh"]

_CHANNELS = 24
_PER_CHANNEL = 2000
_POWERS: dict[VarianceKind, int] = {"variance": 2, "sigma": 1, "inverse": -2}
_WORDS = {"variance": "a variance", "sigma": "a standard deviation", "inverse": "an inverse variance"}
_COARSE_FLOAT32 = 1e-43  # below this, float32 has under a hundred steps left


@dataclass(frozen=True)
class _Sample:
    """Typical values as stored, each None when the sample has none."""

    scatter: float | None
    stated: float | None
    has_flux: NDArray[np.bool_]
    """(ny, nx): spaxels with a nonzero flux in some sampled channel."""
    flagged: float
    """The share of the voxels with data that flags leave out."""


def weigh(
    contents: Contents,
    left_out: NDArray[np.bool_],
    params: LoadParameters,
    need_variance: bool,
    notes: list[str],
) -> tuple[BlockFunction, str]:
    """The function that reads flux and weights, and the unit of that flux."""
    sample = _sample(contents, left_out, params)
    if sample.flagged > 0.5:
        notes.append(
            f"Flags leave out about {sample.flagged:.0%} of the data: nonzero marks a bad voxel. "
            "If this file's flags mark the good ones, pass --set load.use_dq=false."
        )
    spaxels = np.where(sample.has_flux | (not params.zero_padding), KEPT, BLANK_IF_ZERO).astype(np.uint8)
    spaxels[left_out] = LEFT_OUT
    if not need_variance:
        return VoxelReader(contents, spaxels, 1.0, 1.0, 1e20, params.zero_padding), ""

    unit = params.flux_unit or str(contents.cards.get("BUNIT", "")).strip()
    stated = contents.uncertainty
    if stated is None:
        cause = "As asked" if params.estimate_variance else "The cube has no variance"
    elif sample.stated is None:
        cause = f"There is no positive value in {stated.label}"
    elif (
        stated.stack.dtype.itemsize == 4
        and stated.stack.dtype.kind == "f"
        and sample.stated < _COARSE_FLOAT32
    ):
        cause = f"The values in {stated.label} have underflowed float32"
    else:
        to_flux, sigma = _stated_noise(stated, sample.stated, sample.scatter, unit, params, notes)
        factor, unit = choose_scale(unit, sigma, notes)
        to_scaled = float(f"{to_flux * factor ** _POWERS[stated.kind]:.12g}")
        return VoxelReader(contents, spaxels, factor, to_scaled, sigma * factor, params.zero_padding), unit

    if sample.scatter is None:
        raise InputError(
            "the cube has no usable variance, and no noise to estimate it from. Pass --variance."
        )
    notes.append(
        f"{cause}: the variance was estimated from the data, as a spectrum times an image. "
        "If you have a better one, pass --variance."
    )
    factor, unit = choose_scale(unit, sample.scatter, notes)
    bare = replace(contents, uncertainty=None)
    reader = VoxelReader(bare, spaxels, factor, 1.0, sample.scatter * factor, params.zero_padding)
    return with_estimated_variance(reader, contents.flux.shape, sample.has_flux), unit


def _stated_noise(
    stated: Uncertainty,
    typical: float,
    scatter: float | None,
    flux_unit: str,
    params: LoadParameters,
    notes: list[str],
) -> tuple[float, float]:
    """The factor that brings the uncertainty to the flux's unit, and the noise it states.

    Names and units are often wrong, so both are checked against the scatter of the flux.
    """
    power = _POWERS[stated.kind]
    factor = variance_factor(flux_unit, stated.unit, power)
    if scatter is None:
        return factor, (typical * factor) ** (1 / power)

    def misfit(sigma: float) -> float:
        return max(sigma / scatter, scatter / sigma)

    factor = min(factor, 1.0, key=lambda option: misfit((typical * option) ** (1 / power)))
    sigma = (typical * factor) ** (1 / power)
    likely = min(_POWERS, key=lambda kind: misfit(typical ** (1 / _POWERS[kind])))
    finding = (
        f"{stated.label}, read as {_WORDS[stated.kind]}, gives a noise of {sigma:.3g}, "
        f"but the flux scatters by {scatter:.3g}"
    )
    if params.variance_kind is None and misfit(sigma) > 3 and misfit(typical ** (1 / _POWERS[likely])) < 1.5:
        raise InputError(
            f"{finding}: it looks like {_WORDS[likely]}. Pass --set load.variance_kind={likely}, "
            f"or ={stated.kind} to keep it as it is."
        )
    if scatter > 1e6 * sigma or (params.variance_kind is None and sigma > 1e6 * scatter):
        raise InputError(
            f"{finding}. Bring both to the same unit, or pass --set load.estimate_variance=true."
        )
    if misfit(sigma) > 3:
        notes.append(f"Check load.variance_kind and the units: {finding}.")
    return factor, sigma


def _sample(contents: Contents, left_out: NDArray[np.bool_], params: LoadParameters) -> _Sample:
    """Sample channels spread over the cube, or, if those are all empty, the first that are not."""
    nz = contents.flux.shape[0]
    spread = np.unique(np.linspace(0, nz - 1, _CHANNELS).astype(int))
    for channels in (spread, range(nz)):
        if sample := _measure(contents, left_out, channels, params.zero_padding):
            return sample
    remedy = "Check the file"
    if params.mask is not None:
        remedy = "The mask must be zero where the cube is to be searched, and nonzero where it is left out"
    elif contents.flags:
        remedy += "; to ignore its flags, pass --set load.use_dq=false"
    raise InputError(f"the cube has no valid voxel: each is NaN, zero, flagged or masked. {remedy}.")


def _measure(
    contents: Contents, left_out: NDArray[np.bool_], channels: Iterable[int], zero_padding: bool
) -> _Sample | None:
    has_flux = np.zeros(left_out.shape, bool)
    differences, stated = [], []
    present = unflagged = 0
    for z in channels:
        plane = contents.flux.values(z)[0]
        valid = np.isfinite(plane) & ~left_out
        if zero_padding:
            valid &= plane != 0
        present += int(np.count_nonzero(valid))
        for flags in contents.flags if valid.any() else ():
            valid &= flags.values(z)[0] == 0
        if not valid.any():
            continue
        has_flux |= valid
        where = np.flatnonzero(valid)
        unflagged += len(where)
        where = where[:: 1 + len(where) // _PER_CHANNEL].copy()
        flux = plane.ravel()[where].astype(np.float64)
        # Two channels apart, the continuum is the same and the noise no longer correlated.
        other = z - 2 if z >= 2 else min(z + 2, contents.flux.shape[0] - 1)
        with np.errstate(invalid="ignore"):
            differences.append(np.abs(flux - contents.flux.values(other).ravel()[where]))
        if contents.uncertainty is not None:
            stated.append(contents.uncertainty.stack.values(z).ravel()[where].astype(np.float64))
        if len(differences) == _CHANNELS:
            break
    if not differences:
        return None
    noisy = sum(np.count_nonzero(part > 0) for part in differences) > max(20, sum(map(len, differences)) / 4)
    difference = _positive_median(differences) if noisy else None
    scatter = difference and 1.4826 * difference / np.sqrt(2)
    return _Sample(scatter, _positive_median(stated), has_flux, 1 - unflagged / present)


def _positive_median(parts: list[NDArray[np.float64]]) -> float | None:
    values = np.concatenate([np.empty(0), *parts])
    values = values[np.isfinite(values) & (values > 0)]
    return float(np.median(values)) if values.size else None

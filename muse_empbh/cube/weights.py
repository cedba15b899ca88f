"""Decide from a sample of channels how a cube's numbers are to be scaled and weighted."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.contents import Contents, Uncertainty
from muse_empbh.cube.model import BlockFunction, RowWise
from muse_empbh.cube.parameters import LoadParameters, VarianceKind
from muse_empbh.cube.refusals import RemediableError, setting
from muse_empbh.cube.units import choose_scale, variance_factor
from muse_empbh.cube.variance import with_estimated_variance
from muse_empbh.cube.voxels import BLANK_IF_ZERO, KEPT, LEFT_OUT, VoxelReader
from muse_empbh.errors import InputError

__all__ = ["weigh"]

_CHANNELS = 24
_PER_CHANNEL = 2000
_SKY_SPAXELS = 50
"""Spaxels from which their median is taken for the sky, which is no noise if it was left in."""
_POWERS: dict[VarianceKind, int] = {"variance": 2, "sigma": 1, "inverse": -2}
_WORDS = {"variance": "a variance", "sigma": "a standard deviation", "inverse": "an inverse variance"}
_COARSE_FLOAT32 = 1e-43  # below this, float32 has under a hundred steps left
_MISFIT = 3
"""The factor between the stated noise and the scatter beyond which the two disagree."""
_LOOSEST_FIT = 10
"""The factor within which another kind may be said to fit. Resampled cubes scatter well below their noise."""
_BETTER_FIT = 2.7
"""The power of its own misfit by which that kind must win: 1.5 beats 3, and 10 beats 500."""
_OTHER_UNIT = 1e6
"""The factor that only a wrong unit or kind explains."""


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
    meaning: str | None = None,
) -> tuple[BlockFunction, str]:
    """The function that reads flux and weights, and the unit of that flux.

    ``meaning`` is the unit that the stored flux is converted from, if that is not the one in the header.
    """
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
        factor, unit = choose_scale(meaning or unit, sigma, notes)
        to_scaled = float(f"{to_flux * factor ** _POWERS[stated.kind]:.12g}")
        reader = VoxelReader(contents, spaxels, factor, to_scaled, sigma * factor, params.zero_padding)
        return RowWise(reader.on_spans), unit

    if sample.scatter is None:
        raise InputError(
            "the cube has no usable variance, and no noise to estimate it from. Pass --variance."
        )
    notes.append(
        f"{cause}: the variance was estimated from the data, as a spectrum times an image. It lacks the "
        "photon noise of bright lines, so their flux errors are too small. If you have a better one, pass "
        "--variance."
    )
    factor, unit = choose_scale(meaning or unit, sample.scatter, notes)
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

    def noise(kind: VarianceKind, factor: float) -> float:
        return (typical * factor) ** (1 / _POWERS[kind])

    factors = {kind: variance_factor(flux_unit, stated.unit, power) for kind, power in _POWERS.items()}
    if scatter is None:
        return factors[stated.kind], noise(stated.kind, factors[stated.kind])

    def misfit(kind: VarianceKind, factor: float) -> float:
        return max(noise(kind, factor) / scatter, scatter / noise(kind, factor))

    factors = {kind: min(factor, 1.0, key=partial(misfit, kind)) for kind, factor in factors.items()}
    misfits = {kind: misfit(kind, factor) for kind, factor in factors.items()}
    sigma = noise(stated.kind, factors[stated.kind])
    if misfits[stated.kind] <= _MISFIT:
        return factors[stated.kind], sigma

    finding = (
        f"{stated.label}, read as {_WORDS[stated.kind]}, gives a noise of {sigma:.3g}, "
        f"but the flux scatters by {scatter:.3g}"
    )
    unusable = scatter > _OTHER_UNIT * sigma  # every voxel would be taken for a fill value
    likely = min(misfits, key=misfits.__getitem__)
    fits = misfits[likely] < _LOOSEST_FIT and misfits[likely] ** _BETTER_FIT < misfits[stated.kind]
    if fits and (unusable or params.variance_kind is None):
        remedy = setting("variance_kind", likely)
        keep = "" if unusable else f", or ={stated.kind} to keep it as it is"
        raise RemediableError(
            f"{finding}. It fits only as {_WORDS[likely]}, which gives {noise(likely, factors[likely]):.3g}. "
            f"Pass {remedy.options}{keep}.",
            remedy,
        )
    if unusable or (params.variance_kind is None and sigma > _OTHER_UNIT * scatter):
        remedy = setting("estimate_variance", True)
        raise RemediableError(f"{finding}. Bring both to the same unit, or pass {remedy.options}.", remedy)
    notes.append(f"Check load.variance_kind and the units: {finding}.")
    return factors[stated.kind], sigma


def _sample(contents: Contents, left_out: NDArray[np.bool_], params: LoadParameters) -> _Sample:
    """Sample channels spread over the cube, or, if those are all empty, the first that are not."""
    nz = contents.flux.shape[0]
    spread = np.unique(np.linspace(0, nz - 1, _CHANNELS).astype(int))
    for channels in (spread, range(nz)):
        if sample := _measure(contents, left_out, channels, params.zero_padding):
            return sample
    cause = "the cube has no valid voxel: each is NaN, zero, flagged or masked"
    if params.mask is not None:
        raise InputError(
            f"{cause}. The mask must be zero where the cube is to be searched, and nonzero where it is "
            "left out."
        )
    if contents.flags:
        remedy = setting("use_dq", False)
        raise RemediableError(f"{cause}. Check the file; to ignore its flags, pass {remedy.options}.", remedy)
    raise InputError(f"{cause}. Check the file.")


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
            step = flux - contents.flux.values(other).ravel()[where]
        known = step[np.isfinite(step)]
        differences.append(np.abs(step - (np.median(known) if len(known) >= _SKY_SPAXELS else 0)))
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

"""What one branch of an ORIGIN run holds: its extrema, its background, and what it made of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.errors import InputError
from muse_empbh.origin.products import LiveProducts, SavedProducts
from muse_empbh.tables.columns import described_table

__all__ = ["BRANCHES", "OriginRun", "Voxels", "count_above", "read_run", "recount_pval"]

Products = SavedProducts | LiveProducts


@dataclass(frozen=True)
class Branch:
    """ORIGIN's names for the products and parameters of a branch."""

    maxima: str
    minima: str
    pval: str
    purity: str
    threshold: str
    comp: int


BRANCHES = {
    "faint": Branch("cube_local_max", "cube_local_min", "Pval", "purity", "threshold", 0),
    "bright": Branch(
        "cube_std_local_max", "cube_std_local_min", "Pval_comp", "purity_std", "threshold_std", 1
    ),
}


@dataclass(frozen=True, eq=False)
class Voxels:
    """The non-zero voxels of a cube, in the cube's own precision, on which ORIGIN's counts depend."""

    index: NDArray[np.int64]
    """Into the flattened cube, ascending."""
    score: NDArray[np.floating]


@dataclass(frozen=True, eq=False)
class OriginRun:
    """One branch of a run. What the run has not reached or not kept is None."""

    branch: str
    shape: tuple[int, int, int]
    maxima: Voxels
    minima: Voxels
    """Negated, and from the background alone."""
    segmentation: NDArray[np.int32]
    """(ny, nx): zero on the background."""
    purity: float | None
    threshold: float | None
    pval: Table | None
    listed: dict[str, NDArray[np.int64]] | None
    """The voxels of Cat1's rows, by branch."""
    fsf_fwhm: float | None
    """The mean over wavelengths and fields, in pixels."""
    folder: Path | None
    notes: tuple[str, ...]

    @property
    def alpha(self) -> Fraction | None:
        """1 − purity, as it was typed: 1 − 0.8 is just below 0.2 in floating point."""
        if self.purity is None or not 0 < self.purity < 1:
            return None
        return 1 - Fraction(f"{self.purity:.7g}")

    @property
    def volumes(self) -> tuple[int, int]:
        """N1 and N0 as ORIGIN counts them, masked voxels included."""
        return self.shape[0] * self.segmentation.size, self.shape[0] * int(np.sum(self.segmentation == 0))


def read_run(products: Products, branch: str) -> OriginRun:
    """Gather a branch's products. Memory grows with the number of extrema, not of voxels."""
    if branch not in BRANCHES:
        raise InputError(f"There is no branch {branch!r}. Choose 'faint' or 'bright'.")
    names = BRANCHES[branch]
    high, low = _require_cube(products, names.maxima), _require_cube(products, names.minima)
    segmentation, notes = _segmentation(products) if branch == "faint" else (None, ())
    maxima, shape = _nonzero(high)
    minima, minima_shape = _nonzero(low)
    if segmentation is None:
        segmentation = np.zeros(shape[1:], np.int32)
    for what, found, expected in (
        (products.describe(names.minima), minima_shape, shape),
        ("The segmentation map", segmentation.shape, shape[1:]),
    ):
        if found != expected:
            raise InputError(
                f"{what} has shape {found} but {products.describe(names.maxima)} has {shape}. "
                "Use the products of one run."
            )
    inside = (segmentation.ravel() == 0)[minima.index % segmentation.size]
    if not inside.any():
        raise InputError(
            f"{products.describe(names.minima)} has no minimum on the background, so there is no null "
            "sample. Run ORIGIN on a field with some empty sky."
        )
    return OriginRun(
        branch=branch,
        shape=shape,
        maxima=maxima,
        minima=Voxels(minima.index[inside], minima.score[inside]),
        segmentation=segmentation,
        purity=_number(products.parameters.get(names.purity)),
        threshold=_number(products.parameters.get(names.threshold)),
        pval=_table(products, names.pval, ("Tval_r", "Pval_r", "Det_m", "Det_M")),
        listed=_listed(products, shape),
        fsf_fwhm=_mean(products.parameters.get("FWHM PSF")),
        folder=products.folder,
        notes=notes,
    )


def count_above(run: OriginRun, thresholds: NDArray[np.floating]) -> tuple[NDArray, NDArray]:
    """ORIGIN's two counts: maxima strictly above each threshold, and background minima times N1/N0."""

    def above(scores: NDArray[np.floating]) -> NDArray[np.intp]:
        top = np.sort(scores[scores >= thresholds.min(initial=np.inf)])
        return len(top) - np.searchsorted(top, thresholds, side="right")

    searched, background = run.volumes
    return above(run.maxima.score), above(run.minima.score) * (searched / background)


def recount_pval(run: OriginRun) -> Table | None:
    """The run's Pval table, with the counts that its extrema give at the same thresholds."""
    if run.pval is None:
        return None
    grid = np.asarray(run.pval["Tval_r"], float)
    maxima, minima = count_above(run, grid)
    minima = minima.astype(int)
    stored_maxima, stored_minima = np.asarray(run.pval["Det_M"]), np.asarray(run.pval["Det_m"])
    columns = {
        "THRESHOLD": (grid, "ORIGIN's grid (Tval_r)"),
        "RUN_PURITY": (np.asarray(run.pval["Pval_r"], float), "ORIGIN's purity (Pval_r)"),
        "RUN_MAXIMA": (stored_maxima, "ORIGIN's count of maxima above (Det_M)"),
        "MAXIMA": (maxima, "Our count of them"),
        "RUN_MINIMA": (stored_minima, "ORIGIN's minima above, times N1/N0, rounded down (Det_m)"),
        "MINIMA": (minima, "Our count of them, scaled and rounded alike"),
        "AGREES": ((maxima == stored_maxima) & (minima == stored_minima), "Both counts are reproduced"),
    }
    return described_table(columns)


def _require_cube(products: Products, name: str) -> Iterator[NDArray]:
    blocks = products.blocks(name)
    if blocks is None:
        raise InputError(f"{products.describe(name)} is missing. Give an ORIGIN run that has reached step 5.")
    return blocks


def _segmentation(products: Products) -> tuple[NDArray[np.int32], tuple[str, ...]]:
    if (final := products.image("segmap_purity")) is not None:
        return _labels(final), ()
    if (early := products.image("segmap_merged")) is not None:
        return _labels(early), (
            "Step 6 has not made segmap_purity, so the background is that of segmap_merged. It includes the "
            "negative side lobes of faint lines, so fewer lines may be kept than after step 6.",
        )
    raise InputError(
        f"{products.describe('segmap_purity')} is missing, and so is segmap_merged. "
        "Give an ORIGIN run that holds either."
    )


def _labels(image: NDArray) -> NDArray[np.int32]:
    """Integer labels that are zero exactly where the map is."""
    return image.astype(np.int32) if image.dtype.kind in "iu" else (image != 0).astype(np.int32)


def _nonzero(blocks: Iterator[NDArray]) -> tuple[Voxels, tuple[int, int, int]]:
    indices, scores, channels = [], [], 0
    for block in blocks:
        _, ny, nx = block.shape
        index = np.flatnonzero((block != 0) & np.isfinite(block))
        indices.append(index + channels * ny * nx)
        scores.append(block.ravel()[index].astype(np.result_type(block.dtype, np.float32)))
        channels += len(block)
    return Voxels(np.concatenate(indices), np.concatenate(scores)), (channels, ny, nx)


def _number(value: Any) -> float | None:
    return float(value) if isinstance(value, Real) else None


def _mean(values: Any) -> float | None:
    numbers = [number for value in np.ravel(values) if (number := _number(value)) and number > 0]
    return float(np.mean(numbers)) if numbers else None


def _table(products: Products, name: str, columns: tuple[str, ...]) -> Table | None:
    table = products.table(name)
    if table is not None and (missing := [c for c in columns if c not in table.colnames]):
        raise InputError(
            f"{products.describe(name)} has no column {missing[0]}. Restore ORIGIN's table, or remove it."
        )
    return table


def _listed(products: Products, shape: tuple[int, int, int]) -> dict[str, NDArray[np.int64]] | None:
    table = _table(products, "Cat1", ("x0", "y0", "z0", "comp"))
    if table is None:
        return None
    try:
        index = np.ravel_multi_index([np.asarray(table[c], np.int64) for c in ("z0", "y0", "x0")], shape)
    except ValueError:
        raise InputError(
            f"{products.describe('Cat1')} has rows outside the cube. Use the products of one run."
        ) from None
    comp = np.asarray(table["comp"])
    return {name: np.asarray(index)[comp == branch.comp] for name, branch in BRANCHES.items()}

"""The functions of `plain_code` as LLVM vector code, which LLVM maps to the processor's own vectors.

It leans on numba's internals, so only `loops` imports it. Each array is flat and contiguous.
"""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from muse_empbh.jit import intrinsic
from muse_empbh.stages._numerics.plain_code import LANES, RUN, TILE
from muse_empbh.stages._numerics.robust import CAP
from muse_empbh.stages._numerics.vectors import Place, Vector, constant, variable, written_by


@intrinsic
def symmetric_filter(
    typing: Any, source: Any, first: Any, step: Any, taps: Any, length: Any, out: Any, count: Any
) -> Any:
    """Sums are kept side by side, so that one need not wait for the multiply-add of another."""

    def write(
        builder: Any,
        source: Place,
        first: Any,
        step: Any,
        taps: Place,
        length: Any,
        out: Place,
        count: Any,
    ) -> None:
        with cgutils.for_range_slice(builder, count.type(0), count, count.type(RUN)) as (i, _):
            sums = {k: variable(builder, 0) for k in range(0, RUN, LANES)}
            with cgutils.for_range(builder, length) as loop:
                tap, offset = (taps + loop.index).repeated(), builder.mul(loop.index, step)
                after, before = (source + first + i + way for way in (offset, builder.neg(offset)))
                for k, total in sums.items():
                    total.add(tap * ((after + k).load() + (before + k).load()))
            for k, total in sums.items():
                (out + i + k).store(total.load())

    return written_by(write, types.void, source, first, step, taps, length, out, count)


@intrinsic
def fetch_tile(typing: Any, values: Any, first: Any) -> Any:
    """A vector is as long as a line of the cache."""

    def write(builder: Any, values: Place, first: Any) -> None:
        for k in range(0, TILE, LANES):
            (values + first + k).fetch()

    return written_by(write, types.void, values, first)


@intrinsic
def hopeful_peaks(typing: Any, scores: Any, first: Any, nx: Any, plane: Any) -> Any:
    """The comparisons of all lanes come out as the bits of one number."""

    def write(builder: Any, scores: Place, first: Any, nx: Any, plane: Any) -> Any:
        own = scores + first
        before = [own + builder.neg(plane), own + -1, *(own + builder.neg(nx) + k for k in (-1, 0, 1))]
        after = [own + plane, own + 1, *(own + nx + k for k in (-1, 0, 1))]
        ahead, behind = (reduce(Vector.at_least, map(Place.load, side)) for side in (before, after))
        hopeful = builder.and_(own.load() > ahead, builder.not_(behind > own.load()))
        return builder.zext(builder.bitcast(hopeful, ir.IntType(LANES)), first.type)

    return written_by(write, types.intp, scores, first, nx, plane)


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """One instruction, and no branch."""
    return written_by(lambda builder, bits: builder.cttz(bits, cgutils.true_bit), types.intp, bits)


@intrinsic
def score_tile(
    typing: Any, window: Any, centre: Any, layer: Any, sizes: Any, taps: Any, tallies: Any, sky: Any,
    by_spaxel: Any, by_lane: Any, high: Any, low: Any, high_at: Any, low_at: Any,
) -> Any:  # fmt: skip
    """It is written out for the lengths in the type of ``tallies``, and the widths share what they load."""
    lengths = [[len(tally) for tally in pair] for pair in tallies]
    longest = max(map(max, lengths))

    def filtered(centre: Place, taps: Place, kind: int) -> list[Vector]:
        sums: dict[int, Vector] = {}
        for j in range(max(own[kind] for own in lengths)):
            pair = (centre + j * TILE).load() + (centre + -j * TILE).load()
            for width in (width for width, own in enumerate(lengths) if j < own[kind]):
                term = (taps + ((2 * width + kind) * longest + j)).repeated() * pair
                sums[width] = sums[width] + term if j else term
        return list(sums.values())

    def write(
        builder: Any, window: Place, centre: Any, layer: Any, sizes: Any, taps: Place, _: Any, sky: Place,
        by_spaxel: Place, by_lane: Place, *out: Place,
    ) -> None:  # fmt: skip
        zero, one, cap, nothing = (constant(builder, value) for value in (0, 1, CAP**2, float("-inf")))
        index = centre.type

        with cgutils.for_range_slice(builder, index(0), index(TILE), index(LANES)) as (i, _):
            for place in out:
                (place + i + TILE).fetch()
            pair_of_layers, is_sky = builder.mul(layer, index(2)), (sky + i).load()
            valid = one.where((window + centre + i + builder.mul(sizes, pair_of_layers)).load() > zero, zero)
            (by_spaxel + i).add(valid)
            by_lane.add(valid * is_sky)
            highest, lowest = variable(builder, float("-inf")), variable(builder, float("inf"))
            highest_at, lowest_at, template = (variable(builder, 0) for _ in range(3))
            with cgutils.for_range(builder, sizes) as loop:
                own = window + centre + i + builder.mul(loop.index, pair_of_layers)
                signals, variances = filtered(own, taps, 0), filtered(own + layer, taps, 1)
                for width, (signal, variance) in enumerate(zip(signals, variances, strict=True)):
                    square = (signal / variance).where(variance * valid > zero, zero) * abs(signal)
                    highest_at.store(template.load().where(square > highest.load(), highest_at.load()))
                    lowest_at.store(template.load().where(lowest.load() > square, lowest_at.load()))
                    highest.store(square.at_least(highest.load()))
                    lowest.store(square.at_most(lowest.load()))
                    template.add(one)
                    capped = square.at_most(cap).at_least(-cap)
                    for row, term in enumerate((abs(capped), capped), start=1 + 2 * width):
                        rows = builder.add(builder.mul(loop.index, index(2 * len(lengths))), index(row))
                        (by_spaxel + i + builder.mul(rows, index(TILE))).add(term)
                        (by_lane + builder.mul(rows, index(LANES))).add(term * is_sky)
            for place, square in zip(out, (highest.load(), -lowest.load()), strict=False):
                (place + i).store(square.signed_root().where(valid > zero, nothing))
            for place, label in zip(out[2:], (highest_at, lowest_at), strict=True):
                (place + i).store_bytes(label.load())

    given = window, centre, layer, sizes, taps, tallies, sky, by_spaxel, by_lane, high, low, high_at, low_at
    return written_by(write, types.void, *given)

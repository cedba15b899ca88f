"""The functions of `plain_code` as LLVM vector code, which LLVM maps to the processor's own vectors.

It leans on numba's internals, so only `loops` imports it. Each array is flat and contiguous.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from muse_empbh.jit import intrinsic
from muse_empbh.stages._numerics.plain_code import LANES, RUN, TILE
from muse_empbh.stages._numerics.robust import CAP

_FLOATS, _INTEGER = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)


@dataclass(frozen=True)
class _Vector:
    """`LANES` floats. Arithmetic on it writes the code for that."""

    builder: Any
    value: Any

    def _with(self, operation: str, other: _Vector) -> _Vector:
        return _Vector(
            self.builder, getattr(self.builder, operation)(self.value, other.value, flags=("contract",))
        )

    def _through(self, function: str, *others: _Vector) -> _Vector:
        values = [self.value, *(other.value for other in others)]
        kind, name = ir.FunctionType(_FLOATS, [_FLOATS] * len(values)), f"llvm.{function}.v{LANES}f32"
        return _Vector(
            self.builder,
            self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), values),
        )

    def __add__(self, other: _Vector) -> _Vector:
        return self._with("fadd", other)

    def __mul__(self, other: _Vector) -> _Vector:
        return self._with("fmul", other)

    def __truediv__(self, other: _Vector) -> _Vector:
        return self._with("fdiv", other)

    def __neg__(self) -> _Vector:
        return _Vector(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> _Vector:
        return self._through("fabs")

    def __gt__(self, other: _Vector) -> Any:
        return self.builder.fcmp_ordered(">", self.value, other.value)

    def signed_root(self) -> _Vector:
        return abs(self)._through("sqrt")._through("copysign", self)

    def where(self, condition: Any, otherwise: _Vector) -> _Vector:
        return _Vector(self.builder, self.builder.select(condition, self.value, otherwise.value))

    def at_least(self, other: _Vector) -> _Vector:
        return self.where(self > other, other)

    def at_most(self, other: _Vector) -> _Vector:
        return self.where(other > self, other)


@dataclass(frozen=True)
class _Place:
    """An address in an array."""

    builder: Any
    pointer: Any

    def __add__(self, steps: Any) -> _Place:
        return _Place(
            self.builder,
            self.builder.gep(self.pointer, [_INTEGER(steps) if isinstance(steps, int) else steps]),
        )

    def load(self) -> _Vector:
        return _Vector(self.builder, self.builder.load(self._of(_FLOATS), align=4))

    def repeated(self) -> _Vector:
        """The one value here, in every lane."""
        first = self.builder.insert_element(_FLOATS(None), self.builder.load(self.pointer), _INTEGER(0))
        return _Vector(
            self.builder, self.builder.shuffle_vector(first, first, ir.VectorType(_INTEGER, LANES)(None))
        )

    def store(self, vector: _Vector) -> None:
        self.builder.store(vector.value, self._of(_FLOATS), align=4)

    def store_bytes(self, vector: _Vector) -> None:
        whole = self.builder.fptosi(vector.value, ir.VectorType(_INTEGER, LANES))
        small = self.builder.trunc(whole, ir.VectorType(ir.IntType(8), LANES))
        self.builder.store(small, self._of(small.type), align=1)

    def add(self, vector: _Vector) -> None:
        self.store(self.load() + vector)

    def fetch(self) -> None:
        """Start to bring this into the cache. No address is too far for that."""
        address = self._of(ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[_INTEGER] * 3])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch")
        self.builder.call(function, [address, _INTEGER(0), _INTEGER(2), _INTEGER(1)])

    def _of(self, kind: Any) -> Any:
        return self.builder.bitcast(self.pointer, kind.as_pointer())


def _constant(builder: Any, value: float) -> _Vector:
    return _Vector(builder, _FLOATS([float(value)] * LANES))


def _variable(builder: Any, value: float) -> _Place:
    """One that LLVM keeps in registers."""
    place = _Place(builder, cgutils.alloca_once(builder, _FLOATS))
    place.store(_constant(builder, value))
    return place


def _written_by(write: Callable[..., Any], result: Any, *kinds: Any) -> Any:
    """What `intrinsic` asks for. ``write`` takes the builder and the arguments, each array as a `_Place`."""
    kinds = tuple(types.intp if isinstance(kind, types.Integer) else kind for kind in kinds)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        def given(kind: Any, value: Any) -> Any:
            is_array = isinstance(kind, types.Array)
            return (
                _Place(builder, context.make_array(kind)(context, builder, value).data) if is_array else value
            )

        return write(builder, *map(given, kinds, values))

    contiguous = all(kind.layout == "C" for kind in kinds if isinstance(kind, types.Array))
    return (result(*kinds), generate) if contiguous else None


@intrinsic
def symmetric_filter(
    typing: Any, source: Any, first: Any, step: Any, taps: Any, length: Any, out: Any, count: Any
) -> Any:
    """Sums are kept side by side, so that one need not wait for the multiply-add of another."""

    def write(
        builder: Any,
        source: _Place,
        first: Any,
        step: Any,
        taps: _Place,
        length: Any,
        out: _Place,
        count: Any,
    ) -> None:
        with cgutils.for_range_slice(builder, count.type(0), count, count.type(RUN)) as (i, _):
            sums = {k: _variable(builder, 0) for k in range(0, RUN, LANES)}
            with cgutils.for_range(builder, length) as loop:
                tap, offset = (taps + loop.index).repeated(), builder.mul(loop.index, step)
                after, before = (source + first + i + way for way in (offset, builder.neg(offset)))
                for k, total in sums.items():
                    total.add(tap * ((after + k).load() + (before + k).load()))
            for k, total in sums.items():
                (out + i + k).store(total.load())

    return _written_by(write, types.void, source, first, step, taps, length, out, count)


@intrinsic
def fetch_tile(typing: Any, values: Any, first: Any) -> Any:
    """A vector is as long as a line of the cache."""

    def write(builder: Any, values: _Place, first: Any) -> None:
        for k in range(0, TILE, LANES):
            (values + first + k).fetch()

    return _written_by(write, types.void, values, first)


@intrinsic
def hopeful_peaks(typing: Any, scores: Any, first: Any, nx: Any, plane: Any) -> Any:
    """The comparisons of all lanes come out as the bits of one number."""

    def write(builder: Any, scores: _Place, first: Any, nx: Any, plane: Any) -> Any:
        own = scores + first
        before = [own + builder.neg(plane), own + -1, *(own + builder.neg(nx) + k for k in (-1, 0, 1))]
        after = [own + plane, own + 1, *(own + nx + k for k in (-1, 0, 1))]
        ahead, behind = (reduce(_Vector.at_least, map(_Place.load, side)) for side in (before, after))
        hopeful = builder.and_(own.load() > ahead, builder.not_(behind > own.load()))
        return builder.zext(builder.bitcast(hopeful, ir.IntType(LANES)), first.type)

    return _written_by(write, types.intp, scores, first, nx, plane)


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """One instruction, and no branch."""
    return _written_by(lambda builder, bits: builder.cttz(bits, cgutils.true_bit), types.intp, bits)


@intrinsic
def score_tile(
    typing: Any, window: Any, centre: Any, layer: Any, sizes: Any, taps: Any, tallies: Any, sky: Any,
    by_spaxel: Any, by_lane: Any, high: Any, low: Any, high_at: Any, low_at: Any,
) -> Any:  # fmt: skip
    """It is written out for the lengths in the type of ``tallies``, and the widths share what they load."""
    lengths = [[len(tally) for tally in pair] for pair in tallies]
    longest = max(map(max, lengths))

    def filtered(centre: _Place, taps: _Place, kind: int) -> list[_Vector]:
        sums: dict[int, _Vector] = {}
        for j in range(max(own[kind] for own in lengths)):
            pair = (centre + j * TILE).load() + (centre + -j * TILE).load()
            for width in (width for width, own in enumerate(lengths) if j < own[kind]):
                term = (taps + ((2 * width + kind) * longest + j)).repeated() * pair
                sums[width] = sums[width] + term if j else term
        return list(sums.values())

    def write(
        builder: Any, window: _Place, centre: Any, layer: Any, sizes: Any, taps: _Place, _: Any, sky: _Place,
        by_spaxel: _Place, by_lane: _Place, *out: _Place,
    ) -> None:  # fmt: skip
        zero, one, cap, nothing = (_constant(builder, value) for value in (0, 1, CAP**2, float("-inf")))
        index = centre.type

        with cgutils.for_range_slice(builder, index(0), index(TILE), index(LANES)) as (i, _):
            for place in out:
                (place + i + TILE).fetch()
            pair_of_layers, is_sky = builder.mul(layer, index(2)), (sky + i).load()
            valid = one.where((window + centre + i + builder.mul(sizes, pair_of_layers)).load() > zero, zero)
            (by_spaxel + i).add(valid)
            by_lane.add(valid * is_sky)
            highest, lowest = _variable(builder, float("-inf")), _variable(builder, float("inf"))
            highest_at, lowest_at, template = (_variable(builder, 0) for _ in range(3))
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
    return _written_by(write, types.void, *given)

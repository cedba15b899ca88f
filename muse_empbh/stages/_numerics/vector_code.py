"""The symmetric filter as LLVM vector code. It leans on numba's internals, so only `loops` imports it."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from muse_empbh.jit import intrinsic

_LANES = 16
"""Floats in a vector: 512 bits, the widest that processors have."""
_VECTORS = 4
"""Sums kept side by side, so that one need not wait for the multiply-add of another."""


@intrinsic
def vector_filter(typing: Any, source: Any, first: Any, step: Any, taps: Any, out: Any, count: Any) -> Any:
    """`loops.plain_filter`, with the sums held in registers. LLVM maps it to the processor's own vectors."""
    floats = types.float32[::1]
    signature = types.void(floats, types.intp, types.intp, floats, floats, types.intp)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        source, taps, out = (context.make_array(floats)(context, builder, arguments[k]) for k in (0, 3, 4))
        first, step, count = (arguments[k] for k in (1, 2, 5))
        vector, index, fused = ir.VectorType(ir.FloatType(), _LANES), first.type, ("contract",)
        lane_zero = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)
        sums = [cgutils.alloca_once(builder, vector) for _ in range(_VECTORS)]

        def address(array: Any, start: Any, k: int) -> Any:
            element = builder.gep(array.data, [builder.add(start, index(k * _LANES))])
            return builder.bitcast(element, vector.as_pointer())

        with cgutils.for_range_slice(builder, index(0), count, index(_LANES * _VECTORS)) as (i, _):
            centre = builder.add(first, i)
            for total in sums:
                builder.store(vector(None), total)
            with cgutils.for_range(builder, taps.nitems) as loop:
                tap = builder.insert_element(
                    vector(None), builder.load(builder.gep(taps.data, [loop.index])), index(0)
                )
                tap = builder.shuffle_vector(tap, tap, lane_zero)
                offset = builder.mul(loop.index, step)
                sides = builder.add(centre, offset), builder.sub(centre, offset)
                for k, total in enumerate(sums):
                    pair = builder.fadd(*(builder.load(address(source, side, k), align=4) for side in sides))
                    term = builder.fmul(tap, pair, flags=fused)
                    builder.store(builder.fadd(builder.load(total), term, flags=fused), total)
            for k, total in enumerate(sums):
                builder.store(builder.load(total), address(out, i, k), align=4)

    return signature, generate

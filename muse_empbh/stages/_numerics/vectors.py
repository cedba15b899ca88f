"""Vectors of floats and addresses in arrays, whose methods write the LLVM code of `vector_code`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from muse_empbh.stages._numerics.plain_code import LANES

_FLOATS, _INTEGER = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)


@dataclass(frozen=True)
class Vector:
    """`LANES` floats. Arithmetic on it writes the code for that."""

    builder: Any
    value: Any

    def _with(self, operation: str, other: Vector) -> Vector:
        return Vector(
            self.builder, getattr(self.builder, operation)(self.value, other.value, flags=("contract",))
        )

    def _through(self, function: str, *others: Vector) -> Vector:
        values = [self.value, *(other.value for other in others)]
        kind, name = ir.FunctionType(_FLOATS, [_FLOATS] * len(values)), f"llvm.{function}.v{LANES}f32"
        return Vector(
            self.builder,
            self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), values),
        )

    def __add__(self, other: Vector) -> Vector:
        return self._with("fadd", other)

    def __mul__(self, other: Vector) -> Vector:
        return self._with("fmul", other)

    def __truediv__(self, other: Vector) -> Vector:
        return self._with("fdiv", other)

    def __neg__(self) -> Vector:
        return Vector(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> Vector:
        return self._through("fabs")

    def __gt__(self, other: Vector) -> Any:
        return self.builder.fcmp_ordered(">", self.value, other.value)

    def signed_root(self) -> Vector:
        return abs(self)._through("sqrt")._through("copysign", self)

    def where(self, condition: Any, otherwise: Vector) -> Vector:
        return Vector(self.builder, self.builder.select(condition, self.value, otherwise.value))

    def at_least(self, other: Vector) -> Vector:
        return self.where(self > other, other)

    def at_most(self, other: Vector) -> Vector:
        return self.where(other > self, other)


@dataclass(frozen=True)
class Place:
    """An address in an array."""

    builder: Any
    pointer: Any

    def __add__(self, steps: Any) -> Place:
        return Place(
            self.builder,
            self.builder.gep(self.pointer, [_INTEGER(steps) if isinstance(steps, int) else steps]),
        )

    def load(self) -> Vector:
        return Vector(self.builder, self.builder.load(self._of(_FLOATS), align=4))

    def repeated(self) -> Vector:
        """The one value here, in every lane."""
        first = self.builder.insert_element(_FLOATS(None), self.builder.load(self.pointer), _INTEGER(0))
        return Vector(
            self.builder, self.builder.shuffle_vector(first, first, ir.VectorType(_INTEGER, LANES)(None))
        )

    def store(self, vector: Vector) -> None:
        self.builder.store(vector.value, self._of(_FLOATS), align=4)

    def store_bytes(self, vector: Vector) -> None:
        whole = self.builder.fptosi(vector.value, ir.VectorType(_INTEGER, LANES))
        small = self.builder.trunc(whole, ir.VectorType(ir.IntType(8), LANES))
        self.builder.store(small, self._of(small.type), align=1)

    def add(self, vector: Vector) -> None:
        self.store(self.load() + vector)

    def fetch(self) -> None:
        """Start to bring this into the cache. No address is too far for that."""
        address = self._of(ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[_INTEGER] * 3])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch")
        self.builder.call(function, [address, _INTEGER(0), _INTEGER(2), _INTEGER(1)])

    def _of(self, kind: Any) -> Any:
        return self.builder.bitcast(self.pointer, kind.as_pointer())


def constant(builder: Any, value: float) -> Vector:
    return Vector(builder, _FLOATS([float(value)] * LANES))


def variable(builder: Any, value: float) -> Place:
    """One that LLVM keeps in registers."""
    place = Place(builder, cgutils.alloca_once(builder, _FLOATS))
    place.store(constant(builder, value))
    return place


def written_by(write: Callable[..., Any], result: Any, *kinds: Any) -> Any:
    """What `intrinsic` asks for. ``write`` takes the builder and the arguments, each array as a `Place`."""
    kinds = tuple(types.intp if isinstance(kind, types.Integer) else kind for kind in kinds)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        def given(kind: Any, value: Any) -> Any:
            is_array = isinstance(kind, types.Array)
            return (
                Place(builder, context.make_array(kind)(context, builder, value).data) if is_array else value
            )

        return write(builder, *map(given, kinds, values))

    contiguous = all(kind.layout == "C" for kind in kinds if isinstance(kind, types.Array))
    return (result(*kinds), generate) if contiguous else None

"""Small builders of LLVM vector code."""

from collections.abc import Iterable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

DOUBLE, INT = ir.DoubleType(), ir.IntType(32)


def shuffle(builder: Any, vector: Any, order: Iterable[int], second: Any = None) -> Any:
    """Pick elements by their place in `vector`, and after it in `second`."""
    places = list(order)
    mask = ir.VectorType(INT, len(places))(places)
    return builder.shuffle_vector(vector, vector if second is None else second, mask)


def spread(builder: Any, value: Any, width: int) -> Any:
    """The value in every lane, unless it has lanes already."""
    if isinstance(value.type, ir.VectorType):
        return value
    single = builder.insert_element(ir.VectorType(DOUBLE, 1)(ir.Undefined), value, INT(0))
    return shuffle(builder, single, [0] * width)


def joined(builder: Any, vectors: Sequence[Any]) -> Any:
    """The vectors end to end. None may be longer than one before it."""
    if len(vectors) == 1:
        return vectors[0]
    middle = (len(vectors) + 1) // 2
    left, right = joined(builder, vectors[:middle]), joined(builder, vectors[middle:])
    first, second = left.type.count, right.type.count
    padded = shuffle(
        builder, right, (min(place, second) for place in range(first)), right.type(ir.Undefined)
    )
    return shuffle(builder, left, range(first + second), padded)


def vector_at(builder: Any, pointer: Any, index: Any, width: int) -> Any:
    first = builder.gep(pointer, [builder.mul(index, index.type(width))])
    return builder.bitcast(first, ir.VectorType(pointer.type.pointee, width).as_pointer())


def call(builder: Any, name: str, *vectors: Any) -> Any:
    """One of LLVM's element-wise functions."""
    kind = vectors[0].type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    name = f"llvm.{name}.v{kind.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def prefetch(builder: Any, pointer: Any, ahead: int, level: int = 2) -> None:
    """Ask for the cache line so many bytes ahead, into this level of cache. No address harms."""
    byte = builder.gep(builder.bitcast(pointer, cgutils.voidptr_t), [INT(ahead)])
    signature = ir.FunctionType(ir.VoidType(), [byte.type, INT, INT, INT])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [byte, INT(0), INT(4 - level), INT(1)])  # to read, as data

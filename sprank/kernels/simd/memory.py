"""Ask for memory before it is read, where a CPU cannot guess the address."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sprank.kernels.simd.vectors import prefetch


@intrinsic
def fetch(_: Any, array: Any, row: Any) -> Any:
    """The cache line in which array[row] begins. A row past the end does no harm."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        memory = context.make_array(array)(context, builder, values[0])
        stride = builder.extract_value(memory.strides, 0)
        offset = builder.mul(context.cast(builder, values[1], row, types.intp), stride)
        first = builder.bitcast(memory.data, cgutils.voidptr_t)
        prefetch(builder, builder.gep(first, [offset]), 0, level=1)
        return context.get_dummy_value()

    return types.none(array, row), lower

"""Working memory for kernels, and cheap views into it."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import TypingError, types

from .._runtime.compile import allocating, helper
from .aliases import Array, Definition
from .lanes import INDEX, LANES, WORD, call_llvm, primitive
from .panels import data_pointer, pointer_type


@primitive
def address_of(_: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = data_pointer(context, builder, array, values[0])
        return builder.ptrtoint(data, WORD)

    return types.int64(array), emit


@primitive
def keep_alive(_: Any, array: Any) -> Any:
    """Numba frees an array after its last use, and a source's address is no use."""
    return types.void(array), lambda context, builder, signature, values: None


@primitive
def require_floats(_: object, out: types.Array) -> Definition:
    """Refuse, while compiling, an array for results that would cut them to whole numbers."""
    if not isinstance(out.dtype, types.Float):
        raise TypingError(f"the array for a kernel's results must be float64; got {out.dtype}")
    return types.void(out), lambda context, builder, signature, values: None


@allocating
def new_indices(size: int) -> Array:
    return np.empty(size, np.int64)


@allocating
def new_numbers(size: int) -> Array:
    return np.empty(size, np.float64)


@allocating
def new_panel(rows: int) -> Array:
    """Flat, uninitialised room for ``rows`` rows, aligned to a cache line."""
    room = new_numbers(rows * LANES + 8)
    return items_from(room, (-address_of(room) & 63) >> 3)


def _advancer(unit: int) -> Any:
    def advance(_: Any, array: Any, count: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            view = context.make_array(array)(context, builder, values[0])
            element = context.get_data_type(array.dtype)
            skipped = builder.mul(values[1], values[1].type(unit))
            view.data = builder.gep(view.data, [skipped], source_etype=element)
            view.nitems = builder.sub(view.nitems, skipped)
            view.shape = builder.insert_value(view.shape, view.nitems, 0)
            if context.enable_nrt:
                context.nrt.incref(builder, array, values[0])
            return view._getvalue()

        flat = array.ndim == 1 and array.layout == "C"
        return (array(array, types.intp), emit) if flat else None

    return primitive(advance)


# ``array[count:]`` and ``panel[count * LANES:]``, without a slice's costly clamping.
items_from = _advancer(1)
rows_from = _advancer(LANES)


@allocating
def flat_copy(values: Array) -> Array:
    """A float64 copy in C order, so that callees compile for one type alone."""
    numbers = new_numbers(values.size)
    for index, value in enumerate(values.flat):
        numbers[index] = value
    return numbers


@primitive
def prefetch(_: Any, address: Any) -> Any:
    """Ask for a cache line. Any address is allowed, since nothing is read."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.inttoptr(values[0], pointer_type(context, types.uint8))
        hints = INDEX(0), INDEX(2), INDEX(1)  # for reading, second level, data
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, *hints)

    return types.void(types.int64), emit


@helper
def fill_nan(out: Array) -> None:
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            out[row, column] = np.nan

"""Working memory for kernels: load and store lanes, allocate panels, and take views of them."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from .._runtime.compile import allocating, helper
from . import Array, Context, Definition, Signature
from .lanes import DOUBLES, INDEX, LANES, WORD, WORDS, call_llvm, lanes_type, primitive, widen


def pointer_type(context: Context, kind: types.Type) -> ir.Type:
    """Ask Numba for a pointer's type, as llvmlite is replacing typed pointers by opaque ones.

    For the same reason, each load and each step of a pointer states its type.
    """
    return context.get_value_type(types.CPointer(kind))


def data_pointer(
    context: Context, builder: ir.IRBuilder, kind: types.Type, array: ir.Value
) -> ir.Value:
    """Emit the address of an array's first element."""
    return context.make_array(kind)(context, builder, array).data


def _pointer_into(
    context: Context,
    builder: ir.IRBuilder,
    signature: Signature,
    values: list[ir.Value],
    step: types.Type,
    target: types.Type,
) -> ir.Value:
    """For the arguments (array, position), emit a pointer to the ``target`` after so many steps."""
    data = data_pointer(context, builder, signature.args[0], values[0])
    first = builder.bitcast(data, pointer_type(context, step))
    place = builder.gep(first, [values[1]], source_etype=context.get_value_type(step))
    return builder.bitcast(place, pointer_type(context, target))


def _holds(array: types.Array, dtype: types.Type = types.float64) -> bool:
    return bool(array.layout == "C" and array.dtype == dtype)


def _loader(step: types.Type, result: types.Type, dtype: types.Type = types.float64) -> Any:
    """Make a primitive that loads a ``result``, at a position that counts in units of ``step``."""

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        pointer = _pointer_into(context, builder, signature, values, step, result)
        return builder.load(pointer, typ=context.get_value_type(result), align=8)

    def load(_: object, array: types.Array, position: types.Type) -> Definition | None:
        return (result(array, types.intp), emit) if _holds(array, dtype) else None

    return primitive(load)


def _storer(step: types.Type) -> Any:
    """Make a primitive that stores lanes, at a position that counts in units of ``step``."""

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> None:
        pointer = _pointer_into(context, builder, signature, values, step, lanes_type)
        builder.store(widen(context, builder, values[2], signature.args[2]), pointer, align=8)

    def store(
        _: object, array: types.Array, position: types.Type, x: types.Type
    ) -> Definition | None:
        return (types.void(array, types.intp, x), emit) if _holds(array) else None

    return primitive(store)


# ``load(panel, row)`` and ``store(panel, row, x)``.
load = _loader(step=lanes_type, result=lanes_type)
store = _storer(step=lanes_type)
# The same for any C-ordered array, from a flat index on.
load_at = _loader(step=types.float64, result=lanes_type)
store_at = _storer(step=types.float64)
# The element at a flat index, without the test for negative indices.
load_number = _loader(step=types.float64, result=types.float64)
load_index = _loader(step=types.int64, result=types.int64, dtype=types.int64)


@primitive
def lookup(_: object, table: types.Type, index: types.Type) -> Definition | None:
    """``table[index]`` in each lane; the indices must be in range."""

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        data = data_pointer(context, builder, table, values[0])
        indices = builder.fptosi(values[1], WORDS)
        found = DOUBLES(ir.Undefined)
        for i in map(INDEX, range(LANES)):
            position = builder.extract_element(indices, i)
            entry = builder.gep(data, [position], source_etype=DOUBLES.element)
            found = builder.insert_element(found, builder.load(entry, typ=DOUBLES.element), i)
        return found

    return (lanes_type(table, index), emit) if _holds(table) else None


@primitive
def transpose(_: object, panel: types.Type, row: types.Type) -> Definition | None:
    """Exchange rows and lanes in the square of ``LANES`` rows that starts at ``row``."""
    half = LANES // 2

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> None:
        first = _pointer_into(context, builder, signature, values, lanes_type, lanes_type)
        places = [builder.gep(first, [WORD(at)], source_etype=DOUBLES) for at in range(LANES)]
        rows = [builder.load(place, typ=DOUBLES, align=8) for place in places]
        # Interleaving the upper rows with the lower ones, log2(LANES) times, transposes them.
        orders = [
            ir.VectorType(INDEX, LANES)([start + at // 2 + at % 2 * LANES for at in range(LANES)])
            for start in (0, half)
        ]
        for _ in range(half.bit_length()):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(*pair, order) for pair in pairs for order in orders]
        for place, vector in zip(places, rows, strict=True):
            builder.store(vector, place, align=8)

    return (types.void(panel, types.intp), emit) if _holds(panel) else None


@primitive
def address_of(_: object, array: types.Array) -> Definition:
    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        data = data_pointer(context, builder, array, values[0])
        return builder.ptrtoint(data, WORD)

    return types.int64(array), emit


@primitive
def keep_alive(_: object, array: types.Array) -> Definition:
    """Keep Numba from freeing an array before this point, while a source holds its address."""
    return types.void(array), lambda context, builder, signature, values: None


@allocating
def new_indices(size: int) -> Array:
    return np.empty(size, np.int64)


@allocating
def new_numbers(size: int) -> Array:
    return np.empty(size, np.float64)


@allocating
def new_panel(rows: int) -> Array:
    """Allocate an uninitialised panel of ``rows`` rows, aligned to a cache line."""
    room = new_numbers(rows * LANES + 8)
    return items_from(room, (-address_of(room) & 63) >> 3)


def _advancer(unit: int) -> Any:
    """Make a primitive that returns a flat array without its first ``count * unit`` elements."""

    def advance(_: object, array: types.Array, count: types.Type) -> Definition | None:
        def emit(
            context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
        ) -> ir.Value:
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
    """Copy to flat float64 in C order, so that callees compile for one type alone."""
    numbers = new_numbers(values.size)
    for index, value in enumerate(values.flat):
        numbers[index] = value
    return numbers


@primitive
def prefetch(_: object, address: types.Type) -> Definition:
    """Ask for a cache line. Any address is allowed, since nothing is read."""

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> None:
        pointer = builder.inttoptr(values[0], pointer_type(context, types.uint8))
        hints = INDEX(0), INDEX(2), INDEX(1)  # for reading, second level, data
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, *hints)

    return types.void(types.int64), emit


@helper
def fill_nan(out: Array) -> None:
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            out[row, column] = np.nan

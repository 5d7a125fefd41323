"""Read and write lanes. A *panel* is a flat array of rows of ``LANES`` numbers."""

from typing import Any

from llvmlite import ir
from numba import types

from .aliases import Context, Definition, Signature
from .lanes import DOUBLES, INDEX, LANES, WORDS, lanes_type, primitive, widen


def pointer_type(context: Context, kind: types.Type) -> ir.Type:
    """Numba says what a pointer is, as llvmlite is replacing typed pointers by opaque ones.

    For the same reason, each load and each step of a pointer states its type.
    """
    return context.get_value_type(types.CPointer(kind))


def data_pointer(context: Any, builder: Any, kind: Any, array: Any) -> Any:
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
    """For the arguments (array, position): a pointer to the ``target`` after so many steps."""
    data = data_pointer(context, builder, signature.args[0], values[0])
    first = builder.bitcast(data, pointer_type(context, step))
    place = builder.gep(first, [values[1]], source_etype=context.get_value_type(step))
    return builder.bitcast(place, pointer_type(context, target))


def _holds(array: types.Array, dtype: types.Type = types.float64) -> bool:
    return bool(array.layout == "C" and array.dtype == dtype)


def _loader(step: types.Type, result: types.Type, dtype: types.Type = types.float64) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer_into(context, builder, signature, values, step, result)
        return builder.load(pointer, typ=context.get_value_type(result), align=8)

    def load(_: object, array: types.Array, position: types.Type) -> Definition | None:
        return (result(array, types.intp), emit) if _holds(array, dtype) else None

    return primitive(load)


def _storer(step: types.Type) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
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
def lookup(_: Any, table: Any, index: Any) -> Any:
    """``table[index]`` in each lane; the indices must be in range."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = data_pointer(context, builder, table, values[0])
        indices = builder.fptosi(values[1], WORDS)
        found = DOUBLES(ir.Undefined)
        for i in map(INDEX, range(LANES)):
            position = builder.extract_element(indices, i)
            entry = builder.gep(data, [position], source_etype=DOUBLES.element)
            found = builder.insert_element(found, builder.load(entry, typ=DOUBLES.element), i)
        return found

    return (lanes_type(table, index), emit) if _holds(table) else None

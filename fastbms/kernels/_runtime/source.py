"""Make sources and aims, read rows of lanes through them, and write rows of results.

A source's type and layout are run-time values, so no new dtype or stride ever compiles anew.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types

from .._vector import Array, Context, Definition, Lanes, Signature
from .._vector.lanes import (
    DOUBLES,
    INDEX,
    LANES,
    WORD,
    VectorType,
    fma,
    lane,
    lanes_type,
    primitive,
    splat,
)
from .._vector.panels import (
    address_of,
    data_pointer,
    items_from,
    new_indices,
    pointer_type,
    prefetch,
    store,
    store_at,
)
from .compile import allocating, helper, inlined

# Fields of a source. KIND is its position in KINDS, and strides are in bytes. SCALING is the
# address of each row's slope and intercept, side by side in float64, or 0 if there are none.
ADDRESS, KIND, ITEMSIZE, ROW_STRIDE, VOXEL_STRIDE, LAYER_STRIDE, SCALING = range(7)
_SOURCE_FIELDS = 7
KINDS = tuple(map(np.dtype, ("f8", "f4", "i8", "i4", "i2", "i1", "u4", "u2", "u1")))

# Fields of an aim, after the byte offset of each lane's voxel: whether the voxels are adjacent,
# and whether the caller itself prefetches those that follow.
ADJACENT, PREFETCHED = LANES, LANES + 1
AIM_FIELDS = LANES + 2


def _emit_fetch(
    context: Context,
    builder: ir.IRBuilder,
    dtype: np.dtype[Any],
    address: ir.Value,
    offsets: ir.Value,
    *,
    adjacent: bool,
) -> ir.Value:
    """Emit the load of one row's lanes from data of type ``dtype``, and their cast to float64."""
    element = from_dtype(dtype)
    vector = context.get_value_type(VectorType(element))

    def read(index: int, kind: types.Type) -> ir.Value:
        offset = builder.load(builder.gep(offsets, [INDEX(index)], source_etype=WORD), typ=WORD)
        pointer = builder.inttoptr(builder.add(address, offset), pointer_type(context, kind))
        return builder.load(pointer, typ=context.get_value_type(kind), align=1)

    if adjacent:
        raw = read(0, VectorType(element))
    else:
        raw = vector(ir.Undefined)
        for index in range(LANES):
            raw = builder.insert_element(raw, read(index, element), INDEX(index))
    if vector == DOUBLES:
        return raw
    convert = {"f": builder.fpext, "i": builder.sitofp, "u": builder.uitofp}
    return convert[dtype.kind](raw, DOUBLES)


@primitive
def _fetch(_: object, address: types.Type, read_case: types.Type, aim: types.Type) -> Definition:
    """Read one row's lanes. ``read_case`` is twice the source's kind, plus 1 if adjacent."""

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        offsets = data_pointer(context, builder, aim, values[2])
        cases = [builder.append_basic_block() for _ in range(2 * len(KINDS))]
        end = builder.append_basic_block()
        switch = builder.switch(values[1], cases[0])
        with builder.goto_block(end):
            result = builder.phi(DOUBLES)
        for number, case in enumerate(cases):
            switch.add_case(number, case)
            builder.position_at_end(case)
            dtype = KINDS[number // 2]
            adjacent = number % 2 == 1
            fetched = _emit_fetch(context, builder, dtype, values[0], offsets, adjacent=adjacent)
            result.add_incoming(fetched, case)
            builder.branch(end)
        builder.position_at_end(end)
        return result

    return lanes_type(types.int64, types.int64, aim), emit


@primitive
def _number_at(_: object, address: types.Type) -> Definition:
    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        pointer = builder.inttoptr(values[0], pointer_type(context, types.float64))
        return builder.load(pointer, typ=ir.DoubleType())

    return types.float64(types.int64), emit


@inlined
def _scaled(scaling: int, row: int, stored: Lanes) -> Lanes:
    """Apply a row's slope and intercept, if there are any. Unfused, they round as in NumPy."""
    if scaling == 0:
        return stored
    return stored * _number_at(scaling + 16 * row) + _number_at(scaling + 16 * row + 8)


@primitive
def _kind_of(_: object, array: types.Array) -> Definition:
    """Find the array's type in ``KINDS``, while compiling."""
    dtype = np.dtype("u1" if array.dtype == types.boolean else str(array.dtype))
    return types.int64(array), lambda context, builder, signature, values: WORD(KINDS.index(dtype))


@allocating
def source_in_place(array: Array, layer_stride: int) -> Array:
    """Make the source of an array of any strides, whose last axes are rows and voxels."""
    source = new_indices(_SOURCE_FIELDS)
    source[ADDRESS] = address_of(array)
    source[KIND], source[ITEMSIZE] = _kind_of(array), array.itemsize
    source[ROW_STRIDE], source[VOXEL_STRIDE] = array.strides[-2], array.strides[-1]
    source[LAYER_STRIDE] = layer_stride
    source[SCALING] = 0
    return source


@allocating
def source_of(numbers: Array, row_step: int, layer_step: int) -> Array:
    """Make the source of flat float64 data whose voxels are adjacent. The steps count elements."""
    source = new_indices(_SOURCE_FIELDS)
    source[ADDRESS] = address_of(numbers)
    source[KIND] = source[SCALING] = 0
    source[ITEMSIZE] = source[VOXEL_STRIDE] = 8
    source[ROW_STRIDE] = 8 * row_step
    source[LAYER_STRIDE] = 8 * layer_step
    return source


@helper
def aim_at(source: Array, start: int, stop: int, aim: Array) -> None:
    """Aim at the voxels from ``start``; spare lanes repeat the last before ``stop``."""
    for index in range(LANES):
        voxel = start + index if start + index < stop else stop - 1
        aim[index] = voxel * source[VOXEL_STRIDE]
    aim[ADJACENT] = start + LANES <= stop and source[VOXEL_STRIDE] == source[ITEMSIZE]
    aim[PREFETCHED] = False


@helper
def aim_at_tile(source: Array, first: int, stop: int, panels: int, aims: Array) -> int:
    """Aim at up to ``panels`` panels from voxel ``first``; return how many there are."""
    count = panels if first + panels * LANES <= stop else (stop - first + LANES - 1) // LANES
    for index in range(count):
        aim_at(source, first + index * LANES, stop, items_from(aims, index * AIM_FIELDS))
    return count


@helper
def aim_at_listed(source: Array, voxels: Array, start: int, stop: int, aim: Array) -> None:
    """Aim as ``aim_at`` does, at the voxels ``voxels[start:stop]``."""
    adjacent = True
    for index in range(LANES):
        voxel = voxels[start + index if start + index < stop else stop - 1]
        aim[index] = voxel * source[VOXEL_STRIDE]
        adjacent &= aim[index] == aim[0] + index * source[ITEMSIZE]
    aim[ADJACENT] = adjacent
    aim[PREFETCHED] = False


@inlined
def prefetch_following(address: int) -> None:
    """Prefetch the cache lines that follow the panel's row at this address."""
    prefetch(address + 8 * LANES + 64)
    prefetch(address + 8 * LANES + 128)


@inlined
def row_address(source: Array, row: int) -> int:
    return int(source[ADDRESS] + row * source[ROW_STRIDE])


@inlined
def read_without_prefetch(source: Array, aim: Array, layer: int, row: int) -> Lanes:
    """Read as ``read_row`` does, for a hot loop that prefetches by itself or reads in order."""
    address = row_address(source, row) + layer * source[LAYER_STRIDE]
    return _scaled(source[SCALING], row, _fetch(address, 2 * source[KIND] + aim[ADJACENT], aim))


@helper
def read_row(source: Array, aim: Array, layer: int, row: int) -> Lanes:
    """Read one row of the voxels that are aimed at, and prefetch that row of later voxels."""
    address = source[ADDRESS] + layer * source[LAYER_STRIDE] + row * source[ROW_STRIDE]
    if aim[ADJACENT]:
        ahead = address + aim[0] + 2 * LANES * source[ITEMSIZE]
        prefetch(ahead)
        prefetch(ahead + 64)
    return _scaled(source[SCALING], row, _fetch(address, 2 * source[KIND] + aim[ADJACENT], aim))


@helper
def read_rows(
    source: Array, aim: Array, rows: Array, count: int, shift: Lanes, panel: Array
) -> Lanes:
    """Fill ``panel`` with ``rows[:count]`` less ``shift``; return their sum of squares."""
    base = source[ADDRESS]
    stride = source[ROW_STRIDE]
    scaling = source[SCALING]
    read_case = 2 * source[KIND] + aim[ADJACENT]
    squares = splat(0.0)
    ahead = aim[0] + 2 * LANES * source[ITEMSIZE]
    must_prefetch = not aim[PREFETCHED]
    for index in range(count):
        address = base + rows[index] * stride
        if read_case % 2:
            if must_prefetch:
                prefetch(address + ahead + 64)
                prefetch(address + ahead + 128)
        else:  # the voxels take turns, two for each row
            prefetch(address + aim[2 * index % LANES] + 48 * stride)
            prefetch(address + aim[2 * index % LANES + 1] + 48 * stride)
        # Spelling out the usual case lets the compiler give it a loop of its own.
        stored = _fetch(address, 1, aim) if read_case == 1 else _fetch(address, read_case, aim)
        value = _scaled(scaling, rows[index], stored) - shift
        store(panel, index, value)
        squares = fma(value, value, squares)
    return squares


@helper
def write_row(out: Array, row: int, start: int, stop: int, value: Lanes) -> None:
    """Write the lanes to ``out[row, start:]``, up to voxel ``stop``."""
    if start + LANES <= stop:
        store_at(out, row * out.shape[1] + start, value)
    else:
        for index in range(stop - start):
            out[row, start + index] = lane(value, index)

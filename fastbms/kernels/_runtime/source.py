"""Read any real array into panels through one compiled signature.

A *source* is an int64 array that describes memory which the caller keeps alive. Its
type and layout are run-time values, so no new dtype or stride ever compiles anew.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import TypingError, from_dtype, types

from .._vector.aliases import Array, Definition, Lanes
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
from .._vector.memory import address_of, items_from, new_indices, prefetch
from .._vector.panels import data_pointer, pointer_type, store, store_at
from .compile import allocating, helper, inlined

# Fields of a source. Strides are in bytes; LAYER steps along a second leading axis.
ADDRESS, KIND, ITEMSIZE, ROW_STRIDE, VOXEL_STRIDE, LAYER_STRIDE = range(6)
SOURCE_FIELDS = 6
KINDS = tuple(map(np.dtype, ("f8", "f4", "i8", "i4", "i2", "i1", "u4", "u2", "u1")))

# An *aim* holds the byte offset of each lane's voxel, then whether they are adjacent, then
# whether the caller itself fetches the voxels that follow.
ADJACENT, FETCHED = LANES, LANES + 1
AIM_FIELDS = LANES + 2


def _emit_fetch(
    context: Any, builder: Any, dtype: np.dtype[Any], address: Any, offsets: Any, *, adjacent: bool
) -> Any:
    element = from_dtype(dtype)
    vector = context.get_value_type(VectorType(element))

    def read(index: int, kind: types.Type) -> Any:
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
def _fetch(_: Any, address: Any, route: Any, aim: Any) -> Any:
    """One row's lanes as float64; ``route`` is twice the kind, plus 1 if adjacent."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        offsets = data_pointer(context, builder, aim, values[2])
        cases = [builder.append_basic_block() for _ in range(2 * len(KINDS))]
        end = builder.append_basic_block()
        switch = builder.switch(values[1], cases[0])
        with builder.goto_block(end):
            result = builder.phi(DOUBLES)
        for number, case in enumerate(cases):
            switch.add_case(number, case)
            builder.position_at_end(case)
            dtype, adjacent = KINDS[number // 2], number % 2 == 1
            fetched = _emit_fetch(context, builder, dtype, values[0], offsets, adjacent=adjacent)
            result.add_incoming(fetched, case)
            builder.branch(end)
        builder.position_at_end(end)
        return result

    return lanes_type(types.int64, types.int64, aim), emit


@primitive
def _kind_of(_: object, array: types.Array) -> Definition:
    dtype = np.dtype("u1" if array.dtype == types.boolean else str(array.dtype))
    if dtype not in KINDS:
        raise TypingError(f"kernels read float64, float32 and most integers in place; got {dtype}")
    return types.int64(array), lambda context, builder, signature, values: WORD(KINDS.index(dtype))


@allocating
def source_in_place(array: Array, layer_stride: int) -> Array:
    """Describe an array of any strides, whose last axes are rows and voxels."""
    source = new_indices(SOURCE_FIELDS)
    source[ADDRESS] = address_of(array)
    source[KIND], source[ITEMSIZE] = _kind_of(array), array.itemsize
    source[ROW_STRIDE], source[VOXEL_STRIDE] = array.strides[-2], array.strides[-1]
    source[LAYER_STRIDE] = layer_stride
    return source


@allocating
def source_of(numbers: Array, row_step: int, layer_step: int) -> Array:
    """Describe flat float64 data whose voxels are adjacent; steps count elements."""
    source = new_indices(SOURCE_FIELDS)
    source[ADDRESS] = address_of(numbers)
    source[KIND] = 0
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
    aim[FETCHED] = False


@helper
def aim_at_tile(source: Array, first: int, stop: int, panels: int, aims: Array) -> int:
    """Aim at up to ``panels`` panels from voxel ``first``; return how many there are."""
    count = panels if first + panels * LANES <= stop else (stop - first + LANES - 1) // LANES
    for index in range(count):
        aim_at(source, first + index * LANES, stop, items_from(aims, index * AIM_FIELDS))
    return count


@helper
def aim_at_listed(source: Array, voxels: Array, start: int, stop: int, aim: Array) -> None:
    """As ``aim_at``, for the voxels ``voxels[start:stop]``."""
    adjacent = True
    for index in range(LANES):
        voxel = voxels[start + index if start + index < stop else stop - 1]
        aim[index] = voxel * source[VOXEL_STRIDE]
        adjacent &= aim[index] == aim[0] + index * source[ITEMSIZE]
    aim[ADJACENT], aim[FETCHED] = adjacent, False


@inlined
def request(address: int) -> None:
    """Ask for the cache lines that follow the panel at this address."""
    prefetch(address + 8 * LANES + 64)
    prefetch(address + 8 * LANES + 128)


@inlined
def row_address(source: Array, row: int) -> int:
    return int(source[ADDRESS] + row * source[ROW_STRIDE])


@inlined
def read_requested(source: Array, aim: Array, layer: int, row: int) -> Lanes:
    """``read_row`` for a hot loop that prefetches by itself, or reads in order."""
    address = row_address(source, row) + layer * source[LAYER_STRIDE]
    return _fetch(address, 2 * source[KIND] + aim[ADJACENT], aim)


@helper
def read_row(source: Array, aim: Array, layer: int, row: int) -> Lanes:
    address = source[ADDRESS] + layer * source[LAYER_STRIDE] + row * source[ROW_STRIDE]
    if aim[ADJACENT]:
        ahead = address + aim[0] + 2 * LANES * source[ITEMSIZE]
        prefetch(ahead)
        prefetch(ahead + 64)
    return _fetch(address, 2 * source[KIND] + aim[ADJACENT], aim)


@helper
def read_rows(
    source: Array, aim: Array, rows: Array, count: int, shift: Lanes, panel: Array
) -> Lanes:
    """Fill ``panel`` with ``rows[:count]`` less ``shift``; return their sum of squares."""
    base, stride = source[ADDRESS], source[ROW_STRIDE]
    route = 2 * source[KIND] + aim[ADJACENT]
    energy = splat(0.0)
    ahead, fetch = aim[0] + 2 * LANES * source[ITEMSIZE], not aim[FETCHED]
    for index in range(count):
        address = base + rows[index] * stride
        if route % 2:
            if fetch:
                prefetch(address + ahead + 64)
                prefetch(address + ahead + 128)
        else:  # the voxels take turns, two for each row
            prefetch(address + aim[2 * index % LANES] + 48 * stride)
            prefetch(address + aim[2 * index % LANES + 1] + 48 * stride)
        # Spelling out the usual route lets the compiler give it a loop of its own.
        value = (_fetch(address, 1, aim) if route == 1 else _fetch(address, route, aim)) - shift
        store(panel, index, value)
        energy = fma(value, value, energy)
    return energy


@helper
def write_row(out: Array, row: int, start: int, stop: int, value: Lanes) -> None:
    """Write the lanes to ``out[row, start:]``, up to voxel ``stop``."""
    if start + LANES <= stop:
        store_at(out, row * out.shape[1] + start, value)
    else:
        for index in range(stop - start):
            out[row, start + index] = lane(value, index)

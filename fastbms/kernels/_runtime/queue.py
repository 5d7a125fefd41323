"""Queues, which hand out blocks of voxels to whichever thread is free.

Each thread runs the same job on the same queue, so voxels that differ in cost balance by
themselves.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model

from .._vector import Array, Context, Definition, Signature
from .._vector.lanes import WORD, primitive
from .._vector.panels import data_pointer, new_indices
from .compile import allocating

# A queue holds the next voxel, the voxel to stop before, and how many are taken at once; then
# the threads that should share the work, and the address of the loop that starts them.
NEXT, STOP, BLOCK, WORKERS, LOOP = range(5)
_QUEUE_FIELDS = 5


def field_of(builder: ir.IRBuilder, queue: ir.Value, field: int) -> ir.Value:
    """Emit a pointer to one field of a queue, given the pointer to its data."""
    return builder.gep(queue, [WORD(field)], source_etype=WORD)


class _Claims(types.SimpleIteratorType):
    """The Numba type of the iterator that ``claimed`` returns."""

    def __init__(self) -> None:
        super().__init__("fastbms_claims", types.int64)


@register_model(_Claims)
class _ClaimsModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Claims) -> None:
        pointer = types.CPointer(types.int64)
        fields = [("queue", pointer), ("step", types.int64), ("position", pointer)]
        super().__init__(manager, kind, fields)


@primitive
def claimed(_: object, queue: types.Type, step: types.Type) -> Definition:
    """Iterate, ``step`` voxels at a time, over the blocks that this thread gets.

    Blocks begin at multiples of their size, which ``step`` must divide. The queue
    must be an argument of the caller, which keeps it alive.
    """

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        claims = context.make_helper(builder, signature.return_type)
        claims.queue = data_pointer(context, builder, queue, values[0])
        claims.step = values[1]
        with builder.goto_entry_block():
            position = builder.alloca(WORD)
        builder.store(WORD(0), position)
        claims.position = position
        return claims._getvalue()

    return _Claims()(queue, types.int64), emit


@lower_builtin("iternext", _Claims)
def _next_claim(
    context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
) -> ir.Value:
    """Emit one step of ``claimed``. At the end of a block, it takes the next one atomically."""
    claims = context.make_helper(builder, signature.args[0], values[0])
    counter, stop, block = (field_of(builder, claims.queue, at) for at in (NEXT, STOP, BLOCK))
    block_size = builder.load(block, typ=WORD)
    into_block = builder.srem(builder.load(claims.position, typ=WORD), block_size)
    with builder.if_then(builder.icmp_signed("==", into_block, WORD(0))):
        taken = builder.atomic_rmw("add", counter, block_size, "monotonic")
        builder.store(taken, claims.position)
    result = context.make_helper(builder, signature.return_type)
    result.first = position = builder.load(claims.position, typ=WORD)
    result.second = builder.icmp_signed("<", position, builder.load(stop, typ=WORD))
    builder.store(builder.add(position, claims.step), claims.position)
    return result._getvalue()


@allocating
def queue_of(count: int, block: int) -> Array:
    """Make a queue of ``count`` items, for a job that runs on the calling thread alone."""
    queue = new_indices(_QUEUE_FIELDS)
    queue[NEXT] = 0
    queue[STOP] = count
    queue[BLOCK] = block
    queue[WORKERS] = 1
    queue[LOOP] = 0
    return queue

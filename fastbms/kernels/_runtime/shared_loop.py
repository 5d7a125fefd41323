"""The quick route's one parallel loop, which runs any job through a pointer.

A ``prange`` loop around each job would optimise all of that job again, which takes
longer than compiling the job did. This relies on how Numba calls its functions.
"""

from types import SimpleNamespace

from llvmlite import ir
from numba import prange, types
from numba.core import cgutils

from .._vector import Context, Definition, Signature
from .._vector.lanes import WORD, primitive
from .._vector.panels import data_pointer, pointer_type
from .compile import parallel
from .queue import LOOP, WORKERS, field_of

# An entry function takes the address of a job's arguments, and returns 0 if the job succeeded.
_ENTRY = ir.FunctionType(WORD, [WORD])
_LOOP = ir.FunctionType(WORD, [WORD, WORD, WORD])
# Before its arguments, a Numba function takes the places for its result and its exception.
_RESULT_SLOTS = 2


def _call_address(
    context: Context, builder: ir.IRBuilder, kind: ir.FunctionType, values: list[ir.Value]
) -> ir.Value:
    """Call the address ``values[0]``. An opaque pointer has no function type, so it gets one."""
    pointer = builder.inttoptr(values[0], pointer_type(context, types.uint8))
    callee = SimpleNamespace(function_type=kind, get_reference=pointer.get_reference)
    return builder.call(callee, values[1:])


@primitive
def _call_entry(_: object, entry: types.Type, arguments: types.Type) -> Definition:
    def emit(
        context: Context, builder: ir.IRBuilder, _: Signature, values: list[ir.Value]
    ) -> ir.Value:
        return _call_address(context, builder, _ENTRY, values)

    return types.int64(types.int64, types.int64), emit


@parallel
def _on_each_thread(entry: int, arguments: int, workers: int) -> int:
    failures = 0
    for _ in prange(workers):
        failures += _call_entry(entry, arguments)
    return failures


def loop_address() -> int:
    """Compile or load the loop, and return its address for a queue's ``LOOP``."""
    signature = types.int64, types.int64, types.int64
    _on_each_thread.compile(signature)  # type: ignore[attr-defined]
    compiled = _on_each_thread.overloads[signature]  # type: ignore[attr-defined]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name))


def _emit_entry(context: Context, job: ir.Function, packed: ir.Type) -> ir.Function:
    """Emit a function that calls ``job`` with the arguments that it finds at an address."""
    entry = ir.Function(job.module, _ENTRY, job.module.get_unique_name("entry"))
    entry.linkage = "internal"
    builder = ir.IRBuilder(entry.append_basic_block())
    room = builder.inttoptr(entry.args[0], pointer_type(context, types.uint8))
    arguments = builder.load(room, typ=packed)
    # A job returns nothing, so its result, like its exception, takes the room of an address.
    values = [builder.bitcast(builder.alloca(WORD), slot.type) for slot in job.args[:_RESULT_SLOTS]]
    values += [builder.extract_value(arguments, at) for at in range(len(packed.elements))]
    status = builder.call(job, values, attrs=("noinline",))
    # Numba's codes for a result and for None are 0 and -2; an exception's are the others.
    failed = builder.and_(*(builder.icmp_signed("!=", status, status.type(ok)) for ok in (0, -2)))
    builder.ret(builder.zext(failed, WORD))
    return entry


@primitive
def ran_on_threads(_: object, queue: types.Array) -> Definition:
    """Run the calling job on each thread if the queue asks for that, and return whether it did.

    This is the first statement of every job. The threads get the caller's own arguments, and find
    that the queue no longer asks.
    """

    def emit(
        context: Context, builder: ir.IRBuilder, _: Signature, values: list[ir.Value]
    ) -> ir.Value:
        fields = data_pointer(context, builder, queue, values[0])
        place, workers = (field_of(builder, fields, field) for field in (LOOP, WORKERS))
        loop = builder.load(place, typ=WORD)
        wanted = builder.icmp_signed("!=", loop, WORD(0))
        with builder.if_then(wanted):
            builder.store(WORD(0), place)
            arguments = builder.function.args[_RESULT_SLOTS:]
            packed = cgutils.make_anonymous_struct(builder, arguments)
            room = cgutils.alloca_once_value(builder, packed)
            entry = _emit_entry(context, builder.function, room.allocated_type)
            addresses = [builder.ptrtoint(pointer, WORD) for pointer in (entry, room)]
            given = [loop, *addresses, builder.load(workers, typ=WORD)]
            failures = _call_address(context, builder, _LOOP, given)
            # Kernels raise nothing themselves; only their allocations can fail.
            with builder.if_then(builder.icmp_signed("!=", failures, WORD(0)), likely=False):
                context.call_conv.return_user_exc(
                    builder, MemoryError, ("a kernel ran out of memory",)
                )
        return wanted

    return types.boolean(queue), emit

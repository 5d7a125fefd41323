"""The one parallel loop, which runs any job through a pointer.

A ``prange`` loop around each job would optimise all of that job again, which takes
longer than compiling the job did.
"""

from functools import cache

from llvmlite import ir
from numba import prange, types

from .._vector.lanes import Context, Definition, Signature, data_pointer, primitive
from .compile import parallel
from .queue import LOOP, WORKERS

_WORD = ir.IntType(64)
# An *entry* takes the address of a job's arguments, and returns 0 if the job succeeded.
_ENTRY = ir.FunctionType(_WORD, [_WORD])
_LOOP = ir.FunctionType(_WORD, [_WORD, _WORD, _WORD])
# Before its arguments, a Numba function takes the places for its result and its exception.
_RESULT_SLOTS = 2


@primitive
def _call_entry(_: object, entry: types.Type, arguments: types.Type) -> Definition:
    def emit(
        context: Context, builder: ir.IRBuilder, _: Signature, values: list[ir.Value]
    ) -> ir.Value:
        return builder.call(builder.inttoptr(values[0], _ENTRY.as_pointer()), values[1:])

    return types.int64(types.int64, types.int64), emit


@parallel
def _on_each_thread(entry: int, arguments: int, workers: int) -> int:
    failures = 0
    for _ in prange(workers):
        failures += _call_entry(entry, arguments)
    return failures


@cache
def loop_address() -> int:
    """Compile or load the loop, for a queue's ``LOOP``."""
    signature = types.int64, types.int64, types.int64
    _on_each_thread.compile(signature)  # type: ignore[attr-defined]
    compiled = _on_each_thread.overloads[signature]  # type: ignore[attr-defined]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name))


def _emit_entry(job: ir.Function, packed: ir.Type) -> ir.Function:
    """A function that calls ``job`` with the arguments that it finds at an address."""
    entry = ir.Function(job.module, _ENTRY, job.module.get_unique_name("entry"))
    entry.linkage = "internal"
    builder = ir.IRBuilder(entry.append_basic_block())
    arguments = builder.load(builder.inttoptr(entry.args[0], packed.as_pointer()))
    values = [builder.alloca(slot.type.pointee) for slot in job.args[:_RESULT_SLOTS]]
    values += [builder.extract_value(arguments, at) for at in range(len(packed.elements))]
    status = builder.call(job, values, attrs=("noinline",))
    # Numba's codes for a result and for None are 0 and -2; an exception's are the others.
    failed = builder.and_(*(builder.icmp_signed("!=", status, status.type(ok)) for ok in (0, -2)))
    builder.ret(builder.zext(failed, _WORD))
    return entry


@primitive
def ran_on_threads(_: object, queue: types.Array) -> Definition:
    """The first statement of a job: if the queue asks for threads, each of them runs the job.

    They get the caller's own arguments, and find that the queue no longer asks.
    """

    def emit(
        context: Context, builder: ir.IRBuilder, _: Signature, values: list[ir.Value]
    ) -> ir.Value:
        fields = data_pointer(context, builder, queue, values[0])
        place, workers = (builder.gep(fields, [_WORD(field)]) for field in (LOOP, WORKERS))
        loop = builder.load(place)
        wanted = builder.icmp_signed("!=", loop, _WORD(0))
        with builder.if_then(wanted):
            builder.store(_WORD(0), place)
            arguments = builder.function.args[_RESULT_SLOTS:]
            packed = ir.LiteralStructType([own.type for own in arguments])
            with builder.goto_entry_block():
                room = builder.alloca(packed)
            for at, own in enumerate(arguments):
                builder.store(own, builder.gep(room, [ir.IntType(32)(i) for i in (0, at)]))
            entry = _emit_entry(builder.function, packed)
            given = (
                builder.ptrtoint(entry, _WORD),
                builder.ptrtoint(room, _WORD),
                builder.load(workers),
            )
            failures = builder.call(builder.inttoptr(loop, _LOOP.as_pointer()), given)
            # Kernels raise nothing themselves; only their allocations can fail.
            with builder.if_then(builder.icmp_signed("!=", failures, _WORD(0)), likely=False):
                context.call_conv.return_user_exc(
                    builder, MemoryError, ("a kernel ran out of memory",)
                )
        return wanted

    return types.boolean(queue), emit

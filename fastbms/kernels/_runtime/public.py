"""What a public kernel does for the users' own Numba code.

- It checks its arguments' types before it compiles, and pickles by name.
- On the quick route, a large one is compiled once for all layouts of its arrays, and callers reach
  it by a symbol. Numba would otherwise copy it into each caller, and optimise it there again.
- It leaves a `_Receipt` in each caller's cache, which loads the kernel along with that caller, and
  tells when fastbms has changed since.
"""

import copy
import hashlib
import inspect
import pickle
import pkgutil
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
from llvmlite import binding, ir
from numba import TypingError, types
from numba.core import cgutils, event
from numba.core.registry import CPUDispatcher
from numba.extending import lower_builtin

from .._vector import Context, Signature
from .arguments import Expected, Number, Numbers, foreign_dtype
from .compile import IS_QUICK, SOURCE_DIGEST, Function, public_kernel, public_with_callback

if TYPE_CHECKING:
    from numba.core.compiler import CompileResult

_Types = tuple[types.Type, ...]
_OUTDATED = (
    "a function with cache=True was compiled with another version of fastbms; delete the .nbi "
    "files in the __pycache__ beside it, or in NUMBA_CACHE_DIR if that is set"
)


class _ArgumentError(TypingError):
    """An error of one line, to which Numba cannot add its guesses at the cause."""

    def patch_message(self, _: str) -> None:
        pass


def _forget_wrapper_of_ufunc() -> bool:
    """Prepare the function whose cache is being read for compiling again; return whether it is.

    ``guvectorize`` caches a wrapper apart, which would crash beside a newly compiled function.
    """
    with suppress(Exception):  # a private name has changed
        frame = sys._getframe()
        while frame.f_code.co_name != "_load_overload":
            frame = frame.f_back  # type: ignore[assignment]
        cache = frame.f_locals["self"]
        Path(cache.cache_path, f"guf-{cache._impl.filename_base}.nbi").unlink(missing_ok=True)
        return True
    return False


class _Receipt:
    """Rides in a kernel's environment, which Numba pickles into the cache of each of its callers.

    Unlike a library's ``_reload_init``, that also reaches a cached caller's own callers.
    """

    def __init__(self, kernel_and_types: bytes = b"") -> None:
        # Pickled apart, since another version may not be able to read them.
        self._kernel_and_types = kernel_and_types

    def __getstate__(self) -> tuple[str, bytes]:
        return SOURCE_DIGEST, self._kernel_and_types

    def __setstate__(self, state: tuple[str, bytes]) -> None:
        digest, self._kernel_and_types = state
        if digest != SOURCE_DIGEST:
            # Numba takes an OSError for a missing file, and compiles the caller again.
            raise (OSError if _forget_wrapper_of_ufunc() else RuntimeError)(_OUTDATED)
        if self._kernel_and_types:
            kernel, kinds = pickle.loads(self._kernel_and_types)
            kernel.publish(kinds)


class _OldCaches(event.Listener):
    """Explains the error from a caller that 0.3.0 or earlier compiled, and that has no receipt.

    Its cache names the private modules of that release.
    """

    def on_start(self, _: event.Event) -> None:
        pass

    def on_end(self, _: event.Event) -> None:
        error = sys.exception()
        if isinstance(error, ModuleNotFoundError) and "fastbms.kernels." in str(error.name):
            error.msg = _OUTDATED
            error.args = (_OUTDATED,)


event.register("numba:compiler_lock", _OldCaches())


class _PublicKernel(CPUDispatcher):
    """A kernel that Numba copies into its callers. ``expected`` has an entry for each argument."""

    expected: Mapping[str, Expected]

    def __reduce__(self) -> tuple[Callable[[str], object], tuple[str]]:
        return pkgutil.resolve_name, (f"fastbms.kernels:{self.__name__}",)

    def _refuse(self, name: str, fault: str) -> _ArgumentError:
        return _ArgumentError(f"{self.__name__}: {name} {fault}", highlighting=False)

    def compile(self, signature: Signature) -> object:
        if isinstance(signature, str):
            return super().compile(signature)
        kinds = tuple(signature.args if hasattr(signature, "args") else signature)
        if len(kinds) != len(self.expected):
            names = ", ".join(self.expected)
            raise self._refuse(
                "the signature", f"needs a type for each of {names}; got {len(kinds)}"
            )
        for (name, expected), kind in zip(self.expected.items(), kinds, strict=True):
            if fault := expected.fault(kind):
                raise self._refuse(name, fault)
        if kinds not in self.overloads:
            self._add(signature, kinds)
        return self.overloads[kinds].entry_point

    def _add(self, signature: Signature, kinds: _Types) -> None:
        super().compile(signature)
        with suppress(AttributeError):  # a private name is gone
            self.overloads[kinds].environment.consts.append(_Receipt())

    def publish(self, kinds: _Types) -> str:
        """Make the kernel for these types known by a symbol, which is the same in every process.

        The plain route needs this too, to load a caller that was cached on the quick one.
        """
        self.compile(kinds)
        compiled = self.overloads[kinds]
        symbol = f"fastbms_{self.__name__}_{hashlib.sha256(repr(kinds).encode()).hexdigest()[:16]}"
        if not binding.address_of_symbol(symbol):
            address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
            binding.add_symbol(symbol, address)
            compiled.environment.consts.append(_Receipt(pickle.dumps((self, kinds))))
        return symbol


class _ArrayKernel(_PublicKernel):
    """A public kernel that also checks what the types of its arrays do not show."""

    def _is_vector(self, name: str) -> bool:
        return getattr(self.expected.get(name), "is_vector", False)

    def _by_name(
        self, arguments: tuple[object, ...], named: Mapping[str, object]
    ) -> Mapping[str, object]:
        try:
            return inspect.signature(self.py_func).bind(*arguments, **named).arguments
        except TypeError as error:
            raise TypeError(f"{self.__name__}({', '.join(self.expected)}): {error}") from None

    def __call__(self, *arguments: object, **named: object) -> Any:
        try:
            for name, value in (*zip(self.expected, arguments, strict=False), *named.items()):
                if not isinstance(value, np.ndarray):
                    continue
                if type(value) is not np.ndarray and np.ma.is_masked(value):
                    raise self._refuse(name, "has masked entries; fill them with NaN")
                if value.ndim > 1 and self._is_vector(name) and value.size > max(value.shape):
                    raise self._refuse(name, f"must have one axis; got the shape {value.shape}")
            return super().__call__(*arguments, **named)
        except (TypeError, TypingError):
            # Numba's own errors name neither a missing argument nor an array that it cannot type.
            for name, value in self._by_name(arguments, named).items():
                if isinstance(value, np.ndarray) and (fault := foreign_dtype(value.dtype)):
                    raise self._refuse(name, fault) from None
            raise

    def get_call_template(self, arguments: _Types, named: Mapping[str, types.Type]) -> object:
        try:
            kinds = self._by_name(arguments, dict(named))
        except TypeError as error:
            raise _ArgumentError(str(error), highlighting=False) from None
        # A column is valid, and an error at run time would be lost in a prange loop.
        for name, kind in kinds.items():
            if self._is_vector(name) and (axes := getattr(kind, "ndim", 1)) > 1:
                fault = f"should have one axis; got {axes}, which is valid for one column only"
                warnings.warn(f"{self.__name__}: {name} {fault}", stacklevel=1)
        return super().get_call_template(arguments, named)


@contextmanager
def _float_flags_kept(builder: ir.IRBuilder) -> Iterator[None]:
    """Clear those of the processor's floating-point flags that the code within has raised.

    NumPy reads them after a user's ufunc, and would report a harmless underflow or a NaN voxel.
    """
    names = "fetestexcept", "feclearexcept"
    if not all(map(binding.address_of_symbol, names)):
        yield
        return
    flags = ir.IntType(32)
    kind = ir.FunctionType(flags, [flags])
    test, clear = (cgutils.get_or_insert_function(builder.module, kind, name) for name in names)
    before = builder.call(test, [flags(-1)])
    yield
    raised = builder.and_(builder.call(test, [flags(-1)]), builder.not_(before))
    with builder.if_then(builder.icmp_unsigned("!=", raised, flags(0))):
        builder.call(clear, [raised])


class _LargeKernel(_ArrayKernel):
    """A public kernel that callers reach by its symbol."""

    def _general(self, kinds: _Types) -> _Types:
        """Return the widest types that are passed just as these are."""
        general = []
        for expected, kind in zip(self.expected.values(), kinds, strict=True):
            if isinstance(kind, types.Array) and kind.ndim:
                is_result = isinstance(expected, Numbers) and expected.results
                kind = kind.copy(layout="A", readonly=not is_result)
            general.append(types.unliteral(kind))
        return tuple(general)

    def _add(self, signature: Signature, kinds: _Types) -> None:
        general = self._general(kinds)
        CPUDispatcher.compile(self, general)
        compiled: CompileResult = self.overloads[general]
        returned = compiled.signature.return_type
        if getattr(signature, "return_type", returned) != returned:
            raise self._refuse("the result", f"is {returned}, not {signature.return_type}")
        if kinds != general:
            self.add_overload(compiled._replace(signature=compiled.signature.replace(args=kinds)))

    def get_overload(self, signature: Signature) -> "_LargeKernel":
        """Return the key under which a caller finds `emit_call`."""
        return self

    def emit_call(
        self, context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        general = self._general(signature.args)
        compiled = self.overloads[general]
        declared = copy.copy(compiled.fndesc)
        declared.mangled_name = self.publish(general)
        context.declare_env_global(builder.module, compiled.fndesc.env_name)  # for the receipt
        with _float_flags_kept(builder):
            return context.call_internal(builder, declared, compiled.signature, values)


def public(
    size: Literal["large", "small", "callback"] = "large", **expected: Expected
) -> Callable[[Function], Function]:
    """Make the decorator of a public kernel. Arguments that are not named here are numbers.

    A small kernel gains from being inlined, and one that takes a callback must be.
    """

    def decorate(function: Function) -> Function:
        kernel: Any = (public_with_callback if size == "callback" else public_kernel)(function)
        if not isinstance(kernel, CPUDispatcher):  # NUMBA_DISABLE_JIT is set
            return function
        kernel.__class__ = _ArrayKernel if expected else _PublicKernel
        kernel.expected = {
            name: expected.get(name, Number(or_none=isinstance(parameter.default, bool | None)))
            for name, parameter in inspect.signature(function).parameters.items()
        }
        if size == "large" and IS_QUICK:
            large = cast(_LargeKernel, kernel)
            large.__class__ = _LargeKernel
            lower_builtin(large, types.VarArg(types.Any))(large.emit_call)
        return cast(Function, kernel)

    return decorate

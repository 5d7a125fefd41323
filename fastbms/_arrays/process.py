"""Keep public calls from depending on the settings of the caller's process, or changing them."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Class = TypeVar("_Class", bound=type)

_USUAL_ERRORS = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}
_CALLED_BY_PYTHON = "__getitem__", "__init__", "__post_init__", "__str__", "_repr_html_"


def _start_method() -> str | None:
    module = sys.modules.get("multiprocessing")
    # Another thread may be halfway through importing it.
    return module.get_start_method(allow_none=True) if hasattr(module, "Pool") and module else None


def _release_start_method() -> None:
    """Numba's threads and tqdm make a lock, which fixes the default method for good."""
    module = sys.modules["multiprocessing"]
    if _start_method() == module.get_all_start_methods()[0]:  # any other is the user's own choice
        module.set_start_method(None, force=True)


def isolated(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a public function, so that it works under any ``np.seterr``.

    It also leaves the caller free to choose the start method of ``multiprocessing``.
    """

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        is_free = _start_method() is None
        try:
            errors = np.geterr()
            if errors == _USUAL_ERRORS:
                return function(*arguments, **options)
            silenced = {kind: mode for kind, mode in errors.items() if mode == "ignore"}
            with np.errstate(**(_USUAL_ERRORS | silenced)):  # type: ignore[arg-type]
                return function(*arguments, **options)
        finally:
            if is_free and _start_method():
                _release_start_method()

    return call


def isolated_methods(cls: _Class) -> _Class:
    """Decorate a class: apply `isolated` to each method and lazy attribute that users reach."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name not in _CALLED_BY_PYTHON:
            continue
        if inspect.isfunction(member):
            setattr(cls, name, isolated(member))
        elif isinstance(member, functools.cached_property):
            lazy = functools.cached_property(isolated(member.func))
            lazy.__set_name__(cls, name)
            setattr(cls, name, lazy)
        elif isinstance(member, property) and member.fget:
            setattr(cls, name, member.getter(isolated(member.fget)))
    return cls

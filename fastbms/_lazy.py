"""Import a package's public names on first use, to keep start-up short."""

import importlib
import os
import sys
import threading
from collections.abc import Callable, Mapping
from typing import Any

# Two threads that import different topics at once can deadlock on the modules they share.
_importing = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_importing.acquire,
        after_in_parent=_importing.release,
        after_in_child=_importing.release,
    )


def exports(
    package: str, homes: Mapping[str, str | None]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """``__getattr__`` and ``__dir__`` for names in submodules; None marks a submodule."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        with _importing:
            module = importlib.import_module(f"{package}.{homes[name] or name}")
        value = getattr(module, name) if homes[name] else module
        setattr(sys.modules[package], name, value)
        return value

    def names() -> list[str]:
        # help() loads all that is listed, so a name that needs an extra stays out.
        return sorted({*sys.modules[package].__all__, *vars(sys.modules[package])})

    return find, names

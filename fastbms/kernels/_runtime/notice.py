"""Tell a person who is waiting that kernels are compiling."""

import logging
import sys
from contextlib import suppress
from functools import cache

from numba.core import event


def _someone_is_watching() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or sys.stderr.isatty()


@cache
def _announce_compiling() -> None:
    """Once in a process, at a terminal or in a notebook, and unless notes are turned off."""
    if _someone_is_watching() and logging.getLogger("fastbms").isEnabledFor(logging.WARNING):
        message = "fastbms: compiling kernels; this happens once, and then they are cached"
        print(message, file=sys.stderr, flush=True)


class _Watcher(event.Listener):
    def on_start(self, compilation: event.Event) -> None:
        # Neither a closed stderr nor a user's function of any kind may fail a compilation.
        with suppress(Exception):
            if compilation.data["dispatcher"].py_func.__module__.startswith("fastbms."):
                _announce_compiling()

    def on_end(self, compilation: event.Event) -> None:
        pass


def watch_compiler() -> None:
    event.register("numba:compile", _Watcher())

"""Choose between the quick route, on Numba's private names, and the plain one, on its public API.

Both give the same numbers. The quick one compiles sooner.
"""

import os
from collections.abc import Callable
from contextlib import suppress

import llvmlite
import numba

# Numba, and the llvmlite that it requires. docs/contributing.md says how to test and add a pair.
_TESTED = {
    *(("0.62", "0.45"), ("0.63", "0.46"), ("0.64", "0.46"), ("0.65", "0.47")),
    *(("0.66", "0.48"), ("0.67", "0.49"), ("0.68", "0.50")),
}
_UNDOCUMENTED = "_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"


def _quick_pipelines() -> dict[str, Callable[..., object]]:
    versions = tuple(module.__version__.rpartition(".")[0] for module in (numba, llvmlite))
    if versions in _TESTED and os.environ.get("FASTBMS_PLAIN_NUMBA") != "1":
        with suppress(Exception):  # a private name is gone, or has changed
            from .pipeline import PIPELINES

            return dict(PIPELINES)
    return {}


PIPELINES = _quick_pipelines()
IS_QUICK = bool(PIPELINES)


def known_options(options: dict[str, object]) -> dict[str, object]:
    """Without the undocumented ones that this Numba lacks. They save time, and change no result."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        CPUTargetOptions = object
    lacking = [name for name in _UNDOCUMENTED if not hasattr(CPUTargetOptions, name)]
    return {name: value for name, value in options.items() if name not in lacking}

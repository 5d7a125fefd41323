"""What users see of a result: its repr, and the one warning about bad voxels."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .checks import Array

if TYPE_CHECKING:
    from .voxels import Voxels

_MOST_SHOWN = 12
DEGENERATE = "constant, fitted exactly, or too large or small to square"


class VoxelWarning(RuntimeWarning):
    """Some voxels with finite data have no valid result, or did not converge."""


def warn(message: str, category: type[Warning] = VoxelWarning) -> None:
    """Warn at the line of the nearest caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("fastbms."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_count(flags: Array | np.bool_, problem: str, unit: str = "voxels") -> None:
    if count := np.count_nonzero(flags):
        warn(f"{count} of {flags.size} {unit} {problem}")


def finite_among(flags: Array, inputs: Sequence["Voxels"], rows: Array | None = None) -> Array:
    """Those of the flagged voxels whose data, in ``rows``, are all finite."""
    # Readers use this module too, and should be at work before Numba is imported.
    from ..kernels._runtime.screen import keep_finite_job
    from .launch import launch

    flags = flags.flatten()
    for voxels in inputs:
        if flags.any():
            layers = math.prod(voxels.lead[:-1])
            used = np.arange(voxels.rows) if rows is None else rows
            launch(keep_finite_job, [voxels], layers, used, flags, cost=1e-9 * layers * len(used))
    return flags


def warn_nan(out: Array, inputs: Sequence["Voxels"], cause: str, rows: Array | None = None) -> None:
    """Count the voxels where finite data gave NaN in any row of ``out``."""
    if not np.isnan(out.max(initial=0.0)):
        return
    flags = np.isnan(out if out.ndim == 1 else out.max(axis=0))
    warn_count(finite_among(flags, inputs, rows), f"gave NaN: {cause}")


def describe(value: Any) -> str:
    if isinstance(value, list):
        shown = ", ".join(map(describe, value[:_MOST_SHOWN]))
        return f"[{shown}, ...]" if len(value) > _MOST_SHOWN else f"[{shown}]"
    if not isinstance(value, np.ndarray | np.generic):
        return repr(value)
    if value.size > _MOST_SHOWN:
        return f"<{value.dtype} array, shape {value.shape}>"
    text = np.array2string(np.asarray(value), precision=4, separator=", ")
    return " ".join(text.split())


class Result:
    """Gives a dataclass a repr that stays short however many voxels it holds."""

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        shown = [field.name for field in fields if not field.name.startswith("_")]
        lines = [f"    {name}={describe(getattr(self, name))},\n" for name in shown]
        return f"{type(self).__name__}(\n{''.join(lines)})"

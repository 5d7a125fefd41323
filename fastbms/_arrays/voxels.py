"""Present users' arrays to kernels as leading axes by one flat voxel axis.

A kernel gets a *source*: an array's address, type and strides, as a few integers. So it compiles
once for all types and layouts, and the data are not copied.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..kernels._runtime.source import KINDS
from .checks import Array, real_array
from .labels import Role, warn_if_misplaced

_KIND_CODES = {dtype: code for code, dtype in enumerate(KINDS)}
_KIND_CODES[np.dtype(bool)] = _KIND_CODES[np.dtype("u1")]
# Data that kernels cannot read in place are converted in pieces of this size.
_CONVERTED_BYTES = 1 << 22


def _flat_stride(shape: tuple[int, ...], strides: tuple[int, ...]) -> int | None:
    """Return the one stride that walks these axes in C order, or None if there is none."""
    axes = [axis for axis in zip(shape, strides, strict=True) if axis[0] != 1]
    for (_, outer), (size, inner) in pairwise(axes):
        if outer != size * inner:
            return None
    return axes[-1][1] if axes else 0


class OpenSource(NamedTuple):
    """The ``fields`` that a kernel takes, and the array that must stay alive while it reads."""

    fields: Array
    held: Array


class Voxels:
    """An array whose first axes are named by ``axes``, while all others index voxels.

    ``lead`` is the shape of the first axes, ``shape`` that of the voxels, and ``count`` their
    number. Kernels read the array ``in_place`` where they can. Rarer forms (masked, big-endian,
    voxel axes that do not flatten) are converted a few megabytes at a time.
    """

    def __init__(self, value: object, name: str, axes: tuple[str, ...] = ("observations",)) -> None:
        self.data = data = real_array(value, name)
        self.name = name
        self.lead = data.shape[: len(axes)]
        if data.ndim < len(axes) or 0 in self.lead:
            raise ValueError(
                f"{name} must have shape ({', '.join(axes)}, ...) with at least one "
                f"entry on {'each of these axes' if axes[1:] else 'that axis'}; "
                f"got shape {data.shape}"
            )
        self.shape = data.shape[len(axes) :]
        self.count = math.prod(self.shape)
        self._stride = _flat_stride(self.shape, data.strides[len(axes) :])
        self.in_place = (
            self._stride is not None
            and data.dtype in _KIND_CODES
            and not isinstance(data, np.ma.MaskedArray)
        )

    @property
    def rows(self) -> int:
        return int(self.lead[-1])

    @property
    def slab_limit(self) -> int:
        """The most voxels that ``source`` should be asked for at once."""
        if self.in_place:
            return self.count
        return _CONVERTED_BYTES // (8 * math.prod(self.lead))

    def take(self, voxels: Array | slice) -> Array:
        """Return a float64 copy of some voxels, with shape ``lead + (chosen,)``."""
        data = self.data if self.shape else self.data[..., None]
        if len(self.shape) <= 1:
            chosen = data[..., voxels]
        else:
            if isinstance(voxels, slice):
                voxels = np.arange(*voxels.indices(self.count))
            index: Any = (..., *np.unravel_index(voxels, self.shape))
            chosen = data[index]
        return np.ma.filled(chosen.astype(np.float64, order="C"), np.nan)

    def source(self, start: int, stop: int) -> OpenSource:
        """Return a source through which kernels can read the voxels from ``start`` to ``stop``."""
        if self.in_place:
            held = self.data
            voxel_stride = self._stride
            skipped_bytes = 0
        else:
            held = self.take(slice(start, stop))
            voxel_stride = held.itemsize
            # Kernels count voxels from 0, so the address is where voxel 0 would be.
            skipped_bytes = held.itemsize * start
        layer_stride, row_stride = (0, 0, *held.strides[: len(self.lead)])[-2:]
        address = held.__array_interface__["data"][0] - skipped_bytes
        kind = _KIND_CODES[held.dtype]
        fields = address, kind, held.itemsize, row_stride, voxel_stride, layer_stride, 0
        return OpenSource(np.array(fields, np.int64), held)

    def detach(self) -> None:
        """Read a copy from now on, so that later changes to the user's array go unseen."""
        self.data = self.data.copy()
        self._stride = self.data.itemsize if self.count > 1 else 0
        self.in_place = self.data.dtype in _KIND_CODES and not isinstance(
            self.data, np.ma.MaskedArray
        )

    def empty(self, rows: int) -> Array:
        """Allocate ``rows`` results for each voxel."""
        return np.empty((rows, self.count))

    def shaped(self, out: Array, *lead: int) -> Any:
        """Give results the input's voxel axes; a lone result becomes a scalar."""
        return out.reshape(lead + self.shape)[()]


def matrix_sources(matrices: Sequence[Array]) -> Array:
    """Return a source for each float64 matrix, whose columns count as voxels.

    That is far quicker than making each a `Voxels`. The caller must keep the matrices alive.
    """
    kind = _KIND_CODES[np.dtype(np.float64)]
    return np.array(
        [(each.ctypes.data, kind, 8, *each.strides, 0, 0) for each in matrices], np.int64
    )


def by_position(value: ArrayLike, name: str, *wanted: Role) -> Voxels:
    """Read observations by voxels, and warn if an xarray's names suggest another order."""
    warn_if_misplaced(value, name, "observations", *wanted)
    return Voxels(value, name)


def per_voxel(value: Array, name: str, lead: tuple[int, ...], like: Voxels) -> Voxels:
    """View a parameter as if it had a value for each voxel of ``like``.

    Its shape is ``lead`` if all voxels share it, and otherwise ``lead`` followed by the voxel axes.
    """
    rest = value.shape[len(lead) :]
    if value.shape[: len(lead)] != lead or not (rest == like.shape or set(rest) <= {1}):
        raise ValueError(
            f"{name} must have shape {lead}, or {lead + like.shape} to differ by "
            f"voxel of {like.name}; got {value.shape}"
        )
    rows = lead or (1,)
    if rest == like.shape:
        return Voxels(value.reshape(rows + rest), name, ("rows",) * len(rows))
    shared = np.broadcast_to(value.reshape(*rows, 1), (*rows, like.count))
    return Voxels(shared, name, ("rows",) * len(rows))

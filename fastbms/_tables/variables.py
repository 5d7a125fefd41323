"""The arrays in a MATLAB file, by names such as ``results.bic``."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._arrays.checks import Array

if TYPE_CHECKING:
    import h5py

_DEEPEST = 8


class Variable(NamedTuple):
    """``is_gathered`` if each column comes from one element of a struct array or cell array."""

    array: Array
    is_gathered: bool = False


def _gathered(elements: list[dict[str, Variable]], shape: tuple[int, ...]) -> dict[str, Variable]:
    """The elements' arrays side by side; an empty one if their sizes differ."""
    if len(elements) == 1:
        return elements[0]
    found = {}
    for name in dict.fromkeys(name for element in elements for name in element):
        parts = [element[name].array.squeeze() for element in elements if name in element]
        if len({(part.shape, part.dtype.kind == "U") for part in parts}) > 1:
            found[name] = Variable(np.zeros(0), is_gathered=True)
            continue
        gap = np.full(parts[0].shape, "" if parts[0].dtype.kind == "U" else np.nan)  # a failed fit
        parts = [element[name].array.squeeze() if name in element else gap for element in elements]
        if parts[0].ndim == 0:
            found[name] = Variable(np.reshape(parts, shape))
        else:
            found[name] = Variable(np.stack(parts, axis=-1), is_gathered=True)
    return found


def variables_in(name: str, value: object, depth: int = 0) -> dict[str, Variable]:
    """Those within a value as SciPy reads it."""
    if not isinstance(value, np.ndarray) or not value.size or depth > _DEEPEST:
        return {}
    if value.dtype.names:
        parts = (variables_in(f"{name}.{key}", value[key], depth + 1) for key in value.dtype.names)
        return {key: variable for part in parts for key, variable in part.items()}
    if value.dtype.hasobject:
        return _gathered([variables_in(name, cell, depth + 1) for cell in value.flat], value.shape)
    return {name: Variable(value)}


def _members(name: str, group: "h5py.Group") -> Iterator[tuple[str, "h5py.HLObject"]]:
    for key in group:
        # A link may lead to another file.
        if key[0] != "#" and type(group.get(key, getlink=True)).__name__ == "HardLink":
            yield f"{name}.{key}".lstrip("."), group[key]


def hdf5_variables(name: str, item: "h5py.HLObject", depth: int = 0) -> dict[str, Variable]:
    """Those within an item of a file of version 7.3, which stores columns first."""
    if {"MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse"} & {
        *item.attrs
    } or depth > _DEEPEST:
        return {}
    if not hasattr(item, "dtype"):
        parts = (hdf5_variables(*member, depth + 1) for member in _members(name, item))
        return {key: variable for part in parts for key, variable in part.items()}
    array = np.asarray(item[()]).T
    if array.dtype.hasobject:
        cells = [hdf5_variables(name, item.file[reference], depth + 1) for reference in array.flat]
        return _gathered(cells, array.shape)
    if item.attrs.get("MATLAB_class") == b"char":
        array = np.array(["".join(map(chr, row)) for row in np.atleast_2d(array)])
    return {name: Variable(array)}

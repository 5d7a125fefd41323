"""Read a design that may be an array, a DataFrame or a dict of columns, with its columns' names."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array
from .._arrays.labels import is_frame, is_labelled, is_xarray
from .._arrays.messages import listed, quoted
from .._linear.designs import Design, read_design
from .._options import message_of

# An array, a DataFrame, or each column's name with its values.
ModelLike: TypeAlias = ArrayLike | Mapping[Hashable, ArrayLike]


def _column_names(value: object, width: int) -> list[Hashable]:
    if is_frame(value):
        return list(value.columns)
    if is_xarray(value) and len(value.dims) == 2:
        dim = min(value.dims[::-1], key=value.sizes.__getitem__)
        return list(value.indexes[dim]) if dim in value.indexes else list(range(width))
    name = getattr(value, "name", None) if is_labelled(value) or is_xarray(value) else None
    return list(range(width)) if name is None else [name]


def _stack_columns(columns: Iterable[tuple[Hashable, object]], name: str, used: Array) -> Array:
    parts = [np.zeros((len(used), 0))]
    for key, values in columns:
        part = read_design(values, f"column {quoted(key)} of {name}", len(used), used)
        if part.matrix.shape[1] != 1:
            raise ValueError(f"{part.name} must be one column; got shape {part.matrix.shape}")
        parts.append(part.matrix)
    return np.hstack(parts)


def read_matrix(value: object, name: str, used: Array) -> Array:
    """Read an array, a DataFrame or a dict of columns. ``used`` flags the rows of the folds."""
    if isinstance(value, list | tuple) and not value:
        value = {}
    try:
        if isinstance(value, Mapping) or is_frame(value):
            return _stack_columns(cast("Mapping[Hashable, object]", value).items(), name, used)
        return read_design(value, name, len(used), used).matrix
    except ValueError as error:
        if "must be finite" not in str(error):
            raise
        remedy = ". Where a run lacks a column, give 0, as by .fillna(0)"
        raise ValueError(message_of(error) + remedy) from None


def named_design(value: object, name: str, used: Array) -> Design:
    matrix = read_matrix(value, name, used)
    columns = list(value) if isinstance(value, Mapping) else _column_names(value, matrix.shape[1])
    return with_distinct_names(Design(matrix, name, columns))


def with_distinct_names(design: Design) -> Design:
    if repeated := [column for column, count in Counter(design.columns).items() if count > 1]:
        raise ValueError(f"{design.name} has several columns named {listed(repeated)}; rename them")
    return design

"""Read ``X``: one design, or a list or mapping of them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array, finite_floats, floats
from .._arrays.labels import DataArrayLike, is_xarray, observations_first, role_of
from .._arrays.messages import quoted
from .._arrays.voxels import Voxels

# One design, a list of them, or their names with each one's design.
DesignsLike: TypeAlias = ArrayLike | Sequence[ArrayLike] | Mapping[Any, ArrayLike]


class Design(NamedTuple):
    """A design, with what an error should call it and its columns."""

    matrix: Array
    name: str
    columns: list[Any]


def _is_turned(value: DataArrayLike, n: int | None) -> bool:
    """Whether an xarray has a row for each regressor. With more columns than rows, it must."""
    if len(value.dims) != 2 or value.shape[0] >= value.shape[1] or n == value.shape[0]:
        return False
    return n == value.shape[1] or role_of(value.dims[1]) in ("observations", "times")


def design(value: Any, name: str, n: int | None, used: Array | None = None) -> Design:
    """With ``used``, only the rows that it flags must be finite."""
    if is_xarray(value) and _is_turned(value, n):
        value = value.transpose()
    matrix = floats(value, name)
    if used is not None and matrix.shape[:1] == used.shape and not used.all():
        matrix = np.where(used, matrix.T, 0.0).T
    matrix = finite_floats(matrix, name)
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or not len(matrix):
        raise ValueError(
            f"{name} must have shape (n, p), and several designs go in a list; "
            f"got shape {matrix.shape}"
        )
    if n is not None and len(matrix) != n:
        raise ValueError(
            f"{name} has {len(matrix)} rows (shape {matrix.shape}), but there are {n} observations"
        )
    return Design(matrix, name, list(getattr(value, "columns", range(matrix.shape[1]))))


def is_model_space(X: Any, n: int | None) -> bool:
    """Whether ``X`` lists designs, rather than the rows of one design."""
    if not isinstance(X, list | tuple | Mapping):
        return False
    if not X:
        raise ValueError(f"X is an empty {type(X).__name__}; expected at least one design")
    if isinstance(X, Mapping):
        return True
    for item in X:
        nested = isinstance(item, list | tuple) and len(item) and np.ndim(item[0])
        if nested or getattr(item, "ndim", 0) > 1:
            return True
    return n is not None and len(X) != n and all(np.shape(item) == (n,) for item in X)


def by_model(X: Any) -> Any:
    """An xarray with a dim of models as a dict of designs; anything else as it is."""
    dims = [dim for dim in X.dims if role_of(dim) == "models"] if is_xarray(X) else []
    if not dims:
        return X
    by_name = dict(zip(X[dims[0]].values.tolist(), X.transpose(dims[0], ...), strict=True))
    if len(by_name) < X.sizes[dims[0]]:
        raise ValueError(f"X repeats a name along {quoted(dims[0])}; each model needs its own")
    return by_name


def designs(X: Any, n: int | None) -> tuple[list[Design], tuple[int, ...]]:
    """The designs, and the shape of the model axis: empty for a lone design."""
    X = by_model(X)
    if not is_model_space(X, n):
        return [design(X, "X", n)], ()
    models: list[Design] = []
    for name, given in X.items() if isinstance(X, Mapping) else enumerate(X):
        models.append(
            design(given, f"model {quoted(name)}", len(models[0].matrix) if models else n)
        )
    return models, (len(X),)


def single_design(X: Any, n: int) -> Array:
    if is_model_space(X := by_model(X), n):
        raise ValueError(f"X must be one design (n, p) here; got a list of {len(X)}")
    return design(X, "X", n).matrix


def observations_of(Y: ArrayLike, X: DesignsLike | None) -> ArrayLike:
    """``Y`` with its observations first, which in an xarray may be any dim that fits ``X``."""
    if not is_xarray(Y):
        return Y
    first, lengths = by_model(X), set()
    if isinstance(first, Mapping):
        first = next(iter(first.values()), None)
    elif isinstance(first, list | tuple):
        count, first = len(first), next((item for item in first if item is not None), None)
        if first is None or np.ndim(first) < 2:
            lengths.add(count)  # it may list the rows of one design
    if is_xarray(first) and first.dims:
        rows = int(np.argmax(first.shape))
        return observations_first(Y, {*lengths, first.shape[rows]}, first.dims[rows])
    return observations_first(Y, {*lengths, *np.shape(first)[:1]})


def data_for(Y: ArrayLike, X: DesignsLike | None) -> Voxels:
    return Voxels(observations_of(Y, X), "Y")

"""Read ``X``: one design, or a list of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array, finite_floats

# One design, or a list of them.
DesignsLike: TypeAlias = ArrayLike | Sequence[ArrayLike]


class Design(NamedTuple):
    """A design, with what an error should call it and its columns."""

    matrix: Array
    name: str
    columns: list[Any]


def design(value: Any, name: str, n: int | None) -> Design:
    matrix = finite_floats(value, name)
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
    if not isinstance(X, list | tuple):
        return False
    if not X:
        raise ValueError("X is an empty list; expected at least one design")
    for item in X:
        nested = isinstance(item, list | tuple) and len(item) and np.ndim(item[0])
        if nested or getattr(item, "ndim", 0) > 1:
            return True
    return n is not None and len(X) != n and all(np.shape(item) == (n,) for item in X)


def designs(X: Any, n: int | None) -> tuple[list[Design], tuple[int, ...]]:
    """The designs, and the shape of the model axis: empty for a lone design."""
    if not is_model_space(X, n):
        return [design(X, "X", n)], ()
    first = design(X[0], "model 0", n)
    rest = [design(X[m], f"model {m}", len(first.matrix)) for m in range(1, len(X))]
    return [first, *rest], (len(X),)


def single_design(X: Any, n: int) -> Array:
    if is_model_space(X, n):
        raise ValueError(f"X must be one design (n, p) here; got a list of {len(X)}")
    return design(X, "X", n).matrix

"""Read ``X``, which is one design or a list or mapping of them, and the data that go with it.

Several designs form a *model space*. Its *union* has each distinct column once, so that one pass
over the data serves all models.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array, finite_floats, floats
from .._arrays.labels import DataArrayLike, is_xarray, observations_first, role_of
from .._arrays.launch import launch
from .._arrays.messages import quoted
from .._arrays.voxels import Voxels, matrix_sources
from ..kernels._vector.lanes import LANES
from ..kernels.data import column_gaps_job, column_keys_job

# One design, a list of them, or their names with each one's design.
DesignsLike: TypeAlias = ArrayLike | Sequence[ArrayLike] | Mapping[Any, ArrayLike]

_SAMPLED_ROWS = 12
# From so many designs on, kernels check, compare and factorise them. Fewer need not compile those.
MANY_DESIGNS = 128
# A plan's cost grows faster than its union, so a wider one is cut into batches of about this size.
BATCH_COLUMNS = 128
_FEWEST_IN_BATCH = 4


class Design(NamedTuple):
    """A design, with what an error should call it and its columns."""

    matrix: Array
    name: str
    columns: list[Any]


def _is_transposed(value: DataArrayLike, n: int | None) -> bool:
    """Whether an xarray has a row for each regressor, and so needs transposing."""
    if len(value.dims) != 2 or value.shape[0] >= value.shape[1] or n == value.shape[0]:
        return False
    return n == value.shape[1] or role_of(value.dims[1]) in ("observations", "times")


def read_design(
    value: Any, name: str, n: int | None, used: Array | None = None, *, finite: bool = True
) -> Design:
    """Check one design, which must have ``n`` rows if that is given. A vector is one column.

    With ``used``, only the rows that it flags must be finite, and the others become 0. Without
    ``finite``, that check is left to the caller.
    """
    if is_xarray(value) and _is_transposed(value, n):
        value = value.transpose()
    matrix = floats(value, name)
    if used is not None and matrix.shape[:1] == used.shape and not used.all():
        matrix = np.where(used, matrix.T, 0.0).T
    if finite:
        finite_floats(matrix, name)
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


def _is_model_space(X: Any, n: int | None) -> bool:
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


def lists_series(X: object) -> TypeGuard[Sequence[Array]]:
    """Whether ``X`` lists 1-D arrays, which may be designs or the rows of one."""
    return isinstance(X, list | tuple) and len(X) > 0 and getattr(X[0], "ndim", 0) == 1


def by_model(X: Any) -> Any:
    """Turn an xarray with a dim of models into a dict of designs. Anything else stays as it is."""
    dims = [dim for dim in X.dims if role_of(dim) == "models"] if is_xarray(X) else []
    if not dims:
        return X
    by_name = dict(zip(X[dims[0]].values.tolist(), X.transpose(dims[0], ...), strict=True))
    if len(by_name) < X.sizes[dims[0]]:
        raise ValueError(f"X repeats a name along {quoted(dims[0])}; each model needs its own")
    return by_name


def read_designs(
    X: Any, n: int | None, *, for_model_space: bool = False
) -> tuple[list[Design], tuple[int, ...]]:
    """Return the designs, and the shape of the results' model axis, which is () for a lone one.

    With ``for_model_space``, `model_space` must follow, and is left to check that many are finite.
    """
    X = by_model(X)
    if not _is_model_space(X, n):
        return [read_design(X, "X", n)], ()
    finite = not (for_model_space and len(X) >= MANY_DESIGNS)
    models: list[Design] = []
    for name, given in X.items() if isinstance(X, Mapping) else enumerate(X):
        rows = len(models[0].matrix) if models else n
        models.append(read_design(given, f"model {quoted(name)}", rows, finite=finite))
    return models, (len(X),)


def single_design(X: DesignsLike, n: int) -> Array:
    """Return the matrix of ``X``, for a function that takes no model space."""
    X = by_model(X)
    if _is_model_space(X, n):
        raise ValueError(f"X must be one design (n, p) here; got a list of {len(X)}")
    return read_design(X, "X", n).matrix


def observations_of(Y: ArrayLike, X: DesignsLike | None) -> ArrayLike:
    """Put the observations of ``Y`` first. In an xarray, they may be any dim that fits ``X``."""
    if not is_xarray(Y):
        return Y
    first = by_model(X)
    lengths = set()
    if isinstance(first, Mapping):
        first = next(iter(first.values()), None)
    elif isinstance(first, list | tuple):
        count = len(first)
        first = next((item for item in first if item is not None), None)
        if first is None or np.ndim(first) < 2:
            lengths.add(count)  # it may list the rows of one design
    if is_xarray(first) and first.dims:
        rows = int(np.argmax(first.shape))
        return observations_first(Y, {*lengths, first.shape[rows]}, first.dims[rows])
    return observations_first(Y, {*lengths, *np.shape(first)[:1]})


def read_data(Y: ArrayLike, X: DesignsLike | None) -> Voxels:
    return Voxels(observations_of(Y, X), "Y")


class ModelSpace(NamedTuple):
    """Several designs, with their distinct columns.

    Columns that many models share come first in ``union``, where their fits can share work.
    """

    models: list[Design]
    union: Array  # (n, distinct columns)
    members: list[Array]  # each model's columns, as positions in the union

    def membership(self) -> Array:
        """Return ``(models, columns)`` flags of which model has which column of the union."""
        flags = np.zeros((len(self.models), self.union.shape[1]), bool)
        owners = np.repeat(np.arange(len(self.models)), list(map(len, self.members)))
        flags[owners, np.concatenate(self.members)] = True
        return flags

    def part(self, start: int, stop: int) -> "ModelSpace":
        """Return the space of these models alone."""
        members = self.members[start:stop]
        used = np.unique(np.concatenate(members))
        places = [used.searchsorted(columns) for columns in members]
        return ModelSpace(self.models[start:stop], self.union[:, used], places)

    def names(self, model: int, columns: Array) -> list[object]:
        """Return what one model's design calls these columns of the union."""
        chosen = set(columns.tolist())
        pairs = zip(self.models[model].columns, self.members[model].tolist(), strict=True)
        return [name for name, at in pairs if at in chosen]


class _ColumnNumbering:
    """Numbers the columns that it is shown, giving equal ones the same number."""

    def __init__(self, n: int) -> None:
        self._sampled = slice(None, None, math.ceil(n / _SAMPLED_ROWS))
        self._by_sample: dict[bytes, int] = {}
        self._by_values: dict[bytes, int] = {}
        self._buffer = np.empty((16, n))

    @property
    def seen(self) -> Array:
        """The distinct columns so far, as rows."""
        return self._buffer[: len(self._by_values)]

    def _number(self, column: Array) -> int:
        number = self._by_values.setdefault(column.tobytes(), len(self._by_values))
        if number == len(self._buffer):
            self._buffer = np.vstack([self._buffer, np.empty_like(self._buffer)])
        self._buffer[number] = column
        return number

    def numbers(self, matrix: Array) -> Array:
        """Return each column's number.

        It is guessed from a few rows and then verified, which is far quicker than hashing all rows.
        """
        samples = np.ascontiguousarray(matrix[self._sampled].T)
        keys = samples.view(f"V{8 * samples.shape[1]}").ravel().tolist()
        numbers = np.array([self._by_sample.get(key, -1) for key in keys], np.int64)
        is_right = (self._buffer.take(numbers, axis=0) == matrix.T).all(axis=1) & (numbers >= 0)
        if not is_right.all():
            for j in np.flatnonzero(~is_right):
                numbers[j] = self._by_sample[keys[j]] = self._number(matrix[:, j])
        return numbers


def _numbered_in_turn(models: list[Design]) -> tuple[Array, list[Array]]:
    """Return the distinct columns as rows, in the order of their first use, and each design's."""
    columns = _ColumnNumbering(len(models[0].matrix))
    members = [columns.numbers(model.matrix) for model in models]
    return columns.seen, members


def _numbered_by_kernels(models: list[Design]) -> tuple[Array, list[Array]] | None:
    """Do as `_numbered_in_turn` on all cores, and refuse a design that is not finite.

    Columns are matched by a key, and then compared. None says that the keys were not enough.
    """
    matrices = [model.matrix for model in models]
    rows = len(matrices[0])
    bounds = np.cumsum([0, *(matrix.shape[1] for matrix in matrices)])
    owners = np.repeat(np.arange(len(models)), np.diff(bounds))
    sources = matrix_sources(matrices)
    cost = 1e-9 * rows * (LANES + len(owners) / len(models))

    def of_each_column(job: Callable[..., None], *arguments: object) -> Array:
        out = np.empty((1, len(owners)))
        launch(job, [], sources, bounds, *arguments, out, cost=cost, step=1, count=len(models))
        return out[0]

    keys = of_each_column(column_keys_job, np.random.default_rng(0).uniform(1, 2, rows))
    for owner in np.unique(owners[~np.isfinite(keys)]):  # a key may also have overflowed
        finite_floats(matrices[owner], models[owner].name)
    _, firsts, of_column = np.unique(keys, return_index=True, return_inverse=True)
    numbers = np.argsort(np.argsort(firsts))[of_column]
    distinct = np.empty((len(firsts), rows))
    for row, column in zip(distinct, np.sort(firsts).tolist(), strict=True):
        row[:] = matrices[owners[column]][:, column - bounds[owners[column]]]
    (known,) = matrix_sources([distinct.T])
    if of_each_column(column_gaps_job, known, numbers, rows).any():
        return None
    return distinct, [numbers[start:stop] for start, stop in pairwise(bounds.tolist())]


def model_space(models: list[Design]) -> ModelSpace:
    """Find the distinct columns of the designs, and sort them by how many models use them."""
    numbered = _numbered_by_kernels(models) if len(models) >= MANY_DESIGNS else None
    distinct, members = numbered or _numbered_in_turn(models)
    uses = np.bincount(np.concatenate(members), minlength=len(distinct))
    order = np.argsort(-uses, kind="stable")
    places = np.argsort(order)
    return ModelSpace(models, distinct[order].T, [places[member] for member in members])


def _batch_bounds(members: list[list[int]], limit: int) -> tuple[list[int], int]:
    """Cut the models where a batch would get over ``limit`` columns. Also count those of all."""
    bounds = [0]
    columns: set[int] = set()
    total = 0
    for model, used in enumerate(members):
        new = set(used) - columns
        if columns and len(columns) + len(new) > limit:
            bounds.append(model)
            total += len(columns)
            columns = set(used)
        else:
            columns |= new
    return [*bounds, len(members)], total + len(columns)


def in_batches(space: ModelSpace) -> list[ModelSpace]:
    """Cut a wide model space into runs of its models, each with a narrow union of its own.

    Batches grow until they no longer repeat most of their columns.
    """
    width = space.union.shape[1]
    limit = max(BATCH_COLUMNS, _FEWEST_IN_BATCH * max(map(len, space.members)))
    members = [columns.tolist() for columns in space.members] if width > limit else []
    while limit < width:
        bounds, columns_of_all = _batch_bounds(members, limit)
        if columns_of_all <= 2 * width:
            return [space.part(start, stop) for start, stop in pairwise(bounds)]
        limit *= 2
    return [space]

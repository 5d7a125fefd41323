"""Split rows into cross-validation folds."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .checks import Array, Labels, labels, whole_number

# A number of contiguous folds, or each row's fold.
FoldsLike: TypeAlias = int | Labels


class Folds(NamedTuple):
    """Each fold's rows in ascending order, and the label that users know it by."""

    rows: list[Array]
    names: list[Any]


def one_fold(rows: Array) -> Folds:
    return Folds([rows], [0])


def split(folds: Any, n: int) -> Folds:
    """Split ``n`` rows into a number of contiguous folds, or by a label for each row."""
    if np.ndim(folds) == 0:
        count = whole_number(np.asarray(folds).item(), "folds", 2)
        if count > n:
            raise ValueError(f"folds={count} exceeds the {n} rows of the data")
        return Folds(np.array_split(np.arange(n), count), list(range(count)))
    names, positions = labels(folds, "folds", n, "rows")
    order = np.argsort(positions, kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(positions))[:-1])
    kept = Folds([], [])
    for rows, name in zip(groups, names.tolist(), strict=True):
        is_left_out = isinstance(name, int | float) and name < 0
        if not is_left_out:
            kept.rows.append(rows)
            kept.names.append(name)
    if len(kept.rows) < 2:
        raise ValueError(
            f"cross-validation needs at least 2 folds; the labels in folds give "
            f"{len(kept.rows)} (negative labels leave rows out). For a single run, give a number "
            "of folds"
        )
    return kept

"""A covariate, and the variables to adjust for, as numbers in the order of the subjects."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Number
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.axes import Axes
from .._arrays.checks import Array, Labels, NanPolicy
from .._arrays.labels import (
    Names,
    as_series,
    is_frame,
    is_xarray,
    scores_by_subject,
    warn_of_other_orders,
)
from .._arrays.messages import listed, quoted, warn
from .._tables.covariates import checked_adjustment, checked_covariate
from ._pairing import along

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataArray

# A value for each subject, or the name of a column or coordinate that has them.
VariableLike: TypeAlias = Labels | Mapping[Hashable, float | str] | str
AdjustLike: TypeAlias = (
    VariableLike | Mapping[Hashable, VariableLike] | Sequence[VariableLike] | None
)
COVARIATE = "covariate"


def _names_in(table: object) -> set[Hashable]:
    if is_frame(table):
        return set(table.columns)
    return set(getattr(table, "coords", ())) if is_xarray(table) else set()


def _split(adjust: AdjustLike, table: object) -> Mapping[Hashable, object]:
    """Each variable by its name, or by its position. A single one has the name None."""
    if isinstance(adjust, Mapping):
        is_by_subject = all(isinstance(value, Number) for value in adjust.values())
        return {None: adjust} if adjust and is_by_subject else adjust
    if is_frame(adjust):
        if not adjust.columns.is_unique:
            raise ValueError(f"adjust repeats a column's name; got {listed(adjust.columns)}")
        return {name: adjust.iloc[:, at] for at, name in enumerate(adjust.columns)}
    if isinstance(adjust, list | tuple):
        if all(hasattr(item, "shape") and np.ndim(item) == 1 for item in adjust):
            is_rows = len(adjust) > 0 and len(adjust) > len(adjust[0])
            return dict(enumerate(zip(*adjust, strict=True) if is_rows else adjust))
        if all(isinstance(item, str) for item in adjust) and _names_in(table) & set(adjust):
            return {name: name for name in adjust}
    if is_xarray(adjust) and len(adjust.dims) == 2:
        return _split(cast("DataArray", adjust).to_pandas(), table)
    cells: Array = np.ma.asarray(adjust, object)
    if cells.ndim != 2:
        return {None: adjust}
    # There are always more subjects than variables, whichever way a table of them lies.
    return dict(enumerate(cells.T if len(cells) >= cells.shape[1] else cells))


def named_variables(
    table: object, covariate: VariableLike | None, adjust: AdjustLike
) -> dict[str, VariableLike]:
    """By what messages call them."""
    variables = {} if covariate is None else {COVARIATE: covariate}
    for key, given in ({} if adjust is None else _split(adjust, table)).items():
        variables["adjust" if key is None else f"adjust[{quoted(key)}]"] = cast(VariableLike, given)
    return variables


def column_of(table: object, variable: VariableLike) -> str | None:
    """The name of the DataFrame's column that is this variable, if any."""
    if not is_frame(table):
        return None
    if isinstance(variable, str):
        return variable
    name = getattr(variable, "name", None)
    is_named = isinstance(name, str) and name in table.columns
    return name if is_named and table[name].equals(variable) else None  # type: ignore[index]


class Variables(NamedTuple):
    given: dict[str, VariableLike]
    cells: Mapping[str, Labels]  # of those that are the table's own columns, in the subjects' order


class Paired(NamedTuple):
    """``kept`` lists the subjects who have every value. The arrays are for those alone."""

    kept: Array
    covariate: Array | None
    levels: list[str]  # the labels that the covariate's 0 and 1 stand for
    adjust: Array | None


def _is_categorical(variable: VariableLike, table: object) -> bool:
    """Numbers in a pandas Categorical are labels."""
    is_column = is_frame(table) and isinstance(variable, str)
    values = cast("DataFrame", table).get(variable) if is_column else variable
    return str(getattr(values, "dtype", "")) == "category"


def paired_regressors(
    variables: Variables, table: ArrayLike, subjects: Names, axes: Axes, nan_policy: NanPolicy
) -> Paired:
    columns: dict[str, Array] = {}
    levels: list[str] = []
    if not is_frame(table) and axes.coordinates is None:  # so they cannot go by their labels
        warn_of_other_orders("the test", *variables.given.values())
    for name, given in variables.given.items():
        if name in variables.cells:
            cells = variables.cells[name]
        elif isinstance(given, Mapping):
            cells = [given.get(subject) for subject in subjects]
        else:
            scores = along(as_series(given), name, axes.subject, axes, may_lack=True)
            cells = cast(Labels, scores_by_subject(scores, name, table, subjects))
        if name == COVARIATE:
            values, levels, doubt = checked_covariate(cells, name, len(subjects))
            columns[name] = values[:, None]
        else:
            are_labels = _is_categorical(given, table)
            columns[name], doubt = checked_adjustment(
                cells, name, len(subjects), are_labels=are_labels
            )
        if doubt:
            warn(doubt, UserWarning)
    is_complete = np.ones(len(subjects), bool)
    for name, values in columns.items():
        is_missing = np.isnan(values).any(axis=1)
        if is_missing.any() and nan_policy != "omit":
            lacking = [subjects[at] for at in np.flatnonzero(is_missing).tolist()]
            what = name if name == COVARIATE else f"value of {name}"
            raise ValueError(
                f'the subjects {listed(lacking)} have no {what}; nan_policy="omit" leaves them out'
            )
        is_complete &= ~is_missing
    kept, covariate = np.flatnonzero(is_complete), columns.pop(COVARIATE, None)
    if not len(kept):
        raise ValueError(f"no subject has a value for each of {listed(variables.given)}")
    adjust = np.hstack(list(columns.values()))[kept] if columns else None
    return Paired(kept, None if covariate is None else covariate[kept, 0], levels, adjust)

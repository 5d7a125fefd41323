"""Checks and conversions of arguments, shared by all topics.

The checks of one value add to ``name`` with ``+``, which keeps an option that it carries.
"""

import numbers
from collections.abc import Collection, Hashable, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .foreign import refuse_foreign

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
NanPolicy: TypeAlias = Literal["propagate", "omit", "raise"]
# One label, a number or text, for each row or model.
Labels: TypeAlias = ArrayLike | Sequence[Hashable]


def real_array(value: Any, name: str) -> Array:
    """``value`` as a real array, masked or not, without a copy where it is one."""
    if isinstance(value, np.ndarray):
        array = value if np.ma.is_masked(value) else np.asarray(value)
    else:
        array = _convert(value, name)
    if array.dtype == object and not any(isinstance(x, str | bytes) for x in array.flat):
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError):
            pass
    if array.dtype.kind not in "fiub":
        refuse_foreign(value, name, "array")
        raise TypeError(
            f"{name} must hold real numbers; got {type(value).__name__} with dtype {array.dtype}"
        )
    return array


def _convert(value: Any, name: str) -> Array:
    if hasattr(value, "data_vars"):
        raise TypeError(
            f"{name} is an xarray Dataset; pass one of its variables, or if each is a model's, "
            '.to_dataarray("model")'
        )
    if value is None or hasattr(value, "tocsr"):
        raise TypeError(f"{name} must be a dense array; got {type(value).__name__}")
    try:
        if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
            return np.ma.stack(value)
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None
    if array.dtype == object and hasattr(value, "isna"):  # pandas' missing values
        return np.where(np.asarray(value.isna()), np.nan, array)
    return array


def floats(value: Any, name: str) -> Array:
    """``value`` as float64, with NaN for masked entries."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    return np.ma.filled(real_array(value, name).astype(np.float64, copy=False), np.nan)


def first_index(flags: Array) -> str:
    """The position of the first true flag, for an error message."""
    return str([int(i) for i in np.argwhere(flags)[0]]) if flags.ndim else "[]"


def require(array: Array, valid: Array, name: str, expected: str) -> None:
    """Raise, naming the first entry that is not ``valid``."""
    if not valid.all():
        place = f" at index {first_index(~valid)}" if array.ndim else ""
        raise ValueError(name + f" must be {expected}; got {array[~valid][0]}{place}")


def finite_floats(value: Any, name: str) -> Array:
    array = floats(value, name)
    require(array, np.isfinite(array), name, "finite (no NaN or infinity)")
    return array


def number(value: Any, name: str) -> float:
    array = finite_floats(value, name)
    if array.ndim:
        raise ValueError(name + f" must be one number; got shape {array.shape}")
    return float(array)


def positive(value: Any, name: str) -> float:
    result = number(value, name)
    if result <= 0:
        raise ValueError(name + f" must be positive; got {result}")
    return result


def whole_number(value: Any, name: str, minimum: int, maximum: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(name + f" must be an integer; got {value!r}")
    if int(value) < minimum:
        raise ValueError(name + f" must be at least {minimum}; got {value}")
    if maximum is not None and int(value) > maximum:
        raise ValueError(name + f" may be at most {maximum:,}; got {value:,}")
    return int(value)


def as_list(value: Any) -> list[Any]:
    """The items of a list or tuple; anything else is one item."""
    return list(value) if isinstance(value, list | tuple) else [value]


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(name + f" must be one of {listed}; got {value!r}")
    return value


def labels(value: Any, name: str, count: int, unit: str) -> tuple[Array, Array]:
    """The sorted distinct labels, and each item's position among them."""
    if isinstance(value, dict):
        raise TypeError(
            f"{name} must be a list or a Series, and not a dict; pass pd.Series({name})"
        )
    array = np.asarray(value)
    if array.shape != (count,):
        raise ValueError(
            f"{name} needs one label for each of the {count} {unit}; got shape {array.shape}"
        )
    try:
        # Among text, NumPy would turn NaN into "nan".
        items = np.asarray(value, object) if isinstance(value, list | tuple) else array
        if np.ma.is_masked(value) or (items != items).any():
            raise ValueError(f"{name} has missing labels; each of the {unit} needs one")
        distinct, positions = np.unique(array, return_inverse=True)
    except TypeError:
        raise TypeError(f"{name} must be all numbers or all text, none missing") from None
    return distinct, positions.astype(np.int64)

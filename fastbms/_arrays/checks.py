"""Check and convert the arguments of public functions.

Each check takes a value and the name that its error should use. The checks of one value add to
``name`` with ``+``, which keeps an option that it carries.

Objects and folders of other tools (nilearn, FEAT) are refused, with advice on what to pass instead.
None is unwrapped for the user: each also holds settings, such as a filter or smoothing, that would
then be dropped without a word.
"""

import numbers
import os
from collections.abc import Collection, Hashable, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .messages import printable

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
NanPolicy: TypeAlias = Literal["propagate", "omit", "raise"]
# One label, a number or text, for each row or model.
Labels: TypeAlias = ArrayLike | Sequence[Hashable]

# What an argument should have been, which decides the advice about another tool's object.
Wanted: TypeAlias = Literal["array", "table", "nuisance", "mask", "atlas", "run", "map"]

# For these, no part of a model, a masker or a FEAT folder will do.
_GENERAL_ADVICE: dict[Wanted, str] = {
    "table": "a table with a row for each scan",
    "nuisance": "a table of confounds, with a row for each scan",
    "atlas": "an image that labels its regions by whole numbers",
    "map": "an image; for maps of evidence, score its runs and designs with cvlme first",
}
_FEAT_ADVICE: dict[Wanted, str] = _GENERAL_ADVICE | {
    "table": "its design.mat",
    "mask": "its mask.nii.gz",
    "run": "its filtered_func_data.nii.gz",
    "array": "its design.mat and filtered_func_data.nii.gz to fb.neuro.cv_lme_maps",
}
_MODEL_ADVICE: dict[Wanted, str] = _GENERAL_ADVICE | {
    "table": "its fitted .design_matrices_, which has a design for each run",
    "mask": "its fitted .masker_.mask_img_",
    "run": "the images that it was fitted to",
    "array": "its fitted .design_matrices_ and the runs to fb.neuro.cv_lme_maps, or one of those "
    "designs here",
}
_MASKER_ADVICE: dict[Wanted, str] = _GENERAL_ADVICE | {
    "mask": "its fitted .mask_img_; its smoothing and filters do not carry over",
    "run": "the images themselves, and its fitted .mask_img_ as the mask",
    "array": "its .transform(image) as data, or its .mask_img_.get_fdata() > 0 as a mask",
}
_HEMISPHERE = "the GIFTI file of one hemisphere, which .data.to_filename('name_hemi-L.gii') writes"


def real_array(value: Any, name: str) -> Array:
    """Return ``value`` as an array of real numbers. It keeps its mask, and is rarely copied."""
    if isinstance(value, np.ndarray):
        array = value if np.ma.is_masked(value) else np.asarray(value)
    else:
        array = _to_ndarray(value, name)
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


def _to_ndarray(value: Any, name: str) -> Array:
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


def floats(value: object, name: str) -> Array:
    """Return ``value`` as float64, with NaN for masked entries."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    return np.ma.filled(real_array(value, name).astype(np.float64, copy=False), np.nan)


def first_index(flags: Array) -> str:
    """The position of the first true flag, for an error message."""
    return str([int(i) for i in np.argwhere(flags)[0]]) if flags.ndim else "[]"


def require(array: Array, valid: Array, name: str, expected: str) -> None:
    """Raise unless all entries are ``valid``. The error shows the first that is not."""
    if not valid.all():
        place = f" at index {first_index(~valid)}" if array.ndim else ""
        raise ValueError(name + f" must be {expected}; got {array[~valid][0]}{place}")


def finite_floats(value: object, name: str) -> Array:
    array = floats(value, name)
    require(array, np.isfinite(array), name, "finite (no NaN or infinity)")
    return array


def number(value: object, name: str) -> float:
    array = finite_floats(value, name)
    if array.ndim:
        raise ValueError(name + f" must be one number; got shape {array.shape}")
    return float(array)


def positive(value: object, name: str) -> float:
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


def as_list(value: object) -> list[Any]:
    """The items of a list or tuple; anything else is one item."""
    return list(value) if isinstance(value, list | tuple) else [value]


def choice(value: object, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(name + f" must be one of {listed}; got {value!r}")
    return value


def labels(value: Any, name: str, count: int, unit: str) -> tuple[Array, Array]:
    """Check for a label for each of ``count`` items, which errors call ``unit``.

    Return the sorted distinct labels, and each item's position among them.
    """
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


def is_feat(path: str) -> bool:
    """Whether the path is a folder that FSL's FEAT wrote."""
    folder = os.path.expanduser(path)
    has_design = any(os.path.exists(os.path.join(folder, f"design.{x}")) for x in ("fsf", "con"))
    is_named = folder.rstrip(os.sep).endswith(".feat")
    return os.path.isdir(folder) and (is_named or has_design)


def _advice_for_masker(masker: object, classes: list[str], wanted: Wanted) -> str:
    """Say what to pass in place of a nilearn masker, given the names of its ``classes``."""
    is_surface = any("Surface" in kind for kind in classes)
    part = None
    if wanted in ("mask", "atlas") and hasattr(masker, "labels_img"):
        part = ".labels_img"
    elif wanted == "mask" and "SurfaceMasker" in classes:
        part = "fitted .mask_img_"
    elif wanted == "mask" and "NiftiMasker" not in classes:
        return "an image whose voxels are not 0 inside"
    if part is None:
        return _MASKER_ADVICE[wanted]
    return f"its {part} as {_HEMISPHERE}" if is_surface else f"its {part}"


def _advice_for_foreign(value: object, wanted: Wanted) -> str | None:
    """Say what ``value`` is and what to pass instead, or return None if it is no other tool's."""
    if type(value).__name__ == "Family":
        return "it is a Family, which only fb.evidence and fb.glm.cv_family take"
    if isinstance(value, str | os.PathLike):
        path = os.fsdecode(value)
        if is_feat(path):
            return f"{printable(path)} is a FEAT folder; pass {_FEAT_ADVICE[wanted]}"
        if path.endswith(".fsf"):
            return f"{printable(path)} has a FEAT folder's settings; pass {_FEAT_ADVICE[wanted]}"
        return None
    classes = [
        kind.__name__ for kind in type(value).__mro__ if kind.__module__.startswith("nilearn")
    ]
    if "FirstLevelModel" in classes:
        return f"it is a nilearn FirstLevelModel; pass {_MODEL_ADVICE[wanted]}"
    if "SurfaceImage" in classes:
        remedy = "its .data.parts['left'].T" if wanted == "array" else _HEMISPHERE
        return f"it is a nilearn SurfaceImage; pass {remedy}"
    if any(kind.endswith("Masker") for kind in classes):
        return f"it is a nilearn {classes[0]}; pass {_advice_for_masker(value, classes, wanted)}"
    return None


def refuse_foreign(value: object, name: str, wanted: Wanted) -> None:
    """Raise if ``value``, or the first item that it lists, belongs to nilearn or FEAT."""
    if isinstance(value, list | tuple) and value:
        value = value[0]
    if remedy := _advice_for_foreign(value, wanted):
        error_type = ValueError if isinstance(value, str | os.PathLike) else TypeError
        raise error_type(f"{name}: {remedy}")

"""What to pass in place of other tools' objects and folders.

None is unwrapped for the user: each also holds settings, such as a filter or smoothing, that would
then be dropped without a word.
"""

import os
from typing import Literal, TypeAlias

from .messages import printable

Wanted: TypeAlias = Literal["array", "table", "image", "run"]

_FITTED = "its fitted .design_matrices_"
_FEAT_FILES: dict[Wanted, str] = {
    "table": "design.mat",
    "image": "mask.nii.gz as a mask",
    "run": "filtered_func_data.nii.gz",
    "array": "design.mat and filtered_func_data.nii.gz to fb.neuro.cv_lme_maps",
}
_OF_MODEL: dict[Wanted, str] = {
    "table": f"{_FITTED}, which has a design for each run",
    "image": "its fitted .masker_.mask_img_ as a mask",
    "run": "the images that it was fitted to",
    "array": f"{_FITTED} and the runs to fb.neuro.cv_lme_maps, or one of those designs here",
}
_OF_MASKER: dict[Wanted, str] = {
    "table": "a design, such as a FirstLevelModel's .design_matrices_",
    "image": "its fitted .mask_img_; its smoothing and filters do not carry over",
    "run": "the images themselves, and its fitted .mask_img_ as the mask",
    "array": "its .transform(image) as data, or its .mask_img_.get_fdata() > 0 as a mask",
}


def _is_feat(path: str) -> bool:
    folder = os.path.expanduser(path)
    has_design = any(os.path.exists(os.path.join(folder, f"design.{x}")) for x in ("fsf", "con"))
    is_named = folder.rstrip(os.sep).endswith(".feat")
    return os.path.isdir(folder) and (is_named or has_design)


def _remedy(value: object, wanted: Wanted) -> str | None:
    if isinstance(value, str | os.PathLike):
        path = os.fsdecode(value)
        if _is_feat(path):
            return f"{printable(path)} is a FEAT folder; pass its {_FEAT_FILES[wanted]}"
        if path.endswith(".fsf"):
            return f"{printable(path)} has FEAT's settings; pass its folder's {_FEAT_FILES[wanted]}"
        return None
    kinds = [kind.__name__ for kind in type(value).__mro__ if kind.__module__.startswith("nilearn")]
    if "FirstLevelModel" in kinds:
        return f"it is a nilearn FirstLevelModel; pass {_OF_MODEL[wanted]}"
    if not any(kind.endswith("Masker") for kind in kinds):
        return None
    remedy = _OF_MASKER[wanted]
    if wanted == "image" and hasattr(value, "labels_img"):
        remedy = "its .labels_img as the atlas, or as a mask of all its regions"
    elif wanted == "image" and "SurfaceMasker" in kinds:
        remedy = "a GIFTI file of one hemisphere, as its fitted .mask_img_.data.to_filename writes"
    elif wanted == "image" and "NiftiMasker" not in kinds:
        remedy = "an image whose voxels are not 0 inside, or an atlas of whole numbers"
    return f"it is a nilearn {kinds[0]}; pass {remedy}"


def refuse_foreign(value: object, name: str, wanted: Wanted) -> None:
    """Raise if ``value``, or the first item that it lists, is another tool's."""
    if isinstance(value, list | tuple) and value:
        value = value[0]
    if remedy := _remedy(value, wanted):
        kind = ValueError if isinstance(value, str | os.PathLike) else TypeError
        raise kind(f"{name}: {remedy}")

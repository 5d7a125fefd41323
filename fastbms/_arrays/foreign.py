"""What to pass in place of other tools' objects and folders.

None is unwrapped for the user: each also holds settings, such as a filter or smoothing, that would
then be dropped without a word.
"""

import os
from typing import Literal, TypeAlias

from .messages import printable

Wanted: TypeAlias = Literal["array", "table", "nuisance", "mask", "atlas", "run", "map"]

# For these, no part of a model, a masker or a FEAT folder will do.
_OTHERWISE: dict[Wanted, str] = {
    "table": "a table with a row for each scan",
    "nuisance": "a table of confounds, with a row for each scan",
    "atlas": "an image that labels its regions by whole numbers",
    "map": "an image; for maps of evidence, score its runs and designs with cvlme first",
}
_OF_FEAT: dict[Wanted, str] = _OTHERWISE | {
    "table": "its design.mat",
    "mask": "its mask.nii.gz",
    "run": "its filtered_func_data.nii.gz",
    "array": "its design.mat and filtered_func_data.nii.gz to fb.neuro.cv_lme_maps",
}
_OF_MODEL: dict[Wanted, str] = _OTHERWISE | {
    "table": "its fitted .design_matrices_, which has a design for each run",
    "mask": "its fitted .masker_.mask_img_",
    "run": "the images that it was fitted to",
    "array": "its fitted .design_matrices_ and the runs to fb.neuro.cv_lme_maps, or one of those "
    "designs here",
}
_OF_MASKER: dict[Wanted, str] = _OTHERWISE | {
    "mask": "its fitted .mask_img_; its smoothing and filters do not carry over",
    "run": "the images themselves, and its fitted .mask_img_ as the mask",
    "array": "its .transform(image) as data, or its .mask_img_.get_fdata() > 0 as a mask",
}
_HEMISPHERE = "the GIFTI file of one hemisphere, which .data.to_filename('name_hemi-L.gii') writes"


def is_feat(path: str) -> bool:
    folder = os.path.expanduser(path)
    has_design = any(os.path.exists(os.path.join(folder, f"design.{x}")) for x in ("fsf", "con"))
    is_named = folder.rstrip(os.sep).endswith(".feat")
    return os.path.isdir(folder) and (is_named or has_design)


def _for_masker(masker: object, kinds: list[str], wanted: Wanted) -> str:
    is_surface = any("Surface" in kind for kind in kinds)
    part = None
    if wanted in ("mask", "atlas") and hasattr(masker, "labels_img"):
        part = ".labels_img"
    elif wanted == "mask" and "SurfaceMasker" in kinds:
        part = "fitted .mask_img_"
    elif wanted == "mask" and "NiftiMasker" not in kinds:
        return "an image whose voxels are not 0 inside"
    if part is None:
        return _OF_MASKER[wanted]
    return f"its {part} as {_HEMISPHERE}" if is_surface else f"its {part}"


def _remedy(value: object, wanted: Wanted) -> str | None:
    if isinstance(value, str | os.PathLike):
        path = os.fsdecode(value)
        if is_feat(path):
            return f"{printable(path)} is a FEAT folder; pass {_OF_FEAT[wanted]}"
        if path.endswith(".fsf"):
            return f"{printable(path)} has a FEAT folder's settings; pass {_OF_FEAT[wanted]}"
        return None
    kinds = [kind.__name__ for kind in type(value).__mro__ if kind.__module__.startswith("nilearn")]
    if "FirstLevelModel" in kinds:
        return f"it is a nilearn FirstLevelModel; pass {_OF_MODEL[wanted]}"
    if "SurfaceImage" in kinds:
        remedy = "its .data.parts['left'].T" if wanted == "array" else _HEMISPHERE
        return f"it is a nilearn SurfaceImage; pass {remedy}"
    if any(kind.endswith("Masker") for kind in kinds):
        return f"it is a nilearn {kinds[0]}; pass {_for_masker(value, kinds, wanted)}"
    return None


def refuse_foreign(value: object, name: str, wanted: Wanted) -> None:
    """Raise if ``value``, or the first item that it lists, is another tool's."""
    if isinstance(value, list | tuple) and value:
        value = value[0]
    if remedy := _remedy(value, wanted):
        kind = ValueError if isinstance(value, str | os.PathLike) else TypeError
        raise kind(f"{name}: {remedy}")

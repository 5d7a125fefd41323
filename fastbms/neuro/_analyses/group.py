"""Maps of random-effects selection, from one evidence map per subject and model."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal

import numpy as np

from ... import group
from ..._arrays.checks import as_list, choice, number, whole_number
from ..._arrays.families import family_positions
from ..._arrays.messages import listed
from ..._paths import PathLike
from .._outputs import selection
from .._outputs.folder import Folder, Maps
from .._outputs.names import require_file_names
from .._outputs.records import Record, describe_input
from .._readers.evidence import load_evidence
from .._readers.images import Image, ImageLike
from .._readers.masks import mask_voxels
from .comparable import (
    require_distinct,
    require_fitting_labels,
    require_labels,
    require_records,
    require_same_subjects,
)

_METHODS = "vb", "gibbs", "exact", "ep", "auto"
_CLASSES = ["same", "different"]
_GROUP_FILES = "groups_log_bf.nii.gz", "groups_probability_same.nii.gz"


def _open_maps(models: Mapping[str, Sequence[ImageLike]]) -> dict[str, list[Image]]:
    maps = {
        name: [Image(own, f"map {at} of {name!r}") for at, own in enumerate(as_list(given), 1)]
        for name, given in models.items()
    }
    if len({len(own) for own in maps.values()}) > 1 or not all(maps.values()):
        counts = ", ".join(f"{name!r} has {len(own)}" for name, own in maps.items())
        raise ValueError(f"every model needs one map for each subject, but {counts}")
    like, *others = (image for own in maps.values() for image in own)
    for image in others:
        image.require_grid_of(like)
    require_distinct(maps)
    return maps


def _members(labels: Sequence[str] | None, kind: str, count: int) -> dict[str, list[int]]:
    """The positions of each label's maps."""
    if labels is None:
        return {}
    if isinstance(labels, str) or len(labels) != count:
        raise ValueError(
            f"{kind}s needs a label for each of a model's {count} maps; "
            f"got {listed(as_list(labels))}"
        )
    members: dict[str, list[int]] = {}
    for at, label in enumerate(labels):
        members.setdefault(str(label), []).append(at)
    require_file_names(members, kind, "_")
    if len(members) < 2 or (kind == "condition" and len({*map(len, members.values())}) > 1):
        counts = ", ".join(f"{label!r} has {len(own)}" for label, own in members.items())
        equal = " with one map for each subject" * (kind == "condition")
        raise ValueError(f"there must be at least 2 {kind}s{equal}, but {counts}")
    return members


def group_maps(
    models: Mapping[str, Sequence[ImageLike]],
    out: PathLike,
    *,
    families: Mapping[str, Sequence[str]] | None = None,
    mask: ImageLike | None = None,
    alpha0: float | None = None,
    method: Literal["vb", "gibbs", "exact", "ep", "auto"] | None = "vb",
    nan_policy: Literal["propagate", "omit"] = "propagate",
    seed: int = 0,
    within: Literal["dirichlet", "equal"] | None = None,
    groups: Sequence[str] | None = None,
    conditions: Sequence[str] | None = None,
    mask_threshold: float | None = None,
    resample_mask: bool = False,
    ignore_labels: bool = False,
    ignore_records: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Maps:
    """Write the maps of `fastbms.group.rfx`, the selected model, and an overview.

    Parameters
    ----------
    models : dict
        Each model's name, and its evidence map for each subject, as paths or images.
        All models list the subjects in one order.
    out : path
    families : dict, optional
        Each family's name and models. Maps are then for the families.
    mask : path or image, optional
    alpha0, method, nan_policy, within
        As for `fastbms.group.rfx`. ``method="auto"`` is the one to use, above all with groups or
        conditions; ``None`` means that for them, and else ``"vb"``.
    seed : int
        For ``method="gibbs"``.
    groups : list of str, optional
        Each subject's group, to add the maps of `fastbms.group.between_groups`.
    conditions : list of str, optional
        Each map's condition, for the maps of `fastbms.group.between_conditions`. Every
        condition lists the subjects in one order.
    mask_threshold, resample_mask, ignore_labels
        As for `cv_lme_maps`.
    ignore_records : bool
        Compare a subject's maps although their ``cvlme.json`` show other data or settings.
    overwrite, progress : bool

    Examples
    --------
    >>> import tempfile, nibabel as nib, numpy as np, fastbms as fb
    >>> evidence = np.random.default_rng(0).normal(size=(2, 8, 3, 3, 2))
    >>> a, b = ([nib.Nifti1Image(own, np.eye(4)) for own in model] for model in evidence)
    >>> with tempfile.TemporaryDirectory() as out:
    ...     fb.neuro.group_maps({"a": a, "b": b}, out).record["results"]["voxels"]
    18
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise ValueError("group selection needs at least 2 models, each with a name and its maps")
    if groups is not None and conditions is not None:
        raise ValueError("groups and conditions cannot be compared at once; give one of them")
    if mask is None and (mask_threshold is not None or resample_mask):
        raise ValueError("--mask-threshold and --resample-mask need a mask")
    names, unit = list(families or models), "family" if families else "model"
    require_file_names(names, unit, "_alpha.nii.gz")
    method = method or ("vb" if groups is None and conditions is None else "auto")
    settings: Record = {
        "families": {name: list(own) for name, own in families.items()} if families else None,
        "alpha0": None if alpha0 is None else np.asarray(alpha0, float).tolist(),
        "method": choice(method, "method", _METHODS),
        "nan_policy": choice(nan_policy, "nan_policy", ("propagate", "omit")),
        "seed": whole_number(seed, "seed", 0),
        "within": None if within is None else choice(within, "within", ("dirichlet", "equal")),
        "groups": None if groups is None else list(map(str, groups)),
        "conditions": None if conditions is None else list(map(str, conditions)),
        "mask_threshold": None
        if mask_threshold is None
        else number(mask_threshold, "mask_threshold"),
        "resample_mask": bool(resample_mask),
    }
    positions = family_positions(list(models), families) if families else None
    maps = _open_maps(models)
    like, count = next((own[0], len(own)) for own in maps.values())
    cohorts, sessions = _members(groups, "group", count), _members(conditions, "condition", count)
    shown = _CLASSES if sessions else names
    files = [
        *selection.field_files(shown),
        *selection.SHARED_FILES,
        *(_GROUP_FILES if cohorts else ()),
    ]
    for part in cohorts | sessions:
        files += selection.field_files(names, selection.PART_FIELDS, f"{part}_")
    folder, notes = Folder(out, "group", files), list[str]()
    folder.prepare(overwrite)
    if not ignore_labels:
        for members in sessions.values() or [range(count)]:
            require_labels({name: [own[at] for at in members] for name, own in maps.items()})
        first = next(iter(maps.values()))
        require_same_subjects([[first[at] for at in members] for members in sessions.values()])
        if cohorts or sessions:
            require_fitting_labels(first, settings["groups"] or settings["conditions"])
    require_records(maps, not ignore_records, notes)

    region = None if mask is None else Image(mask, "the mask")
    inside = (
        mask_voxels(region, like, mask_threshold, resample_mask, notes) if region else slice(None)
    )
    lme, voxels = load_evidence(maps, inside, nan_policy == "omit", progress, notes)
    grid, writers = selection.Grid(like, voxels), selection.Writers()
    shared: Record = {
        "families": positions,
        "method": method,
        "nan_policy": nan_policy,
        "rng": seed,
    }
    own: Record = shared | {"alpha0": alpha0, "within": within}
    results: Record = {}
    parts: Mapping[Hashable, group.RandomEffects] = {}
    if sessions:
        parts = {name: group.rfx(lme[members], **own) for name, members in sessions.items()}
        result = group.between_conditions(lme[np.transpose([*sessions.values()])], **shared)
    elif cohorts:
        compared = group.between_groups(lme, np.array(settings["groups"]), **own)
        result, parts = compared.pooled, compared.groups
        writers |= zip(
            _GROUP_FILES,
            map(grid.writer, (compared.log_bf, compared.probability_same)),
            strict=True,
        )
        if alone := [label for label, members in cohorts.items() if len(members) == 1]:
            notes.append(f"only one subject is in {listed(alone)}")
        if lacking := np.count_nonzero(np.isnan(compared.log_bf)):
            notes.append(f"{lacking} voxels lack a whole group, and are NaN in the comparison")
        results["voxels_that_differ"] = int(np.count_nonzero(compared.probability_same < 0.05))
    else:
        result = group.rfx(lme, **own)
    for label, found in parts.items():
        writers |= selection.field_writers(found, names, grid, selection.PART_FIELDS, f"{label}_")
    title = f"Same {unit} in all conditions" if sessions else f"Selected {unit}"
    title += ", groups pooled" * bool(cohorts)
    title += f": {len(result.subjects)} subjects, {len(voxels):,} voxels"
    main, won = selection.selection_writers(result, shown, grid, title, notes)
    results = {
        "subjects": len(result.subjects),
        "voxels": len(voxels),
        "voxels_won": dict(zip(shown, won.tolist(), strict=True)),
        "method": result.method,
        "within": result.within,
    } | results
    inputs = {
        "models": {name: list(map(describe_input, images)) for name, images in maps.items()},
        "mask": None if region is None else describe_input(region),
    }
    contents = {"inputs": inputs, "settings": settings, "results": results}
    return folder.write([(writers | main)[name] for name in files], contents, notes, overwrite)

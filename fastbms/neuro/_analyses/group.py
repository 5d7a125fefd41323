"""Maps of random-effects selection, from one evidence map per subject and model."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from tqdm import tqdm

from ..._arrays.checks import Array, as_list, choice, number, whole_number
from ..._arrays.families import family_positions
from ..._paths import PathLike
from ...group import rfx
from .._outputs.folder import Folder, Maps
from .._outputs.maps import map_of, map_writer
from .._outputs.names import require_file_names
from .._outputs.overview import draw_overview
from .._outputs.records import describe_input
from .._readers.images import Image, ImageLike
from .._readers.masks import mask_voxels
from .comparable import require_distinct, require_labels, require_records

_FIELDS = "alpha", "expected_frequency", "likeliest_frequency", "exceedance", "protected_exceedance"
_SHARED_FILES = "omnibus_risk.nii.gz", "selected_model.nii.gz", "selected_model.tsv", "overview.png"


def _load(
    maps: dict[str, list[Image]],
    inside: Array | slice,
    omit: bool,
    progress: bool,
    notes: list[str],
) -> tuple[Array, Array]:
    """Evidence ``(subjects, models, voxels)``, and those voxels' numbers."""
    rows, parts, zeros = list(zip(*maps.values(), strict=True)), [], 0
    coverage = np.zeros((), int)  # it takes its size from a map that could be read
    for row in tqdm(rows, desc="reading", unit="subject", disable=not progress):
        values = np.array([image.volume()[inside] for image in row])
        blank = ~values.any(axis=0)  # some tools write 0 outside the brain
        present = np.isfinite(values.max(axis=0)) & ~blank
        if not present.any():
            raise ValueError(
                f"no voxel has evidence in all of {', '.join(image.name for image in row)}"
            )
        zeros, coverage = zeros + blank.sum(), coverage + present
        parts.append((present, values[:, present]))
    kept = coverage >= (1 if omit else len(rows))
    if not kept.any():
        raise ValueError("no voxel has evidence from every subject; see --nan-policy omit")
    if zeros:
        notes.append("voxels where all of a subject's maps are exactly 0 were read as missing")
    if partly := np.count_nonzero((coverage > 0) & (coverage < len(rows))):
        fate = "use the other subjects" if omit else "are NaN; --nan-policy omit keeps them"
        notes.append(f"{partly} voxels lack some subjects, and {fate}")
    lme = np.empty((len(rows), len(maps), kept.sum()))
    for subject in lme[::-1]:
        present, values = parts.pop()
        subject[:] = np.nan
        subject[:, present[kept]] = values[:, kept[present]]
    return lme, np.flatnonzero(kept) if isinstance(inside, slice) else inside[kept]


def _write_labels(names: list[str], won: Array, path: Path) -> None:
    # A spreadsheet would run a name that starts like a formula.
    texts = [f"'{name}" if name.lstrip()[0] in "=+-@" else name for name in names]
    table = pd.DataFrame({"index": np.arange(len(names)) + 1, "name": texts, "voxels": won})
    table.to_csv(path, sep="\t", index=False)


def group_maps(
    models: Mapping[str, Sequence[ImageLike]],
    out: PathLike,
    *,
    families: Mapping[str, Sequence[str]] | None = None,
    mask: ImageLike | None = None,
    alpha0: float | None = None,
    method: Literal["vb", "gibbs"] = "vb",
    nan_policy: Literal["propagate", "omit"] = "propagate",
    seed: int = 0,
    within: Literal["dirichlet", "equal"] | None = None,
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
        As for `fastbms.group.rfx`.
    seed : int
        For ``method="gibbs"``.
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
    names = list(families or models)
    require_file_names(names, "family" if families else "model", "_alpha.nii.gz")
    positions = family_positions(list(models), families) if families else None
    settings = {
        "families": {name: list(own) for name, own in families.items()} if families else None,
        "alpha0": None if alpha0 is None else np.asarray(alpha0, float).tolist(),
        "method": choice(method, "method", ("vb", "gibbs")),
        "nan_policy": choice(nan_policy, "nan_policy", ("propagate", "omit")),
        "seed": whole_number(seed, "seed", 0),
        "within": None if within is None else choice(within, "within", ("dirichlet", "equal")),
        "mask_threshold": None
        if mask_threshold is None
        else number(mask_threshold, "mask_threshold"),
        "resample_mask": bool(resample_mask),
    }
    files = [f"{name}_{field}.nii.gz" for field in _FIELDS for name in names]
    folder = Folder(out, "group", [*files, *_SHARED_FILES])
    folder.prepare(overwrite)
    maps = {
        name: [
            Image(own, f"map {number} of {name!r}") for number, own in enumerate(as_list(given), 1)
        ]
        for name, given in models.items()
    }
    if len({len(own) for own in maps.values()}) > 1 or not all(maps.values()):
        counts = ", ".join(f"{name!r} has {len(own)}" for name, own in maps.items())
        raise ValueError(f"every model needs one map for each subject, but {counts}")
    like, *others = (image for own in maps.values() for image in own)
    for image in others:
        image.require_grid_of(like)
    notes: list[str] = []
    require_distinct(maps)
    if not ignore_labels:
        require_labels(maps)
    require_records(maps, not ignore_records, notes)

    region = None if mask is None else Image(mask, "the mask")
    if region is None and (mask_threshold is not None or resample_mask):
        raise ValueError("--mask-threshold and --resample-mask need a mask")
    inside = (
        mask_voxels(region, like, mask_threshold, resample_mask, notes) if region else slice(None)
    )
    lme, voxels = _load(maps, inside, nan_policy == "omit", progress, notes)
    result = rfx(
        lme,
        alpha0=alpha0,
        families=positions,
        method=method,
        nan_policy=nan_policy,
        rng=seed,
        within=within,
    )
    tied = (result.alpha >= result.alpha.max(axis=0) - 1e-8).sum(axis=0) != 1
    selected = np.where(tied, 0, result.alpha.argmax(axis=0) + 1).astype(np.int16)
    for flags, problem in (
        (tied, "are exact ties, labelled 0"),
        (~result.converged, "did not converge"),
    ):
        if flags.any():
            notes.append(f"{flags.sum()} voxels {problem}")
    won = np.bincount(selected, minlength=len(names) + 1)[1:]
    sure = np.bincount(
        selected[result.protected_exceedance.max(axis=0) > 0.95], minlength=len(names) + 1
    )[1:]

    writers = [map_writer(like, row, voxels) for field in _FIELDS for row in getattr(result, field)]
    writers += [
        map_writer(like, result.omnibus_risk, voxels),
        map_writer(like, selected, voxels, 0),
        partial(_write_labels, names, won),
    ]
    title = (
        f"Selected {'family' if families else 'model'}: {len(lme)} subjects, {len(voxels):,} voxels"
    )
    writers.append(
        partial(draw_overview, map_of(like, selected, voxels, -1), names, won, sure, title)
    )
    inputs = {
        "models": {name: list(map(describe_input, own)) for name, own in maps.items()},
        "mask": None if region is None else describe_input(region),
    }
    results = {
        "subjects": len(lme),
        "voxels": len(voxels),
        "voxels_won": dict(zip(names, won.tolist(), strict=True)),
        "within": result.within,
    }
    contents = {"inputs": inputs, "settings": settings, "results": results}
    return folder.write(writers, contents, notes, overwrite)

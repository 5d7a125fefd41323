"""Maps of random-effects selection, from one evidence map per subject and model."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ..._arrays.checks import Array, as_list, choice, whole_number
from ..._arrays.names import family_positions
from ...group import rfx
from .._outputs.folder import Folder, Maps, describe_input, require_file_names
from .._outputs.overview import draw_overview
from .._readers.images import Image, mask_voxels

_FIELDS = "alpha", "expected_frequency", "likeliest_frequency", "exceedance", "protected_exceedance"
_SHARED_FILES = "omnibus_risk.nii.gz", "selected_model.nii.gz", "selected_model.tsv", "overview.png"


def _require_pairing(maps: dict[str, list[Image]]) -> None:
    """Refuse what paths show to be wrong: a file twice, or subjects out of step."""
    paths = {
        own: os.path.abspath(own.files[0])
        for images in maps.values()
        for own in images
        if own.files
    }
    seen: dict[str, Image] = {}
    for image, path in paths.items():
        if seen.setdefault(os.path.realpath(path), image) is not image:
            raise ValueError(f"{image.name} is given twice")
    shared = os.path.commonpath([os.path.dirname(path) for path in paths.values()]) if paths else ""
    labels = {
        image: found[-1]
        for image, path in paths.items()
        if (found := re.findall(r"(?<![A-Za-z0-9])sub-[A-Za-z0-9]+", path[len(shared) :]))
    }
    subjects: dict[str, Image] = {}
    for row in zip(*maps.values(), strict=True):
        labelled = [image for image in row if image in labels]
        for image in labelled:
            if labels[image] != labels[labelled[0]]:
                raise ValueError(
                    f"subjects are paired wrongly: {labelled[0].name} ({labels[labelled[0]]}) "
                    "stands "
                    f"against {image.name} ({labels[image]}); list them in one order for all models"
                )
        if (
            labelled
            and (other := subjects.setdefault(labels[labelled[0]], labelled[0])) is not labelled[0]
        ):
            raise ValueError(
                f"{labels[other]} counts as two subjects: {other.name} and {labelled[0].name}"
            )


def _load(
    maps: dict[str, list[Image]],
    within: Array | slice,
    omit: bool,
    progress: bool,
    notes: list[str],
) -> tuple[Array, Array]:
    """Evidence ``(subjects, models, voxels)``, and those voxels' numbers."""
    rows, parts, zeros = list(zip(*maps.values(), strict=True)), [], 0
    numbers = np.arange(np.prod(rows[0][0].grid))[within]
    coverage = np.zeros(len(numbers), int)
    for row in tqdm(rows, desc="reading", unit="subject", disable=not progress):
        values = np.array([image.volume()[within] for image in row])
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
    return lme, numbers[kept]


def _write_labels(names: list[str], won: Array, path: Path) -> None:
    # A spreadsheet would run a name that starts like a formula.
    texts = [f"'{name}" if name.lstrip()[0] in "=+-@" else name for name in names]
    table = pd.DataFrame({"index": np.arange(len(names)) + 1, "name": texts, "voxels": won})
    table.to_csv(path, sep="\t", index=False)


def group_maps(
    models: Mapping[str, Sequence[Any]],
    out: str | Path,
    *,
    families: Mapping[str, Sequence[str]] | None = None,
    mask: Any = None,
    alpha0: float | None = None,
    method: str = "vb",
    nan_policy: str = "propagate",
    seed: int = 0,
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
    alpha0, method, nan_policy
        As for `fastbms.group.rfx`.
    seed : int
        For ``method="gibbs"``.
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
    require_file_names(names, "family" if families else "model")
    positions = family_positions(list(models), families) if families else None
    settings = {
        "families": {name: list(own) for name, own in families.items()} if families else None,
        "alpha0": None if alpha0 is None else np.asarray(alpha0, float).tolist(),
        "method": choice(method, "method", ("vb", "gibbs")),
        "nan_policy": choice(nan_policy, "nan_policy", ("propagate", "omit")),
        "seed": whole_number(seed, "seed", 0),
    }
    files = [f"{name}_{field}.nii.gz" for field in _FIELDS for name in names]
    folder = Folder(out, "group", [*files, *_SHARED_FILES])
    folder.require_free(overwrite)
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
    _require_pairing(maps)

    notes: list[str] = []
    mask = None if mask is None else Image(mask, "the mask")
    within = slice(None) if mask is None else mask_voxels(mask, like)
    lme, voxels = _load(maps, within, nan_policy == "omit", progress, notes)
    result = rfx(
        lme, alpha0=alpha0, families=positions, method=method, nan_policy=nan_policy, rng=seed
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

    writers = [like.map_writer(row, voxels) for field in _FIELDS for row in getattr(result, field)]
    writers += [
        like.map_writer(result.omnibus_risk, voxels),
        like.map_writer(selected, voxels, 0),
        partial(_write_labels, names, won),
    ]
    title = (
        f"Selected {'family' if families else 'model'}: {len(lme)} subjects, {len(voxels):,} voxels"
    )
    writers.append(
        partial(draw_overview, like.map_of(selected, voxels, -1), names, won, sure, title)
    )
    inputs = {
        "models": {name: list(map(describe_input, own)) for name, own in maps.items()},
        "mask": None if mask is None else describe_input(mask),
    }
    results = {
        "subjects": len(lme),
        "voxels": len(voxels),
        "voxels_won": dict(zip(names, won.tolist(), strict=True)),
    }
    contents = {"inputs": inputs, "settings": settings, "results": results}
    return folder.write(writers, contents, notes)

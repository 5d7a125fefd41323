"""One subject's maps from the models of SPM."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ..._arrays.checks import Array
from ..._paths import PathLike, absolute
from .._outputs.folder import Maps
from .._outputs.maps import map_of
from .._outputs.records import describe_input
from .._readers.formats import MapLike
from .._readers.runs import reading
from .._readers.spm import Model, read_model
from .._readers.spm_files import common_mask, locate, open_sessions
from .analysis import Computed, FirstLevel
from .inputs import Subject
from .scans import fold_labels, make_folds
from .settings import Noise, Patterns, Settings, settings_of

_BATCH = 4096
_SAME_SCALE = 1e-6


def _difference(first: Model, other: Model, root: Path | None) -> str | None:
    places = [
        [*map({name: locate(name, own, root) for name in dict.fromkeys(own.files)}.get, own.files)]
        for own in (first, other)
    ]
    sizes = [[session.rows.tolist() for session in own.sessions] for own in (first, other)]
    if places[0] != places[1] or not np.array_equal(first.volumes, other.volumes):
        return "scans"
    if sizes[0] != sizes[1]:
        return "sessions"
    if not np.allclose(first.scaling, other.scaling, _SAME_SCALE, 0):
        return "scaling of the scans"
    for ours, theirs in zip(first.sessions, other.sessions, strict=True):
        for one, two in (ours.drifts, theirs.drifts), (ours.constants, theirs.constants):
            if one.shape != two.shape or not np.allclose(one, two):
                return "high-pass filter or constants"
    return None


def _stacked_by_position(model: Model) -> Array:
    """MACS's design: each session's columns and constant, filtered, share their weights."""
    blocks = [np.hstack([own.design, own.constants]) for own in model.sessions]
    if len({block.shape[1] for block in blocks}) > 1:
        raise ValueError(
            f"{model.path}: --like-macs needs as many columns in each session, but they have "
            f"{[block.shape[1] for block in blocks]}"
        )
    if model.covariance is None:
        raise ValueError(f"{model.path} was not estimated, so --like-macs lacks its noise, xVi.V")
    return _filtered(np.vstack(blocks), model)


def _filtered(matrix: Array, model: Model) -> Array:
    for session in model.sessions:
        matrix[session.rows] -= session.drifts @ (session.drifts.T @ matrix[session.rows])
    return matrix


class _LikeMacs(FirstLevel):
    models: list[Model]

    def compute(self, progress: bool) -> Computed:
        from ...glm import cv_lme

        images, first = self.inputs.runs, self.models[0]
        designs = [_stacked_by_position(model) for model in self.models]
        kept = [np.arange(run.volumes) for run in images]
        folds = make_folds(images, kept, 0, self.settings.gap, self.notes)
        if len(images) == 1:
            self.notes.append(
                "on one session MACS also fits the scans between the halves, so its maps differ"
            )
        with reading(images, self._mask()) as collect:
            runs = collect([fold.rows for fold in folds], progress)
        rows, usable = np.arange(len(runs.stored)), np.flatnonzero(runs.usable)
        evidence = np.full((len(designs), len(runs.voxels)), np.nan)
        for columns in np.array_split(usable, 1 + len(usable) // _BATCH):
            data = _filtered(runs.values(rows, columns), first)
            for own, design, model in zip(evidence, designs, self.models, strict=True):
                own[columns] = cv_lme(
                    data,
                    design,
                    folds=fold_labels(folds, len(rows)),
                    cov=model.covariance,
                    unseen="unit-information",
                )
        maps = [*evidence, *self._comparisons(evidence, runs, 0.0)]
        tables = [pd.DataFrame(own) for own in designs if self.settings.save_designs]
        results = {
            "ar1": None,
            "voxels": len(runs.voxels),
            "fold_scans": [len(fold.rows) for fold in folds],
        }
        return Computed(maps, runs.voxels, results, tables)


def _require_macs_settings(settings: Settings, atlas: MapLike | None) -> None:
    ours = "noise", "per_run_columns", "scale_runs", "drop_first", "searchlight", "average"
    changed = [name for name in ours if getattr(settings, name) != getattr(settings_of(), name)]
    for name in changed + ["atlas"] * (atlas is not None):
        raise ValueError(f"--like-macs follows MACS, which has no --{name.replace('_', '-')}")


def spm_maps(
    models: Mapping[str, PathLike],
    out: PathLike,
    *,
    like_macs: bool = False,
    scans_folder: PathLike | None = None,
    mask: MapLike | None = None,
    noise: Noise = "ar1",
    gap: int = 10,
    per_run_columns: Patterns = None,
    scale_runs: bool = False,
    drop_first: int = 0,
    mask_threshold: float | None = None,
    resample_mask: bool = False,
    atlas: MapLike | None = None,
    searchlight: float | None = None,
    probabilities: bool = False,
    log_bf: str | None = None,
    average: Patterns = None,
    save_designs: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Maps:
    """Write ``NAME_cvlme.nii.gz`` for each of one subject's SPM models. Sessions are the folds.

    Designs, scans, scaling, filter and mask come from the files. Columns are matched across
    sessions by name, and each session's constant and filter are nuisance.

    Parameters
    ----------
    models : dict
        Each model's name and its ``SPM.mat``, estimated or not. All must have the same scans
        and filter.
    out : path
    like_macs : bool
        Give the numbers of the MACS toolbox: columns are matched by position, the filter is
        applied to data and design, and each model has the noise that SPM estimated for it.
    scans_folder : path, optional
        Where to look for the scans first, if they did not move with the models.
    mask : path or image, optional
        By default, the voxels that SPM analyses in all models.
    noise, gap, per_run_columns, scale_runs, drop_first, mask_threshold, resample_mask
        As for `cv_lme_maps`.
    atlas, searchlight, probabilities, log_bf, average, save_designs, overwrite, progress
        As for `cv_lme_maps`.
    """
    if not isinstance(models, Mapping) or not models:
        raise TypeError("models must map each model's name to its SPM.mat")
    settings = settings_of(
        noise=noise,
        gap=gap,
        per_run_columns=per_run_columns,
        scale_runs=scale_runs,
        drop_first=drop_first,
        mask_threshold=mask_threshold,
        resample_mask=resample_mask,
        searchlight=searchlight,
        probabilities=probabilities,
        log_bf=log_bf,
        average=average,
        save_designs=save_designs,
    )._replace(like_macs=bool(like_macs))
    if like_macs:
        _require_macs_settings(settings, atlas)
    root, notes = None if scans_folder is None else Path(absolute(scans_folder)), list[str]()
    if root and not root.is_dir():
        raise NotADirectoryError(f"--scans-folder {scans_folder} is no folder")
    first, *others = read = [read_model(path) for path in models.values()]
    for other in others:
        if difference := _difference(first, other, root):
            raise ValueError(
                f"{first.path} and {other.path} differ in their {difference}; evidences can be "
                "compared only on the same data"
            )
    runs = open_sessions(first, root, notes)
    if mask is None:
        inside = common_mask(read, runs, root)
        mask = map_of(runs[0], inside.astype(np.uint8), np.arange(len(inside)), 0)
    designs = {
        name: [pd.DataFrame(own.design, columns=own.names) for own in model.sessions]
        for name, model in zip(models, read, strict=True)
    }
    nuisance = [np.hstack([own.constants, own.drifts]) for own in first.sessions]
    subject = Subject(runs, designs, nuisance, mask, atlas=atlas)  # type: ignore[arg-type]
    analysis = (_LikeMacs if like_macs else FirstLevel)(subject, out, settings, ignore_labels=True)
    if isinstance(analysis, _LikeMacs):
        analysis.models = read
    analysis.notes += notes
    analysis.folder.prepare(overwrite)
    analysis.inputs.described["spm"] = {
        name: describe_input(model.path) for name, model in zip(models, read, strict=True)
    }
    return analysis.run(overwrite, progress)

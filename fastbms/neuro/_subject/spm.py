"""One subject's maps from the models of SPM."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import quoted
from ..._options import advice, option_at_fault
from ..._paths import PathLike, absolute
from .._outputs.folder import Maps
from .._outputs.maps import map_of
from .._readers.formats import MapLike
from .._readers.runs import reading
from .._readers.spm import Model, read_model
from .._readers.spm_files import common_mask, locate, open_sessions
from .analysis import FirstLevel
from .inputs import Inputs, Subject
from .outputs import Fit
from .scans import fold_labels, make_folds
from .settings import Noise, Patterns, Settings

_BATCH = 4096
_SAME_SCALE = 1e-6
# Of a modulator's variance, this share between sessions costs a clear effect about a nat.
_BETWEEN_SESSIONS = 0.01
_LIKE_MACS = advice("{like_macs=True}")


def _scan_files(model: Model, root: Path | None) -> list[Path]:
    located = {name: locate(name, model, root).resolve() for name in dict.fromkeys(model.files)}
    return [located[name] for name in model.files]


def _difference(first: Model, other: Model, root: Path | None) -> str | None:
    places = [_scan_files(model, root) for model in (first, other)]
    sizes = [[session.rows.tolist() for session in model.sessions] for model in (first, other)]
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


def _note_centres(name: str, model: Model, notes: list[str]) -> None:
    """Runs share their weights, so what the sessions' means differ by is lost to the model."""
    for modulator, sessions in model.modulators.items():
        means = np.concatenate([np.full(len(values), values.mean()) for values in sessions])
        if means.var() > _BETWEEN_SESSIONS * np.concatenate(sessions).var() > 0:
            notes.append(
                f"model {name!r}: SPM centred {quoted(modulator)} in each session, but its means "
                f"range from {means.min():.3g} to {means.max():.3g}, which counts against this "
                "model; centre it over all sessions yourself, and turn SPM's orthogonalisation off"
            )


def _stacked_by_position(model: Model) -> Array:
    """MACS's design: each session's columns and constant, filtered, share their weights."""
    blocks = [np.hstack([session.design, session.constants]) for session in model.sessions]
    if len({block.shape[1] for block in blocks}) > 1:
        raise ValueError(
            f"{model.path}: " + _LIKE_MACS + " needs as many columns in each session, but they "
            f"have {[block.shape[1] for block in blocks]}"
        )
    if model.covariance is None:
        raise ValueError(
            f"{model.path} was not estimated, so " + _LIKE_MACS + " lacks its noise, xVi.V"
        )
    return _filtered(np.vstack(blocks), model)


def _filtered(matrix: Array, model: Model) -> Array:
    for session in model.sessions:
        matrix[session.rows] -= session.drifts @ (session.drifts.T @ matrix[session.rows])
    return matrix


class _LikeMacs(FirstLevel):
    def __init__(
        self,
        models: list[Model],
        inputs: Inputs,
        out: PathLike,
        settings: Settings,
        notes: list[str],
    ) -> None:
        super().__init__(inputs, out, settings, notes)
        self._models = models

    def _fit(self, *, progress: bool) -> Fit:
        from ..._linear.designs import Design
        from ...glm import cv_lme

        images, designs = self.inputs.runs, list(map(_stacked_by_position, self._models))
        kept = [np.arange(run.volumes) for run in images]
        folds = make_folds(images, self.inputs.run_names, kept, self.settings, self.notes)
        if len(images) == 1:
            self.notes.append(
                "on one session MACS also fits the scans between the halves, so its maps differ"
            )
        with reading(images, self._mask()) as collect:
            runs = collect([fold.rows for fold in folds], progress=progress)
        rows, usable = np.arange(len(runs.stored)), np.flatnonzero(runs.usable)
        evidence = np.full((len(designs), len(runs.voxels)), np.nan)
        score = partial(cv_lme, folds=fold_labels(folds, len(rows)), unseen="unit-information")
        for columns in np.array_split(usable, 1 + len(usable) // _BATCH):
            data = _filtered(runs.values(rows, columns), self._models[0])
            for row, design, model in zip(evidence, designs, self._models, strict=True):
                row[columns] = score(data, design, cov=model.covariance)
        scans = [len(fold.rows) for fold in folds]
        results = {"ar1": None, "voxels": len(runs.voxels), "fold_scans": scans}
        numbered = [Design(matrix, "", list(range(matrix.shape[1]))) for matrix in designs]
        return Fit(runs, numbered, evidence, results)


def _require_macs_settings(settings: Settings, atlas: MapLike | None) -> None:
    ours = ["noise", "splits", "per_run_columns", "scale_runs", "drop_first"]
    ours += ["smoothing", "searchlight", "average", "baseline"]
    changed = [name for name in ours if getattr(settings, name) != getattr(Settings(), name)]
    if changed or atlas is not None:
        option = option_at_fault(changed[0] if changed else "atlas")
        raise ValueError(_LIKE_MACS + " follows MACS, which has no " + option)


def spm_maps(
    models: Mapping[str, PathLike],
    out: PathLike,
    *,
    like_macs: bool = False,
    scans_folder: PathLike | None = None,
    mask: MapLike | None = None,
    noise: Noise = "ar1",
    gap: int = 10,
    splits: int = 2,
    per_run_columns: Patterns = None,
    scale_runs: bool = False,
    drop_first: int = 0,
    mask_threshold: float | None = None,
    resample_mask: bool = False,
    smoothing: float | None = None,
    atlas: MapLike | None = None,
    searchlight: float | None = None,
    probabilities: bool = False,
    log_bf: str | None = None,
    average: Patterns = None,
    baseline: bool = False,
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
    noise, gap, splits, per_run_columns, scale_runs, drop_first, mask_threshold, resample_mask
        As for `cv_lme_maps`.
    smoothing, atlas, searchlight, probabilities, log_bf, average, baseline, save_designs
        As for `cv_lme_maps`.
    overwrite, progress
        As for `cv_lme_maps`.

    Returns
    -------
    Maps

    See Also
    --------
    cv_lme_maps, group_maps
    """
    import pandas as pd

    if not isinstance(models, Mapping) or not models:
        raise TypeError("models must map each model's name to its SPM.mat")
    settings = Settings.of(locals())
    if like_macs:
        _require_macs_settings(settings, atlas)
    root, notes = None if scans_folder is None else Path(absolute(scans_folder)), list[str]()
    if root and not root.is_dir():
        raise NotADirectoryError(
            advice("{scans_folder} is no folder", scans_folder=str(scans_folder))
        )
    first, *others = read = [read_model(path) for path in models.values()]
    for other in others:
        if difference := _difference(first, other, root):
            raise ValueError(
                f"{first.path} and {other.path} differ in their {difference}; evidences can be "
                "compared only on the same data"
            )
    runs = open_sessions(first, root, notes)
    for name, model in zip(models, read, strict=True):
        _note_centres(name, model, notes)
    if first.is_concatenated:
        # SPM scales each session to one mean, but concatenated runs only as a whole.
        settings = replace(settings, scale_runs=not like_macs)
        scaled = "" if like_macs else ", and were scaled to one gain"
        notes.append(f"the {len(runs)} concatenated runs of SPM.nscan are the folds{scaled}")
    if mask is None:
        inside = common_mask(read, runs, root)
        mask = map_of(runs[0], inside.astype(np.uint8), np.arange(len(inside)), 0)
    designs = {
        name: [pd.DataFrame(session.design, columns=session.names) for session in model.sessions]
        for name, model in zip(models, read, strict=True)
    }
    nuisance = [np.hstack([session.constants, session.drifts]) for session in first.sessions]
    subject = Subject(runs, designs, nuisance, mask, atlas=atlas)  # type: ignore[arg-type]
    paths = {name: model.path for name, model in zip(models, read, strict=True)}
    inputs = Inputs(subject, notes, ignore_labels=True, spm=paths)
    kind = partial(_LikeMacs, read) if like_macs else FirstLevel
    return kind(inputs, out, settings, notes).run(overwrite=overwrite, progress=progress)

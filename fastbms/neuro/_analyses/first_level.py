"""One subject's cvLME maps, from runs and design tables."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays.checks import Array, as_list, choice, positive, whole_number
from ..._arrays.folds import split
from ..._linear.ar1 import AR1
from ..._linear.designs import Design
from .._outputs.folder import Folder, Maps, describe_input, require_file_names
from .._readers.images import Image, mask_voxels
from .._readers.regressors import cosine_drifts, match_by_name, read_regressors, require_matches
from .._readers.runs import reading


def _noise(noise: Any) -> str | float:
    if isinstance(noise, str):
        return choice(noise, "noise", ("ar1", "iid"))
    return (noise if isinstance(noise, AR1) else AR1(noise)).rho


def _hertz(high_pass: Any) -> float:
    """No cut-off in fMRI is above 1 Hz or below 1 s, so the value shows its unit."""
    value = positive(high_pass, "high_pass")
    return value if value < 1 else 1 / value


def settings_of(
    nuisance_columns: Any = None,
    high_pass: Any = None,
    tr: Any = None,
    noise: Any = "ar1",
    gap: Any = 10,
    decimal: Any = None,
) -> dict[str, Any]:
    """The checked settings, as the record holds them."""
    return {
        "nuisance_columns": as_list(nuisance_columns) if nuisance_columns else None,
        "high_pass_hz": None if high_pass is None else _hertz(high_pass),
        "tr": None if tr is None else positive(tr, "tr"),
        "noise": _noise(noise),
        "gap": whole_number(gap, "gap", 0),
        "decimal": None if decimal is None else choice(decimal, "decimal", (".", ",")),
    }


class FirstLevel:
    """One subject's analysis. Making it reads headers only."""

    def __init__(
        self, bold: Any, models: Any, out: Any, nuisance: Any, mask: Any, settings: dict[str, Any]
    ) -> None:
        if not isinstance(models, Mapping) or not models:
            raise TypeError("models must map each model's name to its design tables")
        require_file_names(models, "model")
        self.runs = [Image(run, f"run {number}") for number, run in enumerate(as_list(bold), 1)]
        if not self.runs:
            raise ValueError("bold is empty; expected at least one run")
        for number, run in enumerate(self.runs):
            run.require_grid_of(self.runs[0])
            if run.volumes < 2:
                raise ValueError(f"{run.name} is a single volume; expected a 4-D run")
            if any(
                os.path.samefile(run.files[0], own.files[0])
                for own in self.runs[:number]
                if run.files and own.files
            ):
                raise ValueError(f"{run.name} is given twice, so it would be tested on itself")
        self.models = {name: self._per_run(own, f"model {name!r}") for name, own in models.items()}
        self.nuisance = [] if nuisance is None else self._per_run(nuisance, "nuisance")
        if settings["nuisance_columns"] and not self.nuisance:
            raise ValueError("nuisance columns were picked, but no nuisance tables were given")
        self.mask, self.settings = None if mask is None else Image(mask, "the mask"), settings
        self.folder = Folder(out, "cvlme", [f"{name}_cvlme.nii.gz" for name in models])

    def _per_run(self, tables: Any, label: str) -> list[Any]:
        if len(tables := as_list(tables)) != len(self.runs):
            raise ValueError(
                f"{label} has {len(tables)} tables for {len(self.runs)} runs; expected one for "
                "each run"
            )
        return tables

    @cached_property
    def inputs(self) -> dict[str, Any]:
        return {
            "bold": [describe_input(run) for run in self.runs],
            "models": {name: list(map(describe_input, own)) for name, own in self.models.items()},
            "nuisance": list(map(describe_input, self.nuisance)),
            "mask": None if self.mask is None else describe_input(self.mask),
        }

    def _read(self, tables: list[Any], label: str, patterns: Any, notes: list[str]) -> list[Any]:
        return [
            read_regressors(
                table, f"{label}, run {number}", run, patterns, self.settings["decimal"], notes
            )
            for number, (table, run) in enumerate(zip(tables, self.runs, strict=False), 1)
        ]

    def _folds(self, notes: list[str]) -> Array:
        """Each scan's run from 1; or for a single run its half, and -1 in the gap."""
        scans = [run.volumes for run in self.runs]
        if len(scans) > 1:
            return np.repeat(np.arange(len(scans)) + 1, scans)
        half = (scans[0] - self.settings["gap"]) // 2
        if half < 2:
            raise ValueError(
                f"{self.runs[0].name} has too few scans for two halves and a gap of "
                f"{self.settings['gap']}"
            )
        notes.append(
            f"the single run was split in halves of {half} scans, {scans[0] - 2 * half} apart"
        )
        return np.repeat([1, -1, 2], [half, scans[0] - 2 * half, half])

    def _nuisance(self, folds: Array, times: list[float], notes: list[str]) -> Array:
        """Weights are each fold's own, so the folds' columns need not line up."""
        patterns, hertz = self.settings["nuisance_columns"], self.settings["high_pass_hz"]
        tables = self._read(self.nuisance, "nuisance", patterns, notes)
        require_matches(patterns or (), tables)
        blocks = []
        for fold, rows in enumerate(split(folds, len(folds)).rows):
            run, parts = fold % len(self.runs), [np.ones((len(rows), 1))]
            if tables:
                values = tables[run].matrix(list(tables[run].columns))
                parts.append(values[rows] if len(self.runs) == 1 else values)
            if hertz:
                parts.append(cosine_drifts(len(rows), times[run], hertz))
            blocks.append((rows, np.hstack(parts)))
        matrix = np.zeros((len(folds), max(block.shape[1] for _, block in blocks)))
        for rows, block in blocks:
            matrix[rows, : block.shape[1]] = block
        return matrix

    def _designs(self, notes: list[str]) -> list[Design]:
        return [
            match_by_name(name, self._read(tables, f"model {name!r}", None, notes), notes)
            for name, tables in self.models.items()
        ]

    def run(self, overwrite: bool, progress: bool) -> Maps:
        self.folder.require_free(overwrite)
        given = None if self.mask is None else mask_voxels(self.mask, self.runs[0])
        filtered = self.runs if self.settings["high_pass_hz"] else []
        times = [self.settings["tr"] or run.repetition_time() for run in filtered]
        notes: list[str] = []
        # The runs decompress while the tables are read and Numba is imported.
        with reading(self.runs, given) as collect:
            designs, folds = self._designs(notes), self._folds(notes)
            nuisance = self._nuisance(folds, times, notes)
            from .evidence import ModelSpace

            space = ModelSpace(designs, folds, nuisance, notes)
            contents = {"inputs": self.inputs, "settings": self.settings}
            loaded = collect(progress)
        evidence, rho = space.evidence(loaded, self.settings["noise"])
        voxels = loaded.voxels[loaded.inside]
        if failed := np.count_nonzero(np.isnan(evidence).any(axis=0)):
            notes.append(
                f"{failed} of {len(voxels)} voxels in the mask are NaN: missing, constant or "
                "fitted exactly"
            )
        sizes = np.bincount(folds[folds > 0])[1:].tolist()
        contents["results"] = {
            "ar1": rho,
            "voxels": len(voxels),
            "tr": times or None,
            "fold_scans": sizes,
        }
        writers = [self.runs[0].map_writer(values, voxels) for values in evidence]
        return self.folder.write(writers, contents, notes)


def cv_lme_maps(
    bold: Any,
    models: Mapping[str, Any],
    out: str | Path,
    *,
    nuisance: Any = None,
    mask: Any = None,
    nuisance_columns: Sequence[str] | None = None,
    high_pass: float | None = None,
    tr: float | None = None,
    noise: str | float = "ar1",
    gap: int = 10,
    decimal: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Maps:
    """Write ``NAME_cvlme.nii.gz`` for each model of one subject. Runs are the folds.

    Parameters
    ----------
    bold : list of paths or nibabel images
        The 4-D runs.
    models : dict
        Each model's name, and its design for each run: a path, DataFrame or array.
    out : path
    nuisance : list of tables, optional
        One for each run. A run's mean is always nuisance.
    mask : path or image, optional
        By default, the voxels that are finite and vary in every run.
    nuisance_columns : list of str, optional
        Shell-style patterns that pick columns of the nuisance tables.
    high_pass : float, optional
        The cut-off of cosine drifts: in Hz if below 1, and otherwise in seconds.
    tr : float, optional
        Seconds between scans, in place of the headers'.
    noise : "ar1", "iid" or float
        Estimate one AR(1) coefficient, assume none, or use the given one.
    gap : int
        Scans left out between the halves of a single run.
    decimal : "." or ",", optional
        The tables' decimal mark, where it is ambiguous.
    overwrite, progress : bool

    Examples
    --------
    >>> import tempfile, nibabel as nib, numpy as np, fastbms as fb
    >>> rng = np.random.default_rng(0)
    >>> runs = [nib.Nifti1Image(rng.normal(size=(3, 3, 2, 40)), np.eye(4)) for _ in range(2)]
    >>> with tempfile.TemporaryDirectory() as out:
    ...     fb.neuro.cv_lme_maps(runs, {"task": list(rng.normal(size=(2, 40)))}, out).files[0].name
    'task_cvlme.nii.gz'
    """
    settings = settings_of(nuisance_columns, high_pass, tr, noise, gap, decimal)
    return FirstLevel(bold, models, out, nuisance, mask, settings).run(overwrite, progress)

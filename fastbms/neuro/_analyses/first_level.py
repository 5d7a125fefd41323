"""One subject's cvLME maps, from runs and design tables."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays.checks import Array
from ..._paths import PathLike
from .._outputs.folder import Folder, Maps
from .._outputs.maps import map_writer
from .._outputs.records import Record
from .._readers.headers import LONGEST_TR, SHORTEST_TR
from .._readers.images import ImageLike
from .._readers.masks import mask_voxels
from .._readers.regressors import Regressors, TableLike, matches, read_regressors
from .._readers.runs import reading
from .._readers.timing import repetition_time, same_time
from .intensity import head_voxels, run_scales
from .scans import Fold, flagged_scans, fold_labels, make_folds, scans_of
from .settings import Noise, Patterns, Settings, settings_of
from .subject import MAP_SUFFIX, Inputs, PerRun, Subject

_NOISE_MAP = "ar1.nii.gz"
_DUMMIES = "non_steady_state_outlier*"


class Computed(NamedTuple):
    maps: Array  # (files, voxels)
    voxels: Array  # their numbers in the grid
    results: Record


class FirstLevel:
    """One subject's analysis. Making it reads headers only."""

    def __init__(
        self, subject: Subject, out: PathLike, settings: Settings, ignore_labels: bool
    ) -> None:
        self.inputs, self.settings = Inputs(subject, ignore_labels), settings
        self.notes = list(self.inputs.notes)
        if (settings.nuisance_columns or settings.drop_flagged) and not self.inputs.nuisance:
            raise ValueError("nuisance columns were picked, but no nuisance tables were given")
        if (settings.mask_threshold is not None or settings.resample_mask) and not self.inputs.mask:
            raise ValueError("--mask-threshold and --resample-mask need a mask")
        self.folder = Folder(
            out,
            "cvlme",
            [name + MAP_SUFFIX for name in self.inputs.models]
            + [_NOISE_MAP] * (settings.noise == "voxel"),
        )
        pairs = zip(self.inputs.runs, self.inputs.sampled, strict=True)
        self._scans = [scans_of(run, sampled, settings.drop_first) for run, sampled in pairs]
        filtered = self.inputs.runs if settings.high_pass_hz else []
        self.times = [repetition_time(run, settings.tr, self.notes) for run in filtered]

    def _read(
        self, tables: Sequence[TableLike | None], label: str, patterns: Sequence[str] | None = None
    ) -> list[Regressors]:
        options = patterns, self.settings.decimal, self.notes, label == "nuisance"
        found = [
            read_regressors(table, f"{label}, run {number}", scans, *options)
            for number, (table, scans) in enumerate(zip(tables, self._scans, strict=False), 1)
        ]
        for table, time in zip(found, [] if self.settings.tr else self.times, strict=False):
            step = table.seconds or 0
            if SHORTEST_TR <= step <= LONGEST_TR and not same_time(step, time):
                raise ValueError(
                    f"{table.name} has a row every {step:g} s, but its run states a repetition "
                    f"time of {time:g} s; give the right one with --tr"
                )
        return found

    def _confounds_and_folds(self) -> tuple[list[Regressors], list[Fold]]:
        from .designs import require_matches

        settings, kept = self.settings, [own.subsets[-1] for own in self._scans]
        picked, flags = settings.nuisance_columns or [], settings.drop_flagged or []
        tables = self._read(
            self.inputs.nuisance, "nuisance", picked and [*picked, *flags, _DUMMIES]
        )
        require_matches(picked + flags, tables, self.notes)
        for at, table in enumerate(tables):
            kept[at] = np.setdiff1d(kept[at], flagged_scans(table, flags))
            for name in list(table.columns):
                if not matches(name, flags) and (not picked or matches(name, picked)):
                    continue
                if table.columns.pop(name)[kept[at]].any():
                    self.notes.append(
                        "the nuisance tables flag dummy scans, which were analysed; to leave them "
                        f"out, pass --drop-flagged '{_DUMMIES}'"
                    )
        return tables, make_folds(
            self.inputs.runs, kept, settings.drop_first, settings.gap, self.notes
        )

    def _mask(self) -> Array | None:
        if self.inputs.mask is None:
            return None
        options = self.settings.mask_threshold, self.settings.resample_mask, self.notes
        return mask_voxels(self.inputs.mask, self.inputs.runs[0], *options)

    def compute(self, progress: bool) -> Computed:
        inputs, settings, notes = self.inputs, self.settings, self.notes
        # The runs decompress while the tables are read and SciPy and Numba are imported.
        with reading(inputs.runs, self._mask()) as collect:
            from .designs import build_designs
            from .evidence import Models

            models = {
                name: self._read(own, f"model {name!r}") for name, own in inputs.models.items()
            }
            confounds, folds = self._confounds_and_folds()
            designs = build_designs(models, confounds, folds, self.times, settings, notes)
            space = Models(designs, fold_labels(folds, len(designs.nuisance)), notes)
            _ = inputs.described
            runs = collect([fold.rows for fold in folds], progress)
        head = np.flatnonzero(runs.usable) if inputs.mask else head_voxels(runs, folds[0])
        if scales := run_scales(runs, folds, head, settings.scale_runs, notes):
            runs.scaling[:] *= np.repeat(scales, [run.volumes for run in inputs.runs])[:, None]
        rho: float | Array = 0.0 if isinstance(settings.noise, str) else settings.noise
        if settings.noise == "voxel":
            rho = space.voxel_ar1(runs)
        if settings.noise == "ar1":
            air = np.count_nonzero(runs.usable) - len(head)
            rho = space.pooled_ar1(runs, head if air else None)
            if air:
                notes.append(
                    f"{air} dark voxels were taken for air, and left out of the AR(1) estimate; "
                    "--mask sets its voxels outright"
                )
        evidence, voxels = space.evidence(runs, rho), runs.voxels[runs.inside]
        if failed := np.count_nonzero(np.isnan(evidence).any(axis=0)):
            notes.append(
                f"{failed} of {len(voxels)} voxels in the mask are NaN: missing or constant in "
                "some run, or fitted exactly"
            )
        noise: Record = {"ar1": rho}
        if not isinstance(rho, float):
            evidence = np.vstack([evidence, rho[runs.inside]])
            noise = {
                "ar1": None,
                "ar1_quartiles": np.nanquantile(rho[head], [0.25, 0.5, 0.75]).tolist(),
            }
        results = noise | {
            "voxels": len(voxels),
            "tr": self.times or None,
            "fold_scans": [len(fold.rows) for fold in folds],
            "drifts": designs.drifts,
            "nuisance_spans": designs.spans,
            "run_scales": scales,
        }
        return Computed(evidence, voxels, results)

    def write(self, computed: Computed, overwrite: bool) -> Maps:
        contents = {
            "inputs": self.inputs.described,
            "settings": self.settings._asdict(),
            "results": computed.results,
        }
        writers = [map_writer(self.inputs.runs[0], own, computed.voxels) for own in computed.maps]
        return self.folder.write(writers, contents, self.notes, overwrite)

    def run(self, overwrite: bool, progress: bool) -> Maps:
        self.folder.prepare(overwrite)
        return self.write(self.compute(progress), overwrite)


def cv_lme_maps(
    bold: PerRun[ImageLike],
    models: Mapping[str, PerRun[TableLike]],
    out: PathLike,
    *,
    nuisance: PerRun[TableLike | None] = None,
    mask: ImageLike | None = None,
    nuisance_columns: Patterns = None,
    high_pass: float | None = None,
    tr: float | None = None,
    noise: Noise = "ar1",
    gap: int = 10,
    decimal: Literal[".", ","] | None = None,
    per_run_columns: Patterns = None,
    scale_runs: bool = False,
    drop_first: int = 0,
    drop_flagged: Patterns = None,
    sample_masks: PerRun[ArrayLike | None] = None,
    mask_threshold: float | None = None,
    resample_mask: bool = False,
    ignore_labels: bool = False,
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
        One for each run, or None for a run without. A run's mean is always nuisance.
    mask : path or image, optional
        By default, the voxels that are finite and vary in every run.
    nuisance_columns : list of str, optional
        Shell-style patterns that pick columns of the nuisance tables.
    high_pass : float, optional
        The cut-off of cosine drifts: in Hz if below 1, and otherwise in seconds.
    tr : float, optional
        Seconds between scans, in place of the sidecars' and headers'.
    noise : "ar1", "voxel", "iid" or float
        Estimate one AR(1) coefficient, or one for each voxel, which is written to
        ``ar1.nii.gz``; assume none; or use the given one.
    gap : int
        Scans left out between the halves of a single run.
    decimal : "." or ",", optional
        The tables' decimal mark, where it is ambiguous.
    per_run_columns : list of str, optional
        Patterns that pick columns of the designs which get their own weights in each run.
    scale_runs : bool
        Bring all runs to one gain.
    drop_first : int
        Scans to leave out at the start of each run. Tables may have or lack their rows.
    drop_flagged : list of str, optional
        Patterns that pick nuisance columns whose ones mark scans to leave out.
    sample_masks : list of array_like, optional
        For each run, the indices or flags of the scans to keep, as in nilearn.
    mask_threshold : float, optional
        Voxels of the mask count only above it.
    resample_mask : bool
        Take a mask on another grid, by the nearest voxel.
    ignore_labels : bool
        Pair files as they are listed, although their BIDS labels disagree.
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
    settings = settings_of(
        nuisance_columns=nuisance_columns,
        high_pass=high_pass,
        tr=tr,
        noise=noise,
        gap=gap,
        decimal=decimal,
        per_run_columns=per_run_columns,
        scale_runs=scale_runs,
        drop_first=drop_first,
        drop_flagged=drop_flagged,
        mask_threshold=mask_threshold,
        resample_mask=resample_mask,
    )
    subject = Subject(bold, models, nuisance, mask, sample_masks)
    return FirstLevel(subject, out, settings, ignore_labels).run(overwrite, progress)

"""The commands for one subject: `cv_lme_maps` and `spm_maps`.

A `SubjectAnalysis` is what was asked for. `compute` takes it through the steps, and `store`
writes the result. The steps are imported only once the runs are being read, since importing SciPy
and Numba takes about as long.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array
from .._arrays.messages import listed, nearest
from .._arrays.process import isolated
from .._notes import PLAIN_LOG, Log, concerning, gathered, note
from .._options import advice, option_at_fault
from .._paths import PathLike, absolute
from ._names import AVERAGE_ENDING, require_file_names
from ._settings import UNSTATED_NOISE, UNSTATED_SPLITS, Noise, Patterns, SubjectSettings
from ._sources.formats import MapLike, RunLike, mask_voxels, require_mask
from ._sources.images import Image, map_of
from ._sources.inputs import PerRun, Subject, SubjectInputs, is_regional, open_subject
from ._sources.load import reading
from ._sources.spm import (
    SpmModel,
    common_mask,
    filtered,
    note_session_centres,
    open_sessions,
    read_spm_model,
    require_same_data,
)
from ._sources.tables import TableLike
from ._sources.timing import Clock, clock_of
from ._store.files import Content, Files, subject_files
from ._store.folder import Folder, Maps
from ._store.record import (
    Json,
    describe_beside_runs,
    describe_designs,
    describe_fits,
    describe_noise,
    describe_reading,
    describe_runs,
    new_record,
)

if TYPE_CHECKING:
    from ._designs.assemble import Designs
    from ._steps.fit import Fit

_LIKE_MACS = advice("{like_macs=True}")
# The options that MACS has no counterpart of.
_NOT_IN_MACS = (
    *("edition", "noise", "splits", "per_run_columns", "scale_runs", "drop_first"),
    *("smoothing", "searchlight", "average", "baseline", "regions"),
)


class FromStudy(NamedTuple):
    """What a study has settled for its subject."""

    clocks: list[Clock]
    record: Json  # how it built the designs
    baseline_models: list[str]  # one for each set of confounds
    repeats: set[str]  # the models that it knows to be the same as an earlier one


@dataclass(frozen=True)
class SubjectAnalysis:
    """One subject's checked inputs and settings, and where its results go."""

    inputs: SubjectInputs
    settings: SubjectSettings
    clocks: list[Clock]  # empty unless a filter needs them
    files: Files[Fit]
    folder: Folder
    study: FromStudy | None

    @cached_property
    def described_beside_runs(self) -> Json:
        return describe_beside_runs(self.inputs)

    @cached_property
    def described(self) -> Json:
        """The record's ``inputs``, for which every file is read."""
        return {"bold": describe_runs(self.inputs.runs)} | self.described_beside_runs

    @cached_property
    def designs(self) -> Designs:
        """The checked designs. Their notes are raised when they are first asked for."""
        from ._designs.assemble import build_designs

        inputs = self.inputs
        runs = inputs.scans(self.settings.drop_first)
        return build_designs(
            runs, inputs.models, inputs.nuisance, self.clocks, self.settings, inputs.families
        )


class Computed(NamedTuple):
    """One subject's results, ready to be stored."""

    contents: dict[str, Content]  # by file name
    like: Image  # whose grid and format the maps have
    voxels: Array  # their places in that grid
    results: Json  # for the record


def _require_fitting(settings: SubjectSettings, inputs: SubjectInputs) -> None:
    """Refuse options that contradict each other, or that these inputs have no use for."""
    if (settings.nuisance_columns or settings.drop_flagged) and not inputs.nuisance:
        option = advice("{nuisance_columns}" if settings.nuisance_columns else "{drop_flagged}")
        raise ValueError(option + " picks nuisance columns, but no nuisance tables were given")
    require_mask(inputs.mask, settings.mask_threshold, resample=settings.resample_mask)
    if (settings.regions or inputs.atlas) and settings.edition == 2 and inputs.runs[0].locations:
        option = advice("{regions}" if settings.regions else "{atlas}")
        raise ValueError(option + f" is for images, but {inputs.runs[0].name} already has regions")
    if settings.regions and not inputs.atlas:
        raise ValueError(advice("{regions=mean} needs {atlas}"))
    if settings.searchlight and inputs.atlas:
        raise ValueError(advice("{atlas} and {searchlight} exclude each other; give one of them"))
    if settings.searchlight and not inputs.runs[0].is_volume:
        raise ValueError(advice("{searchlight} needs volumes; for surfaces, use {atlas}"))
    if settings.smoothing and not inputs.runs[0].is_volume:
        raise ValueError(advice("{smoothing} needs volumes, unlike ") + inputs.runs[0].name)
    if is_regional(settings, inputs) and (settings.noise == "voxel" or settings.average):
        option = advice("{average}" if settings.average else "{noise=voxel}")
        raise ValueError(option + " is for single voxels, not for an atlas or searchlight")
    if (base := settings.log_bf) is not None and base not in list(inputs.models):
        cause = advice("{log_bf} is not a model", log_bf=base)
        raise ValueError(cause + nearest(str(base), inputs.models))
    require_file_names(settings.average or (), "regressor", AVERAGE_ENDING)


def subject_analysis(
    inputs: SubjectInputs,
    settings: SubjectSettings,
    out: PathLike,
    log: Log = PLAIN_LOG,
    study: FromStudy | None = None,
) -> SubjectAnalysis:
    """Check the settings against the inputs, and name the files. No voxel is read yet."""
    _require_fitting(settings, inputs)
    files = subject_files(inputs, settings, study.baseline_models if study else [])
    folder = Folder(out, "cvlme", files.names, log)
    clocks = []
    if settings.high_pass_hz:
        clocks = study.clocks if study else [clock_of(run, settings.tr) for run in inputs.runs]
    return SubjectAnalysis(inputs, settings, clocks, files, folder, study)


def mask_of(analysis: SubjectAnalysis) -> Array | None:
    """The numbers of the voxels inside the subject's mask, if it has one."""
    inputs = analysis.inputs
    settings = analysis.settings
    if inputs.mask is None:
        return None
    return mask_voxels(
        inputs.mask, inputs.runs[0], settings.mask_threshold, resample=settings.resample_mask
    )


def designs_of(analysis: SubjectAnalysis) -> tuple[Designs, list[str]]:
    """The subject's checked designs, and the regressors whose weights can be averaged."""
    from .._analysis.overlap import same_design_note
    from ._designs.assemble import averageable

    settings = analysis.settings
    study = analysis.study
    designs = analysis.designs
    built = designs.models.designs
    if sets := built.same_designs(besides=study.repeats if study else ()):
        note(same_design_note(sets))
    if settings.baseline and settings.per_run_columns and not study:
        note(
            f"the columns {listed(settings.per_run_columns)} have weights for each run, so "
            "they count as confounds, and the baseline has them too"
        )
    return designs, averageable(built, settings.average or [], may_lack=bool(study))


def _computed(analysis: SubjectAnalysis, fit: Fit, like: Image, results: Json) -> Computed:
    contents = {
        name: content[fit.inside] if isinstance(content, np.ndarray) else content
        for name, content in analysis.files.contents(fit).items()
    }
    return Computed(contents, like, fit.voxels[fit.inside], results)


def compute(analysis: SubjectAnalysis, *, progress: bool = False) -> Computed:
    """Read the runs, build the designs, and fit the models."""
    inputs = analysis.inputs
    settings = analysis.settings
    with reading(inputs.runs, mask_of(analysis)) as wait_for_runs:
        # All that needs no voxels is done here, while other threads decompress the runs.
        from ._steps.fit import fit_models, prepare_runs

        designs, averageable = designs_of(analysis)
        _ = analysis.described, designs.models.designs.correlations  # both are kept for the record
        runs = wait_for_runs([fold.rows for fold in designs.folds], progress=progress)
    prepared = prepare_runs(runs, inputs, designs.folds, settings)
    del runs  # smoothing may have made a copy
    fit = fit_models(prepared, designs.models, inputs, settings, averageable)
    results = {
        **describe_noise(fit.noise, settings.noise),
        "voxels": int(fit.inside.sum()),
        **describe_reading(inputs.runs[0], analysis.clocks),
        **describe_designs(designs, prepared.scales),
        **describe_fits(fit, prepared, designs),
    }
    return _computed(analysis, fit, prepared.like, results)


def store(analysis: SubjectAnalysis, computed: Computed, *, overwrite: bool) -> Maps:
    """Write the maps, and a record with the notes gathered so far."""
    record = new_record(
        "cvlme",
        inputs=analysis.described,
        settings=analysis.settings.recorded(),
        results=computed.results,
        outputs=analysis.folder.files,
        study=analysis.study.record if analysis.study else None,
    )
    writers = analysis.files.writers(computed.contents, computed.like, computed.voxels)
    return analysis.folder.write(writers, record, overwrite=overwrite)


@isolated
def cv_lme_maps(
    bold: PerRun[RunLike],
    models: Mapping[str, PerRun[TableLike]],
    out: PathLike,
    *,
    nuisance: PerRun[TableLike | None] = None,
    mask: MapLike | None = None,
    nuisance_columns: Patterns = None,
    high_pass: float | None = None,
    tr: float | None = None,
    noise: Noise = UNSTATED_NOISE,
    gap: int = 10,
    splits: int = UNSTATED_SPLITS,
    decimal: Literal[".", ","] | None = None,
    per_run_columns: Patterns = None,
    scale_runs: bool = False,
    drop_first: int = 0,
    drop_flagged: Patterns = None,
    sample_masks: PerRun[ArrayLike | None] = None,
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
    edition: Literal[1, 2] = 1,
    regions: Literal["mean"] | None = None,
    ignore_labels: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Maps:
    """Write ``NAME_cvlme.nii.gz`` for each model of one subject. Runs are the folds.

    Parameters
    ----------
    bold : list of paths or nibabel images
        The runs: 4-D images, GIFTI or CIFTI series, or tables with a column for each region.
        Maps have the same format. A run of 3-D files is a list within the list, or a pattern.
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
    noise : "ar1", "arma", "voxel", "iid", float, AR1 or ARMA11
        "arma" is recommended: ARMA(1,1) in each voxel, written to ``arma_rho`` and ``arma_phi``;
        with an atlas or searchlight, one for all voxels. "ar1" estimates one AR(1) coefficient,
        and "voxel" one for each voxel, written to ``ar1``. "iid" assumes none. A number is an
        AR(1) coefficient.
    gap : int
        Scans left out between the parts of a single run.
    splits : int
        The parts of a single run, which are its folds. An unbalanced design needs more than two.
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
    smoothing : float, optional
        Smooth volumes within the mask, by a Gaussian of this full width at half maximum, in mm.
    atlas : path or image, optional
        Score each of its regions as a whole, by the multivariate GLM.
    searchlight : float, optional
        Likewise score the sphere of this radius, in mm, around each voxel.
    probabilities : bool
        Also write each model's posterior probability, ``NAME_probability``.
    log_bf : str, optional
        Also write each other model's log Bayes factor against this one, ``NAME_log_bf``.
    average : list of str, optional
        Also write these regressors' weights, averaged over the models by their probabilities,
        ``REGRESSOR_average``. A model that lacks the regressor counts as 0.
    baseline : bool
        Also write ``baseline``, the evidence of the nuisance alone, for `group_maps`.
    save_designs : bool
        Also write each model's design over all runs, which a report then shows.
    edition : 1 or 2
        2 is recommended. Its defaults are ``noise="arma"``, ``splits=4`` and ``baseline=True``, and
        it keeps the fits that `group_maps` needs in that edition. Regions are matched by name,
        and their maps are the columns of ``by_region.tsv``.
    regions : "mean", optional
        In edition 2, score the mean series of each region of the atlas, and not its pattern.
    ignore_labels : bool
        Pair files as they are listed, although their BIDS labels disagree.
    overwrite, progress : bool

    Returns
    -------
    Maps

    See Also
    --------
    spm_maps, run_cohort, group_maps, fastbms.glm.cv_lme

    Examples
    --------
    >>> import tempfile, nibabel as nib, numpy as np, fastbms as fb
    >>> rng = np.random.default_rng(0)
    >>> runs = [nib.Nifti1Image(rng.normal(size=(3, 3, 2, 40)), np.eye(4)) for _ in range(2)]
    >>> with tempfile.TemporaryDirectory() as out:
    ...     fb.neuro.cv_lme_maps(runs, {"task": list(rng.normal(size=(2, 40)))}, out).files[0].name
    'task_cvlme.nii.gz'
    """
    settings = SubjectSettings.of(locals())
    subject = Subject(bold, models, nuisance, mask, sample_masks, atlas)
    with gathered():
        analysis = subject_analysis(
            open_subject(subject, settings.edition, ignore_labels=ignore_labels), settings, out
        )
        analysis.folder.prepare(overwrite=overwrite)
        return store(analysis, compute(analysis, progress=progress), overwrite=overwrite)


def _require_macs_settings(settings: SubjectSettings, atlas: MapLike | None) -> None:
    defaults = SubjectSettings()
    changed = [name for name in _NOT_IN_MACS if getattr(settings, name) != getattr(defaults, name)]
    if changed or atlas is not None:
        option = option_at_fault(changed[0] if changed else "atlas")
        raise ValueError(_LIKE_MACS + " follows MACS, which has no " + option)


def _macs_design(model: SpmModel) -> Array:
    """In MACS, the sessions' columns and constants are filtered, and share weights by position."""
    blocks = [np.hstack([session.design, session.constants]) for session in model.sessions]
    widths = [block.shape[1] for block in blocks]
    if len(set(widths)) > 1:
        raise ValueError(
            f"{model.path}: " + _LIKE_MACS + " needs as many columns in each session, but they "
            f"have {widths}"
        )
    if model.covariance is None:
        raise ValueError(
            f"{model.path} was not estimated, so " + _LIKE_MACS + " lacks its noise, xVi.V"
        )
    return filtered(np.vstack(blocks), model)


def _compute_like_macs(
    analysis: SubjectAnalysis, models: list[SpmModel], *, progress: bool
) -> Computed:
    from ._designs.folds import make_folds
    from ._steps.fit import fit_like_macs

    inputs = analysis.inputs
    designs = [_macs_design(model) for model in models]
    folds = make_folds(inputs.scans(0), inputs.sampled, analysis.settings)
    if len(inputs.runs) == 1:
        note("on one session MACS also fits the scans between the halves, so its maps differ")
    with reading(inputs.runs, mask_of(analysis)) as wait_for_runs:
        runs = wait_for_runs([fold.rows for fold in folds], progress=progress)
    fold_scans = [len(fold.rows) for fold in folds]
    results = {"ar1": None, "voxels": len(runs.voxels), "fold_scans": fold_scans}
    return _computed(analysis, fit_like_macs(runs, models, designs, folds), inputs.runs[0], results)


def _open_spm(
    models: Mapping[str, SpmModel],
    root: Path | None,
    mask: MapLike | None,
    atlas: MapLike | None,
) -> SubjectInputs:
    """A subject's inputs from its SPM models. ``root`` is where to look for the scans first."""
    import pandas as pd

    first = next(iter(models.values()))
    runs = open_sessions(first, root)
    if mask is None:
        inside = common_mask(list(models.values()), runs, root)
        mask = map_of(runs[0], inside.astype(np.uint8), np.arange(len(inside)), 0)
    # Sessions hold the user's own regressors, which get the same checks as any table's.
    designs = {
        name: [pd.DataFrame(session.design, columns=session.names) for session in model.sessions]
        for name, model in models.items()
    }
    nuisance = [np.hstack([session.constants, session.drifts]) for session in first.sessions]
    subject = Subject(runs, designs, nuisance, mask, atlas=atlas)  # type: ignore[arg-type]
    paths = {name: model.path for name, model in models.items()}
    return open_subject(subject, edition=1, ignore_labels=True)._replace(spm=paths)


@isolated
def spm_maps(
    models: Mapping[str, PathLike],
    out: PathLike,
    *,
    like_macs: bool = False,
    scans_folder: PathLike | None = None,
    mask: MapLike | None = None,
    noise: Noise = UNSTATED_NOISE,
    gap: int = 10,
    splits: int = UNSTATED_SPLITS,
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
    edition: Literal[1, 2] = 1,
    regions: Literal["mean"] | None = None,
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
    edition, regions, overwrite, progress
        As for `cv_lme_maps`.

    Returns
    -------
    Maps

    See Also
    --------
    cv_lme_maps, group_maps
    """
    if not isinstance(models, Mapping) or not models:
        raise TypeError("models must map each model's name to its SPM.mat")
    settings = SubjectSettings.of(locals())
    if like_macs:
        _require_macs_settings(settings, atlas)
    root = None if scans_folder is None else Path(absolute(scans_folder))
    if root and not root.is_dir():
        raise NotADirectoryError(
            advice("{scans_folder} is no folder", scans_folder=str(scans_folder))
        )
    read = {name: read_spm_model(path) for name, path in models.items()}
    require_same_data(list(read.values()), root)
    with gathered():
        inputs = _open_spm(read, root, mask, atlas)
        for name, model in read.items():
            with concerning(model=None if like_macs else name):  # its records list each in full
                note_session_centres(name, model)
        if next(iter(read.values())).is_concatenated:
            # SPM scales each session to one mean, but concatenated runs only as a whole.
            settings = replace(settings, scale_runs=not like_macs)
            scaled = "" if like_macs else ", and were scaled to one gain"
            note(f"the {len(inputs.runs)} concatenated runs of SPM.nscan are the folds{scaled}")
        analysis = subject_analysis(inputs, settings, out)
        analysis.folder.prepare(overwrite=overwrite)
        if like_macs:
            computed = _compute_like_macs(analysis, list(read.values()), progress=progress)
        else:
            computed = compute(analysis, progress=progress)
        return store(analysis, computed, overwrite=overwrite)

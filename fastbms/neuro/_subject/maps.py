"""The public function of the first level."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

from numpy.typing import ArrayLike

from ..._paths import PathLike
from .._outputs.folder import Maps
from .._readers.formats import MapLike, RunLike
from .._readers.regressors import TableLike
from .analysis import FirstLevel
from .inputs import Inputs, PerRun, Subject
from .settings import Noise, Patterns, Settings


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
    noise: Noise = "ar1",
    gap: int = 10,
    splits: int = 2,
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
    settings = Settings.of(locals())
    subject = Subject(bold, models, nuisance, mask, sample_masks, atlas)
    notes: list[str] = []
    analysis = FirstLevel(Inputs(subject, notes, ignore_labels=ignore_labels), out, settings, notes)
    return analysis.run(overwrite=overwrite, progress=progress)

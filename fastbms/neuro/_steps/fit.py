"""Score one subject: prepare its runs, estimate its noise, and find each model's evidence."""

import math
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from nibabel.affines import voxel_sizes

from ... import ARMA11, VoxelWarning, mglm
from ..._analysis.designs import fold_labels
from ..._analysis.family import FamilyFit
from ..._analysis.intensity import head_voxels, run_gains
from ..._analysis.noise import NoiseEstimator
from ..._analysis.subject import ScaledVoxels, SubjectFits, SubjectModels, mean_evidence
from ..._arrays.checks import Array
from ..._arrays.messages import listed
from ..._arrays.smoothing import smooth
from ..._notes import note
from ..._options import advice
from ...glm import cv_lme
from ...models import posterior_probabilities
from .._designs.folds import Fold, named_rows
from .._settings import RecordedNoise, SubjectSettings
from .._sources.formats import Atlas, read_atlas
from .._sources.images import Image
from .._sources.inputs import SubjectInputs, is_regional
from .._sources.load import LoadedRuns
from .._sources.regions import note_missing, places_of, regions_of_atlas
from .._sources.spm import SpmModel, filtered

if TYPE_CHECKING:  # importing it takes as long as reading a run
    import pandas as pd

_WIDTH_IN_SIGMAS = math.sqrt(8 * math.log(2))
# A kernel of this share of a voxel gives a neighbour a thousandth of the centre's weight.
_LEAST_USEFUL = 0.63
# In voxels. Even 10 mm on a grid of 0.7 mm is less.
_MOST_USUAL = 15
# Voxels enough to give the AR(1) coefficient to about 0.001.
_POOLED_SAMPLE = 8192
# In simulations, twice this much let four times as many false effects pass.
_NOTABLE = 0.05
# ARMA(1,1) has no better model to offer, so it gets a note only for this much.
NOTABLE_UNDER_ARMA = 0.1
_REMEDY = advice("give one with {noise}, or use {noise=iid}")
# Voxels whose series are held in float64 at a time.
_BATCH = 4096


class PreparedRuns(NamedTuple):
    runs: LoadedRuns
    head: Array  # the runs' columns that are usable, and not air
    scales: list[float] | None  # each run's factor, if they were brought to one gain
    like: Image  # whose places the runs' columns are
    is_in_percent: bool  # of the mean signal; otherwise weights are in the data's units


class FittedNoise(NamedTuple):
    covariance: ARMA11  # for all columns, or for each
    quartiles: dict[str, list[float]]  # of its rho and phi within the head, if each has its own
    autocorrelations: list[float] | None  # what it leaves in the residuals
    allowance: float = 0.0  # what its estimate may add to the score of a needless column


class DesignMatrix(NamedTuple):
    matrix: Array
    columns: Sequence[object]


@dataclass(frozen=True)
class Fit:
    """One subject's results. Maps cover ``voxels``, of which those ``inside`` are stored."""

    voxels: Array
    inside: Array
    evidence: Array  # (models, voxels)
    designs: list[DesignMatrix]  # as they were given
    noise: FittedNoise
    regions: "pd.DataFrame | None" = None  # the evidence of an atlas's regions
    averages: Sequence[Array] = ()  # of the regressors that the settings name
    baselines: Sequence[Array] = ()  # the evidence of each distinct set of confounds
    baseline_of_model: Sequence[int] = ()
    fits: SubjectFits | None = None  # in edition 2, unless patterns were scored
    places: Array | None = None  # what the stored fits call the voxels: a number, or a name
    estimates: Mapping[str, FamilyFit] = field(default_factory=dict)  # by model

    def baseline(self) -> Array:
        return mean_evidence(np.array(self.baselines))

    def baselines_of(self, models: list[int]) -> list[Array]:
        return [self.baselines[self.baseline_of_model[model]] for model in models]

    def probabilities(self) -> Array:
        return posterior_probabilities(self.evidence)

    def log_bf(self, base: int) -> Array:
        """Each other model's log Bayes factor against this one."""
        return np.delete(self.evidence, base, axis=0) - self.evidence[base]


def _smoothed(runs: LoadedRuns, width: float, like: Image) -> LoadedRuns:
    """Smooth by a full ``width`` at half maximum, in mm. Floating-point runs are overwritten."""
    sizes = voxel_sizes(like.source.affine)[:3]
    if width < _LEAST_USEFUL * sizes.min():
        note(
            advice("{smoothing} changes next to nothing", smoothing=width)
            + f", as it is in mm, and the voxels are {sizes.min():.3g} mm or more"
        )
    if width > _MOST_USUAL * sizes.max():
        note(
            advice("{smoothing} is very wide", smoothing=width)
            + f" for voxels of {sizes.max():.3g}; are both it and the header's sizes in mm?"
        )
    indices = np.column_stack(np.unravel_index(runs.voxels, like.grid, order="F"))
    stored = out = runs.stored
    if stored.dtype.kind != "f":
        out = np.empty(stored.shape, np.result_type(stored, np.float32))
    # Each scan's slope and intercept pass through a weighted mean, so they can wait.
    smooth(stored, indices, width / _WIDTH_IN_SIGMAS / sizes, runs.usable, out)
    return runs._replace(stored=out)


def _region_means(prepared: PreparedRuns, atlas: Atlas) -> PreparedRuns:
    """Replace the voxels by each region's mean over those that are usable."""
    runs = prepared.runs
    usable = np.flatnonzero(runs.usable)
    regions = [usable[at] for at in atlas.regions(runs.voxels[usable]).values()]
    has_data = np.array([len(columns) > 0 for columns in regions])
    if not has_data.any():
        raise ValueError("no region of the atlas has a voxel with data")
    like = regions_of_atlas(atlas)
    if empty := list(compress(like.locations, ~has_data)):
        note(f"the regions {listed(empty)} have no voxel with data, and so no result")
    means = np.zeros((len(runs.stored), len(regions)))
    for at in np.flatnonzero(has_data):
        means[:, at] = runs.stored[:, regions[at]].mean(axis=1, dtype=float)
    averaged = LoadedRuns(means, runs.scaling, np.arange(len(regions)), has_data, has_data)
    return prepared._replace(runs=averaged, head=np.flatnonzero(has_data), like=like)


def _note_missing_regions(inputs: SubjectInputs, folds: list[Fold]) -> None:
    is_missing = {}
    for at, (run, name) in enumerate(zip(inputs.runs, inputs.run_names, strict=True)):
        values = np.array(list(run.each_volume()))
        ranges = [np.ptp(values[fold.scans], axis=0) for fold in folds if fold.run == at]
        is_missing[name] = ~(np.min(ranges, axis=0) > 0)
    sentence = (
        "the regions %s are absent, n/a or constant in %s, so this subject has no result there"
    )
    note_missing(inputs.runs[0].locations, is_missing, sentence)


def prepare_runs(
    runs: LoadedRuns, inputs: SubjectInputs, folds: list[Fold], settings: SubjectSettings
) -> PreparedRuns:
    """Find the head, and smooth, scale and average the runs as the settings ask."""
    like = inputs.runs[0]
    if like.locations:
        _note_missing_regions(inputs, folds)
    head = np.flatnonzero(runs.usable)
    if like.is_volume and not inputs.mask:
        head = head_voxels(runs.values, folds[0].rows, head)
    if settings.smoothing:  # only now, as it would brighten the air beside the head
        if is_regional(settings, inputs):
            note(
                advice("{smoothing} blurs the patterns that are scored, and makes voxels collinear")
            )
        if len(head) < np.count_nonzero(runs.usable):
            note(advice("{smoothing} mixes the air into the edge of the head; pass {mask}"))
        runs = _smoothed(runs, settings.smoothing, like)
    rows_of_runs = [
        np.concatenate([fold.rows for fold in folds if fold.run == run])
        for run in range(len(inputs.runs))
    ]
    gains = run_gains(runs.values, rows_of_runs, head)
    prepared = PreparedRuns(runs, head, None, like, is_in_percent=False)
    if settings.scale_runs:
        scales = gains.scales if settings.edition == 1 else gains.scales_with_unit
        by_scan = np.repeat(scales, [image.volumes for image in inputs.runs])
        scaled = runs._replace(scaling=runs.scaling * by_scan[:, None])
        prepared = PreparedRuns(scaled, head, scales.tolist(), like, gains.means is not None)
    elif gains.differ:
        loudest = folds[gains.noise.argmax()].name
        quietest = folds[gains.noise.argmin()].name
        note(
            f"{loudest} varies {gains.noise.max() / gains.noise.min():.2g} times as much as "
            f"{quietest}, but the models give all runs the same weights and noise"
            + advice("; pass {scale_runs=True} to bring them to one gain"),
            run=loudest,
        )
    if settings.regions and inputs.atlas:
        return _region_means(prepared, read_atlas(inputs.atlas, like))
    return prepared


def _pooled_sample(runs: LoadedRuns, head: Array, noise_name: str) -> ScaledVoxels:
    """Enough of the head's voxels for one estimate of the noise in all."""
    air = np.count_nonzero(runs.usable) - len(head)
    if air:
        note(
            f"{air} dark voxels were taken for air, and left out of the {noise_name} estimate"
            + advice("; {mask} sets its voxels outright")
        )
    count = len(head) if air else np.count_nonzero(runs.inside)
    thinned = slice(None, None, max(1, int(count) // _POOLED_SAMPLE))
    sample = runs.stored.take(head[thinned], axis=1) if air else runs.stored[:, thinned]
    return ScaledVoxels(sample, runs.scaling)


def _covariance(
    estimator: NoiseEstimator, runs: LoadedRuns, head: Array, kind: RecordedNoise, *, pooled: bool
) -> ARMA11:
    """The noise that the setting gives, or its estimate. ``pooled`` makes one for all voxels."""
    if isinstance(kind, dict):
        return ARMA11(kind["rho"], kind["phi"])
    if kind == "arma" and pooled:
        return estimator.pooled("arma", _pooled_sample(runs, head, "ARMA(1,1)"))
    if kind == "ar1":
        return estimator.pooled("ar1", _pooled_sample(runs, head, "AR(1)"))
    if kind in ("arma", "voxel"):
        data = ScaledVoxels(runs.stored, runs.scaling)
        return estimator.each_usable_voxel("arma" if kind == "arma" else "ar1", data, runs.usable)
    rho = 0.0 if isinstance(kind, str) else kind
    return ARMA11(rho, rho)


def _fit_noise(
    models: SubjectModels, runs: LoadedRuns, head: Array, kind: RecordedNoise, *, pooled: bool
) -> FittedNoise:
    """Estimate the noise, and note if that model leaves the residuals far from white."""
    estimator = models.noise_estimator(_REMEDY)
    covariance = _covariance(estimator, runs, head, kind, pooled=pooled)
    quartiles = {}
    allowance = 0.0
    if not isinstance(covariance.rho, float):
        allowance = estimator.allowance("arma" if kind == "arma" else "ar1")
        for name, values in ("rho", covariance.rho), ("phi", covariance.phi):
            quartiles[name] = np.nanquantile(np.asarray(values)[head], [0.25, 0.5, 0.75]).tolist()
    found = estimator.whiteness(ScaledVoxels(runs.stored, runs.scaling), head, covariance)
    if found is None:
        return FittedNoise(covariance, quartiles, None, allowance)
    lags = ", ".join(f"{value:z.2f}" for value in found.autocorrelations)
    left = f"the whitened residuals have excess autocorrelations of {lags} at lags 1 to 4"
    risk = ", so the evidence can mislead"
    remedy = advice("; pass {noise=arma}")
    if kind == "arma":
        if found.common_size > NOTABLE_UNDER_ARMA:
            note(f"even under ARMA(1,1), {left}{risk}; were the runs filtered in time?")
    elif found.common_size > _NOTABLE:
        note(f"the noise model is not enough: {left}{risk}" + remedy)
    elif found.varying_size > 2 * _NOTABLE:
        note(
            "the noise model is not enough: the whitened residuals' autocorrelations vary between "
            f"voxels (SD {found.varying_size:.2f}){risk}" + remedy
        )
    return FittedNoise(covariance, quartiles, list(found.autocorrelations), allowance)


def _joint_evidence(
    models: SubjectModels, runs: LoadedRuns, noise: ARMA11, regions: list[Array]
) -> Array:
    """The multivariate cvLME of each of these sets of the runs' columns."""
    import pandas as pd

    designs = models.designs
    used = np.unique(np.concatenate(regions))
    with warnings.catch_warnings(action="ignore", category=VoxelWarning):  # notes count them
        return mglm.cv_lme(
            runs.values(np.arange(len(designs.labels)), used),
            [pd.DataFrame(design.matrix, columns=design.columns) for design in models.scored],
            folds=designs.labels,
            nuisance=designs.nuisance,
            cov=noise,
            regions=[used.searchsorted(region) for region in regions],
        )


def _batches(regions: dict[int, Array]) -> Iterator[list[int]]:
    """The regions' labels, so many at a time that their voxels fill about one batch."""
    batch: list[int] = []
    size = 0
    for label, columns in regions.items():
        if batch and size + len(columns) > _BATCH:
            yield batch
            batch = []
            size = 0
        batch.append(label)
        size += len(columns)
    yield batch


def _atlas_evidence(
    models: SubjectModels, runs: LoadedRuns, noise: ARMA11, atlas: Atlas
) -> tuple[Array, "pd.DataFrame"]:
    """Each region's evidence in all of its columns, and as a table."""
    import pandas as pd

    largest = models.largest_region()
    usable = np.flatnonzero(runs.usable)
    regions = {label: usable[at] for label, at in atlas.regions(runs.voxels[usable]).items()}
    possible = {label: columns for label, columns in regions.items() if 0 < len(columns) <= largest}
    too_large = f"have more voxels than the {largest} that the training scans support"
    if not possible:
        raise ValueError(f"all regions of the atlas lack data, or {too_large}; use a finer one")
    lme = {label: np.full(len(models.scored), np.nan) for label in regions}
    for batch in _batches(possible):
        found = _joint_evidence(models, runs, noise, [regions[label] for label in batch])
        lme.update(zip(batch, found.T, strict=True))
    for problem, labels in (
        ("lack data", [label for label in regions if not len(regions[label])]),
        (too_large, [label for label in regions if len(regions[label]) > largest]),
        ("have collinear voxels", [label for label in possible if np.isnan(lme[label]).any()]),
    ):
        if labels:
            note(f"the regions {listed(map(atlas.names.get, labels))} {problem}, and are NaN")
    names = list(models.designs.models)
    evidence = np.full((len(models.scored), len(runs.voxels)), np.nan)
    rows = []
    for label, columns in regions.items():
        evidence[:, columns] = lme[label][:, None]
        rows.append([label, atlas.names[label], len(columns), *lme[label][: len(names)]])
    return evidence, pd.DataFrame(rows, columns=["index", "name", "voxels", *names])


def _searchlight_evidence(
    models: SubjectModels, runs: LoadedRuns, noise: ARMA11, radius: float, like: Image
) -> Array:
    """In each column, the evidence of the usable voxels within ``radius`` mm."""
    from scipy.spatial import KDTree

    reach = radius * (1 + 1e-6)  # a voxel at the radius counts, however the affine was rounded
    if reach < voxel_sizes(like.source.affine).min():
        raise ValueError(
            f"a searchlight of radius {radius:g} mm holds a single voxel; make it larger"
        )
    largest = models.largest_region()
    usable = np.flatnonzero(runs.usable)
    tree = KDTree(like.millimetres(runs.voxels[usable]))
    evidence = np.full((len(models.scored), len(runs.voxels)), np.nan)
    for start in range(0, len(usable), _BATCH):
        batch = slice(start, start + _BATCH)
        size = tree.query_ball_point(tree.data[batch], reach, return_length=True).max()
        if size > largest:
            raise ValueError(
                f"a searchlight of radius {radius:g} mm has {size:,} voxels, but the training "
                f"scans support at most {largest}; make it smaller"
            )
        spheres = [usable[near] for near in tree.query_ball_point(tree.data[batch], reach)]
        evidence[:, usable[batch]] = _joint_evidence(models, runs, noise, spheres)
    return evidence


def fit_models(
    prepared: PreparedRuns,
    models: SubjectModels,
    inputs: SubjectInputs,
    settings: SubjectSettings,
    averageable: Collection[str],
) -> Fit:
    """Score all models under one estimate of the noise. Averages that are not possible are NaN."""
    runs = prepared.runs
    like = prepared.like
    are_patterns = is_regional(settings, inputs)
    noise = _fit_noise(models, runs, prepared.head, settings.noise, pooled=are_patterns)
    fitted = regions = None
    if inputs.atlas and are_patterns:
        atlas = read_atlas(inputs.atlas, like)
        scored, regions = _atlas_evidence(models, runs, noise.covariance, atlas)
    elif settings.searchlight:
        scored = _searchlight_evidence(models, runs, noise.covariance, settings.searchlight, like)
    else:
        data = ScaledVoxels(runs.stored, runs.scaling)
        with_fits = bool(settings.average) or settings.edition == 2
        scored, fitted = models.evidence(data, noise.covariance, with_fits=with_fits)
        scored[:, ~runs.usable] = np.nan  # the runs' intercepts can make their zeros vary
    failed = np.count_nonzero(np.isnan(scored).any(axis=0) & runs.inside)
    if failed and regions is None:
        cause = "among collinear voxels" if settings.searchlight else "fitted exactly"
        note(
            f"{failed} of {runs.inside.sum()} voxels in the mask are NaN: missing or constant "
            f"in some run, or {cause}"
        )
    evidence, baselines = np.split(scored, [len(models.designs.models)])
    averages = []
    if fitted and settings.average:
        probabilities = posterior_probabilities(evidence)
        unknown = np.full(len(runs.voxels), np.nan)
        averages = [
            models.average(name, fitted.fits, probabilities) if name in averageable else unknown
            for name in settings.average
        ]
    fits = None
    estimates = {}
    if fitted and settings.edition == 2:
        estimates = models.estimates(fitted, runs.usable)
        fitted.fits.sums[:, ~runs.usable] = np.nan
        fits = models.for_the_group(fitted, noise.allowance)
    given = models.designs.given.values()
    return Fit(
        voxels=runs.voxels,
        inside=runs.inside,
        evidence=evidence,
        designs=[DesignMatrix(design.matrix, design.columns) for design in given],
        noise=noise,
        regions=regions,
        averages=averages,
        baselines=list(baselines),
        baseline_of_model=models.baseline_of_model,
        fits=fits,
        places=places_of(like, runs.voxels),
        estimates=estimates,
    )


def fit_like_macs(
    runs: LoadedRuns, models: list[SpmModel], designs: list[Array], folds: list[Fold]
) -> Fit:
    """Score SPM's models as MACS does: on filtered data, each under SPM's estimate of noise."""
    rows = np.arange(len(runs.stored))
    labels = fold_labels(named_rows(folds), len(rows))
    usable = np.flatnonzero(runs.usable)
    evidence = np.full((len(models), len(runs.voxels)), np.nan)
    for columns in np.array_split(usable, 1 + len(usable) // _BATCH):
        data = filtered(runs.values(rows, columns), models[0])
        for lme, design, model in zip(evidence, designs, models, strict=True):
            lme[columns] = cv_lme(
                data, design, folds=labels, cov=model.covariance, unseen="unit-information"
            )
    numbered = [DesignMatrix(matrix, range(matrix.shape[1])) for matrix in designs]
    return Fit(runs.voxels, runs.inside, evidence, numbered, FittedNoise(ARMA11(0, 0), {}, None))

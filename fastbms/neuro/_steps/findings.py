"""From a selection in each voxel to what is reported: clusters, corrected winners and effects.

`summarise` thresholds the selection. `corrected_winners` gives the table ``findings.tsv``, and
`covariate_findings` and `effect_findings` test a covariate and the averaged weights in the same
way. Maps of labels count the models from 1, and 0 is none.
"""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ... import group
from ..._analysis.effects import mean_effect
from ..._analysis.selection import explained_variance, margins
from ..._arrays.checks import Array
from ..._arrays.messages import listed, quoted, shortened
from ..._limits import LEVEL, too_few_related, too_few_subjects
from ..._notes import note
from ..._options import advice
from .._sources.formats import Atlas
from .compare import NamedCovariate, Question, Selection, most_frequent
from .places import ClusterLocator, MapGrid, Neighbours, find_clusters, voxel_volume

_CLUSTER_COLUMNS = (
    *("cluster", "model", "voxels", "volume_mm3", "total_log_bf"),
    *("centre_x", "centre_y", "centre_z", "peak_x", "peak_y", "peak_z"),
    *("peak_log_bf", "peak_expected_frequency", "peak_protected_exceedance"),
)
_REGION_COLUMNS = (
    *("index", "name", "voxels", "model", "voxels_won", "voxels_above_threshold"),
    *("expected_frequency", "exceedance", "protected_exceedance"),
)
_WINNER_COLUMNS = (
    "model",
    "voxels",
    "mass",
    "p",
    "expected_frequency",
    "explained_variance",
    "peak_log_bf",
)
_COVARIATE_COLUMNS = "model", "sign", "voxels", "mass", "p", "slope", "peak_statistic"
_SIGNS = "positive", "negative"
_EFFECT_COLUMNS = (
    "regressor",
    "sign",
    "voxels",
    "mass",
    "p",
    "mean_weight",
    "voxels_winner_lacks_it",
)


class CorrectedWinners(NamedTuple):
    """The winners whose clusters pass the test over all voxels."""

    labels: Array
    p: Array  # (models, voxels)
    clusters: pd.DataFrame
    explained_variance: Array | None
    unbeaten: int | None  # the voxels in which no model beats the baseline, if there is one
    neighbours: str  # what clusters are made of, in words
    is_regional: bool  # whether each region of an atlas was scored, and tested, as a whole
    is_of_confounds: bool  # whether the compared differ in those alone, and so need no baseline


class Omission(NamedTuple):
    """The voxels in which a regressor has an effect, and a model without it wins."""

    regressor: str
    model: str
    voxels: int
    corrected_voxels: int
    mean_weight: float
    stand_ins: list[str]  # the model's regressors, whose effect this may really be


class EffectFindings(NamedTuple):
    subjects: dict[str, int]  # how many have each regressor
    mean: Array  # (regressors, voxels), as is p
    p: Array
    clusters: pd.DataFrame
    omissions: list[Omission]


class CovariateFindings(NamedTuple):
    """Where the models go with a covariate, or differ between two groups."""

    name: str
    levels: list[str]  # the labels that counted as 0 and 1, if it had any
    span: str  # of its values, in words
    subjects: int
    z: Array  # (models, voxels), as is p
    p: Array
    labels: Array  # the model of the heaviest cluster that passes; negative if it falls
    clusters: pd.DataFrame

    @property
    def directions(self) -> tuple[str, str]:
        """What is said of a model with a positive z, and with a negative one."""
        if self.levels:
            return f"higher in {self.levels[1]}", f"higher in {self.levels[0]}"
        return "rises", "falls"


class Findings(NamedTuple):
    """All that the group found in one comparison. Figures and the report show this."""

    grid: MapGrid
    names: list[str]
    title: str
    subjects: int
    selected: Array  # each voxel's most frequent model
    thresholded: Array  # the same, where it passes the threshold
    criterion: str  # of the threshold, in words
    clusters: pd.DataFrame | None  # clusters.tsv, which is not corrected
    regions: pd.DataFrame | None = None  # regions.tsv
    corrected: CorrectedWinners | None = None  # its clusters are findings.tsv
    effects: EffectFindings | None = None  # its clusters are effects.tsv
    relations: Mapping[str, CovariateFindings] = {}  # by the word in their files' names
    # Between conditions: each model's mean frequency in each, where "different" passes.
    changes: pd.DataFrame | None = None

    @property
    def tested(self) -> str:
        """What the correction is for."""
        return "regions" if self.corrected and self.corrected.is_regional else self.grid.unit

    @property
    def shown(self) -> Array:
        """The labels that pictures lead with."""
        return self.corrected.labels if self.corrected else self.thresholded

    @property
    def winners(self) -> Array:
        """The corrected winner, and elsewhere the most frequent model."""
        return np.where(self.shown > 0, self.shown, self.selected)

    def counts(self, labels: Array) -> Array:
        return np.bincount(labels, minlength=len(self.names) + 1)[1:]


class ClusterSearch(NamedTuple):
    """What all corrected tests of one analysis share."""

    neighbours: Neighbours
    locator: ClusterLocator
    is_regional: bool  # whether each region of an atlas was scored, and is tested, as a whole
    permutations: int
    seed: int

    def units(self, lme: Array) -> tuple[Array | slice, Array]:
        """The voxels to test, and which of those stands for each voxel."""
        if not self.is_regional:
            return slice(None), np.arange(lme.shape[2])
        # A region's voxels share their evidence, so one of them is enough.
        values = np.nan_to_num(lme[:, 0])
        _, tested, unit_of_voxel = np.unique(values, return_index=True, return_inverse=True, axis=1)
        return tested, unit_of_voxel.ravel()

    def voxels_of(self, units: Array, unit_of_voxel: Array) -> Array:
        """The voxels that a cluster of tested units stands for."""
        return np.flatnonzero(unit_of_voxel == units[0]) if self.is_regional else units


def _cluster_table(
    clusters: list[Array], selection: Selection, labels: Array, grid: MapGrid, atlas: Atlas | None
) -> pd.DataFrame:
    """The clusters above the threshold, ranked by their total log Bayes factor."""
    result = selection.overall
    places = grid.like.millimetres(grid.voxels)
    size = voxel_volume(grid.like)
    log_bf = margins(selection.evidence_at, labels)
    ranked = sorted(clusters, key=lambda cluster: -log_bf[cluster].sum())
    peaks = np.array([cluster[log_bf[cluster].argmax()] for cluster in ranked], int)
    rows = []
    for number, (cluster, peak) in enumerate(zip(ranked, peaks, strict=True), 1):
        winner = labels[peak] - 1
        row = [number, selection.question.overall_names[winner], len(cluster)]
        row += [round(size * len(cluster), 1), log_bf[cluster].sum()]
        row += [*places[cluster].mean(axis=0).round(1), *places[peak].round(1), log_bf[peak]]
        row += [result.expected_frequency[winner, peak], result.protected_exceedance[winner, peak]]
        rows.append(row)
    table = pd.DataFrame(rows, columns=_CLUSTER_COLUMNS)
    if atlas:
        table["peak_region"] = [
            atlas.names.get(label) for label in atlas.labels[grid.voxels[peaks]]
        ]
    return table


def _title(question: Question, name: str) -> str:
    title = f"Selected {question.unit}{', groups pooled' if question.groups else ''}"
    if question.conditions:
        title = f"Same {question.unit} in all conditions"
    return f"{title} of {shortened(name)}" if name else title


def summarise(selection: Selection, grid: MapGrid, atlas: Atlas | None, name: str) -> Findings:
    """Threshold a selection, without any correction. ``name`` is that of a study's comparison."""
    result = selection.overall
    question = selection.question
    settings = selection.settings
    selected = most_frequent(result)
    positions = np.arange(len(selected))
    is_sure = result.protected_exceedance[selected - 1, positions] > settings.threshold
    thresholded = selected * is_sure
    criterion = f"protected exceedance > {settings.threshold:g}"
    table = None
    if grid.like.is_volume:
        clusters = find_clusters(grid.like, grid.voxels, thresholded, settings.min_cluster)
        thresholded = selected * np.isin(positions, np.concatenate([[], *clusters]))
        table = _cluster_table(clusters, selection, thresholded, grid, atlas)
        if settings.min_cluster > 1:
            criterion += f" in clusters of at least {settings.min_cluster} voxels"
    changes = None
    if question.conditions:
        has_changed = thresholded == question.overall_names.index("different") + 1
        if has_changed.any():
            frequencies = {
                condition: part.expected_frequency[:, has_changed].mean(axis=1)
                for condition, part in selection.parts.items()
            }
            changes = pd.DataFrame(frequencies, question.compared)
    return Findings(
        grid=grid,
        names=question.overall_names,
        title=_title(question, name),
        subjects=len(result.subjects),
        selected=selected,
        thresholded=thresholded,
        criterion=criterion,
        clusters=table,
        changes=changes,
    )


def region_table(atlas: Atlas, found: Findings, result: group.RandomEffects) -> pd.DataFrame:
    """A row for each region and model, with the means over the region's voxels."""
    rows, corrected = [], []
    for label, inside in atlas.regions(found.grid.voxels).items():
        won, sure = found.counts(found.selected[inside]), found.counts(found.thresholded[inside])
        means = [
            getattr(result, field)[:, inside].mean(axis=1) if len(inside) else won * np.nan
            for field in _REGION_COLUMNS[-3:]
        ]
        for values in zip(found.names, won, sure, *means, strict=True):
            rows.append([label, atlas.names[label], len(inside), *values])
        corrected += list(found.counts(found.shown[inside]))
    table = pd.DataFrame(rows, columns=_REGION_COLUMNS)
    return table.assign(voxels_corrected=corrected) if found.corrected else table


def corrected_winners(
    selection: Selection,
    selected: Array,
    search: ClusterSearch,
    baseline: Array | None,
    spare_scans: Array | None,
    *,
    is_of_confounds: bool,
) -> CorrectedWinners:
    """Find the clusters in which one of the compared beats all others, and any baseline.

    ``selected`` has each voxel's most frequent model. ``spare_scans`` are each subject's scans
    less its nuisance, which the explained variance needs.
    """
    question = selection.question
    lme = selection.compared
    if hopeless := too_few_subjects(len(lme)):
        note(hopeless)
    if baseline is None and not is_of_confounds:
        note(
            "without a baseline, the smallest model can win where nothing happens"
            + advice("; write each subject's with {baseline=True}, and pass those maps")
        )
    if baseline is not None and spare_scans is None:
        note(
            "there is no map of explained variance, as not every subject has a cvlme.json that "
            "counts its scans less its nuisance"
        )
    contestants = np.array(question.contestants)
    tested, unit_of_voxel = search.units(lme)
    lme = lme[..., tested]
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a note says it
        test = group.cluster_test(
            lme if len(contestants) == lme.shape[1] else lme[:, contestants],
            baseline=None if baseline is None else baseline[:, tested],
            adjacency=search.neighbours.adjacency,
            mask=search.neighbours.mask,
            permutations=search.permutations,
            rng=search.seed,
            nan_policy="omit",
        )
    p = np.ones((len(question.compared), len(selected)))
    p[contestants] = test.p[:, unit_of_voxel]
    # Where there is no winner, its position of -1 picks the label 0.
    labels = np.append(contestants + 1, 0)[test.winner(LEVEL)[unit_of_voxel]].astype(np.int16)
    explained = None
    if baseline is not None and spare_scans is not None:
        highest_z = contestants[test.z[:, unit_of_voxel].argmax(axis=0)] + 1
        winners = np.where(labels > 0, labels, np.where(selected > 0, selected, highest_z))
        explained = explained_variance(selection.evidence_at, winners, baseline, spare_scans)
    log_bf = margins(selection.evidence_at, labels)  # z saturates, and so could not place a peak
    rows = []
    for cluster in test.clusters:
        if cluster.p > LEVEL:
            continue
        winner = contestants[test.names.index(cluster.model)]
        voxels = search.voxels_of(cluster.voxels[0], unit_of_voxel)
        frequency = selection.overall.expected_frequency[winner, voxels].mean()
        share = np.nan if explained is None else explained[voxels].mean()
        row = [question.compared[winner], len(voxels), cluster.mass, cluster.p, frequency, share]
        rows.append([*row, log_bf[voxels].max(), *search.locator.cells(voxels, log_bf[voxels])])
    unbeaten = None
    if test.beats_baseline is not None:
        unbeaten = int(np.count_nonzero(~test.beats_baseline[unit_of_voxel]))
    return CorrectedWinners(
        labels=labels,
        p=p,
        clusters=search.locator.table(rows, _WINNER_COLUMNS),
        explained_variance=explained,
        unbeaten=unbeaten,
        neighbours=search.neighbours.in_words,
        is_regional=search.is_regional,
        is_of_confounds=is_of_confounds,
    )


def covariate_findings(
    selection: Selection, named: NamedCovariate, search: ClusterSearch
) -> CovariateFindings:
    """Find the clusters in which a model's probability goes with a covariate."""
    tested, unit_of_voxel = search.units(selection.compared)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # notes say it
        test = group.covariate_test(
            selection.compared[..., tested],
            named.covariate.values,
            adjacency=search.neighbours.adjacency,
            mask=search.neighbours.mask,
            permutations=search.permutations,
            rng=search.seed,
            nan_policy="omit",
        )
    if hopeless := too_few_related(len(test.subjects)):
        note(hopeless)
    z = test.z[:, unit_of_voxel]
    slope = test.slope[:, unit_of_voxel]
    labels = np.zeros(len(unit_of_voxel), np.int16)
    rows = []
    for cluster in test.clusters:
        # Of two models, one's fall is the other's rise.
        if cluster.p > LEVEL or (len(z) == 2 and cluster.sign < 0):
            continue
        model = test.names.index(cluster.model)
        voxels = search.voxels_of(cluster.voxels[0], unit_of_voxel)
        labels[voxels[labels[voxels] == 0]] = cluster.sign * (model + 1)  # the heaviest came first
        sign = "positive" if cluster.sign > 0 else "negative"
        strengths = np.abs(z[model, voxels])
        row = [selection.question.compared[model], sign, len(voxels), cluster.mass, cluster.p]
        row += [slope[model, voxels].mean(), cluster.sign * strengths.max()]
        rows.append([*row, *search.locator.cells(voxels, strengths)])
    return CovariateFindings(
        name=named.name,
        levels=named.covariate.levels,
        span=named.covariate.span,
        subjects=len(test.subjects),
        z=z,
        p=test.p[:, unit_of_voxel],
        labels=labels,
        clusters=search.locator.table(rows, _COVARIATE_COLUMNS),
    )


class ModelRegressors:
    """Which of the compared have which regressors.

    ``known`` has the regressors of those of the question's models for which they are known, and
    ``others`` those of the models that were scored but are not compared.
    """

    def __init__(
        self, question: Question, known: dict[str, set[str]], others: dict[str, set[str]]
    ) -> None:
        self._scored = [*known.values(), *others.values()]
        members: dict[int, list[str]] = {}
        positions = question.families or range(len(question.models))
        for position, model in zip(positions, question.models, strict=True):
            members.setdefault(position + 1, []).append(model)
        self._of_label = {
            label: [known[model] for model in models]
            for label, models in sorted(members.items())
            if set(models) <= set(known)
        }

    def lacking(self, regressor: str) -> list[int]:
        """The labels of the models, or whole families, that are known to lack a regressor."""
        return [
            label
            for label, members in self._of_label.items()
            if not any(regressor in regressors for regressors in members)
        ]

    def stand_ins(self, regressor: str, label: int) -> list[str]:
        """The winner's regressors whose effects this one may take up, in models without them."""
        missing = (
            min((winner - model for winner in self._of_label[label]), key=len)
            for model in self._scored
            if regressor in model
        )
        return sorted(set().union(*missing))


def _omissions(
    regressor: str, voxels: Array, regressors: ModelRegressors, mean: Array, found: Findings
) -> Iterator[Omission]:
    """Yield each model that lacks the regressor, yet wins some of these voxels of its effect."""
    winners = found.winners[voxels]
    for label in regressors.lacking(regressor):
        if len(won := voxels[winners == label]):
            sure = int(np.count_nonzero(found.corrected.labels[won])) if found.corrected else 0
            model, stand_ins = found.names[label - 1], regressors.stand_ins(regressor, label)
            yield Omission(regressor, model, len(won), sure, mean[won].mean(), stand_ins)


def effect_findings(
    found: Findings,
    averages: Iterable[tuple[str, Array]],
    subjects: list[str],
    regressors: ModelRegressors,
    search: ClusterSearch,
) -> EffectFindings:
    """Test averaged weights, which shows effects that are too weak to win in any subject.

    ``averages`` gives each regressor's name, and its weights as ``(subjects, voxels)``.
    """
    adjacency, mask, _ = search.neighbours
    counts = {}
    means = []
    p_maps = []
    rows = []
    omissions: list[Omission] = []
    for regressor, weights in averages:
        is_absent = np.isnan(weights).all(axis=1)
        if is_absent.any():
            note(
                f"the effect of {quoted(regressor)} leaves out "
                f"{listed(np.array(subjects)[is_absent].tolist())}, whose averaged "
                "weights are NaN, absent or changed"
            )
        counts[regressor] = int(np.count_nonzero(~is_absent))
        test, mean = mean_effect(weights, adjacency, mask, search.permutations, search.seed)
        means.append(mean)
        p_maps.append(test.p.min(axis=0))
        winner_lacks_it = np.isin(found.winners, regressors.lacking(regressor))
        for side, voxels, mass, p in test.clusters:
            if p <= LEVEL:
                row = [regressor, _SIGNS[side], len(voxels), mass, p, mean[voxels].mean()]
                row.append(np.count_nonzero(winner_lacks_it[voxels]))
                rows.append([*row, *search.locator.cells(voxels, test.z[side, voxels])])
        passing = np.flatnonzero(p_maps[-1] <= LEVEL)
        omissions += _omissions(regressor, passing, regressors, mean, found)
    table = search.locator.table(rows, _EFFECT_COLUMNS)
    return EffectFindings(counts, np.array(means), np.array(p_maps), table, omissions)

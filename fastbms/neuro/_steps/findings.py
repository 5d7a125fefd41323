"""What is reported: the corrected winners, and how they go with covariates and conditions.

`corrected_winners` gives the table ``findings.tsv`` from plain evidence, and `winners_by_scores`
gives it by ``fb.compare``. Maps of labels count the models from 1, and 0 is none.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from ... import AddedWeight, group
from ..._analysis.selection import explained_variance, margins
from ..._arrays.checks import Array
from ..._arrays.messages import shortened
from ..._limits import LEVEL, too_few_related, too_few_subjects
from ..._notes import note
from ..._options import about, advice
from .averages import AverageFindings, Leaders
from .compare import ComparedEvidence, Question, Selection
from .effects import EffectFindings
from .parameters import ParameterFindings
from .places import ClusterSearch, MapGrid
from .scores import ScoredSides
from .uncorrected import Uncorrected

_WINNER_COLUMNS = "model", "voxels", "mass", "p"
_RELATION_COLUMNS = "model", "sign", "voxels", "mass", "p", "slope", "peak_statistic"
_LARGE_REGION = 10
_CLEAR_Z = 3.1


class CorrectedWinners(NamedTuple):
    """The winners whose clusters pass the test over all voxels."""

    labels: Array
    z: Array  # (models, voxels), as is p
    p: Array
    clusters: pd.DataFrame
    has_baseline: bool
    is_of_confounds: bool = False  # whether the compared differ in those alone, and so need none
    unbeaten: int | None = None  # the voxels in which no model's plain evidence beats the baseline
    explained_variance: Array | None = None
    # Which of the compared each one contains. None if the test was of plain evidence.
    contains: Mapping[str, list[str]] | None = None
    # The regressors that a side adds to all those that it contains, as far as their names show it.
    adds: Mapping[str, list[str]] = {}
    withdrawn: Array | None = None  # (models, voxels): where a larger one leads, so it cannot win

    @property
    def smallest(self) -> list[str]:
        """Those that lie within another and contain none, so that their win shows little."""
        contains = self.contains or {}
        within = set(chain(*contains.values()))
        return [name for name in contains if name in within and not contains[name]]


class Relation(NamedTuple):
    """Where the models go with a covariate, or differ between two groups or conditions."""

    name: str
    levels: list[str]  # the labels that counted as 0 and 1, if it had any
    span: str  # of its values, in words
    subjects: int
    z: Array  # (models, voxels), as is p
    p: Array
    labels: Array  # the model of the heaviest cluster that passes; negative if it falls
    clusters: pd.DataFrame
    is_change: bool = False  # whether it is of each subject's lead, and not of its probability

    @property
    def directions(self) -> tuple[str, str]:
        """What is said of a model with a positive z, and with a negative one."""
        if self.levels:
            return f"higher in {self.levels[1]}", f"higher in {self.levels[0]}"
        return "rises", "falls"


class Findings(NamedTuple):
    """All that the group found in one comparison. Figures and the report show this."""

    grid: MapGrid
    question: Question
    name: str  # of a study's comparison
    subjects: int
    edition: int
    uncorrected: Uncorrected | None
    search: ClusterSearch | None = None  # None if nothing was corrected
    # By condition, or under "" if there are none. Their clusters are findings.tsv.
    winners: Mapping[str, CorrectedWinners] = {}
    relations: Mapping[str, Relation] = {}  # by the word in their files' names
    # The table of either is effects.tsv, in edition 1 and in edition 2.
    averages: AverageFindings | None = None
    effects: EffectFindings | None = None
    parameters: ParameterFindings | None = None

    @property
    def names(self) -> list[str]:
        return self.question.compared

    @property
    def corrected(self) -> CorrectedWinners | None:
        return self.winners.get("")

    @property
    def tested(self) -> str:
        """What the correction is for."""
        return "regions" if self.search and self.search.is_regional else self.grid.unit

    @property
    def table(self) -> pd.DataFrame:
        """The winners' clusters, with a column for any conditions."""
        if self.corrected:
            return self.corrected.clusters
        tables = [part.clusters.assign(condition=name) for name, part in self.winners.items()]
        return pd.concat([table for table in tables if len(table)] or tables[:1])

    def undecided(self, condition: str) -> dict[str, Array]:
        """Where a side is clearly needed, and yet neither it nor the larger that leads it wins."""
        winners = self.winners[condition]
        if winners.withdrawn is None:
            return {}
        is_open = winners.withdrawn & (winners.z > _CLEAR_Z) & (winners.labels == 0)
        rows = zip(self.names, is_open, strict=True)
        return {
            name: np.flatnonzero(row) for name, row in rows if name in winners.adds and row.any()
        }

    def title(self, condition: str = "") -> str:
        """That of a map of the winners: in a condition, or else between any conditions."""
        question = self.question
        title = f"Selected {question.unit}{', groups pooled' if question.groups else ''}"
        if question.conditions and not condition:
            title = f"Same {question.unit} in all conditions"
        if self.name:
            title += f" of {shortened(self.name)}"
        return f"{title} in {shortened(condition)}" if condition else title

    def leaders(self) -> Leaders:
        assert self.uncorrected, "edition 1 always has that"
        shown = self.corrected.labels if self.corrected else self.uncorrected.thresholded
        is_corrected = (shown > 0) & bool(self.corrected)
        labels = np.where(shown > 0, shown, self.uncorrected.selected)
        return Leaders(self.names, labels, is_corrected)


class _Passed(NamedTuple):
    """A cluster that is a finding."""

    side: int
    voxels: Array
    mass: float
    p: float


def _winner_table(
    clusters: list[_Passed],
    names: list[str],
    strengths: Array,
    further: Mapping[str, Sequence[object]],
    search: ClusterSearch,
) -> pd.DataFrame:
    """Make ``findings.tsv``. Peaks are where ``strengths`` are greatest."""
    rows = []
    for at, (side, voxels, mass, p) in enumerate(clusters):
        row = [names[side], len(voxels), mass, p, *(cells[at] for cells in further.values())]
        rows.append([*row, *search.locator.cells(voxels, strengths[voxels])])
    return search.locator.table(rows, [*_WINNER_COLUMNS, *further])


def _table_by_z(
    clusters: list[_Passed],
    names: list[str],
    z: Array,
    lme: Array,
    lacks: list[str | None],
    search: ClusterSearch,
) -> pd.DataFrame:
    """The table of edition 2, whose winners need not be frequent, nor lead in evidence."""
    strengths = np.zeros(z.shape[1])
    for cluster in clusters:
        strengths[cluster.voxels] = z[cluster.side, cluster.voxels]
    is_present = ~np.isnan(lme[:, 0])
    further: dict[str, Sequence[object]] = {
        "subjects": [is_present[:, cluster.voxels].any(axis=1).sum() for cluster in clusters],
        "z": [strengths[cluster.voxels].max() for cluster in clusters],
        "lacks": lacks,
    }
    return _winner_table(clusters, names, strengths, further, search)


def _note_large_regions(sizes: Array) -> None:
    """``sizes`` counts the voxels of each unit that was scored as a whole, and has no winner."""
    if count := np.count_nonzero(sizes >= _LARGE_REGION):
        note(
            f"{count} regions of up to {sizes.max():,} voxels have no finding. In a pattern, each "
            "voxel pays for weights of its own, which can hide an effect that the region's mean "
            "would show; edition 2 can score the means" + advice(", if you pass {regions=mean}")
        )


def corrected_winners(
    evidence: ComparedEvidence,
    subjects: list[int] | slice,
    search: ClusterSearch,
    baseline: Array | None,
    *,
    is_of_confounds: bool,
) -> tuple[CorrectedWinners, list[_Passed]]:
    """Find the clusters in which one of the compared beats all others, and any baseline."""
    question = evidence.question
    lme = evidence.compared[subjects]
    if hopeless := too_few_subjects(len(lme), search.threshold):
        note(hopeless)
    if baseline is None and not is_of_confounds:
        note(
            "without a baseline, the smallest model can win where nothing happens"
            + advice("; write each subject's with {baseline=True}, and pass those maps")
        )
    contestants = np.array(question.contestants)
    tested, unit_of_voxel = search.units(lme)
    of_units = lme[..., tested]
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a note says it
        test = group.cluster_test(
            of_units if len(contestants) == lme.shape[1] else of_units[:, contestants],
            baseline=None if baseline is None else baseline[subjects][:, tested],
            **search.options,
        )
    z = np.full((len(question.compared), lme.shape[2]), np.nan)
    z[contestants] = test.z[:, unit_of_voxel]
    p = np.ones(z.shape)
    p[contestants] = test.p[:, unit_of_voxel]
    # Where there is no winner, its position of -1 picks the label 0.
    labels = np.append(contestants + 1, 0)[test.winner(LEVEL)[unit_of_voxel]].astype(np.int16)
    _note_large_regions(np.bincount(unit_of_voxel[labels == 0]))
    passed = []
    for cluster in test.clusters:
        if cluster.p <= LEVEL:
            side = contestants[test.names.index(cluster.model)]
            voxels = search.voxels_of(cluster.voxels[0], unit_of_voxel)
            passed.append(_Passed(side, voxels, cluster.mass, cluster.p))
    unbeaten = None
    if test.beats_baseline is not None:
        unbeaten = int(np.count_nonzero(~test.beats_baseline[unit_of_voxel]))
    table = _table_by_z(passed, question.compared, z, lme, [None] * len(passed), search)
    winners = CorrectedWinners(labels, z, p, table, baseline is not None, is_of_confounds, unbeaten)
    return winners, passed


def with_frequencies(
    winners: CorrectedWinners,
    clusters: list[_Passed],
    selection: Selection,
    selected: Array,
    search: ClusterSearch,
    baseline: Array | None,
    spare_scans: Array | None,
) -> CorrectedWinners:
    """Describe the winners as edition 1 does: by frequency, explained variance and Bayes factor.

    ``selected`` has each voxel's most frequent model. ``spare_scans`` are each subject's scans
    less its nuisance, which the explained variance needs.
    """
    labels = winners.labels
    explained = None
    if baseline is not None and spare_scans is None:
        note(
            "there is no map of explained variance, as not every subject has a cvlme.json that "
            "counts its scans less its nuisance"
        )
    elif baseline is not None and spare_scans is not None:
        contestants = np.array(selection.question.contestants)
        highest_z = contestants[winners.z[contestants].argmax(axis=0)] + 1
        leading = np.where(labels > 0, labels, np.where(selected > 0, selected, highest_z))
        explained = explained_variance(selection.evidence_at, leading, baseline, spare_scans)
    log_bf = margins(selection.evidence_at, labels)  # z saturates, and so could not place a peak
    frequency = selection.overall.expected_frequency
    further: dict[str, Sequence[object]] = {
        "expected_frequency": [frequency[side, voxels].mean() for side, voxels, *_ in clusters],
        "explained_variance": [
            np.nan if explained is None else explained[cluster.voxels].mean()
            for cluster in clusters
        ],
        "peak_log_bf": [log_bf[cluster.voxels].max() for cluster in clusters],
    }
    table = _winner_table(clusters, selection.question.compared, log_bf, further, search)
    return winners._replace(clusters=table, explained_variance=explained)


def _lacking_in_words(weights: list[AddedWeight]) -> str | None:
    """List the weights that a smaller winner lacks. Numbers in place of names are confounds."""
    texts: dict[str, str] = {}
    for column, _, _, mean, (low, high) in weights:
        if isinstance(column, str) and not np.isnan(mean):
            texts.setdefault(column, f"{column}: {mean:.3g} ({low:.3g} to {high:.3g})")
    return "; ".join(texts.values()) or None


def winners_by_scores(
    sides: ScoredSides, lme: Array, subjects: list[int] | slice, search: ClusterSearch
) -> CorrectedWinners:
    """Find the clusters in which a side is needed, or beats its rivals, by `fastbms.compare`."""
    result = sides.compared(np.arange(len(lme))[subjects], search)
    names = list(sides.members)
    found = [cluster for cluster in result.clusters if cluster.p <= LEVEL]
    passed = [
        _Passed(result.names.index(cluster.model), cluster.voxels[0], cluster.mass, cluster.p)
        for cluster in found
    ]
    lacks = [_lacking_in_words(cluster.lacks) for cluster in found]
    contains = {name: list(map(str, result.contains[name])) for name in names}
    return CorrectedWinners(
        labels=(result.winner(LEVEL) + 1).astype(np.int16),
        z=result.z,
        p=result.p,
        clusters=_table_by_z(passed, names, result.z, lme[subjects, :1], lacks, search),
        has_baseline=True,
        contains=contains,
        withdrawn=result.withdrawn,
        adds={name: sides.added(name, contains[name]) for name in names if contains[name]},
    )


def _relation_table(
    clusters: Iterable[tuple[int, _Passed]],
    names: list[str],
    z: Array,
    slope: Array,
    search: ClusterSearch,
) -> tuple[Array, pd.DataFrame]:
    """Label and list the clusters, which come with their signs, the heaviest first."""
    labels = np.zeros(z.shape[1], np.int16)
    rows = []
    for sign, (side, voxels, mass, p) in clusters:
        labels[voxels[labels[voxels] == 0]] = sign * (side + 1)
        strengths = np.abs(z[side, voxels])
        row = [names[side], "positive" if sign > 0 else "negative", len(voxels), mass, p]
        row += [slope[side, voxels].mean(), sign * strengths.max()]
        rows.append([*row, *search.locator.cells(voxels, strengths)])
    return labels, search.locator.table(rows, _RELATION_COLUMNS)


def covariate_findings(evidence: ComparedEvidence, word: str, search: ClusterSearch) -> Relation:
    """Find the clusters in which a model's probability goes with a covariate."""
    question = evidence.question
    name, covariate = question.covariates[word]
    tested, unit_of_voxel = search.units(evidence.compared)
    with warnings.catch_warnings(action="ignore", category=UserWarning), about(name):
        test = group.covariate_test(
            evidence.compared[..., tested],
            covariate.values,
            adjust=question.held_for(word),
            **search.options,
        )
    count = len(test.subjects)
    if hopeless := too_few_related(count, search.threshold):
        note(hopeless)
    z = test.z[:, unit_of_voxel]
    passed = []
    for cluster in test.clusters:
        # Of two models, one's fall is the other's rise.
        if cluster.p <= LEVEL and (len(z) > 2 or cluster.sign > 0):
            voxels = search.voxels_of(cluster.voxels[0], unit_of_voxel)
            side = test.names.index(cluster.model)
            passed.append((cluster.sign, _Passed(side, voxels, cluster.mass, cluster.p)))
    labels, table = _relation_table(
        passed, question.compared, z, test.slope[:, unit_of_voxel], search
    )
    p = test.p[:, unit_of_voxel]
    return Relation(name, covariate.levels, covariate.span, count, z, p, labels, table)


def change_findings(
    scores: Array, question: Question, word: str, search: ClusterSearch
) -> Relation:
    """Find the clusters in which a side's lead over the others' mean differs between conditions.

    ``scores`` is ``(subjects, sides, voxels)``. Bonferroni's rule corrects for the sides.
    """
    first, later = question.changes[word]
    tested, unit_of_voxel = search.units(scores)
    changes = (scores[question.conditions[later]] - scores[question.conditions[first]])[..., tested]
    count = changes.shape[1]
    leads = (count * changes - changes.sum(axis=1, keepdims=True)) / (count - 1)
    sides = range(count) if count > 2 else [1]  # of two, one rises just as the other falls
    z, p, slope = np.empty((3, count, len(unit_of_voxel)))
    passed = []
    for side in sides:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # notes say it
            test = group.effect_test(leads[:, side], **search.options)
        z[side] = test.z[unit_of_voxel]
        p[side] = np.minimum(len(sides) * test.p[unit_of_voxel], 1)
        slope[side] = test.estimate[unit_of_voxel]
        for cluster in test.clusters:
            if len(sides) * cluster.p <= LEVEL:
                voxels = search.voxels_of(cluster.voxels[0], unit_of_voxel)
                found = _Passed(side, voxels, cluster.mass, len(sides) * cluster.p)
                passed.append((cluster.sign, found))
    if count == 2:
        z[0], p[0], slope[0] = -z[1], p[1], -slope[1]
    passed.sort(key=lambda pair: -pair[1].mass)
    labels, table = _relation_table(passed, question.compared, z, slope, search)
    name = f"{later} against {first}"
    return Relation(name, [first, later], "", len(changes), z, p, labels, table, is_change=True)

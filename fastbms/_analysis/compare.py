"""The statistics of ``fb.compare``: which model wins across subjects, where some may be nested.

A *side* is a model, or a set of them. Evidence charges each subject for each column, so a weak
effect loses in everyone. Scores take that charge off. Between nested models, each added column's
t values are pooled too, since they gain from a sign that the subjects share.
"""

import math
from collections.abc import Hashable, Iterator
from itertools import compress, permutations
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.voxels import Voxels
from .._clusters.correction import CorrectedMaps, Correction, FlatCluster, cluster_means, voxels_of
from .._clusters.regressors import Estimate, estimates_over_subjects
from ..kernels.clusters.flips import NO_RIVAL, Contrasts
from .fits import AddedColumnFits, Fits, Span

# A smaller side is withdrawn where a larger one leads it by this z, whose one-sided p is 0.05.
_WITHDRAWAL_Z = 1.65
# Time and memory grow with the pairs of models and the added columns.
MOST_CONTRASTS = 5000
_BASELINE = -1


class SubjectScores(NamedTuple):
    """One subject's input. All subjects have their models, columns and voxels in one order."""

    scores: Array  # (models, voxels)
    fits: Fits
    allowance: float  # how much an idle column may add to a score, as the noise was estimated

    def of_voxels(self, voxels: Array) -> "SubjectScores":
        return self._replace(scores=self.scores[:, voxels], fits=self.fits.of_voxels(voxels))


def _spanning(fits: Fits, spans: list[Span]) -> Array:
    """Say for each pair of one subject's models whether the first spans the second.

    A `fastbms.Family` spans what its fixed columns do, and is spanned only with its own members.
    """
    families = [model.family for model in fits.models]
    pairs = zip(families, spans, strict=True)
    has_column = np.array([(fits.span(of.fixed) if of else span).has_column for of, span in pairs])
    spanning = np.empty((len(spans), len(spans)), bool)
    for at, (model, family) in enumerate(zip(fits.models, families, strict=True)):
        if family:
            has_members = np.array([bool(of and of.digests >= family.digests) for of in families])
            spanning[:, at] = has_column[:, family.fixed].all(axis=1) & has_members
        else:
            spanning[:, at] = has_column[:, model.columns].all(axis=1)
    return spanning


def _ranks(fits: Fits, spans: list[Span]) -> list[int]:
    pairs = zip(fits.models, spans, strict=True)
    return [len((fits.span(of.columns) if of.family else span).basis) for of, span in pairs]


class Nesting:
    """Which models and sides contain which. ``sides`` lists each one's models.

    Attributes
    ----------
    shares : ndarray, shape (models, models)
        ``[a, b]`` is the share of subjects in whom ``a`` spans all columns of ``b``.
    contains : ndarray of bool, shape (models, models)
        Whether ``a`` spans ``b`` in all subjects, and not also the other way round.
    maximal : list of list of int
        For each side, its members that no other member contains.
    side_spans, side_contains : ndarray of bool, shape (sides, sides)
        Whether each maximal member of the second lies within one of the first; and not also the
        other way round.
    """

    def __init__(self, subjects: list[Fits], sides: list[list[int]]) -> None:
        self.spans = [list(map(fits.span_for_t, range(len(fits.models)))) for fits in subjects]
        self._spanning = np.array(list(map(_spanning, subjects, self.spans)))
        self.shares = self._spanning.mean(axis=0)
        self._model_spans = self.shares == 1
        self.contains = self._model_spans & ~self._model_spans.T
        self.ranks = np.max(list(map(_ranks, subjects, self.spans)), axis=0)
        self.maximal = [self._maximal_among(members) for members in sides]
        self.side_spans = np.zeros((len(sides), len(sides)), bool)
        for first, second in np.ndindex(self.side_spans.shape):
            pairs = np.ix_(self.maximal[first], self.maximal[second])
            self.side_spans[first, second] = self._model_spans[pairs].any(axis=0).all()
        self.side_contains = self.side_spans & ~self.side_spans.T

    def _maximal_among(self, members: list[int]) -> list[int]:
        """Keep the members that no other contains. Of those that span the same, keep the first."""
        among = np.ix_(members, members)
        is_within = self.contains[among] | np.triu(self._model_spans[among], 1)
        return [members[at] for at in np.flatnonzero(~is_within.any(axis=0))]

    def opponents(self, side: int, rival: int) -> dict[int, list[int]]:
        """For each maximal member of the rival, list those of the side that may beat it.

        Where a factor adds columns to each of several models, those are the ones that contain it.
        The others differ from it in another factor, and would only enlarge the null's clusters.
        """
        members, others = self.maximal[side], self.maximal[rival]
        contains = self.contains[np.ix_(members, others)]
        if not (contains.any(axis=0).all() and contains.any(axis=1).all()):
            return dict.fromkeys(others, members)
        return {other: list(compress(members, contains[:, at])) for at, other in enumerate(others)}

    def exceptions(self, larger: int, smaller: int) -> list[int]:
        """List the subjects in whom the first model does not span the second."""
        return np.flatnonzero(~self._spanning[:, larger, smaller]).tolist()


class _AddedColumns(NamedTuple):
    """Those columns of a larger model whose t values are tested beside a smaller one."""

    larger: int
    smaller: int
    positions: list[int]  # in the larger model's design


class _Lead(NamedTuple):
    """One model's lead over another: the greatest of these contrasts' z."""

    scores: int  # the contrast of their scores
    sign: int  # with which that counts
    columns: list[int]  # the contrasts of added columns, whose z count with either sign

    def z(self, z_of_contrasts: Array) -> Array:
        of_scores = self.sign * z_of_contrasts[self.scores]
        return np.max([of_scores, *np.abs(z_of_contrasts[self.columns])], axis=0)


class _ContrastBuilder:
    """Collects the contrasts that the leads need, each once, and the rows that they are among.

    Each subject's rows are the maximal models' scores, the baseline's score of 0, and then the
    t values of the ``added`` columns. ``idle`` is as in `ComparedSides`.
    """

    def __init__(self, subjects: list[SubjectScores], nesting: Nesting) -> None:
        self._subjects = subjects
        self._nesting = nesting
        self._allowance = float(np.mean([subject.allowance for subject in subjects]))
        self._models = [model for members in nesting.maximal for model in members]
        self._row_of = {model: row for row, model in enumerate([*self._models, _BASELINE])}
        self._rows = len(self._row_of)
        self._contrast_of: dict[Hashable, int] = {}
        # These have an entry for each contrast, as in `Contrasts`.
        self._pairs: list[tuple[int, int]] = []
        self._owners: list[list[int]] = []
        self._handicaps: list[float] = []
        self._scales: list[float] = []
        self.added: list[_AddedColumns] = []
        self.idle: dict[tuple[int, int], int] = {}

    def _add(self, key: Hashable, pair: tuple[int, int], handicap: float, scale: float) -> None:
        if len(self._pairs) == MOST_CONTRASTS:
            raise ValueError(
                f"these models make over {MOST_CONTRASTS:,} pairs and added columns to test; "
                "compare fewer models, or families whose largest member contains the others"
            )
        self._contrast_of[key] = len(self._pairs)
        self._pairs.append(pair)
        self._owners.append([0, 0])
        self._handicaps.append(handicap)
        self._scales.append(scale)

    def _doubt(self, model: int, rival: int) -> float:
        """Return what a lead may owe to either family's charge, unless their members are alike."""
        total = 0.0
        for subject in self._subjects:
            pair = (subject.fits.models[at].family for at in (model, rival) if at != _BASELINE)
            families = list(filter(None, pair))
            if len({family.digests for family in families}) == len(families):
                total += sum(family.doubt for family in families)
        return total / len(self._subjects)

    def _score_contrast(self, model: int, rival: int) -> tuple[int, int]:
        """Find or add the contrast of two models' scores, and return it with its sign."""
        ranks, contains = self._nesting.ranks, self._nesting.contains
        excess = ranks[model] - (0 if rival == _BASELINE else ranks[rival])
        handicap, scale = 0.0, 1.0
        if rival == _BASELINE or contains[model, rival]:
            handicap = self._allowance * max(excess, 1)
        elif not contains[rival, model]:
            # A wider rival's leads are skewed, and tanh would cut their long tail off.
            scale = 1 / math.sqrt(max(abs(excess), 1))
        handicap += self._doubt(model, rival)
        reverse = rival, model, -handicap
        if reverse in self._contrast_of:
            return self._contrast_of[reverse], -1
        key = model, rival, handicap
        if key not in self._contrast_of:
            self._add(key, (self._row_of[model], self._row_of[rival]), handicap, scale)
        return self._contrast_of[key], 1

    def _column_contrasts(self, larger: int, smaller: int) -> list[int]:
        """Find or add a contrast for each column that the larger model adds to the smaller.

        A column that several larger models add to the same smaller one is tested once.
        """
        columns = np.array([subject.fits.models[larger].columns for subject in self._subjects])
        spanned_in = np.zeros(columns.shape[1], int)  # how many subjects' smaller model spans each
        for spans, of_subject in zip(self._nesting.spans, columns, strict=True):
            spanned_in += spans[smaller].has_column[of_subject]
        contrasts = []
        new_positions = []
        for position in np.flatnonzero(spanned_in < len(self._subjects)).tolist():
            key = smaller, columns[:, position].tobytes()
            if key not in self._contrast_of:
                self._add(key, (self._rows, NO_RIVAL), handicap=0.0, scale=1.0)
                self._rows += 1
                new_positions.append(position)
                if spanned_in[position]:
                    self.idle[larger, position] = int(spanned_in[position])
            contrasts.append(self._contrast_of[key])
        if new_positions:
            self.added.append(_AddedColumns(larger, smaller, new_positions))
        return contrasts

    def lead(self, side: int, model: int, rival: int) -> _Lead:
        """Return a model's lead over a rival, and count its contrasts for this side in the null."""
        contrast, sign = self._score_contrast(model, rival)
        side_bit = 1 << side
        self._owners[contrast][0 if sign > 0 else 1] |= side_bit
        is_nested = rival != _BASELINE and self._nesting.contains[model, rival]
        columns = self._column_contrasts(model, rival) if is_nested else []
        for column in columns:
            self._owners[column] = [owners | side_bit for owners in self._owners[column]]
        return _Lead(contrast, sign, columns)

    def contrasts(self) -> Contrasts:
        return Contrasts(
            subjects=len(self._subjects),
            models=self._rows,
            rows=self._rows,
            evidences=len(self._row_of),
            sides=len(self._nesting.maximal),
            pairs=np.array(self._pairs, np.int64),
            owners=np.array(self._owners, np.int64),
            handicaps=np.array(self._handicaps),
            scales=np.array(self._scales),
        )

    def values(self) -> tuple[Voxels, list[list[AddedColumnFits]]]:
        """Return the rows ``(subjects, rows, voxels)``, and each subject's fits of ``added``."""
        values = np.empty((len(self._subjects), self._rows, self._subjects[0].scores.shape[1]))
        added_fits: list[list[AddedColumnFits]] = []
        for subject, spans, rows in zip(self._subjects, self._nesting.spans, values, strict=True):
            for row, model in enumerate(self._models):
                rows[row] = subject.scores[model]
            rows[self._row_of[_BASELINE]] = 0.0
            start = len(self._row_of)
            added_fits.append([])
            for larger, smaller, positions in self.added:
                fitted = subject.fits.fit_added(larger, positions, spans[smaller])
                subject.fits.write_t(fitted, rows[start : start + len(positions)])
                added_fits[-1].append(fitted)
                start += len(positions)
        return Voxels(values, "the scores", ("subjects", "rows")), added_fits


class LackingWeight(NamedTuple):
    """The weight of a column that a cluster's side lacks, fitted alone beside its model."""

    larger: int
    smaller: int
    position: int  # in the larger model's design
    weight: Estimate


class ComparedSides(NamedTuple):
    corrected: CorrectedMaps
    withdrawn: Array  # (sides, voxels)
    lacking: list[list[LackingWeight]]  # for each of the clusters
    # For a model and the position of a column that it adds, the subjects in whom that adds nothing.
    idle: dict[tuple[int, int], int]


def _rivals(nesting: Nesting) -> Iterator[tuple[int, int]]:
    """Pair each side with each that it must beat. One that contains none must beat the baseline."""
    for side, rival in permutations(range(len(nesting.maximal)), 2):
        if not nesting.side_contains[rival, side]:
            yield side, rival
    for side in np.flatnonzero(~nesting.side_contains.any(axis=1)).tolist():
        yield side, _BASELINE


def _lacking_weights(
    subjects: list[SubjectScores],
    nesting: Nesting,
    added: list[_AddedColumns],
    added_fits: list[list[AddedColumnFits]],
    clusters: list[FlatCluster],
) -> list[list[LackingWeight]]:
    """For each cluster, estimate the mean weights of the columns that others add to its side."""
    found: list[list[LackingWeight]] = [[] for _ in clusters]
    for side, members in enumerate(nesting.maximal):
        numbers = [number for number, cluster in enumerate(clusters) if cluster.side == side]
        wanted = [at for at, columns in enumerate(added) if columns.smaller in members]
        if not (numbers and wanted):
            continue
        of_side = [clusters[number] for number in numbers]
        voxels = voxels_of(of_side)
        means = []  # (subjects, columns, clusters)
        for subject, fitted in zip(subjects, added_fits, strict=True):
            fits = subject.fits.of_voxels(voxels)
            weights = np.vstack([fits.added_weights(fitted[at]) for at in wanted])
            means.append(cluster_means(weights, of_side))
        columns = []
        for at in wanted:
            larger, smaller, positions = added[at]
            columns += [(larger, smaller, position) for position in positions]
        for column, values in zip(columns, np.swapaxes(means, 0, 1), strict=True):
            for number, weight in zip(numbers, estimates_over_subjects(values), strict=True):
                found[number].append(LackingWeight(*column, weight))
    return found


def compare(
    subjects: list[SubjectScores], nesting: Nesting, correction: Correction
) -> ComparedSides:
    """Test in each voxel whether a side beats all its rivals, and correct that by clusters.

    Each member of a rival is met by the side's member that leads it most. The side's z is the
    least of those leads.
    """
    builder = _ContrastBuilder(subjects, nesting)
    leads = {}  # each has a row for each member of the rival, with the leads of its opponents
    for side, rival in _rivals(nesting):
        opponents = {_BASELINE: nesting.maximal[side]}
        if rival != _BASELINE:
            opponents = nesting.opponents(side, rival)
        leads[side, rival] = [
            [builder.lead(side, model, other) for model in members]
            for other, members in opponents.items()
        ]
    contrasts = builder.contrasts()
    values, added_fits = builder.values()
    z_of_contrasts = correction.z_of_contrasts(values, contrasts)
    z = np.full((len(nesting.maximal), values.count), np.inf)
    withdrawn = np.zeros(z.shape, bool)
    for (side, rival), table in leads.items():
        greatest = [np.max([lead.z(z_of_contrasts) for lead in row], axis=0) for row in table]
        against_rival = np.min(greatest, axis=0)
        z[side] = np.minimum(z[side], against_rival)
        if rival != _BASELINE and nesting.side_contains[side, rival]:
            # Under a lower threshold, both could otherwise win one voxel.
            withdrawn[rival] |= against_rival > min(_WITHDRAWAL_Z, correction.threshold)
    corrected = correction.of_contrasts(np.where(withdrawn, -np.inf, z), values, contrasts)
    lacking = _lacking_weights(subjects, nesting, builder.added, added_fits, corrected.clusters)
    return ComparedSides(corrected._replace(z=z), withdrawn, lacking, builder.idle)

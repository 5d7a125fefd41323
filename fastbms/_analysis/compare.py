"""Which of the models wins across subjects, where some may be nested in others.

A *side* is a model, or a family of them. Evidence charges each subject for each column, so a weak
effect loses in everyone. Scores take that charge off. Between nested models, each added column's
t values are pooled too, since they gain from a sign that the subjects share.
"""

import math
from collections.abc import Hashable, Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.voxels import Voxels
from .._clusters.correction import CorrectedMaps, Correction, FlatCluster, cluster_means, voxels_of
from .._clusters.regressors import Estimate, estimates_over_subjects
from ..kernels.clusters.flips import NO_RIVAL, Contrasts
from .fits import Addition, Fits

# A smaller side is withdrawn where a larger one leads it by this z, whose one-sided p is 0.05.
WITHDRAWAL = 1.65
# Time and memory grow with the pairs of models and the added columns.
MOST_CONTRASTS = 5000
_BASELINE = -1


class Scored(NamedTuple):
    """One subject. All have their models, columns and voxels in one order."""

    scores: Array  # (models, voxels)
    fits: Fits
    allowance: float  # how much an idle column may add to a score, as the noise was estimated

    def of_voxels(self, voxels: Array) -> "Scored":
        return self._replace(scores=self.scores[:, voxels], fits=self.fits.of_voxels(voxels))


class Nesting:
    """Which models and sides contain which. ``sides`` lists each one's models.

    Attributes
    ----------
    shares : ndarray, shape (models, models)
        ``[a, b]`` is the share of subjects in whom ``a`` spans all columns of ``b``.
    standing : list of list of int
        For each side, its members that no other member contains.
    side_spans, side_contains : ndarray of bool, shape (sides, sides)
        Whether each standing member of the second lies within one of the first; and not also the
        other way round.
    """

    def __init__(self, subjects: list[Fits], sides: list[list[int]]) -> None:
        count = len(subjects[0].models)
        self._subjects = subjects
        self.spans = [[fits.span(model) for model in range(count)] for fits in subjects]
        spanning = np.zeros((count, count))
        for fits, spans in zip(subjects, self.spans, strict=True):
            has_column = np.array([span.has_column for span in spans])
            for model, fitted in enumerate(fits.models):
                spanning[:, model] += has_column[:, fitted.columns].all(axis=1)
        self.shares, self.model_spans = spanning / len(subjects), spanning == len(subjects)
        self.contains = self.model_spans & ~self.model_spans.T
        self.ranks = np.max([[len(span.basis) for span in spans] for spans in self.spans], axis=0)
        self.standing = list(map(self._standing, sides))
        self.side_spans = np.array(
            [
                [
                    self.model_spans[np.ix_(ours, theirs)].any(axis=0).all()
                    for theirs in self.standing
                ]
                for ours in self.standing
            ]
        )
        self.side_contains = self.side_spans & ~self.side_spans.T

    def exceptions(self, larger: int, smaller: int) -> list[int]:
        """The subjects in whom the first does not span the second."""
        return [
            at
            for at, (fits, spans) in enumerate(zip(self._subjects, self.spans, strict=True))
            if not spans[larger].has_column[fits.models[smaller].columns].all()
        ]

    def _standing(self, members: list[int]) -> list[int]:
        """Of members that span the same, the first stands for all."""
        among = np.ix_(members, members)
        is_within = self.contains[among] | np.triu(self.model_spans[among], 1)
        return [members[at] for at in np.flatnonzero(~is_within.any(axis=0))]


class AddedColumns(NamedTuple):
    """Those columns of a larger model whose t values are tested beside a smaller one."""

    larger: int
    smaller: int
    positions: list[int]  # in the larger model's design


class _Lead(NamedTuple):
    """One model's lead over another: the greatest of these contrasts' z."""

    scores: tuple[int, int]  # the contrast of their scores, and its sign
    columns: list[int]  # the contrasts of added columns, whose z count with either sign


class _Terms:
    """The rows that each subject supplies, and the contrasts among them.

    The rows are the standing models' scores, the baseline's score of 0, and then the t values.
    """

    def __init__(self, subjects: list[Scored], nesting: Nesting) -> None:
        self._subjects, self._nesting = subjects, nesting
        self._allowance = float(np.mean([subject.allowance for subject in subjects]))
        self.models = [model for members in nesting.standing for model in members]
        self._row_of = {model: row for row, model in enumerate([*self.models, _BASELINE])}
        self._contrast_of: dict[Hashable, int] = {}
        self._pairs: list[tuple[int, int]] = []
        self._owners: list[list[int]] = []
        self._adjustments: list[tuple[float, float]] = []
        self.added: list[AddedColumns] = []
        self.idle: dict[tuple[int, int], int] = {}
        self.rows = len(self._row_of)

    def _add(self, key: Hashable, pair: tuple[int, int], handicap: float, scale: float) -> None:
        if len(self._pairs) == MOST_CONTRASTS:
            raise ValueError(
                f"these models make over {MOST_CONTRASTS:,} pairs and added columns to test; "
                "compare fewer models, or families whose largest member contains the others"
            )
        self._contrast_of[key] = len(self._pairs)
        self._pairs.append(pair)
        self._owners.append([0, 0])
        self._adjustments.append((handicap, scale))

    def _of_scores(self, model: int, rival: int) -> tuple[int, int]:
        ranks, contains = self._nesting.ranks, self._nesting.contains
        excess = ranks[model] - (0 if rival == _BASELINE else ranks[rival])
        handicap, scale = 0.0, 1.0
        if rival == _BASELINE or contains[model, rival]:
            handicap = self._allowance * max(excess, 1)
        elif not contains[rival, model]:
            # A wider rival's leads are skewed, and tanh would cut their long tail off.
            scale = 1 / math.sqrt(max(abs(excess), 1))
        if (reverse := self._contrast_of.get((rival, model, -handicap))) is not None:
            return reverse, -1
        key = model, rival, handicap
        if key not in self._contrast_of:
            self._add(key, (self._row_of[model], self._row_of[rival]), handicap, scale)
        return self._contrast_of[key], 1

    def _of_columns(self, larger: int, smaller: int) -> list[int]:
        """A column that several larger models add to the same smaller one is tested once."""
        columns = np.array([subject.fits.models[larger].columns for subject in self._subjects])
        has_columns = [spans[smaller].has_column for spans in self._nesting.spans]
        spanning = np.sum([has[row] for has, row in zip(has_columns, columns, strict=True)], axis=0)
        contrasts, untested = [], []
        for position in np.flatnonzero(spanning < len(columns)).tolist():
            key = smaller, columns[:, position].tobytes()
            if key not in self._contrast_of:
                self._add(key, (self.rows, NO_RIVAL), 0.0, 1.0)
                self.rows += 1
                untested.append(position)
                if spanning[position]:
                    self.idle[larger, position] = int(spanning[position])
            contrasts.append(self._contrast_of[key])
        if untested:
            self.added.append(AddedColumns(larger, smaller, untested))
        return contrasts

    def lead(self, side: int, model: int, rival: int) -> _Lead:
        """Its contrasts count for this side in the null."""
        contrast, sign = self._of_scores(model, rival)
        self._owners[contrast][0 if sign > 0 else 1] |= 1 << side
        is_nested = rival != _BASELINE and self._nesting.contains[model, rival]
        columns = self._of_columns(model, rival) if is_nested else []
        for column in columns:
            self._owners[column] = [owners | 1 << side for owners in self._owners[column]]
        return _Lead((contrast, sign), columns)

    def contrasts(self) -> Contrasts:
        handicaps, scales = np.transpose(self._adjustments).copy()
        return Contrasts(
            subjects=len(self._subjects),
            models=self.rows,
            rows=self.rows,
            evidences=len(self._row_of),
            sides=len(self._nesting.standing),
            pairs=np.array(self._pairs, np.int64),
            owners=np.array(self._owners, np.int64),
            handicaps=handicaps,
            scales=scales,
        )

    def values(self) -> tuple[Voxels, list[list[Addition]]]:
        """``(subjects, rows, voxels)``; and each subject's fits of the columns in `added`."""
        values = np.empty((len(self._subjects), self.rows, self._subjects[0].scores.shape[1]))
        additions: list[list[Addition]] = []
        for (scores, fits, _), spans, rows in zip(
            self._subjects, self._nesting.spans, values, strict=True
        ):
            for row, model in enumerate(self.models):
                rows[row] = scores[model]
            rows[len(self.models)], first = 0.0, len(self._row_of)
            additions.append([])
            for larger, smaller, positions in self.added:
                addition = fits.addition(larger, positions, spans[smaller])
                fits.write_t(addition, rows[first : first + len(positions)])
                additions[-1].append(addition)
                first += len(positions)
        return Voxels(values, "the scores", ("subjects", "rows")), additions


class Lacking(NamedTuple):
    """The weight of a column that a cluster's side lacks, fitted alone beside its model."""

    larger: int
    smaller: int
    position: int  # in the larger model's design
    weight: Estimate


class Compared(NamedTuple):
    corrected: CorrectedMaps
    withdrawn: Array  # (sides, voxels)
    lacking: list[list[Lacking]]  # for each of the clusters
    # For a model and the position of a column that it adds, the subjects in whom that adds nothing.
    idle: dict[tuple[int, int], int]


def _z_of(lead: _Lead, z: Array) -> Array:
    contrast, sign = lead.scores
    return np.max([sign * z[contrast], *np.abs(z[lead.columns])], axis=0)


def _rivals(nesting: Nesting) -> Iterator[tuple[int, int]]:
    """Each side, with each that it must beat."""
    for side, rival in permutations(range(len(nesting.standing)), 2):
        if not nesting.side_contains[rival, side]:
            yield side, rival
    for side in np.flatnonzero(~nesting.side_contains.any(axis=1)).tolist():
        yield side, _BASELINE


def _lacking(
    subjects: list[Scored],
    nesting: Nesting,
    added: list[AddedColumns],
    additions: list[list[Addition]],
    clusters: list[FlatCluster],
) -> list[list[Lacking]]:
    found: list[list[Lacking]] = [[] for _ in clusters]
    for side, members in enumerate(nesting.standing):
        places = [place for place, cluster in enumerate(clusters) if cluster.side == side]
        wanted = [at for at, columns in enumerate(added) if columns.smaller in members]
        if not (places and wanted):
            continue
        chosen = [clusters[place] for place in places]
        voxels, means = voxels_of(chosen), []
        for subject, fitted in zip(subjects, additions, strict=True):
            fits = subject.fits.of_voxels(voxels)
            weights = np.vstack([fits.added_weights(fitted[at]) for at in wanted])
            means.append(cluster_means(weights, chosen))
        columns = [(*added[at][:2], position) for at in wanted for position in added[at].positions]
        for column, values in zip(columns, np.swapaxes(means, 0, 1), strict=True):
            for place, weight in zip(places, estimates_over_subjects(values), strict=True):
                found[place].append(Lacking(*column, weight))
    return found


def compare(subjects: list[Scored], nesting: Nesting, correction: Correction) -> Compared:
    """A side's z against another is the least over that one's members, of its own greatest."""
    terms, standing = _Terms(subjects, nesting), nesting.standing
    leads = {
        (side, rival): [
            [terms.lead(side, model, other) for model in standing[side]]
            for other in ([_BASELINE] if rival == _BASELINE else standing[rival])
        ]
        for side, rival in _rivals(nesting)
    }
    contrasts, (values, additions) = terms.contrasts(), terms.values()
    of_contrasts = correction.z_of_contrasts(values, contrasts)
    z = np.full((len(standing), values.count), np.inf)
    withdrawn = np.zeros(z.shape, bool)
    for (side, rival), table in leads.items():
        greatest = [np.max([_z_of(lead, of_contrasts) for lead in row], axis=0) for row in table]
        against = np.min(greatest, axis=0)
        z[side] = np.minimum(z[side], against)
        if rival != _BASELINE and nesting.side_contains[side, rival]:
            # Under a lower threshold, both could otherwise win one voxel.
            withdrawn[rival] |= against > min(WITHDRAWAL, correction.threshold)
    corrected = correction.of_contrasts(np.where(withdrawn, -np.inf, z), values, contrasts)
    lacking = _lacking(subjects, nesting, terms.added, additions, corrected.clusters)
    return Compared(corrected._replace(z=z), withdrawn, lacking, terms.idle)

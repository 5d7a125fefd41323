"""Scores, weights and their comparison across subjects, by one explicit regression at a time."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cache
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from . import _clusters, _noise, glm
from ._shared import (
    Array,
    WhitenedData,
    columns,
    each_of,
    floats,
    fold_rows,
    least_squares,
    like_voxels,
    log_det,
    membership,
    span,
    train_and_test,
    unit_columns,
    voxels_by_covariance,
    white_folds,
)

_Model: TypeAlias = ArrayLike | Mapping[Hashable, ArrayLike]


def _matrix(model: _Model, n: int) -> Array:
    if hasattr(model, "members"):
        return _stand_in(model)
    if isinstance(model, Mapping):
        return np.column_stack([np.zeros((n, 0)), *model.values()])
    return columns(model) if np.size(model) else np.zeros((n, 0))


def _stacked(parts: list[WhitenedData]) -> tuple[Array, Array]:
    """Return the data and the design of all folds, end to end."""
    return np.vstack([part.Y for part in parts]), np.vstack([part.X for part in parts])


def _charges(parts: list[WhitenedData]) -> Array:
    """Return each fold's part of c, for designs whose training folds have their whole rank."""
    X = _stacked(parts)[1]
    basis, bounds = span(X), np.cumsum([len(part.X) for part in parts])[:-1]
    blocks = zip(parts, np.split(basis, bounds), strict=True)

    def g(m: int) -> float:
        return m / 2 * (special.digamma((m - basis.shape[1]) / 2) - special.digamma(m / 2))

    trainings = [train.X for train, _ in train_and_test([p._replace(X=x) for p, x in blocks])]
    return np.array([g(len(X)) - g(len(x)) - log_det(x.T @ x) / 2 for x in trainings])


def _family_charges(members: list[list[WhitenedData]], prior: Array) -> tuple[float, float]:
    """Return a family's c, and how far the mean of order 2 lies below it."""
    charges = np.array(list(map(_charges, members)))
    rows = np.array([len(train.X) for train, _ in train_and_test(members[0])])
    ranks = np.array([span(_stacked(parts)[1]).shape[1] for parts in members])
    weights = prior[:, None] * (np.e / rows) ** (ranks[:, None] / 2)
    weights /= weights.sum(axis=0)
    first, second = (
        -np.log((weights * np.exp(-k * charges)).sum(axis=0)).sum() / k for k in (1, 2)
    )
    return first, first - second


def _stand_in(family: Any) -> Array:
    """Return the fixed columns, and the members' mean unless their widths differ."""
    if len({member.shape for member in family.members}) > 1:
        return floats(family.fixed)
    return np.hstack([family.fixed, np.average(family.members, axis=0, weights=family.prior)])


def _have_same_members(first: Any, second: Any) -> bool:
    if first is None or second is None or len(first.prior) != len(second.prior):
        return False
    same = all(map(np.array_equal, first.members, second.members))
    return same and np.allclose(first.prior, second.prior)


class Evidence(SimpleNamespace):
    """The twin of `fastbms.Evidence`. Unlike the fast result, it keeps the data."""

    __slots__ = (
        "Y",
        "allowance",
        "columns",
        "designs",
        "doubts",
        "estimates",
        "families",
        "folds",
        "noise",
        "nuisance",
    )

    def whitened(self, X: Array) -> Iterator[tuple[Array, list[WhitenedData]]]:
        """Yield the voxels of each covariance, with their whitened folds, free of the nuisance."""
        for voxels, cov in voxels_by_covariance(self.noise, self.Y.shape[1]):
            yield voxels, white_folds(self.Y[:, voxels], X, self.folds, cov, self.nuisance)

    @property
    def weights(self) -> dict[Hashable, dict[Hashable, Array]]:
        found = {}
        for (name, names), X, family in zip(
            self.columns.items(), self.designs, self.families, strict=True
        ):
            is_shared = sum(_have_same_members(family, other) for other in self.families) > 1
            if family is not None and (X.shape[1] > 1 or family.fixed.size or is_shared):
                X = _with_spread(self, X, family)[0]
            shaped = weights(self, X)[: len(names)].reshape(len(names), *np.shape(self.baseline))
            found[name] = dict(zip(names, shaped, strict=True))
        return found

    def spans(self, X: Array, others: Array) -> Array:
        """Return whether each of the other columns lies in the span of X and the nuisance."""
        parts = white_folds(self.Y[:, :0], np.hstack([X, others]), self.folds, None, self.nuisance)
        known, rest = np.hsplit(_stacked(parts)[1], [X.shape[1]])
        return np.linalg.norm(rest - span(known) @ (span(known).T @ rest), axis=0) < 1e-8

    def rank(self, X: Array) -> int:
        """Return the rank of X once the nuisance is removed."""
        parts = white_folds(self.Y[:, :0], X, self.folds, None, self.nuisance)
        return span(_stacked(parts)[1]).shape[1]


def weights(subject: Evidence, X: Array) -> Array:
    """Return the weights of a design of full rank, by generalised least squares."""
    found = np.full((X.shape[1], subject.Y.shape[1]), np.nan)
    for voxels, parts in subject.whitened(X):
        found[:, voxels] = least_squares(*_stacked(parts))[0] / np.linalg.norm(X, axis=0)[:, None]
    return found


def t_terms(subject: Evidence, smaller: Array, column: Array) -> Array:
    """Return the t of one column, fitted beside the smaller design; 0 if that spans it."""
    found = np.where(np.isnan(np.ravel(subject.baseline)), np.nan, 0.0)
    if subject.spans(smaller, column[:, None])[0]:
        return found
    for voxels, parts in subject.whitened(np.column_stack([smaller, column])):
        Y, X = _stacked(parts)
        X = np.column_stack([span(X[:, :-1]), X[:, -1]])
        weight, residuals = least_squares(Y, X)
        variance = (residuals**2).sum(axis=0) / (len(X) - X.shape[1])
        found[voxels] = weight[-1] / np.sqrt(variance * np.linalg.inv(X.T @ X)[-1, -1])
    return found


def _allowance(union: Array, nuisance: Array, parts: list[Array]) -> float:
    """Return what is taken off a lead in score for each added column, under estimated ARMA noise.

    It is 0 unless the noise was estimated with weights that all folds share.
    """
    forming, is_shared = _noise.residual_former(union, nuisance, parts)
    if not is_shared:
        return 0.0
    blocks = [unit_columns(union)[rows] for rows in parts]
    centred = [block - block.mean(axis=0) for block in blocks]
    lagged = sum(np.diag(block[1:].T @ block[:-1]) for block in centred)
    squares = sum(np.diag(block.T @ block) for block in centred)
    return (4 + 18 * np.max((lagged / (squares + 1e-13)) ** 2)) / np.trace(forming)


def evidence(
    Y: ArrayLike,
    models: Mapping[Hashable, _Model] | Sequence[_Model],
    *,
    folds: ArrayLike = 4,
    nuisance: _Model | None = None,
    noise: object = "arma",
) -> Evidence:
    """The cvLME of each model and of the baseline, and the score ``lme - baseline + c``."""
    data, named = columns(Y), dict(models if isinstance(models, Mapping) else enumerate(models))
    designs, n = [_matrix(model, len(data)) for model in named.values()], len(data)
    known = np.hstack([np.ones((n, 1)), _matrix([] if nuisance is None else nuisance, n)])
    result = Evidence()
    result.allowance = 0.0
    if isinstance(noise, str):
        if noise == "arma":
            union = np.unique(np.hstack(designs), axis=1)
            result.allowance = _allowance(union, known, fold_rows(folds, n))
        estimate = _noise.estimate_arma11 if noise == "arma" else _noise.estimate_ar1
        noise = estimate(data, designs, folds=folds, nuisance=known)
    result.Y, result.designs, result.noise = data, designs, noise
    result.folds, result.nuisance = folds, known
    result.columns = {
        name: list(
            model if isinstance(model, Mapping) else getattr(model, "columns", range(X.shape[1]))
        )
        for (name, model), X in zip(named.items(), designs, strict=True)
    }
    lme, constants = np.full((2, len(designs) + 1, data.shape[1]), np.nan)
    for at, X in enumerate([*designs, np.zeros((n, 0))]):
        for voxels, parts in result.whitened(X):
            lme[at, voxels] = glm.cv_lme_of_folds(parts)
            constants[at, voxels] = _charges(parts).sum()
    result.families = [model if hasattr(model, "members") else None for model in named.values()]
    result.doubts, result.estimates = np.zeros(lme.shape), {}
    for at, (name, family) in enumerate(zip(named, result.families, strict=True)):
        if family is not None:
            result.estimates[name] = glm.cv_family(
                Y, family, folds=folds, cov=noise, nuisance=known
            )
            lme[at] = np.ravel(result.estimates[name].lme)
            for members in zip(*map(result.whitened, glm.designs_of(family)), strict=True):
                voxels = members[0][0]
                charges = _family_charges([parts for _, parts in members], family.prior)
                constants[at, voxels], result.doubts[at, voxels] = charges
    result.lme, result.baseline = like_voxels(lme[:-1], Y), like_voxels(lme[-1], Y)
    result.score = like_voxels((lme - lme[-1] + constants)[:-1], Y)
    return result


def _with_spread(subject: Evidence, X: Array, family: Any) -> tuple[Array, bool]:
    """Add to a family's design the principal components that leave 2 % of any member at most.

    The second result is false if that takes too many for one of the members' columns.
    """
    rows = fold_rows(subject.folds, len(X))

    def beyond_nuisance(matrix: Array) -> Array:
        left = np.zeros(matrix.shape)
        for fold in rows:
            known = span(unit_columns(subject.nuisance[fold]))
            left[fold] = (np.eye(len(fold)) - known @ known.T) @ unit_columns(matrix)[fold]
        return unit_columns(left * (np.linalg.norm(left, axis=0) > 1e-10))

    means, given = X[:, family.fixed.shape[1] :], np.hstack(family.members)
    sets = max(means.shape[1], 1)
    blocks = [X]
    for at in range(sets):
        mean, left = beyond_nuisance(means[:, at : at + 1]), beyond_nuisance(given[:, at::sets])
        left -= mean @ mean.T @ left
        components = np.linalg.svd(left)[0]
        for count in range(min(32, sum(map(len, rows)) // 5) + 1):
            kept = components[:, :count]
            if np.linalg.norm(left - kept @ kept.T @ left, axis=0).max() <= 0.02:
                blocks.append(kept)
                break
    return np.hstack(blocks), len(blocks) > sets


class _PairTerms:
    """Each subject's terms for one model against another, or against the baseline."""

    def __init__(self, subjects: list[Evidence], picked: list[int]) -> None:
        self._subjects = subjects
        self._picked = picked
        self._designs = [[subject.designs[model] for model in picked] for subject in subjects]
        self._scores = np.array([columns(subject.score)[picked] for subject in subjects])
        self.present = ~np.isnan(self._scores).any(axis=1)
        self._allowance = np.mean([subject.allowance for subject in subjects])
        self._added, self._rank = cache(self._added_columns), cache(self._greatest_rank)
        self.spans = cache(self._spans)

    def _subjects_and_designs(self) -> Iterator[tuple[Evidence, list[Array]]]:
        return zip(self._subjects, self._designs, strict=True)

    def _greatest_rank(self, model: int | None) -> int:
        return (
            0 if model is None else max(s.rank(X[model]) for s, X in self._subjects_and_designs())
        )

    def _added_columns(self, a: int, b: int) -> Array:
        """Return the columns of model a that model b does not span in some subject."""
        spanned = [s.spans(smaller, larger) for s, smaller, larger in self._pairs(a, b)]
        return np.flatnonzero(~np.all(spanned, axis=0))

    def _pairs(self, a: int, b: int) -> Iterator[tuple[Evidence, Array, Array]]:
        """Yield each subject, with the design beside which the columns of a are fitted, and a's."""
        for subject, X in self._subjects_and_designs():
            family = subject.families[self._picked[b]]
            smaller, is_spanned = (
                (X[b], True) if family is None else _with_spread(subject, X[b], family)
            )
            yield subject, smaller if is_spanned else X[a], X[a]

    def _families(self, subject: Evidence, a: int, b: int) -> list[Any]:
        return [subject.families[self._picked[model]] for model in (a, b)]

    def _spans(self, a: int, b: int) -> bool:
        """A family spans what its fixed columns do, and is spanned only with its members."""
        for subject, designs in self._subjects_and_designs():
            first, second = self._families(subject, a, b)
            if second is not None and not _have_same_members(first, second):
                return False
            larger = designs[a] if first is None else first.fixed
            if not subject.spans(larger, designs[b] if second is None else second.fixed).all():
                return False
        return True

    def _doubt(self, a: int, b: int | None) -> float:
        doubts = [
            subject.doubts[[self._picked[at] for at in (a, b) if at is not None]][:, present]
            .sum(axis=0)
            .mean()
            for subject, present in zip(self._subjects, self.present, strict=True)
            if b is None or not _have_same_members(*self._families(subject, a, b))
        ]
        return float(np.sum(doubts)) / len(self._subjects)

    def contains(self, a: int, b: int) -> bool:
        return self.spans(a, b) and not self.spans(b, a)

    def terms(self, a: int, b: int | None) -> tuple[Array, list[Array]]:
        """Return the terms of a's lead over b in scores, and the t of each column that a adds."""
        ranks = self._rank(a), self._rank(b)
        lead, t = self._scores[:, a] - (0 if b is None else self._scores[:, b]), []
        lead = lead - self._doubt(a, b)
        if b is None or self.contains(a, b):
            lead = lead - self._allowance * max(ranks[0] - ranks[1], 1)
        elif not self.contains(b, a):
            lead = lead / np.sqrt(max(abs(ranks[0] - ranks[1]), 1))
        if b is not None and self.contains(a, b):
            t = [
                [t_terms(s, smaller, larger[:, j]) for s, smaller, larger in self._pairs(a, b)]
                for j in self._added(a, b)
            ]
        return np.nan_to_num(np.tanh(lead / 2)), list(np.nan_to_num(t))


def compare(
    subjects: Sequence[Evidence] | Mapping[Hashable, Evidence],
    *,
    families: ArrayLike | Mapping[Hashable, Sequence[Hashable]] | None = None,
    adjacency: _clusters.Adjacency = None,
    mask: ArrayLike | None = None,
    threshold: float = 2.3,
    permutations: int = 5000,
    rng: int | np.random.Generator | None = 0,
    models: Sequence[Hashable] | None = None,
    nan_policy: str = "propagate",
) -> SimpleNamespace:
    """Compare results of this module's `evidence`, whose models, columns and voxels must agree."""
    each = each_of(subjects)
    known, shape = list(each[0].columns), np.shape(each[0].baseline)
    names = known if models is None else list(models)
    pairs = _PairTerms(each, [known.index(name) for name in names])
    if isinstance(families, Mapping):
        sides = [sorted(map(names.index, members)) for members in families.values()]
    else:
        labels = np.arange(len(names)) if families is None else families
        sides = [np.flatnonzero(row).tolist() for row in membership(labels)]

    def is_within(a: int, b: int) -> bool:
        return pairs.contains(b, a) or (b < a and pairs.spans(b, a))

    standing = [[a for a in side if not any(is_within(a, b) for b in side)] for side in sides]
    spans = np.array(
        [[all(any(pairs.spans(a, b) for a in A) for b in B) for B in standing] for A in standing]
    )
    contains, present = spans & ~spans.T, pairs.present
    z = np.full((len(sides), present.shape[1]), np.inf)
    withdrawn, null_terms = np.zeros(z.shape, bool), [list[Array]() for _ in sides]

    def z_of(side: int, a: int, b: int | None) -> Array:
        lead, t = pairs.terms(a, b)
        for terms in lead, *t, *(-each for each in t):
            centred = (terms - terms.sum(axis=0) / np.maximum(present.sum(axis=0), 1)) * present
            null_terms[side].append(_clusters.of_unit_length(centred, 1e-18))
        by_columns = [np.abs(_clusters.of_unit_length(each, 0).sum(axis=0)) for each in t]
        return np.max([lead.sum(axis=0) / np.sqrt((lead**2).sum(axis=0) + 1), *by_columns], axis=0)

    for side, members in enumerate(standing):
        if not contains[side].any():
            z[side] = np.max([z_of(side, a, None) for a in members], axis=0)
        for rival in np.flatnonzero(~contains[:, side] & (np.arange(len(sides)) != side)):
            within = np.array([[pairs.contains(a, b) for a in members] for b in standing[rival]])
            meets = within | ~(within.any(axis=0).all() & within.any(axis=1).all())
            greatest = [
                np.max([z_of(side, a, b) for a in np.array(members)[row]], axis=0)
                for b, row in zip(standing[rival], meets, strict=True)
            ]
            against = np.min(greatest, axis=0)
            z[side] = np.minimum(z[side], against)
            withdrawn[rival] |= contains[side, rival] & (against > min(1.65, threshold))
    inside = present.any(axis=0) if nan_policy == "omit" else present.all(axis=0)
    z, withdrawn = np.where(inside, z, np.nan), withdrawn & inside
    p = _clusters.corrected(
        np.where(withdrawn, -np.inf, z),
        lambda signs: np.array([(signs @ np.array(terms)).max(axis=0) for terms in null_terms]),
        _clusters.neighbours(shape, adjacency, mask),
        threshold,
        _clusters.random_signs(rng, permutations, len(each)),
    )
    p = np.maximum(p, 2.0 ** (1 - len(each)))
    z, p, withdrawn = (values.reshape(len(sides), *shape) for values in (z, p, withdrawn))
    return SimpleNamespace(z=z, p=p, withdrawn=withdrawn)

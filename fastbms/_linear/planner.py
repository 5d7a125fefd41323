"""Work out, once for all voxels, each fit that cross-validation needs."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._arrays.checks import Array, choice
from .._arrays.folds import split
from ..kernels.glm.plan import Plan
from .designs import Design, design
from .linalg import (
    RANK_TOLERANCE,
    independent_root,
    inverse_root,
    log_det_of_root,
    qr,
    qr_triangle,
    triangular_inverse,
)
from .projection import SPAN_TOLERANCE, Projection


class _Fit(NamedTuple):
    """Least squares on some columns; ``prior`` holds extra rows whose data are 0."""

    columns: Array
    root: Array
    left_out: int = -1
    prior: Array | None = None


def _distinct_columns(models: list[Design]) -> tuple[Array, list[Array]]:
    """All distinct columns, and each model's positions among them."""
    positions: dict[bytes, int] = {}
    members = [
        np.array(
            [positions.setdefault(column.tobytes(), len(positions)) for column in m.matrix.T],
            np.int64,
        )
        for m in models
    ]
    union = np.frombuffer(b"".join(positions)).reshape(-1, len(models[0].matrix))
    # Columns that many models share come first, where their fits can share work.
    order = np.argsort(-np.bincount(np.concatenate(members), minlength=len(union)), kind="stable")
    places = np.argsort(order)
    return union[order].T, [places[own] for own in members]


def unseen_policy(unseen: Any) -> str:
    return choice(unseen, "unseen", ("raise", "unit-information"))


class Planner:
    """Builds the plan of a model space.

    ``unseen_columns[m]`` names the columns of model ``m`` that took the
    unit-information prior in some fold. ``unseen=None`` raises without offering that.
    """

    def __init__(
        self, models: list[Design], *, folds: Any, cov: Any, nuisance: Any, unseen: str | None
    ) -> None:
        self._unseen = unseen
        n = len(models[0].matrix)
        self._split = split(folds, n)
        if nuisance is not None:
            nuisance = design(nuisance, "nuisance", n).matrix
        union, members = _distinct_columns(models)
        self._space = space = Projection(union, self._split, cov, nuisance)
        self._sizes = np.array([fold.size for fold in space.folds])
        energy = np.array([(fold.triangle**2).sum(axis=0) for fold in space.folds])
        self._present = energy > RANK_TOLERANCE**2
        self._norms = np.sqrt(energy.sum(axis=0))
        self._fits: list[_Fit] = []
        self._flat_fits: list[_Fit] = []  # the columns whose prior is flat in a fold
        self.unseen_columns: list[list[Any]] = []
        self._terms = np.array(
            [self._add_model(*pair) for pair in zip(models, members, strict=True)]
        )

    def _add(self, fit: _Fit) -> int:
        self._fits.append(fit)
        return len(self._fits) - 1

    def _add_model(self, model: Design, members: Array) -> list[tuple[int, int]]:
        matrix, bounds = self._space.design, self._space.bounds
        used = np.unique(members)
        used = used[self._present[:, used].any(axis=0)]
        whole = _Fit(*independent_root(matrix, used))
        lonely = self._present[:, used].sum(axis=0) == 1
        self.unseen_columns.append(self._names(model, members, used[lonely]))
        terms, shared = [], None
        for s in range(len(self._sizes)):
            unseen = used[lonely & self._present[s, used]]
            flat = whole
            if len(unseen) and self._unseen == "unit-information":
                flat = _Fit(*independent_root(matrix, np.setdiff1d(used, unseen)))
            self._require_rows(model, s, len(flat.columns))
            training = np.vstack([matrix[: bounds[s]], matrix[bounds[s + 1] :]])
            root = inverse_root(training[:, flat.columns])
            if root is None:
                raise self._unseen_error(model, members, s, training, flat.columns)
            if flat is whole and shared is None:
                shared = self._add(whole)
                self._flat_fits.append(whole)
            if flat is whole and shared is not None:
                full = shared
            else:
                full = self._add(self._with_unit_information(flat, unseen, s))
                self._flat_fits.append(flat)
            terms.append((self._add(_Fit(flat.columns, root, s)), full))
        return terms

    def _with_unit_information(self, flat: _Fit, unseen: Array, s: int) -> _Fit:
        matrix, fold = self._space.design, self._space.folds[s]
        unseen = independent_root(fold.triangle, unseen)[0]
        prior = np.zeros((len(unseen), matrix.shape[1]))
        prior[:, unseen] = qr_triangle(fold.triangle[:, unseen]) / np.sqrt(fold.size)
        columns = np.concatenate([flat.columns, unseen])
        triangle = qr_triangle(np.vstack([matrix, prior])[:, columns])
        return _Fit(columns, triangular_inverse(triangle).T, -1, prior)

    @staticmethod
    def _names(model: Design, members: Array, columns: Array) -> list[Any]:
        chosen = set(columns.tolist())
        return [
            name for name, at in zip(model.columns, members.tolist(), strict=True) if at in chosen
        ]

    def _require_rows(self, model: Design, s: int, rank: int) -> None:
        rows = self._sizes.sum() - self._sizes[s]
        if rows <= rank:
            spent = any(fold.nuisance_rank for fold in self._space.folds)
            raise ValueError(
                f"too few training rows for {model.name}: without fold "
                f"{self._split.names[s]!r} there are {rows}"
                f"{' after removing the nuisance' if spent else ''}, but {rank} "
                f"independent columns need at least {rank + 1}"
            )

    def _unseen_error(
        self, model: Design, members: Array, s: int, training: Array, columns: Array
    ) -> ValueError:
        _, values, directions = np.linalg.svd(training[:, columns])
        rank = min(np.count_nonzero(values > 10 * RANK_TOLERANCE), len(columns) - 1)
        involved = columns[np.abs(directions[rank:]).max(axis=0) > 1e-6]
        zero = (self._present[:, involved].sum(axis=0) == 1).all()
        remedy = "recode them so that they differ in other folds too"
        if self._unseen is not None:
            hint = f'{remedy} (unseen="unit-information" covers zero columns only)'
            remedy = 'pass unseen="unit-information"' if zero else hint
        return ValueError(
            f"{model.name} cannot predict fold {self._split.names[s]!r}: its columns "
            f"{self._names(model, members, involved)} are {'zero' if zero else 'collinear'} in "
            "the training rows but not in that fold. Move them to nuisance=, choose other "
            f"folds, or {remedy}"
        )

    def _shift(self) -> str:
        """How each voxel may be shifted without changing any model's evidence."""
        folds, matrix = self._space.folds, self._space.design
        if all(fold.spans_constant(fold.ones[fold.nuisance_rank :]) for fold in folds):
            return "each fold"
        ones = np.concatenate([fold.ones for fold in folds])
        allowed = SPAN_TOLERANCE * np.linalg.norm(ones)
        if np.linalg.norm([fold.ones_outside for fold in folds]) > allowed:
            return "none"
        for start, fold in zip(self._space.bounds, folds, strict=False):
            ones[start : start + fold.nuisance_rank] = 0.0
        for fit in self._flat_fits:
            left, chosen = ones, matrix[:, fit.columns]
            for _ in range(2):
                left = left - chosen @ (fit.root.T @ (fit.root @ (chosen.T @ left)))
            if np.linalg.norm(left) > allowed:
                return "none"
        return "once"

    def _constants(self, split_too: bool) -> Array:
        """What eq. 2.24, the accuracy and the complexity add to their data terms."""
        folds, half_rows = self._space.folds, self._sizes / 2
        after = self._sizes.sum() / 2
        before = after - half_rows
        log_dets = np.array([-log_det_of_root(fit.root) for fit in self._fits])
        prior_dets = np.array([_log_det_of_prior(fit) for fit in self._fits])
        training, full = self._terms[..., 0], self._terms[..., 1]
        shrinkage = (log_dets[training] + prior_dets[full] - log_dets[full]) / 2
        noise = np.array([fold.log_det_precision for fold in folds]) / 2
        noise -= half_rows * np.log(2 * np.pi)
        gammas = special.gammaln(after) - special.gammaln(before)
        accuracy = complexity = np.zeros(training.shape)
        if split_too:
            test_trace, prior_trace = np.moveaxis(self._traces(), -1, 0)
            widths = np.array([len(fit.columns) for fit in self._fits])[full]
            accuracy = noise + half_rows * special.digamma(after) - test_trace / 2
            complexity = (prior_trace - widths) / 2 - shrinkage - gammas
            complexity += half_rows * special.digamma(after)
        parts = before, after, noise + shrinkage + gammas, accuracy, complexity
        return np.stack(np.broadcast_arrays(*parts), axis=-1)

    def _traces(self) -> Array:
        """The traces of the fold's and of the prior's precision over the posterior's."""
        traces, bounds = np.empty(self._terms.shape), self._space.bounds
        for m, s in np.ndindex(traces.shape[:2]):
            fit = self._fits[self._terms[m, s, 1]]
            rows = [self._space.design] + ([] if fit.prior is None else [fit.prior])
            leverage = (qr(np.vstack(rows)[:, fit.columns])[0] ** 2).sum(axis=1)
            own = np.s_[bounds[s] : bounds[s + 1]]
            traces[m, s] = leverage[own].sum(), np.delete(leverage, own).sum()
        return traces

    def plan(self, *, split_too: bool = False) -> Plan:
        """The kernels' tables; ``split_too`` adds those of accuracy and complexity."""
        base, count = self._space.plan(self._shift()), len(self._fits)
        widest = max(len(fit.columns) for fit in self._fits)
        table, columns = np.zeros((count, 4), np.int64), np.zeros((count, widest), np.int64)
        roots, rows, end = np.zeros((count, widest, widest)), [base.design], len(base.design)
        for f, fit in enumerate(self._fits):
            width = len(fit.columns)
            table[f, :2] = width, fit.left_out
            columns[f, :width], roots[f, :width, :width] = fit.columns, fit.root
            if fit.prior is not None:
                table[f, 2:] = end, end + len(fit.prior)
                rows.append(fit.prior)
                end += len(fit.prior)
        common = (columns == columns[0]).all(axis=0)[: table[:, 0].min()]
        # With priors, the first model has more than one fit for each training set.
        shared = 0 if len(rows) > 1 else int(np.cumprod(common).sum())
        # Sums of squares err by eps y'y times the size of the root, and cvLME by n / 2
        # times the relative error of the RSS: this keeps that near 1e-8.
        growth = 1 + np.linalg.norm(roots * self._norms[columns][:, None], axis=(1, 2))
        return base._replace(
            design=np.vstack(rows),
            fits=table,
            shared=shared,
            columns=columns,
            roots=roots,
            trust=growth * np.clip(1e-8 * len(base.rows), 1e-6, 1e-4),
            terms=self._terms,
            constants=self._constants(split_too),
        )


def _log_det_of_prior(fit: _Fit) -> float:
    if fit.prior is None:
        return 0.0
    return log_det_of_root(fit.prior[:, fit.columns[-len(fit.prior) :]])

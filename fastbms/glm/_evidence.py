"""One subject's evidence, scores and weights, with the names of its models and columns."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias, TypeVar, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.compare import SubjectScores
from .._analysis.evidence import PlannedModels, unseen_note, unspanned_note
from .._analysis.fits import Fits
from .._analysis.noise import NoiseEstimator, NoiseKind
from .._analysis.rank import JointDesign
from .._arrays.axes import Axes, Variable, axes_of_voxels, frame_of, index_of
from .._arrays.checks import Array
from .._arrays.display import Blocks, Shown, Table
from .._arrays.folds import FoldsLike, split
from .._arrays.labels import warn_of_other_orders
from .._arrays.launch import DEGENERATE, warn_nan
from .._arrays.messages import listed, quoted, shortened, warn
from .._arrays.process import isolated, isolated_methods
from .._arrays.voxels import Voxels
from .._linear.covariance import AR1, ARMA11, Covariance
from .._linear.designs import by_model, observations_of
from ._designs import ModelLike, named_design, read_matrix
from ._family import Family, FamilyEvidence, family_evidence

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

ModelsLike: TypeAlias = Mapping[Hashable, ModelLike | Family] | Sequence[ModelLike | Family]
_Key = TypeVar("_Key")
_REMEDY = "pass a covariance as noise, or noise=None for white noise"


@isolated_methods
class Weights(Mapping[Hashable, dict[Hashable, Array]]):
    """Each model's weights by column. They are computed when a model is looked up."""

    def __init__(
        self, fits: Fits, columns: dict[Hashable, list[Hashable]], shape: tuple[int, ...]
    ) -> None:
        self._fits = fits
        self._columns = columns
        self._shape = shape

    def __getitem__(self, model: Hashable) -> dict[Hashable, Array]:
        if model not in self._columns:
            raise KeyError(f"no model is named {quoted(model)}; there are {listed(self._columns)}")
        at = list(self._columns).index(model)
        columns = self._columns[model]
        weights = self._fits.known_weights(at, list(range(len(columns))))
        return dict(zip(columns, weights.reshape(len(columns), *self._shape), strict=True))

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return f"<weights of the models {listed(self._columns)}>"


@dataclass(frozen=True, repr=False, eq=False)
class Evidence(Shown):
    """One subject's evidence for each model, from `fastbms.evidence`.

    It holds a few numbers for each voxel and column, and none of the data's series.

    Attributes
    ----------
    names : list
    lme : ndarray, shape (models, ...)
        The cvLME; NaN where a voxel has missing data, is constant, or is fitted exactly.
    score : ndarray, shape (models, ...)
        ``lme - baseline``, plus what a model loses on average if its columns do nothing.
    baseline : ndarray, shape (...)
        The cvLME of the nuisance alone.
    columns : dict
        Each model's list of its columns' names, which are 0, 1 and so on for a plain array.
    noise : ARMA11, AR1 or None
        The estimate in each voxel, if you asked for one.
    estimates : dict
        For each model that is a `fastbms.Family`, its `fastbms.glm.FamilyEvidence`, with the best
        member and the parameters' ``mean`` and ``sd``.
    """

    names: list[Hashable]
    lme: Array
    score: Array
    baseline: Array
    columns: dict[Hashable, list[Hashable]]
    noise: ARMA11 | AR1 | None
    estimates: dict[Hashable, FamilyEvidence]
    _fits: Fits
    _allowance: float
    _axes: Axes

    @property
    def weights(self) -> Mapping[Hashable, dict[Hashable, Array]]:
        """``weights[model][column]``, by generalised least squares on all folds.

        It is NaN for a column that is empty, or that the model cannot tell from its others and
        the nuisance. A family has those of its fixed columns and of its members' mean, which are
        fitted beside the principal components of the members.
        """
        return Weights(self._fits, self.columns, self.lme.shape[1:])

    def _by_model(self, maps: Mapping[Hashable, Mapping[_Key, Array]]) -> dict[_Key, Array]:
        """Stack the models' maps of each name, with NaN for a model that lacks it."""
        table: dict[_Key, Array] = {}
        for model, named in maps.items():
            for name, values in named.items():
                if name not in table:
                    table[name] = np.full(self.lme.shape, np.nan)
                table[name][self.names.index(model)] = values
        return table

    def _estimates(self) -> dict[str, Array]:
        return self._by_model({name: of._estimates() for name, of in self.estimates.items()})

    def to_frame(self) -> DataFrame:
        """A row for each model and voxel: ``lme``, ``score``, and each ``weight_<column>``.

        Families add ``best``, and each ``<parameter>_mean`` and ``<parameter>_sd``.
        """
        by_column = self._by_model(self.weights)
        weights = {f"weight_{name}": values for name, values in by_column.items()}
        fields = {"lme": self.lme, "score": self.score} | weights | self._estimates()
        values = np.stack(list(fields.values()), axis=1)
        voxels = self._axes.only_labels()
        return frame_of(index_of(self.names, "model"), list(fields), values, voxels)

    def to_xarray(self) -> Dataset:
        """``lme``, ``score``, ``baseline``, ``weights`` and any estimates, with coordinates."""
        model = self._axes.model
        weights = self._by_model(self.weights)
        stacked = np.reshape(list(weights.values()), (len(weights), *self.lme.shape))
        variables = {
            "lme": Variable(self.lme, (model,)),
            "score": Variable(self.score, (model,)),
            "baseline": Variable(self.baseline),
            "weights": Variable(stacked.swapaxes(0, 1), (model, "regressor")),
        }
        variables |= {name: Variable(of, (model,)) for name, of in self._estimates().items()}
        return self._axes.dataset(variables, {model: self.names, "regressor": list(weights)}, {})

    def _blocks(self) -> Blocks:
        scores = self.score.reshape(len(self.names), -1)
        is_known = ~np.isnan(scores).any(axis=0)
        known = scores[:, is_known]
        leads = np.bincount(known.argmax(axis=0)[known.max(axis=0) > 0], minlength=len(known))
        rows = []
        remarks: Blocks = []
        for at, (name, columns) in enumerate(self.columns.items()):
            mean = f"{known[at].mean():z.2f}" if known.size else ""
            rows.append([shortened(name), str(len(columns)), mean, f"{leads[at]:,}"])
            if lacking := [columns[place] for place in sorted(self._fits.confounded(at))]:
                remarks.append(
                    f"{quoted(name)} has no weight for {listed(lacking)}: they are empty, or "
                    "repeat its other columns or the nuisance"
                )
        for name, family in self.estimates.items():
            remarks += [f"{quoted(name)}: {text}" for text in family._edge_notes]
        for name, fitted in zip(self.names, self._fits.models, strict=False):
            if fitted.family and not fitted.family.is_spanned:
                remarks.append(unspanned_note(quoted(name)))
        if not is_known.all():
            remarks.append(f"voxels without a result: {np.count_nonzero(~is_known):,}")
        return [
            f"Evidence of one subject, in {self._axes.extent(self.lme.shape[1:])}",
            Table(["model", "columns", "mean score", "best in"], rows),
            "a score is 0 on average where a model's columns do nothing; this is no test",
            *remarks,
        ]

    def _scored(self) -> SubjectScores:
        return SubjectScores(self.score.reshape(len(self.names), -1), self._fits, self._allowance)


def _checked_data(Y: ArrayLike, tables: list[ArrayLike]) -> Voxels:
    """Read ``Y``, with advice for the usual ways in which its first axis is not the designs'."""
    rows = np.shape(tables[0])[0] if tables and np.ndim(tables[0]) else 0
    may_list_runs = isinstance(Y, list | tuple) and len(Y) != rows
    if may_list_runs and sum(len(np.atleast_1d(run)) for run in cast(list[Array], Y)) == rows > 0:
        raise ValueError(
            "Y lists several runs; put them end to end, and give each row's run as folds"
        )
    data = Voxels(Y, "Y")
    if rows != data.rows and data.shape[-1:] == (rows,):
        raise ValueError(
            f"Y has shape {data.data.shape}, but its {rows} observations must come first; pass "
            "np.moveaxis(Y, -1, 0)"
        )
    return data


def _models_by_name(models: ModelsLike) -> dict[Hashable, ModelLike | Family]:
    models = by_model(models)
    if isinstance(models, Mapping | list | tuple) and not models:
        raise ValueError("models is empty; expected a dict from each model's name to its design")
    if isinstance(models, Mapping):
        return dict(models)
    if isinstance(models, list | tuple) and not np.isscalar(models[0]):
        return dict(enumerate(models))
    raise TypeError(
        "models must be a dict from each model's name to its design, or a list of designs; got "
        f"{type(models).__name__}. For one design, pass {{'name': design}}"
    )


def _has_values(table: object) -> bool:
    return bool(table if isinstance(table, list | tuple) else getattr(table, "size", 0))


def _tables_among(values: list[ModelLike | Family]) -> list[ArrayLike]:
    """List the designs that are not empty. A dict of columns is replaced by its columns.

    A family is replaced by a column of its length.
    """
    tables: list[ArrayLike] = []
    for value in values:
        if isinstance(value, Family):
            tables.append(np.zeros(len(value.fixed)))
        else:
            tables.extend(value.values() if isinstance(value, Mapping) else [value])
    return [table for table in tables if _has_values(table)]


def _estimate_noise(kind: NoiseKind, data: Voxels, estimator: NoiseEstimator) -> ARMA11 | AR1:
    rho, phi = data.shaped(estimator.each_voxel(kind, data), 2)
    if not data.shape and np.isnan(rho):
        raise ValueError("Y has missing values, or does not vary beyond the designs")
    return ARMA11(rho, phi) if kind == "arma" else AR1(rho)


@isolated
def evidence(
    Y: ArrayLike,
    models: ModelsLike,
    *,
    folds: FoldsLike = 4,
    nuisance: ModelLike | None = None,
    noise: Literal["arma", "ar1"] | Covariance = "arma",
) -> Evidence:
    r"""Score one subject's models in each voxel, for `fastbms.compare`.

    A model's *score* is its cvLME less the baseline's, plus a constant that makes the mean 0 where
    its columns do nothing. With :math:`G` their whitened cross products beyond the nuisance,
    :math:`p` their rank, :math:`n` the observations less the nuisance, and :math:`-f` for all folds
    but :math:`f`, that is

    .. math:: c = \sum_f \tfrac12 \log \frac{|G|}{|G_{-f}|} + g(n) - g(n_{-f}), \qquad
        g(m) = \tfrac m2 \left[ \psi(\tfrac{m - p}2) - \psi(\tfrac m2) \right]

    Parameters
    ----------
    Y : array_like, shape (n, ...)
        Observations by voxels, as for `fastbms.glm.cv_lme`. The result keeps an xarray's
        coordinates, and a DataFrame's columns as the names of regions.
    models : dict or list
        Each model's name, with its design: an array, a DataFrame, or a dict of columns. Rows are
        paired with those of ``Y`` by position. A model with free parameters is a `fastbms.Family`,
        whose :math:`c` is mixed from its members'.
    folds : int or array_like, shape (n,)
        A number of contiguous blocks, or each row's label, such as its run. Rows with a negative
        label are left out. Each fold gets its own constant.
    nuisance : array_like of shape (n, q), or dict, optional
        Further regressors of all models that get their own weights in each fold, such as drifts
        and motion.
    noise : {"arma", "ar1"}, a covariance, or None
        Estimate ARMA(1,1) or AR(1) noise in each voxel; or take any ``cov`` of
        `fastbms.glm.cv_lme`. None is white noise, as for trials that are independent.

    Returns
    -------
    Evidence

    See Also
    --------
    fastbms.compare, fastbms.group.effect_test, fastbms.glm.cv_lme, fastbms.glm.estimate_arma11

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> rng = np.random.default_rng(0)
    >>> cue, gain = rng.normal(size=(2, 400))
    >>> Y = np.outer(cue, [1, 1]) + np.outer(gain, [0, 2]) + rng.normal(size=(400, 2))
    >>> result = fb.evidence(Y, {"cue": {"cue": cue}, "gain": {"cue": cue, "gain": gain}})
    >>> abs(result.weights["gain"]["gain"]).round()
    array([0., 2.])
    """
    given = _models_by_name(models)
    tables = _tables_among([*given.values(), [] if nuisance is None else nuisance])
    warn_of_other_orders("evidence", Y, tables, folds)
    Y = observations_of(Y, {0: tables[0]} if tables else None)
    data = _checked_data(Y, tables)

    used = np.isin(np.arange(data.rows), np.concatenate(split(folds, data.rows).rows))
    designs = []
    families = {}
    for at, (name, value) in enumerate(given.items()):
        label = f"model {quoted(name)}"
        if isinstance(value, Family):
            families[at] = value._members_of(label, data.rows)
            designs.append(value._stand_in(label))
        else:
            designs.append(named_design(value, label, used))
    shared = np.ones((data.rows, 1))
    if nuisance is not None:
        shared = np.hstack([shared, read_matrix(nuisance, "nuisance", used)])
    baseline = named_design({}, "the baseline", used)
    planned = PlannedModels([*designs, baseline], folds, shared, families)
    for model, unseen in zip(designs, planned.unseen_columns, strict=False):
        if unseen:
            warn(unseen_note(model, unseen), UserWarning)

    estimate = None
    allowance = 0.0
    if isinstance(noise, str):
        if noise not in get_args(NoiseKind):
            raise ValueError(
                'noise must be "arma", "ar1", a covariance, or None for white noise; got '
                f"{quoted(noise)}"
            )
        joint = JointDesign(planned.union, planned.union)
        estimator = NoiseEstimator(designs, joint, planned.folds, shared, _REMEDY)
        kind = cast(NoiseKind, noise)
        estimate = _estimate_noise(kind, data, estimator)
        allowance = estimator.allowance(kind)

    try:
        fitted = planned.fit(data, estimate or noise)
    except ValueError as error:  # it may be about the covariance
        raise ValueError(re.sub(r"\bcov\b", "noise", str(error))) from None
    warn_nan(fitted.lme, [data], DEGENERATE, np.concatenate(planned.folds.rows))
    count = len(designs)
    names = list(given)
    axes = axes_of_voxels(Y)
    return Evidence(
        names=names,
        lme=data.shaped(fitted.lme[:count], count),
        score=data.shaped(fitted.scores(baseline=count)[:count], count),
        baseline=data.shaped(fitted.lme[count]),
        columns={name: model.columns for name, model in zip(given, designs, strict=True)},
        noise=estimate,
        estimates={
            names[at]: family_evidence(fit, families[at], data.shape, axes)
            for at, fit in fitted.families.items()
        },
        _fits=fitted.fits,
        _allowance=allowance,
        _axes=axes,
    )

"""A model with a free parameter, as a family of designs, and its cross-validated evidence."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.family import is_clear, mean_member, subject_edge_notes
from .._arrays.axes import Axes, Variable, axes_of_voxels, library
from .._arrays.checks import Array, finite_floats, floats, require
from .._arrays.display import Blocks, Shown, Table
from .._arrays.folds import FoldsLike, split
from .._arrays.labels import is_frame, is_labelled, is_numbered, warn_of_other_orders
from .._arrays.launch import DEGENERATE, warn_nan
from .._arrays.messages import counted, listed, quoted, shortened
from .._arrays.process import isolated, isolated_methods
from .._arrays.voxels import Voxels
from .._linear.covariance import Covariance
from .._linear.designs import Design, observations_of, read_design
from .._linear.family import FamilyFit, Members, fit_family
from .._options import message_of
from ._designs import ModelLike, named_design, with_distinct_names

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

MOST_MEMBERS = 100_000
MembersLike: TypeAlias = ArrayLike | Sequence[ModelLike] | Mapping[Hashable, ModelLike]


class _Columns(NamedTuple):
    rows: Array  # all members' columns, each as a row
    widths: Array
    names: list[Hashable]  # those that all members give their columns, if they do


def _require_count(count: int) -> None:
    if not 0 < count <= MOST_MEMBERS:
        raise ValueError(f"a family must have from 1 to {MOST_MEMBERS:,} members; got {count:,}")


def _length(member: object) -> int | None:
    """Count a member's rows, without reading its values. None if it does not tell."""
    if isinstance(member, Mapping):
        member = next(iter(member.values()), None)
    if not isinstance(member, Sized) or getattr(member, "ndim", 1) == 0:
        return None
    return len(member) or None


def _listed_members(given: Mapping[Hashable, object]) -> _Columns:
    """Read members one by one. They must have the length that most have."""
    lengths = Counter(filter(None, map(_length, given.values())))
    if not lengths:
        raise ValueError("each member must be a design, with a row for each observation")
    rows = lengths.most_common(1)[0][0]
    every_row = np.ones(rows, bool)
    designs = [named_design(given[label], f"member {quoted(label)}", every_row) for label in given]
    names = designs[0].columns
    if is_numbered(names) or any(set(design.columns) != set(names) for design in designs):
        matrices, names = [design.matrix for design in designs], []
    else:
        matrices = [each.matrix[:, list(map(each.columns.index, names))] for each in designs]
    widths = np.array([matrix.shape[1] for matrix in matrices])
    return _Columns(np.ascontiguousarray(np.vstack([each.T for each in matrices])), widths, names)


def _stacked_members(given: object) -> _Columns:
    array = floats(given, "members")
    if array.ndim not in (2, 3) or not array.shape[1]:
        raise ValueError(
            "members must have shape (members, n) or (members, n, columns), or be a list of "
            f"designs; got shape {array.shape}"
        )
    is_finite = np.isfinite(array).reshape(len(array), -1).all(axis=1)
    if not is_finite.all():
        member = int(is_finite.argmin())
        finite_floats(array[member], f"member {member}")
    count, rows, width = np.atleast_3d(array).shape
    columns = np.array(np.atleast_3d(array).swapaxes(1, 2), order="C").reshape(count * width, rows)
    return _Columns(columns, np.full(count, width), [])


def _read_members(members: object) -> tuple[Sequence[Hashable], _Columns]:
    """Return the members' labels and columns. Too many are refused before any is read."""
    if isinstance(members, list | tuple):
        _require_count(len(members))
        members = dict(enumerate(members))
    elif is_frame(members):
        _require_count(len(members.columns))
        if len(set(members.columns)) < len(members.columns):
            raise ValueError("several members have one name; rename them")
        members = dict(cast("Mapping[Hashable, object]", members).items())
    if isinstance(members, Mapping):
        _require_count(len(members))
        return list(members), _listed_members(members)
    count = (*np.shape(cast(Array, members)), 1)[0]
    _require_count(count)
    return range(count), _stacked_members(members)


def _of_each_member(given: object, name: str, labels: Sequence[Hashable]) -> Array:
    """Read a number for each member. A Series that has the members' names goes by them."""
    values = finite_floats(given, name).copy()
    if values.shape != (len(labels),):
        raise ValueError(
            f"{name} must have one number for each of the {len(labels):,} members, which go along "
            f"the first axis of an array; got shape {values.shape}"
        )
    if is_labelled(given) and not is_numbered(labels) and set(given.index) == set(labels):
        positions = {label: at for at, label in enumerate(labels)}
        values = values[np.argsort([positions[label] for label in given.index])]
    values.flags.writeable = False
    return values


def _checked_values(values: object, labels: Sequence[Hashable]) -> dict[Hashable, Array]:
    if not (isinstance(values, Mapping) or is_frame(values)):
        raise TypeError(
            "values must be a dict from each parameter's name to its value in each member; got "
            + type(values).__name__
        )
    pairs = cast("Mapping[Hashable, object]", values).items()
    return {name: _of_each_member(grid, f"values[{quoted(name)}]", labels) for name, grid in pairs}


def _checked_prior(prior: ArrayLike | None, labels: Sequence[Hashable]) -> Array:
    weights = np.ones(len(labels)) if prior is None else _of_each_member(prior, "prior", labels)
    require(weights, weights >= 0, "prior", "0 or more (it is no logarithm)")
    if not weights.any():
        raise ValueError("prior must be above 0 for some member")
    weights = weights / weights.max()
    return weights / weights.sum()


@isolated_methods
class Family:
    """One model with free parameters, as a design for each point of a grid.

    Parameters
    ----------
    members : array_like, shape (m, n) or (m, n, q); or a list or dict of designs
        The columns that depend on the parameters, for up to 100,000 members. Listed designs may
        differ in width. Of a DataFrame, each column is a member. They are copied.
    fixed : array_like of shape (n, p), DataFrame or dict of columns, optional
        The columns that all members have besides. Like theirs, their weights are cross-validated.
    values : dict or DataFrame, optional
        Each parameter's name, with its value in each member. If the members have names, a Series
        with those goes by them; all else goes by position.
    prior : array_like, shape (m,), optional
        The members' prior probabilities, up to a factor. By default they are equal, so the
        grid's spacing is a prior too.

    Attributes
    ----------
    members : list of ndarray, each of shape (n, q)
    fixed : ndarray, shape (n, p)
    values : dict of ndarray, each of shape (m,)
    prior : ndarray, shape (m,)

    See Also
    --------
    fastbms.glm.cv_family, fastbms.evidence

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> lags = np.linspace(-2, 2, 5)
    >>> fb.Family(np.sin(np.arange(100) / 5 - lags[:, None]), values={"lag": lags})
    Family(5 members, n=100, parameters=['lag'])
    """

    def __init__(
        self,
        members: MembersLike,
        *,
        fixed: ModelLike | None = None,
        values: Mapping[Hashable, ArrayLike] | DataFrame | None = None,
        prior: ArrayLike | None = None,
    ) -> None:
        labels, (columns, widths, names) = _read_members(members)
        self._names = names
        rows = columns.shape[1]
        try:
            shared = named_design({} if fixed is None else fixed, "fixed", np.ones(rows, bool))
        except ValueError as error:
            size = f"; there are {counted(len(labels), 'members')} of {rows:,} rows"
            raise ValueError(message_of(error) + size) from None
        self._checked = Members(
            name="the family",
            labels=labels,
            columns=columns,
            bounds=np.append(0, np.cumsum(widths)),
            fixed=shared._replace(matrix=shared.matrix.copy()),
            prior=_checked_prior(prior, labels),
            values={} if values is None else _checked_values(values, labels),
        )
        for array in columns, self.fixed, self.prior:
            array.flags.writeable = False

    @property
    def members(self) -> list[Array]:
        return [part.T for part in np.split(self._checked.columns, self._checked.bounds[1:-1])]

    @property
    def fixed(self) -> Array:
        return self._checked.fixed.matrix

    @property
    def values(self) -> dict[Hashable, Array]:
        return dict(self._checked.values)

    @property
    def prior(self) -> Array:
        return self._checked.prior

    def __len__(self) -> int:
        return len(self.prior)

    def __repr__(self) -> str:
        size = counted(len(self), "members")
        return f"Family({size}, n={len(self.fixed)}, parameters={listed(self.values)})"

    def _members_of(self, name: str, rows: int) -> Members:
        """Return the members of the model ``name``, for data with so many rows."""
        if len(self.fixed) != rows:
            hint = (
                "; members go along the first axis, so transpose them" if len(self) == rows else ""
            )
            raise ValueError(
                f"member {quoted(self._checked.labels[0])} of {name} has {len(self.fixed)} rows, "
                f"as all others do, but there are {rows} observations{hint}"
            )
        return self._checked._replace(name=name, fixed=self._checked.fixed._replace(name=name))

    def _stand_in(self, name: str) -> Design:
        """Return the fixed columns and the members' mean, which has the members' names, if any."""
        mean = mean_member(self._checked)
        width = mean.shape[1]
        names = self._names or (["mean"] if width == 1 else [f"mean_{at}" for at in range(width)])
        columns = [*self._checked.fixed.columns, *names]
        return with_distinct_names(Design(np.hstack([self.fixed, mean]), name, columns))


@dataclass(frozen=True, repr=False, eq=False)
class FamilyEvidence(Shown):
    """A family's evidence and estimates in each voxel, from `cv_family`.

    Attributes
    ----------
    lme : ndarray, shape (...)
        The cvLME; NaN where a voxel has missing data, is constant, or is fitted exactly.
    best : ndarray of int, shape (...)
        The position of the most probable member; -1 where ``lme`` is NaN.
    mean, sd : dict of ndarray, each of shape (...)
        Each parameter's posterior mean and SD. They mean something only where the family explains
        the data, and the SD only if it is not far below the grid's step.
    """

    lme: Array
    best: Array
    mean: dict[Hashable, Array]
    sd: dict[Hashable, Array]
    _values: dict[Hashable, Array]
    _clear: Array  # the best members of the voxels in which it clearly beats its fixed columns
    _edge_notes: list[str]
    _axes: Axes

    def _estimates(self) -> dict[str, Array]:
        estimates = {"best": self.best}
        for name in self.mean:
            estimates |= {f"{name}_mean": self.mean[name], f"{name}_sd": self.sd[name]}
        return estimates

    def to_frame(self) -> DataFrame:
        """A row for each voxel: ``lme``, ``best``, and each ``<name>_mean`` and ``<name>_sd``."""
        fields = {"lme": self.lme} | self._estimates()
        columns = {name: np.ravel(values) for name, values in fields.items()}
        return library("pandas", "to_frame").DataFrame(columns, self._axes.only_labels())

    def to_xarray(self) -> Dataset:
        """The columns of `to_frame` as variables, with the data's coordinates."""
        fields = {"lme": self.lme} | self._estimates()
        return self._axes.dataset({name: Variable(fields[name]) for name in fields}, {}, {})

    def _blocks(self) -> Blocks:
        blocks: Blocks = [
            f"Evidence of a family, in {self._axes.extent(np.shape(self.lme))}",
            f"it clearly beats its fixed columns and the nuisance in {len(self._clear):,}",
        ]
        rows = []
        for name, grid in self._values.items():
            median = f"{np.median(grid[self._clear]):.4g}" if len(self._clear) else ""
            rows.append([shortened(name), f"{grid.min():.4g}", f"{grid.max():.4g}", median])
        if rows:
            blocks.append(Table(["parameter", "from", "to", "median best there"], rows))
        if missing := np.count_nonzero(self.best < 0):
            blocks.append(f"voxels without a result: {missing:,}")
        return [*blocks, *self._edge_notes]


def family_evidence(
    fit: FamilyFit, members: Members, shape: tuple[int, ...], axes: Axes
) -> FamilyEvidence:
    def shaped(values: Array) -> Array:
        return values.reshape(shape)[()]

    return FamilyEvidence(
        lme=shaped(fit.lme),
        best=shaped(fit.best),
        mean=dict(zip(members.values, map(shaped, fit.mean), strict=True)),
        sd=dict(zip(members.values, map(shaped, fit.sd), strict=True)),
        _values=members.values,
        _clear=fit.best[is_clear(fit)],
        _edge_notes=subject_edge_notes(fit, members),
        _axes=axes,
    )


@isolated
def cv_family(
    Y: ArrayLike,
    family: Family,
    *,
    folds: FoldsLike = 2,
    cov: Covariance = None,
    nuisance: ArrayLike | None = None,
) -> FamilyEvidence:
    r"""Cross-validated evidence of a model with free parameters, and their estimates.

    Each fold is predicted by a mixture of the members, which the other folds have weighted. So the
    search over the grid is cross-validated too. With :math:`t` training observations and
    :math:`p_j` independent columns in member :math:`j`,

    .. math:: \mathrm{cvLME} = \sum_f \log \sum_j w_{jf} \, p_j(y_f \mid y_{-f}), \qquad
        w_{jf} \propto \mathrm{prior}_j \, t^{-p_j / 2} \, \mathrm{RSS}_{j,-f}^{-t / 2}

    The estimates come from the same weights on all folds. A member that the nuisance absorbs has
    no column, and a column that varies in one fold only gets the unit-information prior there.

    Parameters
    ----------
    Y : array_like, shape (n, ...)
    family : Family
    folds, cov, nuisance
        As for `cv_lme`, which gives the same for a family of one. No constant is added.

    Returns
    -------
    FamilyEvidence

    See Also
    --------
    fastbms.Family, fastbms.evidence, cv_lme

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> lags = np.linspace(-1, 1, 41)
    >>> waves = np.sin(np.arange(200) / 5 - lags[:, None])
    >>> y = 3 * waves[30] + np.random.default_rng(0).normal(size=200)
    >>> family = fb.Family(waves, values={"lag": lags})
    >>> print(fb.glm.cv_family(y, family, nuisance=np.ones(200)).mean["lag"].round(1))
    0.5
    """
    if not isinstance(family, Family):
        raise TypeError(f"family must be a fastbms.Family; got {type(family).__name__}")
    warn_of_other_orders("cv_family", Y, folds, nuisance)
    Y = observations_of(Y, {0: family.fixed})
    data = Voxels(Y, "Y")
    members = family._members_of("the family", data.rows)
    shared = None if nuisance is None else read_design(nuisance, "nuisance", data.rows).matrix
    fit = fit_family(data, members, folds, cov, shared)
    warn_nan(fit.lme, [data], DEGENERATE, np.concatenate(split(folds, data.rows).rows))
    return family_evidence(fit, members, data.shape, axes_of_voxels(Y))

"""Where is a weight, or any other value of each subject, above or below 0?"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.axes import PLAIN, Axes, Variable, axes_of_voxels, library
from .._arrays.checks import Array, NanPolicy, Seed, choice, floats, positive, require
from .._arrays.display import Blocks, Shown, Table
from .._arrays.labels import (
    Names,
    as_series,
    is_frame,
    is_labelled,
    is_numbered,
    is_xarray,
    role_of,
)
from .._arrays.messages import listed, quoted, warn
from .._clusters.adjacency import Adjacency, Layout
from .._clusters.correction import Correction, cluster_means, one_row, voxels_of
from .._clusters.limits import ANY_Z, too_few_related, too_few_subjects
from .._clusters.regressors import estimates_over_subjects, regressors_of
from ._cluster import cluster_of, warn_if_hopeless, warn_if_untested
from ._pairing import adjacency_for
from ._summaries import cluster_blocks, cluster_frame, with_interval, without_result
from ._variables import (
    AdjustLike,
    VariableLike,
    Variables,
    column_of,
    named_variables,
    paired_regressors,
)
from ._xarray import by_dims

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

# Each subject's values, or its result of fastbms.evidence.
ValuesLike: TypeAlias = ArrayLike | Sequence[object] | Mapping[Hashable, object]
WeightLike: TypeAlias = Hashable | Mapping[Hashable, float]
_SIGNS = 1, -1


class EffectCluster(NamedTuple):
    """Touching voxels in which ``z`` is beyond the threshold, with one sign.

    Attributes
    ----------
    sign : int
        1 or -1.
    size, mass, p, peak, voxels
        As in `Cluster`, with ``abs(z)`` for ``z``. ``p`` is corrected for both signs too.
    mean : float
        Of the values over these voxels and the subjects; with a covariate, of their slope.
    interval : tuple of float
        Its 95 % confidence interval. Both are too far from 0 on average, since the voxels were
        picked for their effect.
    """

    sign: int
    size: int
    mass: float
    p: float
    peak: tuple[int, ...]
    voxels: tuple[Array, ...]
    mean: float
    interval: tuple[float, float]

    def __repr__(self) -> str:
        return (
            f"EffectCluster(sign={self.sign}, size={self.size}, mass={self.mass:.4g}, "
            f"p={self.p:.4g}, peak={self.peak}, mean={with_interval(self.mean, self.interval)})"
        )


@dataclass(frozen=True, repr=False, eq=False)
class EffectTest(Shown):
    """The subjects' mean or slope in each voxel, with corrected p-values, from `effect_test`.

    Attributes
    ----------
    z : ndarray, shape (...)
        With the effect's sign; NaN outside.
    p : ndarray, shape (...)
        Each cluster's corrected p-value in its voxels, 1 in all others, and NaN outside.
    estimate : ndarray, shape (...)
        The subjects' mean. With a covariate, it is the rise for one unit of that, or the
        difference of two groups.
    clusters : list of EffectCluster
        All of them, whatever their ``p``; the heaviest first.
    levels : list of str
        The covariate's labels that counted as 0 and as 1, if it had labels.
    subjects : list
        Those that took part.
    """

    z: Array
    p: Array
    estimate: Array
    clusters: list[EffectCluster]
    levels: list[str]
    subjects: list[Hashable]
    _kind: Literal["mean", "slope", "difference"]
    _adjusted: int
    _axes: Axes
    _mask: Array | None

    def to_frame(self) -> DataFrame:
        """A row for each of the `clusters`, whose interval is from ``low`` to ``high``."""
        fields = "sign", "size", "mass", "p", "mean"
        frame = cluster_frame(self.clusters, fields, self._axes, self.z.ndim)
        for at, name in enumerate(("low", "high")):
            frame.insert(len(fields) + at, name, [each.interval[at] for each in self.clusters])
        return frame

    def to_xarray(self) -> Dataset:
        """``z``, ``p`` and ``estimate``, with the values' coordinates.

        Beside a dim named ``z``, the statistic is ``z_value``.
        """
        variables = {name: Variable(getattr(self, name)) for name in ("z", "p", "estimate")}
        return self._axes.dataset(variables, {}, {})

    def _blocks(self) -> Blocks:
        kind, remarks = self._kind, Blocks()
        if kind == "difference":
            remarks.append(f"difference: {quoted(self.levels[1])} less {quoted(self.levels[0])}")
        elif kind == "slope":
            remarks.append("slope: the rise for each unit of the covariate")
        if self._adjusted:
            remarks.append(f"variables that were adjusted for: {self._adjusted}")
        title, heading = f"Effect test of {len(self.subjects)} subjects", f"{kind} (95 % interval)"
        if not self.z.ndim:
            shown = [with_interval(each.mean, each.interval) for each in self.clusters]
            row = [*(shown or [f"{self.estimate:.3g}"]), f"{self.z:.2f}", f"{self.p:.2g}"]
            return [title, Table([heading, "z", "p"], [row]), *remarks]
        clusters = cluster_blocks(
            self.clusters,
            self._axes,
            lambda cluster: "positive" if cluster.sign > 0 else "negative",
            "sign",
            {heading: lambda cluster: [with_interval(cluster.mean, cluster.interval)]},
        )
        extent = self._axes.extent(self.z.shape)
        return [f"{title}, in {extent}", *clusters, *without_result(self.z), *remarks]


class _Given(NamedTuple):
    values: Array
    subjects: Names
    axes: Axes
    variables: Variables
    table: ArrayLike  # a DataFrame of the subjects, if a Series can be paired with them by label


def _joined(items: Sequence[ArrayLike], subjects: Names) -> ArrayLike:
    """Each subject's values. Series become a DataFrame, which joins them by their labels."""
    if any(isinstance(item, Shown) for item in items):
        raise TypeError(
            "for results of fastbms.evidence, say which weight to test, as by model='full', "
            "weight='gain'"
        )
    if all(is_labelled(item) and len(item.shape) == 1 for item in items):
        return library("pandas", "a list of Series").DataFrame(items).set_axis(subjects)
    for subject, item in zip(subjects, items, strict=True):
        if not is_xarray(item) and np.shape(item) != np.shape(items[0]):
            raise ValueError(
                f"the values of subject {quoted(subject)} have shape {np.shape(item)}, but those "
                f"of the first have {np.shape(items[0])}"
            )
    return cast(ArrayLike, items)


def _of_frame(frame: DataFrame, wanted: dict[str, VariableLike]) -> _Given:
    """Its columns are regions, but for those that are the covariate or are adjusted for."""
    columns = {name: column for name, each in wanted.items() if (column := column_of(frame, each))}
    if unknown := [column for column in columns.values() if column not in frame.columns]:
        raise ValueError(f"values has no column {listed(unknown)}; it has {listed(frame.columns)}")
    variables = Variables(wanted, {name: frame[column] for name, column in columns.items()})
    regions = frame.drop(columns=list(columns.values()))
    if texts := [name for name, column in regions.items() if column.map(type).eq(str).any()]:
        raise TypeError(
            f"the columns {listed(texts)} of values hold text, but each must be a region; move the "
            "subjects' names to the index, and drop the rest"
        )
    for name, column in regions.items():
        if role_of(name) == "subjects" and column.dtype.kind in "iu":
            warn(
                f"the column {quoted(name)} of values was tested as a region; if it numbers the "
                "subjects, make it the index",
                UserWarning,
            )
    axes = axes_of_voxels(regions)._replace(argument="values")
    return _Given(floats(regions, "values"), list(frame.index), axes, variables, frame)


def _to_pair_with(subjects: Names, wanted: dict[str, VariableLike]) -> ArrayLike:
    """A table of named subjects, which lets a Series go by their names."""
    if is_numbered(subjects) or not any(is_labelled(as_series(each)) for each in wanted.values()):
        return ()
    return library("pandas", "a Series").DataFrame(index=subjects)


def _of_evidence(
    subjects: ValuesLike,
    model: Hashable,
    weight: WeightLike,
    covariate: VariableLike | None,
    adjust: AdjustLike,
) -> _Given:
    # Only now, as the first level's imports would delay all of fastbms.group.
    from ._subjects import by_subject_name, weights_of

    named = by_subject_name(subjects)  # type: ignore[arg-type]
    values, axes = weights_of(named, model, weight)
    variables = Variables(named_variables(None, covariate, adjust), {})
    return _Given(values, list(named), axes, variables, _to_pair_with(list(named), variables.given))


def _of_values(given: ValuesLike, covariate: VariableLike | None, adjust: AdjustLike) -> _Given:
    subjects: Names = ()
    values = cast(ArrayLike, given)
    if isinstance(given, Mapping):
        subjects = list(given)
        values = _joined(cast(list[ArrayLike], list(given.values())), subjects)
    elif isinstance(given, list | tuple) and given:
        values = _joined(given, range(len(given)))
    elif is_labelled(given):
        subjects = list(given.index)
    wanted = named_variables(values, covariate, adjust)
    if is_frame(values):
        return _of_frame(cast("DataFrame", values), wanted)
    array, axes = by_dims(values, ["subjects"], "values")
    array, labels = floats(array, "values"), axes.labels(axes.subject)
    if subjects and labels is None:
        values = _to_pair_with(subjects, wanted)
    subjects = subjects or (range(len(np.atleast_1d(array))) if labels is None else labels.tolist())
    return _Given(array, subjects, axes, Variables(wanted, {}), values)


def effect_test(
    values: ValuesLike,
    *,
    covariate: VariableLike | None = None,
    adjust: AdjustLike = None,
    adjacency: Adjacency = None,
    mask: ArrayLike | None = None,
    threshold: float = 2.3,
    permutations: int = 5000,
    rng: Seed = 0,
    nan_policy: NanPolicy = "propagate",
    model: Hashable = None,
    weight: WeightLike = None,
) -> EffectTest:
    """Find the corrected clusters in which the subjects' mean, or their slope, is not 0.

    Without a covariate, ``z`` is ``sum(w) / sqrt(sum(w**2))``, after the centred ``adjust`` is
    regressed out of the values ``w``. The null flips the signs of whole subjects. With a covariate,
    ``z`` is the partial correlation times ``sqrt(subjects - 1 - q)``, and the two nulls are those
    of `covariate_test`, with larger flips if the spread goes with the covariate. Clusters form for
    each sign.

    Parameters
    ----------
    values : array_like, shape (subjects, ...), or dict
        One value for each independent subject and voxel, such as a weight from
        `fastbms.evidence`, a contrast of weights, or the change in either between two conditions.
        A DataFrame has a column for each region, and a dict has each subject's name.
    covariate : array_like, shape (subjects,), or str, optional
        Test the slope on it, and not the mean. It is given as for `covariate_test`.
    adjust : array_like of shape (subjects,) or (subjects, q), dict, DataFrame or names, optional
        Variables to hold constant, as for `covariate_test`. Text counts as categories.
    adjacency, mask, permutations, rng
        As for `cluster_test`. A DataFrame's named regions do not touch, unless you say so.
    threshold : float
        Clusters form where ``abs(z)`` is above it. Values without voxels do not use it.
    nan_policy : {"propagate", "omit", "raise"}
        A subject with NaN puts its voxel outside, is dropped there, or is an error. Only
        ``"omit"`` takes subjects without the covariate or a value of ``adjust``.
    model, weight : optional
        With these, ``values`` lists the subjects' results of `fastbms.evidence`, and the test is of
        that model's weight for that column. A dict such as ``{"face": 1, "house": -1}`` is a
        contrast. Voxels and regions then keep their labels, and are matched by them.

    Returns
    -------
    EffectTest

    See Also
    --------
    fastbms.evidence, fastbms.compare, covariate_test, fastbms.plot.findings

    References
    ----------
    Maris and Oostenveld (2007), Journal of Neuroscience Methods 164, 177-190.

    Freedman and Lane (1983), Journal of Business and Economic Statistics 1, 292-298.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> weights = np.random.default_rng(0).normal(size=(20, 30, 30))
    >>> weights[:, 10:15, 10:15] -= 2
    >>> found = fb.group.effect_test(weights).clusters[0]
    >>> found.sign, round(found.mean), found.p < 0.001
    (-1, -2, True)
    """
    choice(nan_policy, "nan_policy", ("propagate", "omit", "raise"))
    if model is None and weight is None:
        array, subjects, axes, variables, table = _of_values(values, covariate, adjust)
    else:
        array, subjects, axes, variables, table = _of_evidence(
            values, model, weight, covariate, adjust
        )
    if array.ndim < 1 or len(array) < 2:
        raise ValueError(
            f"values must have shape (subjects, ...), with at least 2; got shape {array.shape}"
        )
    require(array, ~np.isinf(array), "values", "finite, or NaN where they are missing")
    if nan_policy == "raise":
        require(array, ~np.isnan(array), "values", 'free of NaN, under nan_policy="raise"')
    # One subject's coordinates say nothing of the subjects.
    of_subjects = axes if model is None and weight is None else PLAIN
    paired = paired_regressors(variables, table, subjects, of_subjects, nan_policy)
    kept, tested, levels, adjusted = paired
    array, shape = array[kept] if len(kept) < len(array) else array, array.shape[1:]
    data = one_row(array, "values")
    if mask is None:
        adjacency = adjacency_for(adjacency, shape, axes)
    threshold = positive(threshold, "threshold")
    rank = regressors_of(len(kept), tested, adjusted).adjusted
    correction = Correction(
        Layout(shape, adjacency, mask),
        threshold=threshold if shape else ANY_Z,
        permutations=permutations,
        rng=rng,
        omit=nan_policy == "omit",
    )
    too_few = too_few_subjects(len(kept), threshold)
    if tested is not None:
        too_few = too_few_related(len(kept), threshold, rank)
    warn_if_hopeless(too_few if shape else None, permutations)
    (z, by_sign, found), estimates = correction.of_values(data, tested, adjusted)
    warn_if_untested(z)
    flat, clusters = array.reshape(len(kept), -1), []
    means = cluster_means(flat[:, voxels_of(found)], found)
    for each, estimate in zip(found, estimates_over_subjects(means, tested, adjusted), strict=True):
        _, size, mass, p, peak, voxels = cluster_of(each, z, _SIGNS, shape)
        clusters.append(EffectCluster(_SIGNS[each.side], size, mass, p, peak, voxels, *estimate))
    if nan_policy == "omit":
        kept = kept[~np.isnan(flat).all(axis=1)]
    return EffectTest(
        z=data.shaped(z[0]),
        p=data.shaped(by_sign.min(axis=0)),
        estimate=data.shaped(estimates),
        clusters=clusters,
        levels=levels,
        subjects=[subjects[at] for at in kept.tolist()],
        _kind="mean" if tested is None else "difference" if levels else "slope",
        _adjusted=len(variables.given) - (tested is not None),
        _axes=axes,
        _mask=None if mask is None else np.asarray(mask, bool),
    )

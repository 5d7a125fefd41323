"""Where is a weight, or any other value of each subject, above or below 0?

This is `effect_test`, with the reading of its values from arrays, DataFrames, dicts, or the results
of `fastbms.evidence`.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.axes import PLAIN, Axes, Variable, axes_of_voxels, library
from .._arrays.checks import Array, Labels, NanPolicy, Seed, choice, floats, positive, require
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
from .._arrays.process import isolated
from .._clusters.adjacency import Adjacency, Layout
from .._clusters.correction import Correction, cluster_means, one_row, voxels_of
from .._clusters.regressors import estimates_over_subjects, group_design
from .._limits import ANY_Z, too_few_related, too_few_subjects
from ._clusters import locate_cluster, warn_if_powerless, warn_if_untested
from ._covariates import (
    AdjustLike,
    VariableLike,
    match_variables,
    named_variables,
    variable_columns,
)
from ._labels import align_adjacency, unpack_xarray
from ._results import cluster_blocks, cluster_frame, format_estimate, missing_voxels_line

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

# Each subject's values, or its result of fastbms.evidence.
ValuesLike: TypeAlias = ArrayLike | Sequence[object] | Mapping[Hashable, object]
WeightLike: TypeAlias = Hashable | Mapping[Hashable, float]
# The signs of the test's two sides.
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
            f"p={self.p:.4g}, peak={self.peak}, mean={format_estimate(self.mean, self.interval)})"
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
    _adjusted: int  # the number of variables
    _axes: Axes
    _mask: Array | None

    def to_frame(self) -> DataFrame:
        """A row for each of the `clusters`, whose interval is from ``low`` to ``high``."""
        fields = "sign", "size", "mass", "p", "mean"
        frame = cluster_frame(self.clusters, fields, self._axes, self.z.ndim)
        frame.insert(len(fields), "low", [cluster.interval[0] for cluster in self.clusters])
        frame.insert(len(fields) + 1, "high", [cluster.interval[1] for cluster in self.clusters])
        return frame

    def to_xarray(self) -> Dataset:
        """``z``, ``p`` and ``estimate``, with the values' coordinates.

        Beside a dim named ``z``, the statistic is ``z_value``.
        """
        variables = {name: Variable(getattr(self, name)) for name in ("z", "p", "estimate")}
        return self._axes.dataset(variables, {}, {})

    def _blocks(self) -> Blocks:
        remarks: Blocks = []
        if self._kind == "difference":
            remarks.append(f"difference: {quoted(self.levels[1])} less {quoted(self.levels[0])}")
        elif self._kind == "slope":
            remarks.append("slope: the rise for each unit of the covariate")
        if self._adjusted:
            remarks.append(f"variables that were adjusted for: {self._adjusted}")
        title = f"Effect test of {len(self.subjects)} subjects"
        heading = f"{self._kind} (95 % interval)"
        if not self.z.ndim:
            estimate = f"{self.estimate:.3g}"
            if self.clusters:  # the one value is a cluster, unless its z is 0 or NaN
                estimate = format_estimate(self.clusters[0].mean, self.clusters[0].interval)
            row = [estimate, f"{self.z:.2f}", f"{self.p:.2g}"]
            return [title, Table([heading, "z", "p"], [row]), *remarks]
        clusters = cluster_blocks(
            self.clusters,
            self._axes,
            label=lambda cluster: "positive" if cluster.sign > 0 else "negative",
            heading="sign",
            extra_columns={
                heading: lambda cluster: [format_estimate(cluster.mean, cluster.interval)]
            },
        )
        extent = self._axes.extent(self.z.shape)
        return [f"{title}, in {extent}", *clusters, *missing_voxels_line(self.z), *remarks]


class _EffectInputs(NamedTuple):
    """The values to test, in whatever form they came, and what `match_variables` needs."""

    values: Array  # (subjects, ...)
    subjects: Names
    axes: Axes
    variables: dict[str, VariableLike]
    from_table: dict[str, Labels]
    table: ArrayLike  # a DataFrame of the subjects, if a Series can be matched to them by label


def _join_subjects(items: Sequence[ArrayLike], subjects: Names) -> ArrayLike:
    """Check a list of each subject's values. Series are joined by their labels, as a DataFrame."""
    if any(isinstance(item, Shown) and hasattr(item, "best") for item in items):
        raise TypeError("for a family's estimates, pass each subject's .mean[parameter]")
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


def _subject_table(subjects: Names, variables: dict[str, VariableLike]) -> ArrayLike:
    """Return an empty DataFrame of the subjects, if they have names that a Series could match."""
    has_series = any(is_labelled(as_series(variable)) for variable in variables.values())
    if is_numbered(subjects) or not has_series:
        return ()
    return library("pandas", "a Series").DataFrame(index=subjects)


def _read_frame(frame: DataFrame, variables: dict[str, VariableLike]) -> _EffectInputs:
    """Read a DataFrame, whose columns are regions but for those that are variables."""
    columns = variable_columns(frame, variables)
    unknown = [column for column in columns.values() if column not in frame.columns]
    if unknown:
        raise ValueError(f"values has no column {listed(unknown)}; it has {listed(frame.columns)}")
    from_table = {name: frame[column] for name, column in columns.items()}
    regions = frame.drop(columns=list(columns.values()))
    with_text = [name for name, column in regions.items() if column.map(type).eq(str).any()]
    if with_text:
        raise TypeError(
            f"the columns {listed(with_text)} of values hold text, but each must be a region; move "
            "the subjects' names to the index, and drop the rest"
        )
    for name, column in regions.items():
        if role_of(name) == "subjects" and column.dtype.kind in "iu":
            warn(
                f"the column {quoted(name)} of values was tested as a region; if it numbers the "
                "subjects, make it the index",
                UserWarning,
            )
    axes = axes_of_voxels(regions)._replace(argument="values")
    values = floats(regions, "values")
    return _EffectInputs(values, list(frame.index), axes, variables, from_table, frame)


def _read_values(
    given: ValuesLike, covariate: VariableLike | None, adjust: AdjustLike
) -> _EffectInputs:
    """Read an array, a Series, a DataFrame, an xarray, or a list or dict of each subject's."""
    subjects: Names = ()
    table = cast(ArrayLike, given)
    if isinstance(given, Mapping):
        subjects = list(given)
        table = _join_subjects(cast(list[ArrayLike], list(given.values())), subjects)
    elif isinstance(given, list | tuple) and given:
        table = _join_subjects(given, range(len(given)))
    elif is_labelled(given):
        subjects = list(given.index)
    variables = named_variables(table, covariate, adjust)
    if is_frame(table):
        return _read_frame(cast("DataFrame", table), variables)
    unpacked, axes = unpack_xarray(table, ["subjects"], "values")
    values = floats(unpacked, "values")
    labels = axes.labels(axes.subject)
    if not subjects:
        subjects = range(len(np.atleast_1d(values))) if labels is None else labels.tolist()
    elif labels is None:
        table = _subject_table(subjects, variables)
    return _EffectInputs(values, subjects, axes, variables, {}, table)


def _read_weights(
    subjects: ValuesLike,
    model: Hashable,
    weight: WeightLike,
    covariate: VariableLike | None,
    adjust: AdjustLike,
) -> _EffectInputs:
    """Read a weight, or a contrast of weights, from each subject's `fastbms.evidence`."""
    # Only now, as the first level's imports would delay all of fastbms.group.
    from ._subjects import named_subjects, subject_weights

    named = named_subjects(subjects)  # type: ignore[arg-type]
    values, axes = subject_weights(named, model, weight)
    variables = named_variables(None, covariate, adjust)
    table = _subject_table(list(named), variables)
    return _EffectInputs(values, list(named), axes, variables, {}, table)


@isolated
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
    regressed out of the values ``w``. The null flips the signs of whole subjects; with ``adjust``,
    p is the greater from flips before and after that regression. With a covariate, ``z`` is the
    partial correlation times ``sqrt(subjects - 1 - q)``, and the two nulls are those of
    `covariate_test`, with larger flips if the spread goes with the covariate. Clusters form for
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
        inputs = _read_values(values, covariate, adjust)
        subject_axes = inputs.axes
    else:
        inputs = _read_weights(values, model, weight, covariate, adjust)
        subject_axes = PLAIN  # one subject's coordinates say nothing of the subjects
    array = inputs.values
    if array.ndim < 1 or len(array) < 2:
        raise ValueError(
            f"values must have shape (subjects, ...), with at least 2; got shape {array.shape}"
        )
    require(array, ~np.isinf(array), "values", "finite, or NaN where they are missing")
    if nan_policy == "raise":
        require(array, ~np.isnan(array), "values", 'free of NaN, under nan_policy="raise"')
    matched = match_variables(
        inputs.variables, inputs.from_table, inputs.table, inputs.subjects, subject_axes, nan_policy
    )
    kept = matched.kept
    if len(kept) < len(array):
        array = array[kept]
    data = one_row(array, "values")
    shape = data.shape

    if mask is None:
        adjacency = align_adjacency(adjacency, shape, inputs.axes)
    threshold = positive(threshold, "threshold")
    design = group_design(len(kept), matched.covariate, matched.adjust)
    correction = Correction(
        Layout(shape, adjacency, mask),
        threshold=threshold if shape else ANY_Z,
        permutations=permutations,
        rng=rng,
        omit=nan_policy == "omit",
    )
    kind: Literal["mean", "slope", "difference"]
    if design.has_covariate:
        kind = "difference" if matched.levels else "slope"
        too_few = too_few_related(len(kept), threshold, design.adjusted)
    else:
        kind = "mean"
        too_few = too_few_subjects(len(kept), threshold)
    warn_if_powerless(too_few if shape else None, permutations)
    corrected, estimates = correction.of_values(data, matched.covariate, matched.adjust)
    warn_if_untested(corrected.z)

    flat = array.reshape(len(kept), -1)
    means = cluster_means(flat[:, voxels_of(corrected.clusters)], corrected.clusters)
    cluster_estimates = estimates_over_subjects(means, matched.covariate, matched.adjust)
    clusters = []
    for cluster, estimate in zip(corrected.clusters, cluster_estimates, strict=True):
        _, size, mass, p, peak, voxels = locate_cluster(cluster, corrected.z, _SIGNS, shape)
        clusters.append(EffectCluster(_SIGNS[cluster.side], size, mass, p, peak, voxels, *estimate))
    if nan_policy == "omit":
        kept = kept[~np.isnan(flat).all(axis=1)]
    return EffectTest(
        z=data.shaped(corrected.z[0]),
        p=data.shaped(corrected.p.min(axis=0)),
        estimate=data.shaped(estimates),
        clusters=clusters,
        levels=matched.levels,
        subjects=[inputs.subjects[position] for position in kept.tolist()],
        _kind=kind,
        _adjusted=len(inputs.variables) - int(design.has_covariate),
        _axes=inputs.axes,
        _mask=None if mask is None else np.asarray(mask, bool),
    )

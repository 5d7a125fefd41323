"""Does a subject's model go with something else about the subject, such as a symptom?

This is `covariate_test`, with the reading of its *variables*: the covariate, and all that is
adjusted for. They come in many forms, and end as numbers in the order of the subjects. Each is
known by the name that messages give it, such as ``covariate`` or ``adjust['age']``. `effect_test`
reads its variables in the same way.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.axes import PLAIN, Axes, Variable, frame_of, index_of
from .._arrays.checks import Array, Labels, NanPolicy, Seed, floats, positive
from .._arrays.display import Blocks, Shown, Table
from .._arrays.labels import (
    FamiliesLike,
    Names,
    as_series,
    is_frame,
    is_xarray,
    scores_by_subject,
    warn_of_other_orders,
)
from .._arrays.messages import listed, quoted, shortened, warn
from .._arrays.process import isolated
from .._clusters.adjacency import Adjacency, Layout
from .._clusters.correction import Correction
from .._clusters.regressors import group_design
from .._limits import ANY_Z, too_few_related
from .._tables.covariates import checked_adjustment, checked_covariate
from .._tables.frames import LabelledEvidence
from .._tables.grid import Choices, Values
from ._clusters import locate_cluster, warn_if_powerless, warn_if_untested
from ._inputs import (
    LME_AXES,
    NamesLike,
    checked_evidence,
    family_evidence,
    read_evidence,
    read_families,
    take_subjects,
)
from ._labels import align_adjacency, align_along
from ._results import cluster_blocks, cluster_frame, missing_voxels_line

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataArray, Dataset

# A value for each subject, or the name of a column or coordinate that has them.
VariableLike: TypeAlias = Labels | Mapping[Hashable, float | str] | str
AdjustLike: TypeAlias = (
    VariableLike | Mapping[Hashable, VariableLike] | Sequence[VariableLike] | None
)

_COVARIATE = "covariate"
# Time grows with the models, and power falls with each.
_MOST_MODELS = 256
_FIELDS = "slope", "z", "p", "standard_error"


class CovariateCluster(NamedTuple):
    """Touching voxels in which one model's probability rises with the covariate, or falls.

    Attributes
    ----------
    model, size, mass, p, peak, voxels
        As in `Cluster`, with ``abs(z)`` for ``z``. ``p`` is corrected for both signs too.
    sign : int
        1 where it rises, and -1 where it falls.
    """

    model: Hashable
    size: int
    mass: float
    p: float
    peak: tuple[int, ...]
    voxels: tuple[Array, ...]
    sign: int

    def __repr__(self) -> str:
        return (
            f"CovariateCluster(model={self.model!r}, sign={self.sign}, size={self.size}, "
            f"mass={self.mass:.4g}, p={self.p:.4g}, peak={self.peak})"
        )


@dataclass(frozen=True, repr=False, eq=False)
class CovariateTest(Shown):
    """Each model's relation to the covariate, with corrected p-values, from `covariate_test`.

    ``k`` counts models, or families if there are any.

    Attributes
    ----------
    z : ndarray, shape (k, ...)
        The correlation with each model's probability, times ``sqrt(subjects - 1)``; NaN outside.
        With ``adjust``, it is the partial correlation, and each column counts as a subject less.
    p : ndarray, shape (k, ...)
        Each cluster's corrected p-value in its voxels, 1 in all others, and NaN outside. For one
        table it is each model's own, corrected for the models and both signs.
    standard_error : ndarray, shape (k, ...)
        Of ``p``, from the number of permutations.
    slope : ndarray, shape (k, ...)
        The rise in probability for one unit of the covariate; for two groups, their difference.
    clusters : list of CovariateCluster
        All of them, whatever their ``p``; the heaviest first.
    names : list
    levels : list of str
        The labels that counted as 0 and as 1; empty if the covariate had numbers.
    subjects : list
        Those that have the covariate and, in one table, their evidence.
    permutations : int
    """

    z: Array
    p: Array
    standard_error: Array
    slope: Array
    clusters: list[CovariateCluster]
    names: list[Hashable]
    levels: list[str]
    subjects: list[Hashable]
    permutations: int
    _axes: Axes = PLAIN

    def to_frame(self) -> DataFrame:
        """For one table, a row for each model. For a map, one for each of the `clusters`."""
        if self.z.ndim > 1:
            fields = "model", "sign", "size", "mass", "p"
            return cluster_frame(self.clusters, fields, self._axes, self.z.ndim - 1)
        values = np.stack([getattr(self, name) for name in _FIELDS], axis=1)
        return frame_of(index_of(self.names, "model"), list(_FIELDS), values)

    def to_xarray(self) -> Dataset:
        """A Dataset of the arrays, with the dims and coordinates of the evidence.

        Beside a dim named ``z``, the statistic is ``z_value``.
        """
        model = self._axes.model
        variables = {name: Variable(getattr(self, name), (model,)) for name in _FIELDS}
        return self._axes.dataset(
            variables, {model: self.names}, {"permutations": self.permutations}
        )

    def _blocks(self) -> Blocks:
        unit = "for each unit of the covariate"
        if self.levels:
            unit = f"from {quoted(self.levels[0])} to {quoted(self.levels[1])}"
        nulls = f"p: the greater by {self.permutations:,} shuffles and by as many sign flips"
        if self.z.ndim > 1:
            extent = self._axes.extent(self.z.shape[1:])
            return [
                f"Covariate test of {len(self.subjects)} subjects, in {extent}",
                *cluster_blocks(self.clusters, self._axes, _cluster_label),
                *missing_voxels_line(self.z[0]),
                f"rises, falls: the model's posterior probability, {unit}",
                nulls,
            ]
        fields = zip(self.names, self.slope, self.z, self.p, self.standard_error, strict=True)
        rows = [
            [shortened(name), f"{slope:.4g}", f"{z:.2f}", f"{p:.2g}", f"{error:.1g}"]
            for name, slope, z, p, error in fields
        ]
        table = Table(["model", "slope", "z", "corrected p", "its error"], rows)
        return [table, f"slope: the change in posterior probability {unit}", nulls]


def _cluster_label(cluster: CovariateCluster) -> str:
    return shortened(cluster.model) + (" rises" if cluster.sign > 0 else " falls")


def _column_names(table: object) -> set[Hashable]:
    """Return the names of a DataFrame's columns, or of an xarray's coordinates."""
    if is_frame(table):
        return set(table.columns)
    return set(getattr(table, "coords", ())) if is_xarray(table) else set()


def _split_adjust(adjust: AdjustLike, table: object) -> Mapping[Hashable, object]:
    """Split ``adjust`` into its variables, by name or position. A lone one is under None."""
    if isinstance(adjust, Mapping):
        is_by_subject = all(isinstance(value, Number) for value in adjust.values())
        return {None: adjust} if adjust and is_by_subject else adjust
    if is_frame(adjust):
        if not adjust.columns.is_unique:
            raise ValueError(f"adjust repeats a column's name; got {listed(adjust.columns)}")
        return {name: adjust.iloc[:, position] for position, name in enumerate(adjust.columns)}
    # There are always more subjects than variables, which shows how a table of them lies.
    if isinstance(adjust, list | tuple):
        if all(hasattr(item, "shape") and np.ndim(item) == 1 for item in adjust):
            lists_subjects = len(adjust) > 0 and len(adjust) > len(adjust[0])
            return dict(enumerate(zip(*adjust, strict=True) if lists_subjects else adjust))
        if all(isinstance(item, str) for item in adjust) and _column_names(table) & set(adjust):
            return {name: name for name in adjust}
    if is_xarray(adjust) and len(adjust.dims) == 2:
        return _split_adjust(cast("DataArray", adjust).to_pandas(), table)
    cells: Array = np.ma.asarray(adjust, object)
    if cells.ndim != 2:
        return {None: adjust}
    return dict(enumerate(cells.T if len(cells) >= cells.shape[1] else cells))


def named_variables(
    table: object, covariate: VariableLike | None, adjust: AdjustLike
) -> dict[str, VariableLike]:
    """Return the covariate and each variable of ``adjust``, by the names that messages use."""
    variables = {}
    if covariate is not None:
        variables[_COVARIATE] = covariate
    if adjust is not None:
        for key, variable in _split_adjust(adjust, table).items():
            name = "adjust" if key is None else f"adjust[{quoted(key)}]"
            variables[name] = cast(VariableLike, variable)
    return variables


def variable_columns(table: object, variables: dict[str, VariableLike]) -> dict[str, str]:
    """Map each variable that is a column of the DataFrame ``table`` to that column's name.

    The user may have given the name, or the column itself.
    """
    if not is_frame(table):
        return {}
    frame = cast("DataFrame", table)
    columns = {}
    for name, variable in variables.items():
        column = variable if isinstance(variable, str) else getattr(variable, "name", None)
        if not (isinstance(column, str) and column):
            continue
        if isinstance(variable, str) or (
            column in frame.columns and frame[column].equals(variable)
        ):
            columns[name] = column
    return columns


class SubjectVariables(NamedTuple):
    """The variables as numbers, for the subjects who have a value of each."""

    kept: Array  # those subjects' positions
    covariate: Array | None  # (kept,)
    levels: list[str]  # the labels that the covariate's 0 and 1 stand for
    adjust: Array | None  # (kept, columns)


def _is_categorical(variable: VariableLike, table: object) -> bool:
    """Return whether the variable is a pandas Categorical, whose numbers are then labels."""
    is_column = is_frame(table) and isinstance(variable, str)
    values = cast("DataFrame", table).get(variable) if is_column else variable
    return str(getattr(values, "dtype", "")) == "category"


def _complete_subjects(columns: dict[str, Array], subjects: Names, nan_policy: NanPolicy) -> Array:
    """Return the positions of the subjects who have every variable. Only "omit" allows others."""
    is_complete = np.ones(len(subjects), bool)
    for name, values in columns.items():
        is_missing = np.isnan(values).any(axis=1)
        if is_missing.any() and nan_policy != "omit":
            lacking = [subjects[position] for position in np.flatnonzero(is_missing).tolist()]
            what = name if name == _COVARIATE else f"value of {name}"
            raise ValueError(
                f'the subjects {listed(lacking)} have no {what}; nan_policy="omit" leaves them out'
            )
        is_complete &= ~is_missing
    if not is_complete.any():
        raise ValueError(f"no subject has a value for each of {listed(columns)}")
    return np.flatnonzero(is_complete)


def match_variables(
    variables: dict[str, VariableLike],
    from_table: Mapping[str, Labels],
    table: ArrayLike,
    subjects: Names,
    axes: Axes,
    nan_policy: NanPolicy,
) -> SubjectVariables:
    """Put each variable into the order of the subjects, and turn it into numbers.

    ``table`` is the user's evidence or values, by whose labels a Series is matched. ``from_table``
    has the values of the variables that are its own columns, which are in order already.
    """
    if not is_frame(table) and axes.coordinates is None:  # so they cannot go by their labels
        warn_of_other_orders("the test", *variables.values())
    columns: dict[str, Array] = {}
    levels: list[str] = []
    for name, variable in variables.items():
        if name in from_table:
            cells = from_table[name]
        elif isinstance(variable, Mapping):
            cells = [variable.get(subject) for subject in subjects]
        else:
            aligned = align_along(as_series(variable), name, axes.subject, axes, may_lack=True)
            cells = cast(Labels, scores_by_subject(aligned, name, table, subjects))
        if name == _COVARIATE:
            values, levels, warning = checked_covariate(cells, name, len(subjects))
            columns[name] = values[:, None]
        else:
            are_labels = _is_categorical(variable, table)
            columns[name], warning = checked_adjustment(
                cells, name, len(subjects), are_labels=are_labels
            )
        if warning:
            warn(warning, UserWarning)
    kept = _complete_subjects(columns, subjects, nan_policy)
    covariate = columns.pop(_COVARIATE)[kept, 0] if _COVARIATE in columns else None
    adjust = np.hstack(list(columns.values()))[kept] if columns else None
    return SubjectVariables(kept, covariate, levels, adjust)


def _read_evidence_and_columns(
    lme: ArrayLike, variables: dict[str, VariableLike], values: Values, names: NamesLike | None
) -> tuple[LabelledEvidence, Axes, dict[str, Labels]]:
    """As `read_evidence`, but set aside those columns of a DataFrame that are variables.

    Those columns' values come third, by variable and in the order of the subjects.
    """
    columns = variable_columns(lme, variables)

    def read_with(column: str | None) -> tuple[LabelledEvidence, Axes]:
        # The reader puts one column into the order of the subjects, even from a long table.
        others = [other for other in columns.values() if other != column]
        rest = cast("DataFrame", lme).drop(columns=others, errors="ignore") if others else lme
        choices = Choices(values=values, covariate_column=column)
        return read_evidence(rest, choices, names, pooled=False)

    table, axes = read_with(columns.get(_COVARIATE))
    from_table: dict[str, Labels] = {}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they would repeat
        for name, column in columns.items():
            table_with_column = table if name == _COVARIATE else read_with(column)[0]
            from_table[name] = table_with_column.covariate
    return table, axes, from_table


@isolated
def covariate_test(
    lme: ArrayLike,
    covariate: VariableLike,
    *,
    families: FamiliesLike | str | None = None,
    adjacency: Adjacency = None,
    threshold: float = 2.3,
    permutations: int = 5000,
    rng: Seed = 0,
    mask: ArrayLike | None = None,
    nan_policy: NanPolicy = "propagate",
    values: Values = "lme",
    names: NamesLike | None = None,
    adjust: AdjustLike = None,
) -> CovariateTest:
    """Test whether the models' probabilities go with a covariate, in a table or over a map.

    ``z`` is the correlation over subjects of the covariate with a model's posterior probability
    under equal priors, times ``sqrt(subjects - 1)``. Clusters form for each model and sign. Their
    mass is set against the largest of any, when the covariate is shuffled among the subjects, and
    again when the sign of each subject's part of ``z`` is flipped. The greater p-value counts, so
    that probabilities which only spread more widely in one group are no finding.

    Parameters
    ----------
    lme : array_like, shape (subjects, models, ...)
        Log evidences of independent subjects, for up to 256 models or families.
    covariate : array_like, shape (subjects,), or str
        Numbers; the labels of two groups, which count as 0 and 1 in sorted order; or the name of a
        DataFrame's column, or of an xarray's coordinate. A Series is matched to either by its
        index, and a subject that it does not list has no value.
    families, adjacency, permutations, rng, mask, values, names
        As for `cluster_test`. Each null has that many permutations.
    threshold : float
        Clusters form where ``abs(z)`` is above it. One table, without voxels, does not use it.
    nan_policy : {"propagate", "omit", "raise"}
        As for `cluster_test`. Only ``"omit"`` takes subjects without the covariate, and leaves
        them out. A voxel then needs 3 subjects, and one more for each column that is adjusted for.
    adjust : array_like of shape (subjects,) or (subjects, q), dict, DataFrame or names, optional
        Variables to hold constant, such as age or the data's quality. Each is given as the
        covariate is, but may have any number of categories. ``z`` is then the partial correlation
        times ``sqrt(subjects - 1 - q)``, and the residuals are shuffled.

    Returns
    -------
    CovariateTest

    See Also
    --------
    between_groups, cluster_test, effect_test

    References
    ----------
    Maris and Oostenveld (2007), Journal of Neuroscience Methods 164, 177-190.

    Freedman and Lane (1983), Journal of Business and Economic Statistics 1, 292-298.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> symptom = np.arange(20)
    >>> lme = np.random.default_rng(0).normal(size=(20, 2))
    >>> lme[:, 1] += 0.4 * (symptom - 10)
    >>> result = fb.group.covariate_test(lme, symptom)
    >>> result.z.round(1).tolist(), bool(result.p[1] < 0.001)
    ([-4.1, 4.1], True)
    """
    if covariate is None:
        raise TypeError("covariate needs a value for each subject; got None")
    variables = named_variables(lme, covariate, adjust)
    table, axes, from_table = _read_evidence_and_columns(lme, variables, values, names)
    evidence = checked_evidence(table.values, LME_AXES, values, nan_policy)
    subjects = table.subjects or range(evidence.lead[0])
    matched = match_variables(variables, from_table, lme, subjects, axes, nan_policy)
    partition, names, axes = read_families(families, table.models or range(evidence.rows), axes)
    k = len(names)
    if not 2 <= k <= _MOST_MODELS:
        raise ValueError(f"the test takes from 2 to {_MOST_MODELS} models or families; got {k:,}")
    kept = matched.kept
    if len(kept) < len(subjects):
        evidence = take_subjects(evidence, kept)

    threshold = positive(threshold, "threshold")
    has_voxels = bool(evidence.shape)
    if mask is None:
        adjacency = align_adjacency(adjacency, evidence.shape, axes)
    correction = Correction(
        Layout(evidence.shape, adjacency, mask),
        threshold=threshold if has_voxels else ANY_Z,
        permutations=permutations,
        rng=rng,
        omit=nan_policy == "omit",
    )
    design = group_design(len(kept), matched.covariate, matched.adjust)
    too_few = too_few_related(len(kept), threshold, design.adjusted) if has_voxels else None
    warn_if_powerless(too_few, permutations)
    corrected, slopes = correction.of_covariate(family_evidence(evidence, partition), design)
    warn_if_untested(corrected.z)

    # The first k sides are the models where they rise, and the others where they fall.
    p = np.minimum(corrected.p[:k], corrected.p[k:])
    side_names = [*names, *names]
    clusters = []
    for cluster in corrected.clusters:
        located = locate_cluster(cluster, corrected.z, side_names, evidence.shape)
        clusters.append(CovariateCluster(*located, sign=1 if cluster.side < k else -1))
    if not has_voxels and nan_policy == "omit":
        lacks_evidence = np.isnan(floats(table.values, "lme")[kept]).any(axis=1)
        kept = kept[~lacks_evidence]
    return CovariateTest(
        z=evidence.shaped(corrected.z[:k], k),
        p=evidence.shaped(p, k),
        standard_error=evidence.shaped(np.sqrt(p * (1 - p) / permutations), k),
        slope=evidence.shaped(slopes, k),
        clusters=clusters,
        names=list(names),
        levels=matched.levels,
        subjects=[subjects[position] for position in kept.tolist()],
        permutations=correction.permutations,
        _axes=axes,
    )

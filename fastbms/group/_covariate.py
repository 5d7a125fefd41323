"""Does a subject's model go with something else about the subject, such as a symptom?"""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.axes import PLAIN, Axes, Variable, frame_of, index_of
from .._arrays.checks import Array, NanPolicy, Seed, floats, positive
from .._arrays.display import Blocks, Shown, Table
from .._arrays.labels import FamiliesLike
from .._arrays.messages import quoted, shortened
from .._clusters.adjacency import Adjacency, Layout
from .._clusters.correction import Correction
from .._clusters.limits import ANY_Z, too_few_related
from .._clusters.regressors import regressors_of
from .._tables.evidence.choices import Choices, Values
from .._tables.evidence.frames import Labelled
from ._cluster import cluster_of, warn_if_hopeless, warn_if_untested
from ._derived import of_families, of_subjects
from ._given import TABLE, NamesLike, compared_in, read_evidence
from ._pairing import adjacency_for
from ._problem import evidence_of
from ._summaries import cluster_blocks, cluster_frame, without_result
from ._variables import (
    COVARIATE,
    AdjustLike,
    VariableLike,
    Variables,
    column_of,
    named_variables,
    paired_regressors,
)

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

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
                *cluster_blocks(self.clusters, self._axes, _label),
                *without_result(self.z[0]),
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


def _label(cluster: CovariateCluster) -> str:
    return shortened(cluster.model) + (" rises" if cluster.sign > 0 else " falls")


def _table_and_variables(
    lme: ArrayLike,
    covariate: VariableLike,
    adjust: AdjustLike,
    values: Values,
    names: NamesLike | None,
) -> tuple[Labelled, Axes, Variables]:
    """A DataFrame's columns that are the covariate, or are adjusted for, are no models."""
    wanted = named_variables(lme, covariate, adjust)
    columns = {name: column for name, given in wanted.items() if (column := column_of(lme, given))}

    def read(column: str | None) -> tuple[Labelled, Axes]:
        others = [other for other in columns.values() if other != column]
        rest = cast("DataFrame", lme).drop(columns=others, errors="ignore") if others else lme
        choices = Choices(values=values, covariate_column=column)
        return read_evidence(rest, choices, names, pooled=False)

    table, axes = read(columns.get(COVARIATE))
    # The table's reader gives a column in the order of its subjects, even from a long table.
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they would repeat
        cells = {
            name: read(column)[0].covariate for name, column in columns.items() if name != COVARIATE
        }
    if COVARIATE in columns:
        cells[COVARIATE] = table.covariate
    return table, axes, Variables(wanted, cells)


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
    table, axes, variables = _table_and_variables(lme, covariate, adjust, values, names)
    evidence = evidence_of(table.values, TABLE, values, nan_policy)
    subjects = table.subjects or range(evidence.lead[0])
    kept, tested, levels, adjusted = paired_regressors(variables, lme, subjects, axes, nan_policy)
    groups, names, axes = compared_in(families, table.models or range(evidence.rows), axes)
    if not 2 <= len(names) <= _MOST_MODELS:
        raise ValueError(
            f"the test takes from 2 to {_MOST_MODELS} models or families; got {len(names):,}"
        )
    if len(kept) < len(subjects):
        evidence = of_subjects(evidence, kept)
    threshold, is_table = positive(threshold, "threshold"), not evidence.shape
    if mask is None:
        adjacency = adjacency_for(adjacency, evidence.shape, axes)
    correction = Correction(
        Layout(evidence.shape, adjacency, mask),
        threshold=ANY_Z if is_table else threshold,
        permutations=permutations,
        rng=rng,
        omit=nan_policy == "omit",
    )
    rank = regressors_of(len(kept), tested, adjusted).adjusted
    too_few = None if is_table else too_few_related(len(kept), threshold, rank)
    warn_if_hopeless(too_few, permutations)
    compared, k = evidence if groups.are_single else of_families(evidence, groups), len(names)
    (z, by_side, found), slopes = correction.of_covariate(compared, tested, adjusted)
    warn_if_untested(z)
    if is_table and nan_policy == "omit":
        kept = kept[~np.isnan(floats(table.values, "lme")[kept]).any(axis=1)]
    p, sides = np.minimum(by_side[:k], by_side[k:]), [*names, *names]
    return CovariateTest(
        z=evidence.shaped(z[:k], k),
        p=evidence.shaped(p, k),
        standard_error=evidence.shaped(np.sqrt(p * (1 - p) / permutations), k),
        slope=evidence.shaped(slopes, k),
        clusters=[
            CovariateCluster(*cluster_of(one, z, sides, evidence.shape), 1 if one.side < k else -1)
            for one in found
        ],
        names=list(names),
        levels=levels,
        subjects=[subjects[at] for at in kept.tolist()],
        permutations=correction.permutations,
        _axes=axes,
    )

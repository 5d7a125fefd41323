"""Do groups of subjects, or one subject's conditions, use the same models?

Both tests are random-effects selections (Rigoux et al., 2014). Groups are compared by the evidence
of a selection in each against one over all subjects. Conditions are compared by a selection between
"the same model" and "different models".
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.axes import Variable, index_of, library
from .._arrays.checks import Array, Labels, NanPolicy, Seed, labels
from .._arrays.display import Blocks, Shown
from .._arrays.labels import FamiliesLike, Names, as_series, by_subject, families_of, is_frame
from .._arrays.messages import quoted, warn
from .._arrays.process import isolated
from .._tables.grid import Choices, Values
from ._inputs import (
    CONDITION_AXES,
    LME_AXES,
    NamesLike,
    align_prior,
    checked_evidence,
    family_evidence,
    read_evidence,
    read_families,
    stability_evidence,
    take_subjects,
)
from ._labels import align_along
from ._methods import Within
from ._results import UNCORRECTED
from ._rfx import Method, RandomEffects, checked_problem, solve

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

# Labels look like a score with more numbers than this, or fewer subjects for each than this.
_MOST_CODES = 8
_FEWEST_MEMBERS = 4
# A printed summary counts the voxels whose probability of no difference is below this.
_LOW_PROBABILITY = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class BetweenGroups(Shown):
    """The evidence that groups differ, and each group's selection, from `between_groups`.

    Attributes
    ----------
    log_bf : ndarray, shape (...)
        The log Bayes factor for each group having its own frequencies, against one set for all.
    probability_same : ndarray, shape (...)
        ``1 / (1 + exp(log_bf))``, if both were equally likely beforehand.
    groups : dict of RandomEffects
        Each group's selection, by sorted label.
    pooled : RandomEffects
        The selection over all subjects.
    """

    log_bf: Array
    probability_same: Array
    groups: dict[Hashable, RandomEffects]
    pooled: RandomEffects

    @property
    def names(self) -> list[Hashable]:
        """The labels of the models or families, or their positions."""
        return self.pooled.names

    def to_frame(self, *, interval: float | None = None) -> DataFrame:
        """Each group's `RandomEffects.to_frame`, under a further level ``group``."""
        frames = [result.to_frame(interval=interval) for result in self.groups.values()]
        keys = index_of(list(self.groups), "group")
        return library("pandas", "to_frame").concat(frames, keys=keys, names=["group"])

    def to_xarray(self, *, interval: float | None = None) -> Dataset:
        """The test, and each group's `RandomEffects.to_xarray` along a further dim ``group``."""
        axes = self.pooled._axes
        group_dim = axes.free("group", [axes.model])
        by_group = [result._variables(interval) for result in self.groups.values()]
        variables = {name: Variable(getattr(self, name)) for name in ("log_bf", "probability_same")}
        for name, (_, dims) in by_group[0].items():
            stacked = np.stack([group[name].values for group in by_group])
            variables[name] = Variable(stacked, (group_dim, *dims))
        coords: dict[Hashable, Names] = {group_dim: list(self.groups), axes.model: self.names}
        return axes.dataset(variables, coords, {"method": self.pooled.method})

    def _blocks(self) -> Blocks:
        blocks: Blocks = []
        has_voxels = np.ndim(self.log_bf) > 0
        for label, result in self.groups.items():
            tables = result._voxel_summary() if has_voxels else result._table("model")
            blocks += [f"Group {quoted(label)}: {result._title()}", *tables, ""]
        if has_voxels:
            count = np.count_nonzero(self.probability_same < _LOW_PROBABILITY)
            return [
                *blocks,
                f"voxels with a probability of no difference below {_LOW_PROBABILITY}: {count:,}",
                UNCORRECTED,
            ]
        return [
            *blocks,
            f"log Bayes factor for a difference: {self.log_bf:.4g}",
            f"probability of no difference: {self.probability_same:.4g}",
        ]


def _warn_if_nan(result: Array) -> None:
    """Explain a NaN result of one table. Among voxels, some without a result are usual."""
    if np.ndim(result) == 0 and np.isnan(result):
        warn('the result is NaN, as some evidence is missing; see nan_policy="omit"', UserWarning)


def _warn_if_continuous(distinct: Array, subjects: int) -> None:
    """Warn if the groups' labels look like a score, which would make a group of each value."""
    has_many_numbers = distinct.dtype.kind in "fiu" and len(distinct) > _MOST_CODES
    if len(distinct) > 3 and (has_many_numbers or _FEWEST_MEMBERS * len(distinct) > subjects):
        warn(
            f"groups has {len(distinct)} different labels for {subjects} subjects, like a "
            "continuous score. Each label is a group of its own, and small groups look alike "
            "whatever the truth; test it as a covariate, or form a few groups",
            UserWarning,
        )


@isolated
def between_groups(
    lme: ArrayLike,
    groups: Labels | str,
    *,
    alpha0: ArrayLike | None = None,
    families: FamiliesLike | str | None = None,
    method: Method = "auto",
    nan_policy: NanPolicy = "propagate",
    rng: Seed = None,
    samples: int = 50_000,
    within: Within | None = None,
    values: Values = "lme",
    names: NamesLike | None = None,
) -> BetweenGroups:
    r"""Test whether groups of subjects differ in their models' frequencies.

    .. math:: \log \mathrm{BF} = \sum_g \log p(y_g) - \log p(y_\text{all})

    where each term is the ``log_evidence`` of `rfx` (Rigoux et al., 2014).

    Parameters
    ----------
    lme : array_like, shape (subjects, models, ...)
    groups : array_like, shape (subjects,), or str
        Each subject's label, for two groups or more; or the name of a DataFrame's column,
        or of an xarray's coordinate. A Series is matched to either by its index.
    alpha0, families, method, nan_policy, rng, samples, within, values, names
        As for `rfx`. ``"auto"`` picks one method for all groups, by their total size.

    Returns
    -------
    BetweenGroups

    See Also
    --------
    between_conditions, covariate_test, fastbms.plot.frequencies

    References
    ----------
    Rigoux et al. (2014), NeuroImage 84, 971-985.

    Examples
    --------
    >>> import fastbms as fb
    >>> lme = [[0, -20]] * 4 + [[-20, 0]] * 4
    >>> result = fb.group.between_groups(lme, ["control"] * 4 + ["patient"] * 4)
    >>> round(float(result.probability_same), 3), result.groups["patient"].exceedance.round(2)
    (0.038, array([0.03, 0.97]))
    """
    column = groups if isinstance(groups, str) and is_frame(lme) else None
    choices = Choices(values=values, group_column=column)
    table, axes = read_evidence(lme, choices, names, pooled=False)
    evidence = checked_evidence(table.values, LME_AXES, values, nan_policy)
    models = table.models or range(evidence.rows)
    subjects = table.subjects or range(evidence.lead[0])

    given = table.groups if column else by_subject(as_series(groups), "groups", lme, subjects)
    given = align_along(given, "groups", axes.subject, axes)
    distinct, group_of = labels(given, "groups", len(subjects), "subjects")
    if len(distinct) < 2:
        raise ValueError(f"groups must have at least 2 different labels; got {distinct.tolist()}")
    _warn_if_continuous(distinct, len(subjects))

    partition, names, axes = read_families(families, models, axes)
    alpha0 = align_prior(alpha0, models, names)
    problem = checked_problem(evidence, partition, alpha0, method, within, nan_policy, rng, samples)
    pooled = solve(problem, names, subjects, axes)
    results = {}
    for group, label in enumerate(distinct.tolist()):
        members = np.flatnonzero(group_of == group)
        group_problem = problem._replace(evidence=take_subjects(problem.evidence, members))
        member_names = [subjects[member] for member in members.tolist()]
        results[label] = solve(group_problem, names, member_names, axes.of_subjects(members))
    log_bf = sum((result.log_evidence for result in results.values()), start=-pooled.log_evidence)
    _warn_if_nan(log_bf)
    with np.errstate(over="ignore"):
        return BetweenGroups(log_bf, 1 / (1 + np.exp(log_bf)), results, pooled)


@isolated
def between_conditions(
    lme: ArrayLike,
    *,
    alpha0: ArrayLike | None = None,
    families: FamiliesLike | str | None = None,
    method: Method = "auto",
    nan_policy: NanPolicy = "propagate",
    rng: Seed = None,
    samples: int = 50_000,
    values: Values = "lme",
    names: NamesLike | None = None,
) -> RandomEffects:
    r"""Test whether subjects keep their model from one condition or session to another.

    This is `rfx` over two classes. A subject's evidence for "same" is the mean over the
    models :math:`m` of :math:`\prod_c p(y_c \mid m)`. For "different" it is the mean of that
    product over all other choices of one model for each condition (Rigoux et al., 2014).

    Parameters
    ----------
    lme : array_like, shape (subjects, conditions, models, ...)
        Or a DataFrame with a row for each subject and condition, which are columns or levels
        of the index named like ``subject`` and ``condition`` or ``session``. An xarray's dims go
        by such names too.
    families : array_like, shape (models,), or dict, optional
        As for `rfx`. The question is then whether subjects keep their family.
    alpha0, method, nan_policy, rng, samples, values, names
        As for `rfx`; ``alpha0`` is for the two classes.

    Returns
    -------
    RandomEffects
        With the names ``["same", "different"]``.

    See Also
    --------
    between_groups, rfx

    References
    ----------
    Rigoux et al. (2014), NeuroImage 84, 971-985.

    Examples
    --------
    >>> import fastbms as fb
    >>> stays, switches = [[0, -20], [0, -20]], [[0, -20], [-20, 0]]
    >>> fb.group.between_conditions([stays, stays, stays, switches]).exceedance.round(4)
    array([0.8125, 0.1875])
    """
    table, axes = read_evidence(lme, Choices(values=values), names, repeated=True)
    evidence = checked_evidence(table.values, CONDITION_AXES, values, nan_policy)
    partition, names, _ = read_families(families, table.models or range(evidence.rows), axes)
    conditions = evidence.lead[1]
    if conditions < 2 or len(names) < 2:
        raise ValueError(
            "lme must have shape (subjects, conditions, models, ...), with at least 2 conditions "
            f"and 2 models or families; got {conditions} and {len(names)}"
        )
    problem = checked_problem(
        stability_evidence(family_evidence(evidence, partition)),
        families=families_of(None, 2),
        alpha0=alpha0,
        method=method,
        within=None,
        nan_policy=nan_policy,
        rng=rng,
        samples=samples,
    )
    subjects = table.subjects or range(evidence.lead[0])
    result = solve(problem, ["same", "different"], subjects, axes.without_models())
    _warn_if_nan(result.log_evidence)
    return result

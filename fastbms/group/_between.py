"""Do groups of subjects, or one subject's conditions, use the same models?"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array, Labels, NanPolicy, Seed, labels
from .._arrays.labels import FamiliesLike, as_series, by_subject, families_of, is_frame
from .._arrays.messages import warn
from .._tables.evidence.choices import Choices, Values
from ._between_result import BetweenGroups
from ._derived import of_agreement, of_families, of_subjects
from ._given import REPEATED, TABLE, NamesLike, compared_in, prior_of, read_evidence
from ._pairing import along
from ._problem import Method, Options, Within, evidence_of, pose
from ._result import RandomEffects, select

# More numbers than this are a scale rather than codes of groups.
_MOST_CODES = 8
_FEWEST_MEMBERS = 4


def _explain_nan(result: Array) -> None:
    """Among voxels a missing one is usual, but one table's NaN needs its reason."""
    if np.ndim(result) == 0 and np.isnan(result):
        warn('the result is NaN, as some evidence is missing; see nan_policy="omit"', UserWarning)


def _warn_of_scores(distinct: Array, subjects: int) -> None:
    """A score makes a group of each value, and groups that small can show no difference."""
    is_graded = distinct.dtype.kind in "fiu" and len(distinct) > _MOST_CODES
    if len(distinct) > 3 and (is_graded or _FEWEST_MEMBERS * len(distinct) > subjects):
        warn(
            f"groups has {len(distinct)} different labels for {subjects} subjects, like a "
            "continuous score. Each label is a group of its own, and small groups look alike "
            "whatever the truth; test it as a covariate, or form a few groups",
            UserWarning,
        )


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
    table, axes = read_evidence(
        lme, Choices(values=values, group_column=column), names, pooled=False
    )
    evidence = evidence_of(table.values, TABLE, values, nan_policy)
    models = table.models or range(evidence.rows)
    subjects = table.subjects or range(evidence.lead[0])
    given = table.groups if column else by_subject(as_series(groups), "groups", lme, subjects)
    given = along(given, "groups", axes.subject, axes)
    distinct, positions = labels(given, "groups", len(subjects), "subjects")
    if len(distinct) < 2:
        raise ValueError(f"groups must have at least 2 different labels; got {distinct.tolist()}")
    _warn_of_scores(distinct, len(subjects))
    parts, names, axes = compared_in(families, models, axes)
    alpha0 = prior_of(alpha0, models, names)
    problem = pose(evidence, parts, Options(alpha0, method, nan_policy, rng, samples, within))
    pooled, results = select(problem, names, subjects, axes), {}
    for position, label in enumerate(distinct.tolist()):
        members = np.flatnonzero(positions == position)
        part = problem._replace(evidence=of_subjects(problem.evidence, members))
        people = [subjects[at] for at in members.tolist()]
        results[label] = select(part, names, people, axes.of_subjects(members))
    log_bf = sum((result.log_evidence for result in results.values()), start=-pooled.log_evidence)
    _explain_nan(log_bf)
    with np.errstate(over="ignore"):
        return BetweenGroups(log_bf, 1 / (1 + np.exp(log_bf)), results, pooled)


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
    evidence = evidence_of(table.values, REPEATED, values, nan_policy)
    parts, names, _ = compared_in(families, table.models or range(evidence.rows), axes)
    if evidence.lead[1] < 2 or len(names) < 2:
        raise ValueError(
            "lme must have shape (subjects, conditions, models, ...), with at least 2 conditions "
            f"and 2 models or families; got {evidence.lead[1]} and {len(names)}"
        )
    classes = of_agreement(evidence if parts.are_single else of_families(evidence, parts))
    problem = pose(
        classes, families_of(None, 2), Options(alpha0, method, nan_policy, rng, samples, None)
    )
    subjects = table.subjects or range(evidence.lead[0])
    result = select(problem, ["same", "different"], subjects, axes.without_models())
    _explain_nan(result.log_evidence)
    return result

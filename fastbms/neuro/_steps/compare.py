"""Select among the models across subjects, in each voxel on its own.

`question_of` says what is compared, and `select` answers it by ``fb.group.rfx``.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ... import group
from ..._analysis.selection import leaders, summed_evidence
from ..._arrays.checks import Array, as_list
from ..._arrays.labels import family_positions
from ..._arrays.messages import listed
from ..._limits import FEWEST_RELATED, too_many_models
from ..._notes import note
from ..._options import option_at_fault
from ..._tables.covariates import Covariate, checked_adjustment, checked_covariate, doubt_of
from ...models import log_family_evidence
from .._names import require_file_names
from .._settings import GroupSettings
from .._sources.inputs import GroupInputs


class NamedCovariate(NamedTuple):
    name: str  # as a report calls it
    covariate: Covariate


class Question(NamedTuple):
    """What the group compares. The *compared* are the models, or else their families."""

    models: list[str]
    compared: list[str]
    families: list[int] | None  # each model's position among the compared
    contestants: list[int]  # the positions of the compared, but for one that is just the baseline
    groups: dict[str, list[int]]  # the positions of each group's subjects
    conditions: dict[str, list[int]]  # likewise
    covariates: dict[str, NamedCovariate]  # by the word in their files' names
    adjust: Mapping[str, Sequence[str]]  # each variable's value in each subject

    @property
    def unit(self) -> str:
        return "family" if self.families else "model"

    @property
    def sides(self) -> list[list[str]]:
        """The models of each of the compared."""
        sides: list[list[str]] = [[] for _ in self.compared]
        for at, model in zip(self.families or range(len(sides)), self.models, strict=True):
            sides[at].append(model)
        return sides

    @property
    def changes(self) -> dict[str, tuple[str, str]]:
        """The first condition with each later one, by the word in their files' names."""
        names = list(self.conditions)
        return {f"change_{later}": (names[0], later) for later in names[1:]}

    def held_for(self, word: str = "") -> dict[Hashable, Sequence[str]] | None:
        """What tests are adjusted for. Those of a covariate never are for that itself."""
        tested = self.covariates[word].name if word else None
        return {name: values for name, values in self.adjust.items() if name != tested} or None

    @property
    def overall_names(self) -> list[str]:
        """The names of the rows of `Selection.overall`. Other results are of the compared."""
        return ["same", "different"] if self.conditions else self.compared

    @property
    def too_many(self) -> str | None:
        """Why there can be no corrected map, if so."""
        return too_many_models(len(self.contestants), are_families=bool(self.families))


def _members(labels: Sequence[str] | None, kind: str, count: int) -> dict[str, list[int]]:
    """The positions of each label's maps."""
    if labels is None:
        return {}
    if isinstance(labels, str) or len(labels) != count:
        raise ValueError(
            option_at_fault(f"{kind}s") + f" needs a label for each of a model's {count} maps; "
            f"got {listed(as_list(labels))}"
        )
    members: dict[str, list[int]] = {}
    for at, label in enumerate(labels):
        members.setdefault(label, []).append(at)
    require_file_names(members, kind, "_")
    if len(members) < 2 or (kind == "condition" and len({*map(len, members.values())}) > 1):
        counts = ", ".join(f"{label!r} has {len(places)}" for label, places in members.items())
        equal = " with one map for each subject" if kind == "condition" else ""
        raise ValueError(f"there must be at least 2 {kind}s{equal}, but {counts}")
    return members


def _covariates(settings: GroupSettings, subjects: int, name: str) -> dict[str, NamedCovariate]:
    """The covariates, and two groups as one: they count as 0 and 1, in sorted order."""
    found = {}
    if settings.covariate is not None:
        called = name or option_at_fault("covariate")
        covariate = checked_covariate(settings.covariate, called, subjects)
        found["covariate"] = NamedCovariate(name or "the covariate", covariate)
    for key, given in (settings.covariates or {}).items():
        found[f"covariate_{key}"] = NamedCovariate(key, checked_covariate(given, key, subjects))
    levels = sorted(set(settings.groups or ()))
    if len(levels) == 2 and settings.permutations and subjects >= FEWEST_RELATED:
        values = np.array([levels.index(label) for label in settings.groups or ()], float)
        doubt = doubt_of(values, "the corrected map of the groups")
        found["groups"] = NamedCovariate("the groups", Covariate(values, levels, doubt))
    return found


def question_of(inputs: GroupInputs, settings: GroupSettings, covariate_name: str = "") -> Question:
    """Check the families, groups, conditions and covariate against the maps."""
    models = inputs.models
    subjects = len(inputs.first_maps)
    compared = list(settings.families or models)
    require_file_names(compared, "family" if settings.families else "model", "_alpha")
    families = family_positions(models, settings.families) if settings.families else None
    positions = zip(families or range(len(models)), models, strict=True)
    # In edition 2, a model without regressors is a rival like any other.
    idle = [model for model in models if settings.edition == 1 and inputs.is_the_baseline(model)]
    for name, values in (settings.adjust or {}).items():
        checked_adjustment(values, name, subjects, are_labels=False)
    return Question(
        models=models,
        compared=compared,
        families=families,
        contestants=sorted({at for at, model in positions if model not in idle}),
        groups=_members(settings.groups, "group", subjects),
        conditions=_members(settings.conditions, "condition", subjects),
        covariates=_covariates(settings, subjects, covariate_name),
        adjust=settings.adjust or {},
    )


def _family_means(lme: Array, question: Question) -> Array:
    """From ``(subjects, models, voxels)`` to the evidence of the compared."""
    if question.families is None:
        return lme
    means = np.empty((len(lme), len(question.compared), lme.shape[2]))
    for subject, evidence in zip(means, lme, strict=True):
        subject[:] = log_family_evidence(evidence, question.families)
    return means


def _between_conditions(
    lme: Array, question: Question, settings: GroupSettings
) -> group.RandomEffects:
    by_subject = lme[np.transpose(list(question.conditions.values()))]
    return group.between_conditions(by_subject, **_options(question, settings))


def _options(question: Question, settings: GroupSettings) -> dict[str, Any]:
    """The keywords that all kinds of selection take."""
    return {
        "method": settings.method,
        "nan_policy": settings.nan_policy,
        "families": question.families,
        "rng": settings.seed,
    }


@dataclass(frozen=True)
class ComparedEvidence:
    """The subjects' evidence, with what is asked of it."""

    # (subjects, models, voxels). With conditions, a subject has a row in each, at the positions in
    # ``question.conditions``. A subject without data in a voxel is NaN there for all models.
    lme: Array
    question: Question
    settings: GroupSettings

    @cached_property
    def compared(self) -> Array:
        """The evidence of the models, or each family's mean."""
        return _family_means(self.lme, self.question)

    @cached_property
    def _fixed_families(self) -> Array:
        totals = np.empty(self.lme.shape[1:])
        for model, total in enumerate(totals):
            total[:] = summed_evidence(self.lme[:, model])
        return _family_means(totals[None], self.question)[0]

    def fixed_evidence(self, row: int) -> Array:
        """The log evidence that all subjects have this model, or the same model of this family.

        ``fb.group.ffx`` would hold those of all models at once, when the most memory is in use.
        """
        if self.question.families is None:
            return summed_evidence(self.lme[:, row])
        return self._fixed_families[row]


@dataclass(frozen=True)
class Selection(ComparedEvidence):
    """The result of random-effects selection, with the evidence that it came from."""

    overall: group.RandomEffects
    parts: Mapping[Hashable, group.RandomEffects]  # each group's or condition's
    difference: group.BetweenGroups | None = None  # between the groups

    def evidence_at(self, voxels: Array) -> Array:
        """A copy of each subject's log evidence of the rows of ``overall``, up to a constant."""
        if not self.question.conditions:
            return self.compared[..., voxels]
        result = _between_conditions(self.lme[..., voxels], self.question, self.settings)
        return np.log(np.maximum(result.attribution, 1e-300))


def select(lme: Array, question: Question, settings: GroupSettings) -> Selection:
    """Run random-effects selection over all subjects, and within each group or condition."""
    options = _options(question, settings)
    options.update(alpha0=settings.alpha0, within=settings.within)
    if question.conditions:
        parts: dict[Hashable, group.RandomEffects] = {
            name: group.rfx(lme[maps], **options) for name, maps in question.conditions.items()
        }
        return Selection(
            lme, question, settings, _between_conditions(lme, question, settings), parts
        )
    if not settings.groups:
        return Selection(lme, question, settings, group.rfx(lme, **options), {})
    difference = group.between_groups(lme, settings.groups, **options)
    if alone := [label for label, members in question.groups.items() if len(members) == 1]:
        note(f"only one subject is in {listed(alone)}")
    if lacking := np.count_nonzero(np.isnan(difference.log_bf)):
        note(f"{lacking} voxels lack a whole group, and are NaN in the comparison")
    return Selection(lme, question, settings, difference.pooled, difference.groups, difference)


def most_frequent(result: group.RandomEffects) -> Array:
    """Each voxel's most frequent model, from 1; or 0 for an exact tie."""
    is_leader = leaders(result.method, result.alpha, result.exceedance)
    is_tied = is_leader.sum(axis=0) != 1
    if is_tied.any():
        note(f"{is_tied.sum()} voxels are exact ties, labelled 0")
    if not result.converged.all():
        note(f"{np.count_nonzero(~result.converged)} voxels did not converge")
    return np.where(is_tied, 0, is_leader.argmax(axis=0) + 1).astype(np.int16)

"""All subjects' fits, matched by the names of their regressors: their scores and their weights."""

import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import NamedTuple

import numpy as np

from ... import Evidence, ModelComparison, compare
from ..._analysis.compare import Nesting
from ..._analysis.subject import MemberEstimates, SubjectFits
from ..._arrays.axes import PLAIN
from ..._arrays.checks import Array
from ..._arrays.messages import quoted
from ..._notes import note
from .._names import is_derivative_column
from .compare import ComparedEvidence
from .places import ClusterSearch


class FittedColumns(NamedTuple):
    """What one subject's record says of one of its models."""

    regressors: list[str]
    unknown: list[str]  # those of them that the model cannot tell from a column that it dropped
    confounds: int  # the number of its further columns, which are the folds' copies of its own
    values: Mapping[str, list[float]]  # if it is a family, each parameter's in its members


class GroupFits:
    """The subjects' fits of some models. ``columns`` has a row of those for each subject.

    A regressor that a subject lacks is an empty column there, and has no weight.
    """

    def __init__(
        self, models: list[str], subjects: Iterable[SubjectFits], columns: list[list[FittedColumns]]
    ) -> None:
        self.models = models
        self._columns = columns
        by_model = list(zip(*columns, strict=True))
        self.regressors = {
            model: list(dict.fromkeys(chain(*(recorded.regressors for recorded in fitted))))
            for model, fitted in zip(models, by_model, strict=True)
        }
        self._confounds = [max(recorded.confounds for recorded in fitted) for fitted in by_model]
        self._subjects = list(map(self._matched, subjects, columns))

    @property
    def with_parameters(self) -> list[str]:
        by_model = zip(self.models, zip(*self._columns, strict=True), strict=True)
        return [model for model, fitted in by_model if any(each.values for each in fitted)]

    def _matched(self, subject: SubjectFits, columns: list[FittedColumns]) -> SubjectFits:
        positions = []
        for model, recorded, most in zip(self.models, columns, self._confounds, strict=True):
            place = {name: at for at, name in enumerate(recorded.regressors)}
            order = [place.get(name, -1) for name in self.regressors[model]]
            order += range(len(place), len(place) + recorded.confounds)
            positions.append(order + [-1] * (most - recorded.confounds))
        return subject._replace(fits=subject.fits.with_columns(positions))

    def _positions(self, models: Iterable[str]) -> list[int]:
        return [self.models.index(model) for model in models]

    def differ_in_confounds(self, sides: list[list[str]]) -> bool:
        """Whether, in any subject, the models of one side have other confounds than another's."""
        members = list(map(self._positions, sides))
        return any(
            len({frozenset(subject.baseline_of_model[side]) for side in members}) > 1
            for subject in self._subjects
        )

    def fullest(self, sides: list[list[str]]) -> list[list[str]]:
        """For each side, those of its models that no other of them contains."""
        models = list(chain(*sides))
        fits = [subject.of_models(self._positions(models)).fits for subject in self._subjects]
        nesting = Nesting(fits, [[models.index(model) for model in side] for side in sides])
        return [[models[at] for at in members] for members in nesting.maximal]

    def evidence(self, subject: int, models: list[str], lme: Array) -> Evidence:
        """What `fastbms.evidence` would return for these models, whose evidence is ``lme``."""
        positions = self._positions(models)
        fitted = self._subjects[subject].of_models(positions)
        # The copies of a model's own confounds have no names that subjects share, and get numbers.
        columns: dict[Hashable, list[Hashable]] = {
            model: [*self.regressors[model], *range(self._confounds[at])]
            for model, at in zip(models, positions, strict=True)
        }
        return Evidence(
            names=list(models),
            lme=lme,
            score=fitted.scores(lme),
            baseline=fitted.baselines[0],
            columns=columns,
            noise=None,
            estimates={},
            _fits=fitted.fits,
            _allowance=fitted.allowance,
            _axes=PLAIN,
        )

    def estimates(self, model: str) -> tuple[Mapping[str, list[float]], MemberEstimates] | None:
        """A family's grid, and the subjects' estimates, stacked. None if their grids differ."""
        (at,) = self._positions([model])
        grids = [columns[at].values for columns in self._columns]
        if any(grid != grids[0] for grid in grids):
            note(f"the subjects differ in the grid of model {quoted(model)}, so it has no means")
            return None
        of_subjects = filter(None, (subject.estimates[at] for subject in self._subjects))
        return grids[0], MemberEstimates(*map(np.array, zip(*of_subjects, strict=True)))

    def weights(self, model: str, factors: Mapping[str, float]) -> Array:
        """A sum of a model's weights, ``(subjects, voxels)``; NaN where one of them is unknown."""
        (at,) = self._positions([model])
        positions = [self.regressors[model].index(name) for name in factors]
        rows = []
        for subject, columns in zip(self._subjects, self._columns, strict=True):
            weights = subject.fits.known_weights(at, positions)
            weights[[name in columns[at].unknown for name in factors]] = np.nan
            rows.append(np.array(list(factors.values())) @ weights)
        return np.array(rows)


@contextmanager
def _warnings_as_notes() -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always") as raised:
        yield
    for warning in raised:
        note(str(warning.message))


class ScoredSides:
    """The sides of a comparison, each by those of its models that no other of them contains."""

    def __init__(self, evidence: ComparedEvidence, fits: GroupFits) -> None:
        question = evidence.question
        self._evidence = evidence
        self._fits = fits
        self.members = dict(zip(question.compared, fits.fullest(question.sides), strict=True))
        self._models = list(chain(*self.members.values()))
        self._rows = [question.models.index(model) for model in self._models]

    def _subject(self, at: int) -> Evidence:
        return self._fits.evidence(at, self._models, self._evidence.lme[at, self._rows])

    def compared(self, subjects: Iterable[int], search: ClusterSearch) -> ModelComparison:
        families: dict[Hashable, list[str]] = dict(self.members.items())
        with _warnings_as_notes():
            return compare(map(self._subject, subjects), families=families, **search.options)

    def scores(self) -> Array:
        """Each side's mean score, as ``(subjects, sides, voxels)``."""
        shares = [
            np.isin(self._models, members) / len(members) for members in self.members.values()
        ]
        subjects = range(len(self._evidence.lme))
        return np.array([np.array(shares) @ self._subject(at).score for at in subjects])

    def added(self, larger: str, smaller: list[str]) -> list[str]:
        """The regressors that a side adds to these, or none if it has them under other names."""

        def regressors(sides: list[str]) -> list[str]:
            models = chain(*(self.members[side] for side in sides))
            return list(dict.fromkeys(chain(*(self._fits.regressors[model] for model in models))))

        ours, theirs = regressors([larger]), regressors(smaller)
        new = [name for name in ours if name not in theirs] if set(theirs) <= set(ours) else []
        return [name for name in new if not is_derivative_column(name, new)]

"""The arithmetic of the group level, on loaded evidence."""

from collections.abc import Hashable, Mapping
from functools import cached_property, reduce

import numpy as np

from ... import group
from ..._arrays.checks import Array
from ..._arrays.messages import listed
from ...models import log_family_evidence
from .._outputs.records import Record
from .._subject.outputs import mean_evidence
from .inputs import GroupInputs
from .settings import GroupSettings

_BATCH = 8192


def mean_of_present(values: Array) -> Array:
    """Over the first axis, without NaN; and without a warning where that is all there is."""
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    return np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan)


class Selection:
    """Making one selects. ``lme`` is ``(subjects, models, voxels)``."""

    def __init__(
        self, lme: Array, inputs: GroupInputs, settings: GroupSettings, notes: list[str]
    ) -> None:
        self.lme, self._inputs = lme, inputs
        self._options: Record = {
            "method": settings.method,
            "nan_policy": settings.nan_policy,
            "families": inputs.families,
            "rng": settings.seed,
        }
        options: Record = self._options | {"alpha0": settings.alpha0, "within": settings.within}
        self.parts: Mapping[Hashable, group.RandomEffects] = {}  # each group's or condition's
        if inputs.conditions:
            members = inputs.conditions.items()
            self.parts = {name: group.rfx(lme[maps], **options) for name, maps in members}
            self.overall = self._between_conditions(lme)
        elif settings.groups:
            self.difference = group.between_groups(lme, settings.groups, **options)
            self.overall, self.parts = self.difference.pooled, self.difference.groups
            if alone := [label for label, members in inputs.groups.items() if len(members) == 1]:
                notes.append(f"only one subject is in {listed(alone)}")
            if lacking := np.count_nonzero(np.isnan(self.difference.log_bf)):
                notes.append(f"{lacking} voxels lack a whole group, and are NaN in the comparison")
        else:
            self.overall = group.rfx(lme, **options)

    def _between_conditions(self, lme: Array) -> group.RandomEffects:
        by_subject = lme[np.transpose([*self._inputs.conditions.values()])]
        return group.between_conditions(by_subject, **self._options)

    @cached_property
    def compared(self) -> Array:
        """The evidence of the models, or each family's mean."""
        if (families := self._inputs.families) is None:
            return self.lme
        means = np.empty((len(self.lme), len(self._inputs.compared), self.lme.shape[2]))
        for subject, evidence in zip(means, self.lme, strict=True):
            subject[:] = log_family_evidence(evidence, families)
        return means

    def evidence_at(self, voxels: Array) -> Array:
        """A copy of each subject's log evidence of the rows of ``overall``, up to a constant."""
        if self._inputs.conditions:
            attribution = self._between_conditions(self.lme[..., voxels]).attribution
            return np.log(np.maximum(attribution, 1e-300))
        return self.compared[..., voxels]

    def margins(self, winners: Array) -> Array:
        """The median subject's log Bayes factor for each voxel's winner, against its best rival.

        ``winners`` count from 1, and 0 is none.
        """
        margins, chosen = np.zeros(len(winners)), np.flatnonzero(winners)
        for start in range(0, len(chosen), _BATCH):
            voxels = chosen[start : start + _BATCH]
            lme = self.evidence_at(voxels)
            at_winners = np.s_[:, winners[voxels] - 1, np.arange(len(voxels))]
            best = lme[at_winners]
            lme[at_winners] = -np.inf
            each = best - lme.max(axis=1)
            margins[voxels] = (np.nanmedian if np.isnan(each).any() else np.median)(each, axis=0)
        return margins

    def explained_variance(self, winners: Array, baseline: Array, spare_scans: Array) -> Array:
        """The mean over subjects of the share that each voxel's winner explains, out of sample."""
        shares = np.empty(len(winners))
        for start in range(0, len(winners), _BATCH):
            voxels = np.arange(start, min(start + _BATCH, len(winners)))
            lme = self.evidence_at(voxels)[:, winners[voxels] - 1, np.arange(len(voxels))]
            with np.errstate(over="ignore", invalid="ignore"):  # where a model is ruled out
                each = -np.expm1(-2 * (lme - baseline[:, voxels]) / spare_scans[:, None])
            shares[voxels] = mean_of_present(each)
        return shares

    def _summed(self, model: int) -> Array:
        summed: Array = self.lme[:, model].sum(axis=0)
        return np.nansum(self.lme[:, model], axis=0) if np.isnan(summed).any() else summed

    def fixed_evidence(self, row: int) -> Array:
        """That all subjects have one model; a family's evidence is the mean of its models'."""
        positions = self._inputs.families or range(self.lme.shape[1])
        members = [model for model, position in enumerate(positions) if position == row]
        return mean_evidence(np.array(list(map(self._summed, members))))

    @cached_property
    def _fixed_scale(self) -> tuple[Array, Array]:
        """The greatest such evidence, and the sum of all over it."""
        rows = range(len(self._inputs.compared))
        greatest = reduce(np.maximum, map(self.fixed_evidence, rows))
        greatest = np.where(np.isfinite(greatest), greatest, np.nan)
        return greatest, reduce(
            np.add, (np.exp(self.fixed_evidence(row) - greatest) for row in rows)
        )

    def fixed_probability(self, row: int) -> Array:
        greatest, total = self._fixed_scale
        return np.exp(self.fixed_evidence(row) - greatest) / total

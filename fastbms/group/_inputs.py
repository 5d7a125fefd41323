"""Read the evidence that a user gave, and derive from it what a test runs on.

`read_evidence` takes the values and labels out of an array, a DataFrame or an xarray, and
`checked_evidence` makes log evidences of those values. The evidence of families, of some subjects
or of "same" and "different" is never held whole: it is computed for the voxels that a kernel is
about to read.
"""

import math
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import partial
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.axes import Axes
from .._arrays.checks import Array, NanPolicy, choice, first_index, floats, real_array
from .._arrays.labels import (
    Families,
    FamiliesLike,
    Names,
    Role,
    as_series,
    by_name,
    is_numbered,
    named_families,
)
from .._arrays.launch import launch
from .._arrays.messages import listed, quoted
from .._arrays.voxels import Voxels
from .._tables.frames import LabelledEvidence, labelled_evidence
from .._tables.grid import FACTORS, Choices, Values
from ..kernels.models import conditions_job, families_job
from ._labels import align_along, unpack_xarray

# A list, or the dict of designs.
NamesLike: TypeAlias = Collection[Hashable]
# The axes that come before the voxel axes, without conditions and with them.
LME_AXES: tuple[Role, ...] = "subjects", "models"
CONDITION_AXES: tuple[Role, ...] = "subjects", "conditions", "models"
# Evidence up to this size is copied for what is computed later; more is only referred to.
_COPIED_BYTES = 1 << 20


def _labels_along(axes: Axes, dim: Hashable) -> Names:
    labels = axes.labels(dim)
    return () if labels is None else labels.tolist()


def _checked_names(names: NamesLike, table: LabelledEvidence, model_axis: int) -> Names:
    """Check the argument ``names``, which labels the models of a plain array."""
    if not is_numbered(table.models):
        raise ValueError(f"lme names its models {listed(table.models)} already; leave out names")
    if isinstance(names, str | set | frozenset) or not isinstance(names, Collection):
        raise TypeError(f"names must be a list, or the dict of designs; got {quoted(names)}")
    if isinstance(names, Mapping) and any(isinstance(value, str) for value in names.values()):
        raise TypeError("a dict gives names its keys; for its values, pass list(names.values())")
    given = names.tolist() if isinstance(names, np.ndarray) else list(names)
    shape = real_array(table.values, "lme").shape
    if len(shape) > model_axis:  # too few axes are refused later, with a better message
        count = shape[model_axis]
        if not len(set(given)) == len(given) == count:
            raise ValueError(f"names must be {count} different names; got {listed(given)}")
    return given


def read_evidence(
    lme: ArrayLike,
    choices: Choices,
    names: NamesLike | None,
    *,
    pooled: bool = True,
    repeated: bool = False,
) -> tuple[LabelledEvidence, Axes]:
    """Return the values of ``lme`` with their models and subjects, and the axes for the results.

    This adds xarrays and the argument ``names`` to what `labelled_evidence` reads, to which the
    other arguments go. With ``repeated``, there is an axis of conditions.
    """
    roles = CONDITION_AXES if repeated else LME_AXES
    values, axes = unpack_xarray(lme, roles)
    table = labelled_evidence(values, choices, pooled=pooled, repeated=repeated)
    if axes.coordinates is not None:
        table = LabelledEvidence(
            values, _labels_along(axes, axes.model), _labels_along(axes, axes.subject)
        )
    if names is None:
        return table, axes
    models = _checked_names(names, table, len(roles) - 1)
    return table._replace(models=models), axes.with_models(models)


def checked_evidence(
    lme: ArrayLike, axes: tuple[str, ...], values: Values, nan_policy: NanPolicy, name: str = "lme"
) -> Voxels:
    """Check the shape and any NaN, and convert ``values`` such as BICs to log evidences."""
    choice(nan_policy, "nan_policy", ("propagate", "omit", "raise"))
    evidence = Voxels(lme, name, axes)
    data = evidence.data
    if nan_policy == "raise" and (np.ma.is_masked(data) or np.isnan(data.min(initial=0))):
        place = first_index(np.isnan(floats(data, name)))
        raise ValueError(f'{name} has NaN at index {place}, and nan_policy is "raise"')
    if data.nbytes <= _COPIED_BYTES:
        evidence.detach()
    if FACTORS[values] == 1:
        return evidence
    return _DerivedVoxels(evidence, evidence.lead, partial(np.multiply, FACTORS[values]))


def read_families(
    families: FamiliesLike | str | None, models: Names, axes: Axes
) -> tuple[Families, Names, Axes]:
    """Return the families, their names, and the axes of results that have a row for each.

    Without ``families``, each model is a family of its own.
    """
    if families is None:
        return *named_families(None, models), axes
    aligned = cast(FamiliesLike, align_along(as_series(families), "families", axes.model, axes))
    return *named_families(aligned, models), axes.without_models()


def align_prior(alpha0: ArrayLike | None, models: Names, families: Names) -> ArrayLike | None:
    """Put a labelled prior into the order of the models, or of the families, whichever it names."""
    if alpha0 is None:
        return None
    return by_name(by_name(as_series(alpha0), models), families)


class _DerivedVoxels(Voxels):
    """Values that are computed from ``given`` whenever some voxels are read.

    ``derive`` maps those voxels of ``given`` to an array whose first axes have the shape ``lead``.
    """

    def __init__(
        self, given: Voxels, lead: tuple[int, ...], derive: Callable[[Array], Array]
    ) -> None:
        # The name and the voxel axes are those of given, and .data stays the user's array.
        vars(self).update(vars(given), lead=lead, in_place=False)
        self._given = given
        self._derive = derive

    @property
    def slab_limit(self) -> int:
        """The most voxels to read at once: fewer, if the user's array has more in each voxel."""
        derived_rows = math.prod(self.lead)
        given_rows = math.prod(self.data.shape[: self.data.ndim - len(self.shape)])
        return max(1, super().slab_limit * derived_rows // max(given_rows, derived_rows))

    def take(self, voxels: Array | slice) -> Array:
        return np.ascontiguousarray(self._derive(self._given.take(voxels)))


def take_subjects(lme: Voxels, subjects: Array) -> Voxels:
    """Return the evidence of the subjects at these positions."""
    lead = (len(subjects), *lme.lead[1:])
    return _DerivedVoxels(lme, lead, partial(np.take, indices=subjects, axis=0))


def _keep_infinite(lme: Array, derived: Array) -> None:
    """Set ``derived`` to +inf in voxels where ``lme`` is, since NaN would pass as missing data."""
    highest = lme.max(axis=tuple(range(lme.ndim - 1)))
    derived[..., highest == np.inf] = np.inf


def _family_means(families: Families, lme: Array) -> Array:
    """Reduce ``(..., models, voxels)`` to ``(..., families, voxels)``."""
    out = np.empty((*lme.shape[:-2], len(families.names), lme.shape[-1]))
    has_prior = False
    for index in np.ndindex(lme.shape[:-2]):
        source = Voxels(lme[index], "lme")
        arguments = has_prior, families.members, families.bounds, out[index]
        launch(families_job, [source, source], *arguments, cost=1.5e-9 * source.rows)
        _keep_infinite(lme[index], out[index])
    return out


def family_evidence(lme: Voxels, families: Families) -> Voxels:
    """Return the log of each family's mean evidence, or ``lme`` itself without any families."""
    if families.are_single:
        return lme
    lead = (*lme.lead[:-1], len(families.names))
    return _DerivedVoxels(lme, lead, partial(_family_means, families))


def _same_and_different(lme: Array) -> Array:
    """Reduce ``(subjects, conditions, models, voxels)`` to ``(subjects, 2, voxels)``."""
    subjects, conditions, models, voxels = lme.shape
    out = np.empty((subjects, 2, voxels))
    cost = 1e-8 * conditions * models
    for subject in range(subjects):
        source = Voxels(lme[subject], "lme", ("conditions", "models"))
        launch(conditions_job, [source], conditions, models, out[subject], cost=cost)
        _keep_infinite(lme[subject], out[subject])
    return out


def stability_evidence(lme: Voxels) -> Voxels:
    """Return each subject's evidence for the same model in all conditions, and for different."""
    return _DerivedVoxels(lme, (lme.lead[0], 2), _same_and_different)

"""The evidence that a user gave, with its labels, and other arguments in their order."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.axes import Axes
from .._arrays.checks import real_array
from .._arrays.labels import (
    Families,
    FamiliesLike,
    Names,
    Role,
    as_series,
    by_name,
    is_list_of_xarrays,
    is_numbered,
    is_xarray,
    named_families,
)
from .._arrays.messages import listed, quoted
from .._tables.evidence.choices import Choices
from .._tables.evidence.frames import Labelled, labelled_evidence
from ._pairing import OtherLabels, aligned, along, warn_of_position
from ._xarray import by_dims, stacked

if TYPE_CHECKING:
    from xarray import DataArray

# A list, or the dict of designs.
NamesLike: TypeAlias = Collection[Hashable]
TABLE: tuple[Role, ...] = "subjects", "models"
REPEATED: tuple[Role, ...] = "subjects", "conditions", "models"


def _listed(axes: Axes, dim: Hashable) -> Names:
    labels = axes.labels(dim)
    return () if labels is None else labels.tolist()


def _checked_names(names: NamesLike, table: Labelled, model_axis: int) -> Names:
    if not is_numbered(table.models):
        raise ValueError(f"lme names its models {listed(table.models)} already; leave out names")
    if isinstance(names, str | set | frozenset) or not isinstance(names, Collection):
        raise TypeError(f"names must be a list, or the dict of designs; got {quoted(names)}")
    if isinstance(names, Mapping) and any(isinstance(value, str) for value in names.values()):
        raise TypeError("a dict gives names its keys; for its values, pass list(names.values())")
    given = names.tolist() if isinstance(names, np.ndarray) else list(names)
    for count in real_array(table.values, "lme").shape[model_axis : model_axis + 1]:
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
) -> tuple[Labelled, Axes]:
    """As `labelled_evidence`, which also takes an xarray, or the names of an array's models."""
    roles = REPEATED if repeated else TABLE
    values, axes = by_dims(lme, roles)
    table = labelled_evidence(values, choices, pooled=pooled, repeated=repeated)
    if axes.coordinates is not None:
        table = Labelled(values, _listed(axes, axes.model), _listed(axes, axes.subject))
    if names is None:
        return table, axes
    models = _checked_names(names, table, len(roles) - 1)
    return table._replace(models=models), axes.with_models(models)


class Compared(NamedTuple):
    """The families, which may be single models; their names; and the axes of their results."""

    groups: Families
    names: Names
    axes: Axes


def compared_in(families: FamiliesLike | str | None, models: Names, axes: Axes) -> Compared:
    if families is None:
        return Compared(*named_families(None, models), axes)
    given = cast(FamiliesLike, along(as_series(families), "families", axes.model, axes))
    return Compared(*named_families(given, models), axes.without_models())


def prior_of(alpha0: ArrayLike | None, models: Names, names: Names) -> ArrayLike | None:
    """A labelled prior is for the models, or for their families."""
    return None if alpha0 is None else by_name(by_name(as_series(alpha0), models), names)


def baseline_of(baseline: ArrayLike, axes: Axes) -> ArrayLike:
    """With its subjects and voxels in the order of the evidence's."""
    if isinstance(baseline, str):
        raise TypeError(
            f"baseline must be evidence, not a name; pass lme.sel(model={quoted(baseline)}), and "
            "leave that model out of lme"
        )
    if is_list_of_xarrays(baseline):
        baseline = stacked(cast("Sequence[DataArray]", baseline), axes.subject)
    if is_xarray(baseline) and axes.coordinates is not None:
        return aligned(cast("DataArray", baseline), "baseline", (axes.subject, *axes.voxels), axes)
    return along(by_dims(baseline, ["subjects"])[0], "baseline", axes.subject, axes)


def weights_of(prior: ArrayLike, axes: Axes) -> ArrayLike:
    """The prior of fixed effects, which may differ by voxel."""
    if is_xarray(prior) and len(prior.dims) > 1 and axes.coordinates is not None:
        try:
            return aligned(cast("DataArray", prior), "prior", (axes.model, *axes.voxels), axes)
        except OtherLabels as error:
            warn_of_position(error)
    return along(as_series(prior), "prior", axes.model, axes)

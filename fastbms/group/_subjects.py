"""Bring the subjects' evidence into one order of models, columns and voxels."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from .. import Evidence
from .._analysis.compare import Scored
from .._arrays.axes import Axes
from .._arrays.checks import Array, number
from .._arrays.labels import Names, is_numbered
from .._arrays.messages import listed, quoted, warn
from ._pairing import order_of, warn_of_position


def by_subject_name(
    subjects: Iterable[Evidence] | Mapping[Hashable, Evidence],
) -> dict[Hashable, Evidence]:
    expected = "subjects must be a list or dict with each subject's result of fastbms.evidence"
    if hasattr(subjects, "shape"):
        raise TypeError(f"{expected}; for an array of evidences, see fastbms.group.cluster_test")
    if not isinstance(subjects, Iterable) or isinstance(subjects, str):
        raise TypeError(f"{expected}; got {type(subjects).__name__}")
    named: dict[Hashable, Evidence] = dict(
        subjects.items() if isinstance(subjects, Mapping) else enumerate(subjects)
    )
    for name, subject in named.items():
        if not isinstance(subject, Evidence):
            raise TypeError(f"{expected}; subject {quoted(name)} is a {type(subject).__name__}")
    if not named:
        raise ValueError(f"{expected}; got none")
    if len(set(map(id, named.values()))) < len(named):
        warn("a result is listed more than once, but subjects must be independent", UserWarning)
    return named


def _require_same(what: str, found: Names, expected: Names, remedy: str = "") -> None:
    ours, theirs = set(expected), set(found)
    lacking = [name for name in expected if name not in theirs]
    extra = [name for name in found if name not in ours]
    differences = [f"lacks {listed(lacking)}"] if lacking else []
    differences += [f"also has {listed(extra)}"] if extra else []
    if differences:
        raise ValueError(f"of {what}, it {' and '.join(differences)}{remedy}")


def _column_order(model: Hashable, found: Names, expected: Names) -> list[int]:
    """By name if both have names, and otherwise by position."""
    if not (is_numbered(found) or is_numbered(expected)):
        remedy = ". For a column without events, give zeros"
        _require_same(f"the columns of model {quoted(model)}", found, expected, remedy)
        return list(map(found.index, expected))
    if len(found) != len(expected):
        raise ValueError(f"model {quoted(model)} has {len(found)} columns, not {len(expected)}")
    if len(found) > 1 and is_numbered(found) != is_numbered(expected):
        warn_of_position(f"only some subjects name the columns of model {quoted(model)}")
    return list(range(len(found)))


def _voxel_order(subject: Evidence, first: Evidence) -> Array | None:
    """Each of the first subject's voxels among this one's, by any labels that both have."""
    ours, theirs = first._axes, subject._axes
    positions = np.arange(subject.baseline.size).reshape(subject.baseline.shape)
    if ours.voxels and not theirs.voxels and positions.shape == first.baseline.shape:
        warn_of_position("only some subjects' voxels or regions have labels")
    if ours.voxels and theirs.voxels:
        if len(ours.voxels) > 1 or len(theirs.voxels) > 1:
            _require_same("the voxels' dims", theirs.voxels, ours.voxels)
            positions = positions.transpose(list(map(theirs.voxels.index, ours.voxels)))
        for axis, dim in enumerate(ours.voxels):
            wanted = ours.labels(dim)
            labels = theirs.labels(dim if dim in theirs.voxels else theirs.voxels[0])
            if wanted is None or labels is None:
                continue
            order = order_of(labels, wanted)
            if order is None or len(labels) > len(wanted):
                remedy = ". For a region without data, give NaN"
                _require_same(f"the labels along {quoted(dim)}", list(labels), list(wanted), remedy)
                raise ValueError(f"its labels along {quoted(dim)} repeat, and have another order")
            positions = positions.take(order, axis)
    if positions.shape != first.baseline.shape:
        raise ValueError(f"its voxels have shape {positions.shape}, not {first.baseline.shape}")
    order = positions.ravel()
    return None if (order[1:] > order[:-1]).all() else order


def _aligned(subject: Evidence, first: Evidence, columns: Mapping[Hashable, Names]) -> Scored:
    scored, places, models = subject._scored(), [], []
    for name, expected in columns.items():
        places.append(subject.names.index(name))
        fitted = scored.fits.models[places[-1]]
        order = _column_order(name, subject.columns[name], expected)
        models.append(fitted._replace(columns=fitted.columns[order]))
    scores = scored.scores if places == list(range(len(scored.scores))) else scored.scores[places]
    scored = Scored(scores, replace(scored.fits, models=models), scored.allowance)
    voxels = _voxel_order(subject, first)
    return scored if voxels is None else scored.of_voxels(voxels)


def in_one_order(
    subjects: dict[Hashable, Evidence], models: Names
) -> tuple[list[Scored], dict[Hashable, Names], Evidence]:
    """Of these models; their columns' names; and the subject whose voxels set the order.

    Names are taken from the first subject who has any, so that all who have them are matched.
    """
    first_name, first = next(iter(subjects.items()))
    labelled = next((each for each in subjects.values() if each._axes.voxels), first)
    columns: dict[Hashable, Names] = {}
    for model in models:
        named = (each.columns.get(model, []) for each in subjects.values())
        columns[model] = next((n for n in named if not is_numbered(n)), first.columns[model])
    aligned = []
    for name, subject in subjects.items():
        try:
            _require_same("the models", subject.names, first.names)
            aligned.append(_aligned(subject, labelled, columns))
        except ValueError as error:
            others = "the others" if name == first_name else f"subject {quoted(first_name)}"
            raise ValueError(
                f"subject {quoted(name)} differs from {others}: {error.args[0]}"
            ) from None
    return aligned, columns, labelled


def weights_of(
    subjects: dict[Hashable, Evidence], model: Hashable, weight: Hashable | Mapping[Hashable, float]
) -> tuple[Array, Axes]:
    """Each subject's weight of one column, or a sum of several, as ``(subjects, ...)``."""
    known = next(iter(subjects.values())).names
    if model is None and len(known) == 1:
        model = known[0]
    if model not in known:
        raise ValueError(f"model must be one of {listed(known)}; got {quoted(model)}")
    aligned, columns, first = in_one_order(subjects, [model])
    factors = dict(weight) if isinstance(weight, Mapping) else {weight: 1.0}
    if not factors or any(column not in columns[model] for column in factors):
        raise ValueError(
            f"weight must be one of the columns {listed(columns[model])} of model {quoted(model)}, "
            f"or a dict from such columns to their factors; got {quoted(weight)}"
        )
    factors = {
        column: size for column, size in factors.items() if number(size, "a factor in weight")
    }
    positions, sizes = list(map(columns[model].index, factors)), np.array([*factors.values()])
    values = [sizes @ subject.fits.known_weights(0, positions) for subject in aligned]
    return np.reshape(values, (len(values), *first.baseline.shape)), first._axes

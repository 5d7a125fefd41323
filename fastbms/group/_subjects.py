"""Bring the subjects' results of `fastbms.evidence` into one order of models, columns and voxels.

`compare` and `effect_test` start from these results. This module imports the first level, so the
rest of `fastbms.group` does not import it until it is needed.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from .. import Evidence
from .._analysis.compare import SubjectScores
from .._arrays.axes import Axes
from .._arrays.checks import Array, number
from .._arrays.labels import Names, is_numbered
from .._arrays.messages import listed, quoted, warn
from ._labels import label_order, warn_paired_by_position


def named_subjects(
    subjects: Iterable[Evidence] | Mapping[Hashable, Evidence],
) -> dict[Hashable, Evidence]:
    """Check the subjects' results, and return them by name, or else by position."""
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
    if len({id(subject) for subject in named.values()}) < len(named):
        warn("a result is listed more than once, but subjects must be independent", UserWarning)
    return named


def _require_same_names(what: str, names: Names, expected: Names, remedy: str = "") -> None:
    """Raise unless a subject has the expected names, in any order."""
    name_set, expected_set = set(names), set(expected)
    lacking = [name for name in expected if name not in name_set]
    extra = [name for name in names if name not in expected_set]
    differences = []
    if lacking:
        differences.append(f"lacks {listed(lacking)}")
    if extra:
        differences.append(f"also has {listed(extra)}")
    if differences:
        raise ValueError(f"of {what}, it {' and '.join(differences)}{remedy}")


def _column_order(model: Hashable, columns: Names, expected: Names) -> list[int]:
    """Find each expected column among a subject's: by name if both have names, else by position."""
    if not (is_numbered(columns) or is_numbered(expected)):
        remedy = ". For a column without events, give zeros"
        _require_same_names(f"the columns of model {quoted(model)}", columns, expected, remedy)
        return [columns.index(column) for column in expected]
    if len(columns) != len(expected):
        raise ValueError(f"model {quoted(model)} has {len(columns)} columns, not {len(expected)}")
    if len(columns) > 1 and is_numbered(columns) != is_numbered(expected):
        warn_paired_by_position(f"only some subjects name the columns of model {quoted(model)}")
    return list(range(len(columns)))


def _voxel_order(subject: Evidence, template: Evidence) -> Array | None:
    """Find each of the template's voxels among the subject's, by any labels that both have.

    Return their flat positions, or None if they are in order already.
    """
    dims, template_dims = subject._axes.voxels, template._axes.voxels
    positions = np.arange(subject.baseline.size).reshape(subject.baseline.shape)
    if template_dims and not dims and positions.shape == template.baseline.shape:
        warn_paired_by_position("only some subjects' voxels or regions have labels")
    if template_dims and dims:
        if len(template_dims) > 1 or len(dims) > 1:  # a lone dim may have any name
            _require_same_names("the voxels' dims", dims, template_dims)
            positions = positions.transpose([dims.index(dim) for dim in template_dims])
        for axis, dim in enumerate(template_dims):
            wanted = template._axes.labels(dim)
            labels = subject._axes.labels(dim if dim in dims else dims[0])
            if wanted is None or labels is None:
                continue
            order = label_order(labels, wanted)
            if order is None or len(labels) > len(wanted):
                what = f"labels along {quoted(dim)}"
                remedy = ". For a region without data, give NaN"
                _require_same_names(f"the {what}", list(labels), list(wanted), remedy)
                raise ValueError(f"its {what} repeat, and have another order")
            positions = positions.take(order, axis)
    if positions.shape != template.baseline.shape:
        raise ValueError(f"its voxels have shape {positions.shape}, not {template.baseline.shape}")
    order = positions.ravel()
    return None if (order[1:] > order[:-1]).all() else order


def _align_subject(
    subject: Evidence, template: Evidence, columns: Mapping[Hashable, Names]
) -> SubjectScores:
    """Return a subject's scores and fits for these models and columns, in the template's voxels."""
    scored = subject._scored()
    positions = [subject.names.index(model) for model in columns]
    models = []
    for position, (model, expected) in zip(positions, columns.items(), strict=True):
        fitted = scored.fits.models[position]
        if (fitted.family is None) != (
            template._fits.models[template.names.index(model)].family is None
        ):
            raise ValueError(f"model {quoted(model)} is a Family in only one of them")
        order = _column_order(model, subject.columns[model], expected)
        models.append(fitted._replace(columns=fitted.columns[order]))
    scores = scored.scores
    if positions != list(range(len(scores))):  # indexing would copy them
        scores = scores[positions]
    scored = SubjectScores(scores, replace(scored.fits, models=models), scored.allowance)
    voxels = _voxel_order(subject, template)
    return scored if voxels is None else scored.of_voxels(voxels)


def align_subjects(
    subjects: dict[Hashable, Evidence], models: Names
) -> tuple[list[SubjectScores], dict[Hashable, Names], Evidence]:
    """Put every subject's models, columns and voxels into one order.

    Return each subject's scores and fits of these ``models``; the names of each model's columns;
    and the template, the subject whose voxels set the order. Names and labels are taken from the
    first subject who has any, so that all who have them are matched.
    """
    first_name, first = next(iter(subjects.items()))
    template = next((subject for subject in subjects.values() if subject._axes.voxels), first)
    columns: dict[Hashable, Names] = {}
    for model in models:
        columns[model] = first.columns[model]
        for subject in subjects.values():
            if not is_numbered(subject.columns.get(model, [])):
                columns[model] = subject.columns[model]
                break
    aligned = []
    for name, subject in subjects.items():
        try:
            _require_same_names("the models", subject.names, first.names)
            aligned.append(_align_subject(subject, template, columns))
        except ValueError as error:
            others = "the others" if name == first_name else f"subject {quoted(first_name)}"
            raise ValueError(
                f"subject {quoted(name)} differs from {others}: {error.args[0]}"
            ) from None
    return aligned, columns, template


def subject_weights(
    subjects: dict[Hashable, Evidence], model: Hashable, weight: Hashable | Mapping[Hashable, float]
) -> tuple[Array, Axes]:
    """Return each subject's weight of a column, or a contrast, as ``(subjects, ...)``, and axes."""
    known = next(iter(subjects.values())).names
    if model is None and len(known) == 1:
        model = known[0]
    if model not in known:
        raise ValueError(f"model must be one of {listed(known)}; got {quoted(model)}")
    aligned, columns_by_model, template = align_subjects(subjects, [model])
    columns = columns_by_model[model]
    contrast = dict(weight) if isinstance(weight, Mapping) else {weight: 1.0}
    if not contrast or any(column not in columns for column in contrast):
        raise ValueError(
            f"weight must be one of the columns {listed(columns)} of model {quoted(model)}, "
            f"or a dict from such columns to their factors; got {quoted(weight)}"
        )
    # A column with the factor 0 is left out, since its weight may be NaN.
    used = [column for column in contrast if number(contrast[column], "a factor in weight") != 0]
    positions = [columns.index(column) for column in used]
    factors = np.array([contrast[column] for column in used])
    values = [factors @ subject.fits.known_weights(0, positions) for subject in aligned]
    return np.reshape(values, (len(values), *template.baseline.shape)), template._axes

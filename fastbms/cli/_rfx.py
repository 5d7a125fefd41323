"""``fastbms rfx``."""

import warnings
from argparse import Namespace
from collections.abc import Hashable
from itertools import compress
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .. import group
from .._arrays.checks import Array, whole_number
from .._arrays.labels import family_positions
from .._arrays.messages import listed, quoted
from .._clusters.limits import FEWEST_PERMUTATIONS, PERMUTATIONS, checked_permutations
from .._options import about
from .._tables.covariates import checked_covariate, covariate_notes
from .._tables.evidence.choices import FACTORS, Evidence
from .._tables.evidence.covariates import covariate_cells
from .._tables.evidence.factors import by_condition
from .._tables.evidence.files import read_evidence
from ._arguments import named_lists
from ._pictures import require_picture
from ._rfx_output import Answers, draw, print_json, print_text
from ._tables import choices_of, reading_of

_Method: TypeAlias = Literal["vb", "gibbs", "exact", "ep", "auto"]


def _read(options: Namespace) -> Evidence:
    choices = choices_of(options)._replace(
        group_column=options.group_column,
        condition_column=options.condition_column,
        covariate_column=options.covariate_column,
    )
    return read_evidence(options.table, reading_of(options), choices)


class _Rows(NamedTuple):
    """Log evidences, ``(subjects, [conditions,] models)``, and what messages call each subject."""

    lme: Array
    places: list[str]
    conditions: list[str]


def _usable(rows: _Rows, table: Evidence, *, omit: bool) -> Array:
    missing = np.isnan(rows.lme.reshape(len(rows.lme), -1).max(axis=1))
    for place, lme, absent in zip(rows.places, rows.lme, missing, strict=True):
        if absent and not omit:
            *condition, model = np.argwhere(np.isnan(lme))[0]
            where = "".join(f" in {quoted(rows.conditions[at])}" for at in condition)
            raise ValueError(
                f"{place} has no value for {quoted(table.models[model])}{where}; pass --nan-policy "
                "omit to leave that subject out"
            )
        if absent:
            table.notes.append(f"{place} was left out, as a value is missing")
        elif np.isinf(lme.max(axis=-1)).any():
            raise ValueError(f"{place} gives infinite evidence, or rules out every model")
    if missing.all():
        raise ValueError("every subject lacks a value")
    return ~missing


def _with_relation(
    answers: Answers, lme: Array, families: list[int] | None, options: Namespace
) -> Answers:
    table, column = answers.table, answers.table.covariate
    assert column, "it was asked for"
    cells = list(compress(covariate_cells(column), answers.usable))
    covariate = checked_covariate(cells, str(column), len(cells))
    subjects = compress(answers.subjects, answers.usable)
    table.notes.extend(covariate_notes(covariate, str(column), subjects))
    count = options.permutations or PERMUTATIONS
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a note says it
        relation = group.covariate_test(
            lme[answers.usable],
            cells,
            families=families,
            permutations=checked_permutations(count, "--permutations", FEWEST_PERMUTATIONS),
            rng=whole_number(options.seed, "--seed", 0),
            nan_policy="omit",
        )
    return answers._replace(relation=relation, covariate=covariate)


def _answer(table: Evidence, options: Namespace) -> Answers:
    subjects = [label or place for label, place in zip(table.subjects, table.places, strict=True)]
    rows = _Rows(FACTORS[table.kind] * table.values, table.places, [])
    if table.conditions:
        subjects, conditions, values = by_condition(table)
        places = [f"subject {quoted(subject)}" for subject in subjects]
        rows = _Rows(FACTORS[table.kind] * values, places, conditions)
    usable = _usable(rows, table, omit=options.nan_policy == "omit")
    named = named_lists(options.family, "--family")
    families = family_positions(table.models, named) if named else None
    shared = {"families": families, "nan_policy": options.nan_policy, "rng": options.seed}
    if options.method == "gibbs":
        whole_number(options.seed, "--seed", 0)
    with_prior = shared | {"alpha0": options.alpha0, "within": options.within}
    comparing: _Method = "auto" if options.method is None else options.method
    answers = Answers(table, subjects, usable, list(named))
    if table.conditions:
        if not options.condition_column:
            table.notes.append(
                f"the conditions {listed(rows.conditions)} of {table.factor} were compared"
            )
        each: dict[Hashable, group.RandomEffects] = {
            name: group.rfx(rows.lme[:, at], method=comparing, **with_prior)
            for at, name in enumerate(rows.conditions)
        }
        agreement = group.between_conditions(rows.lme, method=comparing, **shared)
        return answers._replace(parts=each, agreement=agreement)
    method: _Method = comparing if options.group_column else options.method or "vb"
    answers = answers._replace(pooled=group.rfx(rows.lme, method=method, **with_prior))
    if table.covariate:
        answers = _with_relation(answers, rows.lme, families, options)
    if not table.groups:
        return answers
    if empty := {*table.groups} - {*compress(table.groups, usable)}:
        table.notes.append(
            f"no subject of {listed(sorted(empty))} is left, so groups were not compared"
        )
        return answers
    if not options.group_column:
        table.notes.append(
            f"the groups {listed(sorted({*table.groups}))} of {table.factor} were pooled, and "
            "then compared"
        )
    compared = group.between_groups(rows.lme, table.groups, method=comparing, **with_prior)
    return answers._replace(parts=compared.groups, difference=compared)


def run(options: Namespace) -> None:
    if options.plot:
        require_picture(options.plot)
    table = _read(options)
    with about(options.table):
        answers = _answer(table, options)
    if options.plot:
        draw(answers, options.plot)
    (print_json if options.json else print_text)(answers)

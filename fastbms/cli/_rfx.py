"""``fastbms rfx``."""

import json
from argparse import Namespace

import numpy as np

from .._arrays.checks import Array
from .._arrays.evidence.grid import Choices, Evidence
from .._arrays.evidence.interpret import FACTORS
from .._arrays.families import family_positions
from .._arrays.messages import printable, quoted
from .._tables.evidence import read_evidence
from .._tables.layout import Reading
from ..group import RandomEffects, rfx
from ._arguments import named_lists

_READINGS = {
    "lme": "log model evidence (lme): higher is better",
    "nll": "negative log-likelihood (nll): lower is better, evidence = -nll",
    "bic": "BIC (bic): lower is better, evidence = -BIC / 2",
    "aic": "AIC (aic): lower is better, evidence = -AIC / 2",
}
_LONGEST_NAME = 100
_COLUMNS = {
    "alpha": "alpha",
    "expected_frequency": "expected",
    "likeliest_frequency": "likeliest",
    "exceedance": "exceedance",
    "protected_exceedance": "protected",
}


def _usable_rows(table: Evidence, lme: Array, options: Namespace) -> Array:
    missing = np.isnan(lme.max(axis=1))
    for place, row, absent in zip(table.places, lme, missing, strict=True):
        if absent and options.nan_policy != "omit":
            raise ValueError(
                f"{options.table}: {place} has no value for "
                f"{quoted(table.models[np.isnan(row).argmax()])}; "
                "pass --nan-policy omit to leave that subject out"
            )
        if absent:
            table.notes.append(f"{place} was left out, as a value is missing")
        elif np.isinf(row.max()):
            raise ValueError(
                f"{options.table}: {place} gives infinite evidence, or rules out every model"
            )
    if missing.all():
        raise ValueError(f"{options.table}: every subject lacks a value")
    return ~missing


def _plain(values: Array) -> object:
    """JSON has no NaN or infinity."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def _shown(name: str) -> str:
    return printable(name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}...")


def _print_table(names: list[str], result: RandomEffects, unit: str) -> None:
    shown = list(map(_shown, names))
    width = max(map(len, [*shown, unit]))
    print(f"\n{unit:<{width}}" + "".join(f"{title:>12}" for title in _COLUMNS.values()))
    for row, name in enumerate(shown):
        print(f"{name:<{width}}" + "".join(f"{getattr(result, f)[row]:12.4f}" for f in _COLUMNS))
    best = [
        name for name, a in zip(shown, result.alpha, strict=True) if a >= result.alpha.max() - 1e-8
    ]
    print(f"\nomnibus risk (all equally frequent): {result.omnibus_risk:.4g}")
    print(f"most frequent {unit}: {' = '.join(best)}")


def _read(options: Namespace) -> Evidence:
    header = None if options.header is None else options.header == "yes"
    reading = Reading(options.decimal, header, set(options.skip_line or ()), options.sheet)
    choices = Choices(
        id_columns=options.id_column,
        model_columns=options.columns or (),
        subjects_in=options.subjects_in,
        all_rows=options.all_rows,
        values=options.values,
        long_columns=options.long or (),
        value_column=options.value_column,
    )
    return read_evidence(options.table, reading, choices)


def _print_input(table: Evidence, usable: Array) -> None:
    """Enough of what was read to check it against the file."""
    values, rows = table.values[usable], np.flatnonzero(usable)
    print(
        f"{len(rows)} subjects, {len(table.models)} models; values read as {_READINGS[table.kind]}"
    )
    for note in table.notes:
        print(f"note: {printable(note)}")
    first, last = (_shown(table.subjects[i] or table.places[i]) for i in rows[[0, -1]])
    print(f"subjects: from {first} to {last}")
    for name, own in zip(table.models, values.T, strict=True):
        print(f"values of {_shown(name)}: from {own.min():g} to {own.max():g}")


def _print_json(table: Evidence, usable: Array, families: list[str], result: RandomEffects) -> None:
    values = table.values[usable]
    report: dict[str, object] = {"models": table.models}
    if families:
        report |= {"families": families, "within": result.within}
    for name in *_COLUMNS, "omnibus_risk", "attribution":
        report[name] = _plain(getattr(result, name))
    report |= {
        "converged": bool(result.converged),
        "subjects": len(values),
        "subject_labels": [own or at for own, at in zip(table.subjects, table.places, strict=True)],
        "ranges": _plain(np.column_stack([values.min(axis=0), values.max(axis=0)])),
        "values": table.kind,
        "reading": _READINGS[table.kind],
        "notes": table.notes,
    }
    print(json.dumps(report, indent=2))


def run(options: Namespace) -> None:
    table = _read(options)
    lme, families = FACTORS[table.kind] * table.values, named_lists(options.family, "--family")
    usable = _usable_rows(table, lme, options)
    result = rfx(
        lme,
        alpha0=options.alpha0,
        families=family_positions(table.models, families) if families else None,
        method=options.method,
        nan_policy=options.nan_policy,
        rng=options.seed,
        within=options.within,
    )
    if options.json:
        _print_json(table, usable, list(families), result)
        return
    _print_input(table, usable)
    if families:
        print(f"within families: {result.within}")
    _print_table(list(families or table.models), result, "family" if families else "model")

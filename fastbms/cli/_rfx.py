"""``fastbms rfx``."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays.checks import Array
from .._arrays.names import family_positions, printable
from .._tables.evidence import Evidence, read_evidence
from ..group import RandomEffects, rfx
from ._arguments import named_lists

_READINGS = {
    "lme": (1.0, "log model evidence (lme): higher is better"),
    "nll": (-1.0, "negative log-likelihood (nll): lower is better, evidence = -nll"),
    "bic": (-0.5, "BIC (bic): lower is better, evidence = -BIC / 2"),
    "aic": (-0.5, "AIC (aic): lower is better, evidence = -AIC / 2"),
}
_COLUMNS = {
    "alpha": "alpha",
    "expected_frequency": "expected",
    "likeliest_frequency": "likeliest",
    "exceedance": "exceedance",
    "protected_exceedance": "protected",
}


def _usable_rows(table: Evidence, lme: Array, options: Namespace) -> Array:
    missing = np.isnan(lme.max(axis=1))
    for line, row, absent in zip(table.lines, lme, missing, strict=True):
        if absent and options.nan_policy != "omit":
            raise ValueError(
                f"{options.table}: line {line} has no value for "
                f"{table.models[np.isnan(row).argmax()]!r}; "
                "pass --nan-policy omit to leave that subject out"
            )
        if absent:
            table.notes.append(f"line {line} was left out, as a value is missing")
        elif np.isinf(row.max()):
            raise ValueError(
                f"{options.table}: line {line} gives infinite evidence, or rules out every model"
            )
    if missing.all():
        raise ValueError(f"{options.table}: every subject lacks a value")
    return ~missing


def _plain(values: Any) -> Any:
    """JSON has no NaN."""
    return np.where(np.isnan(values), np.array(None), values).tolist()


def _print_table(names: list[str], result: RandomEffects, unit: str) -> None:
    shown = [printable(name) for name in names]
    width = max(map(len, [*shown, unit]))
    print(f"\n{unit:<{width}}" + "".join(f"{title:>12}" for title in _COLUMNS.values()))
    for row, name in enumerate(shown):
        print(f"{name:<{width}}" + "".join(f"{getattr(result, f)[row]:12.4f}" for f in _COLUMNS))
    best = [
        name for name, a in zip(shown, result.alpha, strict=True) if a >= result.alpha.max() - 1e-8
    ]
    print(f"\nomnibus risk (all equally frequent): {result.omnibus_risk:.4g}")
    print(f"most frequent {unit}: {' = '.join(best)}")


def run(options: Namespace) -> None:
    table = read_evidence(Path(options.table), options.id_column, options.decimal)
    factor, reading = _READINGS[options.values or "lme"]
    if options.values is None and not (table.values <= 0).any():
        table.notes.append(
            "all values are positive; if they are NLL, BIC or AIC, say so with --values"
        )
    lme, families = factor * table.values, named_lists(options.family, "--family")
    usable = _usable_rows(table, lme, options)
    result = rfx(
        lme,
        alpha0=options.alpha0,
        families=family_positions(table.models, families) if families else None,
        method=options.method,
        nan_policy=options.nan_policy,
        rng=options.seed,
    )
    if options.json:
        report = {"models": table.models} | ({"families": list(families)} if families else {})
        fields = {
            name: _plain(getattr(result, name))
            for name in (*_COLUMNS, "omnibus_risk", "attribution")
        }
        context = {
            "subjects": int(usable.sum()),
            "values": options.values or "lme",
            "reading": reading,
        }
        print(
            json.dumps(
                report
                | fields
                | {"converged": bool(result.converged)}
                | context
                | {"notes": table.notes},
                indent=2,
            )
        )
        return
    print(f"{usable.sum()} subjects, {len(table.models)} models; values read as {reading}")
    for note in table.notes:
        print(f"note: {printable(note)}")
    _print_table(list(families or table.models), result, "family" if families else "model")

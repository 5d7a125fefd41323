"""``fastbms rfx``: random-effects model selection on a table of evidence.

It reads the table, selects among the models in all subjects and in any groups or conditions, and
prints the results as text or JSON. ``fastbms power`` shares its handling of tables and pictures.
Matplotlib is imported only for ``--plot``.
"""

import dataclasses
import io
import json
import warnings
from argparse import Namespace
from collections.abc import Hashable, Mapping
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np

from .. import group
from .._analysis.selection import leaders
from .._arrays.checks import Array, whole_number
from .._arrays.labels import family_positions
from .._arrays.messages import listed, printable, quoted, shortened
from .._limits import FEWEST_PERMUTATIONS, PERMUTATIONS, checked_permutations
from .._notes import gathered, note
from .._options import about, as_flag, spelled
from .._paths import expanded
from .._tables.covariates import Covariate, checked_covariate, covariate_notes
from .._tables.evidence import EvidenceTable, covariate_cells
from .._tables.files import read_evidence
from .._tables.grid import FACTORS, Choices
from .._tables.layout import Reading
from ._arguments import named_lists

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Method: TypeAlias = Literal["vb", "gibbs", "exact", "ep", "auto"]

# How the output says that each kind of value was read.
READINGS = {
    "lme": "log model evidence (lme): higher is better",
    "nll": "negative log-likelihood (nll): lower is better, evidence = -nll",
    "elpd": "expected log predictive density (elpd): higher is better",
} | {
    name.lower(): f"{name} ({name.lower()}): lower is better, evidence = -{name} / 2"
    for name in ("BIC", "AIC", "AICc", "DIC", "WAIC", "LOOIC", "deviance")
}
_PICTURE_FORMATS = "png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff"
_JSON_FIELDS = (
    "alpha",
    "expected_frequency",
    "likeliest_frequency",
    "exceedance",
    "protected_exceedance",
    "omnibus_risk",
    "attribution",
    "log_evidence",
)


class _RfxResults(NamedTuple):
    """All that the command found. With conditions there is no ``pooled`` result."""

    table: EvidenceTable
    subjects: list[str]
    usable: Array  # whether each subject has all values
    families: list[str]
    pooled: group.RandomEffects | None = None
    parts: Mapping[Hashable, group.RandomEffects] = {}  # of each group, or each condition
    between_groups: group.BetweenGroups | None = None
    between_conditions: group.RandomEffects | None = None
    covariate: Covariate | None = None
    covariate_test: group.CovariateTest | None = None

    def labelled(self, result: group.RandomEffects, part: Hashable = None) -> group.RandomEffects:
        """Give a result the table's labels. ``part`` is its group or condition, if it has one."""
        subjects = self.subjects
        if part is not None and self.between_groups and self.table.groups:
            subjects = list(compress(subjects, [label == part for label in self.table.groups]))
        is_of_models = result is not self.between_conditions
        names = (self.families or self.table.models) if is_of_models else result.names
        return dataclasses.replace(result, names=list(names), subjects=list(subjects))

    def title(self, part: Hashable) -> str:
        return f"{'condition' if self.between_conditions else 'group'} {shortened(part)}"

    def ranges(self) -> Array:
        """Return the least and the greatest value of each model, as the table has them."""
        values = self.table.values if self.between_conditions else self.table.values[self.usable]
        return np.column_stack([np.nanmin(values, axis=0), np.nanmax(values, axis=0)])


def run_rfx(options: Namespace) -> None:
    if options.plot:
        require_picture(options.plot)
    choices = choices_of(options)._replace(
        group_column=options.group_column,
        condition_column=options.condition_column,
        covariate_column=options.covariate_column,
    )
    with gathered() as notes:
        table = read_evidence(options.table, reading_of(options), choices)
        with about(options.table):
            results = _select(table, options)
    texts = [spelled(raised.text, as_flag) for raised in notes]
    if options.plot:
        _draw(results, options.plot)
    if options.json:
        print(json.dumps(_as_json(results) | {"notes": texts}, indent=2))
        return
    subjects = results.usable.sum()
    print(f"{subjects} subjects, {len(table.models)} models; values read as {READINGS[table.kind]}")
    for text in texts:
        print(f"note: {printable(text)}")
    _print_results(results)


def reading_of(options: Namespace) -> Reading:
    header = None if options.header is None else options.header == "yes"
    return Reading(options.decimal, header, set(options.skip_line or ()), options.sheet)


def choices_of(options: Namespace) -> Choices:
    return Choices(
        id_columns=options.id_column,
        model_columns=options.columns or (),
        subjects_in=options.subjects_in,
        all_rows=options.all_rows,
        values=options.values,
        long_columns=options.long or (),
        value_column=options.value_column,
    )


# Selection


def _usable_subjects(
    lme: Array, places: list[str], conditions: list[str], models: list[str], *, omit: bool
) -> Array:
    """Mark the subjects that have all values. ``lme`` is ``(subjects, [conditions,] models)``."""
    is_missing = np.isnan(lme.reshape(len(lme), -1).max(axis=1))
    for place, values, lacks_value in zip(places, lme, is_missing, strict=True):
        if lacks_value and not omit:
            first = np.argwhere(np.isnan(values))[0]
            where = f" in {quoted(conditions[first[0]])}" if conditions else ""
            raise ValueError(
                f"{place} has no value for {quoted(models[first[-1]])}{where}; pass --nan-policy "
                "omit to leave that subject out"
            )
        if lacks_value:
            note(f"{place} was left out, as a value is missing")
        elif np.isinf(values.max(axis=-1)).any():
            raise ValueError(f"{place} gives infinite evidence, or rules out every model")
    if is_missing.all():
        raise ValueError("every subject lacks a value")
    return ~is_missing


def _with_covariate_test(
    results: _RfxResults, lme: Array, families: list[int] | None, options: Namespace
) -> _RfxResults:
    column = results.table.covariate
    if column is None:
        return results
    cells = list(compress(covariate_cells(column), results.usable))
    covariate = checked_covariate(cells, str(column), len(cells))
    for text in covariate_notes(covariate, str(column), compress(results.subjects, results.usable)):
        note(text)
    count = options.permutations or PERMUTATIONS
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the notes say the same
        test = group.covariate_test(
            lme[results.usable],
            cells,
            families=families,
            permutations=checked_permutations(count, "--permutations", FEWEST_PERMUTATIONS),
            rng=whole_number(options.seed, "--seed", 0),
            nan_policy="omit",
        )
    return results._replace(covariate=covariate, covariate_test=test)


def _select(table: EvidenceTable, options: Namespace) -> _RfxResults:
    """Run the selection, and the comparisons that the table has columns for."""
    if table.conditions:
        subjects, conditions, values = table.by_condition()
        places = [f"subject {quoted(subject)}" for subject in subjects]
    else:
        conditions = []
        values, places = table.values, table.places
        subjects = [label or place for label, place in zip(table.subjects, places, strict=True)]
    lme = FACTORS[table.kind] * values
    usable = _usable_subjects(
        lme, places, conditions, table.models, omit=options.nan_policy == "omit"
    )
    members = named_lists(options.family, "--family")
    families = family_positions(table.models, members) if members else None
    if options.method == "gibbs":
        whole_number(options.seed, "--seed", 0)
    shared = {"families": families, "nan_policy": options.nan_policy, "rng": options.seed}
    with_prior = shared | {"alpha0": options.alpha0, "within": options.within}
    method: _Method = options.method or "auto"
    results = _RfxResults(table, subjects, usable, list(members))

    if conditions:
        if not options.condition_column:
            note(f"the conditions {listed(conditions)} of {table.factor} were compared")
        parts: dict[Hashable, group.RandomEffects] = {
            condition: group.rfx(lme[:, j], method=method, **with_prior)
            for j, condition in enumerate(conditions)
        }
        between_conditions = group.between_conditions(lme, method=method, **shared)
        return results._replace(parts=parts, between_conditions=between_conditions)

    # The pooled result is as in SPM, unless the user asks for a method or for groups.
    pooled_method: _Method = method if options.method or options.group_column else "vb"
    results = results._replace(pooled=group.rfx(lme, method=pooled_method, **with_prior))
    results = _with_covariate_test(results, lme, families, options)
    if not table.groups:
        return results
    if emptied := set(table.groups) - set(compress(table.groups, usable)):
        note(f"no subject of {listed(sorted(emptied))} is left, so groups were not compared")
        return results
    if not options.group_column:
        groups = listed(sorted(set(table.groups)))
        note(f"the groups {groups} of {table.factor} were pooled, and then compared")
    between_groups = group.between_groups(lme, table.groups, method=method, **with_prior)
    return results._replace(parts=between_groups.groups, between_groups=between_groups)


# Text and JSON


def _json_values(values: Array) -> object:
    """Return lists or a number, with None for NaN and infinity, which JSON lacks."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def _json_fields(result: group.RandomEffects) -> dict[str, object]:
    fields = {name: _json_values(getattr(result, name)) for name in _JSON_FIELDS}
    fields["interval"] = _json_values(np.column_stack(result.interval()))
    return fields | {"converged": bool(result.converged), "method": result.method}


def _as_json(results: _RfxResults) -> dict[str, object]:
    table = results.table
    parts = {name: _json_fields(result) for name, result in results.parts.items()}
    report: dict[str, object] = {"models": table.models}
    if results.families:
        within = (results.pooled or next(iter(results.parts.values()))).within
        report |= {"families": results.families, "within": within}
    if results.pooled:
        report |= _json_fields(results.pooled)
    if results.between_groups:
        report["between_groups"] = {
            "log_bf": _json_values(results.between_groups.log_bf),
            "probability_same": _json_values(results.between_groups.probability_same),
        }
        report |= {"groups": parts, "subject_groups": table.groups}
    if results.between_conditions:
        classes = {"classes": results.between_conditions.names}
        report["between_conditions"] = classes | _json_fields(results.between_conditions)
        report["conditions"] = parts
    test = results.covariate_test
    if test and table.covariate:
        report["covariate"] = {
            "column": table.covariate.name or table.covariate.number,
            "levels": test.levels,
            "subjects": len(test.subjects),
            "permutations": test.permutations,
            "slope": _json_values(test.slope),
            "z": _json_values(test.z),
            "p": _json_values(test.p),
            "standard_error": _json_values(test.standard_error),
        }
    return report | {
        "subjects": int(results.usable.sum()),
        "subject_labels": results.subjects,
        "ranges": _json_values(results.ranges()),
        "values": table.kind,
        "reading": READINGS[table.kind],
    }


def _print_selection(result: group.RandomEffects, unit: str) -> None:
    is_best = leaders(result.method, result.alpha, result.exceedance)
    best = [shortened(name) for name in compress(result.names, is_best)]
    print(result._as_text(unit))
    print(f"most frequent {unit}: {' = '.join(best)}")


def _print_results(results: _RfxResults) -> None:
    """Print enough of what was read to check it against the file, and then each result."""
    table = results.table
    unit = "family" if results.families else "model"
    kept = list(compress(results.subjects, results.usable))
    print(f"subjects: from {shortened(kept[0])} to {shortened(kept[-1])}")
    for name, (low, high) in zip(table.models, results.ranges(), strict=True):
        print(f"values of {shortened(name)}: from {low:g} to {high:g}")
    pooled = [(None, results.pooled)] if results.pooled else []
    for part, result in [*pooled, *results.parts.items()]:
        title = "all subjects" if part is None else results.title(part)
        within = f", within families {result.within}" if results.families else ""
        count = len(kept)
        if part is not None and results.between_groups:
            count = int(results.usable[np.equal(table.groups or [], str(part))].sum())
        print(f"\n{title} ({count}), by method {result.method}{within}")
        _print_selection(results.labelled(result, part), unit)
    if between := results.between_groups:
        print(f"\nlog Bayes factor for a difference of the groups: {between.log_bf:.4g}")
        print(f"probability of no difference: {between.probability_same:.4g}")
    if results.between_conditions:
        print(
            f"\nwhether subjects keep their {unit}, by method {results.between_conditions.method}"
        )
        _print_selection(results.between_conditions, "class")
    if test := results.covariate_test:
        title = f"whether the {unit} goes with {table.covariate} ({len(test.subjects)})"
        print(f"\n{printable(title)}")
        if results.covariate and not test.levels:
            print(f"its values: {results.covariate.span}")
        print(dataclasses.replace(test, names=list(results.families or table.models)))


# Pictures


def require_picture(path: str) -> None:
    """Check before any computing that Matplotlib is there, and that it can write this format."""
    from .. import plot  # noqa: F401

    if Path(path).suffix[1:].lower() not in _PICTURE_FORMATS:
        raise ValueError(f"--plot {path} must end in one of .{', .'.join(_PICTURE_FORMATS)}")


def save_picture(figure: "Figure", path: str) -> None:
    from matplotlib import rc_context

    picture = io.BytesIO()  # so that a failure to render leaves an earlier file as it was
    with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):  # journals refuse Type 3 fonts
        figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=200)
    Path(expanded(path)).write_bytes(picture.getvalue())


def _draw(results: _RfxResults, path: str) -> None:
    """Draw frequencies and attributions, in one row or in a row for each group or condition."""
    from matplotlib.figure import Figure

    from .. import plot

    rows = [
        (results.title(part), results.labelled(result, part))
        for part, result in results.parts.items()
    ]
    if results.between_conditions:
        rows.append(("across conditions", results.labelled(results.between_conditions)))
    if results.pooled and not rows:
        rows.append(("", results.labelled(results.pooled)))
    heights = [1.6 + 0.4 * len(result.names) for _, result in rows]
    width = min(11, max(4.5, 2 + 0.16 * max(len(result.subjects) for _, result in rows)))
    headline = 0.3 if results.between_groups else 0
    figure = Figure(figsize=(6.4 + width, sum(heights) + headline), layout="constrained")
    axes = figure.subplots(
        len(rows),
        2,
        squeeze=False,
        height_ratios=heights,
        width_ratios=[3.6, width - 1.2],
        gridspec_kw={"wspace": 0.06},
    )
    for (left, right), (title, result) in zip(axes, rows, strict=True):
        plot.frequencies(result, ax=left).set_title(
            title, loc="left", weight="bold", pad=16, parse_math=False
        )
        plot.attribution(result, ax=right)
    if results.between_groups:
        same = results.between_groups.probability_same
        figure.suptitle(f"probability of no group difference: {same:.3g}")
    save_picture(figure, path)

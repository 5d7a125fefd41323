"""The commands that work on images: ``fastbms cvlme``, ``fastbms group`` and ``fastbms study``.

Each passes its options to a public function of `fastbms.neuro`, and prints a summary from the
result's record. Importing this module needs the extra ``neuro``.
"""

from __future__ import annotations  # so that naming a class of neuro does not load its module

import inspect
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

from .. import neuro
from .._arrays.messages import listed, printable
from .._options import option_at_fault
from .._tables.text import is_number
from ._arguments import named_lists

if TYPE_CHECKING:
    from distributed import Client

_SCHEDULER_TIMEOUT_SECONDS = 10
_MOST_MODELS_PRINTED = 8  # in a confusion matrix
_UPGRADE = (
    "this study is of edition 1, which can miss weak effects; to upgrade, put edition = 2 at the "
    "top of its file and pass --overwrite, or put edition = 1 to keep it"
)


def _keywords_for(function: Callable[..., object], options: Namespace) -> dict[str, Any]:
    """Pick the options that a function has keywords for, so a new flag needs only its keyword."""
    keywords = inspect.signature(function).parameters
    given = {name: value for name, value in vars(options).items() if name in keywords}
    return given | {"progress": not options.quiet}


# fastbms cvlme


def _refuse(options: Namespace, names: Iterable[str], reason: str) -> None:
    for name in names:
        if getattr(options, name):
            raise ValueError(option_at_fault(name) + f" {reason}")


def _subject_maps(options: Namespace) -> neuro.Maps:
    """Analyse SPM's models, or tables of designs. Refuse the options of the other way."""
    for_tables = _keywords_for(neuro.cv_lme_maps, options)
    for_spm = _keywords_for(neuro.spm_maps, options)
    if options.spm:
        needless = [name for name in for_tables if name not in (*for_spm, "ignore_labels")]
        _refuse(options, [*needless, "model"], "does not go with --spm, whose files say that")
        models = {name: path for name, (path,) in named_lists(options.spm, "--spm").items()}
        return neuro.spm_maps(models, **for_spm)
    _refuse(options, [name for name in for_spm if name not in for_tables], "needs --spm")
    if options.nuisance:
        for_tables["nuisance"] = [
            None if table == "none" and not os.path.exists(table) else table
            for table in options.nuisance
        ]
    return neuro.cv_lme_maps(models=named_lists(options.model, "--model"), **for_tables)


def _noise_in_words(maps: neuro.Maps, *, like_macs: bool) -> str:
    results = maps.record["results"]
    if "ar1_quartiles" in results:
        low, median, high = results["ar1_quartiles"]
        return f"AR(1) coefficients with quartiles {low:.2f}, {median:.2f} and {high:.2f}"
    if "arma_quartiles" in results:
        rho, phi = results["arma_quartiles"]["rho"][1], results["arma_quartiles"]["phi"][1]
        return f"ARMA(1,1) with the medians rho {rho:.2f} and phi {phi:.2f}"
    if "arma" in results:
        rho, phi = results["arma"]["rho"], results["arma"]["phi"]
        return f"ARMA(1,1) with rho {rho:.3f} and phi {phi:.2f}"
    if like_macs:
        return "SPM's noise"
    return f"AR(1) coefficient {results['ar1']:.3f}"


def run_cvlme(options: Namespace) -> None:
    maps = _subject_maps(options)
    if options.quiet:
        return
    results = maps.record["results"]
    noise = _noise_in_words(maps, like_macs=options.like_macs)
    print(f"{results['voxels']:,} {_unit(maps)}, {len(results['fold_scans'])} folds, {noise}")
    for path in maps.files:
        print(f"wrote {printable(str(path))}")


# fastbms group


def _unit(maps: neuro.Maps) -> str:
    return "regions" if "by_region.tsv" in maps.record["outputs"] else "voxels"


def _by_ending(maps: neuro.Maps, start: str) -> dict[str, Any]:
    """The record's results whose keys start so, by the rest of their keys."""
    results = maps.record["results"].items()
    return {key.removeprefix(start): value for key, value in results if key.startswith(start)}


def _print_relations(maps: neuro.Maps, indent: str = "") -> None:
    findings = {"covariate": "the models go with the covariate", "groups": "the two groups differ"}
    for word, count in _by_ending(maps, "voxels_related_to_").items():
        kind, _, name = word.partition("_")
        verb = "go with" if kind == "covariate" else "change from the first condition to"
        finding = findings.get(word, f"the models {verb} {printable(name)}")
        print(f"{indent}{finding} in {count:,} {_unit(maps)} of corrected clusters")


def _print_corrected(maps: neuro.Maps, *, with_winners: bool = True) -> None:
    """Print the corrected results, and a heading for any uncorrected counts that follow."""
    results = maps.record["results"]
    unit = _unit(maps)
    winners = _by_ending(maps, "voxels_corrected") if with_winners else {}
    for ending, counts in winners.items():
        condition = ending.replace("_in_", " in ", 1)
        for name, count in counts.items():
            print(printable(f"{name} has {count:,} {unit} in corrected clusters{condition}"))
    unbeaten = results.get("voxels_no_model_beats_baseline")
    if unbeaten is not None and winners:
        print(f"no model beats the baseline in {unbeaten:,} of {results['voxels']:,} {unit}")
    for name, count in results.get("voxels_with_effect", {}).items():
        if "edition" not in maps.record["settings"]:
            print(f"the regressor {printable(name)} has a corrected effect in {count:,} voxels")
        elif count:
            print(f"{printable(name)} has a corrected effect in {count:,} {unit}")
    if winners:
        _print_relations(maps)
    if "voxels_won" in results and (winners or "voxels_with_effect" in results):
        print("without correction or baseline:")


def _contrast(name: str, items: list[str]) -> dict[str, object]:
    """Read ``[MODEL] REGRESSOR=WEIGHT...``."""
    if "=" in name:
        raise ValueError(f"--contrast starts with a name, as in 'faces face=1'; got {name!r}")
    model = None if "=" in items[0] else items[0]
    weights = {}
    for item in items[1:] if model else items:
        regressor, _, weight = item.rpartition("=")
        try:
            weights[regressor] = float(weight)
        except ValueError:
            regressor = ""
        if not regressor:
            raise ValueError(f"--contrast {name!r} has {item!r}; expected a weight such as face=1")
    return {"model": model, "weights": weights}


def run_group(options: Namespace) -> None:
    keywords = _keywords_for(neuro.group_maps, options)
    keywords["families"] = named_lists(options.family, "--family")
    for name in "covariates", "adjust":
        keywords[name] = named_lists(keywords[name], f"--{name}")
        if unnamed := next(filter(is_number, keywords[name]), None):
            raise ValueError(f"--{name} starts with the variable's name; got {unnamed!r}")
    contrasts = named_lists(options.contrast, "--contrast")
    keywords["contrasts"] = {name: _contrast(name, items) for name, items in contrasts.items()}
    if contrasts and options.edition == 1:
        raise ValueError("--contrast is new in edition 2; pass --edition 2")
    maps = neuro.group_maps(named_lists(options.model, "--model"), **keywords)
    if options.quiet:
        return
    results = maps.record["results"]
    _print_corrected(maps)
    for name, count in results.get("voxels_won", {}).items():
        print(f"{name} wins {count:,} of {results['voxels']:,} {_unit(maps)}")
    if "voxels_that_differ" in results:
        print(
            f"the groups differ in {results['voxels_that_differ']:,} voxels, with probability "
            "above 0.95; see the map groups_probability_same"
        )
    starts = (maps.folder / name for name in ("report.html", "overview.png", "findings.tsv"))
    first = next((path for path in starts if path in maps.files), maps.folder)
    print(f"wrote {len(maps.files)} files; start with {printable(str(first))}")


# fastbms study


def _dask_client(address: str | None) -> AbstractContextManager[Client | None]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ModuleNotFoundError(
            '--scheduler needs Dask: in a clone, run pip install ".[dask]"'
        ) from None
    return Client(address, timeout=_SCHEDULER_TIMEOUT_SECONDS, set_as_default=False)


def _print_comparison(name: str, maps: neuro.Maps) -> None:
    results = maps.record["results"]
    lines = {
        "in corrected clusters" + ending.replace("_in_", " in ", 1): counts
        for ending, counts in _by_ending(maps, "voxels_corrected").items()
    }
    if not lines and "voxels_above_threshold" in results:
        lines = {"above the threshold, uncorrected": results["voxels_above_threshold"]}
    for kind, counts in lines.items():
        each = ", ".join(f"{level} {count:,}" for level, count in counts.items())
        print(printable(f"{name}, {_unit(maps)} {kind}: {each}"))
    _print_relations(maps, indent="  ")


def _print_overall(maps: neuro.Maps, *, after_comparisons: bool) -> None:
    """Print the selection among all models, more briefly if it comes ``after_comparisons``."""
    results = maps.record["results"]
    if "voxels_above_threshold" not in results:
        _print_corrected(maps, with_winners=not after_comparisons)
        return
    if after_comparisons:
        is_corrected = bool(_by_ending(maps, "voxels_corrected"))
        print("among all models:" if is_corrected else "among all models, uncorrected:")
    _print_corrected(maps)
    for name, count in results["voxels_above_threshold"].items():
        if count or not after_comparisons:
            print(f"{printable(name)} passes the threshold in {count:,} {_unit(maps)}")
    if after_comparisons and not any(results["voxels_above_threshold"].values()):
        print("nothing passes the threshold")


def conclude_study(report: neuro.StudyReport, *, quiet: bool) -> None:
    """Print what a study found, and raise an error if any subject failed."""
    if not quiet:
        print(f"{len(report.done)} subjects computed, {len(report.skipped)} up to date")
        for name, maps in report.comparisons.items():
            _print_comparison(name, maps)
        if report.group:
            _print_overall(report.group, after_comparisons=bool(report.comparisons))
        if report.report:
            print(f"the report is {printable(str(report.report))}")
        if report.edition is None:
            print(_UPGRADE, file=sys.stderr)
    if report.failed:
        name, message = next(iter(report.failed.items()))
        raise ValueError(f"{listed(report.failed)} failed; {name}: " + message)


def _print_recovery(recovery: neuro.StudyRecovery) -> None:
    print(recovery.description)
    for name, comparison in recovery.comparisons.items():
        print(f"\n{printable(name)}:\n{comparison}")
    if recovery.overall and len(recovery.overall.names) <= _MOST_MODELS_PRINTED:
        print(f"\namong all models:\n{recovery.overall}")
    elif recovery.overall:
        hits = recovery.overall.confusion.diagonal()
        print(f"\namong all models, the true one is chosen in {hits.min():.0%} to {hits.max():.0%}")
    print(f"\ntables and pictures are in {printable(str(recovery.folder))}")


def run_study(options: Namespace) -> None:
    if options.recovery:
        _print_recovery(neuro.recover_study(options.study, participants=options.participants))
    elif options.dry_run:
        print(neuro.describe_study(options.study, participants=options.participants))
    else:
        keywords = _keywords_for(neuro.run_study, options)
        keywords["jobs"] = options.jobs or (1 if options.scheduler else "auto")
        with _dask_client(options.scheduler) as client:
            report = neuro.run_study(executor=client, **keywords)
        conclude_study(report, quiet=options.quiet)

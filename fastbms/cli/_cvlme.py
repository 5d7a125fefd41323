"""``fastbms cvlme``."""

import os
from argparse import Namespace
from collections.abc import Sequence

from .. import neuro
from .._arrays.messages import printable
from ._arguments import named_lists

_SHARED = (
    *("mask", "mask_threshold", "resample_mask", "noise", "gap", "per_run_columns", "scale_runs"),
    *("drop_first", "atlas", "searchlight", "probabilities", "log_bf", "average", "save_designs"),
    "overwrite",
)
_WITH_TABLES = "nuisance", "nuisance_columns", "high_pass", "tr", "decimal", "drop_flagged"
_WITH_SPM = "like_macs", "scans_folder"


def _refuse(options: Namespace, names: Sequence[str], reason: str) -> None:
    for name in (name for name in names if getattr(options, name)):
        raise ValueError(f"--{name.replace('_', '-')} {reason}")


def _maps(options: Namespace) -> "neuro.Maps":
    passed = {name: getattr(options, name) for name in _SHARED}
    passed["progress"] = not options.quiet
    if options.spm:
        _refuse(
            options,
            ("bold", "model", *_WITH_TABLES),
            "does not go with --spm, whose files say that",
        )
        models = {name: path for name, (path,) in named_lists(options.spm, "--spm").items()}
        passed |= {name: getattr(options, name) for name in _WITH_SPM}
        return neuro.spm_maps(models, options.out, **passed)
    _refuse(options, _WITH_SPM, "needs --spm")
    passed |= {name: getattr(options, name) for name in (*_WITH_TABLES, "ignore_labels")}
    if options.nuisance:
        passed["nuisance"] = [
            None if table == "none" and not os.path.exists(table) else table
            for table in options.nuisance
        ]
    return neuro.cv_lme_maps(
        options.bold, named_lists(options.model, "--model"), options.out, **passed
    )


def run(options: Namespace) -> None:
    maps = _maps(options)
    if not options.quiet:
        results = maps.record["results"]
        if "ar1_quartiles" in results:
            noise = "AR(1) coefficients with quartiles {:.2f}, {:.2f} and {:.2f}"
            noise = noise.format(*results["ar1_quartiles"])
        else:
            noise = (
                "SPM's noise" if options.like_macs else f"AR(1) coefficient {results['ar1']:.3f}"
            )
        print(f"{results['voxels']:,} voxels, {len(results['fold_scans'])} folds, {noise}")
        for path in maps.files:
            print(f"wrote {printable(str(path))}")

"""``fastbms cvlme``."""

import os
from argparse import Namespace
from collections.abc import Iterable

from .. import neuro
from .._arrays.messages import printable
from .._options import option_at_fault
from ._arguments import named_lists, passed_on


def _refuse(options: Namespace, names: Iterable[str], reason: str) -> None:
    for name in names:
        if getattr(options, name):
            raise ValueError(option_at_fault(name) + f" {reason}")


def _maps(options: Namespace) -> "neuro.Maps":
    for_tables, for_spm = passed_on(neuro.cv_lme_maps, options), passed_on(neuro.spm_maps, options)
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


def run(options: Namespace) -> None:
    maps = _maps(options)
    if not options.quiet:
        results = maps.record["results"]
        if "ar1_quartiles" in results:
            noise = "AR(1) coefficients with quartiles {:.2f}, {:.2f} and {:.2f}"
            noise = noise.format(*results["ar1_quartiles"])
        elif "arma_quartiles" in results:
            rho, phi = (results["arma_quartiles"][name][1] for name in ("rho", "phi"))
            noise = f"ARMA(1,1) with the medians rho {rho:.2f} and phi {phi:.2f}"
        elif "arma" in results:
            rho, phi = results["arma"]["rho"], results["arma"]["phi"]
            noise = f"ARMA(1,1) with rho {rho:.3f} and phi {phi:.2f}"
        elif options.like_macs:
            noise = "SPM's noise"
        else:
            noise = f"AR(1) coefficient {results['ar1']:.3f}"
        print(f"{results['voxels']:,} voxels, {len(results['fold_scans'])} folds, {noise}")
        for path in maps.files:
            print(f"wrote {printable(str(path))}")

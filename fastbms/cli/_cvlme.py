"""``fastbms cvlme``."""

import os
from argparse import Namespace

from .._arrays.messages import printable
from ..neuro import cv_lme_maps
from ._arguments import named_lists

_PASSED_ON = (
    "nuisance",
    "mask",
    "nuisance_columns",
    "high_pass",
    "tr",
    "noise",
    "gap",
    "decimal",
    "overwrite",
    "per_run_columns",
    "scale_runs",
    "drop_first",
    "drop_flagged",
    "mask_threshold",
    "resample_mask",
    "ignore_labels",
)


def run(options: Namespace) -> None:
    models, passed = (
        named_lists(options.model, "--model"),
        {n: getattr(options, n) for n in _PASSED_ON},
    )
    if options.nuisance:
        passed["nuisance"] = [
            None if table == "none" and not os.path.exists(table) else table
            for table in options.nuisance
        ]
    maps = cv_lme_maps(options.bold, models, options.out, progress=not options.quiet, **passed)
    if not options.quiet:
        results = maps.record["results"]
        if results["ar1"] is None:
            noise = "coefficients with quartiles {:.2f}, {:.2f} and {:.2f}".format(
                *results["ar1_quartiles"]
            )
        else:
            noise = f"coefficient {results['ar1']:.3f}"
        print(f"{results['voxels']:,} voxels, {len(results['fold_scans'])} folds, AR(1) {noise}")
        for path in maps.files:
            print(f"wrote {printable(str(path))}")

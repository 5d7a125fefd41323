"""``fastbms cvlme``."""

from argparse import Namespace

from .._arrays.names import printable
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
)


def run(options: Namespace) -> None:
    models, passed = (
        named_lists(options.model, "--model"),
        {n: getattr(options, n) for n in _PASSED_ON},
    )
    maps = cv_lme_maps(options.bold, models, options.out, progress=not options.quiet, **passed)
    if not options.quiet:
        results = maps.record["results"]
        print(
            f"{results['voxels']:,} voxels, {len(results['fold_scans'])} folds, AR(1) "
            f"coefficient {results['ar1']:.3f}"
        )
        for path in maps.files:
            print(f"wrote {printable(str(path))}")

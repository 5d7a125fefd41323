"""``fastbms group``."""

from argparse import Namespace

from .._arrays.messages import printable
from ..neuro import group_maps
from ._arguments import named_lists

_PASSED_ON = (
    "mask",
    "alpha0",
    "groups",
    "conditions",
    "nan_policy",
    "seed",
    "overwrite",
    "within",
    "mask_threshold",
    "resample_mask",
    "ignore_labels",
    "ignore_records",
    *("threshold", "min_cluster", "ffx", "atlas", "anatomy", "report"),
)


def run(options: Namespace) -> None:
    maps = group_maps(
        named_lists(options.model, "--model"),
        options.out,
        families=named_lists(options.family, "--family"),
        method=options.method,
        progress=not options.quiet,
        **{name: getattr(options, name) for name in _PASSED_ON},
    )
    if not options.quiet:
        first = "report.html" if options.report else "overview.png"
        results = maps.record["results"]
        for name, count in results["voxels_won"].items():
            print(f"{name} wins {count:,} of {results['voxels']:,} voxels")
        if "voxels_that_differ" in results:
            print(
                f"the groups differ in {results['voxels_that_differ']:,} voxels, with probability "
                "above 0.95; see the map groups_probability_same"
            )
        print(f"wrote {len(maps.files)} files; start with {printable(str(maps.folder / first))}")

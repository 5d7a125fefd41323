"""The commands' arguments. Nothing heavy is imported here, so that help is instant."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn, TypeAlias, TypedDict

from .. import __version__
from .._arrays.messages import printable

_EXAMPLES = {
    "demo": "fastbms demo --bids simulated",
    "cvlme": """fastbms cvlme --bold run-*.nii.gz --model simple simple_run-*.tsv \\
      --model full full_run-*.tsv --nuisance confounds_run-*.tsv \\
      --nuisance-columns 'trans_*' 'rot_*' --high-pass 128 --out sub-01""",
    "group": """fastbms group --model simple sub-*/simple_cvlme.nii.gz \\
      --model full sub-*/full_cvlme.nii.gz --out group""",
    "rfx": "fastbms rfx fits.csv --values bic --method auto --plot fits.pdf",
    "study": "fastbms study study.toml --dry-run",
    "warmup": "fastbms warmup",
}


_Options: TypeAlias = argparse._ActionsContainer


class _Several(TypedDict):
    nargs: str
    action: str


_SEVERAL = _Several(nargs="+", action="extend")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fastbms: error: {printable(message)} (for usage, see {self.prog} --help)\n")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive integer, got {text!r}")
    return int(text)


def _noise(text: str) -> str | float:
    try:
        return text if text in ("ar1", "iid", "voxel") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected ar1, voxel, iid or a coefficient, got {text!r}"
        ) from None


def named_lists(groups: list[list[str]] | None, option: str) -> dict[str, list[str]]:
    """The values of an option such as ``--model NAME FILE...``, by name."""
    result = {}
    for name, *items in groups or ():
        if not items or name in result:
            problem = "is given twice" if items else "needs a name, and then at least one item"
            raise ValueError(f"{option} {name!r} {problem}")
        result[name] = items
    return result


def _add_named(parser: _Options, option: str, item: str, text: str, required: bool = False) -> None:
    parser.add_argument(
        option,
        action="append",
        nargs="+",
        metavar=(f"NAME {item}", item),
        help=text,
        required=required,
    )


def _add_output(parser: _Options) -> None:
    parser.add_argument("--mask", metavar="IMG", help="analyse its non-zero voxels only")
    parser.add_argument(
        "--mask-threshold", type=float, metavar="VALUE", help="only voxels above it are inside"
    )
    parser.add_argument(
        "--resample-mask", action="store_true", help="bring the mask onto the images' grid"
    )
    parser.add_argument(
        "--ignore-labels",
        action="store_true",
        help="pair files as listed, although their sub-, ses-, task- or run- labels disagree",
    )
    parser.add_argument("--out", metavar="DIR", required=True, help="the folder for the results")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results there")


def _add_decimal(parser: _Options) -> None:
    parser.add_argument(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="'.' or ',', where a table leaves it open",
    )


def _add_selection(parser: _Options) -> None:
    add = parser.add_argument
    _add_named(parser, "--family", "MODEL", "compare families; repeat until all models have one")
    add("--alpha0", type=float, help="each model's Dirichlet prior (default: 1 / family size)")
    add(
        "--method",
        choices=("auto", "exact", "ep", "vb", "gibbs"),
        help="auto is recommended (default: vb as in SPM, but auto between groups or conditions)",
    )
    add(
        "--within",
        choices=("dirichlet", "equal"),
        help="whether a family's models have their own frequencies, or share one equally",
    )
    add("--seed", type=int, default=0, help="for --method gibbs (default: 0)")
    add(
        "--nan-policy",
        choices=("propagate", "omit"),
        default="propagate",
        help="omit: leave a subject out where it is missing",
    )


def _add_cvlme(parser: _Options) -> None:
    add = parser.add_argument
    add(
        "--bold",
        **_SEVERAL,
        metavar="RUN",
        help="4-D images, GIFTI, CIFTI or tables of regions; runs are the folds",
    )
    add(
        "--series",
        action="append",
        nargs="+",
        dest="bold",
        metavar="SCAN",
        help="one run's 3-D files; repeat for each run",
    )
    _add_named(parser, "--model", "DESIGN", "one table for each run; repeat for each model")
    add(
        "--spm",
        action="append",
        nargs=2,
        metavar=("NAME", "SPM.mat"),
        help="in place of --bold and --model; repeat for each model",
    )
    add("--like-macs", action="store_true", help="with --spm, give the numbers of MACS")
    add("--scans-folder", metavar="DIR", help="with --spm, look for the scans here first")
    add(
        "--nuisance",
        **_SEVERAL,
        metavar="TABLE",
        help="one for each run, or 'none'; for all models",
    )
    add(
        "--nuisance-columns",
        **_SEVERAL,
        metavar="PATTERN",
        help="pick these columns, as in 'rot_*'",
    )
    add(
        "--per-run-columns",
        **_SEVERAL,
        metavar="PATTERN",
        help="give these columns of the designs their own weights in each run",
    )
    add("--scale-runs", action="store_true", help="bring all runs to one gain")
    add("--drop-first", type=int, default=0, metavar="N", help="leave out each run's first scans")
    add(
        "--drop-flagged",
        **_SEVERAL,
        metavar="PATTERN",
        help="leave out the scans that these nuisance columns flag, as in 'motion_outlier*'",
    )
    add(
        "--high-pass",
        type=float,
        metavar="CUTOFF",
        help="add cosine drifts: Hz if below 1, else seconds",
    )
    add("--tr", type=float, help="seconds between scans (default: from sidecars or headers)")
    add(
        "--noise",
        type=_noise,
        default="ar1",
        help="ar1 (one estimate; default), voxel (one for each), iid, or a coefficient",
    )
    add(
        "--gap", type=int, default=10, help="scans between the halves of a single run (default: 10)"
    )
    add("--atlas", metavar="IMG", help="score each region as a whole, by the multivariate GLM")
    add("--searchlight", type=float, metavar="MM", help="likewise, spheres of this radius")
    add("--probabilities", action="store_true", help="also write each model's probability")
    add("--log-bf", metavar="MODEL", help="also write log Bayes factors against this model")
    add("--average", **_SEVERAL, metavar="REGRESSOR", help="also write its model-averaged weight")
    add("--save-designs", action="store_true", help="also write the designs, for a report")
    _add_decimal(parser)
    _add_output(parser)


def _add_table_layout(parser: _Options) -> None:
    add = parser.add_argument
    add("--header", choices=("yes", "no"), help="whether the first row names the columns")
    add("--subjects-in", choices=("rows", "columns"), help="which way round the table is")
    add("--columns", **_SEVERAL, metavar="COLUMN", help="the models' columns, by name or number")
    add(
        "--id-column",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a column that is no model; 'none' keeps all others as models",
    )
    add("--skip-line", **_SEVERAL, type=_count, metavar="N", help="leave these lines out")
    add("--all-rows", action="store_true", help="take each row for a subject")
    add(
        "--long",
        nargs=3,
        metavar=("SUBJECT", "MODEL", "VALUE"),
        help="the columns of a table with a row for each subject and model",
    )
    add("--value-column", metavar="COLUMN", help="pick the values of such a table")
    add("--sheet", "--variable", metavar="NAME", help="the part of a workbook, .mat or .npz file")
    _add_decimal(parser)


def _add_rfx(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", metavar="TABLE", help="a row for each subject, a column for each model")
    add(
        "--values",
        choices=("lme", "nll", "bic", "aic"),
        help="what it holds (default: lme, where higher is better)",
    )
    add("--json", action="store_true", help="print JSON")
    add(
        "--plot",
        metavar="FILE",
        help="draw the frequencies and attributions, as .png, .pdf or .svg",
    )
    add("--group-column", metavar="COLUMN", help="test whether these groups of subjects differ")
    add(
        "--condition-column",
        metavar="COLUMN",
        help="test whether subjects keep their model across these",
    )
    _add_selection(parser)
    _add_table_layout(parser.add_argument_group("where the table leaves it open"))


def _add_group(parser: argparse.ArgumentParser) -> None:
    add, text = parser.add_argument, "a map for each subject, or a stack; repeat for each model"
    _add_named(parser, "--model", "MAP", text, True)
    _add_selection(parser)
    for option, question in ("groups", "they differ"), ("conditions", "subjects keep their model"):
        text = f"one for each map of a model, to test whether {question}"
        parser.add_argument(f"--{option}", **_SEVERAL, metavar="LABEL", help=text)
    add(
        "--threshold",
        type=float,
        default=0.95,
        metavar="P",
        help="of protected exceedance (default: 0.95)",
    )
    add("--min-cluster", type=_count, default=1, metavar="N", help="the fewest voxels in a cluster")
    add("--ffx", action="store_true", help="also write the maps of fixed effects")
    add("--atlas", metavar="IMG", help="also write a table of the results by region")
    add("--anatomy", metavar="IMG", help="what pictures are drawn on")
    add("--report", action="store_true", help="also write report.html")
    add(
        "--ignore-records",
        action="store_true",
        help="compare a subject's maps although their cvlme.json show other data or settings",
    )
    _add_output(parser)


def _add_study(parser: _Options) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY.toml", help="names the dataset, the task and the models")
    add("--dry-run", action="store_true", help="list what was found and would be done")
    add(
        "--participant-label",
        **_SEVERAL,
        metavar="LABEL",
        help="compute only these subjects, and no group result",
    )
    add("--scheduler", metavar="ADDRESS", help="run the subjects on this Dask scheduler")
    add("--overwrite", action="store_true", help="replace results of other inputs or settings")


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    options = parser.parse_args(arguments)
    if options.command == "cvlme" and not (options.spm or (options.bold and options.model)):
        parser.error("cvlme needs --bold and --model, or else --spm")
    return options


def build_parser() -> argparse.ArgumentParser:
    # With suppressed defaults, these work before and after the command's name.
    common = argparse.ArgumentParser(add_help=False, argument_default=argparse.SUPPRESS)
    common.add_argument("--version", action="version", version=f"fastbms {__version__}")
    common.add_argument(
        "--threads", type=_count, metavar="N", help="use at most N (default: all cores)"
    )
    common.add_argument("--quiet", action="store_true", help="print no progress or notes")
    shared: dict[str, Any] = {
        "parents": [common],
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    parser = _Parser(
        prog="fastbms",
        description="Bayesian model selection over very many voxels at once.",
        epilog="examples:\n  " + "\n  ".join(_EXAMPLES.values()),
        **shared,
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> Any:
        epilog = f"example:\n  {_EXAMPLES[name]}"
        return commands.add_parser(name, help=text, description=text, epilog=epilog, **shared)

    demo = command("demo", "analyse a simulated study")
    demo.add_argument(
        "--bids", metavar="DIR", help="write a simulated BIDS study there, and run it"
    )
    demo.add_argument("--subjects", type=_count, help="default: 22, or 10 with --bids")
    for name, default in ("voxels", 53_268), ("models", 3):
        demo.add_argument(f"--{name}", type=_count, default=default, help=f"default: {default}")
    _add_cvlme(command("cvlme", "write one subject's cvLME map for each model"))
    _add_group(command("group", "write maps of random-effects model selection"))
    _add_rfx(command("rfx", "random-effects model selection from a subjects-by-models table"))
    _add_study(command("study", "analyse a BIDS dataset, from its derivatives to a report"))
    command("warmup", "compile every kernel into the cache")
    return parser

"""The arguments of all commands. Nothing heavy is imported here, so that help is instant.

`build_parser` lists the commands, each of which has a function that adds its flags. `parse` also
refuses flags that do not go together.
"""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from .._arrays.messages import printable

# As in _tables, which cannot be imported without NumPy.
_VALUES = "lme", "elpd", "nll", "bic", "aic", "aicc", "dic", "waic", "looic", "deviance"
_EXAMPLES = {
    "demo": "fastbms demo --bids simulated",
    "cvlme": """fastbms cvlme --bold run-*.nii.gz --model simple simple_run-*.tsv \\
      --model full full_run-*.tsv --nuisance confounds_run-*.tsv \\
      --nuisance-columns 'trans_*' 'rot_*' --high-pass 128 --baseline --out sub-01""",
    "group": """fastbms group --model simple sub-*/simple_cvlme.nii.gz \\
      --model full sub-*/full_cvlme.nii.gz --baseline sub-*/baseline.nii.gz \\
      --permutations 5000 --report --out group""",
    "rfx": "fastbms rfx fits.csv --values bic --method auto --plot fits.pdf",
    "power": "fastbms power --models 4 --subjects 50\n  fastbms power simulated.csv --values bic",
    "study": "fastbms study study.toml --dry-run",
    "warmup": "fastbms warmup",
}
_FLAGS_OF_EDITION_2 = {
    *("--edition", "--regions", "--contrast", "--covariates", "--adjust", "--cluster-threshold"),
    "--uncorrected",
}


class _Flags:
    """Short forms of ``add_argument``. ``item`` stands for a value in the help, ``text``."""

    def __init__(self, parser: argparse._ActionsContainer) -> None:
        self.add = parser.add_argument

    def switch(self, flag: str, text: str) -> None:
        self.add(flag, action="store_true", help=text)

    def one(self, flag: str, item: str, text: str, **more: Any) -> None:
        self.add(flag, metavar=item, help=text, **more)

    def several(self, flag: str, item: str, text: str, **more: Any) -> None:
        self.one(flag, item, text, nargs="+", action="extend", **more)

    def choice(self, flag: str, choices: Sequence[str], text: str, **more: Any) -> None:
        self.add(flag, choices=choices, help=text, **more)

    def named(self, flag: str, item: str, text: str, **more: Any) -> None:
        """Add a flag that repeats, each time with a name and its items; see `named_lists`."""
        items = f"NAME {item}", item
        self.add(flag, action="append", nargs="+", metavar=items, help=text, **more)


class _Parser(argparse.ArgumentParser):
    """A parser that takes any negative number as a value, and gives an error in one line."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # Before Python 3.14, a value such as -1.5e-03 passes for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def _get_option_tuples(self, option_string: str) -> list[Any]:
        """Match a shortened flag. One that was enough before edition 2 still means the same."""
        matches = super()._get_option_tuples(option_string)
        return [match for match in matches if match[1] not in _FLAGS_OF_EDITION_2] or matches

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fastbms: error: {printable(message)} (for usage, see {self.prog} --help)\n")


def _positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive integer, got {text!r}")
    return int(text)


def _jobs(text: str) -> int | str:
    try:
        return text if text == "auto" else _positive_integer(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(
            f"expected a positive integer or auto, got {text!r}"
        ) from None


def _noise(text: str) -> str | float:
    try:
        return text if text in ("ar1", "arma", "iid", "voxel") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected arma, ar1, voxel, iid or a coefficient, got {text!r}"
        ) from None


def named_lists(groups: list[list[str]] | None, option: str) -> dict[str, list[str]]:
    """Return the items of a flag such as ``--model NAME FILE...``, by name."""
    result = {}
    for name, *items in groups or ():
        if not items or name in result:
            problem = "is given twice" if items else "needs a name, and then at least one item"
            raise ValueError(f"{option} {name!r} {problem}")
        result[name] = items
    return result


def _add_output(flags: _Flags) -> None:
    flags.one("--mask", "IMG", "analyse its non-zero voxels only")
    flags.one("--mask-threshold", "VALUE", "only voxels above it are inside", type=float)
    flags.switch("--resample-mask", "bring the mask onto the images' grid")
    text = "pair files as listed, although their sub-, ses-, task- or run- labels disagree"
    flags.switch("--ignore-labels", text)
    flags.one("--out", "DIR", "the folder for the results", required=True)
    flags.switch("--overwrite", "replace earlier results there")


def _add_edition(flags: _Flags, text: str) -> None:
    flags.add("--edition", type=int, choices=(1, 2), default=1, help=f"2 is recommended: {text}")


def _add_decimal(flags: _Flags) -> None:
    flags.one("--decimal", "MARK", "'.' or ',', where a table leaves it open", choices=(".", ","))


def _add_selection(flags: _Flags, nan_policy: str = "propagate") -> None:
    flags.named("--family", "MODEL", "compare families; repeat until all models have one")
    text = "each model's Dirichlet prior (default: 1 / family size)"
    flags.add("--alpha0", type=float, help=text)
    text = "auto is recommended (default: vb as in SPM, but auto between groups or conditions)"
    flags.choice("--method", ("auto", "exact", "ep", "vb", "gibbs"), text)
    text = "whether a family's models have their own frequencies, or share one equally"
    flags.choice("--within", ("dirichlet", "equal"), text)
    flags.add("--seed", type=int, default=0, help="of what is drawn at random (default: 0)")
    text = "omit: leave a subject out where it is missing"
    flags.choice("--nan-policy", ("propagate", "omit"), text, default=nan_policy)


def _add_cvlme(flags: _Flags) -> None:
    text = "4-D images, GIFTI, CIFTI or tables of regions; runs are the folds"
    flags.several("--bold", "RUN", text)
    text = "one run's 3-D files; repeat for each run"
    flags.one("--series", "SCAN", text, action="append", nargs="+", dest="bold")
    flags.named("--model", "DESIGN", "one table for each run; repeat for each model")
    text = "in place of --bold and --model; repeat for each model"
    flags.add("--spm", action="append", nargs=2, metavar=("NAME", "SPM.mat"), help=text)
    flags.switch("--like-macs", "with --spm, give the numbers of MACS")
    flags.one("--scans-folder", "DIR", "with --spm, look for the scans here first")
    flags.several("--nuisance", "TABLE", "one for each run, or 'none'; for all models")
    flags.several("--nuisance-columns", "PATTERN", "pick these columns, as in 'rot_*'")
    text = "give these columns of the designs their own weights in each run"
    flags.several("--per-run-columns", "PATTERN", text)
    flags.switch("--scale-runs", "bring all runs to one gain")
    flags.one("--drop-first", "N", "leave out each run's first scans", type=int, default=0)
    text = "leave out the scans that these nuisance columns flag, as in 'motion_outlier*'"
    flags.several("--drop-flagged", "PATTERN", text)
    flags.one("--high-pass", "CUTOFF", "add cosine drifts: Hz if below 1, else seconds", type=float)
    flags.add("--tr", type=float, help="seconds between scans (default: from sidecars or headers)")
    text = "arma (recommended), ar1 (one for all voxels; default), voxel, iid, or a coefficient"
    flags.add("--noise", type=_noise, default=argparse.SUPPRESS, help=text)
    text = "the folds of a single run (default: 2, or 4 in edition 2)"
    flags.one("--splits", "N", text, type=int, default=argparse.SUPPRESS)
    text = "scans between the parts of a single run (default: 10)"
    flags.add("--gap", type=int, default=10, help=text)
    flags.one("--smoothing", "MM", "smooth volumes within the mask, by this FWHM", type=float)
    flags.one("--atlas", "IMG", "score each region as a whole, by the multivariate GLM")
    flags.one("--searchlight", "MM", "likewise, spheres of this radius", type=float)
    flags.switch("--probabilities", "also write each model's probability")
    flags.one("--log-bf", "MODEL", "also write log Bayes factors against this model")
    flags.several("--average", "REGRESSOR", "also write its model-averaged weight")
    flags.switch("--baseline", "also write the evidence of the nuisance alone, for group")
    flags.switch("--save-designs", "also write the designs, for a report")
    _add_edition(flags, "ARMA noise, 4 splits, and the baseline and fits that group then needs")
    flags.choice(
        "--regions", ("mean",), "in edition 2, score the mean series of the atlas's regions"
    )
    _add_decimal(flags)
    _add_output(flags)


def _add_table_layout(flags: _Flags) -> None:
    flags.choice("--header", ("yes", "no"), "whether the first row names the columns")
    flags.choice("--subjects-in", ("rows", "columns"), "which way round the table is")
    flags.several("--columns", "COLUMN", "the models' columns, by name or number")
    text = "a column that is no model; 'none' keeps all others as models"
    flags.one("--id-column", "COLUMN", text, action="append", default=[])
    flags.several("--skip-line", "N", "leave these lines out", type=_positive_integer)
    flags.switch("--all-rows", "take each row for a subject")
    text = "the columns of a table with a row for each subject and model"
    flags.add("--long", nargs=3, metavar=("SUBJECT", "MODEL", "VALUE"), help=text)
    flags.one("--value-column", "COLUMN", "pick the values of such a table")
    text = "the part of a workbook, .mat or .npz file"
    flags.add("--sheet", "--variable", metavar="NAME", help=text)
    _add_decimal(flags)


def _add_rfx(flags: _Flags) -> None:
    flags.one("table", "TABLE", "a row for each subject, a column for each model")
    text = "what it holds (default: lme, where higher is better)"
    flags.choice("--values", _VALUES, text)
    flags.switch("--json", "print JSON")
    flags.one("--plot", "FILE", "draw the frequencies and attributions, as .png, .pdf or .svg")
    flags.one("--group-column", "COLUMN", "test whether these groups of subjects differ")
    flags.one("--condition-column", "COLUMN", "test whether subjects keep their model across these")
    text = "test whether the models go with this score, or with these two groups"
    flags.one("--covariate-column", "COLUMN", text)
    text = "for the covariate's p-values (default: 5000)"
    flags.one("--permutations", "N", text, type=_positive_integer)
    _add_selection(flags)


def _add_power(flags: _Flags) -> None:
    text = "simulated fits: a row for each simulated subject, its true model, and each model's fit"
    flags.one("table", "TABLE", text, nargs="?")
    flags.one("--models", "N", "in place of a table: so many, told apart without error", type=int)
    flags.one("--subjects", "N", "give their power; without it, find the sample size", type=int)
    flags.one("--power", "P", "what the sample size must reach (default: 0.8)", type=float)
    text = "each model's in the population (default: drawn anew for each study)"
    flags.several("--frequencies", "SHARE", text, type=float)
    text = "how often equal frequencies may give a winner (default: 0.05)"
    flags.one("--level", "P", text, type=float, default=0.05)
    text = "simulated studies (default: 60000, or 10000 with a table)"
    flags.one("--simulations", "N", text, type=int)
    text = "that of the real analysis (default: auto)"
    flags.choice("--method", ("auto", "exact", "ep", "vb"), text, default="auto")
    flags.add("--seed", type=int, default=0, help="of what is drawn at random (default: 0)")
    flags.switch("--json", "print JSON")
    flags.one(
        "--plot", "FILE", "draw the power curve and a table's confusion, as .png, .pdf or .svg"
    )
    flags.choice("--values", _VALUES, "what the table holds (default: lme, where higher is better)")
    flags.one("--true-column", "COLUMN", "the table's column of true models")
    text = "omit: leave out a simulated subject that lacks a fit"
    flags.choice("--nan-policy", ("propagate", "omit"), text, default="propagate")


def _add_group(flags: _Flags) -> None:
    text = "a map for each subject, or a stack; repeat for each model"
    flags.named("--model", "MAP", text, required=True)
    _add_selection(flags, nan_policy=argparse.SUPPRESS)  # for regions, edition 2 has its own
    each = "one for each map of a model, to test whether"
    flags.several("--groups", "LABEL", f"{each} they differ")
    flags.several("--conditions", "LABEL", f"{each} subjects keep their model")
    flags.several("--covariate", "VALUE", f"{each} the models go with it; n/a if it is missing")
    text = "of protected exceedance (default: 0.95)"
    flags.one("--threshold", "P", text, type=float, default=0.95)
    flags.one(
        "--min-cluster", "N", "the fewest voxels in a cluster", type=_positive_integer, default=1
    )
    text = "also write a map that is corrected for the number of voxels; use 5000"
    flags.one("--permutations", "N", text, type=int)
    text = "each subject's evidence of the nuisance alone, which a corrected winner must beat"
    flags.several("--baseline", "MAP", text)
    flags.several("--mesh", "SURFACE", "of each hemisphere, for corrected clusters of vertices")
    flags.switch("--ffx", "also write the maps of fixed effects")
    flags.one("--atlas", "IMG", "also write a table of the results by region")
    flags.one("--anatomy", "IMG", "what pictures are drawn on")
    flags.switch("--report", "also write report.html")
    _add_edition(flags, "it finds weak effects, and tests the weights; the next five need it")
    text = "test a sum of weights, as in 'faces face=1 house=-1'; a model's name may come second"
    flags.named("--contrast", "REGRESSOR=WEIGHT", text)
    flags.named("--covariates", "VALUE", "test models and weights against it; repeat for each")
    flags.named("--adjust", "VALUE", "hold this variable constant in those tests; repeat for each")
    text = "the z above which clusters form (default: 2.3)"
    flags.one("--cluster-threshold", "Z", text, type=float, default=2.3)
    flags.switch("--uncorrected", "also write the maps of frequencies and exceedances")
    text = "compare a subject's maps although their cvlme.json show other data or settings"
    flags.switch("--ignore-records", text)
    _add_output(flags)


def _add_study(flags: _Flags) -> None:
    flags.one("study", "STUDY.toml", "names the dataset, the task and the models")
    flags.switch("--dry-run", "list what was found and would be done")
    flags.switch("--recovery", "only simulate whether the models can be told apart; needs no scans")
    text = "compute only these subjects, and no group result"
    flags.several("--participant-label", "LABEL", text, dest="participants")
    text = "compute N subjects at a time (default: auto, by the cores and the free memory)"
    flags.one("--jobs", "N", text, type=_jobs)
    flags.one("--scheduler", "ADDRESS", "run the subjects on this Dask scheduler, in place of jobs")
    flags.switch("--overwrite", "replace results of other inputs or settings")


def _add_demo(flags: _Flags) -> None:
    flags.one("--bids", "DIR", "write a simulated BIDS study there, and run it")
    flags.add("--subjects", type=_positive_integer, help="default: 22, or 24 with --bids")
    for name, default in ("voxels", 53_268), ("models", 3):
        flags.add(f"--{name}", type=_positive_integer, default=default, help=f"default: {default}")


def build_parser() -> argparse.ArgumentParser:
    # With suppressed defaults, these work before and after the command's name.
    common = argparse.ArgumentParser(add_help=False, argument_default=argparse.SUPPRESS)
    common.add_argument("--version", action="version", version=f"fastbms {__version__}")
    _Flags(common).one(
        "--threads", "N", "use at most N (default: all cores)", type=_positive_integer
    )
    _Flags(common).switch("--quiet", "print no progress or notes")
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

    def command(name: str, text: str) -> argparse.ArgumentParser:
        epilog = f"example:\n  {_EXAMPLES[name]}"
        return commands.add_parser(name, help=text, description=text, epilog=epilog, **shared)

    _add_demo(_Flags(command("demo", "analyse a simulated study")))
    _add_cvlme(_Flags(command("cvlme", "write one subject's cvLME map for each model")))
    _add_group(_Flags(command("group", "write maps of random-effects model selection")))
    rfx = command("rfx", "random-effects model selection from a subjects-by-models table")
    _add_rfx(_Flags(rfx))
    _add_table_layout(_Flags(rfx.add_argument_group("where the table leaves it open")))
    power = command("power", "the power of random-effects selection, or the subjects that it takes")
    _add_power(_Flags(power))
    _add_table_layout(_Flags(power.add_argument_group("where the table leaves it open")))
    _add_study(_Flags(command("study", "analyse a BIDS dataset, from its derivatives to a report")))
    command("warmup", "compile every kernel into the cache")
    return parser


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    options = parser.parse_args(arguments, argparse.Namespace(quiet=False))
    if options.command == "cvlme" and not (options.spm or (options.bold and options.model)):
        parser.error("cvlme needs --bold and --model, or else --spm")
    if options.command == "power" and (options.table is None) == (options.models is None):
        parser.error("power needs either a table of simulated fits or --models")
    if options.command == "power" and None not in (options.subjects, options.power):
        parser.error("--power is the target of a sample size, so it does not go with --subjects")
    if options.command == "rfx" and options.permutations and not options.covariate_column:
        parser.error("--permutations is for --covariate-column")
    if options.command == "study" and options.recovery and (options.dry_run or options.scheduler):
        parser.error("--recovery does not go with --dry-run or --scheduler")
    if options.command == "study" and options.jobs and (options.recovery or options.scheduler):
        parser.error("--jobs does not go with --recovery or --scheduler")
    return options

"""``fastbms power``: the power of random-effects selection, or the subjects that it takes.

With a table of simulated fits, subjects are as uncertain as those were. With ``--models``, each
subject's model is taken as known. Matplotlib is imported only for ``--plot``.
"""

import json
import math
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial

from .. import planning
from .._arrays.checks import whole_number
from .._arrays.messages import printable, shortened
from .._notes import gathered, note
from .._options import about, as_flag, spelled
from .._tables.evidence import EvidenceTable
from .._tables.files import read_simulated
from ._rfx import READINGS, choices_of, reading_of, require_picture, save_picture

_TABLE_OPTIONS = "values", "true_column", "columns", "long", "value_column", "sheet"
_JSON_FIELDS = (
    "subjects",
    "power",
    "standard_error",
    "threshold",
    "false_positive_rate",
    "wrong_winner_rate",
    "method",
    "level",
    "simulations",
)
_CURVE_POINTS = 10


def run_power(options: Namespace) -> None:
    if options.plot:
        require_picture(options.plot)
    with gathered() as notes:
        table, recovery = _read_fits(options)
    texts = [spelled(raised.text, as_flag) for raised in notes]
    shared = {
        "frequencies": options.frequencies,
        "level": options.level,
        "simulations": options.simulations,
        "method": options.method,
        "rng": whole_number(options.seed, "--seed", 0),
    }
    if not options.json:  # this comes first, since it explains a search that fails
        if table:
            print(f"{len(table.models)} models; values read as {READINGS[table.kind]}")
        for text in texts:
            print(f"note: {printable(text)}")
        if recovery:
            print(f"\n{recovery}", flush=True)

    models = recovery or options.models
    result: planning.Power | planning.SampleSize
    if options.subjects is None:
        target = {} if options.power is None else {"power": options.power}
        result = planning.sample_size(models, **target, **shared)
    else:
        result = planning.power(options.subjects, models, **shared)

    if options.plot:
        power_of = partial(planning.power, models=models, **shared)
        curve = _curve_up_to(result, power_of) if isinstance(result, planning.Power) else result
        _draw(curve, recovery, options.plot)
    if options.json:
        report = {"models": result.names if table else options.models} | _as_json(result)
        if table and recovery:
            report["confusion"] = recovery.confusion.tolist()
            report["confusion_error"] = recovery.standard_error.tolist()
            report |= {"fits": recovery.simulations.tolist(), "values": table.kind}
        print(json.dumps(report | {"notes": texts}, indent=2))
        return
    if options.frequencies:
        names = result.names if table else range(1, options.models + 1)
        shares = zip(names, options.frequencies, strict=True)
        each = ", ".join(f"{shortened(name)}: {share:g}" for name, share in shares)
        print(f"\nfrequencies of the models {each}")
    print(f"\n{result}")


def _read_fits(options: Namespace) -> tuple[EvidenceTable, planning.Recovery] | tuple[None, None]:
    """Return the table of simulated fits and how well they recover the models, if there is one."""
    if not options.table:
        for name in _TABLE_OPTIONS:
            if getattr(options, name):
                raise ValueError(f"--{name.replace('_', '-')} is for a table, and not for --models")
        note(
            "each subject's model is taken as known without error, which mostly overstates the "
            "power; for uncertain subjects, give a table of simulated fits"
        )
        return None, None
    table, fits = read_simulated(
        options.table,
        reading_of(options),
        choices_of(options),
        options.true_column,
        omit=options.nan_policy == "omit",
    )
    with about(options.table):
        recovery = planning.Recovery.from_fits(fits, names=table.models, values=table.kind)
    note(f"the threshold holds only if fastbms rfx is given --method {options.method}")
    return table, recovery


def _as_json(result: planning.Power | planning.SampleSize) -> dict[str, object]:
    if isinstance(result, planning.Power):
        return {name: getattr(result, name) for name in _JSON_FIELDS}
    return _as_json(result.achieved) | {
        "target": result.target,
        "subjects_error": result.subjects_error if math.isfinite(result.subjects_error) else None,
        "shortfalls": result.shortfalls,
        "curve": {
            "subjects": result.sizes.tolist(),
            "power": result.power.tolist(),
            "standard_error": result.standard_error.tolist(),
        },
    }


def _curve_up_to(
    last: planning.Power, power_of: Callable[[int], planning.Power]
) -> list[planning.Power]:
    """Return the power at evenly spaced sample sizes, which end with that of ``last``."""
    sizes = {math.ceil(last.subjects * step / _CURVE_POINTS) for step in range(1, _CURVE_POINTS)}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the last has given them
        return [*map(power_of, sorted(sizes - {last.subjects})), last]


def _draw(
    curve: list[planning.Power] | planning.SampleSize, recovery: planning.Recovery | None, path: str
) -> None:
    """Draw the power curve, beside the confusion matrix if there is one."""
    from matplotlib.figure import Figure

    from .. import plot

    side = min(12, max(3.8, 2 + 0.5 * len(recovery.names))) if recovery else 3.8
    widths = [side + 0.6, 5] if recovery else [5]
    figure = Figure(figsize=(sum(widths), side), layout="constrained")
    axes = figure.subplots(1, len(widths), squeeze=False, width_ratios=widths)[0]
    if recovery:
        plot.confusion(recovery, ax=axes[0])
    plot.power(curve, ax=axes[-1])
    save_picture(figure, path)

"""``fastbms study --recovery``: what the events alone say of a study's comparisons."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ... import plot
from ..._arrays.messages import listed
from ..._clusters.limits import MOST_MODELS
from ..._linear.covariance import ARMA11
from ..._options import about, message_of, spelled
from ..._paths import PathLike
from ...planning import Recovery
from .._outputs.folder import Folder, Writer
from .._outputs.log import Log
from .._outputs.records import Record, describe_input
from .._outputs.tables import table_writer
from .._subject.notes import merge_over_models
from .agreement import Checked
from .comparisons import Comparison
from .config import Config, as_key, read_config
from .plan import picked_subjects, require_known_columns, visits_of
from .planned import planned_models, planned_run, without_confounds
from .planned_runs import planned_subjects
from .recovery import MOST_COMPARED, OVERALL, Sample, effect_in_words, questions, recover, spread

_MOST_SUBJECTS = 24
_USUAL_AR1 = 0.3


@dataclass(frozen=True)
class StudyRecovery:
    """What `recover_study` found.

    Attributes
    ----------
    overall : fastbms.planning.Recovery or None
        Among all models, or the study's families, unless they are more than 64.
    comparisons : dict of str to fastbms.planning.Recovery
        Those of the factors, and the named ones.
    description : str
        What was simulated.
    folder : Path
        Where tables and pictures were written.
    """

    overall: Recovery | None
    comparisons: dict[str, Recovery]
    description: str
    folder: Path


def _ar1(config: Config) -> float:
    noise = config.first_level.noise
    if config.recovery.ar1 is not None:
        return config.recovery.ar1
    return noise if isinstance(noise, float) else 0.0 if noise == "iid" else _USUAL_AR1


def _answerable(config: Config, notes: list[str]) -> dict[str, Comparison]:
    asked = questions(config)
    if large := [
        name or "all models" for name in (OVERALL, *config.comparisons) if name not in asked
    ]:
        notes.append(f"{listed(large)} have no matrix, which is for 2 to {MOST_COMPARED} models")
    if alone := [name for name in asked if asked[name].is_of_confounds(config.models)]:
        shown = listed(name or "all models" for name in alone)
        notes.append(f"in {shown} only confounds differ, so there is no matrix without the scans")
    if not (asked := {name: asked[name] for name in asked if name not in alone}):
        raise ValueError(f"there is nothing to simulate: {notes[-1]}")
    return asked


def _span(values: Sequence[float]) -> str:
    return (
        f"{min(values):g}" if min(values) == max(values) else f"{min(values):g} to {max(values):g}"
    )


def _description(config: Config, subjects: dict[str, list[Checked]], among: int) -> str:
    runs = [run for of_subject in subjects.values() for run in of_subject]
    unit = "conditions of subjects" if config.conditions else "subjects"
    whose = (
        f"{len(subjects)} {unit}"
        if among == len(subjects)
        else f"{len(subjects)} of {among} {unit}"
    )
    counts = _span([len(of_subject) for of_subject in subjects.values()])
    return (
        f"Simulated on the designs of {whose if among > 1 else 'one subject'}, with "
        f"{'one run' if counts == '1' else f'{counts} runs'} of "
        f"{_span([len(run.times) for run in runs])} scans, {_span([run.clock.tr for run in runs])} "
        f"s apart, in AR(1) noise of {_ar1(config):g}: {effect_in_words(config)}."
    )


def _picture(result: Recovery) -> Writer:
    def write(path: Path) -> None:
        longest = min(28, max(len(str(name)) for name in result.names))
        side = min(14, max(2.6, 0.55 * len(result.names))) + 0.07 * longest
        figure = Figure(figsize=(side + 1.5, side + 0.6), layout="compressed")
        plot.confusion(result, ax=figure.subplots())
        figure.savefig(path, format="png", dpi=200)

    return write


def _writers(name: str, result: Recovery) -> dict[str, Writer]:
    stem, names = "" if name == OVERALL else f"{name}_", np.array(result.names, object)
    confusion = pd.DataFrame(result.confusion.round(4), columns=names)
    confusion.insert(0, "true model", names, allow_duplicates=True)
    writers = {f"{stem}confusion.tsv": table_writer(confusion)}
    if len(names) <= MOST_MODELS:
        fits = pd.DataFrame(np.hstack(list(result.lme)).T.round(4), columns=names)
        fits.insert(0, "true model", names.repeat(result.simulations), allow_duplicates=True)
        writers[f"{stem}fits.tsv"] = table_writer(fits)
    return writers | {f"{stem}confusion.png": _picture(result)}


def _write(
    config: Config,
    found: dict[str, Recovery],
    description: str,
    runs: list[Checked],
    notes: list[str],
) -> Path:
    writers: dict[str, Writer] = {}
    for name, result in found.items():
        writers |= _writers(name, result)
    events = dict.fromkeys(run.run.events for run in runs if run.run.events)
    record: Record = {
        "inputs": {
            "study": describe_input(config.path),
            "events": list(map(describe_input, events)),
        },
        "settings": asdict(config.recovery)
        | {"ar1": _ar1(config), "seed": config.group_level.seed},
        "results": {"description": description},
    }
    folder = Folder(config.out / "recovery", "recovery", list(writers), Log(spelling=as_key))
    return folder.write(writers, record, notes, overwrite=True).folder


def _forecast(
    config: Config, participants: Sequence[str] | None, notes: list[str]
) -> StudyRecovery:
    asked = _answerable(config, notes)
    found = visits_of(picked_subjects(planned_subjects(config, notes), participants), config)[0]
    names = [name for name in found if found[name].runs]
    if not names:
        raise ValueError("no run belongs to one of the conditions")
    config = without_confounds(config, found[names[0]].runs[0], notes)
    require_known_columns([run for name in names for run in found[name].runs], config)
    subjects = {
        name: [planned_run(run, config, notes) for run in found[name].runs]
        for name in spread(names, _MOST_SUBJECTS)
    }
    runs = [run for of_subject in subjects.values() for run in of_subject]
    ((usual_tr, _),) = Counter(run.clock.tr for run in runs).most_common(1)

    def samples() -> Iterator[Sample]:
        for name, of_subject in subjects.items():
            of_designs: list[str] = []
            with about(name):
                models = planned_models(of_subject, config, usual_tr, of_designs)
            merge_over_models(of_designs, config.models)
            notes.extend(of_designs)
            yield Sample(models, ARMA11(_ar1(config), _ar1(config)))

    results = recover(config, asked, samples(), len(subjects))
    description = _description(config, subjects, len(names))
    folder = _write(config, results, description, runs, notes)
    return StudyRecovery(results.pop(OVERALL, None), results, description, folder)


def recover_study(study: PathLike, *, participants: Sequence[str] | None = None) -> StudyRecovery:
    """Simulate whether a study's designs can tell its models apart, before any scan is taken.

    It needs the events and a repetition time, and simulates as `fastbms.planning.recovery` does.
    The folder ``recovery`` of the study's results is made anew.

    Parameters
    ----------
    study : path
        The TOML file. Its table ``[recovery]`` may set ``r2``, ``ar1``, ``scans`` and
        ``simulations``.
    participants : list of str, optional
        Whose designs to use. By default those of up to 24 subjects.

    Returns
    -------
    StudyRecovery

    See Also
    --------
    fastbms.planning.recovery, run_study
    """
    notes: list[str] = []
    config = read_config(study, notes, is_planned=True)
    try:
        return _forecast(config, participants, notes)
    except ValueError as error:
        raise ValueError(spelled(message_of(error), as_key)) from None

"""Model recovery: could a study's designs tell the compared apart, in one voxel of one subject?

`recover_study` asks that of the events alone, before any scan. A study's report asks it of the
real designs and noise, through `recover`.
"""

from __future__ import annotations

import copy
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from .. import ARMA11
from .._analysis.designs import SubjectDesigns
from .._analysis.recovery import simulated_fits
from .._arrays.linalg import one_blas_thread
from .._arrays.messages import listed
from .._arrays.process import isolated
from .._limits import MOST_MODELS
from .._notes import Log, gathered, note, notes_so_far
from .._options import about, message_of, spelled
from .._paths import PathLike
from ..planning import Recovery
from ._designs.assemble import build_designs
from ._designs.models import model_tables
from ._designs.runs import TimedRun, peek_at_designs, planned_run
from ._designs.spelling import require_known_names, with_grids_resolved
from ._names import picks_any, spread
from ._plan import NO_RECOVERY_OF_GRIDS, visits_of
from ._report.designs import simulation_in_words
from ._report.figures import draw_confusion
from ._sources.bids import RunFiles, planned_subjects
from ._store.files import table_writer
from ._store.folder import Folder, Writer
from ._store.record import describe_input, new_record
from ._studyfile.keys import as_key
from ._studyfile.models import Comparison
from ._studyfile.study import StudyFile, read_study

# The key of the comparison among all models, which no factor can have as its name.
OVERALL = ""
# A matrix of more could not be read, and its work grows with their square.
_MOST_COMPARED = 64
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


def _has_grids(comparison: Comparison, study: StudyFile) -> bool:
    return any(study.models[name].grids for name in comparison.models)


def recoverable(study: StudyFile) -> dict[str, Comparison]:
    """The study's comparisons that are small enough for a confusion matrix, and have no grids."""
    asked = {OVERALL: study.overall} | study.comparisons
    return {
        name: comparison
        for name, comparison in asked.items()
        if 2 <= len(comparison.members) <= _MOST_COMPARED and not _has_grids(comparison, study)
    }


def recover(
    study: StudyFile,
    asked: Mapping[str, Comparison],
    subjects: Iterable[tuple[SubjectDesigns, ARMA11]],
    subject_count: int,
) -> dict[str, Recovery]:
    """Simulate each comparison on these subjects' designs and noise, which are built as needed."""
    position = {model: at for at, model in enumerate(study.models)}
    comparisons = [
        [[position[model] for model in members] for members in comparison.members.values()]
        for comparison in asked.values()
    ]
    r2 = study.recovery.r2
    with one_blas_thread():  # its idle threads would spin on the kernels' cores
        fits = simulated_fits(
            subjects,
            subject_count,
            comparisons,
            simulations=study.recovery.simulations,
            r2=r2,
            seed=study.group_settings.seed,
        )
    results = {}
    for name, comparison in asked.items():
        by_true_model = [np.hstack(blocks) for blocks in fits.pop(0)]
        result = Recovery.from_fits(by_true_model, names=list(comparison.members))
        results[name] = replace(result, r2=r2)
    return results


def _answerable(study: StudyFile) -> dict[str, Comparison]:
    """The comparisons that can be simulated without the scans."""
    asked = recoverable(study)
    reasons = []
    if study.models.grids:
        reasons.append(NO_RECOVERY_OF_GRIDS)
    if large := [
        name or "all models"
        for name, comparison in ({OVERALL: study.overall} | study.comparisons).items()
        if name not in asked and not _has_grids(comparison, study)
    ]:
        reasons.append(f"{listed(large)} have no matrix, which is for 2 to {_MOST_COMPARED} models")
    if alone := [name for name in asked if asked[name].is_of_confounds(study.models)]:
        shown = listed(name or "all models" for name in alone)
        reasons.append(f"in {shown} only confounds differ, so there is no matrix without the scans")
    if len(alone) == len(asked):
        raise ValueError(f"there is nothing to simulate: {reasons[-1]}")
    for reason in reasons:
        note(reason)
    return {name: asked[name] for name in asked if name not in alone}


def _without_confounds(study: StudyFile, run: RunFiles) -> StudyFile:
    """Drop the confounds that would come from the scans. Ready-made designs keep theirs."""
    columns = peek_at_designs(run, study.models)[0]
    models = copy.copy(study.models)
    left_out = list(study.subject_settings.nuisance_columns or ())
    for name, model in study.models.items():
        kept = [
            pattern for pattern in model.confounds if model.designs and picks_any(pattern, columns)
        ]
        left_out += [pattern for pattern in model.confounds if pattern not in kept]
        models[name] = model._replace(confounds=kept)
    if left_out:
        note(
            f"the confounds {listed(dict.fromkeys(left_out))} come from the scans, and were left "
            "out; the study's report has the recovery with them"
        )
    settings = replace(study.subject_settings, nuisance_columns=None, drop_flagged=None)
    return study._replace(models=models, subject_settings=settings)


def _planned_designs(
    name: str, runs: list[TimedRun], study: StudyFile, usual_tr: float
) -> SubjectDesigns:
    with about(name), gathered():
        tables, confounds, _ = model_tables(runs, study.models, study.subject_settings, usual_tr)
        settings = replace(
            study.subject_settings, per_run_columns=confounds or None, baseline=False
        )
        scans = [run.scans(settings.drop_first) for run in runs]
        designs = build_designs(scans, tables, [], [run.clock for run in runs], settings)
        of_subject = notes_so_far()
    for text in of_subject:  # joined over this subject's models, and not over other subjects'
        note(text)
    return designs.models.designs


def _assumed_ar1(study: StudyFile) -> float:
    noise = study.subject_settings.noise
    if study.recovery.ar1 is not None:
        return study.recovery.ar1
    if isinstance(noise, float):
        return noise
    return 0.0 if noise == "iid" else _USUAL_AR1


def _span(values: Sequence[float]) -> str:
    return (
        f"{min(values):g}" if min(values) == max(values) else f"{min(values):g} to {max(values):g}"
    )


def _description(study: StudyFile, subjects: dict[str, list[TimedRun]], among: int) -> str:
    """What was simulated, on the designs of these ``subjects`` out of so many."""
    runs = list(chain(*subjects.values()))
    unit = "conditions of subjects" if study.conditions else "subjects"
    whose = f"{len(subjects)} of {among} {unit}"
    if among == len(subjects):
        whose = f"{among} {unit}" if among > 1 else "one subject"
    counts = _span([len(of_subject) for of_subject in subjects.values()])
    return (
        f"Simulated on the designs of {whose}, with "
        f"{'one run' if counts == '1' else f'{counts} runs'} of "
        f"{_span([len(run.times) for run in runs])} scans, {_span([run.clock.tr for run in runs])} "
        f"s apart, in AR(1) noise of {_assumed_ar1(study):g}: "
        f"{simulation_in_words(study.recovery.r2, study.models)}."
    )


def _writers(name: str, result: Recovery) -> dict[str, Writer]:
    """The files of one comparison."""
    stem = "" if name == OVERALL else f"{name}_"
    names = np.array(result.names, object)
    confusion = pd.DataFrame(result.confusion.round(4), columns=names)
    confusion.insert(0, "true model", names, allow_duplicates=True)
    writers: dict[str, Writer] = {f"{stem}confusion.tsv": table_writer(confusion)}
    if len(names) <= MOST_MODELS:
        fits = pd.DataFrame(np.hstack(list(result.lme)).T.round(4), columns=names)
        fits.insert(0, "true model", names.repeat(result.simulations), allow_duplicates=True)
        writers[f"{stem}fits.tsv"] = table_writer(fits)
    writers[f"{stem}confusion.png"] = lambda path: path.write_bytes(draw_confusion(result))
    return writers


def _store(
    study: StudyFile, results: dict[str, Recovery], description: str, runs: list[TimedRun]
) -> Path:
    writers: dict[str, Writer] = {}
    for name, result in results.items():
        writers |= _writers(name, result)
    events = dict.fromkeys(run.files.events for run in runs if run.files.events)
    assumed = {"ar1": _assumed_ar1(study), "seed": study.group_settings.seed}
    record = new_record(
        "recovery",
        inputs={"study": describe_input(study.path), "events": list(map(describe_input, events))},
        settings=study.recovery.recorded() | assumed,
        results={"description": description},
        outputs=list(writers),
    )
    folder = Folder(study.out / "recovery", "recovery", list(writers), Log(spelling=as_key))
    return folder.write(writers, record, overwrite=True).folder


def _forecast(study: StudyFile, participants: Sequence[str] | None) -> StudyRecovery:
    asked = _answerable(study)
    visits = visits_of(
        planned_subjects(study.dataset, study.models), participants, study.conditions
    )
    files = {name: visit.files.runs for name, visit in visits.items() if visit.files.runs}
    if not files:
        raise ValueError("no run belongs to one of the conditions")
    all_files = list(chain(*files.values()))
    study = _without_confounds(study, all_files[0])
    study = study._replace(models=with_grids_resolved(all_files, study.models))
    require_known_names(all_files, study.models, study.subject_settings)
    subjects = {
        name: [
            planned_run(run, study.models, study.timing, study.recovery.scans)
            for run in files[name]
        ]
        for name in spread(list(files), _MOST_SUBJECTS)
    }
    runs = list(chain(*subjects.values()))
    usual_tr = statistics.mode(run.clock.tr for run in runs)
    rho = _assumed_ar1(study)
    samples = (
        (_planned_designs(name, of_subject, study, usual_tr), ARMA11(rho, rho))
        for name, of_subject in subjects.items()
    )
    results = recover(study, asked, samples, len(subjects))
    description = _description(study, subjects, len(files))
    folder = _store(study, results, description, runs)
    return StudyRecovery(results.pop(OVERALL, None), results, description, folder)


@isolated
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
    with gathered():
        planned = read_study(study, is_planned=True)
        try:
            return _forecast(planned, participants)
        except ValueError as error:
            raise ValueError(spelled(message_of(error), as_key)) from None

"""Run a study: its subjects, then the group, then the report."""

import os
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from ..._arrays.messages import printable
from ..._paths import PathLike
from .._cohort import Client, CohortReport, run_tasks
from .._group.analysis import GroupLevel
from .._outputs.folder import LOG, Maps
from .._outputs.records import Record, read_record
from .._outputs.report import SubjectState, write_report
from .._readers.formats import open_image
from .._readers.images import Image
from .config import in_terms_of_keys
from .dataset import find_anatomy
from .plan import Plan, in_words, plan_of
from .subject import analyse


@dataclass(frozen=True)
class StudyReport(CohortReport):
    """What `run_study` did.

    Attributes
    ----------
    done, skipped : list of str
        The subjects that were computed, and that were up to date.
    failed : dict
        The message of each subject that failed, and under ``"group"`` the group's.
    group : Maps or None
    report : Path or None
        Neither is made for single participants, or while outdated results remain.
    """

    group: Maps | None = None
    report: Path | None = None


def _off_the_grid(maps: dict[str, list[Path]]) -> dict[str, str]:
    """The subjects whose maps are not on the most common grid, and how they differ."""
    images, commonest = (
        {name: open_image(own[0], name) for name, own in maps.items()},
        Counter[Image](),
    )
    for image in images.values():
        commonest[next((own for own in commonest if not image.grid_difference(own)), image)] += 1
    found = {
        name: own.grid_difference(commonest.most_common(1)[0][0]) for name, own in images.items()
    }
    return {name: difference for name, difference in found.items() if difference}


def _anatomy(plan: Plan, subject: str) -> Path | None:
    run = plan.subjects[subject].runs[0]
    if not plan.config.anatomy and run.bold.name.endswith(("_bold.nii", "_bold.nii.gz")):
        with suppress(OSError, ValueError):  # a background is not worth a failure
            if path := find_anatomy(plan.config, run):
                Image(path, "the anatomy").volume()
                return path
    return plan.config.anatomy


def _group_level(plan: Plan, records: dict[str, Record], failed: dict[str, str]) -> GroupLevel:
    """Subjects that cannot take part are added to ``failed``."""
    config = plan.config
    maps = {
        name: [config.out / name / own for own in record["outputs"][: len(config.models)]]
        for name, record in records.items()
    }
    for name, difference in _off_the_grid(maps).items():
        failed[name] = difference
        LOG.warning("%s failed: %s", name, printable(difference))
    if len(names := [name for name in maps if name not in failed]) < 2:
        raise ValueError(f"it needs at least 2 subjects, and has {len(names)}")
    models = {
        model: [
            next(own for own in maps[name] if own.name.rpartition("_cvlme")[0] == model)
            for name in names
        ]
        for model in config.models
    }
    groups = [plan.groups[name] for name in names] if plan.groups else None
    settings, anatomy = config.group_level._replace(groups=groups), _anatomy(plan, names[0])
    return GroupLevel(models, config.out / "group", settings, None, config.atlas, anatomy)


def _conclude(plan: Plan, cohort: CohortReport, progress: bool) -> StudyReport:
    config, failed, maps, found, designs = plan.config, dict(cohort.failed), None, None, {}
    records = {
        name: read_record(config.out / name, "cvlme")
        for name in plan.subjects
        if name not in failed
    }
    try:
        analysis = _group_level(plan, records, failed)
        maps, found = analysis.run(True, False, True, progress)
        designs = analysis.designs()
    except (ValueError, OSError) as error:
        stale = (config.out / "group/group.json").exists()
        failed["group"] = str(error) + "; the folder group holds earlier results" * stale
        LOG.warning("the group failed: %s", printable(str(error)))
    asked = {"settings": config.first_level._asdict()}  # a subject's own lack unused patterns
    states = [
        SubjectState(name, "failed", {}, [failed[name]])
        if name in failed
        else SubjectState(
            name, "computed" if name in cohort.done else "up to date", records[name] | asked
        )
        for name in plan.subjects
    ]
    models = "; ".join(f"{name}: {in_words(model)}" for name, model in config.models.items())
    context = {
        "title": f"Model selection for the task {config.entities['task']}",
        "problem": failed.get("group", ""),
        "designs": f"Designs were built by nilearn. The models were {models}.",
        "source": config.text,
    }
    config.out.mkdir(parents=True, exist_ok=True)
    report, stage = config.out / "report.html", config.out / f".partial-{uuid.uuid4().hex}.html"
    try:
        write_report(found, maps.record if maps else {}, states, designs, context, stage)
        os.replace(stage, report)
    finally:
        stage.unlink(missing_ok=True)
    done, skipped = ([n for n in own if n not in failed] for own in (cohort.done, cohort.skipped))
    return StudyReport(done, skipped, failed, maps, report)


def run_study(
    study: PathLike,
    *,
    participants: Sequence[str] | None = None,
    executor: Executor | Client | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> StudyReport:
    """Analyse a BIDS dataset and its fMRIPrep derivatives, as a study file says.

    Subjects that are up to date are skipped. One that fails is named in the report, and
    the others go on. The group's results and the report are made anew each time.

    Parameters
    ----------
    study : path
        The TOML file.
    participants : list of str, optional
        Compute only these subjects, and no group result, as a cluster's array job would.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        By default subjects run in turn, each on all cores.
    overwrite : bool
        Replace a subject's results that came from other inputs or settings. Otherwise
        that subject fails.
    progress : bool
    """
    plan, call = plan_of(study, participants), uuid.uuid4().hex
    tasks: dict[str, Callable[[], bool]] = {
        name: partial(analyse, name, found, plan.config, overwrite, call)
        for name, found in plan.subjects.items()
    }
    # The matrices are small, and between them BLAS's idle threads would spin on our cores.
    with threadpool_limits(1, "blas"):
        cohort = run_tasks(tasks, executor, progress)
    cohort.failed.update({name: in_terms_of_keys(own) for name, own in cohort.failed.items()})
    # Earlier results that were not replaced keep their group and their report.
    outdated = any(own.startswith("FileExistsError") for own in cohort.failed.values())
    if participants is not None or outdated:
        return StudyReport(cohort.done, cohort.skipped, cohort.failed)
    return _conclude(plan, cohort, progress)

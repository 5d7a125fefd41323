"""The command for the group: `group_maps`.

A `GroupAnalysis` is what was asked for. `load` reads the subjects' maps, and `analyse` takes their
evidence through the steps and stores the result.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.messages import listed
from .._limits import PERMUTATIONS
from .._notes import PLAIN_LOG, Log, gathered, note, notes_so_far
from .._options import advice
from .._paths import PathLike
from .._tables.covariates import covariate_notes
from ._report.figures import backdrop_of, draw_findings
from ._report.methods import ReportSection
from ._report.page import SubjectState, write_report
from ._settings import GroupSettings
from ._sources.formats import Atlas, MapLike, mask_voxels, read_atlas, regions_within, require_mask
from ._sources.inputs import GroupInputs, note_runs_among_stacks, open_group, require_group_labels
from ._sources.load import load_evidence, release_free_memory
from ._sources.surfaces import MeshLike
from ._steps.compare import Question, Selection, question_of, select
from ._steps.findings import (
    ClusterSearch,
    Findings,
    ModelRegressors,
    corrected_winners,
    covariate_findings,
    effect_findings,
    region_table,
    summarise,
)
from ._steps.places import SEPARATE_REGIONS, ClusterLocator, MapGrid, neighbours_of
from ._store.files import Files, GroupOutcome, group_files, writers_of
from ._store.folder import Folder, Maps
from ._store.record import Json, describe_findings, describe_group, new_record
from ._store.subjects import SubjectRecords, read_weights


class GroupAnalysis(NamedTuple):
    """The group's checked inputs and settings, and where its results go."""

    inputs: GroupInputs
    settings: GroupSettings
    question: Question
    subjects: SubjectRecords
    spare_scans: Array | None  # each subject's scans less its nuisance, if a baseline needs them
    averages: dict[str, list[Path | None]]  # each averaged regressor's maps that are intact
    is_of_confounds: bool  # whether the compared differ in those alone, and so need no baseline
    files: Files[GroupOutcome]
    folder: Folder

    @property
    def testable_averages(self) -> dict[str, list[Path | None]]:
        return _with_any_map(self.averages)


class GroupEvidence(NamedTuple):
    """All that is read of the subjects' maps."""

    lme: Array  # as in `Selection`
    baseline: Array | None  # (subjects, voxels)
    voxels: Array
    described: Json  # the record's ``inputs``
    notes: list[str]  # of the reading, which concern each analysis of this evidence


def _with_any_map(averages: dict[str, list[Path | None]]) -> dict[str, list[Path | None]]:
    return {name: paths for name, paths in averages.items() if any(paths)}


def group_analysis(
    inputs: GroupInputs,
    settings: GroupSettings,
    out: PathLike,
    log: Log = PLAIN_LOG,
    *,
    covariate_name: str = "",
    spare_scans: Sequence[int] = (),
    is_of_confounds: bool = False,
    with_effects: bool = True,
) -> GroupAnalysis:
    """Check the settings against the inputs, and name the files. No voxel is read yet.

    ``spare_scans`` replace those in the records. ``with_effects`` tests any averaged weights.
    """
    question = question_of(inputs, settings, covariate_name)
    if not inputs.like.is_volume and (settings.min_cluster > 1 or inputs.anatomy):
        raise ValueError(
            advice("{min_cluster} and {anatomy} need volumes, unlike ") + inputs.like.name
        )
    if inputs.anatomy and (inputs.anatomy.volumes > 1 or not inputs.anatomy.is_volume):
        raise ValueError(f"{inputs.anatomy.called('the anatomy')} must be one 3-D volume")
    subjects = SubjectRecords(inputs)
    counts = spare_scans or subjects.spare_scans()
    known_counts = np.array(counts) if inputs.baseline and all(counts) else None
    averages = subjects.averages() if settings.permutations and with_effects else {}
    files = group_files(
        inputs,
        question,
        settings,
        _with_any_map(averages),
        with_explained_variance=known_counts is not None,
    )
    folder = Folder(out, "group", files.names, log)
    return GroupAnalysis(
        inputs, settings, question, subjects, known_counts, averages, is_of_confounds, files, folder
    )


def load(analysis: GroupAnalysis, *, by_records: bool, progress: bool) -> GroupEvidence:
    """Read the subjects' maps. ``by_records`` first refuses those that cannot be compared."""
    inputs = analysis.inputs
    settings = analysis.settings
    with gathered():
        note_runs_among_stacks(inputs)
        analysis.subjects.require_comparable(by_records=by_records)
        analysis.subjects.require_empty_baseline(by_records=by_records)
        inside: Array | slice = slice(None)
        if inputs.mask:
            inside = mask_voxels(
                inputs.mask, inputs.like, settings.mask_threshold, resample=settings.resample_mask
            )
        omit = settings.nan_policy == "omit"
        lme, voxels = load_evidence(inputs.maps, inside, omit=omit, progress=progress)
        return GroupEvidence(
            lme=lme[:, : len(inputs.models)],
            baseline=lme[:, -1] if inputs.baseline else None,
            voxels=voxels,
            described=describe_group(inputs, analysis.testable_averages),
            notes=notes_so_far(),
        )


def notes_on_subjects(analysis: GroupAnalysis) -> list[str]:
    """What there is to say of the covariate and the groups, whichever models are compared."""
    question = analysis.question
    texts = []
    for name, covariate in question.covariates.values():
        texts += covariate_notes(covariate, name, analysis.subjects.names())
    if len(question.groups) > 2 and analysis.settings.permutations:
        texts.append(
            f"the groups {listed(question.groups)} have no corrected map of their difference, "
            "which is for two"
        )
    return texts


def _note_averages(analysis: GroupAnalysis) -> None:
    testable = analysis.testable_averages
    if lost := [name for name in analysis.averages if name not in testable]:
        note(
            f"the effects of {listed(lost)} were not tested, as their maps or the evidence "
            "changed after they were written"
        )
    if testable and (others := analysis.subjects.other_models()):
        note(f"weights were also averaged over {listed(others)}, which are not compared")


def _with_corrections(
    found: Findings,
    selection: Selection,
    baseline: Array | None,
    atlas: Atlas | None,
    analysis: GroupAnalysis,
) -> Findings:
    """Add the tests that allow for the number of voxels."""
    question = analysis.question
    subjects = analysis.subjects
    like, voxels = found.grid
    neighbours = SEPARATE_REGIONS
    if not subjects.are_regional:
        neighbours = neighbours_of(found.grid, analysis.inputs.surfaces)
    search = ClusterSearch(
        neighbours=neighbours,
        locator=ClusterLocator(like, voxels, atlas),
        is_regional=subjects.are_regional,
        permutations=analysis.settings.permutations or 0,
        seed=analysis.settings.seed,
    )
    if question.too_many:
        note("there is no corrected map: " + question.too_many)
    else:
        corrected = corrected_winners(
            selection,
            found.selected,
            search,
            baseline,
            analysis.spare_scans,
            is_of_confounds=analysis.is_of_confounds,
        )
        relations = {
            word: covariate_findings(selection, covariate, search)
            for word, covariate in question.covariates.items()
        }
        found = found._replace(corrected=corrected, relations=relations)
    if averages := analysis.testable_averages:
        weights = ((name, read_weights(paths, like, voxels)) for name, paths in averages.items())
        regressors = ModelRegressors(question, subjects.regressors(), subjects.other_models())
        effects = effect_findings(found, weights, subjects.names(), regressors, search)
        found = found._replace(effects=effects)
    return found


def _write_report(section: ReportSection, analysis: GroupAnalysis, path: Path) -> None:
    settings = analysis.settings
    names = analysis.subjects.names()
    if labels := settings.groups or settings.conditions or settings.covariate:
        names = [f"{name} ({label})" for name, label in zip(names, labels, strict=True)]
    states = [
        SubjectState(name, "included", record)
        for name, record in zip(names, analysis.subjects.records(), strict=True)
    ]
    write_report(section, [], states, analysis.subjects.designs(), {}, path)


def analyse(
    analysis: GroupAnalysis, evidence: GroupEvidence, *, overwrite: bool, name: str = ""
) -> tuple[Maps, ReportSection]:
    """Select, test, draw and store. ``name`` is that of a study's comparison."""
    inputs = analysis.inputs
    settings = analysis.settings
    grid = MapGrid(inputs.like, evidence.voxels)
    for text in evidence.notes:
        note(text)
    _note_averages(analysis)
    for text in notes_on_subjects(analysis):
        note(text)
    atlas = read_atlas(inputs.atlas, grid.like) if inputs.atlas else regions_within(grid.like)

    release_free_memory()
    selection = select(evidence.lme, analysis.question, settings)
    backdrop = backdrop_of(inputs, grid)
    found = summarise(selection, grid, atlas, name)
    if settings.permutations:
        found = _with_corrections(found, selection, evidence.baseline, atlas, analysis)
    if atlas:
        found = found._replace(regions=region_table(atlas, found, selection.overall))
    analysis.subjects.require_unchanged()

    release_free_memory()
    pictures = draw_findings(found, backdrop)
    results = describe_findings(selection, found)
    record = new_record(
        "group", evidence.described, asdict(settings), results, analysis.folder.files
    )
    section = ReportSection(found, record, pictures, backdrop.anatomy, name)

    release_free_memory()
    outcome = GroupOutcome(selection, found, pictures, partial(_write_report, section, analysis))
    writers = writers_of(analysis.files.contents(outcome), grid.like, grid.voxels)
    return analysis.folder.write(writers, record, overwrite=overwrite), section


def group_maps(
    models: Mapping[str, Sequence[MapLike] | MapLike],
    out: PathLike,
    *,
    families: Mapping[str, Sequence[str]] | None = None,
    mask: MapLike | None = None,
    alpha0: float | None = None,
    method: Literal["vb", "gibbs", "exact", "ep", "auto"] | None = "vb",
    nan_policy: Literal["propagate", "omit"] = "propagate",
    seed: int = 0,
    within: Literal["dirichlet", "equal"] | None = None,
    groups: Sequence[str] | None = None,
    conditions: Sequence[str] | None = None,
    covariate: Sequence[float | str | None] | None = None,
    mask_threshold: float | None = None,
    resample_mask: bool = False,
    threshold: float = 0.95,
    min_cluster: int = 1,
    baseline: Sequence[MapLike] | MapLike | None = None,
    permutations: int | None = None,
    mesh: Sequence[MeshLike] | MeshLike | None = None,
    ffx: bool = False,
    atlas: MapLike | None = None,
    anatomy: MapLike | None = None,
    report: bool = False,
    ignore_labels: bool = False,
    ignore_records: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Maps:
    """Write the maps of selection across subjects, and on request their corrected clusters.

    Parameters
    ----------
    models : dict
        Each model's name, and its evidence map for each subject, as paths or images.
        All models list the subjects in one order. A 4-D image is a stack of subjects.
    out : path
    families : dict, optional
        Each family's name and models. Maps are then for the families.
    mask : path or image, optional
    alpha0, method, nan_policy, within
        As for `fastbms.group.rfx`. ``method="auto"`` is the one to use, above all with groups or
        conditions; ``None`` means that for them, and else ``"vb"``.
    seed : int
        For ``method="gibbs"``, and for the permutations.
    groups : list of str, optional
        Each subject's group, to add the maps of `fastbms.group.between_groups`. With
        permutations, two groups also get those of a covariate.
    conditions : list of str, optional
        Each map's condition, for the maps of `fastbms.group.between_conditions`. Every
        condition lists the subjects in one order.
    covariate : list, optional
        Each subject's number, or label in two groups, to add the maps of
        `fastbms.group.covariate_test`. A subject with NaN, None or ``"n/a"`` is left out of those.
    threshold : float
        The protected exceedance above which a voxel enters ``thresholded_model``.
    min_cluster : int
        The fewest touching voxels that do.
    baseline : list of paths or images, optional
        Each subject's evidence of the nuisance alone, which a winner must then beat too.
    permutations : int, optional
        Also write ``corrected_model`` and its clusters, by `fastbms.group.cluster_test`, and test
        the weights that `cv_lme_maps` averaged. With a baseline, a mesh or a covariate it is
        5,000 by default.
    mesh : path, GIFTI image or list of them, optional
        The surface of each hemisphere in the maps, which says what vertices touch.
    ffx : bool
        Also write the maps of `fastbms.group.ffx`.
    atlas : path or image, optional
        Also write ``regions.tsv``, with the results by region.
    anatomy : path or image, optional
        What pictures are drawn on. By default the MNI template, if the maps' header claims that
        space, or else the first subject's first scan.
    report : bool
        Also write ``report.html``.
    mask_threshold, resample_mask, ignore_labels
        As for `cv_lme_maps`.
    ignore_records : bool
        Compare a subject's maps although their ``cvlme.json`` show other data or settings.
    overwrite, progress : bool

    Returns
    -------
    Maps

    See Also
    --------
    cv_lme_maps, fastbms.group.rfx, fastbms.group.cluster_test

    Examples
    --------
    >>> import tempfile, nibabel as nib, numpy as np, fastbms as fb
    >>> evidence = np.random.default_rng(0).normal(size=(2, 8, 3, 3, 2))
    >>> a, b = ([nib.Nifti1Image(lme, np.eye(4)) for lme in model] for model in evidence)
    >>> with tempfile.TemporaryDirectory() as out:
    ...     fb.neuro.group_maps({"a": a, "b": b}, out).record["results"]["voxels"]
    18
    """
    method = method or ("vb" if groups is None and conditions is None else "auto")
    if permutations is None and any(given is not None for given in (baseline, mesh, covariate)):
        permutations = PERMUTATIONS
    settings = GroupSettings.of(locals())
    if not isinstance(models, Mapping) or len(models) < 2:
        hint = "" if baseline is None else "; the baseline's maps may be one of them too"
        raise ValueError(
            f"group selection needs at least 2 models, each with a name and its maps{hint}"
        )
    require_mask(mask, settings.mask_threshold, resample=settings.resample_mask)
    inputs = open_group(models, baseline, mask, atlas, anatomy, mesh)
    analysis = group_analysis(inputs, settings, out)
    if settings.permutations and analysis.question.too_many:
        raise ValueError(analysis.question.too_many)
    analysis.folder.prepare(overwrite=overwrite)
    if not ignore_labels:
        labels = settings.groups or settings.conditions
        require_group_labels(inputs, analysis.question.conditions.values(), labels)
    evidence = load(analysis, by_records=not ignore_records, progress=progress)
    with gathered():
        return analyse(analysis, evidence, overwrite=overwrite)[0]

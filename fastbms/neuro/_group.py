"""The command for the group: `group_maps`.

A `GroupAnalysis` is what was asked for. `load` reads the subjects' maps, and `analyse` takes their
evidence through the steps and stores the result.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import cache, partial
from itertools import compress
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.messages import listed
from .._arrays.process import isolated
from .._limits import PERMUTATIONS, THRESHOLD
from .._notes import PLAIN_LOG, Log, gathered, note, notes_so_far
from .._options import advice, option_at_fault
from .._paths import PathLike
from .._tables.covariates import checked_adjustment, covariate_notes
from ._report.charts import Starter, effect_drawings
from ._report.figures import backdrop_of, finding_drawings, parameter_drawings, peaks_drawing
from ._report.methods import ReportSection
from ._report.page import ReportPictures, SubjectState, design_drawings, lead_drawing, write_report
from ._settings import UNSTATED_METHOD, UNSTATED_NAN_POLICY, Contrast, GroupSettings, Variables
from ._sources.formats import Atlas, MapLike, mask_voxels, read_atlas, regions_within, require_mask
from ._sources.inputs import GroupInputs, note_runs_among_stacks, open_group, require_group_labels
from ._sources.load import load_evidence, release_free_memory
from ._sources.regions import note_missing, places_of
from ._sources.surfaces import MeshLike
from ._steps.averages import ModelRegressors, average_findings
from ._steps.compare import ComparedEvidence, Question, Selection, question_of, select
from ._steps.effects import chosen_weights, effect_findings
from ._steps.findings import (
    Findings,
    change_findings,
    corrected_winners,
    covariate_findings,
    winners_by_scores,
    with_frequencies,
)
from ._steps.parameters import parameter_findings
from ._steps.places import SEPARATE_REGIONS, ClusterLocator, ClusterSearch, MapGrid, neighbours_of
from ._steps.scores import GroupFits, ScoredSides
from ._steps.uncorrected import region_table, summarise
from ._store.files import Files, GroupOutcome, add_effects, add_parameters, group_files
from ._store.folder import Folder, Maps, Writer
from ._store.record import Json, describe_findings, describe_group, new_record
from ._store.subjects import SubjectRecords, read_weights

# Conditions whose scans differ by more than this factor differ in their evidence by that alone.
_UNEQUAL_SCANS = 1.2


class GroupAnalysis(NamedTuple):
    """The group's checked inputs and settings, and where its results go."""

    inputs: GroupInputs
    settings: GroupSettings
    question: Question
    subjects: SubjectRecords
    spare_scans: Array | None  # each subject's scans less its nuisance, if a baseline needs them
    averages: dict[str, list[Path | None]]  # each averaged regressor's maps that are intact
    is_of_confounds: bool  # whether the compared differ in those alone, and so need no baseline
    # What scales the modulated regressors, as far as that is known. None if no weight is tested.
    scales: Mapping[str, str] | None
    files: Files[GroupOutcome]
    folder: Folder

    @property
    def testable_averages(self) -> dict[str, list[Path | None]]:
        return _with_any_map(self.averages)


class GroupEvidence(NamedTuple):
    """All that is read of the subjects' maps."""

    lme: Array  # as in `ComparedEvidence`
    baseline: Array | None  # (subjects, voxels)
    voxels: Array
    described: Json  # the record's ``inputs``
    notes: list[str]  # of the reading, which concern each analysis of this evidence
    fits: GroupFits | None  # in edition 2, unless patterns were scored


class StagedGroup(NamedTuple):
    """A result whose maps are written, and wait on the folder's stage for its pictures."""

    section: ReportSection
    finish: Callable[[], Maps]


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
    scales: Mapping[str, str] | None = None,
) -> GroupAnalysis:
    """Check the settings against the inputs, and name the files. No voxel is read yet.

    ``spare_scans`` replace those in the records. ``with_effects`` tests the weights.
    """
    question = question_of(inputs, settings, covariate_name)
    if not inputs.like.is_volume and (settings.min_cluster > 1 or inputs.anatomy):
        raise ValueError(
            advice("{min_cluster} and {anatomy} need volumes, unlike ") + inputs.like.name
        )
    if inputs.anatomy and (inputs.anatomy.volumes > 1 or not inputs.anatomy.is_volume):
        raise ValueError(f"{inputs.anatomy.called('the anatomy')} must be one 3-D volume")
    subjects = SubjectRecords(inputs)
    known_counts = None
    averages = {}
    if settings.edition == 1:
        counts = spare_scans or subjects.spare_scans()
        known_counts = np.array(counts) if inputs.baseline and all(counts) else None
        averages = subjects.averages() if settings.permutations and with_effects else {}
    else:
        subjects.require_edition_2()
    files = group_files(
        inputs,
        question,
        settings,
        _with_any_map(averages),
        with_explained_variance=known_counts is not None,
    )
    folder = Folder(out, "group", files.names, log)
    return GroupAnalysis(
        inputs=inputs,
        settings=settings,
        question=question,
        subjects=subjects,
        spare_scans=known_counts,
        averages=averages,
        is_of_confounds=is_of_confounds,
        scales=(scales or {}) if with_effects else None,
        files=files,
        folder=folder,
    )


def _note_missing_regions(analysis: GroupAnalysis) -> None:
    if regions := analysis.inputs.like.locations:
        maps = zip(analysis.subjects.names(), analysis.inputs.first_maps, strict=True)
        is_missing = {name: np.isnan(image.volume()) for name, image in maps}
        note_missing(regions, is_missing, "the regions %s have no result in %s")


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
        described = describe_group(inputs, analysis.testable_averages)
        fits = None
        if settings.edition == 2:
            fits = analysis.subjects.fits(places_of(inputs.like, voxels))
            _note_missing_regions(analysis)
        if fits:
            described["fits"] = analysis.subjects.described_fits()
        return GroupEvidence(
            lme=lme[:, : len(inputs.models)],
            baseline=lme[:, -1] if inputs.baseline else None,
            voxels=voxels,
            described=described,
            notes=notes_so_far(),
            fits=fits,
        )


def notes_on_subjects(analysis: GroupAnalysis) -> list[str]:
    """What there is to say of variables, groups and options, whichever models are compared."""
    question = analysis.question
    texts = []
    for name, covariate in question.covariates.values():
        texts += covariate_notes(covariate, name, analysis.subjects.names())
    for name, values in question.adjust.items():
        columns, doubt = checked_adjustment(values, name, len(values), are_labels=False)
        if doubt:
            texts.append(doubt)
        if lacking := list(compress(analysis.subjects.names(), np.isnan(columns[:, 0]))):
            texts.append(f"the adjusted tests leave out {listed(lacking)}, who have no {name}")
    if analysis.settings.edition == 2 and question.conditions:
        scans = np.array(analysis.subjects.spare_scans())
        means = [scans[members].mean() for members in question.conditions.values()]
        if max(means) > _UNEQUAL_SCANS * min(means):
            texts.append(
                "the conditions differ in their number of scans, and a model's lead grows with "
                "that, so read a change of the weights, and not of the lead"
            )
    if len(question.groups) > 2 and analysis.settings.permutations:
        texts.append(
            f"the groups {listed(question.groups)} have no corrected map of their difference, "
            "which is for two"
        )
        if not analysis.settings.has_uncorrected:
            texts[-1] += advice("; for uncorrected ones, pass {uncorrected=True}")
    for name in analysis.settings.unused():
        texts.append(
            option_at_fault(name) + advice(" does nothing unless you pass {uncorrected=True}")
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


def _cluster_search(analysis: GroupAnalysis, grid: MapGrid, atlas: Atlas | None) -> ClusterSearch:
    are_regional = analysis.subjects.are_regional
    settings = analysis.settings
    return ClusterSearch(
        neighbours=SEPARATE_REGIONS
        if are_regional
        else neighbours_of(grid, analysis.inputs.surfaces),
        locator=ClusterLocator(grid.like, grid.voxels, atlas),
        is_regional=are_regional,
        permutations=settings.permutations or 0,
        seed=settings.seed,
        threshold=settings.cluster_threshold,
    )


def _with_winners(
    found: Findings,
    compared: ComparedEvidence,
    evidence: GroupEvidence,
    search: ClusterSearch,
    analysis: GroupAnalysis,
) -> Findings:
    """Add the corrected winners, and their relations with covariates and conditions."""
    question = analysis.question
    sides = None
    # A score takes off what a model pays for its columns, but confounds must be paid for.
    if evidence.fits and not evidence.fits.differ_in_confounds(question.sides):
        sides = ScoredSides(compared, evidence.fits)
    parts: Mapping[str, list[int] | slice] = question.conditions or {"": slice(None)}
    winners = {}
    for condition, subjects in parts.items():
        if sides:
            winners[condition] = winners_by_scores(sides, compared.lme, subjects, search)
            continue
        plain, clusters = corrected_winners(
            compared, subjects, search, evidence.baseline, is_of_confounds=analysis.is_of_confounds
        )
        if analysis.settings.edition == 1:
            assert found.uncorrected and isinstance(compared, Selection)
            selected = found.uncorrected.selected
            plain = with_frequencies(
                plain, clusters, compared, selected, search, evidence.baseline, analysis.spare_scans
            )
        winners[condition] = plain
    relations = {word: covariate_findings(compared, word, search) for word in question.covariates}
    for word in question.changes:
        scores = sides.scores() if sides else compared.compared
        relations[word] = change_findings(scores, question, word, search)
    return found._replace(winners=winners, relations=relations)


def _with_effects(
    found: Findings, fits: GroupFits | None, search: ClusterSearch, analysis: GroupAnalysis
) -> Findings:
    """Add the tests of the weights: the plain ones in edition 2, and before that the averaged.

    Edition 2 also adds the estimates of any families' parameters.
    """
    question = analysis.question
    subjects = analysis.subjects
    contrasts = analysis.settings.contrasts or {}
    if fits and analysis.scales is not None:
        weights = chosen_weights(fits, contrasts, subjects.unit(), analysis.scales)
        effects = effect_findings(fits, weights, question, subjects.names(), found.grid, search)
        parameters = parameter_findings(fits, question, found.grid, search)
        return found._replace(effects=effects, parameters=parameters)
    if contrasts and not fits:
        raise ValueError("patterns of voxels have no weights to contrast")
    if averages := analysis.testable_averages:
        read = ((name, read_weights(paths, *found.grid)) for name, paths in averages.items())
        regressors = ModelRegressors(question, subjects.regressors(), subjects.other_models())
        tested = average_findings(found.leaders(), read, subjects.names(), regressors, search)
        return found._replace(averages=tested)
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
    designs = design_drawings(analysis.subjects.designs(), cache)
    pictures = ReportPictures(lead_drawing([section], cache), designs)
    write_report(section, [], states, pictures, {}, path)


def _finish(
    add_last: Callable[[Mapping[str, Writer]], Maps], section: ReportSection, report: Writer | None
) -> Maps:
    """Wait for the pictures, or draw them now, and add them and any report to the folder."""
    writers: dict[str, Writer] = {
        f"{stem}.png": partial(Path.write_bytes, data=picture())
        for stem, picture in section.pictures.items()
    }
    return add_last(writers | {"report.html": report} if report else writers)


def analyse(
    analysis: GroupAnalysis,
    evidence: GroupEvidence,
    held: ExitStack,
    *,
    overwrite: bool,
    name: str = "",
    start: Starter = cache,
    with_peaks: bool = True,
) -> StagedGroup:
    """Select, test, and write the maps. ``name`` is that of a study's comparison.

    Each picture goes to ``start`` as soon as its findings are there. The folder is locked until
    ``held`` closes, before which the result must be finished.
    """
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
    question = analysis.question
    compared = ComparedEvidence(evidence.lme, question, settings)
    if settings.has_uncorrected:
        compared = select(evidence.lme, question, settings)
    backdrop = backdrop_of(inputs, grid)
    subjects = len(evidence.lme) // (len(question.conditions) or 1)
    plain = summarise(compared, grid, atlas) if isinstance(compared, Selection) else None
    found = Findings(grid, question, name, subjects, settings.edition, plain)
    search = _cluster_search(analysis, grid, atlas) if settings.permutations else None
    if search:
        release_free_memory()
        found = found._replace(search=search)
        if question.too_many:
            note("there is no corrected map: " + question.too_many)
        else:
            found = _with_winners(found, compared, evidence, search, analysis)
    drawings = finding_drawings(found, backdrop)
    pictures = {stem: start(drawing) for stem, drawing in drawings.items()}
    peaks = peaks_drawing(found, backdrop.anatomy) if with_peaks else None
    peaks = start(peaks) if peaks else None
    if search:
        found = _with_effects(found, evidence.fits, search, analysis)
    if atlas and plain and isinstance(compared, Selection):
        labels = found.corrected.labels if found.corrected else None
        regions = region_table(atlas, grid, plain, compared.overall, labels)
        found = found._replace(uncorrected=plain._replace(regions=regions))
    analysis.subjects.require_unchanged()

    files = analysis.files
    folder = analysis.folder
    if found.effects:
        of_effects = effect_drawings(found)
        pictures |= {stem: start(drawing) for stem, drawing in of_effects.items()}
        add_effects(files, found, of_effects)
        if found.parameters:
            of_parameters = parameter_drawings(found, backdrop)
            pictures |= {stem: start(drawing) for stem, drawing in of_parameters.items()}
            add_parameters(files, found, of_parameters)
        folder = Folder(folder.path, "group", files.names, folder.log)
    results = describe_findings(compared, found)
    record = new_record("group", evidence.described, settings.recorded(), results, folder.files)
    section = ReportSection(found, record, pictures, peaks, backdrop.anatomy)
    release_free_memory()
    writers = files.writers(files.contents(GroupOutcome(compared, found)), grid.like, grid.voxels)
    add_last = folder.begin(writers, record, held, overwrite=overwrite)
    report = partial(_write_report, section, analysis) if settings.report else None
    return StagedGroup(section, partial(_finish, add_last, section, report))


@isolated
def group_maps(
    models: Mapping[str, Sequence[MapLike] | MapLike],
    out: PathLike,
    *,
    families: Mapping[str, Sequence[str]] | None = None,
    mask: MapLike | None = None,
    alpha0: float | None = None,
    method: Literal["vb", "gibbs", "exact", "ep", "auto"] | None = UNSTATED_METHOD,
    nan_policy: Literal["propagate", "omit"] = UNSTATED_NAN_POLICY,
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
    edition: Literal[1, 2] = 1,
    contrasts: Mapping[str, Contrast] | None = None,
    covariates: Variables | None = None,
    adjust: Variables | None = None,
    cluster_threshold: float = THRESHOLD,
    uncorrected: bool = False,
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
    edition : 1 or 2
        2 is recommended, and takes maps that `cv_lme_maps` made in that edition. Its findings are
        those of `fastbms.compare`, and it tests the plain weights by `fastbms.group.effect_test`.
        It needs no ``baseline``, and corrects the map of conditions too. The next five are its own.
    contrasts : dict, optional
        Further weights to test, as ``{"name": {"model": "each", "weights": {"a": 1, "b": -1}}}``.
    covariates, adjust : dict, optional
        Variables by name, each with its value in each subject. Models and weights are tested
        against each covariate. Those tests, and the weights' means, are adjusted for ``adjust``.
    cluster_threshold : float
        The z above which clusters form.
    uncorrected : bool
        Also write the maps of random-effects selection, which edition 1 always does.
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
    method = method or (UNSTATED_METHOD if groups is None and conditions is None else "auto")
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
    if inputs.like.locations:
        settings = settings.for_regions()
    analysis = group_analysis(inputs, settings, out)
    if settings.edition == 1 and settings.permutations and analysis.question.too_many:
        raise ValueError(analysis.question.too_many)
    analysis.folder.prepare(overwrite=overwrite)
    if not ignore_labels:
        labels = settings.groups or settings.conditions
        require_group_labels(inputs, analysis.question.conditions.values(), labels)
    evidence = load(analysis, by_records=not ignore_records, progress=progress)
    with gathered(), ExitStack() as held:
        return analyse(analysis, evidence, held, overwrite=overwrite).finish()

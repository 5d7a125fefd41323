"""The files of a subject and of the group, and how maps and tables are written.

A new map is one entry in `subject_files` or `group_files`: its name, and a function from the
finished analysis to its values. The record, the refusal to overwrite and the check that a folder
is complete all follow from that.

A map has values only in the voxels that were analysed, which for the group are those that
`load_evidence` kept. Elsewhere it is NaN, or 0 if it holds integers.
"""

import csv
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cache, partial
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from nibabel.cifti2.cifti2 import Cifti2Image
from nibabel.cifti2.cifti2_axes import ScalarAxis
from nibabel.gifti.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

from ..._analysis.selection import probability_by_row
from ..._arrays.checks import Array
from .._names import (
    AVERAGE_ENDING,
    BASELINE,
    BY_REGION,
    DESIGN_ENDING,
    DESIGNS,
    FITS,
    MAP_ENDING,
    baseline_of_set,
    file_stems,
)
from .._settings import GroupSettings, SubjectSettings
from .._sources.formats import regions_within
from .._sources.images import Image, deflated, map_of, on_whole_grid
from .._sources.inputs import GroupInputs, SubjectInputs, is_by_region, is_regional
from .._sources.regions import REGION
from .._sources.surfaces import MAP_COLUMNS, NODE_INDEX, STRUCTURE, FlatImage
from .folder import Writer

if TYPE_CHECKING:  # these are slow to import, and the files' names are needed first
    import pandas as pd

    from .._steps.compare import ComparedEvidence, Question
    from .._steps.findings import Findings
    from .._steps.fit import DesignMatrix, Fit

_Result = TypeVar("_Result")
# A map with a value for each voxel, a table, or what writes any other file.
Content: TypeAlias = "Array | pd.DataFrame | Writer"
_FIELDS = "alpha", "expected_frequency", "likeliest_frequency", "exceedance", "protected_exceedance"
_PART_FIELDS = "expected_frequency", "exceedance", "protected_exceedance"


def _as_text(cell: object) -> object:
    """Mark a name that starts like a formula as text, or a spreadsheet would run it."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def table_writer(table: "pd.DataFrame") -> Callable[[Path], None]:
    texts = table.apply(
        lambda column: column if column.dtype.kind in "fiub" else column.map(_as_text)
    )
    return lambda path: texts.rename(columns=_as_text).to_csv(
        path, sep="\t", index=False, na_rep="n/a"
    )


def _design_writers(designs: Sequence["DesignMatrix"]) -> list[Callable[[Path], None]]:
    """As `table_writer` would, but a column that models share is formatted once."""

    @cache
    def formatted(column: bytes) -> list[str]:
        return list(map(repr, np.frombuffer(column).tolist()))

    def write(design: "DesignMatrix", path: Path) -> None:
        columns = [formatted(column.tobytes()) for column in design.matrix.T]
        rows = zip(*columns, strict=True) if columns else [()] * len(design.matrix)
        with path.open("w", encoding="utf-8", newline="") as file:
            header = csv.writer(file, delimiter="\t", lineterminator=os.linesep)
            header.writerow(map(_as_text, design.columns))
            file.write("".join("\t".join(row) + os.linesep for row in rows))

    return [partial(write, design) for design in designs]


def _write_flat(like: FlatImage, values: Array, path: Path) -> None:
    name = path.name.removesuffix(like.suffix)
    if like.suffix == ".tsv":
        import pandas as pd

        columns = dict(zip(MAP_COLUMNS, [like.locations, values], strict=True))
        table_writer(pd.DataFrame(columns))(path)
    elif like.suffix == ".func.gii":  # GIFTI has no float64
        arrays = [GiftiDataArray(values.astype(np.float32), meta={"Name": name})]
        if like.vertices is not None:
            arrays.insert(0, GiftiDataArray(like.vertices.astype(np.int32), NODE_INDEX))
        meta = GiftiMetaData({STRUCTURE: like.layout} if like.layout else {})
        GiftiImage(darrays=arrays, meta=meta).to_filename(path)
    else:
        image = Cifti2Image(values[None], (ScalarAxis([name]), like.layout))
        image.nifti_header.set_intent("ConnParcelScalr" if like.locations else "ConnDenseScalar")
        image.to_filename(path)


def _map_writer(like: Image, values: Array, voxels: Array) -> Callable[[Path], object]:
    """Write a map in the format of ``like``. Outside the voxels, it is NaN, or 0 for labels."""
    outside = np.nan if values.dtype.kind == "f" else 0
    if isinstance(like, FlatImage):
        return lambda path: _write_flat(like, on_whole_grid(like, values, voxels, outside), path)
    return lambda path: path.write_bytes(deflated(map_of(like, values, voxels, outside).to_bytes()))


def _region_table(maps: Mapping[str, Array], like: Image, voxels: Array) -> "pd.DataFrame":
    import pandas as pd

    columns = {
        name: on_whole_grid(like, values, voxels, np.nan if values.dtype.kind == "f" else 0)
        for name, values in maps.items()
    }
    return pd.DataFrame({REGION: like.locations} | columns)


class Files(Generic[_Result]):
    """An analysis's files: their names, known at once, and how each follows from its result.

    Maps are in the format of ``like``, which gives them their suffix. If they are ``by_region``,
    they are the columns of one table instead.
    """

    def __init__(self, like: Image, *, by_region: bool) -> None:
        self._suffix = "" if by_region else like.suffix
        self._by_region = by_region
        self._maps: list[str] = []
        self._entries: list[tuple[list[str], Callable[[_Result], Iterable[Content]] | None]] = []

    def add_files(self, names: list[str], each: Callable[[_Result], Iterable[Content]]) -> None:
        self._entries.append((names, each))

    def add_file(self, name: str, content: Callable[[_Result], Content]) -> None:
        self.add_files([name], lambda result: [content(result)])

    def add_last(self, name: str) -> None:
        """Name a file that has no content here, as its command writes it after all others."""
        self._entries.append(([name], None))

    def add_maps(
        self, names: Iterable[str], ending: str, rows: Callable[[_Result], Iterable[Content]]
    ) -> None:
        """One map for each of the ``names``, such as the models', from its row."""
        maps = [name + ending + self._suffix for name in names]
        self._maps += maps
        self.add_files(maps, rows)

    def add_map(self, name: str, values: Callable[[_Result], Array]) -> None:
        self.add_maps([name], "", lambda result: [values(result)])

    @property
    def names(self) -> list[str]:
        names = [name for names, _ in self._entries for name in names]
        if not self._by_region:
            return names
        if len(set(self._maps)) < len(self._maps):
            raise ValueError("two names would share a column of the results; rename one of them")
        return [BY_REGION, *(name for name in names if name not in self._maps)]

    def contents(self, result: _Result) -> dict[str, Content]:
        found: dict[str, Content] = {}
        for names, each in self._entries:
            if each:
                found.update(zip(names, each(result), strict=True))
        return found

    def writers(
        self, contents: Mapping[str, Content], like: Image, voxels: Array
    ) -> dict[str, Writer]:
        writers: dict[str, Writer] = {}
        columns = {}
        for name, content in contents.items():
            if isinstance(content, np.ndarray) and self._by_region:
                columns[name] = content
            elif isinstance(content, np.ndarray):
                writers[name] = _map_writer(like, content, voxels)
            elif callable(content):
                writers[name] = content
            else:
                writers[name] = table_writer(content)
        if self._by_region:
            writers[BY_REGION] = table_writer(_region_table(columns, like, voxels))
        return writers


def _fits_writer(fit: "Fit") -> Writer:
    from .fits import write_fits

    assert fit.fits and fit.places is not None, "edition 2 keeps them, but for patterns"
    inside = np.flatnonzero(fit.inside)
    return partial(write_fits, fit.fits.of_voxels(inside), fit.places[inside])


def _distinct_columns(models: list[str], fit: "Fit") -> Writer:
    """Write all designs' columns once. Another version of one is named by its first model too."""
    from .._steps.fit import DesignMatrix

    versions: dict[tuple[object, bytes], tuple[str, Array]] = {}
    names = set()
    for model, design in zip(models, fit.designs, strict=True):
        for name, values in zip(design.columns, design.matrix.T, strict=True):
            label = f"{name} in {model}" if name in names else str(name)
            versions.setdefault((name, values.tobytes()), (label, values))
            names.add(name)
    labels = [label for label, _ in versions.values()]
    scans = len(fit.designs[0].matrix)
    matrix = np.reshape([values for _, values in versions.values()], (-1, scans)).T
    return _design_writers([DesignMatrix(matrix, labels)])[0]


def _estimate_maps(model: str, fit: "Fit") -> list[Content]:
    found = fit.estimates[model]
    return [(found.best + 1).astype(np.int16), *found.mean, *found.sd]


def subject_files(
    inputs: SubjectInputs, settings: SubjectSettings, baseline_models: Sequence[str]
) -> "Files[Fit]":
    """List a subject's files. ``baseline_models`` has a model for each set of own confounds."""
    models = list(inputs.models)
    by_region = is_by_region(settings, inputs)
    files: Files[Fit] = Files(inputs.runs[0], by_region=by_region)
    files.add_maps(models, MAP_ENDING, lambda fit: fit.evidence)
    for model, family in inputs.families.items():
        stems = file_stems(family.values)
        endings = ["best", *(f"{stem}_{kind}" for kind in ("mean", "sd") for stem in stems)]
        names = [f"{model}_{ending}" for ending in endings]
        files.add_maps(names, "", partial(_estimate_maps, model))
    if settings.baseline:
        files.add_map(BASELINE, lambda fit: fit.baseline())
    if settings.baseline and len(baseline_models) > 1:
        rows = [models.index(model) for model in baseline_models]
        names = [baseline_of_set(at) for at in range(len(rows))]
        files.add_maps(names, "", lambda fit: fit.baselines_of(rows))
    if settings.noise == "voxel":
        files.add_map("ar1", lambda fit: np.asarray(fit.noise.covariance.rho))
    if settings.noise == "arma" and not is_regional(settings, inputs):
        files.add_map("arma_rho", lambda fit: np.asarray(fit.noise.covariance.rho))
        files.add_map("arma_phi", lambda fit: np.asarray(fit.noise.covariance.phi))
    if settings.probabilities:
        files.add_maps(models, "_probability", lambda fit: fit.probabilities())
    if (base := settings.log_bf) is not None:
        others = [name for name in models if name != base]
        files.add_maps(others, "_log_bf", lambda fit: fit.log_bf(models.index(base)))
    if settings.average:
        files.add_maps(settings.average, AVERAGE_ENDING, lambda fit: fit.averages)
    if inputs.atlas and is_regional(settings, inputs):
        files.add_file("regions.tsv", lambda fit: fit.regions)
    if settings.edition == 2 and not is_regional(settings, inputs):
        files.add_file(FITS, _fits_writer)
    if settings.save_designs and by_region:
        files.add_file(DESIGNS, partial(_distinct_columns, models))
    elif settings.save_designs:
        tables = [model + DESIGN_ENDING for model in models]
        files.add_files(tables, lambda fit: _design_writers(fit.designs))
    return files


class GroupOutcome(NamedTuple):
    """All that the group's maps and tables are made from. They cover ``found.grid``."""

    selection: "ComparedEvidence"  # a `Selection`, if there are uncorrected maps
    found: "Findings"


def _label_table(names: list[str], labels: Array) -> "pd.DataFrame":
    import pandas as pd

    from .._steps.uncorrected import label_counts

    voxels = label_counts(labels, names)
    return pd.DataFrame({"index": range(1, len(names) + 1), "name": names, "voxels": voxels})


def _selected_labels(outcome: GroupOutcome) -> "pd.DataFrame":
    plain = outcome.found.uncorrected
    assert plain
    return _label_table(plain.names, plain.selected)


def _corrected_labels(condition: str, outcome: GroupOutcome) -> "pd.DataFrame":
    return _label_table(outcome.found.names, outcome.found.winners[condition].labels)


def _field_of(results: str, key: str, field: str) -> Callable[[GroupOutcome], Array]:
    """Get a field of one of the results that go by name, such as the winners in a condition."""
    return lambda outcome: getattr(attrgetter(results)(outcome)[key], field)


def _fixed_effects(outcome: GroupOutcome, *, as_probability: bool) -> list[Content]:
    """Each image is made only as it is written, since there may be hundreds of models."""
    rows = len(outcome.selection.question.compared)
    values_of: Callable[[int], Array] = outcome.selection.fixed_evidence
    if as_probability:
        values_of = probability_by_row(values_of, rows)
    like, voxels = outcome.found.grid
    if like.locations:
        return list(map(values_of, range(rows)))

    def write(row: int, path: Path) -> None:
        _map_writer(like, values_of(row), voxels)(path)

    return [partial(write, row) for row in range(rows)]


def _add_selection(files: Files[GroupOutcome], like: Image, question: "Question") -> None:
    for field in _FIELDS:
        files.add_maps(
            question.overall_names, f"_{field}", attrgetter(f"selection.overall.{field}")
        )
    files.add_map("omnibus_risk", attrgetter("selection.overall.omnibus_risk"))
    files.add_map("selected_model", attrgetter("found.uncorrected.selected"))
    # A map of regions is itself a table of the usual name.
    labels = "selected_model_labels.tsv" if like.suffix == ".tsv" else "selected_model.tsv"
    files.add_file(labels, _selected_labels)
    files.add_last("overview.png")
    files.add_map("thresholded_model", attrgetter("found.uncorrected.thresholded"))


def _add_parts(files: Files[GroupOutcome], question: "Question") -> None:
    """The uncorrected maps of groups and conditions."""
    if question.groups:
        for field in "log_bf", "probability_same":
            files.add_map(f"groups_{field}", attrgetter(f"selection.difference.{field}"))
    for part in question.groups | question.conditions:
        in_part = [f"{part}_{name}" for name in question.compared]
        for field in _PART_FIELDS:
            files.add_maps(in_part, f"_{field}", _field_of("selection.parts", part, field))


def _add_winners(files: Files[GroupOutcome], question: "Question", edition: int) -> None:
    for condition in question.conditions or [""]:
        start = f"{condition}_" if condition else ""
        names = [start + name for name in question.compared]
        files.add_map(f"{start}corrected_model", _field_of("found.winners", condition, "labels"))
        files.add_maps(names, "_cluster_p", _field_of("found.winners", condition, "p"))
        if edition == 2:
            files.add_maps(names, "_z", _field_of("found.winners", condition, "z"))
            files.add_file(f"{start}corrected_model.tsv", partial(_corrected_labels, condition))
        if condition:
            files.add_last(f"{start}overview.png")
    files.add_file("findings.tsv", attrgetter("found.table"))


def _add_relations(files: Files[GroupOutcome], question: "Question") -> None:
    for word in *question.covariates, *question.changes:
        of_relation = partial(_field_of, "found.relations", word)
        files.add_maps(question.compared, f"_{word}_z", of_relation("z"))
        files.add_maps(question.compared, f"_{word}_p", of_relation("p"))
        files.add_map(f"{word}_model", of_relation("labels"))
        files.add_file(f"{word}_clusters.tsv", of_relation("clusters"))
        files.add_last(f"{word}.png")


def add_effects(files: Files[GroupOutcome], found: "Findings", pictures: Collection[str]) -> None:
    """Add the effects of edition 2. Which weights they are shows only in the subjects' fits."""
    assert found.effects
    effects = found.effects.effects
    stems = [effect.stem for effect in effects]
    estimates = [effect.estimate_map for effect in effects]
    files.add_maps(estimates, "", lambda _: [effect.estimate for effect in effects])
    files.add_maps(stems, "_effect_z", lambda _: [effect.z for effect in effects])
    files.add_maps(stems, "_effect_p", lambda _: [effect.p for effect in effects])
    files.add_file("effects.tsv", attrgetter("found.effects.table"))
    if found.effects.by_subject is not None:
        files.add_file("weights.tsv", attrgetter("found.effects.by_subject"))
    for name in pictures:
        files.add_last(f"{name}.png")


def add_parameters(
    files: Files[GroupOutcome], found: "Findings", pictures: Collection[str]
) -> None:
    """Add the maps of the families' parameters, which likewise show only in the subjects' fits."""
    assert found.parameters
    families, table = found.parameters
    means = {parameter.stem: parameter.mean for each in families for parameter in each.parameters}
    files.add_maps(means, "_mean", lambda _: means.values())
    stems = [family.stem for family in families]
    files.add_maps(stems, "_parameters_p", lambda _: [family.p for family in families])
    files.add_file("parameters.tsv", lambda _: table)
    for name in pictures:
        files.add_last(f"{name}.png")


def group_files(
    inputs: GroupInputs,
    question: "Question",
    settings: GroupSettings,
    averaged: Collection[str],
    *,
    with_explained_variance: bool,
) -> Files[GroupOutcome]:
    """List the group's files. ``averaged`` names the averaged weights that edition 1 tests."""
    like = inputs.like
    files = Files[GroupOutcome](like, by_region=settings.edition == 2 and bool(like.locations))
    is_corrected = settings.permutations and not question.too_many
    if settings.has_uncorrected:
        _add_selection(files, like, question)
    elif is_corrected and not question.conditions:
        files.add_last("overview.png")
    if is_corrected:
        _add_winners(files, question, settings.edition)
        if with_explained_variance:
            files.add_map("explained_variance", attrgetter("found.corrected.explained_variance"))
        _add_relations(files, question)
    if averaged:
        files.add_maps(averaged, "_mean", attrgetter("found.averages.mean"))
        files.add_maps(averaged, "_effect_p", attrgetter("found.averages.p"))
        files.add_file("effects.tsv", attrgetter("found.averages.clusters"))
    if settings.has_uncorrected:
        _add_parts(files, question)
    if settings.ffx:
        compared = question.compared
        files.add_maps(compared, "_ffx_log_evidence", partial(_fixed_effects, as_probability=False))
        files.add_maps(compared, "_ffx_probability", partial(_fixed_effects, as_probability=True))
    if settings.has_uncorrected and like.is_volume:
        files.add_file("clusters.tsv", attrgetter("found.uncorrected.clusters"))
    if settings.has_uncorrected and (inputs.atlas or regions_within(like)):
        files.add_file("regions.tsv", attrgetter("found.uncorrected.regions"))
    if settings.report:
        files.add_last("report.html")
    return files

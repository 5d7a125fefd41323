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
from .._names import AVERAGE_ENDING, BASELINE, DESIGN_ENDING, MAP_ENDING, baseline_of_set
from .._settings import GroupSettings, SubjectSettings
from .._sources.formats import regions_within
from .._sources.images import Image, deflated, map_of, on_whole_grid
from .._sources.inputs import GroupInputs, SubjectInputs, is_regional
from .._sources.surfaces import MAP_COLUMNS, NODE_INDEX, STRUCTURE, FlatImage
from .folder import Writer

if TYPE_CHECKING:  # these are slow to import, and the files' names are needed first
    import pandas as pd

    from .._steps.compare import Question, Selection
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


def writers_of(contents: Mapping[str, Content], like: Image, voxels: Array) -> dict[str, Writer]:
    writers = {}
    for name, content in contents.items():
        if isinstance(content, np.ndarray):
            writers[name] = _map_writer(like, content, voxels)
        elif callable(content):
            writers[name] = content
        else:
            writers[name] = table_writer(content)
    return writers


class Files(Generic[_Result]):
    """An analysis's files: their names, known at once, and how each follows from its result.

    Maps are in the format of ``like``, which gives them their suffix.
    """

    def __init__(self, like: Image) -> None:
        self._suffix = like.suffix
        self._entries: list[tuple[list[str], Callable[[_Result], Iterable[Content]]]] = []

    def add_files(self, names: list[str], each: Callable[[_Result], Iterable[Content]]) -> None:
        self._entries.append((names, each))

    def add_file(self, name: str, content: Callable[[_Result], Content]) -> None:
        self.add_files([name], lambda result: [content(result)])

    def add_maps(
        self, names: Iterable[str], ending: str, rows: Callable[[_Result], Iterable[Content]]
    ) -> None:
        """One map for each of the ``names``, such as the models', from its row."""
        self.add_files([name + ending + self._suffix for name in names], rows)

    def add_map(self, name: str, values: Callable[[_Result], Array]) -> None:
        self.add_file(name + self._suffix, values)

    @property
    def names(self) -> list[str]:
        return [name for names, _ in self._entries for name in names]

    def contents(self, result: _Result) -> dict[str, Content]:
        found: dict[str, Content] = {}
        for names, each in self._entries:
            found.update(zip(names, each(result), strict=True))
        return found


def subject_files(
    inputs: SubjectInputs, settings: SubjectSettings, baseline_models: Sequence[str]
) -> "Files[Fit]":
    """List a subject's files. ``baseline_models`` has a model for each set of own confounds."""
    models = list(inputs.models)
    files: Files[Fit] = Files(inputs.runs[0])
    files.add_maps(models, MAP_ENDING, lambda fit: fit.evidence)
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
    if inputs.atlas:
        files.add_file("regions.tsv", lambda fit: fit.regions)
    if settings.save_designs:
        tables = [model + DESIGN_ENDING for model in models]
        files.add_files(tables, lambda fit: _design_writers(fit.designs))
    return files


class GroupOutcome(NamedTuple):
    """All that the group's files are made from. Maps cover the voxels of ``found.grid``."""

    selection: "Selection"
    found: "Findings"
    pictures: dict[str, bytes]  # as PNG: the overview, and each covariate's by its word
    report: Writer


def _label_table(outcome: GroupOutcome) -> "pd.DataFrame":
    import pandas as pd

    names = outcome.found.names
    won = outcome.found.counts(outcome.found.selected)
    return pd.DataFrame({"index": range(1, len(names) + 1), "name": names, "voxels": won})


def _picture(name: str, outcome: GroupOutcome) -> Writer:
    return partial(Path.write_bytes, data=outcome.pictures[name])


def _of_covariate(word: str, field: str, outcome: GroupOutcome) -> Array:
    return getattr(outcome.found.relations[word], field)


def _of_part(part: str, field: str, outcome: GroupOutcome) -> Array:
    return getattr(outcome.selection.parts[part], field)


def _fixed_effects(outcome: GroupOutcome, *, as_probability: bool) -> list[Writer]:
    """Each map is made only as it is written, since there may be hundreds of models."""
    rows = len(outcome.selection.question.compared)
    values_of: Callable[[int], Array] = outcome.selection.fixed_evidence
    if as_probability:
        values_of = probability_by_row(values_of, rows)
    like, voxels = outcome.found.grid

    def write(row: int, path: Path) -> None:
        _map_writer(like, values_of(row), voxels)(path)

    return [partial(write, row) for row in range(rows)]


def group_files(
    inputs: GroupInputs,
    question: "Question",
    settings: GroupSettings,
    averaged: Collection[str],
    *,
    with_explained_variance: bool,
) -> Files[GroupOutcome]:
    """List the group's files. ``averaged`` names the regressors whose weights are tested."""
    like = inputs.like
    compared = question.compared
    files = Files[GroupOutcome](like)
    for field in _FIELDS:
        files.add_maps(
            question.overall_names, f"_{field}", attrgetter(f"selection.overall.{field}")
        )
    files.add_map("omnibus_risk", attrgetter("selection.overall.omnibus_risk"))
    files.add_map("selected_model", attrgetter("found.selected"))
    # A map of regions is itself a table of the usual name.
    labels = "selected_model_labels.tsv" if like.suffix == ".tsv" else "selected_model.tsv"
    files.add_file(labels, _label_table)
    files.add_file("overview.png", partial(_picture, "overview"))
    files.add_map("thresholded_model", attrgetter("found.thresholded"))
    if settings.permutations and not question.too_many:
        files.add_map("corrected_model", attrgetter("found.corrected.labels"))
        files.add_maps(compared, "_cluster_p", attrgetter("found.corrected.p"))
        files.add_file("findings.tsv", attrgetter("found.corrected.clusters"))
        if with_explained_variance:
            files.add_map("explained_variance", attrgetter("found.corrected.explained_variance"))
        for word in question.covariates:
            files.add_maps(compared, f"_{word}_z", partial(_of_covariate, word, "z"))
            files.add_maps(compared, f"_{word}_p", partial(_of_covariate, word, "p"))
            files.add_map(f"{word}_model", partial(_of_covariate, word, "labels"))
            files.add_file(f"{word}_clusters.tsv", partial(_of_covariate, word, "clusters"))
            files.add_file(f"{word}.png", partial(_picture, word))
    if averaged:
        files.add_maps(averaged, "_mean", attrgetter("found.effects.mean"))
        files.add_maps(averaged, "_effect_p", attrgetter("found.effects.p"))
        files.add_file("effects.tsv", attrgetter("found.effects.clusters"))
    if question.groups:
        for field in "log_bf", "probability_same":
            files.add_map(f"groups_{field}", attrgetter(f"selection.difference.{field}"))
    for part in question.groups | question.conditions:
        in_part = [f"{part}_{name}" for name in compared]
        for field in _PART_FIELDS:
            files.add_maps(in_part, f"_{field}", partial(_of_part, part, field))
    if settings.ffx:
        files.add_maps(compared, "_ffx_log_evidence", partial(_fixed_effects, as_probability=False))
        files.add_maps(compared, "_ffx_probability", partial(_fixed_effects, as_probability=True))
    if like.is_volume:
        files.add_file("clusters.tsv", attrgetter("found.clusters"))
    if inputs.atlas or regions_within(like):
        files.add_file("regions.tsv", attrgetter("found.regions"))
    if settings.report:
        files.add_file("report.html", attrgetter("report"))
    return files

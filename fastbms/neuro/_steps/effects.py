"""The effects of edition 2: tests of plain weights and their contrasts, by ``effect_test``.

Each weight is tested for its mean, against each covariate, and for its change between conditions.
"""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import chain, compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ... import group
from ..._arrays.checks import Array
from ..._arrays.messages import listed, nearest, quoted
from ..._limits import ANY_Z, LEVEL
from ..._notes import note
from ..._options import message_of
from .._names import file_stems, is_derivative_column
from .._settings import Contrast
from .compare import Question
from .places import ClusterSearch, MapGrid
from .scores import GroupFits

MEAN = "mean"
# With more weights than this, a regressor is tested in only one of the models that have it.
_MOST_WEIGHTS = 24
_COLUMNS = (
    *("regressor", "model", "test", "sign", "voxels", "subjects"),
    *("p", "z", "estimate", "low", "high", "unit"),
)


class Weight(NamedTuple):
    """A regressor's weight in one model, or a contrast of that model's weights."""

    name: str
    model: str
    factors: Mapping[str, float]
    label: str  # its name, with the model's if several models have it
    unit: str
    is_common: bool = False  # whether all models have it, so that it is not in question


class WeightTest(NamedTuple):
    """What is asked of each weight."""

    word: str  # in the maps' names; that of the relation of the models, if it goes with one
    name: str  # in the table
    subjects: Sequence[int]  # their positions among the maps
    earlier: Sequence[int] = ()  # for a change, the same subjects' in the first condition
    covariate: Array | None = None
    levels: Sequence[str] = ()  # the two groups or conditions, of which the first is subtracted
    held: Mapping[Hashable, Sequence[str]] | None = None  # the variables that are adjusted for


class Effect(NamedTuple):
    """One test of one weight."""

    weight: Weight
    test: WeightTest
    stem: str  # of its maps
    estimate: Array
    z: Array
    p: Array
    rows: pd.DataFrame  # its part of the table

    @property
    def estimate_map(self) -> str:
        is_slope = self.test.covariate is not None and not self.test.levels
        return self.stem + ("_slope" if is_slope else "_mean")

    @property
    def passed(self) -> pd.DataFrame:
        return self.rows[self.rows.p <= LEVEL]


class EffectFindings(NamedTuple):
    effects: list[Effect]
    table: pd.DataFrame  # effects.tsv: each cluster that passes, or each region whatever its p
    by_subject: pd.DataFrame | None  # weights.tsv, for regions

    @property
    def words(self) -> list[str]:
        return list(dict.fromkeys(effect.test.word for effect in self.effects))

    def of(self, word: str) -> list[Effect]:
        return [effect for effect in self.effects if effect.test.word == word]


def model_of_contrast(
    name: str,
    contrast: Contrast,
    regressors: Mapping[str, Sequence[str]],
    preferred: Sequence[str] = (),
) -> str:
    """The model that a contrast names, or else the first that has all of its regressors."""
    model = contrast.get("model")
    if model is not None and model not in regressors:
        raise ValueError(
            f"the contrast {quoted(name)} names {quoted(model)}, which is not a model"
            + nearest(model, regressors)
        )
    candidates = [*preferred, *regressors] if model is None else [model]
    for candidate in candidates:
        if set(contrast["weights"]) <= set(regressors[candidate]):
            return candidate
    known = set(chain(*(regressors[candidate] for candidate in candidates)))
    owner = "no model has" if model is None else f"model {quoted(model)} lacks"
    for regressor in contrast["weights"]:
        if regressor not in known:
            raise ValueError(
                f"{owner} the regressor {quoted(regressor)} of the contrast {quoted(name)}"
                + nearest(regressor, known)
            )
    raise ValueError(f"no one model has all regressors of the contrast {quoted(name)}")


def chosen_weights(
    fits: GroupFits, contrasts: Mapping[str, Contrast], unit: str, modulators: Mapping[str, str]
) -> list[Weight]:
    """The contrasts, and then the regressors of each model that no other contains, the common last.

    In a smaller model, a regressor would take up the effects of those that it goes with.
    ``modulators`` says what scales a regressor, as far as that is known.
    """

    def unit_of(regressors: Sequence[str]) -> str:
        scales = {modulators.get(name) for name in regressors}
        if len(scales) > 1:
            return f"{unit} per unit of the regressors"
        scale = scales.pop()
        return f"{unit} per unit of {scale}" if scale else unit

    (fullest,) = fits.fullest([fits.models])
    weights = []
    for name, contrast in contrasts.items():
        model = model_of_contrast(name, contrast, fits.regressors, fullest)
        factors = contrast["weights"]
        weights.append(Weight(name, model, factors, name, unit_of(list(factors))))

    models_of: dict[str, list[str]] = {}
    for model in fullest:
        for name in fits.regressors[model]:
            if not is_derivative_column(name, fits.regressors[model]):
                models_of.setdefault(name, []).append(model)
    if sum(map(len, models_of.values())) > max(_MOST_WEIGHTS, len(models_of)):
        note(
            f"{len(fullest)} models are contained in no other, so each regressor's weight was "
            "taken from the first of them that has it; for another model's, name a contrast"
        )
        models_of = {name: models[:1] for name, models in models_of.items()}
    for name, models in models_of.items():
        for model in models:
            label = f"{name} in {model}" if len(models) > 1 or name in contrasts else name
            is_common = all(name in names for names in fits.regressors.values())
            weights.append(Weight(name, model, {name: 1.0}, label, unit_of([name]), is_common))
    return sorted(weights, key=lambda weight: weight.is_common)


def _tests(question: Question, count: int) -> Iterator[WeightTest]:
    if not question.conditions:
        yield WeightTest("", MEAN, range(count), held=question.held_for())
    for word, (name, covariate) in question.covariates.items():
        if covariate.levels:
            name = f"{covariate.levels[1]} minus {covariate.levels[0]}"
        held = question.held_for(word)
        yield WeightTest(word, name, range(count), (), covariate.values, covariate.levels, held)
    for word, (first, later) in question.changes.items():
        positions = question.conditions
        yield WeightTest(
            word, f"{later} minus {first}", positions[later], positions[first], None, (first, later)
        )
    for condition, members in question.conditions.items():
        yield WeightTest(f"in_{condition}", f"{MEAN} in {condition}", members)


def _rows(
    weight: Weight,
    test: WeightTest,
    result: group.EffectTest,
    is_tested: Array,
    grid: MapGrid,
    search: ClusterSearch,
) -> list[list[object]]:
    """List the clusters that pass, the heaviest first; or all regions, in their order."""
    clusters = [cluster for cluster in result.clusters if cluster.p <= LEVEL]
    if grid.like.locations:
        clusters = sorted(result.clusters, key=lambda cluster: cluster.peak)
    unit = weight.unit
    if test.covariate is not None and not test.levels:
        unit += f", per unit of {test.name}"
    rows = []
    for cluster in clusters:
        (voxels,) = cluster.voxels
        sign = "positive" if cluster.sign > 0 else "negative"
        subjects = np.count_nonzero(is_tested[:, voxels].any(axis=1))
        row = [weight.name, weight.model, test.name, sign, cluster.size, subjects, cluster.p]
        row += [result.z[cluster.peak], cluster.mean, *cluster.interval, unit]
        rows.append([*row, *search.locator.cells(voxels, np.abs(result.z[voxels]))])
    return rows


def tested(
    values: Array, test: WeightTest, grid: MapGrid, search: ClusterSearch
) -> group.EffectTest:
    options = search.options
    if grid.like.locations:  # regions form no clusters, so each gets its p
        options["threshold"] = ANY_Z
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # notes say it
        return group.effect_test(values, covariate=test.covariate, adjust=test.held, **options)


def effect_findings(
    fits: GroupFits,
    weights: list[Weight],
    question: Question,
    subjects: list[str],
    grid: MapGrid,
    search: ClusterSearch,
) -> EffectFindings:
    """Test each weight in each way that the question calls for. ``subjects`` names the maps."""
    effects = []
    all_rows: list[list[object]] = []
    by_subject = {}
    for weight, stem in zip(weights, file_stems(weight.label for weight in weights), strict=True):
        of_maps = fits.weights(weight.model, weight.factors)
        is_absent = np.all(np.isnan(of_maps), axis=1)
        if is_absent.any():
            who = "all subjects" if is_absent.all() else listed(compress(subjects, is_absent))
            note(
                f"the effect of {quoted(weight.label)} leaves out {who}, whose model lacks a "
                "regressor of it, or cannot tell that from its other columns"
            )
        if is_absent.all():
            continue
        if grid.like.locations:
            by_subject[weight.label] = of_maps.ravel()

        for test in _tests(question, len(subjects)):
            values = of_maps[test.subjects]
            if test.earlier:
                values -= of_maps[test.earlier]
            try:
                result = tested(values, test, grid, search)
            except ValueError as error:  # as when too few of the subjects have this weight
                note(f"{quoted(weight.label)} has no test of {test.name}: " + message_of(error))
                continue
            rows = _rows(
                weight, test, result, ~np.isnan(values[np.array(result.subjects)]), grid, search
            )
            table = search.locator.table(rows, _COLUMNS)
            all_rows += rows
            name = f"{stem}_{test.word}" if test.word else stem
            effects.append(Effect(weight, test, name, result.estimate, result.z, result.p, table))

    table_of_weights = None
    if grid.like.locations:
        regions = np.array(grid.like.locations)[grid.voxels]
        index = pd.MultiIndex.from_product([subjects, regions], names=["subject", "region"])
        table_of_weights = pd.DataFrame(by_subject, index).reset_index(allow_duplicates=True)
    return EffectFindings(effects, search.locator.table(all_rows, _COLUMNS), table_of_weights)

"""A study's regressors, models and comparisons in words, for its report and its dry run."""

from itertools import chain

from ..._arrays.messages import counted
from .._store.record import Record
from .._studyfile.grids import grid_points
from .._studyfile.models import Comparison, Model, StudyModels
from .._studyfile.regressors import FIR, EventFilter, Regressor, ResponseBasis
from .._studyfile.study import StudyFile
from .summary import joined, span


def _basis_in_words(basis: ResponseBasis) -> str:
    if basis.hrf != FIR:
        return f"the HRF {basis.hrf!r}"
    width = "a scan" if basis.bin_seconds is None else f"{basis.bin_seconds:g} s"
    return f"{basis.bins} FIR bins of {width}"


def _time_in_words(time: str | float) -> str:
    return time if isinstance(time, str) else f"{time:g} s"


def _filter_in_words(entry: EventFilter) -> str:
    limits = [f"not {spellings[0]}" for spellings in entry.besides]
    for word, bound in ("above", entry.above), ("below", entry.below):
        if bound is not None:
            limits.append(f"{word} {bound:g}")
    values = " or ".join(spellings[0] for spellings in entry.among)
    return f"{entry.column} is {' and '.join(limits) or values}"


def _regressor_in_words(regressor: Regressor, usual_basis: ResponseBasis) -> str:
    placement = regressor.placement
    text = "all events" if placement.trial_type == ("*",) else ", ".join(placement.trial_type)
    if placement.where:
        text += f" where {' and '.join(map(_filter_in_words, placement.where))}"
    grids = {grid.key: grid.in_words() for grid in regressor.grids}
    for key, usual, words in (
        ("onset", "onset", "at"),
        ("delay", 0, "delayed by"),
        ("duration", "duration", "lasting"),
    ):
        if key in grids or getattr(placement, key) != usual:
            text += f" {words} {grids.get(key) or _time_in_words(getattr(placement, key))}"
    if "modulator" in grids:
        steps = [*regressor.transform, *(["centred"] if regressor.is_centred else [])]
        text += f", times {', '.join([grids['modulator'], *steps])}"
    elif scale := regressor._replace(grids=()).scale:
        text += f", times {'the centred ' if regressor.is_centred else ''}{scale}"
    if regressor.basis != usual_basis:
        text += f", with {_basis_in_words(regressor.basis)}"
    return text


def model_in_words(model: Model) -> str:
    parts = ["a regressor for each trial type"] if model.conditions is None else []
    for name, patterns in (model.conditions or {}).items():
        merged = "all events" if patterns == ["*"] else ", ".join(patterns)
        parts.append(name if patterns == [name] else f"{name} ({merged})")
    parts += [f"the centred modulator {name}" for name in model.modulators]
    for name, regressor in model.regressors.items():
        parts.append(f"{name} ({_regressor_in_words(regressor, model.basis)})")
    if parts:
        parts.append(f"with {_basis_in_words(model.basis)}")
    parts += [f"the ready-made designs in {tables.folder.name}" for tables in model.designs]
    parts = parts or ["no regressors"]
    if model.confounds:
        parts.append(f"and the confounds {', '.join(model.confounds)}")
    text = ", ".join(parts)
    if model.grids:
        points = grid_points(model.grids)
        text += f"; a family of {len(points.labels):,} members"
        ranges = [f"{name} ({min(of):g} to {max(of):g})" for name, of in points.values.items()]
        text += f", over {joined(ranges)}" if ranges else ""
    return text


def comparison_in_words(comparison: Comparison) -> str:
    if not comparison.families:
        return f"the models {', '.join(comparison.models)}"
    sizes = {name: len(models) for name, models in comparison.families.items()}
    families = (f"{name} ({size} model{'s' if size > 1 else ''})" for name, size in sizes.items())
    return f"the families {', '.join(families)}"


def _response_in_words(basis: ResponseBasis) -> str:
    if basis.hrf == FIR:
        return _basis_in_words(basis)
    name, *derivatives = basis.hrf.split(" + ")
    owner = "SPM's canonical" if name == "spm" else "Glover's"
    further = "", " and its time derivative", " and its time and dispersion derivatives"
    return f"{owner} haemodynamic response{further[len(derivatives)]}"


def _parts_of(model: Model) -> list[str]:
    """Name what a model consists of. The definitions of its named regressors are given once."""
    parts = ["a regressor for each trial type"] if model.conditions is None else []
    for name, patterns in (model.conditions or {}).items():
        merged = "all events" if patterns == ["*"] else joined(patterns)
        parts.append(name if patterns == [name] else f"{name} ({merged})")
    parts += [f"the modulator {name}" for name in model.modulators]
    parts += model.regressors
    parts += [f"the ready-made designs in {tables.folder.name}" for tables in model.designs]
    return parts + ([f"the confounds {joined(model.confounds)}"] if model.confounds else [])


def _definition(regressor: Regressor, basis: ResponseBasis) -> str:
    """As in a list of models, but with the trial types called events, as a sentence needs."""
    types = regressor.placement.trial_type
    named = types if types == ("*",) else (f"the {joined(types)} events",)
    placement = regressor.placement._replace(trial_type=named)
    words = _regressor_in_words(regressor._replace(placement=placement), basis)
    return words.replace(", times ", ", scaled by ", 1)


def _model_sentences(models: StudyModels) -> list[str]:
    """Define each regressor as it first appears, then each factor or model by its regressors."""
    first = next(iter(models.values()))
    basis = next((model.basis for model in models.values() if model.uses_events), first.basis)
    definitions: dict[str, str] = {}
    for model in models.values():
        for name, regressor in model.regressors.items():
            definitions.setdefault(name, _definition(regressor, model.basis))

    def changes_of(model: Model) -> list[str]:
        is_other = model.uses_events and model.basis != basis
        changes = [f"using {_response_in_words(model.basis)}"] if is_other else []
        for name, regressor in model.regressors.items():
            if (words := _definition(regressor, model.basis)) != definitions[name]:
                changes.append(f"taking {name} as {words}")
        return changes

    sentences = []
    if definitions:
        widest = max((model.regressors for model in models.values()), key=len)
        each = (f"{name} ({definitions[name]})" for name in dict.fromkeys([*widest, *definitions]))
        sentences.append(f"The regressors were {joined(each)}.")
    if models.needs_events:
        sentences.append(f"Events were modelled in nilearn, with {_response_in_words(basis)}.")
    crossed = {name for levels in models.factors.values() for name in chain(*levels.values())}
    if crossed:
        factors = f"{counted(len(models.factors), 'factors')} into {len(crossed)} models"
        common = joined(_parts_of(first)) or "no regressors"
        sentences.append(f"We crossed {factors}, the first of which had {common}.")
    for factor, levels in models.factors.items():
        (start, _), *others = levels.items()
        clauses = [start]
        for level, members in others:
            model = models[members[0]]  # in which the other factors have their first level
            added = [part for part in _parts_of(model) if part not in _parts_of(first)]
            dropped = [part for part in _parts_of(first) if part not in _parts_of(model)]
            changes = [
                f"{verb} {joined(parts)}"
                for verb, parts in (("adding", added), ("dropping", dropped))
                if parts
            ]
            changes += changes_of(model)
            clauses.append(f"{level} ({joined(changes) or 'changing what other factors add'})")
        sentences.append(f"The factor {factor} had the levels {joined(clauses)}.")
    for name, model in models.items():
        if name not in crossed:
            has = f"had {joined(_parts_of(model)) or 'no regressors'}"
            sentences.append(f"The model {name} {', '.join([has, *changes_of(model)])}.")
    return sentences


def _slice_reference(study: StudyFile, records: list[Record]) -> str:
    """The share of the repetition time at which scans counted as taken, if the records tell."""
    if study.timing.slice_time_ref is not None:
        return f"{study.timing.slice_time_ref:g}"
    shares = [
        round(seconds / record.settings["tr"], 3) % 1  # whole scans were cut
        for record in records
        if record.study and record.settings.get("tr")
        for seconds in record.study["first_scan_seconds"]
    ]
    return span(shares) if shares else ""


def designs_in_words(study: StudyFile, records: list[Record]) -> str:
    """Write the sentences with which a study's methods begin. ``records`` are its subjects'."""
    models = study.models
    conditions = study.conditions
    space = study.dataset.entities.get("space")
    sentences = [f"The series were in the space {space}."] if space else []
    if conditions:
        each = (
            f"{name} (session {joined(sessions)})" for name, (sessions, _) in conditions.items()
        )
        sentences.append(f"Each subject was analysed separately in the conditions {joined(each)}.")
    sentences += _model_sentences(models)
    if models.needs_events and (reference := _slice_reference(study, records)):
        sentences.append(
            f"Regressors were sampled at {reference} of the repetition time after the start of "
            "each scan."
        )
    are_centred = [regressor.is_centred for regressor in models.regressors if regressor.modulator]
    if any(are_centred) or any(model.modulators for model in models.values()):
        place = "within each run" if models.modulator_centre == "run" else "over a subject's runs"
        if conditions and models.modulator_centre == "subject":
            place += " in each condition"
        which = "Modulators" if all(are_centred) else "Some modulators"
        sentences.append(f"{which} were centred {place}.")
    if models.grids:
        sentences.append(
            "A model with a grid was scored as one: each fold was predicted by the mixture of its "
            "members, which had equal priors and were weighted by their fit to the other folds. "
            "The members' mean stood in for them in the noise estimate and the weights, which were "
            "fitted beside the members' principal components."
        )
    if models.have_confounds:
        sentences.append(
            "Any confounds of a model's own had weights for each fold, under a unit-information "
            "prior."
        )
    return " ".join(sentences)


def simulation_in_words(r2: float, models: StudyModels) -> str:
    """Say what model recovery simulated, apart from the designs and the noise."""
    text = (
        f"the true model's regressors had random weights, and together explained {100 * r2:g} % of "
        "the variance that the nuisance leaves in one voxel"
    )
    if models.have_confounds:
        text += "; any confounds of its own added as much again"
    return text

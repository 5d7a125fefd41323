"""The methods paragraph of a report, and a study's models and comparisons in words."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

from ..._limits import LEVEL, THRESHOLD
from .._sources.images import Image
from .._sources.surfaces import FlatImage
from .._steps.findings import Findings
from .._store.record import Json, Record
from .._studyfile.models import Comparison, Model, StudyModels
from .._studyfile.regressors import FIR, EventFilter, Placement, Regressor, ResponseBasis
from .._studyfile.study import Condition

if TYPE_CHECKING:
    from ...planning import Recovery

_REFERENCES = {
    "cvlme": "Soch J, Haynes JD, Allefeld C (2016). How to avoid mismodelling in GLM-based fMRI "
    "data analysis: cross-validated Bayesian model selection. NeuroImage 141, 469-489.",
    "rfx": "Stephan KE, Penny WD, Daunizeau J, Moran RJ, Friston KJ (2009). Bayesian model "
    "selection for group studies. NeuroImage 46, 1004-1017.",
    "protected": "Rigoux L, Stephan KE, Friston KJ, Daunizeau J (2014). Bayesian model selection "
    "for group studies - revisited. NeuroImage 84, 971-985.",
    "clusters": "Maris E, Oostenveld R (2007). Nonparametric statistical testing of EEG- and "
    "MEG-data. Journal of Neuroscience Methods 164, 177-190.",
    "ep": "Minka T, Lafferty J (2002). Expectation-propagation for the generative aspect model. "
    "Proceedings of UAI 18, 352-359.",
}
_MOST_NAMED = 16
_POSTERIORS = {
    "exact": "computed exactly",
    "ep": "approximated by expectation propagation (Minka and Lafferty, 2002)",
    "vb": "approximated by variational Bayes",
    "gibbs": "sampled by Gibbs's method",
}


class Section(NamedTuple):
    """One result of the group, with all that a report shows of it."""

    found: Findings
    record: Record
    pictures: dict[str, bytes]
    anatomy: Image | None
    name: str = ""  # of a study's comparison
    in_words: str = ""  # what that compares
    recovery: "Recovery | None" = None


def _basis(basis: ResponseBasis) -> str:
    if basis.hrf != FIR:
        return f"the HRF {basis.hrf!r}"
    width = "a scan" if basis.bin_seconds is None else f"{basis.bin_seconds:g} s"
    return f"{basis.bins} FIR bins of {width}"


def _time(time: str | float) -> str:
    return time if isinstance(time, str) else f"{time:g} s"


def _events(placement: Placement) -> str:
    kinds = placement.trial_type
    text = "all events" if kinds == ("*",) else ", ".join(kinds)
    if placement.where:
        text += f" where {' and '.join(map(_filter_in_words, placement.where))}"
    if placement.onset != "onset":
        text += f" at {_time(placement.onset)}"
    if placement.delay:
        text += f" delayed by {_time(placement.delay)}"
    if placement.duration != "duration":
        text += f" lasting {_time(placement.duration)}"
    return text


def _regressor(regressor: Regressor) -> str:
    """Without its basis."""
    text = _events(regressor.placement)
    if modulator := regressor.modulator:
        for name in regressor.transform:
            modulator = f"{name}({modulator})"
        text += f", times {'the centred ' if regressor.is_centred else ''}{modulator}"
    return text


def model_in_words(model: Model) -> str:
    parts = ["a regressor for each trial type"] if model.conditions is None else []
    for name, patterns in (model.conditions or {}).items():
        merged = "all events" if patterns == ["*"] else ", ".join(patterns)
        parts.append(name if patterns == [name] else f"{name} ({merged})")
    parts += [f"the centred modulator {name}" for name in model.modulators]
    for name, regressor in model.regressors.items():
        basis = "" if regressor.basis == model.basis else f", with {_basis(regressor.basis)}"
        parts.append(f"{name} ({_regressor(regressor)}{basis})")
    if parts:
        parts.append(f"with {_basis(model.basis)}")
    parts += [f"the ready-made designs in {tables.folder.name}" for tables in model.designs]
    parts = parts or ["no regressors"]
    if model.confounds:
        parts.append(f"and the confounds {', '.join(model.confounds)}")
    return ", ".join(parts)


def comparison_in_words(comparison: Comparison) -> str:
    if not comparison.families:
        return f"the models {', '.join(comparison.models)}"
    sizes = {name: len(models) for name, models in comparison.families.items()}
    families = (f"{name} ({size} model{'s' if size > 1 else ''})" for name, size in sizes.items())
    return f"the families {', '.join(families)}"


def _listing(names: Iterable[str], models: StudyModels) -> str:
    return "; ".join(f"{name}: {model_in_words(models[name])}" for name in names)


def _factor_sentences(models: StudyModels) -> Sequence[str]:
    """Each level is shown by its first model, in which the other factors have their first."""
    factors = "; ".join(f"{name} ({', '.join(levels)})" for name, levels in models.factors.items())
    levels = [members for factor in models.factors.values() for members in factor.values()]
    crossed = set(chain(*levels))
    sentences = [
        f"These factors were crossed into {len(crossed)} models: {factors}.",
        "The first model, and those that differ from it in one factor, were "
        f"{_listing(dict.fromkeys(members[0] for members in levels), models)}.",
    ]
    if beside := [name for name in models if name not in crossed]:
        sentences.append(f"Further models were {_listing(beside, models)}.")
    return sentences


def _filter_in_words(entry: EventFilter) -> str:
    parts = [f"not {first}" for first, *_ in entry.besides]
    for word, bound in ("above", entry.above), ("below", entry.below):
        if bound is not None:
            parts.append(f"{word} {bound:g}")
    values = " or ".join(first for first, *_ in entry.among)
    return f"{entry.column} is {' and '.join(parts) or values}"


def designs_in_words(
    models: StudyModels, conditions: dict[str, Condition], space: str | None
) -> str:
    """The sentences with which a study's methods begin."""
    sentences = []
    if space:
        sentences.append(f"The series were in the space {space}.")
    if conditions:
        each = (f"{name} ({', '.join(sessions)})" for name, (sessions, _) in conditions.items())
        sentences.append(
            "Each subject was analysed apart in these conditions, of the sessions in brackets: "
            f"{'; '.join(each)}."
        )
    if models.needs_events:
        sentences.append("Designs were built by nilearn.")
    if models.factors:
        sentences += _factor_sentences(models)
    else:
        sentences.append(f"The models were {_listing(models, models)}.")
    has_plain = any(model.modulators for model in models.values())
    are_centred = [regressor.is_centred for regressor in models.regressors if regressor.modulator]
    if has_plain or any(are_centred):
        place = "within each run" if models.modulator_centre == "run" else "over a subject's runs"
        if conditions and models.modulator_centre == "subject":
            place += " in each condition"
        which = "Modulators" if all(are_centred) else "Some modulators"
        sentences.append(f"{which} were centred {place}.")
    if models.have_confounds:
        sentences.append(
            "Any confounds of a model's own had weights for each fold, under a unit-information "
            "prior."
        )
    return " ".join(sentences)


def simulation_in_words(r2: float, models: StudyModels) -> str:
    """What model recovery simulated, but for the designs and the noise."""
    text = (
        f"the true model's regressors had random weights, and together explained {100 * r2:g} % of "
        "the variance that the nuisance leaves in one voxel"
    )
    if models.have_confounds:
        text += "; any confounds of its own added as much again"
    return text


def _noise(record: Record) -> str:
    settings = record.settings
    if settings.get("like_macs"):
        return "Filter, design and each model's noise covariance were SPM's, used as in MACS."
    if isinstance(given := settings["noise"], dict):
        return f"Noise was ARMA(1,1), with rho {given['rho']} and phi {given['phi']}."
    place = "for each subject" if "arma" in record.results else "in each voxel"
    described = {
        "arma": f"ARMA(1,1), estimated {place} from the residuals of all models together",
        "voxel": "AR(1), with a coefficient estimated in each voxel from all models together",
        "ar1": "AR(1), with one coefficient for each subject, estimated from all models together",
        "iid": "independent",
    }
    fixed = f"AR(1), with the coefficient {settings['noise']}"
    return f"Noise was {described.get(settings['noise'], fixed)}."


def _first_level(record: Record) -> list[str]:
    settings, inputs = record.settings, record.inputs
    place = "each region of an atlas" if "atlas" in inputs else "each voxel"
    if settings.get("searchlight"):
        place = f"a searchlight of radius {settings['searchlight']:g} mm around each voxel"
    kind = "general linear" if place == "each voxel" else "multivariate general linear"
    nuisance = ["its mean"]
    if settings.get("high_pass_hz"):
        nuisance.append(f"cosine drifts slower than {1 / settings['high_pass_hz']:.4g} s")
    if "spm" in inputs:
        nuisance.append("the drifts of SPM's filter")
    elif any(inputs.get("nuisance", ())):
        nuisance.append(f"the confounds {', '.join(settings['nuisance_columns'] or ['as given'])}")
    dropped = [f"the first {settings['drop_first']}"] if settings.get("drop_first") else []
    dropped += [f"any flagged by {pattern}" for pattern in settings.get("drop_flagged") or ()]
    splits = settings.get("splits", 2)
    parts = "the halves" if splits == 2 else f"{splits} parts"
    folds = f"{parts} of a single run" if len(inputs.get("bold", ())) == 1 else "runs"
    sentences = [
        f"In {place}, each {kind} model was scored by its cross-validated log model evidence (Soch "
        f"et al., 2016), with {folds} as folds."
    ]
    if not settings.get("like_macs"):
        sentences.append(f"Each fold had its own weights for {'; '.join(nuisance)}.")
    if dropped:
        sentences.append(f"Of the scans, {' and '.join(dropped)} were left out.")
    if width := settings.get("smoothing"):
        sentences.append(
            f"Scans were smoothed within the mask, by a Gaussian of {width:g} mm FWHM."
        )
    if settings.get("scale_runs"):
        sentences.append("Runs were scaled to one gain.")
    return [*sentences, _noise(record)]


def _search(found: Findings, group: Record) -> str:
    like, voxels = found.grid
    sentence = f"The analysis covered {len(voxels):,} {found.grid.unit}"
    if isinstance(like, FlatImage) and like.suffix == ".func.gii":
        sentence += f" of {like.layout or 'one surface'} alone"
    if group.inputs["mask"]:
        sentence += ", within a mask"
    if group.settings["nan_policy"] == "omit":
        sentence += "; a subject was left out wherever it had no data"
    return f"{sentence}."


def _flips(settings: Json) -> str:
    return f"{settings['permutations'] or 0:,} random flips of the subjects' signs"


def _cluster_test(found: Findings, settings: Json) -> list[str]:
    places, flips, sentences = found.tested, _flips(settings), []
    unit, units = ("family", "families") if settings["families"] else ("model", "models")
    if corrected := found.corrected:
        rivals = "its rivals; there was no baseline"
        if corrected.unbeaten is not None:
            rivals = "its rivals and a baseline of the nuisance alone, which could not win"
        sentences += [
            f"Winners were tested with a correction for all {places} and {units}, by cluster mass "
            "(Maris and Oostenveld, 2007). For each pair, a subject's difference of posterior "
            "probabilities T gave the statistic z = sum(T) / sqrt(sum(T²) + 1). "
            f"A {unit}'s z was the least over {rivals}.",
            f"Clusters were {corrected.neighbours}, with z > {THRESHOLD}, and their mass was the "
            f"sum of z - {THRESHOLD}. It was compared with the largest mass in {flips}. For those, "
            f"each pair's T was centred and scaled to a unit sum of squares, and a {unit} took its "
            f"greatest sum over its rivals. Clusters with p ≤ {LEVEL} are reported.",
        ]
    return sentences


def _effects(found: Findings, settings: Json) -> list[str]:
    places, flips, sentences = found.tested, _flips(settings), []
    if found.effects:
        regressors = [
            name if count == found.subjects else f"{name} (in {count} subjects)"
            for name, count in found.effects.subjects.items()
        ]
        sentences.append(
            f"The weights w of {', '.join(regressors)} were averaged over all of a subject's "
            "models by their posterior probabilities, counting as 0 in a model without them. "
            f"Their mean was tested by the mass of clusters with |sum(w)| / sqrt(sum(w²)) > "
            f"{THRESHOLD} in {flips}, corrected for all {places} and both signs, but not for the "
            "number of regressors."
        )
    return sentences


def _relations(sections: Sequence[Section]) -> list[str]:
    for section in (section for section in sections if section.found.relations):
        found, count = section.found, section.record.settings["permutations"]
        tested = (
            f"{relation.name} ({relation.subjects} subjects"
            + (
                f"; {relation.levels[0]} as 0, {relation.levels[1]} as 1)"
                if relation.levels
                else ")"
            )
            for relation in found.relations.values()
        )
        return [
            f"The posterior probabilities, under equal priors, were correlated with "
            f"{' and with '.join(tested)}. The mass of clusters with |r| sqrt(n - 1) > {THRESHOLD} "
            f"was compared with the largest in {count:,} permutations of the subjects, and in as "
            "many random flips of the signs of the subjects' parts of that statistic. The greater "
            f"p-value was kept, which corrects for all {found.tested}, models and both signs."
        ]
    return []


def _comparisons(sections: Sequence[Section]) -> list[str]:
    if not sections:
        return []
    listing = "; ".join(f"{section.name}, of {section.in_words}" for section in sections)
    sentences = [f"These comparisons were made in the same way: {listing}."]
    if any(section.record.settings["families"] for section in sections):
        sentences.append("In them, a family's evidence was the mean of its models'.")
    methods = dict.fromkeys(section.record.results["method"] for section in sections)
    sentences.append(f"Their posteriors were {' or '.join(map(_POSTERIORS.__getitem__, methods))}.")
    tested = {section.name: section.found.corrected for section in sections}
    if any(tested.values()):
        sentences.append("Each was corrected on its own, and not for the number of comparisons.")
        if untested := [name for name, corrected in tested.items() if not corrected]:
            sentences.append(f"There was no correction for {', '.join(untested)}.")
    if alone := [name for name, found in tested.items() if found and found.is_of_confounds]:
        sentences.append(
            f"As only confounds differed in {', '.join(alone)}, there was no baseline there."
        )
    return sentences


def methods(
    whole: Section, comparisons: Sequence[Section], subjects: list[Record]
) -> tuple[str, list[str]]:
    """The paragraph and its references. Where subjects' settings differ, it says so."""
    found, group = whole.found, whole.record
    settings, results = group.settings, group.results
    variants = list(dict.fromkeys(" ".join(_first_level(subject)) for subject in subjects))
    sentences = variants[:1] + [f"For some subjects instead: {variant}" for variant in variants[1:]]
    models = ", ".join(group.inputs["models"])
    unit = "families of models" if settings["families"] else f"models ({models})"
    if len(group.inputs["models"]) > _MOST_NAMED and not settings["families"]:
        unit = f"{len(group.inputs['models'])} models"
    prior = "uniform" if settings["alpha0"] is None else f"Dirichlet({settings['alpha0']})"
    sentences.append(
        f"Across {results['subjects']} subjects, the {unit} were compared by random-effects "
        f"Bayesian model selection (Stephan et al., 2009) with a {prior} prior on their "
        f"frequencies; the posterior was {_POSTERIORS[results['method']]}."
    )
    if families := settings["families"]:
        members = "; ".join(f"{name}: {', '.join(models)}" for name, models in families.items())
        sentences.append(f"The families were {members}.")
        if found.corrected:
            sentences.append("For clusters, a family's evidence was the mean of its models'.")
    if settings["groups"] or settings["conditions"]:
        compared = "Groups" if settings["groups"] else "Conditions"
        sentences.append(f"{compared} were compared as by Rigoux et al. (2014), uncorrected.")
    sentences += [*_comparisons(comparisons), _search(found, group)]
    tested = [section for section in (*comparisons, whole) if section.found.corrected]
    # The test is described once, with its baseline if any had one.
    for section in sorted(tested, key=lambda one: not one.record.inputs.get("baseline"))[:1]:
        sentences += _cluster_test(section.found, section.record.settings)
    sentences += [*_effects(found, settings), *_relations([whole, *comparisons])]
    sentences.append(
        f"{'Other maps' if tested else 'Maps'} were thresholded at {found.criterion} (Rigoux et "
        f"al., 2014), and were not corrected for the number of {found.tested}."
    )
    sentences.append(f"The software was fastbms {group.versions['fastbms']}.")
    cited = ["cvlme", "rfx", "protected"] if subjects else ["rfx", "protected"]
    if any(section.record.results["method"] == "ep" for section in (whole, *comparisons)):
        cited.append("ep")
    if tested:
        cited.append("clusters")
    return " ".join(sentences), [_REFERENCES[key] for key in cited]

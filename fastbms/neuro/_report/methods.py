"""The methods paragraph of a report, and a study's models and comparisons in words."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from ..._limits import LEVEL, THRESHOLD
from .._sources.images import Image
from .._sources.surfaces import FlatImage
from .._steps.findings import Findings
from .._store.record import Json, Record
from .._studyfile.models import Comparison, Model, StudyModels
from .._studyfile.regressors import FIR, EventFilter, Regressor, ResponseBasis
from .._studyfile.study import Condition

if TYPE_CHECKING:
    from ...planning import Recovery

_MOST_NAMED_MODELS = 16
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
_POSTERIORS = {
    "exact": "computed exactly",
    "ep": "approximated by expectation propagation (Minka and Lafferty, 2002)",
    "vb": "approximated by variational Bayes",
    "gibbs": "sampled by Gibbs's method",
}


class ReportSection(NamedTuple):
    """One result of the group, with all that a report shows of it."""

    found: Findings
    record: Record
    pictures: dict[str, bytes]
    anatomy: Image | None
    name: str = ""  # of a study's comparison
    in_words: str = ""  # what that compares
    recovery: "Recovery | None" = None


# A study's models and comparisons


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
    if placement.onset != "onset":
        text += f" at {_time_in_words(placement.onset)}"
    if placement.delay:
        text += f" delayed by {_time_in_words(placement.delay)}"
    if placement.duration != "duration":
        text += f" lasting {_time_in_words(placement.duration)}"
    if modulator := regressor.modulator:
        for name in regressor.transform:
            modulator = f"{name}({modulator})"
        text += f", times {'the centred ' if regressor.is_centred else ''}{modulator}"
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
    return ", ".join(parts)


def comparison_in_words(comparison: Comparison) -> str:
    if not comparison.families:
        return f"the models {', '.join(comparison.models)}"
    sizes = {name: len(models) for name, models in comparison.families.items()}
    families = (f"{name} ({size} model{'s' if size > 1 else ''})" for name, size in sizes.items())
    return f"the families {', '.join(families)}"


def _models_in_words(names: Iterable[str], models: StudyModels) -> str:
    return "; ".join(f"{name}: {model_in_words(models[name])}" for name in names)


def _factor_sentences(models: StudyModels) -> list[str]:
    """Describe each level by its first model, in which the other factors have their first level."""
    factors = "; ".join(f"{name} ({', '.join(levels)})" for name, levels in models.factors.items())
    levels = [members for factor in models.factors.values() for members in factor.values()]
    crossed = {name for members in levels for name in members}
    examples = dict.fromkeys(members[0] for members in levels)
    sentences = [
        f"These factors were crossed into {len(crossed)} models: {factors}.",
        "The first model, and those that differ from it in one factor, were "
        f"{_models_in_words(examples, models)}.",
    ]
    if further := [name for name in models if name not in crossed]:
        sentences.append(f"Further models were {_models_in_words(further, models)}.")
    return sentences


def designs_in_words(
    models: StudyModels, conditions: dict[str, Condition], space: str | None
) -> str:
    """Write the sentences with which a study's methods begin."""
    sentences = [f"The series were in the space {space}."] if space else []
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
        sentences.append(f"The models were {_models_in_words(models, models)}.")
    are_centred = [regressor.is_centred for regressor in models.regressors if regressor.modulator]
    if any(are_centred) or any(model.modulators for model in models.values()):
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
    """Say what model recovery simulated, apart from the designs and the noise."""
    text = (
        f"the true model's regressors had random weights, and together explained {100 * r2:g} % of "
        "the variance that the nuisance leaves in one voxel"
    )
    if models.have_confounds:
        text += "; any confounds of its own added as much again"
    return text


# The methods paragraph


def _noise_sentence(record: Record) -> str:
    if record.settings.get("like_macs"):
        return "Filter, design and each model's noise covariance were SPM's, used as in MACS."
    noise = record.settings["noise"]
    if isinstance(noise, dict):
        return f"Noise was ARMA(1,1), with rho {noise['rho']} and phi {noise['phi']}."
    place = "for each subject" if "arma" in record.results else "in each voxel"
    described = {
        "arma": f"ARMA(1,1), estimated {place} from the residuals of all models together",
        "voxel": "AR(1), with a coefficient estimated in each voxel from all models together",
        "ar1": "AR(1), with one coefficient for each subject, estimated from all models together",
        "iid": "independent",
    }
    fixed = f"AR(1), with the coefficient {noise}"
    return f"Noise was {described.get(noise, fixed)}."


def _first_level_in_words(record: Record) -> str:
    """Say how the subject with this record was analysed."""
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
    return " ".join([*sentences, _noise_sentence(record)])


def _selection_sentences(whole: ReportSection) -> list[str]:
    settings, results = whole.record.settings, whole.record.results
    models = whole.record.inputs["models"]
    families = settings["families"]
    if families:
        compared = "families of models"
    elif len(models) > _MOST_NAMED_MODELS:
        compared = f"{len(models)} models"
    else:
        compared = f"models ({', '.join(models)})"
    prior = "uniform" if settings["alpha0"] is None else f"Dirichlet({settings['alpha0']})"
    sentences = [
        f"Across {results['subjects']} subjects, the {compared} were compared by random-effects "
        f"Bayesian model selection (Stephan et al., 2009) with a {prior} prior on their "
        f"frequencies; the posterior was {_POSTERIORS[results['method']]}."
    ]
    if families:
        listing = "; ".join(f"{name}: {', '.join(members)}" for name, members in families.items())
        sentences.append(f"The families were {listing}.")
        if whole.found.corrected:
            sentences.append("For clusters, a family's evidence was the mean of its models'.")
    if settings["groups"] or settings["conditions"]:
        between = "Groups" if settings["groups"] else "Conditions"
        sentences.append(f"{between} were compared as by Rigoux et al. (2014), uncorrected.")
    return sentences


def _comparison_sentences(sections: Sequence[ReportSection]) -> list[str]:
    listing = "; ".join(f"{section.name}, of {section.in_words}" for section in sections)
    sentences = [f"These comparisons were made in the same way: {listing}."]
    if any(section.record.settings["families"] for section in sections):
        sentences.append("In them, a family's evidence was the mean of its models'.")
    posteriors = [_POSTERIORS[section.record.results["method"]] for section in sections]
    sentences.append(f"Their posteriors were {' or '.join(dict.fromkeys(posteriors))}.")
    tests = {section.name: section.found.corrected for section in sections}
    if any(tests.values()):
        sentences.append("Each was corrected on its own, and not for the number of comparisons.")
        if untested := [name for name, test in tests.items() if not test]:
            sentences.append(f"There was no correction for {', '.join(untested)}.")
    if of_confounds := [name for name, test in tests.items() if test and test.is_of_confounds]:
        sentences.append(
            f"As only confounds differed in {', '.join(of_confounds)}, there was no baseline there."
        )
    return sentences


def _coverage_sentence(whole: ReportSection) -> str:
    like, voxels = whole.found.grid
    sentence = f"The analysis covered {len(voxels):,} {whole.found.grid.unit}"
    if isinstance(like, FlatImage) and like.suffix == ".func.gii":
        sentence += f" of {like.layout or 'one surface'} alone"
    if whole.record.inputs["mask"]:
        sentence += ", within a mask"
    if whole.record.settings["nan_policy"] == "omit":
        sentence += "; a subject was left out wherever it had no data"
    return f"{sentence}."


def _flips_in_words(settings: Json) -> str:
    return f"{settings['permutations'] or 0:,} random flips of the subjects' signs"


def _cluster_test_in_words(found: Findings, settings: Json) -> str:
    assert found.corrected
    unit, units = ("family", "families") if settings["families"] else ("model", "models")
    rivals = "its rivals; there was no baseline"
    if found.corrected.unbeaten is not None:
        rivals = "its rivals and a baseline of the nuisance alone, which could not win"
    return (
        f"Winners were tested with a correction for all {found.tested} and {units}, by cluster "
        "mass (Maris and Oostenveld, 2007). For each pair, a subject's difference of posterior "
        f"probabilities T gave the statistic z = sum(T) / sqrt(sum(T²) + 1). A {unit}'s z was the "
        f"least over {rivals}. Clusters were {found.corrected.neighbours}, with z > {THRESHOLD}, "
        f"and their mass was the sum of z - {THRESHOLD}. It was compared with the largest mass in "
        f"{_flips_in_words(settings)}. For those, each pair's T was centred and scaled to a unit "
        f"sum of squares, and a {unit} took its greatest sum over its rivals. Clusters with "
        f"p ≤ {LEVEL} are reported."
    )


def _effect_test_in_words(found: Findings, settings: Json) -> str:
    assert found.effects
    regressors = [
        name if count == found.subjects else f"{name} (in {count} subjects)"
        for name, count in found.effects.subjects.items()
    ]
    return (
        f"The weights w of {', '.join(regressors)} were averaged over all of a subject's models by "
        "their posterior probabilities, counting as 0 in a model without them. Their mean was "
        f"tested by the mass of clusters with |sum(w)| / sqrt(sum(w²)) > {THRESHOLD} in "
        f"{_flips_in_words(settings)}, corrected for all {found.tested} and both signs, but not "
        "for the number of regressors."
    )


def _covariate_test_in_words(found: Findings, settings: Json) -> str:
    covariates = []
    for relation in found.relations.values():
        coding = "; {} as 0, {} as 1".format(*relation.levels) if relation.levels else ""
        covariates.append(f"{relation.name} ({relation.subjects} subjects{coding})")
    return (
        "The posterior probabilities, under equal priors, were correlated with "
        f"{' and with '.join(covariates)}. The mass of clusters with |r| sqrt(n - 1) > {THRESHOLD} "
        f"was compared with the largest in {settings['permutations']:,} permutations of the "
        "subjects, and in as many random flips of the signs of the subjects' parts of that "
        f"statistic. The greater p-value was kept, which corrects for all {found.tested}, models "
        "and both signs."
    )


def methods_paragraph(
    whole: ReportSection, comparisons: Sequence[ReportSection], subjects: list[Record]
) -> tuple[str, list[str]]:
    """Write the paragraph and list its references. Where subjects' settings differ, it says so."""
    variants = list(dict.fromkeys(map(_first_level_in_words, subjects)))
    sentences = variants[:1] + [f"For some subjects instead: {variant}" for variant in variants[1:]]
    sentences += _selection_sentences(whole)
    if comparisons:
        sentences += _comparison_sentences(comparisons)
    sentences.append(_coverage_sentence(whole))
    # Each test is described once; that of the winners with its baseline, if any had one.
    tested = [section for section in (*comparisons, whole) if section.found.corrected]
    if tested:
        example = max(tested, key=lambda section: bool(section.record.inputs.get("baseline")))
        sentences.append(_cluster_test_in_words(example.found, example.record.settings))
    if whole.found.effects:
        sentences.append(_effect_test_in_words(whole.found, whole.record.settings))
    if related := [section for section in (whole, *comparisons) if section.found.relations]:
        sentences.append(_covariate_test_in_words(related[0].found, related[0].record.settings))
    sentences.append(
        f"{'Other maps' if tested else 'Maps'} were thresholded at {whole.found.criterion} (Rigoux "
        f"et al., 2014), and were not corrected for the number of {whole.found.tested}."
    )
    sentences.append(f"The software was fastbms {whole.record.versions['fastbms']}.")
    cited = ["cvlme", "rfx", "protected"] if subjects else ["rfx", "protected"]
    if any(section.record.results["method"] == "ep" for section in (whole, *comparisons)):
        cited.append("ep")
    if tested:
        cited.append("clusters")
    return " ".join(sentences), [_REFERENCES[key] for key in cited]

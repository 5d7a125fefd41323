"""The methods of a report: how the subjects were analysed, and how the group."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

from ..._arrays.messages import counted
from ..._limits import LEVEL, THRESHOLD
from .._names import matches
from .._sources.images import Image
from .._sources.surfaces import FlatImage
from .._steps.findings import Findings
from .._steps.parameters import TOLD_SD
from .._store.record import Json, Record
from .charts import Drawing
from .summary import joined, span

if TYPE_CHECKING:
    from ...planning import Recovery

_MOST_NAMED_MODELS = 16
_REFERENCES = (
    "Soch J, Haynes JD, Allefeld C (2016). How to avoid mismodelling in GLM-based fMRI "
    "data analysis: cross-validated Bayesian model selection. NeuroImage 141, 469-489.",
    "Stephan KE, Penny WD, Daunizeau J, Moran RJ, Friston KJ (2009). Bayesian model "
    "selection for group studies. NeuroImage 46, 1004-1017.",
    "Rigoux L, Stephan KE, Friston KJ, Daunizeau J (2014). Bayesian model selection "
    "for group studies - revisited. NeuroImage 84, 971-985.",
    "Maris E, Oostenveld R (2007). Nonparametric statistical testing of EEG- and "
    "MEG-data. Journal of Neuroscience Methods 164, 177-190.",
    "Freedman D, Lane D (1983). A nonstochastic interpretation of reported "
    "significance levels. Journal of Business and Economic Statistics 1, 292-298.",
    "Minka T, Lafferty J (2002). Expectation-propagation for the generative aspect model. "
    "Proceedings of UAI 18, 352-359.",
)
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
    pictures: Mapping[str, Drawing]  # by the stems of their files
    peaks: Drawing | None  # the picture of the leading clusters
    anatomy: Image | None
    in_words: str = ""  # what a study's comparison compares
    recovery: "Recovery | None" = None

    @property
    def name(self) -> str:
        return self.found.name


def _noise_sentence(record: Record, unit: str) -> str:
    if record.settings.get("like_macs"):
        return "Filter, design and each model's noise covariance were SPM's, used as in MACS."
    noise = record.settings["noise"]
    if isinstance(noise, dict):
        return f"Noise was ARMA(1,1), with rho {noise['rho']} and phi {noise['phi']}."
    place = "for each subject" if "arma" in record.results else f"in each {unit}"
    described = {
        "arma": f"ARMA(1,1), estimated {place} from the residuals of all models together",
        "voxel": f"AR(1), with a coefficient estimated in each {unit} from all models together",
        "ar1": "AR(1), with one coefficient for each subject, estimated from all models together",
        "iid": "independent",
    }
    fixed = f"AR(1), with the coefficient {noise}"
    return f"Noise was {described.get(noise, fixed)}."


def _confounds_in_words(record: Record) -> list[str]:
    """Name the confounds that were regressed out. Those that mark scans to leave out were not."""
    settings = record.settings
    if not any(record.inputs.get("nuisance", ())):
        return []
    if not settings["nuisance_columns"]:  # a study has tables even if they only mark scans
        return [] if record.study is not None else ["any confounds in the nuisance tables"]
    flags = settings.get("drop_flagged") or ()
    picked = [name for name in settings["nuisance_columns"] if not matches(name, flags)]
    return [f"the confounds {', '.join(picked)}"] if picked else []


def _first_level_in_words(record: Record, unit: str) -> str:
    """Say how the subject with this record was analysed. ``unit`` is a voxel, or the like."""
    settings, inputs = record.settings, record.inputs
    place = "each region of an atlas" if "atlas" in inputs else f"each {unit}"
    if settings.get("searchlight"):
        place = f"a searchlight of radius {settings['searchlight']:g} mm around each voxel"
    kind = "general linear" if place == f"each {unit}" else "multivariate general linear"
    if settings.get("regions"):
        place, kind = "the mean series of each region of an atlas", "general linear"
    nuisance = []
    if settings.get("high_pass_hz"):
        nuisance.append(f"cosine drifts slower than {1 / settings['high_pass_hz']:.4g} s")
    if "spm" in inputs:
        nuisance.append("the drifts of SPM's filter")
    else:
        nuisance += _confounds_in_words(record)
    flags = settings.get("drop_flagged") or () if any(inputs.get("nuisance", ())) else ()
    dropped = (
        [f"the first {settings['drop_first']} scans of each run"]
        if settings.get("drop_first")
        else []
    )
    dropped += [f"any scans flagged by {pattern}" for pattern in flags]
    splits = settings.get("splits", 2)
    parts = "the halves" if splits == 2 else f"{splits} parts"
    folds = f"{parts} of a single run" if len(inputs.get("bold", ())) == 1 else "runs"
    sentences = [
        f"In {place}, each {kind} model was scored by its cross-validated log model evidence (Soch "
        f"et al., 2016), with {folds} as folds."
    ]
    if not settings.get("like_macs"):
        further = f", and its own weights for {joined(nuisance)}" if nuisance else ""
        sentences.append(f"Each fold had its own intercept{further}.")
    if dropped:
        sentences.append(f"We left out {joined(dropped)}.")
    if width := settings.get("smoothing"):
        sentences.append(
            f"Scans were smoothed within the mask, by a Gaussian of {width:g} mm FWHM."
        )
    if settings.get("scale_runs"):
        scale = "a mean signal of 100" if record.results.get("unit") == "percent" else "one gain"
        sentences.append(f"Runs were scaled to {scale}.")
    return " ".join([*sentences, _noise_sentence(record, unit)])


def _posteriors(section: ReportSection) -> str:
    """Say how the posterior was found. Groups and conditions may have had another method."""
    assert section.found.uncorrected
    overall = _POSTERIORS[section.record.results["method"]]
    parts = dict.fromkeys(_POSTERIORS[method] for method in section.found.uncorrected.methods)
    if not parts or list(parts) == [overall]:
        return overall
    if section.found.question.conditions:
        return f"{' or '.join(parts)} within the conditions, and {overall} between them"
    return f"{' or '.join(parts)} within the groups, and {overall} for all together"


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
        f"frequencies; the posterior was {_posteriors(whole)}."
    ]
    if families:
        listing = "; ".join(f"{name}: {', '.join(members)}" for name, members in families.items())
        sentences.append(f"The families were {listing}.")
        if whole.found.corrected and whole.found.edition == 1:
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
    posteriors = map(_posteriors, sections)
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
    assert found.corrected and found.search
    unit, units = ("family", "families") if settings["families"] else ("model", "models")
    rivals = "its rivals; there was no baseline"
    if found.corrected.has_baseline:
        rivals = "its rivals and a baseline of the nuisance alone, which could not win"
    return (
        f"Winners were tested with a correction for all {found.tested} and {units}, by cluster "
        "mass (Maris and Oostenveld, 2007). For each pair, a subject's difference of posterior "
        f"probabilities T gave the statistic z = sum(T) / sqrt(sum(T²) + 1). A {unit}'s z was the "
        f"least over {rivals}. Clusters were {found.search.neighbours.in_words}, with "
        f"z > {THRESHOLD}, and their mass was the sum of z - {THRESHOLD}. It was compared with the "
        f"largest mass in {_flips_in_words(settings)}. For those, each pair's T was centred and "
        f"scaled to a unit sum of squares, and a {unit} took its greatest sum over its rivals. "
        f"Clusters with p ≤ {LEVEL} are reported."
    )


def _average_test_in_words(found: Findings, settings: Json) -> str:
    assert found.averages
    regressors = [
        name if count == found.subjects else f"{name} (in {count} subjects)"
        for name, count in found.averages.subjects.items()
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


def _first_level_sentences(whole: ReportSection, subjects: list[Record]) -> list[str]:
    unit = counted(1, whole.found.grid.unit).removeprefix("1 ")
    variants = list(dict.fromkeys(_first_level_in_words(record, unit) for record in subjects))
    sentences = variants[:1] + [f"For some subjects instead: {variant}" for variant in variants[1:]]
    stated = (record.results.get("tr") or [record.settings.get("tr")] for record in subjects)
    if times := list(filter(None, chain(*stated))):
        sentences.insert(0, f"The repetition time was {span(times)} s.")
    if censored := sum("sample_masks" in record.inputs for record in subjects):
        sentences.append(f"Censored scans were left out in {counted(censored, 'subjects')}.")
    return sentences


def _threshold_sentence(found: Findings, *, are_others: bool) -> str:
    assert found.uncorrected
    return (
        f"{'Other maps' if are_others else 'Maps'} were thresholded at "
        f"{found.uncorrected.criterion} (Rigoux et al., 2014), and were not corrected for the "
        f"number of {found.tested}."
    )


def _group_of_edition_1(whole: ReportSection, comparisons: Sequence[ReportSection]) -> list[str]:
    sentences = _selection_sentences(whole)
    if comparisons:
        sentences += _comparison_sentences(comparisons)
    sentences.append(_coverage_sentence(whole))
    # Each test is described once; that of the winners with its baseline, if any had one.
    tested = [section for section in (*comparisons, whole) if section.found.corrected]
    if tested:
        example = max(tested, key=lambda section: bool(section.record.inputs.get("baseline")))
        sentences.append(_cluster_test_in_words(example.found, example.record.settings))
    if whole.found.averages:
        sentences.append(_average_test_in_words(whole.found, whole.record.settings))
    if related := [section for section in (whole, *comparisons) if section.found.relations]:
        sentences.append(_covariate_test_in_words(related[0].found, related[0].record.settings))
    return [*sentences, _threshold_sentence(whole.found, are_others=bool(tested))]


def _winner_sentences(sections: Sequence[Findings], *, has_comparisons: bool) -> list[str]:
    """Say how the winners of edition 2 were found: by scores, or by their plain evidence."""
    tested = [
        (found, winners) for found in sections for winners in list(found.winners.values())[:1]
    ]
    plain = [found.name or "all models" for found, winners in tested if winners.contains is None]
    sentences = []
    if len(plain) < len(tested):
        sentences.append(
            "Models were compared by their evidence relative to the nuisance alone, with the "
            "penalty for their regressors removed. A model had to outperform each rival that did "
            "not contain it. Against a model nested in it, it could also do so by a consistent "
            "sign of an added regressor's t-value across subjects. A smallest model had to "
            "outperform the nuisance alone. Any model was withdrawn wherever one that contained it "
            "led it with z > 1.65."
        )
    if len(plain) < len(tested) and any(found.question.families for found in sections):
        sentences.append(
            "A family, such as a factor's level, was represented by its fullest models."
        )
    if plain:
        which = f"In the comparison of {joined(plain)}, models" if has_comparisons else "Models"
        rivals = (
            "the nuisance alone too"
            if all(winners.has_baseline for _, winners in tested)
            else "the nuisance alone too, unless only confounds differed"
        )
        sentences.append(
            f"{which} were compared by their plain evidence, averaged within any family. A winner "
            f"had to outperform all its rivals, and {rivals}."
        )
    return sentences


def _relation_sentences(found: Findings) -> list[str]:
    question = found.question
    sentences = []
    if question.covariates:
        tested = "Posterior model probabilities" + (" and weights" if found.effects else "")
        apart = ", one at a time" if len(question.covariates) > 1 else ""
        names = joined(name for name, _ in question.covariates.values())
        sentences.append(
            f"{tested} were regressed on {names}{apart}. These tests took the larger of two "
            "p-values, from permuting the residuals (Freedman and Lane, 1983) and from flipping "
            "their signs."
        )
    if question.adjust and (question.covariates or found.effects):
        adjusted = (
            "The tests of weights and of covariates"
            if question.covariates
            else "The tests of weights"
        )
        sentences.append(f"{adjusted} were adjusted for {joined(question.adjust)}.")
    if question.conditions:
        sentences.append(
            "Conditions were compared by each subject's change in a model's lead over the mean of "
            "its rivals" + (", and in each weight." if found.effects else ".")
        )
    return sentences


def _group_of_edition_2(whole: ReportSection, comparisons: Sequence[ReportSection]) -> list[str]:
    found = whole.found
    search = found.search
    assert search
    sections = [section.found for section in (whole, *comparisons)]
    sentences = [f"The group consisted of {found.subjects} subjects.", _coverage_sentence(whole)]
    sentences += _winner_sentences(sections, has_comparisons=bool(comparisons))
    if found.effects and found.effects.effects:
        units = dict.fromkeys(
            effect.weight.unit.partition(" per ")[0] for effect in found.effects.effects
        )
        sentences.append(
            "Weights were estimated by generalised least squares over all of a subject's runs, in "
            f"the models that no other contained, and are given in {joined(units)} per unit of "
            "the regressor. Their means were tested against zero, two-sided, and are reported with "
            "95 % confidence intervals."
        )
    if found.parameters:
        sentences.append(
            "A parameter's estimate was the mean of the subjects' posterior means, in the clusters "
            "in which its model's score exceeded that of its fixed columns alone, over the "
            f"{found.grid.unit} whose mean posterior SD was below {TOLD_SD} of the prior's."
        )
    sentences += _relation_sentences(found)
    flips = f"{search.permutations:,} random flips of the subjects' signs"
    if found.tested == "regions":
        sentences.append(
            f"P-values were corrected for all regions by the greatest statistic in {flips}, and "
            f"a model also had to reach z > {search.threshold:g}."
        )
    else:
        sentences.append(
            f"P-values were corrected for all {found.tested} by cluster mass (Maris and "
            f"Oostenveld, 2007), with {flips}. Clusters were {search.neighbours.in_words}, with "
            f"z > {search.threshold:g}."
        )
    sentences.append(
        f"The level was {LEVEL} for each comparison, weight and covariate, without a further "
        "correction for their number."
    )
    if found.uncorrected:
        sentences += [*_selection_sentences(whole), _threshold_sentence(found, are_others=True)]
    return sentences


def methods(
    whole: ReportSection, comparisons: Sequence[ReportSection], subjects: list[Record]
) -> tuple[list[str], list[str]]:
    """Write a paragraph on the subjects and one on the group, and list their references."""
    describe = _group_of_edition_1 if whole.found.edition == 1 else _group_of_edition_2
    of_group = describe(whole, comparisons)
    of_group.append(f"The software was fastbms {whole.record.versions['fastbms']}.")
    paragraphs = [" ".join(_first_level_sentences(whole, subjects)), " ".join(of_group)]
    text = " ".join(paragraphs)
    return paragraphs, [entry for entry in _REFERENCES if f"({entry.split()[0]} " in text]

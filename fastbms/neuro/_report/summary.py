"""The few sentences with which a report opens: what was found, where, and how large it is."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from ..._arrays.messages import counted
from ..._limits import LEVEL
from .._steps.compare import Question
from .._steps.effects import Effect
from .._steps.findings import CorrectedWinners, Findings, Relation
from .._steps.parameters import GroupFamily
from .._steps.uncorrected import label_counts

_MOST_PLACES = 5
_MOST_SENTENCES = 4  # under one heading


class Statement(NamedTuple):
    heading: str
    text: str


def joined(items: Iterable[str], most: int | None = None) -> str:
    """List the items as a sentence does, and count those beyond the first few."""
    texts = list(items)
    if most and len(texts) > most + 1:
        texts = [*texts[:most], f"{len(texts) - most:,} more"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def span(values: Iterable[float]) -> str:
    distinct = sorted({round(value, 3) for value in values})
    return f"{distinct[0]:g}" if len(distinct) == 1 else f"{distinct[0]:g} to {distinct[-1]:g}"


def p_in_words(p: float) -> str:
    return f"{p:.2g}" if p >= 0.0001 else "< 0.0001"


def with_digits(estimate: float, low: float, high: float) -> list[str]:
    """Write an estimate and its interval with as many decimals as the interval's width supports."""
    width = high - low
    if not 1e-6 < width < 1e6:
        return [f"{value:.3g}" for value in (estimate, low, high)]
    decimals = max(0, 1 - math.floor(math.log10(width)))
    return [f"{value:z.{decimals}f}" for value in (estimate, low, high)]


def place_in_words(row: "pd.Series[object]") -> str:
    """Call a cluster by the region, the vertex or the coordinates of its peak."""
    if isinstance(row.get("peak_region"), str):
        return str(row["peak_region"])
    if not pd.isna(row.get("peak_vertex")):
        structure = f"{row['structure']} " if isinstance(row["structure"], str) else ""
        return f"{structure}vertex {row['peak_vertex']}"
    return "({:z.0f}, {:z.0f}, {:z.0f}) mm".format(*row[["peak_x", "peak_y", "peak_z"]])


def _where(clusters: pd.DataFrame, found: Findings) -> str:
    """Say where these clusters lie, the surest first, and give the greatest of their p-values."""
    ranked = clusters.sort_values("p", kind="stable")
    places = joined(
        dict.fromkeys(place_in_words(row) for _, row in ranked.iterrows()), _MOST_PLACES
    )
    greatest = max(clusters.p.max(), 0.0001)
    p = f"corrected p {'=' if clusters.p.min() == greatest else '≤'} {p_in_words(greatest)}"
    if found.tested == "regions":
        return f"in {places} ({p})"
    size = counted(clusters.voxels.sum(), found.grid.unit)
    if len(clusters) == 1:
        return f"in a cluster of {size} (peak: {places}; {p})"
    return f"in {len(clusters)} clusters with {size} (peaks: {places}; {p})"


def _name_of(effect: Effect) -> str:
    weight = effect.weight
    return f"“{weight.name}”" + ("" if weight.label == weight.name else f" in “{weight.model}”")


def _size_sentence(effect: Effect, what: str, found: Findings) -> str:
    """Give the estimate where it is clearest: in the surest region, or the heaviest cluster."""
    rows = effect.passed
    row = rows.loc[rows.z.abs().idxmax()] if found.tested == "regions" else rows.iloc[0]
    estimate, low, high = with_digits(row.estimate, row.low, row.high)
    place = place_in_words(row)
    if found.tested == "regions":
        where = "In"
    elif place == row.get("peak_region"):
        where = "In the cluster that peaks in"
    else:
        where = "In the cluster at"
    return f"{where} {place}, {what} is {estimate} (95 % interval {low} to {high}), in {row.unit}."


def _effect_sentence(effect: Effect, found: Findings) -> str:
    test = effect.test
    verbs = "is positive", "is negative"
    size = "it"
    if test.levels:
        verbs = f"is higher in {test.levels[1]}", f"is higher in {test.levels[0]}"
        size = f"the difference {test.name}"
    elif test.covariate is not None:
        verbs = f"rises with {test.name}", f"falls with {test.name}"
        size = "the slope"
    parts = []
    for verb, sign in zip(verbs, ("positive", "negative"), strict=True):
        if len(rows := effect.passed[effect.passed.sign == sign]):
            parts.append(f"{verb} {_where(rows, found)}")
    is_contrast = list(effect.weight.factors.items()) != [(effect.weight.name, 1.0)]
    what = "The contrast" if is_contrast else "The weight of"
    return (
        f"{what} {_name_of(effect)} {', and '.join(parts)}. {_size_sentence(effect, size, found)}"
    )


def _few(sentences: list[str]) -> str:
    if len(sentences) > _MOST_SENTENCES + 1:
        more = len(sentences) - _MOST_SENTENCES
        sentences = [*sentences[:_MOST_SENTENCES], f"The tables have {more} more."]
    return "\n".join(sentences)


def _winner_sentences(
    found: Findings, winners: CorrectedWinners, weights: list[Effect]
) -> Iterator[str]:
    """Say where each of the compared wins. A weight that this tells of is removed from the list."""
    unit = found.question.unit
    for name, clusters in winners.clusters.groupby("model", sort=False):
        where = _where(clusters, found)
        added = winners.adds.get(str(name))
        if added is None:
            if name not in winners.smallest:
                yield f"The {unit} “{name}” wins {where}."
        elif len(added) != 1 or list(winners.adds.values()).count(added) > 1:
            adds = f", which adds {joined(added, _MOST_PLACES)}," if added else ""
            yield f"The {unit} “{name}”{adds} is needed {where}."
        else:
            sentence = f"The regressor “{added[0]}” is needed {where}."
            tested = [effect for effect in weights if list(effect.weight.factors) == added]
            if tested:
                weights[:] = [effect for effect in weights if effect is not tested[0]]
                what = f"the weight of {_name_of(tested[0])}"
                sentence += " " + _size_sentence(tested[0], what, found)
            yield sentence


def undecided_in_words(found: Findings, condition: str) -> list[str]:
    """Say where a model would have won, had a larger one not led it a little."""
    like, voxels = found.grid
    sentences = []
    for name, positions in found.undecided(condition).items():
        where = counted(len(positions), found.grid.unit)
        if like.locations:
            where = joined((like.locations[at] for at in voxels[positions]), _MOST_PLACES)
        sentences.append(
            f"In {where}, “{name}” leads all smaller ones, but a larger one leads it without "
            "passing, so neither wins."
        )
    return sentences


def _winners_in_words(found: Findings, condition: str, weights: list[Effect]) -> str:
    unit = found.question.unit
    winners = found.winners[condition]
    sentences = list(_winner_sentences(found, winners, weights))
    if not sentences and winners.adds:
        added = [
            f"the regressor “{names[0]}”" if len(names) == 1 else f"the {unit} “{name}”"
            for name, names in winners.adds.items()
        ]
        sentences = [f"Nowhere was {' or '.join(added)} shown to be needed."]
    elif not sentences:
        sentences = [f"No {unit} wins anywhere after correction."]
    if found.grid.like.locations:  # among many voxels, a few are always undecided
        sentences += undecided_in_words(found, condition)
    # A factor's smallest level wins wherever the common regressors act, which is no news.
    for name in [] if found.name else winners.smallest:
        if len(clusters := winners.clusters[winners.clusters.model == name]):
            sentences.append(
                f"The smallest {unit}, “{name}”, was enough {_where(clusters, found)}."
            )
    return _few(sentences)


def _uncorrected_in_words(found: Findings) -> str:
    if not (plain := found.uncorrected):
        return "They are too many for a corrected map; compare them as families, or by factors."
    counts = zip(plain.names, label_counts(plain.thresholded, plain.names), strict=True)
    passing = [
        f"“{name}” in {counted(count, found.grid.unit)}"
        for name, count in sorted(counts, key=lambda pair: -pair[1])
        if count
    ]
    result = joined(passing, _MOST_PLACES) or "none"
    return f"There is no corrected map. Without correction, these pass the threshold: {result}."


def _relation_sentences(found: Findings, relation: Relation) -> Iterator[str]:
    what = "lead" if relation.is_change else "probability"
    among = f"In the comparison {found.name}, the" if found.name else "The"
    for (name, sign), clusters in relation.clusters.groupby(["model", "sign"], sort=False):
        direction = relation.directions[sign == "negative"]
        verb = f"is {direction}" if relation.levels else f"{direction} with {relation.name}"
        yield f"{among} {what} of “{name}” {verb} {_where(clusters, found)}."


def _average_sentences(found: Findings) -> list[str]:
    assert found.averages
    return [
        f"The averaged weight of “{name}” is {sign} {_where(clusters, found)}."
        for (name, sign), clusters in found.averages.clusters.groupby(
            ["regressor", "sign"], sort=False
        )
    ]


def relation_titles(question: Question) -> dict[str, str]:
    """The heading of each covariate, or difference of groups or conditions, by its word."""
    titles = {}
    for word, (name, _) in question.covariates.items():
        titles[word] = "Between the groups" if word == "groups" else f"Relation with {name}"
    for word, (first, later) in question.changes.items():
        titles[word] = f"Change from {first} to {later}"
    return titles


def _passing(whole: Findings, word: str) -> list[Effect]:
    """The effects with a finding; of a regressor that several models have, only the first."""
    first: dict[object, Effect] = {}
    for effect in whole.effects.of(word) if whole.effects else ():
        if len(effect.passed):
            first.setdefault((effect.weight.name, *effect.weight.factors), effect)
    return list(first.values())


def _mean_sentences(whole: Findings, untold: list[Effect]) -> list[str]:
    """Tell of the mean weights that are in question, and only name the others."""
    assert whole.effects
    # What all models share is news only if nothing else is in question.
    has_question = not all(effect.weight.is_common for effect in whole.effects.effects)
    named = [effect for effect in untold if has_question and effect.weight.is_common]
    told = [effect for effect in untold if not (has_question and effect.weight.is_common)]
    for condition in whole.question.conditions:
        named += _passing(whole, f"in_{condition}")
    sentences = [_effect_sentence(effect, whole) for effect in told]
    if named:
        names = joined(dict.fromkeys(f"“{effect.weight.name}”" for effect in named), _MOST_PLACES)
        sentences.append(f"The tables also have effects of {names}.")
    return sentences


def _parameter_sentences(family: GroupFamily) -> Iterator[str]:
    """Give each parameter's estimate in the first few places that tell it."""
    for parameter in family.parameters:
        subject = f"“{parameter.name}” of “{family.model}”"
        if family.condition:
            subject += f" in {family.condition}"
        places = [
            f"{parameter.rounded(row.estimate)} at {place_in_words(row)}"
            + ("" if pd.isna(row.edge) else " (often at the grid's edge)")
            for _, row in parameter.rows.iterrows()
        ]
        if places:
            yield f"The mean {subject} is {joined(places, _MOST_PLACES)}."
        else:
            yield f"The data do not tell {subject}."


def summary(whole: Findings, leading: Sequence[Findings]) -> list[Statement]:
    """Sum up the ``leading`` comparisons, then the effects in ``whole``, and then the relations."""
    statements = []
    untold = _passing(whole, "")
    for found in leading:
        name = found.name or ("All models" if len(leading) > 1 else "Models")
        for condition in found.winners:
            heading = f"{name}, in {condition}" if condition else name
            weights = _passing(whole, f"in_{condition}") if condition else untold
            statements.append(Statement(heading, _winners_in_words(found, condition, weights)))
        if not found.winners:
            statements.append(Statement(name, _uncorrected_in_words(found)))

    sentences = []
    if whole.effects:
        sentences = _mean_sentences(whole, untold)
    elif whole.averages:
        sentences = _average_sentences(whole)
    if sentences:
        statements.append(Statement("Effects", _few(sentences)))

    if whole.parameters:
        sentences = [text for of in whole.parameters.families for text in _parameter_sentences(of)]
        statements.append(Statement("Parameters", _few(sentences)))

    relations = relation_titles(whole.question) if whole.search else {}
    for word, title in relations.items():
        sentences = [_effect_sentence(effect, whole) for effect in _passing(whole, word)]
        for found in leading:
            if word in found.relations:
                sentences += _relation_sentences(found, found.relations[word])
        text = _few(sentences) or f"Nothing passes at a corrected p of {LEVEL}."
        statements.append(Statement(title, text))
    return statements

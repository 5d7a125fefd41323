"""The report: one HTML file that holds its pictures, filled in from the ``templates``."""

import base64
import statistics
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from ..._arrays.display import distinct_colours
from ..._arrays.messages import counted
from ..._limits import LEVEL, too_few_subjects
from .._steps.effects import Effect
from .._steps.fit import NOTABLE_UNDER_ARMA
from .._store.record import Record
from .charts import Drawing, Starter, draw_projections, draw_region_panels, winner_panel
from .figures import draw_design
from .methods import ReportSection, methods
from .summary import (
    joined,
    p_in_words,
    relation_titles,
    summary,
    undecided_in_words,
    with_digits,
)

_MOST_ROWS = 100
_MOST_CLUSTERS = 12  # of each weight
_WORST_RUNS = 3
_MOST_REGIONS = 30


class SubjectState(NamedTuple):
    """A row of the report's table of subjects."""

    name: str
    status: str
    record: Record | None  # None if it failed, or its maps came without one
    notes: Sequence[str] = ()  # beyond those in its record


class ReportPictures(NamedTuple):
    """Those that belong to no one section."""

    lead: Drawing | None
    designs: Mapping[str, Drawing | None]  # by model; one without columns has none


class _RunCorrelation(NamedTuple):
    run: str
    pair: tuple[str, ...]  # the most correlated regressors
    r: float
    multiple_r: float  # the greatest of one regressor with all others


class _ModelCorrelations(NamedTuple):
    model: str
    pair: tuple[str, ...]  # the one that is most often the closest
    r: float  # its median in those runs
    multiple_r: float  # the median over all runs
    worst: list[_RunCorrelation]


def _correlation_rows(subjects: Sequence[SubjectState]) -> list[_ModelCorrelations]:
    """Summarise the runs of each model that has several regressors, the most correlated first."""
    runs_of_model: dict[str, list[_RunCorrelation]] = {}
    for subject in subjects:
        results = subject.record.results if subject.record else {}
        for model, folds in results.get("correlations", {}).items():
            for fold, closest in folds.items():
                name = fold if fold.startswith("sub-") else f"{subject.name}, {fold}"
                pair = tuple(sorted(closest["pair"]))
                run = _RunCorrelation(name, pair, closest["r"], closest["multiple_r"])
                runs_of_model.setdefault(model, []).append(run)
    rows = []
    for model, runs in runs_of_model.items():
        pair = statistics.mode(run.pair for run in runs)
        r = statistics.median(run.r for run in runs if run.pair == pair)
        multiple_r = statistics.median(run.multiple_r for run in runs)
        worst = sorted(runs, key=lambda run: (-run.multiple_r, -abs(run.r)))[:_WORST_RUNS]
        rows.append(_ModelCorrelations(model, pair, r, multiple_r, worst))
    return sorted(rows, key=lambda row: -row.worst[0].multiple_r)


def _region_rows(regions: pd.DataFrame) -> pd.DataFrame:
    """Keep each region's leading model, and put the surest first."""
    ranked = regions.dropna().sort_values("protected_exceedance", ascending=False, kind="stable")
    return ranked.drop_duplicates("index")


def leading_sections(
    whole: ReportSection, comparisons: Sequence[ReportSection], *, has_factors: bool
) -> Sequence[ReportSection]:
    """Those that a report opens with. Among all combinations of factors, few voxels are won."""
    return comparisons if has_factors else [whole, *comparisons]


def lead_drawing(sections: Sequence[ReportSection], start: Starter) -> Drawing | None:
    """One picture of these sections' findings. A single map has its own, which is not repeated."""
    grid = sections[0].found.grid
    panels = [
        winner_panel(section.found, condition)
        for section in sections
        for condition in section.found.winners
    ]
    if len(panels) > 1 and grid.like.locations:
        return start(partial(draw_region_panels, grid, panels))
    if len(panels) > 1 and grid.like.is_volume:
        return start(partial(draw_projections, grid, panels))
    overviews = (
        picture
        for section in sections
        for name, picture in section.pictures.items()
        if name.endswith("overview")
    )
    return next(overviews, None) or sections[0].pictures.get("effects")


def design_drawings(
    designs: Mapping[str, pd.DataFrame], start: Starter
) -> dict[str, Drawing | None]:
    return {
        name: start(partial(draw_design, table)) if table.size else None
        for name, table in designs.items()
    }


def _section_variables(section: ReportSection) -> dict[str, object]:
    """Gather what the templates know as a ``result``."""
    found = section.found
    plain = found.uncorrected
    colours: dict[str, str] = {}
    for names in plain.names if plain else [], found.names:
        colours.update(zip(names, map(to_hex, distinct_colours(len(names))), strict=True))
    return section._asdict() | {
        "name": found.name,
        "colours": colours,
        "undecided": {name: undecided_in_words(found, name) for name in found.winners},
        "regions": _region_rows(plain.regions) if plain and plain.regions is not None else None,
    }


def _by_region(effects: list[Effect]) -> dict[str, list[object]]:
    """Each region's row of each effect, or None. Of many regions, only those with a finding."""
    rows = [{row.peak_region: row for row in effect.rows.itertuples()} for effect in effects]
    regions = dict.fromkeys(chain(*sorted(rows, key=len, reverse=True)))
    if len(regions) > _MOST_REGIONS:
        passing = set(chain(*(effect.passed.peak_region for effect in effects)))
        regions = {region: None for region in regions if region in passing}
    return {str(region): [of_effect.get(region) for of_effect in rows] for region in regions}


def _group_notes(sections: Sequence[ReportSection]) -> list[str]:
    """Each note once, with the comparisons that it is about, unless it is about all."""
    owners: dict[str, list[str]] = {}
    for section in sections:
        for text in section.record.notes:
            owners.setdefault(text, []).append(section.name)
    return [
        text if "" in names else f"{', '.join(names)}: {text}" for text, names in owners.items()
    ]


def _notes_of_all(subjects: Sequence[SubjectState]) -> list[str]:
    """The notes that every subject has, which are then not repeated for each."""
    notes = [[*each.notes, *each.record.notes] for each in subjects if each.record]
    return (
        [text for text in notes[0] if all(text in texts for texts in notes)]
        if len(notes) > 1
        else []
    )


def _is_noise_unfit(records: list[Record]) -> bool:
    """Whether the noise model leaves much autocorrelation in the average subject."""
    left = list(
        filter(None, (record.results.get("residual_autocorrelations") for record in records))
    )
    return bool(left) and bool(np.linalg.norm(np.mean(left, axis=0)) > NOTABLE_UNDER_ARMA)


def _group_variables(
    whole: ReportSection,
    comparisons: Sequence[ReportSection],
    subjects: Sequence[SubjectState],
    *,
    has_factors: bool,
) -> dict[str, object]:
    """Gather the variables that the page has only if there is a group result."""
    found = whole.found
    records = [subject.record for subject in subjects if subject.record]
    paragraphs, references = methods(whole, comparisons, records)
    leading = leading_sections(whole, comparisons, has_factors=has_factors)
    compared = [section.found for section in comparisons]
    tests = sum(len(each.winners) + len(each.relations) for each in (found, *compared))
    tests += len(found.effects.effects) if found.effects else 0
    tests += len(found.parameters.families) if found.parameters else 0
    tests += len(found.averages.subjects) if found.averages else 0
    return {
        "summary": summary(found, [section.found for section in leading]),
        "whole": _section_variables(whole),
        "comparisons": list(map(_section_variables, comparisons)),
        "relations": relation_titles(found.question) if found.search else {},
        "too_few": found.search
        and too_few_subjects(found.subjects, found.search.threshold, by_scores=found.edition == 2),
        "is_noise_unfit": _is_noise_unfit(records),
        "tests": tests,
        "notes": _group_notes([whole, *comparisons]),
        "notes_of_all": _notes_of_all(subjects),
        "correlations": _correlation_rows(subjects),
        "methods": paragraphs,
        "references": references,
        "multivariate": any(
            record.has_region_patterns or record.settings.get("searchlight") for record in records
        ),
    }


def write_report(
    whole: ReportSection | None,
    comparisons: Sequence[ReportSection],
    subjects: Sequence[SubjectState],
    pictures: ReportPictures,
    context: Mapping[str, object],
    path: Path,
) -> None:
    """Write the page. ``whole`` is the result for all models, or None if there is none.

    ``context`` may have the texts ``title``, ``problem``, ``units``, ``designs``, ``recovery``
    and ``source``, which is the study file; each of the ``models`` in words; and the ``factors``.
    """
    import jinja2  # only a report waits for it

    loader = jinja2.PackageLoader(__package__, "templates")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["missing"] = pd.isna
    environment.filters["base64"] = lambda picture: base64.b64encode(picture()).decode()
    environment.filters.update(p_value=p_in_words, by_region=_by_region, joined=joined)
    environment.globals.update(with_digits=with_digits, counted=counted)
    has_factors = bool(context.get("factors"))
    page = environment.get_template("report.html.jinja").render(
        _group_variables(whole, comparisons, subjects, has_factors=has_factors) if whole else {},
        subjects=subjects,
        failed=[subject.name for subject in subjects if subject.status == "failed"],
        designs=pictures.designs,
        lead=pictures.lead,
        context=context,
        level=LEVEL,
        most=_MOST_ROWS,
        most_clusters=_MOST_CLUSTERS,
    )
    path.write_text(page, "utf-8", "backslashreplace")

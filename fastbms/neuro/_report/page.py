"""The report: one HTML file that holds its pictures."""

import base64
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from matplotlib.colors import to_hex

from ..._arrays.display import distinct_colours
from ..._limits import LEVEL, too_few_subjects
from .._store.record import Record
from .figures import draw_design, draw_peaks
from .methods import Section, methods

_MOST_ROWS = 100
_MOST_PEAKS = 4
_WORST_RUNS = 3


class SubjectState(NamedTuple):
    """A row of the report's table of subjects."""

    name: str
    status: str
    record: Record | None
    notes: Sequence[str] = ()  # beyond those in its record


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


def _model_correlations(model: str, runs: list[_RunCorrelation]) -> _ModelCorrelations:
    ((pair, _),) = Counter(run.pair for run in runs).most_common(1)
    return _ModelCorrelations(
        model=model,
        pair=pair,
        r=statistics.median(run.r for run in runs if run.pair == pair),
        multiple_r=statistics.median(run.multiple_r for run in runs),
        worst=sorted(runs, key=lambda run: (-run.multiple_r, -abs(run.r)))[:_WORST_RUNS],
    )


def _correlation_rows(subjects: Sequence[SubjectState]) -> list[_ModelCorrelations]:
    """For the models with several regressors, the most correlated first."""
    models: dict[str, list[_RunCorrelation]] = {}
    for subject in subjects:
        results = subject.record.results if subject.record else {}
        for model, folds in results.get("correlations", {}).items():
            for fold, found in folds.items():
                name = fold if fold.startswith("sub-") else f"{subject.name}, {fold}"
                run = _RunCorrelation(
                    name, tuple(sorted(found["pair"])), found["r"], found["multiple_r"]
                )
                models.setdefault(model, []).append(run)
    rows = [_model_correlations(model, runs) for model, runs in models.items()]
    return sorted(rows, key=lambda row: -row.worst[0].multiple_r)


def _embedded(picture: bytes) -> str:
    return base64.b64encode(picture).decode()


def _region_rows(regions: pd.DataFrame) -> pd.DataFrame:
    """Each region's leading model, the surest first."""
    ranked = regions.dropna().sort_values("protected_exceedance", ascending=False, kind="stable")
    return ranked.drop_duplicates("index")


def _peaks(section: Section) -> str | None:
    """The picture of the leading clusters, if there are any in a volume."""
    found = section.found
    clusters = found.corrected.clusters if found.corrected else found.clusters
    if clusters is None or not len(clusters) or min(found.grid.like.grid) == 1:
        return None
    # Each model's best cluster comes before any model's second.
    turn = clusters.groupby("model").cumcount().sort_values(kind="stable")
    leading = clusters.loc[turn.index[:_MOST_PEAKS].sort_values()]
    return _embedded(draw_peaks(found, section.anatomy, leading))


def _result(section: Section, records: list[Record], *, with_peaks: bool) -> dict[str, object]:
    """The variables of the template of one section."""
    found = section.found
    colours = map(to_hex, distinct_colours(len(found.names)))
    return {
        "name": section.name,
        "in_words": section.in_words,
        "found": found,
        "anatomy": section.anatomy,
        "recovery": section.recovery,
        "group": section.record,
        "colours": dict(zip(found.names, colours, strict=True)),
        "pictures": {name: _embedded(picture) for name, picture in section.pictures.items()},
        "peaks": _peaks(section) if with_peaks else None,
        "regions": None if found.regions is None else _region_rows(found.regions),
        "too_few": too_few_subjects(found.subjects),
        "level": LEVEL,
        "multivariate": any(
            "atlas" in record.inputs or record.settings.get("searchlight") for record in records
        ),
    }


def _results(
    whole: Section, comparisons: Sequence[Section], subjects: Sequence[SubjectState]
) -> dict[str, object]:
    included = [subject for subject in subjects if subject.status != "failed"]
    records = [subject.record for subject in included if subject.record]
    paragraph, references = methods(whole, comparisons, records)
    has_peaks = bool(whole.found.corrected) or not comparisons
    return {
        "whole": _result(whole, records, with_peaks=has_peaks),
        "comparisons": [_result(section, records, with_peaks=False) for section in comparisons],
        "correlations": _correlation_rows(included),
        "methods": paragraph,
        "references": references,
    }


def write_report(
    whole: Section | None,
    comparisons: Sequence[Section],
    subjects: Sequence[SubjectState],
    designs: Mapping[str, pd.DataFrame],
    context: Mapping[str, str],
    path: Path,
) -> None:
    """``context`` may have ``title``, ``problem``, ``units``, ``source``, and in words
    ``designs`` and ``recovery``.
    """
    import jinja2  # only a report waits for it

    loader = jinja2.PackageLoader(__package__, "templates")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["missing"] = pd.isna
    pictures = {
        name: _embedded(draw_design(design)) if design.size else None
        for name, design in designs.items()
    }
    page = environment.get_template("report.html.jinja").render(
        _results(whole, comparisons, subjects) if whole else {},
        subjects=subjects,
        failed=[subject.name for subject in subjects if subject.status == "failed"],
        designs=pictures,
        context=context,
        most=_MOST_ROWS,
    )
    path.write_text(page, "utf-8", "backslashreplace")

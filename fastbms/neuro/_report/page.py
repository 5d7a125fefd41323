"""The report: one HTML file that holds its pictures, filled in from the ``templates``."""

import base64
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from matplotlib.colors import to_hex

from ..._arrays.display import distinct_colours
from ..._limits import LEVEL, too_few_subjects
from .._store.record import Record
from .figures import draw_design, draw_peaks
from .methods import ReportSection, methods_paragraph

_MOST_ROWS = 100
_MOST_PEAKS = 4
_WORST_RUNS = 3


class SubjectState(NamedTuple):
    """A row of the report's table of subjects."""

    name: str
    status: str
    record: Record | None  # None if it failed, or its maps came without one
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


def _peaks_picture(section: ReportSection) -> bytes | None:
    """Draw the leading clusters, if there are any and they lie in a volume."""
    found = section.found
    clusters = found.corrected.clusters if found.corrected else found.clusters
    if clusters is None or not len(clusters) or min(found.grid.like.grid) == 1:
        return None
    # Each model's best cluster comes before any model's second.
    rank_in_model = clusters.groupby("model").cumcount().sort_values(kind="stable")
    leading = clusters.loc[rank_in_model.index[:_MOST_PEAKS].sort_values()]
    return draw_peaks(found, section.anatomy, leading)


def _section_variables(section: ReportSection, *, with_peaks: bool) -> dict[str, object]:
    """Gather what ``result.html.jinja`` knows as ``result``."""
    found = section.found
    colours = map(to_hex, distinct_colours(len(found.names)))
    return section._asdict() | {
        "colours": dict(zip(found.names, colours, strict=True)),
        "peaks": _peaks_picture(section) if with_peaks else None,
        "regions": None if found.regions is None else _region_rows(found.regions),
        "too_few": too_few_subjects(found.subjects),
    }


def _group_variables(
    whole: ReportSection, comparisons: Sequence[ReportSection], subjects: Sequence[SubjectState]
) -> dict[str, object]:
    """Gather the variables that the page has only if there is a group result."""
    records = [subject.record for subject in subjects if subject.record]
    paragraph, references = methods_paragraph(whole, comparisons, records)
    has_peaks = bool(whole.found.corrected) or not comparisons
    return {
        "whole": _section_variables(whole, with_peaks=has_peaks),
        "comparisons": [_section_variables(section, with_peaks=False) for section in comparisons],
        "correlations": _correlation_rows(subjects),
        "methods": paragraph,
        "references": references,
        "multivariate": any(
            "atlas" in record.inputs or record.settings.get("searchlight") for record in records
        ),
    }


def write_report(
    whole: ReportSection | None,
    comparisons: Sequence[ReportSection],
    subjects: Sequence[SubjectState],
    designs: Mapping[str, pd.DataFrame],
    context: Mapping[str, str],
    path: Path,
) -> None:
    """Write the page. ``whole`` is the result for all models, or None if there is none.

    ``context`` may have the texts ``title``, ``problem``, ``units``, ``designs``, ``recovery``
    and ``source``, which is the study file.
    """
    import jinja2  # only a report waits for it

    loader = jinja2.PackageLoader(__package__, "templates")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["missing"] = pd.isna
    environment.filters["base64"] = lambda picture: base64.b64encode(picture).decode()
    pictures = {name: draw_design(table) if table.size else None for name, table in designs.items()}
    page = environment.get_template("report.html.jinja").render(
        _group_variables(whole, comparisons, subjects) if whole else {},
        subjects=subjects,
        failed=[subject.name for subject in subjects if subject.status == "failed"],
        designs=pictures,
        context=context,
        level=LEVEL,
        most=_MOST_ROWS,
    )
    path.write_text(page, "utf-8", "backslashreplace")

"""The report: one HTML file that holds its pictures."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import BinaryIO

import jinja2
import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap, to_hex
from matplotlib.figure import Figure

from ..._arrays.display import distinct_colours
from ..._arrays.messages import shortened
from ..._clusters.limits import LEVEL, too_few_subjects
from .correlations import correlation_rows
from .maps import map_of
from .methods import methods
from .overview import background
from .records import Record, SubjectState
from .selection import Findings, Section

_MOST_ROWS, _MOST_PEAKS, _MOST_LABELS = 100, 4, 24
_LONGEST_LABEL = 24


def _embedded(draw: Callable[[BinaryIO], object]) -> str:
    draw(picture := io.BytesIO())
    return base64.b64encode(picture.getvalue()).decode()


def _draw_peaks(found: Findings, peaks: pd.DataFrame, file: BinaryIO) -> None:
    from nilearn import plotting

    figure, rows = Figure(figsize=(12.8, 2.5 * ((len(peaks) + 1) // 2))), (len(peaks) + 1) // 2
    figure.subplots_adjust(0, 0, 1, 1 - 0.12 / rows, 0.02, 0.15)
    labels = map_of(found.grid.like, found.shown, found.grid.voxels, 0)
    under = found.anatomy.source if found.anatomy else background(found)
    colours = ListedColormap(distinct_colours(len(found.names)))
    for at, peak in enumerate(peaks.itertuples(), 1):
        axes = figure.add_subplot(rows, 2, at)
        with warnings.catch_warnings(action="ignore"):  # on data types and resampling
            plotting.plot_img(
                labels,
                (peak.peak_x, peak.peak_y, peak.peak_z),
                figure=figure,
                axes=axes,
                bg_img=under,
                black_bg=True,
                colorbar=False,
                threshold=0.5,
                cmap=colours,
                vmin=0.5,
                vmax=len(found.names) + 0.5,
                resampling_interpolation="nearest",
            )
        title = f"cluster {peak.cluster}: {shortened(peak.model)}"
        axes.set_title(title, size=11, color="white", parse_math=False)
    figure.savefig(file, format="png", dpi=100, facecolor="black")


def _draw_design(design: pd.DataFrame, file: BinaryIO) -> None:
    figure = Figure(figsize=(min(6, 1.6 + 0.22 * design.shape[1]), 4))
    # Margins in inches, as an automatic layout would take most of the time.
    left, bottom = 0.7, 0.3 + 0.075 * max(len(str(name)[:_LONGEST_LABEL]) for name in design)
    figure.subplots_adjust(left / figure.get_figwidth(), bottom / 4, 0.98, 0.98)
    axes, values = figure.subplots(), design.to_numpy(float)
    scaled = values / np.maximum(np.abs(values).max(axis=0), 1e-300)
    axes.imshow(scaled, "RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="nearest")
    shown = range(0, design.shape[1], -(-design.shape[1] // _MOST_LABELS))
    labels = [str(design.columns[at])[:_LONGEST_LABEL] for at in shown]
    axes.set_xticks(shown, labels, rotation=90, size=9, parse_math=False)
    axes.set_ylabel("scan")
    figure.savefig(file, format="png", dpi=80)


def _region_rows(regions: pd.DataFrame) -> pd.DataFrame:
    """Each region's leading model, the surest first."""
    ranked = regions.dropna().sort_values("protected_exceedance", ascending=False, kind="stable")
    return ranked.drop_duplicates("index")


def _result(section: Section, records: list[Record], *, with_peaks: bool) -> Record:
    """For the template of one section."""
    found = section.found
    colours = map(to_hex, distinct_colours(len(found.names)))
    parts = {
        "name": section.name,
        "in_words": section.in_words,
        "found": found,
        "recovery": section.recovery,
        "group": section.record,
        "colours": dict(zip(found.names, colours, strict=True)),
        "overview": _embedded(lambda file: file.write(found.overview)),
        "relations": {
            word: base64.b64encode(relation.picture).decode()
            for word, relation in found.relations.items()
        },
        "regions": None if found.regions is None else _region_rows(found.regions),
        "too_few": too_few_subjects(found.subjects),
        "level": LEVEL,
        "multivariate": any(
            "atlas" in record["inputs"] or record["settings"].get("searchlight")
            for record in records
        ),
    }
    clusters = found.corrected.clusters if found.corrected else found.clusters
    if with_peaks and clusters is not None and len(clusters) and min(found.grid.like.grid) > 1:
        # Each model's best cluster comes before any model's second.
        turn = clusters.groupby("model").cumcount().sort_values(kind="stable")
        peaks = clusters.loc[turn.index[:_MOST_PEAKS].sort_values()]
        parts["peaks"] = _embedded(partial(_draw_peaks, found, peaks))
    return parts


def _results(
    whole: Section, comparisons: Sequence[Section], subjects: Sequence[SubjectState]
) -> Record:
    included = [subject for subject in subjects if subject.status != "failed"]
    records = [subject.record for subject in included if subject.record]
    paragraph, references = methods(whole, comparisons, records)
    has_peaks = bool(whole.found.corrected) or not comparisons
    return {
        "whole": _result(whole, records, with_peaks=has_peaks),
        "comparisons": [_result(section, records, with_peaks=False) for section in comparisons],
        "correlations": correlation_rows(included),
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
    loader = jinja2.PackageLoader(__package__, "templates")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["missing"] = pd.isna
    pictures = {
        name: _embedded(partial(_draw_design, design)) if design.size else None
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

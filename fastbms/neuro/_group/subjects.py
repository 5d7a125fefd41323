"""What the records beside the maps say about the subjects."""

from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._outputs.names import AVERAGE_ENDING, DESIGN_ENDING, MAP_ENDING
from .._outputs.records import Record, SubjectState, is_as_written, read_record
from .._readers.images import Image

_MOST_DESIGNS = 12


class Source(NamedTuple):
    """Where a map was written, and the record that lists it; that is empty if there is none."""

    path: Path
    record: Record

    @classmethod
    def of(cls, image: Image, record_in: Callable[[Path, str], Record] = read_record) -> "Source":
        path = Path(image.path or "")  # in git-annex, a map beside its record is a link
        if path.name not in record_in(path.parent, "cvlme").get("outputs", ()):
            path = path.resolve()
        record = record_in(path.parent, "cvlme")
        return cls(path, record if image.path and path.name in record.get("outputs", ()) else {})

    @property
    def model(self) -> str:
        return self.path.name.rpartition(MAP_ENDING)[0]

    @property
    def results(self) -> Record:
        return self.record.get("results", {})

    @property
    def regressors(self) -> list[str] | None:
        return self.results.get("regressors", {}).get(self.model)


class Subjects:
    """``maps`` has each model's."""

    def __init__(self, maps: dict[str, list[Image]]) -> None:
        record_in = cache(read_record)  # a subject's models share one
        self._by_model = {
            name: [Source.of(image, record_in) for image in images] for name, images in maps.items()
        }
        self._first_maps = next(iter(maps.values()))
        self._sources = next(iter(self._by_model.values()))

    @property
    def are_regional(self) -> bool:
        """Whether the voxels of an atlas's region share one evidence."""
        return all("atlas" in source.record.get("inputs", ()) for source in self._sources)

    def spare_scans(self) -> list[int | None]:
        return [source.results.get("spare_scans") for source in self._sources]

    def averages(self) -> dict[str, list[Path | None]]:
        """Each averaged regressor's maps; None where it or the evidence has changed, or is gone."""
        found: dict[str, list[Path | None]] = {}
        ending = AVERAGE_ENDING + self._first_maps[0].suffix
        for at, (evidence, record) in enumerate(self._sources):
            names = [name for name in map(str, record.get("outputs", ())) if name.endswith(ending)]
            is_intact = bool(names) and is_as_written(evidence, record)
            for name in (name for name in names if Path(name).name == name):
                paths = found.setdefault(name.removesuffix(ending), [None] * len(self._sources))
                path = evidence.with_name(name)
                paths[at] = path if is_intact and is_as_written(path, record) else None
        return found

    def regressors(self) -> dict[str, set[str]]:
        """Those of each model for which they are known, in any subject."""
        unrecorded = [
            name for name, (first, *_) in self._by_model.items() if first.regressors is None
        ]
        found = {name: set(design.columns) for name, design in self._designs(unrecorded).items()}
        for name, sources in self._by_model.items():
            for source in sources:
                if source.regressors is not None:
                    found.setdefault(name, set()).update(source.regressors)
        return found

    def other_models(self) -> dict[str, set[str]]:
        """The first subject's that were scored but are not compared, with their regressors."""
        compared = {sources[0].model for sources in self._by_model.values()}
        scored = self._sources[0].results.get("regressors", {})
        return {model: set(scored[model]) for model in scored if model not in compared}

    def designs(self) -> dict[str, pd.DataFrame]:
        """For a report. Of many models, they are spread evenly from the first to the last."""
        models = list(self._by_model)
        picks = np.unique(np.linspace(0, len(models) - 1, _MOST_DESIGNS).round().astype(int))
        return self._designs([models[at] for at in picks])

    def _designs(self, models: list[str]) -> dict[str, pd.DataFrame]:
        """The first subject's, where its record lists them."""
        found = {}
        for name in models:
            source = self._by_model[name][0]
            if (table := source.model + DESIGN_ENDING) in source.record.get("outputs", ()):
                try:
                    found[name] = pd.read_csv(source.path.with_name(table), sep="\t")
                except (ValueError, OSError):  # a design without regressors is an empty file
                    found[name] = pd.DataFrame()
        return found

    def names(self) -> list[str]:
        pairs = zip(self._sources, self._first_maps, strict=True)
        names = [path.parent.name if record else image.name for (path, record), image in pairs]
        if len(set(names)) == len(names) or not all(source.record for source in self._sources):
            return names
        # As in sub-01/cvlme, the folders above tell them apart.
        return ["/".join(source.path.absolute().parts[-3:-1]) for source in self._sources]

    def states(self, labels: Sequence[str] | None) -> list[SubjectState]:
        """``labels`` are their groups or conditions."""
        names = self.names()
        if labels:
            names = [f"{name} ({label})" for name, label in zip(names, labels, strict=True)]
        pairs = zip(names, self._sources, strict=True)
        return [SubjectState(name, "included", source.record) for name, source in pairs]

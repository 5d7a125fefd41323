"""The group's analysis, step by step."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from ..._paths import PathLike
from .._outputs.files import writers_of
from .._outputs.folder import Folder, Maps
from .._outputs.log import PLAIN_LOG, Log
from .._outputs.records import Record, new_record
from .._outputs.selection import Findings, Grid
from .._readers.atlas import read_atlas
from .._readers.evidence import load_evidence
from .._readers.masks import mask_voxels
from .comparable import require_records
from .findings import regions_within, summarise
from .inputs import GroupInputs
from .outputs import Outcome, group_files
from .selection import Selection
from .settings import GroupSettings


class GroupLevel:
    """Making it reads nothing."""

    def __init__(
        self,
        inputs: GroupInputs,
        out: PathLike,
        settings: GroupSettings,
        *,
        ignore_labels: bool,
        ignore_records: bool = False,
        log: Log = PLAIN_LOG,
        notes: Sequence[str] = (),
    ) -> None:
        self._inputs, self._settings, self._notes = inputs, settings, list(notes)
        self._ignore_labels, self._ignore_records = ignore_labels, ignore_records
        self._files = group_files(inputs, settings)
        self._folder = Folder(out, "group", self._files.names, log)

    def run(self, *, overwrite: bool, progress: bool) -> tuple[Maps, Findings]:
        inputs, settings, notes = self._inputs, self._settings, self._notes
        self._folder.prepare(overwrite=overwrite)
        self._require_comparable()
        like, omit = inputs.like, settings.nan_policy == "omit"
        inside = mask_voxels(inputs.mask, like, notes, settings) if inputs.mask else slice(None)
        atlas = read_atlas(inputs.atlas, like, notes) if inputs.atlas else regions_within(like)
        lme, voxels = load_evidence(inputs.maps, inside, notes, omit=omit, progress=progress)
        selection = Selection(lme, inputs, settings, notes)
        found = summarise(selection, Grid(like, voxels), atlas, inputs, settings, notes)
        results = self._results(selection, found)
        record = {"inputs": inputs.described(), "settings": asdict(settings), "results": results}
        outcome = Outcome(selection, found, new_record("group", record, notes, []))
        writers = writers_of(self._files.contents(outcome), like, voxels)
        return self._folder.write(writers, record, notes, overwrite=overwrite), found

    def _require_comparable(self) -> None:
        if not self._ignore_labels:
            self._inputs.require_labels()
        self._inputs.note_runs(self._notes)
        require_records(self._inputs.maps, self._notes, compare=not self._ignore_records)

    def _results(self, selection: Selection, found: Findings) -> Record:
        won, sure = found.counts(found.selected).tolist(), found.counts(found.thresholded).tolist()
        results = {
            "subjects": len(selection.overall.subjects),
            "voxels": len(found.grid.voxels),
            "voxels_won": dict(zip(found.names, won, strict=True)),
            "voxels_above_threshold": dict(zip(found.names, sure, strict=True)),
            "method": selection.overall.method,
            "within": selection.overall.within,
        }
        if self._inputs.groups:
            differ = selection.difference.probability_same < 0.05
            results["voxels_that_differ"] = int(np.count_nonzero(differ))
        return results

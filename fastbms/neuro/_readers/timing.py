"""A run's repetition time, from its sidecars or its header."""

import json
import math
from collections.abc import Iterator
from pathlib import Path

from ..._options import advice
from .bids import applicable, entities_of
from .headers import LONGEST_TR, SHORTEST_TR
from .images import Image

# func, ses-*, sub-* and the dataset's root
_LEVELS = 4
_GIVE_TR = advice("; give it with {tr}")


def same_time(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-3)


def _sidecars(path: Path) -> Iterator[Path]:
    """The JSON files that apply to an image by the inheritance of BIDS, nearest first."""
    stem = Path(path.name.removesuffix(".gz")).stem
    yield path.with_name(f"{stem}.json")
    folders = path.parents[:_LEVELS]
    is_root = [(folder / "dataset_description.json").exists() for folder in folders]
    depth = is_root.index(True) + 1 if any(is_root) else 1
    if stem.partition(".")[0].split("_")[-1] == "bold":
        yield from applicable(entities_of(stem), folders[:depth], "bold.json")


def _sidecar_time(run: Image, notes: list[str]) -> tuple[float, Path] | None:
    for sidecar in filter(Path.is_file, _sidecars(Path(run.path)) if run.path else ()):
        try:
            stated = json.loads(sidecar.read_bytes()).get("RepetitionTime")
            if stated is not None:
                return float(stated), sidecar
        except (OSError, ValueError, TypeError, AttributeError, RecursionError):
            notes.append(f"{sidecar} could not be read, so its repetition time went unused")
    return None


def repetition_time(run: Image, given: float | None, notes: list[str]) -> float:
    """``given``, or the time set on an image object, or its sidecar's, or its header's."""
    found, header = None if run.tr_was_set else _sidecar_time(run, notes), run.stated_tr
    if found is None:
        if time := given or header:
            return time
        raise ValueError(f"{run.name} states no usable repetition time" + _GIVE_TR)
    time, sidecar = found
    if given:
        if not same_time(given, time):
            used = advice("{tr} was used", tr=given)
            notes.append(used + f", although a sidecar states {time:g} s")
        return given
    if header and (same_time(header, time) or same_time(1000 * header, time)):
        return header
    if not SHORTEST_TR <= time <= LONGEST_TR:
        raise ValueError(f"{sidecar} states a repetition time of {time:g} s" + _GIVE_TR)
    stated = f"{header:g} s" if header else "none"
    notes.append(f"the sidecars' repetition time, {time:g} s, was used; the headers state {stated}")
    return time

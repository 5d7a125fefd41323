"""The responses with which events are convolved."""

from typing import NamedTuple

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import nearest, quoted
from .._outputs.records import Record
from .._settings import NUMBER, Kinds

BASIS_KEYS: dict[str, Kinds] = {"hrf": (str,), "bins": (int,), "bin_seconds": NUMBER}
FIR = "fir"
_HRFS = [
    shape + more
    for shape in ("spm", "glover")
    for more in ("", " + derivative", " + derivative + dispersion")
]
_MOST_BINS = 64
_NARROWEST_BIN, _WIDEST_BIN = 0.1, 30


class Basis(NamedTuple):
    hrf: str = "spm"
    bins: int = 0
    bin_seconds: float | None = None  # by default the study's usual repetition time

    @property
    def endings(self) -> list[str]:
        """What each of its columns adds to a regressor's name."""
        if self.hrf == FIR:
            return [f"_delay_{at}" for at in range(self.bins)]
        return ["", "_derivative", "_dispersion"][: 1 + self.hrf.count("+")]


def basis_of(table: Record, place: str) -> Basis:
    """Bins that the response has no use for are ignored, as another factor may have set them."""
    hrf = " + ".join(part.strip() for part in table.get("hrf", "spm").lower().split("+"))
    if hrf in _HRFS:
        return Basis(hrf)
    if hrf != FIR:
        raise ValueError(f"{place} has the unknown hrf {quoted(hrf)}{nearest(hrf, [*_HRFS, FIR])}")
    bins, seconds = table.get("bins", 0), table.get("bin_seconds")
    if not 1 <= bins <= _MOST_BINS:
        raise ValueError(f'{place} has hrf = "fir", and so needs bins, from 1 to {_MOST_BINS}')
    if seconds is not None and not _NARROWEST_BIN <= seconds <= _WIDEST_BIN:
        raise ValueError(
            f"bin_seconds must be from {_NARROWEST_BIN} to {_WIDEST_BIN}; got {seconds} in {place}"
        )
    return Basis(FIR, bins, seconds)


def require_use_of_bins(table: Record, bases: list[Basis], place: str) -> None:
    """``bases`` are all that this table has a part in."""
    if table.keys() & {"bins", "bin_seconds"} and not any(basis.hrf == FIR for basis in bases):
        raise ValueError(f'{place} has bins, which need hrf = "fir"')


def shares_of_bins(leads: Array, durations: Array, seconds: float, instant: float) -> Array:
    """How much of a bin each event fills, if it starts so long after the bin does."""
    leads = leads.round(6)  # an onset at a bin's edge is on the same side in any run
    overlaps = np.minimum(leads + durations, seconds) - np.maximum(leads, 0)
    starts_within = (leads >= 0) & (leads < seconds)
    return np.where(durations > instant, np.maximum(overlaps, 0), instant * starts_within) / seconds

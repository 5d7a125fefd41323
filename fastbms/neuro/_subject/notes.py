"""One note in place of those that say the same of many models."""

import re
from collections.abc import Iterable

from ..._arrays.messages import listed

_MOST_REPEATS = 3


def merge_over_models(notes: list[str], models: Iterable[str]) -> None:
    names = {f"model {name!r}": name for name in models}
    mention = re.compile("|".join(map(re.escape, names)))
    sets: dict[tuple[str, ...], dict[str, str]] = {}
    for note in notes:
        found = mention.search(note)
        rest = (note[: found.start()], note[found.end() :]) if found else (note,)
        sets.setdefault(rest, {})[note] = names[found[0]] if found else ""
    notes.clear()
    for alike in sets.values():
        if len(alike) > _MOST_REPEATS:
            first, others = next(iter(alike)), list(alike.values())[1:]
            notes.append(first + f"; likewise for {listed(others)}")
        else:
            notes.extend(alike)

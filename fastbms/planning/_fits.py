"""Evidences of simulated subjects whose models are known."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array, choice, floats
from .._arrays.labels import is_frame
from .._arrays.messages import listed
from .._tables.evidence.choices import FACTORS, Values

# (true, models, simulations); or for each true model, its (models, simulations).
FitsLike: TypeAlias = ArrayLike | Sequence[ArrayLike] | Mapping[Hashable, ArrayLike]
_SHAPE = "(true, models, simulations), with each model as the true one"


def named_fits(
    fits: FitsLike, names: Sequence[Hashable] | None
) -> tuple[FitsLike, Sequence[Hashable] | None]:
    """DataFrames name their rows, which then go in the order of ``names``."""
    if isinstance(fits, Mapping):
        names = list(fits) if names is None else names
        if set(names) != set(fits):
            raise ValueError(f"fits are of {listed(fits)}, but names are {listed(names)}")
        fits = [fits[name] for name in names]
    frames = list(filter(is_frame, fits)) if isinstance(fits, list | tuple) else []
    if not frames or len(frames) != len(fits) or len(frames[0].index) != len(frames):  # type: ignore[arg-type]
        return fits, names
    rows = [list(frame.index) for frame in frames]
    if names is not None and all(set(labels) == set(names) for labels in rows):
        orders = [[labels.index(name) for name in names] for labels in rows]
        return [np.asarray(frame)[at] for frame, at in zip(frames, orders, strict=True)], names
    if other := next((labels for labels in rows if labels != rows[0]), None):
        raise ValueError(
            f"one true model's fits have the rows {listed(rows[0])}, and another's "
            f"{listed(other)}; put them in the order of the true models"
        )
    return fits, rows[0] if names is None else names


def checked_fits(fits: FitsLike, name: str, values: Values) -> list[Array]:
    """Each true model's log evidences, ``(models, simulations)``."""
    factor = FACTORS[choice(values, "values", FACTORS)]  # type: ignore[index]
    if isinstance(fits, list | tuple):
        blocks = [floats(block, name) for block in fits]
        found = f"a list with the shapes {[block.shape for block in blocks[:4]]}"
    else:
        array = floats(fits, name)
        blocks, found = list(np.atleast_1d(array)), f"shape {array.shape}"
    count = len(blocks)
    if count < 2 or any(block.ndim != 2 or len(block) != count for block in blocks):
        raise ValueError(f"{name} must have shape {_SHAPE}, for 2 or more; got {found}")
    blocks = [factor * block for block in blocks]
    for true, block in enumerate(blocks):
        if block.shape[1] < 2:
            raise ValueError(f"{name} needs at least 2 simulations of true model {true}")
        for simulation in np.flatnonzero(~np.isfinite(block.max(axis=0)))[:1]:
            raise ValueError(
                f"in {name}, simulation {simulation} of true model {true} has NaN or infinite "
                "evidence, or rules out every model. To leave it out, give a list with each true "
                "model's (models, simulations)"
            )
    return blocks

"""Project chosen columns of the data once, for all regions that share them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array
from .._arrays.launch import launch
from .._arrays.voxels import Voxels
from ..kernels.glm.plan import COORDINATE_STOP, Plan
from ..kernels.mglm.regions import tabulate_job
from .designs import DesignsLike, data_for
from .projection import pass_cost, tile_step


class Table(NamedTuple):
    """``states`` has one column for each of ``columns``, which index ``data``."""

    data: Voxels
    columns: Array
    states: Voxels


def signals_of(Y: ArrayLike, X: DesignsLike) -> Voxels:
    data = data_for(Y, X)
    if len(data.shape) > 1 or not data.count:
        raise ValueError(f"Y must have shape (n, v) with v >= 1; got {data.data.shape}")
    return data


def table_rows(plan: Plan) -> int:
    return int(plan.folds[-1, COORDINATE_STOP] + 2 * len(plan.folds) + 1)


def tabulate(data: Voxels, plan: Plan, columns: Array) -> Table:
    if not data.in_place:
        data, columns = Voxels(data.take(columns), data.name), np.arange(len(columns))
    states = np.empty((table_rows(plan), len(columns)))
    options: dict[str, Any] = {"step": tile_step(plan, data), "count": len(columns)}
    launch(tabulate_job, [data], plan, columns, states, cost=pass_cost(plan), **options)
    return Table(data, columns, Voxels(states, "states"))

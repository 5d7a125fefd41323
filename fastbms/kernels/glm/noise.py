"""Estimate each voxel's noise: its residuals' autocorrelations, and the nearest ARMA(1,1) model."""

import math

from .._runtime.compile import compact_job, helper
from .._runtime.queue import BLOCK, STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, read_row, write_row
from .._runtime.threads import ran_on_threads
from .._vector import Array
from .._vector.lanes import LANES, fma, splat, where
from .._vector.panels import load, new_indices, new_panel, rows_from, store
from .._vector.products import STRIP, add_strips, clear
from ..data import EXACT_FIT, SMALLEST_RSS
from .plan import COORDINATE_STOP, DESIGN_START, NUISANCE_START, ROW_START, ROW_STOP, Plan
from .projection import coordinate_count, longest_fold, next_panel, read_fold

LAGS = 4
# A panel's sums: the products at each lag from 0, and then the squares that rounding explains.
_ROUNDING = LAGS + 1
_SUMS = LAGS + 2


@helper
def _share_weights(folds: Array, coordinates: Array) -> None:
    """Give every fold the sum of all folds' coordinates beyond the nuisance."""
    for column in range(folds[0, COORDINATE_STOP] - folds[0, DESIGN_START]):
        total = splat(0.0)
        for fold in range(len(folds)):
            total += load(coordinates, folds[fold, DESIGN_START] + column)
        for fold in range(len(folds)):
            store(coordinates, folds[fold, DESIGN_START] + column, total)


@helper
def _add_lagged_products(
    folds: Array, fold: int, removers: Array, coordinates: Array, series: Array, sums: Array
) -> None:
    """Turn one fold's series into residuals, and add their products to ``sums``."""
    low = folds[fold, NUISANCE_START]
    count = folds[fold, ROW_STOP] - folds[fold, ROW_START]
    width = folds[fold, COORDINATE_STOP] - low
    add_strips(series, count, removers, fold, rows_from(coordinates, low), width, (0, 0, 0))
    back_1 = back_2 = back_3 = back_4 = splat(0.0)
    lag_0, lag_1, lag_2 = load(sums, 0), load(sums, 1), load(sums, 2)
    lag_3, lag_4 = load(sums, 3), load(sums, 4)
    for row in range(count):
        value = load(series, row)
        lag_0 = fma(value, value, lag_0)
        lag_1, lag_2 = fma(value, back_1, lag_1), fma(value, back_2, lag_2)
        lag_3, lag_4 = fma(value, back_3, lag_3), fma(value, back_4, lag_4)
        back_1, back_2, back_3, back_4 = value, back_1, back_2, back_3
    store(sums, 0, lag_0)
    store(sums, 1, lag_1)
    store(sums, 2, lag_2)
    store(sums, 3, lag_3)
    store(sums, 4, lag_4)


@compact_job
def autocorrelation_job(
    queue: Array,
    source: Array,
    plan: Plan,
    projectors: Array,
    removers: Array,
    shared: bool,
    out: Array,
) -> None:
    """Compute the autocorrelations of the residuals ``e``, with products taken within each fold:

        out[lag - 1] = sum_t e[t] e[t - lag] / sum_t e[t]**2,  for up to LAGS lags

    ``projectors`` and ``removers`` hold each fold's basis in strips: transposed, and negated. With
    ``shared``, its columns beyond the nuisance have one weight for all folds, so the series are
    kept until that is known. Its twins are ``reference.glm.estimate_ar1`` and
    ``reference.glm.estimate_arma11``.
    """
    if ran_on_threads(queue):
        return
    folds = plan.folds
    stop = queue[STOP]
    tile = queue[BLOCK]
    size = coordinate_count(folds) + STRIP
    kept = len(plan.rows) + STRIP if shared else 0
    aim = new_indices(AIM_FIELDS)
    all_sums = new_panel(tile // LANES * _SUMS)
    all_coordinates = new_panel(tile // LANES * size)
    all_series = new_panel(tile // LANES * kept + longest_fold(folds) + STRIP)
    clear(all_series, 0, tile // LANES * kept + longest_fold(folds) + STRIP)
    for first in claimed(queue, tile):
        panels = (min(stop - first, tile) + LANES - 1) // LANES
        clear(all_sums, 0, panels * _SUMS)
        for fold in range(len(folds)):
            top = folds[fold, ROW_START]
            low = folds[fold, NUISANCE_START]
            count = folds[fold, ROW_STOP] - top
            width = folds[fold, COORDINATE_STOP] - low
            for index in range(panels):
                series = rows_from(all_series, index * kept + top if shared else 0)
                coordinates = rows_from(all_coordinates, index * size)
                sums = rows_from(all_sums, index * _SUMS)
                aim_at(source, first + index * LANES, stop, aim)
                shift, whole_squares = read_fold(source, aim, plan, fold, series)
                rounding = fma(whole_squares, EXACT_FIT, shift * plan.rounding[fold] * shift)
                store(sums, _ROUNDING, load(sums, _ROUNDING) + rounding)
                of_fold = rows_from(coordinates, low)
                ahead = next_panel(source, aim, plan, fold)
                clear(of_fold, 0, width + STRIP)
                add_strips(of_fold, width, projectors, fold, series, count, ahead)
                if not shared:
                    _add_lagged_products(folds, fold, removers, coordinates, series, sums)
                elif fold == len(folds) - 1:
                    _share_weights(folds, coordinates)
        for fold in range(len(folds) if shared else 0):
            for index in range(panels):
                series = rows_from(all_series, index * kept + folds[fold, ROW_START])
                coordinates = rows_from(all_coordinates, index * size)
                sums = rows_from(all_sums, index * _SUMS)
                _add_lagged_products(folds, fold, removers, coordinates, series, sums)
        for index in range(panels):
            sums = rows_from(all_sums, index * _SUMS)
            above_rounding = load(sums, 0) > load(sums, _ROUNDING) + SMALLEST_RSS
            squares = where(above_rounding, load(sums, 0), math.nan)
            for lag in range(len(out)):
                write_row(out, lag, first + index * LANES, stop, load(sums, lag + 1) / squares)


@compact_job
def nearest_job(queue: Array, observed: Array, expected: Array, weights: Array, out: Array) -> None:
    """Find the row of ``expected``, ``(points, LAGS)``, nearest to each voxel's autocorrelations:

        out = argmin over the points of  sum_l weights[l] (observed[l] - expected[point, l])**2

    A voxel with NaN gets NaN. Its twin is ``reference.glm.estimate_arma11``.
    """
    if ran_on_threads(queue):
        return
    aim = new_indices(AIM_FIELDS)
    ratios = new_panel(LAGS)
    for start in claimed(queue, LANES):
        aim_at(observed, start, queue[STOP], aim)
        for lag in range(LAGS):
            store(ratios, lag, read_row(observed, aim, 0, lag))
        least = splat(math.inf)
        nearest = splat(math.nan)
        for point in range(len(expected)):
            distance = splat(0.0)
            for lag in range(LAGS):
                miss = load(ratios, lag) - expected[point, lag]
                distance = fma(miss * weights[lag], miss, distance)
            nearer = distance < least
            least = where(nearer, distance, least)
            nearest = where(nearer, point, nearest)
        write_row(out, 0, start, queue[STOP], nearest)

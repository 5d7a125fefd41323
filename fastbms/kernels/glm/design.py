"""The cvLME of one series under a design that compiled code has made, without planning anew.

Each fold's columns are reduced to a small triangle: the plan's basis, then ``X``, then ``y``. The
triangles of some folds, one below the other, have the cross products of all their rows, so reducing
those again gives a fit's determinant and its residual sum of squares.

Here the lanes run along a column. A *matrix* is a panel that holds one column after another, each
padded with zeros to ``height`` rows of lanes. ``triangle[j, i]`` is the coordinate of column ``j``
on direction ``i``, and ``P`` is the noise's precision.
"""

from __future__ import annotations

import math
from typing import TypeAlias

from .._runtime.arguments import Numbers, OneOrMoreColumns
from .._runtime.compile import allocating, helper, inlined, with_optional
from .._runtime.public import public
from .._vector import Array
from .._vector.lanes import LANES, fma, lane_sum, splat
from .._vector.panels import (
    flat_copy,
    load,
    load_index,
    load_number,
    new_numbers,
    new_panel,
    rows_from,
    store,
)
from .._vector.products import clear, dot, sum_squares
from ..data import EXACT_FIT, RANK_TOLERANCE, SMALLEST_RSS
from .plan import (
    ANCHOR,
    COMMON_OFFSET,
    COORDINATE_STOP,
    DESIGN_START,
    FULL_FIT,
    FULL_SHAPE,
    LEFT_OUT,
    NO_ANCHOR,
    NO_FOLD,
    NUISANCE_START,
    PLAN,
    PRIOR_START,
    PRIOR_STOP,
    ROW_START,
    ROW_STOP,
    TRAINING_FIT,
    TRAINING_SHAPE,
    WIDTH,
    Plan,
)
from .projection import longest_fold

# The plan's design, ``X`` and ``y`` beyond the nuisance, as ``(columns, folds, few rows)``; the
# whole sums of squares of ``X`` and ``y``; and the RSS that rounding could explain.
_Reduced: TypeAlias = tuple[Array, Array, float]

# As in ``Plan.whitening``. An ARMA(1,1) process has a band of one column.
_GAIN, _LAG, _BAND = range(3)
# A running product is moved into a sum of logarithms before it can underflow.
_SMALL_PRODUCT = 1e-200
# The bound on ``|2 rho - phi|``, with the room for rounding that ``ARMA11`` gives. That class has
# a constant of its own, since it must load without Numba.
_MOST_GAP = 1.0 + 1e-15


@inlined
def _height(rows: int) -> int:
    return (rows + LANES - 1) // LANES


@with_optional
def _decay(rho: float, phi: float | None) -> float:
    return rho if phi is None else phi + 0.0


@allocating
def _arma_whitening(plan: Plan, rho: float, phi: float) -> tuple[Array, float]:
    """Return the filter of ``_linear.covariance.Whitening`` for the plan's rows, and ``log|P|``."""
    whitening = new_numbers(3 * len(plan.rows)).reshape(len(plan.rows), 3)
    log_det = 0.0
    product = 1.0
    for fold in range(len(plan.folds)):
        first = plan.folds[fold, ROW_START]
        precision = 1.0
        whitening[first, _GAIN] = 1.0
        whitening[first, _LAG] = whitening[first, _BAND] = 0.0
        for row in range(first + 1, plan.folds[fold, ROW_STOP]):
            direct = phi
            excess = rho - phi
            for _ in range(plan.rows[row] - plan.rows[row - 1] - 1):
                direct *= phi
                excess *= phi
            variance = (1.0 - direct) * (1.0 + direct) - excess * (
                2.0 * direct + excess * precision
            )
            precision = 1.0 / variance
            gain = math.sqrt(precision)
            whitening[row, _GAIN] = gain
            whitening[row, _LAG] = direct * gain
            whitening[row, _BAND] = excess * gain * whitening[row - 1, _GAIN]
            product *= variance
            if product < _SMALL_PRODUCT:
                log_det -= math.log(product)
                product = 1.0
    return whitening, log_det - math.log(product)


@helper
def _whiten(whitening: Array, first: int, count: int, column: Array) -> None:
    """Whiten a column that holds ``count`` of the plan's rows, from ``first``."""
    pitch = whitening.shape[1]
    previous = 0.0
    for row in range(count if pitch else 0):
        at = (first + row) * pitch
        raw = load_number(column, row)
        white = load_number(whitening, at + _GAIN) * raw
        white -= load_number(whitening, at + _LAG) * previous
        for back in range(min(row, pitch - _BAND)):
            white -= load_number(whitening, at + _BAND + back) * load_number(column, row - 1 - back)
        column[row] = white
        previous = raw


@helper
def _orthogonalise(matrix: Array, height: int, column: int, coordinates: Array) -> None:
    """Take a step of modified Gram-Schmidt. The earlier columns must have had theirs."""
    current = rows_from(matrix, column * height)
    for earlier in range(column):
        direction = rows_from(matrix, earlier * height)
        along = lane_sum(dot(direction, current, height))
        coordinates[earlier] = along
        for row in range(height):
            store(current, row, fma(load(direction, row), splat(-along), load(current, row)))
    length = math.sqrt(lane_sum(sum_squares(current, 0, height)))
    coordinates[column] = length
    scale = 1.0 / length if length > 0.0 else 0.0
    for row in range(height):
        store(current, row, load(current, row) * scale)


@allocating
def _scaled_columns(y: Array, X: Array, plan: Plan) -> Array:
    """Return the columns of ``X`` and then ``y`` in the plan's rows, as ``(columns + 1, rows)``.

    Each column of ``X`` gets the length 1, as those of the plan have, unless it is zero.
    """
    added = X.size // plan.n
    rows = len(plan.rows)
    columns = new_numbers((added + 1) * rows).reshape(added + 1, rows)
    design = flat_copy(X)
    for column in range(added):
        peak = SMALLEST_RSS
        for row in range(rows):
            columns[column, row] = load_number(design, load_index(plan.rows, row) * added + column)
            peak = max(peak, abs(columns[column, row]))
        scale = 1.0 / peak  # so that no unit can make the squares overflow
        squares = SMALLEST_RSS
        for row in range(rows):
            squares += (scale * columns[column, row]) ** 2
        scale = scale / math.sqrt(squares) if squares > SMALLEST_RSS else scale
        for row in range(rows):
            columns[column, row] *= scale
    series = flat_copy(y)
    for row in range(rows):
        columns[added, row] = load_number(series, load_index(plan.rows, row))
    return columns


@helper
def _reduce_fold(
    columns: Array,
    plan: Plan,
    fold: int,
    noise: tuple[Array, bool],
    matrix: Array,
    triangle: Array,
    squares: Array,
) -> float:
    """Fill the fold's ``triangle``, and add each of ``columns``' sum of squares to ``squares``.

    ``noise`` is a whitening, and whether the plan's basis still needs it. Returns the RSS that the
    rounding of a shifted ``y`` could explain.
    """
    whitening, whitens_basis = noise
    first = plan.folds[fold, ROW_START]
    count = plan.folds[fold, ROW_STOP] - first
    height = _height(count)
    pitch = plan.basis.shape[1]
    width = plan.folds[fold, COORDINATE_STOP] - plan.folds[fold, NUISANCE_START]
    for place in range(width):
        column = rows_from(matrix, place * height)
        store(column, height - 1, 0.0)
        for row in range(count):
            column[row] = load_number(plan.basis, (first + row) * pitch + place)
        if whitens_basis:
            _whiten(whitening, first, count, column)
            _orthogonalise(matrix, height, place, triangle[place])
        else:  # it is orthonormal already
            for row in range(place + 1):
                triangle[place, row] = 1.0 if row == place else 0.0
    anchor = plan.folds[fold, ANCHOR]
    shift = 0.0
    for given in range(len(columns)):
        if given == len(columns) - 1 and anchor != NO_ANCHOR:
            shift = columns[given, anchor]
        column = rows_from(matrix, (width + given) * height)
        store(column, height - 1, 0.0)
        for row in range(count):
            column[row] = load_number(columns, given * columns.shape[1] + first + row) - shift
        _whiten(whitening, first, count, column)
        squares[given] += lane_sum(sum_squares(column, 0, height))
        _orthogonalise(matrix, height, width + given, triangle[width + given])
    return float(shift * plan.rounding[fold] * shift)


@allocating
def _zeros(size: int) -> Array:
    numbers = new_numbers(size)
    for index in range(size):
        numbers[index] = 0.0
    return numbers


@allocating
def _reduce(columns: Array, plan: Plan, noise: tuple[Array, bool]) -> tuple[_Reduced, float]:
    """Reduce all folds. Also returns the log determinant of the nuisance's cross products."""
    folds = plan.folds
    union = plan.design.shape[1]
    most = plan.basis.shape[1] + len(columns)
    few = 0
    for fold in range(len(folds)):
        few = max(few, folds[fold, COORDINATE_STOP] - folds[fold, DESIGN_START] + len(columns))
    shape = union + len(columns), len(folds), few
    reduced = _zeros(shape[0] * shape[1] * shape[2]).reshape(shape)
    squares = _zeros(len(columns))
    matrix = new_panel(most * _height(longest_fold(folds)))
    triangle = new_numbers(most * most).reshape(most, most)
    rounding = SMALLEST_RSS
    log_det = 0.0
    for fold in range(len(folds)):
        rounding += _reduce_fold(columns, plan, fold, noise, matrix, triangle, squares)
        low = folds[fold, NUISANCE_START]
        rank = folds[fold, DESIGN_START] - low
        width = folds[fold, COORDINATE_STOP] - low
        for place in range(rank):
            log_det += 2.0 * math.log(triangle[place, place])
        for place in range(rank, width):  # the plan has its design in terms of its basis
            for row in range(rank, place + 1):
                for column in range(union if triangle[place, row] else 0):
                    share = plan.design[low + place, column]
                    reduced[column, fold, row - rank] += share * triangle[place, row]
        for given in range(len(columns)):
            for row in range(rank, width + given + 1):
                reduced[union + given, fold, row - rank] = triangle[width + given, row]
    return (reduced, squares, rounding), log_det


@helper
def _stack(
    reduced: Array, column: int, left_out: int, prior: tuple[int, float], height: int, out: Array
) -> None:
    """Fill ``out`` with a column's rows in all folds but one, and then those of its prior.

    ``prior`` has the fold whose rows those are, and their factor.
    """
    _, folds, few = reduced.shape
    clear(out, 0, height)
    for fold in range(folds):
        for row in range(0 if fold == left_out else few):
            out[fold * few + row] = reduced[column, fold, row]
    for row in range(0 if prior[0] == NO_FOLD else few):
        out[folds * few + row] = prior[1] * reduced[column, prior[0], row]


@helper
def _weight_squares(triangle: Array, column: int, weights: Array) -> float:
    """Sum the squared weights of the earlier columns in their fit to this one.

    Its rounding error grows with them.
    """
    total = 0.0
    for row in range(column - 1, -1, -1):
        rest = triangle[column, row]
        for later in range(row + 1, column):
            rest -= triangle[later, row] * weights[later]
        weights[row] = rest / triangle[row, row]
        total += weights[row] * weights[row]
    return total


@helper
def _fit(
    plan: Plan,
    fit: int,
    tested: int,
    data: _Reduced,
    used: Array,
    work: tuple[Array, Array, Array],
) -> tuple[float, float]:
    """Return a fit's ``log|X'PX|``, less that of any prior, and its ``log(RSS / 2)``.

    ``tested`` is the fold whose term needs the fit. ``used`` is 1 for each column
    of ``X`` that takes part. A full fit drops those that the others span, and a training fit that
    finds one gives NaN, as does an exact fit.
    """
    left_out = plan.fits[fit, LEFT_OUT]
    reduced, squares, rounding = data
    matrix, triangle, weights = work
    union = plan.design.shape[1]
    height = _height((reduced.shape[1] + 1) * reduced.shape[2])
    width = plan.fits[fit, WIDTH]
    flat = width - (plan.fits[fit, PRIOR_STOP] - plan.fits[fit, PRIOR_START])
    shapes = plan.constants[0, tested]
    factor = 1.0 / math.sqrt(2.0 * (shapes[FULL_SHAPE] - shapes[TRAINING_SHAPE]))
    log_det = 0.0
    for place in range(width - flat):  # the unit-information prior of unseen columns
        column = rows_from(matrix, place * height)
        _stack(reduced, plan.columns[fit, flat + place], tested, (tested, factor), height, column)
        _orthogonalise(matrix, height, place, triangle[place])
        log_det -= 2.0 * math.log(triangle[place, place])
    for place in range(width):
        column = rows_from(matrix, place * height)
        prior = tested if place >= flat else NO_FOLD, factor
        _stack(reduced, plan.columns[fit, place], left_out, prior, height, column)
        _orthogonalise(matrix, height, place, triangle[place])
        log_det += 2.0 * math.log(triangle[place, place])
    place = width
    for given in range(len(used) + 1):
        if given < len(used) and not used[given]:
            continue
        column = rows_from(matrix, place * height)
        _stack(reduced, union + given, left_out, (NO_FOLD, factor), height, column)
        _orthogonalise(matrix, height, place, triangle[place])
        rest = triangle[place, place] ** 2
        size = squares[given] + _weight_squares(triangle, place, weights)
        if given == len(used):
            has_spare_rows = left_out == NO_FOLD or place < 2.0 * shapes[TRAINING_SHAPE]
            if not (has_spare_rows and rest > EXACT_FIT * size + rounding):
                break
            return log_det, math.log(0.5 * rest)
        if rest > RANK_TOLERANCE**2 * size:
            log_det += math.log(rest)
            place += 1
        elif left_out == NO_FOLD and size < math.inf:
            used[given] = 0.0
        else:
            break
    return math.nan, math.nan


@allocating
def _cv_lme(columns: Array, plan: Plan, rho: float, phi: float) -> float:
    """Sum eq. 2.24 over the folds, for the result of ``_scaled_columns``."""
    added = len(columns) - 1
    varies = False
    for row in range(columns.shape[1]):
        varies |= columns[added, row] != columns[added, 0]
    if not varies:
        return math.nan
    has_own_noise = rho != 0.0 or phi != 0.0
    whitening, log_det = _arma_whitening(plan, rho, phi) if has_own_noise else (plan.whitening, 0.0)
    data, of_nuisance = _reduce(columns, plan, (whitening, has_own_noise))
    reduced = data[0]
    most = plan.columns.shape[1] + added + 1
    matrix = new_panel(most * _height((reduced.shape[1] + 1) * reduced.shape[2]))
    work = matrix, new_numbers(most * most).reshape(most, most), new_numbers(most)
    used = new_numbers(added)
    total = 0.5 * (log_det - of_nuisance)
    solved = -1
    after = 0.0, 0.0
    for fold in range(len(plan.folds)):
        if plan.terms[0, fold, FULL_FIT] != solved:
            solved = plan.terms[0, fold, FULL_FIT]
            for column in range(added):
                used[column] = 1.0
            after = _fit(plan, solved, fold, data, used, work)
        before = _fit(plan, plan.terms[0, fold, TRAINING_FIT], fold, data, used, work)
        constants = plan.constants[0, fold]
        total += constants[COMMON_OFFSET] + 0.5 * (before[0] - after[0])
        total += constants[TRAINING_SHAPE] * before[1] - constants[FULL_SHAPE] * after[1]
    return total


@public(y=Numbers("n"), X=OneOrMoreColumns(), plan=PLAN)
def glm_cv_lme_design(
    y: Array, X: Array, plan: Plan, rho: float = 0.0, phi: float | None = None
) -> float:
    """The cvLME of the series ``y`` under the plan's one design and the further columns ``X``.

    It lets compiled code score designs of its own making, as in a search for a nonlinear parameter.

    Parameters
    ----------
    y : ndarray, shape (n,)
    X : ndarray, shape (n,) or (n, columns)
        Columns that the others span, or that are zero, change nothing.
    plan : Plan
        From `fastbms.glm.plan`, with the columns, folds and nuisance that all candidates share.
        Its design may have no columns.
    rho, phi : float, optional
        This series' own noise, as in `fastbms.ARMA11`; with ``rho`` alone, as in `fastbms.AR1`.
        The plan must then have no ``cov``.

    Returns
    -------
    float
        NaN for a bad voxel, a wrong length, a plan of several designs, or impossible noise; and
        where `fastbms.glm.cv_lme` would refuse ``X``, as for a column that varies in one fold only.

    See Also
    --------
    fastbms.glm.plan, glm_cv_lme, fastbms.glm.cv_family

    Notes
    -----
    Each fold adds ``c + a0 log(b0) - an log(bn)``: eq. 2.24 of Soch's cvLME manual, with the other
    folds' posterior as its prior. Its twin is ``reference.glm.cv_lme``.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> y, x = np.random.default_rng(0).normal(size=(2, 40))
    >>> found = fb.kernels.glm_cv_lme_design(y, x, fb.glm.plan(np.ones(40)), 0.3)
    >>> whole = fb.glm.cv_lme(y, np.column_stack([np.ones(40), x]), cov=fb.AR1(0.3))
    >>> bool(np.isclose(found, whole))
    True
    """
    lag_one = rho + 0.0
    decay = _decay(lag_one, phi)
    is_noise = abs(lag_one) < 1.0 and abs(decay) < 1.0 and abs(2 * lag_one - decay) <= _MOST_GAP
    if not is_noise or (plan.whitening.size and (lag_one != 0.0 or decay != 0.0)):
        return math.nan
    if y.size != plan.n or len(y) != plan.n or len(X) != plan.n or len(plan.terms) != 1:
        return math.nan
    return _cv_lme(_scaled_columns(y, X, plan), plan, lag_one, decay)

import math

import mpmath
import numba
import numpy as np
import pytest
from scipy import special

from fastbms import kernels
from fastbms.kernels import quadrature
from fastbms.kernels._vector import lanemath
from fastbms.kernels._vector.lanes import LANES
from fastbms.kernels._vector.panels import load, store

from ..support import close


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(50):
        yield


def matches(actual, expected):
    close(actual, float(expected), 1e-290, 1e-12)


def test_digamma(rng):
    root = 1.4616321449683622
    for x in [
        *10 ** rng.uniform(-300, 300, 50),
        *rng.uniform(0, 12, 200),
        *root + np.logspace(-15, -1, 30),
        root,
        3,
    ]:
        matches(kernels.digamma(x), mpmath.digamma(x))
    close(kernels.digamma(-2.3), special.digamma(-2.3), 1e-12)


def test_multigammaln_and_logsumexp(rng):
    for a, d in (0.2, 1), (2.6, 5), (700.0, 200), (1e9, 3):
        terms = sum(mpmath.loggamma(a - mpmath.mpf(j) / 2) for j in range(d))
        matches(kernels.multigammaln(a, d), terms + d * (d - 1) * mpmath.log(mpmath.pi) / 4)
    for x in rng.normal(-3000, 5, 9), np.array([0, -50.0]), np.array([800.0, 800, -np.inf]):
        matches(kernels.logsumexp(x), mpmath.log(sum(map(mpmath.exp, x))))
    edges = [], [-np.inf], [np.inf, 0], [np.nan, np.inf]
    close([kernels.logsumexp(np.array(x)) for x in edges], [-np.inf, -np.inf, np.inf, np.nan])


def test_gammainc(rng):
    for a in [*10 ** rng.uniform(-10, 5, 60), 1e7]:
        near = a + np.sqrt(a) * np.array([-25, -3, -0.1, 0.1, 1, 4])
        for x in [*near[near > 0], *([a * 1e-3, a + 1.0, 0.9] if a < 100 else [])]:
            shape, point = mpmath.mpf(a), mpmath.mpf(x)
            series = mpmath.hyp1f1(1, shape + 1, point, maxterms=10**6)
            weight = mpmath.exp(shape * mpmath.log(point) - point - mpmath.loggamma(shape + 1))
            matches(kernels.gammainc(a, x), weight * series)


def lower_beta(a, b, x):
    if x > 0.9:
        return 1 - lower_beta(b, a, 1 - x)
    term = total = n = mpmath.mpf(1)
    while term > 1e-45 * total:
        term *= (a + b + n - 1) / (a + n) * x
        total, n = total + term, n + 1
    return total * x**a * (1 - x) ** b / a / mpmath.beta(a, b)


@pytest.mark.slow
def test_betainc(rng):
    for a, b in [
        *10 ** rng.uniform(-2, 3, (60, 2)),
        (1e6, 1e6),
        (3e5, 1e6),
        (0.01, 1e6),
        (0.5, 1e5),
    ]:
        near = a / (a + b) + np.sqrt(a * b / (a + b + 1)) / (a + b) * np.array(
            [-20, -2, 0.01, 1, 15]
        )
        for x in [*near[(near > 0) & (near < 1)], 1e-9]:
            matches(kernels.betainc(a, b, x), lower_beta(*map(mpmath.mpf, (a, b, x))))


def test_edges_and_invalid_values():
    assert [kernels.gammainc(2.0, x) for x in (0.0, np.inf)] == [0, 1]
    assert [kernels.betainc(2.0, 3.0, x) for x in (0.0, 1.0)] == [0, 1]
    invalid = [kernels.digamma(x) for x in (0.0, -1.0, np.nan, -np.inf)]
    invalid += [
        kernels.gammainc(*pair) for pair in ((0.0, 1.0), (1.0, -1.0), (np.nan, 1.0), (1e13, 1.0))
    ]
    invalid += [
        kernels.betainc(*args) for args in ((0.0, 1.0, 0.5), (1.0, 1.0, 1.5), (1.0, 1.0, np.nan))
    ]
    assert np.isnan([*invalid, kernels.multigammaln(1.0, 3), kernels.multigammaln(1.0, 0)]).all()


@numba.njit
def on_lanes(x, out):
    for row in range(len(x) // LANES):
        value = load(x, row)
        digamma, trigamma = lanemath.digamma_trigamma(value)
        store(out[0], row, lanemath.exp(0.0 - value))
        store(out[1], row, lanemath.log(value * 1e-305))
        store(out[2], row, digamma)
        store(out[3], row, trigamma)
        store(out[4], row, lanemath.log_rising(value, value * 0.0 + 2.0))


def test_vectorised_functions():
    x, out = np.logspace(-12, 14, 4096), np.empty((5, 4096))
    on_lanes(x, out)
    close(out[:2], [np.exp(-x), np.log(x * 1e-305)], 1e-307, 5e-16)
    close(
        out[2:],
        [special.digamma(x), special.polygamma(1, x), np.log(x) + np.log1p(x)],
        2e-14,
        2e-14,
    )


def test_rule_is_exact_to_its_degree():
    moments = np.polynomial.legendre.legvander(quadrature.NODES, 47).T
    close(moments @ quadrature.KRONROD, [2] + [0] * 47, 1e-14)
    close(moments[:30] @ quadrature.EXCESS, np.zeros(30), 1e-14)


@numba.njit(error_model="numpy")
def integrand(x, kind, p):
    if kind == "normal":
        return math.exp(-0.5 * (x - p) ** 2)
    if kind == "power":
        return x**p
    return math.sin(p * x) if kind == "sine" else 1 / (1 + x * x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "b", "args", "expected"),
    [
        (-np.inf, np.inf, ("normal", 0.0), math.sqrt(2 * math.pi)),
        (-np.inf, np.inf, ("normal", 300.0), math.sqrt(2 * math.pi)),
        (-np.inf, 2.0, ("normal", 2.0), math.sqrt(math.pi / 2)),
        (np.inf, 1.0, ("cauchy", 0.0), -math.pi / 4),
        (0.0, 1.0, ("power", -0.5), 2),
        (0.0, 1.0, ("power", -0.9), 10),
        (0.0, 100.0, ("power", 3.0), 2.5e7),
        (0.0, 1.0, ("sine", 500.0), (1 - math.cos(500)) / 500),
        (-1.0, 1.0, ("sine", 1.0), 0),
        (0.0, 1.0, ("sine", 0.0), 0),
        (1.0, 1.0, ("sine", 1.0), 0),
    ],
)
def test_gauss_kronrod(a, b, args, expected):
    value, error, converged = kernels.gauss_kronrod(integrand, a, b, args, 1e-10)
    assert converged and abs(value - expected) <= error <= 1e-10 * max(1, abs(expected))


@pytest.mark.parametrize(
    ("a", "b", "args", "tol"),
    [
        (0.0, 1.0, ("power", -1.0), 1e-8),
        (1.0, np.inf, ("power", -1.0), 1e-8),
        (-np.inf, np.inf, ("sine", 1.0), 1e-8),
        (-np.inf, np.inf, ("normal", 1e9), 1e-8),
        (-1.0, 1.0, ("power", 0.5), 1e-8),
        (0.0, 1.0, ("sine", 1e7), 1e-8),
        (0.0, 1.0, ("sine", 1.0), 1e-30),
        (0.0, np.nan, ("sine", 1.0), 1e-8),
    ],
)
def test_gauss_kronrod_admits_failure(a, b, args, tol):
    assert not kernels.gauss_kronrod(integrand, a, b, args, tol)[2]

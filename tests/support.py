"""Helpers that several test files share."""

import os
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
from scipy import sparse

import fastbms as fb

ROOT = Path(__file__).parents[1]


def close(actual, expected, atol=1e-9, rtol=0.0):
    """Equal shapes and values, and no NaN unless one is expected."""
    assert np.shape(actual) == np.shape(expected)
    assert np.size(expected) == 0 or not np.isnan(np.asarray(expected)).all()
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=rtol)


def same_fields(actual, expected, atol=1e-9, rtol=0.0):
    """Compare a result with its twin's, field by field."""
    for name, value in vars(expected).items():
        if not callable(value):
            close(np.asarray(getattr(actual, name), float), np.asarray(value, float), atol, rtol)


def regression(rng, n=60, p=4, v=37):
    X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    return X @ rng.normal(size=(p, v)) + rng.normal(size=(n, v)), X


def toeplitz(rho, n):
    return rho ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))


def covariances(n):
    """Each form that cov= takes."""
    rng = np.random.default_rng(n)
    root = rng.normal(size=(n, n))
    bands = [np.full(n - abs(i), value) for i, value in ((-2, 0.2), (0, 1.0), (2, 0.2))]
    return {
        "none": None,
        "ar1": fb.AR1(0.4),
        "negative ar1": fb.AR1(-0.6),
        "arma": fb.ARMA11(0.4, 0.85),
        "variances": rng.uniform(0.5, 3, n),
        "dense": root @ root.T / n + np.eye(n),
        "sparse": sparse.diags(bands, [-2, 0, 2]),
    }


COVARIANCE_FORMS = list(covariances(5))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.sources = "", set(), []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def python(*arguments, timeout=300, check=True, cwd=ROOT, **environment):
    """Run a new interpreter; an environment value of None removes the variable."""
    merged = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env={name: str(value) for name, value in merged.items() if value is not None},
        capture_output=True,
        text=True,
        timeout=timeout,
        cwd=cwd,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done

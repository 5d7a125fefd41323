import mpmath
import numpy as np
import pytest

import fastbms as fb
from fastbms.reference import models as twin

from .support import close

FAMILIES = ["b", "a", "b", "c", "a"]


@pytest.mark.parametrize("prior_shape", [None, (5,), (5, 7, 3)])
def test_matches_twin(rng, prior_shape):
    lme = rng.normal(-2000, 5, (5, 7, 3))
    lme[1, 0] = -np.inf
    prior = None if prior_shape is None else rng.uniform(0.1, 2, prior_shape)
    for name, arguments in (
        ("posterior_probabilities", (lme,)),
        ("log_family_evidence", (lme, FAMILIES)),
        ("average", (rng.normal(size=lme.shape), lme)),
        ("average", (rng.normal(size=(5, 2, 7, 3)), lme)),
    ):
        actual, expected = (getattr(m, name)(*arguments, prior=prior) for m in (fb.models, twin))
        close(actual, expected, 1e-12)
    close(fb.models.log_bayes_factor(lme, 3, 0), twin.log_bayes_factor(lme, 3, 0))
    close(fb.models.bayes_factor(lme, 1, 0), twin.bayes_factor(lme, 1, 0))


def test_twin_against_unscaled_arithmetic():
    lme, prior = [-1000.0, -1002.0, -3000.0], [0.2, 0.5, 0.3]
    joint = [mpmath.exp(value) * weight for value, weight in zip(lme, prior, strict=True)]
    close(twin.posterior_probabilities(lme, prior=prior), [float(j / sum(joint)) for j in joint])
    expected = [float(mpmath.log((joint[0] + joint[1]) / 0.7)), -3000.0]
    close(twin.log_family_evidence(lme, [0, 0, 1], prior=prior), expected)
    close(twin.average([1, 2, 3], lme, prior=prior), float(1 + joint[1] / sum(joint)))


def test_extremes():
    close(fb.models.posterior_probabilities([-1000, -3000]), [1, 0], 0)
    close(fb.models.posterior_probabilities([0, -5000], prior=[0, 1]), [0, 1], 0)
    close(fb.models.log_family_evidence([-np.inf, -np.inf, 2], [0, 0, 1]), [-np.inf, 2], 0)
    assert fb.models.bayes_factor([0, -5000], 0, 1) == np.inf
    assert fb.models.log_bayes_factor(np.array([1, 3], np.uint8), 0, 1) == -2


def test_missing_evidence_stays_in_its_voxel_and_family():
    lme = np.array([[0, np.nan, -np.inf, np.inf], [0, 0, -np.inf, 0]])
    close(fb.models.posterior_probabilities(lme), [[0.5, np.nan, np.nan, np.nan]] * 2)
    close(fb.models.log_family_evidence(lme[:, :2], [0, 1]), [[0, np.nan], [0, 0]])
    prior = np.ma.array([[1, 1], [3, 3]], mask=[[0, 1], [0, 0]])
    close(fb.models.posterior_probabilities(np.zeros((2, 2)), prior=prior)[0], [0.25, np.nan])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fb.models.posterior_probabilities([1, 2], prior=[1]), "prior must have shape"),
        (lambda: fb.models.posterior_probabilities([1, 2], prior=[1, -1]), "not negative"),
        (lambda: fb.models.posterior_probabilities([1, 2], prior=[0, 0]), "zero for every"),
        (lambda: fb.models.log_family_evidence([1, 2], [0, 1], prior=[0, 1]), "of a family"),
        (lambda: fb.models.log_family_evidence([1, 2], [0]), "one label for each"),
        (lambda: fb.models.log_bayes_factor([1, 2], 1, 2), "out of range"),
        (lambda: fb.models.average([1, 2, 3], [1, 2]), "estimates must have"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()

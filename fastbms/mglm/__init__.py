"""The multivariate general linear model, whose signals have an unknown covariance."""

from ._cv import cv_lme
from ._fit import MaximumLikelihood, lme, mle, posterior

__all__ = ["MaximumLikelihood", "cv_lme", "lme", "mle", "posterior"]

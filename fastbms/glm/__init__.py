"""The univariate general linear model, for many voxels at once."""

from ._cv import AccuracyComplexity, cv_accuracy_complexity, cv_lme
from ._plan import plan

__all__ = ["AccuracyComplexity", "cv_accuracy_complexity", "cv_lme", "plan"]

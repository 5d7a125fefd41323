"""The univariate general linear model, for many voxels at once."""

from ._cv import AccuracyComplexity, cv_accuracy_complexity, cv_lme, plan
from ._family import FamilyEvidence, cv_family
from ._fit import (
    FTest,
    InformationCriteria,
    MaximumLikelihood,
    TTest,
    flat_evidence,
    information_criteria,
    lme,
    mle,
    posterior,
    unit_information_prior,
)
from ._noise import estimate_ar1, estimate_arma11

__all__ = [
    "AccuracyComplexity",
    "FTest",
    "FamilyEvidence",
    "InformationCriteria",
    "MaximumLikelihood",
    "TTest",
    "cv_accuracy_complexity",
    "cv_family",
    "cv_lme",
    "estimate_ar1",
    "estimate_arma11",
    "flat_evidence",
    "information_criteria",
    "lme",
    "mle",
    "plan",
    "posterior",
    "unit_information_prior",
]

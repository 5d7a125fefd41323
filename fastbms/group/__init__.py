"""Model selection across subjects, by fixed or random effects, and between groups or conditions."""

from ._between import BetweenGroups, between_conditions, between_groups
from ._clusters import Cluster, ClusterTest, cluster_test
from ._covariates import CovariateCluster, CovariateTest, covariate_test
from ._effects import EffectCluster, EffectTest, effect_test
from ._ffx import FixedEffects, ffx
from ._rfx import RandomEffects, rfx

__all__ = [
    "BetweenGroups",
    "Cluster",
    "ClusterTest",
    "CovariateCluster",
    "CovariateTest",
    "EffectCluster",
    "EffectTest",
    "FixedEffects",
    "RandomEffects",
    "between_conditions",
    "between_groups",
    "cluster_test",
    "covariate_test",
    "effect_test",
    "ffx",
    "rfx",
]

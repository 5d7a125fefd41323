"""Model selection across subjects, by fixed or random effects, and between groups or conditions."""

from ._between import between_conditions, between_groups
from ._between_result import BetweenGroups
from ._cluster import Cluster, ClusterTest, cluster_test
from ._covariate import CovariateCluster, CovariateTest, covariate_test
from ._effect import EffectCluster, EffectTest, effect_test
from ._ffx import FixedEffects, ffx
from ._result import RandomEffects
from ._rfx import rfx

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

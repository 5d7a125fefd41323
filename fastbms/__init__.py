"""Bayesian model selection over very many voxels at once."""

from typing import TYPE_CHECKING

from . import _lazy

__version__ = "0.4.0.dev0"

_TOPICS = (
    "ar",
    "correlation",
    "cvBMS",
    "dirichlet",
    "glm",
    "group",
    "kernels",
    "mglm",
    "models",
    "planning",
    "poisson",
    "reference",
    "simulate",
    "ttest",
)
_NAMES = {
    "evidence": "glm._evidence",
    "compare": "group._compare",
    "Evidence": "glm._evidence",
    "Family": "glm._family",
    "ModelComparison": "group._compare",
    "ComparisonCluster": "group._compare",
    "AddedWeight": "group._compare",
    "AR1": "_linear.covariance",
    "ARMA11": "_linear.covariance",
    "Gamma": "_probability.conjugate",
    "NormalGamma": "_probability.conjugate",
    "NormalWishart": "_probability.conjugate",
    "StudentT": "_probability.student",
    "VoxelWarning": "_arrays.messages",
}
__all__ = [*_TOPICS, *_NAMES]

if TYPE_CHECKING:
    from . import ar as ar
    from . import correlation as correlation
    from . import cvBMS as cvBMS
    from . import dirichlet as dirichlet
    from . import glm as glm
    from . import group as group
    from . import kernels as kernels
    from . import mglm as mglm
    from . import models as models
    from . import neuro as neuro
    from . import planning as planning
    from . import plot as plot
    from . import poisson as poisson
    from . import reference as reference
    from . import simulate as simulate
    from . import ttest as ttest
    from ._arrays.messages import VoxelWarning as VoxelWarning
    from ._linear.covariance import AR1 as AR1
    from ._linear.covariance import ARMA11 as ARMA11
    from ._probability.conjugate import Gamma as Gamma
    from ._probability.conjugate import NormalGamma as NormalGamma
    from ._probability.conjugate import NormalWishart as NormalWishart
    from ._probability.student import StudentT as StudentT
    from .glm._evidence import Evidence as Evidence
    from .glm._evidence import evidence as evidence
    from .glm._family import Family as Family
    from .group._compare import AddedWeight as AddedWeight
    from .group._compare import ComparisonCluster as ComparisonCluster
    from .group._compare import ModelComparison as ModelComparison
    from .group._compare import compare as compare
else:
    __getattr__, __dir__ = _lazy.exports(
        __name__, dict.fromkeys([*_TOPICS, "neuro", "plot"]) | _NAMES
    )

"""Bayesian model selection over very many voxels at once."""

from typing import TYPE_CHECKING

from . import _lazy

__version__ = "0.1.0"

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
    "poisson",
    "reference",
    "simulate",
    "ttest",
)
_CLASSES = {
    "AR1": "_ar1",
    "Gamma": "_distributions",
    "NormalGamma": "_distributions",
    "NormalWishart": "_distributions",
    "StudentT": "_student",
    "VoxelWarning": "_report",
}
__all__ = [*_TOPICS, *_CLASSES]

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
    from . import poisson as poisson
    from . import reference as reference
    from . import simulate as simulate
    from . import ttest as ttest
    from ._ar1 import AR1 as AR1
    from ._distributions import Gamma as Gamma
    from ._distributions import NormalGamma as NormalGamma
    from ._distributions import NormalWishart as NormalWishart
    from ._report import VoxelWarning as VoxelWarning
    from ._student import StudentT as StudentT
else:
    __getattr__, __dir__ = _lazy.exports(__name__, dict.fromkeys([*_TOPICS, "neuro"]) | _CLASSES)

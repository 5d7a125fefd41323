"""Serial kernels for one problem or a block of voxels, to call from Python or Numba code.

They never raise: invalid input gives NaN or a false status. The names listed here are
public; the modules that hold them are not.
"""

from typing import TYPE_CHECKING

from .. import _lazy

_HOMES = {
    "ar_select_order": "ar",
    "betainc": "special",
    "correlation_change": "correlation",
    "digamma": "special",
    "dirichlet_exceedance": "dirichlet.voxelwise",
    "gammainc": "special",
    "gauss_kronrod": "quadrature",
    "glm_cv_lme": "glm.single",
    "glm_cv_lme_block": "glm.block",
    "glm_cv_lme_models": "glm.single",
    "log_family_evidence": "models",
    "logsumexp": "special",
    "mglm_cv_lme": "mglm.single",
    "multigammaln": "special",
    "poisson_cv_lme": "poisson",
    "rfx_alpha": "group.single",
    "rfx_block": "group.single",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from .ar import ar_select_order as ar_select_order
    from .correlation import correlation_change as correlation_change
    from .dirichlet.voxelwise import dirichlet_exceedance as dirichlet_exceedance
    from .glm.block import glm_cv_lme_block as glm_cv_lme_block
    from .glm.single import glm_cv_lme as glm_cv_lme
    from .glm.single import glm_cv_lme_models as glm_cv_lme_models
    from .group.single import rfx_alpha as rfx_alpha
    from .group.single import rfx_block as rfx_block
    from .mglm.single import mglm_cv_lme as mglm_cv_lme
    from .models import log_family_evidence as log_family_evidence
    from .poisson import poisson_cv_lme as poisson_cv_lme
    from .quadrature import gauss_kronrod as gauss_kronrod
    from .special import betainc as betainc
    from .special import digamma as digamma
    from .special import gammainc as gammainc
    from .special import logsumexp as logsumexp
    from .special import multigammaln as multigammaln
else:
    __getattr__, __dir__ = _lazy.exports(__name__, _HOMES)

"""Serial kernels for one problem or a block of voxels, to call from Python or Numba code.

A wrong type is an error that names the argument. Once running, they never raise: an invalid value
gives NaN or a false status. The names listed here are
public; the modules that hold them are not.

Notes
-----
To read those modules, you need the words below. Calling a public kernel needs none of them.

kernel, helper
    A kernel is a compiled function that Python can call. A helper is one that only compiled
    code calls. Each kernel names its equation, and its *twin*: the plain NumPy or SciPy
    function that gives the same numbers, or of whose work it does a part.
lane
    One of the ``LANES`` float64 numbers that the processor computes on together. Each lane is
    usually a voxel. ``Lanes`` is such a vector, and a ``Mask`` has a flag for each lane.
panel
    A flat array of rows of lanes, such as the time series of ``LANES`` voxels.
tile, segment
    A tile is several panels of adjacent voxels, which are read together. A segment is the few
    of their rows that are read at once.
job, queue
    A job is a kernel whose first argument is a queue: a counter from which it claims blocks of
    voxels until none is left. ``_arrays.launch`` runs one job on all threads.
source
    A small int64 array that describes the data by address, type and strides, so that a job
    compiles once for all arrays. Its axes are layers (such as subjects), rows and voxels.
    The caller keeps the data alive.
aim
    A small int64 array that says which voxel of a source each lane reads.
pitch
    The distance between the starts of a matrix's rows, where it is stored flat.
root
    A triangular factor of a matrix of cross products, or its inverse.
strip
    A few rows of a large matrix, stored column by column, in the order of their use.
hit
    A voxel at which a permutation's statistic passes the threshold, and by how much.
primitive
    An operation that is written as LLVM instructions, such as the loading of lanes.
route
    One of two ways through Numba, with the same numbers. The quick route compiles sooner, by
    Numba's private names. The plain route needs only its public API.
"""

from typing import TYPE_CHECKING

from .. import _lazy
from ._runtime import public as _public  # noqa: F401  (it explains errors from old callers' caches)

_HOMES = {
    "ar_select_order": "ar",
    "betainc": "special",
    "correlation_change": "correlation",
    "digamma": "special",
    "dirichlet_exceedance": "dirichlet",
    "gammainc": "special",
    "gauss_kronrod": "quadrature",
    "glm_cv_lme": "glm.public",
    "glm_cv_lme_block": "glm.public",
    "glm_cv_lme_design": "glm.design",
    "glm_cv_lme_models": "glm.public",
    "log_family_evidence": "models",
    "logsumexp": "special",
    "mglm_cv_lme": "mglm",
    "multigammaln": "special",
    "poisson_cv_lme": "poisson",
    "rfx_alpha": "group.variational",
    "rfx_block": "group.variational",
    "rfx_posterior_block": "group.posterior",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from .ar import ar_select_order as ar_select_order
    from .correlation import correlation_change as correlation_change
    from .dirichlet import dirichlet_exceedance as dirichlet_exceedance
    from .glm.design import glm_cv_lme_design as glm_cv_lme_design
    from .glm.public import glm_cv_lme as glm_cv_lme
    from .glm.public import glm_cv_lme_block as glm_cv_lme_block
    from .glm.public import glm_cv_lme_models as glm_cv_lme_models
    from .group.posterior import rfx_posterior_block as rfx_posterior_block
    from .group.variational import rfx_alpha as rfx_alpha
    from .group.variational import rfx_block as rfx_block
    from .mglm import mglm_cv_lme as mglm_cv_lme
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

"""The papers' equations in plain NumPy and SciPy, as a check on the kernels.

Each function has the name and arguments of its fast twin. They expect valid input and
may use memory many times the size of the data.
"""

from . import ar, correlation, dirichlet, glm, group, mglm, models, planning, poisson, ttest
from ._evidence import compare, evidence

__all__ = [
    "ar",
    "compare",
    "correlation",
    "dirichlet",
    "evidence",
    "glm",
    "group",
    "mglm",
    "models",
    "planning",
    "poisson",
    "ttest",
]

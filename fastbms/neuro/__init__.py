"""From NIfTI runs and design tables to maps. This needs the extra ``fastbms[neuro]``."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from .. import _lazy

if _missing := [
    name for name in ("matplotlib", "nibabel", "pandas", "tqdm") if not find_spec(name)
]:
    raise ModuleNotFoundError(
        f"working with images needs {', '.join(_missing)}. Install the extra fastbms[neuro]: "
        'in a clone, run pip install ".[neuro]"',
        name=_missing[0],
    )

_HOMES = {
    "CohortReport": "_cohort",
    "Maps": "_output",
    "Subject": "_cohort",
    "cv_lme_maps": "_first_level",
    "group_maps": "_group",
    "run_cohort": "_cohort",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from ._cohort import CohortReport as CohortReport
    from ._cohort import Subject as Subject
    from ._cohort import run_cohort as run_cohort
    from ._first_level import cv_lme_maps as cv_lme_maps
    from ._group import group_maps as group_maps
    from ._output import Maps as Maps
else:
    __getattr__, __dir__ = _lazy.exports(__name__, _HOMES)

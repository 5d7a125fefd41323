"""From NIfTI runs and design tables to maps. This needs the extra ``fastbms[neuro]``."""

from importlib.util import find_spec

if _missing := [
    name for name in ("matplotlib", "nibabel", "pandas", "tqdm") if not find_spec(name)
]:
    raise ModuleNotFoundError(
        f"working with images needs {', '.join(_missing)}. Install the extra fastbms[neuro]: "
        'in a clone, run pip install ".[neuro]"',
        name=_missing[0],
    )

from ._cohort import CohortReport, Subject, run_cohort
from ._first_level import cv_lme_maps
from ._group import group_maps
from ._output import Maps

__all__ = ["CohortReport", "Maps", "Subject", "cv_lme_maps", "group_maps", "run_cohort"]

"""From NIfTI runs and design tables to maps. This needs the extra ``fastbms[neuro]``."""

# The data go one way, and each package imports only those before it:
#
#   _studyfile   a study's TOML file becomes a `StudyFile`
#   _sources     images, surfaces, tables, BIDS names and SPM.mat files become checked values
#   _designs     events and tables become each subject's designs and folds
#   _steps       `fit` scores one subject, and `compare` and `findings` answer for the group
#   _store       output folders, with their records, files and locks
#   _report      figures and the HTML page
#
# The modules beside them are the commands, which call those steps in turn. Start at `_study`.

from importlib.util import find_spec
from typing import TYPE_CHECKING

from .. import _lazy

if _missing := [
    name for name in ("filelock", "matplotlib", "nibabel", "pandas", "tqdm") if not find_spec(name)
]:
    raise ModuleNotFoundError(
        f"working with images needs {', '.join(_missing)}. Install the extra fastbms[neuro]: "
        'in a clone, run pip install ".[neuro]"',
        name=_missing[0],
    )

_HOMES = {
    "CohortReport": "_cohort",
    "Maps": "_store.folder",
    "StudyRecovery": "_recovery",
    "StudyReport": "_study",
    "Subject": "_sources.inputs",
    "cv_lme_maps": "_subject",
    "describe_study": "_dry_run",
    "group_maps": "_group",
    "recover_study": "_recovery",
    "run_cohort": "_cohort",
    "run_study": "_study",
    "simulate_study": "_demo",
    "spm_maps": "_subject",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from ._cohort import CohortReport as CohortReport
    from ._cohort import run_cohort as run_cohort
    from ._demo import simulate_study as simulate_study
    from ._dry_run import describe_study as describe_study
    from ._group import group_maps as group_maps
    from ._recovery import StudyRecovery as StudyRecovery
    from ._recovery import recover_study as recover_study
    from ._sources.inputs import Subject as Subject
    from ._store.folder import Maps as Maps
    from ._study import StudyReport as StudyReport
    from ._study import run_study as run_study
    from ._subject import cv_lme_maps as cv_lme_maps
    from ._subject import spm_maps as spm_maps
else:
    __getattr__, __dir__ = _lazy.exports(__name__, _HOMES)

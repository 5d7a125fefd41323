"""A subject's ``fits.npz``, from which the group makes scores and weights in edition 2.

It holds the arrays of a `SubjectFits`, and the ``places`` of its voxels. The names of the models
and their regressors are in the record. docs/outputs.md lists the arrays.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ..._analysis.fits import Fits, FittedFamily, FittedModel
from ..._analysis.rank import RoundedColumns
from ..._analysis.subject import MemberEstimates, SubjectFits
from ..._arrays.checks import Array

_OF_FITS = "sums", "table_of_voxel", "scale", "df"
_OF_SUBJECT = "charges", "baselines", "baseline_of_model", "allowance"
_OF_MODEL = "columns", "independent", "roots"


def write_fits(subject: SubjectFits, places: Array, path: Path) -> None:
    arrays = {"places": places}
    arrays |= {name: getattr(subject, name) for name in _OF_SUBJECT}
    arrays |= {name: getattr(subject.fits, name) for name in _OF_FITS}
    arrays |= {f"union_{name}": values for name, values in subject.fits.union._asdict().items()}
    for at, model in enumerate(subject.fits.models):
        arrays |= {f"{name}_{at}": getattr(model, name) for name in _OF_MODEL}
        if model.family and (estimates := subject.estimates[at]):
            fields = model.family._asdict() | estimates._asdict()
            fields["digests"] = np.array(sorted(model.family.digests))
            arrays |= {f"{name}_{at}": values for name, values in fields.items()}
    with path.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def _read_family(stored: Mapping[str, Array], at: int) -> tuple[FittedFamily, MemberEstimates]:
    fixed, digests, doubt, spread, is_spanned = (
        stored[f"{name}_{at}"] for name in FittedFamily._fields
    )
    return (
        FittedFamily(fixed, frozenset(digests.tolist()), float(doubt), spread, bool(is_spanned)),
        MemberEstimates(*(stored[f"{name}_{at}"] for name in MemberEstimates._fields)),
    )


def read_fits(path: Path, places: Array) -> SubjectFits:
    """Read a subject's fits at these places. Where it has no result, they are NaN."""
    with np.load(path) as stored:
        charges, baselines, baseline_of_model, allowance = (stored[name] for name in _OF_SUBJECT)
        sums, table_of_voxel, scale, df = (stored[name] for name in _OF_FITS)
        union = RoundedColumns(*(stored[f"union_{name}"] for name in RoundedColumns._fields))
        models = []
        estimates: list[MemberEstimates | None] = []
        for at in range(len(baseline_of_model)):
            family, estimated = (
                _read_family(stored, at) if f"digests_{at}" in stored else (None, None)
            )
            columns, independent, roots = (stored[f"{name}_{at}"] for name in _OF_MODEL)
            models.append(FittedModel(columns, independent, roots, family))
            estimates.append(estimated)
        positions = pd.Index(stored["places"]).get_indexer(pd.Index(places))
    fits = Fits(models, sums, table_of_voxel, union, scale, int(df))
    subject = SubjectFits(fits, charges, baselines, baseline_of_model, float(allowance), estimates)
    return subject.of_voxels(positions)

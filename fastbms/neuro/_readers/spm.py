"""A first-level model from its SPM.mat."""

import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._arrays.checks import Array
from ..._paths import PathLike, absolute, require_fetched
from .matlab import Node, variable

if TYPE_CHECKING:
    from scipy.sparse import csc_array


class Session(NamedTuple):
    rows: Array  # from 0, among all scans
    design: Array
    names: list[str]
    constants: Array
    drifts: Array  # orthonormal; the filter removes them


class Model(NamedTuple):
    """Paths are as SPM stored them. Arrays have a row for each scan."""

    path: Path
    home: str | None  # the folder in which it was estimated
    files: list[str]
    volumes: Array  # from 0, within each file
    scaling: Array  # slope and intercept of the stored values
    grid: tuple[int, ...]
    data_type: int  # NIfTI's code
    gains: Array | None  # the part of that slope which is SPM's own
    means: Array  # SPM's global mean, before its scaling
    sessions: list[Session]
    is_concatenated: bool  # whether SPM has one session for these runs
    modulators: dict[str, list[Array]]  # each session's values, of those that SPM centred
    covariance: "csc_array | None"
    mask: str | None  # that of an estimated model
    explicit_masks: list[str]
    thresholds: Array
    zero_is_missing: bool


def _indices(node: Node) -> Array:
    return node.numbers().ravel().astype(int) - 1


def _names(stored: list[str]) -> list[str]:
    """``Sn(2) face*bf(1)`` is ``face`` in every session, and its derivative ``face_bf2``."""
    names, seen = [], Counter[str]()
    for text in stored:
        name = re.sub(r"\*bf\((\d+)\)$", r"_bf\1", re.sub(r"^Sn\(\d+\) |\*bf\(1\)$", "", text))
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def _filter(design: Node, scans: int) -> Array:
    """The drifts of all sessions; a model without a filter has ``K = 1``."""
    blocks = [np.zeros((scans, 0))]
    try:
        pairs = list(zip(design["K"].each("row"), design["K"].each("X0"), strict=True))
    except (KeyError, IndexError, ValueError):
        if not np.array_equal(design["K"].numbers().ravel(), [1]):
            raise
        pairs = []
    for rows, drifts in pairs:
        if (cosines := drifts.numbers()).size:
            blocks.append(np.zeros((scans, cosines.shape[1])))
            blocks[-1][_indices(rows)] = cosines
    return np.hstack(blocks)


def _blocks(spm: Node) -> list[tuple[Array, Array]]:
    """Each run's rows and columns. spm_fmri_concatenate leaves one session, and lists its runs."""
    pairs = zip(spm["Sess"].each("row"), spm["Sess"].each("col"), strict=True)
    blocks = [(_indices(rows), _indices(columns)) for rows, columns in pairs]
    counts = (_indices(lengths) + 1).tolist() if (lengths := spm.get("nscan")) else []
    if len(blocks) > 1 or len(counts) < 2:
        return blocks
    rows, columns = blocks[0]
    if sum(counts) != len(rows):
        raise ValueError("the runs in its nscan do not add up to its scans")
    return [(run, columns) for run in np.split(rows, np.cumsum(counts)[:-1])]


def _modulators(spm: Node) -> dict[str, list[Array]]:
    """SPM centres a modulator by making it orthogonal to its condition. Time is a session's own."""
    found: dict[str, list[Array]] = {}
    with suppress(KeyError, IndexError, ValueError, TypeError):  # they are not always saved
        for conditions in spm["Sess"].each("U"):
            names, parts = conditions.each("name"), conditions.each("P")
            flags = conditions.each("orth") if names and conditions.get("orth") else []
            for at, (name, modulators) in enumerate(zip(names, parts, strict=True)):
                if flags and not flags[at].numbers().all():
                    continue
                for label, values in zip(
                    modulators.each("name"), modulators.each("P"), strict=True
                ):
                    if label.text() not in ("none", "time") and values.numbers().size:
                        key = f"{name.cells()[0].text()}x{label.text()}"
                        found.setdefault(key, []).append(values.numbers().ravel())
    return found


def _sessions(spm: Node) -> list[Session]:
    design = spm["xX"]
    matrix, names = design["X"].numbers(), [name.text() for name in design["name"].cells()]
    drifts, constants = _filter(design, len(matrix)), matrix[:, _indices(design["iB"])]
    sessions, used = [], set(_indices(design["iB"]))
    for rows, columns in _blocks(spm):
        used |= set(columns)
        within = (whole[rows][:, whole[rows].any(axis=0)] for whole in (constants, drifts))
        session_names = _names([names[column] for column in columns])
        sessions.append(Session(rows, matrix[np.ix_(rows, columns)], session_names, *within))
    covered = np.concatenate([session.rows for session in sessions])
    if not np.array_equal(covered, range(len(matrix))):
        raise ValueError("its sessions do not cover its scans in order")
    if len(used) < len(names):
        raise ValueError("its design has columns that belong to no session")
    return sessions


def _scaling(scans: Node) -> Array:
    planes = [node.numbers().reshape(3, -1)[:2] for node in scans.each("pinfo")]
    if any(np.ptp(plane, axis=1).any() for plane in planes):
        raise ValueError("its scans are scaled slice by slice")
    return np.array([plane[:, 0] for plane in planes])


def _model(spm: Node, path: Path) -> Model:
    sessions, scans, masking = _sessions(spm), spm["xY"]["VY"], spm["xM"]
    home, mask, covariance = spm.get("swd"), spm.get("VM"), spm["xVi"].get("V")
    explicit = masking.get("VM")
    return Model(
        path=path,
        home=home.text() if home else None,
        files=[node.text() for node in scans.each("fname")],
        volumes=np.array([_indices(node)[0] for node in scans.each("n")]),
        scaling=_scaling(scans),
        grid=tuple(scans["dim"].numbers().ravel()[:3].astype(int).tolist()),
        data_type=int(scans["dt"].numbers().flat[0]),
        gains=gains.numbers().ravel() if (gains := spm["xGX"].get("gSF")) else None,
        means=spm["xGX"]["rg"].numbers().ravel(),
        sessions=sessions,
        is_concatenated=len(sessions) > len(spm["Sess"].each("row")),
        modulators=_modulators(spm),
        covariance=covariance.sparse() if covariance else None,
        mask=mask["fname"].text() if mask else None,
        explicit_masks=[node.text() for node in explicit.each("fname")] if explicit else [],
        thresholds=masking["TH"].numbers().ravel(),
        zero_is_missing=bool(masking["I"].numbers().any()),
    )


def read_model(given: PathLike) -> Model:
    """``given`` may also be the folder that holds SPM.mat."""
    path = Path(absolute(given))
    path = path / "SPM.mat" if path.is_dir() else path
    require_fetched(path)
    try:
        with variable(path, "SPM") as spm:
            return _model(spm, path)
    except FileNotFoundError:
        raise FileNotFoundError(f"{path}: no such file") from None
    except KeyError as error:
        raise ValueError(
            f"{path} is no first-level fMRI model with scans: it lacks the field {error}"
        ) from None
    except Exception as error:  # each library has its own, for each kind of damage
        raise ValueError(f"{path} cannot be read as an SPM.mat: {str(error)[:200]}") from None

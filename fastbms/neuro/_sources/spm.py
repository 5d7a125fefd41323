"""First-level models from SPM.mat files, with their scans and masks, which may have moved.

`MatlabValue` hides the two formats of MATLAB's files, and `read_spm_model` copies what is needed
into an `SpmModel`. The other functions find its images, and check that models share their data.
"""

import gzip
import io
import ntpath
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any, NamedTuple

import nibabel as nib
import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import quoted
from ..._notes import note
from ..._options import advice
from ..._paths import PathLike, absolute, require_fetched
from .formats import resampled
from .images import Image, Scan, Series

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_SAME_SCALE = 1e-6
# Of a modulator's variance, this share between sessions costs a clear effect about a nat.
_BETWEEN_SESSIONS = 0.01


class MatlabValue:
    """A struct, a cell array, numbers or text, as SciPy reads it from a MATLAB file."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __getitem__(self, field: str) -> "MatlabValue":
        """A field of a single struct; a KeyError if it has none."""
        if field not in (self._value.dtype.names or ()):
            raise KeyError(field)
        return MatlabValue(self._value.flat[0][field])

    def get(self, field: str) -> "MatlabValue | None":
        try:
            return self[field]
        except KeyError:
            return None

    def each(self, field: str) -> list["MatlabValue"]:
        """A field of each struct in an array."""
        return [MatlabValue(struct[field]) for struct in self._value.flat]

    def cells(self) -> list["MatlabValue"]:
        return [MatlabValue(cell) for cell in self._value.flat]

    def numbers(self) -> Array:
        dense = self._value.toarray() if hasattr(self._value, "toarray") else self._value
        return np.asarray(dense, np.float64)

    def sparse(self) -> "csc_array":
        from scipy.sparse import csc_array

        return csc_array(self._value)

    def text(self) -> str:
        return "".join(self._value.flat)


class _Hdf5Value(MatlabValue):
    """A value of version 7.3, which is read only when it is asked for."""

    def _is_empty(self) -> bool:
        return "MATLAB_empty" in self._value.attrs

    def __getitem__(self, field: str) -> MatlabValue:
        if not (found := self.each(field)):
            raise KeyError(field)
        return found[0]

    def each(self, field: str) -> list[MatlabValue]:
        if self._is_empty():
            return []
        child = _Hdf5Value(self._value[field])
        # In an array of structs, a field is a list of references that has no class.
        return [child] if "MATLAB_class" in child._value.attrs else child.cells()

    def cells(self) -> list[MatlabValue]:
        references = () if self._is_empty() else self._value[()].flat
        return [_Hdf5Value(self._value.file[reference]) for reference in references]

    def numbers(self) -> Array:
        if "MATLAB_sparse" in self._value.attrs:
            return self.sparse().toarray()
        return np.zeros((0, 0)) if self._is_empty() else np.asarray(self._value, np.float64).T

    def sparse(self) -> "csc_array":
        from scipy.sparse import csc_array

        if "MATLAB_sparse" not in self._value.attrs:
            return csc_array(self.numbers())
        data, rows, starts = (np.asarray(self._value.get(key, [])) for key in ("data", "ir", "jc"))
        shape = int(self._value.attrs["MATLAB_sparse"]), len(starts) - 1
        return csc_array((data.astype(float), rows.astype(int), starts.astype(int)), shape)

    def text(self) -> str:
        return "" if self._is_empty() else "".join(map(chr, self._value[()].flat))


@contextmanager
def matlab_variable(path: Path, name: str) -> Iterator[MatlabValue]:
    """Open one variable of a MATLAB file of any version. It is a KeyError if there is none."""
    with path.open("rb") as stored:
        packed = path.suffix == ".gz"
        file = io.BytesIO(gzip.decompress(stored.read())) if packed else stored
        is_hdf5 = file.read(10) == b"MATLAB 7.3"
        file.seek(0)
        if is_hdf5:
            import h5py

            with h5py.File(file) as contents:
                yield _Hdf5Value(contents[name])
        else:
            from scipy.io import loadmat

            yield MatlabValue(loadmat(file, variable_names=[name])[name])


class SpmSession(NamedTuple):
    rows: Array  # from 0, among all scans
    design: Array
    names: list[str]
    constants: Array
    drifts: Array  # orthonormal; the filter removes them


class SpmModel(NamedTuple):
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
    sessions: list[SpmSession]
    is_concatenated: bool  # whether SPM has one session for these runs
    modulators: dict[str, list[Array]]  # each session's values, of those that SPM centred
    covariance: "csc_array | None"
    mask: str | None  # that of an estimated model
    explicit_masks: list[str]
    thresholds: Array
    zero_is_missing: bool


def _indices(node: MatlabValue) -> Array:
    """MATLAB's indices, counted from 0."""
    return node.numbers().ravel().astype(int) - 1


def _regressor_names(stored: list[str]) -> list[str]:
    """Shorten ``Sn(2) face*bf(1)`` to ``face``, and its derivative to ``face_bf2``."""
    names = []
    seen = Counter[str]()
    for text in stored:
        name = re.sub(r"^Sn\(\d+\) |\*bf\(1\)$", "", text)
        name = re.sub(r"\*bf\((\d+)\)$", r"_bf\1", name)
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def _drifts(design: MatlabValue, scans: int) -> Array:
    """The cosines of all sessions' high-pass filters. A model without any has ``K = 1``."""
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


def _rows_and_columns(spm: MatlabValue) -> list[tuple[Array, Array]]:
    """Each run's rows and columns. spm_fmri_concatenate leaves one session, and lists its runs."""
    pairs = zip(spm["Sess"].each("row"), spm["Sess"].each("col"), strict=True)
    blocks = [(_indices(rows), _indices(columns)) for rows, columns in pairs]
    lengths = spm.get("nscan")
    counts = lengths.numbers().ravel().astype(int).tolist() if lengths else []
    if len(blocks) > 1 or len(counts) < 2:
        return blocks
    rows, columns = blocks[0]
    if sum(counts) != len(rows):
        raise ValueError("the runs in its nscan do not add up to its scans")
    return [(run, columns) for run in np.split(rows, np.cumsum(counts)[:-1])]


def _modulators(spm: MatlabValue) -> dict[str, list[Array]]:
    """Each session's values of the modulators that SPM centred, other than time."""
    found: dict[str, list[Array]] = {}
    with suppress(KeyError, IndexError, ValueError, TypeError):  # they are not always saved
        for conditions in spm["Sess"].each("U"):
            names, parts = conditions.each("name"), conditions.each("P")
            flags = conditions.each("orth") if names and conditions.get("orth") else []
            for at, (name, modulators) in enumerate(zip(names, parts, strict=True)):
                if flags and not flags[at].numbers().all():
                    continue
                labels = modulators.each("name")
                for label, values in zip(labels, modulators.each("P"), strict=True):
                    if label.text() not in ("none", "time") and values.numbers().size:
                        key = f"{name.cells()[0].text()}x{label.text()}"
                        found.setdefault(key, []).append(values.numbers().ravel())
    return found


def _sessions(spm: MatlabValue) -> list[SpmSession]:
    design = spm["xX"]
    matrix = design["X"].numbers()
    names = [name.text() for name in design["name"].cells()]
    drifts = _drifts(design, len(matrix))
    constants = matrix[:, _indices(design["iB"])]
    used = set(_indices(design["iB"]))
    sessions = []
    for rows, columns in _rows_and_columns(spm):
        used |= set(columns)
        within = (whole[rows][:, whole[rows].any(axis=0)] for whole in (constants, drifts))
        session_names = _regressor_names([names[column] for column in columns])
        sessions.append(SpmSession(rows, matrix[np.ix_(rows, columns)], session_names, *within))
    covered = np.concatenate([session.rows for session in sessions])
    if not np.array_equal(covered, range(len(matrix))):
        raise ValueError("its sessions do not cover its scans in order")
    if len(used) < len(names):
        raise ValueError("its design has columns that belong to no session")
    return sessions


def _scaling(scans: MatlabValue) -> Array:
    planes = [node.numbers().reshape(3, -1)[:2] for node in scans.each("pinfo")]
    if any(np.ptp(plane, axis=1).any() for plane in planes):
        raise ValueError("its scans are scaled slice by slice")
    return np.array([plane[:, 0] for plane in planes])


def _model(spm: MatlabValue, path: Path) -> SpmModel:
    sessions = _sessions(spm)
    scans = spm["xY"]["VY"]
    masking = spm["xM"]
    home = spm.get("swd")
    mask = spm.get("VM")
    covariance = spm["xVi"].get("V")
    explicit = masking.get("VM")
    return SpmModel(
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


def read_spm_model(given: PathLike) -> SpmModel:
    """Read an SPM.mat, given its path or its folder."""
    path = Path(absolute(given))
    path = path / "SPM.mat" if path.is_dir() else path
    require_fetched(path)
    try:
        with matlab_variable(path, "SPM") as spm:
            return _model(spm, path)
    except FileNotFoundError:
        raise FileNotFoundError(f"{path}: no such file") from None
    except KeyError as error:
        raise ValueError(
            f"{path} is no first-level fMRI model with scans: it lacks the field {error}"
        ) from None
    except Exception as error:  # each library has its own, for each kind of damage
        raise ValueError(f"{path} cannot be read as an SPM.mat: {str(error)[:200]}") from None


def _candidate_paths(stored: str, model: SpmModel, root: Path | None) -> Iterator[Path]:
    """Where a file may be, likeliest first. Windows's rules parse the paths of any system."""
    folder = model.path.parent
    path = PureWindowsPath(stored)
    if not path.root:
        yield folder.joinpath(*path.parts)
    tails = [path.parts[start:] for start in range(1 if path.anchor else 0, len(path.parts))]
    if root:
        yield from (root.joinpath(*tail) for tail in tails)
    yield Path(stored)
    if model.home and path.drive == PureWindowsPath(model.home).drive:
        yield folder.joinpath(*PureWindowsPath(ntpath.relpath(stored, model.home)).parts)
    else:  # a model that was never estimated does not say where it lay
        yield from (base.joinpath(*tail) for tail in tails for base in (folder, *folder.parents))


def _plain_or_gzipped(place: Path) -> Path | None:
    for path in place, place.with_name(f"{place.name}.gz"):
        if path.is_file():
            return path
        require_fetched(path)
    return None


def _locate(stored: str, model: SpmModel, root: Path | None) -> Path:
    for place in _candidate_paths(stored, model, root):
        if path := _plain_or_gzipped(place):
            # The two files of a pair may be links into different folders, as in git-annex.
            return path.parent.resolve() / path.name
    searched = f" nor directly in {root}" if root else ""
    raise FileNotFoundError(
        f"{model.path} uses {stored}, which is not there, nor in the same place relative to "
        f"it{searched}"
        + advice("; name the folder that holds it with {scans_folder}, or for a mask pass {mask}")
    )


def _has_mean(image: Image, volume: int, mean: float) -> bool:
    """Whether a scan has SPM's global mean, over the voxels above an eighth of the plain mean."""
    values = Series([Scan(image, volume, image.slope, image.intercept)]).volume()
    values = values[np.isfinite(values)]
    bright = values[values > values.mean() / 8] if len(values) else values
    return bool(len(bright) and np.isclose(bright.mean(), mean, rtol=1e-4))


def _scan(image: Image, row: int, model: SpmModel, resaved: set[Image]) -> Scan:
    """A scan with SPM's scaling, or with its own if its file was saved anew, as in ``resaved``."""
    volume = int(model.volumes[row])
    stored = model.scaling[row]
    other = f"{image.name} is not the image that {model.path} was specified with"
    if image.grid != model.grid or volume >= image.volumes:
        raise ValueError(f"{other}: its size differs")
    code = nib.nifti1.data_type_codes.code.get(image.dtype.newbyteorder("="))
    now = stored
    if model.gains is not None:
        now = model.gains[row] * np.array([image.slope, image.intercept])
    if code == model.data_type and np.allclose(now, stored, 1e-5, 0):
        return Scan(image, volume, *stored)
    if model.gains is None or not (image in resaved or _has_mean(image, volume, model.means[row])):
        raise ValueError(f"{other}: its scaling or data type differs")
    resaved.add(image)
    return Scan(image, volume, *now)


def open_sessions(model: SpmModel, root: Path | None) -> list[Series]:
    """Open each session as a run. ``root`` is a folder that the scans may have moved to."""
    image_of = cache(lambda stored: Image(_locate(stored, model, root), stored))
    resaved: set[Image] = set()
    scans = [_scan(image_of(stored), row, model, resaved) for row, stored in enumerate(model.files)]
    for row in np.ravel([session.rows[[0, -1]] for session in model.sessions]).tolist():
        if not _has_mean(scans[row].image, scans[row].at, model.means[row]):
            note(
                f"{scans[row].image.name} has another mean than {model.path} recorded for it: is "
                "it the image that SPM was given?"
            )
    return [Series([scans[row] for row in session.rows]) for session in model.sessions]


def common_mask(models: list[SpmModel], runs: list[Series], root: Path | None) -> Array:
    """For each voxel, whether SPM analysed it in all models, or would."""
    inside = np.ones(np.prod(runs[0].grid), bool)
    unestimated = []
    for model in models:
        name = PureWindowsPath(model.mask or "").name  # estimation wrote it beside SPM.mat
        if name and (path := _plain_or_gzipped(model.path.with_name(name))):
            require_fetched(path)
            mask = Image(path, name)
            mask.require_grid_of(runs[0])
            inside &= mask.volume() > 0
            continue
        unestimated.append(model)
        for stored in model.explicit_masks:
            mask = Image(_locate(stored, model, root), stored)
            inside &= resampled(np.nan_to_num(mask.volume()), mask, runs[0]) > 0
    if unestimated:
        thresholds = np.max([model.thresholds for model in unestimated], axis=0)
        zero_is_missing = any(model.zero_is_missing for model in unestimated)
        volumes = (values for run in runs for values in run.each_volume())
        for values, least in zip(volumes, thresholds, strict=True):
            inside &= values > least
            if zero_is_missing and runs[0].dtype.kind != "f":
                inside &= values != 0
    return inside


def _scan_files(model: SpmModel, root: Path | None) -> list[Path]:
    located = {name: _locate(name, model, root).resolve() for name in dict.fromkeys(model.files)}
    return [located[name] for name in model.files]


def _data_difference(first: SpmModel, other: SpmModel, root: Path | None) -> str | None:
    """What differs between two models' data, or None."""
    same_files = _scan_files(first, root) == _scan_files(other, root)
    if not (same_files and np.array_equal(first.volumes, other.volumes)):
        return "scans"
    if [len(ours.rows) for ours in first.sessions] != [len(its.rows) for its in other.sessions]:
        return "sessions"
    if not np.allclose(first.scaling, other.scaling, _SAME_SCALE, 0):
        return "scaling of the scans"
    for ours, theirs in zip(first.sessions, other.sessions, strict=True):
        for one, two in (ours.drifts, theirs.drifts), (ours.constants, theirs.constants):
            if one.shape != two.shape or not np.allclose(one, two):
                return "high-pass filter or constants"
    return None


def require_same_data(models: list[SpmModel], root: Path | None) -> None:
    first, *others = models
    for other in others:
        if difference := _data_difference(first, other, root):
            raise ValueError(
                f"{first.path} and {other.path} differ in their {difference}; evidences can be "
                "compared only on the same data"
            )


def note_session_centres(name: str, model: SpmModel) -> None:
    """Note modulators whose means differ between sessions. Centring loses that difference."""
    for modulator, sessions in model.modulators.items():
        means = np.concatenate([np.full(len(values), values.mean()) for values in sessions])
        if means.var() > _BETWEEN_SESSIONS * np.concatenate(sessions).var() > 0:
            note(
                f"model {name!r}: SPM centred {quoted(modulator)} in each session, but its means "
                f"range from {means.min():.3g} to {means.max():.3g}, which counts against this "
                "model; centre it over all sessions yourself, and turn SPM's orthogonalisation off"
            )


def filtered(matrix: Array, model: SpmModel) -> Array:
    """Apply the model's high-pass filter to the columns of a matrix, in place."""
    for session in model.sessions:
        matrix[session.rows] -= session.drifts @ (session.drifts.T @ matrix[session.rows])
    return matrix

"""Unpack a commit's package, so that it can be timed beside another."""

import io
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
_KEPT = ROOT / "asv_bench" / ".asv" / "commits"


def _git(*arguments):
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, check=False)
    if done.returncode:
        raise ValueError(done.stderr.decode(errors="replace").strip())
    return done.stdout


def unpacked(commit):
    """Return a folder with the commit's package and today's benchmarks.

    The folder is kept, and with it the compiled kernels.
    """
    try:
        tree = _git("rev-parse", "--verify", f"{commit}:fastbms").decode().strip()
    except ValueError:
        raise ValueError(f"{commit!r} is no commit of fastbms in {ROOT}") from None
    folder = _KEPT / tree[:12]
    if not folder.exists():
        _KEPT.mkdir(parents=True, exist_ok=True)
        staged = Path(tempfile.mkdtemp(dir=_KEPT))
        zipfile.ZipFile(io.BytesIO(_git("archive", "--format=zip", tree))).extractall(
            staged / "fastbms"
        )
        staged.rename(folder)
    shutil.rmtree(folder / "asv_bench", ignore_errors=True)
    unwanted = shutil.ignore_patterns(".asv", "__pycache__")
    shutil.copytree(ROOT / "asv_bench", folder / "asv_bench", ignore=unwanted)
    return folder

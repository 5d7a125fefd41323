"""Figures of findings, selection and planning. This needs the extra ``fastbms[plot]``."""

try:
    import matplotlib.axes  # noqa: F401
except ImportError:
    raise ModuleNotFoundError(
        "plotting needs matplotlib. Install the extra fastbms[plot]: in a clone, run "
        'pip install ".[plot]"',
        name="matplotlib",
    ) from None

from ._findings import findings
from ._group import attribution, frequencies
from ._planning import confusion, power

__all__ = ["attribution", "confusion", "findings", "frequencies", "power"]

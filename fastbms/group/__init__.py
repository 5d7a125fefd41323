"""Model selection across subjects, by fixed or random effects."""

from ._ffx import FixedEffects, ffx
from ._rfx import RandomEffects, rfx

__all__ = ["FixedEffects", "RandomEffects", "ffx", "rfx"]

"""Before the data: could these models be told apart, and how many subjects does it take?"""

from ._power import Power, power
from ._recovery import Recovery, recovery
from ._sample_size import SampleSize, sample_size

__all__ = ["Power", "Recovery", "SampleSize", "power", "recovery", "sample_size"]

"""The processor that Numba compiles for."""

from llvmlite import binding
from numba import config


def processor_name() -> str:
    return str(config.CPU_NAME or binding.get_host_cpu_name())


def processor_features() -> list[str]:
    """As LLVM spells them, such as ``+avx2``."""
    if config.CPU_FEATURES is not None:
        return str(config.CPU_FEATURES).split(",")
    try:
        features = binding.get_host_cpu_features().flatten().split(",")
    except RuntimeError:  # LLVM cannot list them on every platform.
        return []
    return [name for name in features if config.ENABLE_AVX or not name.startswith("+avx")]

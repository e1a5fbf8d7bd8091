"""The processor that Numba compiles for, which is this one unless NUMBA_CPU_FEATURES is set."""

from functools import cache

from numba import config
from numba.core.codegen import get_host_cpu_features


@cache
def has_feature(name: str) -> bool:
    """Whether it has the instructions that LLVM knows by this name, such as "avx2"."""
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        features = get_host_cpu_features()
    return f"+{name}" in features.split(",")

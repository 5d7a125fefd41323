"""Arithmetic and memory for lanes, and here the types in which kernels are annotated."""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Lanes: TypeAlias = Any
Mask: TypeAlias = Any
# Numba's objects for emitting code, which it does not make public as types.
Context: TypeAlias = Any
Signature: TypeAlias = Any
# What a primitive returns: its signature, and the function that emits its instructions.
Definition: TypeAlias = tuple[object, Callable[..., object]]

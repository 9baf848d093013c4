"""Checks on user arguments; every error names the argument and the remedy."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Matrices = tuple[Array, Array, Array, Array]


def real(name: str, value: Any, *, infinite: bool = False) -> float:
    """Return `value` as a float, which may be +inf only if `infinite`."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    number = float(value)
    if math.isfinite(number) or (infinite and number > 0):
        return number
    raise ValueError(f"{name} must be finite{' or +inf' if infinite else ''}, got {number}")


def nonnegative(name: str, value: Any, *, infinite: bool = False) -> float:
    number = real(name, value, infinite=infinite)
    if number < 0:
        raise ValueError(f"{name} must be zero or positive, not negative; got {number}")
    return number


def positive(name: str, value: Any) -> float:
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {number}")
    return number


def optional_rate(rate: Any, discrete: bool) -> float | None:
    if rate is None:
        return None
    if not 0 < nonnegative("rate", rate) <= 1 and discrete:
        raise ValueError(f"rate must lie in (0, 1] in discrete time, got {rate}")
    return real("rate", rate)


def integer(name: str, value: Any, *, least: int = 1, most: int = 10_000) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be an integer from {least} to {most}, got {value}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def shape_pair(value: Any) -> tuple[int, int]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"shape must be a pair (outputs, inputs), got {value!r}")
    return integer("shape[0]", value[0]), integer("shape[1]", value[1])


def real_array(name: str, value: Any) -> Array:
    """Return a read-only float copy of `value`."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.array(value)
        if array.dtype.kind not in "biufcO" or value is None:
            raise TypeError
        imaginary = array.dtype.kind == "c" and bool(array.imag.any())
        array = np.array(array.real, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise TypeError(f"{name} must be a rectangular array of real numbers") from None
    if imaginary:
        raise ValueError(f"{name} has complex entries; give a real one")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or inf; every entry must be finite")
    array.setflags(write=False)
    return array


def real_matrix(name: str, value: Any) -> Array:
    matrix = np.atleast_2d(real_array(name, value))
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, got an array of shape {matrix.shape}")
    return matrix

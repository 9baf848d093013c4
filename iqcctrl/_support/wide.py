"""Floats to and from FLINT's matrices, whose arithmetic has as many digits as a step needs."""

from typing import Any

import numpy as np
from flint import acb_mat, arb_mat, fmpq, fmpq_mat

from .arguments import Array

#: The working precision. The data have 53 bits, so it leaves room for two total cancellations.
BITS = 256
#: Up to this order a product or a solve with `BITS` bits takes under a second.
MOST_WIDE = 200


def wide(matrix: Array) -> Any:
    """Return a real or complex matrix of floats as one of FLINT's balls (midpoint and radius)."""
    cls = acb_mat if np.iscomplexobj(matrix) else arb_mat
    return cls(len(matrix), matrix.shape[1], matrix.ravel().tolist())


def narrow(matrix: Any) -> Array:
    """Return the floats nearest to the entries of a matrix of balls or rationals."""
    cls = complex if isinstance(matrix, acb_mat) else float
    entries = [cls(entry) for entry in matrix.entries()]
    return np.array(entries, dtype=cls).reshape(matrix.nrows(), matrix.ncols())


def exact(matrix: Array) -> fmpq_mat:
    """Return a matrix of floats or rationals as one of rationals, with no rounding."""
    if matrix.dtype == object and all(isinstance(entry, fmpq | int) for entry in matrix.flat):
        return fmpq_mat(len(matrix), matrix.shape[1], matrix.ravel().tolist())
    entries = [fmpq(*entry.as_integer_ratio()) for entry in matrix.astype(float).ravel().tolist()]
    return fmpq_mat(len(matrix), matrix.shape[1], entries)

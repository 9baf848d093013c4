"""The four matrices of a state-space system: their sizes, and [A B; C D] as one matrix."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from .._support.arguments import Array, Matrices, exact_array, real_matrix
from .._support.limits import MOST_STATES


def stacked(system: Matrices) -> Array:
    A, B, C, D = system
    return np.block([[A, B], [C, D]])


def unstacked(whole: Array, order: int) -> Matrices:
    top, bottom = whole[:order], whole[order:]
    return top[:, :order], top[:, order:], bottom[:, :order], bottom[:, order:]


def require_states(states: int, name: str) -> None:
    if states > MOST_STATES:
        raise ValueError(
            f"{name} has {states} states and the limit is {MOST_STATES}; reduce the plant with "
            "control.balred and cover the error with an LTIDynamics block"
        )


def conforming(matrices: Any, name: str) -> Matrices:
    """Return A, B, C and D with matching sizes, restoring dimensions that were squeezed away."""
    # Sizes come first, since a sparse matrix may be far too large to fill in.
    if scipy.sparse.issparse(matrices[0]):
        require_states(min(matrices[0].shape), name)
    for letter, matrix in zip("ABCD", matrices, strict=True):
        if scipy.sparse.issparse(matrix) and math.prod(matrix.shape) > MOST_STATES**2:
            raise ValueError(
                f"{name} {letter} has the shape {matrix.shape} and the limit is {MOST_STATES} x "
                f"{MOST_STATES} entries; keep only the inputs and outputs that the question needs"
            )
    pairs = zip("ABCD", matrices, strict=True)
    A, B, C, D = (exact_array(m, real_matrix(f"{name} {x}", m)) for x, m in pairs)
    states = len(A) if A.size else 0
    if not states and not B.size and not C.size:
        A, B, C = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
    if len(B) == 1 and B.size == states:
        B = B.T
    if states == 1 and np.ndim(matrices[2]) == 1:  # squeezed: one state, several outputs
        C = C.T
    if D.size <= 1 and not D.any():
        D = np.zeros((len(C), B.shape[1]))
    if np.ndim(matrices[3]) == 1 and D.shape[::-1] == (len(C), B.shape[1]):
        D = D.T
    outputs, inputs = D.shape
    if (A.shape, B.shape, C.shape) != ((states, states), (states, inputs), (outputs, states)):
        raise ValueError(
            f"the sizes of {name}'s matrices do not match: A is {A.shape}, B {B.shape}, "
            f"C {C.shape} and D {D.shape}, where (n, n), (n, m), (p, n) and (p, m) are needed"
        )
    return A, B, C, D

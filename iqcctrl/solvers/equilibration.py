"""Units of time, states and signals that follow from a system itself.

A change of units multiplies rows and columns of [[A, B], [C, D]]. The units chosen here minimise a
convex function of the scaled entries, so all such versions of a system are scaled to the same one.
LAPACK's balancing stops within factors of two, and leaves a state or signal that is coupled one way
only in the unit that it came with.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from .._support.arguments import Array, Matrices
from ..lti.matrices import stacked

# After a step of Newton's method that changes no entry by this fraction, only rounding is left.
_CONVERGED = 1e-9
# A step that changes no entry's logarithm by more than this surely lowers the cost.
_SAFE_STEP = 0.5
# Newton's method takes about twenty steps, unless the entries span hundreds of decades.
_MOST_STEPS = 200
# The weight of the squared logarithms, which settle the units that only tiny entries depend on.
_LEAST_SQUARES = 0.01
# Some changes of units leave every entry as it is, so the Hessian is singular without this.
_DAMPING = 1e-10


def natural_units(
    system: Matrices, outputs: Array, inputs: Array, discrete: bool
) -> tuple[Array, Array, Array, float]:
    """Return the units of the states, the outputs, the inputs and frequency.

    `outputs` and `inputs` hold a label from 0 up for each signal. Equal labels share one unit.
    """
    states, label_count = len(system[0]), np.r_[outputs, inputs].max(initial=-1) + 1
    rows, columns = (np.r_[label_count + np.arange(states), each] for each in (outputs, inputs))
    matrix = stacked(system)
    matrix[:states, :states] -= discrete * np.eye(states)  # A - I is what sets the speed.
    i, j = np.nonzero(matrix)
    # The last unknown is the unit of frequency, which divides the rows of the states.
    pick = sparse.eye_array(label_count + states + 1, format="csr")
    incidence = pick[columns[j]] - pick[rows[i]] - pick[np.full(len(i), -1)] * (i < states)[:, None]
    units = np.exp(_equilibrated(sparse.csr_array(incidence), np.log(np.abs(matrix[i, j]))))
    return units[label_count:-1], units[outputs], units[inputs], float(units[-1])


def _equilibrated(incidence: sparse.csr_array, logarithms: Array) -> Array:
    """Return the x that minimises ``Σ exp(r) - r + _LEAST_SQUARES r² / 2`` over the entries.

    Here ``r = logarithms + incidence @ x``, so each term is least for an entry of size 1. Least
    squares alone would let a tiny entry, which may be mere rounding, pull the others far from that.
    """

    def fit(weights: Array, targets: Array) -> Array:
        normal = (incidence.T @ (incidence * weights[:, None])).toarray()
        normal += np.diag(_DAMPING * np.diag(normal) + _DAMPING)
        return cho_solve(cho_factor(normal), incidence.T @ targets)

    def cost(r: Array) -> float:
        with np.errstate(over="ignore"):
            return float((np.exp(r) - r + _LEAST_SQUARES * r**2 / 2).sum())

    x = fit(np.ones(len(logarithms)), -logarithms)
    for _ in range(_MOST_STEPS):
        r = logarithms + incidence @ x
        sizes = np.exp(r)
        step = fit(sizes + _LEAST_SQUARES, 1 - sizes - _LEAST_SQUARES * r)
        change = incidence @ step
        while np.abs(change).max(initial=0.0) > _SAFE_STEP and not cost(r + change) < cost(r):
            step, change = step / 2, change / 2
        x = x + step
        if np.abs(change).max(initial=0.0) <= _CONVERGED:
            break
    return x

"""Units for a design problem that follow from the problem itself.

A change of the unit of time, of a state or of a signal multiplies rows and columns of
[[A, B], [C, D]]. The units chosen here minimise a convex function of the scaled entries, so every
such version of a problem has the same normal form. LAPACK's balancing gives no such thing: where a
state or signal is coupled one way only, it keeps the unit that it came with.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._support.arguments import Array, Matrices
from ..blocks import Block
from ..loop.channels import channels
from ..lti.stacking import stacked, unstacked

# Newton's method has converged when no entry changes by this fraction.
_CONVERGED = 1e-10
# It takes about twenty steps, and more only where the entries span hundreds of decades.
_MOST_STEPS = 200
# This much is added to each entry's curvature, which keeps the steps of tiny entries finite.
_DAMPING = 1e-6


@dataclass(frozen=True, eq=False)
class Units:
    """How many of the user's units make one of the normal form's."""

    states: Array
    outputs: Array
    inputs: Array
    #: The unit of frequency, in radians per unit of the user's time, or per sample.
    frequency: float

    def scaled(self, system: Matrices) -> Matrices:
        """Return the system with its states and signals in these units, and its time unchanged."""
        rows, columns = (np.r_[self.states, each] for each in (self.outputs, self.inputs))
        return unstacked(stacked(system) * columns / rows[:, None], len(self.states))


def width(block: Block) -> float:
    """Return the unit of the block's output for a unit of its input."""
    return block.width if 0 < block.width < math.inf else 1.0


def normal_units(
    system: Matrices, blocks: Sequence[Block], shape: tuple[int, int], discrete: bool
) -> Units:
    """Return units for a plant from (w, d, u) to (v, z, y), with a controller of this shape.

    Each state, control and measurement has a unit of its own. All of d share one, and so do all of
    z, since their ratios define the gain. Each block has a width of 1.
    """
    states, (outputs, inputs), (controls, sensors) = len(system[0]), system[3].shape, shape
    # Signals that share a unit get the same label.
    read = np.r_[np.full(outputs - sensors, -1), np.arange(sensors)] + 1
    driven = np.r_[np.full(inputs - controls, -1), np.arange(controls)] + sensors + 2
    widths, label = np.ones(inputs), sum(shape) + 2
    for block, (w, v) in zip(blocks, channels(blocks), strict=True):
        widths[w] = width(block)
        for own_w, own_v in block.parts:
            driven[np.take(w, own_w)] = read[np.take(v, own_v)] = label
            label += 1
    rows, columns = (np.r_[label + np.arange(states), each] for each in (read, driven))
    matrix = stacked(system) * np.r_[np.ones(states), widths]
    matrix[:states, :states] -= discrete * np.eye(states)  # A - I is what sets the speed.
    i, j = np.nonzero(matrix)
    # The last unknown is the unit of frequency, which divides the rows of the states.
    pick = sparse.eye_array(label + states + 1, format="csr")
    incidence = pick[columns[j]] - pick[rows[i]] - pick[np.full(len(i), -1)] * (i < states)[:, None]
    units = np.exp(_equilibrated(sparse.csr_array(incidence), np.log(np.abs(matrix[i, j]))))
    return Units(units[label:-1], units[read], units[driven] * widths, float(units[-1]))


def _equilibrated(incidence: sparse.csr_array, logarithms: Array) -> Array:
    """Return the x that minimises ``Σ exp(r) - r``, for ``r = logarithms + incidence @ x``.

    Each term is least for an entry of size 1. Unlike the least squares of Curtis and Reid, from
    which the search starts, it lets no tiny entry, which may be mere rounding, pull others far.
    """

    def fit(weights: Array, targets: Array) -> Array:
        normal = (incidence.T @ (incidence * weights[:, None])).toarray()
        return np.linalg.lstsq(normal, incidence.T @ targets)[0]

    def cost(r: Array) -> float:
        with np.errstate(over="ignore"):
            return float((np.exp(r) - r).sum())

    found = fit(np.ones(len(logarithms)), -logarithms)
    for _ in range(_MOST_STEPS):
        r = logarithms + incidence @ found
        sizes = np.exp(r)
        step = fit(sizes + _DAMPING, 1 - sizes)
        change = incidence @ step
        while np.abs(change).max(initial=0.0) > _CONVERGED and not cost(r + change) < cost(r):
            step, change = step / 2, change / 2
        if np.abs(change).max(initial=0.0) <= _CONVERGED:
            break
        found = found + step
    return found

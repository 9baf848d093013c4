"""The units in which a margin is measured.

A margin of t should mean the same at every frequency and in every direction of the state.
Otherwise a lightly damped pole or a large condition number leaves it below rounding error.
"""

import numpy as np

from .._support.arguments import Array
from .problem import Inequality

# Where the supply vanishes, as at infinite frequency, its size counts as this share of the median,
# or of the peak if even the median is lost in the peak's rounding.
_OF_MEDIAN, _OF_PEAK = 1e-2, 1e-12
# The least size of a state beside the largest: P holds squares, and floats hold 16 digits.
_UNREACHED = 1e-8


def adjoint(matrices: Array) -> Array:
    return matrices.conj().transpose(0, 2, 1)


class Envelope:
    """The size that the supply can have at a frequency, for each input, with no cancellation."""

    def __init__(self, inequality: Inequality, z: Array) -> None:
        self._form = form = inequality.form
        terms, largest = self._terms(z), np.zeros(inequality.size)
        np.maximum.at(largest, form.weight, terms.max(axis=(0, 2), initial=0.0))
        self._units = 1 / np.where(largest > 0, largest, np.inf)[form.weight]
        sizes = np.sort(self._units @ terms, axis=0)
        self._floor = np.maximum(_OF_MEDIAN * sizes[len(sizes) // 2], _OF_PEAK * sizes[-1])
        self._floor[self._floor == 0] = 1

    def _terms(self, z: Array) -> Array:
        form, size = self._form, np.abs(z)
        return size[:, form.row] * size[:, form.column] * np.abs(form.coefficient)[:, None]

    def scale(self, z: Array) -> Array:
        """Return factors for the inputs, shaped to multiply `z`, that make the envelope one."""
        return 1 / np.sqrt(self._units @ self._terms(z) + self._floor)[:, None]


def with_inputs(states: Array) -> Array:
    """Return the response of (state, input) from that of the state."""
    count, _, inputs = states.shape
    return np.concatenate(
        [states, np.broadcast_to(np.eye(inputs), (count, inputs, inputs))], axis=1
    )


def reach(inequality: Inequality, responses: Array, least: float = 0.0) -> tuple[Array, Array]:
    """Return the size of each variable over `responses`, and their correlation.

    No state counts as smaller than the fraction `least` of the largest. The plant's states are
    compared with each other, and the filters' in the units of the signals that they read.
    """
    flat = responses.transpose(1, 0, 2).reshape(responses.shape[1], -1)
    flat = np.concatenate([flat.real, flat.imag], axis=1)
    sizes = np.linalg.norm(flat, axis=1)
    order, fraction = inequality.order, max(least, _UNREACHED)
    plant, filters, inputs = np.split(sizes, [order - len(inequality.form.A), order])
    driven, units = inputs.max(initial=0.0) or 1.0, inequality.filter_units
    plant[:] = np.maximum(plant, fraction * plant.max(initial=0.0) or driven)
    floor = fraction * (filters / units).max(initial=0.0) or driven
    filters[:] = np.maximum(filters, max(floor, _UNREACHED * driven) * units)
    flat /= sizes[:, None]
    correlation = flat @ flat.T
    np.fill_diagonal(correlation, 1)
    return sizes, correlation

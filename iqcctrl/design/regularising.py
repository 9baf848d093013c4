"""Small costs and noises that make a singular H∞ problem regular."""

import numpy as np
from scipy.linalg import null_space

from .._support.arguments import Array, Matrices
from .systems import rescaled, response

#: The size of the signals that give D12 and D21 full rank, and of those that remove zeros on the
#: imaginary axis. These are assumptions A2 to A4 in Skogestad and Postlethwaite, section 9.3.
Regularisation = tuple[float, float]
# Feedthroughs of unit length are dependent if they span less than this.
_DEPENDENT = 1e-7


def has_full_feedthroughs(plant: Matrices, shape: tuple[int, int]) -> bool:
    """Whether each control has a cost of its own, and each measurement a noise of its own."""
    return all(map(_is_full, feedthroughs(plant[3], shape)))


def feedthroughs(D: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Return a column for what each control does to z, and one for what each sensor sees of d."""
    controls, sensors = shape
    return D[..., :-sensors, -controls:], D[..., -sensors:, :-controls].mT


def in_units(plant: Matrices, effort: Array, noise: Array) -> Matrices:
    """Return the plant with u divided by `effort`, and y by `noise`."""
    outputs, inputs = map(np.ones, plant[3].shape)
    outputs[-len(noise) :], inputs[-len(effort) :] = 1 / noise, 1 / effort
    return rescaled(plant, outputs, inputs)


def regularised(
    plant: Matrices, shape: tuple[int, int], band: Array, sizes: Regularisation
) -> Matrices:
    """Add noises to u and y, and costs of both, relative to what the plant does over `band`.

    The cost of u and the noise on y give the feedthroughs full rank. The other two excite and
    weight every mode on the imaginary axis. Only the directions that a feedthrough lacks are
    filled, since a weight with a high gain at rest would magnify even a faint noise.
    """
    A, B, C, D = plant
    (controls, sensors), (outputs, inputs), gains = shape, D.shape, np.abs(response(plant, band))
    effort, noise = map(_sizes, feedthroughs(D, shape), feedthroughs(gains, shape))
    between = gains[:, -sensors:, -controls:] / effort / noise[:, None]
    between = np.quantile(np.linalg.norm(between, axis=(1, 2)), 0.25)
    free, clean = map(_lacking, feedthroughs(D, shape), (effort, noise))
    around = sizes[1] / between if between else 0.0
    spread = np.insert(np.eye(inputs), [inputs - controls] * sum(shape), 0, axis=1)
    spread[-controls:, inputs - controls : inputs] = np.diag(around / effort)
    gather = np.insert(np.eye(outputs), [outputs - sensors] * sum(shape), 0, axis=0)
    gather[outputs - sensors : outputs, -sensors:] = np.diag(around / noise)
    D = gather @ D @ spread
    D[outputs:-sensors, -controls:] = sizes[0] * free * effort
    D[-sensors:, inputs:-controls] = sizes[0] * noise[:, None] * clean
    return A, B @ spread, gather @ C, D


def _lacking(columns: Array, sizes: Array) -> Array:
    """Return the projection on the null space of `columns`, for signals multiplied by `sizes`."""
    lengths = np.linalg.norm(columns, axis=0)
    lengths = np.where(lengths > 0, lengths, sizes)
    null = null_space(columns / lengths, _DEPENDENT)
    basis = np.linalg.qr((sizes / lengths)[:, None] * null)[0]
    return basis @ basis.T


def _is_full(columns: Array) -> bool:
    return not _lacking(columns, np.ones(columns.shape[1])).any()


def _sizes(direct: Array, gains: Array) -> Array:
    """Return the length of each column of the feedthrough if that is full, or else of the gain."""
    if _is_full(direct):
        return np.linalg.norm(direct, axis=0)
    usual = np.median(np.linalg.norm(gains, axis=1), axis=0)
    return np.where(usual > 0, usual, 1.0)

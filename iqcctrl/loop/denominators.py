"""Which parameters can make a denominator vanish. This only words notes, and proves nothing.

A denominator is a factor of det(I - DΔ), with D the feedthrough among the named parameters alone.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._support.arguments import Array
from ..blocks import Block
from ..lft.channels import channels
from .uncertainty import Uncertainty

# Up to this many parameters every corner is tried; for more, 2**_ALL_CORNERS random corners are.
_ALL_CORNERS = 7
# This exceeds the root of the machine epsilon, by which rounding splits a double eigenvalue.
_SPLIT = 1e-7
CAN_VANISH = "a denominator that depends on {} can vanish inside the stated ranges"


def _denominators(
    deltas: Sequence[Uncertainty], blocks: Sequence[Block], D: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield each algebraic loop's submatrix of D, and the index of each channel's block."""
    places = [
        (index, *pair)
        for index, (w, v) in enumerate(channels(blocks))
        if deltas[index].is_parameter and deltas[index].name
        for pair in zip(w, v, strict=True)
    ]
    if places:
        owners, w, v = np.array(places).T
        count, group = connected_components(D[np.ix_(v, w)] != 0, connection="strong")
        for inside in (group == each for each in range(count)):
            if (gain := D[np.ix_(v[inside], w[inside])]).any():
                yield gain, owners[inside]


def _passes_zero(gain: Array, deviations: Array) -> bool:
    """Whether det(I - t gain diag(deviations)) vanishes for some t in (0, 1]."""
    eigs = np.linalg.eigvals(gain * deviations)
    return bool(((eigs.real >= 1 - _SPLIT) & (abs(eigs.imag) <= _SPLIT * abs(eigs))).any())


def _names(deltas: Sequence[Uncertainty], owners: Any) -> str:
    return ", ".join(dict.fromkeys(str(deltas[index].name) for index in owners))


def corners(ends: Array) -> Array:
    """Return corners of a box, which is given by a row (lower, upper) for each parameter."""
    choices = np.random.default_rng(0).integers(2, size=(2**_ALL_CORNERS, len(ends)))
    if len(ends) <= _ALL_CORNERS:
        choices = np.array(list(product((0, 1), repeat=len(ends))))
    return ends[range(len(ends)), choices]


def can_vanish(deltas: Sequence[Uncertainty], blocks: Sequence[Block], D: Array) -> list[str]:
    """Return a note for each denominator that vanishes on the way to one of the `corners`."""
    notes = []
    for gain, owners in _denominators(deltas, blocks, D):
        distinct, place = np.unique(owners, return_inverse=True)
        ends = np.array([[edge[0, 0] for edge in blocks[index].extremes] for index in distinct])
        if any(_passes_zero(gain, corner[place]) for corner in corners(ends)):
            notes.append(CAN_VANISH.format(_names(deltas, owners)))
    return list(dict.fromkeys(notes))


def vanishing(
    deltas: Sequence[Uncertainty], blocks: Sequence[Block], D: Array, members: Sequence[Any]
) -> str:
    """Return the names in the denominators that vanish at static `members`, or on the way."""
    indices: list[int] = []
    for gain, owners in _denominators(deltas, blocks, D):
        static = all(np.isscalar(members[i]) or isinstance(members[i], np.ndarray) for i in owners)
        if static and _passes_zero(gain, np.array([np.ravel(members[i])[0] for i in owners])):
            indices.extend(owners)
    return _names(deltas, indices)

"""A system's four matrices as one, [A B; C D], and back."""

import numpy as np

from .._support.arguments import Array, Matrices


def stacked(system: Matrices) -> Array:
    A, B, C, D = system
    return np.block([[A, B], [C, D]])


def unstacked(whole: Array, order: int) -> Matrices:
    top, bottom = whole[:order], whole[order:]
    return top[:, :order], top[:, order:], bottom[:, :order], bottom[:, order:]

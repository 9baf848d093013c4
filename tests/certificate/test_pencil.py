"""The check of an inequality on a whole band, against a resonance whose peak is known."""

import math

import numpy as np
import pytest

from iqcctrl.check.arithmetic import Ball, Exact
from iqcctrl.check.bands.pencil import Pencil, embedded


def doubtful(Matrix, discrete, damping, level, low, high):
    """Ask whether |G| < level on a band, for G = 1 / (s² + 2 damping s + 1) or its Tustin form."""
    A, B = np.array([[0, 1], [-1, -2 * damping]]), np.array([[0], [1.0]])
    C, D = np.array([[1.0, 0]]), np.zeros((1, 1))
    if discrete:
        inverse = np.linalg.inv(np.eye(2) - A)
        A, B, C, D = inverse @ (np.eye(2) + A), 2 * inverse @ B, C @ inverse, C @ inverse @ B
    pencil = Pencil(Matrix.of(np.eye(2, 3)), Matrix.of(np.c_[A, B]), discrete, Matrix)
    z, M = np.r_[np.c_[C, D], np.eye(1, 3, 2)], np.diag([1.0, -(level**2)])
    return pencil.doubtful_frequency(*(embedded(Matrix.of(x), None) for x in (z, M)), low, high)


@pytest.mark.parametrize("Matrix", [Ball, Exact])
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("damping", [0.3, 1e-3])
def test_the_peak_decides(Matrix, discrete, damping):
    peak, at = 1 / (2 * damping * math.sqrt(1 - damping**2)), math.sqrt(1 - 2 * damping**2)
    assert doubtful(Matrix, discrete, damping, 1.01 * peak, 0.0, math.inf) is None
    found = doubtful(Matrix, discrete, damping, (1 - 1e-9) * peak, 0.0, math.inf)
    assert found == pytest.approx(at, rel=damping)


@pytest.mark.parametrize("Matrix", [Ball, Exact])
def test_only_the_band_counts_and_its_ends_belong_to_it(Matrix):
    at_the_edge = 1 / math.hypot(3, 0.4)
    assert doubtful(Matrix, False, 0.1, 1.01 * at_the_edge, 2.0, math.inf) is None
    assert doubtful(Matrix, False, 0.1, (1 - 1e-9) * at_the_edge, 2.0, math.inf) is not None


def test_a_pole_on_the_axis_is_never_passed():
    assert doubtful(Ball, False, 0.0, 1e6, 0.5, 3.0) == pytest.approx(1, rel=1e-3)

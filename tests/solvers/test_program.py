"""The builder's expressions agree with NumPy, and its programs with known optima and PICOS."""

import control as ct
import numpy as np
import pytest

from iqcctrl.lti.contour import Contour
from iqcctrl.solvers.affine import ONE, he, signals, squares, storage_change
from iqcctrl.solvers.interior import Products
from iqcctrl.solvers.program import Program


def test_expressions_agree_with_numpy():
    rng, program = np.random.default_rng(0), Program()
    P, N, d = program.symmetric("P", 3), program.variable("N", 3, 2), program.variable("d", 3)
    Q = program.hermitian("Q", 3)
    y = np.r_[1, rng.normal(size=program.size - 1)]
    a, b = rng.normal(size=(3, 4, 2)) @ [1, 1j], rng.normal(size=(2, 4))
    p, n, q, weights = y[P.index], y[N.index], Q.at(y), y[d.index].ravel()
    assert program.size == 1 + 6 + 6 + 3 + 9 and (p == p.T).all() and q.imag.any()
    assert q == pytest.approx(q.conj().T)

    found = a.conj().T @ (P - Q / 2) @ a + he(2j * a.T @ N @ b) - squares(d, a) + b.T @ b - d[1]
    cross = 2j * a.T @ n @ b
    expected = a.conj().T @ (p - q / 2 - np.diag(weights)) @ a + cross + cross.conj().T
    expected += b.T @ b - weights[1]
    assert found.at(y) == pytest.approx(expected)
    assert found.coefficients(program.size) @ y == pytest.approx(expected)
    assert Products(*found.rank_one_terms()).at(y)[0] == pytest.approx(expected)
    assert (1 - found.diagonal()).at(y).ravel() == pytest.approx(1 - np.diag(expected))
    assert found.trace().at(y).item() == pytest.approx(np.trace(expected))
    exact = np.linalg.norm(found.coefficients(program.size), axis=(0, 1))
    assert (found.norms(program.size) >= exact * (1 - 1e-12)).all()
    with pytest.raises(ValueError, match="shapes"):
        P + N


@pytest.mark.parametrize("dt", [0, 0.1])
def test_bounded_real_lemma_gives_the_norm_here_and_in_picos(dt):
    plant = ct.ss([[-1, 2], [-2, -1]], [[0], [1]], [[1, 0.5]], 0.1)
    plant = ct.c2d(plant, dt) if dt else plant
    x, w = signals(2, 1)
    update, z = plant.A @ x + plant.B @ w, plant.C @ x + plant.D @ w
    program = Program()
    P, square, one = program.symmetric("P", 2), program.variable("square"), program.variable("one")
    change = storage_change(P, x, update, Contour(bool(dt)))
    program.require_definite(squares(square, w) - squares(ONE, z) - change)
    program.require_nonnegative(2 - one)
    program.require_nonnegative(one)
    expected = pytest.approx(ct.linfnorm(plant)[0] ** 2, rel=1e-4)
    typical = program.point({P: np.eye(2)}, default=1)
    y, feasible = program.maximise(2 - square, typical, 1e-6)
    assert feasible and square.at(y).item() == expected
    problem = program.to_picos("gain", -square, one)
    problem.solve()
    assert problem.variables["square"].value == expected

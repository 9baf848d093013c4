"""Our interior-point method finds the margin that Clarabel does, whatever the cones' form."""

import numpy as np
import pytest

from iqcctrl.solvers import sdp
from iqcctrl.solvers.backends import backend
from iqcctrl.solvers.interior import Dense, Products, maximise_margin


@pytest.mark.parametrize(("size", "unknowns"), [(2, 9), (4, 5), (12, 30)])
@pytest.mark.parametrize("offset", [0.0, 3.0])
def test_margin_is_clarabels(size, unknowns, offset):
    rng = np.random.default_rng(size)
    terms = rng.normal(size=(4, size, size, unknowns, 2)) @ [1, 1j]
    terms = terms + terms.conj().swapaxes(1, 2)
    terms[..., 0] += offset * size * np.eye(size)
    normal = np.einsum("kiia->a", terms).real / (4 * size)
    expected = sdp.most_feasible_point([terms], backend("clarabel"), anchors=4).margin
    found = maximise_margin([Dense(terms)], normal, 1e-6)
    assert found.margin == pytest.approx(expected, rel=1e-4) and found.converged
    assert np.linalg.eigvalsh(terms @ found.y).min() >= found.margin


def test_rank_one_entries_give_the_newton_matrix_of_their_sum():
    rng = np.random.default_rng(0)
    z, (left, right) = (
        rng.normal(size=(4, 3, 2)) @ [1, 1j],
        rng.normal(size=(2, 1, 3, 3, 2)) @ [1, 1j],
    )
    entries = np.array([[0, 0, 1, 1, 2], [0, 1, 2, 3, 3], [1, 0, 3, 2, 3]])
    products = Products(z, *entries, np.array([1, 1, 2j, -2j, -1]))
    dense = Dense(np.stack([products.at(y) for y in np.eye(3)], axis=3))
    first, second = np.zeros((2, 3, 3))
    products.add_newton(first, left, right)
    dense.add_newton(second, left, right)
    assert first == pytest.approx(second)

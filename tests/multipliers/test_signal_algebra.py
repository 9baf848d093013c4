"""A constraint written with signals is the form that it reads as, and misuse is refused."""

import ast
from pathlib import Path

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc
from iqcctrl.multipliers import Builder, Setting
from iqcctrl.multipliers.screen import sweep


def middle(iqc_, weights):
    """Return the form as a matrix on the filter's inputs."""
    form = iqc_.form
    return form.D.T @ form.middle(np.array(weights, dtype=float)) @ form.D


@pytest.fixture
def builder():
    return Builder(iqc.Block((2, 2)), Setting(False))


def test_a_sector_gets_one_nonnegative_weight(builder):
    v, w = builder.v, builder.w
    assert builder.add_constraint((w - 2 * v) @ (4 * v - w) >= 0, unit=2) == 0
    found = builder.finish(hard=True)
    assert found.nonnegative.tolist() == [True]
    assert middle(found, [4]) == pytest.approx(np.kron([[-8, 3], [3, -1]], np.eye(2)))


def test_an_equality_of_entries_gets_a_free_weight_and_no_outputs_of_its_own(builder):
    v, w = builder.v, builder.w
    builder.add_constraint(v[0] @ w[1] == v[1] @ w[0])
    found, x = builder.finish(hard=True), np.array([1, 2, 3, 5])
    assert found.nonnegative.tolist() == [False] and len(found.form.D) == 4
    assert x @ middle(found, [1]) @ x == 1 * 5 - 2 * 3


def test_a_matrix_of_weights_stands_between_two_signals(builder):
    v, w, X = builder.v, builder.w, builder.semidefinite(builder.symmetric(2))
    builder.add_constraint(w @ X @ w <= 4 * (v @ X @ v))
    found, value = builder.finish(hard=True), np.array([[1, 2], [2, 7]])
    assert middle(found, [1, 2, 7]) == pytest.approx(np.kron(np.diag([4, -1]), value))
    assert found.positive[0].middle(np.array([1.0, 2, 7])) == pytest.approx(value)


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda v, w, X: v @ np.eye(2, dtype=int) @ w >= 0, "only weights"),
        (lambda v, w, X: v @ (X @ w) >= 0, "between two signals"),
        (lambda v, w, X: 0.1 * (v @ w) >= 0, "integer factors"),
        (lambda v, w, X: v[0] @ w >= 0, "do not fit"),
        (lambda v, w, X: v @ X @ w[0] >= 0, "do not fit"),
        (lambda v, w, X: v @ w >= 1, "or with 0"),
        (lambda v, w, X: v @ X @ v >= w @ w, "every product has weights"),
        (lambda v, w, X: v @ X @ v == 0, "state an inequality"),
    ],
)
def test_a_formula_that_could_be_misread_is_refused(builder, mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        builder.add_constraint(mistake(builder.v, builder.w, builder.matrix(2, 2)))


@pytest.mark.parametrize("frequency", [1e-6, 1, 1e6])
@pytest.mark.parametrize("discrete", [False, True])
def test_the_sweep_of_an_own_multiplier_finds_a_sharp_resonance(frequency, discrete):
    damping = 1e-6
    pole = np.exp(-damping + 1j) if discrete else frequency * (-damping + 1j)
    A = [[pole.real, pole.imag], [-pole.imag, pole.real]]
    psi = ct.ss(A, [[1], [0]], [[1, 0]], 0, discrete)
    peak = abs(psi(np.exp(1j) if discrete else 1j * frequency))
    assert np.abs(sweep(psi, Setting(discrete))).max() == pytest.approx(peak, rel=1e-3)


def test_no_definition_imports_a_default_choice():
    package = Path(iqc.__file__).parent
    choices = {"defaults", "selection", "bound", "constructors"}
    for path in [*package.glob("blocks/*.py"), *package.glob("multipliers/*.py")]:
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        modules = {node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)}
        assert path.stem == "__init__" or not modules & {*choices, ""}, path.name
        allowed = {"lti.system", "lti.matrices", "lti.rounding", "lti.reading"}
        assert {module for module in modules if module.startswith("lti")} <= allowed, path.name

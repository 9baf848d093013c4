"""Random models agree with plain numbers, and with a simulation of the diagram as it was typed."""

import operator

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc

NOMINAL = {"a": 1.3, "b": -0.7, "c": 2.1, "d": 0.4}
OPERATIONS = [operator.add, operator.sub, operator.mul, operator.mul, operator.truediv]


def expression(rng, depth, leaves):
    """Return a model and the complex number that it should be."""
    if not depth or rng.random() < 0.1:
        return leaves[rng.integers(len(leaves))]
    left = expression(rng, depth - 1, leaves)
    if rng.random() < 0.12:
        exponent = int(rng.integers(-2, 3))
        return -(left[0] ** exponent), -(left[1] ** exponent)
    operation = OPERATIONS[rng.integers(len(OPERATIONS))]
    return tuple(map(operation, left, expression(rng, depth - 1, leaves)))


def check_expression(seed):
    rng = np.random.default_rng(seed)
    dt, point = (0, 0.3 + 1.1j) if seed % 2 else (0.1, np.exp(0.9j))
    values = {name: x * rng.uniform(0.8, 1.2) for name, x in NOMINAL.items()}
    leaves = [(iqc.parameter(n, x, percent=20), values[n]) for n, x in NOMINAL.items()]
    member = ct.tf([0.1, 0.05], [1, 0.6], dt)
    leaves += [(1 + iqc.element("e", iqc.LTIDynamics(0.3)), 1 + member(point)), (1.7, 1.7)]
    s, lag = iqc.tf([1, 0], [1], dt), iqc.tf([1, 0.3], [1, 0.5, 0.2], dt)
    leaves += [(s, point), (s, point), (lag, lag.nominal(point))] * (seed % 3 > 0)
    try:
        model, number = expression(rng, 3, leaves)
    except ZeroDivisionError:
        return False
    except ValueError as error:
        assert "zero" in str(error)
        return False
    everything = sum(0 * leaf for leaf, _ in leaves[:5])
    for _ in range(20):  # as many poles as it needs, on either side
        pole = 1 / (s + 0.25)
        model, number = (
            pole * model if rng.random() < 0.5 else model * pole,
            number / (point + 0.25),
        )
        if "improper" not in repr(model):
            break
    found = (model + everything).at(**values, e=member)(point)
    assert found == pytest.approx(number, rel=1e-7, abs=1e-10), seed
    return True


def test_at_equals_the_expression_in_plain_numbers():
    assert sum(map(check_expression, range(45))) > 35


@pytest.mark.parametrize("seed", range(3))
def test_matrices_follow_python_control(seed):
    rng = np.random.default_rng(seed)
    values = {name: x * rng.uniform(0.8, 1.2) for name, x in NOMINAL.items()}

    def build(tools, a, b, c, d, matrix):
        draw = np.random.default_rng(seed).standard_normal
        A = draw((3, 3)) + a * np.outer(draw(3), draw(3)) + draw((3, 3)) * b / c
        G = tools.ss(A, [[1 / c, 0], [d, a * b], [0, 1]], draw((2, 3)), [[0, d], [0.1, 0]])
        H = ct.ss(-1, draw((1, 2)), draw((2, 1)), 0.1 * draw((2, 2)))
        g = tools.ss(tools.tf([a, 1], [b, c, d]))
        closed = tools.feedback(H * G * g - G * matrix([[a, 1], [c, d]]) + g, H, sign=1)
        wide = tools.append(closed, g, 2 * H) * draw((5, 4))
        return wide.lft(G, 1, 2)[[2, 0], 1:]

    uncertain = (iqc.parameter(name, x, percent=20) for name, x in NOMINAL.items())
    found = build(iqc, *uncertain, iqc.matrix).at(**values)
    assert found(0.7j) == pytest.approx(build(ct, *values.values(), np.array)(0.7j), rel=1e-7)


STEPS = 12
TIMES = np.arange(STEPS)
MEMBERS = {
    "p": lambda t: 1 + 0.5 * np.sin(1.7 * t),
    "q": lambda t: 2 + np.cos(2.3 * t),
    "f": np.tanh,
    "g": lambda v: v * np.cos(v) ** 2,
}


def operators():
    """Return pairs of a model and what it does to a signal from rest."""
    p, q = (iqc.parameter(n, x, percent=50, max_rate=np.inf) for n, x in (("p", 1), ("q", 2)))
    return [
        (p, lambda u: MEMBERS["p"](TIMES) * u),
        (q, lambda u: MEMBERS["q"](TIMES) * u),
        (1 / q, lambda u: u / MEMBERS["q"](TIMES)),
        (iqc.parameter("k", 1, percent=50), lambda u: 1.25 * u),
        (iqc.element("f", iqc.saturation()), MEMBERS["f"]),
        (iqc.element("g", iqc.SectorBounded(0, 1)), MEMBERS["g"]),
        (iqc.element("lag", iqc.Delay(2)), lambda u: np.r_[0, 0, u[:-2]]),
        (iqc.tf(1, [1, 0], True), lambda u: np.r_[0, u[:-1]]),
        (iqc.matrix(-1.5), lambda u: -1.5 * u),
    ]


def diagram(rng, depth, leaves):
    if not depth:
        return leaves[rng.integers(len(leaves))]
    (a, f), (b, g) = (diagram(rng, depth - 1, leaves) for _ in range(2))

    def fed_back(u):
        y = np.zeros(STEPS)
        for _ in range(STEPS):  # each pass gets one more sample right
            y = f(u - 0.3 * np.r_[0, g(y)[:-1]])
        return y

    choices = [
        lambda: (a + b, lambda u: f(u) + g(u)),
        lambda: (a * b, lambda u: f(g(u))),
        lambda: (a * b - b * a + a, lambda u: f(g(u)) - g(f(u)) + f(u)),
        lambda: (iqc.matrix([[a, a]]) * iqc.matrix([[b], [2]]), lambda u: f(g(u)) + f(2 * u)),
        lambda: (iqc.feedback(a, ct.tf(0.3, [1, 0], True) * b), fed_back),
    ]
    return choices[rng.integers(len(choices))]()


def check_simulation(seed):
    rng = np.random.default_rng(seed)
    leaves = operators()
    model, truth = diagram(rng, 2, [leaves[i] for i in rng.choice(len(leaves), 4, replace=False)])
    model = ct.tf(1, [1, 0], True) * (model + sum(0 * leaf for leaf, _ in leaves))
    u = rng.standard_normal(STEPS)
    found = ct.input_output_response(model.at(**MEMBERS, k=1.25, lag=2), TIMES, u).outputs
    assert found[1:] == pytest.approx(truth(u)[:-1], rel=1e-6, abs=1e-7), seed


@pytest.mark.parametrize("seed", range(16))
def test_no_reduction_changes_a_varying_or_nonlinear_model(seed):
    check_simulation(seed)

"""A certificate's Lyapunov function is positive, and falls at the rate along real trajectories."""

import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import iqcctrl as iqc


def member(lower, upper):
    """Return a potential and its gradient, which is not odd and has slopes in the whole range."""

    def potential(v):
        bend = np.logaddexp(v - 1, 1 - v) - np.logaddexp(-1, 1) + np.tanh(1) * v
        return np.sum(lower * v**2 / 2 + (upper - lower) * bend)

    return potential, lambda v: lower * v + (upper - lower) * (np.tanh(v - 1) + np.tanh(1))


def iterate(loop, gradients, start, count=15):
    """Return states and w, shaped (signals, times, d). Later blocks may feed earlier ones."""
    A, B, C, D = loop.matrices(False)
    states, outputs, x = [], [], start
    for _ in range(count):
        w = np.zeros((len(gradients), x.shape[1]))
        for i in reversed(range(len(w))):
            w[i] = gradients[i](C[i] @ x + D[i] @ w)
        states.append(x)
        outputs.append(w)
        x = A @ x + B @ w
    return np.stack(states, axis=1), np.stack(outputs, axis=1)


def assert_falls(values, factor):
    slack = 1e-11 * values[0]
    assert values[0] > 0 and values.min() > -slack
    assert (values[1:] <= factor * values[:-1] + slack).all()


@pytest.mark.parametrize(
    ("loop", "multipliers"),
    [
        (iqc.plants.gradient_descent((1, 10)), iqc.Sector()),
        (iqc.plants.nesterov((1, 10)), iqc.Sector() + iqc.OffByOne()),
        (iqc.plants.triple_momentum((1, 30)), iqc.ZamesFalb(1)),
        (iqc.plants.heavy_ball((1, 10)), iqc.ZamesFalb(3)),
        (iqc.plants.mirror_descent((1, 5), (0.25, 1)), None),
    ],
)
def test_discrete_functions_fall_at_every_step(loop, multipliers):
    result = iqc.convergence_rate(loop, multipliers)
    potentials, gradients = zip(*(member(b.lower, b.upper) for b in loop.blocks), strict=True)
    V, rng = result.certificate.lyapunov(potentials), np.random.default_rng(0)
    for size in (0.5, 2, 10):
        start = size * rng.standard_normal((loop.plant.nstates, 3))
        assert_falls(V(*iterate(loop, gradients, start)), result.value**2)


def test_an_unbounded_block_takes_its_potential_too():
    loop = iqc.plants.proximal_gradient((1, 10))
    result, (f, gradient) = iqc.convergence_rate(loop, iqc.ZamesFalb(1)), member(1, 10)
    step, x, states, w = 2 / 11, np.array([5.0, -3, 0.2]), [], []
    for _ in range(15):
        forward = x - step * gradient(x)
        after = np.sign(forward) * np.maximum(np.abs(forward) - step / 10, 0)
        states.append([x])
        w.append([gradient(x), (forward - after) / step])
        x = after
    V = result.certificate.lyapunov([f, lambda v: np.abs(v).sum() / 10])
    assert_falls(V(np.stack(states, axis=1), np.stack(w, axis=1)), result.value**2)


@pytest.mark.parametrize("block", [iqc.SectorBounded, iqc.SlopeRestricted])
@pytest.mark.parametrize(
    ("G", "bounds"),
    [(ct.tf([1, -0.2, -0.1], [1, 2, 1, 1]), (0, 1.5)), (ct.tf(1, [1, 3, 2, 0]), (0.5, 5))],
)
@pytest.mark.parametrize("question", [iqc.analyze, iqc.convergence_rate])
def test_popov_functions_fall_with_either_sign_of_the_integral(G, bounds, block, question):
    loop, (potential, gradient) = iqc.lure(G, block(*bounds)), member(*bounds)
    result = question(loop, iqc.Sector() + iqc.Popov())
    (A, B, C, _), times = loop.matrices(False), np.linspace(0, 10, 201)
    path = solve_ivp(
        lambda t, x: A @ x + B @ gradient(C @ x), (0, 10), [3, -2, 1], t_eval=times, rtol=1e-10
    )
    values = result.certificate.lyapunov([potential])(path.y)
    assert_falls(values, np.exp(-2 * (result.value or 0) * times[1]))


def test_what_is_missing_is_named():
    loop = iqc.plants.nesterov((1, 10))
    certificate = iqc.analyze(loop, iqc.Sector() + iqc.OffByOne()).certificate
    with pytest.raises(ValueError, match=r"potentials\[0\] is needed"):
        certificate.lyapunov()
    with pytest.raises(ValueError, match="one entry per block"):
        certificate.lyapunov([None, None])
    V = certificate.lyapunov([member(1, 10)[0]])
    with pytest.raises(ValueError, match="w is needed"):
        V(np.ones((2, 4)))
    with pytest.raises(ValueError, match="states must have shape"):
        V(np.ones((3, 4)), np.ones((1, 4)))
    with pytest.raises(ValueError, match="does not match"):
        V(np.ones((2, 4)), np.ones((1, 5)))


def test_a_multiplier_with_no_such_function_says_so():
    loop = iqc.lure(ct.tf(1, [1, 1]), iqc.saturation())
    certificate = iqc.analyze(loop, iqc.ZamesFalb(poles=[1])).certificate
    with pytest.raises(ValueError, match="gives no Lyapunov function"):
        certificate.lyapunov([member(0, 1)[0]])

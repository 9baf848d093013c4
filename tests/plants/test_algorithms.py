"""The algorithm plants run the algorithms that they name, and get the known rates."""

import math

import numpy as np
import pytest

import iqcctrl as iqc
from iqcctrl import plants
from iqcctrl.analysis.proving.prover import Prover

OFF_BY_ONE = iqc.Sector() + iqc.OffByOne()
EXACT = {
    plants.gradient_descent: lambda kappa: (kappa - 1) / (kappa + 1),
    plants.triple_momentum: lambda kappa: 1 - kappa**-0.5,
    plants.proximal_gradient: lambda kappa: (kappa - 1) / (kappa + 1),
    plants.douglas_rachford: lambda kappa: kappa**0.5 / (kappa**0.5 + 1),
}


@pytest.mark.parametrize("kappa", [10, 100, 1000])
@pytest.mark.parametrize("method", EXACT)
def test_rates_known_in_closed_form_are_met_and_never_beaten(method, kappa):
    assert 0 <= iqc.convergence_rate(method(f=(1, kappa))).value - EXACT[method](kappa) <= 1e-5


@pytest.mark.parametrize("kappa", [3, 30, 90, 99, 101, 110])
def test_nearly_lossless_rate_is_proved_to_tol_without_a_search(kappa, monkeypatch):
    honest, claims = Prover.attempt, []

    def counted(prover, claim):
        claims.append(claim)
        return honest(prover, claim)

    monkeypatch.setattr(Prover, "attempt", counted)
    result = iqc.convergence_rate(plants.triple_momentum(f=(1, kappa)))
    assert 0 < result.value - (1 - kappa**-0.5) <= 1e-6 and len(claims) <= 2


# From the weighted off-by-one LMI of Lessard, Recht and Packard, solved on its own.
# AutoLyap 0.2.1 agrees at κ = 10 and 100.
@pytest.mark.parametrize("solver", [None, "cvxopt"])
@pytest.mark.parametrize(
    ("method", "kappa", "rate"),
    [
        (plants.nesterov, 10, 0.751821),
        (plants.nesterov, 100, 0.927933),
        (plants.heavy_ball, 10, 0.860409),
    ],
)
def test_off_by_one_rates(method, kappa, rate, solver):
    result = iqc.convergence_rate(method(f=(1, kappa)), OFF_BY_ONE, solver=solver)
    assert result.value == pytest.approx(rate, abs=1e-5)


@pytest.mark.parametrize(("kappa", "rate"), [(10, 0.751821), (100, 0.927933), (1000, 0.978067)])
def test_nesterov_by_default_is_no_worse_than_off_by_one(kappa, rate):
    result = iqc.convergence_rate(plants.nesterov(f=(1, kappa)))
    assert result.attained <= result.value <= rate + 1e-5


def test_heavy_ball_gains_from_a_higher_order():
    assert iqc.convergence_rate(plants.heavy_ball(f=(1, 10))).value == pytest.approx(
        0.845847, abs=1e-5
    )


@pytest.mark.parametrize("kappa", [100, 1000])
def test_heavy_ball_is_not_certified_though_every_quadratic_converges(kappa):
    result = iqc.convergence_rate(plants.heavy_ball(f=(1, kappa)))
    assert not result and result.value is None
    assert result.attained == pytest.approx((kappa**0.5 - 1) / (kappa**0.5 + 1), abs=1e-6)


def gradient(x):
    return x + 9 * np.tanh(x)


@pytest.mark.parametrize(
    ("loop", "lookahead"),
    [
        (plants.heavy_ball((1, 10), 0.1, momentum=0.3), 0),
        (plants.nesterov((1, 10), 0.1, momentum=0.3), 0.3),
        (plants.triple_momentum((1, 10), 0.1, momentum=0.3, lookahead=0.2), 0.2),
    ],
)
def test_momentum_plants_reproduce_the_iterates(loop, lookahead):
    plant, x, previous = loop.plant, 2.0, -1.0
    state = np.array([x, previous])
    for _ in range(20):
        change = x - previous
        x, previous = x + 0.3 * change - 0.1 * gradient(x + lookahead * change), x
        state = plant.A @ state + plant.B @ gradient(plant.C @ state)
        assert state == pytest.approx([x, previous])


def shrink(x, step):
    """The proximal map of step * |x| / 10."""
    return math.copysign(max(abs(x) - step / 10, 0), x)


def advance(loop, state, w):
    """Return the next state, then the blocks' inputs."""
    plant = loop.plant
    return np.block([[plant.A, plant.B], [plant.C, plant.D]]) @ [state, *w]


def test_splitting_plants_reproduce_a_step():
    step, x = 0.15, 2.0
    forward = x - step * gradient(x)
    after = shrink(forward, step)
    w = gradient(x), (forward - after) / step
    assert advance(plants.proximal_gradient((1, 10), step), x, w) == pytest.approx(
        [after, x, after]
    )

    z = x + step * gradient(x)  # so that x is the proximal point of z
    y = shrink(2 * x - z, step)
    w = gradient(x), (2 * x - z - y) / step
    loop = plants.douglas_rachford((1, 10), step, relaxation=1.5)
    assert advance(loop, z, w) == pytest.approx([z + 1.5 * (y - x), x, y])


@pytest.mark.parametrize("method", [*EXACT, plants.nesterov, plants.heavy_ball])
def test_bad_classes_and_steps_are_named(method):
    with pytest.raises(ValueError, match="mu of f"):
        method(f=(2, 1))
    with pytest.raises(TypeError, match="f must be a pair"):
        method(f=10)
    with pytest.raises(ValueError, match="step must be positive"):
        method(f=(1, 2), step=0)

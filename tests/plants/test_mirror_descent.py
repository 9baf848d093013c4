"""Mirror descent gets the rate that quadratics attain, and the real method obeys it.

The sector-only figures come from a separate, direct solution of the paper's LMIs.
"""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import iqcctrl as iqc
from iqcctrl.plants import mirror_descent

OFF_BY_ONE, POPOV = iqc.Sector() + iqc.OffByOne(), iqc.Sector() + iqc.Popov()
SOLVERS = [None, "cvxopt"]

# A non-quadratic objective and mirror map in five dimensions, and their classes.
F, PHI_CONJUGATE = (1.0, 2.5), (0.5, 1.0)
_rng = np.random.default_rng(0)
_ROTATION = np.linalg.qr(_rng.standard_normal((5, 5)))[0]
_TARGET = np.array([3.0, -2.5, 0.2, -0.3, 0.1])
_OFFSET = _rng.standard_normal(5)
START = np.array([-1.5, 1.0, 0.9, 1.2, -1.0])


def gradient(x):
    """∇f, which couples the coordinates and vanishes at `_TARGET`."""
    return F[0] * (x - _TARGET) + (F[1] - F[0]) * _ROTATION.T @ np.tanh(_ROTATION @ (x - _TARGET))


def mirror(z):
    """∇φ̄, coordinate by coordinate."""
    m, M = PHI_CONJUGATE
    return m * z + (M - m) * np.tanh(z - _OFFSET)


def dual(x):
    """∇φ, the inverse of `mirror`."""
    return np.array(
        [brentq(lambda z, i=i: mirror(z)[i] - x[i], -50, 50, xtol=1e-15) for i in range(5)]
    )


def dual_optimum():
    return dual(_TARGET)


def discrete(kappa, split=0.5, share=1.0, mu=1.0, m=1.0):
    """Return the loop, with a share `split` of log κ in f, and the rate of quadratics."""
    L, M = mu * kappa**split, m * kappa ** (1 - split)
    step = share * 2 / (L * M + mu * m)
    loop = mirror_descent((mu, L), step=step, phi_conjugate=(m, M))
    return loop, max(abs(1 - step * mu * m), abs(1 - step * L * M))


def flow(kappa, mu=1.0, m=1.0, step=1.0):
    root = kappa**0.5
    return mirror_descent((mu, mu * root), step=step, phi_conjugate=(m, m * root), continuous=True)


@pytest.mark.parametrize("kappa", [1, 2, 10, 100, 1e4])
@pytest.mark.parametrize(("split", "share"), [(0.5, 1), (0.2, 1), (1, 1), (0.5, 0.3), (0.8, 0.9)])
def test_discrete_rate_is_the_quadratic_one(kappa, split, share):
    loop, truth = discrete(kappa, split, share)
    result = iqc.convergence_rate(loop, OFF_BY_ONE)
    assert 0 <= result.value - truth <= 2e-6
    assert result.attained == pytest.approx(truth, abs=1e-9)


@pytest.mark.parametrize(("mu", "m"), list(itertools.product([1e-6, 1, 1e6], repeat=2)))
@pytest.mark.parametrize(("kappa", "share"), [(10, 1.05), (1e4, 1)])
def test_discrete_rate_does_not_depend_on_units(kappa, share, mu, m):
    loop, truth = discrete(kappa, 0.3, share, mu, m)
    assert 0 <= iqc.convergence_rate(loop).value - truth <= 2e-6


def test_a_condition_number_of_a_million_is_still_certified():
    loop, truth = discrete(1e6)
    result = iqc.convergence_rate(loop)
    assert 0.9 <= (1 - result.value) / (1 - truth) <= 1
    assert result.certificate.verify(exact=True)


def test_a_step_that_diverges_is_refuted_by_its_witness():
    loop, truth = discrete(10, share=1.2)
    result = iqc.convergence_rate(loop)
    assert not result and "witness" in result.reason
    assert np.abs(loop.close(result.witness).poles()).max() == pytest.approx(truth)
    assert truth > 1


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("kappa", "rate"), [(2, 0.338204), (10, 0.921999), (34, None)])
def test_discrete_sector_alone(kappa, rate, solver):
    result = iqc.convergence_rate(discrete(kappa)[0], iqc.Sector(), solver=solver)
    assert result.value == pytest.approx(rate, abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("kappa", "rate"),
    [(10, 0.996708), (20, 0.729102), (30, 0.232919), (33.9, 0.004278), (34, None), (100, None)],
)
def test_continuous_sector_alone(kappa, rate, solver):
    result = iqc.convergence_rate(flow(kappa), iqc.Sector(), solver=solver)
    assert result.value == pytest.approx(rate, abs=1e-5)


@pytest.mark.parametrize("kappa", [1, 10, 34, 1e3, 1e6])
@pytest.mark.parametrize(("mu", "m", "step"), [(1, 1, 1), (1e-3, 50, 0.2)])
def test_popov_gives_the_continuous_rate_at_any_condition_number(kappa, mu, m, step):
    result = iqc.convergence_rate(flow(kappa, mu, m, step), POPOV)
    assert 1 - 1e-5 <= result.value / (step * mu * m) <= 1


def test_popov_is_reported_as_left_out_on_the_objective():
    assert "left out on x" in iqc.convergence_rate(flow(10), POPOV).notes[0]


@pytest.mark.parametrize("kappa", [10, 1000])
def test_cvxopt_gives_the_tight_rates_too(kappa):
    loop, truth = discrete(kappa)
    assert 0 <= iqc.convergence_rate(loop, OFF_BY_ONE, solver="cvxopt").value - truth <= 1e-4
    assert 1 - 1e-4 <= iqc.convergence_rate(flow(kappa), POPOV, solver="cvxopt").value <= 1


@pytest.mark.parametrize("momentum", [0, 0.15])
def test_real_mirror_descent_matches_the_model_and_obeys_the_rate(momentum):
    step, optimum = 0.6, dual_optimum()
    loop = mirror_descent(F, step=step, phi_conjugate=PHI_CONJUGATE, momentum=momentum)
    plant, z, previous = loop.plant, START, START
    state, errors = np.tile(START - optimum, (plant.nstates, 1)), []
    for _ in range(30):
        errors.append(np.linalg.norm(z - optimum))
        z, previous = z - step * gradient(mirror(z)) + momentum * (z - previous), z
        w = np.zeros((2, 5))
        w[1] = mirror(optimum + plant.C[1] @ state) - mirror(optimum)
        w[0] = gradient(mirror(optimum) + plant.C[0] @ state + plant.D[0] @ w)
        state = plant.A @ state + plant.B @ w
        assert state[0] + optimum == pytest.approx(z, abs=1e-10)
    rate = iqc.convergence_rate(loop).value
    assert rate < 0.75
    assert (errors <= 1.5 * errors[0] * rate ** np.arange(30)).all()


def test_the_real_flow_obeys_the_rate():
    loop = mirror_descent(F, phi_conjugate=PHI_CONJUGATE, continuous=True)
    path = solve_ivp(lambda t, z: -gradient(mirror(z)), (0, 20), START, rtol=1e-10, atol=1e-12)
    errors = np.linalg.norm(path.y.T - dual_optimum(), axis=1)
    # The Bregman divergence lies between m|z|²/2 and M|z|²/2, which gives the constant.
    constant = (PHI_CONJUGATE[1] / PHI_CONJUGATE[0]) ** 0.5
    rate = iqc.convergence_rate(loop).value
    assert (errors <= constant * errors[0] * np.exp(-rate * path.t)).all()


def test_phi_and_its_conjugate_state_the_same_class():
    first, second = mirror_descent(F, (0.25, 2)), mirror_descent(F, phi_conjugate=(0.5, 4))
    assert first.blocks == second.blocks
    assert np.array_equal(first.plant.B, second.plant.B)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one of phi"),
        ({"phi": (1, 2), "phi_conjugate": (1, 2)}, "exactly one of phi"),
        ({"phi": (2, 1)}, "mu of phi"),
        ({"phi": (1, 2), "step": -1}, "step must be positive"),
        ({"phi": (1, 2), "continuous": True, "momentum": 0.1}, "momentum"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mirror_descent(F, **arguments)

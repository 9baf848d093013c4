"""The answer depends neither on the method nor on the units."""

import control as ct
import numpy as np
import pytest
from loops import (
    DYNAMIC,
    NONLINEAR,
    PARAMETRIC,
    in_other_states,
    in_other_time,
    in_other_units,
    random_loop,
)

import iqcctrl as iqc


def question(seed):
    kinds = NONLINEAR + PARAMETRIC + DYNAMIC
    if seed // 4 % 3 == 0:
        return iqc.stability_margin, random_loop(seed, kinds, gain=0.9)
    if seed // 4 % 3 == 1:
        return iqc.l2_gain, random_loop(seed, kinds, performance=True, gain=0.9)
    return iqc.convergence_rate, random_loop(seed, NONLINEAR + PARAMETRIC, most_blocks=1, gain=0.9)


@pytest.mark.parametrize("seed", range(1, 25))
def test_methods_agree(seed):
    ask, loop = question(seed)
    result = ask(loop, method="frequency")
    other = ask(loop, result.multipliers, method="lmi")
    assert (result.method, other.method) == ("frequency", "lmi")
    assert other.value == pytest.approx(result.value, rel=2e-4)


@pytest.mark.parametrize("seed", range(1, 25))
def test_units_do_not_matter(seed):
    ask, loop = question(seed)
    expected = pytest.approx(ask(loop).value, rel=1e-3)
    assert ask(in_other_states(loop, seed)).value == expected
    assert ask(in_other_units(loop, seed)).value == expected
    for speed in () if loop.discrete else (1e-4, 1e4):
        value = ask(in_other_time(loop, speed)).value
        assert value / (speed if ask is iqc.convergence_rate else 1) == expected


def test_bound_stays_tight_where_rounding_changes_the_plant():
    """Here the transformed matrices, as floats, have a response up to about 0.3% off."""
    ask, loop = question(25)
    result = ask(in_other_states(loop, 25))
    assert 1 - 1e-4 <= result.value / result.attained <= 1
    assert result.certificate.verify(exact=True)


@pytest.mark.parametrize("method", ["lmi", "frequency"])
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("damping", [1e-2, 1e-6])
def test_resonance_narrower_than_any_grid_is_found(damping, dt, method):
    plant = ct.ss(ct.tf(1, [1, 1])) + ct.ss(ct.tf(40 * damping, [1, 6 * damping, 9]))
    plant = ct.c2d(plant, dt) if dt else plant
    omega = 3 + 3 * damping * np.linspace(-3, 3, 6001)
    peak = np.abs(plant(np.exp(1j * omega * dt) if dt else 1j * omega)).max()
    assert peak <= iqc.l2_gain(iqc.Loop(plant, []), method=method).value <= peak * (1 + 2e-4)


@pytest.mark.parametrize("method", ["lmi", "frequency"])
def test_worst_frequency_at_infinity(method):
    result = iqc.l2_gain(iqc.Loop(ct.tf([3, 1], [1, 1]), []), method=method)
    assert 3 < result.value <= 3.0003


@pytest.mark.parametrize("dt", [0, 0.3])
def test_large_plant_gets_a_checked_storage_matrix(dt):
    rng, size = np.random.default_rng(0), 80
    K = 2.1 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    A = np.block([[0 * K, np.eye(size)], [-K, -0.05 * K - 0.02 * np.eye(size)]])
    B, C = rng.standard_normal((2, size, 2)) / np.sqrt(size)
    plant = ct.ss(A, np.r_[0 * B, B], np.r_[C, 0 * C].T, 0)
    plant = ct.c2d(plant, dt) if dt else plant
    loop = iqc.Loop(plant, iqc.SectorBounded(0, 0.05, time_varying=True))
    result = iqc.l2_gain(loop)
    assert result.method == "frequency" and result.certificate.P.shape == (160, 160)
    assert ct.linfnorm(loop.close([0.05]))[0] <= result.value < 1.5 * result.attained
    assert result.certificate.verify()
    with pytest.raises(ValueError, match="would take too long"):
        result.certificate.verify(exact=True)
    with pytest.raises(ValueError, match="too much memory.*balred"):
        iqc.l2_gain(loop, method="lmi")


def test_size_limit_is_refused_with_a_remedy():
    size = 3001
    loop = iqc.lure((-np.eye(size), np.ones(size), np.ones(size), 0), iqc.saturation())
    with pytest.raises(ValueError, match="3001 states .* control.balred"):
        iqc.analyze(loop)


@pytest.mark.parametrize(("rate", "feasible"), [(0.76, True), (0.74, False)])
def test_picos_problem_is_the_lmi_and_can_be_extended(rate, feasible):
    problem = iqc.to_picos(iqc.plants.nesterov(f=(1, 10)), iqc.Sector() + iqc.OffByOne(), rate=rate)
    problem.add_constraint(problem.variables["P"][0, 0] <= 1e6)
    problem.solve(primals=None)
    assert (problem.variables["margin"].value > 1e-7) == feasible


def test_picos_storage_is_in_the_plants_own_coordinates():
    plant = ct.ss([[-1, 100], [0, -2]], [[0], [0.01]], [[1, 0]], 0)
    problem = iqc.analyze(iqc.Loop(plant, iqc.NormBounded(1))).to_picos()
    problem.solve()
    P, weight = problem.variables["P"].np, problem.variables["weights"].value
    A, B, C = plant.A, plant.B, plant.C
    lmi = np.block([[A.T @ P + P @ A + weight * C.T @ C, P @ B], [B.T @ P, np.array([[-weight]])]])
    assert np.linalg.eigvalsh(lmi).max() < 0

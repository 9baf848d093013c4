"""Counterexamples meet known thresholds and do in simulation what they claim; false ones fail."""

import runpy
from dataclasses import replace
from fractions import Fraction
from functools import cache
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from references import DISCRETE

import iqcctrl as iqc
from iqcctrl.claims import Margin
from iqcctrl.counterexamples import falsify
from iqcctrl.counterexamples.check.membership import outsider
from iqcctrl.counterexamples.members import Curve, Instants, VaryingDelay, VaryingGain

FAST = {"max_rate": np.inf}
RESONANCE = ct.tf(0.8, [1, 0.21, 1])
KALMAN = DISCRETE[3].plant


def simulate(found, periods, inputs=0.0):
    """Return the plant's states after each period."""
    loop = found.result.loop
    steps = int(found.period) if loop.discrete else 20
    times = np.linspace(0, periods * found.period * (loop.system.dt or 1), periods * steps + 1)
    options = {"solve_ivp_kwargs": {"rtol": 1e-8, "atol": 1e-11}} if not loop.discrete else {}
    closed = loop.close(found.members)
    response = ct.input_output_response(
        closed, times, inputs, found.initial_state, squeeze=False, **options
    )
    return response.states[: len(loop.system.A), ::steps].T


def assert_periodic(found, tolerance=1e-8):
    first, last = simulate(found, 1)
    assert np.linalg.norm(last - first) < tolerance * np.linalg.norm(first)


@cache
def orbit(plant=3, odd=False):
    return falsify(iqc.stability_margin(DISCRETE[plant].loop(odd)))


@cache
def pumped():
    return falsify(iqc.stability_margin(iqc.lure(RESONANCE, iqc.RealParameter(-1, 1, **FAST))))


def alternating():
    plant = [[0, 0.75], [0.75, 0]], [[0, 1], [-1, 0]], np.eye(2), 0
    return iqc.Loop(plant, iqc.RealParameter(-0.5, 0.5, size=2, **FAST), dt=0.1)


@pytest.mark.parametrize(
    ("plant", "odd", "slope"),
    [(0, False, 13.028374), (0, True, 13.575410), (1, False, 0.802745), (1, True, 1.105649),
     (3, False, 0.911458)],
)  # fmt: skip
def test_discrete_slopes(plant, odd, slope):
    """The slopes are those of a linear programme on the orders of sinusoids."""
    found = orbit(plant, odd)
    assert found.result.value < found.value < slope * (1 + 1e-4)
    assert found.interval == (found.result.value, found.value)
    assert_periodic(found)
    (curve,), grid = found.members, np.linspace(-30, 30, 601)
    slopes = np.diff(curve(grid)) / np.diff(grid)
    assert slopes.min() > -1e-9 and slopes.max() < found.value + 1e-9
    assert not odd or np.allclose(curve(-grid), -curve(grid))


def test_nothing_beats_a_linear_member_that_meets_the_proof():
    assert orbit(3, True) is None
    assert falsify(iqc.analyze(iqc.lure(KALMAN, iqc.SlopeRestricted(0, 2)))) is None
    assert falsify(iqc.stability_margin(iqc.lure(RESONANCE, iqc.RealParameter(-1, 1)))) is None


def test_heavy_ball_cycles_on_a_function_of_its_class():
    """Lessard, Recht and Packard's example, run as the method itself."""
    found = falsify(iqc.convergence_rate(iqc.plants.heavy_ball((1, 25), 1 / 9, momentum=4 / 9)))
    assert (found.value, found.period) == (1, 3)
    assert_periodic(found)
    (gradient,) = found.members
    for x in (-3.0, 0.2, 5.0):
        assert x**2 / 2 - 1e-12 <= gradient.potential(x) <= 25 * x**2 / 2
        change = gradient.potential(x + 1e-6) - gradient.potential(x - 1e-6)
        assert change / 2e-6 == pytest.approx(gradient(x), rel=1e-5)


def test_a_repeated_function_has_a_second_equilibrium():
    """v = k [-1 -2; 2 1] φ(v) spirals for a linear φ, but a rectifier sees only the last entry."""
    plant = -np.eye(2), np.eye(2), [[-1, -2], [2, 1]], 0
    found = falsify(iqc.stability_margin(iqc.Loop(plant, iqc.relu(size=2)), iqc.Sector()))
    assert found.period == 0 and found.value == pytest.approx(1, rel=1e-4)
    rates = found.result.loop.close(found.members).dynamics(0, found.initial_state, [0, 0])
    assert np.abs(rates).max() < 1e-12 * np.abs(found.initial_state).max()


def test_square_wave_pumping():
    found = pumped()
    assert found.value == pytest.approx(0.40735, rel=1e-3)
    first, last = simulate(found, 1)
    assert np.abs(last) == pytest.approx(np.abs(first), abs=1e-4)


def test_a_named_parameter_pumps_within_its_rate():
    k = iqc.parameter("k", 1, percent=50, max_rate=1)
    found = falsify(iqc.analyze(iqc.tf(1, [1, 0.21, k]), iqc.Sector()))
    assert found.unstable and "from 0.5 to 1.5" in repr(found)
    values = [found.members[0](t, 1.0) for t in np.arange(0, 8, 0.01)]
    assert np.abs(values).max() <= 0.5 and np.abs(np.diff(values)).max() <= 0.01
    first, last = np.linalg.norm(simulate(found, 1), axis=1)
    assert last / first == pytest.approx(np.exp(-found.value * found.period), rel=1e-3)


def test_alternation():
    found = falsify(iqc.convergence_rate(alternating()))
    assert (found.value, found.period) == (pytest.approx(1.25, rel=1e-9), 2)
    first, last = np.linalg.norm(simulate(found, 1), axis=1)
    assert last / first == pytest.approx(1.25**2)
    assert not replace(found, value=1.2500001).verify()


def test_three_vertices_fail_only_in_their_turn():
    vertices = [1.1 * np.outer(np.eye(3)[(i + 1) % 3], np.eye(3)[i]) for i in range(3)]
    loop = iqc.Loop((np.zeros((3, 3)), np.eye(3), np.eye(3), 0), iqc.Polytopic(vertices), dt=True)
    found = falsify(iqc.analyze(loop))
    assert (found.value, found.period) == (pytest.approx(1.1), 3)


def test_a_varying_delay_meets_myshkis():
    """x' = -x(t - τ(t)) is stable for τ < 3/2, and that is sharp."""
    found = falsify(iqc.stability_margin(iqc.lure(ct.tf(1, [1, 0]), iqc.Delay(2, **FAST)), tol=0.3))
    assert 1.5 < 2 * found.value < 1.51
    assert not replace(found, members=(slower(found.members[0], 0.99),)).verify()


def test_the_loop_closes_on_a_delay_that_has_grown():
    loop = iqc.lure(ct.tf([0.2, 0], [1, 0.4, 0.6], True), iqc.Delay(1, **FAST))
    member = VaryingDelay(np.arange(2), np.r_[3.0, 0], True)
    assert loop.close([member]).nstates == 2 + 3


def slower(delay, fraction):
    return VaryingDelay(delay.times, delay.values * fraction, delay.dt)


@pytest.mark.parametrize("block", [iqc.Delay(3, **FAST), iqc.Delay(3, max_rate=1), iqc.Sampling(4)])
def test_discrete_timing_is_as_slow_in_simulation(block):
    plant = ct.tf([0.2, 0], [1, 0.4, 0.6], True)
    found = falsify(iqc.analyze(iqc.lure(plant, block), iqc.Krasovskii()))
    sizes = np.linalg.norm(simulate(found, 40), axis=1)
    rate = (sizes[-5:].max() / sizes[15:20].max()) ** (1 / (21 * found.period))
    assert found.value > found.result.attained and rate == pytest.approx(found.value, rel=0.01)


def test_intervals_that_are_each_safe_fail_in_turn():
    A, B, C = np.array([[1, 3], [2, 1]]), np.array([[1], [0.6]]), np.array([[-1, -6]])
    found = falsify(iqc.stability_margin(iqc.Loop((A, B, C, 0), iqc.Sampling(1)), tol=0.3))
    product = np.eye(2)
    for interval in found.members[0].intervals:
        held = ct.c2d(ct.ss(A, B, C, 0), interval)
        product = (held.A + held.B @ C) @ product
    assert found.value < 0.95 * found.result.attained
    assert 1 < np.abs(np.linalg.eigvals(product)).max() < 1.001


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_periodic_gain_amplifies_more_than_any_constant_one(dt):
    k = iqc.parameter("k", 0, bounds=(-0.15, 0.15), **FAST)
    found = falsify(iqc.l2_gain(iqc.tf(0.8, [1, k, 0.6] if dt else [1, 0.21, 1 + k], dt=dt)))
    assert 1.2 * found.result.attained < found.value <= found.result.value
    assert not dt or found.value == pytest.approx(found.result.value, rel=1e-3)
    assert not replace(found, value=1.02 * found.value).verify()


@pytest.mark.parametrize("other", [iqc.RealParameter(-0.02, 0.02), iqc.LTIDynamics(0.02)])
def test_other_blocks_take_linear_members(other):
    G = KALMAN * (1 + iqc.element("other", other))
    loop = iqc.feedback(G, iqc.element("φ", iqc.SlopeRestricted(0, 1)))
    found = falsify(iqc.stability_margin(loop, iqc.Sector(), tol=0.1))
    assert found.value < 0.92
    assert_periodic(found)


def test_blocks_of_one_name_share_a_member():
    f = iqc.element("f", iqc.SectorBounded(0, 1))
    loop = iqc.feedback(KALMAN, f * 0.6 + f * ct.tf([0.4, 0.1], [1, 0], True))
    found = falsify(iqc.stability_margin(loop))
    first, second = found.members
    assert first is second and found.value < found.result.attained
    assert_periodic(found)
    assert "different members" in outsider(found.blocks, (first, replace(first, tails=(0, 0.1))), 1)


def test_no_member_is_invented_for_a_subclass():
    class Known(iqc.SlopeRestricted):
        pass

    assert falsify(iqc.stability_margin(iqc.lure(KALMAN, Known(0, 1)))) is None


def test_kalman_example(tmp_path, capsys):
    script = Path(__file__).parents[2] / "examples" / "kalman.py"
    result, found = runpy.run_path(str(script))["main"](tmp_path)
    assert result.attained > 0 and found.unstable and "orbit" in capsys.readouterr().out
    assert (tmp_path / "kalman.png").read_bytes().startswith(b"\x89PNG")
    assert_periodic(found, 1e-4)
    assert not replace(found, period=1.001 * found.period).verify()
    assert not replace(found, period=1e-9).verify()


def test_a_slow_decay_is_no_orbit():
    line = Curve((Fraction(0),), (Fraction(0),), (0, 0))
    result = iqc.Result("stability", iqc.lure(ct.tf(1, [1, 1e-9, 1]), iqc.saturation()))
    assert not type(orbit())(result, 0.0, (line,), np.array([1.0, 0]), 2 * np.pi).verify()


def test_the_check_refuses_what_has_been_altered():
    found, (curve,) = orbit(), orbit().members
    nudged = replace(curve, w=tuple(w * (1 - Fraction(1, 10**30)) for w in curve.w))
    odd = replace(found.result, loop=DISCRETE[3].loop(True))
    other = replace(found.result, loop=iqc.lure(KALMAN * (1 + 1e-15), iqc.SlopeRestricted(0, 1)))
    changes = [
        {"value": found.value * 0.9999}, {"period": 4}, {"members": (nudged,)}, {"result": odd},
        {"result": other}, {"initial_state": 2 * found.initial_state},
    ]  # fmt: skip
    assert found.verify() and not any(replace(found, **change).verify() for change in changes)
    (wave,) = pumped().members
    weaker = VaryingGain(wave.times, 0.9999 * wave.values, 0)
    assert not replace(pumped(), members=(weaker,)).verify()
    assert not replace(pumped(), value=0.407).verify()


@pytest.mark.parametrize(
    ("block", "member", "dt"),
    [
        (iqc.RealParameter(0, 1, max_rate=0.6), VaryingGain(np.arange(3), np.r_[0, 0.5, 1], 1), 1),
        (iqc.RealParameter(0, 1, max_rate=9), VaryingGain(np.r_[0, 1.0], np.r_[0, 1.0], 0), 0),
        (iqc.SectorBounded(0, 1), VaryingGain(np.arange(2), np.r_[0, 1.0], 1), 1),
        (iqc.Sampling(3), VaryingDelay(np.arange(2), np.r_[0, 2.0], 1), 1),
        (iqc.Sampling(3), Instants([1, 4]), 1),
        (iqc.relu(size=2), np.diag([0, 1.0]), 0),
        (iqc.LTIDynamics(4.99), ct.ss(ct.tf(1, [1, 0.2, 1])), 0),
        (iqc.LTIDynamics(1.99), ct.ss(ct.tf(1, [1, 0.5], True)), 1),
        (iqc.LTIDynamics(9), ct.ss(ct.tf(1, [1, -1])), 0),
    ],
)
def test_members_outside_their_class_are_named(block, member, dt):
    assert "does not lie in" in outsider([block], [member], dt)


def test_a_contradiction_is_an_error():
    result = orbit().result
    false = replace(result.certificate, claim=Margin(0.95))
    with pytest.raises(RuntimeError, match="contradicts the certificate.*bug") as raised:
        falsify(replace(result, certificate=false, value=0.95))
    assert raised.value.counterexample.value < 0.912


def test_printouts_and_plots():
    assert "falsify" in repr(orbit().result)
    assert "falsify" not in repr(iqc.stability_margin(DISCRETE[3].loop(True)))
    assert "truth: in [0.9114" in repr(orbit()) and "<table>" in orbit()._repr_html_()
    member, signal = (lines[0] for lines in orbit().plot().lines[:, 0])
    assert np.allclose(member.get_ydata(), orbit().members[0](member.get_xdata()))
    assert np.allclose(sorted({0, *signal.get_ydata()}), orbit().members[0].points[0])
    assert np.ptp(pumped().plot().lines[0, 0][0].get_ydata()) == pytest.approx(2 * pumped().value)
    plt.close("all")


def test_arguments():
    with pytest.raises(TypeError, match="result must be a Result"):
        falsify(alternating())
    with pytest.raises(ValueError, match="time_limit"):
        falsify(orbit().result, time_limit=0)
    assert falsify(orbit().result, time_limit=1e-9) is None


def test_a_known_function_is_not_swapped_for_another_member():
    loop = iqc.lure(ct.tf([0.1, 0], [1, -1.8, 0.81], True), iqc.saturation(1))
    margin = iqc.stability_margin(loop)
    assert iqc.falsify(margin) is None and "falsify" not in str(margin)


def test_a_short_varying_delay_in_a_long_range_needs_only_its_own_memory():
    plant = ct.tf([0.54, 0.9], [1, 0.6, 0], True)
    found = iqc.falsify(iqc.analyze(iqc.lure(plant, iqc.Delay(4, max_rate=np.inf))))
    assert not replace(found, initial_state=np.ones(1)).verify()
    long = iqc.lure(plant, iqc.Delay(3001, max_rate=np.inf))
    assert long.close(found.members).nstates == len(found.initial_state)

"""Anti-windup: the loop that is proved is the loop that is simulated, and failures say why."""

import itertools
import math
import pickle
from fractions import Fraction
from functools import partial

import control as ct
import numpy as np
import pytest
from scipy.optimize import fsolve

import iqcctrl as iqc
from campaigns import anti_windup as campaign
from iqcctrl._support.deadline import OutOfTime
from iqcctrl.design import anti_windup as module
from iqcctrl.design import windup_result
from iqcctrl.design.windup_lmi import Synthesis
from iqcctrl.design.windup_loop import SaturatedLoop
from iqcctrl.design.windup_search import suggestions

s = ct.tf("s")
LAG, PI = 1 / (s + 1), ct.ss(0, 1, 4, 2, inputs="e", outputs="u", states="sum", name="pi")
MULDER_OPTIMUM = 1.55434


def mulder(second=1.0, units=(1.0, 1.0), y=1.0):
    """Return the example of Mulder, Kothare and Morari (2001) as transfer matrices."""
    units, lag = np.array(units), 100 * second
    G, K = 10 * y * np.array([[4, -5], [-3, 4]]) / units, np.array([[2, 2.5], [1.5, 2]]) / y
    plant = ct.tf(G[:, :, None].tolist(), [[[lag, 1]] * 2] * 2)
    controller = ct.tf(
        (K[:, :, None] * units[:, None, None] * [lag, 1]).tolist(), [[[lag, 0]] * 2] * 2
    )
    return plant, controller, units


def first_suggestion(plant, controller, limit, size=math.inf):
    saturated = SaturatedLoop(plant, controller, limit)
    found = next(suggestions(Synthesis(saturated.unsaturated(), saturated.limits), size))
    return found, saturated.closed(found.gain)


@pytest.fixture(scope="module")
def design():
    return iqc.anti_windup(LAG, PI, (-1, 2))


@pytest.fixture
def sector_only(monkeypatch):
    """The search through richer multipliers takes most of the time."""
    monkeypatch.setattr(module, "l2_gain", partial(iqc.l2_gain, multipliers=iqc.Sector()))


def test_mulder_in_odd_units(capfd, sector_only):
    design = iqc.anti_windup(*mulder(1e-5, (1e4, 1.3e-3), 7e3))
    assert 1 < design.value <= 1.56 and design.certificate.verify()
    assert design.gain.shape == (4, 2) and design.history == (design.value, math.inf)
    assert capfd.readouterr() == ("", "")


def test_mulder_meets_the_published_optimum_with_a_moderate_gain():
    plant, controller, limit = mulder()
    found, loop = first_suggestion(ct.ss(plant), ct.ss(controller), limit)
    assert MULDER_OPTIMUM <= iqc.l2_gain(loop, iqc.Sector()).value <= 1.56
    A, B, C, D = loop.matrices(False)
    assert np.abs(np.linalg.eigvals(A + B @ np.linalg.solve(np.eye(2) - D, C))).max() < 1
    assert not np.diag(found.gain[2:]).any()


def test_the_regional_question_proves_what_the_lmi_promises_despite_a_slow_pole():
    case = campaign.Case(54)
    found, loop = first_suggestion(case.plant, case.controller, case.limits, case.up_to)
    assert found.gain[-2:].any()
    assert iqc.l2_gain(loop, iqc.Sector(), up_to=case.up_to).value < 1.01 * found.bound


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_loop_and_the_controller_obey_the_equations_with_every_feedthrough(dt):
    rng, limits = np.random.default_rng(0), np.array([[-1, 0.5], [-0.3, 2]])
    shapes = [(3, 3), (3, 2), (1, 3), (1, 2)], [(2, 2), (2, 1), (2, 2), (2, 1)]
    G, K = (ct.ss(*(0.5 * rng.normal(size=each) for each in own), dt) for own in shapes)
    gain, saturated = 0.3 * rng.normal(size=(4, 2)), SaturatedLoop(G, K, limits)
    closed = saturated.closed(gain).close({})
    controller = windup_result.compensated(saturated.controller, gain, limits, None)
    for x, xi, r in (np.split(3 * rng.normal(size=6), [3, 5]) for _ in range(10)):

        def signals(u, x=x, r=r):
            applied = u.clip(*limits.T)
            return applied, r - G.C @ x - G.D @ applied, gain @ (u - applied)

        def residual(u, xi=xi):
            _, e, correction = signals(u)
            return K.C @ xi + K.D @ e + correction[2:] - u

        applied, e, correction = signals(fsolve(residual, np.zeros(2)))
        update = np.r_[G.A @ x + G.B @ applied, K.A @ xi + K.B @ e + correction[:2]]
        assert closed.dynamics(0, np.r_[x, xi], r) == pytest.approx(update)
        assert closed.output(0, np.r_[x, xi], r) == pytest.approx(e)
        assert controller.dynamics(0, xi, e) == pytest.approx(update[3:])
        assert controller.output(0, xi, e) == pytest.approx(applied)


def test_the_loop_moves_as_python_control_simulates_the_controller():
    plant = ct.ss(0.9 * np.eye(2), [[1, 0.5], [0.2, 1]], 0.1 * np.eye(2), 0, 1, inputs=2)
    pi = ct.ss(np.eye(2), np.eye(2), 0.5 * np.eye(2), [[2, 1], [0, 2]], 1)
    saturated = SaturatedLoop(plant, pi, 1)
    gain = np.array([[-0.4, 0.1], [0, -0.3], [0, 0.3], [-0.5, 0]])
    controller = windup_result.compensated(saturated.controller, gain, saturated.limits, None)
    r = np.repeat([[3, -2, 0], [1, 4, 0]], 10, axis=1)
    y = ct.input_output_response(ct.feedback(plant * controller, np.eye(2)), np.arange(30), r)
    e = ct.input_output_response(saturated.closed(gain).close({}), np.arange(30), r)
    assert e.outputs == pytest.approx(r - y.outputs)


@pytest.mark.parametrize("steps", [0, 6])
def test_the_algebraic_loop_is_solved_even_at_corners(steps, monkeypatch):
    monkeypatch.setattr(windup_result, "_NEWTON_STEPS", steps)
    rng, limits = np.random.default_rng(1), np.array([[-1, 2.0]] * 3)
    for u in map(np.array, itertools.product([-9, -1, 0.3, 2, 2.1], repeat=3)):
        root, skew = rng.normal(size=(2, 3, 3))
        coupling = np.eye(3) - root @ root.T - 0.01 * np.eye(3) - 3 * (skew - skew.T)
        free = u - coupling @ (u - u.clip(-1, 2))
        assert windup_result.command(free, coupling, limits) == pytest.approx(u)


def test_an_algebraic_loop_with_several_solutions_is_never_asked_about():
    saturated = SaturatedLoop(np.eye(2), np.eye(2), 1)
    for coupling, posed in ((0.9, True), (1.1, False)):
        gain = np.array([[0, coupling], [coupling, 0]])
        assert bool(saturated.uniqueness(gain, saturated.closed(gain))) == posed
    assert "well-posed" in iqc.anti_windup(-(s + 2) / (s + 1), PI, 1, up_to=0.1).reason


@pytest.mark.parametrize("seed", [3, 48])
def test_a_sample_of_the_campaign(seed, sector_only):
    assert campaign.run(seed)[0] == "proved"


def test_the_controller_is_a_drop_in_and_the_design_pickles(design):
    copy = pickle.loads(pickle.dumps(design))
    own = copy.controller
    assert isinstance(own, ct.NonlinearIOSystem) and (own.name, own.dt) == ("pi", 0)
    assert (own.input_labels, own.output_labels, own.state_labels) == (["e"], ["u"], ["sum"])
    assert [own.output(0, [0], [e])[0] for e in (-5, 0.1, 5)] == [-1, 0.2, 2]
    assert copy.certificate.verify() and copy.linear.C == 4 and copy.up_to is None
    assert copy.loop.state_labels[-1] == "sum" and "with anti-windup" in repr(copy)
    assert copy.response() is not None


def test_the_gain_is_in_the_users_coordinates(design, sector_only):
    other = iqc.anti_windup(LAG / 100, ct.ss(0, 1e4, 4e-2, 200), (-100, 200))
    assert other.gain[0, 0] == pytest.approx(design.gain[0, 0] * 1e4 / 100, rel=0.05)


def test_it_is_never_worse_than_no_compensation():
    plant, controller = ct.tf(1, [1, -0.5], 1), ct.tf(0.3, [1, -0.2], 1)
    plain = iqc.feedback(1, plant * iqc.element("actuator", iqc.saturation(1)) * controller)
    design = iqc.anti_windup(plant, controller, 1)
    assert design.value == min(design.history) <= iqc.l2_gain(plain).value * 1.001
    assert design.history[-1] < math.inf


@pytest.mark.parametrize("plant", [2, ct.tf(1, [1, -0.5], True)])
def test_a_static_controller_with_one_control_has_nothing_to_compensate(plant):
    design = iqc.anti_windup(plant, 0.3, 1)
    assert design and design.gain.tolist() == [[0]] and design.controller.dt is None


def test_an_uncertain_plant_is_proved_for_all_its_values():
    plant = iqc.tf(iqc.parameter("deadzone", 1, percent=20), [1, -0.5], dt=1)
    design = iqc.anti_windup(plant, 0.4, 1)
    worst = ct.norm(ct.feedback(1, 0.4 * plant.at(deadzone=1.2)), "inf")
    assert design.value >= worst and design.loop.names == ("deadzone", "deadzone_")


def test_a_size_that_is_too_large_names_one_that_works(sector_only):
    plant = ct.tf(1, [1, -1.2], 1)
    failed = iqc.anti_windup(plant, 1, 1, up_to=30)
    assert "up_to=30 is too large" in failed.reason
    assert (failed.value, failed.gain, failed.controller) == (None, None, None)
    design = iqc.anti_windup(plant, 1, 1, up_to=failed.up_to)
    assert design.certificate.claim.up_to == design.up_to == failed.up_to
    with pytest.raises(ValueError, match="no frequency response"):
        design.response()


@pytest.mark.parametrize(
    ("plant", "controller", "words"),
    [
        (LAG, -PI, "s = 2.56155 even when nothing saturates"),
        (1 / s, PI, "pole at s = 0, .* up_to="),
        (ct.tf(1, [1, -1.1], 1), 0.5, "pole at z = 1.1, .* up_to="),
    ],
)
def test_instability_is_a_reason(plant, controller, words):
    design = iqc.anti_windup(plant, controller, 1)
    with pytest.raises(ValueError, match=words):
        design.response()
    assert not design and design.controller is None and design.history == ()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"plant": "G"}, "plant must be"),
        ({"controller": s}, "controller"),
        ({"controller": iqc.parameter("k", 1, percent=1)}, "controller must be linear and certain"),
        ({"controller": np.eye(2)}, "controller must be 1 x 1"),
        ({"controller": PI.sample(1)}, "controller has dt=1"),
        ({"plant": -0.5}, "ill-posed"),
        ({"plant": ct.ss(-np.eye(40), np.ones((40, 1)), np.ones(40), 0)}, "41 states"),
        ({"limit": None}, "limit must be"),
        ({"limit": 0}, "limit must be a positive"),
        ({"limit": [1, 2]}, "limit has 2 channels"),
        ({"up_to": -1}, "up_to must be positive"),
        ({"plant": 1, "controller": 1, "up_to": 1}, "up_to needs"),
        ({"time_limit": 0}, "time_limit must be positive"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        iqc.anti_windup(**{"plant": LAG, "controller": PI, "limit": 1} | change)


def test_no_time_is_a_reason():
    assert "time_limit ran out" in iqc.anti_windup(LAG, PI, 1, time_limit=1e-9).reason


@pytest.mark.parametrize("stop", [OutOfTime, KeyboardInterrupt])
def test_a_search_that_is_cut_short_keeps_its_best(stop, monkeypatch):
    def once(loop, **options):
        monkeypatch.setattr(module, "l2_gain", never)
        return iqc.l2_gain(loop, iqc.Sector(), **options)

    def never(loop, **options):
        raise stop

    monkeypatch.setattr(module, "l2_gain", once)
    try:
        design = iqc.anti_windup(LAG, PI, 1, up_to=2)
    except KeyboardInterrupt as interrupt:
        design = interrupt.result
    assert design.gain.any() and "a better design may exist" in design.notes[-1]


def test_the_proof_is_about_the_controller_that_is_returned():
    # No float holds the coefficients of this controller once its denominator is monic.
    design = iqc.anti_windup(ct.ss(-1, 1, 1, 0), ct.tf([5, 7], [3, 1]), 1)
    A, B, C, D = (Fraction(m.item()) for m in ct.ssdata(design.linear))
    system = design.loop.system
    proved = system.rounding.exact()[0] if system.rounding else system.A
    assert [[Fraction(str(x) if system.rounding else x) for x in row] for row in proved] == [
        [-1 - D, C],
        [-B, A],
    ]

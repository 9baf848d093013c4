"""Plants in the forms that users have, their wiring, and closing loops with members."""

import math

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.signal as signal
import scipy.sparse as sparse

import iqcctrl as iqc

s = ct.tf("s")
A, B, C = [[-3, -3, -1], [1, 0, 0], [0, 1, 0]], [[1], [0], [0]], [[0, 0, 1]]  # 1/(s + 1)³


def popov_margin(plant, **options):
    loop = iqc.lure(plant, iqc.SectorBounded(0, 1), **options)
    return iqc.stability_margin(loop).value


@pytest.mark.parametrize(
    "plant",
    [
        1 / (s + 1) ** 3,
        ct.zpk([], [-1, -1, -1], 1),
        ct.ss(A, B, C, 0),
        signal.lti([1], [1, 3, 3, 1]),
        signal.lti([-2, -1 + 1j, -1 - 1j], [-1, -1, -1, -2, -1 + 1j, -1 - 1j], 1),
        signal.lti(A, B, C, [[0]]),
        (A, B, C, 0),
        (sparse.csr_matrix(A), sparse.csc_array(B), C, 0, np.zeros((1, 1))),
        ([1], [1, 3, 3, 1]),
        (1, np.array([[1, 3, 3, 1]]), 0),
        [[1], [1, 3, 3, 1]],
        ([], [-1, -1, -1], 1),
        [A, [1, 0, 0], [0, 0, 1], [[0]]],
        (s + 5) / (s + 5) / (s + 1) ** 3,
        ct.parallel(ct.ss(A, B, C, 0), ct.ss(A, B, C, 0)) * 0.5,
        ct.ss(A, B, C, 0) * ct.ss(-1e7, 1e7, 1, 0),
    ],
)
def test_every_form_of_one_plant_has_its_margin(plant):
    assert popov_margin(plant) == pytest.approx(8, rel=2e-4)


def test_integer_arrays_from_a_mat_file_do_not_wrap_around(tmp_path):
    matrices = {"A": np.int8(A), "B": np.uint8(B), "C": np.uint8(C), "D": np.uint8(0)}
    scipy.io.savemat(tmp_path / "plant.mat", matrices)
    data = scipy.io.loadmat(tmp_path / "plant.mat")
    assert popov_margin(tuple(data[name] for name in "ABCD")) == pytest.approx(8, rel=2e-4)


@pytest.mark.parametrize(
    ("plant", "options"),
    [
        (ct.tf(1, [1, -0.5], True), {}),
        (ct.tf(1, [1, -0.5], 0.01), {}),
        (signal.dlti([1], [1, -0.5], dt=0.01), {}),
        (signal.dlti([], [0.5], 1), {}),
        ((0.5, 1, 1, 0, True), {}),
        ((0.5, 1, 1, 0), {"dt": 0.1}),
        ((0.5, 1, 1, 0), {"dt": np.True_}),
        ((0.5, 1, 1, 0, np.array([[0.1]])), {}),
        (signal.dlti([1], [1, -0.5], dt=None), {}),
        (signal.dlti(0.5, 1, 1, 0, dt=None), {}),
        (ct.tf(1, [1, -0.5], None), {"dt": True}),
        (([1], [1, -0.5]), {"dt": 0.1}),
        (([1], [1, -0.5], 0.1), {}),
        (([2], [2, -1], True), {}),
    ],
)
def test_discrete_forms(plant, options):
    assert popov_margin(plant, **options) == pytest.approx(1.5, rel=2e-4)


@pytest.mark.parametrize(
    "gain",
    [-2, [[-2]], np.array([[-2]]), ct.tf(-2, 1), ct.ss([], [], [], -2), sparse.csr_matrix([[-2]])],
)
def test_static_gain(gain):
    assert popov_margin(gain) == pytest.approx(0.5, rel=2e-4)
    assert iqc.l2_gain(iqc.Loop(gain, [])).value == pytest.approx(2, rel=2e-4)


@pytest.mark.parametrize("corner", [1e-3, 1, 1e3])
@pytest.mark.parametrize("order", [8, 16])
def test_high_order_transfer_function(order, corner):
    plant = ct.tf(*signal.butter(order, corner, analog=True))
    assert 1 <= iqc.l2_gain(iqc.Loop(plant, [])).value <= 1.0002
    result = iqc.stability_margin(iqc.lure(plant, iqc.saturation()))
    assert result.value == pytest.approx(1, rel=2e-3) and result.value < result.attained


@pytest.mark.parametrize("method", ["zoh", "bilinear"])
@pytest.mark.parametrize("poles", [[-1], [-1, -2]])
@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
def test_what_cont2discrete_returns(poles, method):
    expected = ct.c2d(ct.zpk([], poles, 3), 0.1, method)(np.exp(0.3j))
    zpk = [], poles, 3
    for form in (zpk, signal.zpk2tf(*zpk), signal.zpk2ss(*zpk)):
        plant = iqc.Loop(signal.cont2discrete(form, 0.1, method), []).plant
        assert plant.dt == 0.1 and plant(np.exp(0.3j)) == pytest.approx(expected)


@pytest.mark.parametrize("plant", [([-1], [-2, -3], 0.5), ((1, 2), (0, 3)), (-1, 1, 1)])
def test_ambiguous_tuple_is_refused(plant):
    with pytest.raises(ValueError, match="ambiguous"):
        iqc.Loop(plant, [])


@pytest.mark.parametrize(
    ("plant", "gain"),
    [
        ((-1, 1, [1, 2], 0), [[1], [2]]),
        ((-1, [1, 2], 1, 0), [[1, 2]]),
        ((-1, 1, [1, 2], [3, 4]), [[4], [6]]),
        ((-np.eye(2), [1, 2], [3, 4], 5), [[16]]),
    ],
)
def test_squeezed_matrices(plant, gain):
    assert iqc.Loop(plant, []).plant(0, squeeze=False) == pytest.approx(np.array(gain))


def test_one_output_read_by_two_blocks():
    plant = ct.ss(-3, [[1, 1, 1]], [[1], [2]], 0, inputs=["a", "b", "d"], outputs=["x", "z"])
    loop = iqc.Loop(plant, [iqc.RealParameter(-1, 1)] * 2, outputs=["x", "x"])
    assert iqc.stability_margin(loop).value == pytest.approx(1.5, rel=1e-3)
    assert loop.close([1, 1]).dcgain() == pytest.approx(2)
    assert iqc.l2_gain(loop).value == pytest.approx(2, rel=2e-4)


def test_one_state_in_lists_stays_a_state_space_model():
    result = iqc.l2_gain(iqc.Loop(([-0.5], [0.9], 1, 0.1), []))
    assert result.value == pytest.approx(1.9, rel=2e-4) and "(A, B, C, D)" in result.notes[0]


@pytest.mark.parametrize(
    "chosen",
    [
        [1.0, 0.0],
        np.array([[1.0, 0.0]]),
        np.uint8([[1], [0]]),
        np.array(["b ", "aa"]),
        np.array([[np.array(["b"]), np.array(["aa"])]], dtype=object),
    ],
)
def test_signals_as_a_mat_file_holds_them(chosen):
    plant = ct.ss(-3, [[1, 1]], [[1], [1]], 0, inputs=["aa", "b"])
    assert iqc.Loop(plant, iqc.saturation(size=2), inputs=chosen).inputs == (1, 0)


def test_stiff_plant():
    plant = ct.ss(np.diag([-1e-4, -1, -1e5]), [[1e-4], [1], [1e5]], [[1, -2, 3]], 0)
    norm = np.abs(plant(1j * np.logspace(-6, 7, 20000))).max()
    assert norm <= iqc.l2_gain(iqc.Loop(plant, [])).value <= 1.0002 * norm
    result = iqc.convergence_rate(iqc.lure(plant, iqc.SlopeRestricted(0, 0.1)))
    assert result.value == pytest.approx(1e-4, rel=1e-4)


@pytest.mark.parametrize(
    "plant",
    [
        (s - 1) / (s - 1) / (s + 2),
        ct.ss(np.diag([-1, 1]), [[1], [0]], [[1, 1]], 0),
        ct.ss(np.diag([-1, 1]), [[1], [1]], [[1, 0]], 0),
        signal.lti([1], [1, -2], 1),
        ct.tf([[[1, -1], [1]]], [[[1, -3, 2], [1, 1]]]),  # behind a faster, visible pole at 2
    ],
)
def test_hidden_unstable_mode_is_reported(plant):
    result = iqc.analyze(iqc.lure(plant, iqc.SectorBounded(3, 4)))
    assert not result and "hidden mode at 1" in result.reason


def test_hidden_slow_mode_limits_the_rate():
    plant = ct.tf([[[1, 0.01], [1]]], [[[1, 1.01, 0.01], [1, 1]]])
    result = iqc.convergence_rate(iqc.lure(plant, iqc.SectorBounded(0, 0.5)))
    assert result.value == pytest.approx(0.01, rel=1e-5)


def test_pole_on_the_circle_survives_in_a_cluster():
    assert not iqc.analyze(iqc.Loop(signal.dlti([], [1, 0.995, 0.995, 0.995], 1), []))


def test_unstable_pole_shared_by_entries_is_one_mode():
    plant = ct.ss([[1, 1], [0, -2]], np.eye(2), [[1, 0], [1, 1]], 0)
    loops = [iqc.lure(form, iqc.SectorBounded(3, 4, size=2)) for form in (plant, ct.tf(plant))]
    rates = [iqc.convergence_rate(loop).value for loop in loops]
    assert loops[1].plant.nstates == 2 and rates[1] == pytest.approx(rates[0], rel=1e-5)


def test_wiring_by_name_matches_wiring_by_order():
    plant = ct.ss(-2, [[1, 3]], [[5], [1]], 0, inputs=["w", "d"], outputs=["z", "v"])
    block = iqc.SectorBounded(-1, 1)
    named = iqc.Loop(plant, block, inputs="w", outputs=["v"])
    for loop in (named, iqc.Loop(plant, [block], inputs=[0], outputs=1)):
        assert iqc.l2_gain(loop).value == pytest.approx(15, rel=1e-4)
    closed = named.close([1])
    assert (closed.input_labels, closed.output_labels) == (["d"], ["z"])
    assert closed.dcgain() == pytest.approx(15)


def test_linear_members_close_the_fractional_transformation():
    plant, member = ct.ss(-1, [[1, 2]], [[1], [3]], [[0.2, 1], [1, 0]]), 0.5 / (s + 2) + 0.3
    closed = iqc.Loop(plant, iqc.LTIDynamics(1)).close([member])
    assert isinstance(closed, ct.StateSpace)
    G = plant(2j)
    assert closed(2j) == pytest.approx(G[1, 1] + G[1, 0] * G[0, 1] / (1 / member(2j) - G[0, 0]))


@pytest.mark.parametrize(("dt", "delay"), [(0, 0.3), (True, 3)])
def test_number_for_a_delay_is_the_delay(dt, delay):
    through = iqc.Loop(np.array([[0, 1], [1, 0]]), iqc.Delay(3), dt=dt).close([delay])
    assert through(np.exp(2j) if dt else 2j) == pytest.approx(np.exp(-2j * delay))


@pytest.mark.parametrize(
    "member",
    [
        ct.saturation_nonlinearity(1),
        lambda v: max(-1, min(1, v)),
        lambda t, v: np.clip(v, -1, 1),
        ct.nlsys(None, lambda t, x, u, params: np.clip(u, -1, 1), inputs=1, outputs=1),
    ],
)
@pytest.mark.parametrize("size", [1, 2])
def test_nonlinear_members_simulate_through_an_algebraic_loop(member, size):
    one = np.eye(size)
    loop = iqc.lure(ct.ss(0.5 * one, one, one, 2 * one, True), iqc.saturation(size=size))
    states = ct.input_output_response(loop.close([member]), np.arange(6), 0, [-9] * size).states
    expected = [-9.0]
    for _ in range(5):  # v = x - 2 sat(v) has sat(v) = sat(x / 3)
        expected.append(0.5 * expected[-1] - np.clip(expected[-1] / 3, -1, 1))
    assert states[-1] == pytest.approx(expected)


def test_ill_posed_loop_is_a_result():
    for block in (iqc.SectorBounded(0, 2), iqc.SectorBounded(1, 2)):
        result = iqc.analyze(iqc.Loop((s + 2) / (s + 3), block))
        assert not result and "ill-posed" in result.reason


def test_unstable_member_has_infinite_gain():
    result = iqc.l2_gain(iqc.Loop(ct.ss(-1, [[1, 1]], [[1], [1]], 0), iqc.RealParameter(0, 2)))
    assert (result.value, result.attained, result.witness) == (None, math.inf, (2,))

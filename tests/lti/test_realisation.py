"""Transfer functions keep their response and their modes on the way to `loop.plant`."""

import control as ct
import numpy as np
import pytest
import scipy.signal as signal
import scipy.sparse as sparse

import iqcctrl as iqc
from campaigns import transfer_matrices as campaign
from iqcctrl.lti.realisation import sharing

s = ct.tf("s")


def realised(plant):
    return iqc.Loop(plant, []).system


def matrix(rows, dt=0):
    return ct.tf(*([[entry[k] for entry in row] for row in rows] for k in (0, 1)), dt)


def lag(dt, *rates):
    poles = np.exp(-dt * np.array(rates))
    return [np.prod(1 - poles[poles != 1])], np.poly(poles)


def test_slow_modes_of_a_sampled_matrix_stay():
    plant = matrix([[lag(1e-3, 0.2, 0.3, 0.3), lag(1e-3, 0.5)]], 1e-3)
    loop = iqc.Loop(plant, iqc.SectorBounded(0, 1.5))
    assert loop.plant.nstates == 4 and not loop.system.notes and not iqc.analyze(loop)
    assert iqc.stability_margin(loop).value == pytest.approx(2 / 3, rel=1e-3)


@pytest.mark.parametrize("dt", [1e-2, 1e-3, 1e-4])
def test_fast_sampling_keeps_the_gain_of_the_typed_coefficients(dt):
    num, den = lag(dt, 1, 2, 3)
    exact = float(num[0] / campaign.mp.fsum(den.tolist()))
    gain = iqc.l2_gain(iqc.Loop(ct.tf(num, den, dt), []), tol=1e-6).value
    assert exact <= gain <= exact * (1 + 1e-5)


def test_cancelled_unstable_pole_stays_where_it_is():
    poles = np.exp(1e-2 * np.array([1, -1, -2, -3, -4]))
    entry = np.poly(poles[:1]) * 0.3 * np.prod(1 - poles[1:]), np.poly(poles)
    plant = matrix([[entry, ([0.1], [1, -0.5])]], 1e-2)
    assert np.abs(np.linalg.eigvals(realised(plant).A)).max() == pytest.approx(poles[0], abs=1e-7)
    assert not iqc.analyze(iqc.lure(plant, iqc.saturation()))


def test_pole_that_cancels_in_every_entry_stays_once():
    rows = [[(s - 1) / (s - 1) / (s + i + 2 * j + 1) for j in range(2)] for i in range(2)]
    poles = np.linalg.eigvals(realised(ct.combine_tf(rows)).A)
    assert poles[poles.real > 0] == pytest.approx([1])


def test_plain_fraction_keeps_its_companion_states():
    system = realised(ct.tf([1, 5], [2, 6, 4]))
    assert system.A.tolist() == [[-3, -2], [1, 0]] and system.C.tolist() == [[0.5, 2.5]]
    assert (system.notes, system.doubt) == ((), None)


def test_shared_unstable_pole_is_merged_and_the_result_says_so():
    W1, W2, W3, G = 4 / (5 * s + 6), 7 / (8 * s + 9), 10 / (11 * s + 12), 1 / (2 * s - 1)
    plant = ct.combine_tf([[W1, -W1 * G], [0, W2], [0, W3 * G], [1, -G]])
    loop = iqc.Loop(plant, iqc.SectorBounded(2, 3), inputs=1, outputs=3)
    result = iqc.analyze(loop)
    assert result and loop.plant.nstates == 4 and "3 modes were merged" in str(result)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_rigid_body_is_one_double_pole_exactly_on_the_boundary(dt):
    K, one = np.array([[1.0, -1], [-1, 1]]), np.eye(2)
    A = np.block([[0 * K, one], [-K, -0.1 * K]])
    masses = ct.ss(A, np.r_[0 * one, one], np.c_[one, one], 0)
    plant = ct.tf(ct.c2d(masses, dt) if dt else masses)
    loop = iqc.lure(plant, iqc.SectorBounded(1, 1.1, size=2))
    assert loop.plant.nstates == 4 and (np.diag(loop.system.A) == bool(dt)).sum() == 2
    assert iqc.analyze(loop)


def test_exact_integrator_stays_at_one_among_crowded_poles():
    den = np.poly([1, 1 - 2.0**-10, 1 - 2.0**-11])
    assert 1 in np.linalg.eigvals(realised(ct.tf([1e-9], den, True)).A)


@pytest.mark.parametrize("difference", [1e-3, 1e-11])
def test_what_rounding_cannot_explain_is_not_merged(difference):
    other = 1 + difference
    apart = [[1 / (s - 1), 1 / (s - other)]]
    second_direction = [[1 / (s - 1), 1 / (s - 1)], [1 / (s - 1), other / (s - 1)]]
    for rows in (apart, second_direction):
        system = realised(ct.combine_tf(rows))
        assert len(system.A) == 2 and (system.doubt is not None) == (difference < 1e-5)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_number_of_modes_does_not_depend_on_units(unit):
    G, H = 1 / ((s - 0.3) * (s + 0.7)), 1 / ((s - 0.3) * (s + 1.1))
    assert len(realised(ct.combine_tf([[G, H], [unit * G, unit * H]])).A) == 3
    assert len(realised(ct.combine_tf([[G, H], [unit * G, 2 * unit * H]])).A) == 4


@pytest.mark.parametrize("slow", [-1e-6, 1e-6])
def test_slow_shared_pole_of_a_stiff_matrix_is_not_taken_for_an_integrator(slow):
    plant = ct.combine_tf([[1 / ((s - slow) * (s + 1e9)), 1 / ((s - slow) * (s + 2e9))]])
    assert np.linalg.eigvals(realised(plant).A).real.max() == pytest.approx(slow, rel=1e-9)


def test_poles_that_rounding_has_blurred_are_kept_and_doubted():
    plant = matrix([[lag(1e-4, 0, 1, 2, 3), lag(1e-4, 0, 1.5, 2.5, 4)]], 1e-4)
    loop = iqc.lure(plant, iqc.SectorBounded(1e-5, 2e-5))
    assert loop.plant.nstates == 8 and "state-space model" in loop.system.doubt
    assert "could not decide" in iqc.analyze(loop).reason


def test_failed_comparison_leaves_every_copy(monkeypatch):
    plant = ct.combine_tf([[1 / ((s - 1) * (s + 2)), 1 / ((s - 1) * (s + 3))]])
    assert len(realised(plant).A) == 3
    sound = sharing.merge

    def wrong(cluster, splits):
        mode = sound(cluster, splits)
        mode.part.C[:] *= 1 + 1e-6
        return mode

    monkeypatch.setattr(sharing, "merge", wrong)
    assert len(realised(plant).A) == 4 and "near 1 " in realised(plant).doubt


def test_padding_by_control_is_not_called_a_hidden_mode():
    plant = matrix([[([1, 0], [1, 1, 0]), ([0], [1])], [([1, 2], [1, 3, 2]), ([1, 1], [1, 3, 2])]])
    assert "could not decide" in iqc.analyze(iqc.Loop(plant, [])).reason


@pytest.mark.parametrize("analog", [False, True])
@pytest.mark.parametrize("kind", ["low", "high"])
def test_sharp_filter_from_its_roots(kind, analog):
    zpk = signal.ellip(12, 1, 80, 0.002, kind, analog=analog, output="zpk")
    plant = (signal.lti if analog else signal.dlti)(*zpk)
    for omega in (1e-4, 1.9e-3, 6.2e-3, 1):
        x = 1j * omega if analog else np.exp(1j * omega)
        true = zpk[2] * np.prod(x - zpk[0]) / np.prod(x - zpk[1])
        assert iqc.Loop(plant, []).plant(x) == pytest.approx(true, rel=1e-7)


def fir(taps):
    return np.linspace(1, 2, taps), np.eye(1, taps)[0]


def test_long_filters_share_their_taps():
    assert len(realised(matrix([[fir(1000), fir(900)]], True)).A) == 999
    integrator = [1], [1, -1]
    mixed = realised(matrix([[fir(1000), integrator], [integrator, integrator]], True))
    assert (len(mixed.A), mixed.doubt) == (1001, None)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (lambda: (-sparse.eye(20_000), np.ones(20_000), np.ones(20_000), 0), "20000 states"),
        (lambda: sparse.eye(20_000), "limit is 3000 x 3000"),
        (lambda: matrix([[fir(1000)] * 2] * 2, True), "FIR taps and the limit is 1200"),
        (
            lambda: matrix([[([1], [1, 1 + i + j / 101]) for j in range(101)] for i in range(101)]),
            "10201 states and the limit is 3000",
        ),
    ],
)
def test_too_large_a_plant_is_refused(plant, message):
    with pytest.raises(ValueError, match=message):
        iqc.Loop(plant(), [])


def test_campaign_sample(capsys):
    assert campaign.main(["--count", "24"]) == 0, capsys.readouterr().out
    counts = {line[7:]: int(line[:6]) for line in capsys.readouterr().out.splitlines()}
    assert counts["stable loops proved"] >= 0.7 * counts["stable loops"] > 0
    assert counts["unstable loops refuted"] >= 0.6 * counts["unstable loops"] > 0


@pytest.mark.parametrize("seed", [486, 870, 1306])
def test_padded_integrator_and_rows_that_typing_ruined(seed):
    assert not any(map(str.isupper, campaign.run(seed)))


def test_campaign_catches_a_plant_that_is_one_percent_off(monkeypatch):
    sound = iqc.lure
    monkeypatch.setattr(iqc, "lure", lambda G, blocks: sound(sound(G, []).plant * 0.99, blocks))
    assert any("FALSE CERTIFICATE" in campaign.run(seed) for seed in range(24))

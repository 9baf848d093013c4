"""A finished model has the response and the poles that were typed, in any order of its factors."""

import itertools
import pickle
from dataclasses import replace
from fractions import Fraction
from functools import reduce
from operator import mul

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc
from campaigns import expressions as campaign
from iqcctrl.loop import finishing, reduced_form, reduction, subspaces

s, z = ct.tf("s"), ct.tf([1, 0], [1], True)


def inner_loop():
    """At d = 1 the factor 1 / echo has a pole at z = -1.2, which the others hide."""
    echo = 1 + 1.2 * iqc.element("d", iqc.Delay(1))
    return 1 / (echo * z - 0.9) * echo * (1 / echo)


def test_an_unstable_inner_loop_is_kept():
    model = inner_loop()
    assert np.abs(model.at(d=1).poles() + 1.2).min() < 1e-9
    assert not iqc.analyze(model)


@pytest.mark.parametrize("integral", [0, 0.5])
def test_a_controller_with_a_derivative_goes_on_either_side(integral):
    L, C, R = (iqc.parameter(*each, percent=20) for each in (("L", 0.1), ("C", 0.3), ("R", 2)))
    circuit = 1 / (L * C * s**2 + R * C * s + 1)
    law = iqc.parameter("kd", 0.1, percent=50) * s + 1.5
    law = law + integral / s if integral else law
    for loop in iqc.feedback(circuit * law), iqc.feedback(law * circuit):
        # At kd = 0 a realisation that divided by it would be ill-posed.
        expected = np.roots(np.trim_zeros([0.03, 0.6, 2.5, integral], "b"))
        assert np.sort_complex(loop.at(kd=0).poles()) == pytest.approx(np.sort_complex(expected))


def test_a_derivative_gain_that_passes_zero_is_proved():
    L, C, R = (iqc.parameter(*each, percent=20) for each in (("L", 0.1), ("C", 0.3), ("R", 2)))
    kd = iqc.parameter("kd", 0.1, bounds=(-0.1, 0.3))  # the damping R C + kd stays above 0.28
    assert iqc.analyze(iqc.feedback(1 / (L * C * s**2 + R * C * s + 1) * (kd * s + 1.5)))


def test_the_order_of_commuting_factors_decides_nothing():
    m, k = iqc.parameter("m", 2, percent=20), iqc.parameter("k", 3, percent=20)
    factors = [1 / (m * s**2 + s + 3), m * s + 1, k * s + 2, 1 / (k * s + 1)]
    for order in itertools.permutations(factors):
        system = reduce(mul, order).at(m=1.7, k=2.5)
        assert np.sort_complex(system.poles()) == pytest.approx(
            np.sort_complex([*np.roots([1.7, 1, 3]), -0.4])
        )
        assert system(1j) == pytest.approx((1 + 1.7j) * (2 + 2.5j) / (1.3 + 1j) / (1 + 2.5j))


def test_a_proper_model_with_an_uncertain_zero_on_the_right_is_proved():
    m = iqc.parameter("m", 2, percent=20)
    assert iqc.analyze(1 / (m * s**2 + s + 3) * (m * s + 1))


@pytest.mark.parametrize(
    "wrap", [iqc.append, lambda row: iqc.matrix([[row]]), lambda row: iqc.append(iqc.append(row))]
)
def test_a_shared_pole_stays_in_doubt_inside_another_matrix(wrap):
    a = iqc.parameter("a", 1, percent=20)
    row = iqc.tf([[[1], [2]]], [[[1, -a], [1, -a]]])  # one mode, which the gain 3 stabilises
    result = iqc.analyze(iqc.feedback(wrap(row) * np.array([[3.0], [0]])))
    assert result.reason.startswith("could not decide")


def test_a_sample_of_the_campaign():
    outcomes = [word for seed in range(40) for word in campaign.run(seed)]
    assert outcomes.count("realised") >= 25 and not any(word.isupper() for word in outcomes)


@pytest.mark.parametrize("seed", [1499, 2161])  # these need derivatives as further unknowns
def test_a_model_that_is_multiplied_out_is_right_and_says_so(seed, monkeypatch):
    monkeypatch.setattr(reduced_form, "_MOST_VISITS", 20)
    assert campaign.run(seed) == ["realised"]
    (note,) = campaign.typed(campaign.expression(seed), 0).system.notes[:1]
    assert "multiplied out" in note


def test_a_reduction_that_drops_loops_is_caught(monkeypatch):
    monkeypatch.setattr(reduction, "_loses_a_loop", lambda before, after: False)
    echo = 1 + 1.2 * iqc.element("d", iqc.Delay(1))

    def has_the_pole():
        return np.abs((echo * (1 / echo) / z).at(d=1).poles() + 1.2).min() < 1e-9

    try:
        assert has_the_pole()
    except ValueError as error:
        assert "does not have the response and the poles" in str(error)
    monkeypatch.setattr(finishing, "compare", lambda *_, **__: finishing.Outcome.SAME)
    assert not has_the_pole()


def test_a_reduction_with_a_wrong_coefficient_is_caught(monkeypatch):
    sound = subspaces._extend

    def faulty(basis, rest):
        last = max(rest)
        return sound(basis, {**rest, last: rest[last] * (2**60 + 1) / 2**60})

    monkeypatch.setattr(subspaces, "_extend", faulty)
    k = iqc.parameter("k", 2, percent=10)
    with pytest.raises(ValueError, match="does not have the response"):
        _ = (k * ct.tf(1, [1, 1]) + k * ct.tf(1, [1, 2])).plant


def test_a_reduction_that_takes_a_nonlinearity_as_linear_is_caught(monkeypatch):
    monkeypatch.setattr(reduction.Uncertainty, "linear", True)
    f, G = iqc.element("f", iqc.relu()), ct.tf(1, [1, 1])
    with pytest.raises(ValueError, match="does not have the response"):
        _ = (f * G + f * (-G)).plant


def test_a_reduction_that_drops_a_hidden_state_is_caught(monkeypatch):
    def without_unread_states(diagram):
        used = set().union(*diagram.outputs)
        return replace(diagram, parts=tuple(p for p in diagram.parts if p.drives[0] in used))

    monkeypatch.setattr(finishing, "reduced", without_unread_states)
    with pytest.raises(ValueError, match="and the poles that were typed"):
        _ = (0 * iqc.tf(1, [1, -1]) + iqc.tf(1, [1, 1])).plant


def test_a_long_sum_is_compared_and_pickled():
    k = iqc.parameter("k", 2, percent=10)
    total = pickle.loads(pickle.dumps(sum(k + i for i in range(600))))
    assert total.at(k=3).D.item() == 1800 + 599 * 300


@pytest.mark.parametrize(("rows", "rank", "columns"), [(30, 30, 30), (36, 26, 26), (30, 12, 34)])
def test_a_parameter_times_a_dense_matrix_has_its_rank(rows, rank, columns):
    rng, k = np.random.default_rng(0), iqc.parameter("k", 1, percent=10)
    dense = rng.integers(-9, 10, (rows, rank)) @ rng.integers(-9, 10, (rank, columns))
    for model in k * dense, dense * k:
        assert len(model.inputs) == rank
        assert pytest.approx(3 * dense, abs=1e-8) == model.at(k=3).D


def test_a_dense_matrix_whose_rank_is_low_up_to_rounding():
    u, v = np.random.default_rng(0).normal(size=(2, 30))
    model = iqc.parameter("k", 1, percent=10) * np.outer(u, v)
    assert len(model.inputs) == 1 and pytest.approx(3 * np.outer(u, v)) == model.at(k=3).D


def test_a_varying_delay_is_linear():
    lag = iqc.element("lag", iqc.Delay(0.1, max_rate=0.5))
    model = lag * ct.tf(1, [1, 1]) + lag * ct.tf(2, [1, 3])
    assert len(model.blocks) == 1 and model.nominal.dcgain() == pytest.approx(5 / 3)


def test_exact_numbers_are_not_rounded_in_silence():
    third, lag = Fraction(1, 3), iqc.tf([1], [1, Fraction(1, 3)], inputs="u", outputs="y")
    assert iqc.feedback(lag, 1, sign=third).plant.A.item() == 0
    with pytest.raises(ValueError, match="not exactly a float"):
        iqc.interconnect([lag], [[(0, 0), (0, 0, third)]], inplist=["u"], outlist=["y"])
    assert iqc.NormBounded(2**53 + 1).bound > 2**53 + 1


@pytest.mark.parametrize("gain", [1 / 3, Fraction(1, 3)])
def test_a_fraction_in_a_transfer_matrix_shares_its_pole(gain):
    row = iqc.tf([[[gain], [1]]], [[[1, 0.125], [1, 0.125]]])
    rate = iqc.convergence_rate(iqc.feedback(row * np.ones((2, 1))))
    assert rate.value == pytest.approx(0.125 + 4 / 3, rel=1e-3)


def test_an_uncertain_entry_says_that_it_may_copy_a_pole():
    row = iqc.tf([[[iqc.parameter("k", 1, percent=10)], [1]]], [[[1, 0.125], [1, 0.125]]])
    assert any("copies of a pole" in note for note in row.system.notes)


@pytest.mark.parametrize("pole", [1, Fraction(1, 3)])
def test_a_zero_gain_keeps_its_pole_but_a_zero_entry_has_none(pole):
    assert not iqc.analyze(iqc.tf([0], [1, -pole]))
    assert iqc.analyze(iqc.tf([[[0], [1]]], [[[1, -pole], [1, 1]]]))


@pytest.mark.parametrize(("percent", "vanishes"), [(50, False), (150, True)])
def test_a_denominator_that_cancels_is_named_if_it_can_vanish(percent, vanishes):
    k = iqc.parameter("k", 1, percent=percent)
    notes = (k * (1 / k) / (s + 1)).system.notes
    assert any("depends on k can vanish" in note for note in notes) == vanishes


def test_the_comparison_tells_ranges_timebases_and_unnamed_blocks_apart():
    def outcome(typed, made):
        return finishing.compare(typed._draw().typed, made._wiring.expression)

    def lag(percent, dt):
        return iqc.tf(1, [1, iqc.parameter("k", 1, percent=percent)], dt)

    def static(*blocks):
        return iqc.matrix(1) * iqc.Loop(np.arange(9.0).reshape(3, 3) / 50, blocks)

    a, b = iqc.NormBounded(1), iqc.NormBounded(2)
    assert outcome(lag(10, 0), lag(10, 0)).name == "SAME"
    assert outcome(static(a, b), static(a, b)).name == "SAME"
    for pair in (lag(10, 0), lag(20, 0)), (lag(10, 0), lag(10, 0.1)), (static(a, b), static(b, a)):
        assert outcome(*pair).name == "DIFFERENT"

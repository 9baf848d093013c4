"""Models on which a careless reduction or realisation would change the verdict."""

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc

s = ct.tf("s")


def test_nonlinearity_is_not_taken_as_additive_in_an_improper_product():
    """The model is |G (s + 3) u|, and v = exp(10.7 t) solves its loop."""
    G, f = 1 / (s + 1) ** 2, iqc.element("f", iqc.relu())
    loop = iqc.feedback((f * G + f * (-G)) * (s + 3), 10, sign=+1)
    assert len(loop.inputs) == 2 and not iqc.analyze(loop)


def test_no_division_is_invented_where_another_state_can_go():
    """The model is k (s + 1)(s + 2) / (s² + (7 + k) s + 7 + 2k)."""
    k = iqc.parameter("k", 1, bounds=(-0.5, 2))
    inner = iqc.feedback(iqc.tf([1, 2], [1]) * iqc.tf(1, [1, -1]), s + 4)
    assert iqc.analyze(iqc.feedback(inner, k) * (k / iqc.tf(1, [1, 1])))


def test_copies_of_a_pole_in_uncertain_entries_are_not_called_unstable():
    k = iqc.parameter("k", 1, percent=10)
    loop = iqc.feedback(iqc.tf([[[k]], [[1]]], [[[1, -1]], [[1, -1]]]), [[2, 2]])
    assert iqc.analyze(loop).reason.startswith("could not decide")


@pytest.mark.parametrize(("order", "fast"), [(2, 1e7), (2, 1e9), (3, 1e5), (4, 1e4)])
def test_slow_poles_that_look_like_a_rounded_integrator_get_no_false_proof(order, fast):
    slow = np.r_[1, np.zeros(order - 1), -1]
    num, den = -np.poly([-2] * (order - 1)), np.polymul(slow, [1 / fast, 1])
    for gain in (0.01, 0.05, 0.25, 3):
        result = iqc.analyze(
            iqc.Loop(ct.tf([[num] * 2] * 2, [[den] * 2] * 2), iqc.RealParameter(gain, gain))
        )
        assert not result or np.roots(np.polysub(den, gain * num)).real.max() < 0


def test_response_that_is_zero_and_a_plant_with_no_states_do_not_crash():
    assert iqc.passivity_index(iqc.Loop(ct.ss(-1, 0, 1, 0), []), kind="output").attained == np.inf
    assert iqc.peak_gain(iqc.Loop(np.array([[2.0]]), [], dt=True)).to_picos().variables

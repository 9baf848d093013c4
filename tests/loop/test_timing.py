"""`Loop.close` simulates delays that vary, and samplers."""

import math

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc

INTEGRATOR = ct.tf(1, [1, 0])


def test_varying_delay_reads_the_past():
    """z is v delayed, and v is d."""
    loop = iqc.Loop(np.array([[0, 1], [1, 0]]), iqc.Delay(1, max_rate=math.inf))
    t, ages = np.linspace(0, 3, 301), lambda t: 0.5 + 0.5 * np.sin(2 * t)
    z = ct.input_output_response(loop.close([ages]), t, np.sin(t) ** 2).outputs
    assert z == pytest.approx(np.sin(np.maximum(t - ages(t), 0)) ** 2, abs=5e-3)


@pytest.mark.parametrize("member", [[0, 0.5, 2.0, 2.3], 1.5], ids=["instants", "period"])
def test_hold_gives_the_product_of_its_steps(member):
    closed = iqc.lure(INTEGRATOR, iqc.Sampling(2)).close([member])
    start = np.eye(closed.nstates)[0]
    x = ct.input_output_response(closed, [0, 3], 0, start, solve_ivp_kwargs={"rtol": 1e-6}).states
    steps = np.diff([*member, 3]) if isinstance(member, list) else np.array([1.5, 1.5])
    assert x[0, -1] == pytest.approx(np.prod(1 - steps), abs=1e-3)


def test_stepped_members_are_exact():
    through, d = np.array([[0, 1], [1, 0]]), np.arange(1.0, 7)
    for block, member, expected in (
        (iqc.Delay(2, max_rate=2), lambda t: round(t / 0.1) % 3, [1, 1, 1, 4, 4, 4]),
        (iqc.Sampling(3), [0, 1, 4], [1, 2, 2, 2, 5, 5]),
    ):
        closed = iqc.Loop(through, block, dt=0.1).close([member])
        assert ct.input_output_response(closed, 0.1 * np.arange(6), d).outputs.tolist() == expected


def test_bad_members_are_named():
    with pytest.raises(ValueError, match=r"members\[0\] must be increasing"):
        iqc.lure(INTEGRATOR, iqc.Sampling(1)).close([[0, 2, 1]])
    with pytest.raises(ValueError, match="up to 1"):
        iqc.lure(INTEGRATOR, iqc.Delay(1, max_rate=1)).close([lambda t: 2])

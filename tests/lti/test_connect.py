"""Closing a gain and the Cayley transform, against python-control and SciPy."""

import control as ct
import numpy as np
import pytest
from scipy.signal import cont2discrete

from iqcctrl._support.wide import exact, narrow, wide
from iqcctrl.lti.cayley import cayley, inverse_cayley
from iqcctrl.lti.connect import (
    IllPosedError,
    close_gain,
    close_gain_in_flint,
    feed_back,
    feed_back_exactly,
    static,
)
from iqcctrl.lti.matrices import stacked


def random_system(seed, states, outputs, inputs):
    shapes = (states, states), (states, inputs), (outputs, states), (outputs, inputs)
    return tuple(map(np.random.default_rng(seed).standard_normal, shapes))


def test_a_gain_is_closed_alike_in_every_arithmetic():
    plant, gain = random_system(0, 3, 3, 4), random_system(1, 0, 2, 1)[3]
    expected = ct.feedback(ct.ss(*plant), np.pad(gain, ((0, 2), (0, 2))), sign=1)
    closed = [map(narrow, close_gain_in_flint(plant, gain, convert)) for convert in (exact, wide)]
    for found in (close_gain(plant, gain), *closed):
        assert np.allclose(stacked(found), stacked(ct.ssdata(expected)))


def test_a_dynamic_member_is_closed_alike_in_floats_and_rationals():
    plant, member = random_system(2, 3, 2, 1), random_system(3, 2, 1, 2)
    expected = ct.feedback(ct.ss(*plant), ct.ss(*member), sign=1)
    assert np.allclose(stacked(feed_back(plant, member)), stacked(ct.ssdata(expected)))
    assert np.allclose(narrow(feed_back_exactly(plant, member)[0]), expected.A)


def test_a_singular_algebraic_loop_is_refused():
    with pytest.raises(IllPosedError):
        close_gain(static(np.array([[0.5]])), np.array([[2.0]]))


def test_the_cayley_transform_is_tustins_rule():
    system = random_system(4, 3, 2, 2)
    image, expected = inverse_cayley(system, 2), cont2discrete(system, 1, "bilinear")[:4]
    assert np.allclose(ct.ss(*image, 1)(0.3j), ct.ss(*expected, 1)(0.3j))
    assert np.allclose(stacked(cayley(image, 2)), stacked(system))

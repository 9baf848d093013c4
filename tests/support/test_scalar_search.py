"""Bisection and the search for a best fraction."""

import math

import pytest

from iqcctrl._support.scalar_search import Bracket, best_fraction, bisect


@pytest.mark.parametrize("threshold", [3e-40, 0.7, 5e30])
def test_bisection_finds_a_threshold_from_far_on_either_side(threshold):
    found = bisect(lambda x: x < threshold, Bracket(power=2), 1e-6, start=1.0)
    assert found.low < threshold <= found.high <= found.low * (1 + 1e-6)


def test_bisection_ends_at_its_limits_and_on_request():
    assert bisect(lambda x: True, Bracket(), 1e-6, start=1.0, most=9.0).low == 9.0
    assert bisect(lambda x: False, Bracket(high=1.0), 1e-6, least=0.01).high == 0.01
    assert bisect(lambda x: False, Bracket(high=1.0, power=2), 1e-6).low == 0
    assert bisect(lambda x: None, Bracket(1.0, 2.0), 1e-6) == Bracket(1.0, 2.0)


def test_the_best_fraction_is_found_next_to_failures():
    grid = (0.25, 0.5, 0.75)
    found = best_fraction(lambda x: (x - 0.3) ** 2 - 1 if x < 0.4 else math.inf, grid, 1e-4)
    assert found == pytest.approx(0.3, abs=1e-3)
    assert best_fraction(lambda x: math.inf, grid, 1e-4) is None

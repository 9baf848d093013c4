"""tune finds the best certified rate, however little of the bounds is certified."""

import pickle

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc


def descent(step):
    return iqc.plants.gradient_descent((1, 99), step)


@pytest.mark.parametrize("bounds", [(0, 1), (0, 1e5), (1e-9, 1e9), [-1, 1], np.array([0.01, 0.03])])
def test_a_narrow_stable_region_is_found(bounds):
    best = iqc.tune(descent, bounds)
    assert best.parameters == pytest.approx(0.02, rel=1e-4)
    assert 0 <= best.value - 0.98 <= 2e-6
    assert best.evaluations == 1  # the proof is tight, so nothing else needs a solver


def test_the_papers_step_search_crosses_a_region_that_is_stable_but_not_certified():
    both = (10**-0.5, 1)

    def make_loop(step):
        return iqc.plants.projected_mirror_descent(
            both, None, step, phi_conjugate=both, form="paper"
        )

    best = iqc.tune(make_loop, (0, 1000), tol=1e-2)
    # The default step, 2 / 1.1, has no certificate; three quarters of it has 0.86400.
    assert 0.75 < best.parameters / (2 / 1.1) < 0.9
    assert 9 / 11 < best.value < 0.86400


def test_continuous_time_wants_the_greatest_rate():
    def make_loop(damping):
        return iqc.lure(ct.tf(1, [1, damping, 0]), iqc.SectorBounded(1, 2))

    best = iqc.tune(make_loop, (0.01, 100), iqc.Sector())
    on_a_grid = [iqc.convergence_rate(make_loop(d), iqc.Sector()).value for d in (1, 1.5, 2, 3)]
    assert best.value >= max(value or 0 for value in on_a_grid) - 1e-3


def test_an_optimum_on_the_edge_is_reached_from_inside():
    best = iqc.tune(descent, (0.001, 0.01))
    assert 0.01 * (1 - 1e-6) <= best.parameters <= 0.01


def test_named_parameters_beat_the_textbook_tuning():
    def make_loop(momentum, step):
        return iqc.plants.heavy_ball((1, 10), step, momentum=momentum)

    bounds = {"step": (0, 10), "momentum": (0, 1)}
    best = iqc.tune(make_loop, bounds, iqc.Sector() + iqc.OffByOne(), max_evaluations=30)
    assert best.value < 0.76  # the textbook tuning has 0.860409
    assert best.evaluations <= 30
    assert np.array_equal(make_loop(**best.parameters).plant.A, best.result.loop.plant.A)
    best.parameters.clear()
    assert list(pickle.loads(pickle.dumps(best)).parameters) == ["step", "momentum"]


def test_a_list_of_bounds_gives_a_tuple_and_a_range_may_be_one_point():
    best = iqc.tune(lambda L, step: iqc.plants.gradient_descent((1, L), step), [(3, 3), (0, 2)])
    assert best.parameters == pytest.approx((3, 0.5), rel=1e-4)
    assert "parameters: (3.0, 0." in repr(best)
    with pytest.raises(AttributeError):
        best.result = None


def test_a_block_with_no_known_members_is_tuned_by_the_solver_alone():
    sector = iqc.IQCMultiplier(np.eye(2), [[-3, 2], [2, -1]], hard=True, rate=0)  # [1, 3]

    def make_loop(step):
        return iqc.Loop((1, -step, 1, 0), iqc.Block((1, 1), gain=2), dt=True)

    assert iqc.tune(make_loop, (0, 1), sector, tol=1e-2).value == pytest.approx(0.5, abs=0.02)


def test_nothing_certified_is_a_false_answer_with_a_reason():
    best = iqc.tune(descent, (1, 5))
    assert not best and best.value is None
    assert "witness" in best.result.reason
    assert best.parameters == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((None, (0, 1)), {}, TypeError, "make_loop"),
        ((float, (0, 1)), {}, TypeError, "must return a Loop"),
        ((descent, (-2, -1)), {}, ValueError, "failed all over bounds: step must be positive"),
        ((descent, 1), {}, TypeError, "bounds"),
        ((descent, {}), {}, TypeError, "bounds"),
        ((descent, (0, 1, 2)), {}, TypeError, "pairs"),
        ((descent, (1, 0)), {}, ValueError, "low > high"),
        ((descent, (0, np.inf)), {}, ValueError, "bounds must be finite"),
        ((descent, [(0, 1)] * 7), {}, ValueError, "limit is 6"),
        ((descent, (0, 1)), {"tol": 0}, ValueError, "tol"),
        ((descent, (0, 1)), {"max_evaluations": 0}, ValueError, "max_evaluations"),
        ((descent, (0, 1)), {"method": "guess"}, ValueError, "method"),
    ],
)
def test_bad_arguments_are_named(arguments, options, error, message):
    with pytest.raises(error, match=message):
        iqc.tune(*arguments, **options)

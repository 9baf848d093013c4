"""sweep keeps order and failures on any executor, and what it carries pickles."""

import io
import multiprocessing
import pickle
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import iqcctrl as iqc

G = ct.tf([1, -0.2, -0.1], [1, 2, 1, 1])
# The second value is no loop, and the third diverges.
LOOPS = [iqc.plants.gradient_descent((1, 3), step) for step in (0.5, 1, 0.25)]
LOOPS.insert(1, "no loop")


def assert_complete(results):
    assert [bool(result) for result in results] == [True, False, False, True]
    assert [result.value for result in results] == pytest.approx([0.5, None, None, 0.75], abs=2e-6)
    assert list(results.errors) == [1] and isinstance(results.errors[1], TypeError)
    assert "loop must be a Loop" in results[1].reason and "convergence_rate" in results[1].traceback
    assert results[3].certificate.verify()


def test_one_failure_does_not_lose_the_others(capsys):
    results = iqc.sweep(iqc.convergence_rate, iter(LOOPS))
    assert_complete(results)
    assert results[::3].values == (LOOPS[0], LOOPS[3])
    assert "no loop: <Failure: TypeError" in repr(results)
    assert capsys.readouterr() == ("", "")
    assert len(iqc.sweep(float, [])) == 0


def test_order_is_that_of_the_values_not_of_completion():
    second_is_done = threading.Event()

    def function(value):
        if value:
            second_is_done.set()
        return second_is_done.wait(60) and value

    with ThreadPoolExecutor(2) as executor:
        assert list(iqc.sweep(function, [0, 1], executor=executor)) == [0, 1]


def test_a_process_pool_survives_a_value_that_does_not_pickle():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        results = iqc.sweep(iqc.convergence_rate, [*LOOPS, threading.Lock()], executor=executor)
    assert_complete(results[:4])
    assert "pickle" in results[4].reason


def test_a_local_dask_cluster():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    # The scheduler serves HTTP even with no dashboard, on a fixed port unless given another.
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, **local
        ) as one,
        distributed.Client(one) as client,
    ):
        assert_complete(iqc.sweep(iqc.convergence_rate, LOOPS, executor=client))
        executor = client.get_executor()
        assert_complete(iqc.sweep(lambda x: iqc.convergence_rate(x), LOOPS, executor=executor))
        assert list(iqc.sweep(sum, [(1, 2), (1, 2), [3]], executor=executor)) == [3, 3, 3]


class AwkwardError(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def test_an_exception_that_cannot_be_unpickled_still_travels():
    def function(value):
        raise AwkwardError(value, value)

    (failure,) = pickle.loads(pickle.dumps(iqc.sweep(function, [1])))
    assert "AwkwardError: 1 and 1" in failure.reason


def test_an_interrupt_stops_the_sweep():
    def function(value):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        iqc.sweep(function, [1, 2])


@pytest.mark.parametrize(
    ("loop", "multipliers"),
    [
        (iqc.lure(G, iqc.saturation()), iqc.Popov() + iqc.ZamesFalb(poles=[1])),
        (iqc.lure(G, iqc.LTIDynamics(0.2)), None),
        (iqc.lure(G, iqc.Block((1, 1))), iqc.IQCMultiplier(np.eye(2), np.diag([0.1, -1]))),
        (iqc.plants.projected_mirror_descent((1, 2), (1, 1.5), form="paper"), None),
    ],
)
def test_loops_multipliers_and_results_pickle(loop, multipliers):
    result = iqc.analyze(*pickle.loads(pickle.dumps((loop, multipliers))))
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result)
    assert copy.certificate.verify()


@pytest.mark.parametrize("progress", [True, False])
def test_the_bar_shows_on_a_terminal_unless_turned_off(monkeypatch, progress):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert list(iqc.sweep(abs, [-1, 2], progress=progress)) == [1, 2]
    assert ("0/2" in terminal.getvalue()) == progress


def test_the_plot_shows_proved_attained_and_missing_values():
    steps = [0.5, -1, 1, 0.25]
    results = iqc.sweep(
        lambda s: iqc.convergence_rate(iqc.plants.gradient_descent((1, 3), s)), steps
    )
    plot = results.plot()
    proved, attained, missing = plot.lines[0, 0]
    plt.close(plot.figure)
    assert proved.get_ydata() == pytest.approx([np.nan, 0.75, 0.5, np.nan], abs=2e-6, nan_ok=True)
    assert attained.get_ydata()[-1] == pytest.approx(2)
    assert sorted(missing.get_xdata()) == [-1, 1]


def test_the_plot_takes_numbers_and_values_of_any_kind():
    plot = iqc.sweep(len, ["a", "bcd"]).plot()
    plt.close(plot.figure)
    assert [tick.get_text() for tick in plot.axes[0, 0].get_xticklabels()] == ["a", "bcd"]
    with pytest.raises(TypeError, match="a Result or a number"):
        iqc.sweep(str, [1]).plot()


@pytest.mark.parametrize(
    ("arguments", "executor", "message"),
    [
        (([1], abs), None, "function"),
        ((abs, 3), None, "values"),
        ((abs, [1]), 4, "executor"),
        ((abs, [1]), ThreadPoolExecutor, "executor"),
    ],
)
def test_bad_arguments_are_named(arguments, executor, message):
    with pytest.raises(TypeError, match=message):
        iqc.sweep(*arguments, executor=executor)

"""Results display well, and a question leaves nothing changed, printed or running."""

import _thread
import dataclasses
import io
import os
import sys
import threading
import warnings

import control as ct
import cvxopt.solvers
import matplotlib
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import iqcctrl as iqc
from iqcctrl import _interruptible, progress
from iqcctrl.prover import Prover


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_nothing_is_changed_or_printed(capfd, monkeypatch):
    monkeypatch.setitem(cvxopt.solvers.options, "maxiters", 7)
    plant = ct.ss([[0, 1], [-1, -0.2]], [[0], [1]], [[1, 0]], 0)

    def state():
        settings = cvxopt.solvers.options, matplotlib.rcParams, ct.config.defaults, np.geterr()
        return repr((settings, warnings.filters, threadpool_info(), plant, np.random.get_state()))

    import picos  # noqa: F401  (its import is not ours to answer for)

    before = state()
    loop = iqc.lure(plant, iqc.SectorBounded(0, 1, time_varying=True))
    assert iqc.stability_margin(loop, solver="cvxopt") and iqc.stability_margin(loop)
    assert state() == before and capfd.readouterr() == ("", "")
    plant.A[1, 1] = loop.plant.A[1, 1] = 5
    assert loop.plant.A[1, 1] == -0.2


def test_results_and_blocks_are_immutable():
    result = iqc.analyze(iqc.plants.gradient_descent(f=(1, 2)))
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 1
    with pytest.raises(AttributeError, match="immutable"):
        result.loop.blocks[0].upper = 100


def test_printed_bound_is_rounded_to_the_safe_side():
    result = iqc.convergence_rate(iqc.plants.gradient_descent(f=(1, 10)))
    assert "rate at most 0.818182\n" in str(result) and 0.8181819 < result.value < 0.818182
    assert len(str(result).splitlines()) <= 6


def test_signal_names_stay_text_in_html():
    plant = ct.ss(-1, 1, 1, 0, inputs="<b>w</b>", outputs="v")
    shown = iqc.analyze(iqc.lure(plant, iqc.saturation()))._repr_html_()
    assert "&lt;b&gt;w" in shown and "<b>" not in shown


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_progress_shows_only_on_a_terminal(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "_DELAY", 0)
    assert iqc.convergence_rate(iqc.plants.heavy_ball(f=(1, 10)))
    assert ("convergence_rate" in sys.stderr.getvalue()) == (stream is Terminal)


def test_interrupt_reaches_the_user_and_leaves_no_thread(monkeypatch):
    honest, threads = Prover.attempt, threading.active_count()

    def interrupted(self, claim):
        _thread.interrupt_main()
        return honest(self, claim)

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(Prover, "attempt", interrupted)
    with pytest.raises(KeyboardInterrupt):
        iqc.convergence_rate(iqc.plants.nesterov(f=(1, 10)))
    assert threading.active_count() <= threads


def test_long_calls_run_in_a_process_that_can_be_stopped():
    call = _interruptible.interruptible
    assert call(10, os.getpid) == os.getpid() != call(5000, os.getpid)
    assert call(5000, np.linalg.eigvals, np.diag([1.0, 2.0])).tolist() == [1, 2]
    with pytest.raises(ValueError, match="Singular"):
        call(5000, np.linalg.inv, np.zeros((2, 2)))

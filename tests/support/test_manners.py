"""Results display well, and a question leaves nothing changed, printed or running."""

import _thread
import dataclasses
import io
import os
import select
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import clarabel
import control as ct
import cvxopt.solvers
import matplotlib
import numpy as np
import pytest
from scipy.integrate import LSODA
from threadpoolctl import threadpool_info

import iqcctrl as iqc
from iqcctrl._support import deadline, lsoda, progress
from iqcctrl._support import interruptible as _interruptible
from iqcctrl._support import quiet as settings
from iqcctrl.analysis.proving.prover import Prover
from iqcctrl.counterexamples.check import integration
from iqcctrl.solvers import backends

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and scripts")
LOOP = iqc.lure(ct.tf(1, [1, 3, 3, 1]), iqc.SectorBounded(0, 1, time_varying=True))


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def handle():
    """Return `signal.signal`; the handlers are put back after the test."""
    before = {}
    yield lambda number, handler: before.setdefault(number, signal.signal(number, handler))
    for number, handler in before.items():
        signal.signal(number, handler)


def raising(error):
    def handler(number, frame):
        raise error

    return handler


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


def test_interrupt_reaches_the_user_and_leaves_no_thread(monkeypatch, handle):
    handle(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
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


KINDS = [TimeoutError, ValueError, ZeroDivisionError, np.linalg.LinAlgError, Exception, SystemExit]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("place", ["clarabel", "cvxopt", "picos", "anywhere", "save", "load"])
def test_exception_of_a_signal_handler_gets_out(place, kind, handle, monkeypatch, tmp_path):
    import picos

    certificate, path = iqc.analyze(LOOP).certificate, tmp_path / "proof.json"
    certificate.save(path)
    margin = partial(iqc.stability_margin, LOOP)
    owner, name, call = {
        "clarabel": (clarabel, "DefaultSolver", margin),
        "cvxopt": (cvxopt.solvers, "conelp", partial(margin, solver="cvxopt")),
        "picos": (picos.Problem, "solve", partial(margin, solver="cvxopt")),
        "anywhere": (Prover, "attempt", margin),
        "save": (os, "fsync", partial(certificate.save, path)),
        "load": (iqc.check.reading, "_proof", partial(iqc.load_certificate, path)),
    }[place]
    if place == "picos":
        monkeypatch.setattr(backends, "_cvxopt", partial(backends._picos, "cvxopt"))
    honest, error, calls = getattr(owner, name), kind("time is up"), []

    def signalled(*arguments, **options):
        calls.append(None)
        if len(calls) == 1:
            with suppress(*[Exception] * (place == "anywhere")):  # as some library might
                signal.raise_signal(signal.SIGTERM)
        return honest(*arguments, **options)

    monkeypatch.setattr(owner, name, signalled)
    handle(signal.SIGTERM, handler := raising(error))
    with pytest.raises(kind) as caught:
        call()
    assert caught.value is error and len(calls) == 1
    assert signal.getsignal(signal.SIGTERM) is handler and list(tmp_path.iterdir()) == [path]
    call()  # the next call knows nothing of it


@pytest.mark.parametrize("moment", ["__enter__", "__exit__"])
def test_signal_does_not_leave_the_settings_half_changed(moment, handle, monkeypatch):
    honest, before = getattr(settings._Shared, moment), (list(warnings.filters), np.geterr())

    def signalled(*arguments):
        signal.raise_signal(signal.SIGTERM)
        return honest(*arguments)

    handle(signal.SIGTERM, raising(TimeoutError()))
    monkeypatch.setattr(settings._Shared, moment, signalled)
    with pytest.raises(TimeoutError):
        iqc.analyze(LOOP)
    assert (warnings.filters, np.geterr()) == before


def test_handler_that_does_not_raise_runs_and_may_replace_itself(handle, monkeypatch):
    honest = Prover.attempt

    def signalled(self, claim):
        signal.raise_signal(signal.SIGTERM)
        return honest(self, claim)

    handle(signal.SIGTERM, lambda number, frame: signal.signal(number, signal.SIG_IGN))
    monkeypatch.setattr(Prover, "attempt", signalled)
    assert iqc.analyze(LOOP) and signal.getsignal(signal.SIGTERM) == signal.SIG_IGN


@posix
def test_signal_ends_a_sweep_unless_it_is_the_calls_own_time_limit(handle):
    handle(signal.SIGALRM, raising(TimeoutError()))

    def limited(_):
        signal.setitimer(signal.ITIMER_REAL, 1e-3)
        time.sleep(60)

    assert list(iqc.sweep(limited, [1, 2]).errors) == [0, 1]
    signal.alarm(600)
    try:
        with pytest.raises(TimeoutError):
            iqc.sweep(signal.raise_signal, [signal.SIGALRM])
    finally:
        signal.alarm(0)


def test_signal_ends_tuning(handle):
    def make_loop(step):
        if step > 0.5:
            signal.raise_signal(signal.SIGTERM)
        return iqc.plants.gradient_descent((1, 3), step)

    handle(signal.SIGTERM, raising(ValueError("stop")))
    with pytest.raises(ValueError, match="^stop"):
        iqc.tune(make_loop, (0.1, 1))


@posix
@pytest.mark.parametrize("kind", [TimeoutError, OSError, EOFError])
def test_signal_ends_the_wait_for_another_process(kind, handle):
    handle(signal.SIGUSR1, raising(kind("time is up")))
    here = os.getpid()
    job = f"import os, time; assert os.getpid() != {here}; os.kill({here}, {signal.SIGUSR1:d})"
    with pytest.raises(kind, match="time is up"):
        _interruptible.interruptible(5000, exec, job + "; time.sleep(600)", {})


def test_cvxopt_in_threads_is_silent_and_leaves_its_options_alone(capfd, monkeypatch):
    options, honest, seen = {"maxiters": 1, "show_progress": True}, cvxopt.solvers.conelp, []
    for key, value in options.items():
        monkeypatch.setitem(cvxopt.solvers.options, key, value)
    options = dict(cvxopt.solvers.options)

    def watched(*arguments, **keywords):
        seen.append(dict(cvxopt.solvers.options))
        return honest(*arguments, **keywords)

    monkeypatch.setattr(cvxopt.solvers, "conelp", watched)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(partial(iqc.stability_margin, solver="cvxopt"), [LOOP] * 4))
    assert [result.value for result in results] == pytest.approx([4] * 4, rel=1e-3)
    assert seen and all(each == options for each in [*seen, cvxopt.solvers.options])
    assert capfd.readouterr() == ("", "")


def test_threads_take_turns_in_an_lsoda_that_is_not_reentrant(monkeypatch):
    """Before SciPy 1.17, a solver fails if another has started since its own first step."""
    honest, started = LSODA.step, []

    def step(solver):
        if solver.t_old is None:
            started.append(solver)
            time.sleep(0.05)  # the other thread may try now
        assert started[-1] is solver
        return honest(solver)

    monkeypatch.setattr(lsoda, "_IS_REENTRANT", False)
    plant = ct.tf([1, 0, 0], np.polymul([1, 0.2, 0.82], [1, 0.2, 1.22]))
    found = iqc.falsify(iqc.Result("stability", iqc.lure(plant, iqc.SlopeRestricted(0, 10))))
    monkeypatch.setattr(LSODA, "step", step)
    monkeypatch.setattr(integration, "_STIFF", 0)
    with ThreadPoolExecutor(2) as pool:
        assert all(pool.map(type(found).verify, [found] * 2)) and started


def test_a_thread_that_waits_for_lsoda_keeps_its_time_limit(monkeypatch):
    def wait():
        with deadline.within(0), lsoda.using_lsoda():
            pass

    monkeypatch.setattr(lsoda, "_IS_REENTRANT", False)
    with lsoda.using_lsoda(), ThreadPoolExecutor(1) as pool, pytest.raises(deadline.OutOfTime):
        pool.submit(wait).result()


def test_a_step_that_may_outlast_the_time_limit_runs_in_another_process():
    def where(seconds):
        with deadline.within(seconds):
            return _interruptible.interruptible(1199, os.getpid)

    assert where(None) == os.getpid() != where(3.9)


def test_other_solvers_get_the_same_problem_through_picos(monkeypatch):
    monkeypatch.setattr(backends, "_cvxopt", partial(backends._picos, "cvxopt"))
    before = dict(cvxopt.solvers.options)
    assert iqc.stability_margin(LOOP, solver="cvxopt").value == pytest.approx(4, rel=1e-3)
    assert cvxopt.solvers.options == before


def test_other_process_survives_output(tmp_path, monkeypatch, capfd):
    (tmp_path / "sitecustomize.py").write_text(
        "import atexit, os\n"
        "os.write(1, b'Welcome' * 50_000); print('buffered'); atexit.register(print, 'Bye')\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    call = _interruptible.interruptible
    assert call(5000, os.getpid) != os.getpid() and call(5000, os.write, 1, bytes(10**6)) == 10**6
    assert capfd.readouterr() == ("", "")


@posix
@pytest.mark.parametrize("ending", ["terminate", "kill"])
def test_other_process_dies_with_its_parent(ending, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    # The sum never lets go of the interpreter lock. The pipe is open for as long as it runs.
    job = f"pipe = open({str(pipe)!r}, 'w'); sum(range(10**11))"
    program = (
        "import sys; from iqcctrl._support.interruptible import interruptible; "
        "interruptible(5000, exec, 'import signal; signal.alarm(60);' + sys.argv[1], {})"
    )
    command = [sys.executable, "-c", program, job]
    with subprocess.Popen(command) as parent, open(pipe) as reader:
        getattr(parent, ending)()
        assert select.select([reader], [], [], 30)[0] and not reader.read()


@posix
@pytest.mark.parametrize("name", ["matlab", "uwsgi", "python3"])
def test_unknown_program_is_never_launched(name, tmp_path, monkeypatch):
    program = tmp_path / name
    program.write_text('#!/bin/sh\ntouch "$0.ran"\n')
    program.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(program))
    assert _interruptible.interruptible(5000, os.getpid) == os.getpid()
    assert list(tmp_path.iterdir()) == [program]


@pytest.mark.parametrize(
    ("name", "value"), [("executable", None), ("orig_argv", []), ("frozen", 1)]
)
def test_embedded_python_works_in_its_own_process(name, value, monkeypatch):
    monkeypatch.setattr(sys, name, value, raising=False)
    assert _interruptible.interruptible(5000, os.getpid) == os.getpid()


@pytest.mark.filterwarnings("error")  # also those that pyproject.toml lets the tests cause
def test_deprecations_in_other_libraries_do_not_reach_the_user():
    bound = iqc.Sector().bind(iqc.saturation())
    assert iqc.IQCMultiplier(np.eye(2), np.eye(2)).psi.nstates == 0
    assert bound.psi.nstates == 0 and bound.pi(1.0).shape == (2, 2)
    assert iqc.lure(0.5, iqc.saturation()).close(1).nstates == 0
    assert iqc.popov_response(ct.tf(1, [1, 3, 3, 1]), 5).certified


def test_steps_are_logged_only_on_request(caplog):
    iqc.stability_margin(LOOP)
    assert not caplog.records
    with caplog.at_level("DEBUG", "iqcctrl"):
        iqc.stability_margin(LOOP)
    assert {record.levelname for record in caplog.records} == {"INFO", "DEBUG"}
    assert "the best claim is" in caplog.text and "has the margin" in caplog.text

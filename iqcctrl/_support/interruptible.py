"""Work that a signal can stop: Ctrl-C, or a handler of the user's that raises.

Python sees a signal only between calls, and one LAPACK call on a large model takes many seconds.
When it does see one, the handler's exception starts wherever the work happens to be, and there it
can pass for a numerical failure that is caught and retried.
"""

import _signal  # the wrappers in `signal` catch ValueError, and so would lose a handler's
import ctypes
import os
import pickle
import re
import secrets
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from traceback import walk_stack
from types import CodeType
from typing import Any, TypeVar

from .deadline import OutOfTime, heed_deadline, remaining, timeout

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# An eigenvalue problem of this order takes about a second, which outweighs starting a process.
_LONG = 1200
# The slowest steps of order _LONG, which are LMIs and Riccati equations, take this many seconds.
_LONG_SECONDS = 4.0
# From this order on, a step gets a process too if it might outlast the time limit.
_NOTICEABLE = 700
# Start-up code may print, so the answer follows a mark, and nothing else is printed after that.
_WORKER = """
import os, pickle, sys, warnings
IQCCTRL_WORKER = True
warnings.simplefilter("ignore")
source, sink = open(0, "rb"), open(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
mark, sys.path[:] = pickle.load(source)
function, arguments, options = pickle.load(source)
try:
    answer = True, function(*arguments, **options)
except Exception as error:
    answer = False, repr(error)
sink.write(mark + pickle.dumps(answer))
sink.flush()
os._exit(0)
"""
# The guard kills the worker when its own input closes, which happens however this process ends.
# A thread of the worker could not do that, because Fortran calls hold the interpreter lock.
_GUARD = "import os, sys; os.read(0, 1); os.kill(int(sys.argv[1]), 9)"
# The worker gets the isolation flags that this interpreter was started with.
_FLAGS = {"isolated": "-I", "ignore_environment": "-E", "no_user_site": "-s", "no_site": "-S"}
_PYTHON_NAME = re.compile(r"pythonw?[\d.]*[td]*(\.exe)?", re.IGNORECASE)

_SIGNALS = tuple(_signal.valid_signals())
_sigaction = getattr(ctypes.CDLL(None), "sigaction", None) if os.name == "posix" else None
# More than a `struct sigaction` takes on any platform.
_ACTION_BYTES = 512
_uninterrupted: set[CodeType] = set()


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _set_handler(number: int, handler: Any) -> None:
    """Change Python's handler, but not the flags or C handler that a host program has set."""
    action = ctypes.create_string_buffer(_ACTION_BYTES)
    saved = _sigaction is not None and not _sigaction(number, None, action)
    try:
        _signal.signal(number, handler)
    finally:
        if saved and _sigaction:
            _sigaction(number, action, None)


def uninterrupted(function: F) -> F:
    """Mark a short function that must not stop half way; `heeding_signals` raises after it."""
    _uninterrupted.add(function.__code__)
    return function


class _Relay:
    """Stands in for a signal handler, and notes what it raises."""

    def __init__(self, handler: Any, raised: list[Any], defers: bool) -> None:
        self.handler, self._raised, self._defers = handler, raised, defers

    def __call__(self, number: int, frame: Any) -> None:
        try:
            self.handler(number, frame)
        except BaseException as error:
            self._raised.append((number, error))
            running = (each.f_code for each, _ in walk_stack(frame))
            if not self._defers or _uninterrupted.isdisjoint(running):
                raise


@contextmanager
def noting_signals(*, defers: bool = False) -> Iterator[list[tuple[int, BaseException]]]:
    """Yield a list that collects each signal whose handler raises, with the exception.

    With `defers`, an exception inside an `uninterrupted` function is left to the caller to raise.
    """
    raised: list[tuple[int, BaseException]] = []
    relays: dict[int, _Relay] = {}

    def restore() -> None:
        for number, relay in relays.items():
            if _signal.getsignal(number) is relay:  # a handler may have replaced itself
                _set_handler(number, relay.handler)

    try:
        for number in _SIGNALS if _on_main_thread() else ():
            handler = _signal.getsignal(number)
            # Nothing mistakes a KeyboardInterrupt for a failure, so usually nothing is touched.
            if callable(handler) and handler is not _signal.default_int_handler:
                relays[number] = _Relay(handler, raised, defers)
                _set_handler(number, relays[number])
        yield raised
    finally:
        try:
            restore()
        except BaseException:  # a signal just now
            restore()
            raise


_heeded = threading.local()


@contextmanager
def heeding_signals() -> Iterator[None]:
    """End with the exception of a signal handler, even if something inside has caught it."""
    outer = getattr(_heeded, "raised", [])
    with noting_signals(defers=True) as raised:
        try:
            _heeded.raised = raised
            yield
        except Exception as error:
            if not raised or error is raised[0][1]:
                raise
        finally:
            _heeded.raised = outer
    if raised:
        raise raised[0][1]


def heed_signals() -> None:
    """Inside `heeding_signals`, raise now what it would raise at its end."""
    if raised := getattr(_heeded, "raised", None):
        raise raised[0][1]


def interruptible(order: int, function: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """Call `function`, which costs about as much as an eigenvalue problem of this `order`.

    A long call runs in another process, whose exceptions arrive as ValueError.
    """
    heed_deadline()
    if _needs_process(order):
        heed_signals()
        with heeding_signals():
            outcome = _in_another_process((function, arguments, options))
        if outcome is not None:
            succeeded, answer = outcome
            if succeeded:
                return answer
            raise ValueError(answer)
    return function(*arguments, **options)


def _needs_process(order: int) -> bool:
    if order < _NOTICEABLE or getattr(sys.modules.get("__main__"), "IQCCTRL_WORKER", False):
        return False
    if order < _LONG:
        return remaining() < _LONG_SECONDS * (order / _LONG) ** 3
    # Signals reach only the main thread, but any thread may have a time limit.
    return _on_main_thread() or timeout() is not None


def _executable_is_this_python() -> bool:
    """In a program that embeds Python, `sys.executable` may be that program, or any other."""
    if not sys.executable or not sys.orig_argv or getattr(sys, "frozen", False):
        return False
    program, running = Path(os.path.realpath(sys.executable)), "/proc/self/exe"
    if not _PYTHON_NAME.fullmatch(program.name):
        return False
    if os.path.exists(running):
        return program.samefile(running)
    homes = {Path(os.path.realpath(home)) for home in (sys.exec_prefix, sys.base_exec_prefix)}
    return not homes.isdisjoint(program.parents[:2])


def _in_another_process(call: Any) -> tuple[bool, Any] | None:
    """Return whether `call` succeeded and its answer, or None if no process is to be had."""
    mark = secrets.token_bytes(16)
    flags = [flag for name, flag in _FLAGS.items() if getattr(sys.flags, name)]
    try:
        if not _executable_is_this_python():
            return None
        with ExitStack() as stack:
            worker = stack.enter_context(_python(*flags, "-P", "-c", _WORKER))
            # The worker has no job yet, so it cannot be left working without a guard.
            stack.enter_context(_python("-I", "-S", "-c", _GUARD, str(worker.pid)))
            job = pickle.dumps((mark, sys.path)) + pickle.dumps(call)
            printed, _ = worker.communicate(job, timeout())
    except subprocess.TimeoutExpired:
        raise OutOfTime from None
    except TimeoutError:  # an OSError, but from the user's signal handler
        raise
    except OSError:
        return None
    start = printed.find(mark)
    if start < 0 or worker.returncode:
        return None
    return pickle.loads(memoryview(printed)[start + len(mark) :])


@contextmanager
def _python(*arguments: str) -> Iterator["subprocess.Popen[bytes]"]:
    with subprocess.Popen(
        [sys.executable, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    ) as process:
        try:
            yield process
        finally:
            process.kill()
            process.wait()

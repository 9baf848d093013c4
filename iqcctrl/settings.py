"""Process-wide settings that hold while a question is at work, and are then put back."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ._interruptible import heeding_signals

# NumPy, SciPy and Slycot each bring a pool of BLAS threads. On matrices smaller than this the
# pools only take the cores from each other.
_THREADED_STATES = 600


class _Shared:
    """A context that the first thread to arrive enters, and the last to leave exits."""

    def __init__(self, make: Callable[[], AbstractContextManager[Any]]) -> None:
        self._make, self._lock, self._users, self._held = make, threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._held.enter_context(self._make())
            self._users += 1

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._held.close()


_controller = cache(ThreadpoolController)
_no_warnings = _Shared(lambda: warnings.catch_warnings(action="ignore"))
_one_thread = _Shared(lambda: _controller().limit(limits=1, user_api="blas"))


@contextmanager
def quietly(states: int | None = None) -> Iterator[None]:
    """Hide the warnings of steps whose results are checked anyway, and suit BLAS to the size.

    Those steps catch their failures, but the exception of a signal handler still gets out.
    """
    with heeding_signals(), _no_warnings, np.errstate(all="ignore"), ExitStack() as stack:
        if states is not None and states < _THREADED_STATES:
            stack.enter_context(_one_thread)
        yield

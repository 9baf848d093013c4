"""Process-wide settings that hold while a question is at work, and are then put back."""

import threading
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from .interruptible import heeding_signals, uninterrupted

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


class _Quiet:
    """A class and not a generator, so that a signal cannot leave the settings half changed."""

    def __init__(self, small: bool) -> None:
        self._small = small

    @uninterrupted
    def __enter__(self) -> None:
        with ExitStack() as stack:
            stack.enter_context(heeding_signals())
            stack.enter_context(_no_warnings)
            stack.enter_context(np.errstate(all="ignore"))
            if self._small:
                stack.enter_context(_one_thread)
            self._held = stack.pop_all()

    @uninterrupted
    def __exit__(self, *details: Any) -> None:
        self._held.__exit__(*details)


def quietly(states: int | None = None) -> AbstractContextManager[None]:
    """Hide the warnings of steps that are checked anyway, and for few `states` use one thread.

    The exception of a signal handler gets out, even if a step catches it as a numerical failure.
    """
    return _Quiet(states is not None and states < _THREADED_STATES)

"""The time limit of the question that this thread is answering."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic

# Searches wind up when this fraction of their time is gone, which leaves the rest for the check.
_WIND_UP = 0.7
# Seconds beyond which a wait would overflow the system's clock.
_NO_LIMIT = 1e6

_ends: ContextVar[tuple[float, float]] = ContextVar("ends", default=(math.inf, math.inf))


class OutOfTime(BaseException):
    """The time is up. It is no Exception, so that nothing retries it as a numerical failure."""


@contextmanager
def within(seconds: float | None) -> Iterator[None]:
    """Allow this many seconds, or what an enclosing limit leaves if that is less."""
    now, seconds = monotonic(), math.inf if seconds is None else seconds
    soft, hard = _ends.get()
    token = _ends.set((min(soft, now + _WIND_UP * seconds), min(hard, now + seconds)))
    try:
        yield
    finally:
        _ends.reset(token)


@contextmanager
def hurried(fraction: float) -> Iterator[None]:
    """Make searches wind up after this fraction of the time that is left, with no earlier end."""
    soft, hard = _ends.get()
    token = _ends.set((min(soft, monotonic() + (fraction and fraction * remaining())), hard))
    try:
        yield
    finally:
        _ends.reset(token)


@contextmanager
def lifted() -> Iterator[None]:
    """Set no limit, as for putting the answer together once the time is up."""
    token = _ends.set((math.inf, math.inf))
    try:
        yield
    finally:
        _ends.reset(token)


def remaining() -> float:
    return _ends.get()[1] - monotonic()


def timeout() -> float | None:
    """Return what is left, as the standard library's waits take it."""
    return None if remaining() > _NO_LIMIT else max(remaining(), 0.0)


def winding_up() -> bool:
    """Whether a search should stop improving, and finish with what it has."""
    return monotonic() > _ends.get()[0]


def heed_deadline() -> None:
    if remaining() < 0:
        raise OutOfTime

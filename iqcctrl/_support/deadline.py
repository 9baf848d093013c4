"""The time limit of the question that this thread is answering."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import partial
from time import monotonic

# Searches wind up when this fraction of their time is gone, which leaves the rest for the check.
_WIND_UP = 0.7
# More seconds than this count as no limit, since a far longer wait overflows the system's clock.
_NO_LIMIT = 1e6

# The clock times at which searches wind up (soft), and at which OutOfTime is raised (hard).
_ends: ContextVar[tuple[float, float]] = ContextVar("ends", default=(math.inf, math.inf))


class OutOfTime(BaseException):
    """The time is up. It is no Exception, so that nothing retries it as a numerical failure."""


@contextmanager
def _ending_at(soft: float, hard: float) -> Iterator[None]:
    token = _ends.set((soft, hard))
    try:
        yield
    finally:
        _ends.reset(token)


def within(seconds: float | None) -> AbstractContextManager[None]:
    """Allow this many seconds, or what an enclosing limit leaves if that is less."""
    now, seconds = monotonic(), math.inf if seconds is None else seconds
    soft, hard = _ends.get()
    return _ending_at(min(soft, now + _WIND_UP * seconds), min(hard, now + seconds))


def hurried(fraction: float) -> AbstractContextManager[None]:
    """Make searches wind up after this fraction of the time that is left; the limit stays."""
    soft, hard = _ends.get()
    return _ending_at(min(soft, monotonic() + (fraction * remaining() if fraction else 0)), hard)


#: A context or decorator with no limit, as for putting the answer together once the time is up.
lifted = partial(_ending_at, math.inf, math.inf)


def remaining() -> float:
    return _ends.get()[1] - monotonic()


def timeout() -> float | None:
    """Return the seconds that are left, or None for no limit, as the waits of Python take them."""
    return None if remaining() > _NO_LIMIT else max(remaining(), 0.0)


def winding_up() -> bool:
    """Whether a search should stop improving, and finish with what it has."""
    return monotonic() > _ends.get()[0]


def heed_deadline() -> None:
    if remaining() < 0:
        raise OutOfTime

"""FLINT's working precision, which is one setting for the whole process."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import flint

_lock = threading.RLock()


@contextmanager
def bits(precision: int) -> Iterator[None]:
    """Work at this precision, one thread at a time, and then put the user's own back."""
    with _lock, flint.ctx.workprec(precision):
        yield

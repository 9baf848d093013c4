"""Before SciPy 1.17, LSODA keeps its state in Fortran globals, so threads have to take turns."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import scipy
from numpy.lib import NumpyVersion

from .deadline import heed_deadline

_IS_REENTRANT = NumpyVersion(scipy.__version__) >= "1.17.0"
# Seconds between two looks at the time limit while another thread has its turn.
_WAIT = 0.02

_lock = threading.RLock()


@contextmanager
def using_lsoda() -> Iterator[None]:
    """Keep other threads out of LSODA, from the making of a solver to its last step."""
    if _IS_REENTRANT:
        yield
        return
    while not _lock.acquire(timeout=_WAIT):
        heed_deadline()
    try:
        yield
    finally:
        _lock.release()

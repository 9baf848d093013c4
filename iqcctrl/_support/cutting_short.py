"""Ending a search early, at its time limit or on Ctrl-C, with the best that it has found."""

from collections.abc import Callable
from typing import TypeVar

from .deadline import OutOfTime, lifted
from .progress import log

T = TypeVar("T")

#: Why a search ended early, in the words that its result uses.
OUT_OF_TIME = "time_limit ran out"
INTERRUPTED = "the search was interrupted"


def run_or_cut_short(search: Callable[[], T], best_so_far: Callable[[str], T]) -> T:
    """Return ``search()``, or ``best_so_far(why)`` if the time runs out.

    Ctrl-C still raises KeyboardInterrupt, with ``best_so_far(why)`` as its attribute `result`.
    """
    try:
        return search()
    except OutOfTime:
        log.info(OUT_OF_TIME)
        with lifted():
            return best_so_far(OUT_OF_TIME)
    except KeyboardInterrupt as interrupt:
        log.info(INTERRUPTED)
        with lifted():
            result = vars(interrupt)["result"] = best_so_far(INTERRUPTED)
        vars(interrupt).pop("__notes__", None)  # An inner search may have left its own note.
        if result:
            interrupt.add_note(f"This exception's `result` holds what was proved:\n{result}")
        raise


def run_and_keep(search: Callable[[], T], keep: Callable[[T], object]) -> None:
    """Pass the result of an inner search to `keep`, even the partial one that Ctrl-C leaves."""
    try:
        result = search()
    except KeyboardInterrupt as interrupt:
        if (partial := vars(interrupt).get("result")) is not None:
            keep(partial)
        raise
    keep(result)

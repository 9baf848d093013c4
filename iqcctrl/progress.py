"""A progress display that appears only on a terminal, and only for long work."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from tqdm import tqdm

_DELAY = 3.0


class Progress:
    """Shows what is being tried. A thread redraws it, since one step can take a minute."""

    def __init__(self, title: str) -> None:
        self.title, self.detail = title, "preparing"
        self.done = threading.Event()

    def show(self) -> None:
        if self.done.wait(_DELAY):
            return
        with tqdm(desc=self.title, bar_format="{desc} [{elapsed}]", leave=False) as bar:
            bar.start_t -= _DELAY
            while True:
                bar.set_description_str(f"{self.title}: {self.detail}")
                if self.done.wait(0.5):
                    return


class _Silence:
    """Mutes numerical warnings while any thread is at work; their filters are process-wide."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._saved = warnings.catch_warnings(action="ignore")
                self._saved.__enter__()
            self._users += 1

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._saved.__exit__(None, None, None)


_silence = _Silence()


@contextmanager
def quietly() -> Iterator[None]:
    """Hide the warnings of intermediate steps, whose results are checked anyway."""
    with _silence, np.errstate(all="ignore"):
        yield


@contextmanager
def working(title: str) -> Iterator[Progress]:
    """Run a question quietly, with a progress display if someone is watching."""
    progress = Progress(title)
    watched = getattr(sys.stderr, "isatty", bool)()
    display = None
    if watched and threading.current_thread() is threading.main_thread():
        display = threading.Thread(target=progress.show, daemon=True)
        display.start()
    try:
        with quietly():
            yield progress
    finally:
        progress.done.set()
        if display:
            display.join()

"""Long library calls that Ctrl-C can stop.

Python sees a signal only between calls, and one LAPACK call on a large model takes many seconds.
"""

import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

# An eigenvalue problem of this order takes about a second, which outweighs starting a process.
_LONG = 1200
_WORKER = """
import pickle, sys, warnings
warnings.simplefilter("ignore")
sys.path[:] = pickle.load(sys.stdin.buffer)
function, arguments, options = pickle.load(sys.stdin.buffer)
try:
    answer = True, function(*arguments, **options)
except Exception as error:
    answer = False, repr(error)
pickle.dump(answer, sys.stdout.buffer)
"""


def interruptible(order: int, function: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """Call `function`; in another process if it costs as much as a large eigenvalue problem.

    An exception in that process arrives as a ValueError.
    """
    on_main = threading.current_thread() is threading.main_thread()
    if order >= _LONG and on_main and sys.executable and not getattr(sys, "frozen", False):
        job = pickle.dumps(sys.path) + pickle.dumps((function, arguments, options))
        try:
            done = subprocess.run(
                [sys.executable, "-P", "-c", _WORKER], input=job, capture_output=True
            )
            succeeded, answer = pickle.loads(done.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            pass  # no second process is to be had here
        else:
            if succeeded:
                return answer
            raise ValueError(answer)
    return function(*arguments, **options)

"""Running calls on the user's executor."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from .deadline import OutOfTime, remaining, timeout

T = TypeVar("T")


def as_executor(executor: Any) -> Any:
    """Return None or a `concurrent.futures` executor."""
    if hasattr(executor, "get_executor"):  # a Dask client, whose own futures are of another kind
        executor = executor.get_executor(pure=False)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(), or a "
            f"Dask client; got {executor!r}"
        )
    return executor


def results_of(calls: Sequence[Callable[[], T]], executor: Any) -> list[T]:
    """Return what each call returns, in order, and leave no work queued if one raises."""
    if executor is None:
        return [call() for call in calls]
    futures: list[Any] = []
    try:
        futures += map(executor.submit, calls)
        return [each.result(timeout()) for each in futures]
    except TimeoutError:
        if remaining() > 0:  # the time limit is not the cause, so the call itself raised it
            raise
        raise OutOfTime from None
    finally:
        for future in futures:
            future.cancel()

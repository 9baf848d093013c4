"""The way into a search: its limits are checked, and it runs quietly within them."""

from typing import Any

from .._support.arguments import positive
from .._support.deadline import within
from .._support.executors import as_executor
from .._support.progress import working
from ..claims import Claim
from ..loop import Loop, Multipliers
from ..result import Result
from .search import FINEST, Search


def ask(
    loop: Loop,
    claim: Claim,
    multipliers: Multipliers = None,
    *,
    tol: float = 1e-4,
    solver: str | None = None,
    method: str = "auto",
    time_limit: float | None = None,
    gap: float | None = None,
    executor: Any = None,
) -> Result:
    """Prove a claim, or find the best value that can be proved if it has none.

    Parameters
    ----------
    loop : Loop
    claim : Claim
    multipliers, tol, solver, method, time_limit, gap, executor
        As for `iqcctrl.l2_gain`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> from iqcctrl.analysis import ask
    >>> from iqcctrl.claims import Gain
    >>> [ask(iqc.Loop(ct.tf(2, [1, 1]), []), Gain(bound)).certified for bound in (1.9, 2.1)]
    [False, True]
    """
    return answer(
        "ask", Search(loop, claim, multipliers, solver, method), tol, time_limit, gap, executor
    )


def answer(
    title: str,
    search: Search,
    tol: float = FINEST,
    time_limit: float | None = None,
    gap: float | None = None,
    executor: Any = None,
) -> Result:
    """Run a search quietly, showing its progress under `title`."""
    if not FINEST <= (tol := positive("tol", tol)) < 1:
        raise ValueError(f"tol must lie between {FINEST} and 1, got {tol}")
    time_limit = None if time_limit is None else positive("time_limit", time_limit)
    gap, executor = None if gap is None else positive("gap", gap), as_executor(executor)
    if gap is not None and not search.claim.is_question:
        raise ValueError(
            "gap needs a question with a value to improve; leave the claim's value out"
        )
    with working(title, len(search.loop.system.A)) as progress, within(time_limit):
        return search.run(
            tol if gap is None else min(tol, max(gap / 2, FINEST)), progress, gap, executor
        )

"""Which uncertainty matters: how a result's value moves with each range."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import control as ct

from ._support.progress import working
from .analysis import ask
from .claims import Claim
from .claims.regional import Regional
from .loop import Loop
from .loop.members import Key, keys
from .lti.connect import IllPosedError
from .plots.sensitivities import plot_sensitivities
from .report.layout import titles
from .result import Result
from .solvers.scaled_plant import prepare
from .witness import LinearSearch

# Each range is grown and shrunk by this factor: small for the curvature, large for the searches.
_STEP = 1.02
# A proof is repeated to this accuracy, which leaves an error of about 5e-4 in a slope.
_ACCURACY = 1e-5
# Within this gap the worst member stands for the bound, and a search for it is far cheaper.
_TIGHT = 5e-3
# A worst case is a maximum, so it rises at least as fast as it falls. A fall that is steeper by
# this factor shows that one of the searches missed.
_STEEPER = 1.25
# Slopes may differ by this much through the searches' own tolerances.
_NOISE = 5e-3


class Sensitivities(dict[Key, float]):
    """What `sensitivities` returns: a dict by name, the largest first, that can plot itself."""

    def __init__(self, values: Any = (), quantity: str = "value", labels: Any = ()) -> None:
        super().__init__(values)
        self._quantity, self._labels = quantity, dict(labels)

    def plot(self, *, ax: Any = None, title: str | None = None) -> ct.ControlPlot:
        """Draw a bar for each name."""
        names = [self._labels.get(key, str(key)) for key in self]
        return plot_sensitivities(names, list(self.values()), self._quantity, ax, title)


def sensitivities(result: Result) -> Sensitivities:
    """Return, for each name, the size of d log(value) / d log(its range).

    A sensitivity of 0.4 says that a range 1% wider makes the value 0.4% worse. Those of a margin
    add up to about 1. They are finite differences, and not proved.

    Parameters
    ----------
    result : Result
        A certified result that has a value.

    Returns
    -------
    Sensitivities
        A dict with a `plot` method. A block with no name goes by its position. The entry is NaN
        if `Rectifier` or your own multiplier describes the block, or if no nearby range could be
        proved.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> a, b = iqc.parameter("a", 3, percent=50), iqc.parameter("b", 1, percent=50)
    >>> found = iqc.sensitivities(iqc.stability_margin(iqc.tf(1, [1, a + b])))
    >>> {name: round(value, 2) for name, value in found.items()}
    {'a': 0.75, 'b': 0.25}
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"result must be a Result, as from stability_margin(loop); got {type(result).__name__}"
        )
    if isinstance(result.claim, Regional):
        raise ValueError("result must answer a global question, not a region or one with up_to=")
    if not result.value:
        why = f", because {result.reason}" if result.reason else "; ask for a margin or a gain"
        raise ValueError(f"result has no value, or one of zero, to differentiate{why}")
    loop, found = result.loop, {}
    with working("sensitivities", len(loop.system.A)) as progress:
        for key in dict.fromkeys(keys(loop._wiring.kinds)):
            progress.announce(str(key))
            found[key] = _sensitivity(result, key)
    ranked = sorted(found.items(), key=lambda item: math.inf if math.isnan(item[1]) else -item[1])
    return Sensitivities(ranked, result.claim.quantity(loop.discrete), titles(loop))


def _sensitivity(result: Result, key: Key) -> float:
    loop, discrete = result.loop, result.loop.discrete
    own = [index for index, each in enumerate(keys(loop._wiring.kinds)) if each == key]
    used = result.multipliers[own[0]]
    if used is not None and any(term.assumed or not term.holds_for_gains for term in used.terms):
        return math.nan
    if not (neighbours := _neighbours(loop, own)):
        return 0.0
    question = replace(result._claim or result.claim, value=None)
    worse = 1 if question.is_upper_bound(discrete) else -1

    def slopes(evaluate: Callable[[Loop], float | None], base: float) -> list[float]:
        values = ((evaluate(other), step) for step, other in neighbours)
        return [
            worse * (value - base) / abs(base) / step
            for value, step in values
            if value is not None and math.isfinite(value)
        ]

    if result.attained and result.claim.gap(result.attained, discrete) <= _TIGHT:
        found = slopes(lambda other: _attained(other, question), result.attained)
        if len(found) == len(neighbours) and -_NOISE <= found[-1] <= _STEEPER * found[0] + _NOISE:
            return abs(sum(found)) / len(found)
    assert result.value is not None
    multipliers = list(result.multipliers)
    found = slopes(
        lambda other: ask(other, question, multipliers, tol=_ACCURACY).value, result.value
    )
    return abs(sum(found)) / len(found) if found else math.nan


def _neighbours(loop: Loop, own: list[int]) -> list[tuple[float, Loop]]:
    """Return the loop with these blocks grown and then shrunk, each with the log of its factor."""
    block, discrete, found = loop.blocks[own[0]], loop.discrete, []
    # A sampled delay changes by whole samples.
    samples = getattr(block, "max_delay", 0) * discrete
    for factor in (1 + 1.5 / samples, 1 - 0.5 / samples) if samples else (_STEP, 1 / _STEP):
        least = block.least_factor(factor, discrete)
        if least and block.scaled(factor, discrete) != block:
            blocks = [
                b.scaled(factor, discrete) if i in own else b for i, b in enumerate(loop.blocks)
            ]
            found.append((math.log(least), loop._with(loop._wiring.kinds, blocks)))
    return found


def _attained(loop: Loop, question: Claim) -> float | None:
    with contextlib.suppress(IllPosedError):
        witness = question.worst_member(LinearSearch(loop, prepare(loop, question)))
        return witness.value if witness else None
    return None

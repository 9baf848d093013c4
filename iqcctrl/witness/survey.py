"""The searches that a claim can call on."""

from dataclasses import replace

import numpy as np

from ..claims import Margin, Witness
from ..claims.evidence import Measure, Score
from ..loop import Loop
from ..solvers.scaled_plant import ScaledPlant
from .costliest import worst_system
from .family import Hint
from .margin import worst_margin
from .periodic import first_unstable_period, has_sampler, with_periodic_sampling
from .searches import worst_rate, worst_response


class LinearSurvey:
    """A `claims.Survey` over the linear time-invariant members of a loop's blocks."""

    def __init__(self, loop: Loop, model: ScaledPlant, hint: Hint | None = None) -> None:
        self.loop, self._model, self._hint = loop, model, hint
        self._slowest: dict[tuple[float | None, bool], Witness] = {}

    def near(self, shares: dict[int, float], frequency: float) -> "LinearSurvey":
        """Return a survey that also looks at these shares of the ranges, at this frequency."""
        return LinearSurvey(self.loop, self._model, (shares, frequency))

    @property
    def speed(self) -> float:
        return float(np.abs(self._model.response.poles).max(initial=0.0)) or 1.0

    @property
    def loop_gain(self) -> float:
        return self._model.loop_gain or 1.0

    @property
    def nominal_gain(self) -> float:
        return (
            float(self._model.peaks[len(self.loop.outputs) :, len(self.loop.inputs) :].max()) or 1.0
        )

    def slowest(self, factor: float | None = None, accurate: bool = False) -> Witness:
        if (factor, accurate) not in self._slowest:
            self._slowest[factor, accurate] = self._find_slowest(factor, accurate)
        return self._slowest[factor, accurate]

    def _find_slowest(self, factor: float | None, accurate: bool) -> Witness:
        loop = self.loop
        if factor is not None:
            blocks = Margin(factor).blocks(loop)
            loop = Loop(loop.system, blocks, inputs=loop.inputs, outputs=loop.outputs)
        return with_periodic_sampling(loop, worst_rate(loop, self._model, accurate, self._hint))

    def first_unstable(self, least: float, most: float) -> Witness | None:
        found = worst_margin(self.loop, self._model, least, most, self._hint)
        return first_unstable_period(self.loop, least, found.value if found else most) or found

    def highest(self, score: Score) -> Witness:
        if has_sampler(self.loop) and self.slowest().unstable:
            return replace(self.slowest(), value=np.inf)
        return worst_response(self.loop, self._model, score, self._hint)

    def costliest(self, measure: Measure) -> Witness:
        if self.slowest().unstable:
            return replace(self.slowest(), value=np.inf)
        return worst_system(self.loop, self._model, measure)

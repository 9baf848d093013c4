"""The searches that a claim can call on."""

from dataclasses import replace

import numpy as np

from ..claims import Margin, Witness
from ..claims.evidence import Measure, Score
from ..loop import Loop
from ..solvers.scaled_plant import ScaledPlant
from .costliest import worst_system
from .margin import worst_margin
from .periodic import first_unstable_period, has_sampler, with_periodic_sampling
from .searches import worst_rate, worst_response


class LinearSurvey:
    """A `claims.Survey` over the linear time-invariant members of a loop's blocks."""

    def __init__(self, loop: Loop, model: ScaledPlant) -> None:
        self.loop, self._model = loop, model
        self._slowest: dict[tuple[float | None, bool], Witness] = {}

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
        return with_periodic_sampling(loop, worst_rate(loop, self._model, accurate))

    def first_unstable(self, least: float, most: float) -> Witness | None:
        found = worst_margin(self.loop, self._model, least, most)
        return first_unstable_period(self.loop, least, found.value if found else most) or found

    def highest(self, score: Score) -> Witness:
        if has_sampler(self.loop) and self.slowest().unstable:
            return replace(self.slowest(), value=np.inf)
        return worst_response(self.loop, self._model, score)

    def costliest(self, measure: Measure) -> Witness:
        if self.slowest().unstable:
            return replace(self.slowest(), value=np.inf)
        return worst_system(self.loop, self._model, measure)

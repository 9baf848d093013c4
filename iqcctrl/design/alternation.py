"""The search for a controller: H∞ steps, multiplier steps and tuning, in turn."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from .._support.deadline import hurried, winding_up
from ..multipliers.selection import Term
from .centring import centred, measured
from .factoring import weighted_plant
from .hinfinity import strongest_controller
from .open_loop import OpenLoop
from .poles import active_band
from .proving import Record
from .scalings import Scalings, scalings
from .systems import surviving
from .trial import Trial
from .truncation import Truncations

# The alternation ends when an iteration gains less than the first share, or an H∞ step less than
# the second, or after so many iterations.
_STALLED, _PROMISING, _MOST_ITERATIONS = 0.02, 0.005, 12
# A delay's multipliers are fitted again at most so many times after tuning.
_MOST_REFITS = 2
# The urges of a multiplier step, of an iteration's tuning, and of the last; see `centring`.
_FITTING, _TUNING, _POLISHING = (10, 10, 48), (12, 48), (48, 200)
# The last tuning is repeated up to so many times while it gains the first share; for a given order,
# which no H∞ step serves, while it gains the second.
_MOST_POLISHES, _UNPOLISHED, _UNPOLISHED_CUT = 4, 0.03, 0.005
# An H∞ controller loses states while its strength falls by the first share, or the second if it is
# tuned next. On the way down to a given order that is the third, and the last share of the states
# is the most that one step keeps.
_UNNOTICED, _TUNABLE, _REPAIRABLE, _KEPT = 1e-3, 5e-3, 0.05, 3 / 4
# Above this order the second share grows as the cost of tuning does, up to the next number.
_SMALL, _MOST_LOST = 7, 0.03
# Multipliers are fitted for a gain this many times the last, so that ranges can grow at its cost.
_GAIN_ROOM = 4.0
# The share of a time limit that the alternation may take, before the last tuning.
_ALTERNATION_SHARE = 0.45

_REGULARISED = (
    "the H∞ problem is singular (a control costs nothing, a measurement is free of noise, or a "
    "mode on the stability boundary has no weight), so it was regularised; the bound is for the "
    "problem as given. Add those weights to set the controller's bandwidth yourself"
)


class Alternation:
    """Hands each iteration's controller to `record`."""

    def __init__(
        self, plant: OpenLoop, terms: Sequence[Term], order: int | None, record: Record
    ) -> None:
        self._plant, self._terms, self._order, self._record = plant, terms, order, record
        #: The best of the iterations' controllers, as cut to the order.
        self._cut: Trial | None = None

    def run(self) -> bool:
        """Return whether any controller, of whatever order, was found."""
        if (first := self._first()) is None:
            return False
        with hurried(_ALTERNATION_SHARE):
            best = self._alternate(first)
        if self._order is None:
            finalists = [self._polished(best) if self._terms and not best.is_ample else best]
        else:
            finalists = self._of_given_order(best, self._order)
        if finalists:
            winner = reduce(lambda one, other: other if other.beats(one) else one, finalists)
            self._record.offer(winner, last=True)
        return True

    def _of_given_order(self, best: Trial, order: int) -> list[Trial]:
        """Lower the best controller's order, and take up an earlier one that may do better.

        They lie near different local optima, so both are tuned to the end before one is chosen.
        """
        starts = [lowered] if (lowered := self._lowered(best, order)) else []
        if self._cut and (lowered is None or self._cut.beats(lowered)):
            starts.insert(0, self._improved(self._cut))
        return [start if start.is_ample else self._polished(start) for start in starts]

    def _polished(self, trial: Trial) -> Trial:
        share = _UNPOLISHED if self._order is None else _UNPOLISHED_CUT
        for _ in range(_MOST_POLISHES):
            before, trial = trial, self._improved(trial, _POLISHING)
            if not trial.beats(before, share) or trial.is_ample or winding_up():
                break
        return trial if trial.beats(before) or before.is_stale else before

    def _first(self) -> Trial | None:
        """Design for the nominal gain, which sets the units, and then with static multipliers."""
        plant, terms = self._plant, self._terms
        if not len(plant.rest[0]):
            return self._step(plant, scalings(plant, terms, None, 1.0, None), 1.0)
        bare = plant.without_blocks()
        gain = bare.typical_gain
        if (nominal := self._step(bare, scalings(bare, [], None, 1.0, gain), 1.0)) is None:
            return None
        gain *= _GAIN_ROOM / nominal.strength
        plant = plant.in_units_of(nominal.controller, 1.0, gain)
        static = scalings(plant, terms, None, 1.0, gain)
        if not terms:
            return Trial(plant, nominal.controller, static, _GAIN_ROOM)
        return self._step(plant, static, 1.0) or Trial(plant, nominal.controller, static, 0.0)

    def _alternate(self, trial: Trial) -> Trial:
        """Return the best trial. The last iteration is left for the caller to finish and offer."""
        best = None
        for count in range(_MOST_ITERATIONS if self._terms else 0):
            trial = self._improved(trial)
            if best and not trial.beats(best, _STALLED):
                return trial if trial.beats(best) else best
            if trial.is_ample or winding_up():
                return trial
            if not self._offer(trial) and best:
                break
            best = trial
            following = self._step(trial.plant, trial.scalings, trial.strength or 1.0)
            # The first controller has too few states to show what tuning can make of more.
            if following and (not count or following.beats(trial, _PROMISING)):
                trial = following
            elif not trial.is_stale:
                break
        return best or trial

    def _improved(self, trial: Trial, urges: Sequence[float] = _TUNING) -> Trial:
        """Tune the controller. Its strength counts only once each delay is linearised near it."""
        trial = self._tuned(self._fitted(trial) if trial.is_stale else trial, urges)
        for _ in range(_MOST_REFITS):
            if trial.strength and not trial.scalings.suit(trial.strength) and not winding_up():
                trial = self._fitted(trial)
        return trial

    def _step(self, plant: OpenLoop, fixed: Scalings, guess: float) -> Trial | None:
        """Return the H∞ controller for these multipliers."""
        self._record.announce("H∞ step")
        band = plant.band if fixed.band is None else fixed.band
        limits = guess, fixed.strongest, plant.span[1]
        with surviving():
            weighted = weighted_plant(plant, fixed)
            if step := strongest_controller(weighted, plant.shape, band, *limits):
                if step.shares and _REGULARISED not in self._record.notes:
                    self._record.notes.append(_REGULARISED)
                trial = Trial(plant, step.controller, fixed, step.strength)
                fewer = Truncations(trial).shortest(self._loss)
                return measured(replace(trial, controller=fewer))
        return None

    def _loss(self, order: int) -> float:
        """Return the share by which a cut to this order may lower an H∞ controller's strength."""
        return (
            min(_TUNABLE * max(order / _SMALL, 1) ** 2, _MOST_LOST) if self._terms else _UNNOTICED
        )

    def _fitted(self, trial: Trial) -> Trial:
        """Return the controller with new multipliers, whose poles and units suit its loop."""
        self._record.announce("multiplier step")
        reach = strength = trial.strength or 1.0
        if (gain := trial.scalings.gain) is not None:
            gain, reach = _GAIN_ROOM * gain / max(strength, 1.0), min(strength, 1.0)
            strength = _GAIN_ROOM if trial.is_robust else strength
        with surviving():
            plant = trial.plant.in_units_of(trial.controller, reach, gain and gain / strength)
            band = active_band(replace(trial, plant=plant).loop).clip(*plant.span)
            fresh = scalings(plant, self._terms, band, strength, gain)
            found = centred(Trial(plant, trial.controller, fresh, strength), _FITTING)
            if found.strength:
                return found
        return trial

    def _tuned(self, trial: Trial, urges: Sequence[float]) -> Trial:
        self._record.announce(f"tuning at order {trial.order}")
        found = centred(trial, urges, tune=True)
        return found if found.beats(trial) else trial

    def _offer(self, trial: Trial) -> bool:
        """Offer the controller, cut to the order if it has to be. False if its proof is a flop."""
        cut: Trial | None = trial
        if self._order is not None and trial.order > self._order:
            cut = None
            with surviving():
                if controller := Truncations(trial).at_most(self._order, repair=False):
                    cut = measured(replace(trial, controller=controller))
        if cut and (self._cut is None or cut.beats(self._cut)):
            self._cut = cut
        self._record.offer(cut)
        return cut is not trial or not self._record.fell_behind

    def _lowered(self, trial: Trial, order: int) -> Trial | None:
        """Go down to `order`, in steps that tuning can make up for."""
        while trial.order > order:
            cut, most = None, order if winding_up() else max(order, int(_KEPT * trial.order))
            with surviving():
                ways = Truncations(trial)
                fewest = ways.shortest(lambda _: _REPAIRABLE, least=order)
                if fewer := fewest if len(fewest[0]) <= most else ways.at_most(most, repair=True):
                    cut = measured(replace(trial, controller=fewer))
            if cut is None:
                return None
            trial = self._improved(cut)
        return trial

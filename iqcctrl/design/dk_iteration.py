"""D-K iteration (Doyle, 1985), for general IQC multipliers as in Veenman and Scherer (2014).

The K step is an H∞ design for fixed multipliers. The D step fits multipliers to a fixed controller.
Each iteration also tunes both together, which escapes the points at which the two steps stall.
All of them raise a trial's `margin`, which is 1/μ; `scalings` defines it for a gain.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from .._support.deadline import hurried, winding_up
from ..multipliers.selection import Term
from .best_design import BestDesign
from .hinfinity import optimal_controller
from .open_loop import OpenLoop
from .path_following import path_followed, with_margin
from .poles import active_band
from .scalings import Scalings, scalings
from .spectral_factor import weighted_plant
from .systems import ignoring_breakdown
from .trial import Trial
from .truncation import Truncations

# An iteration that improves the margin by less than this fraction is the last.
_LEAST_PROGRESS = 0.02
# So is one whose K step gains less than this, since its further states would not pay.
_LEAST_K_STEP = 0.005
# Progress has stalled long before this many iterations.
_MOST_ITERATIONS = 12
# A delay is linearised about its length, so its multipliers are fitted again, at most this often.
_MOST_REFITS = 2
# The barrier parameters of a D step. Small ones leave slack, which the next K step needs.
_FITTING = 10, 10, 48
# Those of an iteration's tuning, which starts from weights that are already central.
_TUNING = 12, 48
# Those of the final tuning, which ends about 0.5% from the local optimum.
_POLISHING = 48, 200
# The final tuning is repeated up to this many times, as it can creep along a curved valley.
_MOST_POLISHES = 4
# It is repeated while it gains this fraction; for a given order, while it gains `_LEAST_K_STEP`.
_LEAST_POLISH = 0.03
# With no multipliers nothing is tuned, so order reduction may cost only this fraction.
_FINAL_LOSS = 1e-3
# Before tuning it may cost this fraction, which the tuning then recovers.
_LOSS_BEFORE_TUNING = 5e-3
# Above this order the allowed loss grows with the square of the order, as the cost of tuning does.
_SMALL_ORDER = 7
# It stops growing here, since tuning does not recover more.
_MOST_LOSS = 0.03
# On the way down to a given order, each reduction may cost this fraction.
_LOSS_PER_REDUCTION = 0.05
# Each keeps at most this fraction of the states, so that there are few of them.
_MOST_KEPT = 3 / 4
# Multipliers are fitted for a gain this many times the last, so that ranges can grow at its cost.
_GAIN_SLACK = 4.0
# The iterations may take this fraction of a time limit; the final tuning and proof need the rest.
_ITERATION_TIME = 0.45

_REGULARISED = (
    "the H∞ problem is singular (a control costs nothing, a measurement is free of noise, or a "
    "mode on the stability boundary has no weight), so it was regularised; the bound is for the "
    "problem as given. Add those weights to set the controller's bandwidth yourself"
)


class DKIteration:
    """Hands each iteration's controller to `record`."""

    def __init__(
        self, plant: OpenLoop, terms: Sequence[Term], order: int | None, record: BestDesign
    ) -> None:
        self._plant, self._terms, self._order, self._record = plant, terms, order, record
        #: The best of the iterations' controllers, reduced to the given order.
        self._best_reduced: Trial | None = None

    def run(self) -> bool:
        """Return whether any controller, of whatever order, was found."""
        if (first := self._first()) is None:
            return False
        with hurried(_ITERATION_TIME):
            best = self._iterate(first)
        if self._order is None:
            finalists = [self._polished(best) if self._terms and not best.is_at_cap else best]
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
        if self._best_reduced and (lowered is None or self._best_reduced.beats(lowered)):
            starts.insert(0, self._improved(self._best_reduced))
        return [start if start.is_at_cap else self._polished(start) for start in starts]

    def _polished(self, trial: Trial) -> Trial:
        fraction = _LEAST_POLISH if self._order is None else _LEAST_K_STEP
        for _ in range(_MOST_POLISHES):
            before, trial = trial, self._improved(trial, _POLISHING)
            if not trial.beats(before, fraction) or trial.is_at_cap or winding_up():
                break
        return trial if trial.beats(before) or before.needs_new_scalings else before

    def _first(self) -> Trial | None:
        """Design for the nominal gain, which sets the units, and then with static multipliers."""
        plant, terms = self._plant, self._terms
        if not len(plant.performance_channels[0]):
            return self._k_step(plant, scalings(plant, terms, None, 1.0, None), 1.0)
        bare = plant.without_blocks()
        gain = bare.typical_gain
        if (nominal := self._k_step(bare, scalings(bare, [], None, 1.0, gain), 1.0)) is None:
            return None
        gain *= _GAIN_SLACK / nominal.margin
        plant = plant.in_units_of(nominal.controller, 1.0, gain)
        static = scalings(plant, terms, None, 1.0, gain)
        if not terms:
            return Trial(plant, nominal.controller, static, _GAIN_SLACK)
        return self._k_step(plant, static, 1.0) or Trial(plant, nominal.controller, static, 0.0)

    def _iterate(self, trial: Trial) -> Trial:
        """Return the best trial. The last iteration is left for the caller to finish and offer."""
        best = None
        for count in range(_MOST_ITERATIONS if self._terms else 0):
            trial = self._improved(trial)
            if best and not trial.beats(best, _LEAST_PROGRESS):
                return trial if trial.beats(best) else best
            if trial.is_at_cap or winding_up():
                return trial
            if not self._offer(trial) and best:
                break
            best = trial
            following = self._k_step(trial.plant, trial.scalings, trial.margin or 1.0)
            # The first controller has too few states to show what tuning can make of more.
            if following and (not count or following.beats(trial, _LEAST_K_STEP)):
                trial = following
            elif not trial.needs_new_scalings:
                break
        return best or trial

    def _improved(self, trial: Trial, barrier_parameters: Sequence[float] = _TUNING) -> Trial:
        """Tune the controller. Its margin counts only once each delay is linearised near it."""
        trial = self._tuned(
            self._d_step(trial) if trial.needs_new_scalings else trial, barrier_parameters
        )
        for _ in range(_MOST_REFITS):
            if trial.margin and not trial.scalings.are_valid_at(trial.margin) and not winding_up():
                trial = self._d_step(trial)
        return trial

    def _k_step(self, plant: OpenLoop, fixed: Scalings, guess: float) -> Trial | None:
        """Return the H∞ controller for these multipliers, with its order reduced."""
        self._record.announce("H∞ step")
        band = plant.band if fixed.band is None else fixed.band
        limits = guess, fixed.most_margin, plant.speed_range[1]
        with ignoring_breakdown():
            weighted = weighted_plant(plant, fixed)
            if step := optimal_controller(weighted, plant.shape, band, *limits):
                if step.regularisation and _REGULARISED not in self._record.notes:
                    self._record.notes.append(_REGULARISED)
                trial = Trial(plant, step.controller, fixed, step.margin)
                fewer = Truncations(trial).shortest(self._loss)
                return with_margin(replace(trial, controller=fewer))
        return None

    def _loss(self, order: int) -> float:
        """Return the fraction of the margin that a reduction to this order may cost."""
        before_tuning = min(_LOSS_BEFORE_TUNING * max(order / _SMALL_ORDER, 1) ** 2, _MOST_LOSS)
        return before_tuning if self._terms else _FINAL_LOSS

    def _d_step(self, trial: Trial) -> Trial:
        """Return the controller with new multipliers, whose poles and units suit its loop."""
        self._record.announce("multiplier step")
        ranges = margin = trial.margin or 1.0
        if (gain := trial.scalings.gain) is not None:
            gain, ranges = _GAIN_SLACK * gain / max(margin, 1.0), min(margin, 1.0)
            margin = _GAIN_SLACK if trial.is_robust else margin
        with ignoring_breakdown():
            plant = trial.plant.in_units_of(trial.controller, ranges, gain and gain / margin)
            band = active_band(replace(trial, plant=plant).loop).clip(*plant.speed_range)
            fresh = scalings(plant, self._terms, band, margin, gain)
            found = path_followed(Trial(plant, trial.controller, fresh, margin), _FITTING)
            if found.margin:
                return found
        return trial

    def _tuned(self, trial: Trial, barrier_parameters: Sequence[float]) -> Trial:
        self._record.announce(f"tuning at order {trial.order}")
        found = path_followed(trial, barrier_parameters, tune=True)
        return found if found.beats(trial) else trial

    def _offer(self, trial: Trial) -> bool:
        """Offer the controller, reduced to the given order if it has to be.

        Return False if far less is proved for it than for the best so far.
        """
        reduced: Trial | None = trial
        if self._order is not None and trial.order > self._order:
            reduced = None
            with ignoring_breakdown():
                if controller := Truncations(trial).at_most(self._order, repair=False):
                    reduced = with_margin(replace(trial, controller=controller))
        if reduced and (self._best_reduced is None or reduced.beats(self._best_reduced)):
            self._best_reduced = reduced
        self._record.offer(reduced)
        return reduced is not trial or not self._record.fell_behind

    def _lowered(self, trial: Trial, order: int) -> Trial | None:
        """Go down to `order`, in steps that tuning can make up for."""
        while trial.order > order:
            reduced, most = (
                None,
                order if winding_up() else max(order, int(_MOST_KEPT * trial.order)),
            )
            with ignoring_breakdown():
                truncations = Truncations(trial)
                fewest = truncations.shortest(lambda _: _LOSS_PER_REDUCTION, least=order)
                if (
                    fewer := fewest
                    if len(fewest[0]) <= most
                    else truncations.at_most(most, repair=True)
                ):
                    reduced = with_margin(replace(trial, controller=fewer))
            if reduced is None:
                return None
            trial = self._improved(reduced)
        return trial

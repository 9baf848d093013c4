"""From a claim to a checked proof by D-G scalings that are constant on frequency bands.

The upper bound of μ (Fan, Tits and Doyle, 1991) is first solved on a grid of frequencies, which is
necessary for the claim. Bands are then laid over the whole axis; a frequency at which that fails
joins the grid. Near the best claim the bands become very narrow, so the claim backs off from it.
Weights of multipliers on other blocks are `shared` by all frequencies.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cdf2rdf

from ..._support.arguments import Array
from ..._support.deadline import remaining, winding_up
from ..._support.progress import log
from ...certificate import Certificate, issue
from ...check.bands.cover import BandFlaw, banded, is_time_invariant
from ...check.flaw import Flaw
from ...check.proof import Band, Piece, Proof
from ...claims import BisectionRange, Claim
from ...claims.constraints import terms_in_use
from ...loop import Loop
from ...multipliers.band_scaling import BandScaling
from ...multipliers.selection import Term
from ...solvers.problem import build
from ...solvers.scaled_plant import ScaledPlant
from ..proving.bisection import Proved, bisect_roughly, strongest
from ..proving.prover import Prover
from .cover import Axis, Cover, Patch
from .scalings import BandProblem, warped

# The claim backs off by this fraction of the tolerance, which keeps the bands wide enough.
_BACK_OFF = 0.8
# If a gap to the witness remains anyway, it backs off by this fraction of that gap.
_FRACTION_OF_GAP = 0.2
# That is limited to this many tolerances, so that a finer `tol` still gives a tighter bound.
_MOST_STEPS = 50
# A cover that needs this many more bands than the grid has cells is given up as too slow.
_MOST_EXTRA_BANDS = 300
# The claim then backs off this many times as far.
_BACK_OFF_GROWTH = 4
# If that is over this fraction of the bound, the grid is no guide, and whole proofs are bisected.
_MOST_BACK_OFF = 0.25
# After every so many bands, the tightest is tested for a peak that the grid has missed.
_PEAK_TEST_INTERVAL = 16
# Under a time limit, claims that are weaker by these fractions come first, for an early answer.
_EARLY = 0.2, 0.02
# Each cover adds the frequencies at which the last failed; more than this many mean a breakdown.
_MOST_COVERS = 60
# Shared weights are first fitted on this many frequencies, which is enough to bound them.
_FIRST_SAMPLES = 16
# Fitting them again is costly, so a cover collects this many failures first.
_FAILURES = 6
# It leaves this many cells around each failure for later, since those would fail too.
_SKIP = 1.0
# So many covers may fail the check with no new frequency, as each then avoids the last one's dips.
_RETRIES = 3
# With no witness to bound it, the objective grows by this factor, and by ever more decades.
_GROWTH = 10.0
_UNSETTLED = "the bands did not settle"


@dataclass(frozen=True, eq=False)
class _GridAttempt:
    """How a claim fares at the sample frequencies, and the shared weights that it has there."""

    margin: float
    shared: Array
    method = "bands"


class BandProver:
    """Tries claims about one loop with bands, beside one family of multipliers on other blocks."""

    def __init__(
        self, loop: Loop, model: ScaledPlant, terms: Sequence[Term], critical: Sequence[float]
    ) -> None:
        self.loop, self.model, self.terms = loop, model, tuple(terms)
        self._rational = [term for term in terms if not isinstance(term[1], BandScaling)]
        self._prover = Prover(loop, model, self._rational, None, "auto")
        #: The frequencies that have mattered so far, the latest last.
        self.critical = list(critical)
        self.cost = 0
        self.numerical_failure: str | None = None
        self.obstacle: str | None = None
        #: Whether the bands failed well before the grid did, so that the bound is approximate.
        self.is_rough = False
        #: The last cover, whose bands the next one starts from.
        self.cover: Cover | None = None
        #: Shared weights to use as they are, where only the bands are to be found.
        self.fixed: Array | None = None
        self._dips: list[float] = []
        self._shared: Array | None = None
        self._axis: Axis | None = None
        self._plain_method = "frequency"

    def problem(self, claim: Claim) -> BandProblem | None:
        """Return the problem for `claim`, or None if the homotopy theorem does not apply."""
        blocks = claim.blocks(self.loop)
        if is_time_invariant(blocks) and self.model.stable:
            problem = build(self.loop, self.model, self._rational, claim, "homotopy")
        elif (problem := self._prover.problem(claim)).theorem != "homotopy":
            self.obstacle = self._prover.obstacle
            return None
        if any(side.order for side in problem.sides):
            self.numerical_failure = (
                "bands cannot stand beside a multiplier with a frequency-domain cone"
            )
            return None
        self._axis = self._axis or Axis(problem.main.contour.grid(problem.main.poles))
        self.cost = problem.main.size * problem.main.direct.shape[1] ** 2
        return BandProblem(problem, blocks, banded(blocks))

    @property
    def axis(self) -> Axis:
        assert self._axis is not None
        return self._axis

    def attempt(self, claim: Claim) -> _GridAttempt:
        """Solve for `claim` at the critical frequencies alone, which is a necessary condition."""
        problem = self.problem(claim)
        if problem is None:
            return _GridAttempt(-1.0, np.zeros(0))
        if not problem.used:
            return _GridAttempt(self._prover.attempt(claim).margin, np.zeros(0))
        size, axis = problem.problem.main.size, self.axis
        cover = Cover(problem, axis, np.ones(size) if self.fixed is None else self.fixed)
        if size <= 1 or self.fixed is not None:  # nothing ties one frequency to another
            frequency = self.critical[-1] if self.critical else 0.0
            found = problem.solve(
                frequency, cover.valid_up_to(axis.place(frequency)), cover.shared, True
            )
            return _GridAttempt(found.margin, cover.shared)
        spread = np.linspace(0, axis.end, _FIRST_SAMPLES + size // len(self.loop.inputs) ** 2)
        places = np.union1d(spread, [axis.place(frequency) for frequency in self.critical])
        samples = [(axis.frequency(place), cover.valid_up_to(place)) for place in places]
        guess = self._shared if self._shared is not None and len(self._shared) == size else None
        margin, shared = problem.solve_shared(samples, guess)
        self._shared = shared if margin > 0 else guess
        return _GridAttempt(margin, shared)

    def shared_weights(self, claim: Claim) -> Array:
        """Return the shared weights of the last cover, or else the best at the samples."""
        return self.cover.shared if self.cover else self.attempt(claim).shared

    def prove(self, attempt: _GridAttempt, retry: bool = True) -> _GridAttempt:
        """Let the bisection converge on the grid; `decide` and `strongest` make the proofs."""
        return attempt

    def decide(self, claim: Claim) -> Proved | None:
        outcome = self._prove_on_growing_grid(claim)
        return self._found(0, outcome) if isinstance(outcome, Certificate) else None

    def _found(self, objective: float, proof: Certificate) -> Proved:
        return Proved(objective, proof, "bands" if proof.bands else self._plain_method)

    def _prove_on_growing_grid(
        self, claim: Claim, stricter: Claim | None = None
    ) -> Certificate | bool | None:
        """Repeat `_covered` while it finds new frequencies. False means that the samples fail."""
        retries = 0 if stricter else _RETRIES
        for _ in range(_MOST_COVERS):
            if (attempt := self.attempt(claim)).margin <= 0:
                return False
            if isinstance(outcome := self._covered(claim, attempt.shared, stricter), Certificate):
                return outcome
            if (retries := retries - (outcome is None)) < 0:
                break
        self.numerical_failure = self.numerical_failure or _UNSETTLED
        return None

    def strongest(
        self,
        interval: BisectionRange,
        floor: float,
        announce: Callable[[Claim], None],
        keep: Callable[[Proved], None],
    ) -> None:
        """Hand `keep` proofs above `floor`, the last of which is the strongest that bands give."""

        def outcome_at(objective: float) -> bool | None:
            announce(claim := interval.claim(objective))
            before = self.cover
            if not isinstance(outcome := self._prove_on_growing_grid(claim, claim), Certificate):
                self.cover = before  # its many narrow bands would slow each later check
                return outcome
            keep(self._found(objective, outcome))
            return True

        ceiling = interval.limit
        outcome: bool | None = False
        if interval.guess is not None:
            # No member bounds the claim. Far out the bands are too narrow to lay, so start low.
            top = ceiling - _BACK_OFF * interval.step(ceiling)
            objective, growth = min(max(interval.guess, _GROWTH * floor), top), _GROWTH
            while outcome := outcome_at(objective):
                if objective == top or winding_up():
                    return
                floor, objective, growth = objective, min(growth * objective, top), growth * _GROWTH
            ceiling = objective
        if outcome is False:
            floor, ceiling = self._from_samples(interval, floor, ceiling, announce, keep)
        if ceiling > floor:
            self.numerical_failure, self.is_rough = self.numerical_failure or _UNSETTLED, True
            log.info("the grid is no guide to the bands, so whole proofs are bisected")
            bisect_roughly(outcome_at, floor, ceiling)

    def _from_samples(
        self,
        interval: BisectionRange,
        floor: float,
        limit: float,
        announce: Callable[[Claim], None],
        keep: Callable[[Proved], None],
    ) -> tuple[float, float]:
        """Prove nearly the best claim that holds at the samples. Return what is left open."""
        early = list(_EARLY) if math.isfinite(remaining()) and not floor else []
        ceiling, factor, settled = replace(interval, limit=limit, guess=None), 1.0, False

        def back_off(objective: float) -> float:
            step, gap = interval.step(objective), interval.limit - objective
            return factor * max(_BACK_OFF * step, min(_FRACTION_OF_GAP * gap, _MOST_STEPS * step))

        for _ in range(_MOST_COVERS):
            if not settled:
                coarse = replace(ceiling, step=lambda objective: back_off(objective) / 2)
                if (found := strongest(self, coarse, 0.0, announce)) is None:
                    return floor, floor
                best, ceiling = (
                    found.objective,
                    replace(interval, limit=found.objective, guess=None),
                )
            objective = best - max(back_off(best), best * early[0] if early else 0)
            if objective <= floor:
                return floor, floor
            announce(claim := interval.claim(objective))
            attempt = self.attempt(claim)
            stricter = interval.claim(objective + back_off(best) / 2)
            outcome = self._covered(claim, attempt.shared, stricter) if attempt.margin > 0 else None
            if isinstance(outcome, Certificate):
                keep(self._found(objective, outcome))
                if not early or winding_up():
                    return objective, objective
                floor, early = objective, early[1:]
            elif outcome is None:
                factor *= _BACK_OFF_GROWTH
                if back_off(best) > _MOST_BACK_OFF * best:
                    break
            settled = outcome is not False
        return floor, objective

    def _covered(
        self, claim: Claim, shared: Array, stricter: Claim | None = None
    ) -> Certificate | bool | None:
        """Return a proof; or False if some frequency fails, or None if the claim has to back off.

        A frequency also fails if its bands are narrow because the claim `stricter` fails there.
        """
        problem = self.problem(claim)
        assert problem is not None
        if not problem.used:  # as when a margin shrinks each discrete delay to no sample at all
            plain = self._prover.decide(claim)
            self._plain_method = plain.method if plain else self._plain_method
            return plain.proof if plain else None
        earlier = self.cover.patches if self.cover else []
        self.cover = cover = Cover(problem, self.axis, shared, self._dips)
        cover.keep(earlier)
        seeds = [*map(self.axis.place, self.critical[::-1]), 0.0, self.axis.end]
        for _ in range(2):  # the check may find a dip between the probes, which is then mended
            failures: list[float] = []
            for count, patch in enumerate(cover.fill([(0.0, self.axis.end)], seeds, _SKIP)):
                if patch.scaling.margin <= 0:
                    failures.append(self.axis.frequency(patch.centre))
                if stricter and count % _PEAK_TEST_INTERVAL == _PEAK_TEST_INTERVAL - 1:
                    failures += self._missed_peak(cover, stricter)
                if len(failures) >= (_FAILURES if len(shared) > 1 else 1):
                    break
                if stricter and count > _MOST_EXTRA_BANDS + self.axis.end:
                    return None if not failures else self._add_samples(failures)
            log.debug("%d bands are laid; they fail at %s", len(cover.patches), failures)
            if failures:
                return self._add_samples(failures)
            try:
                return issue(self.proof(claim, shared, Piece(self.bands(cover.patches))))
            except Flaw as flaw:
                self.numerical_failure = f"the solver's answer failed the check ({flaw})"
                if not isinstance(flaw, BandFlaw):
                    return None
                seeds = self.note_dips(frequency for _, frequency in flaw.failures)
            cover.patches = [
                p for p in cover.patches if not any(p.low <= x <= p.high for x in seeds)
            ]
        return None

    def _missed_peak(self, cover: Cover, stricter: Claim) -> list[float]:
        """Return the frequency of the latest band of least margin, if `stricter` fails there."""
        problem, latest = self.problem(stricter), cover.patches[-_PEAK_TEST_INTERVAL:]
        if problem is None or not latest:
            return []
        place = min(latest, key=lambda patch: patch.scaling.margin).centre
        frequency = self.axis.frequency(place)
        return [frequency] * (
            problem.solve(frequency, cover.valid_up_to(place), cover.shared).margin <= 0
        )

    def _add_samples(self, failures: list[float]) -> bool | None:
        """Add samples. If they were all there already, only backing off can help."""
        known, self.critical = set(self.critical), self.critical + failures
        return None if known.issuperset(failures) else False

    def note_dips(self, frequencies: Iterable[float]) -> list[float]:
        """Note where the check failed, given as a `Band` holds it, and return the places."""
        plain = (2 * math.atan(each) if self.loop.discrete else each for each in frequencies)
        places = [self.axis.place(frequency) for frequency in plain]
        self._dips += places
        return places

    def bands(self, patches: Iterable[Patch]) -> tuple[Band, ...]:
        found = []
        for patch in sorted(patches, key=lambda patch: patch.low):
            edges = (
                *self.axis.frequencies(np.array([patch.low, patch.high])),
                patch.scaling.valid_up_to,
            )
            low, high, valid_up_to = (warped(edge, self.loop.discrete) for edge in edges)
            found += [Band(low, high, valid_up_to, patch.scaling.weights)] * (low < high)
        return tuple(found)

    def proof(self, claim: Claim, shared: Array, bands: Piece) -> Proof:
        """Return the unchecked proof that these bands make."""
        problem, empty = self.problem(claim), np.zeros((0, 0))
        assert problem is not None
        inner = None if is_time_invariant(problem.blocks) else self._prover.well_posedness(claim)[1]
        critical = warped(self.critical[-1] if self.critical else 0.0, self.loop.discrete)
        numbers = shared, self._coordinates, empty, (empty,) * len(problem.problem.sides), ()
        return Proof(
            self.loop,
            claim,
            "homotopy",
            terms_in_use(self.loop, claim, self._rational, "homotopy"),
            *numbers,
            inner,
            bands=bands,
            critical=critical,
        )

    @cached_property
    def _coordinates(self) -> Array:
        """Modal ones if they exist: the check bounds entries, and is tightest on a diagonal."""
        model = self.model
        if not model.response.modal or not len(model.A):
            return model.coordinates
        return np.linalg.solve(cdf2rdf(*np.linalg.eig(model.A))[1], model.coordinates)

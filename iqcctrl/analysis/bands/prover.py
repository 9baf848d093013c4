"""From a claim to a checked proof by scalings on frequency bands."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cdf2rdf

from ..._support.arguments import Array
from ..._support.deadline import remaining, winding_up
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
from ..proving.bisection import Found, bisect_roughly, strongest
from ..proving.prover import Prover
from .cover import Axis, Cover, Patch
from .scalings import BandProblem, warped

# Bands narrow as the claim nears the best one, so it stays this share of a step below. Where a gap
# to the witness remains anyway, it gives up this share of that gap, but no more than so many steps.
_ROOM, _SHARE_OF_GAP, _MOST_STEPS = 0.8, 0.2, 50
# If a cover takes more new bands than this beyond one a cell, the room grows by the next factor.
_CROWDED, _ROOMIER = 300, 4
# After every so many bands, the tightest is tested for a peak that the samples have missed.
_REVIEW = 16
# Under a time limit, claims with these shares of room are proved first, to have an answer early.
_EARLY = 0.2, 0.02
# Covers that are tried for one claim. Each adds the frequencies at which the last one failed.
_MOST_COVERS = 60
# With shared weights to fit: the first samples, and the failures that one cover collects.
_FIRST_SAMPLES, _FAILURES = 16, 6
# The cells on either side of a failure that such a cover leaves for later.
_SKIP = 1.0
# Covers of a given claim that may fail without finding a new frequency; the check may mend them.
_RETRIES = 3
# With no witness, the claims that are proved from below grow by this factor, then by its square.
_STRIDE = 10.0
# If a cover needs a larger fraction of the bound as slack, the samples are no guide: bisect.
_MOST_ROOM = 0.25
_UNSETTLED = "the bands did not settle"


@dataclass(frozen=True, eq=False)
class _Sampled:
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
        self.trouble: str | None = None
        self.obstacle: str | None = None
        #: Whether the bands gave out before the samples did, so that the bound is approximate.
        self.is_rough = False
        #: The last cover, whose bands the next one starts from.
        self.cover: Cover | None = None
        #: Shared weights to use as they are, where only the bands are to be found.
        self.fixed: Array | None = None
        self._suspects: list[float] = []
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
            self.trouble = "bands cannot stand beside a multiplier with a frequency-domain cone"
            return None
        self._axis = self._axis or Axis(problem.main.contour.grid(problem.main.poles))
        self.cost = problem.main.size * problem.main.direct.shape[1] ** 2
        return BandProblem(problem, blocks, banded(blocks))

    @property
    def axis(self) -> Axis:
        assert self._axis is not None
        return self._axis

    def attempt(self, claim: Claim) -> _Sampled:
        """Solve for `claim` at the critical frequencies alone, which is a necessary condition."""
        problem = self.problem(claim)
        if problem is None:
            return _Sampled(-1.0, np.zeros(0))
        if not problem.used:
            return _Sampled(self._prover.attempt(claim).margin, np.zeros(0))
        size, axis = problem.problem.main.size, self.axis
        cover = Cover(problem, axis, np.ones(size) if self.fixed is None else self.fixed)
        if size <= 1 or self.fixed is not None:  # nothing ties one frequency to another
            frequency = self.critical[-1] if self.critical else 0.0
            found = problem.solve(frequency, cover.reach(axis.place(frequency)), cover.shared, True)
            return _Sampled(found.margin, cover.shared)
        spread = np.linspace(0, axis.end, _FIRST_SAMPLES + size // len(self.loop.inputs) ** 2)
        places = np.union1d(spread, [axis.place(frequency) for frequency in self.critical])
        samples = [(axis.frequency(place), cover.reach(place)) for place in places]
        guess = self._shared if self._shared is not None and len(self._shared) == size else None
        margin, shared = problem.solve_shared(samples, guess)
        self._shared = shared if margin > 0 else guess
        return _Sampled(margin, shared)

    def shared_weights(self, claim: Claim) -> Array:
        """Return the shared weights of the last cover, or else the best at the samples."""
        return self.cover.shared if self.cover else self.attempt(claim).shared

    def prove(self, attempt: _Sampled, retry: bool = True) -> _Sampled:
        """Let the bracket settle on the samples; `decide` and `strongest` make the proofs."""
        return attempt

    def decide(self, claim: Claim) -> Found | None:
        outcome = self._settled(claim)
        return self._found(0, outcome) if isinstance(outcome, Certificate) else None

    def _found(self, strength: float, proof: Certificate) -> Found:
        return Found(strength, proof, "bands" if proof.bands else self._plain_method)

    def _settled(self, claim: Claim, stricter: Claim | None = None) -> Certificate | bool | None:
        """Repeat `_covered` while it finds new frequencies. False means that the samples fail."""
        retries = 0 if stricter else _RETRIES
        for _ in range(_MOST_COVERS):
            if (attempt := self.attempt(claim)).margin <= 0:
                return False
            if isinstance(outcome := self._covered(claim, attempt.shared, stricter), Certificate):
                return outcome
            if (retries := retries - (outcome is None)) < 0:
                break
        self.trouble = self.trouble or _UNSETTLED
        return None

    def strongest(
        self,
        ladder: BisectionRange,
        floor: float,
        tick: Callable[[Claim], None],
        keep: Callable[[Found], None],
    ) -> None:
        """Hand `keep` proofs above `floor`, the last of which is the strongest that bands give."""

        def outcome_at(strength: float) -> bool | None:
            tick(claim := ladder.claim(strength))
            before = self.cover
            if not isinstance(outcome := self._settled(claim, claim), Certificate):
                self.cover = before  # its many narrow bands would slow each later check
                return outcome
            keep(self._found(strength, outcome))
            return True

        ceiling = ladder.limit
        outcome: bool | None = False
        if ladder.guess is not None:
            # No member bounds the claim. Far out the bands are too narrow to lay, so start low.
            top = ceiling - _ROOM * ladder.step(ceiling)
            strength, stride = min(max(ladder.guess, _STRIDE * floor), top), _STRIDE
            while outcome := outcome_at(strength):
                if strength == top or winding_up():
                    return
                floor, strength, stride = strength, min(stride * strength, top), stride * _STRIDE
            ceiling = strength
        if outcome is False:
            floor, ceiling = self._from_samples(ladder, floor, ceiling, tick, keep)
        if ceiling > floor:
            self.trouble, self.is_rough = self.trouble or _UNSETTLED, True
            bisect_roughly(outcome_at, floor, ceiling)

    def _from_samples(
        self,
        ladder: BisectionRange,
        floor: float,
        limit: float,
        tick: Callable[[Claim], None],
        keep: Callable[[Found], None],
    ) -> tuple[float, float]:
        """Prove nearly the best claim that holds at the samples. Return the strengths left open."""
        early = list(_EARLY) if math.isfinite(remaining()) and not floor else []
        ceiling, roomier, settled = replace(ladder, limit=limit, guess=None), 1.0, False

        def room(strength: float) -> float:
            step, gap = ladder.step(strength), ladder.limit - strength
            return roomier * max(_ROOM * step, min(_SHARE_OF_GAP * gap, _MOST_STEPS * step))

        for _ in range(_MOST_COVERS):
            if not settled:
                coarse = replace(ceiling, step=lambda strength: room(strength) / 2)
                if (found := strongest(self, coarse, 0.0, tick)) is None:
                    return floor, floor
                best, ceiling = found.strength, replace(ladder, limit=found.strength, guess=None)
            strength = best - max(room(best), best * early[0] if early else 0)
            if strength <= floor:
                return floor, floor
            tick(claim := ladder.claim(strength))
            attempt = self.attempt(claim)
            stricter = ladder.claim(strength + room(best) / 2)
            outcome = self._covered(claim, attempt.shared, stricter) if attempt.margin > 0 else None
            if isinstance(outcome, Certificate):
                keep(self._found(strength, outcome))
                if not early or winding_up():
                    return strength, strength
                floor, early = strength, early[1:]
            elif outcome is None:
                roomier *= _ROOMIER
                if room(best) > _MOST_ROOM * best:
                    break
            settled = outcome is not False
        return floor, strength

    def _covered(
        self, claim: Claim, shared: Array, stricter: Claim | None = None
    ) -> Certificate | bool | None:
        """Return a proof; or False if some frequency fails, or None if the claim needs more room.

        A frequency also fails if its bands are narrow because the claim `stricter` fails there.
        """
        problem = self.problem(claim)
        assert problem is not None
        if not problem.used:  # as when a margin shrinks each discrete delay to no sample at all
            attempt = self._prover.attempt(claim)
            plain = self._prover.prove(attempt) if attempt.margin > 0 else None
            self._plain_method = attempt.method
            return plain
        earlier = self.cover.patches if self.cover else []
        self.cover = cover = Cover(problem, self.axis, shared, self._suspects)
        cover.keep(earlier)
        seeds = [*map(self.axis.place, self.critical[::-1]), 0.0, self.axis.end]
        for _ in range(2):  # the check may find a dip between the probes, which is then mended
            failures: list[float] = []
            for count, patch in enumerate(cover.fill([(0.0, self.axis.end)], seeds, _SKIP)):
                if patch.scaling.margin <= 0:
                    failures.append(self.axis.frequency(patch.centre))
                if stricter and count % _REVIEW == _REVIEW - 1:
                    failures += self._pinched(cover, stricter)
                if len(failures) >= (_FAILURES if len(shared) > 1 else 1):
                    break
                if stricter and count > _CROWDED + self.axis.end:
                    return None if not failures else self._note(failures)
            if failures:
                return self._note(failures)
            try:
                return issue(self.proof(claim, shared, Piece(self.bands(cover.patches))))
            except Flaw as flaw:
                self.trouble = f"the solver's answer failed the check ({flaw})"
                if not isinstance(flaw, BandFlaw):
                    return None
                seeds = self.suspect(frequency for _, frequency in flaw.failures)
            cover.patches = [
                p for p in cover.patches if not any(p.low <= x <= p.high for x in seeds)
            ]
        return None

    def _pinched(self, cover: Cover, stricter: Claim) -> list[float]:
        """Return the frequency of the latest band of least margin, if `stricter` fails there."""
        problem, latest = self.problem(stricter), cover.patches[-_REVIEW:]
        if problem is None or not latest:
            return []
        place = min(latest, key=lambda patch: patch.scaling.margin).centre
        frequency = self.axis.frequency(place)
        return [frequency] * (
            problem.solve(frequency, cover.reach(place), cover.shared).margin <= 0
        )

    def _note(self, failures: list[float]) -> bool | None:
        """Add samples. If they were all there already, only more room can help."""
        known, self.critical = set(self.critical), self.critical + failures
        return None if known.issuperset(failures) else False

    def suspect(self, frequencies: Iterable[float]) -> list[float]:
        """Note where the check failed, given as a `Band` holds it, and return the places."""
        plain = (2 * math.atan(each) if self.loop.discrete else each for each in frequencies)
        places = [self.axis.place(frequency) for frequency in plain]
        self._suspects += places
        return places

    def bands(self, patches: Iterable[Patch]) -> tuple[Band, ...]:
        found = []
        for patch in sorted(patches, key=lambda patch: patch.low):
            edges = (*self.axis.frequencies(np.array([patch.low, patch.high])), patch.scaling.reach)
            low, high, reach = (warped(edge, self.loop.discrete) for edge in edges)
            found += [Band(low, high, reach, patch.scaling.weights)] * (low < high)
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

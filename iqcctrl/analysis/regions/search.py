"""The search for a regional proof: families of multipliers, the rate of a peak, and the check."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..._support.deadline import winding_up
from ..._support.limits import MOST_REGIONAL_CHANNELS, MOST_REGIONAL_STATES
from ..._support.progress import log
from ..._support.scalar_search import best_fraction
from ...certificate import issue
from ...certificate.regional import RegionalCertificate
from ...check.flaw import Flaw
from ...check.proof import RegionalProof
from ...check.regions.local_iqcs import LOCALISED, local_iqcs
from ...check.regions.theorem import THEOREM
from ...claims.regional import Regional
from ...loop import Loop
from ...lti.connect import IllPosedError
from ...multipliers import Hints, Sector, ZamesFalb
from ...multipliers.selection import Term, assign, resolve
from ...report.layout import rounded
from ..linearisation import closed_dynamics, small_signal_dynamics
from .enlargement import Enlargement
from .lmi import RegionalSolution
from .signal_bounds import BoundPropagation, SignalBounds

# Richer multipliers are chosen only while P stays this small: a solve costs its fourth power.
_MOST_CHOSEN_ORDER = 16
# The levels of richness that are tried on the blocks that are not known functions.
_LEVELS = (0, 1, 2)
# Zames-Falb multipliers on the known functions are tried at this level.
_MEMORY_LEVEL = 1
# A stated value lies this far on the safe side of the solution's, which covers its rounding.
_ROUNDING_MARGIN = 1 + 1e-9
# Inputs this much larger than asked are made to fit first, which leaves slack for the output.
_HEADROOM = 1.1
# A peak's rate is first tried at these fractions of the slowest decay.
_RATE_GRID = (0.25, 0.5, 0.75)
# The best fraction is then found this closely; the bound is flat near it.
_RATE_ACCURACY = 0.03
# When a size is too large, this fraction of the largest is offered, so that the gain is finite.
_OFFERED_FRACTION = 0.99
# If that size fails when it is asked afresh, up to this many are tried, at growing distances.
_MOST_OFFERS = 4
# The size that is offered has this many digits, so that the printed one is the proved one.
_OFFERED_DIGITS = 3


def _offered(fits: float, steps: int = 1) -> float:
    return float(rounded(fits * _OFFERED_FRACTION**steps, _OFFERED_DIGITS, up=False))


class RegionalSearch:
    """Checks its arguments when it is made. `best` is always the best that passed the check."""

    def __init__(self, loop: Loop, claim: Regional, multipliers: Any, tol: float) -> None:
        states, inputs = loop.matrices(claim.performance)[1].shape
        if not states:
            raise ValueError("loop has no states, so it has no region; give the plant dynamics")
        if states > MOST_REGIONAL_STATES or inputs > MOST_REGIONAL_CHANNELS:
            raise ValueError(
                f"loop has {states} states and {inputs} inputs in play, and the limits for a "
                f"regional proof are {MOST_REGIONAL_STATES} and {MOST_REGIONAL_CHANNELS}; reduce "
                "the plant with control.balred, or the network"
            )
        self.loop, self.claim, self._tol, self._multipliers = loop, claim, tol, multipliers
        # The search sees points of about unit size. A power of two scales them exactly.
        self._scaled, self._unit = claim, 1.0
        if points := claim.points:
            self._unit = 2.0 ** round(math.log2(np.abs(points).max()))
            self._scaled = claim.changed(contains=np.array(points) / self._unit)
        given, dt = loop.multipliers if multipliers is None else multipliers, loop.system.dt
        # Where a function has no global class, its multipliers are matched to a local one.
        blocks = [b.local_class if math.isnan(b.width) else b for b in loop.blocks]
        self._given = own = assign(blocks, given, dt, claim.rated, True, choose=False)
        self._known = {i for i, block in enumerate(loop.blocks) if block.known_function}
        self._automatic = sorted(self._known - {index for index, _ in own})
        every = assign(blocks, given, dt, claim.rated, True)
        self._terms = [term for term in every if term[0] not in self._automatic]
        self.propagation = BoundPropagation(loop, claim)
        self.best: RegionalCertificate | None = None
        #: While the inputs that fit are smaller than was asked: their size, and how it was found.
        self.too_small: tuple[float, Enlargement, RegionalSolution] | None = None
        self._merit = 0.0
        self._rate_fraction: float | None = None

    def run(self) -> None:
        self._search()
        if self.best is not None or not self.too_small:
            return
        fits, enlargement, found = self.too_small
        size = _offered(fits)
        enlargement.claim = enlargement.claim.changed(up_to=size)
        self._lower_gain(enlargement, found)
        # The search is local, and its path depends on the size. So a size is offered only once the
        # very search that the user would repeat has proved it.
        for attempt in range(_MOST_OFFERS):
            if winding_up():
                return
            claim = self.claim.changed(up_to=size)
            again = RegionalSearch(self.loop, claim, self._multipliers, self._tol)
            again._search()
            if again.best:
                self.best = again.best
                return
            size = _offered(
                min(size, again.too_small[0] if again.too_small else size), 4 ** (attempt + 1)
            )

    def _search(self) -> None:
        self._poles = np.linalg.eigvals(small_signal_dynamics(self.loop)).astype(complex)
        guess = None
        for terms in self._families():
            log.info("regional multipliers: %s", [term for _, term in terms])
            if self._merit == math.inf or (winding_up() and (self.best or self.too_small)):
                break
            if self.claim.rated:
                self._over_rates(terms)
            else:
                guess = self._prove(
                    Enlargement(self.loop, self._scaled, terms, self.propagation, self._tol), guess
                )[1]

    def _families(self) -> Iterator[tuple[Term, ...]]:
        loop = self.loop
        seen: list[tuple[Term, ...]] = []
        poles = tuple(sorted((p for p in self._poles.tolist() if p.imag >= 0), key=abs))
        blocks = [block.local_class for block in loop.blocks]
        speed = math.exp(np.log(np.abs(self._poles) + np.finfo(float).tiny).mean())
        memory = ZamesFalb(1) if loop.discrete else ZamesFalb(1, poles=[speed])
        local = self.propagation.vanishing().local
        for level, has_memory in [*((level, False) for level in _LEVELS), (_MEMORY_LEVEL, True)]:
            hints = Hints(loop.discrete, level, poles)
            terms = tuple(
                (index, each)
                for index, term in self._terms
                for block in [blocks[index] if type(term) in LOCALISED else loop.blocks[index]]
                for _, each in resolve([(0, term)], [block], hints)
            )
            terms += tuple((index, memory if has_memory else Sector()) for index in self._automatic)
            if terms in seen:
                continue
            claim = self._at_rate(0.5) if self.claim.rated else self.claim
            found = local_iqcs(loop, claim, terms, self.propagation.paths, local)
            order = len(loop.system.A) + sum(len(each.iqc.form.A) for each in found)
            if not seen and order > MOST_REGIONAL_STATES:
                raise ValueError(
                    f"multipliers bring the states to {order}, and the limit for a regional proof "
                    f"is {MOST_REGIONAL_STATES}; lower their order"
                )
            if not seen or order <= _MOST_CHOSEN_ORDER:
                seen.append(terms)
                yield terms

    def _at_rate(self, fraction: float) -> Regional:
        # Squared, since the rate that can be proved may be far below that of small signals.
        if self.loop.discrete:
            decay = 1 - fraction**2 * (1 - np.abs(self._poles).max())
        else:
            decay = -(fraction**2) * self._poles.real.max()
        return self.claim.changed(decay=float(decay))

    def _over_rates(self, terms: tuple[Term, ...]) -> None:
        if (
            self._rate_fraction is not None
        ):  # richer multipliers keep the rate that simpler ones found
            self._prove(
                Enlargement(
                    self.loop,
                    self._at_rate(self._rate_fraction),
                    terms,
                    self.propagation,
                    self._tol,
                ),
                None,
            )
            return

        def cost(fraction: float) -> float:
            """Rank by the gain, and below every gain by the size of the inputs that fit."""
            if winding_up() and (self.best or self.too_small):
                return math.inf
            enlargement = Enlargement(
                self.loop, self._at_rate(fraction), terms, self.propagation, self._tol
            )
            inverse_gain, size = self._prove(enlargement, None)[0]
            return -inverse_gain if inverse_gain else 1 / size if size else math.inf

        self._rate_fraction = best_fraction(cost, _RATE_GRID, _RATE_ACCURACY)

    def _prove(
        self, enlargement: Enlargement, guess: SignalBounds | None
    ) -> tuple[tuple[float, float], SignalBounds | None]:
        """Return a score, of the inverse gain and then the size, and bounds to go on from."""
        everywhere = (
            enlargement.feasible_point(self.propagation.everywhere())
            if self._may_be_global()
            else None
        )
        if not self.claim.performance:
            if everywhere and self._accept(enlargement, everywhere, math.inf):
                return (math.inf, 0.0), None
            if (found := enlargement.start("region", guess)) is None:
                return (0.0, 0.0), guess
            found = self._improved(enlargement, found, "region")
            return (0.0, 0.0), found.bounds
        size, merit = self.claim.input_size, 0.0
        if everywhere:
            merit = self._lower_gain(
                enlargement, everywhere.times(1 / everywhere.weights[-3] / size**2)
            )
        if (everywhere and not self._known) or (found := enlargement.start("size", guess)) is None:
            return (merit, 0.0), guess
        found = enlargement.improve(found, "size", lambda _: None, size * _HEADROOM)
        if (fits := enlargement.merit(found, "size")) > size:
            merit = max(
                merit,
                self._lower_gain(enlargement, found.times(max(fits / size / _HEADROOM, 1) ** 2)),
            )
        if not merit and (self.too_small is None or min(fits, size) > self.too_small[0]):
            self.too_small = min(fits, size), enlargement, found
        return (merit, fits), found.bounds

    def _may_be_global(self) -> bool:
        """Whether the loop is stable with each function in turn at its extreme slopes."""
        blocks = self.loop.blocks
        if not all(blocks[index].extremes for index in self._known):
            return False
        usual = [block.linearisation for block in blocks]
        for index, edge in ((i, edge) for i in self._known for edge in blocks[i].extremes):
            gains = [*usual[:index], edge, *usual[index + 1 :]]
            try:
                poles = np.linalg.eigvals(closed_dynamics(self.loop, gains))
            except (IllPosedError, np.linalg.LinAlgError):
                return False
            if (np.abs(poles) - 1 if self.loop.discrete else poles.real).max() >= 0:
                return False
        return True

    def _lower_gain(self, enlargement: Enlargement, found: RegionalSolution) -> float:
        size = enlargement.claim.input_size
        first = enlargement.solve(replace(found.bounds, size=size), found, "gain")
        if first is None or not first.feasible:
            return 0.0
        return enlargement.merit(self._improved(enlargement, first, "gain"), "gain")

    def _improved(
        self, enlargement: Enlargement, first: RegionalSolution, objective: Any
    ) -> RegionalSolution:
        """Improve a solution, and keep the best one that passes the check, even when cut short."""
        history = [first]
        try:
            return enlargement.improve(first, objective, history.append)
        finally:
            for found in reversed(history):
                merit = enlargement.merit(found, objective)
                if merit <= self._merit or self._accept(enlargement, found, merit):
                    break

    def _in_use(self, enlargement: Enlargement, found: RegionalSolution) -> tuple[Term, ...]:
        """Return the terms that gave the proof an IQC, and `Sector` for each local sector."""
        every = local_iqcs(
            self.loop,
            enlargement.claim,
            enlargement.terms,
            self.propagation.paths,
            found.bounds.local,
        )
        driven = {each.w[0] for each in every if each.is_implied and not each.for_peak}
        sectors = [
            (index, Sector())
            for index in sorted(self._known)
            if not driven.isdisjoint(self.propagation.paths.places[index][0])
        ]
        return (
            *sectors,
            *(term for term in enlargement.terms if any(f.term is term for f in every)),
        )

    def left_out(self) -> list[str]:
        """Return a note for each multiplier of the user's that the best proof could not use."""
        used = {(index, type(term)) for index, term in self.best.terms} if self.best else set()
        return [
            f"{term} was left out (block {index}): it has no hard IQC that this proof can use"
            for index, term in self._given
            if self.best and (index, type(term)) not in used and self.loop.blocks[index].width != 0
        ]

    def _accept(self, enlargement: Enlargement, found: RegionalSolution, merit: float) -> bool:
        if self.claim.performance:
            claim = enlargement.claim.at(float(_ROUNDING_MARGIN / merit))
        else:
            claim = self.claim.at(float(merit / _ROUNDING_MARGIN / self._unit))
        assert found.basis is not None
        proof = RegionalProof(
            self.loop,
            claim,
            THEOREM,
            self._in_use(enlargement, found),
            found.weights,
            np.eye(len(self.loop.system.A)),
            found.storage,
            found.sides,
            signal_bounds=found.bounds.radii,
            basis=found.basis,
        )
        try:
            self.best, self._merit = cast(RegionalCertificate, issue(proof)), merit
        except Flaw as flaw:
            log.info("a regional solution failed the check: %s", flaw)
            return False
        return True

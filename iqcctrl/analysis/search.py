"""One claim about one loop: its witness first, then richer and richer families of multipliers."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

from .._support.cutting_short import OUT_OF_TIME, run_or_cut_short
from .._support.deadline import hurried, lifted, winding_up
from .._support.progress import Progress
from ..certificate import Certificate
from ..check.plant import unresolved_pole
from ..claims import BisectionRange, Claim, Witness
from ..lti.connect import IllPosedError
from ..multipliers import Hints
from ..multipliers.selection import Term, assign
from ..result import Result
from ..solvers.backends import backend
from ..solvers.scaled_plant import ScaledPlant, prepare
from ..witness import InteriorSearch, LinearSearch
from . import reasons
from .bands.prover import BandProver
from .bands.splitting import MOST_PIECES, Obstacle, split
from .families import METHODS, Families
from .proving.bisection import COSTLY, VERY_COSTLY, Found, strongest, try_variants
from .proving.prover import Prover, TooLargeError
from .requirements import require_loop, require_size
from .result_builder import Findings

# After a costly or a very costly family, a richer one is tried only if this share is at stake.
_WORTHWHILE, _WORTH_A_LONG_WAIT = 5e-3, 3e-2
# Beside other blocks a gap is usual, so bands follow only if the bound is off by this share.
_UNEXPLAINED = 1.0
# A family has added nothing if it gains under this many steps, or this share of the bound.
_IDLE_STEPS, _IDLE_SHARE = 5, 1e-3
# A loop that seems marginal gets this many families.
_MARGINAL_TRIES = 2
# If this many families prove nothing, a member inside the ranges may be at fault.
_CHEAP_TRIES = 2
# A witness within this ratio of the bound is not worth a slower search.
_TIGHT = 1.001
# Richer families do not lift a margin to 1 from below this, once it has stopped improving.
_WITHIN_REACH = 0.8
# Floats cannot follow a finer tolerance.
FINEST = 1e-12
# Under a time limit, the witness search winds up after this share of it.
_WITNESS_SHARE = 0.25
# Splitting narrows the gap by this factor at a time, and in the end uses this share of `gap`.
_GAP_STRIDE, _GAP_USED = 8, 0.98


class Search:
    """Checks its arguments when it is made, and answers when it is run."""

    def __init__(self, loop: Any, claim: Any, multipliers: Any, solver: Any, method: Any) -> None:
        require_loop(loop)
        if not isinstance(claim, Claim):
            raise TypeError(f"claim must be a Claim, such as Gain(), got {claim!r}")
        if not isinstance(method, str) or method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, got {method!r}")
        backend(solver)
        require_size(loop, claim, method)
        self.loop, self.claim = loop, claim
        self._given = loop.multipliers if multipliers is None else multipliers
        self.terms = assign(loop.blocks, self._given, loop.system.dt, claim.rated, claim.terminal)
        claim.require(loop)
        if not claim.is_question and not claim.in_range(loop.discrete):
            raise ValueError(f"claim is out of range: {claim}")
        for index, term in self.terms:
            if objection := claim.objection(loop.blocks[index], term):
                raise ValueError(f"multipliers: {objection}")
        self.findings = Findings(loop, claim)
        own = {
            i
            for i, _ in assign(loop.blocks, self._given, loop.system.dt, claim.rated, choose=False)
        }
        chosen = [index for index in range(len(loop.blocks)) if index not in own]
        self._families = Families(loop, claim, self.terms, chosen, solver, method)
        self._tried: list[Prover | BandProver] = []
        self._offered: Sequence[Term] = self.terms
        self.best: Found | None = None
        #: A value that is thought to hold. If it is `enough`, no better one is sought, and the
        #: search for a witness is brief.
        self.expected: float | None = None
        self.enough = False
        self._searched_inside = False

    def run(
        self, tol: float, progress: Progress, gap: float | None = None, executor: Any = None
    ) -> Result:
        """Return the result; when time runs out or on Ctrl-C, the best that has been proved."""
        self._tol, self._progress = tol, progress
        return run_or_cut_short(lambda: self._run(gap, executor), self._cut_short)

    def _run(self, gap: float | None, executor: Any) -> Result:
        if (refuted := self._refutation()) is not None:
            return refuted
        self._grow()
        if self.best and self._is_settled(self.best) and self._drops_witness():
            self._grow()
        self._try_stated_ranges()
        self._search_inside()
        if not self.best and self._is_refuted():
            return self.findings.refuted()
        if gap is not None:
            self._close(gap, executor)
        if winding_up() and not (self.best and self._is_settled(self.best)):
            return self._cut_short(OUT_OF_TIME)
        return self._success(self.best) if self.best else self._failure()

    def _refutation(self) -> Result | None:
        """Find the witness, and return the result if it leaves nothing to prove."""
        loop, claim = self.loop, self.claim
        if self.prepare() is None:
            gains, value = (
                tuple(map(claim.anchor, loop.blocks)),
                claim.worst_possible(loop.discrete),
            )
            self.findings.witness = Witness(value, gains, unstable=True, ill_posed=True)
            return self.findings.refuted()
        self.survey = LinearSearch(loop, self.model)
        if self.findings.has_members:
            with hurried(0 if self.enough else _WITNESS_SHARE):
                self.findings.witness = claim.worst_member(self.survey)
            if self._is_refuted() and not self._drops_witness():
                return self.findings.refuted()
        # The check would refuse every proof. A margin may still hold for smaller ranges.
        if not claim.grows and (doubt := unresolved_pole(loop, loop.blocks)):
            self.findings.witness = None
            return self.findings.result(reason=f"could not decide: {doubt}", unsure=True)
        obstacle = claim.obstacle(loop)
        return self.findings.result(reason=obstacle) if obstacle else None

    def _is_refuted(self) -> bool:
        witness = self.findings.witness
        return witness is not None and self.claim.is_refuted_by(witness, self.loop.discrete)

    def _search_inside(self) -> None:
        """Search the inside of the ranges for a worse witness, once, if the proof leaves a gap."""
        claim, known, best = self.claim, self.findings.witness, self.best
        if self._searched_inside or self.enough or not self.findings.has_members or winding_up():
            return
        if best and (self._is_settled(best) or self._ladder().limit < _TIGHT * best.strength):
            return
        self._searched_inside, self._progress.detail = True, "searching inside the ranges"
        survey = InteriorSearch(self.loop, self.model, known, best.strength if best else None)
        if (found := survey.worst_member(claim)) is None:
            return
        sign = 1 if claim.is_upper_bound(self.loop.discrete) else -1
        if not known or (found.unstable, sign * found.value) > (known.unstable, sign * known.value):
            self.findings.witness = found

    def _try_stated_ranges(self) -> None:
        """Prove a margin of 1 as `analyze` would, if the search for the best one fell short."""
        claim, proved = self.claim, self.best.strength if self.best else 0.0
        if not claim.grows or not claim.is_question or self.expected is not None or winding_up():
            return
        if not proved < 1 < self._ladder().limit:
            return
        if 0 < proved < _WITHIN_REACH and not any(each.trouble for each in self._tried):
            return
        stated = copy(self)
        stated.claim, stated.best, stated._tried = claim.at(1.0), None, []
        stated.findings, stated._searched_inside = Findings(self.loop, stated.claim), True
        stated._grow()
        if stated.best:
            self.best, self._offered = replace(stated.best, strength=1.0), stated._offered

    def _drops_witness(self) -> bool:
        """Forget a witness that is in the way, if the multipliers can tell it from the block."""
        if not self.findings.witness or all(term.holds_for_gains for _, term in self.terms):
            return False
        if not self.model.stable and not any(term.assumed for _, term in self.terms):
            return False  # every built-in multiplier holds for the nominal gain
        self.findings.witness, self.findings.has_members, self._tried = None, False, []
        return True

    def prepare(self) -> ScaledPlant | None:
        """Return the scaled plant, or None if the loop is ill-posed at its nominal gains."""
        try:
            self.model = prepare(self.loop, self.claim)
        except IllPosedError:
            return None
        return self.model

    def prover(self, level: int, bands: bool = False) -> Any:
        """Return a prover whose multipliers are as rich as `level` asks."""
        binding = self.findings.witness.frequency if self.findings.witness else None
        known = self._tried[-1].critical if self._tried else []
        if binding is not None and (not self._tried or bands and binding not in known):
            known = [*known, binding]
        return self._families.prover(self.model, level, bands, binding, known, bool(self._tried))

    def _ladder(self, claim: Claim | None = None) -> BisectionRange:
        attained = self.findings.witness.value if self.findings.witness else None
        claim = claim or self.claim
        ladder = claim.bisection_range(self.survey, attained, self._tol)
        if self.expected is None:
            return ladder
        hoped = claim.bisection_range(self.survey, self.expected, self._tol)
        if self.enough and hoped.limit < ladder.limit:
            return hoped
        return replace(ladder, likely=hoped.limit - hoped.step(hoped.limit))

    def _is_settled(self, best: Found) -> bool:
        """Whether nothing stronger can be proved."""
        if not self.claim.is_question:
            return True
        ladder = self._ladder()
        return ladder.limit - best.strength <= ladder.step(best.strength)

    def _grow(self) -> None:
        """Try richer and richer families, by each method in turn, while the bound improves."""
        level = first = int(self.claim.needs_memory(self.loop.discrete))
        for turn, bands in enumerate(self._families.rounds):
            if turn and not self._wants_another_method(bands):
                return
            self._stalls = 0
            # Bands that follow rational scalings start where the other multipliers left off.
            levels = [level] if turn and bands else range(first, Hints.TOP_LEVEL + 1)
            for level in levels:
                prover = self.prover(level, bands)
                if any(prover.terms == tried.terms for tried in self._tried):
                    continue
                try:
                    wants_more = self._improve(prover)
                except TooLargeError:
                    if not self._tried:
                        raise
                    self.findings.notes.append("the LMI has no room for richer multipliers")
                    return
                self._tried.append(prover)
                if not self.best and len(self._tried) >= _CHEAP_TRIES:
                    self._search_inside()
                    if self._is_refuted():
                        return
                if not wants_more or (self.best and winding_up()) or self._is_marginal(prover):
                    break

    def _is_marginal(self, last: Prover | BandProver) -> bool:
        """Whether proofs break down on a pole at the boundary, which no richer family mends."""
        if self.best or self.claim.grows or len(self._tried) < _MARGINAL_TRIES or not last.trouble:
            return False
        return bool(reasons.marginal(self.loop, self.model))

    def _wants_another_method(self, bands: bool) -> bool:
        if not bands:  # rational scalings prove no more, but need fewer hypotheses
            return not self.best and any(each.obstacle or each.trouble for each in self._tried)
        if not self.best or not self.claim.is_question:
            return not self.best
        allowed = _WORTHWHILE if self._families.all_lti else _UNEXPLAINED
        return self._ladder().limit > (1 + allowed) * self.best.strength

    def _keep(self, found: Found | None) -> None:
        if found and (not self.best or found.strength > self.best.strength):
            self.best = found

    def _tick(self, claim: Claim) -> None:
        trying = "" if claim.value is None else f", trying {claim.value:.6g}"
        self._progress.detail = f"multiplier family {len(self._tried) + 1}{trying}"

    def _improve(self, prover: Prover | BandProver) -> bool:
        """Prove what one family can, and return whether a richer one is worth trying."""
        self._offered = prover.terms
        if not self.claim.is_question:
            self._tick(self.claim)
            self._keep(_decide(prover, self.claim))
            return not self.best
        ladder, floor = self._ladder(), self.best.strength if self.best else 0.0
        if isinstance(prover, BandProver):
            prover.strongest(ladder, floor, self._tick, self._keep)
        elif self.claim.with_free_scalar(0.5, self.survey) is None:
            self._keep(strongest(prover, ladder, floor, self._tick))
        else:

            def at(share: float) -> Found | None:
                variant = self._ladder(self.claim.with_free_scalar(share, self.survey))
                if self.best and winding_up():
                    return None
                self._keep(found := strongest(prover, variant, 0.0, self._tick))
                return found

            try_variants(at)
        if self.best is None:
            return True
        strength = self.best.strength
        step, gained, gap = ladder.step(strength), strength - floor, ladder.limit - strength
        if prover.cost > COSTLY or isinstance(prover, BandProver):
            share = _WORTH_A_LONG_WAIT if prover.cost > VERY_COSTLY else _WORTHWHILE
            return min(gained, gap) > max(step, share * strength)
        idle = gained < max(_IDLE_STEPS * step, _IDLE_SHARE * floor)
        self._stalls = self._stalls + 1 if idle else 0
        return self._stalls < ladder.patience and gap > step

    def _close(self, gap: float, executor: Any) -> None:
        """Split the parameter box until the bound is within `gap` of the witness's value."""
        prover = next((each for each in self._tried[::-1] if isinstance(each, BandProver)), None)
        if prover is None and self._families.can_band:
            prover = self.prover(Hints.TOP_LEVEL // 2, bands=True)
        while not self.best or self._gap() > gap:
            ladder = self._ladder()
            if prover is None or ladder.guess is not None:
                break
            left = 1 - self.best.strength / ladder.limit if self.best else 1.0
            strength = ladder.limit * (1 - max(_GAP_USED * gap / (1 + gap), left / _GAP_STRIDE))
            self._progress.detail = f"splitting the box, trying {ladder.claim(strength).value:.6g}"
            outcome = split(prover, ladder.claim(strength), executor)
            if isinstance(outcome, Certificate):
                self.best = Found(strength, outcome, "bands")
            elif outcome is None or not self._finds_worse(outcome):
                break
        if self.best and self._gap() > gap:
            self.findings.notes.append(
                f"gap={gap:g} was not reached: what is left does not come from the ranges of "
                f"constant parameters, or needs over {MOST_PIECES} pieces"
            )

    def _gap(self) -> float:
        if not self.best or not self.findings.witness:
            return math.inf
        return self.best.proof.claim.gap(self.findings.witness.value, self.loop.discrete)

    def _finds_worse(self, obstacle: Obstacle) -> bool:
        """Look for a worse witness where a small piece of the box fails."""
        before, kept = self._ladder().limit, self.findings.witness
        self.findings.witness = self.claim.worst_member(
            self.survey.near(obstacle.shares, obstacle.frequency)
        )
        if self.findings.witness and self._ladder().limit < (1 - self._tol) * before:
            return True
        self.findings.witness = kept
        return False

    def _cut_short(self, why: str) -> Result:
        self.findings.cut_short = True
        if not self.best:
            return self.findings.result(reason=f"{why} before anything was proved", unsure=True)
        self.findings.notes.append(f"{why}; this is the best bound proved by then")
        return self._success(self.best)

    @lifted()
    def _success(self, found: Found) -> Result:
        has_cap = self.claim.is_question and self._ladder().guess is not None
        is_rough = any(isinstance(each, BandProver) and each.is_rough for each in self._tried)
        if is_rough and found.method == "bands":
            self.findings.notes.append(
                "a stronger claim needs too many frequency bands; the truth may be better still"
            )
        is_capped = has_cap and self._is_settled(found)
        return self.findings.proved(found, self._offered, is_capped)

    @lifted()
    def _failure(self) -> Result:
        claim, last = self.claim, self._tried[-1]
        if claim.is_question:
            claim = (ladder := self._ladder()).weakest or ladder.claim(ladder.limit * FINEST)
        if len(self._families.rounds) > 1:  # advice on rational scalings would be out of date
            last = next((each for each in self._tried[::-1] if isinstance(each, BandProver)), last)
        if marginal := reasons.marginal(self.loop, self.model):
            reason = marginal
        elif claim.grows and last.obstacle and last.trouble and not self.findings.has_members:
            reason = reasons.UNSHRINKABLE
        elif all(prover.trouble for prover in self._tried):
            reason = f"the numerics could not decide: {last.trouble}; try another solver or method"
        else:
            reason = reasons.too_weak(
                self.loop,
                last.terms if isinstance(last, BandProver) else self.terms,
                self._given is not None,
                last.obstacle,
            )
        return self.findings.unproved(reason, claim, last.terms)


def _decide(prover: Prover | BandProver, claim: Claim) -> Found | None:
    if isinstance(prover, BandProver):
        return prover.decide(claim)
    attempt = prover.attempt(claim)
    proof = prover.prove(attempt) if attempt.margin > 0 else None
    return Found(0, proof, attempt.method) if proof else None

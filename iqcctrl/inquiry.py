"""What the four questions share: checks on the input, growing the multipliers, and reasons."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from . import reasons
from ._limits import MOST_CHANNELS, MOST_STATES
from .certificate import Certificate
from .claim import Claim, Kind, rough_outputs, terms_in_use
from .closing import IllPosedError
from .loop import Loop
from .model import Model, prepare
from .multipliers import Hints
from .multipliers.selection import assign, resolve
from .progress import Progress
from .prover import METHODS, Prover, TooLargeError
from .result import Result
from .search import Found, Ladder, strongest
from .solvers.backends import backend
from .solvers.lmi import MOST_ROWS
from .witness import Witness

# After a family this costly, a richer one is worth the wait only if this share is at stake.
_COSTLY, _WORTHWHILE = 700, 5e-3


class Inquiry:
    """One question about one loop."""

    def __init__(self, kind: Kind, loop: Any, multipliers: Any, solver: Any, method: Any) -> None:
        require_loop(loop)
        if not isinstance(method, str) or method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, got {method!r}")
        backend(solver)
        states, channels = loop.matrices(kind == "gain")[1].shape
        if states > MOST_STATES:
            raise ValueError(
                f"loop has {states} states and the limit is {MOST_STATES}; reduce the plant with "
                "control.balred and cover the error with an LTIDynamics block"
            )
        if channels > MOST_CHANNELS:
            raise ValueError(
                f"loop has {channels} inputs in play and the limit is {MOST_CHANNELS}; analyse "
                "one copy of a repeated structure, or fewer performance channels"
            )
        if method == "lmi" and states + channels > MOST_ROWS:
            raise TooLargeError(states + channels)
        self.kind, self.loop, self._solver, self._method = kind, loop, solver, method
        self._given = loop.multipliers if multipliers is None else multipliers
        self.terms = assign(loop.blocks, self._given, loop.system.dt, kind == "rate")
        #: Members of an opaque block are unknown, so nothing can be attained.
        self.has_members = not any(block.opaque for block in loop.blocks)
        self.witness: Witness | None = None
        self.notes = list(loop.system.notes)
        if not states:
            self.notes.append("the plant has no states: it was read as a static gain")
        self._tried: list[Prover] = []

    def prepare(self) -> Model | None:
        """Return the model, or None if the loop is ill-posed at its nominal gains."""
        try:
            self.model = prepare(
                self.loop, performance=self.kind == "gain", centred=self.kind == "margin"
            )
        except IllPosedError:
            return None
        return self.model

    def prover(self, level: int) -> Prover:
        """Return a prover whose multipliers are as rich as `level` asks."""
        critical = self.witness.frequency if self.witness else None
        hints = Hints(self.loop.discrete, level, _ranked_poles(self.model), critical)
        terms = resolve(self.terms, self.loop.blocks, hints)
        known = self._tried[-1].critical if self._tried else [] if critical is None else [critical]
        return Prover(self.loop, self.model, terms, self._solver, self._method, known)

    def _grow(self, improve: Callable[[Prover], bool]) -> None:
        """Offer richer and richer families to `improve`, for as long as it returns True."""
        # Algorithms nearly always need memory, and a first static round would double their time.
        first = 1 if self.kind == "rate" and self.loop.discrete else 0
        for prover in map(self.prover, range(first, Hints.TOP_LEVEL + 1)):
            if any(prover.terms == tried.terms for tried in self._tried):
                continue
            try:
                wants_more = improve(prover)
            except TooLargeError:
                if not self._tried:
                    raise
                self.notes.append("method='lmi' has no room for richer multipliers")
                return
            self._tried.append(prover)
            if not wants_more:
                return

    def decide(self, claim: Claim, progress: Progress) -> Result:
        """Return the result of trying to prove one claim."""
        proved: list[Found] = []

        def improve(prover: Prover) -> bool:
            progress.detail = f"multiplier family {len(self._tried) + 1}"
            attempt = prover.attempt(claim)
            if attempt.margin > 0 and (proof := prover.prove(attempt)):
                proved.append(Found(0, proof, attempt.method))
            return not proved

        self._grow(improve)
        return self._success(proved[0], None) if proved else self._failure(claim)

    def optimise(self, ladder: Ladder, progress: Progress, patience: int) -> Result:
        """Return the strongest claim proved, stopping after `patience` families add nothing."""
        best: Found | None = None
        stalls = 0

        def tick(claim: Claim) -> None:
            progress.detail = f"multiplier family {len(self._tried) + 1}, trying {claim.value:.6g}"

        def improve(prover: Prover) -> bool:
            nonlocal best, stalls
            floor = best.strength if best else 0.0
            best = strongest(prover, ladder, floor, tick) or best
            if best is None:
                return True
            step, gained = ladder.step(best.strength), best.strength - floor
            gap = ladder.limit - best.strength
            if prover.cost > _COSTLY:
                return min(gained, gap) > max(step, _WORTHWHILE * best.strength)
            stalls = stalls + 1 if gained < max(5 * step, 1e-3 * floor) else 0
            return stalls < patience and gap > step

        self._grow(improve)
        if best is None:
            return self._failure(ladder.weakest or ladder.claim(ladder.limit * 1e-9))
        if ladder.guess is not None and ladder.limit - best.strength <= ladder.step(best.strength):
            self.notes.append("the search stopped at its cap; the truth may be better still")
        return self._success(best, best.proof.claim.value)

    def _result(self, **fields: Any) -> Result:
        attained = members = frequency = None
        if self.witness:
            attained, members = float(self.witness.value), self.witness.members
            frequency = self.witness.frequency
        elif self.kind == "margin" and self.has_members and fields.get("certificate"):
            attained = math.inf
        notes = tuple(self.notes)
        fields |= {"_members": members, "_frequency": frequency}
        return Result(self.kind, self.loop, attained=attained, notes=notes, **fields)

    def _by_block(self, terms: Any) -> tuple[Any, ...]:
        own = ([term for index, term in terms if index == i] for i in range(len(self.loop.blocks)))
        return tuple(reduce(add, terms) if terms else None for terms in own)

    def _success(self, found: Found, value: float | None) -> Result:
        proof = found.proof
        self._note_omissions(proof.claim, proof.terms)
        proof = replace(
            proof, terms=terms_in_use(self.loop, proof.claim, proof.terms, proof.theorem)
        )
        return self._result(
            certificate=Certificate(**vars(proof)),
            value=None if value is None else float(value),
            multipliers=self._by_block(proof.terms),
            method=found.method,
        )

    def _note_omissions(self, claim: Claim, terms: Any) -> None:
        """Say on which channels a multiplier that needs dv/dt could not be used."""
        for index, term in terms:
            if term.uses_derivative and (rough := rough_outputs(self.loop, claim, index)):
                self.notes.append(
                    f"{term} was left out on {', '.join(rough)} (block {index}): feedthrough "
                    "leaves no derivative there"
                )

    def ill_posed(self) -> Result:
        gains = tuple(b.centre if self.kind == "margin" else b.nominal for b in self.loop.blocks)
        worst = {"margin": 0.0, "gain": math.inf}.get(
            self.kind, math.inf if self.loop.discrete else -math.inf
        )
        self.witness = Witness(worst, gains, unstable=True, ill_posed=True)
        return self.refuted()

    def refuted(self) -> Result:
        """Return the result for a claim that the witness violates."""
        assert self.witness is not None
        reason = reasons.refutation(self.loop, self.witness)
        if not self.has_members or self.loop.system.doubt:
            self.witness = None
        return self._result(reason=reason)

    def _failure(self, claim: Claim) -> Result:
        last = self._tried[-1]
        self._note_omissions(claim, last.terms)
        if marginal := reasons.marginal(self.loop, self.model):
            reason = marginal
        elif self.kind == "margin" and last.obstacle and not self.has_members and last.trouble:
            reason = reasons.UNSHRINKABLE
        elif all(prover.trouble for prover in self._tried):
            reason = f"the numerics could not decide: {last.trouble}; try another solver or method"
        else:
            reason = reasons.too_weak(self.loop, self.terms, self._given is not None, last.obstacle)
        used = terms_in_use(self.loop, claim, last.terms, "homotopy")
        return self._result(reason=reason, multipliers=self._by_block(used))


def require_loop(loop: Any) -> None:
    if not isinstance(loop, Loop):
        raise TypeError(
            f"loop must be a Loop, got {type(loop).__name__}; make one with Loop(plant, blocks) "
            "or lure(plant, blocks)"
        )


def _ranked_poles(model: Model) -> tuple[complex, ...]:
    """Return the nominal poles, the most resonant first."""
    poles = model.response.poles
    poles = poles[poles.imag >= -1e-9 * np.abs(poles)]
    poles = np.where(np.abs(poles.imag) > 1e-3 * np.abs(poles), poles, poles.real)
    damping = 1 - np.abs(poles) if model.discrete else -poles.real / (np.abs(poles) + 1e-300)
    return tuple(poles[np.lexsort((np.abs(poles), damping.round(6)))].tolist())

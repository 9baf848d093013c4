"""One claim about one loop: its witness first, then richer and richer families of multipliers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from .._support.arguments import positive
from .._support.limits import MOST_CHANNELS, MOST_OUTPUTS, MOST_STATES
from .._support.progress import Progress, working
from ..certificate import Certificate
from ..claims import Claim, Witness
from ..claims.constraints import rough_outputs, terms_in_use
from ..loop import Loop, Multipliers
from ..lti.connect import IllPosedError
from ..multipliers import Hints
from ..multipliers.selection import Term, assign, resolve
from ..result import Result
from ..solvers.backends import backend
from ..solvers.lmi import MOST_ROWS
from ..solvers.scaled_plant import ScaledPlant, prepare
from ..witness import LinearSurvey
from . import reasons
from .bracket import Found, strongest, strongest_variant
from .prover import METHODS, Prover, TooLargeError

# After a family this costly, a richer one is worth the wait only if this share is at stake.
_COSTLY, _WORTHWHILE = 700, 5e-3
# A family has added nothing if it gains under this many steps, or this share of the bound.
_IDLE_STEPS, _IDLE_SHARE = 5, 1e-3
# Floats cannot follow a finer tolerance.
_FINEST = 1e-12
# A pole this nearly real gives a real basis function, which costs one state and not two.
_NEARLY_REAL = 1e-3


def ask(
    loop: Loop,
    claim: Claim,
    multipliers: Multipliers = None,
    *,
    tol: float = 1e-4,
    solver: str | None = None,
    method: str = "auto",
) -> Result:
    """Prove a claim, or find the best value that can be proved if it has none.

    Parameters
    ----------
    loop : Loop
    claim : Claim
    multipliers, tol, solver, method
        As for `iqcctrl.l2_gain`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> from iqcctrl.analysis import ask
    >>> from iqcctrl.claims import Gain
    >>> [ask(iqc.Loop(ct.tf(2, [1, 1]), []), Gain(bound)).certified for bound in (1.9, 2.1)]
    [False, True]
    """
    return answer("ask", Search(loop, claim, multipliers, solver, method), tol)


def answer(title: str, search: "Search", tol: float = _FINEST) -> Result:
    """Run a search quietly, showing its progress under `title`."""
    if not _FINEST <= (tol := positive("tol", tol)) < 1:
        raise ValueError(f"tol must lie between {_FINEST} and 1, got {tol}")
    with working(title, len(search.loop.system.A)) as progress:
        return search.run(tol, progress)


class Search:
    """Checks its arguments when it is made, and answers when it is run."""

    def __init__(self, loop: Any, claim: Any, multipliers: Any, solver: Any, method: Any) -> None:
        require_loop(loop)
        if not isinstance(claim, Claim):
            raise TypeError(f"claim must be a Claim, such as Gain(), got {claim!r}")
        if not isinstance(method, str) or method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, got {method!r}")
        backend(solver)
        _require_size(loop, claim, method)
        self.loop, self.claim, self._solver, self._method = loop, claim, solver, method
        self._given = loop.multipliers if multipliers is None else multipliers
        self.terms = assign(loop.blocks, self._given, loop.system.dt, claim.rated, claim.terminal)
        claim.require(loop)
        if not claim.is_question and not claim.in_range(loop.discrete):
            raise ValueError(f"claim is out of range: {claim}")
        for index, term in self.terms:
            if objection := claim.objection(loop.blocks[index], term):
                raise ValueError(f"multipliers: {objection}")
        #: Members of an opaque block are unknown, so nothing can be attained.
        self._has_members = not any(block.opaque for block in loop.blocks)
        self.witness: Witness | None = None
        self.notes = list(loop.system.notes)
        if not len(loop.system.A):
            self.notes.append("the plant has no states: it was read as a static gain")
        self._tried: list[Prover] = []

    def run(self, tol: float, progress: Progress) -> Result:
        loop, claim = self.loop, self.claim
        if self.prepare() is None:
            gains, value = (
                tuple(map(claim.anchor, loop.blocks)),
                claim.worst_possible(loop.discrete),
            )
            self.witness = Witness(value, gains, unstable=True, ill_posed=True)
            return self._refuted()
        self.survey = LinearSurvey(loop, self.model)
        if self._has_members:
            self.witness = claim.worst(self.survey)
            if self.witness and claim.is_refuted_by(self.witness, loop.discrete):
                return self._refuted()
        if obstacle := claim.obstacle(loop):
            return self._result(reason=obstacle)
        return self._optimise(tol, progress) if claim.is_question else self._decide(progress)

    def prepare(self) -> ScaledPlant | None:
        """Return the scaled plant, or None if the loop is ill-posed at its nominal gains."""
        try:
            self.model = prepare(self.loop, self.claim)
        except IllPosedError:
            return None
        return self.model

    def prover(self, level: int) -> Prover:
        """Return a prover whose multipliers are as rich as `level` asks."""
        critical = self.witness.frequency if self.witness else None
        hints = Hints(self.loop.discrete, level, _ranked_poles(self.model), critical)
        terms = resolve(self.terms, self.loop.blocks, hints)
        known = self._tried[-1].critical if self._tried else [] if critical is None else [critical]
        settings = self._solver, self._method, known, bool(self._tried)
        return Prover(self.loop, self.model, terms, *settings)

    def _grow(self, improve: Callable[[Prover], bool]) -> None:
        """Offer richer and richer families to `improve`, for as long as it returns True."""
        first = int(self.claim.needs_memory(self.loop.discrete))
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

    def _decide(self, progress: Progress) -> Result:
        proved: list[Found] = []

        def improve(prover: Prover) -> bool:
            progress.detail = f"multiplier family {len(self._tried) + 1}"
            attempt = prover.attempt(self.claim)
            if attempt.margin > 0 and (proof := prover.prove(attempt)):
                proved.append(Found(0, proof, attempt.method))
            return not proved

        self._grow(improve)
        return self._success(proved[0], None) if proved else self._failure(self.claim)

    def _optimise(self, tol: float, progress: Progress) -> Result:
        attained = self.witness.value if self.witness else None
        ladder = self.claim.ladder(self.survey, attained, tol)
        best: Found | None = None
        stalls = 0

        def tick(claim: Claim) -> None:
            progress.detail = f"multiplier family {len(self._tried) + 1}, trying {claim.value:.6g}"

        def climb(prover: Prover, floor: float) -> Found | None:
            if self.claim.variant(0.5, self.survey) is None:
                return strongest(prover, ladder, floor, tick)

            def at(share: float) -> Found | None:
                variant = self.claim.variant(share, self.survey) or self.claim
                return strongest(prover, variant.ladder(self.survey, attained, tol), 0.0, tick)

            return strongest_variant(at, floor)

        def improve(prover: Prover) -> bool:
            nonlocal best, stalls
            floor = best.strength if best else 0.0
            best = climb(prover, floor) or best
            if best is None:
                return True
            step, gained = ladder.step(best.strength), best.strength - floor
            gap = ladder.limit - best.strength
            if prover.cost > _COSTLY:
                return min(gained, gap) > max(step, _WORTHWHILE * best.strength)
            stalls = stalls + 1 if gained < max(_IDLE_STEPS * step, _IDLE_SHARE * floor) else 0
            return stalls < ladder.patience and gap > step

        self._grow(improve)
        if best is None:
            return self._failure(ladder.weakest or ladder.claim(ladder.limit * _FINEST))
        if ladder.guess is not None and ladder.limit - best.strength <= ladder.step(best.strength):
            self.notes.append("the search stopped at its cap; the truth may be better still")
        return self._success(best, best.proof.claim.value)

    def _result(self, **fields: Any) -> Result:
        if self.witness:
            fields["attained"] = float(self.witness.value)
        elif self._has_members:
            fields.setdefault("attained", self.claim.unattained)
        notes, hidden = tuple(self.notes), {"_claim": self.claim, "_witness": self.witness}
        return Result(self.claim.kind, self.loop, notes=notes, **hidden, **fields)  # type: ignore[arg-type]

    def _by_block(self, terms: Sequence[Term]) -> tuple[Any, ...]:
        own = ([term for index, term in terms if index == i] for i in range(len(self.loop.blocks)))
        return tuple(reduce(add, terms) if terms else None for terms in own)

    def _success(self, found: Found, value: float | None) -> Result:
        proof = found.proof
        self._note_omissions(proof.terms)
        used = terms_in_use(self.loop, proof.claim, proof.terms, proof.theorem)
        return self._result(
            certificate=Certificate(**vars(replace(proof, terms=used))),
            value=None if value is None else float(value),
            multipliers=self._by_block(used),
            method=found.method,
        )

    def _note_omissions(self, terms: Sequence[Term]) -> None:
        """Say on which channels a multiplier that needs dv/dt could not be used."""
        for index, term in terms:
            if term.uses_derivative and (rough := rough_outputs(self.loop, self.claim, index)):
                self.notes.append(
                    f"{term} was left out on {', '.join(rough)} (block {index}): feedthrough "
                    "leaves no derivative there"
                )

    def _refuted(self) -> Result:
        assert self.witness is not None
        reason = reasons.refutation(self.loop, self.claim, self.witness)
        if self._has_members and not self.loop.system.doubt:
            return self._result(reason=reason)
        self.witness = None
        return self._result(reason=reason, attained=None)

    def _failure(self, claim: Claim) -> Result:
        last = self._tried[-1]
        self._note_omissions(last.terms)
        if marginal := reasons.marginal(self.loop, self.model):
            reason = marginal
        elif claim.grows and last.obstacle and last.trouble and not self._has_members:
            reason = reasons.UNSHRINKABLE
        elif all(prover.trouble for prover in self._tried):
            reason = f"the numerics could not decide: {last.trouble}; try another solver or method"
        else:
            reason = reasons.too_weak(self.loop, self.terms, self._given is not None, last.obstacle)
        used = terms_in_use(self.loop, claim, last.terms, claim.theorems[0])
        return self._result(reason=reason, multipliers=self._by_block(used))


def require_loop(loop: Any) -> None:
    if not isinstance(loop, Loop):
        raise TypeError(
            f"loop must be a Loop, got {type(loop).__name__}; make one with Loop(plant, blocks) "
            "or lure(plant, blocks)"
        )


def _require_size(loop: Loop, claim: Claim, method: str) -> None:
    states, (outputs, inputs) = len(loop.system.A), loop.performance_shape
    inputs = len(loop.inputs) + inputs * claim.performance
    if states > MOST_STATES:
        raise ValueError(
            f"loop has {states} states and the limit is {MOST_STATES}; reduce the plant with "
            "control.balred and cover the error with an LTIDynamics block"
        )
    if inputs > MOST_CHANNELS:
        raise ValueError(
            f"loop has {inputs} inputs in play and the limit is {MOST_CHANNELS}; analyse "
            "one copy of a repeated structure, or fewer performance channels"
        )
    if claim.performance and outputs > MOST_OUTPUTS:
        raise ValueError(
            f"loop has {outputs} performance outputs and the limit is {MOST_OUTPUTS}; the "
            "triangle of a QR factorisation of [C D] has the same gain and fewer rows"
        )
    if method == "lmi" and states + inputs > MOST_ROWS:
        raise TooLargeError(states + inputs)


def _ranked_poles(model: ScaledPlant) -> tuple[complex, ...]:
    """Return the nominal poles, the most resonant first, and the slower of two alike."""
    poles = model.response.poles
    poles = np.where(np.abs(poles.imag) > _NEARLY_REAL * np.abs(poles), poles, poles.real)
    poles = poles[poles.imag >= 0]
    damping = 1 - np.abs(poles) if model.discrete else -np.cos(np.angle(poles))
    return tuple(poles[np.lexsort((np.abs(poles), damping.round(6)))].tolist())

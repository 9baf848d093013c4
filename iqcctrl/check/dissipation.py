"""The check: rebuild the inequality from the user's own matrices, and decide it rigorously.

It imports neither the solvers nor the problem that they were given. docs/theory.md states the
two theorems whose hypotheses are checked here.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from .._support.arguments import Array
from .._support.interruptible import interruptible
from ..claims import Stability
from ..claims.auxiliary import AuxiliaryInequalities, auxiliary_inequalities
from ..claims.constraints import constraints
from ..claims.hypotheses import algebraic_loop, holds_when_shrunk, is_refuted, star_condition
from ..claims.supply import Performance
from ..lft.channels import channels, free_inputs
from ..lti.poles import MOST_EXACT, outermost
from .arithmetic import Ball, Exact, UndecidedError, from_flint, rational, to_flint
from .auxiliary import room_below_storage, room_for_noise
from .bands.cover import check_bands, is_time_invariant
from .equalities import null_directions, onto_equalities
from .flaw import Flaw, require
from .interconnection import Interconnection, middle
from .plant import is_approximate
from .proof import Proof

#: The most states, filters included, for which rational arithmetic takes seconds.
EXACT_LIMIT = MOST_EXACT
_MERGED = "it may rest on modes or channels that were merged up to rounding"


def flaw(proof: Proof, exact: bool = False) -> str | None:
    """Return what is wrong with `proof`, or None if it proves its claim."""
    try:
        decide(check_dissipation, proof, exact or bool(proof.lossless), proof.states)
    except Flaw as found:
        return str(found)
    return None


def decide(check: Callable[[Any, Any], None], proof: Proof, exact: bool, size: int) -> None:
    """Run `check` in enclosures, or else in rationals, on the plant before and after rounding."""
    if not exact:
        try:
            return check(proof, Ball)
        except UndecidedError:
            pass
        # Only enclosures have room for such a change, but they meet no equalities.
        if is_approximate(proof.loop):
            require(proof.claim.equalities(proof.loop) is not None, _MERGED)
    require(size <= EXACT_LIMIT, "floating point cannot decide the inequality at this size")
    if not (readings := proof.loop._rounded_and_unrounded):
        return check(proof, Exact)
    floats, unrounded = (replace(proof, loop=loop) for loop in readings)  # type: ignore
    decide(check, floats, exact, size)
    try:
        check(unrounded, Exact)
    except Flaw as found:
        raise Flaw(f"before the model was rounded to floats, {found}") from None


def check_dissipation(proof: Proof, Matrix: Any) -> None:
    _check_statement(proof)
    loop, claim = proof.loop, proof.claim
    found = constraints(loop, claim, proof.terms, proof.theorem, exact=True)
    performance = claim.terms(loop, exact=True)
    auxiliary = auxiliary_inequalities(loop, claim, found, performance, exact=True)
    count = sum(each.iqc.size for each in [*found, *auxiliary.constraints, performance] if each)
    require(proof.weights.shape == (count,), "the weights do not match the multipliers")
    equalities = claim.equalities(loop)
    if equalities is not None and Matrix is not Exact:
        raise UndecidedError
    system = Interconnection(proof, found, performance, Matrix, auxiliary)
    order = system.state.shape[0]
    if proof.bands:
        plain = not (performance and performance.below_storage) and not claim.white_noise
        require(plain and equalities is None and not auxiliary.constraints, "bands have no storage")
        _check_weights(proof, system, performance, rational(proof.weights), Matrix)
        _check_homotopy(proof, system, Matrix)
        check_bands(
            proof, lambda p: Interconnection(p, found, performance, Matrix, auxiliary), Matrix
        )
        return
    require(proof.storage.shape == (order, order), "P does not match the plant and its filters")
    weights, P = rational(proof.weights), Matrix.of(proof.storage)
    null, dropped = None, proof.lossless_rows(order)
    if equalities is not None:
        require(claim.premise(loop), "an inequality that is not strict needs a premise")
        null, dropped = null_directions(proof, system, equalities)
        weights, P = onto_equalities(proof, system, null, weights, P)
    elif proof.lossless:
        weights, P = _enforce_equalities(proof, system, weights, P)
        null = Exact.of(np.eye(system.state.shape[1])[:, dropped])
        # The jump from a delay's empty history is paid for by the strict part of the inequality.
        delays = [i for i, c in enumerate(found) if c.iqc.derivative and not c.block.memoryless]
        require(not any(system.reads(i, dropped) for i in delays), "a delay reads an unbounded w")
    _check_weights(proof, system, performance, weights, Matrix)
    _check_further(proof, system, auxiliary, weights, P)

    lmi = _change(proof, system.state, system.update, P) + system.supply(weights)
    if auxiliary.noise:  # its part has been checked
        dropped = dropped + [system.variable[i] for i in auxiliary.noise.sources]
    if null is not None:
        require((lmi @ null).is_zero(), "the equalities do not hold")
    if dropped:
        kept = np.setdiff1d(range(lmi.shape[0]), dropped)
        lmi = lmi[kept][:, kept]
    require((-lmi).is_positive_definite(), "the dissipation inequality does not hold")
    if proof.lossless and is_approximate(loop):
        enclosed = Interconnection(proof, found, performance, Ball, auxiliary)
        _check_room(proof, enclosed, weights, P, kept)

    if proof.theorem == "dissipativity":
        state = system.state[:, :order]
        require((state.T @ P @ state).is_positive_definite(), "P is not positive definite")
    else:
        _check_homotopy(proof, system, Matrix)


def _check_room(
    proof: Proof, system: Interconnection, weights: Array, P: Exact, kept: Array
) -> None:
    """Check the strict part of a lossless inequality with room for what merging moved."""
    lmi = _change(proof, system.state, system.update, Ball.of(P.entries)) + system.supply(weights)
    try:
        require((-lmi[kept][:, kept]).is_positive_definite(), _MERGED)
    except UndecidedError:
        raise Flaw(_MERGED) from None


def _check_statement(proof: Proof) -> None:
    """Check that the claim means something and that each multiplier is a theorem for its block."""
    loop, claim = proof.loop, proof.claim
    require(proof.theorem in claim.theorems, "the theorem is unknown, or cannot prove this claim")
    require(claim.in_range(loop.discrete), "the value is out of range")
    require(not claim.performance or all(loop.performance_shape), "there is no performance channel")
    require(not (obstacle := claim.obstacle(loop)), str(obstacle))
    require(all(0 <= i < proof.loop.system.B.shape[1] for i in proof.lossless), "no such input")
    for array in (proof.weights, proof.coordinates, proof.storage, *proof.side_storages):
        require(np.isfinite(array).all(), "the certificate holds NaN or inf")
    for P in (proof.storage, *proof.side_storages):
        require(P.ndim == 2 and np.array_equal(P, P.T), "P is not symmetric")
    require(proof.coordinates.shape == loop.system.A.shape, "the coordinates do not fit the plant")
    for index, multiplier in proof.terms:
        require(0 <= index < len(loop.blocks), "a multiplier has no block")
        block = loop.blocks[index]
        require(
            getattr(multiplier, "order", 0) is not None or multiplier.assumed,
            f"{multiplier} has no order",
        )
        objection = multiplier.objection(block, loop.system.dt, claim.rated)
        require(not objection, f"{multiplier} is not valid for {block}: {objection}")
        require(not (objection := claim.objection(block, multiplier)), str(objection))


def _change(proof: Proof, state: Any, update: Any, P: Any) -> Any:
    """Return the form V⁺ - ρ²V, or dV/dt + 2αV, for V = stateᵀ P state."""
    rate = proof.claim.rate
    if proof.loop.discrete:
        scaled = state if rate is None else state * rate
        half = (update + -scaled).T @ (P @ (update + scaled)) * 0.5
    else:
        half = (update + state * rate if rate else update).T @ (P @ state)
    return half + half.T


def _check_further(
    proof: Proof, system: Interconnection, auxiliary: AuxiliaryInequalities, weights: Array, P: Any
) -> None:
    """Check what the claim asks beyond the dissipation inequality."""
    for bound in auxiliary.bounds:
        room, read = room_below_storage(system, bound, weights, P)
        if isinstance(room, Exact):
            require(np.isin(np.nonzero(room.entries != 0)[0], read).all(), "an input is unbounded")
        room = room[read][:, read]
        exact = isinstance(room, Exact)
        holds = room.is_positive_semidefinite if exact else room.is_positive_definite
        require(holds(), "P does not bound the claim's form")
    if auxiliary.noise:
        room = room_for_noise(proof, system, auxiliary.noise, weights, P)
        require(room.is_positive_definite(), "the noise adds more than the claim allows")


def _check_premise(proof: Proof, Matrix: Any) -> None:
    """Check the proof of finite energy that an inequality needs if it shows none itself."""
    question, inner = proof.claim.premise(proof.loop), proof.premise
    if question is None:
        return
    require(inner and inner.claim.value, "the loop is not shown to be stable")
    assert inner is not None and inner.claim.value is not None
    require(
        proof.theorem == "dissipativity" or not inner.lossless,
        "soft IQCs need a w of finite energy",
    )
    # Only the numbers are taken from the inner proof; what it is about is set here.
    inner = replace(inner, loop=proof.loop, claim=question.at(inner.claim.value))
    if inner.lossless:
        decide(check_dissipation, inner, True, 0)
    else:
        check_dissipation(inner, Matrix)


def _check_weights(
    proof: Proof,
    system: Interconnection,
    performance: Performance | None,
    weights: Array,
    Matrix: Any,
) -> None:
    """Check that each IQC holds at these weights, and that they prove the claim."""
    _check_cones(proof, system, weights, Matrix)
    if performance:
        own = weights[system.cones[-1][1]]
        require((own[performance.strict] > 0).all(), "the weights lie outside the claim's cone")
    _check_premise(proof, Matrix)
    _screen_assumptions(proof)


def _check_cones(proof: Proof, system: Interconnection, weights: Array, Matrix: Any) -> None:
    outside = "the weights lie outside the multiplier's cone"
    sides = [(form, place) for iqc, place in system.cones for form in iqc.positive]
    require(len(sides) == len(proof.side_storages), "the side constraints do not match")
    for iqc, place in system.cones:
        own = weights[place]
        require((own[iqc.nonnegative] >= 0).all() and (iqc.linear @ own >= 0).all(), outside)
    for (form, place), P in zip(sides, proof.side_storages, strict=True):
        require(P.shape == form.A.shape, "the side constraints do not match")
        z, update = Matrix.of(np.c_[form.C, form.D]), Matrix.of(np.c_[form.A, form.B])
        lmi = z.T @ (Matrix.of(middle(form, weights[place])) @ z)
        if len(P):
            lmi += -_change(proof, Matrix.of(np.eye(*update.shape)), update, Matrix.of(P))
        holds = lmi.is_positive_semidefinite if Matrix is Exact else lmi.is_positive_definite
        require(holds(), outside)


def _screen_assumptions(proof: Proof) -> None:
    """Test the user's own multipliers, at these weights, as far as a sweep can."""
    if not any(multiplier.assumed for _, multiplier in proof.terms):
        return
    for constraint in constraints(proof.loop, proof.claim, proof.terms, proof.theorem):
        multiplier, weights = constraint.term[1], proof.weights[constraint.weights]
        if multiplier.assumed:
            wrong = is_refuted(constraint, weights)
            require(not wrong, f"a constant gain in {constraint.block} violates {multiplier}")
        if proof.theorem == "homotopy" and constraint.needs_star_condition:
            holds = star_condition(constraint, weights)
            require(holds, f"{multiplier} need not hold between the nominal gain and Δ")
        if proof.claim.grows and constraint.needs_star_condition:
            holds = holds_when_shrunk(constraint, weights, proof.theorem)
            require(holds, f"{multiplier} need not hold at the smaller factors of a margin")


def _check_homotopy(proof: Proof, system: Interconnection, Matrix: Any) -> None:
    loop, claim = proof.loop, proof.claim
    require(not proof.lossless, "the homotopy theorem needs a strict inequality")
    # The system is block triangular, so each diagonal block is tested on its own.
    start = 0
    for size in [len(loop.system.A), *(len(iqc.form.A) for iqc, _ in system.cones)]:
        own, start = np.s_[start : start + size, start : start + size], start + size
        if size:
            stable = _is_stable(proof, system.state[own], system.update[own], Matrix)
            require(stable, "the nominal loop or a filter is not stable at this rate")
    algebraic, inner = algebraic_loop(loop, claim)[0], proof.well_posedness
    if algebraic is not None and not (proof.bands and is_time_invariant(claim.blocks(loop))):
        unproved = "the algebraic loop is not shown to be well-posed"
        require(inner and all(m.bounds_gain and not m.assumed for _, m in inner.terms), unproved)
        assert inner is not None
        # Only the numbers are taken from the inner proof; what it is about is rebuilt here.
        numbers = inner.weights, inner.coordinates, inner.storage, inner.side_storages
        check_dissipation(
            Proof(algebraic, Stability(), "dissipativity", inner.terms, *numbers), Matrix
        )


def _is_stable(proof: Proof, state: Any, update: Any, Matrix: Any) -> bool:
    """Propose a Lyapunov matrix in floating point and test it; or else find the poles exactly."""
    A, rate = np.linalg.solve(state.middle, update.middle), proof.claim.rate
    identity = np.eye(len(A))
    if proof.loop.discrete:
        A = identity - 2 * np.linalg.inv(A / (rate or 1) + identity)
    else:
        A = A + (rate or 0) * identity
    # Asking each state to decay in proportion to its own speed keeps stiff plants decidable.
    speeds = np.abs(A).max(axis=0)
    X = interruptible(2 * len(A), solve_continuous_lyapunov, A.T, -np.diag(speeds))
    if np.isfinite(X).all():
        X = Matrix.of((X + X.T) / 2)
        decreases = (-_change(proof, state, update, X)).is_positive_definite()
        if decreases and (state.T @ X @ state).is_positive_definite():
            return True
    if Matrix is not Exact:
        raise UndecidedError
    pole = outermost(to_flint((state.inverse() @ update).entries), proof.loop.discrete, rate)
    return pole is not None and pole.growth < 0


def _enforce_equalities(
    proof: Proof, system: Interconnection, weights: Array, P: Exact
) -> tuple[Array, Exact]:
    """Move the weights and P, exactly, onto equalities such as P B = Cᵀ that floats cannot meet.

    Nothing here is trusted: the caller checks the result in full.
    """
    order = system.state.shape[0]
    rows = proof.lossless_rows(order)
    blocks, D = proof.claim.blocks(proof.loop), proof.loop.matrices(False)[3]
    unbounded = [
        i
        for b, (w, _) in zip(blocks, channels(blocks), strict=True)
        if b.width == math.inf
        for i in w
    ]
    # With no strict margin on these inputs, only the lack of feedthrough keeps the loop well-posed.
    allowed = [
        k
        for k, i in enumerate(free_inputs(blocks, D.shape[1]))
        if i in unbounded and not D[:, i].any()
    ]
    fits = set(proof.lossless) <= set(allowed) and not proof.loop.discrete
    require(fits, "equality is allowed only for an unbounded block with no feedthrough")
    B, inverse = system.update[:, rows], system.state[:, :order].inverse()
    supplies = [system.supply(unit)[rows] for unit in rational(np.eye(len(weights)))]
    couplings = [(supply[:, :order] @ inverse @ B).entries for supply in supplies]
    conditions = [
        np.r_[supply.entries[:, order:].ravel(), (coupling - coupling.T).ravel()]
        for supply, coupling in zip(supplies, couplings, strict=True)
    ]
    reduced, rank = to_flint(np.array(conditions, dtype=object).T).rref()
    if rank:
        K = Exact(from_flint(reduced)[:rank])
        weights = weights - (K.T @ (K @ K.T).inverse() @ K @ Exact(weights[:, None])).entries[:, 0]
    residual = B.T @ P + system.supply(weights)[rows][:, :order] @ inverse
    left = (B.T @ B).inverse() @ B.T
    correction = left.T @ residual
    P = P + -correction + -correction.T + correction @ B @ left
    require((P + -P.T).is_zero(), "P is not symmetric")
    return weights, P

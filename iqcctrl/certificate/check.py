"""The check: rebuild the inequality from the user's own matrices, and decide it rigorously.

It imports neither the solvers nor the problem that they were given. docs/theory.md states the
two theorems whose hypotheses are checked here.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_continuous_lyapunov

from .._arguments import Array
from .._interruptible import interruptible
from ..claim import (
    Claim,
    Constraint,
    algebraic_loop,
    channels,
    constraints,
    free_inputs,
    holds_when_shrunk,
    is_refuted,
    star_condition,
)
from ..multipliers import Form
from ..poles import outermost
from .arithmetic import Ball, Exact, UndecidedError, from_flint, rational, to_flint
from .proof import Proof

#: The most states, filters included, for which rational arithmetic takes seconds.
EXACT_LIMIT = 150


class Flaw(Exception):
    """A hypothesis of the theorem does not hold."""


def flaw(proof: Proof, exact: bool = False) -> str | None:
    """Return what is wrong with `proof`, or None if it proves its claim."""
    in_reach = len(proof.storage) <= EXACT_LIMIT
    try:
        if not exact and not proof.lossless:
            try:
                _check(proof, Ball)
                return None
            except UndecidedError:
                pass
        _require(in_reach, "floating point cannot decide the inequality at this size")
        _check(proof, Exact)
    except Flaw as found:
        return str(found)
    except (ArithmeticError, ValueError):
        return "a matrix that has to be invertible is singular or out of range"
    return None


def _require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise Flaw(otherwise)


def _check(proof: Proof, Matrix: Any) -> None:
    _check_statement(proof)
    loop, claim = proof.loop, proof.claim
    found = constraints(loop, claim, proof.terms, proof.theorem, exact=True)
    count = sum(constraint.iqc.size for constraint in found) + (claim.kind == "gain")
    _require(proof.weights.shape == (count,), "the weights do not match the multipliers")
    system = _Interconnection(proof, found, Matrix)
    order = system.state.shape[0]
    _require(proof.storage.shape == (order, order), "P does not match the plant and its filters")
    weights, P = rational(proof.weights), Matrix.of(proof.storage)
    if proof.lossless:
        weights, P = _enforce_equalities(proof, system, weights, P)
    _check_cones(proof, found, weights, Matrix)
    _screen_assumptions(proof)

    lmi = _change(proof, system.state, system.update, P) + system.supply(weights)
    if proof.lossless:
        _require(lmi[proof.lossless_rows(order)].is_zero(), "the equalities do not hold")
        kept = np.setdiff1d(range(lmi.shape[0]), proof.lossless_rows(order))
        lmi = lmi[kept][:, kept]
    _require((-lmi).is_positive_definite(), "the dissipation inequality does not hold")

    if proof.theorem == "dissipativity":
        state = system.state[:, :order]
        _require((state.T @ P @ state).is_positive_definite(), "P is not positive definite")
    else:
        _check_homotopy(proof, found, system, Matrix)


def _check_statement(proof: Proof) -> None:
    """Check that the claim means something and that each multiplier is a theorem for its block."""
    loop, claim = proof.loop, proof.claim
    _require(proof.theorem in ("dissipativity", "homotopy"), "the theorem is unknown")
    _require(claim.kind in ("stability", "rate", "margin", "gain"), "the claim is unknown")
    if claim.kind != "stability":
        value = math.nan if claim.value is None else claim.value
        top = 1 if claim.kind == "rate" and loop.discrete else math.inf
        zero = value == 0 and claim.kind == "rate" and not loop.discrete
        _require(zero or (0 < value <= top and math.isfinite(value)), "the value is out of range")
    for array in (proof.weights, proof.coordinates, proof.storage, *proof.side_storages):
        _require(np.isfinite(array).all(), "the certificate holds NaN or inf")
    for P in (proof.storage, *proof.side_storages):
        _require(P.ndim == 2 and np.array_equal(P, P.T), "P is not symmetric")
    _require(proof.coordinates.shape == loop.system.A.shape, "the coordinates do not fit the plant")
    for index, multiplier in proof.terms:
        _require(0 <= index < len(loop.blocks), "a multiplier has no block")
        block = loop.blocks[index]
        _require(
            getattr(multiplier, "order", 0) is not None or multiplier.assumed,
            f"{multiplier} has no order",
        )
        objection = multiplier.objection(block, loop.system.dt, claim.kind == "rate")
        _require(not objection, f"{multiplier} is not valid for {block}: {objection}")
        if claim.kind == "margin" and multiplier.assumed:
            _require(block.grows_affinely, f"{multiplier} does not carry over to a grown {block}")


class _Interconnection:
    """The plant and its filters, as linear maps of (state, filter states, free inputs).

    The plant's state is ``T ξ`` for some T close to the inverse of the proof's coordinates, and
    w is the nominal gain times v plus a free input. Both are invertible changes of variable.
    """

    def __init__(self, proof: Proof, found: list[Constraint], Matrix: Any) -> None:
        claim, of = proof.claim, Matrix.of
        A, B, C, D = proof.loop.matrices(claim.kind == "gain")
        blocks, states = claim.blocks(proof.loop), len(A)
        free = free_inputs(blocks, B.shape[1])
        order = states + sum(len(constraint.iqc.form.A) for constraint in found)
        size = order + len(free) + sum(constraint.iqc.hidden for constraint in found)

        def variables(start: int, count: int) -> Any:
            return of(np.eye(count, size, start))

        def widened(matrix: Any) -> Any:
            return Matrix.join([matrix, of(np.zeros((matrix.shape[0], size - states)))], 1)

        nominal = block_diag(np.zeros((0, 0)), *(block.nominal for block in blocks))
        (driven, read), gain = nominal.shape, np.zeros(D.shape[::-1])
        gain[:driven, :read] = nominal
        solved = (Exact.of(np.eye(len(gain))) + -(Exact.of(gain) @ Exact.of(D))).inverse()
        feedback = of((solved @ Exact.of(gain)).entries)
        W, T = of(proof.coordinates), of(np.linalg.inv(proof.coordinates))
        A, B, C, D = of(A), of(B), of(C), of(D)
        sensed = widened(C @ T)
        inputs = feedback @ sensed + of(solved.entries[:, free]) @ variables(order, len(free))
        outputs, motion = sensed + D @ inputs, widened(A @ T) + B @ inputs
        if any(constraint.iqc.derivative for constraint in found):
            velocity = C @ motion
            velocity = velocity + D @ (feedback @ velocity)

        state, update = [widened(W @ T), variables(states, order - states)], [W @ motion]
        self._outputs: list[tuple[Form, slice, Any]] = []
        next_state, next_hidden = states, order + len(free)
        for constraint in found:
            iqc, form = constraint.iqc, constraint.iqc.form
            reads = [
                variables(next_state, len(form.A)),
                outputs[constraint.v],
                inputs[constraint.w],
            ]
            reads += [velocity[constraint.v]] if iqc.derivative else []
            signals = Matrix.join([*reads, variables(next_hidden, iqc.hidden)], 0)
            both = of(np.block([[form.A, form.B], [form.C, form.D]])) @ signals
            update.append(both[: len(form.A)])
            self._outputs.append((form, constraint.weights, both[len(form.A) :]))
            next_state, next_hidden = next_state + len(form.A), next_hidden + iqc.hidden
        self.state, self.update = Matrix.join(state, 0), Matrix.join(update, 0)
        self._performance = claim.gain and (outputs[read:], inputs[driven:] * claim.gain)
        self._matrix, self._size = Matrix, size

    def supply(self, weights: Array) -> Any:
        """Return the sum of the IQCs' quadratic forms and the performance term."""
        signals = [z for *_, z in self._outputs]
        of = self._matrix.of
        weighted = [of(_middle(form, weights[own])) @ z for form, own, z in self._outputs]
        for signal, sign in zip(self._performance or (), (1, -1), strict=False):
            signals.append(signal)
            weighted.append(signal * (sign * weights[-1]))
        if not signals:
            return of(np.zeros((self._size, self._size)))
        return self._matrix.join(signals, 0).T @ self._matrix.join(weighted, 0)


def _middle(form: Form, weights: Array) -> Array:
    M = np.zeros((len(form.C), len(form.C)), dtype=object)
    np.add.at(M, (form.row, form.column), weights[form.weight] * rational(form.coefficient))
    return M


def _change(proof: Proof, state: Any, update: Any, P: Any) -> Any:
    """Return the form V⁺ - ρ²V, or dV/dt + 2αV, for V = stateᵀ P state."""
    rate = proof.claim.rate
    if proof.loop.discrete:
        scaled = state if rate is None else state * rate
        half = (update + -scaled).T @ (P @ (update + scaled)) * 0.5
    else:
        half = (update + state * rate if rate else update).T @ (P @ state)
    return half + half.T


def _check_cones(proof: Proof, found: list[Constraint], weights: Array, Matrix: Any) -> None:
    outside = "the weights lie outside the multiplier's cone"
    _require(proof.claim.kind != "gain" or weights[-1] > 0, outside)
    sides = [(form, c.weights) for c in found for form in c.iqc.positive]
    _require(len(sides) == len(proof.side_storages), "the side constraints do not match")
    for constraint in found:
        iqc, own = constraint.iqc, weights[constraint.weights]
        _require((own[iqc.nonnegative] >= 0).all() and (iqc.linear @ own >= 0).all(), outside)
    for (form, place), P in zip(sides, proof.side_storages, strict=True):
        _require(P.shape == form.A.shape, "the side constraints do not match")
        z, update = Matrix.of(np.c_[form.C, form.D]), Matrix.of(np.c_[form.A, form.B])
        lmi = z.T @ (Matrix.of(_middle(form, weights[place])) @ z)
        if len(P):
            lmi += -_change(proof, Matrix.of(np.eye(*update.shape)), update, Matrix.of(P))
        holds = lmi.is_positive_semidefinite if Matrix is Exact else lmi.is_positive_definite
        _require(holds(), outside)


def _screen_assumptions(proof: Proof) -> None:
    """Test the user's own multipliers, at these weights, as far as a sweep can."""
    if not any(multiplier.assumed for _, multiplier in proof.terms):
        return
    for constraint in constraints(proof.loop, proof.claim, proof.terms, proof.theorem):
        multiplier, weights = constraint.term[1], proof.weights[constraint.weights]
        if multiplier.assumed:
            wrong = is_refuted(constraint, weights)
            _require(not wrong, f"a constant gain in {constraint.block} violates {multiplier}")
        if proof.theorem == "homotopy" and constraint.needs_star_condition:
            holds = star_condition(constraint, weights)
            _require(holds, f"{multiplier} need not hold between the nominal gain and Δ")
        if proof.claim.kind == "margin" and constraint.needs_star_condition:
            holds = holds_when_shrunk(constraint, weights, proof.theorem)
            _require(holds, f"{multiplier} need not hold at the smaller factors of a margin")


def _check_homotopy(
    proof: Proof, found: list[Constraint], system: _Interconnection, Matrix: Any
) -> None:
    loop, claim = proof.loop, proof.claim
    _require(not proof.lossless, "the homotopy theorem needs a strict inequality")
    # The system is block triangular, so each diagonal block is tested on its own.
    start = 0
    for size in [len(loop.system.A), *(len(constraint.iqc.form.A) for constraint in found)]:
        own, start = np.s_[start : start + size, start : start + size], start + size
        if size:
            stable = _is_stable(proof, system.state[own], system.update[own], Matrix)
            _require(stable, "the nominal loop or a filter is not stable at this rate")
    algebraic, inner = algebraic_loop(loop, claim)[0], proof.well_posedness
    if algebraic is not None:
        unproved = "the algebraic loop is not shown to be well-posed"
        _require(inner and all(m.bounds_gain and not m.assumed for _, m in inner.terms), unproved)
        assert inner is not None
        # Only the numbers are taken from the inner proof; what it is about is rebuilt here.
        numbers = inner.weights, inner.coordinates, inner.storage, inner.side_storages
        _check(Proof(algebraic, Claim("stability"), "dissipativity", inner.terms, *numbers), Matrix)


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
    proof: Proof, system: _Interconnection, weights: Array, P: Exact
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
    _require(fits, "equality is allowed only for an unbounded block with no feedthrough")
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
    _require((P + -P.T).is_zero(), "P is not symmetric")
    return weights, P

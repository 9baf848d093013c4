"""The check of the regional theorem, which docs/regions.md states and proves."""

import math
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
from flint import arb, arb_mat

from ..._support.arguments import Array
from ..._support.precision import bits
from ...blocks import Known
from ...claims import Theorem
from ...claims.regional import Regional
from ...multipliers import Sector, Setting
from ...multipliers.screen import refuted, sweep
from ..arithmetic import Ball, Exact, rational
from ..dissipation import _change, _check_cones
from ..flaw import require
from ..interconnection import middle
from ..plant import plant
from ..proof import Proof
from .local_iqcs import LOCALISED, LocalIQC, local_iqcs, read_by_output
from .paths import FeedthroughPaths

#: The name of the theorem, in certificates and their files.
THEOREM: Theorem = "regional"
# Leaves forty digits after inverting a P of any condition that floats can hold.
_BITS = 192


@dataclass(frozen=True, eq=False, repr=False)
class RegionalProof(Proof):
    """A proof about the set V <= 1, where V is `storage` on the plant's and filters' states."""

    claim: Regional
    #: The bound on each |v|, which the region has to keep; inf where none is used.
    signal_bounds: Array = field(kw_only=True)
    #: A square matrix by which the inequalities are transformed, so that floats can decide them.
    basis: Array = field(kw_only=True)


def check_region(proof: RegionalProof, Matrix: Any) -> None:
    loop, claim = proof.loop, proof.claim
    _check_statement(proof)
    paths = FeedthroughPaths(loop, claim)
    require(proof.signal_bounds.shape == (paths.read,), "the intervals do not match the blocks")
    require((proof.signal_bounds > 0).all(), "an interval is empty")
    local = paths.local(proof.signal_bounds)
    found = local_iqcs(loop, claim, proof.terms, paths, local, exact=True)
    count = sum(fact.iqc.size for fact in found) + 3 * claim.performance
    require(proof.weights.shape == (count,), "the weights do not match the multipliers")
    order = len(loop.system.A) + sum(len(fact.iqc.form.A) for fact in found)
    require(proof.storage.shape == (order, order), "P does not match the plant and its filters")
    weights, P = rational(proof.weights), Matrix.of(proof.storage)
    cones: Any = SimpleNamespace(cones=[(fact.iqc, fact.weights) for fact in found])
    _check_cones(proof, cones, weights, Matrix)
    _screen_assumptions(proof, local_iqcs(loop, claim, proof.terms, paths, local))
    require(P.is_positive_definite(), "P is not positive definite")

    inputs = paths.inputs.shape[1]
    size = order + inputs + sum(fact.iqc.hidden for fact in found if fact.limit is None)
    require(proof.basis.shape == (size, size), "the basis does not match the inequality")
    # If Tᵀ M T is definite then the square T is invertible, and M is definite too.
    state, update, total, z, d = _joined(proof, paths, found, proof.basis, False, Matrix)
    lmi = _change(proof, state, update, P) + total
    if claim.performance:
        supplied, charged, direct = _check_gain(proof, weights[-3:])
        level = Setting(loop.discrete, claim.rate, True).level
        forgetting = (1 - level**2 if loop.discrete else 2 * level) if claim.rated else 1
        lmi += d.T @ d * (-supplied * forgetting)
        if claim.peak:
            _check_peak(proof, paths, found, P, (supplied, charged, direct), Matrix)
        else:
            lmi += z.T @ z * charged
    else:
        _check_contents(proof, found)
    require((-lmi).is_positive_definite(), "the dissipation inequality does not hold")
    with bits(_BITS):
        _check_region_keeps_signals(proof, paths, found, paths.lines(proof.signal_bounds, local))


def _check_statement(proof: RegionalProof) -> None:
    loop, claim = proof.loop, proof.claim
    require(proof.theorem == THEOREM and isinstance(claim, Regional), "the theorem is unknown")
    require(claim.in_range(loop.discrete), "the value is out of range")
    require(len(loop.system.A), "the plant has no states")
    require(not claim.performance or all(loop.performance_shape), "there is no performance channel")
    for array in (proof.weights, proof.basis, proof.storage, *proof.side_storages):
        require(np.isfinite(array).all(), "the certificate holds NaN or inf")
    for P in (proof.storage, *proof.side_storages):
        require(P.ndim == 2 and np.array_equal(P, P.T), "P is not symmetric")
    own = np.array_equal(proof.coordinates, np.eye(len(loop.system.A)))
    require(own, "a region is stated in the plant's own coordinates")
    for index, multiplier in proof.terms:
        require(0 <= index < len(loop.blocks), "a multiplier has no block")
        block = loop.blocks[index]
        ordered = getattr(multiplier, "order", 0) is not None or multiplier.assumed
        require(ordered, f"{multiplier} has no order")
        if isinstance(block, Known) and type(multiplier) in (*LOCALISED, Sector):
            block = block.local_class
        objection = multiplier.objection(block, loop.system.dt, claim.rated)
        require(not objection, f"{multiplier} is not valid for {block}: {objection}")


def _screen_assumptions(proof: RegionalProof, found: list[LocalIQC]) -> None:
    for fact in found:
        if fact.term and fact.term[1].assumed and not (fact.iqc.derivative or fact.iqc.hidden):
            form, block = fact.iqc.form, proof.loop.blocks[fact.term[0]]
            psi = sweep(form, Setting(proof.loop.discrete, proof.claim.rate))
            wrong = refuted(psi, form.middle(proof.weights[fact.weights]), block.extremes)
            require(not wrong, f"a constant gain in {block} violates {fact.term[1]}")


def _joined(
    proof: RegionalProof,
    paths: FeedthroughPaths,
    found: list[LocalIQC],
    basis: Array,
    aside: bool,
    Matrix: Any,
) -> tuple[Any, Any, Any, Any, Any]:
    """Return the state, its update, the sum of the IQCs, z and d, on the columns of `basis`.

    The rows of `basis` are the plant's state, the filters', (w, d), and the hidden signals.
    """
    A, B, C, D = plant(proof.loop, proof.loop.blocks, proof.claim.performance, Matrix)
    T, weights, order = Matrix.of(basis), rational(proof.weights), len(proof.storage)
    next_state, next_hidden = A.shape[0], order + B.shape[1]
    x, inputs = T[:next_state], T[order:next_hidden]
    outputs, updates = C @ x + D @ inputs, [A @ x + B @ inputs]
    plain, weighted = [T[:0]], [T[:0]]
    for fact in (fact for fact in found if fact.for_peak == aside):
        form, hidden = fact.iqc.form, fact.iqc.hidden * (fact.limit is None)
        reads = [T[next_state : next_state + len(form.A)], outputs[fact.v], inputs[fact.w]]
        reads += [C[fact.v] @ updates[0]] if fact.iqc.derivative else []
        reads.append(T[next_hidden : next_hidden + hidden] if fact.limit is None else x)
        both = Matrix.apply(np.block([[form.A, form.B], [form.C, form.D]]), Matrix.join(reads, 0))
        updates.append(both[: len(form.A)])
        plain.append(both[len(form.A) :])
        weighted.append(Matrix.apply(middle(form, weights[fact.weights]), plain[-1]))
        next_state, next_hidden = next_state + len(form.A), next_hidden + hidden
    total = Matrix.join(plain, 0).T @ Matrix.join(weighted, 0)
    return T[:order], Matrix.join(updates, 0), total, outputs[paths.read :], inputs[paths.driven :]


def _check_contents(proof: RegionalProof, found: list[LocalIQC]) -> None:
    states, claim = len(proof.loop.system.A), proof.claim
    if claim.value == math.inf:  # with no local bound in use, every multiple of V serves
        steered = any(proof.weights[f.weights][1:].any() for f in found if f.limit is not None)
        require(
            np.isinf(proof.signal_bounds).all() and not steered, "a global claim uses a local bound"
        )
        return
    given = claim.points
    Q = Exact.of(proof.storage[:states, :states]) * rational(claim.value).item() ** 2
    if given is None:
        holds = (Exact.of(np.eye(states)) + -Q).is_positive_semidefinite()
    else:
        points = np.array(given, dtype=float)
        fits = points.shape[1:] == (states,) and np.isfinite(points).all()
        require(fits, "the points do not match the plant's states")
        rows = Exact.of(points)
        holds = bool((((rows @ Q).entries * rows.entries).sum(axis=1) <= 1).all())
    require(holds, "the region does not hold what is claimed")


def _check_gain(proof: RegionalProof, weights: Array) -> Array:
    """Check μ, ν and η: the weights of d, of z, and of the feedthrough to a peak."""
    claim, (supplied, charged, direct) = proof.claim, weights
    value, size = rational([claim.value, claim.input_size])
    require(
        supplied > 0 and charged > 0 and direct >= 0, "the weights lie outside the claim's cone"
    )
    require(supplied * size**2 <= 1, "an input of that size can leave the region")
    require(supplied + direct <= value**2 * charged, "the weights do not give that gain")
    return weights


def _check_peak(
    proof: RegionalProof,
    paths: FeedthroughPaths,
    found: list[LocalIQC],
    P: Any,
    weights: Any,
    Matrix: Any,
) -> None:
    """Check that ``ν |z|² <= V + (η or μ) |d|²`` at each instant."""
    (supplied, charged, direct), order = weights, len(proof.storage)
    instant = not any(fact.iqc.hidden or len(fact.iqc.form.A) for fact in found if fact.for_peak)
    require(instant, "a bound on the peak rests on a constraint with memory or hidden signals")
    read = [*range(order), *(order + i for i in read_by_output(paths))]
    basis = np.zeros((len(proof.basis), len(read)))
    basis[read] = proof.basis[np.ix_(read, read)]
    state, _, total, z, d = _joined(proof, paths, found, basis, True, Matrix)
    # A sample counts in the energy at its own instant. In continuous time energy bounds no d(t).
    allowed = direct if proof.claim.rated else supplied * int(proof.loop.discrete)
    room = state.T @ P @ state + d.T @ d * allowed + -(z.T @ z * charged + total)
    require(room.is_positive_definite(), "P does not bound the output")


def _check_region_keeps_signals(
    proof: RegionalProof, paths: FeedthroughPaths, found: list[LocalIQC], lines: tuple[Array, Array]
) -> None:
    """Check that V <= 1 keeps each h x within its limit and each v within its reach, strictly."""
    _, _, C, D = plant(proof.loop, proof.loop.blocks, proof.claim.performance, Ball)
    states, (L, residuals) = C.shape[1], lines
    inverse = _balls(Ball.of(proof.storage)).inv().tolist()
    extent = arb_mat([row[:states] for row in inverse[:states]])

    def greatest(row: list[Any]) -> arb:
        """Bound ``row @ x`` over V <= 1, whatever the filters' states."""
        return (arb_mat([row]) * extent * arb_mat([row]).transpose())[0, 0].abs_upper().sqrt()

    for fact in found:
        if fact.limit is not None:
            t, *row = proof.weights[fact.weights].tolist()
            require(greatest(row) < arb(t) * fact.limit, "the region passes a saturation's limit")
    kept = np.flatnonzero(np.isfinite(proof.signal_bounds))
    if not len(kept):
        return
    # The induction: each bounded v rests only on bounded ones that come before it.
    unbounded = paths.unbounded[kept].any() or np.delete(paths.earlier[kept], kept, axis=1).any()
    require(not unbounded, "an interval rests on a signal that has no bound")
    # With w = L v + e, v is a linear function of x, e and d.
    step = _balls(D[kept, : paths.driven]) * _balls(Ball.of(L[:, kept]))
    gains = term = _balls(Ball.join([C[kept], D[kept]], 1))
    for _ in range(len(np.unique(paths.earlier[kept].sum(axis=1))) - 1):  # no path is longer
        gains += (term := step * term)
        if all(entry.is_zero() for entry in term.entries()):
            break
    size = proof.claim.input_size
    for i, row in zip(kept.tolist(), gains.tolist(), strict=True):
        bound = greatest(row[:states])
        for j in np.flatnonzero(paths.inputs[i, : paths.driven]).tolist():
            require(residuals[j] < math.inf, "an interval rests on a signal that has no bound")
            bound += abs(row[states + j]) * float(residuals[j])
        squares = sum((entry * entry for entry in row[states + paths.driven :]), arb(0))
        bound += squares.abs_upper().sqrt() * size
        require(
            bound < float(proof.signal_bounds[i]),
            "the region does not keep a signal in its interval",
        )


def _balls(matrix: Ball) -> arb_mat:
    entries = map(arb, matrix.middle.ravel().tolist(), matrix.radius.ravel().tolist())
    return arb_mat(matrix.shape[0], matrix.shape[1], list(entries))

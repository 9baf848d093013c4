"""Removing unobservable copies of a repeated scalar, by the Kalman decomposition of an LFT.

This is the reduction of Lambrechts, Terlouw, Bennani and Steinbuch (1993), in exact arithmetic. A
scalar δ plays the part of 1/s, and needs one channel for each independent combination of its
outputs that is read. Applied to the transposed diagram, it removes the uncontrollable copies.
"""

import random
from collections import Counter
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat, nmod_mat
from scipy.linalg import qr

from ..lti.rounding import nearest
from .diagram import ONE, PRIME, Diagram, Row, combined, mod_prime
from .uncertainty import Uncertainty

#: The relative error allowed in an entry of a low-rank matrix that was computed in floats.
_ROUNDING = fmpq(16, 2**52)
#: No term of a sum may exceed the sum by more than this factor, or its rounding would spoil it.
_CANCELLATION = 1024
#: With this many entries in a vector, extending a basis one vector at a time takes too long.
_DENSE = 24

Eligible = Callable[[Uncertainty], bool]
#: A reduced echelon basis, by pivot. A vector's coordinates in it are its entries at the pivots.
Basis = dict[int, Row]


def without_unobservable(
    diagram: Diagram, eligible: Eligible, inexact: Set[Any] = frozenset()
) -> Diagram:
    """Keep of each `eligible` named linear scalar only the combinations of outputs that are read.

    A combination Σ e_i δ(v_i) is δ(Σ e_i v_i), so each vector of a basis needs one channel. That
    is exact, except for the `inexact` names, each of whose coefficients may change by rounding.
    """
    # Each copy's output maps to its name and its input. `waiting` has signals yet to be spanned.
    owner, reads, waiting = {}, {}, [*diagram.outputs, *diagram.constraints]
    for part in diagram.parts:
        delta = part.operator
        if isinstance(delta, Uncertainty) and delta.is_number and eligible(delta):
            owner[part.drives[0]], reads[part.drives[0]] = delta.name, part.reads[0]
        else:
            waiting += part.reads

    def read_by(vector: Row) -> Row:
        return combined((gain, reads[variable]) for variable, gain in vector.items())

    counts = Counter(owner.values())
    if _is_observable(owner, reads, waiting):
        return diagram
    bases: dict[Any, Basis] = {name: {} for name in counts}
    while waiting:
        for name, piece in _by_name(waiting.pop(), owner).items():
            if len(bases[name]) == counts[name]:
                continue
            if not bases[name] and len(piece) >= _DENSE:
                others = [_by_name(row, owner).get(name, {}) for row in waiting]
                bases[name] = _basis_at_once([piece, *others], name in inexact)
                if bases[name]:
                    waiting = [{v: x[v] for v in x if owner.get(v) != name} for x in waiting]
                    waiting += map(read_by, bases[name].values())
                    continue
            if rest := _remainder(bases[name], piece, name in inexact):
                waiting.append(read_by(_extend(bases[name], rest)))
    kept = {pivot: vector for basis in bases.values() for pivot, vector in basis.items()}
    gone: dict[int, Row] = {variable: {} for variable in owner if variable not in kept}
    if not gone:
        return diagram
    parts = (
        replace(part, reads=(read_by(kept[part.drives[0]]),)) if part.drives[0] in kept else part
        for part in diagram.parts
        if part.drives[0] not in gone
    )
    smaller = replace(diagram, parts=tuple(parts))
    # A basis may have grown since it accepted a vector as rounding, so test each again.
    pieces = (pair for row in smaller.rows if inexact for pair in _by_name(row, owner).items())
    if failed := {name for name, x in pieces if name in inexact and not _spans(bases[name], x)}:
        return without_unobservable(diagram, eligible, inexact - failed)
    return smaller.substituted(gone)


def _is_observable(owner: Mapping[int, Any], reads: Mapping[int, Row], rows: Sequence[Row]) -> bool:
    """Whether a dense diagram, such as a high power, is shown to have only observable copies.

    Exact elimination would take long to show that. A rank modulo a prime is never too high.
    """
    if max((len(row.keys() & owner.keys()) for row in reads.values()), default=0) < _DENSE:
        return False
    size, draw = len(owner), random.Random(0)
    rows = [row for row in rows if not row.keys().isdisjoint(owner)]

    def mixed(count: int) -> nmod_mat:
        gains = [draw.randrange(PRIME) for _ in range(count * len(rows))]
        return nmod_mat(count, len(rows), gains, PRIME) * mod_prime(rows, owner)

    # By Heymann's lemma, after a random output injection one signal observes what all of them do.
    A = mod_prime([reads[variable] for variable in owner], owner) + mixed(size)
    signal, observability = mixed(1), []
    for _ in range(size):
        observability += signal.entries()
        signal *= A
    return nmod_mat(size, size, observability, PRIME).rank() == size


def _by_name(row: Row, owner: Mapping[int, Any]) -> dict[Any, Row]:
    pieces: dict[Any, Row] = {}
    for variable in sorted(row.keys() & owner.keys()):
        pieces.setdefault(owner[variable], {})[variable] = row[variable]
    return pieces


def _remainder(basis: Basis, vector: Row, inexact: bool) -> Row:
    """Return the part of `vector` outside the span; if `inexact`, nothing for mere rounding."""
    rest = combined([(ONE, vector), *((-g, basis[v]) for v, g in vector.items() if v in basis)])
    small = (v in vector and abs(x) <= _ROUNDING * abs(vector[v]) for v, x in rest.items())
    return {} if inexact and all(small) else rest


def _spans(basis: Basis, vector: Row) -> bool:
    """Whether the basis, even in floats, gives each entry of `vector` within rounding."""
    terms = ((v, g * x) for p, g in vector.items() for v, x in basis.get(p, {}).items())
    cancels = any(abs(term) > _CANCELLATION * abs(vector.get(v, fmpq())) for v, term in terms)
    return not cancels and not _remainder(basis, vector, inexact=True)


def _extend(basis: Basis, rest: Row) -> Row:
    """Add a remainder to the basis, and return the new basis vector."""
    pivot = max(rest, key=lambda variable: abs(rest[variable]))
    new = combined([(1 / rest[pivot], rest)])
    for other, row in basis.items():
        if pivot in row:
            basis[other] = combined([(ONE, row), (-row[pivot], new)])
    basis[pivot] = new
    return new


def _basis_at_once(vectors: Sequence[Row], inexact: bool) -> Basis:
    """Return a basis of the span from one exact solve, or nothing if floats cannot choose pivots.

    If `inexact`, it is a basis of the numerical span, and the caller checks what it spans.
    """
    variables = sorted(set().union(*vectors))
    table = np.array([[x.get(v, fmpq()) for v in variables] for x in vectors if x], dtype=object)
    floats = np.vectorize(nearest)(table / np.abs(table).max(axis=1, keepdims=True))
    if inexact:
        rank = np.linalg.matrix_rank(floats / np.abs(floats).max(axis=0).clip(np.finfo(float).tiny))
    else:  # a rank modulo a prime is never too high
        rank = mod_prime(vectors, variables).rank()
    if rank == len(variables):
        return {variable: {variable: ONE} for variable in variables}
    rows = qr(floats.T, mode="r", pivoting=True)[1][:rank]
    pivots = qr(floats[rows], mode="r", pivoting=True)[1][:rank]
    try:
        basis = fmpq_mat(table[rows][:, pivots].tolist()).solve(fmpq_mat(table[rows].tolist()))
    except ZeroDivisionError:
        return {}
    if not inexact and fmpq_mat(table[:, pivots].tolist()) * basis != fmpq_mat(table.tolist()):
        return {}
    return {
        variables[pivot]: {v: x for v, x in zip(variables, line, strict=True) if x}
        for pivot, line in zip(pivots, basis.tolist(), strict=True)
    }

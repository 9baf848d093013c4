"""Fewer occurrences of each name, by identities in exact arithmetic.

No step moves a block past a state or past another block, and none touches a state. So each holds
for parameters that vary in time, and keeps the user's coordinates. docs/uncertain-models.md has
the argument.
"""

import math
import random
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from flint import fmpq, nmod, nmod_mat
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .diagram import ONE, Diagram, Part, Row, combined, substituted
from .uncertainty import Uncertainty

#: Identities between polynomials are tested at a random point modulo this prime. A false one
#: passes with a probability of about its degree over the prime.
PRIME = 2**61 - 1

Eligible = Callable[[Uncertainty], bool]


def residue(number: fmpq) -> nmod:
    return nmod(number.p, PRIME) / nmod(number.q, PRIME)


def has_repeats(diagram: Diagram) -> bool:
    names = [kind.name for kind in diagram.kinds if kind.name is not None]
    return len(set(names)) < len(names)


def reduced(diagram: Diagram) -> Diagram:
    """Return the same model with as few occurrences of each name as these steps can find."""
    fewer = _reduced(diagram, lambda kind: kind.name is not None)
    if len(fewer.parts) == len(diagram.parts):
        return diagram
    if _loses_a_loop(diagram, fewer):
        return _reduced(diagram, lambda kind: kind.is_number and kind.is_parameter)
    return fewer


def _reduced(diagram: Diagram, eligible: Eligible) -> Diagram:
    while True:
        before = len(diagram.parts)
        diagram = _merged(_observed(diagram, eligible), eligible)
        linear = lambda kind: kind.linear and eligible(kind)  # noqa: E731
        mirror = _merged(_observed(diagram.transposed(), linear), linear)
        diagram = mirror.transposed() if len(mirror.parts) < len(diagram.parts) else diagram
        # For numbers alone, one pass each way gives a minimal realisation.
        if len(diagram.parts) == before or all(kind.is_number for kind in diagram.kinds):
            return diagram


def _observed(diagram: Diagram, eligible: Eligible) -> Diagram:
    """Keep of each number only the combinations of its outputs that anything reads.

    A combination Σ e_i δ(v_i) is δ(Σ e_i v_i), so each vector of a basis needs one channel.
    """
    owner, reads, waiting = {}, {}, [*diagram.outputs, *diagram.constraints]
    for part in diagram.parts:
        if isinstance(part.kind, Uncertainty) and part.kind.is_number and eligible(part.kind):
            owner[part.drives[0]], reads[part.drives[0]] = part.kind.name, part.reads[0]
        else:
            waiting += part.reads
    counts = Counter(owner.values())
    bases: dict[Any, dict[int, Row]] = {name: {} for name in counts}
    while waiting:
        pieces: dict[Any, Row] = {}
        row = waiting.pop()
        for variable in sorted(row.keys() & owner.keys()):
            pieces.setdefault(owner[variable], {})[variable] = row[variable]
        for name, piece in pieces.items():
            if len(bases[name]) < counts[name] and (new := _extend(bases[name], piece)):
                waiting.append(combined((gain, reads[v]) for v, gain in new.items()))
    kept = {pivot: vector for basis in bases.values() for pivot, vector in basis.items()}
    gone: dict[int, Row] = {variable: {} for variable in owner if variable not in kept}
    if not gone:
        return diagram
    parts = (
        replace(part, reads=(combined((g, reads[v]) for v, g in kept[part.drives[0]].items()),))
        if part.drives[0] in kept
        else part
        for part in diagram.parts
        if part.drives[0] not in gone
    )
    # In a reduced echelon basis, a vector's coordinates are its entries at the pivots.
    return replace(diagram, parts=tuple(parts)).mapped(lambda row: substituted(row, gone))


def _extend(basis: dict[int, Row], vector: Row) -> Row | None:
    """Add `vector` to a reduced echelon basis, and return what is new in it."""
    rest = combined([(ONE, vector), *((-g, basis[v]) for v, g in vector.items() if v in basis)])
    if not rest:
        return None
    pivot = max(rest, key=lambda variable: abs(rest[variable]))
    new = combined([(1 / rest[pivot], rest)])
    for other, row in basis.items():
        if pivot in row:
            basis[other] = combined([(ONE, row), (-row[pivot], new)])
    basis[pivot] = new
    return new


def _merged(diagram: Diagram, eligible: Eligible) -> Diagram:
    """Merge other blocks of one name that read one signal, or if linear a multiple of it."""
    first: dict[Any, tuple[Part, fmpq]] = {}
    values: dict[int, Row] = {}
    used = set().union(*diagram.rows)
    for part in diagram.parts:
        kind = part.kind
        if not isinstance(kind, Uncertainty) or kind.is_number or not eligible(kind):
            continue
        if used.isdisjoint(part.drives):
            values |= {variable: {} for variable in part.drives}
        elif kind.block.width != math.inf:  # which may be a relation, with several values
            lead = next((row[min(row)] for row in part.reads if row and kind.linear), ONE)
            signal = tuple(frozenset((v, g / lead) for v, g in row.items()) for row in part.reads)
            twin, own = first.setdefault((kind.name, signal), (part, lead))
            if twin is not part:
                values |= {
                    a: {b: lead / own} for a, b in zip(part.drives, twin.drives, strict=True)
                }
    if not values:
        return diagram
    parts = tuple(part for part in diagram.parts if part.drives[0] not in values)
    return replace(diagram, parts=parts).mapped(lambda row: substituted(row, values))


def cycles(diagram: Diagram) -> list[list[Part]]:
    """Return the groups of blocks that feed back on themselves without passing a state."""
    blocks = diagram.blocks
    place = {variable: index for index, part in enumerate(blocks) for variable in part.drives}
    edges = [
        (index, place[variable])
        for index, part in enumerate(blocks)
        for row in part.reads
        for variable in row.keys() & place.keys()
    ]
    if not edges:
        return []
    graph = coo_array((np.ones(len(edges)), np.array(edges, np.int32).T), (len(blocks),) * 2)
    group = connected_components(graph, connection="strong")[1]
    closed = sorted({group[a] for a, b in edges if group[a] == group[b]})
    return [[blocks[index] for index in np.flatnonzero(group == each)] for each in closed]


def _loses_a_loop(before: Diagram, after: Diagram) -> bool:
    """Whether a loop through a block with dynamics, which might be unstable, has gone.

    Such loops are the factors of det(I - DΔ). A factor that was repeated may become simple.
    """
    if all(kind.is_parameter for kind in before.kinds):
        return False

    def dynamic(diagram: Diagram) -> list[Part]:
        groups = cycles(diagram)
        return [
            p for g in groups if not all(getattr(q.kind, "is_parameter", 0) for q in g) for p in g
        ]

    if not (old := dynamic(before)):
        return False
    whole, left = _determinant(old), _determinant([p for group in cycles(after) for p in group])
    return bool(left % (whole // whole.gcd(whole.derivative())) != 0)


def _determinant(parts: Sequence[Part]) -> Any:
    """Return det(I - t DΔ) as a polynomial in t, at one random value of each name."""
    place = {v: index for index, v in enumerate(v for part in parts for v in part.drives)}
    matrix = nmod_mat(len(place), len(place), PRIME)
    for part in parts:
        member = random.Random(str(getattr(part.kind, "name", None)))
        for variable in part.drives:
            for row in part.reads:
                gain = member.randrange(PRIME)
                for other in row.keys() & place.keys():
                    matrix[place[variable], place[other]] += gain * residue(row[other])
    return matrix.charpoly().reverse()

"""Fewer occurrences of each name, by identities in exact arithmetic.

No step moves a block past a state or past another block, and none touches a state. So each holds
for parameters that vary in time, and keeps the user's coordinates. docs/uncertain-models.md has
the argument.
"""

import math
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from flint import fmpq, nmod, nmod_mat
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..lti.notes import Assumed
from .diagram import ONE, PRIME, Diagram, Part, Row, residue, substituted
from .subspaces import Eligible, without_unobservable
from .uncertainty import Uncertainty


class _Lowered(Assumed):
    assumption = "a parameter's coefficients that have a lower rank up to rounding have that rank"


def has_repeats(diagram: Diagram) -> bool:
    names = [kind.name for kind in diagram.kinds if kind.name is not None]
    return len(set(names)) < len(names)


def reduced(diagram: Diagram, is_transposed: bool = False) -> Diagram:
    """Return the same model with as few occurrences of each name as these steps can find.

    If the diagram `is_transposed`, blocks that read one signal stand for blocks whose outputs are
    summed, and only linear ones can be merged.
    """
    fewer = reduced_with_loops(diagram, is_transposed)
    if fewer is not diagram and _loses_a_loop(diagram, fewer):
        return _reduced(diagram, lambda kind: kind.is_number and kind.is_parameter)
    return fewer


def reduced_with_loops(diagram: Diagram, is_transposed: bool = False) -> Diagram:
    """Return `reduced`, even if that drops an algebraic loop and with it some poles."""
    fewer = _reduced(
        diagram, lambda kind: kind.name is not None and (kind.linear or not is_transposed)
    )
    return diagram if len(fewer.parts) == len(diagram.parts) else fewer


def reduced_within_rounding(diagram: Diagram) -> Diagram:
    """Also lower a rank that only rounding keeps up, as in ``k * numpy.outer(u, v)``, with a note.

    This is for a finished model, in which no later cancellation can magnify the change.
    """
    names = {kind.name for kind in diagram.kinds if kind.is_number and kind.is_parameter}
    if not names or not has_repeats(diagram):
        return diagram
    fewer = diagram
    for _ in range(2):
        fewer = without_unobservable(fewer, lambda kind: kind.name in names, names).transposed()
    before, after = (Counter(kind.name for kind in each.kinds) for each in (diagram, fewer))
    if not (changed := ", ".join(map(str, before - after))) or _loses_a_loop(diagram, fewer):
        return diagram
    note = f"the coefficients of {changed} are within rounding of a lower rank, and were given it"
    return replace(fewer, notes=(*diagram.notes, _Lowered(note)))


def _reduced(diagram: Diagram, eligible: Eligible) -> Diagram:
    while True:
        before = len(diagram.parts)
        diagram = _merged(without_unobservable(diagram, eligible), eligible)
        linear = lambda kind: kind.linear and eligible(kind)  # noqa: E731
        dual = _merged(without_unobservable(diagram.transposed(), linear), linear)
        diagram = dual.transposed() if len(dual.parts) < len(diagram.parts) else diagram
        # For numbers alone, one pass each way gives a minimal realisation.
        if len(diagram.parts) == before or all(kind.is_number for kind in diagram.kinds):
            return diagram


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
            kept, own = first.setdefault((kind.name, signal), (part, lead))
            if kept is not part:
                values |= {
                    a: {b: lead / own} for a, b in zip(part.drives, kept.drives, strict=True)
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

    Such loops are the factors of det(I - DΔ) that hold more than parameters. Even one of two equal
    factors must stay: the other may be a leading coefficient, which has no poles of its own.
    """
    if all(kind.is_parameter for kind in before.kinds):
        return False
    old, new = ([part for group in cycles(each) for part in group] for each in (before, after))
    first, second = (_determinant(old, seed) / _determinant(new, seed) for seed in (0, 1))
    return bool(first != second)


def _determinant(parts: Sequence[Part], seed: int) -> nmod:
    """Return det(I - DΔ) at a random member. `seed` chooses it, except for the parameters."""
    place = {v: index for index, v in enumerate(v for part in parts for v in part.drives)}
    matrix = nmod_mat(len(place), len(place), PRIME)
    for part in parts:
        assert isinstance(part.kind, Uncertainty)
        member = random.Random(ascii((part.kind.name, part.kind.is_parameter or seed)))
        for variable in part.drives:
            matrix[place[variable], place[variable]] += 1
            for row in part.reads:
                gain = member.randrange(PRIME)
                for other in row.keys() & place.keys():
                    matrix[place[variable], place[other]] -= gain * residue(row[other])
    return matrix.det()

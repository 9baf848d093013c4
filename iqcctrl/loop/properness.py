"""Solving a diagram's constraints, so that a model with improper pieces gets ordinary states.

Each step eliminates variables exactly, so the model keeps its solutions wherever its leading
coefficients can be inverted.
"""

import random
from collections.abc import Container, Sequence
from dataclasses import replace

import numpy as np
from flint import nmod_mat

from ..lti.rounding import rational
from .diagram import ONE, PRIME, Diagram, Part, Row, Sheet, State, combined, residue, substituted
from .reduction import cycles, has_repeats, reduced
from .uncertainty import Uncertainty

# How many states are tried as the one that a constraint removes, or more while each one divides.
_CANDIDATES = 4
#: The end of the label of a state through which a derivative has passed.
SHIFTED = "_shifted"


def simplified(diagram: Diagram) -> Diagram:
    """Return the diagram reduced, and with no constraints unless it is improper."""
    if diagram.as_typed:
        return diagram
    diagram = _eliminated(diagram)
    while diagram.constraints:
        if step := _differentiated(diagram):
            diagram = step
        elif step := _differentiated(diagram.transposed(), is_transposed=True):
            diagram = step.transposed()
        else:
            break
    return reduced(diagram) if has_repeats(diagram) else diagram


def _solved(rows: Sequence[Row], unknown: Container[int]) -> tuple[dict[int, Row], list[Row]]:
    """Solve ``rows = 0`` for as many unknowns as they determine; also return the other rows."""
    values: dict[int, Row] = {}
    left = []
    for row in sorted(rows, key=len):
        row = substituted(row, values)
        pivot = next((variable for variable in row if variable in unknown), None)
        if pivot is None:
            left.append(row)
            continue
        gain = -1 / row[pivot]
        value = {pivot: {v: gain * entry for v, entry in row.items() if v != pivot}}
        values = {variable: substituted(other, value) for variable, other in values.items()} | value
    return values, left


def _eliminated(diagram: Diagram) -> Diagram:
    values, left = _solved(diagram.constraints, set(diagram.free))
    if not values:
        return diagram
    free = tuple(variable for variable in diagram.free if variable not in values)
    return replace(diagram, free=free, constraints=tuple(left)).mapped(
        lambda row: substituted(row, values)
    )


def _upstream(diagram: Diagram, rows: Sequence[Row]) -> list[Part]:
    """Return the blocks on which `rows` depend without a state in between."""
    blocks = diagram.blocks
    place = {variable: index for index, part in enumerate(blocks) for variable in part.drives}
    found: set[int] = set()
    waiting = list(rows)
    while waiting:
        for index in {place[v] for v in waiting.pop() if v in place} - found:
            found.add(index)
            waiting += blocks[index].reads
    return [blocks[index] for index in sorted(found)]


def _differentiated(diagram: Diagram, is_transposed: bool = False) -> Diagram | None:
    """Remove one state by a constraint among the states, whose derivative must vanish too.

    The blocks in that constraint have to commute with the derivative, or the shift.
    """
    states = diagram.states
    variables = tuple(part.drives[0] for part in states)
    values, homogeneous = _solved(diagram.constraints, set(diagram.inputs))
    driven = [combined([(ONE, row), (-ONE, {v: ONE})]) for v, row in values.items()]
    diagram = replace(diagram, constraints=(*homogeneous, *driven))
    outside = (*diagram.inputs, *diagram.free)
    for row in homogeneous:
        constraint = reduced(
            Diagram(variables + outside, (row,), tuple(_upstream(diagram, [row]))), is_transposed
        )
        used = set().union(*constraint.rows)
        bound = [part for part in states if part.drives[0] in row]
        commutes = all(kind.commutes_with_dynamics for kind in constraint.kinds)
        if not bound or not commutes or not used.isdisjoint(outside):
            continue
        # Copy both onto one sheet, where the derivative's blocks get variables of their own.
        sheet = Sheet(len(diagram.inputs))
        wide = replace(diagram, outputs=(*diagram.outputs, *(part.reads[0] for part in states)))
        signals = sheet.place(wide, sheet.inputs)
        outputs, rates = signals[: len(diagram.outputs)], signals[len(diagram.outputs) :]
        sheet.constraints += sheet.place(constraint, [*rates, *[{}] * len(outside)])
        whole = sheet.finish(outputs)
        moved = {i for i, variable in enumerate(variables) if is_transposed and variable in used}
        choices = [i for i, part in enumerate(states) if part.drives[0] in row]
        choices.sort(key=lambda i: getattr(states[i].kind, "auxiliary", False))
        trials, loops = [], sum(map(len, cycles(whole)))
        for index in choices[::-1]:
            trials.append(_without(whole, index, moved, is_transposed))
            if (
                len(trials) >= _CANDIDATES
                and min(sum(map(len, cycles(t))) for t in trials) <= loops
            ):
                break
        # Solving for a state that a parameter multiplies would divide by that parameter.
        return min(trials, key=lambda trial: (sum(map(len, cycles(trial))), len(trial.parts)))
    return None


def _without(diagram: Diagram, index: int, moved: Container[int], is_transposed: bool) -> Diagram:
    """Make one state an unknown. The `moved` ones now hold a part of the input as well."""
    drives = diagram.states[index].drives
    parts = tuple(p for p in with_shifted_states(diagram, moved).parts if p.drives != drives)
    return reduced(
        _eliminated(replace(diagram, parts=parts, free=diagram.free + drives)), is_transposed
    )


def with_shifted_states(diagram: Diagram, moved: Container[int]) -> Diagram:
    """Mark the labels of the `moved` states, which no longer mean what the user meant."""
    changed = {
        part.drives: replace(part, kind=State(part.kind.label + SHIFTED, merged=part.kind.merged))
        for i, part in enumerate(diagram.states)
        if i in moved and isinstance(part.kind, State) and part.kind.label
    }
    return replace(diagram, parts=tuple(changed.get(part.drives, part) for part in diagram.parts))


def is_regular(diagram: Diagram) -> bool:
    """Whether the inputs determine every signal at the blocks' centres, for almost all s."""
    point = random.Random(0).randrange(PRIME)
    unknown = [*diagram.free, *(variable for part in diagram.parts for variable in part.drives)]
    place = {variable: index for index, variable in enumerate(unknown)}
    matrix = nmod_mat(len(place), len(place), PRIME)

    def add(index: int, row: Row) -> None:
        for variable in row.keys() & place.keys():
            matrix[index, place[variable]] += residue(row[variable])

    for index, row in enumerate(diagram.constraints):
        add(index, row)
    for part in diagram.parts:
        is_state = isinstance(part.kind, State)
        gains = part.kind.block.centre if isinstance(part.kind, Uncertainty) else np.ones((1, 1))
        for variable, line in zip(part.drives, gains, strict=True):
            matrix[place[variable], place[variable]] -= point if is_state else 1
            add(place[variable], combined(zip(map(rational, line), part.reads, strict=True)))
    return matrix.rank() == len(place)


def inverts_a_block(diagram: Diagram) -> bool:
    """Whether a constraint prescribes the output of a block, which no later step can mend."""
    states = {part.drives[0] for part in diagram.states}
    return not diagram.as_typed and bool(_solved(diagram.constraints, states)[1])


def require_proper(diagram: Diagram) -> None:
    if not diagram.constraints:
        return
    mirror = diagram.transposed()
    parts = _upstream(diagram, diagram.constraints) + _upstream(mirror, mirror.constraints)
    kinds = [part.kind for part in parts if isinstance(part.kind, Uncertainty)]
    message = "the model is improper (more zeros than poles)"
    if rigid := [kind for kind in kinds if not kind.commutes_with_dynamics]:
        names = ", ".join(dict.fromkeys(kind.name or f"the unnamed {kind}" for kind in rigid))
        message += f", or needs a derivative to pass through {names}, which it cannot"
    elif kinds:
        message += ", or a leading coefficient is zero at its nominal value"
    raise ValueError(f"{message}; add the missing poles, as in s / (0.01 * s + 1) for s")

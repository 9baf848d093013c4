"""Solving a diagram's constraints, so that a model with improper pieces gets ordinary states.

Each step eliminates variables exactly, so the model keeps its solutions wherever its leading
coefficients can be inverted.
"""

import random
from collections.abc import Container, Sequence
from dataclasses import replace

from flint import fmpq

from ..lti.rounding import rational
from .diagram import (
    ONE,
    PRIME,
    Diagram,
    DiagramBuilder,
    Part,
    Row,
    combined,
    mod_prime,
    substituted,
)
from .reduction import blocks_in_loops, has_repeats, reduced

# This many states are tried for removal by a constraint, and more while all tried add a division.
_CANDIDATES = 4
#: The suffix for the label of a state to which a multiple of the input has been added.
SHIFTED = "_shifted"


def simplified(diagram: Diagram) -> Diagram:
    """Solve what constraints these steps can, and reduce; an `unsolved` diagram stays as it is."""
    if diagram.unsolved:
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
    others = []
    for row in sorted(rows, key=len):
        row = substituted(row, values)
        pivot = next((variable for variable in row if variable in unknown), None)
        if pivot is None:
            others.append(row)
            continue
        gain = -1 / row[pivot]
        value = {pivot: {v: gain * entry for v, entry in row.items() if v != pivot}}
        values = {variable: substituted(other, value) for variable, other in values.items()} | value
    return values, others


def _eliminated(diagram: Diagram) -> Diagram:
    values, others = _solved(diagram.constraints, set(diagram.algebraic))
    if not values:
        return diagram
    algebraic = tuple(variable for variable in diagram.algebraic if variable not in values)
    return replace(diagram, algebraic=algebraic, constraints=tuple(others)).substituted(values)


def _upstream(diagram: Diagram, rows: Sequence[Row]) -> list[Part]:
    """Return the blocks on which `rows` depend without a state in between."""
    blocks = diagram.blocks
    place = {variable: index for index, part in enumerate(blocks) for variable in part.drives}
    reached: set[int] = set()
    waiting = list(rows)
    while waiting:
        for index in {place[v] for v in waiting.pop() if v in place} - reached:
            reached.add(index)
            waiting += blocks[index].reads
    return [blocks[index] for index in sorted(reached)]


def _differentiated(diagram: Diagram, is_transposed: bool = False) -> Diagram | None:
    """Remove one state by a constraint among the states, whose derivative must vanish too.

    The blocks in that constraint have to commute with the derivative, or in discrete time with the
    shift. Return None if no constraint serves.
    """
    states = diagram.states
    variables = tuple(part.drives[0] for part in states)
    values, homogeneous = _solved(diagram.constraints, set(diagram.inputs))
    with_inputs = [row | {v: -ONE} for v, row in values.items()]
    diagram = replace(diagram, constraints=(*homogeneous, *with_inputs))
    outside = (*diagram.inputs, *diagram.algebraic)
    for row in homogeneous:
        blocks = tuple(_upstream(diagram, [row]))
        constraint = reduced(Diagram(variables + outside, (row,), blocks), is_transposed)
        used = set().union(*constraint.rows)
        choices = [i for i, variable in enumerate(variables) if variable in row]
        commutes = all(delta.commutes_with_dynamics for delta in constraint.deltas)
        if not choices or not commutes or not used.isdisjoint(outside):
            continue
        # Copy the diagram, and add the constraint on the derivatives, with blocks of its own.
        builder = DiagramBuilder(len(diagram.inputs))
        wide = replace(diagram, outputs=(*diagram.outputs, *(part.reads[0] for part in states)))
        signals = builder.place(wide, builder.inputs)
        outputs, x_dot = signals[: len(diagram.outputs)], signals[len(diagram.outputs) :]
        builder.constraints += builder.place(constraint, [*x_dot, *[{}] * len(outside)])
        whole = builder.finish(outputs)
        moved = {i for i, variable in enumerate(variables) if is_transposed and variable in used}
        choices.sort(key=lambda i: states[i].operator.auxiliary)
        trials, loops = [], blocks_in_loops(whole)
        for index in choices[::-1]:
            trials.append(_without(whole, index, moved, is_transposed))
            if len(trials) >= _CANDIDATES and min(map(blocks_in_loops, trials)) <= loops:
                break
        # Solving for a state that a parameter multiplies would divide by that parameter.
        return min(trials, key=lambda trial: (blocks_in_loops(trial), len(trial.parts)))
    return None


def _without(diagram: Diagram, index: int, moved: Container[int], is_transposed: bool) -> Diagram:
    """Make one state an algebraic variable. The `moved` states now hold some of the input too."""
    drives = diagram.states[index].drives
    parts = tuple(p for p in with_shifted_states(diagram, moved).parts if p.drives != drives)
    diagram = replace(diagram, parts=parts, algebraic=diagram.algebraic + drives)
    return reduced(_eliminated(diagram), is_transposed)


def with_shifted_states(diagram: Diagram, moved: Container[int]) -> Diagram:
    """Mark the labels of the `moved` states, which no longer mean what the user meant."""
    new = {}
    for i, part in enumerate(diagram.states):
        if i in moved and part.operator.label:
            new[part.drives] = replace(part.operator, label=part.operator.label + SHIFTED)
    return diagram.with_operators(new)


def is_regular(diagram: Diagram) -> bool:
    """Whether the inputs determine every signal at the blocks' centres, for almost all s."""
    s = fmpq(random.Random(0).randrange(PRIME))
    equations = list(diagram.constraints)
    for part in diagram.states:
        equations.append(combined([(ONE, part.reads[0]), (-s, {part.drives[0]: ONE})]))
    for each in diagram.blocks:
        for variable, gains in zip(each.drives, each.operator.block.centre, strict=True):
            terms = zip(map(rational, gains), each.reads, strict=True)
            equations.append(combined([*terms, (-ONE, {variable: ONE})]))
    return mod_prime(equations, diagram.inner).rank() == len(diagram.inner)


def inverts_a_block(diagram: Diagram) -> bool:
    """Whether a constraint prescribes the output of a block, which no later step can mend."""
    states = {part.drives[0] for part in diagram.states}
    return not diagram.unsolved and bool(_solved(diagram.constraints, states)[1])


def require_proper(diagram: Diagram) -> None:
    if not diagram.constraints:
        return
    dual = diagram.transposed()
    parts = _upstream(diagram, diagram.constraints) + _upstream(dual, dual.constraints)
    deltas = [part.operator for part in parts]
    message = "the model is improper (more zeros than poles)"
    if noncommuting := [delta for delta in deltas if not delta.commutes_with_dynamics]:
        names = ", ".join(dict.fromkeys(x.name or f"the unnamed {x}" for x in noncommuting))
        message += f", or needs a derivative to pass through {names}, which it cannot"
    elif deltas:
        message += ", or a leading coefficient is zero at its nominal value"
    raise ValueError(f"{message}; add the missing poles, as in s / (0.01 * s + 1) for s")

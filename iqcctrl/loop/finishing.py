"""From the diagram of a finished model to a plant that has been compared with what was typed."""

from collections.abc import Iterator
from dataclasses import replace

from ..lti.matrices import require_states
from .building import built
from .comparison import Outcome, compare
from .diagram import Diagram
from .expression import Expression
from .ordering import arranged
from .polynomial_form import cancelled_denominators, polynomial_form
from .properness import require_proper
from .realising import NamedWiring, realised
from .reduction import has_repeats, reduced, reduced_with_loops, reduced_within_rounding

# More equations than this take seconds to multiply out.
_MOST_EQUATIONS = 200
_GAINED = (
    "the realisation divides by a coefficient that the model does not divide by; write the model "
    "with ss, or as one tf"
)


def finished(diagram: Diagram) -> NamedWiring:
    """Return the first realisation that is the model as it was typed, or refuse."""
    gained = None
    for candidate in _candidates(diagram):
        wiring = realised(candidate)
        outcome = compare(diagram.typed, wiring.expression) if diagram.typed else Outcome.SAME
        if diagram.typed and outcome is Outcome.CANCELLED:
            notes = cancelled_denominators(_equations(diagram.typed).get(diagram.typed))
            wiring = realised(candidate := replace(candidate, notes=(*candidate.notes, *notes)))
        if outcome in (Outcome.SAME, Outcome.CANCELLED):
            break
        gained = gained or (candidate if outcome is Outcome.GAINED else None)
    else:
        if gained is None:
            require_proper(diagram)
            raise ValueError(
                "the realisation of this model does not have the response and the poles that were "
                "typed, so nothing is proved about it. This is a fault of iqcctrl: please report "
                "it, and meanwhile write the model with ss, or wire it with Loop"
            )
        wiring = realised(candidate := replace(gained, doubt=gained.doubt or _GAINED))
    lower = reduced_within_rounding(candidate)
    return wiring if lower is candidate else realised(candidate, lower)


def is_proper(diagram: Diagram) -> bool:
    return any(not version.constraints for version in _versions(diagram))


def recorded(diagram: Diagram) -> Diagram:
    """Return the diagram with a record. One that was drawn part by part stands for itself."""
    return diagram if diagram.typed else replace(diagram, typed=realised(diagram).expression)


def _candidates(diagram: Diagram) -> Iterator[Diagram]:
    """Yield proper diagrams of the model, those with the user's states and fewest blocks first."""
    for version in _versions(diagram):
        if version.constraints:
            continue
        require_states(len(version.states), "the model")
        safe = reduced(arranged(version))
        if has_repeats(safe) and (fewer := reduced_with_loops(safe)) is not safe:
            yield fewer
        yield safe


def _versions(diagram: Diagram) -> Iterator[Diagram]:
    yield diagram
    if diagram.typed:
        made = _rebuilt(diagram.typed)
        yield replace(
            diagram.without_history(),
            inputs=made.inputs,
            outputs=made.outputs,
            parts=made.parts,
            free=made.free,
            constraints=made.constraints,
            notes=tuple(dict.fromkeys(diagram.notes + made.notes)),
        )


def _rebuilt(typed: Expression) -> Diagram:
    """Build the model again, with its polynomial form in place of each piece that is not right."""
    made: dict[Expression, Diagram] = {}
    equations = _equations(typed)
    for step in typed.steps():
        piece = _applied(step, [made[each] for each in step.operands])
        if step.operands and step in equations and not _is_right(step, piece):
            piece = polynomial_form(equations[step]) or piece
        made[step] = piece
    return arranged(made[typed])


def _equations(typed: Expression) -> dict[Expression, Diagram]:
    """Return the unsolved equations of each subexpression that is small enough."""
    equations: dict[Expression, Diagram] = {}
    for step in typed.steps():
        if all(each in equations for each in step.operands):
            own = _applied(step, [equations[each] for each in step.operands])
            if len(own.parts) + len(own.free) <= _MOST_EQUATIONS:
                equations[step] = replace(own, as_typed=True)
    return equations


def _applied(step: Expression, operands: list[Diagram]) -> Diagram:
    if step.operation == "state_names" and len(step.arguments[0]) != len(operands[0].states):
        return operands[0]
    return built(step.operation, operands, *step.arguments)


def _is_right(typed: Expression, piece: Diagram) -> bool:
    if piece.constraints:
        return False
    return compare(typed, realised(piece).expression, finished=False) in (
        Outcome.SAME,
        Outcome.CANCELLED,
    )

"""Matrices of uncertain numbers, with the factors of products reordered to need fewer channels.

Here an uncertain number is a scalar model with no states, all of whose blocks have `is_number`.
`reduction` never swaps two blocks, so it finds the common factor of R/L and K/L only if 1/L stands
on the same side of both. An uncertain number therefore remembers its formula.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, Literal

from .diagram import Diagram, DiagramBuilder, Row, added
from .properness import simplified
from .reduction import has_repeats, reduced_dropping_loops
from .uncertainty import Uncertainty, commute

# A formula that reuses itself doubles at each step; it is forgotten beyond this many `leaves`.
_MOST_LEAVES = 200

#: The row and column of a submatrix's top left corner, and its diagram.
Cell = tuple[int, int, Diagram]
Order = Callable[[Sequence["Formula"]], Sequence["Formula"]]


@dataclass(frozen=True, eq=False)
class Formula:
    """A sum, product or inverse ("/") of formulas, or a diagram. An inverse adds to `leaves`."""

    operation: Literal["+", "*", "/", "leaf"]
    operands: tuple[Any, ...]
    #: The uncertainties in it, once for each occurrence.
    deltas: tuple[Uncertainty, ...]
    leaves: int = 1


def formula_of(diagram: Diagram) -> Formula | None:
    """Return the formula of a certain or uncertain number, and None for any other model."""
    if diagram.formula is not None:
        return diagram.formula
    if diagram.shape != (1, 1) or diagram.constraints or diagram.states:
        return None
    deltas = tuple(diagram.deltas)
    return Formula("leaf", (diagram,), deltas) if all(delta.is_number for delta in deltas) else None


def _joined(operation: Any, operands: Sequence[Formula]) -> Formula:
    flat = [x for f in operands for x in (f.operands if f.operation == operation else [f])]
    deltas = tuple(delta for each in flat for delta in each.deltas)
    return Formula(operation, tuple(flat), deltas, sum(each.leaves for each in flat))


def _inverse(formula: Formula) -> Formula:
    if formula.operation == "*":
        return _joined("*", [_inverse(factor) for factor in formula.operands[::-1]])
    if formula.operation == "/":
        return formula.operands[0]
    return Formula("/", (formula,), formula.deltas, formula.leaves + 1)


def with_formula(result: Diagram, operation: str, *operands: Diagram) -> Diagram:
    """Return `result` with its formula, if it is an uncertain number made of numbers."""
    formulas = [formula for formula in map(formula_of, operands) if formula]
    if len(formulas) < len(operands) or not result.parts or result.unsolved:
        return result
    formula = _inverse(formulas[0]) if operation == "/" else _joined(operation, formulas)
    return replace(result, formula=formula) if formula.leaves <= _MOST_LEAVES else result


def arranged(diagram: Diagram) -> Diagram:
    """Return an uncertain number in the best order tried, and anything else as it is."""
    if diagram.formula is None or len(diagram.parts) < 2:
        return diagram
    best = grid([(0, 0, diagram)], (1, 1))
    return replace(diagram, inputs=best.inputs, outputs=best.outputs, parts=best.parts)


def grid(cells: Sequence[Cell], shape: tuple[int, int]) -> Diagram:
    """Return the matrix that is the sum of `cells`."""
    # A nested matrix is replaced by its cells, but must still hand on its own notes and doubt.
    operands = [cell for _, _, cell in cells]
    cells = [
        (row + i, column + j, inner)
        for row, column, cell in cells
        for i, j, inner in cell.cells or [(0, 0, cell)]
    ]
    best = _matrix(cells, shape, operands, None)
    if any(cell.formula for _, _, cell in cells):
        for order in _orders(cells):
            if not has_repeats(best):
                break
            best = min(best, _matrix(cells, shape, operands, order), key=_final_parts)
    return replace(best, cells=tuple(cells))


def _final_parts(diagram: Diagram) -> int:
    """Count the parts that are left once a finished model merges its common denominators too."""
    only_parameters = all(delta.is_parameter for delta in diagram.deltas)
    return len((diagram if only_parameters else reduced_dropping_loops(diagram)).parts)


def _orders(cells: Sequence[Cell]) -> Iterator[Order]:
    """Yield four orders: denominators on the left, on the right; commonest factors likewise."""
    deltas = (cell.formula.deltas if cell.formula else cell.deltas for _, _, cell in cells)
    counts = Counter(delta.name for each in deltas for delta in each)

    def commonest(factor: Formula) -> Any:
        names = sorted(str(delta.name) for delta in factor.deltas)
        return -min((counts[name] for name in names), default=0), names

    def denominators(factor: Formula) -> Any:
        return factor.operation != "/", commonest(factor)

    for key, reverse in product((denominators, commonest), (False, True)):
        yield partial(sorted, key=key, reverse=reverse)


def _matrix(
    cells: Sequence[Cell], shape: tuple[int, int], operands: Sequence[Diagram], order: Order | None
) -> Diagram:
    builder = DiagramBuilder(shape[1], operands)
    terms: list[list[Row]] = [[] for _ in range(shape[0])]
    for row, column, cell in cells:
        inputs = builder.inputs[column : column + cell.shape[1]]
        if order and cell.formula:
            outputs = [_applied(builder, cell.formula, inputs[0], order)]
        else:
            outputs = builder.place(cell, inputs)
        for index, signal in enumerate(outputs, row):
            terms[index].append(signal)
    return simplified(builder.finish(added(*signals) for signals in terms))


def _applied(builder: DiagramBuilder, formula: Formula, signal: Row, order: Order) -> Row:
    operands: Sequence[Any] = formula.operands
    if formula.operation == "leaf":
        return builder.place(operands[0], [signal])[0]
    if formula.operation == "+":
        return added(*(_applied(builder, term, signal, order) for term in operands))
    if formula.operation == "/":
        (quotient,) = builder.algebraic(1)
        builder.equate([_applied(builder, operands[0], quotient, order)], [signal])
        return quotient
    for factor in reversed(order(operands) if commute(formula.deltas) else operands):
        signal = _applied(builder, factor, signal, order)
    return signal

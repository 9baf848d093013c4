"""Matrices of uncertain numbers, with each product in the order that needs the fewest channels.

`reduction` never swaps two blocks, so it finds the common factor of R/L and K/L only if 1/L stands
on the same side of both. An uncertain number therefore remembers its formula.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from .diagram import Diagram, Row, Sheet, added
from .properness import simplified
from .reduction import has_repeats, reduced_with_loops
from .uncertainty import Uncertainty, commute

# A formula that reuses itself doubles at each step; past this many leaves it is taken as it is.
_MOST_LEAVES = 200

#: A diagram, and the row and column of its corner.
Cell = tuple[int, int, Diagram]
Order = Callable[[Sequence["Formula"]], Sequence["Formula"]]


@dataclass(frozen=True, eq=False)
class Formula:
    """A sum, a product or an inverse of formulas, or else a diagram."""

    operation: Literal["+", "*", "/", "leaf"]
    operands: tuple[Any, ...]
    #: One for each occurrence.
    kinds: tuple[Uncertainty, ...]
    leaves: int = 1


def _formula(diagram: Diagram) -> Formula | None:
    if diagram.formula is not None:
        return diagram.formula
    if diagram.shape != (1, 1) or diagram.constraints or diagram.states:
        return None
    kinds = tuple(diagram.kinds)
    return Formula("leaf", (diagram,), kinds) if all(kind.is_number for kind in kinds) else None


def _joined(operation: Any, operands: Sequence[Formula]) -> Formula:
    flat = [x for f in operands for x in (f.operands if f.operation == operation else [f])]
    kinds = tuple(kind for each in flat for kind in each.kinds)
    return Formula(operation, tuple(flat), kinds, sum(each.leaves for each in flat))


def _inverse(formula: Formula) -> Formula:
    if formula.operation == "*":
        return _joined("*", [_inverse(factor) for factor in formula.operands[::-1]])
    if formula.operation == "/":
        return formula.operands[0]
    return Formula("/", (formula,), formula.kinds, formula.leaves + 1)


def with_formula(result: Diagram, operation: str, *operands: Diagram) -> Diagram:
    """Return `result` with its formula, if its operands are uncertain numbers."""
    formulas = [formula for formula in map(_formula, operands) if formula]
    if len(formulas) < len(operands) or not result.parts or result.as_typed:
        return result
    formula = _inverse(formulas[0]) if operation == "/" else _joined(operation, formulas)
    return replace(result, formula=formula) if formula.leaves <= _MOST_LEAVES else result


def is_number(diagram: Diagram) -> bool:
    return _formula(diagram) is not None


def arranged(diagram: Diagram) -> Diagram:
    """Return an uncertain number in its best order, and anything else as it is."""
    if diagram.formula is None or len(diagram.parts) < 2:
        return diagram
    best = grid([(0, 0, diagram)], (1, 1))
    return replace(diagram, inputs=best.inputs, outputs=best.outputs, parts=best.parts)


def grid(cells: Sequence[Cell], shape: tuple[int, int]) -> Diagram:
    """Return the matrix that is the sum of `cells`."""
    # A matrix that is taken apart may have a doubt or a note that none of its cells has.
    operands = [cell for _, _, cell in cells]
    cells = [
        (row + i, column + j, inner)
        for row, column, cell in cells
        for i, j, inner in cell.cells or [(0, 0, cell)]
    ]
    best = _drawn(cells, shape, operands, None)
    if any(cell.formula for _, _, cell in cells):
        for order in _orders(cells):
            if not has_repeats(best):
                break
            best = min(best, _drawn(cells, shape, operands, order), key=_fewest_parts)
    return replace(best, cells=tuple(cells))


def _fewest_parts(diagram: Diagram) -> int:
    """Count the parts that are left once a finished model merges its common denominators too."""
    is_final = all(kind.is_parameter for kind in diagram.kinds)
    return len((diagram if is_final else reduced_with_loops(diagram)).parts)


def _orders(cells: Sequence[Cell]) -> Iterator[Order]:
    """Put denominators, or else the commonest factors, on the left; and then on the right."""
    kinds = (cell.formula.kinds if cell.formula else cell.kinds for _, _, cell in cells)
    counts = Counter(kind.name for each in kinds for kind in each)

    def commonest(factor: Formula) -> Any:
        names = sorted(str(kind.name) for kind in factor.kinds)
        return -min((counts[name] for name in names), default=0), names

    def denominators(factor: Formula) -> Any:
        return factor.operation != "/", commonest(factor)

    def order(key: Callable[[Formula], Any], reverse: bool) -> Order:
        return lambda factors: sorted(factors, key=key, reverse=reverse)

    return (order(key, reverse) for key in (denominators, commonest) for reverse in (False, True))


def _drawn(
    cells: Sequence[Cell], shape: tuple[int, int], operands: Sequence[Diagram], order: Order | None
) -> Diagram:
    sheet = Sheet(shape[1], operands)
    terms: list[list[Row]] = [[] for _ in range(shape[0])]
    for row, column, cell in cells:
        inputs = sheet.inputs[column : column + cell.shape[1]]
        if order and cell.formula:
            outputs = [_draw(sheet, cell.formula, inputs[0], order)]
        else:
            outputs = sheet.place(cell, inputs)
        for index, signal in enumerate(outputs, row):
            terms[index].append(signal)
    return simplified(sheet.finish(added(*signals) for signals in terms))


def _draw(sheet: Sheet, formula: Formula, signal: Row, order: Order) -> Row:
    operands: Sequence[Any] = formula.operands
    if formula.operation == "leaf":
        return sheet.place(operands[0], [signal])[0]
    if formula.operation == "+":
        return added(*(_draw(sheet, term, signal, order) for term in operands))
    if formula.operation == "/":
        (quotient,) = sheet.unknowns(1)
        sheet.equate([_draw(sheet, operands[0], quotient, order)], [signal])
        return quotient
    for factor in reversed(order(operands) if commute(formula.kinds) else operands):
        signal = _draw(sheet, factor, signal, order)
    return signal

"""Sums, products, inverses and feedback of diagrams, with python-control's conventions."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from .._support.arguments import Array
from .._support.limits import MOST_FACTORS
from ..lti.matrices import require_states
from ..lti.rounding import rational
from .diagram import Diagram, Row, Sheet, State, added, combined
from .ordering import arranged, grid, is_number, with_formula
from .properness import SHIFTED, inverts_a_block, is_regular, simplified, with_shifted_states
from .reduction import cycles

# Arithmetic on longer fractions takes seconds.
_MOST_BITS = 10**6


def exact_rows(matrix: Array, variables: Sequence[int]) -> list[Row]:
    lines = matrix.tolist()
    return [{v: rational(x) for v, x in zip(variables, line, strict=True) if x} for line in lines]


def constant(matrix: Array) -> Diagram:
    inputs = tuple(range(matrix.shape[1]))
    return Diagram(inputs, tuple(exact_rows(matrix, inputs)))


def through(matrix: Array, signals: Sequence[Row]) -> list[Row]:
    """Return `matrix` times a vector of signals."""
    rows = exact_rows(matrix, range(len(signals)))
    return [combined((gain, signals[index]) for index, gain in row.items()) for row in rows]


def _size(diagram: Diagram) -> str:
    return "{} x {}".format(*diagram.shape)


def _operands(*operands: Diagram) -> Sequence[Diagram]:
    """Settle the order of each number's factors, unless the result is still a number."""
    return operands if all(map(is_number, operands)) else [arranged(each) for each in operands]


def appended(operands: Sequence[Diagram]) -> Diagram:
    cells, row, column = [], 0, 0
    for operand in operands:
        cells.append((row, column, operand))
        row, column = row + operand.shape[0], column + operand.shape[1]
    return grid(cells, (row, column))


def copies_in_sum(first: Diagram, second: Diagram) -> int:
    """Count the copies of a scalar that is added to every entry. If it is linear, one serves."""
    scalar, other = (first, second) if first.shape == (1, 1) else (second, first)
    return 1 if all(kind.linear for kind in scalar.kinds) else other.shape[1]


def total(first: Diagram, second: Diagram) -> Diagram:
    shape = second.shape if first.shape == (1, 1) else first.shape
    if second.shape not in (shape, (1, 1)):
        raise ValueError(
            f"sizes do not match: cannot add a {_size(first)} model and a {_size(second)} one; "
            "they need the same outputs and inputs"
        )
    sheet = Sheet(shape[1])
    terms = []
    for term in _operands(first, second):
        if term.shape == shape:
            terms.append(sheet.place(term, sheet.inputs))
            continue
        signals = [added(*sheet.inputs)] if copies_in_sum(first, second) == 1 else sheet.inputs
        terms.append([added(*(sheet.place(term, [signal])[0] for signal in signals))] * shape[0])
    result = sheet.finish(map(added, *terms))
    # A long sum of different names would otherwise reduce each of them again at every step.
    if result.constraints or not first.known.keys().isdisjoint(second.known):
        result = simplified(result)
    return with_formula(result, "+", first, second)


def copies_in_product(left: Diagram, right: Diagram) -> int:
    """Count the copies of a scalar factor: one for each channel on its side of the matrix."""
    outer, inner = (right, left) if _better_swapped(left, right) else (left, right)
    return max(outer.shape[1], inner.shape[0])


def product(left: Diagram, right: Diagram) -> Diagram:
    """Return the model that applies `right` and then `left`, with the states of `left` first."""
    if left.factors and (right.shape[0] == left.shape[1] or right.shape == (1, 1)):
        # In G * (s + 1) / (s + 2) the zero waits for its pole. Passing it through G instead would
        # shift G's states and could repeat its blocks.
        return product(left.factors[0], product(left.factors[1], right))
    _require_small([left, right])
    outer, inner = _operands(left, right)
    if _better_swapped(left, right):
        outer, inner = inner, outer
    if outer.shape == (1, 1) and inner.shape[0] > 1:
        outer = appended([outer] * inner.shape[0])
    elif inner.shape == (1, 1) and outer.shape[1] > 1:
        inner = appended([inner] * outer.shape[1])
    if outer.shape[1] != inner.shape[0]:
        raise ValueError(
            f"sizes do not match: cannot multiply a {_size(left)} model by a {_size(right)} one; "
            "the left one needs an input for each output of the right one"
        )
    result = _in_series(outer, inner, Sheet(inner.shape[1], [left, right]))
    if right.constraints and left.states and not left.constraints:
        if left.shape == right.shape == (1, 1) and all(
            k.is_lti_scalar for k in left.kinds + right.kinds
        ):
            # The derivative may as well act on the output of `left`, which shifts all its states.
            shifted = with_shifted_states(outer, range(len(outer.states)))
            swapped = _in_series(shifted, inner, Sheet(1, [left, right]), left_first=True)
            result = min(result, swapped, key=_cost)
        return replace(result, factors=(outer, inner))
    return with_formula(result, "*", left, right)


def _in_series(left: Diagram, right: Diagram, sheet: Sheet, left_first: bool = False) -> Diagram:
    """Draw two models in series, with the states of `left` first, whichever the input enters."""
    first, second = (left, right) if left_first else (right, left)
    between = sheet.place(first, sheet.inputs)
    count = 0 if left_first else len(sheet.parts)
    outputs = sheet.place(second, between)
    sheet.parts = sheet.parts[count:] + sheet.parts[:count]
    return simplified(sheet.finish(outputs))


def _cost(diagram: Diagram) -> tuple[int, ...]:
    """Prefer a proper model, then few divisions, then the user's named states, then few blocks."""
    shifted = sum(str(getattr(p.kind, "label", "")).endswith(SHIFTED) for p in diagram.states)
    return len(diagram.constraints), sum(map(len, cycles(diagram))), shifted, len(diagram.blocks)


def _better_swapped(left: Diagram, right: Diagram) -> bool:
    """Whether a scalar system and a matrix with no states commute, and should change places."""
    if bool(left.states) == bool(right.states):
        return False
    system, gain = (left, right) if left.states else (right, left)
    kinds = left.kinds + right.kinds
    if system.shape != (1, 1) or not all(k.commutes_with_dynamics for k in kinds):
        return False
    if not all(kind.is_number for kind in system.kinds + (gain.kinds if system.kinds else [])):
        return False
    if gain.shape[0] == gain.shape[1]:
        # With s c written as c s, solving for the highest derivative never divides by c.
        return system is left and bool(system.constraints)
    # On the longer side of the matrix, the system's extra copies would be hidden modes.
    return (system is left) == (gain.shape[0] > gain.shape[1])


def inverse(diagram: Diagram) -> Diagram:
    if diagram.shape[0] != diagram.shape[1]:
        raise ValueError(f"sizes do not match: cannot divide by a {_size(diagram)} model")
    if nonlinear := [kind for kind in diagram.kinds if not kind.linear]:
        raise ValueError(
            f"cannot divide by the nonlinearity {nonlinear[0].name or nonlinear[0]}, which need "
            "have no inverse; for 1 / (1 + L) write feedback(1, L)"
        )
    sheet = Sheet(diagram.shape[0])
    quotient = sheet.unknowns(diagram.shape[0])
    sheet.equate(sheet.place(diagram, quotient), sheet.inputs)
    result, names = sheet.finish(quotient), ", ".join(diagram.known)
    if not is_regular(result):
        raise ValueError(
            f"cannot divide by something that is zero (or singular) at its nominal value"
            f"{f', and depends on {names}' * bool(names)}; choose a nominal value away from zero"
        )
    if inverts_a_block(result := simplified(result)):
        raise ValueError(
            f"cannot divide by {names or 'this block'}: the inverse of a delay or of a bare block "
            "need not be causal; multiply the rest of the model by it instead"
        )
    return with_formula(result, "/", diagram)


def power(diagram: Diagram, exponent: int) -> Diagram:
    if not exponent:
        sheet = Sheet(diagram.shape[0], [diagram])
        return sheet.finish(sheet.inputs)
    if exponent == 1:
        return diagram
    _require_small([diagram] * exponent)
    half = power(diagram, exponent // 2)
    square = product(half, half)
    return product(square, diagram) if exponent % 2 else square


def _require_small(factors: Sequence[Diagram]) -> None:
    """Refuse a product before it takes long to multiply out."""
    is_power = len(factors) > 2
    if is_power:
        require_states(sum(len(each.states) for each in factors), "the power")
        gains = (gain for row in factors[0].rows for gain in row.values())
        if len(factors) * max((x.height_bits() for x in gains), default=0) > _MOST_BITS:
            raise ValueError("the power is too high to compute exactly; lower the exponent")
    # The blocks of a static product each read all those before them, which makes D dense.
    if is_power or not any(each.states for each in factors):
        counts = [Counter(kind.name or id(kind.block) for kind in each.kinds) for each in factors]
        for key in counts[0].keys() & counts[-1].keys():
            if (count := sum(each[key] for each in counts)) > MOST_FACTORS:
                raise ValueError(
                    f"{key if isinstance(key, str) else 'an unnamed block'} would occur {count} "
                    f"times in this product, and the limit is {MOST_FACTORS}; make the product's "
                    "value one parameter instead"
                )


def selected(diagram: Diagram, rows: Sequence[int], columns: Sequence[int]) -> Diagram:
    sheet = Sheet(len(columns))
    inputs = [
        added(
            *(signal for signal, column in zip(sheet.inputs, columns, strict=True) if column == i)
        )
        for i in range(diagram.shape[1])
    ]
    outputs, labels = sheet.place(arranged(diagram), inputs), diagram.labels
    return replace(
        simplified(sheet.finish(outputs[row] for row in rows)),
        output_labels=tuple(labels[0][row] for row in rows),
        input_labels=tuple(labels[1][column] for column in columns),
    )


def wired(operands: Sequence[Diagram], around: Array, into: Array, out: Array) -> Diagram:
    """Connect diagrams by ``u = around y + into d`` and ``z = out (y, u)``."""
    sheet = Sheet(into.shape[1])
    inputs: list[Row] = []
    outputs: list[Row] = []
    for operand in operands:
        inputs += (own := sheet.unknowns(operand.shape[1]))
        outputs += sheet.place(arranged(operand), own)
    sheet.equate(inputs, through(np.hstack([around, into]), outputs + sheet.inputs))
    result = simplified(sheet.finish(through(out, outputs + inputs)))
    if result.constraints and (inverts_a_block(result) or not is_regular(result)):
        raise ValueError(
            "the loop is ill-posed: its direct feedthrough makes I - D singular at the nominal "
            "values; check the signs, or add a lag to the loop"
        )
    return result


def fed_back(forward: Diagram, back: Diagram, sign: Fraction) -> Diagram:
    outputs, inputs = forward.shape
    if back.shape == (1, 1) and outputs == inputs > 1:
        back = appended([back] * outputs)
    elif forward.shape == (1, 1) and back.shape[0] == back.shape[1] > 1:
        return fed_back(appended([forward] * back.shape[0]), back, sign)
    if back.shape != (inputs, outputs):
        raise ValueError(
            f"sizes do not match: feedback around a {_size(forward)} model needs a {inputs} x "
            f"{outputs} one, not {_size(back)}"
        )
    size = inputs + outputs
    around = np.zeros((size, size), dtype=object)
    around[:inputs, outputs:] = sign * np.eye(inputs, dtype=object)
    around[inputs:, :outputs] = np.eye(outputs)
    return wired([forward, back], around, np.eye(size, inputs), np.eye(outputs, 2 * size))


def star(upper: Diagram, lower: Diagram, nu: int, ny: int) -> Diagram:
    """Close the last `ny` outputs and `nu` inputs of `upper` through the first ones of `lower`."""
    (p, m), (q, n) = upper.shape, lower.shape
    if nu > min(q, m) or ny > min(n, p):
        raise ValueError(
            f"sizes do not match: between a {_size(upper)} model and a {_size(lower)} one, nu is "
            f"at most {min(q, m)} and ny at most {min(n, p)}; got nu={nu} and ny={ny}"
        )
    around = np.zeros((m + n, p + q))
    around[m - nu : m, p : p + nu], around[m : m + ny, p - ny : p] = np.eye(nu), np.eye(ny)
    into = np.delete(np.eye(m + n), np.s_[m - nu : m + ny], axis=1)
    out = np.delete(np.eye(p + q, p + q + m + n), np.s_[p - ny : p + nu], axis=0)
    return wired([upper, lower], around, into, out)


def with_state_names(diagram: Diagram, labels: Sequence[str]) -> Diagram:
    new = dict(zip((part.drives for part in diagram.states), labels, strict=True))
    parts = tuple(
        replace(part, kind=State(new[part.drives], merged=part.kind.merged))
        if isinstance(part.kind, State)
        else part
        for part in diagram.parts
    )
    return replace(diagram, parts=parts, cells=None, factors=None)

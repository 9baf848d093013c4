"""A realisation from a model's equations, multiplied out into polynomials.

The algebra of diagrams keeps the user's states, but it does not know that blocks commute. So it can
miss that a model is proper, or divide by a coefficient that the user never divided by. This way
knows it, and chooses states of its own. Blocks that do not commute with s are cut open for it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
from flint import fmpq_mpoly_ctx, fmpq_poly

from ..lti.realisation.ratios import roots
from ..lti.rounding import rational
from . import algebra, systems
from .denominators import CAN_VANISH, corners
from .diagram import ONE, Diagram, Part, Row, Sheet, State, added, combined
from .ordering import Cell, grid
from .properness import simplified
from .reduced_form import reduced_form
from .system_matrix import (
    Polynomial,
    SystemMatrix,
    TooLongError,
    coefficient,
    degree,
    leading_coefficient,
)
from .uncertainty import Uncertainty

# Each term becomes a product of blocks before they are reduced. This many take a few seconds.
_MOST_TERMS = 1000
_CANCELLED = (
    "a denominator in the parameters cancels; if it can vanish, the model is its limit there"
)
_NEW_STATES = (
    "the model was multiplied out to realise it, so its states are not those of its pieces; write "
    "it with ss to choose them"
)


def polynomial_form(equations: Diagram) -> Diagram | None:
    """Return a proper diagram; None if the model is improper or too large, or none is found."""
    symbols = list({k.name: k for k in equations.kinds if k.is_lti_scalar}.values())
    opened = [p for p in equations.blocks if not getattr(p.kind, "is_lti_scalar", False)]
    try:
        matrix = _system_matrix(equations, symbols, opened).without_constant_pivots()
        characteristic, numerators = matrix.solved()
        leading, order = leading_coefficient(characteristic), degree(characteristic)
        if not leading(*_origin(symbols)) or max(map(degree, numerators)) > order:
            return None
        if opened:  # a divisor has to be one of the typed model, whatever those blocks are
            closed = _system_matrix(equations, symbols, []).without_constant_pivots()
            leading = leading.gcd(leading_coefficient(closed.solved()[0]))

        def has_poles(factor: Polynomial) -> bool:
            in_s, *in_blocks = factor.degrees()
            pairs = zip(in_blocks, symbols, strict=True)
            return bool(in_s) or any(power and not kind.is_parameter for power, kind in pairs)

        def may_divide(divisor: Polynomial) -> bool:
            factors = (factor for factor, _ in divisor.factor()[1])
            return all(not has_poles(factor) and leading % factor == 0 for factor in factors)

        found = reduced_form(matrix, order, may_divide, has_poles)
    except TooLongError:
        return None
    if found is None or sum(len(entry) for row in found.rows for entry in row) > _MOST_TERMS:
        return None
    return _drawn(found, symbols, opened, equations)


def cancelled_denominators(equations: Diagram | None) -> list[str]:
    """Return a note for each factor of det T that holds only parameters and can vanish."""
    if equations is None:
        return [_CANCELLED]
    symbols = list({k.name: k for k in equations.kinds if k.name and k.is_parameter}.values())
    try:
        matrix = _system_matrix(equations, symbols, [], dynamic=True).without_constant_pivots()
        characteristic = matrix.solved()[0]
    except TooLongError:
        return [_CANCELLED]
    notes = []
    for factor, _ in characteristic.factor()[1]:
        in_s, *powers = factor.degrees()
        own = [kind for kind, power in zip(symbols, powers, strict=True) if power]
        if not in_s and _can_vanish(factor, symbols, own):
            notes.append(CAN_VANISH.format(", ".join(str(kind.name) for kind in own)))
    return notes


def _can_vanish(factor: Polynomial, symbols: Sequence[Uncertainty], own: list[Uncertainty]) -> bool:
    """Whether the factor is zero on the way from the nominal values to a corner of their ranges."""
    t = factor.context().gen(0)
    for corner in corners(np.array([kind.block.extent for kind in own])):
        step = dict(zip(own, map(rational, corner), strict=True))
        ray = (rational(kind.nominal or 0) + step.get(kind, 0) * t for kind in symbols)
        terms = {power: gain for (power, *_), gain in factor.compose(t, *ray).terms()}
        along = fmpq_poly([terms.get(power, 0) for power in range(max(terms, default=0) + 1)])
        if any(x.imag == 0 and 0 <= x.real <= 1 for x in roots(along)):
            return True
    return False


def _origin(symbols: Sequence[Uncertainty]) -> list[Polynomial]:
    """Return s = 0, and the value of each symbol when its block is zero."""
    return [rational(0), *(rational(kind.nominal or 0) for kind in symbols)]


def _system_matrix(
    diagram: Diagram, symbols: Sequence[Uncertainty], opened: Sequence[Part], dynamic: bool = False
) -> SystemMatrix:
    """Return the equations. A symbol is its block plus the nominal value, as the user typed it.

    The `opened` parts give further inputs and outputs. Any other block that is no symbol is closed
    with an arbitrary gain, which holds s if it is to be `dynamic`.
    """
    s, *own = fmpq_mpoly_ctx.get(("x", len(symbols) + 1), "lex").gens()
    gains = {k.name: x - rational(k.nominal or 0) for k, x in zip(symbols, own, strict=True)}
    cut = [variable for part in opened for variable in part.drives]
    parts = [part for part in diagram.parts if part.drives[0] not in cut]
    unknowns = [*(variable for part in parts for variable in part.drives), *diagram.free]
    columns, one, zero = [*unknowns, *diagram.inputs, *cut], s**0, 0 * s

    def line(row: Row, gain: Polynomial = one) -> list[Polynomial]:
        return [gain * row[variable] if variable in row else zero for variable in columns]

    rows = []
    for part in parts:
        for variable in part.drives:
            is_state = isinstance(part.kind, State)
            gain = (
                one
                if is_state
                else gains.get(getattr(part.kind, "name", None), (s + 3) ** int(dynamic) / 1009)
            )
            rows.append(line(added(*part.reads), gain))
            rows[-1][columns.index(variable)] -= s if is_state else 1
    outputs = [*diagram.outputs, *(row for part in opened for row in part.reads)]
    rows += map(line, [*diagram.constraints, *outputs])
    return SystemMatrix(
        rows, len(unknowns), [one] * len(outputs), [one] * (len(columns) - len(unknowns))
    )


def _drawn(
    matrix: SystemMatrix, symbols: Sequence[Uncertainty], opened: Sequence[Part], model: Diagram
) -> Diagram:
    """Give each column and each row as many integrators as its degree, and close the blocks."""
    row_degrees, column_degrees = matrix.row_and_column_degrees()
    sheet = Sheet(len(model.inputs), [replace(model, as_typed=False, notes=(_NEW_STATES,))])
    w = [sheet.unknowns(len(part.drives)) for part in opened]

    def divided(signals: Sequence[Row], divisors: Sequence[Polynomial]) -> list[Row]:
        inverses = (algebra.inverse(_number(divisor, symbols)) for divisor in divisors)
        return [sheet.place(x, [signal])[0] for x, signal in zip(inverses, signals, strict=True)]

    inputs = divided([*sheet.inputs, *(x for own in w for x in own)], matrix.input_divisors)
    # Each unknown is its column's highest derivative, and is followed by its integrals.
    taps: list[Row] = []
    first_tap = []
    for signal, integrators in zip(
        sheet.unknowns(matrix.size) + inputs, column_degrees, strict=True
    ):
        first_tap.append(len(taps))
        taps.append(signal)
        for _ in range(integrators):
            taps += sheet.add(State(), taps[-1:])
    first_sum = [i + sum(row_degrees[:i]) for i in range(len(row_degrees) + 1)]
    cells: list[Cell] = []
    for i, j in product(range(len(row_degrees)), range(len(column_degrees))):
        for power in range(degree(entry := matrix.rows[i][j]) + 1):
            integrals = row_degrees[i] + column_degrees[j] - power
            in_column = min(integrals, column_degrees[j])
            place = first_sum[i] + integrals - in_column, first_tap[j] + in_column
            cells.append((*place, _number(coefficient(entry, power), symbols)))
    sums, results = sheet.place(grid(cells, (first_sum[-1], len(taps))), taps), []
    for start, end in zip(first_sum, first_sum[1:], strict=False):
        total = sums[end - 1]
        for term in reversed(sums[start : end - 1]):
            total = added(term, *sheet.add(State(), [total]))
        results.append(total)
    sheet.constraints += results[: matrix.size]
    outputs = divided(results[matrix.size :], matrix.output_divisors)
    v = iter(outputs[len(model.outputs) :])
    for part, own in zip(opened, w, strict=True):
        sheet.equate(own, sheet.add(part.kind, [next(v) for _ in part.reads], len(own)))
    return simplified(sheet.finish(outputs[: len(model.outputs)]))


def _number(polynomial: Polynomial, symbols: Sequence[Uncertainty]) -> Diagram:
    """Draw a polynomial that has no s."""

    def constant(gain: Polynomial) -> Diagram:
        return Diagram((0,), (combined([(gain, {0: ONE})]),))

    terms = []
    for (_, *exponents), gain in polynomial.terms():
        pairs = zip(symbols, exponents, strict=True)
        blocks = [systems.occurrences(kind, 1) for kind, times in pairs for _ in range(times)]
        terms.append(reduce(algebra.product, blocks, constant(gain)))
    return reduce(algebra.total, terms) if terms else constant(0 * ONE)

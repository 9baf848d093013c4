"""The diagrams of a block, a plant, a state-space model and a transfer function."""

from collections.abc import Sequence

import numpy as np

from ..lti.rounding import rational
from ..lti.system import System
from .algebra import exact_rows
from .diagram import ONE, Diagram, Part, Row, Sheet, State, combined
from .ordering import grid
from .properness import is_regular, simplified
from .uncertainty import Connection, Uncertainty


def occurrences(kind: Uncertainty, count: int) -> Diagram:
    """Return `count` copies of a block side by side. A parameter gets its nominal value added."""
    outputs, inputs = kind.block.shape
    sheet, signals = Sheet(inputs * count), []
    for start in range(0, inputs * count, inputs):
        signals += sheet.add(kind, sheet.inputs[start : start + inputs], outputs)
    if kind.nominal:
        pairs = zip(signals, sheet.inputs, strict=True)
        signals = [combined([(ONE, w), (rational(kind.nominal), v)]) for w, v in pairs]
    return sheet.finish(signals)


def state_space(matrices: Sequence[Diagram], dt: float | bool) -> Diagram:
    A, B, C, D = matrices
    order, (outputs, inputs) = A.shape[0], D.shape
    cells = [(0, 0, A), (0, order, B), (order, 0, C), (order, order, D)]
    sheet = Sheet(inputs)
    sheet.use_timebase(dt)
    rates = sheet.unknowns(order)
    x = [sheet.add(State(), [rate])[0] for rate in rates]
    signals = sheet.place(grid(cells, (order + outputs, order + inputs)), x + sheet.inputs)
    sheet.equate(rates, signals[:order])
    return simplified(sheet.finish(signals[order:]))


def transfer_function(
    num: Sequence[Diagram], den: Sequence[Diagram], dt: float | bool | None
) -> Diagram:
    """Return the model ``den(s) ξ = u, y = num(s) ξ``; each coefficient multiplies a derivative."""
    if not all(kind.linear for entry in den for kind in entry.kinds):
        raise ValueError("den holds a nonlinearity, which cannot divide; use ss or feedback")
    sheet, lines = Sheet(1, [*num, *den]), [list(num), list(den)]
    for line in lines:
        while line and not line[0].outputs[0] and not line[0].parts:
            del line[0]
    order = max(map(len, lines)) - 1
    if not lines[1]:
        raise ValueError("den is zero; give it a nonzero coefficient")
    sheet.use_timebase(dt if order or dt else None)
    derivatives = sheet.unknowns(1)
    for index in range(order):
        auxiliary = index < len(lines[0]) - len(lines[1])
        derivatives += sheet.add(State(auxiliary=auxiliary), derivatives[-1:])
    cells = [
        (row, column, entry)
        for row, line in enumerate(lines)
        for column, entry in enumerate(line, order + 1 - len(line))
    ]
    output, balance = sheet.place(grid(cells, (2, order + 1)), derivatives)
    sheet.equate([balance], sheet.inputs)
    diagram = simplified(sheet.finish([output]))
    if diagram.constraints and not (lines[1][0].outputs[0].get(0) and is_regular(diagram)):
        raise ValueError(
            "the leading coefficient of den is zero at its nominal value; choose a nominal value "
            f"of {', '.join(lines[1][0].known)} away from zero"
        )
    return diagram


def from_system(system: System, blocks: Sequence[Connection] = ()) -> Diagram:
    """Draw a plant with its blocks. A connection may hold several copies of its block."""
    order = len(system.A)
    variables = range(order + len(system.inputs))
    rates = exact_rows(np.hstack([system.A, system.B]), variables)
    signals: list[Row] = exact_rows(np.hstack([system.C, system.D]), variables)
    rows = rates + signals
    for (i, j), lost in (system.rounding.lost if system.rounding else {}).items():
        if exact := rows[i].pop(j, 0) + lost:
            rows[i][j] = exact
    speeds = system.merged_speeds.tolist()
    parts = [
        Part(State(None if label == f"x[{i}]" else label, merged=speeds[i]), (rate,), (i,))
        for i, (label, rate) in enumerate(zip(system.states, rates, strict=True))
    ]
    for kind, w, v in blocks:
        count = len(w) // kind.block.shape[0]
        for drives, reads in zip(*(np.split(np.array(x), count) for x in (w, v)), strict=True):
            parts.append(
                Part(kind, tuple(signals[i] for i in reads), (*(order + drives).tolist(),))
            )
    driven, taken = {i for _, w, _ in blocks for i in w}, {i for _, _, v in blocks for i in v}
    inputs = [i for i in range(len(system.inputs)) if i not in driven]
    outputs = [i for i in range(len(signals)) if i not in taken]
    return Diagram(
        tuple(order + i for i in inputs),
        tuple(signals[i] for i in outputs),
        tuple(parts),
        dt=system.dt if order or system.dt else None,
        known={kind.name: kind for kind, _, _ in blocks if kind.name is not None},
        notes=system.notes,
        doubt=system.doubt,
        input_labels=tuple(system.inputs[i] for i in inputs),
        output_labels=tuple(system.outputs[i] for i in outputs),
    )

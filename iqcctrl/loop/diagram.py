"""A block diagram in exact rational arithmetic, and a sheet on which to draw one.

Every signal is a linear combination of numbered *variables*: the inputs, the states, and the
blocks' outputs. A *part* is one state or one occurrence of a block. The constant gains between the
parts are the entries of A, B, C and D of the LFT that the diagram stands for.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from flint import fmpq, nmod

from ..lti.system import same_timebase
from .expression import Expression
from .uncertainty import Uncertainty

#: A signal: the nonzero coefficient of each variable in it. Rows are shared, so never changed.
Row = dict[int, fmpq]
ONE = fmpq(1)
#: Identities between polynomials are tested at a random point modulo this prime. A false one
#: passes with a probability of about its degree over the prime.
PRIME = 2**61 - 1


@dataclass(frozen=True)
class State:
    """An integrator, or in discrete time a unit delay."""

    label: str | None = None
    #: It was drawn to differentiate a signal, and is no state of the user's.
    auxiliary: bool = False
    #: The speed of a mode that was merged up to rounding. Feedback cancels it, but not its error.
    merged: float = 0.0


@dataclass(frozen=True)
class Part:
    """An operator from the signals that it reads to the variables that it drives."""

    kind: State | Uncertainty
    reads: tuple[Row, ...]
    drives: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Diagram:
    """Parts joined by constant gains.

    The `free` variables are those that make the `constraints` zero. Both are left only in a model
    that is not proper: s u is the input of an integrator whose state is constrained to equal u.
    """

    inputs: tuple[int, ...]
    outputs: tuple[Row, ...]
    parts: tuple[Part, ...] = ()
    free: tuple[int, ...] = ()
    constraints: tuple[Row, ...] = ()
    dt: float | bool | None = None
    #: Every name that went into it, in order, even if it has since cancelled.
    known: Mapping[str, Uncertainty] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    #: Why an unstable pole of the diagram might not be one of the model that the user meant.
    doubt: str | None = None
    input_labels: tuple[str, ...] | None = None
    output_labels: tuple[str, ...] | None = None
    name: str | None = None
    #: How an uncertain number or a matrix of them was written; see `ordering`.
    formula: Any = None
    cells: Any = None
    #: The two sides of a product whose right one is improper; see `algebra.product`.
    factors: "tuple[Diagram, Diagram] | None" = None
    #: What the user typed, to compare the finished model with.
    typed: Expression | None = None
    #: Its equations stay as they are drawn, and so do those of every diagram that holds it.
    as_typed: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs), len(self.inputs)

    @property
    def states(self) -> list[Part]:
        return [part for part in self.parts if isinstance(part.kind, State)]

    @property
    def blocks(self) -> list[Part]:
        return [part for part in self.parts if isinstance(part.kind, Uncertainty)]

    @property
    def kinds(self) -> list[Uncertainty]:
        return [part.kind for part in self.parts if isinstance(part.kind, Uncertainty)]

    @property
    def labels(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The names of the outputs and of the inputs."""
        return (
            self.output_labels or tuple(f"y[{i}]" for i in range(len(self.outputs))),
            self.input_labels or tuple(f"u[{i}]" for i in range(len(self.inputs))),
        )

    @property
    def rows(self) -> list[Row]:
        return [*self.outputs, *self.constraints, *(r for part in self.parts for r in part.reads)]

    def without_history(self) -> "Diagram":
        return replace(self, formula=None, cells=None, factors=None, typed=None)

    def mapped(self, change: Callable[[Row], Row]) -> "Diagram":
        return replace(
            self,
            outputs=tuple(map(change, self.outputs)),
            constraints=tuple(map(change, self.constraints)),
            parts=tuple(Part(p.kind, tuple(map(change, p.reads)), p.drives) for p in self.parts),
        )

    def transposed(self) -> "Diagram":
        """Return the diagram with every arrow reversed; doing so twice restores it."""
        columns: dict[int, Row] = {
            v: {} for v in (*self.inputs, *self.free, *(v for p in self.parts for v in p.drives))
        }
        for index, row in enumerate(self.rows):
            for variable, gain in row.items():
                columns[variable][index] = gain
        outputs, parts = len(self.outputs), []
        start = fixed = outputs + len(self.constraints)
        for part in self.parts:
            drives, start = tuple(range(start, start + len(part.reads))), start + len(part.reads)
            parts.append(Part(part.kind, tuple(columns[v] for v in part.drives), drives))
        return replace(
            self,
            inputs=tuple(range(outputs)),
            outputs=tuple(columns[v] for v in self.inputs),
            parts=tuple(parts),
            free=tuple(range(outputs, fixed)),
            constraints=tuple(columns[v] for v in self.free),
        )


def residue(number: fmpq) -> nmod:
    return nmod(number.p, PRIME) / nmod(number.q, PRIME)


def combined(terms: Iterable[tuple[fmpq, Row]]) -> Row:
    """Return the sum of gain times row."""
    total: Row = {}
    for gain, row in terms:
        for variable, entry in row.items():
            total[variable] = total[variable] + gain * entry if variable in total else gain * entry
    return {variable: entry for variable, entry in total.items() if entry}


def added(*rows: Row) -> Row:
    return combined((ONE, row) for row in rows)


def difference(first: Row, second: Row) -> Row:
    return combined([(ONE, first), (-ONE, second)])


def substituted(row: Row, values: Mapping[int, Row]) -> Row:
    if row.keys().isdisjoint(values.keys()):
        return row
    rest = {variable: gain for variable, gain in row.items() if variable not in values}
    return combined([(ONE, rest), *((g, values[v]) for v, g in row.items() if v in values)])


class Sheet:
    """Collects parts, and copies of other diagrams, into a new diagram."""

    def __init__(self, inputs: int, operands: Iterable[Diagram] = ()) -> None:
        self._count = inputs
        self.inputs: list[Row] = [{variable: ONE} for variable in range(inputs)]
        self.parts: list[Part] = []
        self.constraints: list[Row] = []
        self.dt: float | bool | None = None
        self._free: list[int] = []
        self._known: dict[str, Uncertainty] = {}
        self._notes: dict[str, None] = {}
        self._doubt: str | None = None
        self._as_typed = False
        for operand in operands:
            self.inherit(operand)

    def variables(self, count: int) -> tuple[int, ...]:
        self._count += count
        return tuple(range(self._count - count, self._count))

    def unknowns(self, count: int) -> list[Row]:
        """Return signals that as many new `constraints` will determine."""
        variables = self.variables(count)
        self._free += variables
        return [{variable: ONE} for variable in variables]

    def equate(self, first: Sequence[Row], second: Sequence[Row]) -> None:
        self.constraints += [difference(a, b) for a, b in zip(first, second, strict=True)]

    def add(self, kind: State | Uncertainty, reads: Sequence[Row], outputs: int = 1) -> list[Row]:
        """Draw a part, and return its outputs."""
        if isinstance(kind, Uncertainty):
            self.define(kind)
        self.parts.append(part := Part(kind, tuple(reads), self.variables(outputs)))
        return [{variable: ONE} for variable in part.drives]

    def define(self, kind: Uncertainty) -> None:
        if kind.name is None:
            return
        other = self._known.setdefault(kind.name, kind)
        if other is not kind and other != kind:
            raise ValueError(
                f"the name {kind.name!r} has two different meanings, {other} and {kind}; one name "
                "is one uncertainty, so define it once or rename one of them"
            )

    def use_timebase(self, dt: float | bool | None) -> None:
        if dt is not None and self.dt is not None and not same_timebase(self.dt, dt):
            raise ValueError(
                f"mixed timebases: dt={self.dt} and dt={dt}; give every system the same dt, and "
                "sample continuous ones with control.sample_system"
            )
        if dt is not None and (self.dt is None or self.dt is True):
            self.dt = dt

    def inherit(self, diagram: Diagram) -> None:
        self.use_timebase(diagram.dt)
        for kind in diagram.known.values():
            self.define(kind)
        self._notes |= dict.fromkeys(diagram.notes)
        self._doubt = self._doubt or diagram.doubt
        self._as_typed |= diagram.as_typed

    def place(self, diagram: Diagram, inputs: Sequence[Row]) -> list[Row]:
        """Draw a copy of `diagram` that is driven by `inputs`, and return its outputs."""
        self.inherit(diagram)
        own = [*diagram.free, *(variable for part in diagram.parts for variable in part.drives)]
        new = dict(zip(own, self.variables(len(own)), strict=True))
        given = dict(zip(diagram.inputs, inputs, strict=True))

        def moved(row: Row) -> Row:
            inner = {new[variable]: gain for variable, gain in row.items() if variable in new}
            if len(inner) < len(row):  # new variables occur in no input, so nothing adds up
                inner |= combined((gain, given[v]) for v, gain in row.items() if v in given)
            return inner

        self._free += [new[variable] for variable in diagram.free]
        self.constraints += map(moved, diagram.constraints)
        self.parts += [
            Part(part.kind, tuple(map(moved, part.reads)), tuple(new[v] for v in part.drives))
            for part in diagram.parts
        ]
        return [moved(row) for row in diagram.outputs]

    def finish(self, outputs: Iterable[Row]) -> Diagram:
        return Diagram(
            tuple(range(len(self.inputs))),
            tuple(outputs),
            tuple(self.parts),
            tuple(self._free),
            tuple(self.constraints),
            self.dt,
            dict(self._known),
            tuple(self._notes),
            self._doubt,
            as_typed=self._as_typed,
        )

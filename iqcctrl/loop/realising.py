"""From a diagram to a plant in floats, with one block for each name."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from flint import fmpq

from .._support.arguments import Array
from .._support.quiet import quietly
from ..blocks import Block
from ..lft import Wiring
from ..lft.channels import channels
from ..lti.matrices import unstacked
from ..lti.realisation.ratios import boundary_points
from ..lti.rounding import Residuals, Rounding, nearest, rational
from ..lti.system import System
from .denominators import can_vanish
from .diagram import Diagram, Part, Row, State
from .expression import Expression
from .uncertainty import Uncertainty, aliased, repeated

# Rounding is reported if it changes the characteristic polynomial on the boundary by this fraction,
# which is a hundredth of the questions' default tolerance.
_NOTICEABLE = 1e-6
# It is measured beside this many poles, those nearest to the boundary.
_PROBES = 6


@dataclass(frozen=True, eq=False)
class NamedWiring(Wiring):
    """A wiring that also knows which of the user's uncertainties each block stands for."""

    kinds: tuple[Uncertainty, ...]
    #: The exact model that was realised, unless the loop was wired by hand.
    diagram: Diagram | None = None

    @property
    def expression(self) -> Expression:
        connections = tuple(
            (kind, [self.inputs[i] for i in w], [self.outputs[i] for i in v])
            for kind, (w, v) in zip(self.kinds, channels(self.blocks), strict=True)
        )
        return Expression("system", (), (self.system, connections))


def realised(full: Diagram, lower: Diagram | None = None) -> NamedWiring:
    """Round each exact entry of a proper diagram once. Unnamed blocks come first.

    `lower` is the same model with lower ranks, up to rounding, to be realised in its place.
    """
    diagram = lower or full
    groups, notes = _groups(diagram)
    kinds = tuple(kind for kind, _, _ in groups)
    blocks = aliased(kinds, [block for _, block, _ in groups])
    states, parts = diagram.states, [part for _, _, own in groups for part in own]
    variables = [v for part in states + parts for v in part.drives] + list(diagram.inputs)
    rows = [row for part in states + parts for row in part.reads] + list(diagram.outputs)
    whole, lost = _rounded(rows, variables)
    A, B, C, D = matrices = unstacked(whole, len(states))
    lowered = _lowered(full, diagram, kinds, blocks)
    speeds = tuple(part.kind.merged for part in states if isinstance(part.kind, State))
    merged = speeds if any(speeds) else ()
    driven, read = (
        [
            f"{kind.name or f'block{index}'}_{letter}".replace(".", "_")
            + f"[{i}]" * (block.shape[axis] > 1)
            for index, (kind, block) in enumerate(zip(kinds, blocks, strict=True))
            for i in range(block.shape[axis])
        ]
        for axis, letter in enumerate("wv")
    )
    outputs, inputs = map(_distinct, diagram.labels)
    with quietly():
        notes += can_vanish(kinds, blocks, D) + _rounding(A, lost, bool(diagram.dt))
    system = System(
        A,
        B,
        C,
        D,
        diagram.dt or 0,
        _distinct(driven, inputs) + inputs,
        _distinct(read, outputs) + outputs,
        state_labels(diagram),
        tuple(dict.fromkeys((*diagram.notes, *notes))),
        diagram.doubt,
        Rounding(matrices, lost, lowered, merged=merged) if lost or lowered or merged else None,
    )
    w, v = tuple(range(len(driven))), tuple(range(len(read)))
    return NamedWiring(system, blocks, w, v, kinds, full)


def state_labels(diagram: Diagram) -> tuple[str, ...]:
    kinds = (part.kind for part in diagram.parts if isinstance(part.kind, State))
    return _distinct(kind.label or f"x[{i}]" for i, kind in enumerate(kinds))


def _groups(diagram: Diagram) -> tuple[list[tuple[Uncertainty, Block, list[Part]]], list[str]]:
    """Return each block with its occurrences, and notes on those that no block can repeat."""
    named: dict[str, list[Part]] = {name: [] for name in diagram.known}
    groups, notes = [], []
    for part, kind in zip(diagram.blocks, diagram.kinds, strict=True):
        if kind.name is None:
            groups.append((kind, kind.block, [part]))
        else:
            named[kind.name].append(part)
    for name, parts in named.items():
        kind = diagram.known[name]
        if parts and (block := repeated(kind.block, len(parts))):
            groups.append((kind, block, parts))
        elif parts:
            groups += [(kind, kind.block, [part]) for part in parts]
            notes.append(
                f"{name} occurs {len(parts)} times, and the proof lets the copies be independent, "
                "which is safe but may be conservative; a witness keeps them equal"
            )
    return groups, notes


def _lowered(
    before: Diagram, after: Diagram, kinds: Sequence[Uncertainty], blocks: Sequence[Block]
) -> tuple[tuple[int, int], ...]:
    """Return w and v of each channel that is left of a parameter whose rank was lowered."""
    names = Counter(k.name for k in before.kinds) - Counter(k.name for k in after.kinds)
    own = (pair for kind, pair in zip(kinds, channels(blocks), strict=True) if kind.name in names)
    return tuple(channel for w, v in own for channel in zip(w, v, strict=True))


def _rounded(rows: Sequence[Row], variables: Sequence[int]) -> tuple[Array, Residuals]:
    """Return the matrix in floats, and what rounding took from it."""
    place = {variable: index for index, variable in enumerate(variables)}
    whole, lost = np.zeros((len(rows), len(variables))), {}
    for i, row in enumerate(rows):
        for variable, gain in row.items():
            whole[i, j := place[variable]] = number = _float(gain)
            if error := gain - rational(number):
                lost[i, j] = error
    whole.setflags(write=False)
    return whole, lost


def _float(gain: fmpq) -> float:
    with contextlib.suppress(OverflowError):
        if abs(number := nearest(gain)) >= np.finfo(float).tiny or rational(number) == gain:
            return number
    raise ValueError("the model has coefficients beyond the range of floats; change its units")


def _rounding(A: Array, lost: Residuals, discrete: bool) -> list[str]:
    """Compare det(zI - A) with its exact value, to first order, beside the least damped poles."""
    errors = np.zeros(A.shape)
    for place, error in lost.items():
        if max(place) < len(A):
            errors[place] = nearest(error)
    if not errors.any():
        return []
    poles = np.linalg.eigvals(A).astype(complex)
    poles = poles[poles.imag >= 0]
    points, change = boundary_points(poles, discrete), 0.0
    for point in points[np.argsort(np.abs(points - poles))[:_PROBES]]:
        with contextlib.suppress(np.linalg.LinAlgError):  # a pole exactly on the boundary
            change = max(change, abs(np.trace(np.linalg.solve(point * np.eye(len(A)) - A, errors))))
    if change <= _NOTICEABLE:
        return []
    return [
        f"rounding the model to floats moved a pole by about {min(change, 1):.0e} of its distance "
        "from the stability boundary; a proof covers that, and a witness is about loop.plant"
    ]


def _distinct(labels: Iterable[str], taken: Iterable[str] = ()) -> tuple[str, ...]:
    """Number the labels that occur again, since python-control keeps one signal for each."""
    seen, found = set(taken), []
    for label in labels:
        new, count = label, 1
        while new in seen:
            new = f"{label}_{(count := count + 1)}"
        seen.add(new)
        found.append(new)
    return tuple(found)


def with_blocks(
    wiring: NamedWiring, kinds: Sequence[Uncertainty], blocks: Sequence[Block]
) -> NamedWiring:
    return replace(wiring, kinds=tuple(kinds), blocks=aliased(kinds, blocks), diagram=None)


def with_kinds(diagram: Diagram, kinds: Sequence[Uncertainty]) -> Diagram:
    """Return the diagram with these in place of the `kinds` of its realisation."""
    known = {**diagram.known, **{kind.name: kind for kind in kinds if kind.name is not None}}
    unnamed = (kind for kind in kinds if kind.name is None)
    parts = tuple(
        replace(part, kind=next(unnamed) if part.kind.name is None else known[part.kind.name])
        if isinstance(part.kind, Uncertainty)
        else part
        for part in diagram.parts
    )
    return replace(diagram, parts=parts, known=known).without_history()

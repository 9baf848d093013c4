"""The algebra in which multipliers are written: signals, filters and quadratic forms.

One definition serves twice: in floats for the search, and in rationals for the check.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flint import fmpq

from .._support.arguments import Array
from ..blocks import Block, Interval


@dataclass(frozen=True)
class Setting:
    """The circumstances in which an IQC has to hold."""

    discrete: bool
    #: ρ or α; None for a claim with no rate.
    rate: float | None = None
    exact: bool = False
    #: The IQC has to hold on every finite horizon.
    hard: bool = False
    #: Which inputs of the block have a derivative; None for all.
    smooth: tuple[bool, ...] | None = None
    #: The factor and centre with which a stability margin has grown the block.
    growth: tuple[float, Array] | None = None
    #: Which inputs of the block have white noise in their derivative; None for none.
    noisy: tuple[bool, ...] | None = None
    #: The claim is about one instant, so a hard IQC should keep its terminal cost.
    terminal: bool = False

    def number(self, value: Any) -> Any:
        """Return a number, or an array of them, in the number type of this setting."""
        if not isinstance(value, np.ndarray):
            return fmpq(*value.as_integer_ratio()) if self.exact else value
        if not self.exact:
            return np.asarray(value, dtype=float)
        entries = [self.number(entry) for entry in value.ravel().tolist()]
        return np.array(entries, dtype=object).reshape(value.shape)

    @property
    def level(self) -> Any:
        """ρ in discrete time and α in continuous time; 1 and 0 with no rate."""
        return self.number(float(self.discrete) if self.rate is None else self.rate)


class Signal:
    """A vector of linear combinations of a filter's inputs and states."""

    __array_ufunc__ = None

    def __init__(self, rows: Array) -> None:
        self.rows = rows

    def widened(self, width: int) -> Array:
        if self.rows.shape[1] == width:
            return self.rows
        rows = np.zeros((len(self), width), dtype=self.rows.dtype)
        rows[:, : self.rows.shape[1]] = self.rows
        return rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, channels: Sequence[int]) -> "Signal":
        return Signal(self.rows[list(channels)])

    def __add__(self, other: "Signal") -> "Signal":
        width = max(self.rows.shape[1], other.rows.shape[1])
        return Signal(self.widened(width) + other.widened(width))

    def __sub__(self, other: "Signal") -> "Signal":
        return self + other * -1

    def __mul__(self, factor: Any) -> "Signal":
        return Signal(self.rows * factor)

    def __truediv__(self, divisor: Any) -> "Signal":
        # Dividing two Python integers would round.
        return Signal(self.rows / (fmpq(divisor) if self.rows.dtype == object else divisor))

    def __rmatmul__(self, matrix: Array) -> "Signal":
        return Signal(matrix @ self.rows)


def stack(signals: Sequence[Signal]) -> Signal:
    width = max(signal.rows.shape[1] for signal in signals)
    return Signal(np.concatenate([signal.widened(width) for signal in signals]))


@dataclass(frozen=True, eq=False)
class Form:
    """The quadratic form zᵀ M z of a filter's output z, with M linear in some weights.

    Entry e adds ``weights[weight[e]] * coefficient[e]`` to ``M[row[e], column[e]]``.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    weight: Array
    row: Array
    column: Array
    coefficient: Array

    def middle(self, weights: Array) -> Array:
        """Return M for these weights."""
        M = np.zeros((len(self.C), len(self.C)))
        np.add.at(M, (self.row, self.column), weights[self.weight] * self.coefficient)
        return M


@dataclass(frozen=True, eq=False)
class Potential:
    """A term ``weight * factor * E`` of the storage that makes an IQC hold step by step.

    For the potential f of `channels` at ``v = v[now - lag]``, with ``K = upper - lower``,
    ``F = (f(v) - lower v²/2) / K`` and u, r as in `Builder.sector_signals`, E is

    - "integral": F;  "complement": v²/2 - F;
    - "primal": F - u²/2;  "dual": u·r minus that. (K = 1 and no u² for an unbounded block.)
    """

    weight: int
    factor: Any
    kind: str
    channels: tuple[int, ...]
    lag: int = 0


@dataclass(frozen=True, eq=False)
class IQC:
    """A cone of constraints: the (rate-weighted) sum or integral of `form` is nonnegative.

    The filter starts at rest. Its inputs are v, w, then dv/dt if `derivative`, then `hidden`
    further outputs of the block.
    """

    form: Form
    #: Which weights must be nonnegative.
    nonnegative: Array
    #: ``linear @ weights`` must be nonnegative.
    linear: Array
    #: These forms must be nonnegative at every frequency.
    positive: tuple[Form, ...]
    #: It holds on every finite horizon, not only the infinite one.
    hard: bool
    derivative: bool = False
    hidden: int = 0
    #: None if a hard IQC has no storage in terms of potentials; () if it holds at each instant.
    storage: tuple[Potential, ...] | None = None
    #: Itô's correction: this form bounds what white noise in dv/dt adds to the potentials.
    curvature: Form | None = None

    @property
    def size(self) -> int:
        return len(self.nonnegative)


@dataclass(eq=False)
class Filter:
    """Collects states and products of signals into a `Form`."""

    setting: Setting
    _inputs: list[int] = field(default_factory=list)
    _states: list[int] = field(default_factory=list)
    _updates: list[Signal] = field(default_factory=list)
    _outputs: dict[Signal, int] = field(default_factory=dict)
    _height: int = 0
    _entries: list[tuple[int, int, int, float]] = field(default_factory=list)

    def _new(self, size: int, columns: list[int]) -> Signal:
        start = len(self._inputs) + len(self._states)
        columns.extend(range(start, start + size))
        dtype = object if self.setting.exact else float
        return Signal(np.eye(size, start + size, start, dtype=dtype))

    def input(self, size: int) -> Signal:
        return self._new(size, self._inputs)

    def system(self, A: Array, drive: Signal) -> Signal:
        """Return the state x of ``x⁺ = A x + drive``, or of ``dx/dt = A x + drive``."""
        state = self._new(len(A), self._states)
        self._updates.append(A @ state + drive)
        return state

    def lag(self, signal: Signal, pole: Any, gain: Any) -> Signal:
        """Return `signal` through gain / (s - pole), or gain / (z - pole)."""
        state = self._new(len(signal), self._states)
        self._updates.append(state * pole + signal * gain)
        return state

    def _row(self, signal: Signal) -> int:
        if signal not in self._outputs:
            self._outputs[signal] = self._height
            self._height += len(signal)
        return self._outputs[signal]

    def add_entry(self, weight: int, a: Signal, i: int, b: Signal, j: int, sign: float = 1) -> None:
        """Add ``sign * weight * a[i] * b[j]``. Scale the signals for any other coefficient."""
        first, second = self._row(a) + i, self._row(b) + j
        self._entries += [(weight, first, second, sign / 2), (weight, second, first, sign / 2)]

    def add(self, weight: int, a: Signal, b: Signal, sign: float = 1) -> None:
        """Add ``sign * weight * a·b``."""
        for i in range(len(a)):
            self.add_entry(weight, a, i, b, i, sign)

    def add_matrix(self, weights: Array, a: Signal, b: Signal, sign: float = 1) -> None:
        """Add ``sign * aᵀ X b`` for a matrix X of weights."""
        for (i, j), weight in np.ndenumerate(weights):
            self.add_entry(int(weight), a, i, b, j, sign)

    @contextmanager
    def aside(self, entries: list[tuple[int, int, int, float]]) -> Iterator[None]:
        """Put the terms added meanwhile in `entries`, for another `form` on this filter."""
        main, self._entries = self._entries, entries
        yield
        self._entries = main

    def form(self, terms: list[tuple[int, int, int, float]] | None = None) -> Form:
        width = len(self._inputs) + len(self._states)
        empty = Signal(np.zeros((0, width), dtype=object if self.setting.exact else float))
        AB, CD = stack([empty, *self._updates]).rows, stack([empty, *self._outputs]).rows
        entries = np.array(self._entries if terms is None else terms).reshape(-1, 4).T
        weight, row, column = entries[:3].astype(int)
        x, u = self._states, self._inputs
        return Form(AB[:, x], AB[:, u], CD[:, x], CD[:, u], weight, row, column, entries[3])


class Builder(Filter):
    """A filter on a block's signals `v` and `w`, together with the cone of its weights."""

    def __init__(self, block: Block, setting: Setting) -> None:
        super().__init__(setting)
        self.block = block
        self.v, self.w = self.input(block.shape[1]), self.input(block.shape[0])
        self._nonnegative: list[bool] = []
        self._linear: list[dict[int, Any]] = []
        self._positive: list[Filter] = []

    def weight(self, *, nonnegative: bool = True) -> int:
        self._nonnegative.append(nonnegative)
        return len(self._nonnegative) - 1

    def matrix(self, rows: int, columns: int) -> Array:
        """Return a matrix of new, free weights."""
        weights = [self.weight(nonnegative=False) for _ in range(rows * columns)]
        return np.reshape(weights, (rows, columns))

    def symmetric(self, size: int) -> Array:
        """Return a symmetric matrix of new, free weights."""
        weights = np.zeros((size, size), dtype=int)
        for i, j in zip(*np.triu_indices(size), strict=True):
            weights[i, j] = weights[j, i] = self.weight(nonnegative=False)
        return weights

    def require(self, combination: dict[int, Any]) -> None:
        """Require a linear combination of weights to be nonnegative."""
        self._linear.append(combination)

    def positive(self) -> Filter:
        """Return a new filter whose form is required to be nonnegative at every frequency."""
        self._positive.append(Filter(self.setting))
        return self._positive[-1]

    def sector_signals(self) -> tuple[Signal, Signal]:
        """Return u = (w - lower v)/K and r = (upper v - w)/K, where K = upper - lower.

        For an unbounded block they are w - lower v and v.
        """
        block, number = self.block, self.setting.number
        assert isinstance(block, Interval)
        above = self.w - self.v * number(block.lower)
        if np.isinf(block.upper):
            return above, self.v
        width = number(block.upper) - number(block.lower)
        return above / width, (self.v * number(block.upper) - self.w) / width

    def finish(self, *, hard: bool, **details: Any) -> IQC:
        dtype = object if self.setting.exact else float
        linear = np.zeros((len(self._linear), len(self._nonnegative)), dtype=dtype)
        for row, combination in zip(linear, self._linear, strict=True):
            row[list(combination)] = list(combination.values())
        positive = tuple(side.form() for side in self._positive)
        return IQC(self.form(), np.array(self._nonnegative), linear, positive, hard, **details)

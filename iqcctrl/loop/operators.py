"""Python's and NumPy's operators on a loop."""

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import control as ct
import numpy as np

from .._support.arguments import integer, real, scalar
from .._support.limits import MOST_CHANNELS
from ..blocks import Block
from . import algebra
from .diagram import Diagram, State
from .reading import Drawable, is_operand, read
from .signals import indices, labels

_RATIONAL_ONLY = (
    "a model is built with + - * / and integer powers only. Make the function's value the "
    'parameter instead, as in wn = parameter("wn", 3, percent=10) and k = wn**2; or evaluate the '
    "model first, with nominal or at(...)"
)


def _quotient(first: Diagram, second: Diagram) -> Diagram:
    return algebra.product(first, algebra.inverse(second))


def _difference(first: Diagram, second: Diagram) -> Diagram:
    return algebra.total(first, algebra.negated(second))


def _binary(operation: Callable[[Diagram, Diagram], Diagram], reflected: bool = False) -> Any:
    def method(self: "Operators", other: Any) -> Any:
        if not is_operand(other) and not isinstance(other, Block):  # a block gets advice
            return NotImplemented
        left, right = (other, self) if reflected else (self, other)
        return self._of(operation(read(left, "the left operand"), read(right, "the right operand")))

    return method


class Operators(Drawable):
    """Arithmetic on the performance channels, as python-control does it on a system."""

    @classmethod
    def _of(cls, diagram: Diagram) -> Self:
        raise NotImplementedError

    __add__, __radd__ = _binary(algebra.total), _binary(algebra.total, True)
    __sub__, __rsub__ = _binary(_difference), _binary(_difference, True)
    __mul__, __rmul__ = _binary(algebra.product), _binary(algebra.product, True)
    __matmul__, __rmatmul__ = __mul__, __rmul__
    __rtruediv__ = _binary(_quotient, True)
    _divided = _binary(_quotient)
    # Otherwise Python would iterate by indexing.
    __iter__ = None

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, ct.TransferFunction) and other.issiso() and np.any(other.num[0][0]):
            # Its own polynomials, swapped, have a better realisation than an inverse has.
            return self * ct.tf(other.den, other.num, other.dt)
        return self._divided(other)

    def __neg__(self) -> Self:
        return self._of(algebra.negated(read(self, "the operand")))

    def __pos__(self) -> Self:
        return self

    def __pow__(self, exponent: Any) -> Self:
        exponent = scalar(exponent)
        if not isinstance(exponent, numbers.Real) or exponent % 1 != 0:
            raise TypeError(f"the exponent must be an integer, got {exponent!r}: {_RATIONAL_ONLY}")
        exponent = integer("the exponent", exponent, least=-MOST_CHANNELS, most=MOST_CHANNELS)
        return self._of(algebra.power(read(self, "the base"), exponent))

    def __rpow__(self, base: Any) -> Self:
        raise TypeError(f"an exponent cannot be uncertain: {_RATIONAL_ONLY}")

    def __abs__(self) -> Self:
        raise TypeError(f"an uncertain model has no abs: {_RATIONAL_ONLY}")

    def __float__(self) -> float:
        raise TypeError(
            "an uncertain model is not a float. Put it in iqcctrl's ss, tf or matrix, not in "
            f"python-control's or a float array; {_RATIONAL_ONLY}"
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        binary = {np.add: "add", np.subtract: "sub", np.multiply: "mul", np.matmul: "mul"}
        binary |= {np.true_divide: "truediv", np.power: "pow"}
        powers = {np.positive: 1, np.square: 2, np.reciprocal: -1}
        if "out" in options:
            raise TypeError("an array cannot hold an uncertain result; write A = A + x, not A += x")
        if method == "__call__" and ufunc in binary:
            if inputs[0] is self:
                return getattr(self, f"__{binary[ufunc]}__")(inputs[1])
            return getattr(self, f"__r{binary[ufunc]}__")(inputs[0])
        if method == "__call__" and (ufunc in powers or ufunc is np.negative):
            return self ** powers[ufunc] if ufunc in powers else -self
        if ufunc in (np.equal, np.not_equal):  # as `in` asks of a list that holds arrays
            return ufunc is np.not_equal
        raise TypeError(f"numpy.{ufunc.__name__} cannot take an uncertain model: {_RATIONAL_ONLY}")

    def __getitem__(self, key: Any) -> Self:
        if not isinstance(key, tuple) or len(key) != 2:
            raise TypeError(f"index a model by [outputs, inputs], as in G[0, :]; got {key!r}")
        diagram = read(self, "the model")
        rows, columns = (
            list(range(len(own))[chosen])
            if isinstance(chosen, slice)
            else indices(name, chosen, own)
            for name, chosen, own in zip(("outputs", "inputs"), key, diagram.labels, strict=True)
        )
        if not rows or not columns:
            raise ValueError(f"the index {key} selects no signals; keep an output and an input")
        return self._of(algebra.selected(diagram, rows, columns))

    def feedback(self, other: Any = 1, sign: float = -1, **names: Any) -> Self:
        """Return this model with `other` in its feedback path; see `iqcctrl.feedback`."""
        closed = algebra.fed_back(read(self, "a"), read(other, "b"), real("sign", sign))
        return self._of(named(closed, **names))

    def lft(self, other: Any, nu: int = -1, ny: int = -1) -> Self:
        """Close the last performance channels through `other`, as `control.StateSpace.lft` does.

        Parameters
        ----------
        other : Loop, LTI system or array_like
        nu, ny : int, optional
            How many of this model's inputs `other` drives, and how many outputs it reads; by
            default as many as it can.

        Returns
        -------
        Loop

        Examples
        --------
        >>> import iqcctrl as iqc
        >>> k = iqc.parameter("k", 2, percent=10)
        >>> plant = iqc.ss(0, [[1, k]], [[1], [1]], 0)
        >>> plant.lft(-3).nominal.A.tolist()
        [[-6.0]]
        """
        nu, ny = integer("nu", nu, least=-1), integer("ny", ny, least=-1)
        return self._of(algebra.star(read(self, "the model"), read(other, "other"), nu, ny))


def named(
    diagram: Diagram,
    inputs: Any = None,
    outputs: Any = None,
    states: Any = None,
    name: str | None = None,
) -> Diagram:
    """Return the diagram with python-control's keywords applied."""
    if name is not None and (not isinstance(name, str) or "." in name):
        raise ValueError(f"name must be a string with no '.', got {name!r}")
    parts = diagram.parts
    if given := labels("states", states, len(diagram.states)):
        new = dict(zip((part.drives for part in diagram.states), given, strict=True))
        parts = tuple(
            replace(p, kind=State(new[p.drives], merged=p.kind.merged))
            if isinstance(p.kind, State)
            else p
            for p in parts
        )
    return replace(
        diagram,
        parts=parts,
        cells=None if given else diagram.cells,
        factors=None if given else diagram.factors,
        name=name,
        input_labels=labels("inputs", inputs, diagram.shape[1]) or diagram.input_labels,
        output_labels=labels("outputs", outputs, diagram.shape[0]) or diagram.output_labels,
    )

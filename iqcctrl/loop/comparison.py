"""Whether a finished model is the one that the user typed: the same response, and the same poles.

`evaluation` defines the characteristic function. A plant's leading coefficient is ±det(I - DΔ).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
from flint import nmod, nmod_poly

from .evaluation import PRIME, Evaluator, Point
from .expression import Expression
from .uncertainty import Uncertainty

_PARAMETERS = ("constant_parameters", "varying_parameters")


class Outcome(Enum):
    """How a plant with its blocks compares with the model that was typed."""

    SAME = "is the same"
    #: The plant is the same, and is also defined where a typed denominator in parameters is zero.
    CANCELLED = "has lost a denominator that has no poles"
    #: The plant is stable only if the typed model is, but its instability shows nothing.
    GAINED = "has a denominator that was not typed"
    DIFFERENT = "has another response, or other poles"


def compare(typed: Expression, plant: Expression, finished: bool = True) -> Outcome:
    """Compare `typed` with `plant`: the operation "system", of a `System` and its connections.

    The responses must be equal. The ratio of the characteristic functions must not depend on s, and
    it may depend on the blocks only as docs/theory.md allows under "The model as it was typed".
    A piece that is not `finished` must keep each factor that has poles as often as it was typed,
    since a later step could cancel one copy.
    """
    try:
        return _Comparison(typed, plant).outcome(finished)
    except ZeroDivisionError:  # the equations of one of them have no unique solution
        return Outcome.DIFFERENT


class _Comparison:
    def __init__(self, typed: Expression, plant: Expression) -> None:
        self._typed, self._plant = typed, plant
        self._evaluate = Evaluator([*_deltas(typed), *_deltas(plant)], plant.arguments[0].dt)
        made, wanted = self._evaluate(plant, Point()), self._evaluate(typed, Point())
        self._same_response = np.array_equal(made.response, wanted.response)
        self._ratio = nmod(made.characteristic, PRIME) / wanted.characteristic

    def outcome(self, finished: bool) -> Outcome:
        if not self._same_response or self._ratio_depends_on("s"):
            return Outcome.DIFFERENT
        if not self._ratio_depends_on(*_PARAMETERS, "lti_dynamics", "other_blocks"):
            return Outcome.SAME
        gained = False
        for sort in filter(self._ratio_depends_on, ("lti_dynamics", "other_blocks")):
            made, wanted = self._characteristic_functions(sort)
            covered = made * self._time_invariant_leading() if sort == "lti_dynamics" else made
            if not finished or not _has_every_root_of(covered, wanted):
                return Outcome.DIFFERENT
            gained |= not _has_every_root_of(wanted, made)
        if gained:
            return Outcome.GAINED
        made, wanted = self._characteristic_functions(*_PARAMETERS)
        if (new := made // made.gcd(wanted)).degree() > 0:
            # A new factor in the parameters has to divide the typed leading coefficient.
            plant_leading = self._leading_coefficient(Point(), *_PARAMETERS)
            if not _has_every_root_of(plant_leading * wanted // made, new):
                return Outcome.GAINED
        return Outcome.SAME if _has_every_root_of(made, wanted) else Outcome.CANCELLED

    def _time_invariant_leading(self) -> nmod_poly:
        """Return the factors of det(I - DΔ) that hold LTIDynamics and constant parameters only."""
        here, there = Point(), Point(varying_parameters=1, other_blocks=1)
        leading = self._leading_coefficient(here, "lti_dynamics")
        return leading.gcd(self._leading_coefficient(there, "lti_dynamics"))

    def _ratio_depends_on(self, *coordinates: str) -> bool:
        point = Point(**dict.fromkeys(coordinates, 1))
        made, wanted = (self._evaluate(x, point).characteristic for x in (self._plant, self._typed))
        return bool(made != self._ratio * wanted)

    def _characteristic_functions(self, *coordinates: str) -> tuple[nmod_poly, nmod_poly]:
        """Return the plant's and the typed model's, as polynomials along `coordinates`."""

        def of(model: Expression) -> nmod_poly:
            return _along(lambda x: self._evaluate(model, x).characteristic, Point(), coordinates)

        return of(self._plant), of(self._typed)

    def _leading_coefficient(self, start: Point, *coordinates: str) -> nmod_poly:
        return _along(partial(self._evaluate.leading_coefficient, self._plant), start, coordinates)


def _deltas(expression: Expression) -> Iterator[Uncertainty]:
    for step in expression.steps():
        if step.operation == "block":
            yield step.arguments[0]
        elif step.operation == "system":
            yield from (delta for delta, _, _ in step.arguments[1])


def _has_every_root_of(polynomial: nmod_poly, other: nmod_poly) -> bool:
    return bool(polynomial % (other // other.gcd(other.derivative())) == 0)


def _along(value: Callable[[Point], Any], start: Point, coordinates: Sequence[str]) -> nmod_poly:
    """Interpolate in Newton's form, with `coordinates` at 0, 1, 2, ..., until a new value fits."""
    polynomial, basis, t = nmod_poly([], PRIME), nmod_poly([1], PRIME), 0
    while error := value(replace(start, **dict.fromkeys(coordinates, t))) - polynomial(t):
        polynomial += basis * (error / basis(t))
        basis, t = basis * nmod_poly([-t, 1], PRIME), t + 1
    return polynomial

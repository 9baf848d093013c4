"""An iterate of the D-K iteration."""

import math
from dataclasses import dataclass
from functools import cached_property

from .._support.arguments import Matrices
from .open_loop import OpenLoop
from .scalings import Scalings
from .systems import closed, growth, modal

# Rounding moves a pole by far more than this fraction only if the controller nearly cancels it.
_UNMOVED = 1e-3


@dataclass(frozen=True, eq=False)
class Trial:
    """A controller, multipliers for it, and their margin on a grid; see `scalings`."""

    plant: OpenLoop
    controller: Matrices
    scalings: Scalings
    margin: float

    @property
    def order(self) -> int:
        return len(self.controller[0])

    @property
    def loop(self) -> Matrices:
        return closed(self.plant.system, self.controller)

    @cached_property
    def delivered(self) -> Matrices:
        """The controller for the user's plant, made once so that what is proved is returned.

        It is in modal form, unless rounding then moves the loop's slowest pole.
        """
        forms = modal(self.controller), self.controller
        moved, true = (growth(self.plant.system, form) for form in forms)
        is_unmoved = math.isclose(moved, true, rel_tol=_UNMOVED)
        return self.plant.for_the_user(forms[0] if is_unmoved else forms[1])

    @property
    def is_robust(self) -> bool:
        """Whether it seems to have a value: a gain needs the full ranges, and a margin does not."""
        return self.scalings.gain is None or self.margin >= 1

    @property
    def is_at_cap(self) -> bool:
        """Whether the margin is so large that no more is sought."""
        return self.margin >= self.scalings.most_margin

    @property
    def needs_new_scalings(self) -> bool:
        """Whether its multipliers are static, or were made for other ranges than it now has."""
        scalings = self.scalings
        return (
            scalings.band is None
            or not self.is_robust
            or not scalings.are_valid_at(self.margin or 1)
        )

    @property
    def value(self) -> float | None:
        """The margin or the gain that it seems to have, in the user's units."""
        if not (self.margin and self.is_robust):
            return None
        return self.margin if self.scalings.gain is None else self.plant.gain_unit / self._merit

    @property
    def _merit(self) -> float:
        """The margin, the inverse of the gain, or the fraction of the ranges that it survives."""
        return self.margin / ((self.is_robust and self.scalings.gain) or 1.0)

    def beats(self, other: "Trial", fraction: float = 0.0) -> bool:
        return (self.is_robust, self._merit) > (other.is_robust, other._merit * (1 + fraction))

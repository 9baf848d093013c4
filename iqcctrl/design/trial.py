"""An iterate of the D-K iteration."""

import math
from dataclasses import dataclass
from functools import cached_property

from .._support.arguments import Matrices
from .open_loop import OpenLoop
from .scalings import Scalings
from .systems import abscissa, closed, modal

# Rounding moves a pole by far more than this fraction only if the controller nearly cancels it.
_UNMOVED = 1e-3


@dataclass(frozen=True, eq=False)
class Trial:
    """A controller, multipliers for it, and their margin s, which holds on a grid and is unproved.

    When the objective is a gain, s < 1 is the fraction of the uncertainty that is tolerated, and
    s ≥ 1 means that all of it is, with the gain ``scalings.reference_gain / s``.
    """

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

        It is in modal form, unless that is ill-conditioned or moves the loop's rightmost pole.
        """
        in_modes = modal(self.controller)
        moved, original = (abscissa(self.plant.system, K) for K in (in_modes, self.controller))
        is_unmoved = math.isclose(moved, original, rel_tol=_UNMOVED)
        return self.plant.for_the_user(in_modes if is_unmoved else self.controller)

    @property
    def is_robust(self) -> bool:
        """Whether it tolerates all of the uncertainty; always true if the objective is a margin."""
        return self.scalings.reference_gain is None or self.margin >= 1

    @property
    def is_at_cap(self) -> bool:
        """Whether the margin is so large that no more is sought."""
        return self.margin >= self.scalings.most_margin

    @property
    def needs_new_scalings(self) -> bool:
        """Whether its multipliers are static, tolerate too little, or suit another margin."""
        is_static = self.scalings.pole_grid is None
        return is_static or not self.is_robust or not self.scalings.are_valid_at(self.margin or 1)

    @property
    def value(self) -> float | None:
        """The margin or the gain that it seems to have, in the user's units."""
        if not (self.margin and self.is_robust):
            return None
        is_gain = self.scalings.reference_gain is not None
        return self.plant.gain_unit / self._merit if is_gain else self.margin

    @property
    def _merit(self) -> float:
        """The margin, the inverse of the gain, or the fraction of the uncertainty tolerated."""
        reference = self.scalings.reference_gain
        return self.margin / reference if reference and self.is_robust else self.margin

    def beats(self, other: "Trial", fraction: float = 0.0) -> bool:
        """Whether it is robust and `other` is not, or else better by more than `fraction`."""
        return (self.is_robust, self._merit) > (other.is_robust, other._merit * (1 + fraction))

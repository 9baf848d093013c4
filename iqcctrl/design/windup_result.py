"""The answer to an anti-windup problem."""

from dataclasses import dataclass, field
from typing import Any

import control as ct

from .._support.arguments import Array
from ..lti.system import System
from .result import Design
from .windup_controller import compensated


@dataclass(frozen=True, eq=False, repr=False)
class AntiWindup(Design):
    """A `Design` whose controller is the user's own, with a static anti-windup gain.

    Attributes
    ----------
    gain : ndarray or None
        Λ₁ above Λ₂, in ``dx/dt = Ax + Be + Λ₁q`` and ``u = Cx + De + Λ₂q`` with q = u - sat u.
        In discrete time the first is the next state. None if no gain was proved.
    linear : control.StateSpace or None
        That (A, B, C, D): the controller as given, or the realisation of a transfer function.
    controller : control.NonlinearIOSystem or None
        The whole of it, from e = r - y to sat u, with the given controller's name and labels.
    up_to : float or None
        The size that was asked. If that is too large, the largest for which a gain was proved.
    loop : Loop
        From r to r - y. With no gain, it is the last that was tried, or has no compensation.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> design = iqc.anti_windup(ct.tf(1, [1, 1]), ct.ss(0, 1, 4, 2, states="sum"), 1)
    >>> design.gain.shape, design.controller.state_labels
    ((2, 1), ['sum'])
    """

    gain: Array | None = None
    up_to: float | None = None
    _limits: Array | None = field(default=None, kw_only=True)
    _name: str | None = field(default=None, kw_only=True)

    @property
    def linear(self) -> ct.StateSpace | None:
        return super().controller

    @property
    def controller(self) -> ct.InputOutputSystem | None:
        if self._controller is None or self.gain is None or self._limits is None:
            return None
        return compensated(self._controller, self.gain, self._limits, self._name)

    def response(self, omega: Any = None) -> Any:
        if self.certified and self.up_to is not None:
            raise ValueError("a gain with up_to= has no frequency response; sweep it over up_to")
        return super().response(omega)

    def _summary(self, controller: System) -> str:
        helps = self.gain is not None and self.gain.any()
        own = "with anti-windup" if helps else "with no anti-windup, as none proved better"
        return f"{super()._summary(controller)}, {own}"

"""A multiplier on a particular block, open to inspection."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from scipy.linalg import block_diag

from .._support.arguments import Array, real_array
from .._support.quiet import quietly
from ..blocks import Block
from ..lti.contour import Contour
from ..lti.response import Response
from .forms import IQC, Setting


class BoundMultiplier:
    """The filter Ψ and matrices M of a multiplier on one block.

    `IQCMultiplier.bind` returns one, and so does each entry of ``certificate.multipliers``.

    Attributes
    ----------
    multiplier : IQCMultiplier
    block : Block
    psi : control.StateSpace
        Its inputs are v, w, then dv/dt for a Popov term, then any hidden outputs of the block.
    M : list of ndarray
        The middle matrix is a weighted sum of these.
    weights : ndarray
        The weights that a certificate found; all ones otherwise.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> (2 * iqc.Sector().bind(iqc.SectorBounded(0, 1)).pi(0.0).real).tolist()
    [[0.0, 1.0], [1.0, -2.0]]
    """

    def __init__(
        self,
        multiplier: Any,
        block: Block,
        iqcs: Sequence[IQC],
        setting: Setting,
        dt: float | bool | None,
        weights: Array | None = None,
    ) -> None:
        self.multiplier, self.block = multiplier, block
        self._iqcs, self._dt = list(iqcs), dt
        self._contour = Contour(setting.discrete, setting.rate)
        self._count = sum(iqc.size for iqc in iqcs)
        self.weights = np.ones(self._count) if weights is None else weights

    @property
    def psi(self) -> ct.StateSpace:
        outputs, inputs = self.block.shape
        names = [f"v[{i}]" for i in range(inputs)] + [f"w[{i}]" for i in range(outputs)]
        shared = len(names)
        if any(iqc.derivative for iqc in self._iqcs):
            names += [f"dv[{i}]" for i in range(inputs)]
        selections = []
        for iqc in self._iqcs:
            own = range(len(names), len(names) + iqc.hidden)
            selections += [*range(shared + inputs * iqc.derivative), *own]
            names += [f"hidden[{i}]" for i in own]
        forms = [iqc.form for iqc in self._iqcs]
        A, B, C, D = (block_diag(*(getattr(form, name) for form in forms)) for name in "ABCD")
        select = np.eye(len(names))[selections]
        matrices = A, B @ select, C, D @ select
        with quietly():  # NumPy deprecates how python-control makes a system with no states
            return ct.ss(*matrices, self._dt, inputs=names, remove_useless_states=False)

    @property
    def M(self) -> list[Array]:
        return [self.middle(weights) for weights in np.eye(self._count)]

    def middle(self, weights: Any = None) -> Array:
        """Return the middle matrix for `weights`, by default this object's own."""
        weights = self.weights if weights is None else real_array("weights", weights).ravel()
        if len(weights) != self._count:
            raise ValueError(f"weights must have {self._count} entries, got {len(weights)}")
        pieces = np.split(weights, np.cumsum([iqc.size for iqc in self._iqcs]))
        return block_diag(*(iqc.form.middle(w) for iqc, w in zip(self._iqcs, pieces, strict=False)))

    def pi(self, omega: Any, weights: Any = None) -> Array:
        """Return Π = Ψ* M Ψ on (v, w) at one frequency or several, in radians per time unit.

        With a rate, Ψ is evaluated on the circle of radius ρ or the line Re s = -α.
        """
        omega = real_array("omega", omega)
        points = self._contour.points(omega.ravel() * (self._dt or 1))
        psi = self.psi
        response = Response(psi.A, psi.B, psi.C, psi.D)(points)
        if any(iqc.derivative for iqc in self._iqcs):
            inputs, shared = self.block.shape[1], sum(self.block.shape)
            derivative = np.s_[shared : shared + inputs]
            response[:, :, :inputs] += points[:, None, None] * response[:, :, derivative]
            response = np.delete(response, derivative, axis=2)
        values = response.conj().transpose(0, 2, 1) @ self.middle(weights) @ response
        return values.reshape(omega.shape + values.shape[1:])

    def __repr__(self) -> str:
        return f"<{self.multiplier} on {self.block}>"

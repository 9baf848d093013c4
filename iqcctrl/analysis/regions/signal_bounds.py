"""Interval bound propagation: how large each block's input can get over an ellipsoid.

The blocks read v and drive w, x is the plant's state, d its input, and V <= 1 the region.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._support.arguments import Array
from ...blocks.known import Local
from ...check.regions.paths import FeedthroughPaths
from ...claims.regional import Regional
from ...loop import Loop

#: A bound so small that a function's bounds are those of its tangent, whatever the units.
_VANISHING = 1e-60
# Each interval is wider than the signal's range by this factor, to hold the ellipsoid strictly.
_CLEARANCE = 1 + 1e-4


@dataclass(frozen=True, eq=False)
class SignalBounds:
    """A radius for each |v|, and the sectors and slopes that then hold for the known functions."""

    radii: Array
    local: dict[int, Local]
    #: The size of d, its L2 norm or its peak, that they allow for.
    size: float = 0.0
    #: V <= 1 has to keep ``|rows @ x| <= 1``. With None, that is left out of the problem.
    rows: Array | None = None
    #: Whether the generalised sector condition may use its term h x, which makes a proof local.
    uses_h: bool = True


class BoundPropagation:
    """Chooses which signals to bound, and bounds them layer by layer."""

    def __init__(self, loop: Loop, claim: Regional) -> None:
        self.paths = paths = FeedthroughPaths(loop, claim)
        _, _, C, D = loop.matrices(claim.performance)
        self._states, self._outputs = C.shape[1], np.c_[C, D][: paths.read]
        wanted = np.zeros(paths.read, dtype=bool)
        for i, (block, _, _) in paths.known.items():
            # A saturation or deadzone of x alone needs only the generalised sector condition.
            wanted[i] = not block.has_limits or paths.inputs[i].any()
        wanted &= ~paths.unbounded
        self.is_bounded = pending = wanted | paths.earlier[wanted].any(axis=0)
        self._layers = []
        while pending.any():
            self._layers.append(np.flatnonzero(pending & ~paths.earlier[:, pending].any(axis=1)))
            pending = pending & ~np.isin(np.arange(paths.read), self._layers[-1])
        self._everywhere = paths.local(np.full(paths.read, math.inf))

    def everywhere(self) -> SignalBounds:
        """Return no bounds at all, with which a proof is global."""
        return SignalBounds(np.full(self.paths.read, math.inf), self._everywhere, uses_h=False)

    def vanishing(self) -> SignalBounds:
        """Return the bounds of infinitesimal signals."""
        radii = np.where(self.is_bounded, _VANISHING, math.inf)
        return SignalBounds(radii, self.paths.local(radii))

    def over(self, extent: Array, size: float) -> SignalBounds:
        """Return bounds that hold on the ellipsoid ``xᵀ extent⁻¹ x <= 1`` and for d of `size`."""
        paths, states = self.paths, self._states
        radii, local = np.full(paths.read, math.inf), dict(self._everywhere)
        v_rows, rows = self._outputs.copy(), [np.zeros((0, states))]
        w = slice(states, states + paths.driven)
        for layer in self._layers:
            L, residuals = paths.lines(radii, local)
            done = np.isfinite(radii)
            v_rows[layer] += self._outputs[layer, w] @ L[:, done] @ v_rows[done]
            on_all, on_x = v_rows[layer], v_rows[layer, :states]
            rest = np.abs(on_all[:, w]) @ np.where(np.isfinite(residuals), residuals, 0)
            rest += np.linalg.norm(on_all[:, w.stop :], axis=1) * size
            linear = np.sqrt(np.abs(np.einsum("ij,jk,ik->i", on_x, extent, on_x)))
            radii[layer] = (linear + rest) * _CLEARANCE + _VANISHING
            rows.append(on_x / (radii[layer] - rest)[:, None])
            for i in paths.known.keys() & layer.tolist():
                block, channel, _ = paths.known[i]
                local[i] = block.local(channel, float(radii[i]))
        return SignalBounds(radii, local, size, np.vstack(rows))

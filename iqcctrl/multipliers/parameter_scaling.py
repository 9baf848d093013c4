"""D and G scalings for real parameters."""

import math
from itertools import combinations

import numpy as np

from ..blocks import Block, RealParameter
from .base import BuiltIn, Hints
from .basis import Scaling
from .forms import IQC, Builder, Setting, Signal, stack


class ParameterScaling(Scaling, BuiltIn):
    """D and G scalings for `RealParameter`. All three cases hold at every rate.

    Let ``u = w - lower v`` and ``r = upper v - w``; both are nonnegative multiples of v.

    - Arbitrarily fast: ``uᵀ Z r >= 0`` at each instant, for a matrix with ``Z + Zᵀ >= 0``.
    - Constant: ``Re ∫ û* Z(jω) r̂ dω >= 0`` for any Z, causal or not, with ``Z + Z* >= 0``.
    - Rate-bounded: if x is the state of a filter on v, then δx obeys the same filter driven by w
      and by ``p = x dδ/dt`` (the swapping lemma). The static constraint then holds for δ from
      (v, x) to (w, δx), and for dδ/dt from x to the hidden signal p.

    Parameters
    ----------
    order : int, optional
        Length of the basis, or the multiplicity of each pole if `poles` is given.
        By default the basis grows until the bound stops improving.
    poles : sequence of complex, optional
        Stable poles of the basis, chosen from the plant by default. Conjugates are implied.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> loop = iqc.Loop(ct.tf(0.8, [1, 0.21, 1]), iqc.RealParameter(-1, 1))
    >>> [iqc.analyze(loop, iqc.ParameterScaling(order)).certified for order in (0, 2)]
    [False, True]
    """

    def objection(self, block: Block, dt: float | bool | None, rated: bool) -> str | None:
        if not isinstance(block, RealParameter):
            return "it needs a RealParameter block"
        if math.isinf(block.max_rate) and (self.order or self.poles):
            return "dynamic scalings fail for an arbitrarily fast parameter; use order=0"
        return self.unstable(dt)

    def resolve(self, block: Block, hints: Hints) -> "ParameterScaling":
        assert isinstance(block, RealParameter)
        if math.isinf(block.max_rate):
            return self._replace(order=0)
        varying = [min(length, 6 // block.size) for length in (0, 1, 2, 3, 5)]
        return self.chosen(block, hints, varying if block.max_rate else (0, 2, 5, 9, 14))

    def iqcs(self, block: Block, setting: Setting) -> list[IQC]:
        assert isinstance(block, RealParameter)
        builder = Builder(block, setting)
        u, r = builder.sector_signals()
        if not self.order:
            _add_static(builder, u, r)
            return [builder.finish(hard=True, storage=())]
        if block.max_rate:
            return [self._rate_bounded(builder, block, u)]
        side = builder.positive()
        probe = side.input(block.size)
        Z = builder.matrix(block.size, block.size)
        builder.add_matrix(Z, u, r)
        side.add_matrix(Z, probe, probe)
        probes = self.filtered(side, probe)
        for first, second in ((u, r), (r, u)):
            for passed, probed in zip(self.filtered(builder, second), probes, strict=True):
                H = builder.matrix(block.size, block.size)
                builder.add_matrix(H, first, passed)
                side.add_matrix(H, probe, probed)
        return [builder.finish(hard=False)]

    def _rate_bounded(self, builder: Builder, block: RealParameter, u: Signal) -> IQC:
        """Here u = δv for a δ in [0, 1], and the hidden signal is scaled to a gain in [-1, 1]."""
        number, v = builder.setting.number, builder.v
        A, B = (number(np.kron(matrix, np.eye(block.size))) for matrix in self.basis(builder))
        speed = number(block.max_rate) / (number(block.upper) - number(block.lower))
        hidden = builder.input(len(A))
        x = builder.system(A, B @ v)
        delta_x = builder.system(A, B @ u + hidden * speed)
        _add_static(builder, stack([u, delta_x]), stack([v - u, x - delta_x]))
        moved = A @ x + B @ v if builder.setting.discrete else x
        _add_static(builder, moved + hidden, moved - hidden)
        return builder.finish(hard=True, hidden=len(A), storage=())


def _add_static(builder: Builder, u: Signal, r: Signal) -> None:
    """Add uᵀ (D + G) r with D >= 0 and G skew, for nonnegative multiples u, r of one vector."""
    D, side = builder.symmetric(len(u)), builder.positive()
    probe = side.input(len(u))
    builder.add_matrix(D, u, r)
    side.add_matrix(D, probe, probe)
    for i, j in combinations(range(len(u)), 2):
        G = builder.weight(nonnegative=False)
        builder.add_entry(G, u, i, r, j)
        builder.add_entry(G, u, j, r, i, -1)

"""D and G scalings for real parameters."""

import math
from itertools import combinations
from typing import Any

import numpy as np

from .._support.arguments import integer
from ..blocks import Block, RealParameter
from .base import BuiltIn, Hints
from .basis import Scaling, frequency_span
from .forms import IQC, Builder, Setting, Signal, stack

# The filter length and the degree for a rate-bounded parameter, at each level.
_VARYING = ((0, 1), (1, 1), (2, 1), (2, 2), (3, 2))


class ParameterScaling(Scaling, BuiltIn):
    """D and G scalings for `RealParameter`. All three cases hold at every rate.

    Let ``u = w - lower v`` and ``r = upper v - w``; both are nonnegative multiples of v.

    - Arbitrarily fast: ``uᵀ Z r >= 0`` at each instant, for a matrix with ``Z + Zᵀ >= 0``.
    - Constant: ``Re ∫ û* Z(jω) r̂ dω >= 0`` for any Z, causal or not, with ``Z + Z* >= 0``.
      For a peak, the static constraint on u and r together with their filtered copies.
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
    degree : int, optional
        For a rate-bounded δ in continuous time: carry δ²x and so on up to this power too, so that
        the Lyapunov function has twice this degree in δ. Chosen with the basis by default.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> loop = iqc.Loop(ct.tf(0.8, [1, 0.21, 1]), iqc.RealParameter(-1, 1))
    >>> [iqc.analyze(loop, iqc.ParameterScaling(order)).certified for order in (0, 2)]
    [False, True]
    """

    def __init__(
        self, order: int | None = None, *, poles: Any = None, degree: int | None = None
    ) -> None:
        super().__init__(order, poles=poles)
        self.degree = None if degree is None else integer("degree", degree, most=5)

    def objection(self, block: Block, dt: float | bool | None, rated: bool) -> str | None:
        if not isinstance(block, RealParameter):
            return "it needs a RealParameter block"
        if math.isinf(block.max_rate) and (self.order or self.poles):
            return "dynamic scalings fail for an arbitrarily fast parameter; use order=0"
        if dt and (self.degree or 1) > 1:
            return "a degree above 1 needs continuous time"
        return self.unstable(dt)

    def resolve(self, block: Block, hints: Hints) -> "ParameterScaling":
        assert isinstance(block, RealParameter)
        if math.isinf(block.max_rate):
            return self._replace(order=0)
        if not block.max_rate:
            return self.chosen(block, hints, (0, 2, 5, 9, 14))
        length, degree = _VARYING[hints.level]
        if hints.discrete or length * block.size > 4:
            length, degree = min(hints.level, max(1, 8 // block.size)), 1
        chosen = self._replace(degree=self.degree or degree)
        if self.poles:
            return chosen.chosen(block, hints, ())
        # A fast filter's state is nearly v and its derivatives, on which δ is best tracked.
        pole = 0.0 if hints.discrete else -5 * frequency_span(hints)[1]
        order = length if self.order is None else self.order
        return (
            chosen._replace(order=order, poles=((pole, 0.0),)) if order else self._replace(order=0)
        )

    def iqcs(self, block: Block, setting: Setting) -> list[IQC]:
        assert isinstance(block, RealParameter)
        builder = Builder(block, setting)
        u, r = builder.sector_signals()
        if not self.order:
            _add_static(builder, u, r)
            return [builder.finish(hard=True, storage=())]
        if block.max_rate:
            return [self._rate_bounded(builder, block, u)]
        if setting.terminal:  # the same constraint with its terminal cost, at each instant
            _add_static(builder, *(stack([s, *self.filtered(builder, s)]) for s in (u, r)))
            return [builder.finish(hard=True)]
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
        # For a constant δ the supply is a multiple of v·(Z v), with Z causal and positive real.
        return [builder.finish(hard=True)]

    def _rate_bounded(self, builder: Builder, block: RealParameter, u: Signal) -> IQC:
        """Scale δ to [0, 1], so that u = δv, and its rate to `speed` times a γ in [-1, 1]."""
        number, degree = builder.setting.number, self.degree or 1
        A, B = (number(np.kron(matrix, np.eye(block.size))) for matrix in self.basis(builder))
        speed = number(block.max_rate) / (number(block.upper) - number(block.lower))
        # Entry j of each list is δ^j times its first entry; p[0] is γx.
        v = [builder.v, u, *(builder.input(block.size) for _ in range(degree - 1))]
        p = [builder.input(len(A)) for _ in range(degree)]
        x = [builder.system(A, B @ v[0])]
        x += [builder.system(A, B @ v[j + 1] + p[j] * (speed * (j + 1))) for j in range(degree)]
        before, after = stack([*v[:-1], *x[:-1], *p[:-1]]), stack([*v[1:], *x[1:], *p[1:]])
        _add_static(builder, after, before - after)
        moved = A @ x[0] + B @ v[0] if builder.setting.discrete else stack(x[:-1])
        _add_static(builder, moved + stack(p), moved - stack(p))
        hidden = sum(len(signal) for signal in (*v[2:], *p))
        return builder.finish(hard=True, hidden=hidden, storage=())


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

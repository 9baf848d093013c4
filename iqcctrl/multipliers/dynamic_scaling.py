"""Dynamic D scalings for LTI uncertainty."""

from itertools import product

import numpy as np

from ..blocks import Block, LTIDynamics
from .base import BuiltIn, Hints
from .basis import Scaling
from .forms import IQC, Builder, Filter, Setting, Signal


class DynamicScaling(Scaling, BuiltIn):
    """D scalings for `LTIDynamics`: ``∫ x(ω) (bound² |v̂|² - |ŵ|²) dω >= 0`` for scalar x >= 0.

    It holds because an LTI system commutes with scalar filters. There is no rate-weighted form:
    the class holds arbitrarily slow systems. For a peak it is made hard by a terminal cost.

    Parameters
    ----------
    order : int, optional
        Length of the basis for x, or the multiplicity of each pole if `poles` is given.
        By default the basis grows until the bound stops improving.
    poles : sequence of complex, optional
        Stable poles of the basis, chosen from the plant by default. Conjugates are implied.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> loop = iqc.Loop(ct.tf(1, [1, 2]), iqc.LTIDynamics(1))
    >>> iqc.analyze(loop, iqc.DynamicScaling(poles=[-1, -2 + 3j])).certified
    True
    """

    def objection(self, block: Block, dt: float | bool | None, rated: bool) -> str | None:
        if not isinstance(block, LTIDynamics):
            return "it needs an LTIDynamics block"
        return "a norm bound implies no rate-weighted constraint" if rated else self.unstable(dt)

    def resolve(self, block: Block, hints: Hints) -> "DynamicScaling":
        return self.chosen(block, hints, (0, 2, 5, 9, 14))

    def iqcs(self, block: Block, setting: Setting) -> list[IQC]:
        assert isinstance(block, LTIDynamics)
        builder = Builder(block, setting)
        v, w = builder.v, builder.w / setting.number(block.bound)
        if setting.terminal and self.order:
            return [self._with_terminal_cost(builder, v, w)]
        self.add_weighted(builder, [(v, v, 1), (w, w, -1)], size=1)
        return [builder.finish(hard=not self.order)]

    def _with_terminal_cost(self, builder: Builder, v: Signal, w: Signal) -> IQC:
        """Return ``v·Hv - (w·Hw - change of ξᵀZξ)``, where ξ is H's state on w.

        The bracket is nonnegative. So if v stops, ξᵀZξ bounds what is left of the soft IQC.
        """
        A, B = (builder.setting.number(matrix) for matrix in self.basis(builder))
        H, Z = builder.matrix(1, len(A) + 1)[0], builder.symmetric(len(A))

        def add(target: Filter, signal: Signal, states: list[Signal], sign: int) -> None:
            for weight, passed in zip(H, [signal, *states], strict=True):
                target.add(weight, signal, passed, sign)

        def add_bracket(target: Filter, signal: Signal, states: list[Signal], sign: int) -> None:
            add(target, signal, states, sign)
            moved = [
                sum((state * entry for state, entry in zip(states, row, strict=True)), signal * b)
                for row, b in zip(A, np.ravel(B), strict=True)
            ]
            for i, j in product(range(len(A)), repeat=2):
                if builder.setting.discrete:
                    target.add(Z[i, j], moved[i], moved[j], -sign)
                    target.add(Z[i, j], states[i], states[j], sign)
                else:
                    target.add(Z[i, j], states[i], moved[j], -2 * sign)

        add(builder, v, self.filtered(builder, v), 1)
        add_bracket(builder, w, self.filtered(builder, w), -1)
        side = builder.positive()
        add_bracket(side, side.input(1), [side.input(1) for _ in A], 1)
        return builder.finish(hard=True)

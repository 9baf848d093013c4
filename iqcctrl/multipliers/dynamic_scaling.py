"""Dynamic D scalings for LTI uncertainty."""

from ..blocks import Block, LTIDynamics
from .base import BuiltIn, Hints
from .basis import Scaling
from .forms import IQC, Builder, Setting


class DynamicScaling(Scaling, BuiltIn):
    """D scalings for `LTIDynamics`: ``∫ x(ω) (bound² |v̂|² - |ŵ|²) dω >= 0`` for scalar x >= 0.

    It holds because an LTI system commutes with scalar filters. There is no rate-weighted form:
    the class holds arbitrarily slow systems.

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
        self.add_weighted(builder, [(v, v, 1), (w, w, -1)], size=1)
        return [builder.finish(hard=not self.order)]

"""The sector multiplier: the circle criterion and the passivity theorem (Zames, 1966)."""

import math

from ..blocks import Block, Interval, Passive
from .base import BuiltIn
from .forms import IQC, Builder, Setting


class Sector(BuiltIn):
    """The constraint ``(w - lower v)·(upper v - w) >= 0``, one weight per function evaluation.

    It holds at every instant, hence at every rate, for `SectorBounded`, `SlopeRestricted`,
    `Gradient` (co-coercivity) and `RealParameter`. With ``upper=inf`` the second factor is v.
    For `Passive` it is ``∫ v·w dt >= 0`` on every horizon, with no rate.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> loop = iqc.lure(ct.tf([1, -0.2, -0.1], [1, 2, 1, 1]), iqc.SectorBounded(0, 1))
    >>> round(iqc.stability_margin(loop, iqc.Sector()).value, 3)
    1.243
    """

    bounds_gain = True

    def objection(self, block: Block, dt: float | bool | None, rated: bool) -> str | None:
        if isinstance(block, Passive):
            return "passivity implies no rate-weighted constraint" if rated else None
        return None if isinstance(block, Interval) else "the block does not lie in a sector"

    def iqcs(self, block: Block, setting: Setting) -> list[IQC]:
        builder = Builder(block, setting)
        if not isinstance(block, Interval):  # It is passive.
            builder.add_constraint(builder.w @ builder.v >= 0)
            return [builder.finish(hard=True)]
        a = setting.number(block.lower)
        for channels in block.evaluated_channels:
            v, w = builder.v[channels], builder.w[channels]
            if math.isinf(block.upper):
                builder.add_constraint((w - a * v) @ v >= 0)
            else:
                b = setting.number(block.upper)
                builder.add_constraint((w - a * v) @ (b * v - w) >= 0, unit=b - a)
        return [builder.finish(hard=True, storage=())]

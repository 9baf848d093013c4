"""The Popov multiplier."""

import math

from ..blocks import Block, Gradient, Interval, RealParameter, SectorBounded, SlopeRestricted
from .base import BuiltIn
from .forms import IQC, Builder, Potential, Setting


class Popov(BuiltIn):
    """The constraint that ``u·dv/dt`` is the derivative of a potential, ``F(v) = ∫ u dv >= 0``.

    Here ``u = (w - lower v) / (upper - lower)``. The block must be memoryless and time-invariant,
    and time continuous. Channels whose v has feedthrough have no derivative and are left out.

    At rate α, ``∫ exp(2αt) (u·dv/dt + 2α b) dt >= -F(v(0))`` on every horizon, for any bound
    ``b >= F``. That is ``u·v - u²/2`` if the slope is restricted (``u·v`` if unbounded), and
    ``v²/2`` for a mere sector. The same holds for ``r = v - u`` if `upper` is finite, which gives
    the other sign of the Popov coefficient.

    White noise in dv/dt adds up to half its intensity to F, whose curvature is at most 1 if the
    slope is restricted and bounded. Any other channel that such noise reaches is left out.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> loop = iqc.lure(ct.tf([1, -0.2, -0.1], [1, 2, 1, 1]), iqc.SectorBounded(0, 1))
    >>> round(iqc.stability_margin(loop, iqc.Sector() + iqc.Popov()).value, 2)
    1.76
    """

    uses_derivative = True

    @classmethod
    def recommended(cls, block: Block) -> bool:
        return not isinstance(block, RealParameter)

    def objection(self, block: Block, dt: float | bool | None, rated: bool) -> str | None:
        if dt:
            return "it needs continuous time; in discrete time use OffByOne() or ZamesFalb()"
        if not isinstance(block, SectorBounded | SlopeRestricted | Gradient | RealParameter):
            return "the block is not a memoryless function"
        if getattr(block, "time_varying", False) or getattr(block, "max_rate", 0):
            return "the block is time-varying; use Sector()"
        return None

    def iqcs(self, block: Block, setting: Setting) -> list[IQC]:
        assert isinstance(block, Interval)
        smooth = setting.smooth or (True,) * block.shape[1]
        usable = [c for each in block.functions for c in each if all(smooth[i] for i in c)]
        bounded, monotone = math.isfinite(block.upper), not isinstance(block, SectorBounded)
        noisy = setting.noisy or (False,) * block.shape[1]
        usable = [c for c in usable if (bounded and monotone) or not any(noisy[i] for i in c)]
        if not usable or (setting.rate and not bounded and not monotone):
            return []
        builder, alpha = Builder(block, setting), setting.level
        v, velocity = builder.v, builder.input(block.shape[1])
        u, r = builder.sector_signals()
        # With no rate the two signs differ by v·dv/dt, which P absorbs: one free weight does.
        free = bounded and not setting.rate and not setting.hard and not any(noisy)
        sides = [(u, "integral"), (r, "complement")] if bounded and not free else [(u, "integral")]
        storage = []
        ito: list[tuple[int, int, int, float]] = []
        for channels in usable:
            for signal, kind in sides:
                weight = builder.weight(nonnegative=not free)
                partner = velocity
                if monotone:
                    partner += (v * 2 - signal if bounded else v * 2) * alpha
                elif setting.rate:
                    builder.add(weight, v[channels] * alpha, v[channels])
                builder.add(weight, signal[channels], partner[channels])
                storage.append(Potential(weight, 1, kind, tuple(channels)))
                if any(noisy):
                    with builder.aside(ito):
                        builder.add(weight, velocity[channels], velocity[channels], 0.5)
        details = {"storage": tuple(storage), "curvature": builder.form(ito) if ito else None}
        return [builder.finish(hard=not free, derivative=True, **details)]

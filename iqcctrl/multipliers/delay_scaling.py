"""Multipliers for an uncertain constant delay."""

from ..blocks import Block, Delay
from .base import BuiltIn, Hints
from .basis import Scaling
from .forms import IQC, Builder, Setting, Signal


class DelayScaling(Scaling, BuiltIn):
    """Frequency-weighted constraints that confine ``δ = exp(-jωτ)`` to its arc's convex hull.

    With ``x = ω max_delay`` and ``N = 1 - x²/12 + jx/2``, every delay up to `max_delay` obeys

    - ``1 - |δ|² >= 0``, the unit disk;
    - ``Re N (δ - 1) + (x³/37)² >= 0``, the chord of the arc (proved in docs/theory.md).

    Each is weighted by its own X(jω) >= 0, a matrix if the delay is repeated. In discrete time
    ``x = 2 max_delay tan(ω/2)``, which is no smaller; for one or two samples the chord is exact.
    For a rate, a peak or a delay that varies, see `Krasovskii`.

    Parameters
    ----------
    order : int, optional
        Length of the basis for X, or the multiplicity of each pole if `poles` is given.
        By default the basis grows until the bound stops improving.
    poles : sequence of complex, optional
        Stable poles of the basis, chosen from the plant by default. Conjugates are implied.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> loop = iqc.lure(ct.tf(1, [1, 0]), iqc.Delay(1.5))  # unstable from π/2
    >>> iqc.analyze(loop, iqc.DelayScaling()).certified
    True
    """

    def objection(self, block: Block, dt: float | bool | None, rated: bool) -> str | None:
        if not isinstance(block, Delay):
            return "it needs a Delay block"
        if not block.lti:
            return "it needs a constant delay; use Krasovskii()"
        return "it has no rate-weighted form; use Krasovskii()" if rated else self.unstable(dt)

    def resolve(self, block: Block, hints: Hints) -> "DelayScaling":
        return self.chosen(block, hints, (0, 1, 3, 5, 7))

    def iqcs(self, block: Block, setting: Setting) -> list[IQC]:
        assert isinstance(block, Delay)
        builder = Builder(block, setting)
        v, w = builder.v, builder.w
        self.add_weighted(builder, [(v, v, 1), (w, w, -1)], block.size)
        if setting.hard:
            return [builder.finish(hard=not self.order)]
        if setting.discrete and block.max_delay <= 2:
            # N is 1 + z or z, whose phase is exactly half the arc's.
            past, change = builder.lag(v, 0, 1), w - v
            base = v + past if block.max_delay == 1 else past
            self.add_weighted(builder, [(base, change, 1)], block.size)
            return [builder.finish(hard=False)]
        base, _, _, cubic = _powers(builder, v, block.max_delay)
        change, first, second, _ = _powers(builder, w - v, block.max_delay)
        turned, slack = change + first / 2 + second / 12, cubic / 37
        self.add_weighted(builder, [(base, turned, 1), (slack, slack, 1)], block.size)
        # The unit disk plus twice the chord is a small disk around the arc. Stated on its own, it
        # needs no weights that nearly cancel.
        weight = builder.weight()
        builder.add(weight, change, change, -1)
        builder.add(weight, base, turned - change, 2)
        builder.add(weight, slack, slack, 2)
        return [builder.finish(hard=False)]


def _powers(builder: Builder, signal: Signal, longest: float) -> list[Signal]:
    """Return `signal` through σ^i / (1 + σ/3)³ for i = 0..3, where σ = jx."""
    h = builder.setting.number(longest)
    passed = [signal]
    for _ in range(3):
        if builder.setting.discrete:  # σ = 2h (z - 1) / (z + 1)
            gain, pole = 3 / (3 + 2 * h), (2 * h - 3) / (2 * h + 3)
            passed.append((passed[-1] + builder.lag(passed[-1], pole, 1 + pole)) * gain)
        else:
            passed.append(builder.lag(passed[-1], -3 / h, 3 / h))
    powers = []
    while passed:  # σ ℓ = 3 (1 - ℓ) for the low-pass ℓ
        powers.append(passed[-1])
        passed = [(before - after) * 3 for before, after in zip(passed, passed[1:], strict=False)]
    return powers

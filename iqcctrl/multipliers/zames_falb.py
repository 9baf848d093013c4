"""Zames-Falb multipliers, in both timebases."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from .._support.arguments import flag, integer, real_array
from ..blocks import Block, Gradient, SlopeRestricted
from .base import BuiltIn, Hints
from .basis import frequency_span
from .forms import IQC, Builder, Potential, Setting, Signal
from .sector import Sector

_TAPS = (0, 1, 4, 10, 24)
_POLES_PER_DECADE = (0, 0.5, 1, 2, 1)


class ZamesFalb(BuiltIn):
    """The Zames-Falb constraints for a `SlopeRestricted` or `Gradient` block.

    With ``u = w - lower v`` and ``r = upper v - w`` (``r = v`` if unbounded), on every horizon,

        Σ ρ^(-2k) (m u_k·r_k - u_k·(g * r)_k - (h * u)_k·r_k) >= 0

    for causal kernels ``g, h >= 0`` with ``m >= Σ_j (g_j ρ^(-2j) + h_j)`` and
    ``m >= Σ_j (g_j + h_j ρ^(-2j))``. In continuous time read integrals, and ``exp(2αt)`` for
    ``ρ^(-2k)``. If the block is odd the kernels may take either sign, and the conditions count
    their magnitudes. For several evaluations of one function m, g and h are matrices, and the
    conditions are on row and column sums: double hyperdominance, or dominance if odd.

    Parameters
    ----------
    order : int, optional
        Discrete time: the taps on each side. Continuous time: the multiplicity of each pole.
        By default the family grows until the bound stops improving.
    poles : sequence of float, optional
        Continuous time only: decay rates p (the sign is ignored), chosen from the plant by
        default. The kernels combine ``(p / (s + p + 2α))**i``, whose integrals are exact.
    causal : bool
        Leave out the anticausal kernel h.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> loop = iqc.lure(ct.tf([2, 0.92], [1, -0.5, 0], True), iqc.SlopeRestricted(0, 1))
    >>> round(iqc.stability_margin(loop, iqc.ZamesFalb(1)).value, 2)
    0.91
    """

    def __init__(
        self,
        order: int | None = None,
        *,
        poles: Sequence[float] | None = None,
        causal: bool = False,
    ) -> None:
        self.order = None if order is None else integer("order", order, least=0, most=200)
        self.poles = None if poles is None else _decay_rates(poles)
        self.causal = flag("causal", causal)

    def objection(self, block: Block, dt: float | bool | None, rated: bool) -> str | None:
        if not isinstance(block, Gradient | SlopeRestricted):
            return "it needs a SlopeRestricted or Gradient block; a sector bound is not enough"
        if dt and self.poles:
            return "poles apply in continuous time; in discrete time give order"
        return None

    def resolve(self, block: Block, hints: Hints) -> BuiltIn:
        assert isinstance(block, Gradient | SlopeRestricted)
        static = not hints.level and self.order is None and self.poles is None
        if static and len(block.functions[0]) == 1:
            return Sector()
        # Each term costs two states a channel, and a weight for each pair of evaluations.
        most = max(1, min(48 // block.shape[0], 64 // len(block.functions[0]) ** 2))
        if hints.discrete:
            chosen = min(_TAPS[hints.level], most)
            return self._replace(order=chosen if self.order is None else self.order)
        if self.poles or self.order == 0:
            return self._replace(order=1 if self.order is None else self.order)
        if not hints.level:
            return self._replace(order=0)
        order = self.order or (3 if hints.level == Hints.TOP_LEVEL else 1)
        reach = (1, 3, 10, 100, 10)[hints.level]
        low, high = frequency_span(hints)
        decades = np.log10(reach**2 * high / low)
        count = int(np.clip(1 + np.ceil(_POLES_PER_DECADE[hints.level] * decades), 3, 14))
        count = max(1, min(count, most // order, 21 // order))
        poles = (
            np.geomspace(low / reach, high * reach, count) if count > 1 else [np.sqrt(low * high)]
        )
        return self._replace(order=order, poles=tuple(map(float, poles)))

    def iqcs(self, block: Block, setting: Setting) -> list[IQC]:
        assert isinstance(block, Gradient | SlopeRestricted)
        return [self._iqc(block, setting, evaluations) for evaluations in block.functions]

    def _iqc(
        self, block: Gradient | SlopeRestricted, setting: Setting, evaluations: list[list[int]]
    ) -> IQC:
        builder = Builder(block, setting)
        u, r = ([signal[c] for c in evaluations] for signal in builder.sector_signals())
        rows: list[dict[int, Any]] = [{} for _ in evaluations]
        columns: list[dict[int, Any]] = [{} for _ in evaluations]
        storage = []
        signs = (-1, 1) if getattr(block, "odd", False) else (-1,)

        def spend(i: int, a: Signal, j: int, b: Signal, row: Any, column: Any) -> list[int]:
            """Subtract a·b, at a cost to the sums of row i and column j."""
            weights = [builder.weight() for _ in signs]
            for weight, sign in zip(weights, signs, strict=True):
                builder.add(weight, a, b, sign)
                rows[i][weight], columns[j][weight] = -row, -column
            return weights

        def remember(weights: list[int], kind: str, evaluation: int, age: int) -> None:
            for weight, lag in product(weights, range(1, age + 1)):
                factor = setting.level ** (2 * lag - 2)
                storage.append(Potential(weight, factor, kind, tuple(evaluations[evaluation]), lag))

        for i in range(len(evaluations)):
            weight = builder.weight()
            builder.add(weight, u[i], r[i])
            rows[i][weight] = columns[i][weight] = 1
        for j in range(len(evaluations)):
            others = range(len(evaluations))
            for i in others:
                if i != j:
                    spend(i, u[i], j, r[j], 1, 1)
            for (age, past, mass), i in product(self._kernels(builder, r[j]), others):
                remember(spend(i, u[i], j, past, mass, 1), "primal", j, age)
            for (age, past, mass), i in product(self._kernels(builder, u[j], True), others):
                remember(spend(j, past, i, r[i], 1, mass), "dual", j, age)
        for combination in rows + columns:
            builder.require(combination)
        finite_memory = setting.discrete or not self.order
        return builder.finish(hard=True, storage=tuple(storage) if finite_memory else None)

    def _kernels(
        self, builder: Builder, signal: Signal, anticausal: bool = False
    ) -> Iterator[tuple[int, Signal, Any]]:
        """Yield each kernel's age, its action on `signal`, and its mass. Its weighted mass is 1."""
        setting, level = builder.setting, builder.setting.level
        if anticausal and self.causal:
            return
        assert self.order is not None
        if setting.discrete:
            for age in range(1, self.order + 1):
                signal = builder.lag(signal, 0, level)
                yield age, signal * level**age, level ** (2 * age)
            return
        for pole in map(setting.number, self.poles or ()):
            filtered = signal
            for power in range(1, self.order + 1):
                filtered = builder.lag(filtered, -pole - 2 * level, pole)
                yield 0, filtered, (pole / (pole + 2 * level)) ** power


def _decay_rates(poles: Any) -> tuple[float, ...]:
    rates = np.abs(real_array("poles", poles)).ravel()
    if not 0 < len(rates) <= 200 or not rates.all():
        raise ValueError(f"poles must be 1 to 200 nonzero decay rates, got {poles!r}")
    return tuple(np.unique(rates).tolist())
